"""CARLA's behaviour: invariants, hard data and bad input."""

import dataclasses
import warnings

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mne_carla
from mne_carla import CARLA
from mne_carla.reference._methods import add_methods
from mne_carla.simulation import simulate_ccep
from tests.helpers import make_epochs, mark_bad, rows, to_raw, view

SITE = "B4-B5"
SMALL, _ = simulate_ccep(n_channels=24, n_responsive=5, n_trials=6, sites=[SITE], sfreq=400)


def fit(epochs, site=SITE, **params):
    return CARLA(**{"n_boot": 20, "verbose": "error", **params}).fit(epochs).results_[site]


def assert_same(a, b):
    assert (a.order, a.channels) == (b.order, b.channels)
    assert_allclose(a.zeta, b.zeta, rtol=0, atol=1e-6)


@given(st.permutations(SMALL.ch_names), st.sampled_from([None, "median"]))
def test_channel_order_does_not_matter(names, anchor):
    assert_same(fit(SMALL.copy().reorder_channels(names), anchor=anchor), fit(SMALL, anchor=anchor))


@given(st.floats(-6, 9), st.integers(0, 99), st.floats(0, 1e4))
def test_scale_and_offsets_do_not_matter(exponent, seed, size):
    changed = SMALL.copy()
    view(changed)[:] += np.random.default_rng(seed).normal(scale=size * 1e-5, size=(6, 24, 1))
    view(changed)[:] *= 10**exponent
    assert_same(fit(changed), fit(SMALL))


@given(st.integers(0, 999), st.sampled_from([None, "median"]))
def test_bipolar_derivations_are_kept(seed, anchor):
    epochs, _ = simulate_ccep(
        n_channels=16, n_responsive=4, n_trials=5, sfreq=200, random_state=seed
    )
    epochs.info["bads"] = ["A9"]
    clean = CARLA(n_boot=10, anchor=anchor, verbose="error").fit_transform(epochs)
    assert_allclose(np.diff(view(clean), axis=1), np.diff(view(epochs), axis=1), atol=1e-18)


@given(st.integers(0, 999), st.permutations(range(3)))
@pytest.mark.slow
def test_other_sites_do_not_matter(seed, order):
    epochs, _ = simulate_ccep(n_channels=30, n_trials=5, sites=3, sfreq=200, random_state=seed)
    shuffled = epochs[np.arange(15).reshape(3, 5)[list(order)].T.ravel()]
    assert_array_equal(fit(shuffled, "B1-B2").zeta, fit(epochs["B1-B2"], "B1-B2").zeta)


@pytest.mark.slow
def test_n_jobs_does_not_matter(epochs):
    assert_array_equal(fit(epochs, n_jobs=2).zeta, fit(epochs).zeta)


def test_exclusions_and_output(simulated):
    epochs, truth = simulated
    epochs.info["bads"] = ["A7"]
    view(epochs)[:, 7] = 1e-3
    view(epochs)[:, 8, 3] = np.nan
    mark_bad(epochs, slice(12, 23), "C1")
    carla = CARLA().fit(epochs)
    result = carla.results_[SITE]
    near = "neighbor of a stimulated contact"
    assert result.excluded == {
        **{"A7": "bad", "A8": "flat", "A9": "not finite", "C1": "too few good trials"},
        **{"B2": near, "B3": near, "B4": "stimulated", "B5": "stimulated", "B6": near, "B7": near},
    }
    assert set(result.channels) <= set(truth[SITE].quiet)
    assert result.zeta.shape == (100, 19)
    assert (np.diff(result.scores) >= 0).all()
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.channels = []
    before = view(epochs[SITE])
    expected = before - before[:, rows(epochs, result.channels)].mean(axis=1, keepdims=True)
    assert_allclose(view(carla.transform(epochs[SITE])), expected, atol=1e-18)


@pytest.mark.parametrize("fault", ["marked", "nan", "inf", "flat"])
def test_a_bad_trial_leaves_that_trials_average(epochs, fault):
    epochs = epochs[SITE]
    name = fit(epochs).channels[0]
    row = epochs.ch_names.index(name)
    if fault == "marked":
        mark_bad(epochs, 3, name)
    else:
        view(epochs)[3, row, 100:] = {"nan": np.nan, "inf": np.inf, "flat": 0.01}[fault]
    carla = CARLA(min_channels=1.0).fit(epochs)
    others = rows(epochs, set(carla.results_[SITE].channels) - {name})
    trial = view(epochs)[3]
    assert name in carla.results_[SITE].channels
    assert_allclose(
        view(carla.transform(epochs))[3], trial - trial[others].mean(axis=0), atol=1e-17
    )


@pytest.mark.parametrize("anchor", [None, "median"])
def test_duplicates_of_the_quietest_channel(simulated, anchor):
    epochs, truth = simulated
    first, *twins = rows(epochs, fit(epochs, anchor=anchor).order[:3])
    view(epochs)[:, twins] = view(epochs)[:, [first]]
    result = fit(epochs, anchor=anchor)
    assert np.isfinite(result.zeta).all()
    assert len(result.channels) > 10
    assert set(result.channels) <= set(truth[SITE].quiet)


def test_huge_common_noise_and_offset(simulated):
    epochs, truth = simulated
    quiet = CARLA().fit_transform(epochs)
    view(epochs)[:] += 50.0
    assert_allclose(view(CARLA().fit_transform(epochs)), view(quiet), atol=1e-12)
    mains = 1e-3 * np.sin(2 * np.pi * (60 * epochs.times + np.arange(36)[:, None, None] / 7))
    view(epochs)[:] += mains
    assert set(fit(epochs).channels) <= set(truth[SITE].quiet)


def test_100_hz_is_not_notched():
    epochs, truth = simulate_ccep(sfreq=100, amplitude=300e-6, sites=[SITE])
    result = fit(epochs)
    assert result.line_freq is None
    assert set(result.channels) <= set(truth[SITE].quiet)
    assert len(result.channels) > 25


@pytest.mark.parametrize("line_freq", [50.0, 60.0])
def test_mains_is_found_in_the_spectrum(line_freq):
    epochs, _ = simulate_ccep(sfreq=500, line_freq=line_freq, sites=[SITE], n_channels=20)
    epochs.info["line_freq"] = None
    assert fit(epochs).line_freq == line_freq


def test_abs_covariance_ranks_an_alternating_artefact_last(epochs):
    view(epochs)[:, 0] += 1e-3 * np.outer(
        (-1) ** np.arange(36), np.exp(-np.abs(epochs.times) / 0.05)
    )
    assert fit(epochs).order[0] == "A1"
    assert fit(epochs, rank_by="abs_covariance").order[-1] == "A1"


@pytest.mark.parametrize(
    ("change", "params", "message"),
    [
        (lambda e: e[:1], {}, "fewer than 5 trials"),
        (lambda e: e.pick(e.ch_names[:7]), {}, "fewer than 8 usable channels"),
        (lambda e: e, {"min_channels": 22}, "at the floor"),
        (lambda e: e.crop(None, 0.33), {}, "notch filter still rings"),
    ],
)
def test_thin_assumptions_warn(epochs, change, params, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = CARLA(**params).fit(change(epochs[SITE])).results_[SITE]
    assert any(message in str(item.message) and SITE in str(item.message) for item in caught)
    assert message in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"window": (10, 300)}, "outside the epoch"),
        ({"window": (0.3, 0.01)}, "start < stop"),
        ({"window": (0.01, 0.011)}, "Widen"),
        ({"picks": ["A1", "A2", "A3", "A4", "A5"]}, "Site 'A1-A2' has 1 usable"),
        ({"picks": ["A1", "Q1"]}, "Q1"),
        ({"min_channels": 27}, "min_channels=27"),
        ({"by": "colour"}, "colour"),
        ({"contacts": "electrodes.tsv"}, "contacts must be a table"),
        *[
            ({name: value}, name)
            for name, values in {
                "optimum": ["best"],
                "anchor": ["mean"],
                "rank_by": [None],
                "n_boot": [0, 2.5],
                "alpha": [1, "low"],
                "min_channels": [1.5, 0, True],
                "n_neighbors": [-1],
                "line_freq": ["mains", -50],
                "random_state": ["x"],
                "n_jobs": [0],
                "fit_gain": ["yes"],
            }.items()
            for value in values
        ],
    ],
)
def test_bad_parameters_leave_the_data(epochs, params, message):
    before = epochs.get_data()
    with pytest.raises(ValueError, match=message):
        epochs.apply_reference_carla(**params)
    assert_array_equal(view(epochs), before)
    assert not epochs.info["custom_ref_applied"]


def test_unknown_site_leaves_the_data(epochs):
    carla, before = CARLA().fit(epochs[:24]), epochs.get_data()
    with pytest.raises(ValueError, match="'C9-C10' was not seen"):
        epochs.apply_reference(carla)
    assert_array_equal(view(epochs), before)


def test_wrong_kinds_of_input(epochs):
    with pytest.raises(ValueError, match="no intracranial"):
        CARLA().fit(make_epochs(view(epochs), types="eeg"))
    with pytest.raises(TypeError, match="EpochsArray"):
        CARLA().fit(view(epochs))
    with pytest.raises(TypeError, match="needs trials"):
        CARLA().fit(epochs.average())
    with pytest.raises(ValueError, match="lacks channels A1"):
        CARLA().fit(epochs).transform(epochs.copy().drop_channels("A1"))
    with pytest.raises(ValueError, match="has the new channels A1"):
        CARLA().fit(epochs.copy().drop_channels("A1")).transform(epochs)
    with pytest.raises(ValueError, match="at most 1024"):
        CARLA().fit(make_epochs(np.zeros((1, 1025, 900))))


def test_sites_from_event_names_and_columns(epochs):
    expected = fit(epochs)
    epochs.metadata = epochs.metadata.assign(stim_current=[0.004, 0.006] * 18)
    by = ("stim_site", "stim_current")
    assert fit(epochs, f"{SITE}/0.004", by=by).n_trials == 6
    flipped = epochs.metadata[["stim_site"]].copy()
    flipped.iloc[12:18, 0] = "B5-B4"
    for metadata in (flipped, None):
        epochs.metadata = metadata
        assert_same(fit(epochs), expected)
    assert "B3" in fit(epochs.drop_channels(["B4", "B5"])).excluded


def test_lazy_epochs_are_read_one_site_at_a_time(epochs, tmp_path, monkeypatch):
    epochs.save(tmp_path / "x_epo.fif", fmt="double")
    lazy, loaded = mne.read_epochs(tmp_path / "x_epo.fif", preload=False), []
    load = mne.BaseEpochs.load_data
    monkeypatch.setattr(mne.BaseEpochs, "load_data", lambda e: loaded.append(len(e)) or load(e))
    assert_same(fit(lazy), fit(epochs))
    assert loaded == [12, 12, 12]
    assert not lazy.preload
    with pytest.raises(RuntimeError, match="load_data"):
        lazy.apply_reference_carla()


def test_progress_bar(epochs, capsys):
    CARLA(verbose=True).fit(epochs)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize("first_samp", [0, 1234])
@pytest.mark.parametrize("meas_date", [None, 1e9])
def test_raw_takes_the_nearest_pulses_reference(epochs, first_samp, meas_date):
    raw = to_raw(epochs, first_samp).set_meas_date(meas_date)
    before, results = raw.get_data(), CARLA().fit(epochs).results_
    assert raw.apply_reference_carla() is raw
    pulses = 250 + 751 * np.arange(36)
    nearest = np.abs(np.arange(raw.n_times)[:, None] - pulses).argmin(axis=1) // 12
    for index, result in enumerate(results.values()):
        part = before[:, nearest == index]
        expected = part - part[rows(raw, result.channels)].mean(axis=0)
        assert_allclose(raw.get_data()[:, nearest == index], expected, atol=1e-18)

    switches = np.flatnonzero(np.diff(nearest)) + 1
    marks = raw.annotations.onset[raw.annotations.description == "EDGE reference switch"]
    assert_allclose((marks - raw.first_time) * 500, switches)
    raw[:, :] = np.tile(nearest, (30, 1)).astype(float)  # a filter across a switch would smear it
    assert_allclose(raw.filter(None, 20).get_data()[0], nearest, atol=1e-9)


def test_raw_without_pulses(epochs):
    with pytest.raises(ValueError, match="No annotation"):
        to_raw(epochs).set_annotations(None).apply_reference_carla()


def test_methods_never_replace_an_attribute(monkeypatch):
    assert mne.BaseEpochs.apply_reference is mne_carla.apply_reference
    monkeypatch.setattr(mne.io.BaseRaw, "apply_reference", "theirs")
    add_methods()
    assert mne.io.BaseRaw.apply_reference == "theirs"
