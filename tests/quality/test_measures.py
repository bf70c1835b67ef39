"""The measures of trials and spectra on ordinary, hard input."""

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal, stats

import mne_carla as mc
from mne_carla import viz
from mne_carla.algorithms.cleaning.mains import interpolate_mains
from mne_carla.algorithms.outliers import find_outliers
from mne_carla.measures.choice._tissue import tissue_p
from mne_carla.simulation import simulate_ccep
from mne_carla.simulation._signals import spike
from tests.helpers import UNNAMED, make_epochs, mark_bad, view
from tests.quality.test_quality import noise
from tests.weak import null_site

pytestmark = UNNAMED


@pytest.mark.parametrize("count", [1, 2, 5, 8])
def test_spikes_do_not_hide_each_other_or_under_the_stimulus(shared, count):
    epochs = null_site(shared, 0)
    view(epochs)[:count, 5] += 2e-3 * spike(epochs.times - 0.3)
    view(epochs)[..., 500] += 1e-2
    table = mc.find_artefacts(epochs)
    own = table[table["channel"] == epochs.ch_names[5]]
    assert own["artefact"].tolist() == [True] * count + [False] * (12 - count)
    assert_allclose(own["retention"], 1 - count / 12)
    assert own["retained"].all() == (count < 8)
    assert table.drop(own.index)["artefact"].mean() < 0.02


def test_trials_that_drop_out_or_are_nearly_all_spoiled(shared):
    epochs = null_site(shared, 1)
    view(epochs)[:4, 3:11] *= np.tile([0.2, 0.03], 4)[:, None]
    view(epochs)[:10, 11] += 1e-2 * spike(epochs.times - 0.3)
    counts = mc.find_artefacts(epochs).groupby("channel")["artefact"].sum()[epochs.ch_names]
    assert counts[3:11].sum() <= 1 and counts.iloc[11] == 10


def test_the_task_test_refuses_what_it_cannot_judge():
    epochs = make_epochs(np.random.default_rng(0).normal(size=(3, 2, 1601)), 500, tmin=-1.1)
    with pytest.raises(ValueError, match="overlaps"):
        mc.compute_task_response(epochs, baseline=(-1, 0.5))
    with pytest.raises(ValueError, match="two trials"):
        mc.compute_task_response(epochs[0])


def test_outliers_in_closed_form():
    logs = np.array([-2, -1, 0, 0, 1, 1, 2, 9.0])[:, None] * 0.1  # median 0.05, deviation 0.1
    z = 0.85 / 0.14826
    assert find_outliers(np.exp(logs), z - 0.01)[:, 0].tolist() == [False] * 7 + [True]
    assert not find_outliers(np.exp(logs), z + 0.01).any()
    assert not find_outliers(np.array([[1, 1, 1e3, np.nan]]).T, 4).any()
    assert find_outliers(np.array([[1, 1, 1e3, 1]]).T, 4).sum() == 1


@given(st.integers(0, 40))
def test_noisy_contacts_do_not_hide_each_other(background, count):
    raw = background.copy().pick("seeg").crop(0, 5)
    mains = 2e-3 * np.sin(2 * np.pi * 50 * raw.times)
    raw[:, :] = raw.get_data() + np.outer(np.arange(88) < count, mains)
    assert mc.find_line_noise(raw, line_freq=50) == raw.ch_names[:count]


def test_the_limit_for_line_noise():
    """The squares of a sine have the median 1/2 and the mean deviation 1/π."""
    times = np.arange(10_000) / 997
    for factor, expected in [(1.1, ["c19"]), (0.9, [])]:
        sizes = np.r_[np.ones(19), np.sqrt(factor * (1 + 20 / np.pi))]
        epochs = make_epochs(np.outer(sizes, np.sin(100 * np.pi * times))[None] * 1e-5, 997)
        assert mc.find_line_noise(epochs, line_freq=50) == expected


def test_phase_consistency_on_real_background(shared):
    epochs = mc.CommonAverage().fit_transform(null_site(shared, 0, decay=3))
    view(epochs)[:, :30] -= 1e-4 * np.exp(-0.5 * ((epochs.times - 0.025) / 0.008) ** 2)
    table = mc.compute_phase_consistency(epochs)
    assert table["significant"][:30].mean() > 0.9
    assert table["significant"][30:].mean() < 0.15


def test_phase_consistency_in_closed_form():
    """Half of the trials have one phase and half another, at one of 11 frequencies."""
    times, phases = np.arange(400) / 400, np.repeat([0.0, 1.6], 20)[:, None, None]
    epochs = make_epochs(1e-5 * np.cos(30 * np.pi * times + phases), 400, tmin=0.1)
    row = mc.compute_phase_consistency(epochs, band=(15, 15.5), window=(0.1, times[-1] + 0.1))
    assert row["itpc"].item() == pytest.approx(np.cos(0.8), abs=0.02)
    wide = mc.compute_phase_consistency(epochs, band=(12, 22), window=(0.1, times[-1] + 0.1)).iloc[
        0
    ]
    squared = (40 * wide["itpc"]) ** 2
    assert wide["p_value"] == pytest.approx(11 * np.exp(np.sqrt(161 + 4 * (1600 - squared)) - 81))


def test_the_ends_of_epochs_are_no_task_response():
    data = np.random.default_rng(0).normal(size=(300, 12, 751)) * 1e-5
    table = mc.compute_task_response(make_epochs(data, 250, tmin=-1), band="alpha")
    assert abs(table["rho"].mean()) < 0.04
    assert not table["significant"].any()


def test_spectra_without_their_slope_and_their_peaks():
    freqs, rng = np.fft.rfftfreq(2**15, 1 / 200), np.random.default_rng(0)
    shape = np.maximum(freqs, 0.3) ** -0.75 * np.ones((4, 1))
    shape[:3] *= np.sqrt(1 + 4 * np.exp(-0.5 * ((freqs - 20) / 0.8) ** 2))
    data = np.fft.irfft(shape * np.exp(2j * np.pi * rng.random(shape.shape))) * 1e-3
    raw = mne.io.RawArray(data, mne.create_info(["A1", "A2", "A3", "A4"], 200, "seeg"))
    table = mc.compute_spectra(raw, band=(2, 60)).set_index("frequency")
    assert_allclose(table["corrected"][[3, 8, 40, 55]], 1, atol=0.25)
    assert table["corrected"][20] == pytest.approx(3.6, rel=0.15)
    assert table["peak_share"][20] >= 0.75
    assert table["prominence"][20] * table["peak_share"][20] == pytest.approx(2.8, rel=0.2)
    figure = viz.plot_spectra({"_$a": table.reset_index()})
    figure.canvas.draw()
    for ax, column, unit in zip(figure.axes, table.columns[1:], (1e12, 1, 100, 1)):
        assert_allclose(ax.lines[0].get_ydata(), table[column] * unit)


def test_compared_measures_equal_their_functions():
    epochs = noise(10)
    view(epochs)[range(7), 0, [9, 30, 55, 90, 130, 200, 290]] += 1e-2
    view(epochs)[:, 1:4] += 3e-5 * np.sin(2 * np.pi * 10 * epochs.times)
    measures = ["retention", "retained_channels", "phase_locked", "power_alpha", "power_beta"]
    found = mc.compare_references(epochs, [None], measures=measures)["value"]
    freqs, power = signal.welch(view(epochs), 400, nperseg=800)
    bands = [power[..., (freqs >= a) & (freqs <= b)].mean() for a, b in [(8, 12), (12, 30)]]
    assert_allclose(found, [1 - 7 / 80, 7 / 8, 3 / 8, *bands])


def test_task_r2_is_on_the_channels_of_the_reference_with_fewest():
    epochs = noise()
    view(epochs)[:, :2] *= np.where(epochs.times > 0, 3, 1)
    average = mc.compute_task_response(mc.CommonAverage().fit_transform(epochs))
    assert average["significant"].sum() > 2
    table = mc.compare_references(epochs, ["average", None], measures="task_r2_broadband")
    expected = [average["r2"][:2].mean(), mc.compute_task_response(epochs)["r2"][:2].mean()]
    assert_allclose(table["value"], expected)


def test_statistics_over_participants():
    options = {"n_channels": 20, "sites": 2, "sfreq": 250, "amplitude": 5e-4}
    cohort = {f"p{k}": simulate_ccep(random_state=k, **options)[0] for k in range(4)}
    table = mc.compare_references(cohort, [None, "median", "average"])
    means = {
        name: [np.mean([r.mean for r in mc.compute_r2(f(e)).values()]) for e in cohort.values()]
        for name, f in {"none": lambda e: e, "average": mc.CommonAverage().fit_transform}.items()
    }
    expected = min(1, 2 * stats.ttest_rel(means["none"], means["average"]).pvalue)
    assert_allclose(table["p_value"][table["reference"] == "none"], [expected] * 8)
    figure = viz.plot_comparison(table)
    assert_allclose(figure.axes[0].lines[0].get_ydata(), means["none"])


def test_share_by_tissue():
    shares = {"gray": [50, 55, 61], "white": [70, 72], "subcortical": [10], "mixed": [1, 2]}
    table = pd.DataFrame(
        [(tissue, n, 100) for tissue, sizes in shares.items() for n in sizes],
        columns=["tissue", "n_reference", "n_candidates"],
    )
    expected = stats.ttest_ind(shares["gray"], shares["white"]).pvalue
    assert tissue_p(table) == pytest.approx(expected)
    assert f"{expected:.2g}" in viz.plot_share(table).axes[0].get_title()
    assert np.isnan(tissue_p(table[:4]))


@pytest.mark.parametrize(("sfreq", "n_times"), [(1000, 1501), (2048, 2049), (256, 400)])
def test_spectrum_interpolation(sfreq, n_times):
    times = np.arange(n_times) / sfreq - 0.5
    wanted = np.random.default_rng(0).normal(size=(5, n_times)) + 50 * spike(times - 0.05)
    mains = sum(
        100 / k * np.sin(2 * np.pi * 60 * k * times + k) for k in (1, 2, 3) if 120 * k < sfreq
    )
    assert (interpolate_mains(wanted + mains, sfreq, 60) - wanted).std() < 0.8
    with pytest.raises(ValueError, match="half a second"):
        interpolate_mains(wanted[:, : sfreq // 3], sfreq, 60)


def test_locked_mains_is_no_similarity(epochs):
    site = epochs["A1-A2"]
    before = mc.check_contamination(site, interpolate_mains=True)["A1-A2"].before.mean_rho
    view(site)[:] += 1e-3 * np.sin(2 * np.pi * 60 * site.times)
    assert mc.check_contamination(site)["A1-A2"].before.mean_rho > 0.95
    found = mc.check_contamination(site, interpolate_mains=True)["A1-A2"].before.mean_rho
    assert found == pytest.approx(before, abs=0.15)


def test_before_against_after():
    options = {"n_channels": 30, "n_trials": 24, "sfreq": 500, "amplitude": 3e-4}
    epochs, _ = simulate_ccep(**options)
    mark_bad(epochs, 3, "C2")
    a, b = epochs[:12], epochs[12:]
    assert mc.compare_runs(a, b)["p_value"][0] > 0.05
    view(a)[:] += 2e-4 * np.exp(-0.5 * ((a.times - 0.08) / 0.04) ** 2)
    table = mc.compare_runs(a, b)
    assert table["p_value"].unique() == pytest.approx([0.001])
    expected = stats.wilcoxon(table.iloc[:, 2], table.iloc[:, 3], alternative="greater").pvalue
    assert table["p_channels"][0] == pytest.approx(expected)
    welch = stats.ttest_ind(np.delete(a.get_data("C2"), 3, 0), b.get_data("C2"), equal_var=False)
    assert_allclose(table.set_index("channel")["t_before"]["C2"], welch.statistic[0], rtol=1e-6)
    view(b)[:] += 1e-3 * np.sin(2 * np.pi * 60 * b.times)
    cleaned = mc.compare_runs(a, b, interpolate_mains=True)["mean_abs_t_before"]
    assert_allclose(cleaned.mean(), table["mean_abs_t_before"].mean(), rtol=0.5)


def test_a_sites_conditions_count_once():
    epochs, _ = simulate_ccep(n_channels=20, n_trials=8, sfreq=250, sites=3)
    epochs.metadata = epochs.metadata.assign(stim_current=np.tile([0.001, 0.002], 12))
    with pytest.warns(RuntimeWarning, match="Wilcoxon's test"):
        table = mc.compare_references(epochs, [None, "average"], by=["stim_site", "stim_current"])
    wide = table.pivot(index="site", columns="reference", values="value")
    falls = (wide["none"] - wide["average"]).to_numpy().reshape(3, 2).mean(axis=1)
    assert table["p_value"].max() == pytest.approx(stats.wilcoxon(falls).pvalue)

    sizes = np.array([10, 12, 15, 16])
    sites = pd.DataFrame(
        {
            "site": [f"A{k}-A{k + 1}/{current}" for k in (1, 3, 5, 7) for current in (1, 2, 3)],
            "tissue": np.repeat(["gray", "white"], 6),
            "n_reference": np.repeat(sizes, 3) + np.tile([-1, 0, 1], 4),
            "n_candidates": 20,
        }
    )
    expected = stats.f_oneway(sizes[:2], sizes[2:]).pvalue
    assert mc.viz.plot_share(sites).axes[0].get_title().endswith(f"p = {expected:.2g}")
