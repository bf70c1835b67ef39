"""CARLA against the authors' outputs and against the paper's steps done literally."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mne_carla import CARLA
from mne_carla.algorithms.referencing import carla as zeta_module
from mne_carla.algorithms.referencing.carla import (
    compute_zeta,
    draw_resamples,
    first_peak,
    global_optimum,
    smallest_size,
)
from mne_carla.simulation import simulate_ccep
from tests import literal
from tests.helpers import make_epochs

FOLDER = Path(__file__).parents[1] / "data" / "conformance"
CASES = ["twelve_trials", "global_signal", "mostly_responsive", "contaminated", "single_trial"]


def fit(data, **params):
    result = CARLA(verbose="error", **params).fit(make_epochs(data)).results_["1"]
    return result, [int(name[1:]) for name in result.order]


def assert_size(result, expected):
    assert expected.min() - 1 <= len(result.channels) <= expected.max() + 1


@pytest.mark.parametrize("name", CASES)
def test_conformance(name):
    case = np.load(FOLDER / f"{name}.npz")
    result, order = fit(case["data"] * 2e-8)
    assert order == list(case["order"])
    assert_allclose(result.scores, case["scores"][order], rtol=0.01)
    if len(case["data"]) == 1:
        assert_allclose(result.zeta, [case["zeta"]], rtol=0, atol=1e-3)
    else:
        assert_allclose(result.zeta.mean(axis=0)[3:], case["zeta"][3:], rtol=0, atol=0.06)
    assert_size(result, case["n_first_peak"])
    assert_size(fit(case["data"] * 2e-8, optimum="global")[0], case["n_global"])


def test_conformance_unfiltered():
    case = np.load(FOLDER / "single_trial.npz")
    result, order = fit(case["data"] * 2e-8, line_freq=None)
    assert order == list(case["order_unfiltered"])
    assert_allclose(result.zeta[0], case["zeta_unfiltered"], rtol=0, atol=1e-9)


def test_conformance_median():
    case = np.load(FOLDER / "contaminated.npz")
    result, order = fit(case["data"] * 2e-8, anchor="median")
    assert order == list(case["order_median"])
    assert result.anchor == result.order[-1]
    assert np.isfinite(result.zeta).all()
    assert_size(result, case["n_median"])


@pytest.mark.parametrize("rank_by", ["covariance", "variance", "abs_covariance"])
@pytest.mark.parametrize("with_bad_trials", [False, True])
def test_equals_literal(rank_by, with_bad_trials):
    epochs, _ = simulate_ccep(n_channels=37, sites=["X1-X2"], sfreq=600, random_state=4)
    data, good = epochs.get_data(), np.ones((12, 37), dtype=bool)
    if with_bad_trials:
        good[[0, 5], 3] = good[2, 20] = good[2:, 11] = False  # resamples often miss all of 11
    bad = [",".join(f"c{i}" for i in np.flatnonzero(~row)) for row in good]
    spoiled = np.where(good[..., None], data, data * 1e3)
    marked = make_epochs(spoiled, metadata=pd.DataFrame({"bad_channels": bad}))
    result = CARLA(n_boot=23, rank_by=rank_by, verbose="error").fit(marked).results_["1"]

    resamples = draw_resamples(12, 23, 0)
    order, scores, zeta = literal.carla(data, epochs.times, 600, resamples, good, rank_by=rank_by)
    assert result.order == [f"c{i}" for i in order]
    assert_allclose(result.scores, scores[order], rtol=1e-8)
    assert_allclose(result.zeta, zeta, rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", ["common noise", "one waveform"])
def test_zeta_keeps_its_digits(kind):
    """Common noise of 10⁴ times the rest cancels digits; |r| near 1 underflows the products."""
    rng = np.random.default_rng(0)
    signals = rng.normal(size=(1, 150, 80))
    loadings = 1 if kind == "common noise" else np.where(np.arange(150) < 140, 1.0, -1.0)[:, None]
    signals += 1e4 * loadings * rng.normal(size=80)
    signals -= signals.mean(axis=-1, keepdims=True)
    good, once = np.ones((1, 150), dtype=bool), np.zeros((1, 1), dtype=int)
    tolerance = 1e-10 if kind == "common noise" else 1e-5  # atanh magnifies the literal's rounding
    assert_allclose(
        compute_zeta(signals, good, once, np.arange(150)),
        literal.zeta(signals, good, once),
        atol=tolerance,
    )


@pytest.mark.parametrize("kind", ["plain", "common", "one wild trial", "alternating", "anchor"])
def test_zeta_from_pairs_of_trials_equals_literal(kind, monkeypatch):
    rng = np.random.default_rng(0)
    signals, wave = rng.normal(size=(6, 24, 400)), rng.normal(size=400)
    if kind == "common":
        signals += 1e4 * rng.normal(size=(6, 1, 400))
    elif kind == "one wild trial":
        signals[2, :8] += 1e4 * rng.normal(size=(8, 400))
    elif kind == "alternating":  # it cancels in some resamples, and not in their pairs
        signals += 100 * (-1) ** np.arange(6)[:, None, None] * rng.normal(size=(24, 1)) * wave
    signals -= signals.mean(axis=-1, keepdims=True)
    good, resamples, order = np.ones((6, 24), bool), draw_resamples(6, 50, 0), rng.permutation(24)
    if kind == "anchor":
        signals[:, order[-1]] = 0
    used, from_pairs = [], zeta_module._from_pairs
    monkeypatch.setattr(zeta_module, "_from_pairs", lambda *a: used.append(1) or from_pairs(*a))
    found = compute_zeta(signals, good, resamples, order)
    assert bool(used) == (kind != "anchor")
    expected = literal.zeta(signals[:, order[:-1]], good, resamples)
    assert_allclose(found[:, :-1], expected, rtol=0, atol=1e-7 if kind == "common" else 1e-9)


@pytest.mark.parametrize(("noise", "expected"), [(0.001, 4), (1.0, 8)])
def test_first_peak_stops_only_at_a_significant_fall(noise, expected):
    curve = np.array([-0.9, -0.5, -0.3, -0.4, -0.45, -0.2, -0.1, -0.3])  # sizes 2…9
    jitter = np.random.default_rng(0).normal(scale=noise, size=(200, 8))
    zeta = curve + jitter - jitter.mean(axis=0)
    assert first_peak(zeta, 2, 0.05) == expected
    assert first_peak(zeta, 6, 0.05) == global_optimum(zeta, 2) == 8
    assert first_peak(curve[None], 2, 0.05) == 8


def test_floor():
    assert [smallest_size(0.1, n) for n in (5, 30, 31, 206)] == [2, 3, 4, 21]
    assert (smallest_size(10, 50), smallest_size(1, 50), smallest_size(1.0, 50)) == (10, 2, 50)
