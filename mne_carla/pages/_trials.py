"""A site's trials against its channels, from which a reviewer can exclude either."""

from typing import Any

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms.spikes import TIMES_USUAL, masked_median, trial_excess
from mne_carla.core.conditions import bare_site
from mne_carla.core.packing import pack
from mne_carla.pages import _html
from mne_carla.pages._panels import Panel, figure
from mne_carla.quality._referenced import ReferencedSite
from mne_carla.viz._style import GRAY, RED, TIME, VOLTAGE

_N_WORST = 3  # channels whose single trials are drawn, or twice as many if those stand out
_MOST_TRIALS = 30  # of each


def trials_figure(site: ReferencedSite) -> str:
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
    panels = [_grid(excess, good, names, onsets)]
    for k in worst:
        trials = np.flatnonzero(good[:, k])
        order = trials[np.argsort(-excess[trials, k], kind="stable")[:_MOST_TRIALS]]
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
    return figure(panels, caption) + (
        '<div class="carla-trials carla-controls" hidden>'
        f'<script type="application/json">{_html.as_json(about)}</script></div>'
    )


def _grid(excess: Array, good: Array, names: list[str], onsets: list[float]) -> Panel:
    scale = {"map": "Oranges", "range": [1, 2 * TIMES_USUAL - 1], "unit": "× usual"}
    layers: list[Any] = [
        {"kind": "image", "values": pack(excess.clip(0, 2 * TIMES_USUAL)), **scale}
    ]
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
    parts = [(trials[1:], "#999", 0.7, "others"), (trials[:1], RED, 1.6, label)]
    layers = [
        {"kind": "lines", "values": pack(rows), "colour": colour, "width": width, "label": name}
        for rows, colour, width, name in parts
        if len(rows)
    ]
    limit = max(1.05 * float(np.abs(trials).max()), 1.0)
    return Panel(title, 1e3 * times[[0, -1]], (-limit, limit), layers, TIME, VOLTAGE, height=210)
