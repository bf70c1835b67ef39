"""How often the contamination check and the CRP tests fire, and what CRP costs."""

import mne
import numpy as np
import pandas as pd

from mne_carla import check_contamination, compute_crp
from mne_carla.simulation import simulate_ccep
from tests.benchmarks import few, print_by_background, real_data, seconds
from tests.helpers import make_epochs, view
from tests.recorded import HELD_OUT, Recording

SIZES = (0, 10, 20, 30, 40, 60, 100, 200, 400)
CONDITIONS = {
    "8 trials": {"n_trials": 8},
    "12 trials": {},
    "12 trials, 2 spikes": {"spikes": 2},
    "12 trials, 10 ms decay": {"decay": 10},
}


def flagged(shared, scene, background):
    """Give the share of 50 runs that are flagged, and the medians of the RMS and its limit."""
    runs = (
        scene.simulate(shared, seed, background)[0] for seed in few(range(HELD_OUT, HELD_OUT + 50))
    )
    with mne.use_log_level("error"):  # these sites are not named after their contacts
        results = [check_contamination(epochs, metrics=False)["1"] for epochs in runs]
    share = np.mean([bool(result.contaminated) for result in results])
    rms, limit = 1e6 * np.median([(result.rms, result.rms_limit) for result in results], axis=0)
    return f"{share:.2f} ({rms:.0f}, {limit:.0f})"


def main():
    shared, background = real_data()
    print("Share flagged (median RMS and its limit in µV), by the reference's response in µV")
    scenes = {
        f"{label}, {size} µV": (shared, Recording(reference=size, **options))
        for label, options in CONDITIONS.items()
        for size in SIZES
    }
    print_by_background(flagged, few(scenes))

    print("\nShare of CRP tests with p < 0.05 on noise, 12 trials")
    rng = np.random.default_rng(0)
    real = [
        simulate_ccep(background=background, n_responsive=0, random_state=k)[0]
        for k in few(range(20))
    ]
    for label, sets in {
        "white": [make_epochs(rng.normal(size=(12, 1000, 1501)), 1000)],
        "real": real,
    }.items():
        crp = pd.concat([compute_crp(epochs, baseline=(None, -0.01)) for epochs in sets]).dropna()
        print(label, (crp[["p_value", "p_weights"]] < 0.05).mean().round(3).to_dict())

    epochs = make_epochs(rng.normal(size=(12, 200, 2049)), 2048, tmin=0)
    time, svd = (
        seconds(lambda: compute_crp(epochs)),
        seconds(lambda: np.linalg.svd(view(epochs).swapaxes(0, 1), full_matrices=False)),
    )
    print(
        f"\nCRP of 200 channels x 12 trials x 1 s at 2048 Hz: {time:.2f} s = {time / svd:.1f} x "
        "one SVD a channel"
    )


if __name__ == "__main__":
    main()
