"""Turn a site's cleaned trials into the evidence for responses: bins, and what is no response."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mne_carla._checks import time_slice
from mne_carla._typing import Array
from mne_carla.algorithms.responses.evidence import Evidence, triangular_bins
from mne_carla.algorithms.responses.whitening import ORDER
from mne_carla.responses._trials import Trials

FEWEST_TRIALS = 6  # that a decision needs
_BIN = 0.004  # s
_RINGING = 1.5  # times as long as it is seen before the pulse, a filter may ring after it
_TAILS = (0.003, 0.008, 0.025, 0.1)  # s; together these time constants match any decay
_EARLY = 0.04  # s of the window, in which a tail is told from a first peak
_CROWDED = 0.7  # s between pulses, within which an alpha rhythm keeps its phase
_NEARLY = 0.75
_DRIFTS = 2.0  # standard errors of the baseline's slope


@dataclass(frozen=True, eq=False)
class Binning:
    """The bins of one site's trials. Those before the pulse are in step with the window's."""

    trials: Trials

    @cached_property
    def _after(self) -> slice:
        """The window's samples after the artefact, and after the last of its ringing."""
        trials = self.trials
        start = (trials.cleaning.artefact or (0, 0))[0] + max(0.006, 3 / trials.site.sfreq)
        first = time_slice(trials.times, -_RINGING * start, None).start
        latest = (trials.after.start + trials.after.stop) // 2
        return slice(int(np.clip(first, trials.after.start, latest)), trials.after.stop)

    @cached_property
    def _size(self) -> int:
        """The samples in a bin."""
        most = (self._after.stop - self._after.start) // 5
        return max(1, min(round(_BIN * self.trials.site.sfreq), most))

    @cached_property
    def _gap(self) -> int:
        return -(-(self._after.start - self.trials.before.stop) // self._size)

    def window(self, signals: Array) -> Array:
        """Bin the window of any signals on the trials' times."""
        return triangular_bins(signals[..., self._after], self._size)

    def _baseline(self, signals: Array) -> Array:
        stop = max(self._after.start - self._gap * self._size, 0)
        bins = triangular_bins(signals[..., stop % self._size : stop], self._size)
        # CRP takes epochs that start at the pulse.
        missing = max(ORDER + 1 - bins.shape[-1], 0)
        return np.pad(bins, [(0, 0)] * (bins.ndim - 1) + [(missing, 0)])

    def _joined(self, signals: Array) -> Array:
        return np.concatenate([self._baseline(signals)[..., -ORDER:], self.window(signals)], -1)

    def evidence(self) -> Evidence:
        """Give the bins with each channel's tail and drift, if it has those."""
        trials, good = self.trials, self.trials.site.good.T
        start, stop = trials.cleaning.artefact or (0.0, 0.0)
        lags = np.maximum(trials.times - stop, 0)
        tails = self._joined(np.exp(-lags / np.array(_TAILS)[:, None]) * (trials.times > start))
        baseline = self._baseline(trials.by_channel)
        drift = self._joined(trials.times - trials.times[trials.zero].mean())
        leftovers = [
            tails * self._has_tail(baseline)[:, None, None],
            drift * _drifts(baseline, good)[:, None, None],
        ]
        # A pulse that failed would cost a few trials' test most of its range.
        usual = good & ~trials.unlike
        tested = np.where(usual.sum(axis=1, keepdims=True) >= FEWEST_TRIALS, usual, good)
        return Evidence(
            baseline=baseline * tested[..., None],
            window=self.window(trials.by_channel) * tested[..., None],
            good=tested,
            gap=self._gap + (self._size > 1),
            step=self._size / trials.site.sfreq,
            leftovers=np.concatenate(leftovers, axis=1),
            # Any channel drifts a little, and its tail may outlast the typical one's bridge.
            faint=np.vstack([drift, tails[: int(stop > trials.window[0] - 0.005)]]),
            crowded=trials.cleaning.next_pulse < _CROWDED,
        )

    def _has_tail(self, baseline: Array) -> Array:
        """Mark the channels that fall from the pulse on. A response rises before it falls."""
        trials, first = self.trials, self.trials.after.start
        means, site = trials.means, trials.site
        early = np.abs(means[:, first : first + round(_EARLY * site.sfreq) + 1])
        pulse = np.median(np.abs(means[:, trials.before.stop : first + 1]), axis=0)
        halfway = first - (len(pulse) - 1 - pulse.argmax()) // 2 if len(pulse) else first
        held = (means[:, halfway : first + 1] * np.sign(means[:, [first]])).min(axis=1)
        falls = (early[:, 0] >= _NEARLY * early.max(axis=1)) & (held >= _NEARLY * early[:, 0])
        # With alternating polarity it shows in the trials only, where it must outweigh the noise.
        single, noise = np.abs(trials.by_channel[..., first]).mean(axis=1), baseline.std(axis=2)
        alternates = single > np.maximum(2 * early[:, 0], 3 * noise.mean(axis=1))
        return falls | alternates | (site.clipped[:, site.rows] & site.good).any(axis=0)


def _drifts(baseline: Array, good: Array) -> Array:
    """Mark the channels whose baseline slopes the same way in most trials."""
    slopes, counts = baseline @ np.linspace(-1, 1, baseline.shape[2]), good.sum(axis=1).clip(2)
    mean = slopes.sum(axis=1) / counts
    error = np.linalg.norm((slopes - mean[:, None]) * good, axis=1) / (counts - 0.5)
    return np.abs(mean) > _DRIFTS * error
