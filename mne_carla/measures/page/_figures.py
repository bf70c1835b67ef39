"""One site's signals, as recorded and re-referenced."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mne_carla._docs import fill_doc
from mne_carla._logging import listing
from mne_carla._typing import Array, Window
from mne_carla.core.site_data import SiteData, iter_sites
from mne_carla.drawing import _style
from mne_carla.drawing._style import (
    BLUE,
    GRAY,
    ORANGE,
    figure_of,
    get_axes,
    one_site,
    styled,
)
from mne_carla.drawing._traces import (
    MOST_TRACES,
    ROWS_APART,
    SPAN,
    before_and_after,
    draw_trials,
    for_display,
    load_subset,
    pair_spacing,
    row_spacing,
)
from mne_carla.reference._registry import fitted_on
from mne_carla.reference._results import averages_of

_ABOVE: Any = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2}
_ABOVE |= {"borderpad": 0, "borderaxespad": 0.2}


def _load(subset: mne.BaseEpochs, picks: Sequence[str] | None, by: Any) -> SiteData:
    return next(iter_sites(subset, picks=picks, by=by, n_neighbors=0))


def _stages(reference: Any, epochs: mne.BaseEpochs, site: str | None) -> tuple[SiteData, SiteData]:
    """Load a site as recorded and re-referenced."""
    by = None if isinstance(reference, str) else reference.site_rules.by
    subset = load_subset(epochs, site, by)
    fitted = fitted_on(reference, subset)
    outputs = list(fitted.state_.outputs.values())
    return _load(subset, fitted.ch_names_, by), _load(fitted.transform(subset), outputs, by)


def _stack(ax: Axes, times: Array, values: Array, spacing: float, **style: Any) -> None:
    """Draw a trace per row, ``spacing`` µV apart, positive up."""
    rows = np.arange(len(values))[:, None] - values / spacing
    lines = [np.column_stack([times * 1e3, row]) for row in rows]
    ax.add_collection(LineCollection(lines, **style))
    ax.set(xlim=times[[0, -1]] * 1e3, ylim=(len(values) + 0.2, -1.2), xlabel=_style.TIME)


def _draw_responses(
    ax: Axes, times: Array, values: Array, names: Sequence[str], used: Sequence[str]
) -> None:
    """Draw mean responses as traces, or as an image if there are many."""
    chosen, size = np.isin(names, used), row_spacing(times, values)
    colours = np.where(chosen, BLUE, ORANGE)
    if len(names) <= MOST_TRACES:
        _stack(ax, times, values, size, colors=colours, linewidths=np.where(chosen, 1.3, 0.9))
        ax.set_ylabel(ROWS_APART.format(size))
        _style.name_ticks(ax.yaxis, names, 26)
    else:
        image = _style.draw_image(ax, values, times, size)
        _style.add_colorbar(image, ax, "µV")
        _style.name_ticks(ax.yaxis, names, 10)
        ax.yaxis.set_label_coords(0, 0)  # there is no label to find room for
        edges = np.flatnonzero([True, *np.diff(chosen), True])
        starts, stops, x = edges[:-1], edges[1:], np.full(len(edges) - 1, 0.015)
        side: Any = {"lw": np.where(chosen[starts], 7, 2), "transform": ax.get_yaxis_transform()}
        ax.vlines(x, starts - 0.5, stops - 0.5, colours[starts].tolist(), **side)
    keys = [Line2D([], [], color=BLUE, linewidth=4), Line2D([], [], color=ORANGE, linewidth=1.3)]
    ax.legend(keys, ["in the reference", "left out"], handlelength=1, columnspacing=1, **_ABOVE)


@fill_doc
@styled
def plot_responses(
    result: Any,
    epochs: mne.BaseEpochs,
    *,
    span: Window = SPAN,
    by: Any = None,
    axes: Any = None,
    site: str | None = None,
) -> Figure:
    """Draw the candidates' mean responses in rank order, with those in the reference told apart.

    Parameters
    ----------
    %(site_result)s
    epochs : Epochs
        Data that holds the site, as recorded or re-referenced.
    %(span)s
    %(by)s
    %(axes)s
    %(result_site)s

    Returns
    -------
    Figure
        Traces for up to 40 channels, else an image. Each is less its mean before the pulse.

    See Also
    --------
    plot_scores : Draws the scores behind the order.

    Examples
    --------
    >>> from mne_carla import viz
    %(example_result)s
    >>> figure = viz.plot_responses(result, epochs)
    """
    by = by or getattr(result, "by", None)
    result = one_site(result, site)
    data = _load(load_subset(epochs, result.site, by), result.order, by)
    names = [name for name in result.order if name in data.ch_names]
    means = data.mean()[[data.ch_names.index(name) for name in names]]
    times, values = for_display(means, data.times, span)
    (ax,) = get_axes(axes, (5, 6))
    _draw_responses(ax, times, values, names, result.channels)
    ax.set_title(result.site, pad=16)
    return figure_of(ax)


@fill_doc
@styled
def plot_reference(
    result: Any,
    epochs: mne.BaseEpochs,
    *,
    span: Window = SPAN,
    by: Any = None,
    axes: Any = None,
    site: str | None = None,
) -> Figure:
    """Draw the signal that is subtracted at a site: each trial, and their mean.

    Parameters
    ----------
    %(site_result)s
    epochs : Epochs
        Data that holds the site, as recorded.
    %(span)s
    %(by)s
    %(axes)s
    %(result_site)s

    Returns
    -------
    Figure
        The trials are gray, and their mean is black. Headboxes with averages of their own each have
        a mean.

    See Also
    --------
    mne_carla.check_contamination : Tests whether the quiet channels' mean responds.

    Examples
    --------
    >>> from mne_carla import viz
    %(example_result)s
    >>> figure = viz.plot_reference(result, epochs)
    """
    by = by or getattr(result, "by", None)
    result = one_site(result, site)
    data = _load(load_subset(epochs, result.site, by), result.channels, by)
    (ax,) = get_axes(axes, (5, 3.5))
    parts = averages_of(result)
    trials = [for_display(data.average(own.channels), data.times, span) for own in parts.values()]
    draw_trials(ax, trials[0][0], *(own for _, own in trials), labels=list(parts))
    counts = " and ".join(str(len(own.channels)) for own in parts.values())
    ax.set_title(f"{result.site}: {'means' if len(parts) > 1 else 'mean'} of {counts} channels")
    return figure_of(ax)


@fill_doc
@styled
def plot_before_after(
    reference: Any,
    epochs: mne.BaseEpochs,
    *,
    site: str | None = None,
    channels: Sequence[str] | None = None,
    span: Window = SPAN,
    axes: Any = None,
) -> Figure:
    """Draw some channels' mean responses as recorded and re-referenced.

    Parameters
    ----------
    reference : reference | str
        Any reference; an unfitted one is fitted on the site.
    epochs : Epochs
        As recorded.
    site : str | None
        The site, if there are several.
    channels : list of str | None
        Channels of the output. None takes five, from the quietest to nearly the strongest.
    %(span)s
    %(axes)s

    Returns
    -------
    Figure
        A row for each channel, gray before and blue after.

    See Also
    --------
    plot_responses : Draws all channels.

    Examples
    --------
    >>> from mne_carla import viz
    %(example_epochs)s
    >>> figure = viz.plot_before_after("average", epochs)
    """
    means = []
    for loaded in _stages(reference, epochs, site):
        times, values = for_display(loaded.mean(), loaded.times, span)
        means.append(dict(zip(loaded.ch_names, values)))
    (ax,) = get_axes(axes, (5, 4.5))
    names, old, new = before_and_after(times, means[0], means[1], channels)
    ax.set_title(loaded.name, pad=16)
    if not names:
        _style.say(ax, "No usable channel")
        return figure_of(ax)
    spacing = pair_spacing(times, old, new)
    _stack(ax, times, old, spacing, colors=GRAY, linewidths=0.8, label="before")
    _stack(ax, times, new, spacing, colors=BLUE, linewidths=1.3, label="after")
    _style.name_ticks(ax.yaxis, names, 26)
    ax.set_ylabel(ROWS_APART.format(spacing))
    ax.yaxis.set_label_position("right")
    ax.legend(**_ABOVE)
    return figure_of(ax)


@fill_doc
@styled
def plot_trials(
    reference: Any,
    epochs: mne.BaseEpochs,
    channel: str,
    *,
    site: str | None = None,
    span: Window = SPAN,
    axes: Any = None,
) -> Figure:
    """Draw one channel's single trials as recorded and re-referenced.

    Parameters
    ----------
    reference : reference | str
        Any reference; an unfitted one is fitted on the site.
    epochs : Epochs
        As recorded.
    channel : str
        A channel of the output. A bipolar one is set against its first contact.
    site : str | None
        The site, if there are several.
    %(span)s
    %(two_axes)s

    Returns
    -------
    Figure
        The good trials in gray and their mean in black, on one scale.

    See Also
    --------
    plot_before_after : Draws the means of several channels.

    References
    ----------
    %(huang2024)s

    Examples
    --------
    >>> from mne_carla import viz
    %(example_epochs)s
    >>> figure = viz.plot_trials("carla", epochs, "B5")
    """
    before, after = _stages(reference, epochs, site)
    if channel not in after.ch_names:
        why = f" is {after.excluded[channel]}, and" if channel in after.excluded else ""
        raise ValueError(f"{channel!r}{why} is not among the usable {listing(after.ch_names)}.")
    recorded = channel if channel in before.ch_names else after.layout.members[channel][0]
    panels = get_axes(axes, (7.2, 2.6), columns=2)
    stages = {"as recorded": (before, recorded), "re-referenced": (after, channel)}
    for ax, (title, (data, name)) in zip(panels, stages.items()):
        column = data.ch_names.index(name)
        trials = data.data[data.good[:, column], data.rows[column]]
        draw_trials(ax, *for_display(trials, data.times, span))
        ax.set_title(f"{data.name} → {name},\n{title}")
    limit = max(ax.get_ylim()[1] for ax in panels)
    for ax in panels:
        ax.set_ylim(-limit, limit)
    return figure_of(panels[0])
