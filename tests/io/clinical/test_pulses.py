"""Finding pulses and their sites."""

import tracemalloc

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_carla as mc
from tests import sessions
from tests.recorded import HELD_OUT
from tests.writers import write_edf

NAMES, RATE = sessions.NAMES[:24], 500


def plain(seconds=60, seed=0):
    data = sessions.noise(RATE, seconds, np.random.default_rng(seed))
    return mne.io.RawArray(data, mne.create_info(NAMES, RATE, "seeg"))


def stimulate(raw, times, row=2, wave=(1, -0.5), signs=1):
    """Add artefacts that are largest on the contacts ``row`` and ``row + 1``."""
    offsets = row + 0.5 - np.arange(24)
    sizes = 2e-3 * np.sign(offsets) / np.abs(offsets)
    for time, sign in np.broadcast(times, signs):
        sessions.add(raw._data, round(time * RATE), np.outer(sign * sizes, wave))
    return raw


def note(raw, *notes):
    return raw.set_annotations(mne.Annotations(*zip(*notes)))


def with_channel(raw, name, kind, values):
    extra = mne.io.RawArray([values], mne.create_info([name], RATE, kind))
    return raw.add_channels([extra], force_update_info=True)


def find(raw, **options):
    return mc.find_stim_events(raw, verbose="error", **options)


@pytest.mark.parametrize("state", ["huge", "clipped", "flat"])
@pytest.mark.parametrize("sfreq", [512, 2048])
def test_pulses_among_spikes_and_relays(sfreq, state):
    raw, blocks = sessions.simulated(sfreq, 1, stimulated=state)
    with pytest.warns(RuntimeWarning, match="inferred from the artefacts|is unknown"):
        events = mc.find_stim_events(raw)
    assert sessions.score(events, blocks, sfreq) == (40, 40, 0)
    for block, k in zip(blocks, range(0, 40, 10)):
        assert set(events["stim_site"][k : k + 10]) <= {"-".join(block.contacts), "n/a"}
    assert (events["site_source"] == "inferred").mean() >= 0.75
    assert_array_equal(events["good"], events["site_source"] == "inferred")


@pytest.mark.slow
def test_accuracy_in_real_background(shared):
    runs = [sessions.simulated(r, HELD_OUT + k, shared) for r in (512, 1024) for k in range(3)]
    scores = [sessions.score(find(raw), blocks, raw.info["sfreq"]) for raw, blocks in runs]
    for first in range(0, 72, 12):
        raw, blocks = sessions.recorded(shared, range(first, first + 12), HELD_OUT + first)
        scores.append(sessions.score(find(raw), blocks, 256))
    pulses, found, false = np.sum(scores, axis=0)
    assert found >= 0.995 * pulses
    assert false <= 2  # in about half an hour


@pytest.mark.parametrize("sfreq", [256, 1000])
def test_nothing_is_found_in_real_background(shared, sfreq):
    data = sessions.background(shared, sfreq, 120, np.random.default_rng(0))
    events = mc.find_stim_events(
        mne.io.RawArray(data, mne.create_info(sessions.NAMES, sfreq, "seeg"))
    )
    assert events.empty
    assert list(events)[:7] == [
        "onset",
        "stim_site",
        "stim_contacts",
        "stim_current",
        "bad_channels",
        "good",
        "reason",
    ]


def test_a_seizure_muscle_and_a_loose_contact_are_no_pulses():
    raw, rng = plain(), np.random.default_rng(1)
    sessions.add_spikes(raw._data, RATE, np.arange(5, 20, 1 / 3), rng)
    raw._data[8:14, 12000:13000] += rng.normal(0, 2e-4, (6, 1000))
    raw._data[20, rng.integers(0, 30000, 20)] += 3e-3
    raw._data[:, 25000:25700] = np.nan
    assert find(raw).empty
    assert_allclose(find(stimulate(raw, np.arange(30, 40.0)))["onset"], np.arange(30, 40))


def test_trains_and_bursts_are_listed():
    raw = stimulate(
        plain(),
        [*range(2, 8), *np.arange(15, 20, 0.02), *np.arange(30, 30.09, 0.02), *range(40, 44)],
    )
    raw = note(raw, (1, 58, "A3-A4 2 mA"))
    events = find(raw)
    trains = events[~events["good"]]
    assert_allclose(trains[["onset", "duration", "stim_freq"]], [[15, 5, 50], [30, 0.1, 50]])
    epochs = mc.make_ccep_epochs(raw, events)
    assert (len(epochs), epochs.drop_log[6]) == (10, ("block of pulses",))


@pytest.mark.parametrize(
    ("signs", "expected"),
    [([1, -1] * 4, [1, -1] * 4), ([-1] * 4 + [1] * 4, [1] * 4 + [-1] * 4), ([1] * 8, [np.nan] * 8)],
)
def test_polarity(signs, expected):
    events = find(note(stimulate(plain(15), np.arange(2, 10.0), signs=signs), (1, 0, "A4-A3")))
    assert_array_equal(events["polarity"], expected)
    assert list(events["stim_contacts"]) == ["A3,A4" if s < 0 else "A4,A3" for s in expected]
    assert set(events["stim_site"]) == {"A3-A4"}


def three_blocks():
    raw = plain()
    for start, row in ((5, 2), (20, 10), (40, 17)):
        stimulate(raw, start + np.arange(8.0), row)
    return raw


@pytest.mark.parametrize(
    ("notes", "noted"),
    [
        (
            [(3, 0, "A3-4 1mA"), (18, 0, "B3-4 2mA"), (25, 0, "spikes D5-D6"), (39, 0, "D2-3")],
            "nnn",
        ),
        ([(6.5, 0, "A3-4 1mA"), (22.5, 0, "B3-4 2mA"), (40.01, 0, "D2-3")], "nnn"),
        ([(3, 0, "A3-4 1mA"), (39, 0, "D2-3")], "nin"),
        ([(3, 0, "Stim start A3-A4 1mA"), (13, 0, "Stim stop"), (19, 9, "B3-B4")], "nni"),
    ],
    ids=["early", "late", "one missing", "ended"],
)
def test_each_block_gets_its_note(notes, noted):
    events = find(note(three_blocks(), *notes))
    assert list(events["stim_site"]) == list(np.repeat(["A3-A4", "B3-B4", "D2-D3"], 8))
    assert "".join(source[0] for source in events["site_source"]) == "".join(
        np.repeat(list(noted), 8)
    )
    assert set(events["stim_current"][:8]) == {0.001}
    assert events["stim_current"][events["site_source"] != "note"].isna().all()


def test_notes_that_do_not_fit_warn():
    raw = note(three_blocks(), (3, 0, "A3-4"), (18, 0, "B4-5"), (39, 0, "D2-3"), (55, 0, "D7-8"))
    with (
        pytest.warns(RuntimeWarning, match="B4-B5 at 20 s looks like B3-B4"),
        pytest.warns(RuntimeWarning, match="No pulse was found for the notes 'D7-8'"),
    ):
        assert mc.find_stim_events(raw)["stim_site"][8] == "B4-B5"


def test_an_unclear_site_stays_unknown_until_it_is_filled_in():
    raw = stimulate(plain(), np.arange(2, 10.0)).drop_channels(["A3", "A4"])
    with pytest.warns(RuntimeWarning, match="site of 8 pulses is unknown"):
        events = mc.find_stim_events(raw)
    with pytest.raises(ValueError, match=r"8 no site\. Fill in"):
        mc.make_ccep_epochs(raw, events)
    events = events.assign(stim_site="A3-A4")
    events.loc[2, ["good", "reason"]] = False, "patient moved"
    epochs = mc.make_ccep_epochs(raw, events)
    assert (len(epochs["A3-A4"]), epochs.drop_log[2]) == (7, ("patient moved",))
    with pytest.raises(ValueError, match="Correct both"):
        mc.make_ccep_epochs(raw, events.assign(stim_contacts="B1,B2"))


@pytest.mark.parametrize("lag", [0, 4])
@pytest.mark.parametrize(
    ("name", "kind", "rest", "on", "noise"),
    [("STI", "stim", 0, 8, 0), ("TRIG", "misc", 255, 254, 0), ("DC03", "misc", 0.1, -3, 0.01)],
)
def test_triggers(name, kind, rest, on, noise, lag):
    """The second block leaves no artefact."""
    times = np.array([*range(2, 12), *range(20, 26)])
    values = rest + np.random.default_rng(0).normal(0, noise, 30000)
    values[(times * RATE - lag)[:, None] + np.arange(10)] += on - rest
    raw = with_channel(stimulate(plain(), times[:10]), name, kind, values)
    raw = with_channel(raw, "DC04", "misc", (np.arange(30000) + 77) // 250 % 2)
    events = find(note(raw, (1, 0, "A3-A4"), (19, 0, "B1-B2")))
    assert_allclose(events["onset"], times)
    assert list(events["stim_site"]) == ["A3-A4"] * 10 + ["B1-B2"] * 6
    assert set(events["onset_source"]) == {name}
    assert len(find(raw, trigger=None)) == 10


def test_a_trigger_that_marks_blocks_is_not_used():
    values = np.isin(np.arange(30000), [2000, 9000, 19000]).astype(float)
    events = find(with_channel(three_blocks(), "TRIG", "stim", values))
    assert (len(events), set(events["onset_source"])) == (24, {"artefact"})


def test_pulses_without_artefacts():
    values = np.isin(np.arange(30000), [2000, 3000, 4000]).astype(float)
    raw = note(with_channel(plain(), "TRIG", "stim", values), (3, 0, "A1-A2"), (9, 0, "A1-A2"))
    with pytest.warns(RuntimeWarning, match="onsets on TRIG are taken as pulses unchecked"):
        assert list(mc.find_stim_events(raw)["onset"]) == [4, 6, 8]
    assert list(mc.find_stim_events(raw, trigger="notes")["onset"]) == [3, 9]
    with pytest.raises(ValueError, match="Did you mean 'TRIG'"):
        mc.find_stim_events(raw, trigger="TRIGG")


def test_mnes_events_and_a_cropped_recording():
    raw = note(three_blocks(), (3, 0, "A3-4"), (18, 0, "B3-4"), (39, 0, "D2-3")).crop(2)
    expected = mc.make_ccep_epochs(raw, mc.find_stim_events(raw))
    assert list(expected.events[:2, 0]) == [2500, 3000]
    for event_id in (None, expected.event_id):
        epochs = mc.make_ccep_epochs(raw, expected.events, event_id=event_id)
        assert_array_equal(epochs.events, expected.events)
        assert_array_equal(epochs.get_data(), expected.get_data())
    with pytest.raises(ValueError, match="three columns"):
        mc.make_ccep_epochs(raw, expected.events[:, 0])


def test_a_file_is_searched_in_stretches(tmp_path):
    raw = stimulate(plain(400), np.arange(4, 396, 4.0))  # each where one stretch meets the next
    write_edf(tmp_path / "a.edf", np.rint(raw.get_data() * 1e6), NAMES, RATE)
    lazy = mc.read_clinical_raw(tmp_path / "a.edf").crop(8).drop_channels(["A1"])
    expected = find(lazy.copy().load_data())
    tracemalloc.start()
    events = find(lazy)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    pd.testing.assert_frame_equal(events, expected)
    assert_allclose(events["onset"][-90:], np.arange(28, 388, 4))
    assert peak < raw.get_data().nbytes / 8


@pytest.mark.parametrize(("row", "source"), [(2, "earlier note"), (10, "n/a")])
def test_a_block_without_a_note_under_a_large_common_artefact(row, source):
    raw = stimulate(stimulate(plain(), np.arange(2, 10.0)), np.arange(30, 38.0), row)
    raw._data[:, RATE * np.r_[2:10, 30:38]] += 8e-3
    with pytest.warns(RuntimeWarning, match="no note of their own|is unknown"):
        events = mc.find_stim_events(note(raw, (1, 0, "A3-4 1mA")))
    assert list(events["site_source"]) == ["note"] * 8 + [source] * 8
    assert events["stim_current"][8:].isna().all()


def test_codes_that_do_not_fit_warn():
    raw = note(three_blocks(), (3, 0, "A3-4"), (18, 0, "B3-4"))
    events = np.array([[2500, 0, 1], [3000, 0, 3], [10000, 0, 2], [10500, 0, 2]])
    with pytest.warns(RuntimeWarning, match="after the note 'A3-4' is of B3-B4"):
        mc.make_ccep_epochs(raw, events, event_id={"A3-A4": 2, "B3-B4": 1})
    with pytest.warns(RuntimeWarning, match=r"several codes were given one site \(A3-A4\)"):
        mc.make_ccep_epochs(raw, events)
    with pytest.warns(RuntimeWarning, match="contacts of the notes 'A3-4', 'B3-4' may enter"):
        mc.CommonAverage().fit(mne.Epochs(raw, events))
