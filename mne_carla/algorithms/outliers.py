"""Find what is far larger than the rest, also when several things are."""

import numpy as np

from mne_carla._typing import Array

_FEWEST = 4
_GROSS = 4.0  # times the lower quartile, beyond which a size has no part in what is usual
_MAD = 1.4826


def find_outliers(sizes: Array, threshold: float) -> Array:
    """Mark the ``sizes`` (n_trials, n_channels) that lie so many deviations above their channel's.

    Sizes are skewed, so they are compared by their logarithms. NaN stands for a missing one.
    """
    found, enough = np.zeros(sizes.shape, dtype=bool), (sizes > 0).sum(axis=0) >= _FEWEST
    if not enough.any():
        return found
    logs = np.log(np.where(sizes > 0, sizes, np.nan))[:, enough]
    usual = np.where(logs <= np.nanquantile(logs, 0.25, axis=0) + np.log(_GROSS), logs, np.nan)
    level = np.nanmedian(usual, axis=0)
    spread = _MAD * np.nanmedian(np.abs(usual - level), axis=0)
    # A few trials give a rough spread, which must not fall below that of most channels.
    spread = np.maximum(spread, max(np.median(spread), 1e-6))
    found[:, enough] = logs - level > threshold * spread
    return found
