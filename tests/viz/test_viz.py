"""The figures show the values of their results."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_carla as mc
from mne_carla import viz
from mne_carla.simulation import simulate_ccep
from tests.helpers import NASTY, rows, view, with_nasty_names

SITE = "B4-B5"


@pytest.fixture
def carla(epochs):
    return mc.CARLA().fit(epochs)


def labels(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def shown(epochs, signals):
    """Cut -100 to 500 ms, in µV less the mean before -10 ms."""
    return (
        1e6 * (signals - signals[..., epochs.times <= -0.01].mean(-1, keepdims=True))[..., 200:501]
    )


def test_zeta_and_scores(carla):
    result = carla.results_[SITE]
    ax = result.plot().axes[0]
    curve, floor, peak, best = ax.lines
    assert_array_equal(curve.get_xydata().T, [np.arange(2, 25), result.zeta.mean(axis=0)])
    assert [line.get_xdata()[0] for line in (floor, peak, best)] == [
        3,
        len(result.channels),
        result.n_global,
    ]
    assert (
        ax.collections[0].get_paths()[0].vertices[:, 1].max()
        == np.quantile(result.zeta, 0.975, axis=0).max()
    )

    _, own = plt.subplots()
    assert viz.plot_scores(result, axes=own) is own.figure
    used, left, cut = own.lines
    assert_allclose([*used.get_ydata(), *left.get_ydata()], result.scores * 1e12)
    assert (cut.get_xdata()[0], own.get_ylabel()) == (len(result.channels) + 0.5, "Score (µV²)")
    with pytest.raises(ValueError, match="axes must be"):
        result.plot(axes=plt.subplots(2)[1])


def test_few_responses_are_traces(carla, epochs):
    result = carla.results_[SITE]
    ax = viz.plot_responses(result, epochs).axes[0]
    assert labels(ax.yaxis) == result.order
    traces, spacing = np.array(ax.collections[0].get_segments()), float(ax.get_ylabel().split()[1])
    means = view(epochs[SITE]).mean(axis=0)[rows(epochs, result.order)]
    assert_allclose(
        (np.arange(24)[:, None] - traces[..., 1]) * spacing, shown(epochs, means), atol=1e-9
    )
    assert_allclose(traces[0, [0, -1], 0], [-100, 500])
    colours = ax.collections[0].get_colors()
    assert (colours == colours[0]).all(axis=1).sum() == len(result.channels)


def test_many_responses_are_an_image():
    epochs, _ = simulate_ccep(n_channels=250, n_responsive=60, sfreq=500, n_trials=5)
    result = mc.LowVarianceAverage().fit(epochs).results_["A1-A2"]
    ax = viz.plot_responses(result, epochs).axes[0]
    assert_allclose(
        ax.images[0].get_array(),
        shown(epochs, view(epochs).mean(axis=0)[rows(epochs, result.order)]),
        atol=1e-9,
    )
    assert ax.collections[0].get_segments()[0][1, 1] == len(result.channels) - 0.5


def test_reference_and_before_after(carla, epochs):
    result = carla.results_[SITE]
    subtracted = view(epochs[SITE])[:, rows(epochs, result.channels)].mean(axis=1)
    ax = viz.plot_reference(result, epochs).axes[0]
    assert_allclose(
        np.array(ax.collections[0].get_segments())[..., 1], shown(epochs, subtracted), atol=1e-9
    )
    assert_allclose(ax.lines[0].get_ydata(), shown(epochs, subtracted).mean(axis=0), atol=1e-9)

    ax = viz.plot_before_after(carla, epochs, site=SITE, channels=["C1"]).axes[0]
    before, after = (lines.get_segments()[0][:, 1] for lines in ax.collections)
    assert_allclose(
        (after - before) * float(ax.get_ylabel().split()[1]),
        shown(epochs, subtracted).mean(axis=0),
        atol=1e-9,
    )
    assert labels(
        viz.plot_before_after("bipolar", epochs[SITE], channels=["C1-C2"]).axes[0].yaxis
    ) == ["C1-C2"]
    with pytest.raises(ValueError, match="site must be one of"):
        viz.plot_before_after(carla, epochs)


def test_r2_and_comparison(carla, epochs):
    results = {
        "before": mc.compute_r2(epochs)[SITE],
        "after": mc.compute_r2(carla.transform(epochs))[SITE],
    }
    for ax, result in zip(viz.plot_r2(results).axes, results.values()):
        assert_array_equal(ax.images[0].get_array(), result.matrix)
        assert (ax.images[0].get_clim(), labels(ax.xaxis)) == ((0, 1), ["A", "B", "C"])
    assert SITE in results["after"].plot().axes[0].get_title()
    with pytest.warns(RuntimeWarning, match="3 sites.*cannot succeed"):
        table = mc.compare_references(epochs, [None, "average"])
    ax = viz.plot_comparison(table).axes[0]
    assert "too few sites" in ax.get_xlabel()
    assert_array_equal(ax.lines[1].get_ydata(), table["value"][table["reference"] == "average"])


@pytest.mark.slow
def test_contamination_runs_and_crp(epochs):
    result = mc.check_contamination(epochs)[SITE]
    panels = result.plot().axes
    assert_allclose(panels[0].lines[0].get_ydata(), shown(epochs, result.waveform), atol=1e-9)
    assert_array_equal(panels[2].images[0].get_array(), result.after.spearman)
    assert (
        panels[5].patches[0].get_data().values.sum()
        == np.isfinite(result.before.durations.values).sum()
    )

    table = mc.compare_runs(epochs[:6], epochs[6:12], reference="average")
    panels = viz.plot_run_difference(table).axes
    assert_array_equal(panels[1].images[0].get_array(), np.stack(table["t_after"]))
    assert_array_equal(panels[2].lines[0].get_ydata(), table["mean_abs_t_before"])

    crp = mc.compute_crp(epochs, baseline=(None, -0.01), keep_shapes=True)
    row = crp.loc[crp["t_value"].idxmax()]
    mean, canonical, _ = (
        viz.plot_crp(crp, epochs, site=row["site"], channel=row["channel"]).axes[0].lines
    )
    assert_allclose(canonical.get_xdata()[[0, -1]], [10, row["duration"] * 1e3])
    assert_allclose(
        canonical.get_ydata(), np.interp(canonical.get_xdata(), *mean.get_data()), atol=2
    )


def test_overviews(carla, epochs):
    matrix = viz.plot_usage(carla).axes[0].images[0].get_array()
    result = carla.results_[SITE]
    assert set(np.array(epochs.ch_names)[matrix[1] == 0]) == set(result.channels)
    assert list(matrix[1, 11:17]) == [3, 3, 2, 2, 3, 3]

    tissue = ["gray"] * 14 + ["white"] * 16
    contacts = pd.DataFrame(
        {"name": epochs.ch_names, "tissue": tissue, "x": np.arange(30) / 1e3, "y": 0.0, "z": 0.01}
    )
    ax = viz.plot_share(carla, contacts=contacts).axes[0]
    assert [label.split()[0] for label in labels(ax.xaxis)] == ["gray", "mixed", "white"]
    assert ax.lines[1].get_ydata() == pytest.approx(100 * len(result.channels) / 24)
    dots = {
        points.get_label(): points.get_offsets()
        for points in viz.plot_contacts(result, contacts).axes[1].collections
    }
    assert_allclose(dots["stimulated"], [[13, 10], [14, 10]])


def test_names_show_as_typed(epochs):
    epochs = with_nasty_names(epochs)
    carla = mc.CARLA().fit(epochs)
    result = carla.results_[NASTY]
    for figure in (
        result.plot(axes=plt.subplots()[1]),
        viz.plot_usage(carla, axes=plt.subplots()[1]),
        viz.plot_responses(result, epochs),
        mc.compute_r2(epochs)[NASTY].plot(),
    ):
        svg = io.StringIO()
        with plt.rc_context({"svg.fonttype": "none"}):
            figure.savefig(svg, format="svg")
        assert "&lt;b&gt;x&lt;/b&gt;&amp;$a_$" in svg.getvalue()
