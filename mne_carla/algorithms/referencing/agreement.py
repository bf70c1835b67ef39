"""Whether channels, or whole headboxes, agree with a group of others within their noise.

If they were not, every channel of one set has the same extra signal. The brain's activity differs
between two sets too, but in sizes that vary from contact to contact. A set is given as an array
over the channels, with 1 for its members, -1 for those of the other set, and 0 for the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.stats import median_abs_deviation

from mne_carla._typing import Array
from mne_carla.algorithms._threads import serial_blas
from mne_carla.algorithms.outliers import Screened, masked_median, median_row

MIN_TRIALS = 3  # to tell a response from noise by the trials alone
_RIDGE = 0.02  # of the mean noise power, added before whitening
_LOUDER = 1.5  # how much the background's power may rise after a pulse
# The gap between two sets in standard deviations of their channels: for sets that are named, for
# those that were picked for their gap, and for those of them that differ only after the pulse.
_SIGNAL_GAPS = (2.0, 4.0, 16.0)
_GAIN_GAPS = (1.0, 2.5)
_MIN_POWER = 0.1  # of a typical channel's; a smaller difference does no harm
_MAX_GAIN_ERROR = 0.5  # beyond this, the shared signal is a response that one set lacks
_FEWEST_CHANNELS = 6


@dataclass(frozen=True, eq=False)
class Deviations:
    """Each channel's mean response less a group's, (n_channels, n_bins), and its noise.

    The squares of ``noise`` (n_trials, n_channels, n_bins) sum over trials to the variance of
    ``means``.
    """

    means: Array
    noise: Array

    @property
    def variances(self) -> Array:
        """The energy of the noise in each mean."""
        return np.einsum("knt,knt->n", self.noise, self.noise)

    @property
    def distances(self) -> Array:
        """The energy of each mean that noise does not explain: the covariance between trials."""
        return np.einsum("nt,nt->n", self.means, self.means) - self.variances


class Agreement:
    """One site's responses, with the noise against which their differences are judged.

    A responder varies from trial to trial, so its own trials overstate the background, and would
    let responders of unlike size seem to agree. The background therefore comes from ``rest``.

    ``window`` is the response period, in which each channel has a good trial, and two if there are
    several. ``rest`` is as long a period without a response, and is required under three trials.

    Attributes
    ----------
    levels : array, shape (n_channels, n_bins)
        The mean responses as recorded.
    distances : array, shape (n_channels, n_channels)
        Between the responses of each pair.
    tolerance : float
        The energy of the noise in the difference between two typical channels' means.
    whitener : array, shape (n_bins, n_bins)
        Gives the background unit variance, and makes small, sharp responses stand out.
    """

    def __init__(self, window: Screened, rest: Screened | None) -> None:
        self._window, self._rest = window, rest
        count = window.good.sum(axis=0)[:, None]
        self._scarce = count.max() < MIN_TRIALS
        self.levels = window.values.sum(axis=0) / count
        everyone = np.ones(len(count), dtype=bool)
        self.overall = self.against(everyone)
        self._background, pair_noise = self.overall.noise, _between(self.overall.noise)
        tolerance = _over_pairs(pair_noise, 0.5)
        if rest is not None and not self._scarce:
            noise = _deviations(rest, everyone).noise
            noise = noise * np.sqrt(rest.good.sum(axis=0)[:, None] / count)
            at_rest = _between(noise)
            # If hardly a pair is as calm after the pulse as at rest, the background has changed.
            if _over_pairs(pair_noise - _LOUDER * at_rest, 0.01) < 0:
                self._background = noise
                tolerance = min(tolerance, _LOUDER * _over_pairs(at_rest, 0.5))
        self.distances = _between(self.overall.means[None]) - pair_noise
        # The other terms serve data without noise.
        self.tolerance = max(tolerance, 1e-14 * (self.levels**2).sum(axis=1).mean(), 1e-100)
        self.whitener, self._optimism = self._whiten()

    def against(self, members: Array) -> Deviations:
        """Set every channel against the mean of some."""
        if not self._scarce or self._rest is None:
            return _deviations(self._window, members)
        values, good = self._rest.values, self._rest.good
        rest = values - values[:, members].mean(axis=1, keepdims=True)
        noise = rest * (good / good.sum(axis=0))[..., None]
        return Deviations(self.levels - self.levels[members].mean(axis=0), noise)

    def affinity(self, distances: Array) -> Array:
        """Turn distances into weights: 1 within noise, and falling beyond it."""
        return np.exp(-np.clip(distances / self.tolerance, 0, 300))

    def errors(self, projector: Array) -> Array:
        """Give the standard error that the background lends each channel's projection."""
        errors = self._optimism * standard_errors(self._background, projector, slice(None))
        return np.maximum(errors, 1e-4 * np.sqrt(self.tolerance * projector @ projector) or 1.0)

    def _whiten(self) -> tuple[Array, float]:
        """Give the whitener, and how much better it quiets its own samples than other ones."""
        _, n_channels, n_bins = self._background.shape
        n_trials = self._background.any(axis=(1, 2)).sum()
        samples = unit_rows(self._background.swapaxes(0, 1).reshape(n_channels, -1))
        samples = samples.reshape(-1, n_bins)
        powers, axes = np.linalg.eigh(samples.T @ samples / n_channels)
        powers = np.maximum(powers, 0)
        # Few samples make some directions look quiet by chance, and noise there would pass for a
        # response. So the spectrum is flattened by the share that scikit-learn's OAS uses.
        size, squares = max(n_trials - 1, 1) * (n_channels - 1), powers @ powers
        spread = (size + 1) * (squares - powers.sum() ** 2 / n_bins)
        share = min(1.0, (squares + powers.sum() ** 2) / spread) if spread > 0 else 1.0
        shrunk = (1 - share) * powers + (max(share, _RIDGE) * powers.mean() or 1.0)
        leverage = ((1 - share) * powers / shrunk).sum() / size
        return axes / np.sqrt(shrunk * self.tolerance / 2), 1 / max(1 - leverage, 0.25)


def standard_errors(noise: Array, projector: Array, peers: Array | slice) -> Array:
    """Give each channel's standard error. A few trials give a rough one, so peers count half."""
    variances = ((noise @ projector) ** 2).sum(axis=0)
    return np.sqrt((variances + np.median(variances[peers])) / 2)


def unit_rows(matrix: Array) -> Array:
    """Scale each row to unit length; a row of zeros stays."""
    norms = np.linalg.norm(matrix, axis=-1, keepdims=True)
    return np.divide(matrix, norms, out=np.zeros_like(matrix), where=norms > 0)


def _deviations(signals: Screened, members: Array) -> Deviations:
    """Fit a response per channel, plus the signal that the members share in each trial.

    A plain mean would not do: a channel that lacks a trial would differ from the others by that
    trial's common noise.
    """
    values, good = signals.values, signals.good
    count, totals = good.sum(axis=0)[:, None], values.sum(axis=0)
    present = good & members
    present = np.where(present.any(axis=1, keepdims=True), present, good)
    shares = present / np.maximum(present.sum(axis=1, keepdims=True), 1)
    average = np.einsum("kn,knt->kt", shares, values)
    common = average
    for _ in range(0 if good[:, members].all() else 8):
        common = average - shares @ ((totals - good.T @ common) / count)
    means = (totals - good.T @ common) / count
    scale = good[..., None] / np.sqrt(count * np.maximum(count - 1, 1))
    return Deviations(means, (values - means - common[:, None]) * scale)


def _between(signals: Array) -> Array:
    """Give the energy of the difference between each two channels, summed over trials."""
    stacked = signals.swapaxes(0, 1).reshape(signals.shape[1], -1)
    gram = stacked @ stacked.T
    return np.diag(gram)[:, None] + np.diag(gram) - 2 * gram


def _over_pairs(pairs: Array, quantile: float) -> float:
    return float(np.quantile(pairs[np.triu_indices(len(pairs), 1)], quantile))


@dataclass(frozen=True, eq=False)
class Differences:
    """What each channel has beside the signal that most share, as slopes over time.

    ``background`` and ``evoked`` are (n_channels, n_values). ``gains`` are on that shared signal,
    whose mean has ``shared_power``. ``places`` tells which channels lie together, as on a lead.
    """

    background: Array
    evoked: Array
    gains: Array
    shared_power: float
    places: Array

    @classmethod
    def of(cls, periods: Sequence[Screened], places: Array) -> Self:
        """Measure a response period, which comes first, and any periods at rest."""
        background, means = [], []
        for period in periods:
            slopes, good = np.diff(period.values), period.good[..., None]
            shared = masked_median(slopes, good, axis=1) * good
            own, counts = slopes * good - shared, good.sum(axis=0).clip(1)
            means.append(own.sum(axis=0) / counts)
            background += list((own - means[-1]) * good)
            if period is periods[0]:
                gains = (own * shared).sum(axis=(0, 2)) / ((shared**2).sum(axis=(0, 2)) + 1e-300)
                power = np.median(((shared.sum(axis=0) / counts) ** 2).sum(axis=1))
        return cls(np.hstack(background), means[0], gains, float(power), places)

    def can_test(self, members: Array) -> bool:
        """Tell whether some channels are enough to tell their reference from their own activity."""
        return bool(members.sum() >= _FEWEST_CHANNELS and len(set(self.places[members])) > 1)

    def are_apart(self, sets: Array, *, named: bool) -> bool:
        """Tell whether two sets differ in their reference or their gain."""
        if not (self.can_test(sets > 0) and self.can_test(sets < 0)):
            return False
        with serial_blas():
            at_rest, evoked = (self._gap(view, sets) for view in (self.background, self.evoked))
        clear, plain = max(at_rest, evoked) > _SIGNAL_GAPS[1], at_rest > _SIGNAL_GAPS[0]
        if named:
            return clear or plain or self._gain_gap(sets) > _GAIN_GAPS[0]
        # Whole leads may respond much alike, but not quite, and then have no background in common.
        return (clear and plain) or evoked > _SIGNAL_GAPS[2]

    def odd_block(self, leads: Array, inputs: Array) -> Array:
        """Mark the channels of the fewer leads that are apart from the others, if there are any.

        ``inputs`` are the channels' places in the recording, where a headbox's follow each other.
        """
        own = [leads == name for name in dict.fromkeys(leads[np.argsort(inputs)])]
        for view in (self.background, self.evoked):
            signals = np.array([median_row(view[rows]) for rows in own])
            signals -= signals.mean(axis=0)
            with serial_blas():
                loadings = np.linalg.eigh(signals @ signals.T * (1 - np.eye(len(own))))[1][:, -1]
            if self.are_apart(sets := np.sign(loadings) @ own, named=False):
                break
        else:
            sets = max(2 * np.cumsum(own, axis=0) - 1, key=self._gain_gap)
            if self._gain_gap(sets) <= _GAIN_GAPS[1]:
                return np.zeros(len(leads), dtype=bool)
        return sets > 0 if sets.sum() < 0 else sets < 0

    def _gain_gap(self, sets: Array) -> float:
        """Measure how clearly the sets differ in gain; zero if that is too little to matter."""
        if not (self.can_test(sets > 0) and self.can_test(sets < 0)):
            return 0.0
        first, second = self.gains[sets > 0], self.gains[sets < 0]
        error = abs(np.median(first) - np.median(second))
        # A gain explains much of the difference between the sets. A response leaves more.
        one, other, _ = self._halves(self.evoked, sets)
        least = max(_MIN_POWER * _typical_power(self.evoked), float(one @ other)) / 3
        if error**2 * self.shared_power <= least or error > _MAX_GAIN_ERROR:
            return 0.0
        return error / _spread(np.r_[first - np.median(first), second - np.median(second)])

    def _halves(self, view: Array, sets: Array) -> tuple[Array, Array, Array]:
        """Give the sets' difference on each half of their places, and a mask of the first half."""
        half = np.zeros(len(sets), dtype=bool)
        for members in (sets > 0, sets < 0):
            names = list(dict.fromkeys(self.places[members]))
            half |= members & np.isin(self.places, names[: len(names) // 2])
        one, other = (
            median_row(view[(sets > 0) & own]) - median_row(view[(sets < 0) & own])
            for own in (half, ~half)
        )
        return one, other, half

    def _gap(self, view: Array, sets: Array) -> float:
        """Measure how clearly a signal sets the channels apart; zero if it is too small to matter.

        It is taken from one half and looked for in the other, so that no lead vouches for itself.
        """
        one, other, half = self._halves(view, sets)
        if one @ other <= _MIN_POWER * _typical_power(view[sets != 0]):
            return 0.0
        sizes = np.where(half, view @ other, view @ one)
        first, second = sizes[sets > 0], sizes[sets < 0]
        return float((np.median(first) - np.median(second)) / max(_spread(first), _spread(second)))


def _spread(values: Array) -> float:
    return float(median_abs_deviation(values, scale="normal")) + 1e-300


def _typical_power(view: Array) -> float:
    return float(np.median((view**2).sum(axis=1)))
