import pytest

from tests.sweeps import figure_4

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("n_responsive", [0, 1, 5, 10, 15, 20, 25, 30, 35, 38, 39, 40])
def test_figure_4(n_responsive):
    false_negatives, false_positives, global_negatives, _ = figure_4(n_responsive)
    assert false_negatives == 0
    assert false_positives <= 2.5
    if n_responsive <= 30:
        assert global_negatives == 0
    elif n_responsive >= 38:
        assert global_negatives > 20


@pytest.mark.parametrize("n_responsive", [1, 20, 35])
def test_global_signal(n_responsive):
    false_negatives, false_positives, *_ = figure_4(n_responsive, 25e-6)
    assert false_negatives == 0
    assert false_positives <= 6
