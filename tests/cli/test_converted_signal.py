"""What a conversion writes of the signal, as other programs see it."""

import configparser
import json
from functools import partial

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mne_carla as mc
from tests.batch.helpers import command, validator_errors
from tests.io.clinical import exports

NAMES = [f"{lead}{k}" for lead in ("RZ", "LX") for k in range(1, 7)]
ONSETS, NOTE = np.arange(2, 19, 1.5), [(1, "RZ1-RZ2 3 mA")]
STEM = "sub-01/ieeg/sub-01_task-ccep"


def stimulated(scale=1):
    rng = np.random.default_rng(3)
    data, sizes = rng.normal(0, 12, (12, 10000)), [2800, -2600, *rng.uniform(250, 700, 10)]
    for sample in (ONSETS * 500).astype(int):
        data[:, sample : sample + 2] += np.outer(sizes, [1, -0.6])
    return np.rint(scale * data).astype(int)


@pytest.mark.parametrize(
    ("write", "scale", "n_bytes"),
    [
        (exports.write_edf, 11, 2),
        (partial(exports.write_edf, ends=(8711, -8711)), 1, 2),
        (partial(exports.write_edf, ends=(8711, -8711)), 11, 4),
        (partial(exports.write_edf, ends=(-1000, 1000.01)), 1, 4),
        (partial(exports.write_edf, width=3), 30, 4),
        (partial(exports.write_edf, pauses=[(9500, 2)]), 1, 4),
        (exports.write_nihon, 1, 2),
        (exports.write_micromed, 1, 2),
        (exports.write_brainvision, 1, 2),
    ],
)
def test_sixteen_bits_where_they_lose_nothing(tmp_path, out, write, scale, n_bytes):
    path = write(tmp_path, stimulated(scale), NAMES, 500, NOTE)
    assert command("convert", path, out) == 0
    source = mc.read_clinical_raw(path).get_data()
    header = out / f"{STEM}_ieeg.vhdr"
    assert_allclose(mne.io.read_raw(header).get_data(), source, rtol=1e-6, atol=1e-9)
    assert header.with_suffix(".eeg").stat().st_size == n_bytes * source.size


def test_the_filters_are_in_the_sidecars_and_the_headers_are_ini_files(tmp_path, out):
    path = exports.write_edf(tmp_path, stimulated(), NAMES, 500, NOTE, filters=b"HP:0.2Hz LP:120Hz")
    path.write_bytes(path.read_bytes().replace(b"0.2Hz LP:120", b"5.0Hz LP:040", 1))
    assert command(path, out, "--continuous", "--no-report", "--no-detect") == 0
    table = pd.read_csv(out / f"bids/{STEM}_channels.tsv", sep="\t")
    assert table[["low_cutoff", "high_cutoff"]].values.tolist() == [[5, 40]] + [[0.2, 120]] * 11
    headers = list(out.rglob("*.vhdr"))
    assert len(headers) == 2
    for header in headers:
        parser = configparser.ConfigParser()
        parser.read_string(header.read_text(encoding="utf-8").partition("\n")[2])
        assert parser["Common Infos"].getint("NumberOfChannels") == 12
        info = mc.read_ccep_raw(header).info
        assert (info["highpass"], info["lowpass"]) == (0.2, 120)


def test_a_block_that_is_cut_in_two_keeps_its_trials(tmp_path, out, capsys):
    halves = np.split(stimulated(), [4500], axis=1)
    files = [
        exports.write_edf(tmp_path, half, NAMES, 500, name=f"b{k}", start=exports.START + 9 * k)
        for k, half in enumerate(halves)
    ]
    (notes := tmp_path / "notes.csv").write_text("time,note\n10:00:01,RZ1-RZ2 3 mA\n")
    assert command("convert", *files, out, "--notes", notes) == 0
    assert validator_errors(out) == []
    epochs = mc.read_ccep_bids(out / f"{STEM}_ieeg.vhdr", tmin=-0.4, tmax=0.9)
    assert_allclose(epochs.metadata["onset"], ONSETS, atol=0.003)
    assert set(zip(epochs.metadata["stim_site"], epochs.metadata["stim_current"])) == {
        ("RZ1-RZ2", 0.003)
    }
    assert len(mc.read_ccep_bids(out / f"{STEM}_ieeg.vhdr", tmin=-0.6, tmax=0.9)) == len(ONSETS) - 1

    assert command("convert", *files, out) == 0
    notes.write_text("time,note\n1,RZ2-RZ3\n")
    assert command("convert", *files, out, "--notes", notes) == 2
    assert "other options (notes)" in capsys.readouterr().err
    (out / f"{STEM}_events.tsv").unlink()
    assert command("convert", *files, out) == 2
    assert "Give it again with --notes" in capsys.readouterr().err


def test_a_conversion_is_recognised_by_its_contacts(tmp_path, out):
    """A release that read a trigger channel in another way noted another fingerprint."""
    path = exports.write_edf(tmp_path, stimulated(), NAMES, 500, NOTE)
    assert command("convert", path, out) == 0
    about = json.loads((sidecar := out / f"{STEM}_ieeg.json").read_text())
    about["Conversion"]["Signal"] = "0" * 16
    sidecar.write_text(json.dumps(about))
    assert command("convert", path, out) == 0
    assert command("convert", exports.write_edf(tmp_path, stimulated(2), NAMES, 500), out) == 2


def test_microvolts_on_request_keep_the_corrected_tables(tmp_path, out, capsys):
    path = exports.write_edf(tmp_path, stimulated(4), NAMES, 500, NOTE, ends=(-8192, 8191.75))
    with mne.use_log_level("info"):
        assert command("convert", path, out) == 0
    assert "add --float32" in capsys.readouterr().out
    events = out / f"{STEM}_events.tsv"
    events.write_text(edited := events.read_text().replace("good", "bad", 1))
    sidecar = out / f"{STEM}_ieeg.json"
    sidecar.write_text(described := sidecar.read_text().replace('"n/a"', '"by hand"', 1))
    for flags in (["--float32"], []):
        assert command("convert", path, out, *flags) == 0
        assert (events.read_text(), sidecar.read_text()) == (edited, described)
        stored = np.fromfile(out / f"{STEM}_ieeg.eeg", "<f4").reshape(-1, 12)
        assert_allclose(stored.T, stimulated(4) / 4)
    (out / f"{STEM}_ieeg.vhdr").unlink()  # a new header must not describe the old samples
    assert command("convert", path, out) == 0
    assert_allclose(mne.io.read_raw(out / f"{STEM}_ieeg.vhdr").get_data() * 4e6, stimulated(4))
