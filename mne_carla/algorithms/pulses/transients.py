"""Find the sharp events that could be stimulus artefacts, and the onsets of a trigger."""

import itertools
from collections import deque
from dataclasses import dataclass, replace
from statistics import median

import numpy as np
from scipy.ndimage import maximum_filter1d

from mne_carla._typing import Array
from mne_carla.algorithms.cleaning.dropouts import ZERO

MARGIN_S = 0.07  # of signal that an event needs on either side
_THRESHOLD_SD = 6.0  # of a channel's second difference, from which it adds to an event's spread
_SIZE_THRESHOLD_SD = 4.0  # from which a channel adds to an event's size
_MIN_SIZE_SD = 40.0
FAINT_SIZE_SD = 100.0  # events up to this size are common in the background
_MIN_SHARPNESS = 0.2  # a pulse on top of a spike can be this blunt
SERIES_SHARPNESS = 0.4  # a blunter event counts only if it has the pattern of the pulses around it
PULSE_SHARPNESS = 0.6  # a typical pulse is sharper, and a typical spike blunter
SIMILAR_COSINE = 0.7  # between the patterns of events that may have one source
_MIN_SEPARATION_S = 0.004  # closer events are one
_HALF_WAVE_S = 0.005  # of an event's wave on either side of its peak
_MAX_SHAPE_CHANNELS = 24  # the clearest ones, on which an event's shape is measured
_NOISE_SAMPLES = 200  # of each stretch
_MAX_TRIGGER_HZ = 600  # a channel with more edges is a signal, not a trigger
_TRIGGER_SETTLING_S = 0.002  # for an edge to ring out


@dataclass(frozen=True, eq=False, slots=True)
class Transient:
    """A sharp event.

    ``sample`` is the peak of its second difference, and the middle of ``wave``.
    ``pattern`` is that difference on each channel in volts, ``size`` its sum in standard deviations
    where it stands out, and ``spread`` the number of channels on which it is clear.
    ``sharpness`` is near 1 if it reaches its height at once, and under 0.5 for a spike. ``step``
    says that it stays there, and ``recovery`` is the share by which it is back within 60 ms.
    ``wave`` is its time course, in the sign of ``pattern``. ``silent`` are the rows that were flat
    around it. ``ringing_lags`` lead to the smaller peaks that were taken for its ringing.
    ``zeroed`` says that the signals jump to zero and stay there, as in a dropout.
    """

    sample: int
    pattern: Array
    size: float
    spread: int
    sharpness: float
    step: bool
    recovery: float
    wave: Array
    silent: Array
    ringing_lags: tuple[int, ...] = ()
    zeroed: bool = False

    @property
    def origin(self) -> int:
        """The sample at which ``wave`` starts."""
        return self.sample - len(self.wave) // 2

    def match(self, other: "Transient") -> float:
        """Give the cosine between two patterns, whichever their polarity."""
        powers = float(self.pattern @ self.pattern) * float(other.pattern @ other.pattern)
        return abs(float(self.pattern @ other.pattern)) / powers**0.5

    def resembles(self, other: "Transient") -> bool:
        """Return True if two patterns may have one source."""
        return self.match(other) > SIMILAR_COSINE


class Scanner:
    """Takes a recording's stretches in order, and keeps their `Transient` events in ``found``."""

    def __init__(self, sfreq: float) -> None:
        self.sfreq = sfreq
        self.found: list[Transient] = []
        self._recent: deque[Array] = deque(maxlen=9)

    def scan(self, data: Array, first: int, own: range) -> None:
        """Search signals that start at the sample ``first``. Events outside ``own`` are left."""
        from mne_carla.algorithms.pulses import _kernels

        if data.shape[1] < 8:
            return
        starts = np.linspace(1, data.shape[1] - 7, _NOISE_SAMPLES // 5).astype(int)
        probes = np.unique(starts[:, None] + np.arange(5))  # in runs, which are faster to fetch
        noise, silent = self._noise(np.abs(_kernels.second_difference_at(data, probes)))
        counts = np.zeros(data.shape[1], dtype=np.int64)
        _kernels.count_exceeding(data, _THRESHOLD_SD * noise, counts)
        flagged = np.flatnonzero(counts >= min(2, len(data)))
        sizes = np.zeros(data.shape[1])
        for part in np.array_split(flagged, len(flagged) // 512 + 1):
            z = np.abs(_kernels.second_difference_at(data, part)) / noise[:, None]
            sizes[part] = np.sum(z, axis=0, where=z > _SIZE_THRESHOLD_SD)
        width = 2 * self._samples(_MIN_SEPARATION_S, 2) + 1
        peaks = np.flatnonzero((sizes > _MIN_SIZE_SD) & (sizes == maximum_filter1d(sizes, width)))
        peaks = peaks[np.argsort(-sizes[peaks], kind="stable")]
        events = []

        def examine(peak: int) -> Transient | None:
            if self._ends_silence(data, peak, noise):
                return None
            return self._examine(data, peak, first, noise, silent, sizes[peak], counts[peak])

        while len(peaks):
            peak, peaks = int(peaks[0]), peaks[1:]
            event = examine(peak)
            if event is not None and event.sharpness >= PULSE_SHARPNESS:
                ringing = is_ringing(np.abs(peaks - peak), sizes[peaks] / event.size, self.sfreq)
                event = replace(event, ringing_lags=tuple((peaks[ringing] - peak).tolist()))
                peaks = peaks[~ringing]
            if event is not None:
                events.append(event)
        edges = self._first_edges(sorted(event.sample - first for event in events), sizes)
        events += filter(None, map(examine, edges))
        # Two stretches differ in their noise, and so may put a peak on either side of their border.
        start = max([own.start - width // 2, *(e.sample + width // 2 + 1 for e in self.found[-1:])])
        events = [event for event in events if start <= event.sample < own.stop]
        self.found += sorted(events, key=lambda event: event.sample)

    def _first_edges(self, peaks: list[int], sizes: Array) -> list[int]:
        """Find the first edges of short square artefacts, which the larger last edge hides."""
        edges = []
        reach = self._samples(_HALF_WAVE_S, 4)
        for before, peak in itertools.pairwise([0, *peaks]):
            start = peak - 2 * reach
            if start > before + reach:
                large = np.flatnonzero(sizes[start : peak - reach + 2] > 0.4 * sizes[peak])
                edges += (start + large[:1]).tolist()
        return edges

    def _ends_silence(self, data: Array, peak: int, noise: Array) -> bool:
        """Tell the step with which the signal sets in after zeros, as at a padded start."""
        before = data[:, max(peak - self._samples(0.02, 4), 0) : max(peak - 1, 1)]
        if (before[0] != before[0, 0]).any() or np.median(noise) < 1e-8:
            return False
        after = np.abs(data[:, peak : peak + 2]).max()
        return bool(np.ptp(before, axis=1).max() == 0 and np.abs(before).max() < 0.01 * after)

    def _samples(self, seconds: float, least: int = 1) -> int:
        return max(least, round(seconds * self.sfreq))

    def _noise(self, second_difference: Array) -> tuple[Array, Array]:
        """Give each row's noise, from its smaller values, and the rows that are flat."""
        values = np.sort(second_difference.astype(np.float32), axis=1)  # NaN goes last
        lowest = np.arange(values.shape[1]) < 0.6 * np.isfinite(values).sum(axis=1, keepdims=True)
        # 0.397 is the mean of the lowest 60 % of a half-normal variable.
        noise = np.sum(values, axis=1, where=lowest) / np.maximum(lowest.sum(axis=1), 1) / 0.397
        typical = np.median(noise[noise > 0]) if noise.any() else 0.0
        silent = np.flatnonzero(noise <= 0.2 * typical)
        # On a coarse amplifier most second differences are zero, and the smallest is one step.
        resolution = np.where(values > 1e-12, values, np.inf).min(axis=1)
        noise = np.maximum(noise, max(0.5 * typical, 1e-9))
        noise = np.maximum(noise, np.where((values > 1e-12).mean(axis=1) > 0.1, resolution, 0))
        self._recent.append(noise)
        usual = np.median(self._recent, axis=0)
        # A train can fill a stretch, and must not pass for its noise.
        return usual if np.median(noise / usual) > 3 and usual.max() > 1e-8 else noise, silent

    def _examine(
        self,
        data: Array,
        peak: int,
        first: int,
        noise: Array,
        silent: Array,
        size: float,
        spread: int,
    ) -> Transient | None:
        """Measure the event at a peak of the second difference; None if it is blunt."""
        from mne_carla.algorithms.pulses import _kernels

        second_difference = _kernels.second_difference_at(data, np.arange(peak - 2, peak + 3))
        second_difference[np.isnan(second_difference)] = 0.0
        z = np.abs(second_difference[:, 2]) / noise
        rows = np.argsort(-z)[: min(_MAX_SHAPE_CHANNELS, int(spread))]
        span = np.array([-self._samples(0.02, 4), self._samples(0.008, 3)])
        short, long = self._samples(0.003), self._samples(0.004)
        shares = _kernels.sharpness_of(data, rows, peak, span, short, long)
        sharpness = median(shares.tolist())
        if not sharpness >= _MIN_SHARPNESS:  # or NaN
            return None
        reach = self._samples(_HALF_WAVE_S, 4)
        lags = [*range(-reach, reach + 1), self._samples(0.012, 3), self._samples(0.06, 4)]
        signals = data[rows[:, None], np.add(peak, lags).clip(0, data.shape[1] - 1)]
        signals = (signals - signals[:, :1]) / second_difference[rows, 2:3]
        if not np.isfinite(signals).all():
            return None  # at a gap
        waves = signals[:, :-2]
        weights = np.minimum(z[rows], 30) ** 2  # capped, so that no one channel decides
        heights = waves[np.arange(len(rows)), np.abs(waves).argmax(axis=1)]
        # How far from its height it is after 5, 12 and 60 ms. By then a spike may have come.
        soon, later, last = (abs(median(x) - 1) for x in (signals[:, -3:].T / heights).tolist())
        held = data[rows, peak + 2 : peak + 2 + self._samples(0.003, 2)]
        zero = (np.abs(held) <= ZERO).all(axis=1) & (held == held[:, :1]).all(axis=1)
        return Transient(
            zeroed=bool(zero.mean() > 0.5),
            sample=first + peak,
            pattern=np.copysign(
                np.abs(second_difference).max(axis=1), second_difference[:, 2]
            ).astype(np.float32),
            size=float(size),
            spread=int(spread),
            sharpness=sharpness,
            step=max(later, last) < 0.45 or max(soon, later) < 0.12,
            recovery=max(later, last),
            wave=(weights @ waves / weights.sum()).astype(np.float32),
            silent=silent,
        )


def is_ringing(lags: Array, ratios: Array, sfreq: float) -> Array:
    """Mark the events, at lags in samples and with relative sizes, that are another's ringing."""
    near = np.where(lags <= _MIN_SEPARATION_S * sfreq, np.inf, np.where(lags < 0.1 * sfreq, 0.2, 0))
    return ratios < np.maximum(near, 2.5 / np.maximum(lags, 2.5))


class EdgeFinder:
    """Takes a channel's stretches in order, and gives the samples at which it leaves its rest."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._edges: list[Array] = []  # rows of sample, level before and level after

    def scan(self, values: Array, first: int, own: range) -> None:
        """Search samples that start at the sample ``first``. Edges outside ``own`` are left."""
        jumps = np.nan_to_num(np.diff(values))
        sizes = np.abs(jumps)
        if not sizes.any():
            return
        noise = np.median(sizes[::7])
        # Codes are exact, so any change counts. A voltage must stand out from its noise.
        exact = noise == 0 and np.count_nonzero(sizes) < 0.1 * len(sizes)
        limit = 0 if exact else max(20 * noise, 0.3 * sizes.max(), 8 * sizes[sizes > 0].min())
        places = np.flatnonzero(sizes > limit)
        places = places[(places + 1 + first >= own.start) & (places + 1 + first < own.stop)]
        if len(places) < _MAX_TRIGGER_HZ * len(values) / self._sfreq:
            self._edges.append(np.column_stack([places + 1 + first, jumps[places], values[places]]))

    def onsets(self) -> Array:
        """Give the edges that lead away from the level at which the channel spends most time."""
        edges = np.concatenate([np.empty((0, 3)), *self._edges])
        if not len(edges):
            return np.empty(0, dtype=int)
        samples, jumps, before = edges.T
        coded = bool(np.all(before == np.rint(before)) and np.all(jumps == np.rint(jumps)))
        if not coded:
            clear = np.abs(jumps) >= 0.2 * np.quantile(np.abs(jumps), 0.9)
            samples, jumps, before = edges[clear].T
        waits = np.diff(samples, prepend=0)
        up, down = waits[jumps > 0], waits[jumps < 0]
        leading = jumps > 0
        if len(down) and (not len(up) or np.median(down) > 1.5 * np.median(up)):
            leading = ~leading
        samples = samples[leading]
        settled = np.diff(samples, prepend=-np.inf) > max(_TRIGGER_SETTLING_S * self._sfreq, 1)
        return samples[settled].astype(int)
