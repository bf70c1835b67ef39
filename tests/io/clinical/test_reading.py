"""Clinical exports: their formats, names and types."""

import pickle

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mne_carla as mc
from mne_carla.core.labels import classify, plain_names
from tests.helpers import make_raw
from tests.io.clinical import exports
from tests.writers import WRITERS, write_edf

NAMES = [*(f"{lead}{k}" for lead in ("RZ", "LX") for k in range(1, 5)), "EKG"]
DATA = np.random.default_rng(0).integers(-300, 300, (9, 64000))
NATIVE = ["micromed", "persyst", "nihon", "blackrock", "neuralynx"]


@pytest.mark.parametrize("kind", [*WRITERS, *NATIVE])
def test_formats(tmp_path, kind):
    if kind in NATIVE:
        path = getattr(exports, f"write_{kind}")(tmp_path, DATA, NAMES, 1000, [(2.5, "RZ1-2 3mA")])
    else:
        path = tmp_path / f"a_raw{kind}"
        WRITERS[kind](path, DATA, NAMES, 1000, **{"unit": b"uV"} if kind == ".mefd" else {})
    raw = mc.read_clinical_raw(path)
    assert (raw.preload, raw.info["subject_info"], raw.info["meas_date"]) == (False, None, None)
    assert raw.get_channel_types(NAMES) == ["seeg"] * 8 + ["ecg"]
    found = pickle.loads(pickle.dumps(raw)).get_data(NAMES, 700, 9000)
    assert_allclose(found * 1e6, DATA[:, 700:9000], atol=0.06)
    if kind in NATIVE:
        assert (list(raw.annotations.onset), list(raw.annotations.description)) == (
            [2.5],
            ["RZ1-2 3mA"],
        )


@given(
    st.sampled_from(["LA", "B'", "12Rd", "RB-M"]),
    st.sampled_from(
        [
            "{}",
            "EEG {}",
            "EEG {}-Ref",
            "POL {}",
            "{}-REF",
            "SEEG {}-Ref1",
            "{}+",
            "{}..",
            "EEG {}-G2",
            "{}-Avg",
            "EEG {} - AVE",
            "{}-Cz",
            "{}-AVG Ref",
            "{} (Ref)",
            "{}-(M1+M2)/2",
            "{}_LE",
            "{}-A1A2",
        ]
    ),
    st.sampled_from(["", " "]),
)
def test_decoration_is_stripped(lead, form, space):
    labels = [form.format(f"{lead}{space}{k}") for k in range(1, 12)]
    assert plain_names(labels) == [f"{lead}{k}" for k in range(1, 12)]
    assert set(classify(labels)) == {"contact"}


def lead(name, first, last):
    return " ".join(f"{name}{k}" for k in range(first, last + 1))


@pytest.mark.parametrize(
    "expected",
    [
        {
            "contact": f"{lead('F', 1, 8)} {lead('C', 1, 10)} {lead('O', 1, 4)}",
            "scalp EEG": "Fz Cz",
        },
        {
            "contact": lead("LA", 1, 8),
            "scalp EEG": "Fp1 Fp2 F3 F4 F7 F8 C3 C4 O1 O2 A1 A2 Cz " + lead("T", 1, 6),
        },
        {"contact": lead("LA", 1, 8), "unused input": lead("C", 9, 40), "DC input": "DC1 DC02"},
        {"grid": lead("C", 1, 32), "contact": lead("IH", 1, 6), "unused input": "el039 el040"},
        {"contact": lead("Ch", 1, 40), "ECG": "ECG+ EKG2 ECGL", "trigger": "TRIG Status"},
        {
            "contact": "A1 A2 B1 B2 B3",
            "oximetry": "SpO2 Pleth",
            "other": "MKR1+ xyz+ $A1 BP1 E LAT1 LAT2",
        },
        {"contact": "A1-A2 A2-A3 A3-A4 B1-B2 B2-B3", "ECG": "ECG1-ECG2", "EMG": "EMG1-EMG2"},
    ],
)
def test_kinds_of_channel(expected):
    pairs = [(label, kind) for kind, labels in expected.items() for label in labels.split()]
    labels = [label for label, _ in pairs]
    assert list(zip(labels, classify(labels))) == pairs


def test_real_channel_lists(shared):
    for path in (shared / "fields").glob("*.npz"):
        labels = np.load(path)["exported_names"].tolist()
        assert [kind == "contact" for kind in classify(labels)] == [n[0].isdigit() for n in labels]
    raw = mc.read_clinical_raw(shared / "background" / "seeg.edf")
    assert [kind == "seeg" for kind in raw.get_channel_types()] == ["'" in n for n in raw.ch_names]


def test_the_user_is_told_and_can_overrule(tmp_path, capsys):
    write_edf(path := tmp_path / "a.edf", DATA, [f"POL {name}" for name in NAMES], 1000)
    raw = mc.read_clinical_raw(
        path, types={"LX4": "emg", "lx": "ECOG", "POL RZ1": "misc"}, verbose=True
    )
    assert raw.get_channel_types() == ["misc", *["seeg"] * 3, *["ecog"] * 3, "emg", "ecg"]
    assert "1 ecg (ECG): EKG" in capsys.readouterr().out
    for types, message in [
        ({"RZZ": "seeg"}, "no channel or lead 'RZZ'"),
        ({"RZ": "depth"}, "one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            mc.read_clinical_raw(path, types=types)


def test_files_that_cannot_be_used(tmp_path):
    write_edf(path := tmp_path / "a.edf", DATA[:3], ["Fz", "Cz", "EKG"], 1000)
    with pytest.raises(ValueError, match=r"no channel that is named like a contact.*2 eeg.*--type"):
        mc.read_clinical_raw(path)
    with pytest.raises(ValueError, match="Export the recording as EDF"):
        mc.read_clinical_raw(path.rename(tmp_path / "a.erd"))


def test_the_types_of_a_fif_file_stay(tmp_path):
    make_raw(["G1", "G2", "E1", "E2"], types=["ecog", "ecog", "eeg", "eeg"]).save(
        tmp_path / "a_raw.fif"
    )
    assert (
        mc.read_clinical_raw(tmp_path / "a_raw.fif").get_channel_types()
        == ["ecog"] * 2 + ["eeg"] * 2
    )
    assert isinstance(mc.read_clinical_raw(tmp_path / "a_raw.fif"), mne.io.BaseRaw)


@pytest.mark.parametrize(
    "label",
    ["SaO2 X9", "Temp T1", "Resp A2", "Light L1", "Sound S2", "EP N20", "Event E1", "ERG R1"],
)
def test_a_label_that_states_another_type(label):
    kinds = classify([*(f"{lead} {k}" for lead in ("TEMP", "EP") for k in (1, 2, 3)), label])
    assert [kind == "contact" for kind in kinds] == [True] * 6 + [False]


@pytest.mark.parametrize("endings", [("-L", "-R"), ("-a", "-b"), ("", "_micro"), (" C1", " C2")])
def test_an_ending_that_tells_contacts_apart_stays(endings):
    labels = [f"A{k}{ending}" for ending in endings for k in range(1, 5)]
    assert plain_names(labels) == labels


def test_leads_that_are_named_like_other_sensors():
    labels = [
        f"{lead}{k}" for lead in ("CO", "SPO", "Temp L", "EEG Temp Ant ") for k in range(1, 5)
    ]
    assert set(classify(labels)) == {"contact"}


@pytest.mark.parametrize(
    ("endings", "message"),
    [(["-Avg", "-Avg"], "an average was subtracted"), (["-Ref1", "-G4"], "different references")],
)
def test_what_a_reference_in_the_labels_implies(tmp_path, endings, message):
    labels = [name + endings[k > 3] for k, name in enumerate(NAMES[:8])]
    with pytest.warns(RuntimeWarning, match=message):
        raw = mc.read_clinical_raw(exports.write_edf(tmp_path, DATA[:8, :2000], labels, 1000))
    assert (raw.ch_names, set(raw.get_channel_types())) == (NAMES[:8], {"seeg"})


def test_leads_that_differ_only_in_an_accent(tmp_path):
    labels = [f"{letter}{k}" for letter in "OÖ" for k in range(1, 5)]
    notes = [(1, "ö1-Ö2 3 mA, Miljö 2"), (1.5, "O1-O2")]
    path = exports.write_edf(tmp_path, DATA[:8, :2000], labels, 1000, notes)
    raw = mc.read_clinical_raw(path, types={"Ö": "ecog"})
    assert raw.copy().pick("ecog").ch_names == ["Ox1", "Ox2", "Ox3", "Ox4"]
    assert list(raw.annotations.description) == ["Ox1-Ox2 3 mA, Miljö 2", "O1-O2"]


def test_an_export_that_is_partly_bipolar_warns(tmp_path):
    labels = [*(f"A{k}" for k in range(1, 7)), "B1-B2", "B2-B3", "B3-B4"]
    with pytest.warns(RuntimeWarning, match="B1-B2, B2-B3, B3-B4 are bipolar already"):
        mc.read_clinical_raw(exports.write_edf(tmp_path, DATA[:, :2000], labels, 1000))
