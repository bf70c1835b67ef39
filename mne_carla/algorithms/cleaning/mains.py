"""Fit the mains away from the pulse, so that it can be subtracted without ringing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.signal.windows import tukey

from mne_carla._typing import Array, Window
from mne_carla.algorithms.masks import runs_of

_HARMONICS = 10
_FOLDED = 15  # the last harmonic that is looked for where it folds below the Nyquist frequency
_LOWEST = 10.0  # Hz; a slower sinusoid cannot be told from a response
_FLANKS = np.array([-7, -5.5, -4, -2.5, 2.5, 4, 5.5, 7])  # Hz from a line
_CLEAR = (3.0, 30.0)  # times its flanks' power, that a line has on most channels or on any
_BEFORE = -0.025  # s; the fit stays out of what follows, for the artefact's sake
_AFTER = (0.1, 0.05)  # s; until then responses are sharp enough to pass for mains, if room allows
_TAPER = 0.03  # s
_CYCLES = 3  # the least that a stretch must hold to be fitted
_OFFSETS = np.arange(-20, 21) * 0.05  # Hz from the nominal frequency, for grids and clocks adrift


@dataclass(frozen=True, eq=False)
class MainsFit:
    """A linear fit: the mains in ``signals`` is ``sizes(signals) @ waves``, at ``freqs``."""

    filters: Array
    waves: Array
    freqs: Sequence[float]

    def sizes(self, signals: Array) -> Array:
        """Give each wave's size in each of ``signals`` (n_signals, n_times)."""
        return (self.filters.T @ signals.T).T  # BLAS is faster this way round


def fit_mains(
    examples: Array,
    means: Array,
    times: Array,
    sfreq: float,
    line_freq: float,
    others: Sequence[Window] = (),
) -> MainsFit | None:
    """Prepare the least-squares fit of the mains and its harmonics.

    The exact frequency, near ``line_freq``, is taken from ``examples`` (n_signals, n_times), and
    folded harmonics are looked for in the mean responses ``means`` (n_channels, n_times). Both are
    finite, and on ``times`` in seconds from the pulse. The fit also stays away from ``others``, the
    periods of other pulses' artefacts. It is None if there is nothing to fit, or too few samples
    away from the pulses.
    """
    if not (stretches := _stretches(times, others, _CYCLES * sfreq / line_freq)):
        return None
    # Tapers and a trend for each stretch keep offsets and slow waves out of the fit.
    weights, trends = np.zeros(len(times)), np.zeros((3 * len(stretches), len(times)))
    for k, stretch in enumerate(stretches):
        weights[stretch] = tukey(len(stretch) + 2, 0.5)[1:-1]
        trends[3 * k : 3 * k + 3, stretch] = np.vander(np.linspace(-1, 1, len(stretch)), 3).T
    slopes = _solve(trends, weights)
    examples, means = ((x - x @ slopes @ trends) * weights for x in (examples, means))

    freq = _exact_frequency(examples, times, line_freq)
    freqs = [k * freq for k in range(1, _HARMONICS + 1) if k * line_freq + 2 < sfreq / 2]
    # Without a steep filter before the sampling, higher harmonics show at lower frequencies.
    for k in range(len(freqs) + 1, _FOLDED + 1):
        folded = abs((k * freq + sfreq / 2) % sfreq - sfreq / 2)
        is_new = folded >= _LOWEST and all(abs(folded - known) > 1 for known in freqs)
        if k * line_freq + 2 >= sfreq / 2 and is_new and _has_line(means, times, folded):
            freqs.append(folded)
    if not freqs:
        return None
    waves = _sinusoids(np.array(freqs), times)
    # A slow change of size and phase can be followed across the pulse, but not from one side.
    if times[stretches[0][0]] < 0 < times[stretches[-1][-1]]:
        waves = np.vstack([waves, waves * times / np.ptp(times)])
    return MainsFit(_solve(np.vstack([waves, trends]), weights)[:, : len(waves)], waves, freqs)


def fit_lines(freqs: Sequence[float], times: Array, gaps: Array) -> MainsFit:
    """Prepare the fit of lines at known frequencies, evenly on all times outside ``gaps``."""
    weights = np.ones(len(times))
    weights[gaps] = 0
    for start, stop in runs_of(~gaps):  # short tapers keep slow waves out
        share = min(2 * _TAPER / (times[1] - times[0]) / (stop - start), 1)
        weights[start:stop] = tukey(stop - start + 2, share)[1:-1]
    waves, slope = _sinusoids(np.array(freqs), times), np.linspace(-1, 1, len(times))
    waves, trends = np.vstack([waves, waves * slope]), np.vander(slope, 3).T
    return MainsFit(_solve(np.vstack([waves, trends]), weights)[:, : len(waves)], waves, freqs)


def _stretches(times: Array, others: Sequence[Window], shortest: float) -> list[Array]:
    """List the runs of samples that are clear of all pulses. Under fast pulses, less will do."""
    for after, avoided in [(_AFTER[0], others), (_AFTER[1], others), (_AFTER[1], [])]:
        clear = (times < _BEFORE) | (times > after)
        for start, stop in avoided:
            clear &= (times < start + _BEFORE / 2) | (times > max(stop, start + after))
        if found := [np.arange(a, b) for a, b in runs_of(clear) if b - a >= shortest]:
            return found
    return []


def _power(signals: Array, times: Array, freqs: Array) -> Array:
    """Give each tapered signal's power at some frequencies."""
    return ((signals @ _sinusoids(freqs, times).T) ** 2).reshape(len(signals), 2, -1).sum(axis=1)


def _has_line(means: Array, times: Array, freq: float) -> bool:
    # What all channels share is one witness, not as many as there are channels.
    shared = means.mean(axis=0)
    power = _power(np.vstack([means - shared, shared]), times, freq + np.append(0, _FLANKS))
    ratios = power[:, 0] / np.maximum(np.median(power[:, 1:], axis=1), 1e-300)
    return bool(np.median(ratios[:-1]) > _CLEAR[0] or ratios.max() > _CLEAR[1])


def _sinusoids(freqs: Array, times: Array) -> Array:
    phases = 2 * np.pi * np.outer(freqs, times)
    return np.vstack([np.cos(phases), np.sin(phases)])


def _solve(design: Array, weights: Array) -> Array:
    """Give the matrix that takes a signal to its weighted least-squares coefficients."""
    weighted = design * weights
    return weighted.T @ np.linalg.pinv(weighted @ design.T, 1e-10, hermitian=True)


def _exact_frequency(examples: Array, times: Array, line_freq: float) -> float:
    """Find where the line peaks. Without a clear line there, the nominal frequency stays."""
    power = _power(examples, times, line_freq + np.concatenate([_OFFSETS, [-7, -5, 5, 7]]))
    line, flanks = np.split(power.sum(axis=0), [len(_OFFSETS)])
    top = int(np.clip(line.argmax(), 1, len(line) - 2))
    curve = np.polyfit(_OFFSETS[top - 1 : top + 2], line[top - 1 : top + 2], 2)
    if not (curve[0] < 0 and line[top] == line.max() > 5 * flanks.mean()):
        return line_freq
    offset = -curve[1] / (2 * curve[0])
    gain = np.polyval(curve, offset) - line[len(line) // 2]
    return line_freq + float(offset) if gain > flanks.mean() else line_freq
