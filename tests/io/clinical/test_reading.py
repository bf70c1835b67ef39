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
    if kind in ("micromed", "persyst"):
        assert (list(raw.annotations.onset), list(raw.annotations.description)) == (
            [2.5],
            ["RZ1-2 3mA"],
        )


def test_a_micromed_file_in_parts(tmp_path):
    path = exports.write_micromed(tmp_path, DATA, NAMES, 1000, [(40, "réveil")], cut_at=30000)
    raw = mc.read_clinical_raw(path)
    assert_allclose(raw.get_data(start=29990, stop=30010) * 1e6, DATA[:, 29990:30010])
    marks = {mark["description"]: mark["onset"] for mark in raw.annotations}
    assert marks == {"BAD boundary": 30, "EDGE boundary": 30, "réveil": 40}


@pytest.mark.parametrize("kind", [".edf", ".vhdr", ".trc"])
def test_a_truncated_file(tmp_path, kind):
    if kind == ".trc":
        path = exports.write_micromed(tmp_path, DATA, NAMES, 1000)
    else:
        WRITERS[kind](path := tmp_path / f"a{kind}", DATA, NAMES, 1000)
    file = path.with_suffix(".eeg") if kind == ".vhdr" else path
    file.write_bytes(file.read_bytes()[:700_001])
    with pytest.raises(ValueError, match=r"truncated: it has 700001 bytes.*--allow-truncated"):
        mc.read_clinical_raw(path)
    raw = mc.read_clinical_raw(path, allow_truncated=True, verbose="error")
    assert_allclose(raw.get_data()[:, :37000] * 1e6, DATA[:, :37000])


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
