"""One channel across the sites: what `remove_artefact` took out, and its basis profile curves."""

from typing import Any

import mne
import numpy as np
from matplotlib.figure import Figure

from mne_carla._checks import time_slice
from mne_carla._docs import fill_doc
from mne_carla.core.site_data import iter_sites, require_channel
from mne_carla.responses._bpc import BPCResult
from mne_carla.viz import _style
from mne_carla.viz._signals import load_subset
from mne_carla.viz._style import BLUE, LIGHT, ORANGE, PALETTE, figure_of, get_axes, styled

_SPANS = ((-0.02, 0.05), (-0.1, 0.3))  # s
_SAME_SHAPE_R = 0.95  # the correlation over which two curves are one shape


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


@fill_doc
@styled
def plot_bpc(result: BPCResult, *, axes: Any = None) -> Figure:
    """Draw a channel's basis profile curves, and how strongly each site evokes its own.

    Parameters
    ----------
    result : BPCResult
        From `mne_carla.compute_bpc`.
    %(two_axes)s

    Returns
    -------
    Figure
        The curves are at unit length, one above the other, each with the variance that it explains
        in its sites' trials. The sites are grouped by their curve; those in none are counted. A
        curve that repeats an earlier one says so.

    See Also
    --------
    mne_carla.compute_bpc : Makes the result.

    Examples
    --------
    >>> from mne_carla import viz
    %(example_bpc)s
    >>> figure = viz.plot_bpc(result)
    """
    if not isinstance(result, BPCResult):
        raise TypeError(f"Expected the result of compute_bpc; got {type(result).__name__}.")
    shapes, bars = get_axes(axes, (11, 2.6 + 0.35 * len(result.curves)), columns=2)
    sites = result.sites.dropna(subset="curve")
    sites = sites.sort_values(["curve", "strength"], ascending=[True, False], ignore_index=True)
    spacing, labels = 1.1 * np.ptp(result.curves, axis=1).max(initial=0), []
    for k, curve in enumerate(result.curves):
        own, colour = sites[sites["curve"] == k], PALETTE[k % len(PALETTE)]
        shapes.axhline(-k * spacing, color=LIGHT, lw=0.6)
        shapes.plot(1e3 * result.times, curve - k * spacing, color=colour, lw=1.2)
        twins = np.flatnonzero(result.curves[:k] @ curve > _SAME_SHAPE_R)
        name = f"Curve {k}" + (f", like {twins[0]}" if len(twins) else "")
        labels.append(f"{name}\n{100 * own['explained_variance'].mean():.0f} %")
        heights = 1e6 * own["strength"].to_numpy()
        bars.bar(own.index, heights, color=colour)
        top = np.mean(own.index), heights.max()
        bars.annotate(str(k), top, (0, 2), textcoords="offset points", ha="center")
    shapes.set_yticks(-spacing * np.arange(len(labels)), labels)
    shapes.set(title=f"Curves of {result.channel}; positive is up", xlabel=_style.TIME)
    _style.name_ticks(bars.xaxis, list(sites["site"]), 45, rotation=90)
    bars.margins(y=0.12)
    others = len(result.sites) - len(sites)
    bars.set(
        title="Sites by curve" + (f" ({others} more have none)" if others else ""),
        ylabel="Strength (µV RMS)",
    )
    if sites.empty:
        _style.say(shapes, "No curve")
    return figure_of(shapes)
