"""Each search for faults runs once a site, and finds the dropouts of single contacts."""

from collections import Counter

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import mne_carla as mc
from mne_carla.algorithms.cleaning.clipping import Pileups, clipped_runs, find_clipping, may_clip
from mne_carla.core import epoch_checks, screening, site_data
from mne_carla.simulation import simulate_trains
from tests.core.test_dropouts import NAMES, ONSETS, RATE, as_epochs, as_raw, fill, lost, record
from tests.helpers import UNNAMED
from tests.own import cut, recording

SEARCHES = {
    "find_clipping": screening,
    "trial_dropouts": screening,
    "recording_dropouts": screening,
    "_artefacts": epoch_checks,
    "plan_cleaning": site_data,
}
OF_TRIALS = ("find_clipping", "trial_dropouts", "_artefacts")


@pytest.fixture
def calls(monkeypatch):
    counts = Counter()
    for name, module in SEARCHES.items():

        def counted(*args, name=name, function=getattr(module, name), **options):  # noqa: B008
            counts[name] += 1
            return function(*args, **options)

        monkeypatch.setattr(module, name, counted)
    return counts


@pytest.mark.parametrize("preload", [True, False])
@pytest.mark.parametrize(
    "reference",
    [
        mc.AutoReference(n_boot=5),
        mc.CommonAverage(fit_gain=True),
        mc.Bipolar(),
        mc.GramSchmidt(),
        mc.Grouped(mc.LowVarianceAverage(verbose="error")),
    ],
    ids=repr,
)
def test_fit_and_transform_share_one_search(calls, reference, preload):
    clone(reference).fit_transform(cut(*recording(256), preload=preload))
    assert [calls[name] for name in OF_TRIALS] == [3, 3, 3]


def test_a_raw_is_searched_once(calls):
    as_raw(record()).apply_reference("gram-schmidt")
    assert calls == {"recording_dropouts": 1}


def test_a_second_call_sees_what_has_changed():
    epochs = as_epochs(record())
    fit = mc.CommonAverage(fit_gain=True).fit(epochs)
    epochs.get_data(copy=False)[3, 20, 300:400] = 0
    assert fit.transform(epochs).metadata["bad_channels"][3] == NAMES[20]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "carla", "laplacian"])
def test_a_batch_searches_each_site_once(bids, out, method, calls):
    options = {"participant_label": "01", "method": method, "n_jobs": 1}
    mc.run_batch(bids, out, detect=True, **options)
    assert [calls[name] for name in OF_TRIALS] == [2, 2, 2]
    assert calls["plan_cleaning"] == 2 * 2  # as recorded, and re-referenced
    calls.clear()
    more = {"crp": True, "broadband": True, "remove_artefact": True, "bpc": ["B5"]}
    more["broadband_band"] = (40, 100)
    mc.run_batch(bids, out.with_name("more"), detect=True, report=False, **more, **options)
    assert [calls[name] for name in OF_TRIALS] == [2, 2, 2]


@pytest.mark.slow
def test_a_train_is_searched_once_and_its_clipping_reaches_the_neighbours(calls):
    raw, trains = simulate_trains(n_trains=1, sfreq=1024)
    raw.apply_function(lambda signal: (10 * signal).clip(-8e-4, 8e-4), "B5")
    with pytest.warns(RuntimeWarning, match="B4, B5, B6"):
        table = mc.hfs.compute_responses(raw, trains, stim_freq=None, reference="laplacian")
    assert list(table["channel"][table["clipped"]]) == ["B4", "B5", "B6"]
    assert calls == {"recording_dropouts": 1}
    with pytest.warns(RuntimeWarning, match="B5"):
        later = mc.hfs.compute_responses(raw.apply_reference("average"), trains, stim_freq=None)
    assert list(later["channel"][later["clipped"]]) == ["B5"]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.floats(3e-4, 3e-3), st.sampled_from([1e-9, 1e-7, 3e-6]))
def test_the_quick_look_misses_no_clipping(seed, limit, step):
    rng, times = np.random.default_rng(seed), np.arange(-100, 300) / 500
    data = rng.normal(0, 1e-5, (6, 8, 400)).cumsum(axis=2) + rng.normal(0, 3e-4, (8, 1))
    data += rng.normal(0, 2e-3, (8, 1)) * np.exp(-np.abs(times) / rng.uniform(0.001, 0.02))
    data = step * np.rint(data.clip(-limit, limit) / step)
    pileups = Pileups(times)
    for trial in data:
        pileups.add(trial)
    everywhere = find_clipping(data, times, np.ones((6, 8), dtype=bool))
    assert_array_equal(find_clipping(data, times, pileups.found()), everywhere)
    signals, chunks = np.hstack(data), [slice(k, k + 400) for k in range(0, 2400, 400)]
    ranges = np.stack([data.min(axis=2), data.max(axis=2)], axis=1)
    found = may_clip(lambda rows, samples: signals[rows, samples], chunks, ranges)
    assert found[[bool(clipped_runs(signal, 500)) for signal in signals]].all()


@pytest.mark.parametrize("rows", [[17], [17, 25]])
@pytest.mark.parametrize("held", [False, True])
def test_a_dropout_that_only_ends_in_an_epoch(rows, held):
    epochs = as_epochs(fill(record(), rows, 6, (-0.9, 0.1), held))
    assert lost(epochs) == {NAMES[row]: [6] for row in rows}


def with_a_held_peak():
    """Hold a contact's last value near the top of a slow wave, where no limit is looked for."""
    data, start = record(), round((ONSETS[6] + 0.6) * RATE)
    data[17, start : start + 40] += 3e-3 * np.sin(np.linspace(0, np.pi / 2, 40))
    data[17, 100] = 3.5e-3
    data[17, start + 40 : start + 140] = data[17, start + 39]
    return data


def test_a_held_value_that_looks_like_a_limit():
    assert lost(as_epochs(with_a_held_peak())) == {NAMES[17]: [6]}
    marks = as_raw(with_a_held_peak()).apply_reference("average").annotations
    assert [mark["ch_names"] for mark in marks if mark["duration"]] == [(NAMES[17],)]


@UNNAMED
def test_a_short_dropout_in_a_raw_without_sites():
    data = fill(record(), [17], 6, (0.1, 0.7))
    clean = as_raw(data).set_annotations(None).apply_reference("average")
    (mark,) = [mark for mark in clean.annotations if mark["duration"]]
    assert (mark["description"], mark["ch_names"]) == ("BAD_dropout", (NAMES[17],))
    assert_allclose(mark["duration"], 0.6, atol=0.01)


@UNNAMED
def test_a_long_one_costs_its_own_trials_only():
    raw = as_raw(fill(record(), [17], 2, (-0.6, 6.2))).set_annotations(None)
    with pytest.warns(RuntimeWarning, match=f"{NAMES[17]} stand still"):
        raw.apply_reference("average")
    samples = np.rint(ONSETS * RATE).astype(int) + raw.first_samp
    epochs = mne.Epochs(raw, np.c_[samples, 0 * samples, 0 * samples + 1], {"H1-H2": 1}, -0.5, 1)
    counts = mc.detect_responses(epochs).set_index("channel")["n_trials"]
    assert_array_equal(counts[[NAMES[17], NAMES[18]]], [7, 10])


@pytest.mark.parametrize("span", [(0.03, 0.1), (0.06, 0.2), (0.3, 0.45)])
def test_zeros_of_one_contact_after_a_baseline_correction(span):
    epochs = as_epochs(fill(record() + 5e-3, [17], 6, span)).apply_baseline((None, -0.05))
    assert lost(epochs) == {NAMES[17]: [6]}


@pytest.mark.parametrize("reference", ["average", "bipolar"])
def test_annotations_that_name_channels_count_in_ones_own_epochs(reference):
    raw, events = recording(512)
    raw.annotations.append(events[3, 0] / 512 + 0.1, 0.1, "BAD_pop", [["LT9"]])
    raw[17, events[3, 0] + 52 : events[3, 0] + 100] = 5e-3 * np.hanning(48)
    epochs = cut(raw, events, reject_by_annotation=False, decim=1)["LH2-LH3"]
    clean = epochs.apply_reference(reference)
    assert np.ptp(clean.get_data()[3, 20, 230:]) < 3e-4
    counts = mc.detect_responses(clean).set_index("channel")["n_trials"]
    assert list(counts.index[counts == 7]) == ["LT9" if reference == "average" else "LT8-LT9"]


@pytest.mark.parametrize("in_place", [False, True])
def test_an_annotation_reaches_every_pair_of_its_contact(in_place):
    raw, events = recording(512)
    for trial, name in enumerate(["LT9", "LT6", "LT1"]):
        raw.annotations.append(events[trial, 0] / 512 + 0.1, 0.1, "BAD_pop", [[name]])
    clean = raw.apply_reference("bipolar") if in_place else mc.Bipolar().fit_transform(raw)
    epochs = cut(clean, events[:8], {"LH2-LH3": 11}, reject_by_annotation=False)
    counts = mc.detect_responses(epochs).set_index("channel")["n_trials"]
    assert list(counts.index[counts == 7]) == ["LT1-LT2", "LT5-LT6", "LT6-LT7", "LT8-LT9"]


def test_a_jump_to_zero_counts_in_data_that_is_said_to_be_re_referenced():
    epochs = as_epochs(fill(record() + 5e-3, [17], 6, (0.1, 0.3))).set_eeg_reference([])
    assert lost(epochs) == {NAMES[17]: [6]}


def test_a_flat_contact_stays_flat_under_a_filter():
    data = record()
    data[17] = 1e-3
    raw = as_raw(data).filter(0.3, None)
    assert raw.copy().apply_reference("average").info["bads"] == [NAMES[17]]
    table = mc.detect_responses(mc.make_ccep_epochs(raw).load_data().apply_reference("average"))
    assert table["n_trials"][17] == 0
