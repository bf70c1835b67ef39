"""The parts of a simulated recording (Huang et al. 2024, section 2.4), in volts."""

import numpy as np
from scipy import signal

from mne_carla._typing import Array

MICRO = 1e-6


def evoked_potential(times: Array, amplitude: float, rng: np.random.Generator) -> Array:
    """Draw a fast and a slow damped sinusoid; their factor is within 20 % of ``amplitude``."""
    t = np.maximum(times, 0.0)

    def wave(decay: tuple[float, float], rise: float, freq: tuple[float, float]) -> Array:
        envelope = np.exp(-t / rng.uniform(*decay)) - np.exp(-t / rise)
        return envelope * np.sin(2 * np.pi * (rng.uniform(*freq) * t - rng.uniform()))

    scale = amplitude * rng.uniform(0.8, 1.2)
    return scale * (wave((0.01, 0.03), 0.005, (8, 12)) + wave((0.06, 0.14), 0.025, (1, 3)))


def brown_noise(shape: tuple[int, ...], sfreq: float, rng: np.random.Generator) -> Array:
    """Draw random walks, high-passed at 0.5 Hz, as strong at any rate as the paper's at 4800 Hz."""
    steps = rng.standard_normal(shape) * (0.4 * MICRO * np.sqrt(4800 / sfreq))
    sos = signal.butter(2, 0.5, "highpass", fs=sfreq, output="sos")
    # A mirrored extension keeps the filter's slow start-up out of the epoch.
    return signal.sosfiltfilt(sos, steps.cumsum(axis=-1), padtype="even", padlen=shape[-1] - 1)


def mains(times: Array, line_freq: float | None, sfreq: float, rng: np.random.Generator) -> Array:
    """Draw mains of 8, 2 and 1 µV at its first harmonics under Nyquist, in random phases."""
    out = np.zeros_like(times)
    for harmonic, amplitude in enumerate((8, 2, 1), start=1):
        phase = rng.uniform()
        if line_freq is not None and harmonic * line_freq < sfreq / 2:
            out += amplitude * MICRO * np.sin(2 * np.pi * (harmonic * line_freq * times - phase))
    return out


def artefact(times: Array, n_channels: int, rng: np.random.Generator) -> Array:
    """Draw each channel's 2 ms burst of 600 Hz."""
    burst = np.sin(2 * np.pi * 600 * times) * ((times >= 0) & (times < 0.002))
    return rng.uniform(47, 53, (n_channels, 1)) * MICRO * burst


def spike(lags: Array) -> Array:
    """Give an interictal spike of height 1 at lag zero, with the slow wave after it."""
    return 0.4 * np.exp(-0.5 * ((lags - 0.1) / 0.05) ** 2) - np.exp(-0.5 * (lags / 0.01) ** 2)
