"""A batch run on MEF3 of 256 channels at 4800 Hz, beside reading the same epochs with MNE.

It runs 5 and 50 sites, or the number given.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from mne_carla.simulation import simulate_ccep
from tests.writers import write_mef, write_table

READ = """
import sys, mne, numpy as np
raw = mne.io.read_raw(sys.argv[1], verbose="error")
for site in range(int(sys.argv[2])):
    samples = 2400 + 7201 * (12 * site + np.arange(12))
    events = np.column_stack([samples, 0 * samples, 1 + 0 * samples])
    mne.Epochs(raw, events, None, -0.5, 1, None, preload=True, verbose="error")
"""


def write_dataset(root, n_sites):
    epochs, _ = simulate_ccep(n_channels=256, n_responsive=60, amplitude=3e-4)
    site, names = np.rint(np.hstack(epochs.get_data()) * 1e7).astype(np.int32), epochs.ch_names
    stem = root / "sub-01" / "ieeg" / "sub-01_task-ccep"
    stem.parent.mkdir(parents=True)
    path = Path(f"{stem}_ieeg.mefd")
    signals = (np.tile(channel, n_sites) for channel in site)
    write_mef(path, signals, names, 4800, unit=b"uV", factor=0.1)
    sites = [f"{a}-{b}" for a, b in zip(names[::2], names[1::2])][:n_sites]
    onsets = (2400 + 7201 * np.arange(12 * n_sites)) / 4800
    write_table(f"{stem}_events.tsv", {"onset": onsets, "stim_site": np.repeat(sites, 12)})
    write_table(f"{stem}_channels.tsv", {"name": names, "type": "SEEG", "units": "uV"})
    return path


def measure(*arguments):
    """Give a Python process's seconds and peak GB."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)], stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def main():
    if len(sys.argv) == 3:  # in a process of its own, since a child inherits its parent's peak
        write_dataset(Path(sys.argv[1]), int(sys.argv[2]))
        return
    for n_sites in [int(sys.argv[1])] if len(sys.argv) == 2 else [5, 50]:
        with tempfile.TemporaryDirectory() as folder:
            root = Path(folder)
            measure("-m", __spec__.name, root / "bids", n_sites)
            reading, _ = measure("-c", READ, next(root.rglob("*.mefd")), n_sites)
            command = ["-m", "mne_carla", root / "bids"]
            serial, memory = measure(*command, root / "one", "participant", "--no-report")
            size = sum(path.stat().st_size for path in (root / "one").rglob("*")) / n_sites / 1e6
            print(
                f"{n_sites} sites: {serial / n_sites:.2f} s a site = {serial / reading:.2f} x "
                f"reading with MNE; peak {memory:.2f} GB; {size:.0f} MB a site"
            )
            if n_sites > 5:
                parallel, _ = measure(
                    *command, root / "two", "participant", "--no-report", "--n-jobs", 2
                )
                print(f"two jobs: {serial / parallel:.2f} x as fast")
            else:
                print(
                    "with the report: peak "
                    f"{measure(*command, root / 'two', 'participant')[1]:.2f} GB"
                )


if __name__ == "__main__":
    main()
