"""Sites in conducting tissue, where every contact sees some of every source.

Sources are small patches of cortex, taken as dipoles in a uniform medium. Each seed draws its own
implantation. Lengths are in millimetres.
"""

import zlib
from dataclasses import dataclass

import mne
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import mne_carla as mc
from tests.helpers import view
from tests.recorded import PULSE, RATE, _resample
from tests.weak import clear_shapes

SFREQ = 1000
_EFFECTS = np.arange(500) / SFREQ  # the times after a pulse on which it has any


def leads(rng):
    """Aim ten leads of twelve contacts, 3.5 mm apart, into one hemisphere."""
    points = {}
    for lead in "ABCDEFGHIJ":
        tip = rng.uniform([5, -50, -25], [25, 50, 45])
        way = Rotation.from_rotvec(rng.normal(0, 0.25, 3)).apply([1, 0, 0])
        points |= {f"{lead}{k + 1}": tip + 3.5 * k * way for k in range(12)}
    return points


def grids(rng):
    """Lay a grid of 8 × 8 and three strips of eight, 10 mm apart, on a sphere."""

    def on_sphere(row, column):
        return Rotation.from_euler("yz", np.array([row, column]) * 10 / 75).apply([75, 0, 0])

    points = {f"G{k + 1}": on_sphere(k // 8 - 3.5, k % 8 - 3.5) for k in range(64)}
    for place, lead in enumerate("STU", start=1):
        column = 3.5 + 2 * place + rng.uniform(-0.5, 0.5)
        points |= {f"{lead}{k + 1}": on_sphere(k - 3.5, column) for k in range(8)}
    return points


def _patches(rng, points, hosts, radius):
    """Give the potentials of a patch beside each host, as columns that reach one at most."""
    centres = points[hosts] + Rotation.random(len(hosts), rng).apply([1, 0, 0]) * rng.uniform(
        1, 4, (len(hosts), 1)
    )
    moments = Rotation.random(len(hosts), rng).apply([1, 0, 0])
    along, apart = points @ moments.T - (centres * moments).sum(axis=1), cdist(points, centres)
    highest = 2 / (27**0.5 * radius**2)  # of z / (z² + radius²)^1.5
    return along / np.hypot(apart, radius) ** 3 / highest, apart


@dataclass(frozen=True)
class Site:
    """A recording, and by channel the true ``size`` and the distance ``to_source``."""

    raw: mne.io.BaseRaw
    epochs: mne.BaseEpochs
    truth: pd.DataFrame
    responses: np.ndarray  # the mean against infinity, on the epochs' times


@dataclass(frozen=True)
class Tissue:
    """A block of pulses that excites some patches, with real waveforms of about 250 µV."""

    kind: str = "seeg"
    n_trials: int = 10
    noise: float = 30e-6
    n_sources: int = 10
    jitter: float = 0.0  # s
    interval: float = 2.0  # s
    limit: float = np.inf  # V; beyond it an amplifier clips, and then recovers slowly

    def simulate(self, shared, seed):
        rng = np.random.default_rng([seed, zlib.crc32(repr(self).encode())])
        places = {"seeg": leads, "ecog": grids}[self.kind](rng)
        names, contacts = list(places), np.array(list(places.values()))
        first = rng.choice([k for k, name in enumerate(names) if name[1:] in "234567"])
        site = f"{names[first]}-{names[first + 1]}"
        points = np.vstack([contacts, [-60, 0, 70]])  # the last is the hardware reference
        onsets = SFREQ + np.rint(np.arange(self.n_trials) * self.interval * SFREQ).astype(int)
        data = self._background(rng, points, onsets[-1] + 2 * SFREQ)

        away = np.linalg.norm(contacts - contacts[first], axis=1)
        odds = (away > 12) / (away + 1)
        hosts = rng.choice(len(names), self.n_sources, replace=False, p=odds / odds.sum())
        fields, apart = _patches(rng, points, hosts, 3.0)
        courses = self._courses(rng, shared)
        artefact = self._artefact(rng, points, first)
        for onset, course in zip(onsets, courses):
            data[:, onset : onset + len(_EFFECTS)] += fields @ course + artefact
        data = data[:-1] - data[-1]
        phases = 120.02 * np.pi * np.arange(data.shape[1]) / SFREQ
        data += rng.lognormal(-12, 0.8, (len(data), 1)) * np.sin(phases)
        data = (data * rng.normal(1, 0.01, (len(data), 1))).clip(-self.limit, self.limit)

        info = mne.create_info(names, SFREQ, self.kind)
        info["line_freq"] = 60
        in_metres = dict(zip(names, contacts / 1e3))
        info.set_montage(mne.channels.make_dig_montage(in_metres, coord_frame="head"))
        raw = mne.io.RawArray(data, info, verbose="error")
        events = np.column_stack([onsets, 0 * onsets, 0 * onsets + 1])
        epochs = mne.Epochs(raw, events, {site: 1}, -0.5, 1, None, preload=True, verbose="error")
        responses = np.pad((fields @ courses.mean(axis=0))[:-1], ((0, 0), (500, 501)))
        truth = {
            "size": np.abs(responses[:, 510:801]).max(axis=1),
            "to_source": apart[:-1].min(axis=1, initial=np.inf),
        }
        return Site(raw, epochs, pd.DataFrame(truth, names), responses)

    def _background(self, rng, points, n_times):
        """Mix many small patches of 1/f noise with a few wide ones that have an alpha rhythm."""
        freqs, total = np.fft.rfftfreq(n_times, 1 / SFREQ), 0
        pink = np.minimum(freqs, 1) / np.hypot(freqs, 2) / np.sqrt(1 + freqs / 40)
        alpha = 1 + 4 * np.exp(-0.5 * (freqs - 9) ** 2)
        for count, radius, spectrum, share in [(300, 1.5, pink, 0.85), (30, 9, pink * alpha, 0.5)]:
            fields = _patches(rng, points, rng.integers(len(points) - 1, size=count), radius)[0]
            directions, strengths, _ = np.linalg.svd(fields, full_matrices=False)
            white = np.fft.rfft(rng.standard_normal((len(strengths), n_times), np.float32))
            part = directions * strengths @ np.fft.irfft(white * spectrum, n_times)
            total += share * part / np.median(part.std(axis=1))
        return self.noise * total + rng.normal(0, 1e-6, (len(points), n_times))

    def _courses(self, rng, shared):
        """Give each source's potential, as (n_trials, n_sources, n_times)."""
        shapes = _resample(rng.choice(clear_shapes(shared), self.n_sources)[:, PULSE:], RATE, SFREQ)
        shapes = shapes[:, :500] * np.clip(np.minimum(_EFFECTS / 0.012, 3 - _EFFECTS / 0.16), 0, 1)
        sizes = rng.lognormal(np.log(250e-6), 0.7, self.n_sources)
        courses = np.zeros((self.n_trials, *shapes.shape))
        for trial, source in np.ndindex(courses.shape[:2]):
            late = np.interp(_EFFECTS - rng.normal(0, self.jitter), _EFFECTS, shapes[source])
            courses[trial, source] = sizes[source] * rng.normal(1, 0.2) * late
        return courses

    def _artefact(self, rng, points, first):
        """Give the field of the stimulating pair with its tail, which is long beyond the limit."""
        poles = 1 / cdist(points, points[first : first + 2]).clip(1)
        heights = 0.08 * (poles[:, :1] - poles[:, 1:])
        artefact = 0.04 * heights * np.exp(-_EFFECTS / rng.uniform(0.002, 0.004, heights.shape))
        artefact[:, 1:3] += heights * [1, -0.5]
        limited = np.abs(heights[:, 0]) > self.limit
        excess = np.minimum(np.abs(heights[limited]) - self.limit, 2 * self.limit)
        recovery = np.exp(-_EFFECTS / rng.uniform(0.02, 0.08, excess.shape))
        artefact[limited] += np.sign(heights[limited]) * excess * recovery
        return artefact


def detections(shared, tissue, seed):
    """Give the tested rows of one site after ``auto``, with the truth and the reference's error."""
    site = tissue.simulate(shared, seed)
    with mne.use_log_level("error"):
        reference = mc.make_reference("auto").fit(site.epochs)
        table = mc.detect_responses(reference.transform(site.epochs))
    (result,) = reference.results_.values()
    table = table.join(site.truth, on="channel").dropna(subset="significant")
    table = table.assign(seed=seed, error=_reference_error(site, result.channels))
    return table.astype({"significant": bool})


def _reference_error(site, channels):
    """Give the RMS error of a reference, over that of the best average of the quietest channels.

    It is that of the median channel, from 10 to 300 ms, apart from offsets and the mains.
    """
    times, window = site.epochs.times[510:801], slice(510, 801)
    ignored = np.array([times**0, np.sin(120 * np.pi * times), np.cos(120 * np.pi * times)]).T
    mean = view(site.epochs).mean(axis=0)[:, window]
    wrong = mean - site.responses[:, window]

    def error(rows):
        residual = np.linalg.lstsq(ignored, (wrong - mean[rows].mean(axis=0)).T)[1]
        return np.sqrt(np.median(residual) / len(times))

    order = np.argsort(site.responses[:, window].std(axis=1))
    order = order[np.abs(view(site.epochs)[0, order, 500:505]).max(axis=1) < 3e-3]
    own = error(site.truth.index.get_indexer(channels))
    return own / min(error(order[:count]) for count in range(10, len(order), 5))
