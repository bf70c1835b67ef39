"""The contamination check, and the consensus that it rests on."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mne.preprocessing import fix_stim_artifact
from numpy.testing import assert_allclose
from scipy import stats

from mne_carla import CARLA, ConsensusAverage, check_contamination, compare_runs, read_ccep_bids
from mne_carla.algorithms.locking import sign_flip_test
from mne_carla.measures.contamination._compute import measure_spread
from mne_carla.simulation import simulate_ccep
from tests.helpers import RINGING, make_epochs, mark_bad, rows, view
from tests.recorded import Recording
from tests.scenes import Scene

SITE = "A1-A2"


def contaminated(**options):
    defaults = {"amplitude": 400e-6, "global_amplitude": 300e-6, "n_cancelling": 6, "sfreq": 600}
    epochs, truth = simulate_ccep(**{**defaults, **options})
    return epochs, *truth.values()


def test_finds_the_shared_signal_and_who_cancels_it():
    epochs, truth = contaminated()
    results = check_contamination(epochs, n_neighbors=0)
    result = results[SITE]
    assert result.contaminated is True
    assert result.p_value == 2**-11
    assert set(result.cancelling) == set(truth.cancelling)
    window = (epochs.times >= 0.009) & (epochs.times <= 0.2)
    assert result.rms == pytest.approx(np.sqrt(np.mean(truth.global_signal[window] ** 2)), rel=0.15)
    assert np.corrcoef(result.waveform, truth.global_signal)[0, 1] > 0.95
    assert all(
        text in str(results) for text in (SITE, "µV", "ConsensusAverage", truth.cancelling[0])
    )
    row = results.to_data_frame().iloc[0]
    assert (row["contaminated"], row["mean_rho_after"]) == (True, result.after.mean_rho)
    assert check_contamination(epochs, min_rms=1e-3, metrics=False)[SITE].contaminated is False


@pytest.mark.parametrize(
    ("n_trials", "expected"), [(1, None), (2, None), (7, None), (8, True), (20, True)]
)
def test_trials_needed(n_trials, expected):
    result = check_contamination(contaminated(n_trials=n_trials)[0])[SITE]
    assert result.contaminated is expected
    assert ("too few" in str(result)) == (expected is None)


def test_a_neutral_reference_passes(epochs):
    assert [r.contaminated for r in check_contamination(epochs, metrics=False).values()] == [
        False
    ] * 3


def test_sign_flips_equal_enumeration():
    trials = np.random.default_rng(0).normal(size=(7, 30)) + 0.2

    def covariance(signs):
        products = (trials * np.array(signs)[:, None]) @ (trials * np.array(signs)[:, None]).T
        return products.sum() - np.trace(products)

    null = np.array([covariance(signs) for signs in product([1, -1], repeat=7)])
    assert sign_flip_test(trials, 0) == np.mean(null >= null[0] - 1e-9)


def test_metrics_equal_their_definitions():
    epochs, _ = contaminated(sfreq=2000, n_channels=24, n_cancelling=2, n_responsive=5)
    bumps = [(0.03, 3e-3), (0.06, -3e-3), (0.09, 1e-3)]
    view(epochs)[:, 9] = sum(a * np.exp(-(((epochs.times - t) / 0.004) ** 2)) for t, a in bumps)
    result = check_contamination(epochs)[SITE]
    window = (epochs.times >= 0.009) & (epochs.times <= 0.2)
    rho, p = stats.spearmanr(view(epochs).mean(axis=0)[rows(epochs, result.ch_names)][:, window].T)
    pairs = np.triu_indices(len(rho), 1)
    assert_allclose(result.before.spearman, rho, atol=1e-9)
    assert result.before.mean_rho == pytest.approx(rho[pairs].mean())
    assert result.before.significant_share == pytest.approx(np.mean(p[pairs] < 0.01))
    where = result.ch_names.index("A10")
    assert (result.before.positive.values[where], result.before.negative.values[where]) == (
        0.03,
        0.06,
    )


def test_mode_size_and_entropy():
    values = np.array([0.0201, 0.0203, 0.0198, 0.0204, 0.031, 0.052, 0.0526, 0.099, np.nan])
    spread = measure_spread(values, 0.001, 0.005, (0.009, 0.1), 0)
    assert_allclose(spread.bins, np.arange(5, 101, 5) / 1000)
    assert spread.mode_size == 0.5
    assert spread.entropy == pytest.approx(stats.entropy([1, 3, 1, 2, 1], base=2))
    assert 0.1 < spread.entropy_error < 0.6
    assert spread.entropy_bootstrap < spread.entropy


@pytest.mark.slow
def test_the_papers_three_predictions():
    options = {
        "n_channels": 80,
        "n_responsive": 30,
        "n_trials": 24,
        "sfreq": 1000,
        "n_cancelling": 0,
    }
    runs, truth = contaminated(**options, global_amplitude=0, random_state=1)
    hot, neutral = runs[:12], runs[12:]
    shared = contaminated(sfreq=1000, global_amplitude=400e-6)[1].global_signal
    view(hot)[:] += shared
    view(hot)[:, rows(hot, truth.quiet[-6:])] -= shared

    table = compare_runs(hot, neutral)
    assert (
        stats.wilcoxon(
            table["mean_abs_t_before"], table["mean_abs_t_after"], alternative="greater"
        ).pvalue
        < 1e-6
    )
    row = hot.ch_names.index(table["channel"][0])
    assert_allclose(
        table["t_before"][0],
        stats.ttest_ind(view(hot)[:, row], view(neutral)[:, row], equal_var=False)[0],
    )

    a, b = (check_contamination(run, reference="carla-median")[SITE] for run in (hot, neutral))
    assert a.rms > 5 * b.rms
    for natural in (b.before, a.after, b.after):
        assert a.before.mean_rho > natural.mean_rho + 0.1
        assert a.before.durations.entropy < natural.durations.entropy
        assert (
            a.before.positive.entropy + a.before.negative.entropy
            < natural.positive.entropy + natural.negative.entropy
        )


def test_compare_runs_refuses_what_does_not_match(epochs):
    with pytest.raises(ValueError, match="share no site"):
        compare_runs(epochs[:12], epochs[12:])
    with pytest.raises(ValueError, match="same times"):
        compare_runs(epochs, epochs.copy().crop(-0.2))


def test_carla_warns_where_the_consensus_repairs():
    case = np.load(Path(__file__).parents[1] / "data" / "conformance" / "contaminated.npz")
    epochs = make_epochs(case["data"] * 2e-8)
    with pytest.warns(RuntimeWarning, match='ConsensusAverage or anchor="median"'):
        silent = CARLA().fit(epochs).results_["1"].channels
    chosen = ConsensusAverage().fit(epochs).results_["1"].channels
    assert len(chosen) > 12
    assert not set(chosen) & {*silent, *(f"c{k}" for k in np.flatnonzero(case["responsive"]))}
    assert set(check_contamination(epochs)["1"].cancelling) == set(silent)


def test_consensus_with_bad_trials_under_large_common_noise():
    epochs, truth = contaminated()
    view(epochs)[:] += np.random.default_rng(0).normal(scale=1e-3, size=(12, 1, len(epochs.times)))
    spoiled = truth.quiet[-8:]
    view(epochs)[3, rows(epochs, spoiled)] = 1.0
    mark_bad(epochs, 3, ",".join(spoiled))
    chosen = set(ConsensusAverage().fit(epochs).results_[SITE].channels)
    assert chosen <= set(truth.quiet)
    assert len(chosen & set(spoiled)) >= 6


@pytest.mark.slow
@given(st.integers(0, 999), st.floats(-6, 6))
def test_consensus_ignores_order_scale_and_the_hardware_reference(seed, exponent):
    epochs, _ = contaminated(
        n_channels=24, n_cancelling=2, n_responsive=5, sfreq=200, random_state=seed
    )
    expected = ConsensusAverage(verbose="error").fit(epochs).results_[SITE].channels
    view(epochs)[:] -= view(epochs)[:, [0]]
    view(epochs)[:] *= 10**exponent
    epochs.reorder_channels(list(np.random.default_rng(seed).permutation(epochs.ch_names)))
    assert ConsensusAverage(verbose="error").fit(epochs).results_[SITE].channels == expected


def test_consensus_says_when_it_cannot_tell():
    epochs, truth = contaminated(n_responsive=0, n_cancelling=24)
    with pytest.raises(ValueError, match=r"at least 3 trials.*'A1-A2' has 2"):
        ConsensusAverage().fit(epochs[:2])
    with pytest.warns(RuntimeWarning, match="another group"):
        ConsensusAverage(n_neighbors=0).fit(epochs)
    view(epochs)[:] = truth.responses + truth.global_signal  # no noise at all
    chosen = (
        ConsensusAverage(verbose="error").fit(epochs.drop_channels(truth.cancelling)).results_[SITE]
    )
    assert chosen.channels == chosen.order


def verdict(epochs, **options):
    (result,) = check_contamination(epochs, metrics=False, **options).values()
    return result


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sfreq": 256, "line_freq": 50, "tmax": 0.5},
        {"artefact_amplitude": 5e-3, "artefact_decay": 0.006, "artefact_delay": 0.006},
        {"artefact_delay": -0.004, "sfreq": 2048},
        {"alternating": True, "artefact_decay": 0.006},
        {"locked_mains": 5e-4, "tmin": -0.2, "tmax": 0.8},
        {"n_spikes": 4, "trial_variation": 0.4},
        {"gain_spread": 0.05},
    ],
    ids=str,
)
@pytest.mark.parametrize("reference", [0, 2e-4])
@pytest.mark.filterwarnings("ignore:.*not at time zero")  # as two of these plant it
def test_what_real_recordings_add_changes_no_decision(options, reference):
    epochs, truth = contaminated(**options, global_amplitude=reference, realistic=True)
    epochs.info["line_freq"] = None
    result = verdict(epochs)
    assert result.contaminated is (reference > 0)
    assert set(result.channels) <= set(truth.quiet)
    assert len(result.channels) > 0.6 * len(truth.quiet)
    assert reference or result.rms < 8e-6


@pytest.mark.parametrize("early_response", [0, 1e-4])
def test_an_artefact_alike_on_all_channels(early_response):
    epochs, _ = contaminated(global_amplitude=0, sfreq=1000)
    lag = epochs.times - 0.002
    view(epochs)[:] += 3e-3 * np.exp(-np.abs(lag) / 0.002) * (lag >= 0)
    view(epochs)[:] -= early_response * np.exp(-0.5 * ((epochs.times - 0.035) / 0.007) ** 2)
    assert verdict(epochs).contaminated is (early_response > 0)


@pytest.mark.parametrize(
    ("names", "expected", "reason"),
    [
        ([f"H{k}" for k in range(1, 19)], None, "all 18 usable contacts lie on one lead"),
        ([f"{lead}{k}" for lead in "FGH" for k in range(1, 5)], None, "12 usable contacts are too"),
        ([f"ch{k}" for k in range(1, 41)], True, "share a response"),
        ([str(k) for k in range(1, 41)], True, "share a response"),
    ],
)
def test_contacts_and_places_needed(names, expected, reason):
    epochs, _ = contaminated(n_channels=len(names), n_responsive=2, n_cancelling=2, sites=["X1-X2"])
    result = verdict(epochs.rename_channels(dict(zip(epochs.ch_names, names))))
    assert result.contaminated is expected
    assert reason in str(result)
    assert reason in result.to_data_frame()["reason"].item()


def test_a_response_that_one_lead_shares_is_no_verdict():
    epochs, truth = contaminated(n_channels=30, n_responsive=30, global_amplitude=0, sites=["X1"])
    view(epochs)[:, :10] += truth.responses[0] - truth.responses[:10]
    result = verdict(epochs)
    assert (result.contaminated, "agree lie on one lead" in result.reason) == (None, True)


@RINGING
def test_no_verdict_on_a_real_lead(shared):
    epochs = read_ccep_bids(next((shared / "ccep_real").rglob("*.mefd")), verbose="error")
    results = check_contamination(epochs, metrics=False).values()
    assert [result.contaminated for result in results] == [None] * 10


def test_broken_contacts_stay_out_of_the_consensus():
    epochs, truth = contaminated(realistic=True)
    broken = truth.quiet[-8:]
    hiss = np.random.default_rng(0).normal(scale=3e-5, size=(12, 8, len(epochs.times)))
    view(epochs)[:, rows(epochs, broken)] += hiss.cumsum(axis=-1)
    assert set(verdict(epochs).channels) <= set(truth.quiet) - set(broken)


@pytest.mark.parametrize("variation", [0, 0.25])
def test_alike_responders_that_outnumber_the_quiet_channels(background, variation):
    epochs, truth = Scene(0.8, "shared").simulate(background, 1, trial_variation=variation)
    result = verdict(epochs)
    assert result.contaminated is False
    assert set(result.channels) <= set(truth.quiet)


def test_carla_can_search_on_cleaned_signals():
    epochs, truth = contaminated(
        global_amplitude=0, amplitude=1e-4, realistic=True, artefact_amplitude=5e-3, sfreq=256
    )
    plain, clean = (
        CARLA(clean=c, verbose="error").fit(epochs).results_[SITE] for c in (False, True)
    )
    assert set(plain.order[:30]) & set(truth.responsive)
    assert not set(clean.order[:30]) & set(truth.responsive)
    assert (plain.artefact, clean.artefact[0] < 0 < clean.artefact[1]) == (None, True)


@pytest.mark.parametrize(
    "prepare",
    [
        lambda epochs: epochs.filter(None, 40),
        lambda epochs: fix_stim_artifact(epochs, tmin=-0.002, tmax=0.008, picks="seeg"),
    ],
    ids=["low-pass", "interpolated"],
)
@RINGING
@pytest.mark.filterwarnings("ignore:.*share a signal")  # that is the graded artefact
def test_what_was_done_to_an_artefact_is_no_response(prepare):
    for seed, reference in [(0, 0), (1, 0), (2, 0), (3, 6e-4)]:
        epochs, _ = contaminated(global_amplitude=reference, sfreq=1000, random_state=seed)
        tail = np.exp(-np.abs(epochs.times) / 0.005) * (epochs.times >= 0)
        view(epochs)[:] += np.outer(np.linspace(1e-3, 3e-3, 50), tail)
        assert verdict(prepare(epochs)).contaminated in (None, reference > 0)


def test_repaired_data_passes():
    for seed in range(10):
        epochs, _ = contaminated(realistic=True, random_state=seed, sfreq=250)
        assert verdict(epochs.apply_reference("auto")).contaminated is False


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("background", "decay"), [("loud_1", 10), ("loud_1", 50), ("quiet", 25)])
def test_a_decaying_artefact_is_seldom_contamination(shared, background, decay):
    sites = (
        Recording(decay=decay).simulate(shared, seed, background)[0] for seed in range(500, 530)
    )
    assert sum(bool(verdict(epochs).contaminated) for epochs in sites) <= 2
