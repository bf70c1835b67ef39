"""Ready a site's signals for a figure, and scale them."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from mne_carla._checks import time_slice
from mne_carla._logging import listing, quiet
from mne_carla._typing import Array, Window
from mne_carla.core.contacts import Layout
from mne_carla.core.defaults import BASELINE
from mne_carla.core.sites import list_sites
from mne_carla.drawing import _style
from mne_carla.drawing._style import (
    LIGHT,
)

SPAN = (-0.1, 0.5)
MOST_TRACES = 40
ROWS_APART = "Rows {:g} µV apart"
_ARTEFACT_S = 0.015  # on either side of the pulse; it does not count for a scale


def load_subset(epochs: mne.BaseEpochs, site: str | None, by: Any) -> mne.BaseEpochs:
    """Load a site's trials; None takes the only site."""
    sites = {found.name: found for found in list_sites(epochs, by)}
    site = _style.pick_site(sites, site, " Does by match?")
    with quiet():
        return epochs[sites[site].trials].load_data()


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
