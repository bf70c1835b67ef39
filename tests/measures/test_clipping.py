"""An amplifier at its limit is marked, stays out of our references, and is no response."""

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import mne_carla as mc
from mne_carla.simulation import simulate_ccep, write_bids
from tests.helpers import UNNAMED, make_epochs, to_raw, view
from tests.weak import null_site

pytestmark = UNNAMED

LIMIT = 3.2e-3
HELD = {"B3", "C7", "D2"}


def overloaded(sfreq=1000, trials=slice(None), decay=0.05):
    """Drive three channels beyond a limit of 16 bits, from which they recover slowly."""
    epochs, truth = simulate_ccep(
        n_channels=40, n_responsive=4, amplitude=300e-6, sfreq=sfreq, random_state=3
    )
    assert not HELD & set(truth["A1-A2"].responsive)
    recovery = np.exp(-np.abs(epochs.times) / decay) * (epochs.times >= 0)
    for name, height in zip(sorted(HELD), (2, -3, 1.6)):
        view(epochs)[trials, epochs.ch_names.index(name)] += height * LIMIT * recovery
    step = LIMIT / 2**15
    view(epochs)[:] = (view(epochs).clip(-LIMIT, LIMIT - step) / step).round() * step
    return epochs, set(truth["A1-A2"].responsive)


def marked(table):
    return set(table["channel"][table["clipped"]])


def responding(table):
    return set(table["channel"][table["significant"].fillna(False)])


@pytest.mark.parametrize("sfreq", [256, 2048])
@pytest.mark.parametrize("method", ["auto", "consensus", "median"])
def test_a_slow_recovery_is_no_response(method, sfreq):
    epochs, responsive = overloaded(sfreq)
    table = mc.detect_responses(mc.make_reference(method).fit_transform(epochs))
    assert marked(table) == HELD
    assert set(table["reason"][table["clipped"]]) == {"clipped"}
    assert responsive <= responding(table)
    assert not HELD & responding(table)


def test_a_few_clipped_trials_are_left_out():
    epochs, _ = overloaded(trials=[2, 7])
    table = mc.detect_responses(mc.ConsensusAverage().fit_transform(epochs))
    rows = table[table["clipped"]]
    assert set(rows["channel"]) == HELD
    assert rows["n_trials"].tolist() == [10] * 3
    assert rows["significant"].tolist() == [False] * 3


def test_a_limit_during_the_pulse_alone_hides_no_response():
    epochs, responsive = overloaded(trials=[])
    view(epochs)[:] = np.roll(view(epochs), 5, axis=2)  # no response starts with the pulse
    signs = np.random.default_rng(0).choice([1, 1, -1], (40, 1))
    view(epochs)[..., (epochs.times >= 0) & (epochs.times < 0.0015)] = signs * LIMIT
    with pytest.warns(RuntimeWarning, match="If they recover slowly"):
        table = mc.detect_responses(mc.make_reference("auto").fit_transform(epochs))
    assert table["clipped"].all()
    assert responsive <= responding(table)
    assert len(responding(table)) <= len(responsive) + 1
    assert table["obscured"][table["channel"].isin(responsive)].all()


@pytest.mark.parametrize("method", ["auto", "consensus"])
def test_even_a_quiet_clipped_channel_is_not_averaged(method):
    epochs, _ = overloaded(trials=[])
    (before,) = mc.make_reference(method).fit(epochs).results_.values()
    name = before.channels[0]
    view(epochs)[:, epochs.ch_names.index(name), np.abs(epochs.times - 0.001) < 0.0025] = LIMIT
    (after,) = mc.make_reference(method).fit(epochs).results_.values()
    assert name not in after.channels
    assert after.excluded[name] == "clipped"


def test_a_published_reference_warns_instead():
    with pytest.warns(RuntimeWarning, match="amplifier reached its limit are in the reference"):
        mc.LowVarianceAverage(fraction=1.0).fit(overloaded()[0])


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("bipolar", {"B2-B3", "B3-B4", "C6-C7", "C7-C8", "D1-D2", "D2-D3"}),
        ("laplacian", {"B2", "B3", "B4", "C6", "C7", "C8", "D1", "D2", "D3"}),
    ],
)
def test_a_local_reference_passes_the_mark_to_the_neighbours(method, expected):
    table = mc.detect_responses(mc.make_reference(method).fit_transform(overloaded()[0]))
    assert marked(table) == expected
    assert not expected & responding(table)


def test_marks_survive_a_file_a_subset_and_a_second_reference(tmp_path):
    epochs, _ = overloaded()
    epochs.metadata = None
    mc.make_reference("auto").fit_transform(epochs).save(tmp_path / "a_epo.fif")
    assert epochs.metadata is None
    again = mne.read_epochs(tmp_path / "a_epo.fif", preload=False)[2:10]
    assert marked(mc.detect_responses(mc.CommonMedian().fit_transform(again))) == HELD


def test_marks_survive_a_continuous_recording():
    epochs, _ = overloaded()
    raw = mc.CommonMedian().fit_transform(to_raw(epochs))
    assert marked(mc.detect_responses(mc.make_ccep_epochs(raw, tmax=0.9))) == HELD


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"highpass": 1.0}])
def test_marks_survive_a_batch_and_the_readers_filter(tmp_path, options):
    path = write_bids(overloaded(500)[0], tmp_path / "bids")
    clean = mc.make_reference("auto").fit_transform(mc.read_ccep_bids(path, **options))
    assert marked(mc.detect_responses(clean, verbose="error")) == HELD
    out = tmp_path / "out"
    mc.run_batch(path.root, out, method="auto", detect=True, report=False, **options)
    stored = mc.read_derivatives(out)
    assert marked(stored.detections) == HELD
    assert marked(mc.detect_responses(stored.read_epochs("A1-A2"), verbose="error")) == HELD


@pytest.mark.parametrize("step", [0.1e-6, 0.4e-6, 3e-6])
@pytest.mark.parametrize("sfreq", [256, 4800])
def test_recorded_signals_without_a_limit_are_not_marked(shared, sfreq, step):
    epochs = null_site(shared, 1, sfreq, decay=4)
    view(epochs)[:] = (view(epochs) / step).round() * step
    assert not mc.detect_responses(mc.CommonAverage().fit_transform(epochs))["clipped"].any()


@given(st.floats(1e-3, 0.2), st.floats(1.3, 10), st.sampled_from([-1, 1]), st.booleans())
def test_any_limit_is_found_with_or_without_a_baseline(limit, excess, sign, baseline):
    steps = np.random.default_rng(0).normal(0, 4e-6, (8, 6, 501))
    epochs = make_epochs(signal.lfilter([1], [1, -0.97], steps), 500, list("abcdef"))
    recovery = np.exp(-np.abs(epochs.times) / 0.04) * (epochs.times >= 0)
    view(epochs)[:, :2] += sign * limit * np.outer([excess, 0.7], recovery)
    view(epochs)[:] = view(epochs).clip(-limit, limit)
    if baseline:
        epochs.apply_baseline((None, -0.02))
    assert marked(mc.detect_responses(mc.Monopolar(["f"]).fit_transform(epochs))) == {"a"}


def test_a_recording_keeps_its_events_and_their_codes():
    raw = to_raw(overloaded()[0])
    clean = mc.Bipolar().fit_transform(raw)
    (before, codes), (after, codes_after) = map(mne.events_from_annotations, (raw, clean))
    assert np.array_equal(after, before) and codes_after == codes
    epochs = mne.Epochs(clean, after, codes, -0.5, 0.9, None, preload=True)
    assert len(marked(mc.detect_responses(epochs))) == 6


def test_marks_survive_where_the_pulses_are_not_annotated():
    raw = to_raw(overloaded()[0])
    events, codes = mne.events_from_annotations(raw)
    raw.set_annotations(mne.Annotations([0.1], [0], ["talks"]))
    clean = mc.CommonMedian().fit_transform(raw)
    assert mne.events_from_annotations(clean)[1]["talks"] == 1
    epochs = mne.Epochs(clean, events, codes, -0.5, 0.9, None, preload=True)
    assert marked(mc.detect_responses(epochs)) == HELD


@pytest.mark.slow
def test_marks_survive_in_the_continuous_output(tmp_path):
    path = write_bids(overloaded(500)[0], tmp_path / "bids")
    options = {"detect": True, "continuous": True, "report": False, "highpass": 0.5}
    mc.run_batch(path.root, tmp_path / "out", method="bipolar", **options)
    stored = mc.read_derivatives(tmp_path / "out")
    table = mc.detect_responses(mc.make_ccep_epochs(stored.read_raw(), tmax=0.9), verbose="error")
    assert marked(table) == marked(stored.detections) >= {"B2-B3", "B3-B4"}


@pytest.mark.slow
@pytest.mark.parametrize(("trials", "left_out"), [([2, 7], [2, 7]), (list(range(7)), [])])
def test_the_stored_mean_has_the_trials_that_were_measured(tmp_path, trials, left_out):
    path = write_bids(overloaded(500, trials)[0], tmp_path / "bids")
    mc.run_batch(path.root, tmp_path / "out", method="consensus", report=False)
    stored = mc.read_derivatives(tmp_path / "out")
    epochs, mean = stored.read_epochs("A1-A2"), stored.read_evokeds()["A1-A2"]
    for name in epochs.ch_names:
        own = np.delete(epochs.get_data(name), left_out if name in HELD else [], axis=0)
        assert np.allclose(mean.get_data(name), own.mean(axis=0), rtol=0, atol=1e-9)
    assert mean.nave == 12


@pytest.mark.parametrize("reference", [mc.CommonAverage(), mc.Monopolar("C7")])
def test_a_clipped_channel_in_a_plain_reference_warns(reference):
    clean = reference.fit_transform(overloaded()[0])
    with pytest.warns(RuntimeWarning, match="most channels respond, .*C7.* reached its limit"):
        mc.detect_responses(clean)


def test_a_clipped_channel_that_was_renamed_warns():
    clean = mc.CommonMedian().fit_transform(overloaded()[0])
    assert marked(mc.detect_responses(clean.copy().drop_channels("B3"))) == HELD - {"B3"}
    with pytest.warns(RuntimeWarning, match="B3 clipped and is no channel now, and H3 responds"):
        mc.detect_responses(clean.rename_channels({"B3": "H3"}))
