"""Each side of the limits that the manual and the docstrings state."""

from types import SimpleNamespace

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mne_carla as mc
from mne_carla import hfs
from mne_carla.algorithms import geometry, locking
from mne_carla.algorithms.cleaning import mains
from mne_carla.algorithms.pulses.transients import EdgeFinder
from mne_carla.core.defaults import usual_window
from mne_carla.measures.detection._pooling import is_doubtful
from mne_carla.measures.detection._site import can_detect
from mne_carla.quality._bands import band_edges
from mne_carla.quality._comparison import add_tests
from mne_carla.reference._carla import _disagrees
from mne_carla.simulation import simulate_trains
from tests.helpers import make_raw


def test_a_mains_frequency_needs_its_whole_notch_under_nyquist():
    x = np.random.default_rng(0).normal(size=(3, 500))
    assert mains.detect_line_freq(x, 103) is None and mains.detect_line_freq(x, 105) == 50


def test_a_band_must_end_under_nyquist():
    assert band_edges("broadband", 281) == (60, 140)
    with pytest.raises(ValueError, match="does not fit"):
        band_edges("broadband", 280)


@pytest.mark.parametrize(("n_trials", "expected"), [(14, 2.0**-13), (15, 1e-4)])
def test_every_pattern_of_signs_is_tried_up_to_14_trials(n_trials, expected):
    assert locking.smallest_p(n_trials) == expected
    assert expected <= locking.sign_flip_test(np.ones((n_trials, 5)), 0) < 5 * expected


@pytest.mark.parametrize(
    ("inside", "outside", "group", "expected"),
    [(0, 10, 15, True), (0, 10, 14, False), (10, 10, 30, False), (9, 10, 30, True)],
)
def test_carla_warns_of_a_group_that_is_half_as_large_again(inside, outside, group, expected):
    places = np.arange(60)
    site = SimpleNamespace(consensus=SimpleNamespace(members=places < group))
    assert _disagrees(site, (places < inside) | (places >= 60 - outside)) == expected


@pytest.mark.parametrize(
    ("contaminated", "method", "count", "expected"),
    [
        (True, None, 7, True),
        (True, None, 6, False),
        (True, "consensus", 8, False),
        (False, None, 8, False),
        (None, "carla", 8, False),
    ],
)
def test_a_site_is_doubtful_if_unrepaired_and_most_respond(contaminated, method, count, expected):
    site = {"contaminated": contaminated, "repaired": method == "consensus"}
    table = pd.DataFrame({"significant": np.arange(8) < count, "decision": "reject"})
    assert is_doubtful(site, table.assign(decision=[None, *table["decision"][1:]])) == expected
    assert not is_doubtful(site, table)  # every call has been reviewed


def test_detection_needs_time_before_and_after_the_pulse():
    spans = [(-500, 300), (-200, 150), (-50, 300), (-500, 5)]
    allowed = [can_detect(np.arange(*span) / 1000, usual_window(span[1] / 1000)) for span in spans]
    assert allowed == [True, True, False, False]


def test_a_corrected_p_value_is_at_most_one():
    index = pd.MultiIndex.from_product([list("abc"), range(4)], names=["reference", "site"])
    table = pd.DataFrame({"measure": "r2", "value": [1, -1, 2, -2, 3, -3, 1, -1, *[0] * 4]}, index)
    assert add_tests(table.reset_index(), "c")["p_value"].max() == 1


def edges(values):
    finder = EdgeFinder(1000)
    finder.scan(values, 0, range(len(values)))
    return finder.onsets().tolist()


def test_any_code_is_a_trigger_but_a_small_step_of_a_voltage_is_not():
    levels = np.repeat([0, 255, 0, 1, 0, 40, 0], [300, 20] * 3 + [300]).astype(float)
    assert edges(levels) == [300, 620, 940]
    levels[940:960] = 60
    assert edges(levels + np.random.default_rng(0).normal(0, 0.1, len(levels))) == [300]


def test_a_grid_that_counts_on_starts_after_whole_rows_of_its_first_shape():
    points = {k: np.full(3, np.nan) for k in range(35, 52)}
    assert geometry.find_grids(points, [(2, 8), (2, 3)])[0].first == 33
    line = {k: np.array([0.01 * k, 0, 0]) for k in range(1, 5)}
    assert geometry.find_grids(line, [(1, 4)]) == [geometry.Grid(1, 1, 4)]


def test_the_density_is_taken_at_the_nearest_voxel(tmp_path):
    nibabel = pytest.importorskip("nibabel")
    volume = np.array([3] * 200 + [5002] * 5, np.int32)[:, None, None]
    nibabel.save(nibabel.MGHImage(volume, np.eye(4)), tmp_path / "a.mgz")
    contacts = pd.DataFrame({"name": ["a", "b"], "x": [0.1994, 0.1996], "y": 0, "z": 0})
    assert_allclose(mc.compute_tissue_density(contacts, tmp_path / "a.mgz"), [1 / 3, -1 / 3])


@pytest.mark.parametrize(("freq", "expected"), [(62, ["A1"]), (63, [])])
def test_white_matter_s_gamma_starts_3_hz_from_the_mains(freq, expected):
    raw = make_raw([f"A{k}" for k in range(1, 21)], n_times=10_000)
    raw[0, :] = 0.3 * raw.get_data(0) + 1e-4 * np.sin(2 * np.pi * freq * raw.times)
    assert mc.find_white_matter(raw, method="power") == expected


@pytest.mark.parametrize("options", [{"window": (-0.1, 2)}, {"bandwidth": -0.5}])
def test_a_train_s_window_and_bands_are_not_negative(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        hfs.compute_responses(*simulate_trains(sfreq=512), stim_freq=43.2, **options)


def test_a_reference_that_does_not_change_marks_no_switch():
    raw = make_raw([f"A{k}" for k in range(1, 9)], n_times=5000)
    raw.set_annotations(mne.Annotations([2, 6], 0, ["A1-A2", "A5-A6"]))
    for name, count in [("bipolar", 0), ("average", 1)]:
        marks = mc.make_reference(name).fit_transform(raw).annotations.description
        assert sum(text.startswith("EDGE") for text in marks) == count
