"""What a batch run writes."""

import json

import mne
import mne_bids
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mne_carla as mc
from mne_carla.batch.outputs._names import site_label
from mne_carla.core.columns import Column
from mne_carla.core.tables import make_table, read_tsv, write_tsv
from mne_carla.simulation import simulate_ccep, write_bids
from tests.batch.helpers import FIRST, FLAGS, QUICK, command, stamps, validator_errors
from tests.helpers import NASTY, mark_bad, view
from tests.writers import write_run


@pytest.fixture(scope="module")
def complete(dataset, tmp_path_factory):
    out, before = tmp_path_factory.mktemp("complete"), stamps(dataset)
    assert (
        command(
            dataset,
            out,
            "participant",
            "--continuous",
            "--crp",
            "--highpass",
            1,
            "--password",
            "hush",
        )
        == 0
    )
    assert command(dataset, out, "group") == 0
    assert stamps(dataset) == before
    return out


def test_outputs_equal_the_librarys(dataset, complete):
    path, found = mne_bids.BIDSPath("01", task="ccep", root=dataset), mc.read_derivatives(complete)
    epochs = mc.read_ccep_bids(path, highpass=1)
    carla = mc.CARLA().fit(epochs)
    clean, result = carla.transform(epochs["A1-A2"]), carla.results_["A1-A2"]
    row = found.sites.iloc[0]
    assert_allclose(
        mne.read_epochs(complete / "sub-01" / "ieeg" / row["file"]).get_data(),
        view(clean),
        atol=1e-10,
    )
    assert list(row[["recording", "site", "n_trials", "n_reference", "contaminated"]]) == [
        FIRST,
        "A1-A2",
        8,
        len(result.channels),
        False,
    ]
    assert row["r2_after"] == pytest.approx(mc.compute_r2(clean)["A1-A2"].mean)
    assert row["r2_average"] == pytest.approx(
        mc.compare_references(epochs, ["average"])["value"][0]
    )

    channels = found.channels.query("recording == @FIRST and site == 'A1-A2'").set_index("channel")
    assert list(channels["rank"].dropna().sort_values().index) == result.order
    assert set(channels.index[channels["used"]]) == set(result.channels)
    assert channels["excluded"].dropna().to_dict() == result.excluded
    assert_allclose(channels.loc[result.order, "score"], result.scores)
    crp = mc.compute_crp(clean, baseline=(None, -0.01)).set_index("channel")
    assert_allclose(channels.loc[result.order, "t_value"], crp.loc[result.order, "t_value"])

    evoked = found.read_evokeds(FIRST)["A1-A2"]
    assert_allclose(
        evoked.get_data("C3")[0],
        np.delete(clean.get_data("C3")[:, 0], 1, axis=0).mean(axis=0),
        atol=1e-10,
    )
    assert_allclose(
        view(found.read_reference(FIRST).transform(epochs)), view(carla.transform(epochs))
    )
    raw, expected = found.read_raw(FIRST), carla.transform(mc.read_ccep_raw(path, highpass=1))
    assert_allclose(raw.get_data(), expected.get_data(), atol=1e-10)
    assert list(raw.annotations.description) == list(expected.annotations.description)
    with pytest.raises(ValueError, match="Several recordings"):
        found.read_epochs("A1-A2")


def test_sidecars(complete):
    description = json.loads((complete / "dataset_description.json").read_text())
    assert (description["GeneratedBy"][0]["Name"], description["DatasetType"]) == (
        "mne-carla",
        "derivative",
    )
    assert description["SourceDatasets"]
    for name in (
        "sites.tsv",
        "sitechannels.tsv",
        "ave.fif",
        "reference.npz",
        "epo.fif",
        "ieeg.vhdr",
    ):
        for path in [next(complete.glob(f"sub-02/ieeg/*_{name}")), complete / "group_sites.tsv"]:
            sidecar = json.loads(path.with_suffix(".json").read_text())
            assert (sidecar["FormatVersion"], sidecar["Seed"], sidecar["Versions"]["mne"]) == (
                7,
                0,
                mne.__version__,
            )
            assert (
                sidecar["Parameters"]["params"]["n_boot"],
                sidecar["Parameters"]["reader"]["highpass"],
            ) == (100, 1)
            if path.suffix == ".tsv":
                assert all(sidecar[column]["Description"] for column in pd.read_csv(path, sep="\t"))


def test_group(complete):
    table = pd.read_csv(complete / "group_sites.tsv", sep="\t", dtype=str)
    assert table[["participant", "site", "contaminated"]].iloc[0].tolist() == [
        "02",
        "B1-B2",
        "true",
    ]
    page = (complete / "group_report.html").read_text()
    assert 'href="sub-02/ieeg/sub-02_task-ccep_report.html"' in page
    assert all(title in page for title in ("R² by reference", "high-pass filtered at 1 Hz"))
    assert "Size of the reference" not in page  # no tissue is known


def test_validator(complete):
    assert validator_errors(complete) == []


@pytest.mark.slow
def test_nothing_private_gets_out(dataset, complete, tmp_path, out):
    write_run(tmp_path / "bids", ".mefd", sidecar={"SamplingFrequency": 999}, password="hush")
    write_run(
        tmp_path / "bids",
        ".edf",
        stem="sub-01_task-ccep_run-02",
        annotations=[(2.1, "Patient wakes")],
    )
    write_run(tmp_path / "bids", stem="sub-01_task-ccep_run-03")[0].with_suffix(".eeg").unlink()
    assert (
        command(
            tmp_path / "bids", out, "participant", "--continuous", "--password", "hush-2", *FLAGS
        )
        == 1
    )
    assert "999 Hz" in next(out.rglob("*run-01_notices.tsv")).read_text()
    for path in [*stamps(out), *stamps(complete)]:
        secrets = [b"Patient", b"hush", bytes(tmp_path), bytes(dataset.parent)]
        assert not [secret for secret in secrets if secret in path.read_bytes()], path


def test_auto_heeds_the_batchs_floor(bids, out):
    mc.run_batch(bids, out, participant_label="02", method="auto", min_rms=1e-3, **QUICK)
    row = mc.read_derivatives(out).sites.iloc[-1]
    assert (row["contaminated"], "is under 1000 µV" in row["method_reason"]) == (False, True)


def test_a_channel_without_a_good_trial_has_no_mean(tmp_path, out):
    epochs, _ = simulate_ccep(n_channels=30, n_trials=4, sfreq=250, sites=2)
    for trial in np.flatnonzero(epochs.metadata["stim_site"] == "A1-A2"):
        mark_bad(epochs, trial, "C3")
    write_bids(epochs, tmp_path / "bids")
    mc.run_batch(tmp_path / "bids", out, method="bipolar", report=False)
    unknown = {
        site: np.array(evoked.ch_names)[np.isnan(evoked.data).any(axis=1)].tolist()
        for site, evoked in mc.read_derivatives(out).read_evokeds().items()
    }
    assert unknown == {"A1-A2": ["C2-C3", "C3-C4"], "B1-B2": []}


def test_a_channel_name_that_cannot_be_stored(tmp_path, out):
    write_run(
        tmp_path / "bids", names=[*(f"{lead}{k}" for lead in "BA" for k in range(1, 11)), "Réf"]
    )
    (error,) = mc.run_batch(tmp_path / "bids", out, dry_run=True)["error"]
    assert "Réf" in error and "Rename them" in error


def test_odd_site_names(tmp_path, out):
    names = ["ab-c", "AB-C", "a/bc", NASTY, "=1+1", "001"]
    write_run(tmp_path / "bids", events={"electrical_stimulation_site": np.repeat(names, 3)})
    assert command(tmp_path / "bids", out, "participant", "--method", "average", "--no-report") == 0
    found = mc.read_derivatives(out)
    assert list(found.sites["site"]) == list(found.read_evokeds()) == names
    assert len({name.lower() for name in found.sites["file"]}) == 6
    assert [list(found.read_epochs(name).event_id) for name in names] == [[name] for name in names]
    assert "\n'=1+1\t" in next(out.rglob("*_sites.tsv")).read_text()


@given(
    st.lists(
        st.text("=+-@'(\"\t\n n/a1é", min_size=1) | st.sampled_from(["n/a", "'n/a", "NA"]),
        min_size=1,
    )
)
def test_text_survives_a_table(tmp_path_factory, names):
    path = tmp_path_factory.mktemp("table") / "a.tsv"
    columns = {"site": Column("string", ""), "n": Column("Int64", "")}  # no table has just one
    write_tsv(path, make_table({"site": names}, columns), path.parent)
    assert list(read_tsv(path, columns)["site"]) == names
    assert all(site_label(name).isalnum() and site_label(name).isascii() for name in names)
