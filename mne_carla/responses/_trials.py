"""One site's trials, cleaned for measuring responses, and the tests on them."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mne_carla._checks import time_slice, window_slice
from mne_carla._typing import Array, Window
from mne_carla.algorithms import leftovers, whitening
from mne_carla.algorithms._threads import serial_blas
from mne_carla.algorithms.cleaning import Cleaning, examples, plan_cleaning
from mne_carla.algorithms.flips import flip_test
from mne_carla.algorithms.regression import centre
from mne_carla.algorithms.spikes import bin_times, find_spikes
from mne_carla.sites import SiteData

_AROUND = (0.5, 0.4)  # s before the pulse and after the window, beyond which may lie other pulses
_EXAMPLES = (8, 40)  # the trials and channels that the cleaning is planned on
_ZERO = 0.03  # s before the artefact, whose mean is a trial's zero
_BIN = 0.004  # s
_OWN_DECAYS = (0.003, 0.008, 0.025, 0.1)  # s
_VISIBLE = 0.1  # of a response's height, under which the artefact must have fallen
_FEWEST = 6  # trials that a decision needs
_EARLIEST = 0.008  # s, before which no response is measured
# The nested periods that are tested, as their length and their bins' width in seconds.
_VIEWS = ((0.03, 0.004), (0.06, 0.004), (0.12, 0.008), (np.inf, 0.016))


@dataclass(frozen=True, eq=False)
class Trials:
    """A site whose mains frequency is settled, and the period in which to look for responses."""

    site: SiteData
    window: Window

    @cached_property
    def _span(self) -> slice:
        start = min(-_AROUND[0], self.window[0])
        return time_slice(self.site.times, start, self.window[1] + _AROUND[1])

    @cached_property
    def cleaning(self) -> Cleaning:
        """How to take the mains and the artefact out."""
        site, times = self.site, self.site.times[self._span]
        data = site.data[..., self._span]
        cleaning = plan_cleaning(data, site.rows, site.good, times, site.sfreq, site.line_freq)
        # Its plan compares neighbours, which may share their artefact, or be too few.
        return cleaning.covering(examples(data, site.rows, site.good, _EXAMPLES))

    @cached_property
    def times(self) -> Array:
        """The times of `signals`, which end with the window."""
        times = self.cleaning.times
        return times[: window_slice(times, self.window).stop]

    @cached_property
    def before(self) -> slice:
        """The samples well before the artefact, which may ring for longer than it is bridged."""
        start = (self.cleaning.artefact or (0, 0))[0]
        return time_slice(self.times, None, np.clip(2 * start, -0.05, -0.005))

    @cached_property
    def after(self) -> slice:
        """The window's samples after the artefact."""
        end = (self.cleaning.artefact or (0, -np.inf))[1] + 0.5 / self.site.sfreq
        start = time_slice(self.times, max(self.window[0], end), None).start
        return slice(min(start, len(self.times) - 3), len(self.times))

    @cached_property
    def signals(self) -> Array:
        """The candidates as (n_channels, n_trials, n_times), without mains and offsets."""
        site, mains = self.site, replace(self.cleaning, artefact=None)
        out = np.empty((len(site.rows), len(site.data), len(self.times)))
        with serial_blas(), np.errstate(invalid="ignore"):
            for k, trial in enumerate(site.data):
                out[:, k] = mains.apply(trial[:, self._span], slice(len(self.times)))[site.rows]
        out[~site.good.T] = 0.0
        out -= out[..., self._zero].mean(axis=2, keepdims=True)
        return out

    @property
    def _zero(self) -> slice:
        stop, length = self.before.stop, max(round(_ZERO * self.site.sfreq), 2)
        return slice(max(stop - length, 0), stop) if stop else self.after

    @cached_property
    def _outliers(self) -> tuple[Array, Array]:
        """Mark the trials unlike a candidate's others, and those of them that are also larger."""
        good, binned = self.site.good, centre(bin_times(self.signals[..., self.after]))
        count, sizes = len(binned), binned.std(axis=2)
        if count < 4:  # the search takes out what most channels share, so add silent ones
            binned = np.pad(binned, ((0, 4), (0, 0), (0, 0)))
            good = np.pad(good, ((0, 0), (0, 4)), constant_values=True)
        unlike = find_spikes(binned.swapaxes(0, 1), good).T[:count]
        usual = np.nanmedian(np.where(self.site.good.T, sizes, np.nan), axis=1, keepdims=True)
        return unlike, unlike & (sizes > 1.2 * usual)

    @cached_property
    def calm(self) -> Array:
        """Marks each candidate's good trials that have no spike, as (n_channels, n_trials)."""
        return self.site.good.T & ~self._outliers[1]

    @cached_property
    def means(self) -> Array:
        """The candidates' means over those trials."""
        weights = self.calm / self.calm.sum(axis=1, keepdims=True)
        return (weights[:, None] @ self.signals)[:, 0]

    @cached_property
    def starts(self) -> Array:
        """Each candidate's first sample on which peaks can be measured.

        The test must wait until the last microvolt of the artefact is over, but a large peak need
        not.
        """
        first, last = time_slice(self.times, *self.window).start, self.after.start
        if self.cleaning.artefact is None or first >= last:
            return np.full(len(self.means), last)
        sizes = np.abs(self.means)
        heights = sizes[:, self.before.stop : first].max(axis=1, keepdims=True) + 1e-30
        left = heights * _highest_ahead(np.median(sizes[:, first:last] / heights, axis=0))
        hidden = left > _VISIBLE * _highest_ahead(sizes[:, first:])[:, : last - first]
        return first + _highest_ahead(hidden).sum(axis=1)

    def bridged(self, means: Array) -> Array:
        """Replace the artefact in a row for each candidate by a straight line, for display."""
        if self.cleaning.artefact is None:
            return means
        out, (start, stop) = means.copy(), self.cleaning.artefact
        period = time_slice(self.times, start, stop)
        for row, end in zip(out, np.minimum(self.starts, period.stop)):
            begin = max(period.start - 1, 0)
            row[begin : end + 1] = np.linspace(row[begin], row[end], len(row[begin : end + 1]))
        return out

    def means_of(self, data: Array, rows: Array) -> Array:
        """Average and clean other epochs alike, taking one of their rows for each candidate."""
        total = np.zeros((len(rows), len(self.cleaning.times)))
        for trial, calm in zip(data, self.calm.T):
            total[calm] += trial[rows[calm], self._span]
        mains = replace(self.cleaning, artefact=None)
        means = mains.apply(total / self.calm.sum(axis=1)[:, None], slice(len(self.times)))
        return means - means[:, self._zero].mean(axis=1, keepdims=True)

    def test(self) -> Array:
        """Give each candidate's p-value for a response; NaN with fewer than two trials."""
        white = self._own(whitened=True)
        step, views = self._size / self.site.sfreq, []
        for length, width in _VIEWS:
            part = white[..., : int(min(np.ceil(length / step), white.shape[2]))]
            views.append(bin_times(part, max(round(part.shape[2] * step / width), 3)))
        return self._flip(views)

    def test_projections(self) -> Array:
        """Do as `test` does for the plain projections of CRP, over durations that double."""
        signals = self._own(whitened=False)
        lengths = {max(signals.shape[2] >> k, min(8, signals.shape[2])) for k in range(6)}
        return self._flip([signals[..., :length] for length in sorted(lengths)])

    @cached_property
    def _size(self) -> int:
        """The samples in a bin."""
        most = (self.after.stop - self.after.start) // 5
        return max(1, min(round(_BIN * self.site.sfreq), most))

    def _own(self, whitened: bool) -> Array:
        """Give the binned window without what is no response."""
        # The bins before the pulse are in step with the window's, and the last few lead into it.
        gap = -(-(self.after.start - self.before.stop) // self._size)
        before = slice(self.after.start % self._size, self.after.start - gap * self._size)
        known, good, gap = whitening.ORDER, self.site.good.T, gap + (self._size > 1)

        def join(signals: Array) -> Array:
            parts = (
                _bins(signals[..., before], self._size),
                _bins(signals[..., self.after], self._size),
            )
            return np.concatenate([parts[0][..., -known:], parts[1]], axis=-1)

        binned = join(self.signals)
        predictors = whitening.fit_predictors(_bins(self.signals[..., before], self._size))
        typical = partial(whitening.whiten, predictors=np.median(predictors, axis=0)[None], gap=gap)
        tails, where = self._tails()
        drift = join(self.times - self.times[self.before.stop])
        shapes = [join(tails) * where[..., None], np.tile(drift, (len(binned), 1, 1))]
        shapes += [shape[:, None] for shape in leftovers.find_remains(binned, good, typical)]
        ringing = np.pad(self._ringing(binned[..., known:]), ((0, 0), (known, 0)))[:, None]
        parts = [binned, ringing, np.concatenate(shapes, axis=1)]
        parts = [
            whitening.whiten(x, predictors, gap) if whitened else x[..., known:] for x in parts
        ]
        own, ringing = (leftovers.without_shapes(part, parts[2]) for part in parts[:2])
        due = leftovers.explains(ringing[:, 0], own, good)
        return leftovers.without_shapes(own, ringing * due[:, None, None])

    def _ringing(self, binned: Array) -> Array:
        """Predict what the artefact leaves in each candidate's bins."""
        if self.cleaning.artefact is None:
            return np.zeros(binned[:, 0].shape)
        # Not beyond the earliest responses, which would pass for the artefact.
        pulse = time_slice(self.times, self.cleaning.artefact[0], _EARLIEST)
        artefacts = centre(self.means[:, pulse])
        counts = self.site.good.sum(axis=0)[:, None]
        times = _bins(self.times[self.after], self._size)
        return leftovers.predict_ringing(artefacts, binned.sum(axis=1) / counts, times)

    def _tails(self) -> tuple[Array, Array]:
        """Give the decays that may outlast the bridge, and mark the channels that may have each."""
        start, stop = self.cleaning.artefact or (0.0, 0.0)
        # The bridge ends where the typical channel's tail does, after some time constants.
        decays = [0.003] * (stop > self.window[0] - 0.005) + [stop / 4, stop / 2] * (stop > 0.012)
        shapes = replace(self.cleaning, artefact=(start, stop)).tails(
            [*decays, *_OWN_DECAYS], slice(len(self.times))
        )
        # A channel may have a longer tail than the others. It is then highest as the window opens.
        early = slice(self.after.start, self.after.start + round(0.04 * self.site.sfreq) + 1)
        # With alternating polarity it shows in the trials only, where it must outweigh the noise.
        mean, single = (
            np.abs(self.means[:, early]),
            np.abs(self.signals[..., early.start]).mean(axis=1),
        )
        noise = self.signals[..., self.before][..., :: self._size].std(axis=2).mean(axis=1)
        alternates = single > np.maximum(2 * mean[:, 0], 3 * noise)
        falls = alternates | (mean[:, 0] >= 0.8 * mean.max(axis=1))
        return shapes, np.column_stack([falls | True] * len(decays) + [falls] * len(_OWN_DECAYS))

    def _flip(self, views: list[Array]) -> Array:
        """Test the channels that have the same usual trials together."""
        p_values = np.full(len(self.site.rows), np.nan)
        # A pulse that failed would cost a few trials' test most of its range.
        usual = self.site.good & ~self._outliers[0].T
        tested = np.where(usual.sum(axis=0) >= _FEWEST, usual, self.site.good)
        patterns, pattern_of = np.unique(tested, axis=1, return_inverse=True)
        with serial_blas():
            for index, good in enumerate(patterns.T):
                if good.sum() > 1:
                    alike = pattern_of.ravel() == index
                    p_values[alike] = flip_test([view[alike][:, good] for view in views])
        return p_values


def _highest_ahead(values: Array) -> Array:
    return np.maximum.accumulate(values[..., ::-1], axis=-1)[..., ::-1]


def _bins(signals: Array, size: int) -> Array:
    """Average under triangles that overlap by half.

    Plain means would fold faint lines of a high frequency down among the responses, and those can
    be locked to the pulses as the mains is.
    """
    if size == 1:
        return signals
    count, rising = signals.shape[-1] // size, (np.arange(size) + 0.5) / size**2
    halves = signals[..., : count * size].reshape(*signals.shape[:-1], count, size)
    return halves[..., :-1, :] @ rising + halves[..., 1:, :] @ rising[::-1]
