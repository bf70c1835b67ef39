"""CARLA's anticorrelation statistic ζ, for every subset size and bootstrap."""

from collections.abc import Sequence

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms._threads import run_threaded

MAX_CHANNELS = 1024  # time grows with the cube of the count
_BATCH = 10  # resamples averaged in one pass over the trials


def draw_resamples(n_trials: int, n_boot: int, seed: int | None) -> Array:
    """Draw trial indices with replacement, (n_boot, n_trials); one row for a single trial."""
    if n_trials == 1:
        return np.zeros((1, 1), dtype=int)
    return np.random.default_rng(seed).integers(n_trials, size=(n_boot, n_trials))


def compute_zeta(signals: Array, good: Array, resamples: Array) -> Array:
    """Compute ζ on each resample's trial mean.

    For the first n channels, ζ is the lowest, over channels i, of the mean Fisher z between i
    and the other channels after those are re-referenced to the n channels' average.

    Parameters
    ----------
    signals : array, shape (n_trials, n_channels, n_times)
        In rank order, centred, and zero where not good.
    good : array of bool, shape (n_trials, n_channels)
        A channel's mean is over its good trials in the resample, or over all its good trials if
        the resample drew none.
    resamples : array of int, shape (n_boot, n_trials)
        Trial indices.

    Returns
    -------
    array, shape (n_boot, n_channels - 1)
        For subset sizes 2…n_channels.
    """
    from mne_carla.algorithms._kernels import zeta_curve

    n_trials, n_channels, n_times = signals.shape
    weights = np.array([np.bincount(row, minlength=n_trials) / len(row) for row in resamples])
    flat = signals.reshape(n_trials, -1)
    partial = np.flatnonzero(~good.all(axis=0))
    overall = signals[:, partial].sum(axis=0) / good[:, partial].sum(axis=0)[:, None]
    zeta = np.empty((len(resamples), n_channels - 1))

    def work(starts: Sequence[int]) -> None:
        buffer = np.empty((_BATCH, n_channels * n_times))
        for start in starts:
            batch = weights[start : start + _BATCH]
            np.matmul(batch, flat, out=buffer[: len(batch)])
            for offset, weight in enumerate(batch):
                means = buffer[offset].reshape(n_channels, n_times)
                share = weight @ good[:, partial]
                means[partial[share > 0]] /= share[share > 0, None]
                means[partial[share == 0]] = overall[share == 0]
                means[1:] -= means[0]
                zeta_curve(means @ means.T, zeta[start + offset])

    run_threaded(work, range(0, len(resamples), _BATCH))
    return zeta
