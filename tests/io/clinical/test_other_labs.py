"""What real recorders write, and files beyond the stated limits."""

import struct
import zipfile

import mne
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mne_carla as mc
from mne_carla.core.tables import read_tsv, write_tsv
from tests.io.clinical import exports

NAMES = [f"{lead}{k}" for lead in ("RZ", "LX") for k in range(1, 5)]
DATA = np.random.default_rng(0).integers(-40, 40, (len(NAMES), 10240))
ONSETS = [2.0, 5.0, 8.0, 11.0, 14.0, 17.0]


@pytest.mark.parametrize(("trigger", "count"), [("Trigger 4", 3), ("Trigger", 6)])
def test_digital_inputs_give_pulses_that_leave_no_artefact(tmp_path, trigger, count):
    folder = exports.write_neuralynx(tmp_path, DATA, NAMES, 500, [(1, "RZ1-RZ2 2 mA")])
    with (folder / "Events.nev").open("ab") as events:
        for onset, code in zip(ONSETS, [4, 4, 4, 9, 9, 9]):
            stamp = 10**9 + round(1e6 * onset)
            events.write(struct.pack("<6xQ2xH38x128s", stamp, code, b"TTL Input on port 0"))
    raw = mc.read_clinical_raw(folder)
    pulses = mc.find_stim_events(raw, trigger=trigger)
    assert pulses["onset"].tolist() == ONSETS[:count]
    assert set(pulses["stim_site"]) == {"RZ1-RZ2"}
    with pytest.raises(ValueError, match="digital inputs are 'Trigger 4', 'Trigger 9'"):
        mc.find_stim_events(raw, trigger="Trigger 1")


@pytest.mark.parametrize(
    ("note", "second"), [("Closed relay to RZ1 and RZ2", 0.004), ("RZ1-RZ2", np.nan)]
)
def test_a_bare_number_is_a_current_only_after_a_relay(note, second):
    data = 1e-6 * DATA
    for onset in ONSETS:
        sizes = np.array([3, -3, 0.5, 0.4, 0.6, 0.3, 0.5, 0.4]) * (1 + (onset > 10)) * 1e-3
        data[:, int(500 * onset) + np.arange(2)] += np.outer(sizes, [1, -0.6])
    raw = mne.io.RawArray(data, mne.create_info(NAMES, 500, "seeg"))
    raw.set_annotations(mne.Annotations([1, 1.5, 10], 0, [note, "2", "4"]))
    currents = mc.find_stim_events(raw, verbose="error")["stim_current"]
    assert_allclose(currents, np.repeat([second / 2, second], 3))


def test_one_neuralynx_channel_lacks_samples(tmp_path):
    folder = exports.write_neuralynx(tmp_path, DATA, NAMES, 500)
    content = bytearray((file := folder / "CSC000.ncs").read_bytes())
    struct.pack_into("<I", content, 2**14 + 2 * 1044 + 16, 500)
    file.write_bytes(content)
    expected = 1e-6 * DATA
    expected[0, 1524:1536] = np.nan
    assert_allclose(mc.read_clinical_raw(folder).get_data(NAMES), expected)


def test_a_stated_unit_is_overruled_only_with_a_warning(tmp_path):
    path = exports.write_edf(tmp_path, DATA[:, :1000], NAMES, 500, unit=b"mV")
    with pytest.warns(RuntimeWarning, match="mV"):
        assert_allclose(mc.read_clinical_raw(path, units="uV").get_data(), 1e-6 * DATA[:, :1000])


def test_types_count_before_the_rate_is_chosen_and_a_lone_sensor_is_no_contact(tmp_path):
    path = exports.write_edf(tmp_path, DATA[:6, :1000], [*NAMES[:4], "xAIR1", "Amy_a"], 500)
    kinds = mc.read_clinical_raw(path, types={"Amy_a": "seeg"}).get_channel_types()
    assert kinds == ["seeg"] * 4 + ["misc", "seeg"]


def test_persyst_counts_more_waveforms_than_it_names(tmp_path):
    exports.write_persyst(tmp_path, DATA, NAMES, 500, plain=True)
    layout = tmp_path / "a.lay"
    layout.write_bytes(layout.read_bytes().replace(b"LX4-Ref=8\r\n", b""))
    with pytest.warns(RuntimeWarning, match="counts 8 waveforms"):
        assert_allclose(mc.read_clinical_raw(layout).get_data(), 1e-6 * DATA[:7])


@pytest.mark.parametrize(
    ("rows", "limit"),
    [
        ("A1,1,2,3," + "x" * 20_001, "20,000 characters in one cell"),
        ("A1,1,2,3" + ",7" * 1000, "1,000 columns"),
        ("A1,1,2,3\n" * 300_000, "1,000,000 cells"),
    ],
    ids=["cell", "columns", "cells"],
)
def test_a_table_beyond_the_limits(tmp_path, rows, limit):
    (tmp_path / "p.csv").write_text(f"name,x,y,z\n{rows}")
    with pytest.raises(ValueError, match=f"p.csv has more than {limit}"):
        mc.read_electrodes(tmp_path / "p.csv")


def test_a_workbook_that_unpacks_beyond_the_limit(tmp_path):
    openpyxl.Workbook().save(path := tmp_path / "p.xlsx")
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/media/image1.bmp", bytes(100_000_001))
    with pytest.raises(ValueError, match=r"p.xlsx has more than 100,000,000 bytes"):
        mc.read_electrodes(path)


@given(st.text("=+-@'(1a/n.", min_size=1, max_size=6))
def test_text_comes_back_and_is_never_a_formula(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "guarded.tsv"
    write_tsv(path, pd.DataFrame({text: [text]}), path.parent)
    for cell in path.read_text().split():
        assert cell[0] not in "=+-@" or np.isfinite(float(cell))
    assert read_tsv(path, {}).to_dict("list") == {text: [text]}


def stimulated(offsets, notes):
    data = 1e-6 * DATA
    for time in np.add.outer(ONSETS, offsets).ravel():
        sizes = np.array([3, -3, 0.5, 0.4, 0.6, 0.3, 0.5, 0.4]) * 1e-3
        data[:, round(500 * time) + np.arange(2)] += np.outer(sizes, [1, -0.6])
    raw = mne.io.RawArray(data, mne.create_info(NAMES, 500, "seeg"))
    return raw.set_annotations(mne.Annotations([t for t, _ in notes], 0, [x for _, x in notes]))


@pytest.mark.parametrize("trigger", ["Trigger 1", "notes"])
def test_a_trigger_that_starts_a_train_is_no_single_pulse(trigger):
    text = "RZ1-RZ2 2 mA" if trigger == "notes" else trigger
    raw = stimulated(np.arange(25) / 50, [(onset, text) for onset in ONSETS])
    pulses = mc.find_stim_events(raw, trigger=trigger, verbose="error")
    assert pulses["reason"].tolist() == ["block of pulses"] * 6
    assert_allclose(pulses[["duration", "stim_freq"]], [[0.5, 50]] * 6, rtol=0.02)


@pytest.mark.parametrize("times", [(0.5, 1, 1.5), (0.5, 1.5, 1)])
def test_a_current_holds_beside_the_note_that_starts_the_stimulation(times):
    texts = ["Closed relay to RZ1 and RZ2", "3", "Start Stimulation from RZ1 to RZ2"]
    pulses = mc.find_stim_events(stimulated([0], list(zip(times, texts))))
    assert pulses["stim_current"].tolist() == [0.003] * 6


def test_a_renamed_persyst_file_does_not_take_another_ones_samples(tmp_path):
    exports.write_persyst(tmp_path, DATA, NAMES, 500, plain=True)
    for ending in ("lay", "dat"):
        (tmp_path / f"b.{ending}").write_bytes((tmp_path / f"a.{ending}").read_bytes())
    with pytest.raises(ValueError, match=r"names a\.dat as its samples, but b\.dat"):
        mc.read_clinical_raw(tmp_path / "b.dat")


def test_a_type_is_for_one_of_two_leads_that_differ_in_case(tmp_path):
    names = [f"{lead}{k}" for lead in ("TP", "Tp") for k in range(1, 5)]
    path = exports.write_edf(tmp_path, DATA[:, :1000], names, 500)
    kinds = mc.read_clinical_raw(path, types={"TP": "seeg", "Tp": "misc"}).get_channel_types()
    assert kinds == ["seeg"] * 4 + ["misc"] * 4


def test_pairs_of_several_widths_under_one_trigger_each():
    raw = stimulated([0], [(1, "RZ1-RZ2 2 mA"), *((onset, "Trigger 1") for onset in ONSETS)])
    for onset, width in zip(ONSETS, [10, 10, 15, 15, 20, 20]):
        start = round(500 * onset)
        raw[:, start + width : start + width + 2] = raw[:, start : start + 2][0]
    pulses = mc.find_stim_events(raw, trigger="Trigger 1", verbose="error")
    assert pulses["reason"].tolist() == ["paired pulses"] * 6


def test_a_trigger_that_is_far_from_its_artefact():
    raw = stimulated([0], [(1, "RZ1-RZ2 2 mA"), *((onset + 0.1, "Trigger 1") for onset in ONSETS)])
    with pytest.warns(RuntimeWarning, match="no stimulus artefact within 50 ms, and 6 artefacts"):
        mc.find_stim_events(raw, trigger="Trigger 1")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("later", "growth", "current"),
    [
        ("RZ1-RZ2 6", 3, np.nan),
        ("RZ1-RZ2 5-6 mA", 3, np.nan),
        ("6", 3, 0.006),
        ("increased to 3", 1.4, 0.003),
        ("7", 1, 0.002),  # a symptom's rating
        ("1 Hz", 1, 0.002),
    ],
)
def test_a_closed_relay_makes_up_no_current(later, growth, current):
    data, onsets = 1e-6 * DATA, np.arange(3, 15)
    for onset in onsets:
        sizes = np.array([3, -3, 0.5, 0.4, 0.6, 0.3, 0.5, 0.4]) * (growth if onset > 8 else 1)
        data[:, 500 * onset + np.arange(2)] += np.outer(1e-3 * sizes, [1, -0.6])
    raw = mne.io.RawArray(data, mne.create_info(NAMES, 500, "seeg"))
    notes = ["Closed relay to RZ1 and RZ2", "RZ1-RZ2 2 mA", later]
    pulses = mc.find_stim_events(raw.set_annotations(mne.Annotations([1, 2, 8.5], 0, notes)))
    assert_allclose(pulses["stim_current"], np.repeat([0.002, current], 6))
    assert set(pulses["stim_site"]) == {"RZ1-RZ2"}


@pytest.mark.parametrize(
    ("notes", "message"),
    [
        ({2: "1", 12: "4 no AD", 20: "Opened relay"}, "change in size"),
        ({12: "Closed relay to RZ1 and RZ2"}, "change in size"),
        ({8.6: "1", 19.6: "4"}, "typed after its block"),
    ],
)
def test_the_artefacts_check_the_currents_of_a_sites_blocks(notes, message):
    data = 1e-6 * DATA
    for onset in [*range(3, 9), *range(14, 20)]:
        sizes = np.array([3, -3, 0.5, 0.4, 0.6, 0.3, 0.5, 0.4]) * (4 if onset > 9 else 1)
        data[:, 500 * onset + np.arange(2)] += np.outer(1e-3 * sizes, [1, -0.6])
    raw = mne.io.RawArray(data, mne.create_info(NAMES, 500, "seeg"))
    notes = {1: "Closed relay to RZ1 and RZ2"} | notes
    with pytest.warns(RuntimeWarning) as caught:
        mc.find_stim_events(raw.set_annotations(mne.Annotations([*notes], 0, [*notes.values()])))
    assert any(message in str(warning.message) for warning in caught)


def test_one_contact_that_the_artefacts_contradict():
    with pytest.warns(RuntimeWarning, match="artefacts do not fit these notes"):
        mc.find_stim_events(stimulated([0], [(1, f"{NAMES[-1]} 3 mA")]))


def test_a_new_current_that_the_artefacts_do_not_show():
    notes = [(1, "RZ1-RZ2 1 mA"), (ONSETS[2] + 0.5, "RZ1-RZ2 3 mA")]
    with pytest.warns(RuntimeWarning, match="but the artefacts keep their size"):
        mc.find_stim_events(stimulated([0], notes))


@pytest.mark.parametrize("weak", [slice(1), slice(11, None), slice(4, 8)], ids=str)
def test_one_pulse_or_the_middle_of_a_block_at_another_current(weak):
    data, heights = 1e-6 * DATA, np.ones(12)
    heights[weak] = 0.4
    for onset, height in enumerate(heights, start=3):
        sizes = np.array([9, -9, 1.5, 1.2, 1.8, 1, 1.5, 1.2]) * height
        data[:, 500 * onset + np.arange(2)] += np.outer(1e-3 * sizes, [1, -0.6])
    raw = mne.io.RawArray(data, mne.create_info(NAMES, 500, "seeg"))
    with pytest.warns(RuntimeWarning, match="change in size"):
        mc.find_stim_events(raw.set_annotations(mne.Annotations(1, 0, "RZ1-RZ2 5 mA")))


def test_a_recording_without_samples(tmp_path):
    exports.write_nicolet(tmp_path, DATA[:, :0], NAMES, 500)
    with pytest.raises(ValueError, match="holds no samples"):
        mc.read_clinical_raw(next(tmp_path.glob("*.head")))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("first", "between", "column"),
    [("300 us", ["500 us"], "pulse_width"), ("50 Hz", [], "stim_freq")],
)
def test_a_later_block_inherits_no_setting_that_has_changed(first, between, column):
    data = 1e-6 * DATA
    for onset in [*range(3, 9), *range(14, 20)]:
        sizes = np.array([3, -3, 0.5, 0.4, 0.6, 0.3, 0.5, 0.4]) * (2 if onset > 9 else 1)
        data[:, 500 * onset + np.arange(2)] += np.outer(1e-3 * sizes, [1, -0.6])
    raw = mne.io.RawArray(data, mne.create_info(NAMES, 500, "seeg"))
    notes = [f"RZ1-RZ2 2 mA {first}", *between, "4 mA"]
    raw.set_annotations(mne.Annotations([1, 11, 12][: len(notes)], 0, notes))
    assert mc.find_stim_events(raw)[column].tail(6).isna().all()


@pytest.mark.parametrize("label", ["-", ".", "", "SpO2", "DC"])
def test_inputs_that_share_a_label_are_no_contacts(tmp_path, label):
    names = [*NAMES, label, label]
    path = exports.write_edf(tmp_path, np.vstack([DATA, DATA[:2]])[:, :1000], names, 500)
    raw = mc.read_clinical_raw(path)
    assert raw.get_channel_types() == ["seeg"] * len(NAMES) + ["misc"] * 2
    assert not any(name.startswith("--") for name in raw.ch_names)


def test_noted_trains_of_which_only_the_starts_show():
    pulses = mc.find_stim_events(stimulated([0], [(1, "RZ1-RZ2 1 mA 50 Hz 2 s")]))
    assert not pulses["good"].any() and set(pulses["duration"]) == {2}


@pytest.mark.parametrize("vendor", ["neuralynx", "blackrock"])
@pytest.mark.parametrize(
    ("active", "rest", "seconds"),
    [(1, 0, 0.02), (1, 0, 2.5), (65281, 65280, 0.02), (0, 1, 0.02), (65534, 65535, 0.3)],
)
def test_a_pulse_is_where_the_port_leaves_its_rest(tmp_path, vendor, active, rest, seconds):
    path = getattr(exports, f"write_{vendor}")(tmp_path, DATA, NAMES, 500, [(1, "RZ1-RZ2 2 mA")])
    with next(tmp_path.rglob("*.nev")).open("ab") as events:
        for time, code in sorted(
            [(t, active) for t in ONSETS] + [(t + seconds, rest) for t in ONSETS]
        ):
            if vendor == "blackrock":
                events.write(struct.pack("<IH2xH98x", round(3e4 * (7 + time)), 0, code))
            else:
                text = b"TTL Input on port 0 value (0x%04X)." % code
                events.write(struct.pack("<6xQ2xH38x128s", 10**9 + round(1e6 * time), code, text))
    raw = mc.read_clinical_raw(path)
    assert set(raw.annotations.description) == {"RZ1-RZ2 2 mA", f"Trigger {active}"}
    assert mc.find_stim_events(raw, trigger=f"Trigger {active}")["onset"].tolist() == ONSETS


@pytest.mark.filterwarnings("ignore:.*some pulses have an artefact and others")
def test_a_code_without_any_artefact_among_those_of_pulses():
    codes = [(t, f"Trigger {2 + 2 * (t > 10)}") for t in ONSETS]
    raw = stimulated([0], [(1, "RZ1-RZ2 2 mA"), *codes, (19, "Trigger 9")])
    with pytest.warns(RuntimeWarning, match=r"1 onset of Trigger 9.*no stimulus artefact"):
        mc.find_stim_events(raw)


def test_a_rate_with_a_slash_is_unknown():
    pulses = mc.find_stim_events(stimulated([0], [(1, "RZ1-RZ2 2 mA 1/3 Hz")]))
    assert pulses["stim_freq"].isna().all()
    assert pulses["stim_current"].tolist() == [0.002] * 6


def test_a_relay_that_closes_again_on_the_same_pair():
    relay = "Closed relay to RZ1 and RZ2"
    notes = [(0.5, relay), (1, "2"), (9, "Opened relay"), (9.5, relay), (10, "2")]
    pulses = mc.find_stim_events(stimulated([0], notes))
    assert set(pulses["site_source"]) == {"note"} and set(pulses["stim_current"]) == {0.002}


def test_a_number_just_before_the_relay_closes_is_not_passed_over():
    notes = [(0.5, "5"), (1, "Closed relay to RZ1 and RZ2")]
    with pytest.warns(RuntimeWarning, match="'5' at 0 s"):
        pulses = mc.find_stim_events(stimulated([0], notes))
    assert set(pulses["stim_site"]) == {"RZ1-RZ2"} and pulses["stim_current"].isna().all()


def test_units_are_for_every_electrode_of_a_file_without_any(tmp_path):
    names = [*NAMES[:4], "EMG1", "ECG", "Cz", "SpO2"]
    path = exports.write_edf(tmp_path, DATA[:, :1000], names, 500, unit=b"")
    found = mc.read_clinical_raw(path, units="uV").get_data()
    assert_allclose(found, DATA[:, :1000] * np.c_[[1e-6] * 7 + [1]], atol=1e-9)


def test_another_line_of_the_port_goes_high_and_stays(tmp_path):
    folder = exports.write_neuralynx(tmp_path, DATA, NAMES, 500, [(1, "RZ1-RZ2 2 mA")])
    changes = [(t + lag, 2 * (t > 9) + bit) for t in ONSETS for lag, bit in ((0, 1), (0.02, 0))]
    with (folder / "Events.nev").open("ab") as events:
        for time, code in sorted([*changes, (9, 2)]):
            stamp = 10**9 + round(1e6 * time)
            events.write(struct.pack("<6xQ2xH38x128s", stamp, code, b"TTL Input on port 0"))
    pulses = mc.find_stim_events(mc.read_clinical_raw(folder), trigger="Trigger 1")
    assert pulses["onset"].tolist() == ONSETS


def test_all_codes_may_be_one():
    raw = stimulated([0], [(1, "RZ1-RZ2 2 mA"), *((onset, "Trigger 7") for onset in ONSETS)])
    assert set(mc.find_stim_events(raw, trigger="Trigger")["onset_source"]) == {"Trigger 7"}


def test_a_relay_a_current_and_a_rate_in_three_notes():
    notes = [(0.5, "Closed relay to RZ1 and RZ2"), (1, "3 mA"), (1.5, "0.33 Hz")]
    pulses = mc.find_stim_events(stimulated([0], notes))
    assert set(pulses["site_source"]) == {"note"} and set(pulses["stim_current"]) == {0.003}


def test_an_unusually_high_number_after_a_relay_is_not_passed_over():
    notes = [(0.5, "Closed relay to RZ1 and RZ2"), (1, "18"), (10, "24")]
    with pytest.warns(RuntimeWarning, match="'24'"):
        mc.find_stim_events(stimulated([0], notes))
