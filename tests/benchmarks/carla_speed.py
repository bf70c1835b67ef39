"""CARLA's fit against the literal form and against its own Gram matrices."""

import os
import subprocess
import sys
import tempfile

import numpy as np

from mne_carla import CARLA
from mne_carla.algorithms.referencing.carla import draw_resamples
from mne_carla.simulation import simulate_ccep
from tests import literal
from tests.benchmarks import few, peak_bytes, seconds, sized


def site(n_channels=206, n_trials=12):
    return simulate_ccep(
        n_channels=sized(n_channels, 20),
        n_trials=n_trials,
        n_responsive=sized(50, 4),
        sites=["ZZ1-ZZ2"],
    )[0]


def measure(epochs):
    def fit():
        return CARLA(verbose="error").fit(epochs)

    return seconds(fit), peak_bytes(fit) / epochs.get_data(copy=False).nbytes


def main():
    if "--first-call" in sys.argv:
        epochs = site()
        print(f"{seconds(lambda: CARLA(verbose='error').fit(epochs), 1):.1f} s")
        return
    epochs = site()
    fast, memory = measure(epochs)
    means = np.random.default_rng(0).normal(size=(206, 1393))
    gram = seconds(lambda: [means @ means.T for _ in range(100)])
    data, resamples = epochs.get_data(), draw_resamples(12, 100, 0)
    slow = seconds(lambda: literal.carla(data, epochs.times, 4800, resamples), 1)
    print(f"fit {fast:.2f} s; literal {slow:.0f} s = {slow / fast:.0f} x fit")
    print(f"100 Gram matrices {gram:.2f} s; fit = {fast / gram:.1f} x that")
    print(f"peak memory {memory:.2f} x the site's {data.nbytes / 1e6:.0f} MB")
    for label, shape in few({"120 trials": (206, 120), "512 channels": (512, 12)}).items():
        time, memory = measure(site(*shape))
        print(f"{label}: {time / fast:.1f} x the time; peak memory {memory:.2f} x the data")
    with tempfile.TemporaryDirectory() as cache:
        for label in few(["first call ever (compiles)", "first call of a later process"]):
            command = [sys.executable, "-m", __spec__.name, "--first-call"]
            output = subprocess.check_output(command, env={**os.environ, "NUMBA_CACHE_DIR": cache})
            print(f"{label}: {output.decode().strip()}")


if __name__ == "__main__":
    main()
