"""Turn a site's cleaned trials into the evidence for responses: bins, and what is no response."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.optimize import nnls

from mne_carla._checks import time_slice
from mne_carla._notices import Notice
from mne_carla._typing import Array
from mne_carla.algorithms.responses.evidence import (
    LARGEST_SPREAD,
    Evidence,
    follows_artefact,
    larger_half,
    mean_and_error,
    triangular_bins,
)
from mne_carla.algorithms.responses.matched import ORDER
from mne_carla.measures._trials import NEARLY, VISIBLE, Trials
from mne_carla.measures.detection import N1_WINDOW

_BIN = 0.004  # s
_RINGING = 1.5  # times as long as it is seen before the pulse, a filter may ring after it
_TAILS = (0.003, 0.008, 0.025, 0.1)  # s; together these time constants match any decay
# The response that `detectable` is for: each peak's height, time after the window opens, and width.
_TYPICAL = ((1.0, 0.015, 0.008), (0.6, 0.13, 0.04))
_ERRORS = 2.0  # standard errors, from which a drift, a rise or a fall is no noise
_NOTCHES = (50.0, 60.0, 100.0, 120.0, 150.0, 180.0)  # Hz; a notched recording hides its mains


@dataclass(frozen=True, eq=False)
class Ringing:
    """A filter's answer to the artefact: a notch's at ``freq``, or a high-pass's if that is zero.

    A channel has about its artefact's height times ``course``, and any mix of ``modes`` is ignored.
    """

    freq: float
    modes: Array
    heights: Array
    course: Array

    def notices(self, samples: slice) -> list[Notice]:
        """Say what is ignored on some samples, unless it is as small as what references leave."""
        size = np.abs(self.heights).max() * np.abs(self.course[samples]).max()
        if size < LARGEST_SPREAD:
            return []
        if self.freq:
            return [Notice.of("notch_ringing_ignored", freq=self.freq, size=1e6 * size)]
        return [Notice.of("slow_recovery_ignored", size=1e6 * size)]


@dataclass(frozen=True, eq=False)
class Binning:
    """The bins of one site's trials. Those before the pulse are in step with the window's."""

    trials: Trials

    @cached_property
    def _pulse(self) -> int:
        """The sample at which the artefact is highest, whichever its polarity."""
        span = slice(self.trials.baseline.stop, self.trials.response.start + 1)
        sizes = np.median(np.abs(self.trials.by_channel[..., span]).mean(axis=1), axis=0)
        return span.start + int(sizes.argmax()) if len(sizes) else span.stop - 1

    @cached_property
    def _after(self) -> slice:
        """The window's samples after the artefact's ringing, and after the first half of its tail.

        The rest of the tail is a plain decay, and waiting for its end would hide many an N1.
        """
        trials, end = self.trials, self.trials.response
        first = end.start
        if trials.cleaning.artefact and not trials.bridge and self._pulse < first:
            # From the last sample before the artefact on, or slow noise would pass for its tail.
            ahead = max(time_slice(trials.times, trials.cleaning.artefact[0], None).start - 1, 0)
            signals = trials.by_channel[..., self._pulse : first] - trials.by_channel[..., [ahead]]
            signed = (signals * np.sign(signals[..., :1])).mean(axis=1)
            level = np.median(signed[larger_half(signed[:, 0] + 1e-30)], axis=0)
            high = np.flatnonzero(np.abs(level) >= VISIBLE * level[0])[-1]
            first = self._pulse + max((len(level) + 1) // 2, high + 1)
        start = (trials.cleaning.artefact or (0, 0))[0] + max(0.006, 3 / trials.site.sfreq)
        quiet = time_slice(trials.times, max(-_RINGING * start, trials.window[0]), None).start
        return slice(int(np.clip(quiet, first, (end.start + end.stop) // 2)), end.stop)

    @cached_property
    def _size(self) -> int:
        """The samples in a bin."""
        most = (self._after.stop - self._after.start) // 5
        return max(1, min(round(_BIN * self.trials.site.sfreq), most))

    @cached_property
    def _gap(self) -> int:
        return -(-(self._after.start - self.trials.baseline.stop) // self._size)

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
        """Give the bins with each channel's tail and drift, if it has those, and any ringing."""
        trials, good = self.trials, self.trials.site.good.T
        tails = self._joined(self._decays(_TAILS))
        baseline = self._baseline(trials.by_channel)
        slopes, errors = mean_and_error(baseline @ np.linspace(-1, 1, baseline.shape[2]), good)
        drift = self._joined(trials.times - trials.times[trials.zero].mean())
        heights = self._course[0] * (self._swings[1] > self._noise(1))
        swings = self._joined(self._swings[0]) * heights[:, None, None]
        nuisance = [
            tails * self.has_tail[:, None, None],
            self._typical_tails(),
            swings,
            drift * (np.abs(slopes) > _ERRORS * errors)[:, None, None],
            *(np.tile(self._joined(own.modes), (len(good), 1, 1)) for own in self.ringing),
        ]
        tested, lags = good & ~trials.unlike, trials.times - trials.window[0]
        model = np.sum([h * np.exp(-0.5 * ((lags - at) / w) ** 2) for h, at, w in _TYPICAL], 0)
        # Left in, the swings would hide the small waveforms that a reference leaves.
        window = self.window(trials.by_channel) - swings[..., ORDER:]
        return Evidence(
            baseline=baseline * tested[..., None],
            window=window * tested[..., None],
            good=tested,
            flipped=trials.flipped,
            gap=self._gap + (self._size > 1),
            n_rest=max((trials.rest.stop - trials.rest.start) // self._size, 1),
            times=self.window(trials.times),
            model=self.window(model),
            nuisance=np.concatenate(nuisance, axis=1),
            faint=drift[None],  # any channel drifts a little
        )

    @property
    def _slow_constants(self) -> Array:
        return _TAILS[2] * 2.0 ** np.arange(4)

    def _decays(self, constants: Sequence[float]) -> Array:
        """Give exponentials with these time constants that start at the pulse."""
        times = self.trials.times
        lags = np.maximum(times - times[self._after.start], 0)
        started = times > (self.trials.cleaning.artefact or (0.0, 0.0))[0]
        return np.exp(-lags / np.reshape(constants, (-1, 1))) * started

    def _noise(self, lag: int) -> Array:
        """Give the RMS by which each mean changes over some samples, before the pulse."""
        before = self.trials.means[:, self.trials.baseline]
        lag = min(lag, before.shape[1] // 2)
        return (before[:, lag:] - before[:, :-lag]).std(axis=1) if lag else np.zeros(len(before))

    @cached_property
    def _course(self) -> tuple[Array, Array]:
        """Each mean's artefact, and the typical mean over that, or zero if the artefacts cancel."""
        trials, heights = self.trials, self.trials.means[:, self._pulse]
        single, rows = (
            np.abs(trials.by_channel[..., self._pulse]).mean(axis=1),
            larger_half(heights),
        )
        if trials.cleaning.artefact and 2 * np.median(np.abs(heights)) > np.median(single):
            return heights, np.median(trials.means[rows] / heights[rows, None], axis=0)
        return heights, np.zeros(len(trials.times))

    def _typical_tails(self) -> Array:
        """Give two decays that match the rest of the typical tail, where that may be felt.

        They would cost the other channels much of their N1.
        """
        (heights, course), first = self._course, self._after.start
        last = min(max(self.trials.response.start, first) + self._size, len(course) - 1)
        noise, own = self._noise(self._size), self._means * np.sign(self._means[:, [first]])
        is_felt = _ERRORS * np.abs(heights * (course[first] - course[last])) > noise
        # A channel may also have a tail of its own.
        is_felt |= (own[:, first - 1] > own[:, first]) & (
            own[:, first] - own[:, last] > _ERRORS * noise
        )
        length = max(last - self._size - self._pulse, self._size) / self.trials.site.sfreq
        return self._joined(self._decays([length / 8, length / 4])) * is_felt[:, None, None]

    @cached_property
    def _swings(self) -> tuple[Array, Array]:
        """The end of the typical artefact, and how far it makes each channel swing both ways.

        It does so behind a low-pass. No decay matches that, and waiting would hide many an N1.
        """
        (heights, course), times = self._course, self.trials.times
        is_near = (times > 0) & (
            np.arange(len(times)) < self.trials.response.start + 2 * self._size
        )
        tested = (end := course * is_near)[self._after]
        return end, np.abs(heights) * min(tested.max(), -tested.min())

    def notices(self) -> list[Notice]:
        """Say what the amplifier's filters made of the artefact, where that is large."""
        found = [notice for own in self.ringing for notice in own.notices(self.trials.response)]
        if not found and (size := np.median(self._swings[1])) > LARGEST_SPREAD:
            found.append(Notice.of("swings_ignored", size=1e6 * size))
        if (size := np.abs(self._course[0]).max() * -self._undershoot.min()) > LARGEST_SPREAD:
            found.append(Notice.of("tail_undershoots", size=1e6 * size))
        return found

    @cached_property
    def _means(self) -> Array:
        """The candidates' means without their ringing."""
        return self.trials.means - sum(np.outer(own.heights, own.course) for own in self.ringing)

    @cached_property
    def has_tail(self) -> Array:
        """Marks the candidates of which no decay counts, since they clipped or only fall."""
        site = self.trials.site
        return self._falls(self._means) | (site.clipped[:, site.rows] & site.good).any(axis=0)

    def _falls(self, means: Array) -> Array:
        """Mark the channels that fall from the pulse on. A response rises before it falls."""
        first = self.trials.response.start
        length = round(np.ptp(N1_WINDOW) * self.trials.site.sfreq)  # in which a first peak rises
        early = np.abs(means[:, first : first + length + 1])
        halfway = first - (first - self._pulse) // 2
        held = (means[:, halfway : first + 1] * np.sign(means[:, [first]])).min(axis=1)
        # Only noise may make a decay rise, and a rise of over a quarter is never taken for that.
        noise = self._noise(first - halfway + self._size)
        rise = early.max(axis=1) - held
        is_slight = rise <= np.maximum(_ERRORS * noise, VISIBLE / 2 * early[:, 0])
        return (
            is_slight & (early[:, 0] >= NEARLY * early.max(axis=1)) & (held >= NEARLY * early[:, 0])
        )

    @cached_property
    def ringing(self) -> list[Ringing]:
        """What the amplifier's notch and high-pass make of the artefact, as far as it shows.

        Only waveforms count that a response cannot have: a mains frequency, or a slow fall from the
        pulse on. So a response stays, even if it grows with the artefact.
        """
        trials, found = self.trials, list[Ringing]()
        (heights, course), good = self._course, trials.usable
        if not course.any():
            return found
        window = self.window(trials.by_channel)
        notches = {f: self._notch_modes(f) for f in _NOTCHES if 2 * f < trials.site.sfreq}

        def slopes(signals: Array) -> Array:  # in which slow waves count for little
            return np.diff(self.window(signals))

        while notches:
            # Half of the modes find the ringing, since all of them could mimic a sharp peak.
            left = slopes(course)
            fits = {f: _fit(slopes(own[::2]), left) @ own[::2] for f, own in notches.items()}
            freq = max(fits, key=lambda f: np.linalg.norm(slopes(fits[f])))
            best = slopes(fits[freq])
            late = best * (self.window(trials.times)[1:] > N1_WINDOW[1])  # where no N1 mimics it
            is_most = 2 * best @ best > left @ left and 2 * late @ left >= late @ late
            if not (is_most and follows_artefact(np.diff(window) @ best, good, heights)):
                break
            found.append(Ringing(freq, notches.pop(freq), heights, fits[freq]))
            course = course - fits[freq]
        # A high-pass's fall goes on below zero, and so takes an offset of either sign.
        slow = self._decays([*self._slow_constants, np.inf])
        slow = np.vstack([slow, -slow[-1]]) * np.sign((left := self.window(course))[:3].sum())
        fit = nnls(self.window(slow).T, left)[0] @ slow
        best = self.window(fit)
        falls = best @ best > NEARLY * left @ left and NEARLY > abs(best[0]) > abs(best[-1])
        if falls and follows_artefact(window[..., 0] * best[0], good, heights, many=True):
            found.append(Ringing(0.0, fit[None], heights, fit))
        return found

    @cached_property
    def _undershoot(self) -> Array:
        """The typical mean over its artefact where a tail has swung past zero; else all zero.

        A high-pass does that to a tail. It rises and falls like a response, so the test keeps it.
        """
        (heights, course), trials = self._course, self.trials
        left = self.window(course - sum(own.course for own in self.ringing))
        shapes = np.vstack(
            [self._decays(_TAILS[:-1]), -self._decays([*self._slow_constants, np.inf])]
        )
        fit = nnls(self.window(shapes).T, left)[0] @ shapes
        below = np.minimum(fit, 0) * (np.arange(len(fit)) >= self._after.start)
        # It is a small part of the artefact, and turns back within the window.
        is_swing = -VISIBLE < below.min() < below[-1]
        if not is_swing or (best := self.window(fit)) @ best <= NEARLY * left @ left:
            return np.zeros(len(fit))
        sizes = self.window(trials.by_channel) @ self.window(below)
        return below * follows_artefact(sizes, trials.usable, heights, many=True)

    def is_decay(self, k: int) -> bool:
        """Tell whether a candidate's mean peaks in the artefact and, but for a tenth, decays.

        Exponentials match a real decay no better, so what is left of a large one passes the test.
        """
        trials, mean = self.trials, self.window(self.trials.means[k])
        since = slice(trials.baseline.stop, None)
        top = trials.times[since][np.abs(trials.means[k, since]).argmax()]
        if top > (trials.cleaning.artefact or (0, 0))[1] + 1.5 / trials.site.sfreq or not mean[0]:
            return False
        shapes, mean = self.window(self._decays([*_TAILS, np.inf])), mean / mean[0]
        return bool(np.abs(mean - nnls(shapes.T, mean)[0] @ shapes).max() < VISIBLE)

    def is_too_early(self, latency: float) -> bool:
        """Tell whether a peak comes before the test starts, or where it ignores fast decays."""
        return bool(latency < self.trials.times[self._after.start] + 2 * _BIN)

    def hides(self, k: int, amplitude: float, latency: float) -> bool:
        """Tell whether a candidate's ringing and decay are over a quarter of one of its peaks."""
        near = np.abs(self.trials.times - latency) < 1 / min(_NOTCHES) / 2
        sizes = (np.abs(own.heights[k] * own.course[near]).max(initial=0) for own in self.ringing)
        swing = np.abs(self._course[0][k] * self._undershoot[near]).max(initial=0)
        decay = max(self._decay_at(k, latency), self._pedestal(k, latency))
        return sum(sizes) + swing + decay > (1 - NEARLY) * abs(amplitude)

    def _decay_at(self, k: int, time: float) -> float:
        """Carry on the fall of a candidate's mean from before the window, where it is no noise."""
        trials, first = self.trials, self.trials.starts[k]
        mean, found = trials.means[k], [0.0]
        noise, way = _ERRORS * mean[trials.baseline].std(), first - self._pulse
        # An early response may hasten the end of the fall, and the pulse's own tail its start.
        edges = first - np.array([3 * way // 4, way // 2, 0])
        for start, stop in (
            pairwise(edges) if trials.cleaning.artefact and not trials.bridge else ()
        ):
            early = mean[start : stop + 1] * np.sign(mean[start])
            if start < stop and early[lowest := int(early.argmin())] > noise:
                rate = np.log(early[0] / early[lowest]) / max(lowest, 1) * trials.site.sfreq
                lag = max(time - trials.times[start + lowest], 0)
                found.append(early[lowest] * np.exp(-rate * lag))
        return max(found)

    def _pedestal(self, k: int, time: float) -> float:
        """Give the level that a candidate's mean has on both sides of a peak, from the pulse on.

        That shows a slow decay which a fast tail or an early response keeps from `_decay_at`.
        """
        trials, first = self.trials, self.trials.starts[k]
        if not trials.cleaning.artefact or trials.bridge or not np.isfinite(time):
            return 0.0
        peak, way = time_slice(trials.times, None, time).stop, first - self._pulse
        signed = trials.means[k] * np.sign(trials.means[k, peak - 1])
        level, noise = signed[first - way // 2], _ERRORS * signed[trials.baseline].std()
        if way < 2 or level <= noise or peak <= first:
            return 0.0
        before = signed[first - 3 * way // 4 : peak].min()
        after = max(signed[peak - 1 : 2 * peak - first].min(), 0)
        # An earlier peak of the other sign hides the decay beside this one.
        return float(np.sqrt(before * after) if before > 0 else min(level, after))

    def _notch_modes(self, freq: float) -> Array:
        """Give waveforms that match the ringing of any notch, once the fitted mains is gone."""
        times, decays = self.trials.cleaning.times, self._slow_constants
        waves = np.exp(np.maximum(times, 0) * (2j * np.pi * freq - 1 / decays[:, None]))
        modes = np.vstack([waves.real, waves.imag]) * (times > 0)
        mains = replace(self.trials.cleaning, artefact=None)
        return mains.apply(modes, slice(len(self.trials.times)))


def _fit(shapes: Array, signal: Array) -> Array:
    return np.linalg.lstsq(shapes.T, signal, rcond=None)[0]
