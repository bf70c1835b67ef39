"""The quality measures against their definitions."""

from itertools import combinations, permutations

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import mne_carla as mc
from mne_carla.simulation import simulate_ccep
from tests import literal
from tests.helpers import make_epochs, make_raw, mark_bad, rows, view

NAMES = [f"A{k}" for k in range(1, 9)]


def noise(n_trials=40, seed=0):
    data = np.random.default_rng(seed).normal(scale=1e-5, size=(n_trials, 8, 1201))
    return make_epochs(data, 400, NAMES, tmin=-1)


def test_r2_equals_the_regressions(epochs):
    result = mc.compute_r2(epochs)["B4-B5"]
    means = literal.notch(view(epochs["B4-B5"])[:, rows(epochs, result.ch_names)], 500).mean(axis=0)
    means = means[:, (epochs.times >= 0.01) & (epochs.times <= 0.3)]
    expected = [stats.linregress(a, b).rvalue ** 2 for a, b in permutations(means, 2)]
    assert result.mean == pytest.approx(np.mean(expected))
    assert (len(result.ch_names), result.leads[-1]) == (24, "C")


def test_r2_by_size_equals_re_referencing(epochs):
    mark_bad(epochs, 13, "C1,C2,A5")
    curve = mc.compute_r2_by_size(epochs).set_index(["site", "size"])["r2"]["B4-B5"]
    assert list(curve.index) == list(range(2, 25))
    for fraction in (0.25, 1.0):
        clean = mc.LowVarianceAverage(fraction=fraction).fit_transform(epochs)
        assert curve[int(24 * fraction)] == pytest.approx(mc.compute_r2(clean)["B4-B5"].mean)


@pytest.mark.parametrize(("band", "power"), [(None, False), ("alpha", False), ((60, 140), True)])
def test_correlation(band, power):
    epochs = noise(4)
    data = view(epochs)
    if band:
        data = signal.filtfilt(
            *signal.butter(3, (8, 12) if band == "alpha" else band, "band", fs=400), data
        )
        data = np.abs(signal.hilbert(data)) ** 2 if power else data
    expected = np.mean(
        [abs(stats.pearsonr(a, b)[0]) for trial in data for a, b in combinations(trial, 2)]
    )
    assert mc.compute_correlation(epochs, band=band, power=power).item() == pytest.approx(
        expected, rel=1e-4
    )


def with_task(epochs):
    view(epochs)[:, :2] *= np.where(epochs.times > 0, 2, 1)
    return epochs


def test_task_response():
    epochs = with_task(noise())
    table = mc.compute_task_response(epochs)
    assert list(table["significant"]) == [True] * 2 + [False] * 6
    mirrored = np.pad(view(epochs)[:, 2], ((0, 0), (400, 400)), "reflect")
    filtered = signal.filtfilt(*signal.butter(3, (60, 140), "band", fs=400), mirrored)
    power = np.abs(signal.hilbert(filtered)[:, 400:-400]) ** 2
    medians = np.r_[np.median(power[:, 5:401], 1), np.median(power[:, 400:-5], 1)]
    labels = [0] * 40 + [1] * 40
    assert table["rho"][2] == pytest.approx(stats.spearmanr(medians, labels)[0], abs=0.01)
    assert table["r2"][2] == pytest.approx(stats.pearsonr(medians, labels)[0] ** 2, abs=0.002)
    # Under shuffled labels, ρ has the variance 1 / (n - 1).
    expected = np.minimum(1, 8 * 2 * stats.norm.sf(np.abs(table["rho"]) * np.sqrt(79)))
    assert_allclose(np.log(table["p_value"]), np.log(expected), rtol=0.1, atol=0.1)

    courses = mc.compute_task_response(epochs, over_time=True)
    assert courses.attrs == {"tmin": -1, "sfreq": 400}
    assert_allclose(courses["power"][2][50:-50], power.mean(axis=0)[50:-50], rtol=0.01)
    r2 = stats.pearsonr(np.r_[medians[:40], power[:, 700]], labels)[0] ** 2
    assert courses["r2_over_time"][2][700] == pytest.approx(r2, rel=0.02)


def test_artefacts_phase_and_spectra():
    epochs = noise()
    view(epochs)[7, 3, 500] = 1e-3
    view(epochs)[:, 5] += 1e-5 * np.sin(2 * np.pi * 6 * epochs.times)
    found = mc.find_artefacts(epochs, threshold=6).query("artefact")
    assert found[["channel", "trial"]].to_numpy().tolist() == [["A4", 7]]
    locked = mc.compute_phase_consistency(epochs, alpha=0.001).query("significant")
    assert (list(locked["channel"]), round(locked["frequency"].item())) == (["A6"], 6)
    assert locked["itpc"].item() > 0.95
    spectra = mc.compute_spectra(epochs).set_index("frequency")
    assert spectra["corrected"].idxmax() == 6
    expected = epochs.compute_psd("welch", 1, 40, n_fft=800, n_overlap=400, window="hann")
    assert_allclose(spectra["power"], expected.get_data().mean(axis=(0, 1)))


@pytest.mark.parametrize("scale", [1, 1e6])
def test_line_noise(scale):
    raw = make_raw([f"A{k}" for k in range(1, 61)], n_times=12000)
    levels = np.where(np.arange(60) == 17, 1e-4, 1e-5)
    raw[:, :] = scale * (raw.get_data() + np.outer(levels, np.sin(2 * np.pi * 50 * raw.times)))
    assert mc.find_line_noise(raw) == ["A18"]


@pytest.mark.slow
def test_the_papers_five_conditions():
    epochs, _ = simulate_ccep(sites=10, sfreq=500, n_responsive=15, amplitude=600e-6)
    table = mc.compare_references(epochs)
    wide = table.pivot(index="site", columns="reference", values="value")
    assert wide.shape == (10, 5)
    assert wide["carla"].mean() < min(wide["none"].mean(), wide["average"].mean())
    assert wide["none"]["A1-A2"] == pytest.approx(mc.compute_r2(epochs)["A1-A2"].mean)
    p_values = table.groupby("reference")["p_value"].first()
    assert p_values["average"] == pytest.approx(
        4 * stats.wilcoxon(wide["average"], wide["carla"]).pvalue
    )
    assert np.isnan(p_values["carla"])


def test_other_measures():
    epochs = with_task(noise())
    view(epochs)[7, :, 500] += 1e-3  # on the hardware reference
    view(epochs)[9, 7, 700] += 1e-2  # on one channel
    measures = [
        "retention",
        "artefacts_removed",
        "artefacts_introduced",
        "task_share_broadband",
        "task_r2_broadband",
    ]
    measures += ["phase_locked", "power_alpha", "correlation_theta_power"]
    table = mc.compare_references(epochs, [None, "average", "bipolar"], measures=measures)
    wide = table.pivot(index="reference", columns="measure", values="value")
    assert wide.notna().all(axis=None)
    assert wide.loc["none", ["artefacts_removed", "artefacts_introduced"]].tolist() == [0, 0]
    assert (
        wide.loc["average", "artefacts_introduced"]
        > 0.7
        > wide.loc["bipolar", "artefacts_introduced"]
    )
    assert wide.loc["bipolar", "artefacts_removed"] > 0.7
    assert (
        wide.loc["none", "task_share_broadband"]
        == 0.25
        < wide.loc["average", "task_share_broadband"]
    )
    with pytest.raises(ValueError, match="each measure"):
        mc.compare_references(epochs, measures="beauty")


def test_local_references_decorrelate_real_data(background):
    epochs = mne.make_fixed_length_epochs(background.copy().filter(0.5, None, method="iir"), 5)
    table = mc.compare_references(epochs, [None, "average", "laplacian"], measures="correlation")
    assert table["value"].iloc[2] < table["value"].iloc[:2].min()
