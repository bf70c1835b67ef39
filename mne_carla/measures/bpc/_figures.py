"""One channel's basis profile curves, and the sites that evoke each."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mne_carla._docs import fill_doc
from mne_carla.drawing import _style
from mne_carla.drawing._style import LIGHT, PALETTE, figure_of, get_axes, styled
from mne_carla.measures.bpc._compute import BPCResult

_SAME_SHAPE_R = 0.95  # the correlation over which two curves are one shape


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
