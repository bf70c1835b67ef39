"""Batch runs: their outputs, reruns and faults."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import mne
import mne_bids
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mne_carla as mc
from mne_carla.app import _tables
from mne_carla.app._cli import main
from mne_carla.app._job import site_label
from mne_carla.simulation import simulate_ccep, write_bids
from tests.helpers import NASTY, mark_bad, view
from tests.writers import write_run

FIRST = "sub-01_task-ccep"
QUICK = {"report": False, "params": {"n_boot": 10}}
FLAGS = ["--no-report", "--param", "n_boot=10"]


def simulate(root, subject, sites=2, **options):
    options = {
        "n_channels": 30,
        "n_trials": 8,
        "n_responsive": 5,
        "sfreq": 250,
        "amplitude": 3e-4,
        **options,
    }
    epochs, _ = simulate_ccep(sites=sites, random_state=int(subject), **options)
    mark_bad(epochs, 1, "C3")
    return write_bids(epochs, root, subject=subject)


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    root = tmp_path_factory.mktemp("dataset")
    simulate(root, "01")
    simulate(root, "02", global_amplitude=[0, 4e-4])
    (root / "sub-01" / "ieeg" / "sub-01_task-rest_events.tsv").write_text("onset\tduration\n1\t1\n")
    return root


@pytest.fixture
def bids(dataset, tmp_path):
    return Path(shutil.copytree(dataset, tmp_path / "bids"))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def command(*words):
    return main([str(word) for word in words])


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def assert_same_results(a, b):
    assert {p.relative_to(a) for p in stamps(a)} == {p.relative_to(b) for p in stamps(b)}
    a, b = mc.read_derivatives(a), mc.read_derivatives(b)
    pd.testing.assert_frame_equal(a.sites, b.sites, rtol=1e-9)
    pd.testing.assert_frame_equal(a.channels, b.channels, rtol=1e-9, atol=0)
    for site, recording in zip(a.sites["site"], a.sites["recording"]):
        assert_array_equal(
            view(a.read_epochs(site, recording)), view(b.read_epochs(site, recording))
        )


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
                2,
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
    assert all(
        title in page
        for title in ("Size of the reference", "R² by reference", "high-pass filtered at 1 Hz")
    )


def test_validator(complete):
    validator = Path(sys.executable).with_name("bids-validator-deno")
    done = subprocess.run([validator, complete, "--format", "json"], capture_output=True, text=True)
    report = json.loads(done.stdout)
    assert report["summary"]["totalFiles"] > 10
    assert not [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"]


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
    assert "999 Hz" in next(out.rglob("*run-01_sites.json")).read_text()
    for path in [*stamps(out), *stamps(complete)]:
        secrets = [b"Patient", b"hush", bytes(tmp_path), bytes(dataset.parent)]
        assert not [secret for secret in secrets if secret in path.read_bytes()], path


def test_reruns(bids, out):
    def statuses(**options):
        return list(mc.run_batch(bids, out, **{**QUICK, **options})["status"])

    assert statuses(dry_run=True) == ["to do"] * 4
    assert not out.exists()
    assert statuses(participant_label="sub-01", site="A2-A1") == ["done"]
    assert statuses() == ["up to date"] + ["done"] * 3
    before = stamps(out)
    assert statuses() == ["up to date"] * 4
    with pytest.raises(FileExistsError, match=r"n_boot was 10.*--overwrite"):
        statuses(params={"n_boot": 11})
    assert stamps(out) == before

    next(out.glob("sub-02/ieeg/*B1B2*_epo.fif")).write_bytes(b"cut short")
    events = bids / "sub-01" / "ieeg" / f"{FIRST}_events.tsv"
    events.write_text(events.read_text().replace("B1-B2", "B2-B3"))
    assert statuses() == ["done", "done", "up to date", "done"]
    assert not list(out.glob("sub-01/ieeg/*B1B2*"))

    (mine := out / "sub-01" / "ieeg" / f"{FIRST}_notes.txt").touch()
    assert (
        statuses(method="bipolar", params={}, overwrite=True, participant_label="01", site="A1-A2")
        == ["done"] * 2
    )
    assert mine.exists()
    assert [len(list(out.glob(f"sub-01/ieeg/*{end}"))) for end in ("_epo.fif", ".npz")] == [2, 0]
    with pytest.raises(ValueError, match="different parameters"):
        mc.run_group(out)


def test_the_printed_command_repairs_a_contaminated_site(bids, tmp_path, capsys):
    out, config = tmp_path / "my results", tmp_path / "settings.toml"
    config.write_text(
        'interpolate = [-0.00005, 0.004]\n[params]\nn_boot = 10\noptimum = "global"\n'
    )
    flags = ["--config", config, "--no-report", "--password", "hush"]
    assert command(bids, out, "participant", *flags, "--participant-label", "01") == 0
    assert "responds" not in capsys.readouterr().out
    assert command(bids, out, "participant", *flags) == 0
    assert command(bids, out, "participant", *flags, "--site", "B1-B2") == 0
    printed = capsys.readouterr().out
    assert "at 1 of 4 sites: sub-02_task-ccep B1-B2" in printed
    assert "hush" not in printed
    repair = [line for line in printed.splitlines() if line.startswith("  mne-carla")][-1]
    assert command(*shlex.split(repair)[1:]) == 0
    assert "mne-carla " not in capsys.readouterr().out

    found = mc.read_derivatives(out)
    assert found.sites["method"].tolist() == ["carla"] * 3 + ["consensus"]
    assert "likely responds" in found.sites["method_reason"].iloc[-1]
    assert found.parameters[FIRST]["reader"]["interpolate"] == [-0.00005, 0.004]
    assert found.read_reference("sub-02_task-ccep").results_["B1-B2"].method == "consensus"
    mc.run_group(out)
    assert "(sub-02_task-ccep B1-B2) the hardware reference responded" in (
        (out / "group_report.html").read_text()
    )


def test_auto_heeds_the_batchs_floor(bids, out):
    mc.run_batch(bids, out, participant_label="02", method="auto", min_rms=1e-3, **QUICK)
    row = mc.read_derivatives(out).sites.iloc[-1]
    assert (row["contaminated"], "is under 1000 µV" in row["method_reason"]) == (False, True)


def test_a_rerun_brings_format_1_up_to_date(bids, out, monkeypatch):
    options = {"participant_label": "01", **QUICK}
    with monkeypatch.context() as patch:
        for module in ("_job", "_dataset"):
            patch.setattr(f"mne_carla.app.{module}.FORMAT_VERSION", 1)
        mc.run_batch(bids, out, **options)
    for path in out.rglob("*.json"):
        path.write_text(path.read_text().replace('"clean": false,', ""))
    assert list(mc.run_batch(bids, out, **options)["status"]) == ["done"] * 2
    assert not [path for path in out.rglob("*.json") if '"FormatVersion": 1' in path.read_text()]


def test_extras_are_added_and_kept(bids, out):
    mc.run_batch(bids, out, participant_label="01", continuous=True, **QUICK)
    recording = stamps(out)[next(out.rglob("*.eeg"))]
    mc.run_batch(bids, out, participant_label="01", crp=True, **QUICK)
    assert stamps(out)[next(out.rglob("*.eeg"))] == recording
    assert mc.read_derivatives(out).channels["duration"].notna().any()


def test_stale_results_are_redone_and_never_lost_or_served(bids, out):
    options = {"participant_label": "01", **QUICK}
    mc.run_batch(bids, out, continuous=True, **options)
    next(bids.rglob("sub-01*.eeg")).touch()
    assert list(mc.run_batch(bids, out, site="A1-A2", **options)["status"]) == ["done"] * 2
    assert mc.read_derivatives(out).read_raw().n_times

    before = stamps(out)
    typo = mc.run_batch(
        bids, out, **options | {"method": "monopolar", "params": {"channels": "Z9"}}, overwrite=True
    )
    assert "earlier results are kept" in typo["error"].item()
    assert stamps(out) == before

    (bids / "sub-01" / "ieeg" / f"{FIRST}_events.tsv").write_text("onset\tduration\n1\t1\n")
    assert "no longer any pulse" in mc.run_batch(bids, out, **options)["error"].item()
    with pytest.raises(ValueError, match="no epochs"):
        mc.read_derivatives(out).read_epochs("A1-A2")


def test_a_corrupt_run_and_a_bad_site_among_good_ones(bids, out, capsys):
    recording = bids / "sub-02" / "ieeg" / "sub-02_task-ccep_ieeg.eeg"
    content = recording.read_bytes()
    recording.write_bytes(content[:1001])
    flags = ["participant", "--method", "monopolar", "--param", "channels=A3", "--no-report"]
    assert command(bids, out, *flags) == 1
    errors = capsys.readouterr().err
    assert ("truncated" in errors, "Traceback" in errors) == (True, False)
    sites = mc.run_group(out)
    assert sites["site"].fillna("run").tolist() == ["A1-A2", "run", "B1-B2"]
    assert "0 usable channels" in sites["error"][0]
    assert sites["error"][1].startswith("sub-02/ieeg/sub-02_task-ccep_ieeg.eeg is truncated")
    recording.write_bytes(content)
    command(bids, out, *flags)
    assert mc.read_derivatives(out).sites["site"].tolist() == ["A1-A2", "B1-B2"] * 2


def test_a_failing_write(bids, out, tmp_path, monkeypatch):
    def full_disk(epochs, path, **options):
        path.write_bytes(b"half")
        raise OSError(28, "No space left on device", str(path))

    with monkeypatch.context() as patch:
        patch.setattr(mne.BaseEpochs, "save", full_disk)
        outcomes = mc.run_batch(bids, out, **QUICK)
    assert outcomes["error"].str.contains("No space left").all()
    assert not list(out.rglob("*.fif"))
    mc.run_batch(bids, out, **QUICK)
    mc.run_batch(bids, tmp_path / "unbroken", **QUICK)
    assert_same_results(out, tmp_path / "unbroken")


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
    _tables.write_tsv(path, _tables.make_table({"site": names}, _tables.SITES), path.parent)
    assert list(_tables.read_tsv(path, _tables.SITES)["site"]) == names
    assert all(site_label(name).isalnum() and site_label(name).isascii() for name in names)


def test_config(bids, out, tmp_path):
    config = tmp_path / "settings.toml"
    config.write_text(
        'participant_label = ["01"]\ntmin = -0.4\ninterpolate = [-0.00005, 0.008]\n'
        'report = false\n[params]\nn_boot = 5\nanchor = "median"\n'
    )
    assert (
        command(
            bids,
            out,
            "participant",
            "--config",
            config,
            "--param",
            "anchor=none",
            "window=[0.02, 0.2]",
        )
        == 0
    )
    (parameters,) = mc.read_derivatives(out).parameters.values()
    assert [parameters["params"][key] for key in ("n_boot", "anchor", "window")] == [
        5,
        None,
        [0.02, 0.2],
    ]
    assert [parameters["reader"][key] for key in ("tmin", "interpolate")] == [
        -0.4,
        [-0.00005, 0.008],
    ]
    assert not list(out.rglob("*.html"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("nowhere OUT participant", "does not exist"),
        ("BIDS/sub-01 OUT participant", "dataset's root"),
        ("BIDS BIDS participant", "never written to"),
        ("BIDS BIDS/sub-01/x participant", "never written to"),
        ("DATASET BIDS participant", "does not hold the output"),
        ("BIDS OUT group", "does not hold the output"),
        ("BIDS OUT participant --participant_label 01 07", "No run has sub-07"),
        ("BIDS OUT participant --task rest", "stimulation pulses"),
        ("BIDS OUT participant --site Q1-Q2", "No run has the site"),
        ("BIDS OUT participant --method best", "invalid choice"),
        ("BIDS OUT participant --method monopolar", "needs the parameter channels"),
        ("BIDS OUT participant --param boots=3", "no parameter 'boots'"),
        ("BIDS OUT participant --param n_boot=0", "n_boot must be"),
        ("BIDS OUT participant --param n_boot", "KEY=VALUE"),
        ("BIDS OUT participant --tmin 2", "tmin"),
        ("BIDS OUT participant --config BIDS/participants.tsv", "not valid TOML"),
        ("demo BIDS", "is not a demo"),
    ],
)
def test_user_errors_are_one_line(dataset, bids, out, capsys, words, message):
    places = {"BIDS": bids, "OUT": out, "DATASET": dataset}
    before = stamps(bids)
    assert (
        command(
            *(
                Path(places[w.split("/")[0]], *w.split("/")[1:]) if w.split("/")[0] in places else w
                for w in words.split()
            )
        )
        == 2
    )
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not out.exists()
    assert stamps(bids) == before


@pytest.fixture(scope="module")
def many_sites(tmp_path_factory):
    root = tmp_path_factory.mktemp("many")
    simulate(root / "bids", "01", sites=24)
    mc.run_batch(root / "bids", root / "serial", verbose="error", **QUICK)
    return root / "bids", root / "serial"


def wait_for_a_site(out):
    deadline = time.monotonic() + 120
    while not list(out.glob("sub-*/ieeg/*_epo.fif")) and time.monotonic() < deadline:
        time.sleep(0.01)


@pytest.mark.slow
def test_killed_and_restarted(many_sites, out):
    process = subprocess.Popen(
        [sys.executable, "-m", "mne_carla", many_sites[0], out, "participant", *FLAGS]
    )
    wait_for_a_site(out)
    time.sleep(0.4)
    process.kill()
    process.wait()
    assert set(mc.run_batch(many_sites[0], out, **QUICK)["status"]) == {"done", "up to date"}
    assert_same_results(out, many_sites[1])


@pytest.mark.slow
def test_parallel_equals_serial(many_sites, out):
    mc.run_batch(many_sites[0], out, n_jobs=2, **QUICK)
    assert_same_results(out, many_sites[1])


@pytest.mark.slow
@pytest.mark.parametrize("lose_a_worker", [False, True])
def test_dask_equals_serial(many_sites, out, lose_a_worker):
    from distributed import LocalCluster

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        at_loss = []

        def kill():
            wait_for_a_site(out)
            os.kill(cluster.workers[0].pid, signal.SIGKILL)
            at_loss.append(len(list(out.glob("sub-*/ieeg/*_epo.fif"))))

        killer = threading.Thread(target=kill if lose_a_worker else None)
        killer.start()
        outcomes = mc.run_batch(many_sites[0], out, scheduler=cluster.scheduler_address, **QUICK)
        killer.join()
    assert set(outcomes["status"]) == {"done"}
    assert not lose_a_worker or 0 < at_loss[0] < 24
    assert_same_results(out, many_sites[1])


@pytest.mark.slow
@pytest.mark.parametrize("method", mc.list_references())
def test_every_method_on_real_data(shared, out, method, capsys):
    params = ["--param", "channels=ROC13", "n_neighbors=0"] if method == "monopolar" else []
    code = command(shared / "ccep_real", out, "participant", "--method", method, *params)
    sites = mc.read_derivatives(out).sites
    assert len(sites) == 10
    failed = sites.dropna(subset="error")
    assert (code, list(failed["site"])) == (
        (1, ["ROC12-ROC13"]) if method == "monopolar" else (0, [])
    )
    assert all(
        "stimulated" in reason and reason in capsys.readouterr().err for reason in failed["error"]
    )
    assert len(list(out.rglob("*_epo.fif"))) + len(failed) == 10
    assert len(list(out.rglob("*_report.html"))) == 1


@pytest.mark.slow
def test_demo(tmp_path, capsys):
    assert command("demo", tmp_path) == command("demo", tmp_path) == 0
    assert Path(capsys.readouterr().out.splitlines()[-1].removeprefix("Open the report: ")).exists()
    sites = mc.read_derivatives(tmp_path / "derivatives").sites
    assert list(sites["contaminated"]) == [False] * 3 + [True]
    assert list(sites["method"]) == ["carla"] * 3 + ["consensus"]
