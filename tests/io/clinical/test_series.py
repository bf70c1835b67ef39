"""Pulses that are faint, square or paired, and rhythms that are no stimulation."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_carla as mc
from mne_carla._logging import collect_warnings
from mne_carla.algorithms.pulses.series import pace
from mne_carla.conversion._figure import draw_pulses
from tests import sessions
from tests.batch.helpers import command
from tests.io.clinical.test_pulses import RATE, find, note, plain, stimulate, with_channel

SIZES = 2e-3 / (6.5 - np.arange(24))  # largest on A7 and A8


def listen(raw, **options):
    with collect_warnings() as texts:
        events = mc.find_stim_events(raw, **options)
    return events, " ".join(texts)


def clear_and_faint(heights=(80, 14), sfreq=250):
    rng = np.random.default_rng(3)
    data = sessions.noise(sfreq, 60 * len(heights), rng)
    blocks = sessions.jittered(data, sfreq, rng, heights)
    return sessions.as_raw(data, sfreq), [block.onsets for block in blocks]


def span(onsets):
    return f"from {onsets[0]:.0f} to {onsets[-1]:.0f} s"


def test_a_real_recording(shared):
    path = next((shared / "ccep_real").rglob("*.mefd"))
    truth = mc.read_stim_events(path)
    events, said = listen(mc.read_clinical_raw(path, units="uV", verbose="error"))
    assert_allclose(events["onset"], truth["onset"], atol=0.03, rtol=0)
    assert set(events["reason"]) <= {"", "no site"}
    assert (events["stim_site"] == truth["stim_site"])[events["good"]].all()
    assert "for their rhythm: from 282 to 320 s" in said


def test_a_faint_block_at_the_pace_of_the_others_is_taken():
    raw, (clear, faint) = clear_and_faint()
    events, said = listen(raw)
    assert_allclose(events["onset"], [*clear, *faint])
    assert f"for their rhythm: {span(faint)} (12 events)." in said


def test_a_faint_block_alone_needs_a_note():
    raw, (faint,) = clear_and_faint([14])
    events, said = listen(raw)
    assert events.empty
    assert f"not taken as pulses: {span(faint)}" in said
    assert_allclose(find(note(raw, (2, 0, "B1-B2 1 mA")))["onset"], faint)


def test_a_series_that_a_trigger_marks_needs_no_warning():
    raw, (faint,) = clear_and_faint([14], RATE)
    codes = np.isin(np.arange(raw.n_times), np.rint(faint * RATE)).astype(float)
    events, said = listen(note(with_channel(raw, "TTL", "stim", codes), (2, 0, "B1-B2")))
    assert (len(events), "series" in said) == (12, False)


def test_periodic_spikes_are_named_and_the_heart_is_not():
    raw, (clear, _) = clear_and_faint([80, 0])
    rng, spikes = np.random.default_rng(0), 70 + np.cumsum([3.2, 2.7, 3.0] * 4)
    beating = raw.copy()
    sessions.add_discharges(raw._data, 250, spikes, rng)
    events, said = listen(raw)
    assert_allclose(events["onset"], clear)
    assert f"not taken as pulses: {span(spikes)}" in said
    sessions.add_heartbeat(beating._data, 250, np.cumsum(rng.normal(0.85, 0.03, 138)), rng)
    events, said = listen(beating)
    assert_allclose(events["onset"], clear, atol=0.01)
    assert "series" not in said


def test_events_at_random_have_no_pace():
    rng = np.random.default_rng(0)
    chance = [pace(np.cumsum(rng.exponential(900, n))) for n in [5, 8, 12, 30] * 250]
    assert np.isfinite(chance).sum() <= 10
    assert pace(np.cumsum(rng.uniform(600, 1200, 12))) == pytest.approx(900, rel=0.15)
    assert pace(np.add.outer(np.arange(6) * 900, [0, 20]).ravel()) == 900


def test_a_first_pulse_with_a_long_tail_is_no_relay():
    raw, times = plain(40), 4 + np.cumsum([0, 2.2, 3.1, 2.5, 3.6, 2.1, 2.9, 3.3])
    lags = np.arange(RATE) / RATE
    stimulate(raw, times[:1], wave=np.exp(-lags / 0.13))
    stimulate(raw, times[1:], wave=np.exp(-lags / 0.07))
    stimulate(raw, [times[-1] + 2.5], wave=np.exp(-np.arange(6 * RATE) / RATE))
    assert_allclose(find(raw)["onset"], times, atol=0.003)


def saturated(sfreq, width, phases):
    data, times = sessions.noise(sfreq, 9, np.random.default_rng(0)), 1 + 1.3 * np.arange(6)
    levels = np.outer(5e-3 * np.sign(SIZES), np.repeat(phases, max(round(width * sfreq), 1)))
    for start in np.rint(times * sfreq).astype(int):
        data[:, start : start + levels.shape[1]] = levels
    return sessions.as_raw(data, sfreq), times


def squares(sfreq, width, phases):
    raw, times = saturated(sfreq, width, phases)
    events = find(note(raw, (0.5, 0, "A7-A8")))
    assert_allclose(events["onset"], times, atol=max(1.6 / sfreq, 0.001), rtol=0)
    assert events["good"].all()


@pytest.mark.parametrize(
    ("sfreq", "width", "phases"),
    [(2000, 0.006, [1]), (512, 0.03, [-1]), (256, 0.08, [1]), (500, 0.01, [1, -1])],
)
def test_a_square_artefact_is_one_pulse(sfreq, width, phases):
    squares(sfreq, width, phases)


@pytest.mark.slow
@pytest.mark.parametrize("phases", [[1], [1, -1]])
@pytest.mark.parametrize("sfreq", [256, 500, 1024, 4096])
def test_square_artefacts_of_any_width(sfreq, phases):
    for width in [*range(1, 22), 35, 60, 95]:
        squares(sfreq, width / 1e3, phases)


@pytest.mark.parametrize(
    ("at", "label", "length"),
    [(0, None, 0.004), (0, None, 0.6), (8, "EDGE boundary", 0), (8, "BAD_ACQ_SKIP", 1.5)],
)
def test_the_step_where_a_recording_sets_in_is_no_pulse(at, label, length):
    """It comes on the beat, has the pulses' pattern and decays at once, and a note covers it."""
    start = at + length
    times = start + 1.25 * np.arange(1, 8)
    raw = stimulate(stimulate(plain(20), times), [start], wave=0.5 ** np.arange(9))
    raw._data[:, at * RATE : round(start * RATE)] = np.nan if label else 0
    raw._data[0, -3:] = 0
    notes = [(0, 0, "A3-A4"), *([(at, length, label)] if label else [])]
    assert_allclose(find(note(raw, *notes))["onset"], times, atol=0.003)


def paired(sfreq, lag, second=1.0):
    data, times = sessions.noise(sfreq, 20, np.random.default_rng(0)), 2 + 1.7003 * np.arange(10)
    for time in times:
        for onset, height in ((time, 4), (time + lag, 4 * second)):
            first, wave = sessions.artefact(sfreq, onset, 5e-4, 0.004, True)
            sessions.add(data, first, np.outer(height * SIZES, wave))
    return sessions.as_raw(data, sfreq), times


def check_pairs(sfreq, lag, second):
    raw, times = paired(sfreq, lag, second)
    events, said = listen(note(raw, (1, 0, "A7-A8 2 mA")))
    assert list(events["reason"]) == ["paired pulses"] * 10
    assert_allclose(events["onset"], times, atol=2.5 / sfreq, rtol=0)
    assert_allclose(1 / events["stim_freq"], lag, atol=3.5 / sfreq)  # two onsets err
    assert said.startswith("There are paired pulses")


@pytest.mark.parametrize(
    ("sfreq", "lag", "second"), [(2048, 0.008, 1), (512, 0.05, 0.5), (512, 0.35, 2)]
)
def test_paired_pulses(sfreq, lag, second):
    check_pairs(sfreq, lag, second)


@pytest.mark.slow
@pytest.mark.parametrize("second", [1, 0.5, 2, -1])
@pytest.mark.parametrize("sfreq", [512, 1024, 2048])
def test_paired_pulses_at_any_lag(sfreq, second):
    for lag in (0.02, 0.03, 0.06, 0.1, 0.2, 0.25, 0.3, 0.4, 0.5):
        check_pairs(sfreq, lag, second)


def test_single_pulses_among_pairs_and_at_two_a_second_stay_single():
    firsts = np.arange(2, 18, 2.0)
    times = [*firsts, *(firsts[::2] + 0.1), *np.delete(np.arange(25, 35, 0.5), [6, 13])]
    events = find(note(stimulate(plain(40), times), (1, 38, "A3-A4")))
    assert list(events["reason"]) == ["paired pulses", ""] * 4 + [""] * 18


@pytest.mark.parametrize("lag", [0.04, 0.5])
def test_paired_pulses_keep_their_name_in_bids(tmp_path, lag):
    raw, _ = paired(512, lag)
    path = sessions.export(tmp_path / "pairs.edf", raw, [(1, None, "A7-A8 2 mA")])
    assert command("convert", path, tmp_path / "bids") == 0
    run = next((tmp_path / "bids").rglob("*.vhdr"))
    assert list(mc.read_stim_events(run)["reason"]) == ["paired pulses"] * 10
    with pytest.raises(ValueError, match=r"10 paired pulses.*duration to 0"):
        mc.read_ccep_bids(run)


def test_the_figure_shows_the_time_between_blocks():
    raw = stimulate(plain(150), [*range(12, 18), *range(100, 106)])
    raw._data[20, RATE * np.arange(50, 60)] += 4e-4  # a block that the table lacks
    raw._data[9, RATE * 40 :] += 5e-3  # and a relay, which is larger
    times = np.array([*range(12, 18), *range(100, 106)], float)
    pulses = find(raw).iloc[:0].reindex(range(12))
    pulses = pulses.assign(time=times, stim_site="A3-A4", good=True, reason="", duration=0.0)
    texts = "\n".join(text.get_text() for text in draw_pulses(raw, pulses, "run").texts)
    quiet = re.findall(r"(\S+) \(mV\)\nno pulse found, (\d+) to (\d+) s", texts)
    drawn = {second: name for name, a, b in quiet for second in range(int(a), int(b))}
    assert set(drawn) == {*range(9), *range(20, 97), *range(108, 150)}  # up to 3 s from a block
    assert drawn[55] == raw.ch_names[20]


def test_the_dropouts_of_a_headbox_are_no_pulses():
    onsets = np.arange(2, 29, 3.0)
    raw = note(stimulate(plain(30), onsets), (1, 0, "A3-A4 2mA"))
    raw._data += np.random.default_rng(0).normal(0, 4e-4, (len(raw.ch_names), 1))
    for start in (np.array([3.3, 9.7, 15.1, 27.4]) * RATE).astype(int):
        raw._data[10:, start : start + RATE // 25] = 0
    assert_allclose(mc.find_stim_events(raw)["onset"], onsets, atol=0.003)


def add_seizure(data, sfreq, start, stop, rng, rise=0.008):
    """Add discharges that grow, and slow from about 9 to 2 Hz, on a grid of eight columns.

    Each differs in height, place and steepness. ``rise`` is their usual rise time in seconds.
    """
    places = np.column_stack(np.divmod(np.arange(len(data)), 8))
    focus, reach = places[rng.integers(len(data))], rng.uniform(1, 2.5)
    lags = np.arange(-sfreq // 10, sfreq // 3) / sfreq
    time = start
    while time < stop:
        progress = (time - start) / (stop - start)
        distances = np.linalg.norm(places - focus - rng.normal(0, 0.5, 2), axis=1)
        sizes = np.exp(-0.5 * (distances / reach) ** 2) * rng.lognormal(0, 0.3, len(data))
        sizes *= (4e-4 + 8e-4 * progress) * rng.lognormal(0, 0.3)
        own = rise * rng.lognormal(0, 0.4)
        spike = np.exp(-np.abs(lags) / np.where(lags < 0, own, 2 * own))
        wave = 0.4 * np.exp(-0.5 * ((lags - 0.1) / 0.04) ** 2) - spike
        sessions.add(data, round((time + lags[0]) * sfreq), np.outer(sizes, wave))
        time += rng.lognormal(0, 0.12) / (9 - 7 * progress)


STILL_WRONG = pytest.mark.xfail(
    strict=True, reason="amid pulses, a seizure can still give false ones"
)


@pytest.mark.parametrize(
    "onsets", [[], pytest.param(2 + np.cumsum([1.3, 1.9, 1.6] * 5), marks=STILL_WRONG)]
)
def test_the_sharpest_discharges_of_a_seizure_are_no_pulses(onsets):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        data = sessions.noise(RATE, 40, rng)
        add_seizure(data, RATE, 10, 35, rng, rise=0.005)
        raw = stimulate(sessions.as_raw(data, RATE), onsets, signs=3)
        assert_allclose(find(raw)["onset"], onsets, atol=0.005)  # a discharge can move an onset


def test_a_relay_after_a_faint_block_is_no_pulse():
    raw, (clear, faint) = clear_and_faint()
    samples = np.rint(faint * 250).astype(int)
    pattern = (raw._data[:, samples] - raw._data[:, samples - 1]).mean(axis=1)
    sessions.add(raw._data, samples[-1] + 500, np.outer(2 * pattern, np.exp(-np.arange(999) / 250)))
    assert_allclose(find(raw)["onset"], [*clear, *faint])


@pytest.mark.parametrize("strict", [True, False])
def test_artefacts_on_two_contacts_need_a_strict_rhythm(strict):
    """Without one they are the pops of a loose contact, which two bipolar channels share."""
    times = np.cumsum([2] * 8 if strict else [2, 0.7, 5, 1.1, 3.2, 0.9, 6, 2.4])
    raw = plain(25)
    raw._data[4:6, np.rint(times * RATE).astype(int)] += 3e-3
    assert_allclose(find(raw)["onset"], times if strict else [], atol=0.003)
