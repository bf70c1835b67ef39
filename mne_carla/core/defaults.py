"""The defaults that references and several measures share. A measure's own are in its package.

This imports nothing, so that ``mne-carla --help`` can show them at once. Periods are in seconds.
"""

RESPONSE_WINDOW = (0.01, 0.3)  # in which references are chosen and judged, and responses tested
BASELINE = (None, -0.01)  # ends early, since anti-alias filters spread the artefact back
FDR = 0.05  # the false discovery rate within a site
N_NEIGHBORS = 2  # contacts to either side of a stimulated one, which are left out


def usual_window(end: float) -> tuple[float, float]:
    """Give the response window, as far as epochs that end at this time hold it."""
    return RESPONSE_WINDOW[0], min(RESPONSE_WINDOW[1], end)
