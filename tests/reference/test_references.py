"""Each reference against its closed form, and against MNE where MNE has it."""

import mne
import nibabel
import numpy as np
import pandas as pd
import pytest
from mne.decoding import SSD
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

import mne_carla as mc
from mne_carla.core.contacts import Layout
from mne_carla.simulation import simulate_ccep
from tests.helpers import make_epochs, make_raw, rows, to_raw, view

SHAFT = ["A3", "A1", "B2", "A2", "A4", "B1", "B3"]
GRID = pd.DataFrame(
    {
        "name": [f"G{k}" for k in range(1, 13)],
        "row": np.arange(12) // 4,
        "column": np.arange(12) % 4,
    }
)


def signals(inst):
    return dict(zip(inst.ch_names, inst.get_data()))


def test_average_and_monopolar_equal_mnes():
    raw = make_raw(SHAFT)
    raw.info["bads"] = ["B2"]
    good = [name for name in SHAFT if name != "B2"]
    for reference, channels in [
        (mc.CommonAverage(), "average"),
        (mc.Monopolar(["A1", "B3"]), ["A1", "B3"]),
    ]:
        out = reference.fit_transform(raw)
        assert_allclose(
            out.get_data(good), raw.copy().set_eeg_reference(channels).get_data(good), atol=1e-19
        )
        assert_allclose(
            signals(out)["B2"] - signals(out)["A4"],
            signals(raw)["B2"] - signals(raw)["A4"],
            atol=1e-19,
        )
    assert_allclose(
        mc.CommonMedian().fit_transform(raw).get_data(),
        raw.get_data() - np.median(raw.get_data(good), axis=0),
    )


def test_monopolar_errors(epochs):
    for channels, message in [(None, "needs the parameter"), ("Q1", "Q1"), ("A3", "site 'A1-A2'")]:
        with pytest.raises(ValueError, match=message):
            mc.Monopolar(channels).fit_transform(epochs)


@pytest.mark.parametrize(("fraction", "size"), [(0.25, 6), (0.5, 12)])
def test_low_variance_is_the_start_of_carlas_ranking(epochs, fraction, size):
    result = mc.LowVarianceAverage(fraction=fraction).fit(epochs).results_["B4-B5"]
    assert result.channels == mc.CARLA().fit(epochs).results_["B4-B5"].order[:size]


def test_gram_schmidt():
    raw = make_raw(SHAFT)
    raw[:, :] = raw.get_data() + np.outer(np.linspace(0.5, 2, 7), np.sin(np.arange(2000))) * 1e-4
    for k, (before, after) in enumerate(
        zip(raw.get_data(), mc.GramSchmidt().fit_transform(raw).get_data())
    ):
        others = np.delete(raw.get_data(), k, axis=0).mean(axis=0)
        assert_allclose(after, before - np.polyfit(others, before, 1)[0] * others, atol=1e-18)


@pytest.mark.parametrize("as_raw", [False, True])
@pytest.mark.parametrize("name", ["carla", "consensus", "average", "median"])
def test_gains_are_fitted_without_the_response(name, as_raw):
    epochs, _ = simulate_ccep(n_channels=30, sfreq=500, sites=["X1-X2"], amplitude=3e-3)
    gains, rng = np.linspace(0.7, 1.3, 30), np.random.default_rng(0)
    common = 1e-3 * np.sin(2 * np.pi * (60 * epochs.times + rng.random((12, 1, 1))))
    view(epochs)[:] += gains[:, None] * common
    epochs.metadata = epochs.metadata.assign(stim_site="A1-A2", stim_contacts="A1,A2")
    inst = to_raw(epochs) if as_raw else epochs
    reference = mc.make_reference(name, fit_gain=True, verbose="error").fit(inst)
    fitted = (
        reference.gains_
        if name in ("average", "median")
        else pd.Series(reference.results_["A1-A2"].gains)
    )
    ratio = fitted[epochs.ch_names[4:]] / gains[4:]
    assert ratio.std() < 0.01
    before = epochs.copy().crop(None, -0.01)
    assert (
        view(reference.transform(before))[:, 4:].std()
        < 0.15 * view(mc.CommonAverage().fit_transform(before))[:, 4:].std()
    )


def test_bipolar_equals_mnes():
    raw = make_raw(SHAFT)
    for k, channel in enumerate(raw.info["chs"]):
        channel["loc"][:3] = [k, 0, 1]
    out = mc.Bipolar().fit_transform(raw)
    expected = mne.set_bipolar_reference(
        raw, ["A3", "A1", "B2", "A2", "B1"], ["A4", "A2", "B3", "A3", "B2"]
    )
    assert out.ch_names == expected.ch_names == ["A3-A4", "A1-A2", "B2-B3", "A2-A3", "B1-B2"]
    assert_allclose(out.get_data(), expected.get_data(), atol=1e-19)
    assert_array_equal(out.info["chs"][0]["loc"][:3], [2, 0, 1])
    with pytest.raises(ValueError, match="already bipolar"):
        mc.Bipolar().fit(out)


def test_gaps_ends_bad_contacts_and_lone_contacts():
    raw = make_raw(["A1", "A2", "A3", "A4", "A6", "A7", "A8", "A10", "B1", "C1", "C2"])
    raw.info["bads"] = ["A2"]
    raw[10, :] = np.zeros(2000)
    with pytest.warns(RuntimeWarning, match="drops A10, B1"), pytest.warns(match="C2 is all zeros"):
        out = mc.Bipolar().fit_transform(raw)
    assert out.ch_names == ["A1-A2", "A2-A3", "A3-A4", "A6-A7", "A7-A8", "C1-C2"]
    assert set(out.info["bads"]) == {"A1-A2", "A2-A3", "C1-C2"}

    with pytest.warns(match="C1 are left as recorded"), pytest.warns(match="C2 is all zeros"):
        out = mc.Laplacian().fit_transform(raw)
    x, y = signals(raw), signals(out)
    assert_allclose(y["A7"], x["A7"] - (x["A6"] + x["A8"]) / 2)
    assert_allclose(
        [y["A3"], y["A4"], y["A6"]], [x["A3"] - x["A4"], x["A4"] - x["A3"], x["A6"] - x["A7"]]
    )
    assert_array_equal([y["A1"], y["A10"], y["B1"]], [x["A1"], x["A10"], x["B1"]])
    assert set(out.info["bads"]) == {"A2", "A1", "A10", "B1", "C2"}


def test_laplacian_reaches_past_the_stimulated_contacts():
    epochs, _ = simulate_ccep(n_channels=10, n_responsive=0, sites=["A2-A3"], sfreq=200)
    row = mc.Laplacian().fit(epochs).get_matrix("A2-A3").loc["A1"]
    assert row[row != 0].to_dict() == {"A1": 1, "A4": -1}


def test_grids():
    raw = make_raw(list(GRID["name"])[::-1], types="ecog")
    x, y = signals(raw), signals(mc.Laplacian(contacts=GRID).fit_transform(raw))
    assert_allclose(y["G6"], x["G6"] - (x["G2"] + x["G5"] + x["G7"] + x["G10"]) / 4)
    assert_allclose(y["G4"], x["G4"] - (x["G3"] + x["G8"]) / 2)
    along = mc.Bipolar(contacts=GRID).fit(raw).pairs_
    assert (len(along), "G4-G5" in along) == (9, False)
    down = signals(mc.Bipolar(contacts=GRID, direction="columns").fit_transform(raw))
    assert len(down) == 8
    assert_allclose([down["G1-G5"], down["G5-G9"]], [x["G1"] - x["G5"], x["G5"] - x["G9"]])
    with pytest.warns(RuntimeWarning, match="G look like grids"):
        mc.Bipolar().fit(make_raw([f"G{k}" for k in range(1, 33)], types="ecog"))


def test_grouped():
    raw = make_raw(SHAFT, types=["seeg", "seeg", "ecog", "seeg", "seeg", "ecog", "ecog"])
    x = signals(raw)
    for by in ("lead", "type", {name: name[0] for name in SHAFT}):
        y = signals(mc.Grouped(mc.CommonAverage(), by=by).fit_transform(raw))
        assert_allclose(y["B1"], x["B1"] - (x["B1"] + x["B2"] + x["B3"]) / 3, atol=1e-19)
    tissue = pd.DataFrame(
        {"name": SHAFT, "tissue": ["gray", "white"] * 2 + ["subcortical"] * 2 + [None]}
    )
    with pytest.warns(RuntimeWarning, match="B3 have no known group"):
        y = signals(mc.make_reference("gray-white", contacts=tissue).fit_transform(raw))
    assert_allclose(
        [y["A3"], y["A1"]], [(x["A3"] - x["B2"]) / 2, (x["A1"] - x["A2"]) / 2], atol=1e-19
    )
    assert_array_equal(y["A4"], x["A4"])
    assert_allclose(
        mc.Grouped(mc.Bipolar()).fit_transform(raw).get_data(),
        mc.Bipolar().fit_transform(raw).get_data(),
    )
    with pytest.warns(RuntimeWarning, match="C1 are alone"):
        assert mc.make_reference("shaft").fit_transform(make_raw([*SHAFT, "C1"])).info["bads"] == [
            "C1"
        ]
    with pytest.raises(ValueError, match="share a headbox"):
        mc.Grouped(mc.CommonAverage(), by="headbox").fit(raw)


def test_carla_per_headbox():
    epochs, _ = simulate_ccep(n_channels=60, sfreq=500, amplitude=200e-6)
    contacts = pd.DataFrame({"name": epochs.ch_names, "headbox": np.repeat(["1", "2"], 30)})
    grouped = mc.Grouped(mc.CARLA(), by="headbox", contacts=contacts).fit(epochs)
    alone = mc.CARLA().fit_transform(epochs.copy().pick(epochs.ch_names[30:]))
    assert list(grouped.estimators_) == ["1", "2"]
    assert_allclose(view(grouped.transform(epochs))[:, 30:], view(alone), atol=1e-18)


def mixture():
    rng = np.random.default_rng(0)
    local, common = rng.laplace(size=(7, 6000)), 5 * rng.laplace(size=6000)
    local[6] *= 0.01  # seven channels can separate only seven sources
    data = 1e-5 * (local + common)
    return mne.io.RawArray(
        data - data.mean(axis=1, keepdims=True), mne.create_info(SHAFT, 200, "seeg")
    ), local


def test_ica_removes_the_common_source_as_mne_would():
    raw, local = mixture()
    reference = mc.ICAReference(whole_components=True).fit(raw)
    ica, out = reference.icas_["all"], reference.transform(raw).get_data()
    assert ica.exclude == [np.argmax(reference.breadth_["all"])]
    assert all(np.corrcoef(a, b)[0, 1] > 0.98 for a, b in zip(out[:6], local))
    assert_allclose(out, ica.apply(raw.copy()).get_data(), atol=1e-15)
    chosen = mc.ICAReference(exclude={"all": [2, 3]}).fit_transform(raw)
    assert_allclose(
        chosen.get_data(), ica.apply(raw.copy(), include=[0, 1, 4, 5, 6]).get_data(), atol=1e-15
    )
    with pytest.raises(ValueError, match="components 0 to 6"):
        mc.ICAReference(exclude=[9]).fit(raw)
    with pytest.warns(RuntimeWarning, match="No component reaches"):
        mc.ICAReference(threshold=1.0, whole_components=True).fit(raw)


def test_ssd_keeps_the_rhythm_as_mne_would():
    raw, _ = mixture()
    rhythm = np.outer(np.linspace(-1, 1, 7), 3e-5 * np.sin(2 * np.pi * 10 * raw.times))
    raw[:, :] = raw.get_data() + rhythm
    out = mc.SSDFilter(n_components=2).fit_transform(raw).get_data()
    bands = [{"l_freq": 8 - margin, "h_freq": 12 + margin, "method": "iir"} for margin in (0, 2)]
    data = raw.get_data()[None]
    assert_allclose(out, SSD(raw.info, *bands, n_components=2).fit(data).apply(data), atol=1e-12)
    assert (
        np.corrcoef(mc.SSDFilter(n_components=1).fit_transform(raw).get_data()[0], rhythm[0])[0, 1]
        > 0.9
    )


def test_white_matter(tmp_path):
    raw = make_raw(SHAFT)
    raw[rows(raw, ["A1", "B1"]), :] = 0.3 * raw.get_data(["A1", "B1"])
    assert mc.find_white_matter(raw, method="power") == ["A1", "B1"]
    with pytest.raises(ValueError, match="tissue is known"):
        mc.WhiteMatter().fit(raw)

    volume = np.zeros((20, 20, 20), dtype=np.int32)
    volume[:10], volume[10:16] = 41, 2024  # white, then cortex, with x running right to left
    affine = np.array([[-1.0, 0, 0, 10], [0, 0, 1, -10], [0, -1, 0, 10], [0, 0, 0, 1]])
    nibabel.save(nibabel.MGHImage(volume, affine), tmp_path / "aseg.mgz")
    contacts = pd.DataFrame(
        {"name": SHAFT, "x": np.array([5, 1, 0, -3, -8, 50, np.nan]) / 1e3, "y": 0.0, "z": 0.0}
    )
    density = mc.compute_tissue_density(contacts, tmp_path / "aseg.mgz")
    assert_allclose(density, [-1, -1 / 3, 1 / 3, 1, np.nan, np.nan, np.nan])
    out = mc.WhiteMatter(
        method="density", segmentation=tmp_path / "aseg.mgz", threshold=0, contacts=contacts
    )
    assert_allclose(
        out.fit_transform(raw).get_data(), raw.get_data() - raw.get_data(["A3", "A1"]).mean(axis=0)
    )


def test_real_names(background):
    layout = Layout(background.copy().pick("seeg").ch_names)
    sizes = pd.Series(map(layout.lead, layout.ch_names)).value_counts().to_dict()
    assert sizes == {"L'": 14, "N'": 12, "F'": 14, "O'": 16, "G'": 16, "X'": 16}
    pairs = mc.Bipolar().fit(background).pairs_
    assert len(pairs) == 82
    assert {"L'8-L'9", "L'10-L'11", "N'7-N'8", "F'8-F'9"} <= set(pairs)


def test_an_unapplied_projector_leaves_the_data():
    epochs = make_epochs(np.random.default_rng(0).normal(size=(3, 7, 50)), names=SHAFT)
    vector = {"col_names": SHAFT, "row_names": None, "data": np.ones((1, 7)), "nrow": 1, "ncol": 7}
    before = epochs.add_proj([mne.Projection(data=vector, desc="mine")]).get_data()
    with pytest.raises(RuntimeError, match="projectors"):
        epochs.apply_reference("average")
    assert_array_equal(view(epochs), before)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:ICA did not converge")
def test_ica_does_not_depend_on_the_number_of_threads():
    epochs, _ = simulate_ccep(n_channels=60, sfreq=500, n_trials=8)
    results = []
    for n_threads in (1, 2):
        with threadpool_limits(n_threads):
            results.append(mc.ICAReference().fit_transform(epochs).get_data())
    assert_allclose(*results, rtol=0, atol=1e-15)
