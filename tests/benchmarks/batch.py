"""Batch runs on 256 channels at 4800 Hz, beside reading the same epochs with MNE.

The parts are ``formats``, ``fifty``, ``cohort``, ``group`` and ``start``. Without one, all run.
"""

import compileall
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.benchmarks import few, sized

SFREQ, N_PULSES, PAUSE = sized(4800, 400), 12, 3
N_CHANNELS, N_SITES, N_MANY = sized((256, 6, 50), (24, 1, 6))
READ = f"""
import sys, mne, numpy as np
raw = mne.io.read_raw(sys.argv[1], verbose="error")
for site in range(int(sys.argv[2])):
    samples = {SFREQ // 2} + {PAUSE * SFREQ} * ({N_PULSES} * site + np.arange({N_PULSES}))
    events = np.column_stack([samples, 0 * samples, 1 + 0 * samples])
    mne.Epochs(raw, events, None, -0.5, 1, None, preload=True, verbose="error")
"""
RUNS = {
    "no report": ["--no-report"],
    "report": [],
    "auto, detect, report": ["--method", "auto", "--detect"],
}


def write_dataset(root, extension, n_sites):
    from mne_carla.simulation import simulate_ccep
    from tests.writers import WRITERS, write_table

    epochs, _ = simulate_ccep(
        n_channels=N_CHANNELS,
        n_responsive=sized(60, 4),
        sfreq=SFREQ,
        amplitude=3e-4,
        tmax=PAUSE - 0.5 - 1 / SFREQ,
    )
    site, names = np.rint(np.hstack(epochs.get_data()) * 1e7).astype(np.int16), epochs.ch_names
    stem = root / "sub-01" / "ieeg" / "sub-01_task-ccep"
    stem.parent.mkdir(parents=True)
    path = Path(f"{stem}_ieeg{extension}")
    if extension == ".mefd":
        signals = (np.tile(channel, n_sites) for channel in site)
        WRITERS[extension](path, signals, names, SFREQ, unit=b"uV", factor=0.1)
    else:
        WRITERS[extension](path, np.tile(site // 10, n_sites), names, SFREQ)
    sites = [f"{a}-{b}" for a, b in zip(names[::2], names[1::2])][:n_sites]
    onsets = 0.5 + PAUSE * np.arange(N_PULSES * n_sites)
    write_table(f"{stem}_events.tsv", {"onset": onsets, "stim_site": np.repeat(sites, N_PULSES)})
    write_table(f"{stem}_channels.tsv", {"name": names, "type": "SEEG", "units": "uV"})


def prepare(root, extension, n_sites):
    """Write in a process of its own, since a child inherits its parent's peak memory."""
    writer = multiprocessing.Process(target=write_dataset, args=(root / "bids", extension, n_sites))
    writer.start()
    writer.join()
    os.sync()
    return next(root.rglob(f"*{extension}"))


def measure(*arguments):
    """Give a Python process's seconds, and the peak GB of it or its largest worker."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)], stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def batch(root, *flags):
    shutil.rmtree(root / "out", ignore_errors=True)
    return measure("-m", "mne_carla", root / "bids", root / "out", "participant", *flags)


def formats(root):
    for extension in few([".mefd", ".edf", ".vhdr"]):
        folder = root / extension[1:]
        path = prepare(folder, extension, N_SITES)
        batch(folder, "--site", "A1-A2", "--method", "auto")  # the first fit ever compiles
        # The commands take turns, so that a change in the machine's speed reaches them all.
        reading, runs = [], {label: [] for label in few(RUNS)}
        for _ in range(sized(3, 1) if extension == ".mefd" else 1):
            reading.append(measure("-c", READ, path, N_SITES)[0])
            for label, own in runs.items():
                own.append(batch(folder, *RUNS[label], "--n-jobs", 2))
        usual = np.median(reading)
        print(f"{extension}: MNE reads {N_SITES} sites in {usual:.1f} s", np.round(reading, 1))
        for label, own in runs.items():
            times, peaks = np.transpose(own)
            print(
                f"  {label}: {np.median(times):.1f} s = "
                f"{np.median(times) / usual:.2f} x; {peaks.max():.2f} GB",
                np.round(times, 1),
            )
        shutil.rmtree(folder)


def fifty(root):
    path = prepare(root, ".mefd", N_MANY)
    reading, _ = measure("-c", READ, path, N_MANY)
    for flags in few([["--n-jobs", 2], []]):
        total, memory = batch(root, *flags)
        ends = sorted(path.stat().st_mtime for path in (root / "out").rglob("site_*.fit.json"))
        size = sum(path.stat().st_size for path in (root / "out").rglob("*"))
        print(
            f"{N_MANY} sites", *flags, f"in {total:.0f} s = {total / reading:.2f} x MNE's reading"
        )
        print(
            f"  peak {memory:.2f} GB; {size / N_MANY / 1e6:.0f} MB a site; seconds a site, "
            "ten at a time:"
        )
        print(" ", np.round([part.mean() for part in np.array_split(np.diff(ends), 5)], 2))
    words = "-m", "mne_carla", root / "bids", root / "out", "participant"
    for added in few(["--crp", "--detect"]):
        print(f"  adding {added} takes {measure(*words, added)[0] / total:.2f} x that run")
    for flags in few([["--no-epochs"], ["--epochs-rate", 1000]]):
        batch(root, *flags, "--site", "A1-A2", "A3-A4", "A5-A6", "A7-A8", "--no-report")
        size = sum(path.stat().st_size for path in (root / "out").rglob("*"))
        print(*flags, f"{size / 4e6:.0f} MB a site")


def cohort(root):
    import mne
    import psutil
    from distributed import Client, get_task_stream

    import mne_carla as mc
    from mne_carla.simulation import simulate_ccep, write_bids

    mne.set_log_level("error")
    for k in range(sized(30, 1)):
        epochs, _ = simulate_ccep(n_channels=48, sites=4, sfreq=1024, random_state=k)
        write_bids(epochs, root / "bids", subject=f"{k:02}")
    # The scheduler gets a process of its own, so that its time can be told apart.
    address, dask = root / "scheduler.json", [sys.executable, "-m", "dask"]
    options = ["--scheduler-file", address, "--host", "127.0.0.1", "--no-dashboard"]
    commands = [["scheduler", "--port", "0"], *[["worker", "--nthreads", "1", "--no-nanny"]] * 2]
    processes = [psutil.Popen([*dask, *c, *options], stderr=subprocess.DEVNULL) for c in commands]
    try:
        with Client(scheduler_file=str(address)) as client:
            client.wait_for_workers(2)
            before, start = sum(processes[0].cpu_times()[:2]), time.perf_counter()
            with get_task_stream(client) as stream:
                done = mc.run_batch(root / "bids", root / "out", scheduler=client.scheduler.address)
            total = time.perf_counter() - start
            own = sum(processes[0].cpu_times()[:2]) - before
            memory = max(process.memory_info().rss for process in processes[1:])
    finally:
        # A worker that is merely asked to end waits for its scheduler, which may be gone.
        for process in processes:
            process.kill()
        psutil.wait_procs(processes)
    steps = [step for task in stream.data for step in task["startstops"]]
    busy = sum(step["stop"] - step["start"] for step in steps if step["action"] == "compute")
    assert set(done["status"]) == {"done"}
    print(f"30 participants, {len(done)} sites, with reports, on two workers: {total:.0f} s")
    print(f"the scheduler computes for {own / total:.1%} of that time")
    print(f"the workers are on a task for {busy / 2 / total:.1%}, and end at {memory / 1e9:.2f} GB")


def group(root):
    from mne_carla.simulation import simulate_ccep, write_bids

    def prepare_cohort():
        for k in range(sized(50, 2)):
            epochs, _ = simulate_ccep(n_channels=64, sites=4, sfreq=1024, random_state=k)
            write_bids(epochs, root / "bids", subject=f"{k:02}")

    writer = multiprocessing.Process(target=prepare_cohort)
    writer.start()
    writer.join()
    batch(root, "--method", "average", "--detect", "--no-report", "--n-jobs", 2)
    signals = sum(path.stat().st_size for path in (root / "out").rglob("*.fif")) / 1e9
    print(f"The stored signals of 50 participants have {signals:.2f} GB.")
    for count in few([2, 10, 20, 30, 40, 50]):
        chosen = "--participant-label", *(f"{k:02}" for k in range(count))
        seconds, peak = measure("-m", "mne_carla", root / "bids", root / "out", "group", *chosen)
        print(f"{count} participants: {seconds:.1f} s, {peak:.3f} GB")


def start(_):
    commands = [("-m", "mne_carla", "--help"), ("-c", "import mne; mne.Epochs")]
    ours, theirs = np.median(
        [[measure(*words)[0] for words in commands] for _ in range(sized(15, 1))], 0
    )
    print(f"--help: {ours:.2f} s = {ours / theirs:.2f} x importing mne.Epochs")


if __name__ == "__main__":
    # An installation does this, and a checkout may not be allowed to.
    compileall.compile_dir(Path(__file__).parents[2] / "mne_carla", quiet=1)
    parts = {"formats": formats, "fifty": fifty, "cohort": cohort, "group": group, "start": start}
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[part](Path(folder))
