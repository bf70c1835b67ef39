"""What users of MNE and of scikit-learn expect of a reference."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

import mne_carla as mc
from mne_carla import viz
from tests.helpers import make_raw, view


def test_the_fit_comes_back(epochs):
    expected = mc.CARLA(n_boot=9).fit_transform(epochs)
    recorded = epochs.copy()
    same, fit = epochs.apply_reference_carla(return_reference=True, n_boot=9)
    assert same is epochs
    assert_array_equal(view(epochs), view(expected))
    again, given = recorded.apply_reference(fit, return_reference=True)
    assert given is fit
    assert_array_equal(view(again), view(expected))


def test_auto_has_a_class():
    assert type(mc.make_reference("auto")) is mc.AutoReference


def test_the_score_is_minus_r2(epochs):
    for reference in (mc.CommonAverage(), mc.Bipolar()):
        results = mc.compute_r2(reference.fit_transform(epochs)).values()
        assert_allclose(reference.score(epochs), -np.mean([own.mean for own in results]))
    with pytest.raises(TypeError, match="Epochs"):
        reference.score(epochs.average())


def test_a_search_prefers_the_quiet_channels():
    epochs, _ = mc.simulation.simulate_ccep(
        n_channels=30, n_responsive=12, sfreq=250, amplitude=4e-4, shared_waveform=True
    )
    search = GridSearchCV(mc.LowVarianceAverage(), {"fraction": [1.0, 0.4]}, cv=KFold(2))
    assert search.fit(epochs).best_params_ == {"fraction": 0.4}


def test_folds_without_a_site_advise_shuffling(epochs):
    with pytest.raises(ValueError, match=r"KFold\(shuffle=True"):
        cross_val_score(mc.LowVarianceAverage(), epochs, cv=KFold(3), error_score="raise")


def test_complex_signals_are_refused(epochs):
    raw = make_raw(epochs.ch_names).apply_hilbert()
    epochs.apply_hilbert()
    before = view(epochs).copy()
    calls = [mc.CARLA().fit, mc.detect_responses, mc.find_bad_channels, mc.remove_artefact]
    for call in calls:
        with pytest.raises(ValueError, match="complex"):
            call(epochs.copy().set_eeg_reference([]))
    for inst in (epochs, raw, epochs.average()):
        with pytest.raises(ValueError, match="complex"):
            mc.apply_reference(inst, "average")
    assert_array_equal(view(epochs), before)


def test_figures_take_a_fit_and_a_site(epochs):
    fit, site = mc.CARLA(n_boot=9).fit(epochs), "B4-B5"
    figures = [
        viz.plot_zeta(fit, site=site),
        viz.plot_scores(fit, site=site),
        viz.plot_responses(fit, epochs, site=site),
        viz.plot_reference(fit, epochs, site=site),
        viz.plot_r2(mc.compute_r2(epochs), site=site),
    ]
    for figure in figures:
        assert site in figure.axes[0].get_title() + figure.get_suptitle()
    verdicts = mc.check_contamination(epochs, metrics=False)
    assert (
        f"p = {verdicts[site].p_value:.2g}"
        in viz.plot_contamination(verdicts, site=site).axes[0].get_title()
    )
    with pytest.raises(ValueError, match="site must be one of A1-A2, B4-B5"):
        viz.plot_zeta(fit)
    with pytest.raises(TypeError, match="after fit"):
        viz.plot_zeta(mc.CARLA(), site=site)
    with pytest.raises(TypeError, match="has no ζ"):
        viz.plot_zeta(mc.LowVarianceAverage().fit(epochs), site=site)
