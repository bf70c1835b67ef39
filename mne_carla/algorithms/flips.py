"""Test whether trials resemble each other more than they would with random signs."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms.agreement import unit_rows

_EXACT = 12  # up to this many trials, every pattern of signs is tried
_DRAWS = 2048
_GROUP = 8  # channels at a time, to stay in cache


def smallest_flip_p(n_trials: int) -> float:
    """Give the lowest p-value that flipping the signs of so many trials can show."""
    return 0.5 ** (n_trials - 1) if n_trials <= _EXACT else 1 / _DRAWS


def flip_test(views: Sequence[Array]) -> Array:
    """Give each channel's p-value for the best of several views (n_channels, n_trials, n_bins).

    Trials are scaled to unit length, so that none outweighs the others. The statistic is the
    largest standardised sum of their products.
    """
    n_channels, n_trials, _ = views[0].shape
    signs, p_values = _signs(n_trials), np.empty(n_channels)
    units = [unit_rows(view) for view in views]
    products = np.stack([unit @ unit.swapaxes(1, 2) for unit in units], axis=1)
    products *= 1 - np.eye(n_trials)
    products /= np.maximum(np.linalg.norm(products, axis=(2, 3), keepdims=True), 1e-30)
    for start in range(0, n_channels, _GROUP):
        flipped = products[start : start + _GROUP].astype(np.float32) @ signs
        statistics = np.einsum("cvkb,kb->cvb", flipped, signs).max(axis=1)
        p_values[start : start + _GROUP] = (statistics >= statistics[:, :1] - 1e-5).mean(axis=1)
    # Flips alone cannot tell a clear response from a huge one, which among 200 channels matters.
    if (lowest := p_values <= smallest_flip_p(n_trials)).any():
        bounds = len(views) * np.min([_rotation_bound(view[lowest]) for view in views], axis=0)
        p_values[lowest] = np.minimum(p_values[lowest], bounds)
    return p_values


@lru_cache(maxsize=16)
def _signs(n_trials: int) -> Array:
    """Give patterns of signs as columns, the first of which flips nothing."""
    if n_trials <= _EXACT:
        flips = np.arange(2 ** (n_trials - 1)) >> np.arange(n_trials)[:, None] & 1
    else:
        flips = np.random.default_rng(0).integers(2, size=(n_trials, _DRAWS))
        flips[:, 0] = 0
    return (1 - 2 * flips).astype(np.float32)


def _rotation_bound(view: Array) -> Array:
    """Bound the chance that a random mix of the trials has as much energy as their mean.

    This is Chernoff's bound on a weighted sum of squared normal variables. It takes the noise to be
    Gaussian, which flipping does not.
    """
    gram = view @ view.swapaxes(1, 2)
    excess = np.linalg.eigvalsh(gram) - gram.sum(axis=(1, 2))[:, None] / view.shape[1]
    excess /= np.maximum(excess[:, -1:], 1e-12 * np.abs(excess).max(axis=1, keepdims=True))
    tilts = 1 - np.geomspace(0.002, 0.95, 24)
    return np.exp(-0.5 * np.log1p(-tilts[:, None, None] * excess).sum(axis=2).max(axis=0))
