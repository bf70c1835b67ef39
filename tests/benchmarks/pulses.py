"""How well pulses are found, what each stage of the search is worth, and what it costs.

Name the parts to run: ``accuracy``, ``stages`` or ``cost``. Finding the transients takes most of
the time, and is done once for each scene. If ``PULSES_CACHE`` names a folder, they are kept there
for the next run. Empty it after a change to a scene, ``transients.py`` or ``_search.search``.
"""

import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path
from unittest import mock

import mne
import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed

from mne_carla import find_stim_events, read_clinical_raw, read_stim_events
from mne_carla.algorithms.pulses import series
from mne_carla.algorithms.pulses.stimuli import find_pairs
from mne_carla.io.clinical import _events
from tests import sessions
from tests.benchmarks import real_data, sized
from tests.io.clinical.test_pulses import note
from tests.io.clinical.test_series import SIZES, add_seizure, paired, saturated
from tests.recorded import BACKGROUNDS, HELD_OUT, _parts
from tests.writers import write_edf

RATES = (512, 1024, 2048, 4096)
SEARCH = "count = len(mc.find_stim_events(mc.read_clinical_raw(path)))"
READ = """raw = mne.io.read_raw(path)
for count in range(0, raw.n_times, 8192):
    raw.get_data(start=count, stop=count + 8192)"""
TIMED = """
import re, sys, time, mne, mne_carla as mc, numba
mne.set_log_level("error")
mc.find_stim_events, mc.read_clinical_raw, mne.io.read_raw  # imports are not timed
path, start = sys.argv[1], time.perf_counter()
{}
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(count, time.perf_counter() - start, int(peak) / 1024)
"""


@dataclass
class Scene:
    """A recording without its signals: what the scan found in them, and the truth."""

    label: str
    info: mne.Info
    n_times: int
    annotations: mne.Annotations
    search: _events.Search
    noted: list
    onsets: np.ndarray
    counts: np.ndarray  # the pulses that each onset stands for: 1, 2 for a pair, more for a train
    blocks: list  # those whose site can be known
    tolerance: float  # s


# A maker gives a Raw, the true onsets, and any further fields of its Scene.


def onsets_of(blocks):
    return np.concatenate([block.onsets for block in blocks])


def recorded(shared, runs, seed):
    raw, blocks = sessions.recorded(shared, runs, seed)
    return raw, onsets_of(blocks), {}  # the real runs lack the stimulated contacts


def simulated(shared, sfreq, seed):
    raw, blocks = sessions.simulated(sfreq, seed, shared)
    return raw, onsets_of(blocks), {"blocks": blocks}


def real(shared):
    path = next((shared / "ccep_real").rglob("*.mefd"))
    raw = read_clinical_raw(path, units="uV")
    return raw, read_stim_events(path)["onset"].to_numpy(), {"tolerance": 0.03}


def quiet(shared, sfreq, seed):
    """Five minutes of background with spikes."""
    rng = np.random.default_rng(seed)
    data = sessions.background(shared, sfreq, 300, rng)
    sessions.add_spikes(data, sfreq, rng.uniform(0, 300, 100), rng)
    return sessions.as_raw(data, sfreq), [], {}


def rhythmic(shared, name, sfreq, beside, seed):
    """A clear and a faint block, alone or beside a rhythm that is no stimulation."""
    rng = np.random.default_rng([seed, sfreq])
    data = sessions.repeated(shared, name, sfreq, 180)
    blocks = sessions.jittered(data, sfreq, rng, (60, 15))
    if beside == "heartbeat":
        sessions.add_heartbeat(data, sfreq, np.cumsum(rng.normal(0.9, 0.03, 195)), rng)
    elif beside == "discharges":  # at the pace of the pulses, which is the hardest case
        sessions.add_discharges(data, sfreq, 120 + np.cumsum(rng.normal(3, 0.2, 18)), rng)
    return sessions.as_raw(data, sfreq), onsets_of(blocks), {}


def with_spikes(raw, seed):
    rng = np.random.default_rng(seed)
    times = rng.uniform(0, raw.duration, round(raw.duration / 3))
    sessions.add_spikes(raw._data, round(raw.info["sfreq"]), times, rng)
    return raw


def squares(shared, sfreq, width, phases, seed):
    raw, onsets = saturated(sfreq, width, phases)
    return with_spikes(raw, seed), onsets, {"tolerance": max(1.6 / sfreq, 0.001)}


def pairs(shared, sfreq, lag, second, seed):
    raw, onsets = paired(sfreq, lag, second)
    return with_spikes(raw, seed), onsets, {"counts": 2, "tolerance": 2.5 / sfreq}


def add_pulses(data, sfreq, onsets, height=4):
    sizes = np.zeros(len(data))
    sizes[: len(SIZES)] = height * SIZES
    for onset in onsets:
        first, wave = sessions.artefact(sfreq, onset, 5e-4, 0.004, True)
        sessions.add(data, first, np.outer(sizes, wave))


def trains(shared, sfreq, rate, seed):
    """Six single pulses, then three trains of two seconds at the same site."""
    data = sessions.background(shared, sfreq, 40, np.random.default_rng(seed))[:24]
    singles = 2 + 1.5003 * np.arange(6)
    starts = np.array([15.0, 23.1, 31.3])
    add_pulses(data, sfreq, [*singles, *np.add.outer(starts, np.arange(2 * rate) / rate).ravel()])
    fields = {"counts": [1] * 6 + [2 * rate] * 3, "tolerance": 2.5 / sfreq}
    return with_spikes(sessions.as_raw(data, sfreq), seed), [*singles, *starts], fields


def noted(shared, sfreq, n_pulses, seed):
    """Blocks with a typed note each. One or two pulses are too few to be found without it."""
    raw, blocks = sessions.simulated(sfreq, seed, shared, n_pulses=n_pulses)
    notes = [(block.onsets[0] - 2, 0, "-".join(block.contacts) + " 3 mA") for block in blocks]
    return note(raw, *notes), onsets_of(blocks), {}


def seizure(shared, sfreq, rise, n_pulses, seed):
    """A seizure of 25 s on a grid of 64 contacts, and any pulses that run on into it."""
    rng = np.random.default_rng([seed, sfreq, round(1e3 * rise)])
    data = sessions.background(shared, sfreq, 40, rng)[:64]
    add_seizure(data, sfreq, 10, 35, rng, rise)
    onsets = 2 + np.cumsum(rng.uniform(1.2, 2, n_pulses))
    add_pulses(data, sfreq, onsets)
    return sessions.as_raw(data, sfreq), onsets, {"tolerance": 2.5 / sfreq}


def recipes(shared):
    """Give each scene's label, maker and arguments."""
    sizes = np.array([np.sqrt((run**2).mean(axis=0)).max() for _, run in _parts(shared)])
    for label, chosen in (("recorded", sizes >= 30e-6), ("recorded, under 30 µV", sizes < 30e-6)):
        runs = np.flatnonzero(chosen)
        for k, repeat in product(range(0, len(runs), 9), range(3)):
            yield label, recorded, runs[k : k + 9], HELD_OUT + 100 * repeat + k
    seeds = range(HELD_OUT, HELD_OUT + 40)
    for sfreq, seed in product(RATES, seeds):
        yield f"simulated, {sfreq} Hz", simulated, sfreq, seed
    yield "ccep_real", real
    for sfreq, seed in product((256, *RATES), seeds[:2]):
        yield "background", quiet, sfreq, seed
    backgrounds = [*((name, 256) for name in BACKGROUNDS), ("quiet", 512), ("quiet", 1024)]
    others = ("nothing", "heartbeat", "discharges")
    for (name, sfreq), beside, seed in product(backgrounds, others, seeds[:5]):
        yield f"faint, {sfreq} Hz, {beside}", rhythmic, name, sfreq, beside, seed
    shapes = product((256, 512, 2048), (0.003, 0.008, 0.03, 0.08), ([1], [1, -1]))
    for shape, seed in zip(shapes, seeds):
        yield "squares", squares, *shape, seed
    for shape, seed in zip(product((512, 2048), (0.02, 0.05, 0.2, 0.4), (1, 0.5, 2)), seeds):
        yield "pairs", pairs, *shape, seed
    for shape, seed in zip(product((512, 1024, 2048), (5, 10, 20, 50)), seeds):
        yield "trains", trains, *shape, seed
    for arguments in product((512, 1024), (1, 2, 5), seeds[:3]):
        yield "notes", noted, *arguments
    for label, n_pulses, count in (("seizure", 0, 5), ("pulses into a seizure", 15, 2)):
        for sfreq, rise, seed in product((256, 512, 1024), (0.005, 0.008, 0.014), seeds[:count]):
            yield label, seizure, sfreq, rise, n_pulses, seed


def scan(label, make, *arguments):
    """Make a recording and find its transients."""
    with mne.use_log_level("error"):
        raw, onsets, fields = make(real_data()[0], *arguments)
        sfreq = raw.info["sfreq"]
        search = _events.search(raw, _events._contacts(raw), [])
    marks = _events.find_marks(raw, _events.recorded_layout(raw.info))
    return vars(
        Scene(
            label=label,
            info=raw.info,
            n_times=raw.n_times,
            annotations=raw.annotations,
            search=search,
            noted=_events.noted_spans(marks, sfreq, raw.n_times),
            onsets=np.array(onsets),
            counts=np.broadcast_to(fields.get("counts", 1), len(onsets)),
            blocks=fields.get("blocks", []),
            tolerance=fields.get("tolerance", max(0.001, 1 / sfreq)),
        )
    )


@cache
def scenes(shared):
    cached = Memory(os.environ.get("PULSES_CACHE"), verbose=0).cache(scan)
    one_of_each = {recipe[1]: recipe for recipe in recipes(shared)}.values()
    jobs = (delayed(cached)(*recipe) for recipe in sized(recipes(shared), one_of_each))
    return [Scene(**fields) for fields in Parallel(-1)(jobs)]


def score(scene):
    """Run the stages after the scan. A pulse, pair or train must be found as what it is."""
    sfreq = scene.info["sfreq"]
    events = scene.search.events
    findings = series.find_stimuli(events, sfreq, scene.noted, scene.search.breaks)
    stimuli = find_pairs(findings.stimuli, events, sfreq)
    errors = np.abs(np.subtract.outer([item.sample / sfreq for item in stimuli], scene.onsets))
    kinds = np.minimum([item.count for item in stimuli], 3)
    right = (errors <= scene.tolerance + 1e-9) & np.equal.outer(kinds, np.minimum(scene.counts, 3))
    return {
        "set": scene.label,
        "minutes": scene.n_times / sfreq / 60,
        "stimuli": len(scene.onsets),
        "found": right.any(axis=0).sum(),
        "false": (errors.min(axis=1, initial=np.inf) > max(0.01, scene.tolerance)).sum(),
        "series warned of": len(findings.missed),
    }


def score_sites(scene):
    """Count the blocks whose site is inferred rightly, wrongly or not at all."""
    counts = {"right": 0, "wrong": 0, "unknown": 0}
    if not scene.blocks:
        return counts
    signals = np.broadcast_to(0.0, (scene.info["nchan"], scene.n_times))
    raw = mne.io.RawArray(signals, scene.info, verbose="error").set_annotations(scene.annotations)
    with mock.patch.object(_events, "search", return_value=scene.search):
        events = find_stim_events(raw, verbose="error")
    for block in scene.blocks:
        sites = events["stim_site"][events["onset"].between(*block.onsets[[0, -1]])]
        site = sites.mode().get(0, "n/a")
        if site == "n/a":
            counts["unknown"] += 1
        else:
            counts["right" if site == "-".join(block.contacts) else "wrong"] += 1
    return counts


def accuracy(shared):
    table = pd.DataFrame(score(scene) | score_sites(scene) for scene in scenes(shared))
    print(table.groupby("set", sort=False).sum().round().astype(int).to_string())


def unchanged(first, *others):
    return list(first)


# Each stage of series.py, and what stands in for it when it is off.
STAGES = {
    "_join_edges": unchanged,
    "_without_ringing": unchanged,
    "_without_seizures": unchanged,
    "_without_echoes": unchanged,
    "_without_off_beat": unchanged,
    "_lone_pulses": lambda *arguments: [],
    "_faint_series": lambda *arguments: ([], []),
    "_masked_pulses": lambda *arguments: [],
    "_without_close_rivals": unchanged,
    "without_lone_doubles": unchanged,
}


def stages(shared):
    """Print how the totals change without each stage. Only scenes that it acts on are run again."""
    acting = set()

    def watch(name):
        stage = getattr(series, name)

        def watched(*arguments):
            result = stage(*arguments)
            if result != STAGES[name](*arguments):
                acting.add(name)
            return result

        return watched

    table = pd.DataFrame(0, list(STAGES), ["found", "false"])
    for scene in scenes(shared):
        acting.clear()
        with mock.patch.multiple(series, **{name: watch(name) for name in STAGES}):
            usual = score(scene)
        for name in acting:
            with mock.patch.object(series, name, STAGES[name]):
                without = score(scene)
            table.loc[name] += [without[column] - usual[column] for column in table]
    print("Change without each stage:", table.to_string(), sep="\n")


def long_file(path, shared, minutes):
    """Repeat one minute of 256 channels at 2048 Hz, with 30 pulses."""
    raw, _ = sessions.simulated(2048, 0, shared, n_blocks=3, stimulated="clipped")
    data = np.tile(raw.get_data(), (3, 2))[:256, : 60 * 2048].clip(-0.03, 0.03)
    write_edf(
        path,
        np.rint(data * 1e6),
        [f"{a}{b}{k}" for a in "LR" for b in "ABDEGHJK" for k in range(1, 17)],
        2048,
    )
    content, header = path.read_bytes(), 256 * 257
    with path.open("wb") as stream:
        stream.write(content[:236] + f"{60 * minutes:<8}".encode() + content[244:header])
        for _ in range(minutes):
            stream.write(content[header:])


def cost(shared):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "long.edf"
        for minutes in sized((6, 60), [1]):
            long_file(path, shared, minutes)
            runs = [
                subprocess.check_output([sys.executable, "-c", TIMED.format(code), path]).split()
                for code in (READ, SEARCH) * sized(2, 1)
            ]
            reading, searching = (min(float(run[1]) for run in runs[k::2]) for k in (0, 1))
            print(
                f"{minutes} min, {int(runs[1][0])} pulses: {searching:.1f} s = "
                f"{searching / reading:.2f} x reading; {float(runs[-1][2]):.0f} MB"
            )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("accuracy", "stages", "cost"):
        {"accuracy": accuracy, "stages": stages, "cost": cost}[part](real_data()[0])
