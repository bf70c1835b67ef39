"""The largest group of channels whose evoked responses agree within noise.

This method is the package's own; ``doc/methods.rst`` gives its steps and their reasons. The
constants were chosen on simulated responses in one real recording.
"""

from typing import NamedTuple

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms._threads import serial_blas

MIN_TRIALS = 3
_BINS = 72  # time bins of the window; few enough to estimate the noise's covariance over time
_RIDGE = 0.02  # of the mean noise power, added before whitening
_CORE, _SURROUND = 2.5, 8.0  # widths in standard errors
_COMPACT = 0.8  # the share of its surround that the core of a group in true agreement holds


class Consensus(NamedTuple):
    """A group's mask, each channel's distance from it, and the runner-up's relative support."""

    members: Array
    distances: Array
    rival: float


def find_consensus(signals: Array, good: Array) -> Consensus:
    """Find the channels that share one evoked response.

    Parameters
    ----------
    signals : array, shape (n_trials, n_channels, n_times)
        Centred, and zero where not good.
    good : array of bool, shape (n_trials, n_channels)
        Each channel has at least two good trials.

    Returns
    -------
    Consensus
        The distances are cross-trial covariances of the difference from the group's mean.
    """
    edges = np.linspace(0, signals.shape[-1], min(_BINS, signals.shape[-1]) + 1).astype(int)
    binned = np.add.reduceat(signals, edges[:-1], axis=-1) / np.diff(edges)
    with serial_blas():
        means, noise = _split_evoked(binned, good)
        stacked = noise.swapaxes(0, 1).reshape(len(means), -1)
        noise_gram = stacked @ stacked.T / (means.shape[1] - 1)
        signal_gram = means @ means.T / (means.shape[1] - 1) - noise_gram
        pair_noise = _pairwise(noise_gram)[np.triu_indices(len(means), 1)]
        # The second term serves data without noise.
        tolerance = max(np.median(pair_noise), 1e-12 * np.trace(signal_gram) / len(means), 1e-300)
        distances = _pairwise(signal_gram)
        affinity = np.exp(-np.clip(distances, 0, 700 * tolerance) / tolerance)
        centres, support, amplitudes, errors = _weigh_groups(means, noise, affinity)

    best = int(np.argmax(support))
    on_level = np.abs(amplitudes - centres[best]) < _CORE * errors
    members = (distances[best] < tolerance) & on_level
    members[best] = True
    for _ in range(5):  # the group's mean is a less noisy centre than any one channel
        moved = (_from_group(signal_gram, members) < tolerance) & on_level
        if moved.sum() < 2:
            break
        members = moved
    from_group = _from_group(signal_gram, members)
    elsewhere = support[from_group > 4 * tolerance]
    return Consensus(members, from_group, float(elsewhere.max(initial=0.0) / support[best]))


def _split_evoked(signals: Array, good: Array) -> tuple[Array, Array]:
    """Fit a response per channel plus a common signal per trial.

    Returns the responses, and the residuals scaled so that their squares sum over trials to the
    variance of a response's estimate. A plain mean would not do: a channel that lacks a trial
    would differ from the others by that trial's common noise.
    """
    weights, count = good[..., None], good.sum(axis=0)[:, None]
    common = np.zeros((len(signals), 1, signals.shape[-1]))
    for _ in range(1 if good.all() else 12):
        means = ((signals - common) * weights).sum(axis=0) / count
        common = ((signals - means) * weights).sum(axis=1, keepdims=True)
        common /= np.maximum(weights.sum(axis=1, keepdims=True), 1)
    residuals = (signals - means - common) * weights
    return means - means.mean(axis=0), residuals / np.sqrt(count * (count - 1))


def _pairwise(gram: Array) -> Array:
    return np.diag(gram)[:, None] + np.diag(gram) - 2 * gram


def _from_group(gram: Array, members: Array) -> Array:
    weights = members / members.sum()
    return np.diag(gram) - 2 * gram @ weights + weights @ gram @ weights


def _unit_rows(matrix: Array) -> Array:
    norms = np.linalg.norm(matrix, axis=-1, keepdims=True)
    return np.divide(matrix, norms, out=np.zeros_like(matrix), where=norms > 0)


def _weigh_groups(means: Array, noise: Array, affinity: Array) -> tuple[Array, ...]:
    """Score the group around each channel along the commonest response waveform.

    Whitening makes small copies of that waveform stand out. Quiet channels then share one
    amplitude, while responders spread, however alike they look by distance.
    """
    _, n_channels, n_bins = noise.shape
    samples = _unit_rows(noise.swapaxes(0, 1).reshape(n_channels, -1)).reshape(-1, n_bins)
    powers, axes = np.linalg.eigh(samples.T @ samples)
    whitener = axes / np.sqrt(np.maximum(powers, 0) + (_RIDGE * powers.mean() or 1.0))
    shapes = _unit_rows(means @ whitener)
    projector = whitener @ np.linalg.eigh(shapes.T @ shapes)[1][:, -1]
    amplitudes = means @ projector
    variances = np.sum((noise @ projector) ** 2, axis=0)
    # A few trials give a rough variance, so meet the typical one halfway.
    errors = np.sqrt((variances + np.median(variances)) / 2)
    errors = np.maximum(errors, 1e-6 * np.abs(amplitudes).max() or 1.0)

    weights = affinity * (errors.min() / errors)
    centres = amplitudes
    for _ in range(15):  # mean shift
        pull = weights / errors * np.exp(-0.5 * ((amplitudes - centres[:, None]) / errors) ** 2)
        centres = pull @ amplitudes / pull.sum(axis=1)
    squares = ((amplitudes - centres[:, None]) / errors) ** 2
    core, surround = (
        (weights * np.exp(-((squares / width**2) ** 2))).sum(axis=1) for width in (_CORE, _SURROUND)
    )
    return centres, core * np.minimum(1, core / surround / _COMPACT) ** 2, amplitudes, errors
