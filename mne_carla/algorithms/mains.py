"""Fit the mains away from the pulse, so that it can be subtracted without ringing."""

from dataclasses import dataclass

import numpy as np
from scipy.signal.windows import tukey

from mne_carla._typing import Array

_HARMONICS = 10
_BEFORE = -0.025  # s; the fit stays out of what follows, for the artefact's sake
_AFTER = (0.1, 0.05)  # s; until then responses are sharp enough to pass for mains, if room allows
_CYCLES = 3  # the least that a stretch must hold to be fitted
_OFFSETS = np.arange(-20, 21) * 0.05  # Hz from the nominal frequency, for grids and clocks adrift


@dataclass(frozen=True, eq=False)
class MainsFit:
    """A linear fit: the mains in ``signals`` is ``sizes(signals) @ waves``."""

    filters: Array
    waves: Array

    def sizes(self, signals: Array) -> Array:
        """Give each wave's size in each of ``signals`` (n_signals, n_times)."""
        return (self.filters.T @ signals.T).T  # BLAS is faster this way round


def fit_mains(examples: Array, times: Array, sfreq: float, line_freq: float) -> MainsFit | None:
    """Prepare the least-squares fit of the mains and its harmonics.

    Parameters
    ----------
    examples : array, shape (n_signals, n_times)
        Finite signals, from which the exact frequency is taken.
    times : array, shape (n_times,)
        In seconds from the pulse.
    sfreq, line_freq : float
        The sampling rate and the nominal mains frequency.

    Returns
    -------
    MainsFit | None
        None if there are too few samples away from the pulse.
    """
    shortest = _CYCLES * sfreq / line_freq
    before = np.flatnonzero(times < _BEFORE)
    for start in _AFTER:
        stretches = [s for s in (before, np.flatnonzero(times > start)) if len(s) >= shortest]
        if stretches:
            break
    else:
        return None

    # Tapers and a trend for each stretch keep offsets and slow waves out of the fit.
    weights, trends = np.zeros(len(times)), np.zeros((3 * len(stretches), len(times)))
    for k, stretch in enumerate(stretches):
        weights[stretch] = tukey(len(stretch) + 2, 0.5)[1:-1]
        trends[3 * k : 3 * k + 3, stretch] = np.vander(np.linspace(-1, 1, len(stretch)), 3).T

    freq = _exact_frequency(examples, times, line_freq, weights, trends)
    harmonics = [k for k in range(1, _HARMONICS + 1) if k * line_freq + 2 < sfreq / 2]
    waves = _sinusoids(freq * np.array(harmonics), times)
    # A slow change of size and phase can be followed between two stretches, but not beyond one.
    if len(stretches) == 2:
        waves = np.vstack([waves, waves * times / np.ptp(times)])
    return MainsFit(_solve(np.vstack([waves, trends]), weights)[:, : len(waves)], waves)


def _sinusoids(freqs: Array, times: Array) -> Array:
    phases = 2 * np.pi * np.outer(freqs, times)
    return np.vstack([np.cos(phases), np.sin(phases)])


def _solve(design: Array, weights: Array) -> Array:
    """Give the matrix that takes a signal to its weighted least-squares coefficients."""
    weighted = design * weights
    return weighted.T @ np.linalg.pinv(weighted @ design.T, 1e-10, hermitian=True)


def _exact_frequency(
    examples: Array, times: Array, line_freq: float, weights: Array, trends: Array
) -> float:
    """Find where the line peaks. Without a clear line there, the nominal frequency stays."""
    detrended = (examples - examples @ _solve(trends, weights) @ trends) * weights
    freqs = line_freq + np.concatenate([_OFFSETS, [-7, -5, 5, 7]])
    power = ((detrended @ _sinusoids(freqs, times).T) ** 2).reshape(len(examples), 2, -1)
    line, flanks = np.split(power.sum(axis=(0, 1)), [len(_OFFSETS)])
    top = int(np.clip(line.argmax(), 1, len(line) - 2))
    curve = np.polyfit(_OFFSETS[top - 1 : top + 2], line[top - 1 : top + 2], 2)
    if not (curve[0] < 0 and line[top] == line.max() > 5 * flanks.mean()):
        return line_freq
    offset = -curve[1] / (2 * curve[0])
    gain = np.polyval(curve, offset) - line[len(line) // 2]
    return line_freq + float(offset) if gain > flanks.mean() else line_freq
