"""The defaults that a function, its measure in a batch, its flags and its figures share.

This imports nothing, so that ``mne-carla --help`` can show them at once. Periods are in seconds.
"""

RESPONSE_WINDOW = (0.01, 0.3)  # in which references are chosen and judged, and responses tested
BASELINE = (None, -0.01)  # ends early, since anti-alias filters spread the artefact back
FDR = 0.05  # the false discovery rate within a site
N_NEIGHBORS = 2  # contacts to either side of a stimulated one, which are left out

N1_WINDOW = (0.01, 0.05)
N2_WINDOW = (0.05, 0.3)

CRP_WINDOW = (0.009, 1.0)

BPC_WINDOW = (0.015, 1.0)
BPC_BASELINE = (-0.5, -0.05)

BROADBAND_HZ = (70.0, 170.0)
BROADBAND_BASELINE = (-0.5, -0.1)
BROADBAND_EARLY = (0.03, 0.11)
BROADBAND_LATE = (0.2, 0.5)


def usual_window(end: float) -> tuple[float, float]:
    """Give the response window, as far as epochs that end at this time hold it."""
    return RESPONSE_WINDOW[0], min(RESPONSE_WINDOW[1], end)
