"""A site's trials, cleaned for measuring responses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter1d

from mne_carla._checks import time_slice, window_slice
from mne_carla._notices import Notice
from mne_carla._typing import Array, Window
from mne_carla.algorithms._threads import run_threaded
from mne_carla.algorithms.cleaning.artefact import WIDEST, find_bridge, find_clicks
from mne_carla.algorithms.cleaning.plan import Cleaning, click_periods, examples
from mne_carla.algorithms.outliers import TIMES_USUAL, bin_times, find_spikes
from mne_carla.algorithms.referencing.agreement import MIN_TRIALS, unit_rows
from mne_carla.algorithms.regression import centre
from mne_carla.algorithms.responses.induced import artefact_slopes, polarities
from mne_carla.core.marks import CLIPPED
from mne_carla.core.site_data import SiteData

_AROUND = (0.5, 0.4)  # s before the pulse and after the window, which is enough to fit the mains
_EXAMPLES = (8, 40)  # the trials and channels on which a shared artefact is looked for
_BRIDGE_EXAMPLES = (3, 7)  # and those on which an earlier bridge is looked for
_ZERO = 0.03  # s before the artefact, whose mean is a trial's zero
_AT_REST = -0.3  # s, from which on an earlier response must be over, or from halfway if later
NEARLY = 0.75  # the share from which one size counts as nearly all of another
_SAME_SHAPE = 0.75  # the correlation from which a large trial is a response, and no spike
VISIBLE = 0.1  # of a response's height, under which the artefact must have fallen
FEW_TRIALS = "too few trials for a decision"
_RECOVERED = 0.02  # of its artefact's height, to which a clipped channel must be back
_RESTS = 0.002  # s, for which it must stay there
LOW_LIMIT = 1e-3  # V; few amplifiers have a smaller range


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
        site, cleaning = self.site, self.site.plan_cleaning(self._span)
        # Its plan compares neighbours, which may share their artefact, or be too few.
        some = examples(site.data[..., self._span], site.rows, site.good, _EXAMPLES)
        return cleaning.covering(some).bridging(self.bridge)

    @cached_property
    def bridge(self) -> Window | None:
        """The period that was bridged before, whose corner would pass for a peak."""
        site, times = self.site, self.site.times[self._span]
        some = examples(site.data[..., self._span], site.rows, site.good, _BRIDGE_EXAMPLES)
        return find_bridge(some.reshape(-1, len(times)), times) if some.size else None

    @cached_property
    def times(self) -> Array:
        """The times of `by_channel`, which end with the window or at the next pulse."""
        times = self.cleaning.times
        inside = window_slice(times, self.window)
        clear = time_slice(times, None, self.cleaning.next_pulse).stop
        return times[: min(inside.stop, max(clear, inside.start + 10))]

    @property
    def is_cut_short(self) -> bool:
        """Whether the next pulse takes more of the window than its artefact's lead."""
        return self.cleaning.next_pulse < self.window[1] - 0.02

    @cached_property
    def baseline(self) -> slice:
        """The samples well before the artefact, which may ring for longer than it is bridged."""
        start = (self.cleaning.artefact or (0, 0))[0]
        return time_slice(self.times, None, np.clip(2 * start, WIDEST[0], -0.005))

    @cached_property
    def rest(self) -> slice:
        """The last of those, by which the response to the pulse before should be over."""
        start = max([_AT_REST, *(stop / 2 for _, stop in self.cleaning.others if stop < 0)])
        return slice(time_slice(self.times, start, None).start, self.baseline.stop)

    @cached_property
    def response(self) -> slice:
        """The window's samples after the artefact."""
        end = (self.cleaning.artefact or (0, -np.inf))[1] + 0.5 / self.site.sfreq
        start = time_slice(self.times, max(self.window[0], end), None).start
        return slice(min(start, len(self.times) - 3), len(self.times))

    @cached_property
    def by_channel(self) -> Array:
        """The candidates as (n_channels, n_trials, n_times), without mains and offsets."""
        site, mains = self.site, replace(self.cleaning, artefact=None)
        out = np.empty((len(site.rows), len(site.data), len(self.times)))
        span, kept, zero = self._span, slice(len(self.times)), self.zero

        @np.errstate(invalid="ignore")
        def work(trials: Sequence[int]) -> None:
            for k in trials:
                cleaned = mains.apply(site.data[k][:, span], kept)[site.rows]
                np.subtract(cleaned, cleaned[:, zero].mean(axis=1, keepdims=True), out=out[:, k])

        run_threaded(work, range(len(site.data)))
        out[~site.good.T] = 0.0
        return out

    @property
    def zero(self) -> slice:
        """The samples whose mean is taken from each trial."""
        stop, length = self.baseline.stop, max(round(_ZERO * self.site.sfreq), 2)
        return slice(max(stop - length, 0), stop) if stop else self.response

    @cached_property
    def _reversed(self) -> Array:
        """Marks the trials whose artefact is reversed, or else those that are stated to be."""
        kinds, places = np.unique(self.site.site.polarity, return_inverse=True)
        stated = places == 1 if len(kinds) == 2 else np.zeros(len(self.site.data), dtype=bool)
        if not self.cleaning.artefact or self.bridge:
            return stated
        pulse = time_slice(self.times, *self.cleaning.artefact)
        slopes = artefact_slopes(self.by_channel[..., pulse].swapaxes(0, 1))
        marked = polarities(slopes, fewest=1)
        shared = np.where(marked, -1, 1) @ slopes / len(slopes)
        marked &= 2 * shared @ shared > (slopes**2).sum() / len(slopes)  # and not by noise
        return marked if marked.any() else stated

    @property
    def flipped(self) -> Array:
        """Marks the trials of one polarity. Where none is known, every second trial."""
        return self._reversed if self._reversed.any() else np.arange(len(self._reversed)) % 2 == 1

    @property
    def has_lone_polarity(self) -> bool:
        """Whether there are just three trials, and of both polarities."""
        return self.site.n_trials == MIN_TRIALS and bool(self._reversed.any())

    @cached_property
    def _binned(self) -> Array:
        return centre(bin_times(self.by_channel[..., self.response]))

    @cached_property
    def unlike(self) -> Array:
        """Marks each candidate's trials that are far from its others, as (n_channels, n_trials)."""
        good, binned, count = self.site.good, self._binned, len(self._binned)
        if count < 4:  # the search takes out what most channels share, so add silent ones
            binned = np.pad(binned, ((0, 4), (0, 0), (0, 0)))
            good = np.pad(good, ((0, 0), (0, 4)), constant_values=True)
        unlike = find_spikes(binned.swapaxes(0, 1), good).T[:count]
        for own in (self.flipped, ~self.flipped):  # what most trials of a polarity do is no outlier
            if own.sum() > 1:
                unlike[:, own] &= 2 * unlike[:, own].sum(axis=1, keepdims=True) <= own.sum()
            if own.sum() == 2 and self._reversed.any():  # nor is one of two that agree
                first, second = unit_rows(self._binned[:, own]).swapaxes(0, 1)
                unlike[:, own] &= (first * second).sum(axis=1, keepdims=True) < _SAME_SHAPE
        return unlike

    @cached_property
    def _odd(self) -> Array:
        """Marks those of them that are larger than usual, and not just a larger response."""

        def exceeds(sizes: Array, factor: float) -> Array:
            sizes = np.where(self.site.good.T, sizes, np.nan)
            return sizes > factor * np.nanmedian(sizes, axis=1, keepdims=True)

        # The first trials of a response that fades are larger too, but have the others' shape.
        others = (self._binned * ~self.unlike[..., None]).sum(axis=1, keepdims=True)
        has_usual_shape = (unit_rows(self._binned) * unit_rows(others)).sum(axis=2) >= _SAME_SHAPE
        # A spike just before the pulse shifts the trial's zero, whatever shape follows it.
        is_shifted = exceeds(self.by_channel[..., self.zero].std(axis=2), TIMES_USUAL)
        return (
            self.unlike & exceeds(self._binned.std(axis=2), 1.2) & (is_shifted | ~has_usual_shape)
        )

    @cached_property
    def _recurring(self) -> Array:
        """Marks the trials whose shape most outliers have at the same time, as spikes do not."""
        slopes = unit_rows(np.diff(unit_rows(self._binned)))  # slow waves are often alike by chance
        alike = (slopes @ slopes.swapaxes(1, 2) >= _SAME_SHAPE) & self.unlike[:, None]
        return (
            alike.sum(axis=2) >= np.maximum(MIN_TRIALS, NEARLY * self.unlike.sum(axis=1))[:, None]
        )

    @property
    def responds_in_part(self) -> Array:
        """Marks the candidates that have one large waveform in a minority of their trials."""
        return (self._odd & self._recurring).sum(axis=1) >= MIN_TRIALS

    @cached_property
    def usable(self) -> Array:
        """Marks each candidate's good trials that have no spike, as (n_channels, n_trials)."""
        return self.site.good.T & ~(self._odd & ~self._recurring)

    @cached_property
    def means(self) -> Array:
        """The candidates' means over those trials."""
        return self.mean_over(self.usable)

    @cached_property
    def lopsided(self) -> Array:
        """Marks the means that would differ by a quarter if both polarities had as many trials."""
        if not self._reversed.any():
            return np.zeros(len(self.usable), dtype=bool)
        parts = [self.usable & own for own in (self._reversed, ~self._reversed)]
        balanced = (self.mean_over(parts[0]) + self.mean_over(parts[1])) / 2
        error, size = (
            np.abs(x[:, self.response]).max(axis=1) for x in (self.means - balanced, balanced)
        )
        return (np.sum(parts, axis=2).min(axis=0) > 1) & (error > (1 - NEARLY) * size)

    @cached_property
    def clicks_left(self) -> tuple[Window, ...]:
        """The periods of clicks that were too faint to bridge, or came with too few trials."""
        cleaning = self.cleaning
        if cleaning.artefact is None:
            return ()
        bridged = [cleaning.artefact, *cleaning.others, *cleaning.clicks]
        found = find_clicks(self.means, self.times, self.site.sfreq, bridged, faint=True)
        return click_periods([time for time in found if time > self.times[self.response.start]])

    def mean_over(self, marked: Array) -> Array:
        """Average each candidate over its marked trials; zero without any."""
        weights = marked / marked.sum(axis=1, keepdims=True).clip(1)
        return (weights[:, None] @ self.by_channel)[:, 0]

    @cached_property
    def starts(self) -> Array:
        """Each candidate's first sample on which peaks can be measured.

        The test must wait until the last microvolt of the artefact is over, but a large peak need
        not.
        """
        first, last = time_slice(self.times, *self.window).start, self.response.start
        if self.cleaning.artefact is None or self.bridge or first >= last:
            return np.full(len(self.means), last)
        sizes = np.abs(self.means)
        heights = sizes[:, self.baseline.stop : first].max(axis=1, keepdims=True) + 1e-30
        left = heights * _highest_ahead(np.median(sizes[:, first:last] / heights, axis=0))
        hidden = left > VISIBLE * _highest_ahead(sizes[:, first:])[:, : last - first]
        return first + _highest_ahead(hidden).sum(axis=1)

    def bridged(self, means: Array) -> Array:
        """Replace the artefact in a row for each candidate by a straight line, for display."""
        if self.cleaning.artefact is None:
            return means
        out, (start, stop) = means.copy(), self.cleaning.artefact
        period = time_slice(self.times, start, stop)
        begin, ends = max(period.start - 1, 0), np.minimum(self.starts, period.stop)
        for end in np.unique(ends[ends > begin]):
            end_points = out[ends == end, begin], out[ends == end, end]
            out[ends == end, begin : end + 1] = np.linspace(*end_points, end + 1 - begin, axis=1)
        return out

    def means_of(self, other: SiteData, rows: Array) -> Array:
        """Average and clean other epochs alike, taking one of their rows for each candidate."""
        means = other.mean_of(rows, self.usable.T)[:, self._span]
        means = replace(self.cleaning, artefact=None).apply(means, slice(len(self.times)))
        return means - means[:, self.zero].mean(axis=1, keepdims=True)


def _highest_ahead(values: Array) -> Array:
    return np.maximum.accumulate(values[..., ::-1], axis=-1)[..., ::-1]


def leave_out_clipped(good: Array, clipped: Array) -> Array:
    """Take the clipped trials out of ``good`` (n_trials, n_channels), where enough are left."""
    n_left, n_clipped = (good & ~clipped).sum(axis=0), (good & clipped).sum(axis=0)
    return good & ~(clipped & (n_left >= np.maximum(n_clipped, MIN_TRIALS)))


def unclipped_trials(site: SiteData, window: Window) -> Trials:
    """Leave out the trials that clipped or, if most did, a channel that recovers slowly.

    A channel that comes to rest before the window opens was clipped during the pulse only.
    """
    good = leave_out_clipped(site.good, site.clipped[:, site.rows])
    clipped = site.clipped[:, site.rows] & good
    trials = Trials(site := replace(site, good=good), window)
    often = np.count_nonzero(clipped, axis=0) > 0
    if not often.any():
        return trials
    slow = often.copy()
    slow[often] = [_recovers_slowly(trials, int(k), clipped[:, k]) for k in np.flatnonzero(often)]
    return Trials(site.without(slow, CLIPPED), window) if slow.any() else trials


def _recovers_slowly(trials: Trials, k: int, clipped: Array) -> bool:
    """Tell whether a channel's clipped trials stay high after the pulse, or clip again."""
    signals, first = trials.by_channel[k, clipped], trials.response.start
    sizes, noise = np.median(np.abs(signals), axis=0), np.median(signals[:, trials.baseline].std(1))
    start = min(time_slice(trials.times, 0, None).start, first)
    peak = start + sizes[start : first + 1].argmax()
    height = max(sizes[peak], LOW_LIMIT)  # a reference cancels a limit that all channels reached
    # Passing through zero is no rest.
    rest = maximum_filter1d(sizes, 2 * round(_RESTS * trials.site.sfreq / 2) + 1)[peak : first + 1]
    return bool(rest.min() > _RECOVERED * height + 2 * noise or sizes[first:].max() > height / 2)


def click_notices(periods: Sequence[Window], code: str = "clicks_bridged") -> list[Notice]:
    """Say in which periods a relay clicks, if any."""
    texts = [f"{1e3 * start:.0f} to {1e3 * stop:.0f} ms" for start, stop in periods]
    return [Notice.of(code, periods=texts)] if texts else []
