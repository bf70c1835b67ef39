"""The one step that readies signals for measuring: mains out, and the artefact bridged.

It is linear and the same for every channel, so it gives the same result before and after averaging
or re-referencing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mne_carla._checks import time_slice
from mne_carla._typing import Array
from mne_carla.algorithms._threads import run_threaded, serial_blas
from mne_carla.algorithms.artefact import SEARCHED, find_artefact
from mne_carla.algorithms.mains import MainsFit, fit_mains
from mne_carla.algorithms.regression import centre, without
from mne_carla.algorithms.spikes import bin_times

_DECAY = 0.004  # s; the usual time constant of an artefact's tail
_EXAMPLES = (16, 64)  # the trials and channels that the artefact and the frequency are taken from


@dataclass(frozen=True, eq=False)
class Cleaning:
    """How to clean the signals of one site. ``artefact`` is the period to bridge, in seconds."""

    times: Array
    sfreq: float
    artefact: tuple[float, float] | None
    mains: MainsFit | None

    def apply(self, signals: Array, samples: slice = slice(None)) -> Array:
        """Give some samples of ``signals`` (n_signals, n_times), cleaned, as a new array."""
        start, stop, _ = samples.indices(len(self.times))
        bridged = slice(0, 0) if self.artefact is None else time_slice(self.times, *self.artefact)
        # At an end of the epoch the bridge is level.
        ends = [k for k in (bridged.start - 1, bridged.stop) if 0 <= k < len(self.times)]
        out, piers = np.array(signals[:, start:stop], dtype=float), signals[:, ends]
        with np.errstate(invalid="ignore"):
            if self.mains is not None:
                sizes = self.mains.sizes(signals)
                out -= sizes @ self.mains.waves[:, start:stop]
                piers = piers - sizes @ self.mains.waves[:, ends]
            inside = np.arange(max(start, bridged.start), min(stop, bridged.stop))
            if len(inside) and ends:
                share = (inside - ends[0]) / max(ends[-1] - ends[0], 1)
                out[:, inside - start] = piers[:, :1] * (1 - share) + piers[:, -1:] * share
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
        found = find_artefact(around, self.times[near], self.sfreq)
        ends = [*(self.artefact or ()), *(found or ())]
        return replace(self, artefact=(min(ends), max(ends)) if ends else None)

    def tails(self, decays: Sequence[float], samples: slice) -> Array:
        """Give what would stay on some samples of tails with these time constants; none if none."""
        if self.artefact is None:
            return np.zeros((0, len(self.times[samples])))
        lags = np.maximum(self.times - self.artefact[1], 0)
        shapes = np.exp(-lags / np.array(decays)[:, None]) * (self.times > self.artefact[0])
        return replace(self, mains=None).apply(shapes, samples)

    def window(self, data: Array, rows: Array, samples: slice) -> Array:
        """Clean, cut and centre some channels of ``data`` (n_trials, n_channels, n_times)."""
        out = np.empty((len(data), len(rows), samples.stop - samples.start))
        with serial_blas(), np.errstate(invalid="ignore"):
            for trial, cleaned in zip(data, out):
                cleaned[:] = self.apply(trial, samples)[rows]
                cleaned -= cleaned.mean(axis=-1, keepdims=True)
        return out

    def binned(self, data: Array, rows: Array, periods: Sequence[slice]) -> list[Array]:
        """Do as `window` does for a response period and others of its length, and bin them."""
        bridged = slice(0, 0) if self.artefact is None else time_slice(self.times, *self.artefact)
        waves = np.empty((0, len(self.times))) if self.mains is None else self.mains.waves
        binned_waves = [bin_times(waves[:, period]) for period in periods]
        binned = [np.empty((len(data), len(rows), own.shape[1])) for own in binned_waves]

        @np.errstate(invalid="ignore")
        def work(trials: Sequence[int]) -> None:
            for k in trials:
                sizes = None if self.mains is None else self.mains.sizes(data[k])
                for period, own, out in zip(periods, binned_waves, binned):
                    if max(period.start, bridged.start) < min(period.stop, bridged.stop):
                        values = bin_times(self.apply(data[k], period))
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
    data: Array, rows: Array, good: Array, times: Array, sfreq: float, line_freq: float | None
) -> Cleaning:
    """Find the artefact and the mains of one site.

    Parameters
    ----------
    data : array, shape (n_trials, n_channels, n_times)
        The epochs.
    rows : array of int
        The channels to look at.
    good : array of bool, shape (n_trials, len(rows))
        Their usable trials.
    times : array, shape (n_times,)
        In seconds from the marker.
    sfreq : float
        The sampling rate.
    line_freq : float | None
        The nominal mains frequency; None leaves the mains in.

    Returns
    -------
    Cleaning
        For any signals on these times.
    """
    return plan_on(examples(data, rows, good), times, sfreq, line_freq)


def plan_on(some: Array, times: Array, sfreq: float, line_freq: float | None) -> Cleaning:
    """Do as `plan_cleaning` does, on the signals that `examples` took."""
    cleaning = Cleaning(times, sfreq, None, None)
    if some.ndim < 3 or some.shape[1] < 2:
        return cleaning
    with serial_blas():
        if line_freq is not None:
            signals = some.reshape(-1, len(times))
            signals = signals[:: -(-len(signals) // 100)]
            cleaning = replace(cleaning, mains=fit_mains(signals, times, sfreq, line_freq))
        # Between channels, a response of the hardware reference cannot hide the artefact's tail.
        return cleaning.covering(some, between=True)


def examples(data: Array, rows: Array, good: Array, counts: tuple[int, int] = _EXAMPLES) -> Array:
    """Take as many good channels from each of some trials, evenly spread."""

    def spread(items: Array, most: int) -> Array:
        return items[np.linspace(0, len(items) - 1, min(most, len(items))).astype(int)]

    count = good.sum(axis=1)
    trials = spread(np.flatnonzero(2 * count > count.max()), counts[0])
    most = count[trials].min(initial=counts[1])
    if not len(trials):
        return np.empty(0)
    return data[trials[:, None], [spread(rows[good[k]], most) for k in trials]]
