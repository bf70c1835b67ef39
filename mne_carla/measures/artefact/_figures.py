"""What `remove_artefact` took out of one channel."""

from typing import Any

import mne
import numpy as np
from matplotlib.figure import Figure

from mne_carla._checks import time_slice
from mne_carla._docs import fill_doc
from mne_carla.core.site_data import iter_sites, require_channel
from mne_carla.drawing import _style
from mne_carla.drawing._style import BLUE, ORANGE, figure_of, get_axes, styled
from mne_carla.drawing._traces import load_subset

_SPANS = ((-0.02, 0.05), (-0.1, 0.3))  # s


@fill_doc
@styled
def plot_artefact(
    epochs: mne.BaseEpochs,
    clean: mne.BaseEpochs,
    site: str | None = None,
    *,
    channel: str | None = None,
    by: Any = None,
    axes: Any = None,
) -> Figure:
    """Draw a channel's mean before and after `mne_carla.remove_artefact`, with the bridged period.

    Parameters
    ----------
    epochs, clean : Epochs
        What that function was given, and what it returned.
    %(only_site)s
    channel : str | None
        The channel. None takes the tested one that lost most.
    %(by)s
    %(two_axes)s

    Returns
    -------
    Figure
        A close-up of the pulse, and the response at the scale of the cleaned mean.

    See Also
    --------
    mne_carla.remove_artefact : Cleans the epochs.

    Examples
    --------
    >>> from mne_carla import remove_artefact, viz
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, _ = simulate_ccep(n_channels=30, sfreq=1000, realistic=True)
    >>> figure = viz.plot_artefact(epochs, remove_artefact(epochs))
    """
    before, after = (load_subset(own, site, by) for own in (epochs, clean))
    if after.metadata is None or "artefact_stop" not in after.metadata:
        raise ValueError("clean has no record of a cleaning. Pass what remove_artefact returned.")
    if before.ch_names != after.ch_names or len(before.times) != len(after.times):
        raise ValueError(
            "epochs and clean differ in their channels or times. Pass the same trials."
        )
    means = np.array([1e6 * own.get_data(copy=False).mean(axis=0) for own in (before, after)])
    (data,) = iter_sites(before, by=by)
    if channel is None:
        data.require(1, "the figure")
        removed = np.nan_to_num(np.ptp(means[0] - means[1], axis=1))
        channel = data.ch_names[removed[data.rows].argmax()]
    means, times = means[:, require_channel(before.info, channel)], before.times
    means -= means[1, times < 0].mean()
    period = after.metadata[["artefact_start", "artefact_stop"]].iloc[0].to_numpy(float)
    panels = get_axes(axes, (10, 3), columns=2)
    for ax, span in zip(panels, _SPANS):
        shown = time_slice(times, *span)
        for mean, label, colour in zip(means, ("before", "after"), (ORANGE, BLUE)):
            ax.plot(1e3 * times[shown], mean[shown], color=colour, label=label, lw=1.2)
        if np.isfinite(period).all():
            ax.axvspan(*1e3 * period, color="0.9", zorder=0, label="bridged")
        ax.set(xlabel=_style.TIME, ylabel=_style.VOLTAGE)
    limit = 1.5 * np.nanmax([*np.abs(means[1, shown]), 1])
    panels[1].set_ylim(-limit, limit)
    panels[0].set_title(f"{data.name} → {channel}")
    panels[0].legend()
    return figure_of(panels[0])
