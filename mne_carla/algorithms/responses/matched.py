"""Look for a response of any shape with a bank of matched filters, on whitened signals.

Signals are (n_channels, n_trials, n_bins).

A channel's baseline says how much noise passes each filter. So three trials can show a response,
which their own spread, with its two degrees of freedom, could not.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.special import chdtrc, ndtri, stdtr, stdtrit

from mne_carla._typing import Array
from mne_carla.algorithms.referencing.agreement import unit_rows

ORDER = 6
_SPACING = 1.5  # widths from one peak of the bank to the next
_POWER_FACTOR = 1.4  # by which recorded responses must be larger than the model, to be found alike
_USUAL_WIDTH = 0.25  # of its latency: the standard deviation of an evoked peak


def fit_predictors(baseline: Array) -> Array:
    """Give each channel's weights that predict a bin from the ``ORDER`` before it."""
    centred = baseline - baseline.mean(axis=2, keepdims=True)
    # Each trial counts alike, so that a spike in one does not shape the filter.
    lagged = sliding_window_view(unit_rows(centred), ORDER + 1, axis=2)
    rows = (own.reshape(-1, ORDER + 1) for own in lagged)  # each is a copy, so one at a time
    gram = np.reshape([own.T @ own for own in rows], (-1, ORDER + 1, ORDER + 1))
    ridge = (1e-5 * gram[:, :1, :1] + 1e-30) * np.eye(ORDER)
    return np.linalg.solve(gram[:, :-1, :-1] + ridge, gram[:, :-1, -1:])[..., 0]


def innovations(signals: Array, predictors: Array) -> Array:
    """Give what cannot be predicted of each bin but the first ``ORDER``."""
    weights = np.append(-predictors, np.ones((len(predictors), 1)), axis=1)
    lagged = sliding_window_view(signals, ORDER + 1, axis=2)
    if len(signals) == 1:  # the same signals for all channels
        return np.tensordot(weights, lagged[0], (1, 2))
    return np.einsum("ckto,co->ckt", lagged, weights)


def whiten(signals: Array, predictors: Array, gap: int) -> Array:
    """Give what cannot be predicted of the bins after a gap, as uncorrelated values.

    ``signals`` holds the last ``ORDER`` bins before the gap, and then those after it. Whatever lay
    in the gap has no part in the result.
    """
    count = min(ORDER, signals.shape[2] - ORDER)
    # Each bin as a sum over the known bins and the surprises since.
    terms = np.tile(np.eye(ORDER + gap + count), (len(predictors), 1, 1))
    for k in range(ORDER, ORDER + gap + count):
        terms[:, k] += np.einsum("co,coj->cj", predictors, terms[:, k - ORDER : k])
    forecast, surprises = terms[:, -count:, :ORDER], terms[:, -count:, ORDER:]
    errors = signals[..., ORDER : ORDER + count] - signals[..., :ORDER] @ forecast.swapaxes(1, 2)
    root = np.linalg.qr(surprises.swapaxes(1, 2), mode="r")
    first = errors @ np.linalg.inv(root) * np.sign(np.diagonal(root, axis1=1, axis2=2))[:, None]
    if signals.shape[2] == ORDER + count:
        return first
    return np.concatenate([first, innovations(signals[..., ORDER:], predictors)], axis=2)


def peak_bank(times: Array) -> tuple[Array, Array]:
    """Give Gaussian peaks of all widths and latencies on some bins, and the weight of each.

    The weights add up to one. They favour peaks that widen with their latency, as evoked ones do.
    After the last one with a weight comes a chain of such peaks, whose evidence is summed.
    """
    peaks, weights, width = [], [], _SPACING * (times[1] - times[0]) / 2
    while 3 * width < times[-1]:
        latencies = np.arange(times[0], times[-1], _SPACING * width) + _SPACING * width / 2
        latencies = latencies[latencies > _SPACING * width]  # a peak starts after the pulse
        peaks.append(np.exp(-0.5 * ((times - latencies[:, None]) / width) ** 2))
        weights.append(np.minimum(width / latencies, _USUAL_WIDTH) ** 2)
        width *= 2
    first = max(times[0], 3 * (times[1] - times[0]))
    chain = first * np.exp(np.arange(0, np.log(times[-1] / first) + 1e-9, _SPACING * _USUAL_WIDTH))
    peaks.append(np.exp(-0.5 * ((times / chain[:, None] - 1) / _USUAL_WIDTH) ** 2))
    return np.vstack(peaks), np.concatenate(weights) / sum(own.sum() for own in weights)


@dataclass(frozen=True, eq=False)
class Matches:
    """What the filters find in the mean of each channel; all are (n_channels, n_filters).

    ``errors`` are the standard errors of the ``sizes``, and ``floors`` what they would be without a
    response that varies. ``expected`` are the sizes of a model response.
    """

    sizes: Array
    errors: Array
    floors: Array
    freedom: Array
    expected: Array

    def p_values(self, weights: Array) -> Array:
        """Join the filters' p-values by their weighted harmonic mean (Wilson 2019).

        Half of the weight goes to the χ² of the chain and of its first half, since a response has
        several peaks.
        """
        each = (2 * stdtr(self.freedom, -self.sizes / self.errors)).clip(1e-300)
        sums = np.cumsum(ndtri(each[:, len(weights) :] / 2) ** 2, axis=1)
        counts = np.array([(sums.shape[1] + 1) // 2, sums.shape[1]])
        chains = chdtrc(counts, sums[:, counts - 1]).clip(1e-300)
        return np.minimum(2 / (1 / each[:, : len(weights)] @ weights + (1 / chains).mean(1)), 1)

    def detectable(self, weights: Array, level: float) -> Array:
        """Give the factor at which the model response reaches a p-value four times in five."""
        best = (self.expected / self.floors)[:, : len(weights)].argmax(axis=1)
        freedom, floors, expected = (
            values[np.arange(len(best)), best]
            for values in (self.freedom, self.floors, self.expected)
        )
        needed = stdtrit(freedom, 0.8) - stdtrit(freedom, level * weights[best] / 2)
        return _POWER_FACTOR * needed * floors / expected.clip(1e-300)


def unit_filters(peaks: Array, n_weighted: int) -> Array:
    """Scale each channel's whitened peaks to unit length, and make the chain's orthogonal."""
    chain = np.linalg.qr(peaks[:, n_weighted:].swapaxes(1, 2))[0].swapaxes(1, 2)
    return np.concatenate([unit_rows(peaks[:, :n_weighted]), chain], axis=1)


def match(
    filters: Array, window: Array, model: Array, baseline: Array, n_rest: int, shares: Array
) -> Matches:
    """Pass whitened trials through each channel's ``filters`` (n_channels, n_filters, n_bins).

    ``window`` and ``baseline`` are (n_channels, n_trials, n_bins), and ``model`` has one trial. The
    last ``n_rest`` bins of the baseline are free of the response to the pulse before. ``shares``
    (n_channels, n_polarities, n_trials) marks the trials of each polarity.
    """
    # Both polarities count alike, so that the artefact cancels. Their difference is no noise.
    counts = shares.sum(axis=2, keepdims=True)
    averaging, n_polarities = shares / counts.clip(1), (counts > 0).sum(axis=1).clip(1)
    mean = (averaging.sum(axis=1) / n_polarities)[:, None]
    n_free = (counts.sum(axis=1) - n_polarities).clip(1)
    precision = (mean**2).sum(axis=2).clip(1e-30)

    def residuals(values: Array) -> Array:
        return values - shares.swapaxes(1, 2) @ (averaging @ values)

    # A trial with a spike or a burst counts for less. What the others have too is neither.
    others = unit_rows(shares.swapaxes(1, 2) @ (shares @ window) - window)
    shared, at_rest = (window * others).sum(axis=2), (baseline**2).sum(axis=2)
    own = ((window**2).sum(axis=2) - shared**2).clip(0)
    # Nor is it if a large response varies. Its trials would count so unequally that one decides.
    noise = np.minimum(own, at_rest * window.shape[2] / baseline.shape[2])
    own = np.where(shared > np.sqrt(own), noise, own)
    scales = np.sqrt((own + at_rest) / (window.shape[2] + baseline.shape[2]))
    scales = np.divide(1, scales, out=np.zeros_like(scales), where=scales > 0)[..., None]
    usual = averaging @ scales  # must be the same for both polarities, or the artefact is left
    least = usual.min(axis=1, keepdims=True, where=counts > 0, initial=usual.max())
    scales *= shares.swapaxes(1, 2) @ (least / np.where(usual > 0, usual, 1))
    outputs = window @ filters.swapaxes(1, 2) * scales
    baseline = unit_rows(baseline) * np.sqrt(baseline.shape[2])

    length = fft.next_fast_len(max(baseline.shape[2], filters.shape[2]), real=True)
    gains = _power(filters, length) / length
    sides = np.where(2 * np.arange(gains.shape[2]) % length, 2.0, 1.0)  # negative frequencies count
    background = _power(residuals(baseline), length).sum(axis=1) / baseline.shape[2] / n_free
    rest = baseline[..., -n_rest:]
    locked = _power(mean @ rest, length)[:, 0] / rest.shape[2]
    # The noise is the largest of what the baseline's trials, its mean and the window's trials show.
    spectra = np.stack([background * precision, locked], axis=2) * sides[:, None]
    floors = (gains @ spectra).max(axis=2)
    # The whitening was fitted to this baseline, and so does less well on the window.
    n_fitted = baseline.shape[2] * counts.sum(axis=1)
    floors *= (n_fitted + ORDER) / (n_fitted - ORDER).clip(1)
    spread = (residuals(outputs) ** 2).sum(axis=1) / n_free * precision
    n_independent = baseline.shape[2] / length / (gains**2 @ sides).clip(1e-30)
    return Matches(
        sizes=np.abs(mean @ outputs)[:, 0],
        errors=np.sqrt(np.maximum(floors, spread)) + 1e-30,
        floors=np.sqrt(floors) + 1e-30,
        freedom=(n_independent + 1) * (n_free + n_polarities),
        expected=np.abs(mean @ scales * model @ filters.swapaxes(1, 2))[:, 0],
    )


def _power(signals: Array, length: int) -> Array:
    spectra = fft.rfft(signals, length)
    return spectra.real**2 + spectra.imag**2
