"""The one step that readies signals for measuring: mains out, and every pulse bridged.

It is linear and the same for every channel, so it gives the same result before and after averaging
or re-referencing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mne_carla._checks import time_slice
from mne_carla._typing import Array, Window
from mne_carla.algorithms._threads import run_threaded, serial_blas
from mne_carla.algorithms.cleaning.artefact import (
    SEARCHED,
    find_artefact,
    find_clicks,
    find_other_pulses,
)
from mne_carla.algorithms.cleaning.mains import MainsFit, fit_mains
from mne_carla.algorithms.masks import evenly, runs_of
from mne_carla.algorithms.outliers import bin_times
from mne_carla.algorithms.regression import centre, without

_DECAY = 0.004  # s; the usual time constant of an artefact's tail
_EXAMPLES = (16, 64)  # the trials and channels that the artefact and the frequency are taken from
_USUAL = (-0.015, 0.02)  # s; the artefact, until its length is known
_FEWEST_CLICKS = 2  # trials
_PULSE_CHANNELS = 7  # channels on which other pulses are looked for


@dataclass(frozen=True, eq=False)
class Cleaning:
    """How to clean the signals of one site.

    ``artefact`` is the period to bridge, in seconds, and ``others`` are those of the pulses before
    and after it. ``interval`` is the time between pulses, if an epoch holds several. ``clicks`` are
    the periods of a relay's clicks, which are bridged too.
    """

    times: Array
    sfreq: float
    artefact: Window | None
    mains: MainsFit | None
    others: tuple[Window, ...] = ()
    interval: float = np.inf
    clicks: tuple[Window, ...] = ()

    @property
    def next_pulse(self) -> float:
        """When the next pulse's artefact starts; infinite if the epoch ends before."""
        return min((start for start, _ in self.others if start > 0), default=np.inf)

    @cached_property
    def _bridges(self) -> list[slice]:
        periods = self.others if self.artefact is None else (self.artefact, *self.others)
        bridged = np.zeros(len(self.times), dtype=bool)
        for period in (*periods, *self.clicks):
            bridged[time_slice(self.times, *period)] = True
        return [slice(*ends) for ends in runs_of(bridged)]

    def mains_in(self, data: Array) -> list[Any]:
        """Fit the mains to each trial, which is most of the work of cleaning it."""
        found: list[Any] = [None] * len(data)

        @np.errstate(invalid="ignore")
        def work(trials: Sequence[int]) -> None:
            for k in trials:
                found[k] = self.mains and self.mains.sizes(data[k])

        run_threaded(work, range(len(data)))
        return found

    def apply(self, signals: Array, samples: slice = slice(None), sizes: Any = None) -> Array:
        """Give some samples of ``signals`` (n_signals, n_times), cleaned, as a new array.

        ``sizes`` is their part of `mains_in`, if that is at hand.
        """
        start, stop, _ = samples.indices(len(self.times))
        with np.errstate(invalid="ignore"):
            if self.mains is None:
                out = np.array(signals[:, start:stop], dtype=float)
            else:
                sizes = self.mains.sizes(signals) if sizes is None else sizes
                out = sizes @ self.mains.waves[:, start:stop]
                np.subtract(signals[:, start:stop], out, out=out)
            for bridged in self._bridges:
                # At an end of the epoch the bridge is level.
                ends = [k for k in (bridged.start - 1, bridged.stop) if 0 <= k < len(self.times)]
                inside = np.arange(max(start, bridged.start), min(stop, bridged.stop))
                if not (len(inside) and ends):
                    continue
                end_points = signals[:, ends]
                if self.mains is not None:
                    end_points = end_points - sizes @ self.mains.waves[:, ends]
                share = (inside - ends[0]) / max(ends[-1] - ends[0], 1)
                out[:, inside - start] = (
                    end_points[:, :1] * (1 - share) + end_points[:, -1:] * share
                )
        return out

    def covering(self, signals: Array, *, between: bool = False) -> "Cleaning":
        """Widen the bridge to the artefact in ``signals`` (n_trials, n_channels, n_times).

        With ``between``, it is looked for in the differences of adjacent channels.
        """
        near = time_slice(self.times, *SEARCHED)
        if not len(signals) or near.start == near.stop:
            return self
        around = replace(self, artefact=None).apply(signals.reshape(-1, len(self.times)), near)
        around = around.reshape(*signals.shape[:2], -1)
        around = np.diff(around, axis=1) if between else around
        return self.bridging(find_artefact(around, self.times[near], self.sfreq))

    def bridging(self, period: Window | None) -> "Cleaning":
        """Widen the bridge to hold a period, if there is one."""
        ends = [*(self.artefact or ()), *(period or ())]
        return replace(self, artefact=(min(ends), max(ends)) if ends else None)

    def tails(self, decays: Sequence[float], samples: slice) -> Array:
        """Give what would stay on some samples of tails with these time constants; none if none."""
        if self.artefact is None:
            return np.zeros((0, len(self.times[samples])))
        lags = np.maximum(self.times - self.artefact[1], 0)
        shapes = np.exp(-lags / np.array(decays)[:, None]) * (self.times > self.artefact[0])
        return replace(self, mains=None).apply(shapes, samples)

    def window(self, data: Array, rows: Array, samples: slice, mains: list[Any]) -> Array:
        """Clean, cut and centre some channels of ``data`` (n_trials, n_channels, n_times).

        ``mains`` is from `mains_in`.
        """
        out = np.empty((len(data), len(rows), samples.stop - samples.start))
        with serial_blas(), np.errstate(invalid="ignore"):
            for trial, sizes, cleaned in zip(data, mains, out):
                cleaned[:] = self.apply(trial, samples, sizes)[rows]
                cleaned -= cleaned.mean(axis=-1, keepdims=True)
        return out

    def binned(
        self, data: Array, rows: Array, periods: Sequence[slice], mains: list[Any]
    ) -> list[Array]:
        """Do as `window` does for a response period and others of its length, and bin them."""
        bridges = self._bridges
        waves = np.empty((0, len(self.times))) if self.mains is None else self.mains.waves
        binned_waves = [bin_times(waves[:, period]) for period in periods]
        binned = [np.empty((len(data), len(rows), own.shape[1])) for own in binned_waves]

        @np.errstate(invalid="ignore")
        def work(trials: Sequence[int]) -> None:
            for k in trials:
                sizes = mains[k]
                for period, own, out in zip(periods, binned_waves, binned):
                    if any(max(period.start, b.start) < min(period.stop, b.stop) for b in bridges):
                        values = bin_times(self.apply(data[k], period, sizes))
                    else:  # binning is linear too, and leaves far less to clean
                        values = bin_times(data[k, :, period])
                        if sizes is not None:
                            values -= sizes @ own
                    out[k] = values[rows] - values[rows].mean(axis=1, keepdims=True)

        run_threaded(work, range(len(data)))
        if self.artefact is None or self.artefact[1] < self.times[periods[0].start] - _DECAY:
            return binned
        # The largest artefacts outlast the bridge, by enough to set quiet channels apart.
        tails = centre(bin_times(self.tails([_DECAY], periods[0])))
        with np.errstate(invalid="ignore"):
            return [without(values, tails) for values in binned]


def plan_cleaning(
    data: Array,
    rows: Array,
    good: Array,
    times: Array,
    sfreq: float,
    line: tuple[float, Array] | None,
) -> Cleaning:
    """Find the artefact, the neighbouring pulses and the mains of one site.

    It looks at some ``rows`` of ``data`` (n_trials, n_channels, n_times), in the trials that are
    ``good`` (n_trials, len(rows)). The result suits any signals on these ``times``, which are in
    seconds from the marker. ``line`` is the nominal frequency of the mains and the rows' mean
    responses, which show its faint harmonics. None leaves the mains in.
    """
    cleaning, some = Cleaning(times, sfreq, None, None), examples(data, rows, good)
    if some.ndim < 3:
        return cleaning
    tested_channels = examples(data, rows, good, (len(data), _PULSE_CHANNELS))
    signals = some.reshape(-1, len(times))
    signals = signals[:: -(-len(signals) // 100)]

    def without_mains(others: Sequence[Window]) -> Cleaning:
        if line is None:
            return cleaning
        line_freq, means = line
        return replace(cleaning, mains=fit_mains(signals, means, times, sfreq, line_freq, others))

    with serial_blas():
        cleaning = without_mains([])
        plain = cleaning.apply(tested_channels.reshape(-1, len(times))).reshape(
            tested_channels.shape
        )
        lags, interval = find_other_pulses(plain, times, sfreq)
        # A train of artefacts spoils the fit of the mains, which then hides it.
        interval = min(interval, find_other_pulses(tested_channels, times, sfreq)[1])
        if lags:
            cleaning = without_mains(_shifted(lags, _USUAL))
        # Between channels, a response of the hardware reference cannot hide the artefact's tail.
        cleaning = cleaning.covering(some, between=some.shape[1] > 1)
        others = _shifted(lags, cleaning.artefact or _USUAL)
        clicks = _clicks(cleaning, data, rows, good, others)
    return replace(cleaning, others=others, interval=interval, clicks=clicks)


def _clicks(
    cleaning: Cleaning, data: Array, rows: Array, good: Array, others: Sequence[Window]
) -> tuple[Window, ...]:
    """Find the periods of the clicks that come with every pulse."""
    times, plain = cleaning.times, replace(cleaning, artefact=None)
    trials = np.flatnonzero(2 * good.sum(axis=1) > good.sum(axis=1).max())
    some = evenly(rows[good[trials].all(axis=0)], _EXAMPLES[0] * 2)
    if cleaning.artefact is None or len(trials) < _FEWEST_CLICKS or not len(some):
        return ()
    # A glitch that came once is in only one half of the trials.
    halves = [
        plain.apply(data[own[:, None], some].mean(axis=0)) for own in (trials[::2], trials[1::2])
    ]
    pulses = [cleaning.artefact, *others]
    first, second = (np.array(find_clicks(own, times, cleaning.sfreq, pulses)) for own in halves)
    found = first[np.isclose(first[:, None], second, rtol=0, atol=_DECAY).any(axis=1)]
    return click_periods(found.tolist())


def click_periods(times: Sequence[float]) -> tuple[Window, ...]:
    """Give the periods of clicks. The sharpest sample may be a peak, whose tail then fades."""
    return tuple((time - _DECAY, time + 2 * _DECAY) for time in times)


def _shifted(lags: Sequence[Window], artefact: Window) -> tuple[Window, ...]:
    """Give the periods of an artefact that repeats within these ranges of lags."""
    return tuple((first + artefact[0], last + artefact[1]) for first, last in lags)


def examples(data: Array, rows: Array, good: Array, counts: tuple[int, int] = _EXAMPLES) -> Array:
    """Take as many good channels from each of some trials, evenly spread."""
    count = good.sum(axis=1)
    trials = evenly(np.flatnonzero(2 * count > count.max()), counts[0])
    most = count[trials].min(initial=counts[1])
    if not len(trials):
        return np.empty(0)
    return data[trials[:, None], [evenly(rows[good[k]], most) for k in trials]]
