"""The recommended command on a clinical EDF, beside MNE's epochs and average reference.

The parts are ``usual``, ``long`` and ``fast``, and ``erdetect`` and ``interchange``, which need
that package. Without one, all run that can.
"""

import compileall
import json
import multiprocessing
import os
import shutil
import sys
import tempfile
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from tests.benchmarks import sized
from tests.benchmarks.batch import measure

SFREQ, N_PULSES, LEAD_IN = 2048, 30, 4
STEP = 0.25e-6  # V
MNE = f"""
import sys, mne, numpy as np
raw = mne.io.read_raw_edf(sys.argv[1], verbose="error")
n_sites, interval, length, n_parts = map(int, sys.argv[2:])
onsets = length * np.arange(n_sites)[:, None] + {LEAD_IN} + interval * np.arange({N_PULSES})
for samples in np.split({SFREQ} * onsets.ravel(), n_parts):
    events = np.column_stack([samples, 0 * samples, 1 + 0 * samples])
    epochs = mne.Epochs(raw, events, None, -0.5, 1, None, preload=True, verbose="error")
    epochs.set_eeg_reference("average", verbose="error")
"""
FAST = """
import json, sys
from mne_carla.simulation import simulate_ccep, write_bids
options = {"n_responsive": 6, "global_amplitude": 2e-4, "n_cancelling": 8}
write_bids(simulate_ccep(realistic=True, **options, **json.loads(sys.argv[2]))[0], sys.argv[1])
"""


@dataclass(frozen=True)
class Session:
    """Each site has ``length`` seconds, with pulses ``interval`` seconds apart."""

    n_channels: int
    n_sites: int
    interval: int
    length: int

    def write(self, path):
        """Write EDF+ a site at a time. A fifth respond, and at every tenth site the reference."""
        from mne_carla.simulation import _signals
        from mne_carla.simulation._ccep import contact_names
        from mne_carla.simulation._signals import Realism

        rng, names = np.random.default_rng(0), contact_names(self.n_channels)
        times, lags = np.arange(self.length * SFREQ) / SFREQ, np.arange(-8, SFREQ) / SFREQ
        noise = _signals.brown_noise((len(names) + 1, len(times)), SFREQ, rng)
        noise = 2 * (noise[1:] + noise[0]) + rng.normal(0, 2e-6, noise[1:].shape)
        noise += 1e-5 * rng.lognormal(0, 0.5, (len(names), 1)) * np.sin(2 * np.pi * 60 * times)
        noise *= np.minimum(np.minimum(times, times[::-1]), 1)  # so that the sites join smoothly
        pairs = list(zip(names[::2], names[1::2]))
        with path.open("wb") as stream:
            stream.write(self._header(names))
            for k, site in enumerate(np.linspace(0, len(pairs) - 1, self.n_sites).astype(int)):
                pulse = Realism(artefact_amplitude=5e-4, artefact_decay=0.002)
                wave = pulse.artefacts(lags, SFREQ, np.isin(names, pairs[site]), rng)
                for row in rng.permutation(len(names))[: len(names) // 5]:
                    wave[row] += _signals.evoked_potential(lags, 3e-4, rng)
                wave += _signals.evoked_potential(lags, 2e-4, rng) * (k % 10 == 9)
                data = rng.permutation(noise)
                for onset in SFREQ * (LEAD_IN + self.interval * np.arange(N_PULSES)):
                    data[:, onset - 8 : onset + SFREQ] += wave
                counts = np.rint(data / STEP).clip(-32768, 32767).astype("<i2")
                for second, record in enumerate(np.split(counts, self.length, axis=1)):
                    note = f"+{k * self.length + second}\x14\x14\0"
                    if second == LEAD_IN - 2:
                        note += f"{note[:-2]}Stim {'-'.join(pairs[site])} 4 mA\x14\0"
                    stream.write(record.tobytes() + note.encode().ljust(80, b"\0"))

    def _header(self, names):
        count, seconds = len(names), self.n_sites * self.length
        fields = [(0, 8), ("X X X X", 80), ("Startdate X X X X", 80), ("01.01.85", 8)]
        fields += [("00.00.00", 8), (256 * (count + 2), 8), ("EDF+C", 44), (seconds, 8), (1, 8)]
        fields += [(count + 1, 4), *((name, 16) for name in [*names, "EDF Annotations"])]
        each = [("", 80), ("uV", 8), (-8192, 8), (8191.75, 8), (-32768, 8), (32767, 8), ("", 80)]
        fields += [field for field in each for _ in range(count + 1)]
        fields += [*[(SFREQ, 8)] * count, (40, 8), ("", 32 * (count + 1))]
        return "".join(str(value).ljust(width) for value, width in fields).encode()

    def prepare(self, root):
        """Write in a process of its own, since a child inherits its parent's peak memory."""
        writer = multiprocessing.Process(target=self.write, args=(path := root / "recording.edf",))
        writer.start()
        writer.join()
        os.sync()
        return path

    def with_mne(self, path, by_site=False):
        """Time one Epochs of the whole run, or one for each site, which needs far less memory."""
        n_parts = self.n_sites if by_site else 1
        return measure("-c", MNE, path, self.n_sites, self.interval, self.length, n_parts)[0]


USUAL = sized(Session(128, 20, 1, 36), Session(24, 1, 1, 36))
LONG = sized(Session(256, 100, 2, 72), Session(24, 6, 1, 36))


def command(path, *flags):
    shutil.rmtree(path.with_name("out"), ignore_errors=True)
    os.sync()
    return measure("-m", "mne_carla", path, path.with_name("out"), *flags)


def usual(root):
    path = USUAL.prepare(root)
    command(path, "--site", "A1-A2")  # the first run ever compiles
    rounds = [
        (USUAL.with_mne(path), USUAL.with_mne(path, True), *command(path))
        for _ in range(sized(3, 1))
    ]
    whole, by_site, ours, peaks = np.transpose(rounds)
    print(f"The command: {ours.round(1)} s, {peaks.max():.2f} GB")
    for label, theirs in [("MNE", whole), ("MNE, a site at a time", by_site)]:
        ratios = (ours / theirs).round(2)
        print(f"  {label}: {theirs.round(1)} s; ratios {ratios}, median {np.median(ratios)}")
    print(f"  with --n-jobs 1: {command(path, '--n-jobs', 1)[0]:.1f} s")


def long(root):
    path = LONG.prepare(root)
    theirs, (ours, peak) = LONG.with_mne(path, by_site=True), command(path)
    ends = sorted(path.stat().st_mtime for path in root.rglob("site_*.fit.json"))
    assert len(ends) == LONG.n_sites
    print(f"Two hours: MNE {theirs:.0f} s, the command {ours:.0f} s = {ours / theirs:.2f} x")
    each = np.round([part.mean() for part in np.array_split(np.diff(ends), 5)], 2)
    print(f"  peak {peak:.2f} GB; seconds a site, in each fifth of the run: {each}")
    print(f"  the report has {next(root.rglob('*_report.html')).stat().st_size / 1e6:.0f} MB")


def fast(root):
    """One site of 50 pulses on 96 channels at 30 kHz, whose hardware reference responds."""
    n_channels, n_trials, rate = sized((96, 50, 30_000), (24, 8, 3000))
    options = {"n_channels": n_channels, "n_trials": n_trials, "sfreq": rate}
    measure("-c", FAST, root / "bids", json.dumps(options))
    words = root / "bids", root / "out", "participant", "--method", "auto", "--detect"
    time, peak = measure("-m", "mne_carla", *words)
    size = 8 * n_channels * n_trials * 1.5 * rate / 1e9
    print(f"At {rate} Hz: {time:.0f} s, {peak:.2f} GB = {peak / size:.1f} x the site's epochs")


def erdetect(root):
    from erdetect.core.config import create_default_config

    path, bids, out = USUAL.prepare(root), root / "bids", root / "results"
    measure("-m", "mne_carla", "convert", path, bids)
    ours = "-m", "mne_carla", bids, out, "participant", "--method", "auto", "--detect"
    theirs = "-m", "erdetect", bids, out
    settings = create_default_config()
    settings["visualization"] |= {k: False for k in settings["visualization"] if "generate" in k}
    (config := root / "quiet.json").write_text(json.dumps(settings))
    runs = {
        "results": [(*ours, "--no-report"), (*theirs, "--config_filepath", config)],
        "with figures": [ours, theirs],
    }
    for label, both in runs.items():
        found = []
        for words in both:
            shutil.rmtree(out, ignore_errors=True)
            found.append(measure(*words))
        (own, own_peak), (other, peak) = found
        print(f"{label}: {own:.0f} s, {own_peak:.2f} GB; ERDetect {other:.0f} s, {peak:.2f} GB")


def interchange(root):
    """Let ERDetect measure planted peaks in a default conversion of every kind of stimulation."""
    from erdetect.core.config import create_default_config
    from scipy.io import loadmat

    from tests.io.clinical.protocol import N1, mixed_protocol

    measure("-m", "mne_carla", "convert", mixed_protocol(root), root / "bids")
    settings = create_default_config()
    settings["visualization"] |= {k: False for k in settings["visualization"] if "generate" in k}
    (config := root / "quiet.json").write_text(json.dumps(settings))
    measure("-m", "erdetect", root / "bids", root / "results", "--config_filepath", config)
    found = loadmat(next(root.rglob("erdetect_data.mat")), squeeze_me=True)
    print("Sites:", found["stimpair_labels"])
    for name, size in zip(found["channel_labels"], found["neg_peak_amplitudes"]):
        if name in N1 or np.isfinite(size):
            print(f"{name}: planted {N1.get(name, 0)} µV, ERDetect {size:.0f} µV")


if __name__ == "__main__":
    # An installation does this, and a checkout may not be allowed to.
    compileall.compile_dir(Path(__file__).parents[2] / "mne_carla", quiet=1)
    parts = {part.__name__: part for part in (usual, long, fast, erdetect, interchange)}
    for part in sys.argv[1:] or (parts if find_spec("erdetect") else ["usual", "long", "fast"]):
        with tempfile.TemporaryDirectory() as folder:
            parts[part](Path(folder))
