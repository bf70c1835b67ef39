"""Every format beside MNE and MNE-BIDS, and the faults of each."""

import json

import mne
import mne_bids
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import mne_carla as mc
from mne_carla.io.bids._run import Run
from tests.helpers import make_raw
from tests.writers import STEM, WRITERS, cut, write_mef, write_run, write_table

NAMES = [f"{lead}{k}" for lead in "BA" for k in range(1, 11)]
ONSETS = np.arange(2.0, 38, 2)
FILTERED = {
    ".edf": {"filters": "HP:0.3Hz LP:80Hz"},
    ".bdf": {"filters": "HP:0.3Hz LP:80Hz"},
    ".mefd": {"unit": b"uV"},
}


def add_rows(path, **columns):
    events = path.with_name(f"{STEM}_events.tsv")
    write_table(events, pd.concat([pd.read_csv(events, sep="\t"), pd.DataFrame(columns)]))


def place(path, space, system, shift=0):
    prefix = f"sub-01_space-{space}"
    places = {"name": NAMES, "x": 30 + shift, "y": 4.0 * np.arange(20), "z": -7, "size": 1}
    write_table(path.with_name(f"{prefix}_electrodes.tsv"), places)
    frame = {"iEEGCoordinateSystem": system, "iEEGCoordinateUnits": "mm"}
    path.with_name(f"{prefix}_coordsystem.json").write_text(json.dumps(frame))


def marks(raw, keep):
    return [(m["description"], m["onset"], m["duration"]) for m in raw.annotations if keep(m)]


@pytest.mark.parametrize("system", ["ACPC", "fsaverage", "Other"])
@pytest.mark.parametrize("extension", WRITERS)
def test_beside_mne_and_mne_bids(tmp_path, extension, system):
    """What is not compared here is listed in the manual's page on reading."""
    if extension == ".mefd" and not hasattr(mne.io, "read_raw_mef"):
        pytest.skip("MNE reads MEF3 from version 1.12 on")
    channels = {
        "type": ["ECOG"] * 10 + ["SEEG"] * 8 + ["ECG", "EEG"],
        "status": ["good", "bad"] * 2 + ["good"] * 16,
    }
    path, _ = write_run(tmp_path, extension, channels=channels, **FILTERED.get(extension, {}))
    add_rows(path, onset=[4.5, 20.5], duration=[1, 3], trial_type=["artefact", "seizure"])
    place(path, system, system)
    place(path, "MNI305", "MNI305", shift=9)
    ours = mc.read_ccep_raw(mne_bids.BIDSPath("01", space=system, datatype="ieeg", root=tmp_path))

    plain = mne.io.read_raw(path, preload=True, verbose="error").reorder_channels(NAMES)
    assert_allclose(ours.get_data(), plain.get_data(), rtol=1e-12, atol=1e-18)
    assert [ours.info[key] for key in ("sfreq", "highpass", "lowpass")] == [
        plain.info[key] for key in ("sfreq", "highpass", "lowpass")
    ]
    if extension in (".edf", ".bdf"):
        assert (ours.info["highpass"], ours.info["lowpass"]) == (0.3, 80)

    for other in path.parent.glob("*MNI305*"):
        other.unlink()
    bids_path = mne_bids.get_bids_path_from_fname(path, check=False)
    theirs = mne_bids.read_raw_bids(bids_path, on_ch_mismatch="reorder", verbose="error")
    assert_allclose(ours.get_data(), theirs.get_data(), rtol=1e-12, atol=1e-18)
    assert (ours.ch_names, ours.get_channel_types()) == (NAMES, theirs.get_channel_types())
    for key in ("ch_names", "bads", "line_freq", "highpass", "lowpass"):
        assert ours.info[key] == theirs.info[key]
    a, b = (raw.get_montage().get_positions() for raw in (ours, theirs))
    assert a["coord_frame"] == b["coord_frame"] != "head"
    assert_allclose([a["ch_pos"][n] for n in NAMES[:18]], [b["ch_pos"][n] for n in NAMES[:18]])

    def is_period(mark):
        return mark["duration"] >= 1

    assert marks(ours, is_period) == marks(theirs, is_period) != []
    assert_allclose(ours.annotations.onset, theirs.annotations.onset)
    for suffix in ("events", "channels"):
        found = Run.of(path).candidates(f"{suffix}.tsv")[0]
        assert found == bids_path.find_matching_sidecar(suffix, ".tsv")


def test_the_space_is_chosen(tmp_path):
    path, _ = write_run(tmp_path)
    place(path, "ACPC", "ACPC")
    place(path, "MNI305", "MNI305", shift=9)
    assert mc.read_ccep_bids(path, space="MNI305").info["chs"][0]["loc"][0] == pytest.approx(0.039)
    with pytest.raises(ValueError, match="Its spaces are: ACPC, MNI305"):
        mc.read_ccep_bids(path, space="T1w")


def wave(rate, hertz=3.0):
    return 9000 + 2000 * np.sin(2 * np.pi * hertz * np.arange(40 * rate) / rate)


@pytest.mark.parametrize("extension", [".edf", ".bdf"])
@pytest.mark.parametrize("rate", [25, 128, 1000])
def test_signals_of_other_rates(tmp_path, extension, rate):
    codes = np.zeros(40 * rate)
    codes[2 * rate + 1 :: 2 * rate] = 7
    hiss = 3000 * np.sin(2 * np.pi * 0.43 * np.arange(40 * rate)) * (rate > 200)  # would alias
    extra = [("ECG", wave(rate) + hiss, rate), ("Mark", codes, rate)]
    channels = {"name": [*NAMES, "ECG", "Mark"], "type": ["SEEG"] * 20 + ["ECG", "TRIG"]}
    path, data = write_run(tmp_path, extension, channels=channels, extra=extra, unit="uV")
    raw = mc.read_ccep_raw(path)
    whole = raw.get_data()
    assert_allclose(whole[:20], data * 1e-6, atol=1e-15)
    assert_allclose(whole[20, 200:-200] * 1e6, wave(200)[200:-200], atol=8)
    assert_allclose(mc.read_ccep_bids(path).get_data(), cut(whole * 1e6, ONSETS), atol=1e-15)
    starts = np.flatnonzero(np.diff(whole[21]) > 0) + 1
    assert_allclose(starts / 200, np.arange(2, 40, 2) + 1 / rate, atol=1 / 200)
    assert_allclose(np.unique(whole[21]), [0, 7])


def test_contacts_of_another_rate_warn(tmp_path):
    channels = {"name": [*NAMES, "C1"]}
    path, _ = write_run(tmp_path, ".edf", channels=channels, extra=[("C1", wave(400), 400)])
    with pytest.warns(RuntimeWarning, match="C1 have another rate"):
        assert mc.read_ccep_raw(path).info["sfreq"] == 200


def test_a_users_lazy_edf_of_mixed_rates(tmp_path):
    path, _ = write_run(tmp_path, ".edf", extra=[("MIC", wave(800), 800)])
    events = pd.DataFrame({"onset": ONSETS, "stim_site": "A1-A2"})
    lazy, loaded = (mne.io.read_raw(path, preload=preload) for preload in (False, True))
    expected = mc.make_ccep_epochs(loaded, events).get_data()
    assert_array_equal(mc.make_ccep_epochs(lazy, events).get_data(), expected)
    assert not lazy.preload


def test_mnes_warnings_are_passed_on(tmp_path):
    path, _ = write_run(tmp_path, ".edf")
    content = path.read_bytes()
    path.write_bytes(content[:236] + b"30      " + content[244:])
    with pytest.warns(RuntimeWarning, match="ieeg.edf: Number of records"):
        mc.read_ccep_raw(path)


def test_a_note_in_latin_1(tmp_path):
    path, _ = write_run(tmp_path, ".edf", annotations=[(3, "r?veill?")])
    path.write_bytes(path.read_bytes().replace(b"r?veill?", "réveillé".encode("latin-1")))
    assert "réveillé" in mc.read_ccep_raw(path).annotations.description


@pytest.mark.parametrize("extension", WRITERS)
def test_units_overrule_the_contacts_alone(tmp_path, extension):
    channels = {"type": ["SEEG"] * 18 + ["ECG", "TRIG"]}
    path, data = write_run(tmp_path, extension, channels=channels, **FILTERED.get(extension, {}))
    stored = data * (1e-6 if extension == ".fif" else 1)
    plain = mc.read_ccep_raw(path).get_data()
    found = mc.read_ccep_raw(path, units="mV", verbose="error").get_data()
    assert_allclose(found[:18], stored[:18] * 1e-3, rtol=1e-6, atol=1e-15)
    assert_array_equal(found[18:], plain[18:])


@pytest.mark.parametrize("label", ["BAD_ACQ_SKIP", "bad_acq_skip"])
def test_the_highpass_stops_at_a_marked_gap(label):
    raw = make_raw(NAMES, 8000)
    data = raw.get_data() + 5e-3
    data[:, 3000:3500] = 0
    raw[:, :] = data
    raw.set_annotations(mne.Annotations([6.0, 7.6, 12], [1.0, 0, 0], [label, "A1-A2", "A1-A2"]))
    alone = signal.filtfilt(*signal.butter(2, 0.5, "highpass", fs=500), data[:, 3500:])
    assert_allclose(
        mc.make_ccep_epochs(raw, highpass=0.5).get_data()[0], alone[:, 50:801], atol=1e-9
    )


def test_a_pause_is_a_break(tmp_path):
    data = np.random.default_rng(0).integers(-20, 20, (20, 8000)) + 5000 * (np.arange(8000) >= 1300)
    path, _ = write_run(tmp_path, ".set", data=data, annotations=[(6.5, "boundary"), (9, "x")])
    epochs = mc.read_ccep_bids(path, highpass=0.5)
    assert epochs.drop_log[2] == ("BAD boundary",)
    assert np.abs(epochs.get_data()).max() < 1e-4


def gapped(tmp_path, onsets, samples, duration):
    """Write 40 s of which 7 to 9.5 s were not recorded."""
    events = {"onset": onsets} | ({} if samples is None else {"sample_start": samples * 200 + 1})
    sidecar = {} if duration is None else {"RecordingDuration": duration}
    return write_run(tmp_path, ".mefd", gap=(1400, 1900), events=events, sidecar=sidecar)


CLOCK = np.array([2.0, 4, *np.arange(10.5, 34, 1.5)])
STORED = np.where(CLOCK > 7, CLOCK - 2.5, CLOCK)


@pytest.mark.parametrize(
    ("samples", "duration"), [(STORED, 37.5), (STORED, 40), (CLOCK, 40), (None, 40), (None, None)]
)
def test_onsets_on_the_clock(tmp_path, samples, duration):
    path, data = gapped(tmp_path, CLOCK, samples, duration)
    assert_allclose(mc.read_ccep_bids(path).get_data(), cut(data, CLOCK))


def test_onsets_that_count_stored_samples(tmp_path):
    path, data = gapped(tmp_path, STORED, STORED, 37.5)
    with pytest.warns(RuntimeWarning, match="gap of 2.5 s.*16 events are moved"):
        assert_allclose(mc.read_ccep_bids(path).get_data(), cut(data, CLOCK))


@pytest.mark.parametrize(("samples", "duration"), [(None, 37.5), (CLOCK, None)])
def test_onsets_that_may_count_stored_samples(tmp_path, samples, duration):
    path, data = gapped(tmp_path, CLOCK, samples, duration)
    with pytest.warns(RuntimeWarning, match="do not show whether the onsets count"):
        assert_allclose(mc.read_ccep_bids(path).get_data(), cut(data, CLOCK))


def test_a_segment_stamped_early(tmp_path):
    options = {"sfreq": 2000, "names": ["A1", "A2", "B5"], "gap": (30000, 30000)}
    path, data = write_run(tmp_path / "a", ".mefd", early=2000, band=(0.1, 900), **options)
    raw = mc.read_ccep_raw(path)
    assert_allclose(raw.get_data(), data * 1e-6)
    assert (raw.info["highpass"], raw.info["lowpass"]) == (0.1, 900)
    path, _ = write_run(tmp_path / "b", ".mefd", early=400_000, **options)
    with pytest.raises(ValueError, match=r"runs back by 0\.400 s at 14\.6 s"):
        mc.read_ccep_raw(path)


@pytest.mark.parametrize("extension", [".mefd", ".vhdr"])
def test_the_hidden_files_of_macos(tmp_path, extension):
    _, data = write_run(tmp_path, extension)
    for file in list(tmp_path.rglob("*")):
        file.with_name(f"._{file.name}").write_bytes(b"\0\5\x16\7" + bytes(4092))
    epochs = mc.read_ccep_bids(mne_bids.BIDSPath("01", root=tmp_path))
    assert_allclose(epochs.get_data(), cut(data, ONSETS))


def test_early_stamps_do_not_add_up(tmp_path):
    path, data = write_run(tmp_path, names=["A1", "A2", "B5"], sfreq=500)
    path.unlink()
    data[:] = np.arange(20000)
    write_mef(path.with_suffix(".mefd"), data, ["A1", "A2", "B5"], 500, early=2000, n_segments=10)
    with pytest.warns(RuntimeWarning, match="stamped early"):
        stored = mc.read_ccep_raw(path.with_suffix(".mefd")).get_data()[0] * 1e6
    assert np.abs(stored - stored // 2000 - np.arange(len(stored))).max() < 3.5


def test_a_pause_that_is_the_first_marker(tmp_path):
    path, _ = write_run(tmp_path)
    markers = path.with_suffix(".vmrk")
    markers.write_text(markers.read_text() + "Mk1=New Segment,,1301,1,0\n")
    assert mc.read_ccep_bids(path).drop_log[2] == ("BAD boundary",)
