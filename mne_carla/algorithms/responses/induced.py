"""The power in a band that is not locked in phase to the pulse."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, signal
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, median_filter
from scipy.signal.windows import tukey

from mne_carla._checks import time_slice
from mne_carla._typing import Array, Window

_ORDER = 3
_FAINTEST = 1e-3  # of the filter's gain; frequencies beyond that are left out
_BLOCK = 12.0  # cycles of the bandwidth, over which a trial's evoked potential is fitted
_LEAK = 0.15  # of the evoked power
_RESPONSE = (0.02, 0.2)  # s, on which its latency is measured
_NOTCH = 2.0  # Hz on either side of a line
_LINE = 4.0  # times the power of the frequencies within 10 Hz
_SPREAD = 1.0  # cycles of the bandwidth, over which the filter spreads a gap


@dataclass(frozen=True, eq=False)
class Band:
    """A third-order Butterworth band-pass in both directions, for signals on some ``times``.

    It is applied to their spectrum, of which only the band's part is turned back. That gives the
    analytic signal at a lower rate, on `out_times`. The ``lines`` are notched, since a fit of the
    mains leaves more of it at some times than at others.
    """

    edges: Window
    times: Array
    sfreq: float
    lines: Sequence[float]

    @cached_property
    def _length(self) -> int:
        return fft.next_fast_len(len(self.times), real=True)

    @cached_property
    def _gains(self) -> Array:
        sos = signal.butter(_ORDER, self.edges, "bandpass", fs=self.sfreq, output="sos")
        freqs = fft.rfftfreq(self._length, 1 / self.sfreq)
        gains = np.abs(signal.sosfreqz(sos, freqs, fs=self.sfreq)[1]) ** 2
        count = np.flatnonzero(gains > _FAINTEST)[-1] + 1
        for line in self.lines:
            gains *= 1 - np.exp(-(((freqs - line) / _NOTCH) ** 4) / 2)
        return gains[:count].astype(np.float32)

    @cached_property
    def _out_length(self) -> int:
        return fft.next_fast_len(len(self._gains))

    @cached_property
    def out_times(self) -> Array:
        """The times of the analytic signal."""
        steps = np.arange(self._out_length) * self._length / self._out_length
        return self.times[0] + steps[steps <= len(self.times) - 1] / self.sfreq

    def cycles(self, count: float) -> float:
        """Give the seconds that so many cycles of the bandwidth take."""
        return count / (self.edges[1] - self.edges[0])

    def spectrum(self, signals: Array) -> Array:
        """Give as much of the signals' spectrum as the filter needs."""
        # Without the line between its ends, a signal joins its own start with no step.
        level = np.subtract(signals, signals[..., :1]).astype(np.float32)
        level -= level[..., -1:] * np.linspace(0, 1, len(self.times), dtype=np.float32)
        return fft.rfft(level, self._length)[..., : len(self._gains)]

    def analytic(self, spectra: Array, good: Array) -> Array:
        """Give the Hilbert transform of the filtered trials, from their `spectrum`.

        Where a response is clear, each trial is first moved to the latency of the others, so that
        their mean keeps its high frequencies. ``good`` (n_trials, n_channels) marks those to use.
        """
        spectra = np.where(good[..., None], spectra, 0)
        turns = 2 * np.pi * np.arange(spectra.shape[2]) * self.sfreq / self._length
        angles = (self._delays(spectra, turns, good)[..., None] * turns).astype(np.float32)
        return self._in_time(spectra * (np.cos(angles) + 1j * np.sin(angles)) * self._gains)

    def _in_time(self, spectra: Array) -> Array:
        scale = np.float32(2 * self._out_length / self._length)
        return fft.ifft(spectra, self._out_length)[..., : len(self.out_times)] * scale

    def _delays(self, spectra: Array, turns: Array, good: Array) -> Array:
        """Estimate each trial's delay below the band, so that the band's noise plays no part."""
        below = np.sin(np.pi * np.clip(turns / (2 * np.pi * self.edges[0]), 0, 1)) ** 2
        response = time_slice(self.out_times, *_RESPONSE)
        trials = self._in_time(spectra * below.astype(np.float32))[..., response].real
        counts = good.sum(axis=0).clip(1)[:, None]
        mean = trials.sum(axis=0) / counts
        rest, slope = (trials - mean) * good[..., None], np.gradient(mean, self.step, axis=1)
        delays = -(rest * slope).sum(axis=2) / np.maximum((slope**2).sum(axis=1), 1e-30)
        clarity = (mean**2).sum(axis=1) ** 2
        noise = ((rest**2).sum(axis=(0, 2)) / counts[:, 0]) ** 2
        delays *= clarity / np.maximum(clarity + noise, 1e-30)
        return delays.clip(-self.cycles(_SPREAD / 2), self.cycles(_SPREAD / 2))

    @property
    def step(self) -> float:
        """The seconds between `out_times`."""
        return self._length / self._out_length / self.sfreq

    def clear_of(self, gaps: Array) -> Array:
        """Mark the `out_times` that neither the marked samples nor the ends bear on."""
        reach = 2 * round(self.cycles(_SPREAD) * self.sfreq) + 1
        near = maximum_filter1d(gaps.astype(np.uint8), reach, mode="constant", cval=1)
        return np.interp(self.out_times, self.times, near) == 0


def induced_levels(
    analytic: Array, good: Array, baseline: Array, asked: Array, band: Band
) -> Array:
    """Give the induced power over the baseline's in dB, as (n_trials, n_channels, len(asked)).

    ``baseline`` and ``asked`` are indices into the times of ``analytic``, and ``good`` (n_trials,
    n_channels) marks the signals to use. Each trial loses their mean. An evoked potential varies in
    size and latency, so that leaves some of it. In each short block, a trial therefore also loses
    its best fit by the mean and by the mean a moment later, at any phase. That takes some noise
    with it, so the same fit is taken from pieces of the baseline, with which the block is compared.
    """
    own = np.where(good[..., None], analytic, 0)
    mean = own.sum(axis=0) / good.sum(axis=0).clip(1)[:, None].astype(np.float32)
    rest, later = (own - mean).swapaxes(0, 1), np.roll(mean, -1, axis=1)
    longest, levels = min(band.cycles(_BLOCK) / band.step, len(baseline)), []
    for block in np.array_split(asked, np.ceil(len(asked) / longest)):
        starts = np.linspace(0, len(baseline) - len(block), -(-len(baseline) // len(block)))
        places = np.vstack([block, baseline[starts.astype(int)[:, None] + np.arange(len(block))]])
        shapes = [mean, later] if len(block) * band.step >= band.cycles(_BLOCK / 2) else [mean]
        basis = np.linalg.qr(np.stack([shape[:, block] for shape in shapes], axis=2))[0][:, None]
        pieces = rest[..., places]
        pieces -= pieces @ basis.conj() @ basis.swapaxes(2, 3)
        logs = 10 * np.log10(np.maximum(_squared(pieces), 1e-20))
        levels.append(logs[:, :, 0] - logs[:, :, 1:].mean(axis=2))
    return np.concatenate(levels, axis=2).swapaxes(0, 1)


def evoked_leak(analytic: Array, good: Array, baseline: Array, asked: Array) -> Array:
    """Give the rise in dB that each channel's evoked potential may leave in `induced_levels`.

    That fit cannot follow several sources that vary on their own, nor milliseconds of jitter.
    """
    own, counts = np.where(good[..., None], analytic, 0), good.sum(axis=0).clip(2)[:, None]
    mean = own.sum(axis=0) / counts
    noise = (_squared(own).sum(axis=0) - counts * _squared(mean)) / (counts - 1)
    evoked = (_squared(mean) - noise / counts)[:, asked].clip(0)
    at_rest = np.maximum(np.median(noise[:, baseline], axis=1, keepdims=True), 1e-20)
    return 10 * np.log10(1 + _LEAK * evoked / at_rest).mean(axis=1)


def _squared(values: Array) -> Array:
    return values.real**2 + values.imag**2


def find_lines(trials: Array, sfreq: float, edges: Window) -> list[float]:
    """Find the narrow peaks near a band that a tenth of the channels have in most trials."""
    freqs, taper = fft.rfftfreq(trials.shape[2], 1 / sfreq), tukey(trials.shape[2], 0.5, sym=False)
    near = (freqs > edges[0] / 2) & (freqs < 2 * edges[1])
    spectra = fft.rfft((trials - trials.mean(axis=2, keepdims=True)) * taper)
    usual = np.median(_squared(spectra[..., near]), axis=0)
    around = median_filter(usual, (1, 2 * round(10 / freqs[1]) + 1), mode="reflect")
    ratios = np.quantile(usual / np.maximum(around, 1e-60), 0.9, axis=0)
    return list(freqs[near][signal.find_peaks(ratios, _LINE)[0]])


def artefact_slopes(pulses: Array) -> Array:
    """Give a row for each trial of ``pulses`` (n_trials, n_channels, n_times).

    It lacks the fastest swings, which depend on the sample clock.
    """
    smooth = gaussian_filter1d(np.nan_to_num(pulses), 1, mode="nearest")
    return np.diff(smooth).reshape(len(pulses), -1)


def polarities(slopes: Array, fewest: int = 3) -> Array:
    """Tell from their `artefact_slopes` which trials have a reversed artefact.

    If those are under ``fewest``, or the rest are, all count as one kind.
    """
    reversed_ = slopes @ slopes[np.linalg.norm(slopes, axis=1).argsort()[len(slopes) // 2]] < 0
    return reversed_ & (fewest <= reversed_.sum() <= len(slopes) - fewest)
