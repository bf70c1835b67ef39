"""The consensus and the detector on seeds that they were not developed on."""

import numpy as np
import pytest

from mne_carla import ConsensusAverage, check_contamination
from tests.scenes import GRADED, HELD_OUT, SITE, UNGRADED, Scene, real_waveforms, relative_error
from tests.sweeps import paper_set

pytestmark = pytest.mark.slow
SEEDS = range(HELD_OUT, HELD_OUT + 12)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("scene", UNGRADED + GRADED, ids=str)
def test_consensus_error(background, shared, scene, real, request):
    if scene == Scene(0.8, "shared") and not real:
        reason = "known miss: in one run, alike responders outweigh the 18 quiet channels"
        request.applymarker(pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason))
    errors = []
    for seed in SEEDS:
        epochs, truth = scene.simulate(
            background, seed, waveforms=real_waveforms(shared) if real else None
        )
        result = ConsensusAverage(verbose="error").fit(epochs).results_[SITE]
        errors.append(relative_error(epochs, truth, result.channels))
    assert np.mean(errors) <= (1.2 if scene in GRADED else 1.1)


def test_detection(background):
    flagged = {False: [], True: []}
    for scene in UNGRADED + GRADED:
        for seed in SEEDS:
            result = check_contamination(scene.simulate(background, seed)[0], metrics=False)[SITE]
            flagged[scene.reference > 0].append(result.contaminated)
    assert np.mean(flagged[True]) >= 0.95
    assert np.mean(flagged[False]) <= 0.05


@pytest.mark.parametrize("n_responsive", [5, 25, 40, 45])
def test_no_responder_gets_in(n_responsive):
    clean = []
    for seed in range(HELD_OUT, HELD_OUT + 40):
        epochs, truth = paper_set(n_responsive, seed)
        chosen = ConsensusAverage(verbose="error").fit(epochs).results_["X1-X2"].channels
        clean.append(not set(chosen) & set(truth.responsive))
    assert np.mean(clean) >= 0.95
