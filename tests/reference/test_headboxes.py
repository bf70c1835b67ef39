"""Headboxes are re-referenced and judged apart only where they differ in reference or gain."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mne_carla as mc
from mne_carla.simulation import write_bids
from tests.helpers import mark_bad, rows, to_raw, view
from tests.ward import CONTACTS, NAMES, SECOND, TIMES, Ward, peak

APART = [Ward("second reference"), Ward("second reference", 4), Ward("second gain", 12, 3e-4)]


def auto(epochs, contacts=CONTACTS, **options):
    return mc.AutoReference(contacts=contacts, verbose=False, **options).fit(epochs)


def literal(epochs, fit, boxes):
    data, expected = view(epochs), view(epochs).copy()
    chosen = np.isin(epochs.ch_names, fit.results_["K1-K2"].channels)
    for box in boxes:
        expected[:, box] -= data[:, box & chosen].mean(axis=1, keepdims=True)
    return expected


@pytest.mark.filterwarnings("ignore:.*trials:RuntimeWarning")
@pytest.mark.parametrize("scene", APART, ids=str)
def test_each_headbox_gets_its_own_average(scene):
    epochs, sizes = scene.simulate(1)
    clean = (fit := auto(epochs)).transform(epochs)
    assert_allclose(view(clean), literal(epochs, fit, [SECOND, ~SECOND]), atol=1e-12)
    assert "headboxes differ" in fit.results_["K1-K2"].reason
    called = mc.detect_responses(clean)["significant"].fillna(False)
    assert called[sizes > 100e-6].all()
    assert called[sizes == 0].sum() <= 2


@pytest.mark.parametrize("scene", [Ward(), Ward(reference=2e-4), Ward("slow waves")], ids=str)
def test_headboxes_that_share_a_reference_change_nothing(scene):
    epochs, _ = scene.simulate(2)
    named, plain = (auto(epochs, contacts).results_["K1-K2"] for contacts in (CONTACTS, None))
    assert (named.channels, named.reason) == (plain.channels, plain.reason)


def test_responses_all_over_one_headbox_are_kept():
    epochs, _ = Ward().simulate(3)
    sizes = np.random.default_rng(0).lognormal(np.log(1e-4), 0.5, (SECOND.sum(), 1))
    view(epochs)[:, SECOND] += sizes * peak(0.03, 0.008)
    with pytest.warns(RuntimeWarning, match="headboxes 1, 2 differ by.*or that of the brain"):
        assert "headboxes" not in auto(epochs).results_["K1-K2"].reason


def test_three_headboxes_of_which_two_share_and_channels_without_one():
    epochs, _ = Ward("second reference").simulate(4)
    boxes = np.repeat([1.0, 1, 3, 3, np.nan, 2, 2, 2], 8)
    fit = auto(epochs, pd.DataFrame({"name": NAMES, "headbox": boxes}))
    assert "Headbox 1+3: " in fit.results_["K1-K2"].reason
    assert_allclose(
        view(fit.transform(epochs)), literal(epochs, fit, [SECOND, ~SECOND]), atol=1e-12
    )


def test_a_bad_trial_a_raw_gains_and_a_file(tmp_path):
    epochs, _ = Ward("second reference").simulate(5)
    fit = auto(epochs, fit_gain=True)
    result = fit.results_["K1-K2"]
    gains = [result.gains[name] for name in result.channels if name >= "P"]
    assert np.mean(gains) == pytest.approx(1)  # of the channels that make up their regressor
    assert not fit.get_matrix("K1-K2").to_numpy()[np.ix_(SECOND, ~SECOND)].any()
    fit.save(tmp_path / "fit.npz")
    assert json.loads(np.load(tmp_path / "fit.npz")["header"].tobytes())["format_version"] == 4
    expected, back = view(fit.transform(epochs)), mc.read_reference(tmp_path / "fit.npz")
    assert_allclose(view(back.transform(epochs)), expected)
    assert_allclose(back.transform(to_raw(epochs)).get_data()[:, 250:400], expected[0, :, 250:400])

    member = next(name for name in result.channels if name >= "P")
    epochs.metadata = epochs.metadata.assign(bad_channels="")
    mark_bad(epochs, 2, member)
    view(epochs)[2, rows(epochs, [member])] = 1.0
    clean = view(back.transform(epochs))
    others = rows(epochs, [name for name in result.channels if name >= "P" and name != member])
    assert_allclose(clean[2, others].mean(axis=0), 0, atol=1e-12)
    assert_allclose(clean[:, ~SECOND], expected[:, ~SECOND])


def test_format_4_of_a_fit():
    fit = mc.read_reference(Path(__file__).parents[1] / "data" / "format_4" / "headboxes.npz")
    epochs, _ = Ward("second reference").simulate(0)
    assert_allclose(
        view(fit.transform(epochs)), literal(epochs, fit, [SECOND, ~SECOND]), atol=1e-12
    )


def test_the_check_names_the_headbox_whose_reference_responds():
    epochs, _ = Ward("second reference").simulate(6)
    found = mc.check_contamination(epochs, contacts=CONTACTS)["K1-K2"]
    assert found.contaminated
    assert "on headbox 2" in found.reason
    assert "that of 1 seems neutral" in found.reason
    assert found.ch_names == NAMES[40:]
    assert np.abs(found.waveform[TIMES > 0.01]).max() == pytest.approx(1e-4, rel=0.3)
    assert found.after.mean_rho < found.before.mean_rho


@pytest.mark.parametrize("scene", APART[::2], ids=str)
@pytest.mark.parametrize("call", [mc.check_contamination, mc.AutoReference().fit, mc.CARLA().fit])
def test_a_headbox_that_is_not_named_gets_a_warning(call, scene):
    with pytest.warns(RuntimeWarning, match="he leads P, Q, R share a signal"):
        call(scene.simulate(7)[0])


def test_carla_says_that_it_leaves_the_difference_between_named_headboxes():
    with pytest.warns(RuntimeWarning, match="he headboxes 1, 2 differ.*“auto”"):
        mc.CARLA(contacts=CONTACTS).fit(APART[0].simulate(7)[0])


def test_a_quiet_reference_that_responds_gets_that_warning_too():
    epochs, _ = Ward().simulate(7)
    wave = np.exp(-0.5 * ((epochs.times - 0.04) / 0.008) ** 2)
    epochs.apply_function(lambda data: data + 4e-4 * np.outer(SECOND, wave), channel_wise=False)
    with pytest.warns(RuntimeWarning, match="he leads P, Q, R share a signal"):
        mc.apply_reference(epochs, "auto")


@pytest.mark.parametrize("kind", [mc.check_contamination, mc.AutoReference, mc.CARLA])
@pytest.mark.parametrize("boxes", [[1, 1, 1, 1, 1, 2], [1, 1, 1, 3, 3, 2]])
def test_a_named_headbox_of_one_lead_gets_a_warning_only_if_it_differs(kind, boxes):
    options = {"contacts": pd.DataFrame({"name": NAMES[:48], "headbox": np.repeat(boxes, 8)})}

    def check(scene):
        epochs = scene.simulate(7)[0].pick(NAMES[:48])
        return kind(**options).fit(epochs) if isinstance(kind, type) else kind(epochs, **options)

    check(Ward())
    with pytest.warns(RuntimeWarning, match="headboxes ., 2 differ by.*“bipolar”"):
        check(Ward("second reference"))


def test_a_headbox_of_one_lead_beside_two_that_are_treated_apart():
    epochs, _ = Ward("second reference").simulate(7)
    view(epochs)[:, 32:40] += 3e-4 * peak(0.04, 0.008)
    contacts = pd.DataFrame({"name": NAMES, "headbox": np.repeat([1, 1, 1, 1, 3, 2, 2, 2], 8)})
    with pytest.warns(RuntimeWarning, match="headboxes 1, 3 differ by"):
        fit = mc.AutoReference(contacts=contacts).fit(epochs)
    assert "headboxes differ" in fit.results_["K1-K2"].reason


@pytest.mark.parametrize("n_trials", [5, 10])
def test_a_weak_response_of_a_quiet_second_reference_never_passes_in_silence(n_trials):
    doubted = 0
    for seed in range(6):
        epochs, sizes = Ward(n_trials=n_trials).simulate(seed)
        view(epochs)[:, SECOND] += 6e-5 * peak(0.03, 0.008)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = mc.AutoReference(contacts=CONTACTS).fit(epochs)
        is_doubted = any("headboxes 1, 2 differ by" in str(item.message) for item in caught)
        if not is_doubted:
            called = mc.detect_responses(fit.transform(epochs))["significant"].fillna(False)
            assert called[sizes == 0].sum() <= 2
        doubted += is_doubted
    assert doubted


@pytest.mark.parametrize("n_trials", [6, 8])
def test_the_reference_of_a_lone_lead_that_responds_to_one_polarity(n_trials):
    epochs = Ward(n_trials=n_trials).simulate(7)[0].pick(NAMES[:48])
    epochs.metadata = epochs.metadata.assign(polarity=np.resize([1, -1], n_trials))
    view(epochs)[::2, 40:] += 2e-4 * peak(0.03, 0.008)
    with pytest.warns(RuntimeWarning, match="headboxes 1, 2 differ by"):
        mc.AutoReference(contacts=CONTACTS).fit(epochs)


def test_the_figure_has_a_mean_for_each_headbox():
    epochs, _ = Ward("second reference").simulate(8)
    (ax,) = mc.viz.plot_reference(auto(epochs), epochs).axes
    assert [line.get_label() for line in ax.lines] == ["headbox 1", "headbox 2"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "named", "code"),
    [
        ("auto", True, "headboxes_apart"),
        ("carla", True, "headboxes_differ"),
        ("auto", False, "headbox_unnamed"),
        ("average", False, "headbox_unnamed"),
        ("bipolar", True, None),
    ],
)
def test_a_batch_says_what_became_of_the_headboxes(tmp_path, method, named, code):
    write_bids(Ward("second reference").simulate(9)[0], tmp_path / "bids")
    if named:
        path = next(tmp_path.rglob("*_channels.tsv"))
        table = pd.read_csv(path, sep="\t").merge(CONTACTS)
        table.to_csv(path, sep="\t", index=False, na_rep="n/a")
    mc.run_batch(tmp_path / "bids", tmp_path / "out", method=method, tmax=0.5, epochs=False)
    stored = mc.read_derivatives(tmp_path / "out")
    assert [c for c in stored.notices["code"] if c.startswith("headbox")] == [code] * bool(code)
    if code == "headboxes_apart":
        mean = stored.read_epochs("K1-K2").average().apply_baseline((None, -0.02))
        assert np.abs(np.median(mean.get_data(tmin=0.015)[SECOND], axis=0)).max() < 2e-5
        assert "group headbox 2" in next(tmp_path.rglob("*_report.html")).read_text()
