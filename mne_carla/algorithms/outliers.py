"""Find what is far larger than the rest, also when several things are."""

import numpy as np

from mne_carla._typing import Array

FEWEST = 4
_GROSS = 4.0  # times a channel's level, beyond which a size has no part in what is usual
_HUGE = 20.0
_MAD = 1.4826


def find_outliers(sizes: Array, threshold: float) -> Array:
    """Mark the ``sizes`` (n_trials, n_channels) that lie so many deviations above their channel's.

    Sizes are skewed, so they are compared by their logarithms. NaN stands for a missing one.
    """
    found, enough = np.zeros(sizes.shape, dtype=bool), (sizes > 0).sum(axis=0) >= FEWEST
    if not enough.any():
        return found
    logs = np.log(np.where(sizes > 0, sizes, np.nan))[:, enough]
    usual = np.where(logs <= _levels(logs) + np.log(_GROSS), logs, np.nan)
    level = np.nanmedian(usual, axis=0)
    spread = _MAD * np.nanmedian(np.abs(usual - level), axis=0)
    # A few trials give a rough spread, which must not fall below that of most channels.
    spread = np.maximum(spread, max(np.median(spread), 1e-6))
    found[:, enough] = logs - level > threshold * spread
    return found


def _levels(logs: Array) -> Array:
    """Give each channel's lower quartile, unless the other channels speak for another level.

    That is its median if some trials dropped out, and its least size if nearly all are spoiled.
    """
    least, low, middle = np.nanquantile(logs, [0, 0.25, 0.5], axis=0)
    typical = np.median(low)
    away = np.abs(low - typical)
    dropped = (middle - low > np.log(2)) & (np.abs(middle - typical) < away + np.log(_GROSS))
    spoiled = (low - least > np.log(_HUGE)) & (np.abs(least - typical) < away)
    return np.select([spoiled, dropped], [least, middle], low)
