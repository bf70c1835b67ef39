"""Basis profile curves, against the authors' output, a literal loop and planted shapes."""

import itertools

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mne_carla as mc
from tests.helpers import if_there, make_epochs

TIMES = np.arange(-100, 201) / 200
SHAPES = [np.sin(2 * np.pi * f * TIMES) * np.exp(-3 * abs(TIMES)) * (TIMES > 0) for f in (2, 6)]
SITES = ["A1-A2", "A3-A4", "A5-A6", "B1-B2", "B3-B4", "D1-D2", "Z2-Z3"]
NAMES = ["A1", "B1", "Z1", "Z9"]


def planted(seed=0):
    """Three sites evoke one shape in Z1, two another, one nothing, and one lies beside it."""
    rng = np.random.default_rng(seed)
    data = rng.normal(0, 2e-5, (7, 8, 4, len(TIMES))) + rng.normal(0, 1e-3, (7, 8, 4, 1))
    for site, (shape, size) in enumerate(
        [(0, -2), (0, -4), (0, -1), (1, 3), (1, 2), (0, 0), (1, 50)]
    ):
        data[site, :, 2] += 1e-4 * size * SHAPES[shape]
    metadata = pd.DataFrame({"stim_site": np.repeat(SITES, 8), "bad_channels": ""})
    return make_epochs(data.reshape(56, 4, -1), 200, NAMES, metadata=metadata)


@pytest.fixture(scope="module")
def result():
    return mc.compute_bpc(planted(), "Z1")


def test_planted_shapes(result):
    sites, inside = result.sites, TIMES >= 0.015
    assert sites["curve"][5:].isna().all()
    assert list(sites["reason"][5:]) == ["like no curve", "neighbor of a stimulated contact"]
    # The published rule may give one shape two curves, but must not join two shapes.
    for curve, shape in zip(sites["curve"], [*[-SHAPES[0][inside]] * 3, *[SHAPES[1][inside]] * 2]):
        assert result.curves[curve] @ shape / np.linalg.norm(shape) > 0.98
    assert_allclose(np.linalg.norm(result.curves, axis=1), 1)
    rms = np.sqrt(np.mean(SHAPES[0][inside] ** 2))
    assert_allclose(sites["strength"][:3], np.array([2e-4, 4e-4, 1e-4]) * rms, rtol=0.05)


def test_the_matrix_is_that_of_a_literal_loop(result):
    data = planted().get_data("Z1")[:, 0]
    data = data[:, TIMES >= 0.015] - data[:, TIMES <= -0.05].mean(axis=1, keepdims=True)
    for a, b in itertools.product(range(6), repeat=2):
        pairs = itertools.product(range(8 * a, 8 * a + 8), range(8 * b, 8 * b + 8))
        projections = [data[i] @ data[j] / np.linalg.norm(data[i]) for i, j in pairs if i != j]
        t = stats.ttest_1samp(projections, 0).statistic
        assert result.t_values.iloc[a, b] == pytest.approx(max(t, 0), abs=1e-6)


def test_the_authors_output(shared):
    case = np.load(if_there(shared, "bpc/trials.npz"))
    metadata = pd.DataFrame({"stim_site": case["site"].astype(str)})
    data, times = case["data"][:, None].astype(float), case["times"]
    epochs = make_epochs(data, 2048, ["Z1"], times[0], metadata=metadata)
    found = mc.compute_bpc(epochs, "Z1", window=times[[0, -1]], baseline=None, random_state=5)
    theirs = case["curve"][found.sites["site"].astype(int) - 1]
    assert list(found.sites["curve"].isna()) == list(theirs == 0)
    for ours, own in zip(found.sites["curve"][theirs > 0], theirs[theirs > 0]):
        assert found.curves[ours] @ case["curves"][own - 1] == pytest.approx(1, abs=1e-4)


def test_lazy_epochs_give_the_same_and_read_one_channel(result, tmp_path, monkeypatch):
    epochs = planted()
    mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info).save(
        tmp_path / "a_raw.fif", fmt="double"
    )
    raw, rows = mne.io.read_raw_fif(tmp_path / "a_raw.fif"), []
    events = np.c_[100 + len(TIMES) * np.arange(56), np.zeros(56, int), np.ones(56, int)]
    lazy = mne.Epochs(raw, events, None, -0.5, 1, None, metadata=epochs.metadata)
    read = type(raw)._read_segment_file

    def counted(self, data, *others):
        rows.append(len(data))
        return read(self, data, *others)

    monkeypatch.setattr(type(raw), "_read_segment_file", counted)
    again = mc.compute_bpc(lazy, "Z1")
    assert set(rows) == {1} and not lazy.preload and lazy.ch_names == NAMES
    assert_array_equal(again.curves, result.curves)  # and so the same seed gives the same


def test_bad_trials_are_left_out():
    epochs = planted()["stim_site < 'B3'"]
    epochs.get_data(copy=False)[0, 2, 150] = np.nan
    epochs.metadata = epochs.metadata.assign(bad_channels=np.where(np.arange(32) == 9, "Z1", ""))
    epochs.metadata["clipped_channels"] = np.where(np.arange(32) // 8 == 2, "Z1", "")
    sites = mc.compute_bpc(epochs, "Z1").sites
    assert (list(sites["n_trials"]), sites["reason"][2]) == ([7, 7, 0, 8], "clipped")


def test_the_figure(result):
    shapes, bars = result.plot().axes
    assert_allclose(shapes.lines[1].get_ydata(), result.curves[0])
    shown = {t.get_text(): bar.get_height() for t, bar in zip(bars.get_xticklabels(), bars.patches)}
    assert shown == dict(zip(SITES[:5], 1e6 * result.sites["strength"]))


@pytest.mark.parametrize(
    ("channel", "options", "message"),
    [
        ("z1", {}, "no channel 'z1'"),
        ("Z1", {"window": (15, 1000)}, "in seconds"),
        pytest.param(
            *("Z1", {"by": "bad_channels"}, "at least two sites"),
            marks=pytest.mark.filterwarnings("ignore:The trials of .* are analysed as one site"),
        ),
    ],
)
def test_errors(channel, options, message):
    with pytest.raises(ValueError, match=message):
        mc.compute_bpc(planted(), channel, **options)
