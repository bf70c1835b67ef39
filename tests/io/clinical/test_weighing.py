"""Notes against artefacts: currents, remarks, and blocks that a break cuts in two."""

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mne_carla as mc
from tests.io.clinical.test_pulses import RATE, find, note, plain, stimulate
from tests.io.clinical.test_series import listen

EVEN = np.arange(3, 27, 1.5)  # 16 pulses, of which 8 come before 14 s


def runs(events):
    """Count the pulses in a row that have one site and current, in mA."""
    rows = list(zip(events["stim_site"], (1e3 * events["stim_current"]).fillna(0).round(3)))
    starts = [k for k in range(len(rows)) if not k or rows[k] != rows[k - 1]]
    return [(*rows[k], n) for k, n in zip(starts, np.diff([*starts, len(rows)]))]


def unseen(raw):
    """Mark the contacts at the sites as bad, so that no site can be inferred."""
    raw.info["bads"] = ["A3", "A4", "A5", "B3", "B4"]
    return raw


@pytest.mark.parametrize("pause", [0, 6])
def test_a_bare_current_keeps_the_site(pause):
    raw = stimulate(stimulate(plain(40), EVEN[:8]), EVEN[8:] + pause, signs=2.5)
    raw._data[:] = raw._data.clip(-5e-3, 5e-3)
    raw = note(unseen(raw), (1, 0, "A3-A4 1mA 300us"), (14.5 + pause, 0, "I=2,5mA"))
    events = mc.find_stim_events(raw)
    assert runs(events) == [("A3-A4", 1, 8), ("A3-A4", 2.5, 8)]
    assert set(events["site_source"]) == {"note"}
    assert set(events["pulse_width"]) == {3e-4}


def test_a_current_that_follows_its_site_before_any_pulse():
    raw = note(stimulate(plain(30), EVEN), (1, 0, "A3-A4"), (2, 0, "stim 6 mA"))
    assert runs(mc.find_stim_events(raw)) == [("A3-A4", 6, 16)]


def test_a_bare_current_keeps_no_site_that_the_artefacts_deny():
    raw = stimulate(stimulate(plain(40), EVEN[:8]), EVEN[8:] + 6, row=10, signs=2)
    events, said = listen(note(unseen(raw), (1, 0, "A3-A4 1mA"), (20, 0, "2 mA")))
    assert runs(events) == [("A3-A4", 1, 8), ("n/a", 2, 8)]
    assert "'2 mA' look like stimulation" in said


@pytest.mark.parametrize(("gain", "current"), [(2, 4), (1, 2)])
def test_a_current_among_unknown_words_counts_if_the_artefacts_grow(gain, current):
    raw = stimulate(stimulate(plain(30), EVEN[:8]), EVEN[8:], signs=gain)
    events, said = listen(note(unseen(raw), (1, 0, "A3-A4 2mA"), (14, 0, "aumentado a 4 mA")))
    assert set(events["stim_site"]) == {"A3-A4"}
    assert_allclose(events["stim_current"], np.repeat([2e-3, current * 1e-3], 8))
    assert ("got its site" if gain > 1 else "overruled") in said


@pytest.mark.parametrize(
    ("text", "duration"),
    [
        ("post-décharge D2-D3 à 2 mA", 0),
        ("后放电 D2-D3 5mA", 3),
        ("naontlading D2-D3", 0),
        ("D2-D3", 0),
        ("hormigueo A3-A4 con 1 mA", 0),
    ],
)
def test_a_remark_moves_nothing(text, duration):
    raw = stimulate(plain(30), EVEN, signs=[1, -1] * 8)
    events, said = listen(note(unseen(raw), (1, 0, "A3-A4 2mA"), (14, duration, text)))
    assert runs(events) == [("A3-A4", 2, 16)]
    assert set(events["site_source"]) == {"note"}
    assert f"past the notes {text!r} at 14 s" in said


def test_a_current_after_a_remark_is_that_of_the_site():
    raw = stimulate(stimulate(plain(40), EVEN[:8]), EVEN[8:] + 6, signs=2)
    notes = (1, 0, "A3-A4 2mA"), (7, 0, "scarica D2-D3 2 mA"), (19, 0, "4 mA")
    assert runs(find(note(unseen(raw), *notes))) == [("A3-A4", 2, 8), ("A3-A4", 4, 8)]


def test_a_remark_in_a_pause_or_in_a_block_without_a_note():
    raw = stimulate(stimulate(plain(40), EVEN[:8]), EVEN[8:] + 9)
    remark = "scarica D2-D3 2 mA"
    events, said = listen(note(unseen(raw.copy()), (1, 0, "A3-A4 2mA"), (16, 0, remark)))
    assert runs(events) == [("A3-A4", 2, 8), ("A3-A4", 0, 8)]
    assert "overruled" in said
    assert runs(find(note(raw, (5, 0, remark)))) == [("A3-A4", 0, 16)]


@pytest.mark.parametrize("common", [0, 0.03])
@pytest.mark.parametrize("text", ["A4-A5 2mA", "Reizung A4-A5 2mA"])
def test_a_change_of_site_without_a_pause_is_followed(text, common):
    """The next pair differs little, and hardly at all under an artefact that all contacts share."""
    raw = stimulate(stimulate(plain(30), EVEN[:8]), EVEN[8:], row=3)
    raw._data[:, np.rint(EVEN * RATE).astype(int)] += common
    events, said = listen(note(unseen(raw), (1, 0, "A3-A4 2mA"), (14, 0, text)))
    assert runs(events) == [("A3-A4", 2, 8), ("A4-A5", 2, 8)]
    assert "overruled" not in said
    assert ("hardly change" in said) == text.startswith("Reizung")


def test_a_note_that_is_typed_early_waits_for_its_block():
    raw = stimulate(stimulate(plain(40), EVEN[:8]), EVEN[8:] + 6, row=10)
    raw = note(unseen(raw), (1, 0, "A3-A4 2mA"), (10, 0, "B3-B4 3mA"))
    assert runs(find(raw)) == [("A3-A4", 2, 8), ("B3-B4", 3, 8)]


def test_a_late_note_is_not_overruled_for_the_remark_before_it():
    notes = (1, 0, "scarica D2-D3 2 mA"), (7, 0, "A3-A4 2mA")
    events, said = listen(note(unseen(stimulate(plain(30), EVEN)), *notes))
    assert runs(events)[-1] == ("A3-A4", 2, 13)
    assert "hardly change" in said


def test_a_late_note_with_unknown_words_on_channels_that_name_their_reference():
    raw = stimulate(plain(30), EVEN).rename_channels(lambda name: f"{name}-G2")
    events = mc.find_stim_events(note(raw, (7, 0, "Reizung A3-A4 2mA")))
    assert runs(events) == [("A3-A4", 2, 16)]


def test_the_end_of_another_site_ends_no_block():
    raw = note(unseen(stimulate(plain(30), EVEN)), (1, 0, "A3-A4 2mA"), (8, 0, "D2-D3 off"))
    assert runs(mc.find_stim_events(raw)) == [("A3-A4", 2, 16)]


def joined(n_after=6, start=0.62, gain=1, row=2, duration=0):
    first = note(stimulate(plain(12), np.arange(2, 11.9, 1.1)), (1, duration, "A3-A4 2mA"))
    second = stimulate(plain(16, 1), start + 1.1 * np.arange(n_after), row, signs=gain)
    return unseen(mne.concatenate_raws([first, second]))


@pytest.mark.parametrize(
    "options", [{}, {"start": 7.3}, {"n_after": 1}, {"start": 0.1}, {"duration": 11}]
)
def test_a_block_goes_on_across_a_join(options):
    events = mc.find_stim_events(joined(**options))
    assert runs(events) == [("A3-A4", 2, 9 + options.get("n_after", 6))]
    assert events["good"].all()


def test_other_artefacts_after_a_join_are_another_block():
    assert runs(find(joined(gain=2))) == [("A3-A4", 2, 9), ("A3-A4", 0, 6)]
    assert runs(find(joined(row=10))) == [("A3-A4", 2, 9), ("n/a", 0, 6)]


def test_a_block_goes_on_across_a_gap():
    raw = stimulate(plain(70), [*EVEN[:8], *(EVEN[8:] + 40.4)])
    raw._data[:, 14 * RATE : 55 * RATE] = np.nan
    raw = note(unseen(raw), (1, 0, "A3-A4 2mA"), (14, 41, "BAD_ACQ_SKIP")).crop(0.5)
    assert runs(mc.find_stim_events(raw)) == [("A3-A4", 2, 16)]


@pytest.mark.parametrize("cell", ["B2-GND", "ref-B2", "B2,Case", "B2 - return 3 mA"])
def test_a_return_electrode_in_a_table(cell):
    events = pd.DataFrame({"onset": [1.0, 3.0], "electrical_stimulation_site": cell})
    assert set(mc.make_ccep_epochs(plain(5), events).metadata["stim_contacts"]) == {"B2"}


def test_a_silence_after_a_join_needs_the_very_same_artefacts():
    assert runs(find(joined(start=7.3, gain=1.25))) == [("A3-A4", 2, 9), ("A3-A4", 0, 6)]


def ramp(*notes):
    raw = stimulate(stimulate(plain(30), EVEN[:8]), EVEN[8:], signs=2)
    return listen(note(raw, (1, 0, "A3-A4 2mA"), *notes))


@pytest.mark.parametrize("notes", [[], [(18.5, 0, "4 mA")]])
def test_a_current_that_changes_without_its_note_warns(notes):
    assert "change in size within the blocks at 3 s" in ramp(*notes)[1]


@pytest.mark.parametrize("text", ["4 mA no AD", "no response, 4 mA"])
def test_a_step_of_a_ramp_with_its_outcome(text):
    assert runs(ramp((14.5, 0, text))[0]) == [("A3-A4", 2, 8), ("A3-A4", 4, 8)]


def test_a_remark_in_the_pause_of_a_ramp():
    raw = stimulate(stimulate(plain(40), EVEN[:8]), EVEN[8:] + 6, signs=2)
    notes = (1, 0, "A3-A4 2mA"), (15, 0, "scarica D2-D3 2 mA"), (20, 0, "4 mA")
    assert runs(listen(note(unseen(raw), *notes))[0]) == [("A3-A4", 2, 8), ("A3-A4", 4, 8)]


def test_a_note_on_another_lead_than_the_artefacts_warns():
    raw = stimulate(plain(30), EVEN)
    raw.info["bads"] = ["A3"]  # so that no pair shows
    assert "is largest on the lead A" in listen(note(raw, (1, 0, "B6-GND 2mA")))[1]
