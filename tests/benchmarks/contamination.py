"""How often the contamination check and the CRP tests fire, and what CRP costs."""

import numpy as np
import pandas as pd

from mne_carla import check_contamination, compute_crp
from mne_carla.simulation import simulate_ccep
from tests.benchmarks import real_data, seconds
from tests.helpers import make_epochs, view
from tests.scenes import GRADED, HELD_OUT, SITE, UNGRADED, Scene


def flagged(background, scene, repeats=50, mains=0.0, **options):
    decisions = []
    for seed in range(HELD_OUT, HELD_OUT + repeats):
        epochs, _ = scene.simulate(background, seed, **options)
        for harmonic, share in enumerate((1, 0.25, 0.125), start=1):
            view(epochs)[:] += (
                mains * share * np.sin(2 * np.pi * 60 * harmonic * epochs.times + seed)
            )
        decisions.append(check_contamination(epochs, metrics=False)[SITE].contaminated)
    return np.nan if None in decisions else np.mean(decisions)


def main():
    _, background = real_data()
    rates = pd.Series({scene: flagged(background, scene, 30) for scene in UNGRADED + GRADED})
    print("Share flagged, 30 runs a scene", rates.to_string(), sep="\n")
    print(rates.groupby(lambda scene: "responding" if scene.reference else "neutral").mean())

    conditions = {
        "5 trials": {"n_trials": 5},
        "8 trials": {"n_trials": 8},
        "12 trials": {},
        # Short epochs, so that 50 of them fit into the recording without overlapping.
        "50 trials": {"n_trials": 50, "tmin": -0.04, "tmax": 0.35},
        "12, locked mains 50 µV": {"mains": 50e-6},
        "12, locked mains 1 mV": {"mains": 1e-3},
    }
    print("\nShare flagged of 50 runs, by the reference's amplitude in µV (NaN: too few trials)")
    table = {
        label: {
            a: flagged(background, Scene(0.3, "independent", a), **options)
            for a in (0, 5, 10, 20, 40, 100)
        }
        for label, options in conditions.items()
    }
    print(pd.DataFrame(table).T.to_string())

    print("\nShare of CRP tests with p < 0.05 on noise, 12 trials")
    rng = np.random.default_rng(0)
    real = [
        simulate_ccep(background=background, n_responsive=0, random_state=k)[0] for k in range(20)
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
