"""Power spectra and their peaks."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from mne_carla._docs import fill_doc
from mne_carla.viz._style import PALETTE, figure_of, get_axes, styled

_PANELS = {
    "power": (1e12, "Power (µV²/Hz)"),
    "corrected": (1, "Power over its 1/f fit"),
    "peak_share": (100, "Channels with a peak (%)"),
    "prominence": (1, "Mean prominence of the peaks"),
}


@fill_doc
@styled
def plot_spectra(spectra: pd.DataFrame | Mapping[str, pd.DataFrame], *, axes: Any = None) -> Figure:
    """Draw spectra with and without their 1/f, and where their peaks lie.

    Parameters
    ----------
    spectra : DataFrame | dict of DataFrame
        From `mne_carla.compute_spectra`, or one for each reference by label. Sites are averaged.
    axes : list of Axes | None
        The panels to draw in: four. None makes a new figure.

    Returns
    -------
    Figure
        A panel for each column of the table, with a line for each reference.

    See Also
    --------
    mne_carla.compute_spectra : Makes the table.

    References
    ----------
    %(parish2023)s

    Examples
    --------
    >>> from mne_carla import compute_spectra, viz
    %(example_epochs)s
    >>> figure = viz.plot_spectra(compute_spectra(epochs))
    """
    tables = spectra if isinstance(spectra, Mapping) else {"": spectra}
    if not tables or not all({"frequency", *_PANELS} <= set(table) for table in tables.values()):
        raise ValueError("Expected the table of compute_spectra, or a dict of such tables.")
    panels = get_axes(axes, (12, 3.2), columns=4)
    for k, table in enumerate(tables.values()):
        means = table.groupby("frequency")[list(_PANELS)].mean()
        colour, line = PALETTE[k % len(PALETTE)], "-" if k < len(PALETTE) else "--"
        for ax, (column, (unit, label)) in zip(panels, _PANELS.items()):
            marker = "." if column == "prominence" else ""  # a peak may stand alone
            ax.plot(means.index, means[column] * unit, marker + line, color=colour)
            ax.set(xlabel="Frequency (Hz)", ylabel=label)
    for ax in (panels[0], panels[1], panels[3]):
        ax.set_yscale("log")
    panels[3].set_xlim(panels[0].get_xlim())
    if isinstance(spectra, Mapping):
        legend = panels[0].legend(panels[0].lines, ["label"] * len(tables))
        for text, label in zip(legend.get_texts(), tables):  # one with a leading _ would be hidden
            text.set_text(label)
    return figure_of(panels[0])
