"""The simulation of Huang et al. (2024), Figure 4, for tests and benchmarks."""

import numpy as np

from mne_carla import CARLA
from mne_carla.simulation import simulate_ccep


def paper_set(n_responsive, seed, global_amplitude=0.0):
    """Simulate 50 channels and 12 trials at 4800 Hz, none of them stimulated."""
    epochs, truth = simulate_ccep(
        n_responsive=n_responsive,
        sites=["X1-X2"],
        global_amplitude=global_amplitude,
        random_state=1000 * n_responsive + seed,
    )
    return epochs, truth["X1-X2"]


def figure_4(n_responsive, global_amplitude=0.0):
    """Give the median false negatives and positives of the first peak, then the global optimum."""
    errors = []
    for seed in range(30):
        epochs, truth = paper_set(n_responsive, seed, global_amplitude)
        result = CARLA(verbose="error").fit(epochs).results_["X1-X2"]
        chosen = [set(result.order[:n]) for n in (result.n_first_peak, result.n_global)]
        errors.append([[len(c & set(truth.responsive)), len(set(truth.quiet) - c)] for c in chosen])
    return np.median(errors, axis=0).ravel()
