"""How far channels lie from a group of them, and how far noise alone would put them."""

from dataclasses import dataclass

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms.spikes import Screened

MIN_TRIALS = 3  # to tell a response from noise by the trials alone
_RIDGE = 0.02  # of the mean noise power, added before whitening
_LOUDER = 1.5  # how much the background's power may rise after a pulse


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
