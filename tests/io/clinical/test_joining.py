"""One recording in several files, and notes that come in a table of their own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mne_carla as mc
from tests.io.clinical import exports
from tests.io.clinical.exports import START
from tests.io.clinical.test_vendors import marks

NAMES = [f"{lead}{k}" for lead in ("RZ", "LX") for k in range(1, 5)]
DATA = np.random.default_rng(0).integers(-300, 300, (8, 12000))
JOIN = ["BAD boundary", "EDGE boundary"]


def part(folder, first, last, notes=(), **options):
    options = {"name": f"from{first}", "start": START + first} | options
    return exports.write_edf(
        folder, DATA[:, first * 500 : last * 500], NAMES, 500, notes, **options
    )


def test_files_are_joined_by_their_starts_and_their_labels(tmp_path):
    first, last = part(tmp_path, 0, 9, [(1, "a")]), part(tmp_path, 15, 24, [(2, "c")])
    options = {"name": "b", "start": START + 9, "unit": b"mV", "ends": (-32.768, 32.767)}
    middle = exports.write_edf(tmp_path, DATA[::-1, 4500:7500], NAMES[::-1], 500, **options)
    with pytest.warns(RuntimeWarning, match="in this order.*: from0.edf, b.edf, from15.edf"):
        raw = mc.read_clinical_raw([last, first, middle])
    assert (raw.ch_names, raw.preload) == (NAMES, False)
    assert_allclose(raw.get_data(start=4400, stop=7600) * 1e6, DATA[:, 4400:7600], atol=1e-6)
    assert marks(raw) == [(1, "a"), (17, "c")]
    assert marks(raw, bad=True) == [(time, text) for time in (9, 15) for text in JOIN]


@pytest.mark.parametrize("start", [0, 86396])
def test_files_with_a_wiped_start_or_date_keep_their_order(tmp_path, start):
    raw = mc.read_clinical_raw([part(tmp_path, 4, 8, start=start), part(tmp_path, 0, 4, start=0)])
    assert_allclose(raw.get_data() * 1e6, np.roll(DATA[:, :4000], 2000, axis=1))


@pytest.mark.parametrize("error", [0, 1])
def test_what_two_files_share_is_read_once(tmp_path, error):
    later = part(
        tmp_path, 10, 24, [(2, "twice"), (3, "its own"), (8, "once")], start=START + 10 + error
    )
    raw = mc.read_clinical_raw([part(tmp_path, 0, 14, [(12, "twice")]), later])
    assert_allclose(raw.get_data() * 1e6, DATA)
    assert marks(raw) == [(12, "twice"), (13, "its own"), (18, "once")]


def test_files_that_are_not_one_recording(tmp_path):
    first = part(tmp_path, 0, 10)
    others = {
        "differ in the channels LX4": exports.write_edf(
            tmp_path, DATA[:7], NAMES[:7], 500, name="b"
        ),
        "differ in their rate": exports.write_edf(tmp_path, DATA, NAMES, 1000, name="c"),
        "start with the same samples": part(tmp_path, 0, 12, name="copy"),
        "All of .*from3.edf is in": part(tmp_path, 3, 6),
    }
    for message, other in others.items():
        with pytest.raises(ValueError, match=message):
            mc.read_clinical_raw([first, other])
    with pytest.warns(RuntimeWarning, match="starts 6 s before"):
        mc.read_clinical_raw([first, part(tmp_path, 14, 24, start=START + 4)])


@pytest.mark.parametrize(
    "text",
    [
        "time\tnote\n2.5\tRZ1-RZ2 1 µA\n20\tstop\n",
        "Onset;Duration;Description\n2,5;0;RZ1-RZ2 1 µA\n20,0;;stop\n",
        "time,note\n00:00:02.5,RZ1-RZ2 1 µA\n00:00:20,stop\n",
        "time,note\n10:00:02.5 AM,RZ1-RZ2 1 µA\n10:00:20 AM,stop\n",
        "Export of notes\n\nTime\tTitle\nd1 10:00:02.500\tRZ1-RZ2 1 µA\nd1 10:00:20.000\tstop\n",
        "timestamp,text\n2020-02-01T10:00:02.5,RZ1-RZ2 1 µA\n2020-02-01T10:00:20,stop\n",
    ],
)
@pytest.mark.parametrize("page", ["utf-16", "cp1252"])
def test_a_table_of_notes(tmp_path, text, page):
    (notes := tmp_path / "notes.txt").write_text(text, encoding=page)
    raw = mc.read_clinical_raw(part(tmp_path, 0, 24, [(1, "own")]), notes=notes)
    assert marks(raw) == [(1, "own"), (2.5, "RZ1-RZ2 1 µA"), (20, "stop")]


def test_notes_by_the_clock_across_pauses_and_midnight(tmp_path):
    files = [part(tmp_path, 0, 9, start=86000), part(tmp_path, 9, 24, start=86395)]
    times = ["23:53:22", "23:58:00", "00:00:05", "09:00:00"]
    with pytest.warns(RuntimeWarning, match=r"outside the recording are left out \(line 4\)"):
        raw = mc.read_clinical_raw(files, notes=pd.DataFrame({"clock": times, "note": [*"abcd"]}))
    assert marks(raw) == [(2, "a"), (9, "b"), (19, "c")]
    with pytest.warns(RuntimeWarning, match="taken to count them"):
        raw = mc.read_clinical_raw(files, notes=pd.DataFrame({"time": [400], "note": ["a"]}))
    assert marks(raw) == [(14, "a")]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"when": [1], "note": ["a"]}, "needs the columns time and note"),
        ({"time": [2500], "note": ["a"]}, "No note of notes lies within the recording's 24 s"),
        ({"time": ["00:12"], "note": ["a"]}, "line 1: the time '00:12' is not clear"),
        ({"time": ["00:00:12"], "note": ["a"]}, "Rename their column"),
        ({"time": ["d1 00:00:12", "d2 00:00:14"], "note": ["a", "b"]}, "spans several days"),
        ({"time": [1, None], "note": ["a", "b"]}, "line 2: the note has no time"),
    ],
)
def test_notes_that_cannot_be_placed(tmp_path, columns, message):
    with pytest.raises(ValueError, match=message):
        mc.read_clinical_raw(part(tmp_path, 0, 24, start=5), notes=pd.DataFrame(columns))


def test_a_log_of_several_days_with_two_columns_of_text(tmp_path):
    columns = {"date": ["31.01.2020", "01.02.2020"], "time": ["10:00:04", "10:00:07"]}
    notes = pd.DataFrame(columns | {"event": ["LX1-LX2", "RZ1-RZ2"], "comment": [None, "tingling"]})
    with pytest.warns(RuntimeWarning, match=r"left out \(line 1\)"):
        raw = mc.read_clinical_raw(part(tmp_path, 0, 24), notes=notes)
    assert sorted(marks(raw)) == [(7, "RZ1-RZ2"), (7, "tingling")]
    with pytest.warns(RuntimeWarning, match="is not the recording's"):
        mc.read_clinical_raw(part(tmp_path, 0, 24), notes=notes[:1])


def test_all_dates_of_a_table_have_the_same_order(tmp_path):
    dates = ["01.02.2020", "02.01.2020", "31.01.2020"]
    notes = pd.DataFrame({"date": dates, "time": ["10:00:04"] * 3, "note": [*"abc"]})
    with pytest.warns(RuntimeWarning, match="left out"):
        assert marks(mc.read_clinical_raw(part(tmp_path, 0, 24), notes=notes)) == [(4, "a")]
    with pytest.raises(ValueError, match="with the day first, and with the month first"):
        mc.read_clinical_raw(part(tmp_path, 0, 24), notes=notes[:2])


def test_a_column_of_currents_is_not_passed_over_in_silence(tmp_path):
    notes = pd.DataFrame({"time": [3], "note": ["RZ1-RZ2"], "Current (mA)": [3], "user": ["x"]})
    with pytest.warns(RuntimeWarning, match=r"columns Current \(mA\) of notes are not read"):
        mc.read_clinical_raw(part(tmp_path, 0, 24), notes=notes)
