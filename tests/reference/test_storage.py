"""Saved fits, and the samples of every stored format: these must open in all later releases."""

import json
import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import mne_carla as mc
from mne_carla.core.decisions import same_signal
from tests.helpers import view

STORED = Path(__file__).parents[1] / "data" / "format_1"


@pytest.mark.parametrize(
    "reference",
    [
        mc.CARLA(
            anchor="median",
            fit_gain=True,
            by=("stim_site", "stim_current"),
            random_state=np.random.default_rng(1),
        ),
        mc.ConsensusAverage(
            picks=slice(0, 25),
            contacts=pd.DataFrame({"name": ["A1", "A2"], "number": pd.array([9, None], "Int64")}),
        ),
        mc.LowVarianceAverage(fraction=0.5, window=(0.02, 0.2)),
        mc.make_reference("auto", random_state=np.random.default_rng(1), min_rms=1e-6),
    ],
)
def test_round_trip(reference, epochs, tmp_path):
    reference.fit(epochs).save(tmp_path / "fit.npz")
    back = mc.read_reference(tmp_path / "fit.npz")
    assert (type(back), back.window, back.by) == (type(reference), reference.window, reference.by)
    for site, result in reference.results_.items():
        assert_equal(asdict(back.results_[site]), asdict(result))
    assert_array_equal(view(back.transform(epochs)), view(reference.transform(epochs)))
    assert_array_equal(view(back.fit_transform(epochs)), view(reference.transform(epochs)))
    with pytest.raises(FileExistsError):
        reference.save(tmp_path / "fit.npz")


def test_damaged_and_newer_files(tmp_path):
    content = (STORED / "consensus.npz").read_bytes()
    for broken in (b"", b"text", content[:500]):
        (tmp_path / "a.npz").write_bytes(broken)
        with pytest.raises(ValueError, match="damaged"):
            mc.read_reference(tmp_path / "a.npz")
    header = json.dumps({"format": "mne-carla reference", "format_version": 99}).encode()
    np.savez(tmp_path / "b.npz", header=np.frombuffer(header, np.uint8))
    with pytest.raises(ValueError, match="Upgrade"):
        mc.read_reference(tmp_path / "b.npz")
    sidecar = next(shutil.copytree(STORED / "derivatives", tmp_path / "copy").rglob("*_sites.json"))
    sidecar.write_text(sidecar.read_text().replace('"FormatVersion": 1', '"FormatVersion": 99'))
    with pytest.raises(ValueError, match="Upgrade"):
        mc.read_derivatives(tmp_path / "copy")


def test_format_1():
    stored = mc.read_derivatives(STORED / "derivatives")
    row, carla, epochs = stored.sites.iloc[0], stored.read_reference(), stored.read_epochs("A1-A2")
    result = carla.results_["A1-A2"]
    assert list(row[["participant", "site", "n_trials", "n_candidates"]]) == ["01", "A1-A2", 5, 8]
    assert set(stored.channels["channel"][stored.channels["used"]]) == set(result.channels)
    assert stored.channels["duration"].count() == 8
    assert result.zeta.shape == (10, 7)
    assert stored.sites["method"].isna().all()
    assert_allclose(epochs.get_data(result.channels).mean(axis=1), 0, atol=1e-11)
    assert_allclose(stored.read_evokeds()["A1-A2"].data, view(epochs).mean(axis=0), atol=1e-11)
    assert_allclose(stored.read_raw().get_data(), np.hstack(view(epochs)), atol=1e-11)
    consensus = mc.read_reference(STORED / "consensus.npz")
    assert_allclose(
        consensus.transform(epochs).get_data(consensus.results_["A1-A2"].channels).mean(axis=1),
        0,
        atol=1e-18,
    )


def test_format_2():
    stored = mc.read_derivatives(STORED.with_name("format_2") / "derivatives")
    assert list(stored.sites["method"]) == ["carla", "consensus"]
    assert list(stored.sites["contaminated"]) == [False, True]
    results = stored.read_reference().results_
    assert [type(result) for result in results.values()] == [mc.CARLAResult, mc.ConsensusResult]
    for (site, result), reason in zip(results.items(), stored.sites["method_reason"]):
        assert (result.reason, type(result.artefact)) == (reason, tuple)
        members = stored.read_epochs(site).get_data(result.channels)
        assert_allclose(members.mean(axis=1), 0, atol=1e-9)


def test_format_3():
    stored = mc.read_derivatives(STORED.with_name("format_3") / "derivatives")
    rows = stored.detections.set_index("channel")
    assert list(rows.index[rows["clipped"]]) == ["B3"]
    assert list(rows.query("significant and local").index) == ["B5", "B8", "B10"]
    assert (stored.sites["contamination_rms_limit"] > stored.sites["contamination_rms"]).all()
    again = mc.detect_responses(stored.read_epochs("A1-A2")).set_index("channel")
    assert list(again["clipped"]) == list(rows["clipped"])
    assert_allclose(again["n1_amplitude"], rows["n1_amplitude"], atol=1e-8)


def test_format_4():
    stored = mc.read_derivatives(STORED.with_name("format_4") / "derivatives")
    sites = [f"{pair}/{current}" for pair in ("A1-A2", "B7-B8") for current in (0.001, 0.002)]
    assert list(stored.sites["site"]) == sites == list(stored.read_evokeds())
    for table in (stored.sites, stored.detections, stored.broadband, stored.bpc, stored.curves):
        assert set(table["stim_current"]) == {0.001, 0.002}
    tested = stored.detections.dropna(subset="p_value")
    assert_allclose(tested["rms_z"], tested["rms"] / tested["baseline_sd"], rtol=1e-4)
    assert list(tested.query("seizure_zone")["channel"].unique()) == ["A8"]
    assert stored.broadband["change"].count() == 2 * len(tested)
    assert_allclose((stored.curves["value"] ** 2).groupby(stored.curves["curve"]).sum(), 2, 1e-4)
    bridged = stored.read_epochs(sites[0]).metadata["artefact_stop"]
    assert_allclose(bridged, stored.sites["artefact_stop"][0])


def test_format_5():
    stored = mc.read_derivatives(STORED.with_name("format_5") / "derivatives")
    rows = stored.detections.set_index("channel")
    overruled = rows[(rows["responds"] != rows["significant"]).fillna(False)]
    assert sorted(overruled["decision"]) == ["accept", "reject"]
    assert rows["stale_decision"].count() == 1
    assert stored.sites.loc[0, ["n_reviewed", "n_overruled", "n_stale"]].tolist() == [2, 2, 1]
    # The marks are still made alike, or every user's decisions would go stale.
    now = mc.detect_responses(stored.read_epochs("A1-A2"), verbose="error").dropna(subset="signal")
    assert len(now) == rows["signal"].count()
    assert all(map(same_signal, now["signal"], rows["signal"][now["channel"]]))
    older = mc.read_derivatives(STORED.with_name("format_4") / "derivatives").detections
    assert older["responds"].equals(older["significant"])


def test_format_6():
    stored = mc.read_derivatives(STORED.with_name("format_6") / "derivatives")
    misfit, seizure = stored.notices.iloc[:2].itertuples()
    assert (misfit.code, misfit.level, misfit.site) == ("note_misfit", "check", "K2-K3/0.002")
    assert (seizure.code, seizure.level, seizure.onset) == ("note_of_seizure", "checked", 5.2)
    assert len(stored.read_epochs(misfit.site)) == stored.sites["n_trials"].item() == 8
    assert stored.detections.query("decision == 'reject'")["channel"].item() == "M3"


def test_format_7():
    stored = mc.read_derivatives(STORED.with_name("format_7") / "derivatives")
    rows = stored.detections.set_index("channel")
    assert rows.index[rows["disputed"]].tolist() == ["M3"] and not rows["responds"]["M5"]
    assert_allclose(rows.loc["M3", ["x", "y", "z"]].astype(float), [0.019, 0.028, 0.005])
    assert stored.sites[["n_excluded_trials", "trial_current"]].to_numpy().tolist() == [[1, 0.002]]
    assert len(stored.read_epochs("H1-H2")) == 7


@pytest.mark.parametrize("by", ["lead", {f"{x}{k}": k % 2 for x in "ABC" for k in range(1, 11)}])
def test_a_grouped_fit(epochs, tmp_path, by):
    epochs.info["bads"] = [f"C{k}" for k in range(2, 11)] if by == "lead" else []
    inner = mc.CARLA(n_boot=10, n_neighbors=0, fit_gain=True)
    grouped = mc.Grouped(inner, by=by, verbose="error").fit(epochs)
    grouped.save(tmp_path / "fit.npz")
    back, expected = mc.read_reference(tmp_path / "fit.npz"), grouped.transform(epochs)
    assert list(back.estimators_) == list(grouped.estimators_)
    for found in (back.transform(epochs), back.fit_transform(epochs)):
        assert_array_equal(view(found), view(expected))
        assert found.info["bads"] == expected.info["bads"]
    with pytest.raises(TypeError, match="no fit to save"):
        mc.make_reference("shaft", verbose="error").fit(epochs).save(tmp_path / "other.npz")
    assert not (tmp_path / "other.npz").exists()


def test_format_3_of_a_fit():
    grouped = mc.read_reference(STORED.with_name("format_3") / "grouped.npz")
    matrix = grouped.get_matrix("A1-A2")
    for lead, part in grouped.estimators_.items():
        chosen = part.results_["A1-A2"].channels
        assert {name[0] for name in chosen} == {lead}
        expected = (matrix.columns == f"{lead}9") - matrix.columns.isin(chosen) / len(chosen)
        assert_allclose(matrix.loc[f"{lead}9"], expected, atol=1e-9)
    assert list(grouped.estimators_) == ["A", "B"]


@pytest.mark.parametrize(
    "sample", ["format_1_rerun/out", "format_2_no_epochs/derivatives"], ids=["1", "2"]
)
def test_a_rerun_on_a_released_format(sample, tmp_path):
    out = Path(
        shutil.copytree(STORED.parent / Path(sample).parent, tmp_path / "a"), Path(sample).name
    )
    old = mc.read_derivatives(out)
    (stored,), means = old.parameters.values(), old.read_evokeds()
    options = {"method": stored["method"], "params": stored["params"], **stored["reader"]}
    for status in ("done", "up to date"):
        done = mc.run_batch(out.parent / "bids", out, report=False, **options)
        assert set(done["status"]) == {status}
    new = mc.read_derivatives(out)
    assert (list(new.channels), len(new.detections)) == (list(old.channels), len(old.detections))
    assert_allclose(new.read_evokeds()["A1-A2"].data, means["A1-A2"].data, atol=1e-10)
