"""Find the sharp events that could be stimulus artefacts, and the onsets of a trigger."""

import itertools
from collections import deque
from dataclasses import dataclass, replace
from statistics import median

import numpy as np
from scipy.ndimage import maximum_filter1d

from mne_carla._typing import Array
from mne_carla.algorithms.cleaning.dropouts import ZERO

MARGIN = 0.07  # s of signal that an event needs on either side
_CLEAR = 6.0  # standard deviations of a channel's second difference
_CLOSEST = 0.004  # s; events nearer than this are one
_WAVE = 0.005  # s of an event's wave on either side of its peak
_JUDGES = 24  # the clearest channels, by which an event's shape is judged
_BLUNTEST = 0.2  # events that are less sharp are not kept; a pulse on a spike can be this blunt
SHARP = 0.6
FAINT = 100.0  # an event of this size is common in the background
DOUBTFUL = 0.4  # a blunter event counts only if it has the pattern of the pulses around it
_COUNTED = 4.0  # standard deviations from which a channel adds to the size of an event
_FAINTEST = 40.0  # the least size
_PROBES = 200  # samples of each stretch that give the noise
_BUSIEST = 600  # edges a second; a channel with more is a signal, not a trigger
_SETTLE = 0.002  # s for an edge to ring out


@dataclass(frozen=True, eq=False, slots=True)
class Transient:
    """A sharp event.

    ``sample`` is the peak of its second difference, and the middle of ``wave``.
    ``pattern`` is that difference on each channel in volts, ``size`` its sum in standard deviations
    where it stands out, and ``spread`` the number of channels on which it is clear.
    ``sharpness`` is near 1 if it reaches its height at once, and under 0.5 for a spike. ``step``
    says that it stays there, and ``recovery`` is the share by which it is back within 60 ms.
    ``wave`` is its time course, in the sign of ``pattern``. ``silent`` are the rows that were flat
    around it. ``lesser`` are the lags of the smaller peaks that were taken for its ringing.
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
    lesser: tuple[int, ...] = ()
    zeroed: bool = False

    @property
    def origin(self) -> int:
        """The sample at which ``wave`` starts."""
        return self.sample - len(self.wave) // 2

    def match(self, other: "Transient") -> float:
        """Give the cosine between two patterns, whichever their polarity."""
        a, b = self.pattern, other.pattern
        return abs(float(a @ b)) / (float(a @ a) * float(b @ b)) ** 0.5


class Scanner:
    """Takes a recording's stretches in order, and keeps their `Transient` events in ``found``."""

    def __init__(self, sfreq: float) -> None:
        self.sfreq, self.found = sfreq, list[Transient]()
        self._recent: deque[Array] = deque(maxlen=9)

    def scan(self, data: Array, first: int, own: range) -> None:
        """Search signals that start at the sample ``first``. Events outside ``own`` are left."""
        from mne_carla.algorithms.pulses import _bends

        if data.shape[1] < 8:
            return
        starts = np.linspace(1, data.shape[1] - 7, _PROBES // 5).astype(int)
        probes = np.unique(starts[:, None] + np.arange(5))  # in runs, which are faster to fetch
        noise, silent = self._noise(np.abs(_bends.bends_at(data, probes)))
        counts = np.zeros(data.shape[1], dtype=np.int64)
        _bends.count_bends(data, _CLEAR * noise, counts)
        flagged = np.flatnonzero(counts >= min(2, len(data)))
        sizes = np.zeros(data.shape[1])
        for part in np.array_split(flagged, len(flagged) // 512 + 1):
            z = np.abs(_bends.bends_at(data, part)) / noise[:, None]
            sizes[part] = np.sum(z, axis=0, where=z > _COUNTED)
        width = 2 * self._samples(_CLOSEST, 2) + 1
        peaks = np.flatnonzero((sizes > _FAINTEST) & (sizes == maximum_filter1d(sizes, width)))
        peaks, events = peaks[np.argsort(-sizes[peaks], kind="stable")], []

        def examine(peak: int) -> Transient | None:
            if self._ends_silence(data, peak, noise):
                return None
            return self._examine(data, peak, first, noise, silent, sizes[peak], counts[peak])

        while len(peaks):
            peak, peaks = int(peaks[0]), peaks[1:]
            event = examine(peak)
            if event is not None and event.sharpness >= SHARP:
                ringing = rings(np.abs(peaks - peak), sizes[peaks] / event.size, self.sfreq)
                event = replace(event, lesser=tuple((peaks[ringing] - peak).tolist()))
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
        """Find the large bends that a peak hides, though they come before the start of its wave.

        These are the first edges of short square artefacts.
        """
        edges, reach = [], self._samples(_WAVE, 4)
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

    def _noise(self, bends: Array) -> tuple[Array, Array]:
        """Give each row's standard deviation, from its lower bends, which artefacts hardly move."""
        bends = np.sort(bends.astype(np.float32), axis=1)  # NaN goes last
        lowest = np.arange(bends.shape[1]) < 0.6 * np.isfinite(bends).sum(axis=1, keepdims=True)
        # 0.397 is the mean of the lowest 60 % of a half-normal variable.
        noise = np.sum(bends, axis=1, where=lowest) / np.maximum(lowest.sum(axis=1), 1) / 0.397
        typical = np.median(noise[noise > 0]) if noise.any() else 0.0
        silent = np.flatnonzero(noise <= 0.2 * typical)
        # On a coarse amplifier most second differences are zero, and the smallest is one step.
        grain = np.where(bends > 1e-12, bends, np.inf).min(axis=1)
        noise = np.maximum(noise, max(0.5 * typical, 1e-9))
        noise = np.maximum(noise, np.where((bends > 1e-12).mean(axis=1) > 0.1, grain, 0))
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
        from mne_carla.algorithms.pulses import _bends

        bends = _bends.bends_at(data, np.arange(peak - 2, peak + 3))
        bends[np.isnan(bends)] = 0.0
        z = np.abs(bends[:, 2]) / noise
        rows = np.argsort(-z)[: min(_JUDGES, int(spread))]
        span = np.array([-self._samples(0.02, 4), self._samples(0.008, 3)])
        short, long = self._samples(0.003), self._samples(0.004)
        shares = _bends.sharpness_of(data, rows, peak, span, short, long)
        if not (sharpness := median(shares.tolist())) >= _BLUNTEST:
            return None
        reach = self._samples(_WAVE, 4)
        lags = [*range(-reach, reach + 1), self._samples(0.012, 3), self._samples(0.06, 4)]
        signals = data[rows[:, None], np.add(peak, lags).clip(0, data.shape[1] - 1)]
        signals = (signals - signals[:, :1]) / bends[rows, 2:3]
        if not np.isfinite(signals).all():
            return None  # at a gap
        waves, weights = signals[:, :-2], np.minimum(z[rows], 30) ** 2
        heights = waves[np.arange(len(rows)), np.abs(waves).argmax(axis=1)]
        # How far from its height it is after 5, 12 and 60 ms. By then a spike may have come.
        soon, later, last = (abs(median(x) - 1) for x in (signals[:, -3:].T / heights).tolist())
        held = data[rows, peak + 2 : peak + 2 + self._samples(0.003, 2)]
        zero = (np.abs(held) <= ZERO).all(axis=1) & (held == held[:, :1]).all(axis=1)
        return Transient(
            zeroed=bool(zero.mean() > 0.5),
            sample=first + peak,
            pattern=np.copysign(np.abs(bends).max(axis=1), bends[:, 2]).astype(np.float32),
            size=float(size),
            spread=int(spread),
            sharpness=sharpness,
            step=max(later, last) < 0.45 or max(soon, later) < 0.12,
            recovery=max(later, last),
            wave=(weights @ waves / weights.sum()).astype(np.float32),
            silent=silent,
        )


def rings(lags: Array, ratios: Array, sfreq: float) -> Array:
    """Mark the events, at lags in samples and with relative sizes, that are another's ringing."""
    near = np.where(lags <= _CLOSEST * sfreq, np.inf, np.where(lags < 0.1 * sfreq, 0.2, 0))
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
        if len(places) < _BUSIEST * len(values) / self._sfreq:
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
        settled = np.diff(samples, prepend=-np.inf) > max(_SETTLE * self._sfreq, 1)
        return samples[settled].astype(int)
