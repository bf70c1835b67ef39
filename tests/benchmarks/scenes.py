"""References and the contamination check on sites with known truth, in real background.

An error is that of the re-referenced mean, over that with the truly quiet channels as reference.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from mne_carla import check_contamination, make_reference
from tests.benchmarks import few, real_data
from tests.helpers import read_background
from tests.recorded import BACKGROUNDS, HELD_OUT, RATE, RECORDINGS, relative_error
from tests.scenes import GRADED, REALISTIC, UNGRADED
from tests.sweeps import paper_set

METHODS = ["carla", "carla-median", "consensus", "auto"]


def score(label, reference, epochs, truth):
    (found,) = check_contamination(epochs, metrics=False).values()
    row = {"scene": label, "reference": reference, "flagged": found.contaminated}
    for method in METHODS:
        (result,) = make_reference(method, verbose="error").fit(epochs).results_.values()
        row[method] = relative_error(epochs, truth, result.channels)
    return row | {"auto used CARLA": result.method == "carla"}


def recorded(shared, label, reference, background):
    scene = replace(RECORDINGS[label], reference=reference)
    seeds = few(range(HELD_OUT, HELD_OUT + (20 if reference else 40)))
    return [score(label, reference, *scene.simulate(shared, seed, background)) for seed in seeds]


def simulated(shared, scene):
    background, seeds = read_background(shared), few(range(HELD_OUT, HELD_OUT + 20))
    return [score(str(scene), scene.reference, *scene.simulate(background, s)) for s in seeds]


def summarise(runs):
    table = pd.DataFrame([row for rows in runs for row in rows])
    table["responds"] = table["reference"] > 0
    table["flagged"] = table["flagged"].astype(float)
    for keys in (["scene", "responds"], ["reference"]):
        groups = table.groupby(keys, sort=False)
        errors = groups[METHODS].agg(lambda x: f"{x.mean():.3f} ({x.max():.2f})")
        counts = groups["flagged"].agg(lambda x: f"{x.sum():.0f}/{x.count()}")
        print(
            errors.assign(
                flagged=counts, carla_used=groups["auto used CARLA"].mean().round(2)
            ).to_string()
        )
    print("Runs with an error above 1.3:", (table[METHODS] > 1.3).sum().to_dict(), "of", len(table))


def main():
    shared, _ = real_data()
    pool = Parallel(-1)
    for background in BACKGROUNDS:
        print(f"\nRecorded responses and artefacts in {background}: mean error (worst run)")
        # The loud backgrounds are used at their own rate and mains frequency.
        labels = [
            label
            for label, scene in RECORDINGS.items()
            if background == "quiet" or (scene.sfreq, scene.line_freq) == (RATE, 60)
        ]
        scenes = [(label, size, background) for label in few(labels) for size in (0, 100, 400)]
        summarise(pool(delayed(recorded)(shared, *scene) for scene in scenes))
    print("\nSimulated responses")
    summarise(pool(delayed(simulated)(shared, s) for s in few(UNGRADED + GRADED + REALISTIC)))

    print("\nThe paper's simulation: share of 30 runs in which the consensus lets no responder in")
    for n_responsive in (10, 30, 40, 45):
        clean = []
        for seed in few(range(HELD_OUT, HELD_OUT + 30)):
            epochs, truth = paper_set(n_responsive, seed)
            result = make_reference("consensus", verbose="error").fit(epochs).results_["X1-X2"]
            clean.append(not set(result.channels) & set(truth.responsive))
        print(n_responsive, np.mean(clean))


if __name__ == "__main__":
    main()
