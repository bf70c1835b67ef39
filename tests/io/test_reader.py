"""The readers on signal files made here."""

import inspect
import pickle
import tracemalloc
from pathlib import Path

import mne
import mne_bids
import numpy as np
import openneuro
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from mne_carla import CARLA, fetch_dataset, make_ccep_epochs, read_ccep_bids, read_ccep_raw
from tests.writers import STEM, cut, write_run, write_table

ONSETS = np.arange(2.0, 38, 2)
NAMES = [f"{lead}{k}" for lead in "BA" for k in range(1, 11)]
FORMATS = [".mefd", ".vhdr", ".edf"]


@pytest.mark.parametrize("extension", FORMATS)
def test_samples_names_and_metadata(tmp_path, extension):
    """Also: another channel order, ECoG beside sEEG, fewer electrodes, and extra event columns."""
    channels = {"name": NAMES[::-1], "type": ["ECOG"] * 10 + ["SEEG"] * 9 + ["ECG"]}
    events = {"onset": ONSETS + 0.0049, "train": range(18), "note": "<b>x</b>"}
    path, data = write_run(tmp_path, extension, channels=channels, events=events)
    write_table(
        path.with_name("sub-01_electrodes.tsv"), {"name": ["-a01", "Z1"], "x": 30, "y": 2, "z": 3}
    )
    epochs = read_ccep_bids(mne_bids.BIDSPath("01", task="ccep", run=1, root=tmp_path))
    assert epochs.ch_names == NAMES[::-1]
    assert epochs.get_channel_types() == ["ecog"] * 10 + ["seeg"] * 9 + ["ecg"]
    assert_allclose(epochs.get_data(), cut(data[::-1], ONSETS + 0.005), atol=1e-15)
    assert_allclose(pickle.loads(pickle.dumps(epochs))[3].get_data(), epochs[3].get_data())
    assert list(epochs.event_id) == ["A1-A2", "B5-B6"]
    first = epochs.metadata.iloc[1]
    assert list(first[["stim_contacts", "stim_current", "train", "note"]]) == [
        "A2,A1",
        0.006,
        1,
        "<b>x</b>",
    ]
    assert_allclose(epochs.info["chs"][9]["loc"][:3], [0.03, 0.002, 0.003])
    assert epochs.info["line_freq"] == 50


def test_formats_that_store_volts(tmp_path):
    path, data = write_run(tmp_path)
    mne.io.read_raw(path).save(path.with_suffix(".fif"))
    path.unlink()
    assert_allclose(
        read_ccep_bids(path.with_suffix(".fif")).get_data(), cut(data, ONSETS), atol=1e-10
    )


def test_mef_gap_and_negative_factor(tmp_path):
    path, data = write_run(tmp_path, ".mefd", gap=(1300, 1900), factor=-0.5)
    epochs, raw = read_ccep_bids(path), read_ccep_raw(path)
    assert [k for k, why in enumerate(epochs.drop_log) if why == ("recording gap",)] == [2, 3, 4]
    assert_allclose(epochs.get_data(), -0.5 * cut(data, np.delete(ONSETS, [2, 3, 4])))
    assert_array_equal(np.flatnonzero(np.isnan(raw.get_data()[0])), np.arange(1300, 1900))
    clean = CARLA(verbose="error").fit_transform(raw)
    assert_array_equal(np.isnan(clean.get_data()), np.isnan(raw.get_data()))
    assert_allclose(
        clean.get_data()[:, 300:601],
        CARLA(verbose="error").fit_transform(epochs).get_data()[0],
        atol=1e-18,
    )


@pytest.mark.parametrize(
    ("extension", "unit", "in_sidecar", "factor"),
    [
        (".edf", "", "mV", 1e3),
        (".edf", "uv", "uV", 1),
        (".edf", "nV", "n/a", 1e-3),
        (".vhdr", "mV", "mV", 1e3),
        (".vhdr", "uv", "uV", 1),
        (".vhdr", "nV", "nV", 1e-3),
        (".mefd", b"microvolts", "n/a", 1),
    ],
)
def test_units(tmp_path, extension, unit, in_sidecar, factor):
    path, data = write_run(tmp_path, extension, unit=unit, channels={"units": in_sidecar})
    assert_allclose(
        read_ccep_bids(path, verbose="error").get_data(), factor * cut(data, ONSETS), atol=1e-15
    )


def test_unit_trouble(tmp_path):
    path, data = write_run(tmp_path / "a", ".mefd", channels={"units": "n/a"})
    with pytest.raises(ValueError, match="gives a unit of voltage for B1"):
        read_ccep_bids(path)
    assert_allclose(read_ccep_bids(path, units="uV").get_data(), cut(data, ONSETS))
    with pytest.warns(RuntimeWarning, match="which no brain does"):
        read_ccep_bids(path, units="V")
    path, data = write_run(tmp_path / "b", channels={"units": "mV"})
    with pytest.warns(RuntimeWarning, match="different units"):
        assert_allclose(read_ccep_bids(path).get_data(), cut(data, ONSETS))


def test_rate_that_only_the_sidecar_has_right(tmp_path):
    path, _ = write_run(tmp_path, sidecar={"SamplingFrequency": 100, "RecordingDuration": 80})
    with pytest.raises(ValueError, match="only that fits"):
        read_ccep_bids(path)


def test_sidecars_that_say_nothing_usable_warn(tmp_path):
    path, _ = write_run(tmp_path, channels={"type": ["SEEG."] + ["SEEG"] * 19})
    write_table(path.with_name("sub-01_electrodes.tsv"), {"name": ["Q1"], "x": 1, "y": 2, "z": 3})
    with (
        pytest.warns(RuntimeWarning, match="SEEG. is no"),
        pytest.warns(RuntimeWarning, match="names none"),
    ):
        assert read_ccep_bids(path).get_channel_types()[0] == "misc"


def test_channels_that_disagree(tmp_path):
    path, _ = write_run(tmp_path / "a", channels={"name": ["b01", "Q1", *NAMES[2:]]})
    with (
        pytest.warns(RuntimeWarning, match="lacks Q1"),
        pytest.warns(RuntimeWarning, match="has B2"),
    ):
        epochs = read_ccep_bids(path)
    assert (epochs.ch_names[0], epochs.ch_names[-1], epochs.info["bads"]) == ("b01", "B2", ["B2"])
    path, _ = write_run(tmp_path / "b", channels={"name": [f"Q{k}" for k in range(20)]})
    with pytest.raises(ValueError, match="Correct the names"):
        read_ccep_bids(path)


@pytest.mark.parametrize(
    ("extension", "pattern"),
    [
        (".mefd", "A3-*.tdat"),
        (".mefd", "A3-*.tidx"),
        (".mefd", "A3-*.tmet"),
        (".vhdr", "*.eeg"),
        (".vhdr", "*.vhdr"),
        (".edf", "*.edf"),
    ],
)
@pytest.mark.parametrize("fault", ["missing", "empty", "truncated", "link", "pointer"])
def test_broken_signal_files(tmp_path, extension, pattern, fault):
    path, _ = write_run(tmp_path, extension)
    (file,) = tmp_path.rglob(pattern)
    content = file.read_bytes()
    file.unlink()
    if fault == "link":
        file.symlink_to("../../.git/annex/objects/xx")
    elif fault != "missing":
        file.write_bytes(
            {
                "empty": b"",
                "truncated": content[: len(content) * 3 // 4 - 1],
                "pointer": b"/annex/objects/MD5E-s1",
            }[fault]
        )
    message = "datalad get" if fault in ("link", "pointer") else "[Dd]ownload"
    with pytest.raises((ValueError, FileNotFoundError), match=message) as error:
        read_ccep_bids(path)
    assert STEM in str(error.value)


def test_damaged_mef_block(tmp_path):
    path, _ = write_run(tmp_path, ".mefd")
    (file,) = path.rglob("A3-*.tdat")
    content = bytearray(file.read_bytes())
    content[1500:1520] = bytes(20)
    file.write_bytes(content)
    with pytest.raises(ValueError, match="A3 is damaged"):
        read_ccep_bids(path).get_data()


def test_recording_that_ends_early(tmp_path):
    path, _ = write_run(tmp_path)
    data = path.with_suffix(".eeg")
    data.write_bytes(data.read_bytes()[: 20 * 2 * 200 * 30])
    with pytest.warns(RuntimeWarning, match="ends before 4 of its pulses"):
        assert read_ccep_bids(path).drop_log[-1] == ("outside the recording",)


def test_onsets_count_the_gaps_of_an_edf(tmp_path):
    events = {"onset": [*ONSETS[:15], 32.5, 135, 137]}
    path, data = write_run(tmp_path, ".edf", annotations=[(1, "x")], events=events)
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    for second in range(33, 40):
        content = content.replace(b"+%d\x14\x14\0\0" % second, b"+%d\x14\x14\0" % (second + 100))
    path.write_bytes(content)
    epochs = read_ccep_bids(path)
    assert epochs.drop_log[15] == ("recording gap",)
    assert_allclose(epochs.get_data(), cut(data, [*ONSETS[:15], 35, 37]))


def test_encrypted_mef(tmp_path):
    path, data = write_run(tmp_path, ".mefd", password="secret")
    for password, message in [(None, "is missing"), ("guess", "is wrong")]:
        with pytest.raises(ValueError, match=f"password {message}"):
            read_ccep_bids(path, password=password)
    for password in ("secret", "secret-2"):
        assert_allclose(read_ccep_bids(path, password=password).get_data(), cut(data, ONSETS))


def test_runs_as_one(tmp_path):
    first, a = write_run(tmp_path, channels={"status": ["bad", "bad"] + ["good"] * 18})
    status = ["bad"] + ["good"] * 19
    second, b = write_run(
        tmp_path, ".mefd", stem="sub-01_task-ccep_run-2", channels={"status": status}
    )
    epochs = read_ccep_bids([first, second], min_trials=18)
    assert_allclose(epochs.get_data(), np.concatenate([cut(a, ONSETS), cut(b, ONSETS)]))
    assert epochs.info["bads"] == ["B1"]
    assert list(epochs["A1-A2"].metadata["bad_channels"]) == ["B2"] * 9 + [""] * 9
    assert list(epochs.metadata["run"].unique()) == ["01", "2"]
    assert list(epochs.metadata["onset"]) == [*ONSETS, *ONSETS]
    with pytest.raises(ValueError, match="several runs"):
        read_ccep_bids(mne_bids.BIDSPath("01", root=tmp_path))
    with pytest.raises(FileNotFoundError, match="It has: sub-01"):
        read_ccep_bids(mne_bids.BIDSPath("02", root=tmp_path))
    third, _ = write_run(tmp_path, stem="sub-01_task-ccep_run-3", names=NAMES[1:])
    with pytest.raises(ValueError, match="differ in the channels B1"):
        read_ccep_bids([first, third])


def test_bipolar_edf_with_spoken_annotations(tmp_path):
    names = [f"{lead}{k}-{lead}{k + 1}" for lead in "AB" for k in range(1, 10)]
    marks = [(t, "Start Stimulation from A2 to A1") for t in ONSETS] + [(3.0, "Eyes open")]
    path, data = write_run(tmp_path, ".edf", names=names, annotations=marks)
    path.with_name(f"{STEM}_events.tsv").unlink()
    epochs = read_ccep_bids(path)
    assert_allclose(epochs["A1-A2"].get_data(), cut(data, ONSETS), atol=1e-15)
    assert sorted(set(read_ccep_raw(path).annotations.description)) == ["A1-A2", "Eyes open"]
    with pytest.warns(RuntimeWarning, match="already bipolar"):
        excluded = CARLA().fit(epochs).results_["A1-A2"].excluded
    assert list(excluded) == ["A1-A2", "A2-A3", "A3-A4", "A4-A5"]


@pytest.mark.parametrize("first_samp", [0, 777])
def test_raw_and_table_give_the_same(tmp_path, first_samp):
    path, data = write_run(tmp_path)
    expected = read_ccep_bids(path, highpass=1.0)
    raw = mne.io.RawArray(data * 1e-6, mne.create_info(NAMES, 200, "seeg"), first_samp)
    table = pd.read_csv(path.with_name(f"{STEM}_events.tsv"), sep="\t")
    epochs = make_ccep_epochs(raw, table, highpass=1.0)
    assert_allclose(epochs.get_data(), expected.get_data(), atol=1e-15)
    pd.testing.assert_frame_equal(epochs.metadata, expected.metadata)
    raw.set_annotations(
        mne.Annotations([*ONSETS, 3.9], 0.0, [*table["electrical_stimulation_site"], "BAD_spike"])
    )
    annotated = make_ccep_epochs(raw)
    assert annotated.drop_log[1] == ("BAD_spike",)
    assert_allclose(annotated.get_data(), cut(data, np.delete(ONSETS, 1)))
    assert len(raw.annotations) == 19


def test_raw_from_mne_bids_names_its_sites(tmp_path):
    write_run(tmp_path)
    raw = mne_bids.read_raw_bids(
        mne_bids.BIDSPath("01", task="ccep", run="01", root=tmp_path), verbose="error"
    )
    assert list(CARLA(verbose="error").fit(raw).results_) == ["A1-A2", "B5-B6"]


def test_highpass_equals_filtering_everything(tmp_path):
    drift = np.random.default_rng(0).integers(-30, 31, size=(20, 8000)).cumsum(axis=1) + 9000
    path, _ = write_run(tmp_path, data=drift)
    epochs = read_ccep_bids(path, highpass=0.5)
    whole = signal.filtfilt(*signal.butter(2, 0.5, "highpass", fs=200), drift)
    assert_allclose(epochs.get_data(), cut(whole, ONSETS), rtol=0, atol=1e-10)
    assert epochs.info["highpass"] == 0.5


def test_interpolation_equals_mnes(tmp_path):
    path, _ = write_run(tmp_path)
    mended = read_ccep_bids(path, interpolate=(-0.01, 0.02))
    expected = mne.preprocessing.fix_stim_artifact(
        read_ccep_bids(path).load_data(), tmin=-0.01, tmax=0.02
    )
    assert_allclose(mended.get_data(), expected.get_data(), atol=1e-15)
    raw = read_ccep_raw(path, interpolate=(-0.01, 0.02))
    assert_allclose(raw.get_data(start=400, stop=402), mended.get_data()[0, :, 100:102])


def test_site_options(tmp_path):
    path, _ = write_run(tmp_path, events={"status": ["bad"] + ["good"] * 17})
    assert read_ccep_bids(path, min_trials=9).drop_log[:2] == (
        ("status bad",),
        ("fewer than 9 trials",),
    )
    with pytest.raises(ValueError, match="no good pulse: 1 status bad, 17 fewer"):
        read_ccep_bids(path, min_trials=10)
    with pytest.raises(ValueError, match="drop_soz needs"):
        read_ccep_bids(path, drop_soz=True)
    write_table(
        path.with_name("sub-01_electrodes.tsv"), {"name": ["B6", "A1"], "soz": ["yes", "no"]}
    )
    assert list(read_ccep_bids(path, drop_soz=True).event_id) == ["A1-A2"]
    with pytest.warns(RuntimeWarning, match="next pulse falls inside the epoch at A1-A2, B5-B6"):
        read_ccep_bids(path, tmax=2.5)


def test_stimulated_contacts_under_other_names_warn(tmp_path):
    path, _ = write_run(tmp_path, events={"electrical_stimulation_site": "LA1-LA2"})
    with pytest.warns(RuntimeWarning, match="LA1, LA2 are not among"):
        read_ccep_bids(path)


@pytest.mark.parametrize("highpass", [None, 2.0])
@pytest.mark.slow
def test_one_site_holds_one_sites_memory(tmp_path, highpass):
    names = [f"{lead}{k}" for lead in "ABCDEFGHIJKLMNOP" for k in range(1, 17)]
    data = np.tile(np.random.default_rng(0).integers(-99, 99, (256, 4800), dtype=np.int16), 40)
    sites = [f"A{k}-A{k + 1}" for k in range(1, 7) for _ in range(3)]
    path, _ = write_run(
        tmp_path, names=names, data=data, sfreq=4800, events={"electrical_stimulation_site": sites}
    )
    # The first reading imports modules, whose 30 MB would count or not by the order of the tests.
    read_ccep_bids(path, highpass=highpass)
    tracemalloc.start()
    site = read_ccep_bids(path, highpass=highpass)["A3-A4"].get_data()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert site.shape == (3, 256, 7201)
    buffers = 4 * site[0].nbytes + (2 * 2**24 if highpass else 0)  # the filter's are 16 MB each
    assert peak < site.nbytes + buffers < data.size * 8 / 2


def test_fetch_dataset(tmp_path, monkeypatch):
    signature, calls = inspect.signature(openneuro.download), []
    monkeypatch.setattr(
        openneuro, "download", lambda **kw: calls.append(signature.bind(**kw).arguments)
    )
    assert fetch_dataset("ds004977", subject="sub-1", path=tmp_path) == tmp_path / "ds004977"
    assert (calls[0]["dataset"], Path(calls[0]["target_dir"])) == (
        "ds004977",
        tmp_path / "ds004977",
    )
    from openneuro._glob import glob_filter  # the client's own matching

    wanted = {
        "task-ccep_events.json",
        "task-ccep_channels.tsv",
        "sub-1/ses-1/ieeg/x.mefd/a.tdat",
        "derivatives/event_annotations/sub-1/a.tsv",
    }
    matches = glob_filter([*wanted, "sub-10/ieeg/a.json", "sub-2/a.tsv"], calls[0]["include"])
    assert set().union(*matches.values()) == wanted
    for arguments in ({"dataset": "../x"}, {"dataset": "ds004977", "subject": "*"}):
        with pytest.raises(ValueError, match="must be"):
            fetch_dataset(**arguments)
