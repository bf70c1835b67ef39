import itertools

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import false_discovery_control

import mne_carla as mc
from mne_carla.algorithms.locking import flip_test
from mne_carla.algorithms.responses.matched import fit_predictors, whiten
from mne_carla.simulation._signals import spike
from tests.helpers import RINGING, UNNAMED, make_epochs, mark_bad, view
from tests.weak import null_site, planted, score, weak_site

pytestmark = UNNAMED


def detect(epochs, **options):
    """Take the epochs as re-referenced."""
    epochs = epochs.copy().set_eeg_reference([], ch_type="seeg")
    return mc.detect_responses(epochs, **options).set_index("channel")


def bump(times, latency, height, width=0.005):
    return height * np.exp(-0.5 * ((times - latency) / width) ** 2)


def noise(n_trials=12, n_channels=20, size=5e-6, seed=0):
    data = np.random.default_rng(seed).normal(0, size, (n_trials, n_channels, 1001))
    return make_epochs(data, 1000, [f"A{k + 1}" for k in range(n_channels)])


def test_flips_equal_the_literal_count():
    trials = np.random.default_rng(0).normal(size=(5, 7, 9))
    views, expected = [trials[..., :4], trials], []
    for channel in range(5):
        statistics = []
        for signs in itertools.product([1, -1], repeat=7):
            values = []
            for part in views:
                units = part[channel] / np.linalg.norm(part[channel], axis=1, keepdims=True)
                pairs = [
                    signs[a] * signs[b] * units[a] @ units[b]
                    for a, b in itertools.combinations(range(7), 2)
                ]
                values.append(np.sum(pairs) / np.linalg.norm(pairs))
            statistics.append(max(values))
        expected.append(np.mean(np.array(statistics) >= statistics[0] - 1e-9))
    assert min(expected) > 2**-6
    assert_allclose(flip_test(views), expected)


@pytest.mark.parametrize("n_trials", [6, 20])
@pytest.mark.slow
def test_flips_hold_far_into_the_tail(n_trials):
    """Below the smallest p-value of the flips, a bound takes over. Some trials are much larger."""
    rng = np.random.default_rng(0)
    trials = rng.normal(size=(6000, n_trials, 10)) * rng.lognormal(0, 0.5, (6000, n_trials, 1))
    p_values = flip_test([trials[..., :4], trials])
    assert 0.025 < (p_values <= 0.05).mean() < 0.06
    assert (p_values <= 0.002).mean() < 0.004


def test_whitening_of_a_random_walk_across_a_gap():
    """The surprises are its steps, and the first is the sum of five."""
    steps = np.random.default_rng(0).normal(size=(1, 3, 5000))
    walks = steps.cumsum(axis=2)
    predictors = fit_predictors(walks)
    assert_allclose(predictors, [[0, 0, 0, 0, 0, 1]], atol=0.03)
    white = whiten(np.delete(walks[..., :30], range(6, 10), axis=2), predictors.round(), gap=4)
    assert_allclose(white[..., 0], steps[..., 6:11].sum(axis=2) / np.sqrt(5))
    assert_allclose(white[..., 1:], steps[..., 11:30])


@pytest.mark.parametrize(
    ("sfreq", "n_trials", "options"),
    [
        (256, 8, {"tmax": 1}),
        (1000, 12, {"decay": 12}),
        (1000, 12, {"uneven": True}),
        (1000, 12, {"ringing": True}),
    ],
)
@pytest.mark.slow
@RINGING
@pytest.mark.filterwarnings("ignore:.*recover slowly")
def test_nothing_responds(shared, sfreq, n_trials, options):
    sites = [null_site(shared, seed, sfreq, n_trials, **options) for seed in range(16)]
    tables = pd.concat(mc.detect_responses(mc.CommonAverage().fit_transform(s)) for s in sites)
    assert 0.01 < (tables["p_value"] < 0.05).mean() < 0.08  # cautious with few quiet trials
    assert tables["significant"].mean() < 0.02


@pytest.mark.slow
def test_weak_responses(shared):
    found, false = score(mc.detect_responses, "auto", [weak_site(shared, k) for k in range(40)])
    assert found > 0.85
    assert false < 0.06


def test_what_a_reference_leaves_is_no_response(shared):
    """The average takes in a tenth of one response, which then shows on every other channel."""
    epochs = null_site(shared, 0)
    view(epochs)[:, :9] += bump(epochs.times, 0.04, -200e-6, 0.01)
    table = mc.detect_responses(mc.CommonAverage().fit_transform(epochs))
    assert table["significant"][:9].all()
    assert table["significant"][9:].sum() <= 3


def test_a_spike_is_no_response_and_does_not_change_one():
    epochs = noise()
    view(epochs)[:, 0] += bump(epochs.times, 0.03, -100e-6)
    view(epochs)[3, :4] += 2e-3 * spike(epochs.times - 0.06)
    table = detect(epochs)
    assert table["significant"][:4].tolist() == [True, False, False, False]
    assert_allclose(table.loc["A1", "peak_amplitude"], -100e-6, rtol=0.05)
    assert not table["erdetect"].any()


@pytest.mark.parametrize("sfreq", [256, 1000, 4800])
def test_planted_peaks(shared, sfreq):
    epochs, latencies, amplitudes = planted(shared, 0, sfreq)
    table = mc.detect_responses(mc.ConsensusAverage().fit_transform(epochs))[:30]
    assert table["significant"].all()
    assert_allclose(table["latency"], latencies, atol=0.002)
    assert np.isclose(table["amplitude"], amplitudes, rtol=0.1, atol=0).mean() > 0.9
    assert table["amplitude_low"].lt(table["amplitude"]).all()
    assert_allclose(table["peak_latency"], 0.18, atol=0.02)
    assert np.median(table["peak_amplitude"] / amplitudes) == pytest.approx(-1.5, abs=0.05)


def test_a_broad_peak_soon_after_the_window_opens():
    epochs = noise(size=1e-7)
    view(epochs)[:, 0] += bump(epochs.times, 0.014, -1e-4, 0.02) * (epochs.times > 0)
    view(epochs)[:, 0] += bump(epochs.times, 0.2, 1e-4, 0.03)
    assert detect(epochs).loc["A1", "latency"] == pytest.approx(0.014, abs=0.001)


def ccep(times):
    return bump(times, 0.025, -1) + bump(times, 0.15, -0.6, 0.03)


@pytest.mark.parametrize(("n_trials", "n_failed"), [(8, 1), (12, 4)])
def test_failed_pulses_hide_no_response_and_count_in_its_mean(n_trials, n_failed):
    epochs = noise(n_trials, n_channels=100)
    view(epochs)[n_failed:, 0] += 1e-3 * ccep(epochs.times)
    row = detect(epochs).loc["A1"]
    assert row["significant"]
    assert row["amplitude"] == pytest.approx(-1e-3 * (1 - n_failed / n_trials), rel=0.03)


def with_tails(decay, signs=1, n_channels=20):
    epochs = noise(n_channels=n_channels)
    tail = np.exp(-np.abs(epochs.times) / decay) * (epochs.times >= 0)
    sizes = np.random.default_rng(1).normal(0, 500e-6, (n_channels, 1))
    sizes[:3] = 500e-6
    view(epochs)[:] += np.reshape(signs, (-1, 1, 1)) * sizes * tail
    view(epochs)[:, :3] += 300e-6 * ccep(epochs.times)
    return epochs


@pytest.mark.parametrize(("decay", "signs"), [(0.005, 1), (0.05, [1, -1] * 6), (0.15, [1, -1] * 6)])
def test_a_large_peak_is_measured_on_a_tail(decay, signs):
    table = detect(with_tails(decay, signs))
    assert table["significant"][:3].all()
    assert table["significant"][3:].sum() <= 1
    assert_allclose(table["latency"][:3], 0.025, atol=0.001)
    assert_allclose(table["amplitude"][:3], -300e-6, rtol=0.05)


def test_a_peak_on_a_slow_tail_is_marked():
    assert detect(with_tails(0.05))["obscured"][:3].all()
    assert not detect(with_tails(0.002))["obscured"][:3].any()


def test_onset_and_interval_in_closed_form():
    epochs, sizes = noise(size=1e-8), np.linspace(80e-6, 120e-6, 12)
    view(epochs)[:, 0] += np.outer(sizes, bump(epochs.times, 0.06, 1, 0.01))
    row = detect(epochs, line_freq=None).loc["A1"]
    assert row["onset"] == pytest.approx(0.06 - 0.01 * np.sqrt(2 * np.log(5)), abs=0.0011)
    margin = 2.201 * sizes.std(ddof=1) / np.sqrt(12)
    expected = [100e-6 - margin, 100e-6 + margin]
    assert_allclose(row[["amplitude_low", "amplitude_high"]].astype(float), expected, rtol=1e-3)


def test_customary_rules_and_the_smallest_amplitude():
    epochs = noise(size=20e-6)
    shapes = [(0.03, -200e-6), (0.03, 200e-6), (0.03, -140e-6), (0.15, -400e-6), (0.05, 9e-6)]
    for row, (latency, height) in enumerate(shapes):
        view(epochs)[:, row] += bump(epochs.times, latency, height, 0.01)
    table = detect(epochs)[:6]
    assert table["erdetect"].tolist() == [True, True, False, False, False, False]
    assert table["ftract"].tolist() == [True, True, True, True, False, False]
    assert table["significant"].tolist() == [True] * 5 + [False]
    table = detect(epochs, min_amplitude=170e-6)[:6]
    assert table["significant"].tolist() == [True, True, False, True, False, False]
    assert table.loc["A3", "reason"] == "below the smallest amplitude"


@pytest.mark.filterwarnings("ignore:.*one polarity has more trials")  # eight and five in one file
def test_real_responses(shared):
    paths = sorted((shared / "crp").glob("*.npz"))
    assert len(paths) == 7
    for path in paths:
        file = np.load(path)
        epochs = make_epochs(file["data"][:, None], 2048, tmin=file["times"][0])
        assert detect(epochs)["significant"].item() != ("insignificant" in path.name), path.name


def test_sites_bad_trials_and_channels(simulated):
    epochs, truth = simulated
    epochs.info["bads"] = ["A9"]
    mark_bad(epochs, 13, "C2")
    clean = mc.CARLA().fit_transform(epochs)
    view(clean)[13, clean.ch_names.index("C2")] = np.nan
    before = clean.get_data()
    table = mc.detect_responses(clean)
    np.testing.assert_array_equal(view(clean), before)
    assert len(table) == 90
    for site, rows in table.groupby("site"):
        tested = rows.dropna(subset="p_value")
        assert_allclose(tested["p_adjusted"], false_discovery_control(tested["p_value"]))
        expected = set(truth[site].responsive) & set(tested["channel"])
        assert expected <= set(rows["channel"][rows["significant"]])
    rows = table[table["site"] == "B4-B5"].set_index("channel")
    assert rows["reason"][rows["significant"].isna()].to_dict() == {
        "A9": "bad",
        **dict.fromkeys(["B4", "B5"], "stimulated"),
        **dict.fromkeys(["B2", "B3", "B6", "B7"], "neighbor of a stimulated contact"),
    }
    assert rows.loc[["C1", "C2"], "n_trials"].tolist() == [12, 11]


def test_too_few_trials_and_no_reference():
    epochs = noise(n_trials=3)
    view(epochs)[:, 0] += bump(epochs.times, 0.03, -300e-6)
    assert detect(epochs, alpha=0.01).loc["A1", "significant"]
    with pytest.warns(RuntimeWarning, match="too few trials"):
        table = detect(epochs[:2])
    assert table["significant"].isna().all()
    assert table["erdetect"].tolist() == [True] + [False] * 19
    with pytest.warns(RuntimeWarning, match="not seem to be re-referenced"):
        mc.detect_responses(epochs)


@pytest.mark.parametrize(
    ("tmin", "options", "message"),
    [
        (-0.1, {}, "epochs from -0.15 s"),
        (-0.5, {"window": (-0.1, 0.3)}, "window after the pulse"),
        (-0.5, {"window": (0.01, 0.9)}, "window"),
        (-0.5, {"min_amplitude": 50}, "in volts"),
        (-0.5, {"alpha": 5}, "alpha"),
    ],
)
def test_bad_input(tmin, options, message):
    with pytest.raises(ValueError, match=message):
        detect(noise().crop(tmin), **options)


@pytest.mark.slow
@given(st.permutations(range(20)), st.floats(-5e-3, 5e-3), st.sampled_from([-1, 1]))
def test_order_offsets_and_sign_do_not_matter(order, offset, sign):
    epochs = noise(n_trials=8)
    view(epochs)[:, :3] += bump(epochs.times, 0.04, 20e-6)
    expected = detect(epochs)
    view(epochs)[:] = sign * view(epochs) + offset * np.arange(20)[:, None]
    found = detect(epochs.reorder_channels([epochs.ch_names[k] for k in order])).loc[expected.index]
    assert_allclose(found["p_value"], expected["p_value"], rtol=1e-4)
    assert_allclose(found["amplitude"], sign * expected["amplitude"], rtol=1e-6)


@pytest.mark.parametrize("reference", ["average", "bipolar"])
@pytest.mark.parametrize("source", ["contacts", "montage"])
def test_distances_and_anatomy(reference, source):
    epochs = noise(n_channels=12)
    epochs.metadata = pd.DataFrame({"stim_site": ["A1-A2"] * 12})
    contacts = pd.DataFrame(
        {"name": epochs.ch_names, "x": np.arange(12) * 0.004, "y": 0.01, "z": 0}
    )
    contacts["label"] = ["Amygdala"] + ["Hippocampus"] * 8 + ["Insula"] * 3
    if source == "montage":
        places = dict(zip(epochs.ch_names, contacts[["x", "y", "z"]].to_numpy(float)))
        epochs.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    clean = mc.make_reference(reference).fit_transform(epochs)
    table = detect(clean, contacts=contacts if source == "contacts" else None)
    row = table.loc["A9" if reference == "average" else "A9-A10"]
    assert row["distance"] == pytest.approx(0.030 if reference == "average" else 0.032)
    if source == "contacts":
        assert row["stim_label"] == "Amygdala|Hippocampus"
        assert row["label"] == ("Hippocampus" if reference == "average" else "Hippocampus|Insula")


def test_a_lone_response_is_found_at_every_count():
    rng, times = np.random.default_rng(0), np.arange(-128, 100) / 256
    for n_trials in range(8, 21):
        data = rng.normal(0, 1e-5, (n_trials, 120, len(times)))
        data[:, 7] += 1e-3 * np.exp(-0.5 * ((times - 0.04) / 0.01) ** 2)
        table = mc.detect_responses(make_epochs(data, 256), line_freq=None, verbose="error")
        assert table["significant"][7], n_trials
