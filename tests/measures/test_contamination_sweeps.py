"""The consensus, auto and the detector on seeds that they were not developed on."""

from dataclasses import replace

import numpy as np
import pytest

from mne_carla import ConsensusAverage, check_contamination, make_reference
from mne_carla.simulation._signals import evoked_potential
from tests.helpers import RINGING, UNNAMED, view
from tests.recorded import BACKGROUNDS, HELD_OUT, RECORDINGS, Recording, relative_error
from tests.scenes import GRADED, REALISTIC, SITE, UNGRADED, real_waveforms
from tests.sweeps import paper_set

pytestmark = [pytest.mark.slow, UNNAMED, RINGING]
SEEDS = range(HELD_OUT, HELD_OUT + 12)


def error(name, epochs, truth):
    (result,) = make_reference(name, verbose="error").fit(epochs).results_.values()
    return relative_error(epochs, truth, result.channels)


def flagged(epochs):
    (result,) = check_contamination(epochs, metrics=False).values()
    return result.contaminated


@pytest.mark.parametrize("label", RECORDINGS)
def test_error_with_recorded_artefacts(shared, label):
    for reference in (0, 100, 400):
        scene = replace(RECORDINGS[label], reference=reference)
        runs = (scene.simulate(shared, seed) for seed in SEEDS[:6])
        errors = np.array([[error(name, *run) for name in ("consensus", "auto")] for run in runs])
        assert errors.mean(axis=0).max() <= 1.03
        assert errors.max() <= 1.3


@pytest.mark.filterwarnings("ignore:.*not at time zero")  # as one scene plants it
@pytest.mark.filterwarnings("ignore:.*as on a headbox")  # some contacts lack the reference
def test_detection_with_recorded_artefacts(shared):
    scenes = [scene for scene in RECORDINGS.values() if scene.n_trials == 12]
    seeds = range(HELD_OUT, HELD_OUT + 20)  # those of the manual's figure
    false_alarms, found = (
        [flagged(replace(s, reference=size).simulate(shared, k)[0]) for s in scenes for k in seeds]
        for size in (0, 100)
    )
    assert false_alarms.count(False) >= 0.98 * len(false_alarms)
    assert found.count(True) >= 0.98 * len(found)


def test_p_under_the_null(shared):
    runs = (Recording(spikes=2).simulate(shared, HELD_OUT + seed)[0] for seed in range(300))
    p = np.array([check_contamination(epochs, metrics=False)["1"].p_value for epochs in runs])
    assert (p < 0.05).mean() <= 0.06
    # It is the larger of two p-values, so a quarter to a half of them lie below one half.
    assert 0.2 < (p < 0.5).mean() <= 0.55


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("scene", UNGRADED + GRADED, ids=str)
def test_consensus_error(background, shared, scene, real):
    waveforms = real_waveforms(shared) if real else None
    # These seeds hold runs in which alike responders far outnumber the quiet channels.
    runs = (scene.simulate(background, seed, waveforms=waveforms) for seed in range(200, 212))
    assert np.mean([error("consensus", *run) for run in runs]) <= (1.2 if scene in GRADED else 1.1)


@pytest.mark.parametrize("scene", REALISTIC, ids=str)
def test_error_in_realistic_simulations(background, scene):
    assert np.mean([error("auto", *scene.simulate(background, seed)) for seed in SEEDS]) <= 1.1


def test_detection(background):
    verdicts = {False: [], True: []}
    for scene in UNGRADED + GRADED:
        for seed in SEEDS:
            result = check_contamination(scene.simulate(background, seed)[0], metrics=False)[SITE]
            verdicts[scene.reference > 0].append(bool(result.contaminated))
    assert np.mean(verdicts[True]) >= 0.95
    assert np.mean(verdicts[False]) <= 0.05


@pytest.mark.parametrize("n_responsive", [5, 25, 40, 45])
def test_no_responder_gets_in(n_responsive):
    clean = []
    for seed in range(200, 240):
        epochs, truth = paper_set(n_responsive, seed)
        chosen = ConsensusAverage(verbose="error").fit(epochs).results_["X1-X2"].channels
        clean.append(not set(chosen) & set(truth.responsive))
    assert np.mean(clean) >= 0.95


@pytest.mark.parametrize("background", BACKGROUNDS)
def test_the_limit_holds_what_was_missed(shared, background):
    """A response of known RMS is added to every channel. The limit must also be of some use."""
    covered, limits = [], []
    for seed in range(HELD_OUT, HELD_OUT + 20):
        epochs = Recording().simulate(shared, seed, background)[0]
        (neutral,) = check_contamination(epochs, metrics=False).values()
        limits.append(neutral.rms_limit)
        wave = evoked_potential(epochs.times, 1.0, np.random.default_rng(seed))
        size = BACKGROUNDS[background] / 4
        view(epochs)[:] += size * wave / np.sqrt(np.mean(wave[131:205] ** 2))
        (result,) = check_contamination(epochs, metrics=False).values()
        covered.append(result.rms_limit >= size)
        assert result.contaminated is not False or "could have been missed" in result.reason
    assert np.mean(covered) >= 0.9
    assert np.median(limits) < BACKGROUNDS[background] / 2
