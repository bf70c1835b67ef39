"""The parts of a simulated recording in volts: those of Huang et al. (2024), and real faults."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy import signal

from mne_carla._checks import check_int, check_number, check_option
from mne_carla._typing import Array

_MICRO = 1e-6
_TAIL = 0.2  # of the artefact's height, at which its decay starts
_SPIKE = 500e-6  # V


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
    steps = rng.standard_normal(shape) * (0.4 * _MICRO * np.sqrt(4800 / sfreq))
    sos = signal.butter(2, 0.5, "highpass", fs=sfreq, output="sos")
    # A mirrored extension keeps the filter's slow start-up out of the epoch.
    return signal.sosfiltfilt(sos, steps.cumsum(axis=-1), padtype="even", padlen=shape[-1] - 1)


def mains(times: Array, line_freq: float | None, sfreq: float, rng: np.random.Generator) -> Array:
    """Draw mains of 8, 2 and 1 µV at its first harmonics under Nyquist, in random phases."""
    out = np.zeros_like(times)
    for harmonic, amplitude in enumerate((8, 2, 1), start=1):
        phase = rng.uniform()
        if line_freq is not None and harmonic * line_freq < sfreq / 2:
            out += amplitude * _MICRO * np.sin(2 * np.pi * (harmonic * line_freq * times - phase))
    return out


def artefact(times: Array, n_channels: int, rng: np.random.Generator) -> Array:
    """Draw each channel's 2 ms burst of 600 Hz."""
    burst = np.sin(2 * np.pi * 600 * times) * ((times >= 0) & (times < 0.002))
    return rng.uniform(47, 53, (n_channels, 1)) * _MICRO * burst


def polarities(n_pulses: int, alternating: bool) -> Array:
    """Give the sign of each pulse."""
    return (-1.0) ** np.arange(n_pulses) if alternating else np.ones(n_pulses)


def spike(lags: Array) -> Array:
    """Give an interictal spike of height 1 at lag zero, with the slow wave after it."""
    return 0.4 * np.exp(-0.5 * ((lags - 0.1) / 0.05) ** 2) - np.exp(-0.5 * (lags / 0.01) ** 2)


@dataclass(frozen=True)
class Realism:
    """The parameters of `simulate_ccep` of the same names. The defaults are the paper's."""

    artefact_amplitude: float = 0.0
    artefact_decay: float = 0.0
    artefact_delay: float = 0.0
    alternating: bool = False
    locked_mains: float = 0.0
    trial_variation: float = 0.0
    n_spikes: int = 0
    gain_spread: float = 0.0

    def __post_init__(self) -> None:
        for item in fields(self):
            if item.type is float and item.name != "artefact_delay":
                check_number(item.name, getattr(self, item.name), 0, closed=True)
        check_number("artefact_delay", self.artefact_delay)
        check_option("alternating", self.alternating, (False, True))
        check_int("n_spikes", self.n_spikes, 0)

    def artefacts(
        self, times: Array, sfreq: float, stimulated: Array, rng: np.random.Generator
    ) -> Array:
        """Draw each channel's artefact: a blurred biphasic pulse, and its decay."""
        lag = times - self.artefact_delay
        width = max(0.0003, 0.5 / sfreq)
        pulse = np.exp(-0.5 * (lag / width) ** 2) - 0.4 * np.exp(-0.5 * (lag / width - 2.5) ** 2)
        if self.artefact_decay:
            pulse -= _TAIL * np.exp(-np.abs(lag) / self.artefact_decay) * (lag > width)
        sizes = self.artefact_amplitude * rng.lognormal(0, 0.8, len(stimulated))
        sizes *= np.where(stimulated, 10, 1) * rng.choice([1, 1, 1, -1], len(stimulated))
        return np.outer(sizes, pulse)

    def disturb(
        self,
        trials: Array,
        responses: Array,
        global_signal: Array,
        times: Array,
        mains: Array,
        rng: np.random.Generator,
    ) -> None:
        """Add the responses' variation, locked mains of these frequencies, and spikes, in place."""
        n_channels = trials.shape[1]
        if self.trial_variation:
            for trial in trials:
                sizes = rng.normal(0, self.trial_variation, (n_channels + 1, 1))
                # A contact beside the hardware reference varies with it.
                sizes[1:][(responses == -global_signal).all(axis=1)] = sizes[0]
                trial += sizes[1:] * responses + sizes[0] * global_signal
        if self.locked_mains:
            for harmonic, freq in enumerate(mains, start=1):
                sizes = self.locked_mains / harmonic**2 * rng.lognormal(0, 0.5, (n_channels, 1))
                phases = rng.normal(rng.uniform(0, 2 * np.pi), 0.5, (n_channels, 1))
                trials += sizes * np.sin(2 * np.pi * freq * times + phases)
        for trial in rng.permutation(len(trials))[: self.n_spikes]:
            focus = np.abs(np.arange(n_channels) - rng.integers(n_channels))
            sizes = _SPIKE * rng.uniform(0.5, 2) * np.exp(-focus / rng.uniform(1, 5))
            trials[trial] += np.outer(sizes, spike(times - rng.uniform(0.02, 0.25)))


_TYPICAL = Realism(
    artefact_amplitude=1e-3,
    artefact_decay=0.003,
    artefact_delay=0.002,
    locked_mains=10e-6,
    trial_variation=0.25,
    n_spikes=2,
    gain_spread=0.02,
)


def choose_realism(realistic: bool, **given: Any) -> Realism:
    """Fill in the parameters that are None, with typical values or with the paper's."""
    check_option("realistic", realistic, (False, True))
    stated = {name: value for name, value in given.items() if value is not None}
    return replace(_TYPICAL if realistic else Realism(), **stated)
