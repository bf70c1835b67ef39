"""A test that cannot succeed says so, and the remedy that it names is enough."""

import re

import numpy as np
import pytest

import mne_carla as mc
from mne_carla import hfs
from mne_carla.simulation import simulate_ccep
from tests.helpers import make_epochs, view
from tests.hfs.uneven import uneven_trains


def noise(n_trials, n_channels, seed=0):
    data = np.random.default_rng(seed).normal(0, 1e-5, (n_trials, n_channels, 751))
    return make_epochs(data, 500, [f"A{k + 1}" for k in range(n_channels)])


def test_the_task_test_names_the_trials_that_it_takes():
    def found(n_trials):
        epochs = noise(n_trials, 60)
        view(epochs)[:, 0, 250:] *= 50
        table = mc.compute_task_response(epochs, baseline=(-0.5, -0.1), task=(0.1, 0.5))
        return table["significant"].iloc[0]

    with pytest.warns(RuntimeWarning, match="task test cannot succeed") as caught:
        assert not found(6)
    assert found(int(re.search(r"Give it (\d+) trials", str(caught[0].message))[1]) + 1)


def test_phases():
    epochs = noise(12, 4)
    view(epochs)[:, 0] += 1e-2 * np.exp(-(((epochs.times - 0.1) / 0.02) ** 2))
    with pytest.warns(RuntimeWarning, match="with 3 trials or fewer, the test of the phases can"):
        assert not mc.compute_phase_consistency(epochs[:3])["significant"].any()
    assert mc.compute_phase_consistency(epochs)["significant"].iloc[0]


def test_comparing_references():
    epochs = simulate_ccep(n_channels=20, n_responsive=3, sfreq=250, sites=5, n_trials=4)[0]
    with pytest.warns(RuntimeWarning, match=r"With 5 sites .* smallest p-value is 0.062"):
        table = mc.compare_references(epochs, [None, "bipolar"])
    assert table["p_value"].min() >= 2 / 2**5


@pytest.mark.parametrize(
    ("n_trials", "n_channels", "message"),
    [(3, 8, "behind p_value cannot.* is 0.1,"), (6, 4, "behind p_channels cannot.* is 0.062")],
)
def test_comparing_runs(n_trials, n_channels, message):
    runs = [noise(n_trials, n_channels, seed) for seed in (0, 1)]
    with pytest.warns(RuntimeWarning, match=message):
        mc.compare_runs(*runs, reference="median")


def test_artefacts_and_mains():
    with pytest.warns(RuntimeWarning, match="under 4 good trials"):
        mc.find_artefacts(noise(3, 8))
    with pytest.warns(RuntimeWarning, match="none can stand out by its mains"):
        mc.find_line_noise(noise(6, 2), line_freq=50)


def test_trains(background):
    raw, trains, _ = uneven_trains(background, 0.0, n_responsive=3, random_state=0)
    with pytest.warns(RuntimeWarning, match="rank-sum test cannot succeed"):
        table = hfs.compute_responses(raw, trains, stim_freq=43.2, alpha=1e-9)
    assert not table["significant"].any()
