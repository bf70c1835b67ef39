"""Results follow their inputs, their settings and the code, or the command says otherwise."""

import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import mne_carla as mc
from mne_carla import _keys
from mne_carla._files import locked
from tests.batch import small
from tests.batch.helpers import command
from tests.batch.small import PLAIN, RUN

AVERAGE = {"method": "average", "report": False}


@pytest.fixture
def bids(tmp_path):
    return small.dataset(tmp_path / "bids")


def statuses(*arguments, **options):
    return set(mc.run_batch(*arguments, **options)["status"])


@pytest.mark.parametrize("large", [0, 10**9], ids=["remembered", "hashed each time"])
def test_the_content_of_a_signal_counts_and_its_date_does_not(bids, out, large, monkeypatch):
    monkeypatch.setattr(_keys, "_LARGE_BYTES", large)
    mc.run_batch(bids, out, **AVERAGE)
    (signal := bids / f"{RUN}_ieeg.eeg").touch()
    assert statuses(shutil.copytree(bids, bids.with_name("copy")), out, **AVERAGE) == {"up to date"}
    assert statuses(bids, out, **AVERAGE) == {"up to date"}
    stat = signal.stat()
    signal.write_bytes((2 * np.fromfile(signal, "<f4")).tobytes())
    os.utime(signal, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    with pytest.raises(ValueError, match="files of sub-01_task-ccep have changed"):
        mc.run_group(out)
    assert statuses(bids, out, **AVERAGE) == {"done"}


@pytest.mark.slow
def test_a_changed_formula_gives_new_numbers(bids, out, tmp_path):
    package = shutil.copytree(Path(mc.__file__).parent, tmp_path / "mne_carla")

    def r2():
        words = [bids, out, "participant", *PLAIN, "--method", "average"]
        subprocess.run([sys.executable, "-m", "mne_carla", *words], cwd=tmp_path, check=True)
        return mc.read_derivatives(out).sites["r2_after"]

    before, formula = r2(), package / "measures" / "r2" / "__init__.py"
    formula.write_text(
        formula.read_text("utf-8").replace("(r2.mean for", "(r2.mean / 2 for"), "utf-8"
    )
    np.testing.assert_allclose(r2(), before / 2)
    with pytest.warns(RuntimeWarning, match="made by another version"):
        mc.run_group(out, report=False)


def test_a_changed_class_of_ones_own_does_too(bids, out):
    def size(count):
        source = f"def choose(self, site): return site.ch_names[:{count}]"
        exec(source, scope := {})
        kind = type("Mine", (mc.SiteAverage,), {"choose": scope["choose"]})
        mc.run_batch(bids, out, method=kind(), report=False, site="H1-H2")
        return mc.read_derivatives(out).sites["n_reference"].item()

    assert (size(9), size(11)) == (9, 11)


@pytest.mark.slow
def test_what_is_left_out_is_taken_from_the_results(bids, out, capsys):
    first = ["--method", "low-variance", "--param", "fraction=0.4", "--tmax", 0.7, "--no-epochs"]
    assert (
        command(bids, out, "participant", *PLAIN, *first, "--detect", "--min-amplitude", 1e-5) == 0
    )
    shutil.rmtree(out / ".work")
    small.dataset(bids, "02")
    assert command(bids, out, "participant", *PLAIN, "--n1-window", 0.01, 0.04) == 0
    said = capsys.readouterr().out.partition("Taken from the results")[2]
    assert all(str(word) in said for word in first)
    found = mc.read_derivatives(out)
    assert found.parameters["sub-02_task-ccep"] == found.parameters["sub-01_task-ccep"]
    assert found.detections["recording"].nunique() == 2 and not list(out.rglob("*_epo.fif"))
    assert '"MinAmplitude": 1e-05' in (out / f"{RUN}_record.json").read_text()
    with pytest.raises(FileExistsError, match=r"tmax was 0\.7"):
        mc.run_batch(bids, out, tmax=1.0)

    assert command(bids, out, "participant", *PLAIN, "--overwrite", "--method", "average") == 0
    found = mc.read_derivatives(out)
    assert found.parameters["sub-01_task-ccep"]["reader"]["tmax"] == 1
    assert found.detections.empty and len(list(out.rglob("*_epo.fif"))) == 4


def test_an_unfinished_run_offers_nothing(bids, out, monkeypatch):
    mc.run_batch(bids, out, **AVERAGE)
    old, save = mc.read_derivatives(out), mc.CommonAverage.transform
    small.edit(bids / f"{RUN}_events.tsv", "index < 3", status="bad")

    def stop_at_the_second(reference, epochs):
        if len(epochs) == 8:
            raise KeyboardInterrupt
        return save(reference, epochs)

    with monkeypatch.context() as patch:
        patch.setattr(mc.CommonAverage, "transform", stop_at_the_second)
        assert command(bids, out, "participant", *PLAIN) == 130
    assert len(list(out.rglob("*_epo.fif"))) == 1 and not list(out.rglob("*.tsv"))
    with pytest.warns(RuntimeWarning, match="did not finish"):
        assert list(mc.read_derivatives(out).notices["level"]) == ["stop"]
    with pytest.raises(ValueError, match="did not finish"):
        old.read_epochs("H1-H2")
    assert list(mc.run_batch(bids, out, report=False)["status"]) == ["up to date", "done"]
    with pytest.warns(RuntimeWarning, match="made anew after these tables were read"):
        assert len(old.read_epochs("H1-H2")) == 5


def test_an_edit_during_the_work_is_noticed(bids, out, monkeypatch):
    transform = mc.CommonAverage.transform

    def editing(reference, epochs):
        small.edit(bids / f"{RUN}_channels.tsv", "name == 'M1'", status="bad")
        return transform(reference, epochs)

    monkeypatch.setattr(mc.CommonAverage, "transform", editing)
    assert "changed while it was processed" in mc.run_batch(bids, out, **AVERAGE)["error"].iloc[-1]
    assert mc.read_derivatives(out).sites["site"].isna().all()


def test_a_stop_does_not_move_a_decision_to_a_signal_that_nobody_saw(bids, out, monkeypatch):
    mc.run_batch(bids, out, detect=True, **AVERAGE)
    small.write(
        path := out.parent / "r.tsv", [{"site": "H1-H2", "channel": "M3", "decision": "reject"}]
    )
    words = bids, out, "participant", *PLAIN, "--method", "median", "--overwrite", "--review", path
    with monkeypatch.context() as patch:
        patch.setattr(mc.CommonMedian, "transform", mock.Mock(side_effect=KeyboardInterrupt))
        patch.setattr(mc.CommonMedian, "fit_transform", mock.Mock())
        assert command(*words) == 130
    assert command(*words) == 0
    found = mc.read_derivatives(out).detections
    assert (found["decision"].count(), found["stale_decision"].count()) == (0, 1)


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        (lambda path: os.truncate(path, path.stat().st_size - 3), "was cut short"),
        (Path.unlink, "is missing"),
        (lambda path: small.edit(path, "index == 0", n_trials="80"), "was edited"),
        (
            lambda path: path.with_name("sub-01_task-ccep_record.json").unlink(),
            "is missing or damaged",
        ),
    ],
)
def test_the_group_level_refuses_what_is_not_as_it_was_written(bids, out, fault, said):
    mc.run_batch(bids, out, **AVERAGE)
    expected = mc.run_group(out, report=False)
    fault(out / f"{RUN}_sites.tsv")
    with pytest.raises(ValueError, match=said):
        mc.run_group(out, report=False)
    mc.run_batch(bids, out, report=False)
    assert mc.run_group(out, report=False).equals(expected)


def test_renamed_results_are_refused(bids, out):
    mc.run_batch(bids, out, **AVERAGE)
    for root in (bids, out):
        for path in (root / "sub-01").rename(root / "sub-05").glob("ieeg/*"):
            path.rename(path.with_name(path.name.replace("sub-01", "sub-05")))
    with pytest.raises(ValueError, match=r"sub-05.*renamed"):
        mc.run_group(out)


@pytest.mark.slow
def test_a_conversion_follows_its_export(tmp_path):
    data, bids = small.microvolts(), tmp_path / "bids"
    path = mc.convert_recording(small.export(tmp_path, data=data), bids, types={"M": "ecog"})
    small.edit(bids / f"{RUN}_events.tsv", "index == 0", status="bad")
    data[4, 1000] += 77  # between the stretches by which a recording is recognised
    assert mc.convert_recording(small.export(tmp_path, data=data), bids) == path
    raw = mc.read_ccep_raw(path)
    np.testing.assert_allclose(raw.get_data() * 1e6, data, atol=1e-3)
    assert len(mc.read_ccep_bids(path)) == 15 and raw.get_channel_types()[-1] == "ecog"
    with pytest.raises(FileExistsError, match=r"with other notes.*overwrite=True"):
        mc.convert_recording(small.export(tmp_path, data=data, current=6), bids)
    mc.convert_recording(tmp_path / "a.edf", bids, overwrite=True)
    assert set(mc.read_stim_events(path)["stim_current"]) == {0.006}
    assert "bad" in next(bids.glob("sourcedata/replaced/*_events.tsv.1")).read_text()


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"subject": "a_b"}, "letters and digits"),
        ({"overwrite": "no"}, "overwrite must be"),
        ({"frame": "mni"}, "frame needs the contacts' positions"),
        ({"trigger": "DC7"}, "there is no 'DC7'"),
    ],
)
def test_bad_input_to_a_conversion_writes_nothing(tmp_path, options, said):
    with pytest.raises(ValueError, match=said):
        mc.convert_recording(small.export(tmp_path), tmp_path / "new" / "bids", **options)
    assert not (tmp_path / "new").exists()


@pytest.mark.slow
def test_a_conversion_waits_for_another_of_the_same_run(tmp_path):
    bids, done = tmp_path / "bids", []
    with locked(bids, ["sub-01_task-ccep"]):
        (bids / "README").touch()
        other = threading.Thread(
            target=lambda: done.append(mc.convert_recording(small.export(tmp_path), bids))
        )
        other.start()
        other.join(5)
        assert not done and not list(bids.glob("sub-*"))
    other.join()
    assert done[0].fpath.exists()
