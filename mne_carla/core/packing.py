"""Signals as short text, which a report's scripts unpack and draw."""

import base64
from typing import Any

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms.outliers import bin_times


def pack(rows: Array) -> dict[str, Any]:
    """Give rows as ``values`` in base64 of int8, and the size of each one's step as ``scales``."""
    rows = np.nan_to_num(np.atleast_2d(rows))
    scales = np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-9) / 127
    return {
        "scales": [float(f"{scale:.3g}") for scale in scales.ravel()],
        "values": base64.b64encode(np.rint(rows / scales).astype(np.int8).tobytes()).decode(),
    }


def shrink(times: Array, signals: Array, count: int) -> tuple[Array, Array]:
    """Average signals down to a number of evenly spaced times, if they have more."""
    times, binned = bin_times(times, count), bin_times(np.nan_to_num(signals), count)
    even = np.linspace(times[0], times[-1], len(times))  # bins may differ by a sample
    return even, binned @ np.array([np.interp(even, times, unit) for unit in np.eye(len(times))])
