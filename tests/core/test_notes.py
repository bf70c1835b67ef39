"""The parser of notes, and the names of contacts on plain MNE objects."""

import time

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mne_carla as mc
from mne_carla.core.contacts import Layout
from mne_carla.core.notes import mentions_seizure, read_note
from tests.helpers import make_raw

LEADS = ["A", "B'", "9Ld", "19Ld", "F", "I", "S", "MA", "RB-M"]
LAYOUT = Layout([f"{lead}{k}" for lead in LEADS for k in range(1, 13)])
NAMES = [f"{lead}{k}" for lead in "PQR" for k in range(1, 7)]


@given(
    st.sampled_from(LEADS),
    st.integers(1, 11),
    st.sampled_from(
        [
            "{0}{1}-{0}{2}",
            "{0}{1}-{2}",
            "{0}{1},{2}",
            "{0}{1:02} and {0}{2:02}",
            "from {0}{1} to {0}{2}",
            "{0} {1}/{0} {2}",
        ]
    ),
    st.sampled_from(["", "Stim ", "SPES: ", "Start stimulation ", "Comment/"]),
    st.sampled_from([", ", " ", "_", "; "]),
    st.permutations(["2.5 mA", "F=0.5Hz", "300 µs"]),
    st.sampled_from([str, str.lower, str.upper]),
)
def test_notes_as_people_type_them(lead, number, form, start, gap, values, case):
    text = gap.join([case(start + form.format(lead, number, number + 1)), *values])
    note = read_note(text, LAYOUT)
    assert (note.kind, note.contacts) == ("site", (f"{lead}{number}", f"{lead}{number + 1}"))
    assert (note.current, note.rate, note.width) == (0.0025, 0.5, 0.0003)


@given(st.text("AB'9Ld12 -,.mastiµ/_", max_size=30))
def test_any_text_is_read_without_an_error(text):
    note = read_note(text, LAYOUT)
    assert len(note.contacts) in {"site": (1, 2), "stop": (0, 1, 2)}.get(note.kind, (0, 2))


@pytest.mark.parametrize(
    ("kind", "texts"),
    [
        ("site", ["A1-A2 3mA, AD at F3", "left/A1-A2", "Stim A1 3mA", "A1A2 1mA", "Stim Z1-Z2"]),
        ("stop", ["Stim Stop A1-A2", "Opened relay", "End", "A1-A2 off"]),
        ("unread", ["A1-A2 F1-F2", "A1-A2, F1-F2", "A1-A2 and F1-F2", "MA1-MA2 9Ld1-9Ld2"]),
        (
            "unread",
            ["Stim ??? 3mA", "stim A1-8", "check A1-A2", "stim A1-A2 and F1-F2", "stim start"],
        ),
        (
            "other",
            [
                "spikes A1-A2",
                "Sz onset F1-2",
                "AD at A3-A4 after 3mA",
                "A1-A2 noisy",
                "A1-4",
                "CCEP in F1-2",
            ],
        ),
        ("other", ["Stimulus/S  1", "S  1", "photic stim 10 Hz", "eyes open", "burst suppression"]),
    ],
)
def test_kinds_of_note(kind, texts):
    assert {text: read_note(text, LAYOUT).kind for text in texts} == dict.fromkeys(texts, kind)


@pytest.mark.parametrize(
    ("text", "current"),
    [
        ("A1-2,5mA", 0.005),
        ("A1/2,5mA", 0.005),
        ("run 1 A1,2,5mA", 0.005),
        ("A1-2 1,2,3 mA", np.nan),
        ("A1-2 0,5-1,5mA", np.nan),
        ("A1-2 2,5 mA", 0.0025),
        ("A1-2 500uA", 5e-4),
        ("A1-2 1-3 mA", np.nan),
        ("A1-2 1,5-3 mA", np.nan),
        ("A3,4-1,5mA", 0.0015),
    ],
)
def test_currents(text, current):
    np.testing.assert_equal(read_note(text, LAYOUT).current, current)


@settings(max_examples=150)
@given(
    st.sampled_from(LEADS),
    st.sampled_from(["{0}3-{0}4", "{0}3-4", "{0}3,4", "{0}3 {0}4", "{0}3/{0}4", "{0}3-GND"]),
    st.sampled_from([";", ",", "/", "|", "_", ":", "@", " (", "\t", "-", " - ", "+"]),
    st.permutations(["1,5mA", "0,9 Hz", "0,25ms"]),
)
def test_decimal_commas_after_any_separator(lead, form, gap, values):
    note = read_note(gap.join([form.format(lead), *values]), LAYOUT)
    assert note.contacts == (f"{lead}3", f"{lead}4")[: 1 if "GND" in form else 2]
    assert (note.current, note.rate, note.width) == (0.0015, 0.9, 0.00025)


@pytest.mark.parametrize(
    "text",
    [
        "F7-GND",
        "f7 - Ref 1mA",
        "stim F7 to ground",
        "Case-F7 1 mA",
        "SPES F7/return",
        "F7 vs. REF1, 1 mA",
        "F7 against the patch 1 mA",
    ],
)
def test_a_return_electrode_means_one_contact(text):
    note = read_note(text, LAYOUT)
    assert (note.kind, note.contacts) == ("site", ("F7",))


def test_a_reference_is_not_always_a_return():
    assert read_note("F7-Ref - F8-Ref 1mA", LAYOUT).contacts == ("F7", "F8")
    for text in ("ref to F7", "F7 to ground", "F7-Ref noisy", "F7-Ref-Z2-Ref 1mA"):
        assert read_note(text, LAYOUT).contacts != ("F7",)


@pytest.mark.parametrize(
    ("kind", "texts"),
    [
        ("site", ["SPES in F1-2", "in F1-F2 1mA", "start stimulation in F1 and F2"]),
        (
            "unread",
            [
                "stim after lunch F1-F2",
                "after a pause F1-F2 1 mA",
                "no AD, stim F1-F2 1mA",
                "Stimulation onset F1-2",
                "stim in the insula 1 mA",
                "痛 F1-F2",
            ],
        ),
        ("other", ["no effect at 2 mA", "spikes after stim F1-2", "response in F1-2 at 2 mA"]),
    ],
)
def test_a_small_word_hides_no_stimulation(kind, texts):
    assert {text: read_note(text, LAYOUT).kind for text in texts} == dict.fromkeys(texts, kind)


def test_notes_of_a_current_alone():
    notes = [read_note(text, LAYOUT) for text in ("4 mA", "Stim 0,5mA 1Hz", "I = 750 µA")]
    assert [(note.sets_current, note.plain) for note in notes] == [(True, True)] * 3
    for text in ("stim ??? 4 mA", "3-4 4mA", "insula 4 mA", "F1-2 and A1-2 4 mA"):
        assert not read_note(text, LAYOUT).plain


def test_seizure_marks():
    marks = [
        "SZ_END",
        "sz2",
        "EEGSzOnset",
        "#seizure_3",
        "szon",
        "Anfallsbeginn",
        "癫痫发作",
        "ictal",
    ]
    others = ["size 3", "interictal", "inter-ictal", "InterIctal", "seis", "szum", "A1-A2", ""]
    assert [text for text in marks + others if mentions_seizure(text)] == marks


PIECES = [
    "A",
    "9Ld",
    "B'",
    "stim",
    "GND",
    "mA",
    "ſ",
    "Hz",
    "1",
    "0",
    "٣",
    "３",
    "²",
    *" -,./_;+'(\0\nİ痛\ud800",
]


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(st.sampled_from(PIECES), st.sampled_from([1, 1, 1, 30, 5000])),
        max_size=10,
    ),
    st.sampled_from([1, 1, 40]),
)
def test_no_text_raises_or_takes_long(pieces, repeats):
    text, start = "".join(piece * count for piece, count in pieces), time.process_time()
    text *= repeats if len(text) < 200 else 1
    assert read_note(text, LAYOUT).kind in ("site", "stop", "unread", "other")
    mentions_seizure(text)
    assert time.process_time() - start < 1


@pytest.mark.parametrize(
    "text",
    ["A1-" + "2" * 5000, "A" + "1" * 5000, "stim A٣-٤ 3 ſ", "A1" + " -" * 10**5, "1" * 10**5],
)
def test_hard_texts(text):
    start = time.process_time()
    assert read_note(text, LAYOUT).contacts in ((), ("A3", "A4"))
    assert time.process_time() - start < 1


def test_real_notes(shared):
    for path in (shared / "fields").glob("*.npz"):
        patient = np.load(path)
        layout = Layout(patient["exported_names"].tolist())
        found = [list(read_note(str(text), layout).contacts) for text in patient["notes"]]
        assert found == patient["stimulated"].tolist()


def noted(names, text, **options):
    return make_raw(names, 5000, **options).set_annotations(mne.Annotations([2, 4, 6], 0, text))


def as_epochs(raw):
    return mne.Epochs(raw, *mne.events_from_annotations(raw), -0.5, 1, baseline=None)


def test_references_read_notes_and_warn_of_unread_ones():
    text = "SPES q3-4 (5 mA)"
    row = (
        mc.CommonAverage(n_neighbors=0)
        .fit(as_epochs(noted(NAMES, text)))
        .get_matrix(text)
        .loc["P1"]
    )
    assert list(row.index[row == 0]) == ["Q3", "Q4"]
    raw = noted(NAMES, "stim left hippocampus 5 mA")
    for inst in (raw, as_epochs(raw)):
        with pytest.warns(
            RuntimeWarning, match="'stim left hippocampus 5 mA' look like stimulation"
        ):
            mc.CommonAverage().fit(inst)


@pytest.mark.parametrize(
    "notes",
    [
        [(1, 13, "P1-P2"), (16, 3, "R1-R2")],
        [(1, 0, "Stim Start P1-P2"), (14, 0, "Stim Stop"), (16, 0, "Stim Start R1-R2")],
        [(1, 0, "P1-2 3mA"), (16, 0, "R1-2 3mA")],
    ],
)
def test_a_reference_holds_for_its_block(notes):
    raw = make_raw(NAMES, 10000).set_annotations(mne.Annotations(*zip(*notes)))
    data, out = raw.get_data(), mc.CommonAverage(n_neighbors=0).fit_transform(raw).get_data()
    assert_allclose(out[:, :7400], (data - data[2:].mean(axis=0))[:, :7400], atol=1e-18)
    assert_allclose(
        out[:, 7600:], (data - np.delete(data, [12, 13], 0).mean(axis=0))[:, 7600:], atol=1e-18
    )
    for call in (mc.make_ccep_epochs, mc.LowVarianceAverage().fit):
        with pytest.warns(RuntimeWarning) as caught:
            call(raw)
        assert any("find_stim_events" in str(item.message) for item in caught)


def test_auxiliary_channels_warn():
    raw = make_raw([*NAMES, "EKG", "SpO2"])
    raw.info["bads"] = ["SpO2"]
    with pytest.warns(RuntimeWarning, match="By their names, EKG are not in the brain"):
        mc.CommonMedian().fit(raw)


def test_contacts_typed_eeg_beside_typed_ones():
    raw = noted(NAMES, "P1-P2", types=["eeg"] * 12 + ["seeg"] * 6)
    epochs = mc.make_ccep_epochs(raw)
    result = mc.LowVarianceAverage(picks=NAMES, verbose="error").fit(epochs).results_["P1-P2"]
    assert sorted(result.excluded) == ["P1", "P2", "P3", "P4"]


def test_repeated_names():
    with pytest.warns(RuntimeWarning, match="not unique"):
        raw = noted([*NAMES, "Q3", "Q3"], "Q3-Q4")
    assert not [pair for pair in mc.Bipolar(verbose="error").fit(raw).pairs_ if "Q3" in pair]
    row = mc.CommonAverage(n_neighbors=0).fit(raw).get_matrix("Q3-Q4").loc["P1"]
    assert list(row.index[row == 0]) == ["Q3-0", "Q4", "Q3-1", "Q3-2"]


@pytest.mark.parametrize("form", ["H{}{:02}", "H{}{}", "H{}_{}", "H{}-{:02}+"])
def test_leads_that_end_in_a_digit(form):
    names = [form.format(lead, k) for lead in (1, 2, 3) for k in range(1, 7)]
    groups = mc.make_reference("shaft").fit(make_raw(names)).estimators_
    assert [estimator.ch_names_ for estimator in groups.values()] == [
        names[:6],
        names[6:12],
        names[12:],
    ]


@pytest.mark.parametrize("mark", ["p", ""])
def test_a_renamed_lead_warns(mark):
    epochs = mc.make_ccep_epochs(noted([name.replace("Q", "Q'") for name in NAMES], "Q'1-Q'2"))
    epochs.load_data().rename_channels(lambda name: name.replace("'", mark))
    with pytest.warns(RuntimeWarning, match=rf"Q'1 \(Q{mark}1\?\)"):
        mc.CommonAverage().fit(epochs)


@pytest.mark.parametrize("kind", [mc.Bipolar, mc.Laplacian, lambda: mc.Grouped(mc.Bipolar())])
def test_the_reference_contact_is_used(kind):
    raw = make_raw(NAMES)
    expected = kind().fit_transform(raw)
    out = kind().fit_transform(raw.set_eeg_reference(["R2"], ch_type="seeg"))
    assert out.info["bads"] == []
    assert_allclose(out.get_data(), expected.get_data(), atol=1e-18)


def test_units_in_cyrillic():
    note = read_note("стим A1-A2 2,5 мА 1 Гц 300 мкс", Layout(["A1", "A2", "A3"]))
    assert (note.contacts, note.current, note.rate, note.width) == (("A1", "A2"), 0.0025, 1, 3e-4)


@pytest.mark.parametrize(
    "current", ["1,500 uA", "1 500 uA", "1.500 µA", "1·5 mA", "n=20,1.5mA", "x10,1.5 mA"]
)
def test_commas_and_points_that_are_no_decimal_marks(current):
    assert read_note(f"A1-A2 {current}", Layout(["A1", "A2", "A3"])).current == 0.0015


@pytest.mark.parametrize(
    "rest",
    ["2 - 3 mA", "ramp 2 to 3 mA", "3->5 mA", "0_5mA", "1, 2, 3 mA", "2/4/6 mA", "4 mA not done"],
)
def test_no_current_is_taken_from_a_list_or_a_cancelled_note(rest):
    assert np.isnan(read_note(f"A1-A2 {rest}", LAYOUT).current)
    assert read_note("A1-A2 block 2, 3 mA", LAYOUT).current == 0.003


@pytest.mark.parametrize(
    "rest",
    [
        "0. 5 mA",
        "3;4 mA",
        "3 mA to 4",
        "3 mA -> 4",
        "+1 mA",
        "Hz 1 mA 3",
        "1 5 mA",
        "Freq 1 mA 3",
        "PW 300 mA=3",
    ],
)
def test_a_part_of_a_current_is_no_current(rest):
    raw = noted(NAMES, f"Q1-Q2 {rest}")
    with pytest.warns(RuntimeWarning, match="give no single current"):
        epochs = mc.make_ccep_epochs(raw)
    assert epochs.metadata["stim_current"].isna().all()


@pytest.mark.parametrize(
    "text",
    [
        *("A1-A2 4 mAmp", "A1-A2 4 mA 10 pulses", "A1-A2 @ 4 mA", "A1+ A2- 4 mA", "A1- A2+ 4 mA"),
        *(
            "A1-A2 1 Hz, 4 mA - 14:05",
            "14:05 A1-A2 4 mA",
            "increase in current to 4 mA",
            "A1-2 PW=300 I=4 mA",
        ),
    ],
)
def test_a_current_beside_other_numbers_and_words(text):
    assert read_note(text, LAYOUT).current == 0.004


def test_a_number_that_may_be_a_contact_or_a_current_gives_no_site():
    for text in ("A1-2.5mA", "A1-2 mA 3"):
        note = read_note(text, LAYOUT)
        assert note.kind == "unread" and np.isnan(note.current)
