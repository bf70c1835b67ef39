"""Responses to trains, by distance from the stimulation."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mne_carla._docs import fill_doc
from mne_carla.hfs._networks import require_columns, sound_rows
from mne_carla.viz._style import BLUE, LIGHT, figure_of, get_axes, styled

_STEP = 5  # mm


@fill_doc
@styled
def plot_train_distances(responses: pd.DataFrame, *, axes: Any = None) -> Figure:
    """Draw the number, share and size of responses by distance (Barborica et al. 2022, Figure 6).

    Parameters
    ----------
    responses : DataFrame
        From `mne_carla.hfs.add_distances`, for any number of runs. Clipped rows are left out.
    axes : list of Axes | None
        The panels to draw in: three. None makes a new figure.

    Returns
    -------
    Figure
        The histograms have steps of 5 mm.

    See Also
    --------
    mne_carla.hfs.add_distances : Makes the table.

    References
    ----------
    %(barborica2022)s

    Examples
    --------
    >>> from mne_carla import viz
    %(example_train_responses)s
    %(example_train_contacts)s
    >>> figure = viz.plot_train_distances(hfs.add_distances(responses, contacts))
    """
    require_columns(responses, ["distance"], "Pass it through hfs.add_distances first.")
    require_columns(responses, ["amplitude", "significant"], "Pass that of hfs.compute_responses.")
    rows = responses[sound_rows(responses)].dropna(subset="distance")
    if rows.empty:
        raise ValueError("No scored channel has a distance. The contacts need positions.")
    distances, responds = rows["distance"].to_numpy(float) * 1e3, rows["significant"].to_numpy(bool)
    edges = np.arange(0, distances.max() + _STEP + 1e-6, _STEP)
    scored, found = (np.histogram(values, edges)[0] for values in (distances, distances[responds]))
    panels = get_axes(axes, (11, 3.2), columns=3)
    for counts, values, colour, name in [
        (scored, distances, LIGHT, "scored"),
        (found, distances[responds], BLUE, "significant"),
    ]:
        label = f"{name}, mean {values.mean():.0f} mm" if len(values) else name
        panels[0].stairs(counts, edges, fill=True, color=colour, label=label)
    panels[0].set(ylabel="Responses", ylim=(0, 1.3 * scored.max()))
    panels[0].legend()
    panels[1].stairs(100 * found / np.maximum(scored, 1), edges, fill=True, color=BLUE)
    panels[1].set(ylabel="Significant (%)", ylim=(0, None))
    sizes = rows["amplitude"].to_numpy(float)[responds] * 1e6
    panels[2].scatter(distances[responds], sizes, 10, BLUE, alpha=0.6)
    top = 1.1 * sizes.max(initial=0) or 1
    panels[2].set(ylabel="Amplitude of the significant ones (µV)", ylim=(0, top))
    for ax in panels:
        ax.set(xlabel="Distance from the site (mm)", xlim=(0, edges[-1]))
    return figure_of(panels[0])
