"""Find what repeats with every pulse but is no response, and take it out of the trials.

Signals are (n_channels, n_trials, n_bins), with zeros in the trials that are not good.
"""

from collections.abc import Callable

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms.agreement import unit_rows

_FEWEST_CHANNELS = 12  # to tell what most channels have from responses
_LARGEST_REMAINS = 50e-6  # V
_MAD = 1.48
_PATTERNS = 5  # of the artefact's waveform, which differs a little between channels
_MOST = 2.0  # times its predicted size, up to which a waveform is taken for ringing
_RINGING = (0.04, 0.08)  # s after the pulse, between which ringing fades
_SLOW_DECAYS = (0.03, 0.08, 0.3)  # s
_EARLY = 12  # bins
_SKILL = 0.2
_OWN_SHARE = 0.2
_MOST_REMAINS = 2
_AGREEMENT = 0.65


def without_shapes(signals: Array, shapes: Array) -> Array:
    """Project each channel's own ``shapes`` (n_channels, n_shapes, n_bins) out of its trials."""
    shapes = unit_rows(shapes)
    return signals - signals @ np.linalg.pinv(shapes, 1e-6) @ shapes


def predict_ringing(artefacts: Array, means: Array, times: Array) -> Array:
    """Predict from each channel's artefact what follows it, as it does on the other channels.

    A filter answers the same pulse with the same ringing everywhere, while responses have no such
    tie to the artefact. ``artefacts`` and ``means`` have a row for each channel.
    """
    if len(means) < _FEWEST_CHANNELS:
        return np.zeros_like(means)
    sizes = artefacts @ np.linalg.svd(unit_rows(artefacts), full_matrices=False)[2][:_PATTERNS].T
    predicted = np.zeros_like(means)
    for _ in range(6):
        # Responders fit badly, and so lose their say.
        misfit = np.var(means - predicted, axis=1)
        weighted = sizes / np.maximum(misfit, np.quantile(misfit, 0.25) + 1e-30)[:, None]
        inverse = np.linalg.pinv(sizes.T @ weighted, 1e-8, hermitian=True)
        own = np.einsum("cj,jk,ck->c", sizes, inverse, weighted)[:, None]
        fitted = sizes @ inverse @ (weighted.T @ means)
        predicted = (fitted - own * means) / np.maximum(1 - own, 1e-3)
    if _skill(predicted, means) < _SKILL:
        return np.zeros_like(means)
    # With a small say of its own, a channel is not left with the others' noise as well.
    predicted += np.minimum(own, _OWN_SHARE) * (means - predicted)
    # Later on only a slow decay can be the artefact's, so no response is ever wholly predicted.
    late = np.sin(np.interp(times, _RINGING, [0, np.pi / 2])) ** 2
    decays = np.exp(-times / np.array(_SLOW_DECAYS)[:, None]) * late
    return predicted * (1 - late) + (predicted * late) @ np.linalg.pinv(decays, 1e-6) @ decays


def _skill(predicted: Array, means: Array) -> float:
    """Correlate the first slopes of the larger half of the predictions with the real ones."""
    slopes = [np.diff(x[:, :_EARLY], axis=1) for x in (predicted, means)]
    sizes = [np.linalg.norm(x, axis=1) + 1e-300 for x in slopes]
    larger = sizes[0] / sizes[1] >= np.median(sizes[0] / sizes[1])
    return float((unit_rows(slopes[0]) * unit_rows(slopes[1])).sum(axis=1)[larger].mean())


def explains(ringing: Array, signals: Array, good: Array) -> Array:
    """Mark the channels that have no more of their ``ringing`` (n_channels, n_bins) than is due."""
    energy = np.maximum((ringing**2).sum(axis=1, keepdims=True), 1e-300)
    sizes, counts = np.einsum("ckt,ct->ck", signals, ringing / energy), good.sum(axis=1).clip(2)
    mean = sizes.sum(axis=1) / counts
    error = np.linalg.norm((sizes - mean[:, None]) * good, axis=1) / (counts - 1)
    return np.abs(mean) <= _MOST + 4 * error


def find_remains(signals: Array, good: Array, whiten: Callable[[Array], Array]) -> list[Array]:
    """Find small waveforms that most channels have, as arrays (n_channels, n_bins).

    An imperfect reference leaves those: the same on all channels if it took in a responder, and in
    sizes of either sign if the amplifiers' gains differ. A channel that has far more of a waveform
    than the others gets zeros, since there it is a response. ``whiten`` must be the same for all
    channels, so that a waveform stays the same on each.
    """
    halves = np.stack([_mean(signals[:, k::2], good[:, k::2]) for k in (0, 1)], axis=1)
    means = halves.mean(axis=1)
    small = np.ptp(means, axis=1) < 2 * _LARGEST_REMAINS
    if small.sum() < _FEWEST_CHANNELS:
        return []
    white, found = whiten(halves.reshape(1, -1, halves.shape[2])).reshape(len(halves), 2, -1), []
    for _ in range(_MOST_REMAINS):
        scales = 1 / np.maximum(np.linalg.norm(white, axis=2).sum(axis=1, keepdims=True), 1e-30)
        a, b = ((white[:, k] * scales)[small] for k in (0, 1))
        weights = _main_weights(white[small])
        shape, whitened = weights @ means[small], weights @ white[small].mean(axis=1)
        sizes = white.mean(axis=1) @ whitened / max(whitened @ whitened, 1e-300)
        if _agreement(a, b) >= _AGREEMENT:
            centre = np.median(sizes[small])
            reach = abs(centre) + 4.5 * _MAD * np.median(np.abs(sizes[small] - centre))
            within = (np.abs(sizes) <= reach) & (
                np.abs(sizes) * np.ptp(shape) < 2 * _LARGEST_REMAINS
            )
            found.append(np.outer(within, shape))
        white, means = without_shapes(white, whitened[None, None]), means - np.outer(sizes, shape)
    return found


def _main_weights(halves: Array) -> Array:
    """Weigh the channels so that their sum is the waveform that most of them have."""
    means = halves.mean(axis=1)
    misfit = (halves**2).sum(axis=(1, 2))
    for _ in range(4):
        scales = 1 / np.sqrt(np.maximum(misfit, np.quantile(misfit, 0.25)) + 1e-300)
        weights, _, axes = np.linalg.svd(means * scales[:, None], full_matrices=False)
        misfit = (without_shapes(halves, axes[None, :1]) ** 2).sum(axis=(1, 2))
    return weights[:, 0] * scales


def _mean(signals: Array, good: Array) -> Array:
    return signals.sum(axis=1) / good.sum(axis=1, keepdims=True).clip(1)


def _agreement(a: Array, b: Array) -> float:
    """Give the share of channels on which two halves of the trials agree in their main waveform."""
    # The waveform of one half is looked for in the other, where chance cannot have shaped it.
    axes = [np.linalg.svd(half, full_matrices=False)[2][0] for half in (a, b)]
    return float(np.mean([(a @ axis) * (b @ axis) > 0 for axis in axes]))
