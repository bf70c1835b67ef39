"""Few trials, two polarities, and what an amplifier makes of the artefact."""

import mne
import numpy as np
import pandas as pd
import pytest
from mne_bids import BIDSPath
from numpy.testing import assert_allclose
from scipy import signal, stats

import mne_carla as mc
from mne_carla.algorithms.responses.matched import match
from tests.helpers import make_epochs
from tests.own import told

SFREQ = 1024
TIMES = np.arange(-512, 615) / SFREQ
NAMES = [f"{lead}{k}" for lead in "PQRS" for k in range(1, 11)]
LATER = np.maximum(TIMES, 0)


def bump(at, width):
    return np.exp(-0.5 * ((TIMES - at) / width) ** 2) * (TIMES > 0)


def fall(constant):
    return np.exp(-LATER / constant) * (TIMES >= 0)


CCEP = -bump(0.034, 0.007) - 0.5 * bump(0.16, 0.04)


def trials(n_trials, polarity=1, seed=0):
    """Give slow noise of about 30 µV with offsets and artefacts, and the artefacts' heights."""
    rng = np.random.default_rng([seed, n_trials])
    steps = rng.normal(0, 3e-6, (n_trials, len(NAMES), len(TIMES) + 500))
    data = signal.lfilter([1], [1, -0.995], steps)[..., 500:] + rng.normal(0, 1e-3, (len(NAMES), 1))
    heights = rng.lognormal(np.log(1e-3), 0.7, len(NAMES)) * rng.choice([-1, 1], len(NAMES))
    return data + np.reshape(polarity, (-1, 1, 1)) * np.outer(heights, fall(0.001)), heights


def detect(data, metadata=None, **options):
    epochs, tables = make_epochs(data, SFREQ, NAMES), []
    epochs.set_eeg_reference([], ch_type="seeg")
    epochs.metadata = metadata
    with mne.use_log_level("warning"):
        said = told(lambda: tables.append(mc.detect_responses(epochs, **options)))
    ends = ("_ignored", "_alone", "_unequal", "_undershoots")
    return tables[0], [code for code in said if code.endswith(ends)]


def through(data, b, a):
    return signal.lfilter(b, a, data - data[..., :1])


def test_one_filter_is_students_test_if_the_trials_vary_far_more_than_the_baseline():
    rng = np.random.default_rng(0)
    window = rng.choice([-1.0, 1.0], (3, 300, 2000))
    window[..., 0] = rng.normal(1, 3, (3, 300))
    filters, shares = np.tile(np.eye(2000)[0], (3, 1, 1)), np.ones((3, 1, 300))
    found = match(filters, window, filters, rng.normal(size=(3, 300, 2000)), 2000, shares)
    expected = stats.ttest_1samp(window[..., 0], 0, axis=1).statistic
    assert_allclose((found.sizes / found.errors)[:, 0], expected, rtol=0.01)


@pytest.mark.parametrize("n_trials", [3, 4, 5, 7, 13, 33])
@pytest.mark.parametrize(
    "wave",
    [CCEP, bump(0.23, 0.003), bump(0.15, 0.03) * np.sin(70 * np.pi * TIMES)],
    ids=["ccep", "late spike", "burst"],
)
def test_a_large_response_of_any_shape_is_found_at_any_count(n_trials, wave):
    data, _ = trials(n_trials)
    data[:, 7] += np.outer(np.random.default_rng(0).normal(4e-4, 8e-5, n_trials), wave)
    table, said = detect(data)
    assert table["significant"][7]
    assert table["significant"].sum() <= 2
    assert not said


@pytest.mark.parametrize("n_trials", [3, 4, 6])
def test_a_spike_in_one_of_a_few_trials_is_no_response(n_trials):
    data, _ = trials(n_trials)
    data[1, :10] += np.outer(np.geomspace(1e-4, 3e-3, 10), CCEP)
    assert not detect(data)[0]["significant"].any()


@pytest.mark.parametrize(
    "polarity",
    [[1, -1] * 4, [1, -1] * 4 + [1], [1] * 5 + [-1] * 5, [1, 1, -1, 1, -1, -1, -1, 1, 1, 1]],
    ids=["alternating", "odd", "blocks", "shuffled"],
)
def test_a_response_to_one_polarity_is_found_and_the_artefact_cancels(polarity):
    data, heights = trials(len(polarity), polarity)
    data += np.multiply.outer(polarity, np.outer(heights, 0.2 * bump(0.05, 0.02)))
    second = np.array(polarity) < 0
    data[second, :4] += 3e-4 * CCEP
    table, _ = detect(data)
    assert table["significant"][:4].all()
    assert table["significant"][4:].sum() <= 1


@pytest.mark.parametrize(("factor", "n_trials"), [(0.7, 10), (0.5, 6), (0.8, 20)])
def test_a_response_that_fades_is_measured_on_all_its_trials(factor, n_trials):
    data, _ = trials(n_trials)
    sizes = 2e-3 * factor ** np.arange(n_trials)
    data[:, 3] += np.outer(sizes, CCEP)
    row = detect(data)[0].loc[3]
    assert row["significant"]
    assert row["n1_amplitude"] == pytest.approx(-sizes.mean(), rel=0.05)


def test_the_mean_holds_a_response_to_the_rarer_polarity():
    data, _ = trials(9, [1, -1] * 4 + [1])
    data[1::2, 0] += 2e-3 * CCEP
    assert detect(data)[0]["n1_amplitude"][0] == pytest.approx(-2e-3 * 4 / 9, rel=0.05)


@pytest.mark.parametrize("counts", [(8, 2), (2, 8), (5, 5), (6, 5)])
def test_a_mean_that_leans_to_one_polarity_is_marked(counts):
    polarity = np.repeat([1, -1], counts)
    data, _ = trials(len(polarity), polarity)
    data[polarity > 0, 0] += 2e-3 * CCEP
    data[:, 1] += 1e-3 * CCEP
    table, said = detect(data)
    leans = min(counts) == 2
    assert table["obscured"][:2].tolist() == [leans, False]
    assert said == ["polarities_unequal"] * leans


def test_five_trials_of_each_polarity_get_decisions():
    data, _ = trials(10, [1, -1] * 5)
    data[::2, 12] += 2e-4 * CCEP
    metadata = pd.DataFrame({"stim_site": "X1-X2", "polarity": [1, -1] * 5})
    table, _ = detect(data, metadata, by=["stim_site", "polarity"])
    assert table["significant"].notna().all()
    assert table.query("significant")[["channel", "polarity"]].to_numpy().tolist() == [["Q3", 1]]


@pytest.mark.parametrize("n_trials", [5, 30])
@pytest.mark.parametrize(
    ("design", "code"),
    [
        (signal.iirnotch(50, 6, SFREQ), "notch_ringing_ignored"),
        (signal.iirnotch(60, 30, SFREQ), "notch_ringing_ignored"),
        (signal.butter(1, 3, "high", fs=SFREQ), "slow_recovery_ignored"),
    ],
)
def test_ringing_is_no_response(design, code, n_trials):
    data, _ = trials(n_trials)
    data[:, :3] += 3e-4 * CCEP
    table, said = detect(through(data, *design))
    assert table["significant"][:3].all()
    assert table["significant"][3:].sum() <= 1
    assert list(said) == [code]


@pytest.mark.parametrize(("share", "constant"), [(0.05, 0.2), (0.3, 0.2), (0.3, 0.06)])
def test_a_slow_tail_on_all_channels_is_no_response(share, constant):
    data, heights = trials(10)
    data += np.outer(3 * heights, fall(0.001) + share * (fall(constant) - fall(0.002)))
    data[:, (typical := np.abs(heights).argsort()[18:21])] += 3e-4 * CCEP
    table, said = detect(data)
    assert table["significant"][typical].all()
    assert table["significant"].sum() <= 4
    assert list(said) == ["slow_recovery_ignored"]


@pytest.mark.parametrize("size", [3e-4, 3e-3])
def test_a_response_that_rises_fast_and_falls_slowly_is_no_tail(size):
    data, heights = trials(10)
    data += np.outer(heights, 0.1 * fall(0.004))
    sizes = np.random.default_rng(0).normal(size, size / 5, (10, 8, 1))
    data[:, (typical := np.abs(heights).argsort()[16:24])] += sizes * (fall(0.08) - fall(0.01))
    assert detect(data)[0]["significant"][typical].all()


def test_three_trials_of_two_polarities_get_a_warning():
    assert list(detect(trials(3, [1, -1, 1])[0])[1]) == ["polarity_alone"]


def test_a_peak_that_ringing_hides_is_marked():
    data, heights = trials(30)
    largest, smallest = np.abs(heights).argmax(), np.abs(heights).argmin()
    data[:, [largest, smallest]] += 2e-4 * CCEP
    table, _ = detect(through(data, *signal.iirnotch(50, 6, SFREQ)))
    assert table["obscured"][[largest, smallest]].tolist() == [True, False]


def test_responses_that_grow_with_the_artefact_stay():
    data, heights = trials(10)
    data += np.outer(heights, 0.3 * CCEP)
    table, said = detect(data)
    assert table["significant"][np.abs(heights) > 4e-4].all()
    assert not said


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_real_decays_are_no_connections(shared):
    path = BIDSPath("01", "ieeg01", "ccep", run="01", root=shared / "ccep_real")
    clean = mc.AutoReference(verbose="error").fit_transform(mc.read_ccep_bids(path))
    table = mc.detect_responses(clean, verbose="error").set_index(["site", "channel"])
    decays = table.loc[[("ROC2-ROC3", "ROC6"), ("ROC6-ROC7", "ROC3")]]
    assert (decays["peak_amplitude"] < -7e-4).all()
    assert not decays["significant"].any()
    assert table.loc[("ROC4-ROC5", "ROC1"), "significant"]


def test_an_n1_that_rides_on_a_decay_is_marked():
    data, _ = trials(12)
    data[:, [7, 17]] += 2e-4 * CCEP
    data[:, 7] -= 3e-4 * fall(0.05)
    table, _ = detect(data)
    assert table["n1_amplitude"][7] < -3e-4
    assert table["obscured"][[7, 17]].tolist() == [True, False]


def test_splitting_by_polarity_alone_says_that_it_pools_the_sites():
    epochs = make_epochs(trials(12)[0], SFREQ, NAMES)
    sites = np.repeat(["P1-P2", "S1-S2"], 6)
    epochs.metadata = pd.DataFrame({"stim_site": sites, "polarity": [1, -1] * 6})
    for by, count in (("polarity", 1), (("stim_site", "polarity"), 0)):
        said = told(lambda by=by: mc.detect_responses(epochs, by=by, verbose="warning"))
        assert ("sites_pooled" in said) == count


@pytest.mark.parametrize("seed", range(3))
def test_a_response_to_the_rarer_polarity_when_pulses_fall_between_samples(seed):
    polarity = np.repeat([1, -1], [6, 4])
    data, heights = trials(10, 0, seed)
    pulse = np.zeros(8 * len(TIMES))  # short and biphasic, before the amplifier's low-pass
    pulse[8 * 512 :][:4] = [1, 1, -1, -1]
    pulse = signal.sosfilt(signal.butter(4, 0.4, fs=8, output="sos"), pulse)
    for trial, sign, lag in zip(data, polarity, np.random.default_rng(seed).integers(8, size=10)):
        trial += 10 * sign * np.outer(heights, pulse[lag::8])
    data[polarity < 0, 3] += 4e-4 * CCEP
    row = detect(data)[0].loc[3]
    assert row["significant"]
    assert row["n1_amplitude"] == pytest.approx(-0.4 * 4e-4, rel=0.2)


@pytest.mark.parametrize(("n_trials", "n_responding"), [(10, 3), (10, 4), (20, 7)])
def test_a_large_response_in_a_minority_of_trials_is_no_row_of_spikes(n_trials, n_responding):
    data, _ = trials(n_trials)
    data[:n_responding, 3] += 1e-3 * CCEP
    epochs, tables = make_epochs(data, SFREQ, NAMES).set_eeg_reference([], ch_type="seeg"), []
    with mne.use_log_level("warning"):
        said = told(lambda: tables.append(mc.detect_responses(epochs)))
    row = tables[0].loc[3]
    assert row["n1_amplitude"] == pytest.approx(-1e-3 * n_responding / n_trials, rel=0.1)
    assert row["significant"] != ("responds_in_part" in said)


@pytest.mark.parametrize("at", [-0.03, -0.02])
def test_a_spike_before_the_pulse_whose_slow_wave_is_like_the_response(at):
    data, _ = trials(5)
    data[:, 3] += 3e-4 * CCEP
    data[2, 3] += 9e-4 * (np.exp(-0.5 * ((TIMES - at) / 0.012) ** 2) + 0.6 * CCEP)
    assert detect(data)[0]["n1_amplitude"][3] == pytest.approx(-3e-4, rel=0.1)


@pytest.mark.parametrize(("order", "cutoff"), [(4, 128), (4, 150), (6, 200)])
def test_an_artefact_that_swings_behind_the_amplifiers_low_pass(order, cutoff):
    data, heights = trials(10, 0)
    data += 6 * np.outer(heights, TIMES == 0)
    data[:, 3] += 3e-4 * CCEP
    data[:, 4] -= 3e-4 * bump(0.018, 0.003)
    sos = signal.butter(order, cutoff, fs=SFREQ, output="sos")
    table, said = detect(signal.sosfilt(sos, data - data[..., :1]))
    assert said == ["swings_ignored"]
    assert table["significant"][3:5].all() and table["significant"].sum() <= 3


@pytest.mark.parametrize("at", [0.014, 0.016, 0.02, 0.024, 0.03])
def test_a_lone_early_peak_behind_a_low_pass_is_called_or_marked(at):
    data, heights = trials(10, 0)
    data += np.outer(heights, TIMES == 0)
    data[:, 3] -= 4e-4 * bump(at, 0.003)
    data = signal.sosfilt(signal.butter(6, 120, fs=SFREQ, output="sos"), data - data[..., :1])
    epochs, tables = make_epochs(data, SFREQ, NAMES).set_eeg_reference([], ch_type="seeg"), []
    with mne.use_log_level("warning"):
        said = told(lambda: tables.append(mc.detect_responses(epochs)))
    row = tables[0].loc[3]
    assert row["significant"] or (row["obscured"] and ("peak_not_called" in said or row["reason"]))


@pytest.mark.parametrize("n_trials", [3, 4, 5])
@pytest.mark.parametrize("seed", range(4))
def test_a_millivolt_response_whose_latency_varies_by_a_millisecond(n_trials, seed):
    data, _ = trials(n_trials, seed=seed)
    data = 0.1 * data  # in which that variation dwarfs the noise
    for trial, lag in zip(data, np.random.default_rng(seed).uniform(-0.001, 0.001, n_trials)):
        trial[3] -= 1e-3 * bump(0.02 + lag, 0.003)
    assert detect(data)[0]["significant"][3]


@pytest.mark.parametrize("seed", range(6))
def test_a_millivolt_peak_in_every_trial_is_never_passed_over_in_silence(seed):
    data, heights = trials(4, 0, seed)
    data += 4 * np.outer(heights, TIMES == 0)
    for trial, lag in zip(data, np.random.default_rng(seed).uniform(-0.002, 0.002, 4)):
        trial[3:9] -= 1e-3 * bump(0.02 + lag, 0.002)
    data = signal.sosfilt(signal.butter(4, 169, fs=SFREQ, output="sos"), data - data[..., :1])
    epochs, tables = make_epochs(data, SFREQ, NAMES).set_eeg_reference([], ch_type="seeg"), []
    with mne.use_log_level("warning"):
        said = told(lambda: tables.append(mc.detect_responses(epochs)))
    missed = tables[0][3:9].query("not significant")
    assert missed["obscured"].all() and ("peak_not_called" in said) == bool(len(missed))


@pytest.mark.parametrize(("order", "decay"), [(1, 0.008), (2, 0.008), (1, 0.015)])
@pytest.mark.parametrize("seed", range(3))
def test_calls_on_a_tail_that_a_high_pass_swings_past_zero_are_marked(order, decay, seed):
    data, heights = trials(10, seed=seed)
    artefact = fall(0.001) + 0.1 * fall(decay)
    filtered = signal.sosfilt(signal.butter(order, 1, "high", fs=SFREQ, output="sos"), artefact)
    data += np.outer(heights, filtered - fall(0.001))
    data[:, weakest := np.abs(heights).argmin()] += 4e-4 * CCEP
    table, said = detect(data)
    assert said in (["tail_undershoots"], ["slow_recovery_ignored"])
    unmarked = table["significant"] & ~table["obscured"].fillna(False)
    assert unmarked[weakest]
    assert unmarked.sum() <= 2  # with one by chance


@pytest.mark.parametrize("decay", [0.05, 0.1])
def test_an_n1_on_a_slow_decay_under_the_artefacts_tail_is_right_or_marked(decay):
    data, heights = trials(13)
    rows = np.argsort(-np.abs(heights))[:8]
    signs = np.sign(heights[rows, None])
    data[:, rows] += signs * (1.5e-4 * fall(decay) - 2e-4 * CCEP)
    table = detect(data)[0].iloc[rows]
    assert table["significant"].all()
    assert (table["obscured"] | (table["n1_amplitude"].abs() < 2e-4 * 4 / 3)).all()


@pytest.mark.parametrize("size", [2e-4, 3e-4, 4e-4, 6e-4])
@pytest.mark.parametrize("seed", range(3))
def test_a_response_to_the_two_reversed_pulses_of_five_is_found(size, seed):
    polarity = np.array([1, -1, 1, -1, 1])
    data, _ = trials(5, polarity, seed)
    data[polarity < 0, :8] += size * np.linspace(1, 1.5, 8)[:, None] * CCEP
    assert detect(data)[0]["significant"][:8].all()


@pytest.mark.parametrize("column", ["polarity", "stim_contacts"])
@pytest.mark.parametrize("seed", range(3))
def test_blocks_of_polarity_that_only_the_metadata_shows(column, seed):
    data, _ = trials(6, seed=seed)
    data[:3, :8] += 1e-4 * CCEP
    values = {"polarity": [1, -1], "stim_contacts": ["K1,K2", "K2,K1"]}[column]
    metadata = pd.DataFrame({"stim_site": "K1-K2", column: np.repeat(values, 3)})
    assert detect(data, metadata)[0]["significant"][:8].all()


def test_the_rebound_of_an_early_n1_that_a_decay_cancels_is_marked():
    data, heights = trials(13)
    rows, waves = np.argsort(-np.abs(heights))[:8], []
    for at in np.linspace(0.014, 0.018, 8):
        waves.append(-bump(at, 0.003) + 0.25 * bump(2 * at, 0.008) + 0.75 * fall(0.1))
    data[:, rows] += 2e-4 * np.array(waves)
    table = detect(data)[0].iloc[rows]
    assert (table["n1_amplitude"] > 0).all()
    assert table["obscured"].all()
