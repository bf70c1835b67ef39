"""Test whether a signal is locked to the stimulus."""

import numpy as np

from mne_carla._typing import Array

_EXACT = 14  # up to this many trials, every pattern of signs is tried
_DRAWS = 9999


def smallest_p(n_trials: int) -> float:
    """Give the lowest p-value that `sign_flip_test` can return."""
    return 0.5 ** (n_trials - 1) if n_trials <= _EXACT else 1 / (_DRAWS + 1)


def sign_flip_test(trials: Array, seed: int) -> float:
    """Test the covariance between ``trials`` (n_trials, n_times) by flipping their signs."""
    n_trials = len(trials)
    products = trials @ trials.T
    np.fill_diagonal(products, 0.0)
    if n_trials <= _EXACT:
        flips = np.arange(2 ** (n_trials - 1))[:, None] >> np.arange(n_trials) & 1
    else:
        flips = np.random.default_rng(seed).integers(2, size=(_DRAWS + 1, n_trials))
        flips[0] = 0
    signs = 1.0 - 2 * flips
    statistics = np.einsum("bk,bk->b", signs @ products, signs)
    return float(np.mean(statistics >= statistics[0] - 1e-12 * np.abs(statistics).max()))
