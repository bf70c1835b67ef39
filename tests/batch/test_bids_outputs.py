"""The derivatives as MNE-BIDS and other programs see them."""

import json
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path
from unittest import mock

import mne_bids
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mne_carla as mc
from mne_carla.batch.outputs._names import RunOutputs
from tests.batch.helpers import command, stamps, validator_errors
from tests.io.test_formats import NAMES, add_rows, place
from tests.writers import STEM, write_run

OPTIONS = {"method": "low-variance", "report": False}


@pytest.mark.slow
def test_the_continuous_recording_keeps_what_the_source_has(tmp_path, out):
    hardware = {"HardwareFilters": {"Highpass": {"Cutoff": 0.3}}}
    channels = {"low_cutoff": 70, "high_cutoff": 0.01}
    options = {"filters": "HP:0.3Hz LP:80Hz", "annotations": [(1, "Mrs X sleeps")]}
    path, _ = write_run(tmp_path / "bids", ".edf", sidecar=hardware, channels=channels, **options)
    add_rows(
        path,
        onset=[4.5, 20.5, 30],
        duration=[1, 3, 4],
        trial_type=["artefact", "seizure", "burst suppression"],
        electrodes_involved_onset=["B1,B2", "all", None],
    )
    place(path, "ACPC", "ACPC")
    place(path, "fsaverage", "fsaverage", shift=9)
    table = path.with_name("sub-01_space-ACPC_electrodes.tsv")
    table.write_text(table.read_text() + "Z1\t1\t2\t3\t1\n")
    mc.run_batch(tmp_path / "bids", out, continuous=True, space="fsaverage", **OPTIONS)

    source, derivatives = mc.read_ccep_raw(path, space="fsaverage"), mc.read_derivatives(out)
    raw = derivatives.read_raw()
    for inst in (raw, derivatives.read_epochs("A1-A2"), derivatives.read_evokeds()["A1-A2"]):
        band = 0.3, 70 if inst is raw else 80  # the continuous output has it in its table alone
        assert (inst.info["highpass"], inst.info["lowpass"]) == pytest.approx(band)
        positions = inst.get_montage().get_positions()
        assert (positions["coord_frame"], positions["ch_pos"]["B1"][0]) == (
            "mni_tal",
            pytest.approx(0.039),
        )
    ours, theirs = (
        [
            (m["description"], m["onset"], m["duration"], m["ch_names"])
            for m in r.annotations
            if m["duration"]
        ]
        for r in (raw, source)
    )
    assert (ours, len(ours)) == (theirs, 3)
    folder = out / "sub-01" / "ieeg"
    pd.testing.assert_frame_equal(
        *(pd.read_csv(file, sep="\t") for file in (folder / table.name, table)), check_dtype=False
    )
    assert "Mrs X" not in next(folder.glob("*_events.tsv")).read_text()
    cutoffs = pd.read_csv(next(folder.glob("*_channels.tsv")), sep="\t").iloc[0]
    assert list(cutoffs[["low_cutoff", "high_cutoff"]]) == [0.3, 70]
    sidecar = json.loads(next(folder.glob("*_ieeg.json")).read_text())
    assert (sidecar["HardwareFilters"], sidecar["SoftwareFilters"]) == (*hardware.values(), "n/a")
    assert validator_errors(out) == []
    (written,) = mne_bids.find_matching_paths(out, extensions=".vhdr")
    again = mne_bids.read_raw_bids(written, verbose="error")
    assert_allclose(again.get_data(), raw.get_data())


def test_a_session_without_electrodes_lists_the_contacts_of_all_runs(tmp_path, out):
    write_run(tmp_path / "bids")
    write_run(tmp_path / "bids", stem="sub-01_task-ccep_run-02", names=[*NAMES[1:], "C1"])
    mc.run_batch(tmp_path / "bids", out, continuous=True, run="02", **OPTIONS)
    assert list(pd.read_csv(next(out.rglob("*electrodes.tsv")), sep="\t")["name"]) == [*NAMES, "C1"]


@pytest.mark.slow
def test_runs_that_differ_in_their_description(tmp_path):
    bids, out = tmp_path, tmp_path / "derivatives" / "ours"
    stems = [STEM, f"{STEM}_desc-pre", f"{STEM}_desc-preproc"]
    for stem in stems:
        write_run(bids, stem=stem)
    mc.run_batch(bids, out, continuous=True, **OPTIONS)
    names = [path.basename for path in mne_bids.find_matching_paths(out)]
    assert set(names) == {path.name for path in out.glob("sub-01/ieeg/*")}
    assert max(name.count("desc-") for name in names) == 1
    assert len(mne_bids.find_matching_paths(bids, extensions=".vhdr")) == 6
    before = stamps(out / "sub-01")
    header = next(bids.glob(f"sub-01/ieeg/{STEM}_ieeg.vhdr"))  # the others inherit its sidecars
    header.write_bytes(header.read_bytes() + b"\n")
    for file in list((out / "sub-01" / "ieeg").iterdir()):
        file.with_name(f"._{file.name}").write_bytes(bytes(4096))
    mc.run_batch(bids, out, **OPTIONS)
    after, derivatives = stamps(out / "sub-01"), mc.read_derivatives(out)
    assert all(after[path] == stamp for path, stamp in before.items() if "pre" in path.name)
    signals = [derivatives.read_epochs("A1-A2", stem).get_data() for stem in stems]
    assert len({float(np.sum(x**2)) for x in signals}) == 3
    assert derivatives.read_raw(stems[1]).n_times == 8000


def test_a_rerun_on_what_format_1_left(tmp_path):
    """The folder has a doubled entity, hidden records under BIDS-like names, and CRP."""
    sample = Path(
        shutil.copytree(Path(__file__).parents[1] / "data" / "format_1_rerun", tmp_path / "a")
    )
    bids, out = sample / "bids", sample / "out"
    with pytest.raises(KeyError, match="site"):
        mne_bids.find_matching_paths(out)
    old = mc.read_derivatives(out)
    epochs, signal = old.read_epochs("A1-A2"), old.read_raw().get_data()
    outcomes = mc.run_batch(bids, out, tmin=-0.4, tmax=0.6, **OPTIONS)
    assert list(outcomes["status"]) == ["done"]
    new = mc.read_derivatives(out)
    assert_allclose(new.read_epochs("A1-A2").get_data(), epochs.get_data())
    assert_allclose(new.read_raw().get_data(), signal)
    assert new.channels["duration"].notna().any()
    names = [path.basename for path in mne_bids.find_matching_paths(out)]
    assert max(name.count("desc-") for name in names) == 1
    assert [name for name in names if "electrodes.tsv" in name] == [
        "sub-01_space-ACPC_electrodes.tsv"
    ]


@pytest.mark.slow
def test_a_second_command_waits_and_a_killed_one_frees_the_run(tmp_path, out, capsys):
    write_run(tmp_path / "bids")
    path = RunOutputs.of(out, STEM).work.with_suffix(".lock")
    path.parent.mkdir(parents=True)
    script = "import filelock, sys; x = filelock.FileLock(sys.argv[1]); x.acquire(); input('\\n')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-u", "-c", script, path], **pipes) as holder:
        holder.stdout.readline()
        written = []

        def kill():
            time.sleep(3)
            written.extend(out.glob("sub-*"))
            holder.kill()

        (killer := threading.Thread(target=kill)).start()
        assert (
            command(tmp_path / "bids", out, "participant", "--method", "average", "--no-report")
            == 0
        )
        killer.join()
    assert not written
    assert f"Another command is working on {STEM}" in capsys.readouterr().out


def test_the_only_continuous_signal_is_read_with_its_own_options(bids, out):
    mc.run_batch(bids, out, participant_label="01", tmin=-0.3, **OPTIONS)
    mc.run_batch(bids, out, participant_label="02", continuous=True, **OPTIONS)
    with mock.patch("mne_carla.batch._derivatives.read_ccep_raw") as reader:
        mc.read_derivatives(out).read_raw()
    assert reader.call_args.kwargs["tmin"] == -0.5
