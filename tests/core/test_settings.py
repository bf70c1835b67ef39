"""Trials that were not stimulated alike are not averaged without a word."""

import json
import re

import numpy as np
import pytest

import mne_carla as mc
from mne_carla.simulation import simulate_ccep, write_bids

MEASURES = [mc.detect_responses, mc.compute_crp, mc.compute_phase_consistency]


@pytest.fixture
def clean():
    epochs = simulate_ccep(n_channels=20, n_responsive=3, sites=2, n_trials=16, sfreq=250)[0]
    return mc.CommonAverage().fit_transform(epochs).apply_baseline((None, -0.02))


def set_column(epochs, column, first_site, second_site):
    values = [*np.resize(first_site, 16), *np.resize(second_site, 16)]
    epochs.metadata = epochs.metadata.assign(**{column: values})


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("stim_current", [0.002, 0.004]),
        ("electrical_stimulation_frequency", ["0,2 Hz", "1 Hz"]),
        ("pulse_width", [2e-4, 1e-3]),
    ],
)
def test_the_warning_names_the_site_and_a_split_that_works(clean, measure, column, values):
    set_column(clean, column, values[0], values)
    with pytest.warns(RuntimeWarning, match=f"^At B1-B2, the trials differ in {column}") as caught:
        measure(clean)
    by = json.loads(re.search(r"by=(\[.*\])", str(caught[0].message))[1])
    assert measure(clean, by=by)["site"].nunique() == 3


def test_a_measured_rate_a_gap_and_other_sites_do_not_count(clean):
    set_column(clean, "stim_current", [0.002, np.nan], 0.006)
    set_column(clean, "stim_freq", [0.99, 1.01], 0.5)
    assert mc.detect_responses(clean)["site"].nunique() == 2


def test_a_batch_notes_it_and_gives_the_flag(tmp_path):
    epochs = simulate_ccep(n_channels=20, n_responsive=3, sites=2, n_trials=16, sfreq=250)[0]
    set_column(epochs, "stim_current", 0.002, [0.002, 0.004])
    write_bids(epochs, tmp_path / "bids")
    mc.run_batch(tmp_path / "bids", tmp_path / "out", method="auto", report=False)
    first, second = mc.read_derivatives(tmp_path / "out").sites["warnings"].fillna("")
    assert "stim_current" not in first
    assert 'by=["stim_site","stim_current"]' in second
