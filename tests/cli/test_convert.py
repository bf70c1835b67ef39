"""From a clinic's export to BIDS, and on to a report."""

import re
import shutil
from types import SimpleNamespace

import mne
import mne_bids
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mne_carla as mc
from mne_carla.io.formats._edf import EdfSignal
from tests import sessions
from tests.batch.helpers import command, stamps, validator_errors
from tests.benchmarks.command import Session

RUN = "sub-01/ieeg/sub-01_task-ccep"


@pytest.fixture(scope="module")
def clinic(tmp_path_factory):
    raw, blocks = sessions.simulated(512, 1, n_blocks=2, stimulated="huge")
    notes = [(1.0, None, "Mrs Quimby asleep"), (2.0, 0.3, "BAD Quimby coughs")]
    for block in blocks:
        notes.append(
            (block.onsets[0] - 2, None, "Stim Start {} and {} 4 mA".format(*block.contacts))
        )
        notes.append((block.onsets[-1] + 0.7, None, "Stim Stop"))
    rng = np.random.default_rng(0)
    extra = [
        ("ECG EKG1", rng.normal(0, 900, raw.n_times), "uV"),
        ("POL DC01", rng.normal(0, 2, raw.n_times), "mV"),
        ("OSAT", np.full(raw.n_times, 97), "%"),
    ]
    path = tmp_path_factory.mktemp("clinic") / "Quimby 2020-02-01.edf"
    return sessions.export(path, raw, notes, extra), blocks


def table(path):
    return pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)


@pytest.mark.slow
def test_one_command(clinic, out, capsys):
    path, blocks = clinic
    before = path.read_bytes()
    assert command(path, out) == 0
    report = out / "derivatives" / f"{RUN}_report.html"
    assert f"Open the report: {report}" in capsys.readouterr().out
    assert path.read_bytes() == before
    assert validator_errors(out / "bids") == validator_errors(out / "derivatives") == []
    for file in stamps(out):
        content = file.name.encode() + file.read_bytes()
        assert not [w for w in (b"Quimby", b"Doe_Jane", b"MRN4711", b"2020-02-01") if w in content]

    found = mc.read_derivatives(out / "derivatives")
    assert list(found.sites["site"]) == ["-".join(block.contacts) for block in blocks]
    assert (list(found.sites["n_trials"]), found.sites["method"].notna().all()) == ([10, 10], True)
    used = found.channels["channel"][found.channels["used"].fillna(False)]
    assert set(used) < set(sessions.NAMES)
    (written,) = mne_bids.find_matching_paths(out / "bids", extensions=".vhdr")
    theirs, source = mne_bids.read_raw_bids(written, verbose="error"), mc.read_clinical_raw(path)
    assert (theirs.get_channel_types(), theirs.info["meas_date"]) == (
        source.get_channel_types(),
        None,
    )
    assert_allclose(theirs.get_data(), source.get_data(), rtol=1e-6)
    epochs = found.read_epochs(found.sites["site"][0])
    assert_allclose(epochs.metadata["onset"], blocks[0].onsets, atol=1 / 512)
    assert set(epochs.metadata["stim_current"]) == {0.004}


@pytest.mark.parametrize(
    "flags", [["--tmin", -2], ["--no-epochs", "--continuous"], ["--epochs-rate", 100]]
)
@pytest.mark.slow
def test_the_disk_for_a_conversion_and_its_results(clinic, out, flags, monkeypatch, capsys):
    words = [clinic[0], out, "--method", "average", "--no-detect", "--no-report", *flags]
    with mne.use_log_level("info"):
        assert command(*words, "--dry-run") == 0 and not out.exists()
    estimate = 1e6 * int(re.search(r"about (\d+) MB needed", capsys.readouterr().out)[1])
    with monkeypatch.context() as patch:  # room for the conversion alone
        patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=estimate - 1e6))
        assert command(*words) == 2 and not out.exists()
    assert "Nothing was written" in capsys.readouterr().err
    assert command(*words) == 0
    written = sum(path.stat().st_size for path in stamps(out))
    assert written < estimate < 1.1 * written + 2e6


@pytest.mark.slow
def test_corrections_are_kept_and_used(clinic, out):
    flags = ["--no-report", "--method", "average", "--units", "uV"]
    assert command(clinic[0], out, *flags) == 0
    events, channels = (out / "bids" / f"{RUN}_{kind}.tsv" for kind in ("events", "channels"))
    figure = next(out.rglob("*_pulses.png"))
    table(events).drop(index=[1, 2]).to_csv(events, sep=";", index=False, encoding="utf-16")
    rows = table(channels)
    rows.loc[rows["name"] == "D8", "status"] = "bad"
    rows.to_csv(channels, sep="\t", index=False)
    edited, drawn = (events.read_bytes(), channels.read_bytes()), figure.read_bytes()
    assert command(clinic[0], out, *flags, "--overwrite") == 0
    assert (events.read_bytes(), channels.read_bytes()) == edited
    assert figure.read_bytes() != drawn
    found = mc.read_derivatives(out / "derivatives")
    assert list(found.sites["n_trials"]) == [8, 10]
    assert found.read_epochs(found.sites["site"][1]).info["bads"] == ["D8"]

    events.unlink()
    assert command("convert", clinic[0], out / "bids") == 0
    assert (len(table(events)), channels.read_bytes()) == (21, edited[1])
    assert command("convert", clinic[0], out / "bids", "--type", "D=ecog") == 2
    assert command("convert", clinic[0], out / "bids", "--type", "D=ecog", "--overwrite") == 0
    assert "ECOG" in channels.read_text()
    assert next(out.rglob("*channels.tsv.1")).read_bytes() == edited[1]


@pytest.mark.slow
def test_more_runs_join_a_dataset(clinic, tmp_path, out, capsys):
    assert command("convert", clinic[0], out, "--dry-run") == 0
    assert not out.exists()
    assert command("convert", clinic[0], out, "--run", "1") == 0
    participants, electrodes = out / "participants.tsv", out / "sub-01/ieeg/sub-01_electrodes.tsv"
    participants.write_text("participant_id\tage\nsub-01\t34\n")
    electrodes.write_text(electrodes.read_text().replace("A1\tn/a", "A1\t12"))
    other = sessions.export(tmp_path / "b.edf", sessions.simulated(512, 2, n_blocks=1)[0])
    before = stamps(out)
    assert command("convert", other, out, "--run", "1") == 2
    assert ("another recording" in capsys.readouterr().err, stamps(out)) == (True, before)
    assert command("convert", other, out, "--run", "2") == 0
    assert command("convert", other, out, "--subject", "sub-02", "--session", "a") == 0
    assert participants.read_text() == "participant_id\tage\nsub-01\t34\nsub-02\tn/a\n"
    assert (table(electrodes)["x"][0], len(table(out / "sub-01/sub-01_scans.tsv"))) == ("12", 2)
    assert validator_errors(out) == []
    with pytest.warns(RuntimeWarning, match="inferred from the artefacts"):
        mc.read_ccep_bids(mne_bids.BIDSPath("02", root=out), tmax=0.9)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("QUIET OUT", "No pulse was found in the 9 s and 0 notes.*--trigger"),
        ("FILE OUT --subject a_b", "letters and digits"),
        ("FILE OUT --param nboot=3", "Did you mean 'n_boot'"),
        ("convert FILE OUT --highpass 1", "convert takes no --highpass"),
        ("FILE OUT participant --trigger DC1", "is for converting a recording"),
        ("nowhere.edf OUT", "is missing"),
        ("BIDS OUT", "needs a level"),
    ],
)
def test_errors_write_nothing(clinic, dataset, tmp_path, out, capsys, words, message):
    quiet = sessions.simulated(512, 1, n_blocks=1)[0].apply_function(lambda x: 0 * x).crop(0, 9)
    paths = {"FILE": clinic[0], "OUT": out, "BIDS": dataset}
    paths["QUIET"] = sessions.export(tmp_path / "quiet.edf", quiet)
    assert command(*(paths.get(word, word) for word in words.split())) == 2
    assert pd.Series([capsys.readouterr().err]).str.contains(message).item()
    assert not out.exists()


@pytest.mark.slow
def test_the_export_is_read_once(tmp_path, monkeypatch):
    Session(n_channels=12, n_sites=1, interval=1, length=36).write(tmp_path / "a.edf")
    counts, read = [], EdfSignal.read

    def counting(signal, rows, start, stop):
        counts.append(len(rows) * (stop - start))
        return read(signal, rows, start, stop)

    monkeypatch.setattr(EdfSignal, "read", counting)
    assert command("convert", tmp_path / "a.edf", tmp_path / "bids") == 0
    source = mne.io.read_raw_edf(tmp_path / "a.edf").get_data()
    assert source.size < sum(counts) < 1.25 * source.size
    stored = mne.io.read_raw_brainvision(next(tmp_path.rglob("*.vhdr")))
    np.testing.assert_allclose(stored.get_data(), source, atol=1e-12)
