"""Continuous recordings of stimulation with known pulses, in real background."""

from dataclasses import dataclass
from functools import cache

import edfio
import mne
import numpy as np
from scipy import signal

from tests.recorded import PULSE, _background, _parts

NAMES = [f"{lead}{k}" for lead in "ABDEGHJKLMN" for k in range(1, 9)]
OVERSAMPLING = 16


@dataclass(frozen=True)
class Block:
    contacts: tuple
    onsets: np.ndarray
    signs: np.ndarray


@cache
def _stretch(shared, sfreq):
    """Give the background forth and back, so that it can be repeated without a step."""
    data = _background(shared, sfreq, 60)[:, sfreq // 4 : -sfreq // 4]
    return np.hstack([data, data[:, -2:0:-1]])


def background(shared, sfreq, seconds, rng):
    """Repeat the recording, with its contacts dealt out anew, and an amplifier's own noise."""
    data = _stretch(shared, sfreq)
    samples = (np.arange(round(seconds * sfreq)) + rng.integers(data.shape[1])) % data.shape[1]
    data = data[rng.permutation(len(data))][:, samples]
    return data + 1e-6 * rng.standard_normal(data.shape, np.float32)


def noise(sfreq, seconds, rng, n_channels=24):
    """Stand in for the background where there is no real data."""
    white = rng.normal(0, 4e-6, (n_channels, round(seconds * sfreq)))
    return signal.lfilter([1], [1, -np.exp(-30 / sfreq)], white) + rng.normal(
        0, 2e-4, (n_channels, 1)
    )


def add(data, sample, wave):
    first, last = max(sample, 0), min(sample + wave.shape[-1], data.shape[1])
    data[:, first:last] += wave[..., first - sample : last - sample]


def artefact(sfreq, onset, width, decay, causal):
    """Give the first sample and the waveform of a biphasic pulse, as an amplifier records it."""
    first, rate = int(onset * sfreq) - 12, sfreq * OVERSAMPLING
    edges = (
        first * OVERSAMPLING + np.arange(round(0.1 * sfreq + 24) * OVERSAMPLING + 1) - 0.5
    ) / rate - onset
    charge = np.clip(edges, 0, width) - 0.7 * np.clip(edges - width, 0, width)
    wave = np.diff(charge) * rate
    wave += 0.15 * np.exp(-np.abs(edges[1:] - 2 * width) / decay) * (edges[1:] > 2 * width)
    if causal:  # taken half a sample on, since the filter delays the responses as much
        sos = signal.butter(2, 0.45 * sfreq, fs=rate, output="sos")
        wave = signal.sosfilt(sos, wave)[OVERSAMPLING // 2 :: OVERSAMPLING]
    else:
        wave = signal.resample_poly(wave, 1, OVERSAMPLING)
    return first, wave


def add_spikes(data, sfreq, times, rng):
    """Add spikes of 0.2 to 2 mV and 20 to 60 ms, from two foci that each keep their pattern."""
    lags = np.arange(-sfreq // 8, sfreq // 2) / sfreq
    places = np.arange(len(data))
    foci = [
        np.exp(-np.abs(places - rng.integers(len(data))) / rng.uniform(1, 12)) for _ in range(2)
    ]
    for time in times:
        width = rng.uniform(0.005, 0.015)
        wave = 0.4 * np.exp(-0.5 * ((lags - 0.12) / 0.05) ** 2) - np.exp(-0.5 * (lags / width) ** 2)
        sizes = foci[rng.integers(2)] * rng.uniform(2e-4, 2e-3)
        add(data, round((time + lags[0]) * sfreq), np.outer(sizes, wave))


def add_heartbeat(data, sfreq, times, rng, size=3e-4):
    """Add an ECG that reaches all contacts through the reference, with a narrow R wave."""
    lags = np.arange(-sfreq // 8, sfreq // 2) / sfreq
    peaks = ((-0.02, 0.006, -0.15), (0, 0.006, 1), (0.02, 0.007, -0.3), (0.25, 0.04, 0.25))
    sizes = size * rng.uniform(0.6, 1.4, len(data))
    for time in times:
        first = round((time + lags[0]) * sfreq)
        own = (first + np.arange(len(lags))) / sfreq - time
        wave = sum(h * np.exp(-0.5 * ((own - at) / width) ** 2) for at, width, h in peaks)
        add(data, first, np.outer(sizes, wave))


def add_discharges(data, sfreq, times, rng, width=0.007):
    """Add spikes of one focus and one shape, as in periodic discharges."""
    lags = np.arange(-sfreq // 8, sfreq // 2) / sfreq
    wave = 0.4 * np.exp(-0.5 * ((lags - 0.12) / 0.05) ** 2) - np.exp(-0.5 * (lags / width) ** 2)
    sizes = 1e-3 * np.exp(-np.abs(np.arange(len(data)) - rng.integers(len(data))) / 4)
    for time in times:
        add(data, round((time + lags[0]) * sfreq), np.outer(sizes * rng.uniform(0.7, 1.3), wave))


def repeated(shared, name, sfreq, seconds):
    """Play one of the three backgrounds forth and back."""
    data = _background(shared, sfreq, 60, name)[:, sfreq // 4 : -sfreq // 4]
    data = np.hstack([data, data[:, -2:0:-1]])
    return data[:, np.arange(round(seconds * sfreq)) % data.shape[1]]


def jittered(data, sfreq, rng, heights):
    """Add blocks of 12 pulses that are 2 to 4 s apart, one a minute, each on five contacts.

    ``heights`` are in standard deviations of the contacts' second differences.
    """
    blocks, noise = [], 1.5 * np.median(np.abs(np.diff(data, 2)), axis=1)
    noise = np.maximum(noise, 0.5 * np.median(noise))
    for k, height in enumerate(heights):
        onsets = np.rint((60 * k + 5 + np.cumsum(rng.uniform(2, 4, 12))) * sfreq) / sfreq
        sizes = np.zeros(len(data))
        rows = rng.choice(len(data), 5, replace=False)
        sizes[rows] = height * noise[rows] * rng.choice([-1, 1], 5) / 2
        for onset in onsets:
            add(data, round(onset * sfreq), sizes[:, None])
        blocks.append(Block((), onsets, np.ones(12)))
    return blocks


def as_raw(data, sfreq):
    info = mne.create_info(NAMES[: len(data)], sfreq, "seeg")
    return mne.io.RawArray(data, info, verbose="error")


def schedule(rng, n_blocks, n_pulses, names):
    """Space the pulses by one or two seconds, or at random, with pauses between the blocks."""
    blocks, time = [], 4.0
    for _ in range(n_blocks):
        gaps = [np.full(n_pulses, 1.0003), np.full(n_pulses, 2.0), rng.uniform(1.2, 2.5, n_pulses)]
        onsets = time + rng.random() + np.cumsum(gaps[rng.integers(3)])
        row = 8 * rng.integers(len(names) // 8) + rng.integers(7)
        signs = (-1) ** (np.arange(n_pulses) * rng.integers(2))
        blocks.append(Block((names[row], names[row + 1]), onsets, signs))
        time = onsets[-1] + 5
    return blocks, time


def simulated(sfreq, seed, shared=None, n_blocks=4, n_pulses=10, stimulated=None):
    """Make a recording whose artefacts fall between samples and vary fourfold in height.

    The stimulated contacts are "huge", "clipped" or "flat". A relay switches around each block.
    """
    rng = np.random.default_rng([seed, sfreq])
    names = NAMES if shared else NAMES[:24]
    blocks, seconds = schedule(rng, n_blocks, n_pulses, names)
    data = background(shared, sfreq, seconds, rng) if shared else noise(sfreq, seconds, rng)
    lags = np.arange(sfreq // 2) / sfreq
    for block in blocks:
        row, state = (
            names.index(block.contacts[0]),
            stimulated or rng.choice(["huge", "clipped", "flat"]),
        )
        places = np.arange(len(names))
        sizes = rng.lognormal(np.log(3e-4), 0.7, len(names)) * rng.choice([1, 1, -1], len(names))
        lead = places // 8 == row // 8
        sizes[lead] = (
            5e-3
            * np.sign(row + 0.5 - places[lead])
            / np.abs(places[lead] - row - 0.5) ** rng.uniform(1, 2)
        )
        shape = rng.choice([2e-4, 5e-4, 1e-3]), rng.uniform(0.002, 0.01), rng.random() < 0.5
        response = np.exp(-lags / 0.03) * np.sin(2 * np.pi * rng.uniform(8, 20) * lags)
        responses = np.outer(
            rng.normal(0, 4e-4, len(names)) * (rng.random(len(names)) < 0.3), response
        )
        for onset, sign in zip(block.onsets, block.signs):
            first, wave = artefact(sfreq, onset, *shape)
            add(data, first, np.outer(sizes * sign * 2 ** rng.uniform(-1, 1), wave))
            add(data, round((onset + 0.004) * sfreq), responses)
        switches = block.onsets[0] - rng.uniform(0.6, 1.5), block.onsets[-1] + rng.uniform(1.2, 2)
        for time in switches:
            add(
                data,
                round(time * sfreq),
                np.outer(0.3 * sizes, np.exp(-np.arange(2 * sfreq) / (0.2 * sfreq))),
            )
        during = slice(*(round(time * sfreq) for time in switches))
        if state == "flat":
            data[row : row + 2, during] = 0
        elif state == "clipped":
            data[:, during] = data[:, during].clip(-3.2e-3, 3.2e-3)
    add_spikes(data, sfreq, rng.uniform(0, seconds, round(seconds / 3)), rng)
    return mne.io.RawArray(data, mne.create_info(names, sfreq, "seeg"), verbose="error"), blocks


def recorded(shared, runs, seed, n_pulses=10):
    """Give each of some real runs a block at its own 256 Hz, on as many contacts as it has."""
    rng = np.random.default_rng(seed)
    blocks, seconds = schedule(rng, len(runs), n_pulses, NAMES)
    data = background(shared, 256, seconds, rng)
    for block, run in zip(blocks, runs):
        responses, artefacts = _parts(shared)[run]
        rows = rng.permutation(len(data))[: len(responses)]
        block.onsets[:] = np.rint(block.onsets * 256) / 256
        for onset, sign in zip(block.onsets, block.signs):
            wave = np.zeros((len(data), responses.shape[1]))
            wave[rows] = sign * artefacts + responses * signal.windows.tukey(
                responses.shape[1], 0.2
            )
            add(data, round(onset * 256) - PULSE, wave)
    add_spikes(data, 256, rng.uniform(0, seconds, round(seconds / 3)), rng)
    return mne.io.RawArray(data, mne.create_info(NAMES, 256, "seeg"), verbose="error"), blocks


def score(events, blocks, sfreq):
    """Count the pulses, those found within 1 ms or a sample, and the rows that are no pulse."""
    truth = np.concatenate([block.onsets for block in blocks])
    errors = np.abs(events["onset"].to_numpy()[:, None] - truth)
    found = (errors.min(axis=0, initial=np.inf) <= max(0.001, 1 / sfreq) + 1e-9).sum()
    return len(truth), found, (errors.min(axis=1, initial=np.inf) > 0.01).sum()


def export(path, raw, notes=(), extra=(), label="EEG {}-Ref"):
    """Write an EDF as a clinic would. ``extra`` are further signals as (label, samples, unit)."""
    sfreq = round(raw.info["sfreq"])
    length = raw.n_times // sfreq * sfreq
    channels = [(label.format(n), x * 1e6, "uV") for n, x in zip(raw.ch_names, raw.get_data())]
    signals = [
        edfio.EdfSignal(np.asarray(x[:length], float), sfreq, label=name, physical_dimension=unit)
        for name, x, unit in [*channels, *extra]
    ]
    edfio.Edf(
        signals,
        patient=edfio.Patient(code="MRN4711", name="Doe_Jane"),
        annotations=[edfio.EdfAnnotation(*note) for note in notes] or None,
    ).write(path)
    return path
