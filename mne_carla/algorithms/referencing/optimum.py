"""Where to stop on the ζ curve (Huang et al. 2024, section 3.1)."""

import math
from numbers import Integral

import numpy as np

from mne_carla._typing import Array


def smallest_size(min_channels: float, n_channels: int) -> int:
    """Turn a count or a fraction of the channels into the smallest subset size, at least 2."""
    if isinstance(min_channels, Integral):
        return max(2, int(min_channels))
    return max(2, math.ceil(round(min_channels * n_channels, 9)))


def share_size(fraction: float, n_channels: int) -> int:
    """Round a fixed share of the channels to the nearest count of at least one."""
    return max(1, int(fraction * n_channels + 0.5))


def global_optimum(zeta: Array, floor: int) -> int:
    """Find the size, from ``floor`` up, with the highest mean of ``zeta`` (n_boot, N - 1)."""
    return floor + int(np.argmax(zeta.mean(axis=0)[floor - 2 :]))


def first_peak(zeta: Array, floor: int, alpha: float) -> int:
    """Find the first local maximum, from ``floor`` up, that a significant fall follows."""
    if len(zeta) == 1:
        return global_optimum(zeta, floor)
    curve = zeta.mean(axis=0)
    peak = floor - 2
    while True:
        while peak + 1 < len(curve) and curve[peak + 1] > curve[peak]:
            peak += 1
        higher = peak + np.flatnonzero(curve[peak:] > curve[peak])
        if not len(higher):
            return peak + 2
        trough = peak + int(np.argmin(curve[peak : higher[0]]))
        if np.quantile(zeta[:, trough, None] - zeta[:, peak], 1 - alpha) < 0:
            return peak + 2
        peak = int(higher[0])
