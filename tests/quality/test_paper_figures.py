"""The analyses and figures that follow the papers' own."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mne_carla as mc
from mne_carla import viz
from mne_carla.simulation import simulate_ccep

NAMES = [f"{lead}{k}" for lead in "AB" for k in range(1, 6)]


@pytest.fixture(scope="module")
def ccep():
    return simulate_ccep(n_channels=24, n_responsive=5, sites=3, sfreq=512, line_freq=None)[0]


def task(seed, shared=0.0):
    """Twenty hits and misses. In the hits, all channels may share a theta wave."""
    rng, times = np.random.default_rng(seed), np.arange(-128, 257) / 128
    data = rng.normal(0, 2e-5, (40, len(NAMES), len(times)))
    data[:20] += shared * np.sin(2 * np.pi * 6 * times + rng.uniform(0, 7, (20, 1, 1)))
    events = np.column_stack([1000 * np.arange(40), np.zeros(40, int), np.repeat([1, 2], 20)])
    info = mne.create_info(NAMES, 128, "seeg")
    return mne.EpochsArray(data, info, events, -1, {"hit": 1, "miss": 2}, verbose=False)


def contrast(epochs, sides=("hit", "miss")):
    found = mc.compare_references(
        epochs, ["none", "average"], measures="contrast_theta", contrast=sides
    )
    return found.set_index("reference")["value"]


def test_a_contrast_in_the_reference_goes_with_it():
    found = contrast(task(0, 3e-5))
    assert found["none"] > 10 > 1 > abs(found["average"])
    assert_allclose(contrast(task(0, 3e-5), ("miss", "hit")), -found)
    with pytest.raises(ValueError, match="two separate sets"):
        contrast(task(0), ("hit", "lapse"))
    with pytest.raises(ValueError, match="needs two conditions and a measure"):
        contrast(task(0), None)


def test_a_contrast_under_the_null():
    values = [contrast(task(seed))["none"] * np.sqrt(len(NAMES)) for seed in range(20)]
    assert stats.kstest(values, "norm").pvalue > 0.01


def test_the_matrix_of_correlation():
    epochs = task(1, 3e-5)
    epochs = epochs["hit"]
    matrix = mc.compute_correlation(epochs, matrix=True)["hit"]
    assert_allclose(matrix, np.mean([abs(np.corrcoef(own)) for own in epochs.get_data()], axis=0))
    assert "mean |r|" in viz.plot_r2({"as recorded": matrix}).axes[0].get_title()


def test_paired_differences(ccep):
    with pytest.warns(RuntimeWarning, match="site"):  # three are too few for a test
        table = mc.compare_references(ccep, ["none", "carla"])
    wide = table.pivot_table("value", "site", "reference")
    (ax,) = viz.plot_comparison(table, paired=True).axes
    drawn = [own.get_offsets()[:, 1] for own in ax.collections if len(own.get_offsets()) == 3]
    drawn += [line.get_ydata() for line in ax.lines if len(line.get_ydata()) == 3]
    assert_allclose(np.sort(drawn[0]), np.sort(wide["none"] - wide["carla"]))


def test_single_trials(ccep):
    site = next(iter(ccep.event_id))
    before, after = viz.plot_trials("average", ccep, ccep.ch_names[-1], site=site).axes
    assert before.get_ylim() == after.get_ylim()
    assert not np.allclose(before.lines[-1].get_ydata(), after.lines[-1].get_ydata(), atol=1)
    with pytest.raises(ValueError, match="is stimulated, and is not among"):
        viz.plot_trials("average", ccep, site.split("-")[0], site=site)


def test_both_runs(ccep):
    own = ccep[next(iter(ccep.event_id))]
    table = mc.compare_runs(own[:6], own[6:], reference="average")
    figure = viz.plot_run_difference(table, responses=True)
    assert sum(bool(ax.get_title()) for ax in figure.axes) == 6
    apart = np.stack(table["a_before"] - table["b_before"])
    assert np.array_equal(np.sign(apart), np.sign(np.stack(table["t_before"])))
