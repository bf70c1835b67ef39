"""Methods against scenes: mean error (runs above 1.5) relative to the truly quiet channels."""

import numpy as np
import pandas as pd

from mne_carla import make_reference
from tests.benchmarks import real_data
from tests.scenes import GRADED, HELD_OUT, SITE, UNGRADED, real_waveforms, relative_error
from tests.sweeps import paper_set

METHODS = ["carla", "carla-median", "consensus"]
SEEDS = range(HELD_OUT, HELD_OUT + 30)


def main():
    shared, background = real_data()
    runs = []
    for scene in UNGRADED + GRADED:
        for seed in SEEDS:
            simulated = scene.simulate(background, seed)
            cases = [(method, method, simulated) for method in METHODS]
            real = scene.simulate(background, seed, waveforms=real_waveforms(shared))
            for label, method, (epochs, truth) in [*cases, ("consensus, real", "consensus", real)]:
                result = make_reference(method, verbose="error").fit(epochs).results_[SITE]
                warned = any("group of channels" in text for text in result.warnings)
                runs.append(
                    (str(scene), label, relative_error(epochs, truth, result.channels), warned)
                )
    table = pd.DataFrame(runs, columns=["scene", "method", "error", "warned"])
    cells = table.groupby(["scene", "method"], sort=False)["error"]
    print(
        cells.agg(lambda x: f"{x.mean():.2f} ({(x > 1.5).sum()})").unstack(sort=False).to_string()
    )
    print("\nShare of runs with a warning about another group, by failure (error above 1.5):")
    print(table.groupby(["method", table["error"] > 1.5])["warned"].agg(["mean", "size"]).round(3))

    print("\nThe paper's simulation: share of 100 runs in which the consensus lets no responder in")
    for n_responsive in (10, 30, 40, 45):
        clean = []
        for seed in range(HELD_OUT, HELD_OUT + 100):
            epochs, truth = paper_set(n_responsive, seed)
            chosen = (
                make_reference("consensus", verbose="error").fit(epochs).results_["X1-X2"].channels
            )
            clean.append(not set(chosen) & set(truth.responsive))
        print(n_responsive, np.mean(clean))


if __name__ == "__main__":
    main()
