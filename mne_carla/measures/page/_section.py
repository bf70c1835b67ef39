"""The figures of one site, and its trials against its channels."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms.masks import runs_of
from mne_carla.algorithms.outliers import TIMES_USUAL, masked_median, trial_excess
from mne_carla.core.conditions import bare_site
from mne_carla.core.packing import shrink
from mne_carla.drawing import _html, _style, _traces
from mne_carla.drawing._panels import Panel, empty, figure, layer
from mne_carla.drawing._style import (
    BLUE,
    DIVERGING,
    GRAY,
    LIGHT,
    ORANGE,
    RED,
    TIME,
    VOLTAGE,
    styled,
)
from mne_carla.measures._site import ReferencedSite
from mne_carla.measures.choice._figures import ZETA_AXES, Ranking, ZetaCurve
from mne_carla.measures.contamination._figures import describe_shared
from mne_carla.measures.r2._compute import R2Result
from mne_carla.reference._carla import CARLAResult
from mne_carla.reference._components import site_key
from mne_carla.reference._results import SiteResult

_N_WORST = 3  # channels whose single trials are drawn, or twice as many if those stand out
_MOST_SINGLE_TRIALS = 30  # of each
_N_TIMES = 120  # of a trace, which makes them 5 ms apart
_MOST_TRIALS = 40
_MAX_SWING_ROWS = 8  # more is cut off, so that the rest of a trace keeps its detail
_TALL_PX = 360
_IN, _OUT = {"colour": BLUE, "label": "in the reference"}, {"colour": ORANGE, "label": "left out"}


def _trials_figure(site: ReferencedSite) -> str:
    """Draw how far each trial is from its channel's others, and the single trials of the worst."""
    analysis, epochs = site.analysis, site.clean
    good, names = analysis.data.good, analysis.ch_names
    signals = np.where(good[..., None], analysis.binned[0], 0.0)
    excess = trial_excess(signals, good)
    stated = None if epochs.metadata is None else epochs.metadata.get("onset")
    onsets = epochs.events[:, 0] / epochs.info["sfreq"]
    if stated is not None and stated.dtype == float and stated.notna().all():
        onsets = stated.to_numpy()
    onsets = onsets.round(4).tolist()
    worst = np.argsort(-excess.max(axis=0), kind="stable")[: 2 * _N_WORST]
    worst = worst if excess[:, worst[_N_WORST:]].max(initial=0) > TIMES_USUAL else worst[:_N_WORST]
    signals = 1e6 * (signals - masked_median(signals, good[..., None], axis=1))
    panels = [_trials_by_channels(excess, good, names, onsets)]
    for k in worst:
        trials = np.flatnonzero(good[:, k])
        order = trials[np.argsort(-excess[trials, k], kind="stable")[:_MOST_SINGLE_TRIALS]]
        label = f"trial {order[0] + 1}, at {onsets[order[0]]:.1f} s"
        title = f"{names[k]}: {excess[order[0], k]:.1f} times the usual"
        panels.append(_single_trials(title, label, signals[order, k], analysis.times))
    caption = (
        f"Trials at {site.title}. They are as recorded, without what all channels share. A cross "
        f"marks what is over {TIMES_USUAL:g} times as far from the channel's median trial as usual."
    )
    about = {
        "site": bare_site(analysis.name, analysis.data.site.condition),
        "onsets": onsets,
        "channels": names,
        "first": [int(excess[:, worst[0]].argmax()), int(worst[0])],
    }
    controls = f'<div class="carla-trials carla-controls" hidden>{_html.json_script(about)}</div>'
    return figure(panels, caption) + controls


def _trials_by_channels(excess: Array, good: Array, names: list[str], onsets: list[float]) -> Panel:
    scale = {"map": "Oranges", "range": [1, 2 * TIMES_USUAL - 1], "unit": "× usual"}
    layers = [layer("image", excess.clip(0, 2 * TIMES_USUAL), **scale)]
    signs = [
        (excess > TIMES_USUAL, {"shape": "x", "size": 3, "colour": "#000", "label": "stands out"}),
        (~good, {"shape": "o", "size": 2, "colour": GRAY, "label": "left out already"}),
    ]
    for marked, look in signs:
        if marked.any():
            layers.append({"kind": "points", "places": np.argwhere(marked.T), **look})
    return Panel(
        "Trials by channels",
        (-0.5, len(names) - 0.5),
        (len(onsets) - 0.5, -0.5),
        layers,
        "Channel",
        "Pulse at (s)",
        list(enumerate(names)),
        [(k, f"{onset:.1f}") for k, onset in enumerate(onsets)],
        height=80 + int(np.clip(13 * len(onsets), 80, 330)),
        wide=True,
    )


def _single_trials(title: str, label: str, trials: Array, times: Array) -> Panel:
    """Draw a channel's trials, of which the first is the worst."""
    layers = [layer("lines", trials[:1], colour=RED, width=1.6, label=label)]
    if len(trials) > 1:
        layers.insert(0, layer("lines", trials[1:], colour="#999", width=0.7, label="others"))
    limit = max(1.05 * float(np.abs(trials).max()), 1.0)
    return Panel(title, 1e3 * times[[0, -1]], (-limit, limit), layers, TIME, VOLTAGE, height=210)


def site_figures(site: ReferencedSite) -> str:
    """Draw what a reference has to show at one site."""
    found = site.contamination
    panels = [*_responses(site), *(_r2(title, result) for title, result in site.r2.items())]
    panels.append(_trials(describe_shared(found).replace("\n", ", "), found.trials, found.times))
    panels += _choice(site.averages[""], site) if "" in site.averages else []
    caption = (
        f"Responses and reference at {site.title}. The signals are drawn without mains and "
        "with the stimulus artefact bridged; that changes nothing in the stored epochs."
    )
    parts = [figure(panels, caption)]
    for group in filter(None, site.averages):
        caption = f"The reference of the group {group}."
        parts.append(figure(_choice(site.averages[group], site), caption))
    reference: Any = site.reference
    stimulated = [name for name, why in site.before.excluded.items() if why == "stimulated"]
    if (ica := getattr(reference, "icas_", {}).get(key := site_key(stimulated))) is not None:
        whole = reference.whole_components or reference.exclude is not None
        parts.append(_breadth(reference.breadth_[key], ica.exclude, whole))
    return "".join([*parts, _trials_figure(site)])


def _cleaned(signals: Array, site: ReferencedSite) -> Array:
    """Take out the mains, which can be locked to the pulses and then hides the responses."""
    return site.analysis.unclipped.cleaning.apply(signals)


def _for_page(signals: Array, times: Array) -> tuple[Array, Array]:
    return shrink(*_traces.for_display(signals, times), _N_TIMES)


def _responses(site: ReferencedSite) -> list[Panel]:
    """Show all means before and after, and then a few of them together."""
    ranked = [name for result in site.averages.values() for name in result.order]
    panels, stages, size = [], [], 0.0
    for title, data, full in zip(site.r2, (site.before, site.after), site.means):
        times, values = _for_page(_cleaned(full, site), data.times)
        stages.append(means := dict(zip(data.ch_names, values)))
        names = [name for name in ranked if name in means] or data.ch_names
        values = np.array([means[name] for name in names])
        size = size or _traces.row_spacing(times, values)
        title += ", in rank order" if ranked else ""
        panels.append(_all_means(title, times, values, names, site.used, size))
    few, old, new = _traces.before_and_after(times, stages[0], stages[1], None)
    if not few:
        return [*panels, empty("No channel is in both")]
    size = _traces.pair_spacing(times, old, new)
    size = max(size, _traces.round_down(np.abs(new[:, times > 0]).max(initial=0) / 1.5))
    layers = [
        _stack(old / size, range(len(few)), colour=GRAY, width=0.8, label="before"),
        _stack(new / size, range(len(few)), colour=BLUE, width=1.6, label="after"),
    ]
    swings = (np.array([old, new]) / size).clip(-_MAX_SWING_ROWS, _MAX_SWING_ROWS)
    rows = np.arange(len(few))[:, None] - swings
    y = max(rows.max() + 0.1, len(few) - 0.5), min(rows.min() - 0.1, -0.5)
    return [*panels, replace(_rows("From quiet to strong", times, few, layers, size), y=y)]


def _all_means(
    title: str, times: Array, values: Array, names: list[str], used: Any, size: float
) -> Panel:
    chosen = np.isin(names, used or [])
    groups = [(chosen, _IN, 1.6), (~chosen, _OUT, 0.9)]
    if used is None:
        groups = [(~chosen, {"colour": "#444"}, 0.9)]
    if len(names) <= _traces.MOST_TRACES:
        layers = [
            _stack(values[marked] / size, np.flatnonzero(marked), width=width, **look)
            for marked, look, width in groups
            if marked.any()
        ]
        return _rows(title, times, names, layers, size)
    scale = {"map": DIVERGING, "range": [-size, size], "unit": "µV"}
    layers = [layer("image", values.clip(-size, size), **scale)]
    edge = round(1e3 * times[0] + 8)
    for marked, look, width in groups if used else ():
        places = [[(edge, top), (edge, end)] for top, end in runs_of(marked) - 0.5]
        layers.append({"kind": "strokes", "places": places, "width": 3 * width**2, **look})
    ticks = list(enumerate(names))[:: math.ceil(len(names) / 15)]
    span = 1e3 * times[[0, -1]]
    return Panel(title, span, (len(names) - 0.5, -0.5), layers, TIME, yticks=ticks, height=_TALL_PX)


def _stack(values: Array, rows: Any, **look: Any) -> dict[str, Any]:
    """Draw traces in some rows, which count downwards."""
    swings = values.clip(-_MAX_SWING_ROWS, _MAX_SWING_ROWS)
    return layer("lines", -swings, offsets=list(rows), **look)


def _rows(title: str, times: Array, names: Sequence[str], layers: Any, size: float) -> Panel:
    x, y, label = 1e3 * times[[0, -1]], (len(names) + 0.2, -1.2), _traces.ROWS_APART.format(size)
    return Panel(title, x, y, layers, TIME, label, yticks=list(enumerate(names)), height=_TALL_PX)


def _r2(title: str, result: R2Result) -> Panel:
    size = len(result.matrix)
    leads, edges = _style.lead_spans(result.leads)
    ticks = list(zip((edges[:-1] + edges[1:]) / 2, leads))
    borders = [line for k in edges[1:-1] for line in ([(k, 0), (k, size)], [(0, k), (size, k)])]
    scale = {"map": "viridis", "range": [0, 1], "unit": "R²"}
    layers = [
        layer("image", result.matrix[np.tril_indices(size)], size=size, **scale),
        {"kind": "strokes", "places": borders, "colour": "#fff8", "width": 0.5},
    ]
    title = f"{title}: mean R² {result.mean:.3f}"
    return Panel(title, (0, size), (size, 0), layers, "Lead", "", ticks, ticks, square=True)


def _trials(title: str, trials: Array, times: Array) -> Panel:
    if not len(trials := trials[np.isfinite(trials).all(axis=1)]):
        return empty(f"{title}: no complete trial")
    times, values = _for_page(trials, times)
    limit, step = _traces.trial_limit(times, values), math.ceil(len(values) / _MOST_TRIALS)
    label = "trials" if step == 1 else f"one trial in {step}"
    layers = [
        layer("lines", values[::step].clip(-limit, limit), colour=LIGHT, width=0.8, label=label),
        layer("lines", values.mean(axis=0), colour="#000", width=1.6, label="mean"),
    ]
    return Panel(title, 1e3 * times[[0, -1]], (-limit, limit), layers, TIME, VOLTAGE)


def _choice(result: SiteResult, site: ReferencedSite) -> list[Panel]:
    subtracted = _cleaned(site.before.average(result.channels), site)
    title = f"Subtracted: mean of {len(result.channels)} channels"
    panels = [_trials(title, subtracted, site.before.times), _ranking(result)]
    return [*panels, _zeta(result)] if isinstance(result, CARLAResult) else panels


def _ranking(result: SiteResult) -> Panel:
    """Show the scores on an axis that is linear around zero, and logarithmic beyond."""
    ranking = Ranking(result)
    points = np.c_[ranking.ranks, np.arcsinh(ranking.scores / ranking.linear).round(2)]
    heights = points[ranking.used | ranking.left_out, 1]
    y = heights.min(initial=0) - 0.5, heights.max(initial=0) + 0.5
    values = [0, *(sign * ranking.linear * 10**power for sign in (1, -1) for power in range(12))]
    ticks = [(np.arcsinh(value / ranking.linear), f"{value:g}") for value in sorted(values)]
    layers = [
        {"kind": "points", "places": points[ranking.used], "shape": "o", "size": 2, **_IN},
        {"kind": "points", "places": points[ranking.left_out], "shape": "x", "size": 2.5, **_OUT},
        _rule(ranking.cut, *y),
    ]
    shown = [tick for tick in ticks if y[0] <= tick[0] <= y[1]]
    return Panel("Ranking", (0, len(points) + 1), y, layers, "Rank", ranking.label, yticks=shown)


def _zeta(result: CARLAResult) -> Panel:
    zeta = ZetaCurve(result)
    y = zeta.ylim or (zeta.mean.min() - 0.1, zeta.mean.max() + 0.1)
    lowest = 2 * y[0] - y[1]  # values far below the axis would cost the others their precision
    layers = [
        layer("band", zeta.band.clip(lowest), colour="#7775"),
        layer("lines", zeta.mean.clip(lowest), colour="#000", width=1.4),
        _rule(result.floor, *y) | {"label": f"floor {result.floor}"},
    ]
    for label, size, value, shape, colour in zeta.optima:
        look = {"shape": shape, "size": 4, "colour": colour, "label": f"{label} {size}"}
        layers.append({"kind": "points", "places": [(size, value)], **look})
    x = 2, max(len(zeta.mean) + 1, 3)
    return Panel("Search for the optimum", x, y, layers, *ZETA_AXES)


def _rule(x: float, low: float, high: float) -> dict[str, Any]:
    look = {"colour": GRAY, "width": 1, "dash": [3, 3]}
    return {"kind": "strokes", "places": [[(x, low), (x, high)]], **look}


@styled
def _breadth(breadth: Any, removed: list[int], whole: bool) -> _html.Markup:
    ax = _html.new_axes((7, 2.2))
    colours = [ORANGE if k in removed else BLUE for k in range(len(breadth))]
    hatches = ["//" if k in removed else "" for k in range(len(breadth))]
    ax.bar(range(len(breadth)), breadth, color=colours, hatch=hatches)
    ax.set(xlabel="Independent component", ylabel="Breadth", ylim=(0, 1))
    which = "Components removed" if whole else "Broad components, whose mean weight was removed"
    return _html.image(ax.figure, f"{which} (hatched): {', '.join(map(str, removed)) or 'none'}.")
