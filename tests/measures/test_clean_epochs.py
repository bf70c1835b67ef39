"""Epochs without the artefact and the mains, against the signals that went in."""

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_carla as mc
from tests.helpers import UNNAMED, make_epochs, view

TIMES = np.arange(-500, 801) / 1000
NAMES = [f"{lead}{k}" for lead in "AB" for k in range(1, 9)]


def recorded():
    """Give two sites whose artefacts last 3 and 12 ms, and the brain's part of them."""
    rng = np.random.default_rng(0)
    brain = rng.normal(0, 3e-6, (16, 17, len(TIMES))) + rng.normal(0, 1e-3, (17, 1))
    brain[:, 5] -= 3e-4 * np.exp(-0.5 * ((TIMES - 0.04) / 0.006) ** 2)
    phases = rng.uniform(0, 7, (16, 1, 1))
    data = brain + rng.uniform(2e-5, 2e-4, (17, 1)) * np.sin(2 * np.pi * 50.2 * TIMES + phases)
    for trials, length in ((slice(8), 3), (slice(8, 16), 12)):
        data[trials, :, 500 : 500 + length] += rng.normal(0, 3e-3, (17, 1)) * np.cos(
            np.arange(length) * 2
        )
    metadata = pd.DataFrame({"stim_site": np.repeat(["A1-A2", "B1-B2"], 8)})
    return make_epochs(
        data, 1000, [*NAMES, "ECG"], types=["seeg"] * 16 + ["ecg"], metadata=metadata
    ), brain


def test_the_brains_signal_is_left_and_the_period_is_recorded():
    epochs, brain = recorded()
    before, clean = view(epochs).copy(), mc.remove_artefact(epochs)
    assert_array_equal(view(epochs), before)
    assert_array_equal(view(clean)[:, 16], before[:, 16])
    assert np.abs(view(clean) - brain)[:, :16].max() < 2e-5
    record = clean.metadata.groupby("stim_site").first()
    assert_allclose(record["artefact_stop"], [0.002, 0.011], atol=0.002)
    assert list(record["removed_mains"]) == [50, 50] and (record["artefact_start"] < 0).all()
    again = mc.remove_artefact(clean, verbose="error")
    assert (again.metadata["artefact_stop"] >= clean.metadata["artefact_stop"]).all()

    figure = mc.viz.plot_artefact(epochs, clean, "B1-B2", channel="A6")
    assert figure.axes[1].lines[1].get_ydata().min() == pytest.approx(-300, abs=10)


def test_a_chosen_period_and_channel_reach_the_methods_paragraph():
    epochs = recorded()[0]["stim_site == 'A1-A2'"]
    clean = mc.remove_artefact(epochs, period=(-0.002, 0.02), picks=["B3"], line_freq=None)
    changed = np.argwhere((view(clean) != view(epochs)).any(axis=0))
    assert changed.tolist() == [[10, k] for k in range(498, 521)]
    assert_allclose(np.diff(view(clean)[:, 10, 497:522], 2), 0, atol=1e-15)
    page = "".join(mc.report.make_report("average", clean, detect=False).html)
    assert "replaced by a straight line from -2.0 to 20.0 ms" in page


def test_faults_stay_known():
    epochs = recorded()[0]["stim_site == 'A1-A2'"]
    data = view(epochs)
    data[:, 12] += 0.05 * np.exp(-np.abs(TIMES) / 0.05) * (TIMES >= 0)
    data[:, 12] = data[:, 12].clip(max=0.02)
    data[2, 9, 100], data[3, 10] = np.nan, 0
    clean = mc.remove_artefact(epochs)
    assert np.isnan(view(clean)).sum() == 1
    assert list(clean.metadata["bad_channels"][2:4]) == ["B2", "B3"]
    assert set(clean.metadata["clipped_channels"]) == {"B5"}


def test_no_artefact_and_bad_input():
    epochs, brain = recorded()
    view(epochs)[:] = brain
    with pytest.warns(RuntimeWarning, match="A1-A2, B1-B2, no artefact stands out"):
        assert mc.remove_artefact(epochs).metadata["artefact_stop"].isna().all()
    with pytest.raises(ValueError, match="period must be in seconds"):
        mc.remove_artefact(epochs, period=(-2, 8))
    with pytest.raises(ValueError, match="must hold the pulse"):
        mc.remove_artefact(epochs.crop(0.1))


@pytest.mark.parametrize("tool", ["ours", "MNE's"])
@UNNAMED
def test_the_end_of_a_bridge_is_no_peak(tool):
    rng = np.random.default_rng(0)
    data = rng.normal(0, 1e-6, (10, 16, len(TIMES)))
    data += rng.uniform(1e-3, 2e-3, (16, 1)) * np.exp(-abs(TIMES) / 0.006) * (TIMES >= 0)
    data[:, 5] -= 1.5e-4 * np.exp(-0.5 * ((TIMES - 0.07) / 0.01) ** 2)
    epochs = make_epochs(data, 1000, NAMES)
    if tool == "ours":
        epochs = mc.remove_artefact(epochs, period=(-0.002, 0.016), line_freq=None)
    else:
        mne.preprocessing.fix_stim_artifact(epochs, tmin=-0.002, tmax=0.017, picks="seeg")
    row = mc.detect_responses(epochs, line_freq=None, verbose="error").iloc[5]
    assert row["latency"] == pytest.approx(0.07, abs=0.002) and not abs(row["n1_amplitude"]) > 3e-5
    with pytest.raises(ValueError, match="period must be at the pulse"):
        mc.remove_artefact(epochs, period=(0.1, 0.2))
