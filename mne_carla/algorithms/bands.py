"""The frequency bands of Li et al. (2018)."""

from typing import Any

import numpy as np
from scipy import signal

from mne_carla._checks import check_interval, check_option
from mne_carla._typing import Array

BANDS = {
    "delta": (0.5, 4.0),
    "theta": (4.0, 8.0),
    "alpha": (8.0, 12.0),
    "beta": (12.0, 30.0),
    "gamma": (30.0, 60.0),
    "broadband": (60.0, 140.0),
}


def band_signal(signals: Array, sfreq: float, band: Any, power: bool) -> Array:
    """Band-pass with a sixth-order Butterworth filter, forward and back; or give the power."""
    if isinstance(band, str):
        check_option("band", band, BANDS)
    low, high = BANDS[band] if isinstance(band, str) else check_interval("band", band)
    if low <= 0 or high >= sfreq / 2:
        raise ValueError(f"The band {low:g}–{high:g} Hz does not fit data sampled at {sfreq:g} Hz.")
    if not signals.size:
        return signals
    filtered = signal.sosfiltfilt(
        signal.butter(3, [low, high], "bandpass", fs=sfreq, output="sos"), signals
    )
    return np.abs(signal.hilbert(filtered)) ** 2 if power else filtered
