"""How well pulses are found, and what the search costs."""

import subprocess
import sys
import tempfile
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from mne_carla import find_stim_events, read_clinical_raw, read_stim_events
from mne_carla._logging import collect_warnings
from tests import sessions
from tests.benchmarks import real_data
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


def judge(label, make, *arguments):
    raw, blocks = make(*arguments)
    events = find_stim_events(raw, verbose="error")
    row = dict(zip(["pulses", "found", "false"], sessions.score(events, blocks, raw.info["sfreq"])))
    row |= {"set": label, "minutes": raw.duration / 60, "right": 0, "wrong": 0, "unknown": 0}
    for block in blocks if make is sessions.simulated else ():  # the real runs lack those contacts
        sites = events["stim_site"][events["onset"].between(*block.onsets[[0, -1]])]
        site = sites.mode().get(0, "n/a")
        row[
            "unknown" if site == "n/a" else "right" if site == "-".join(block.contacts) else "wrong"
        ] += 1
    return row


def quiet(shared, sfreq, seed):
    """Count what is found in five minutes of background with spikes."""
    rng = np.random.default_rng(seed)
    data = sessions.background(shared, sfreq, 300, rng)
    sessions.add_spikes(data, sfreq, rng.uniform(0, 300, 100), rng)
    info = mne.create_info(sessions.NAMES, sfreq, "seeg")
    return len(find_stim_events(mne.io.RawArray(data, info, verbose="error"), verbose="error"))


def accuracy(shared):
    sizes = np.array([np.sqrt((run**2).mean(axis=0)).max() for _, run in _parts(shared)])
    sets = {
        "recorded": np.flatnonzero(sizes >= 30e-6),
        "recorded, under 30 µV": np.flatnonzero(sizes < 30e-6),
    }
    jobs = [
        (label, sessions.recorded, shared, runs[k : k + 9], HELD_OUT + 100 * repeat + k)
        for label, runs in sets.items()
        for k in range(0, len(runs), 9)
        for repeat in range(3)
    ]
    jobs += [
        (f"{r} Hz", sessions.simulated, r, HELD_OUT + k, shared) for r in RATES for k in range(40)
    ]
    table = pd.DataFrame(Parallel(-1)(delayed(judge)(*job) for job in jobs))
    print(table.groupby("set", sort=False).sum().round().to_string())
    print(
        "Found in background:",
        {r: [quiet(shared, r, HELD_OUT + k) for k in range(2)] for r in (256, *RATES)},
    )


def search_and_listen(raw):
    """Give the pulses, and the number of regular series that a warning says were not taken."""
    with collect_warnings() as texts:
        events = find_stim_events(raw)
    return events, sum(text.count(" events)") for text in texts if "not taken" in text)


def rhythmic(shared, name, sfreq, seed):
    """Try a clear and a faint block, alone and beside rhythms that are no stimulation."""
    rng, rows = np.random.default_rng([seed, sfreq]), []
    for beside in ("nothing", "heartbeat", "discharges"):
        data = sessions.repeated(shared, name, sfreq, 180)
        blocks = sessions.jittered(data, sfreq, rng, (60, 15))
        if beside == "heartbeat":
            sessions.add_heartbeat(data, sfreq, np.cumsum(rng.normal(0.9, 0.03, 195)), rng)
        elif beside == "discharges":  # at the pace of the pulses, which is the hardest case
            sessions.add_discharges(data, sfreq, 120 + np.cumsum(rng.normal(3, 0.2, 18)), rng)
        events, warned = search_and_listen(sessions.as_raw(data, sfreq))
        counts = dict(zip(["pulses", "found", "false"], sessions.score(events, blocks, sfreq)))
        rows.append({"sfreq": sfreq, "beside": beside, **counts, "series warned of": warned})
    return rows


def rhythm(shared):
    path = next((shared / "ccep_real").rglob("*.mefd"))
    truth = read_stim_events(path)["onset"].to_numpy()
    events, _ = search_and_listen(read_clinical_raw(path, units="uV", verbose="error"))
    errors = np.abs(events["onset"].to_numpy()[:, None] - truth)
    found, false = (errors.min(axis=0) < 0.03).sum(), (errors.min(axis=1) >= 0.03).sum()
    print(f"ccep_real: {found} of {len(truth)} found within 30 ms, {false} false")
    cases = [*((name, 256) for name in BACKGROUNDS), ("quiet", 512), ("quiet", 1024)]
    jobs = (delayed(rhythmic)(shared, *case, HELD_OUT + k) for case in cases for k in range(5))
    table = pd.DataFrame([row for rows in Parallel(-1)(jobs) for row in rows])
    print(table.groupby(["sfreq", "beside"], sort=False).sum().to_string())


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
        for minutes in (6, 60):
            long_file(path, shared, minutes)
            runs = [
                subprocess.check_output([sys.executable, "-c", TIMED.format(code), path]).split()
                for code in (READ, SEARCH) * 2
            ]
            reading, searching = (min(float(run[1]) for run in runs[k::2]) for k in (0, 1))
            print(
                f"{minutes} min, {int(runs[1][0])} pulses: {searching:.1f} s = "
                f"{searching / reading:.2f} x reading; {float(runs[3][2]):.0f} MB"
            )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("accuracy", "rhythm", "cost"):
        {"accuracy": accuracy, "rhythm": rhythm, "cost": cost}[part](real_data()[0])
