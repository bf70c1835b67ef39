"""Each vendor's format against what was written, against other readers, and with its own faults."""

import pickle
import re
import tempfile
from functools import partial
from pathlib import Path

import mne
import neo
import numpy as np
import pytest
from anyascii import anyascii
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mne_carla as mc
from tests import writers
from tests.io.clinical import exports


def write_by_mne(extension, folder, data, names, sfreq, notes, pauses, page):
    path = folder / f"a_raw{extension}"
    cuts = [(sample / sfreq, "boundary") for sample, _ in pauses]
    if extension == ".set":
        writers.write_eeglab(path, data, names, sfreq, annotations=[*notes, *cuts])
        return path
    raw = mne.io.RawArray(data * 1e-6, mne.create_info(names, sfreq, "eeg"))
    for onset, text in [*notes, *cuts]:
        raw.annotations.append(onset, 0, text)
    raw.save(path)
    return path


# The writer, what becomes of a pause, and whether the format has notes.
FORMATS = {
    "edf": (exports.write_edf, "gap", True),
    "edf of Nihon Kohden": (partial(exports.write_edf, run_on=True, record=50), "gap", True),
    "bdf": (partial(exports.write_edf, width=3, record=25), "gap", True),
    "micromed": (exports.write_micromed, "join", True),
    "persyst": (exports.write_persyst, "join", True),
    "nihon kohden": (exports.write_nihon, "join", True),
    "eeg-1200a": (partial(exports.write_nihon, extended=True), None, True),
    "blackrock 2.3": (exports.write_blackrock, "gap", True),
    "blackrock 3": (partial(exports.write_blackrock, version=3), "gap", True),
    "blackrock by frame": (partial(exports.write_blackrock, version=4), "gap", True),
    "neuralynx": (exports.write_neuralynx, "gap", True),
    "bci2000": (exports.write_bci2000, None, False),
    "bci2000 of floats": (partial(exports.write_bci2000, kind="float32"), None, False),
    "nicolet": (exports.write_nicolet, None, False),
    "brainvision": (exports.write_brainvision, "join", True),
    "mef3": (exports.write_mef, "gap", True),
    "eeglab": (partial(write_by_mne, ".set"), "join", True),
    "fif": (partial(write_by_mne, ".fif"), "join", True),
}
# A code page, a lead and a note in it, and the lead in plain letters.
TEXTS = [
    ("utf-8", "B′", "2,5 mA 300 µs", "B'"),
    ("utf-8", "R-M", "a=b; +3", "R-M"),
    ("cp1252", "Ü", "réveillé à 1 µA", "U"),
    ("cp1251", "ГП", "стимуляция", "GP"),
    ("gbk", "海马", "电刺激 开始", "HaiMa"),
    ("cp1251", "Б", "3 mA", "B"),
    ("gbk", "前", "电刺激", "Qian"),  # this lead's bytes are valid UTF-8 too
    ("cp932", "カ", "刺激を開始", "ka"),
]
NAMES = [f"{lead}{k}" for lead in ("RZ", "LX") for k in range(1, 5)]
DATA = np.random.default_rng(0).integers(-300, 300, (8, 4000))


def marks(raw, bad=False):
    return [
        (round(mark["onset"], 3), str(mark["description"]))
        for mark in raw.annotations
        if mark["description"].startswith(("BAD", "EDGE")) == bad
    ]


def check_recording(kind, seed, texts, sfreq, cuts):
    (write, at_pause, has_notes), (page, lead, remark, plain) = FORMATS[kind], texts
    if kind in ("fif", "mef3"):  # MNE and pymef garble other letters when they write
        lead, remark = plain, anyascii(remark)
    rng = np.random.default_rng(seed)
    data = rng.integers(-3000, 3000, (6, 5 * sfreq))
    names = [f"{name}{k}" for name in (lead, "ZA") for k in (1, 2, 3)]
    pauses = [(cut * sfreq, int(rng.integers(1, 9))) for cut in sorted(cuts) if at_pause]
    notes = [(t + 0.5, f"{lead}1-{lead}2 {remark}") for t in range(0, 5 * has_notes, 2)]
    expected, breaks = data.astype(float), []
    for sample, length in reversed(pauses):
        if at_pause == "gap":
            expected = np.insert(expected, [sample] * (length * sfreq), np.nan, axis=1)
            breaks += [
                (exports.on_the_clock(sample / sfreq, pauses, sfreq) - length, "BAD_ACQ_SKIP")
            ]
        else:
            breaks += [(sample / sfreq, "BAD boundary"), (sample / sfreq, "EDGE boundary")]
    with tempfile.TemporaryDirectory() as folder:
        path = write(Path(folder), data, names, sfreq, notes, pauses, page)
        # Without notes, one sign cannot show its code page.
        raw = mc.read_clinical_raw(path, encoding=None if has_notes else page)
        raw = pickle.loads(pickle.dumps(raw))
        names = [name.replace(lead, plain) for name in names]
        assert sorted(raw.ch_names) == sorted(names)
        assert (raw.preload, raw.info["sfreq"], raw.n_times) == (False, sfreq, expected.shape[1])
        for start, stop in [(0, raw.n_times), *np.sort(rng.choice(raw.n_times, (5, 2), False))]:
            rows = rng.permutation(6)[: rng.integers(1, 7)]
            found = raw.get_data([names[row] for row in rows], start, stop)
            assert_allclose(found * 1e6, expected[rows, start:stop], atol=0.05, rtol=1e-6)
    assert sorted(marks(raw, bad=True)) == sorted(breaks)
    clock = pauses if at_pause == "gap" else []
    written = [
        (exports.on_the_clock(t, clock, sfreq), text.replace(lead, plain)) for t, text in notes
    ]
    read = [(t, text.removeprefix("Comment/")) for t, text in marks(raw)]
    assert [mark for mark in read if mark[1] not in ("boundary", "New Segment/")] == written


def recordings(test):
    cuts = st.sets(st.integers(1, 4), max_size=3)
    return given(st.integers(0, 999), st.sampled_from(TEXTS), st.sampled_from([200, 500]), cuts)(
        test
    )


@pytest.mark.parametrize("kind", FORMATS)
@settings(max_examples=4)
@recordings
def test_any_stretch_is_what_was_written(kind, seed, texts, sfreq, cuts):
    check_recording(kind, seed, texts, sfreq, cuts)


@pytest.mark.slow
@pytest.mark.parametrize("kind", FORMATS)
@settings(max_examples=60)
@recordings
def test_any_stretch_of_many_recordings(kind, seed, texts, sfreq, cuts):
    check_recording(kind, seed, texts, sfreq, cuts)


@pytest.mark.parametrize(
    ("write", "reader"),
    [
        (partial(exports.write_edf, ends=(812.5, -790.25)), mne.io.read_raw),
        (partial(exports.write_edf, width=3), mne.io.read_raw),
        (partial(exports.write_nihon, codes=[0, 1, 30, 41, 42, 73, 74, 200]), mne.io.read_raw),
        (
            partial(exports.write_persyst, plain=True),
            lambda p: mne.io.read_raw(p.with_suffix(".lay")),
        ),
        (partial(exports.write_blackrock, plain=True), mne.io.read_raw_nsx),
        (exports.write_nicolet, partial(mne.io.read_raw_nicolet, ch_type="seeg")),
    ],
)
def test_beside_mne(tmp_path, write, reader):
    path = write(tmp_path, DATA, NAMES, 1000, [(2.25, "RZ1-RZ2 at 3 mA, and it goes on")])
    with mne.use_log_level("error"):
        ours, theirs = mc.read_clinical_raw(path), reader(path)
    assert ours.ch_names == theirs.ch_names
    assert_allclose(ours.get_data(), theirs.get_data(), rtol=1e-9, atol=1e-14)
    assert marks(theirs) in ([], marks(ours))


@pytest.mark.parametrize(
    ("write", "reader"),
    [
        (exports.write_micromed, neo.rawio.MicromedRawIO),
        (exports.write_neuralynx, neo.rawio.NeuralynxRawIO),
    ],
)
def test_beside_neo(tmp_path, write, reader):
    path = write(tmp_path, DATA, NAMES, 1000)
    ours, theirs = mc.read_clinical_raw(path), reader(str(path))
    theirs.parse_header()
    counts = theirs.get_analogsignal_chunk(stream_index=0)
    microvolts = theirs.rescale_signal_raw_to_float(counts, "float64", stream_index=0)
    assert ours.ch_names == list(theirs.header["signal_channels"]["name"])
    assert_allclose(ours.get_data() * 1e6, microvolts.T, atol=1e-9)


@pytest.mark.parametrize(
    ("write", "band"),
    [
        (exports.write_micromed, (0.15, 200)),
        (exports.write_blackrock, (0.3, 200)),
        (exports.write_neuralynx, (0.3, 200)),
        (partial(exports.write_edf, filters=b"HP:0,53 Hz LP:0.3kHz N:50Hz"), (0.53, 300)),
        (partial(exports.write_edf, filters=b"HP:2s; LP:NaN"), (0.0796, 500)),
        (partial(exports.write_edf, filters=b"HP:DC"), (0, 500)),
        (partial(exports.write_edf, filters=b"HP:160mHz LP:1e+02Hz"), (0.16, 100)),
        (partial(exports.write_edf, filters=b"TC:0.3"), (0.531, 500)),
    ],
)
def test_filters(tmp_path, write, band):
    info = mc.read_clinical_raw(write(tmp_path, DATA, NAMES, 1000)).info
    assert (info["highpass"], info["lowpass"]) == pytest.approx(band)


@pytest.mark.parametrize(
    "unit",
    [
        b"uV\0\0\0\0\0\0",
        b"uV\0mV",
        b" UV",
        *("μV".encode(p) for p in ("utf-8", "gbk", "cp932")),
        "µV".encode("cp1252"),
        "мкВ".encode("cp1251"),
    ],
)
def test_spellings_of_an_edf_unit(tmp_path, unit):
    raw = mc.read_clinical_raw(exports.write_edf(tmp_path, DATA, NAMES, 1000, unit=unit))
    assert_allclose(raw.get_data() * 1e6, DATA)


def test_a_code_page_can_be_named(tmp_path):
    path = exports.write_edf(tmp_path, DATA, NAMES, 1000, [(1, "łagodny ból")], page="cp1250")
    assert marks(mc.read_clinical_raw(path, encoding="cp1250")) == [(1, "łagodny ból")]
    with pytest.raises(ValueError, match="encoding must be a code page"):
        mc.read_clinical_raw(path, encoding="polish")


def test_a_long_pause_is_cut_out(tmp_path):
    path = exports.write_edf(tmp_path, DATA, NAMES, 1000, [(3.5, "x")], [(1000, 2), (3000, 7200)])
    with pytest.warns(RuntimeWarning, match="7200 s at 5 s"):
        raw = mc.read_clinical_raw(path)
    assert_allclose(raw.get_data(start=3000) * 1e6, DATA[:, 1000:])
    assert marks(raw, bad=True) == [(1, "BAD_ACQ_SKIP"), (5, "BAD boundary"), (5, "EDGE boundary")]
    assert marks(raw) == [(5.5, "x")]


def test_an_edf_that_hides_its_gap_or_runs_back(tmp_path):
    path = exports.write_edf(tmp_path, DATA, NAMES, 1000, pauses=[(2000, 3)])
    content = path.read_bytes()
    path.write_bytes(content.replace(b"EDF+D", b"EDF+C"))
    with pytest.warns(RuntimeWarning, match="marked as continuous"):
        assert marks(mc.read_clinical_raw(path), bad=True) == [(2, "BAD_ACQ_SKIP")]
    path.write_bytes(content.replace(b"+5.000000", b"+5.004000"))  # an inexact stamp
    assert marks(mc.read_clinical_raw(path), bad=True) == [(2, "BAD_ACQ_SKIP")]
    path.write_bytes(content.replace(b"+5.000000", b"+0.500000"))
    with pytest.raises(ValueError, match="run back"):
        mc.read_clinical_raw(path)


def test_a_nihon_kohden_block_of_other_channels(tmp_path):
    path = exports.write_nihon(tmp_path, DATA, NAMES, 1000, [(2.5, "x")], [(1000, 5)])
    content = bytearray(path.read_bytes())
    content[0x17FE + 39] = 7
    path.write_bytes(content)
    with pytest.warns(RuntimeWarning, match="other channels or another rate from 0 s on, for 1 s"):
        raw = mc.read_clinical_raw(path.with_suffix(".LOG"))
    assert np.isnan(raw.get_data(stop=1000)).all()
    assert_allclose(raw.get_data(NAMES, 1000) * 1e6, DATA[:, 1000:], atol=0.05)
    assert marks(raw) == [(2.5, "x")]


def test_nihon_kohden_inputs_and_missing_files(tmp_path):
    path = exports.write_nihon(tmp_path, DATA, NAMES, 1000, codes=[0, 1, 2, 3, 4, 5, 42, 76])
    assert mc.read_clinical_raw(path).get_channel_types() == [*["seeg"] * 6, "misc", "stim"]
    path.with_suffix(".LOG").unlink()
    path.with_suffix(".21E").write_text("")
    with pytest.warns(RuntimeWarning, match="a.LOG is missing|names no electrode") as warned:
        assert mc.read_clinical_raw(path, types={"F": "seeg"}).ch_names[:3] == ["FP1", "FP2", "F3"]
    assert len(warned) == 2
    path = exports.write_nihon(tmp_path, DATA, NAMES, 1000, pauses=[(1000, 5)], extended=True)
    with pytest.raises(ValueError, match=r"EEG-1200A recording with pauses.*EDF\+"):
        mc.read_clinical_raw(path)


def test_a_bipolar_micromed_file(tmp_path):
    path = exports.write_micromed(tmp_path, DATA[:3], NAMES[:3], 1000, against=NAMES[1:4])
    with pytest.warns(RuntimeWarning, match="bipolar already"):
        assert mc.read_clinical_raw(path).ch_names == ["RZ1-RZ2", "RZ2-RZ3", "RZ3-RZ4"]


def test_persyst_times_that_drift_or_pass_midnight(tmp_path):
    layout = exports.write_persyst(tmp_path, DATA, NAMES, 1000).with_suffix(".lay")
    times = b"0=86398.500\r\n1000=86399.502\r\n2000=0.503\r\n3000=1.803"
    layout.write_bytes(layout.read_bytes().replace(b"0=36000.000", times))
    assert marks(mc.read_clinical_raw(layout), True) == [(3, "BAD boundary"), (3, "EDGE boundary")]


def test_neuralynx_microwires_restarts_and_a_late_channel(tmp_path):
    exports.write_neuralynx(tmp_path, DATA[:7, :2000], NAMES[:7], 1000)
    exports.write_neuralynx(tmp_path, DATA[:, 2000:], NAMES, 1000, [(1, "x")], first=5, tag="_0001")
    wires = [f"U{k}" for k in range(1, 17)]
    exports.write_neuralynx(tmp_path, np.zeros((16, 512)), wires, 32000, tag="u")
    (tmp_path / "unused.ncs").write_bytes((tmp_path / "CSC000.ncs").read_bytes()[:16384])
    with pytest.warns(RuntimeWarning, match="U2.* not sampled at 1000 Hz|LX4 have fewer") as warned:
        raw = mc.read_clinical_raw(tmp_path / "Events_0001.nev")
    assert len(warned) == 2
    expected = np.insert(DATA.astype(float), [2000] * 3000, np.nan, axis=1)
    expected[7, :2000] = np.nan
    assert_allclose(raw.get_data(NAMES) * 1e6, expected)
    assert marks(raw) == [(6, "x")]


def test_bci2000_states_are_triggers(tmp_path):
    rng = np.random.default_rng(1)
    states = {"StimulusCode": (19, 16, rng.integers(0, 2**16, 4000)), "Gate": (39, 1, DATA[0] > 0)}
    raw = mc.read_clinical_raw(exports.write_bci2000(tmp_path, DATA, NAMES, 1000, states=states))
    assert raw.ch_names == [*NAMES, *states]
    assert_array_equal(
        raw.get_data("stim", 5, 3000), [values[5:3000] for *_, values in states.values()]
    )


def test_the_records_of_mef3(tmp_path):
    poles = {"anode": "RZ1", "catode": "RZ2", "amplitude": 2.5, "ampunit_code": 1}
    records = [
        {"type": "SyLg", "time": 0.5, "text": "disk checked"},
        {"type": "EDFA", "time": 1, "duration": 1_500_000, "text": "drowsy"},
        {"type": "ESti", "time": 3, **poles},
    ]
    raw = mc.read_clinical_raw(exports.write_mef(tmp_path, DATA, NAMES, 1000, records=records))
    assert marks(raw) == [(1, "drowsy"), (3, "stim RZ1-RZ2 2.5 mA")]
    assert raw.annotations.duration[0] == 1.5


SIGNAL_FILES = {
    "edf": "a.edf",
    "micromed": "EEG_12.TRC",
    "persyst": "a.dat",
    "nihon kohden": "a.EEG",
    "eeg-1200a": "a.EEG",
    "blackrock 2.3": "a.ns2",
    "blackrock by frame": "a.ns2",
    "neuralynx": "CSC002.ncs",
    "bci2000": "S001R01.dat",
    "nicolet": "a.data",
    "brainvision": "a.eeg",
}


@pytest.mark.parametrize("kind", SIGNAL_FILES)
def test_a_truncated_file(tmp_path, kind):
    path, file = FORMATS[kind][0](tmp_path, DATA, NAMES, 1000), tmp_path / SIGNAL_FILES[kind]
    file.write_bytes(content := file.read_bytes()[:-1001])
    with pytest.raises(ValueError, match=rf"truncated: it has {len(content)} bytes.*--allow-trunc"):
        mc.read_clinical_raw(path)
    raw = mc.read_clinical_raw(path, allow_truncated=True, verbose="error")
    assert_allclose(raw.get_data(stop=3000) * 1e6, DATA[:, :3000], atol=0.05)


EXTENSIONS = "edf trc eeg lay dat ns3 ncs vhdr set fif gdf cnt e erd xyz"


@pytest.mark.parametrize("extension", EXTENSIONS.split())
def test_another_format_is_not_called_truncated(tmp_path, extension):
    path = tmp_path / f"a_raw.{extension}"
    path.write_bytes(b"%PDF-1.7 " + bytes(range(256)) * 99)
    with pytest.raises((ValueError, ImportError), match=re.escape(path.name)) as caught:
        mc.read_clinical_raw(path, verbose="error")
    assert "truncated" not in str(caught.value).replace(str(tmp_path), "")
