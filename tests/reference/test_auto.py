"""The reference that chooses between CARLA and the consensus."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_carla as mc
from mne_carla.simulation import simulate_ccep
from tests.helpers import make_epochs, rows, to_raw, view
from tests.recorded import Recording, recorded_runs, relative_error


def simulate(**options):
    defaults = {"n_channels": 60, "n_responsive": 14, "amplitude": 3e-4, "n_cancelling": 8}
    return simulate_ccep(**{**defaults, "sfreq": 500, "realistic": True, **options})


def fit(epochs, **params):
    return mc.make_reference("auto", verbose="error", **params).fit(epochs)


def test_each_site_gets_its_own_method():
    epochs, truth = simulate(sites=2, global_amplitude=[0, 3e-4])
    auto = fit(epochs)
    neutral, responding = auto.results_.values()
    assert (neutral.method, type(neutral)) == ("carla", mc.CARLAResult)
    assert (responding.method, type(responding)) == ("consensus", mc.ConsensusResult)
    assert ("neutral" in neutral.reason, "likely responds" in responding.reason) == (True, True)
    carla = mc.CARLA(clean=True, rank_by="abs_covariance").fit(epochs["A1-A2"])
    assert neutral.channels == carla.results_["A1-A2"].channels
    assert responding.channels == mc.ConsensusAverage().fit(epochs).results_["B1-B2"].channels
    assert fit(to_raw(epochs)).results_["B1-B2"].channels == responding.channels
    for name, result in auto.results_.items():
        assert len(result.channels) > 24
        assert set(result.channels) <= set(truth[name].quiet)
        # The artefact and the mains stay in what the user gets.
        recorded = view(epochs[name])
        expected = recorded - recorded[:, rows(epochs, result.channels)].mean(axis=1, keepdims=True)
        assert_allclose(view(auto.transform(epochs[name])), expected, atol=1e-16)


@pytest.mark.parametrize("n_trials", [1, 2, 3, 5, 7])
@pytest.mark.parametrize("reference", [0, 4e-4])
def test_too_few_trials_for_the_check(n_trials, reference):
    epochs, truth = simulate(n_trials=n_trials, global_amplitude=reference, n_spikes=0)
    result = fit(epochs).results_["A1-A2"]
    assert (result.method, "too few" in result.reason) == ("consensus", True)
    assert len(result.channels) > 20
    assert set(result.channels) <= set(truth["A1-A2"].quiet)


def test_one_trial_without_room_for_noise():
    epochs, _ = simulate(n_trials=1, tmin=-0.1, tmax=0.4)
    result = fit(epochs).results_["A1-A2"]
    assert (result.method, "No consensus" in result.reason) == ("carla", True)


def test_on_one_lead_a_shared_response_is_kept():
    epochs, _ = simulate(n_channels=18, n_responsive=0, global_amplitude=4e-4, n_cancelling=6)
    epochs.rename_channels({name: f"H{k + 1}" for k, name in enumerate(epochs.ch_names)})
    result = fit(epochs).results_["A1-A2"]
    assert (result.method, "one lead" in result.reason) == ("carla", True)


def test_the_floor():
    epochs, _ = simulate(global_amplitude=1e-4, n_cancelling=0)
    assert "likely responds" in fit(epochs).results_["A1-A2"].reason
    assert "is under 200 µV" in fit(epochs, min_rms=2e-4).results_["A1-A2"].reason
    with pytest.raises(ValueError, match="min_rms"):
        fit(epochs, min_rms=-1)


def test_carla_gives_way_when_it_takes_in_responders(shared):
    methods = []
    for seed in range(10):
        epochs, truth = Recording(share=0.8).simulate(shared, seed)
        (result,) = fit(epochs).results_.values()
        assert relative_error(epochs, truth, result.channels) < 1.1
        methods.append((result.method, "CARLA's average differed" in result.reason))
    assert set(methods) == {("carla", False), ("consensus", True)}


@pytest.mark.parametrize("name", ["carla", "auto"])
@pytest.mark.slow
def test_real_mean_responses(shared, name):
    """Re-referencing must take out most of the locked mains, which the contacts share."""
    times, ratios = np.arange(-128, 129) / 256, []
    probe = np.exp(2j * np.pi * 60 * times[:115]) * np.hanning(115)
    for run in recorded_runs(shared):
        epochs = make_epochs(run[None].astype(float), 256)
        clean = view(mc.make_reference(name, verbose="error").fit_transform(epochs))[0]
        assert np.isfinite(clean).all()
        before, after = (np.median(np.abs(x[:, :115] @ probe)) for x in (run, clean))
        ratios.append(after / before)
    assert (len(ratios), np.median(ratios) < 0.3) == (89, True)


@pytest.mark.parametrize("seed", range(4))
def test_gains_do_not_split_the_quiet_channels(seed):
    options = {"n_trials": 60, "gain_spread": 0.05, "global_amplitude": 1e-3, "sfreq": 250}
    epochs, truth = simulate(random_state=seed, **options)
    result = fit(epochs).results_["A1-A2"]
    assert set(result.channels) <= set(truth["A1-A2"].quiet)
    assert (result.method, len(result.channels) > 24) == ("consensus", True)


def test_it_warns_when_few_contacts_leave_the_choice_open():
    epochs, _ = simulate(
        n_channels=15, n_responsive=2, n_cancelling=3, global_amplitude=3e-4, sites=["X1-X2"]
    )
    with pytest.warns(RuntimeWarning, match="clearly different references"):
        mc.make_reference("auto").fit(epochs)


def test_empty_trials_do_not_count():
    epochs, _ = simulate(global_amplitude=3e-4, n_spikes=0)
    expected = fit(epochs[:2]).results_["A1-A2"]
    view(epochs)[2:] = np.nan
    result = fit(epochs).results_["A1-A2"]
    assert (result.channels, result.warnings) == (expected.channels, expected.warnings)
