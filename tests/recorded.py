"""Sites with known truth, put together from recorded responses, artefacts and background."""

import zlib
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np
from scipy import signal

from mne_carla.simulation._ccep import contact_names
from mne_carla.simulation._signals import evoked_potential, spike
from tests.helpers import if_there, make_epochs, read_background, rows, view

HELD_OUT = 2000  # the methods were developed on seeds below this
BACKGROUNDS = {"quiet": 14e-6, "loud_1": 67e-6, "loud_2": 111e-6}  # with their noise
RATE, PULSE = 256, 128  # of the recorded mean responses, and the sample of their pulse


@cache
def recorded_runs(shared):
    """Give each run's mean responses on its usable contacts, from -0.5 to 0.5 s."""
    patients = [np.load(shared / "fields" / f"patient{k}.npz") for k in (1, 3, 5)]
    return [run[usable] for p in patients for run, usable in zip(p["means"], p["usable"])]


@cache
def _parts(shared):
    """Give each run's responses, free of mains and zero before the pulse, and its artefacts."""
    parts, around = [], np.arange(PULSE - 2, PULSE + 3)
    for run in recorded_runs(shared):
        outside = np.delete(np.arange(run.shape[1]), around)
        smooth = np.array([np.interp(np.arange(run.shape[1]), outside, x[outside]) for x in run])
        responses = signal.sosfiltfilt(
            signal.butter(1, [56, 64], "bandstop", fs=RATE, output="sos"), smooth
        )
        responses -= responses[:, PULSE - 25 : PULSE - 3].mean(axis=1, keepdims=True)
        responses[:, : PULSE + 1] = 0
        parts.append((responses, run - smooth))
    return parts


def _resample(signals, old, new):
    ratio = (Fraction(new) / Fraction(old)).limit_denominator(700)
    return signal.resample_poly(signals, ratio.numerator, ratio.denominator, axis=-1)


@cache
def _background(shared, sfreq, line_freq, name="quiet"):
    """Give a background's contacts at a rate. Played more slowly, 60 Hz mains becomes 50 Hz."""
    if name == "quiet":
        signals, rate = read_background(shared).get_data("seeg"), 1000
    else:
        path, rate = if_there(shared, f"background/{name}.npz"), 256
        signals = np.load(path)["data"].astype(float)
    return _resample(signals, Fraction(rate * line_freq, 60), sfreq)


@dataclass(frozen=True)
class Truth:
    responses: np.ndarray
    quiet: list


@dataclass(frozen=True)
class Recording:
    """Twelve trials of one second, with mains locked to the pulses, and a reference in µV.

    One recorded run responds, or with ``share``, as many as it takes to fill that share of the
    channels. Every response varies by 25 % between trials, and the gains by ``gains``.
    """

    sfreq: int = 256
    line_freq: int = 60
    reference: float = 0.0
    n_trials: int = 12
    share: float | None = None
    n_cancelling: int = 9
    spikes: int = 0  # the trials that have one
    decay: float = 0.0  # ms; a tail that starts at a third of the artefact's height
    marker: float = 0.0  # ms by which the pulses follow their markers, give or take a third
    alternating: bool = False
    gains: float = 0.02

    def simulate(self, shared, seed, background="quiet"):
        rng = np.random.default_rng([seed, zlib.crc32(repr(self).encode())])
        times = np.arange(-self.sfreq // 2, self.sfreq // 2 + 1) / self.sfreq
        noise = _background(shared, self.sfreq, self.line_freq, background)
        data = self._noise(noise, len(times), rng)
        n_trials, n_channels, _ = data.shape

        runs = [_parts(shared)[k] for k in rng.permutation(len(_parts(shared)))[:8]]
        n_real = len(runs[0][0]) if self.share is None else round(self.share * n_channels)
        real, artefacts = (np.vstack(part)[:n_real] for part in zip(*runs))
        weaker = artefacts[np.argsort(np.abs(artefacts).max(axis=1))[: n_real // 2]]
        artefacts = np.vstack([artefacts, rng.choice(weaker, n_channels - n_real)])
        n_quiet = n_channels - n_real - (self.n_cancelling if self.reference else 0)

        common = evoked_potential(times, self.reference * 1e-6, rng)
        responses = np.tile(-common, (n_channels, 1))
        responses[:n_real] = self._at_rate(real, times) * (times > 0)
        responses[n_real : n_real + n_quiet] = 0
        data += responses * rng.normal(1, 0.25, (n_trials, n_channels, 1))
        data += common * rng.normal(1, 0.25, (n_trials, 1, 1))
        data += self._artefacts(artefacts, times, rng)
        for harmonic, size in [(1, 20e-6), (3, 4e-6)]:
            if harmonic * self.line_freq < self.sfreq / 2:
                phases = rng.normal(rng.uniform(0, 7), 0.5, (n_channels, 1))
                wave = np.sin(2 * np.pi * harmonic * self.line_freq * times + phases)
                data += rng.lognormal(np.log(size), 0.8, (n_channels, 1)) * wave
        for trial in rng.permutation(n_trials)[: self.spikes]:
            data[trial] += _spike(times, n_channels, rng)
        data *= rng.normal(1, self.gains, (n_channels, 1))

        names = contact_names(n_channels)
        epochs = make_epochs(data, self.sfreq, names)
        epochs.info["line_freq"] = self.line_freq
        return epochs, Truth(responses, names[n_real : n_real + n_quiet])

    def _noise(self, background, n_times, rng):
        """Cut trials that do not overlap, and deal the contacts out anew."""
        spare = background.shape[1] - self.n_trials * n_times
        starts = np.sort(rng.integers(spare, size=self.n_trials)) + n_times * np.arange(
            self.n_trials
        )
        contacts = rng.permutation(len(background))
        return np.array([background[contacts, start : start + n_times] for start in starts])

    def _at_rate(self, signals, times):
        return _resample(signals, RATE, self.sfreq)[:, : len(times)]

    def _artefacts(self, artefacts, times, rng):
        """Give each trial's. Above their own rate they ring, as under any steep filter."""
        shapes = self._at_rate(artefacts, times)
        if self.decay:
            tail = np.exp(-np.abs(times) / (self.decay * 1e-3)) * (times > 0)
            shapes = shapes + artefacts[:, [PULSE]] / 3 * tail
        delays = self.marker * 1e-3 * rng.uniform(2 / 3, 4 / 3, self.n_trials)
        signs = (-1) ** (np.arange(self.n_trials) * self.alternating)
        return [s * np.roll(shapes, round(d * self.sfreq), axis=1) for s, d in zip(signs, delays)]


# Each is run with a neutral reference, and with one of 100 and of 400 µV.
RECORDINGS = {
    **{
        f"{sfreq} Hz, {line_freq} Hz mains, 2 spikes": Recording(sfreq, line_freq, spikes=2)
        for sfreq in (256, 1000, 2048, 4800)
        for line_freq in (50, 60)
    },
    "5 ms decay, pulse 4 ms late": Recording(1000, decay=5, marker=4),
    "alternating, 3 ms decay": Recording(1000, decay=3, alternating=True),
    "gains within 5 %": Recording(gains=0.05),
    "80 % responding": Recording(share=0.8, n_cancelling=4),
    "5 trials": Recording(n_trials=5),
    "5 trials, 1 spike": Recording(1000, 50, n_trials=5, spikes=1),
}


def _spike(times, n_channels, rng):
    """Draw a spike and wave in the window, of 0.2 to 1 mV, on a tenth of the channels up to all."""
    lag = times - rng.uniform(0.02, 0.25)
    reached = rng.random(n_channels) < rng.choice([0.1, 0.3, 1.0])
    sizes = rng.uniform(200e-6, 1e-3) * rng.uniform(0.2, 1, n_channels) * reached
    return np.outer(sizes, spike(lag))


def relative_error(epochs, truth, channels):
    """Give the RMS error of the re-referenced mean, over that with the truly quiet channels.

    It is taken from 10 to 300 ms, apart from offsets and the mains.
    """
    window = (epochs.times >= 0.01 - 1e-9) & (epochs.times <= 0.3 + 1e-9)
    freqs = epochs.info["line_freq"] * np.array([0, 1, 3])
    phases = 2 * np.pi * np.outer(epochs.times[window], freqs[freqs < epochs.info["sfreq"] / 2])
    ignored = np.column_stack([np.cos(phases), np.sin(phases[:, 1:])])
    mean = view(epochs).mean(axis=0)[:, window]

    def error(names):
        wrong = mean - mean[rows(epochs, names)].mean(axis=0) - truth.responses[:, window]
        return np.sqrt(np.linalg.lstsq(ignored, wrong.T)[1].sum())

    return error(channels) / error(truth.quiet)
