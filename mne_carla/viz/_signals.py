"""One site's signals."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mne_carla._checks import baseline_slice, time_slice
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, quiet
from mne_carla._typing import Array, Window
from mne_carla.core.contacts import Layout
from mne_carla.core.defaults import BASELINE
from mne_carla.core.site_data import SiteData, iter_sites
from mne_carla.core.sites import list_sites
from mne_carla.reference._registry import fitted_on
from mne_carla.reference._results import averages_of
from mne_carla.viz import _style
from mne_carla.viz._style import BLUE, GRAY, LIGHT, ORANGE, figure_of, get_axes, one_site, styled

SPAN = (-0.1, 0.5)
MOST_TRACES = 40
ROWS_APART = "Rows {:g} µV apart"
_ARTEFACT_S = 0.015  # on either side of the pulse; it does not count for a scale
_ABOVE: Any = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2}
_ABOVE |= {"borderpad": 0, "borderaxespad": 0.2}


def load_subset(epochs: mne.BaseEpochs, site: str | None, by: Any) -> mne.BaseEpochs:
    """Load a site's trials; None takes the only site."""
    sites = {found.name: found for found in list_sites(epochs, by)}
    site = _style.pick_site(sites, site, " Does by match?")
    with quiet():
        return epochs[sites[site].trials].load_data()


def _load(subset: mne.BaseEpochs, picks: Sequence[str] | None, by: Any) -> SiteData:
    return next(iter_sites(subset, picks=picks, by=by, n_neighbors=0))


def _stages(reference: Any, epochs: mne.BaseEpochs, site: str | None) -> tuple[SiteData, SiteData]:
    """Load a site as recorded and re-referenced."""
    by = None if isinstance(reference, str) else reference.site_rules.by
    subset = load_subset(epochs, site, by)
    fitted = fitted_on(reference, subset)
    outputs = list(fitted.state_.outputs.values())
    return _load(subset, fitted.ch_names_, by), _load(fitted.transform(subset), outputs, by)


def for_display(signals: Array, times: Array, span: Window = SPAN) -> tuple[Array, Array]:
    """Give the shown times, and the signals in µV less their mean before the pulse."""
    before, shown = time_slice(times, *BASELINE), time_slice(times, *span)
    offset = signals[..., before if before.stop else shown].mean(axis=-1, keepdims=True)
    return _style.thin(times[shown], (signals[..., shown] - offset) * 1e6)


def _response_size(times: Array, values: Array, quantile: float = 1.0) -> float:
    """Measure the signals away from the stimulus artefact, for setting a scale."""
    return float(np.quantile(_peaks(times, values), quantile)) or 1.0


def _peaks(times: Array, values: Array) -> Array:
    late = values[..., np.abs(times) >= _ARTEFACT_S]
    return np.abs(np.nan_to_num(late if late.size else values)).max(axis=-1)


def round_down(value: float) -> float:
    """Round down to 1, 2 or 5 times a power of ten."""
    unit = 10 ** np.floor(np.log10(value))
    return float(unit * max(step for step in (1, 2, 5) if step * unit <= value * 1.0001))


def row_spacing(times: Array, means: Array) -> float:
    """Give the µV between the rows of all channels' means, or the end of their colour scale."""
    return round_down(_response_size(times, means, 0.9))


def pair_spacing(times: Array, before: Array, after: Array) -> float:
    """Give the µV between rows that each hold a mean before and after."""
    return round_down(2 * _response_size(times, np.vstack([before, after]), 0.6))


def trial_limit(times: Array, trials: Array) -> float:
    """Give the end of the voltage axis for single trials."""
    return 1.15 * _response_size(times, trials)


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


def draw_trials(ax: Axes, times: Array, *groups: Array, labels: Sequence[str] = ("",)) -> None:
    """Draw trials in µV, with the mean of each group of them."""
    groups = tuple(own[np.isfinite(own).all(axis=1)] for own in groups)
    if not len(trials := np.vstack(groups)):
        return _style.say(ax, "No complete trial")
    lines = [np.column_stack([times * 1e3, trial]) for trial in trials]
    ax.add_collection(LineCollection(lines, colors=LIGHT, linewidths=0.6, label="trials"))
    for k, (own, label) in enumerate(zip(groups, labels)):
        if len(own):
            colour = f"C{k - 1}" if k else "k"
            ax.plot(times * 1e3, own.mean(axis=0), color=colour, lw=1.2, label=label or "mean")
    limit = trial_limit(times, trials)
    ax.set(
        xlim=times[[0, -1]] * 1e3, ylim=(-limit, limit), xlabel=_style.TIME, ylabel=_style.VOLTAGE
    )
    ax.legend(loc="lower right", ncols=2, handlelength=1, columnspacing=1)


def before_and_after(
    times: Array, before: dict[str, Array], after: dict[str, Array], channels: Sequence[str] | None
) -> tuple[Sequence[str], Array, Array]:
    """Pair some channels' means, by default five. A bipolar one has its first contact before."""
    members = Layout(list(after)).members
    sources = {name: name if name in before else members[name][0] for name in after}
    available = [name for name in after if sources[name] in before]
    if channels is None:
        ranked = sorted(available, key=lambda name: _peaks(times, after[name]) or 1.0)
        places = np.rint(np.array([0, 0.35, 0.7, 0.9, 0.97]) * (len(ranked) - 1)).astype(int)
        channels = [ranked[place] for place in np.unique(places)] if ranked else []
    if unknown := [name for name in channels if name not in available]:
        raise ValueError(
            f"{listing(unknown)} are not among the usable channels {listing(available)}."
        )
    old = np.array([before[sources[name]] for name in channels])
    return channels, old, np.array([after[name] for name in channels])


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


@fill_doc
@styled
def plot_crp(
    table: pd.DataFrame,
    epochs: mne.BaseEpochs,
    *,
    site: str,
    channel: str,
    by: Any = None,
    axes: Any = None,
) -> Figure:
    """Draw one channel's trials with its canonical response.

    Parameters
    ----------
    table : DataFrame
        From `compute_crp` with ``keep_shapes=True``.
    epochs : Epochs
        The data that it was computed on.
    site, channel : str
        Which response to draw.
    %(by)s
    %(axes)s

    Returns
    -------
    Figure
        The dotted line marks the end of the response.

    See Also
    --------
    mne_carla.compute_crp : Makes the table.

    References
    ----------
    %(miller2023)s

    Examples
    --------
    >>> from mne_carla import compute_crp, viz
    %(example_epochs)s
    >>> table = compute_crp(epochs, baseline=(None, -0.01), keep_shapes=True)
    >>> figure = viz.plot_crp(table, epochs, site="A1-A2", channel="B1")
    """
    rows = table[(table["site"] == site) & (table["channel"] == channel)].dropna(subset="duration")
    if "canonical" not in table or rows.empty:
        raise ValueError(
            f"The table has no shape for {channel} at {site}. Compute it with keep_shapes=True."
        )
    row = rows.iloc[0]
    trials = load_subset(epochs, site, by).get_data([channel])[np.isfinite(row["weights"]), 0] * 1e6
    if (before := baseline_slice(epochs.times, table.attrs.get("baseline"))) is not None:
        trials -= trials[:, before].mean(axis=1, keepdims=True)
    (ax,) = get_axes(axes, (6, 3.5))
    draw_trials(ax, epochs.times, trials)
    times = row["duration"] - np.arange(len(row["canonical"]))[::-1] / epochs.info["sfreq"]
    shape = row["canonical"] * np.nanmean(row["weights"]) * 1e6
    ax.plot(times * 1e3, shape, color=_style.RED, linewidth=2, label="canonical response")
    ax.axvline(row["duration"] * 1e3, color=_style.RED, linestyle=":")
    size = f"{row['duration'] * 1e3:.0f} ms, {row['amplitude'] * 1e6:.0f} µV"
    ax.set_title(f"{channel} at {site}: {size}, p = {row['p_value']:.2g}")
    ax.legend(loc="lower right", ncols=3)
    return figure_of(ax)
