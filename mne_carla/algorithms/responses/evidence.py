"""Weigh the evidence for each channel's response, beside the waveforms that most share.

An imperfect reference leaves small ones. They are the same on all channels if it took in a
responder, and come in sizes of either sign if the amplifiers' gains differ. An amplifier's filters
answer the stimulus artefact with others, in proportion to each channel's own artefact.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms._threads import serial_blas
from mne_carla.algorithms.outliers import bin_times
from mne_carla.algorithms.referencing.agreement import unit_rows
from mne_carla.algorithms.responses.matched import (
    ORDER,
    Matches,
    fit_predictors,
    innovations,
    match,
    peak_bank,
    unit_filters,
    whiten,
)

_FEWEST_CHANNELS = 12  # to tell what most channels have from responses
_MOST = 3  # waveforms, the first of which has one sign on all channels
_PRESENT = 1.1  # standard errors that the median channel has of a waveform; noise gives 0.7
_REACH = 6.7  # median deviations, or 4.5 standard ones, within which a size is like the others
_LARGEST_COMMON, LARGEST_SPREAD = 50e-6, 20e-6  # V; anything beyond is taken for a response
LOCAL_P = 0.01
# The share of a contact's response that its neighbours must lack. A smooth field falls to one side
# and rises to the other, so neighbours on one side alone must lack more.
LOCAL_SHARES = (0.2, 0.4)
_PLAIN_BIN = 0.016  # s


def _find_remains(signals: Array, white: Array, good: Array) -> Array:
    """Find the waveforms, and the channels that have no more of them than the others do.

    ``signals`` (n_channels, n_trials, n_bins) are the trials, and ``white`` the same under one
    whitening for all channels. Both are zero where not ``good`` (n_channels, n_trials). The result
    (n_channels, n_waveforms, n_bins) has each waveform, or zeros if a channel has far more of it.
    """
    counts = good.sum(axis=1).clip(2)
    means, found = signals.sum(axis=1) / counts[:, None], [signals[:, :0]]
    for turn in range(_MOST if len(signals) >= _FEWEST_CHANNELS else 0):
        centres = white.sum(axis=1) / counts[:, None]
        weights = (_leading if turn else _typical)(centres)
        waveform, whitened = weights @ means, weights @ centres
        # Each channel is measured by the others' waveform, which its own noise has not shaped.
        others = whitened - weights[:, None] * centres
        each = np.einsum("ckt,ct->ck", white, others) / ((others**2).sum(axis=1) + 1e-60)[:, None]
        sizes, errors = mean_and_error(each, good)
        if turn:
            is_present = np.median(np.abs(sizes) - _PRESENT * errors) > 0
        else:
            # Noise is not alike in different trials, even where a reference has made it common.
            trials, count = np.einsum("c,ckt->kt", weights, white), np.median(counts)
            energy = (np.sum(trials.sum(axis=0) ** 2) - np.sum(trials**2)) / (count - 1)
            is_present = energy > _PRESENT**2 * np.median(white.var(axis=1).mean(axis=1))
        if not is_present:
            if turn:
                break
            continue
        height, middle = np.abs(waveform).max(), np.median(sizes)
        reach = min(_REACH * np.median(np.abs(sizes - middle)), LARGEST_SPREAD / height)
        if abs(middle) * height >= _LARGEST_COMMON:
            middle = 0.0
        within = (min(middle, 0) - reach <= sizes) & (sizes <= max(middle, 0) + reach)
        found.append(np.outer(within, waveform)[:, None])
        shares = white @ whitened / (whitened @ whitened)
        white = white - shares[..., None] * whitened
        means = means - np.outer(shares.sum(axis=1) / counts, waveform)
    return np.concatenate(found, axis=1)


def _typical(means: Array) -> Array:
    """Weigh the half of the channels alike that are nearest to their median."""
    distances = np.linalg.norm(means - np.median(means, axis=0), axis=1)
    near = distances <= np.median(distances)
    return near / near.sum()


def _leading(means: Array) -> Array:
    """Weigh the channels by their first component, in which large responses have no more say."""
    norms = np.linalg.norm(means, axis=1)
    scales = 1 / np.maximum(norms, np.quantile(norms, 0.25) + 1e-30)
    return np.linalg.svd(means * scales[:, None], full_matrices=False)[0][:, 0] * scales


def mean_and_error(values: Array, good: Array) -> tuple[Array, Array]:
    """Average ``values`` (n_channels, n_trials) over the good trials, with the standard errors."""
    counts = good.sum(axis=1).clip(2)
    means = (values * good).sum(axis=1) / counts
    return means, np.linalg.norm((values - means[:, None]) * good, axis=1) / (counts - 0.5)


def larger_half(heights: Array) -> Array:
    """Index the channels with the larger artefacts, which show best what those leave behind."""
    order = np.argsort(-np.abs(heights), kind="stable")[: (len(heights) + 1) // 2]
    return order[heights[order] != 0]


def follows_artefact(sizes: Array, good: Array, heights: Array, *, many: bool = False) -> bool:
    """Tell whether ``sizes`` (n_channels, n_trials) have the sign of their channel's artefact.

    That must hold for the median of the `larger_half` of the artefacts' ``heights``. Responses grow
    with the artefact near the site, so what could be a response needs ``many`` channels.
    """
    if many and len(heights) < _FEWEST_CHANNELS:
        return False
    rows = larger_half(heights)
    means, errors = mean_and_error(sizes[rows] * np.sign(heights[rows, None]), good[rows])
    return bool(np.median(means - _PRESENT * errors) > 0)


@dataclass(frozen=True, eq=False)
class Contrast:
    """Whether some channels stand out from their neighbours, and why.

    ``p_values`` are those of the differences. ``shares`` is how much of each channel's response
    its difference holds, and ``least`` how much it must.
    """

    local: Array
    p_values: Array
    shares: Array
    least: Array


@dataclass(frozen=True, eq=False)
class Evidence:
    """One site's binned trials, and what in them is no response.

    Attributes
    ----------
    baseline, window : array, shape (n_channels, n_trials, n_bins)
        Before and after the artefact; zero in the trials that are not good.
    good : array of bool, shape (n_channels, n_trials)
        The trials to test.
    flipped : array of bool, shape (n_trials,)
        The trials of one of two polarities.
    gap, n_rest : int
        The bins that are missing between the two, and those at the baseline's end that are free of
        an earlier response.
    times : array, shape (n_bins,)
        The window's bins, in seconds.
    model : array, shape (n_bins,)
        A typical response.
    nuisance : array, shape (n_channels, n_waveforms, ORDER + n_bins)
        Waveforms that a channel has for another reason, on the baseline's end and the window.
    faint : array, shape (n_waveforms, ORDER + n_bins)
        Those that any channel may have, in so small a size that only whitening shows them.
    predictors : array | None
        The model of this baseline, if it has been fitted already.
    """

    baseline: Array
    window: Array
    good: Array
    flipped: Array
    gap: int
    n_rest: int
    times: Array
    model: Array
    nuisance: Array
    faint: Array
    predictors: Array | None = None

    @cached_property
    def _joined(self) -> Array:
        return np.concatenate([self.baseline[..., -ORDER:], self.window], axis=2)

    @cached_property
    def _predictors(self) -> Array:
        return fit_predictors(self.baseline) if self.predictors is None else self.predictors

    def without_remains(self) -> "Evidence":
        """Add to the nuisance what the reference has left on most channels."""
        joined, typical = self._joined, np.median(self._predictors, axis=0)[None]
        white = whiten(joined.reshape(1, -1, joined.shape[2]), typical, self.gap)
        with serial_blas():
            remains = _find_remains(joined, white.reshape(self.window.shape), self.good)
        nuisance = np.concatenate([self.nuisance, remains], axis=1)
        return replace(self, nuisance=nuisance, predictors=self._predictors)

    def p_values(self) -> Array:
        """Give each channel's p-value for a response."""
        return np.concatenate([own.p_values(self._bank[1]) for own in self._matches])

    def detectable(self, level: float) -> Array:
        """Give the factor at which the ``model`` reaches a p-value four times in five."""
        return np.concatenate([own.detectable(self._bank[1], level) for own in self._matches])

    def plain(self) -> Array:
        """Give the window without any nuisance, and not whitened."""
        return _without(self.window, self._all_nuisance[..., ORDER:])

    def stand_out(self, channels: Array, neighbours: Array, flanked: Array) -> Contrast:
        """Tell whether some channels respond more than the neighbours marked in their rows.

        A distant source gives adjacent contacts nearly the same potential, and a near one does not.
        So a channel's difference from its neighbours must respond too, and hold a fair share of it.
        ``flanked`` marks the channels whose neighbours lie on opposite sides.
        """
        present = neighbours[..., None] & self.good  # (n_asked, n_channels, n_trials)
        good = self.good[channels] & present.any(axis=1)
        weights = (present / np.maximum(present.sum(axis=1, keepdims=True), 1)).transpose(2, 0, 1)

        def contrast(signals: Array) -> Array:
            around = (weights @ signals.swapaxes(0, 1)).swapaxes(0, 1)
            return (signals[channels] - around) * good[..., None]

        # A neighbour's tail is in the difference too.
        shared = np.einsum("an,nwt->awt", neighbours * 1.0, self.nuisance)
        difference = replace(
            self,
            baseline=contrast(self.baseline),
            window=contrast(self.window),
            good=good,
            nuisance=self.nuisance[channels] + shared,
            predictors=None,
        )
        own = self._coarse(self.window[channels] * good[..., None], difference.nuisance)
        lacked = _covariance(self._coarse(difference.window, difference.nuisance), own)
        least, whole = np.where(flanked, *LOCAL_SHARES), _covariance(own, own)
        p_values = difference.p_values()
        local = (p_values <= LOCAL_P) & (lacked > least * whole)
        return Contrast(local, p_values, lacked / np.where(whole > 0, whole, np.nan), least)

    @cached_property
    def _all_nuisance(self) -> Array:
        faint = np.broadcast_to(self.faint, (len(self.window), *self.faint.shape))
        return np.concatenate([self.nuisance, faint], axis=1)

    @cached_property
    def _bank(self) -> tuple[Array, Array]:
        return peak_bank(self.times)

    @cached_property
    def _matches(self) -> list[Matches]:
        """Filter a few channels at a time, since each has a bank of its own."""
        n_channels, n_trials, _ = self.window.shape
        parts = np.array_split(np.arange(n_channels), -(-n_channels * len(self.times) // 2000))
        # A polarity needs two trials to show its spread.
        second = self.good & self.flipped
        split = np.minimum(second.sum(axis=1), (self.good & ~second).sum(axis=1)) > 1
        second &= split[:, None]
        shares = np.stack([self.good & ~second, second], axis=1).astype(float)
        shapes = np.pad(np.vstack([self.model, self._bank[0]]), ((0, 0), (ORDER, 0)))[None]
        found = []
        with serial_blas():
            for rows in filter(len, parts):
                predictors = self._predictors[rows]
                signals = [self._joined[rows], shapes, self._all_nuisance[rows]]
                *white, nuisance = (whiten(own, predictors, self.gap) for own in signals)
                left = _without(np.concatenate(white, axis=1), nuisance)
                window, model, filters = np.split(left, [n_trials, n_trials + 1], axis=1)
                baseline = innovations(self.baseline[rows], predictors)
                filters = unit_filters(filters, len(self._bank[1]))
                found.append(match(filters, window, model, baseline, self.n_rest, shares[rows]))
        return found

    def _coarse(self, window: Array, nuisance: Array) -> Array:
        n_bins = round(np.ptp(self.times) / _PLAIN_BIN)
        return bin_times(_without(window, nuisance[..., ORDER:]), max(n_bins, 3))


def _without(signals: Array, shapes: Array) -> Array:
    """Project each channel's own ``shapes`` (n_channels, n_shapes, n_bins) out of its trials."""
    shapes = unit_rows(shapes)
    return signals - signals @ np.linalg.pinv(shapes, 1e-6) @ shapes


def _covariance(a: Array, b: Array) -> Array:
    """Sum the products between different trials, to which noise adds nothing on average."""
    return np.einsum("ct,ct->c", a.sum(axis=1), b.sum(axis=1)) - np.einsum("ckt,ckt->c", a, b)


def triangular_bins(signals: Array, size: int) -> Array:
    """Average under triangles that overlap by half.

    Plain means would fold faint lines of a high frequency down among the responses, and those can
    be locked to the pulses as the mains is.
    """
    if size == 1:
        return signals
    count, rising = signals.shape[-1] // size, (np.arange(size) + 0.5) / size**2
    halves = signals[..., : count * size].reshape(*signals.shape[:-1], count, size)
    return halves[..., :-1, :] @ rising + halves[..., 1:, :] @ rising[::-1]
