"""Positions in another unit than the one declared."""

import json

import mne
import numpy as np
import pandas as pd
import pytest

import mne_carla as mc
from mne_carla._logging import collect_warnings
from mne_carla.simulation import simulate_ccep
from tests.writers import write_table

PER_MM = {"m": 1e-3, "cm": 0.1, "mm": 1.0}


def implant(pitches):
    """Give oblique leads in mm, with errors of localisation, a gap and one stray contact."""
    rng, rows = np.random.default_rng(3), []
    for lead, pitch in zip("ABCDE", pitches):
        start, direction = rng.uniform(-40, 40, 3), rng.normal(size=3)
        for k in (1, 2, 3, 4, 6, 7, 8, 9, 10):
            point = start + pitch * (k * direction / np.linalg.norm(direction))
            rows.append([f"{lead}{k}", *(point + rng.normal(0, 0.04 * pitch, 3))])
    rows[2][1] += 45
    return pd.DataFrame(rows, columns=["name", *"xyz"])


def heard(root, table, written, declared, channels=None):
    folder = root / "sub-07" / "ieeg"
    folder.mkdir(parents=True)
    scaled = table.assign(**{axis: table[axis] * PER_MM[written] for axis in "xyz"})
    write_table(folder / "sub-07_electrodes.tsv", scaled)
    if declared:
        frame = json.dumps({"iEEGCoordinateUnits": declared})
        (folder / "sub-07_coordsystem.json").write_text(frame)
    path = folder / "sub-07_task-spes_channels.tsv"
    write_table(path, {"name": channels or table["name"], "type": "SEEG"})
    with collect_warnings() as texts:
        mc.read_contacts(path)
    return " ".join(texts)


@pytest.mark.parametrize("declared", PER_MM)
@pytest.mark.parametrize("written", PER_MM)
def test_every_confusion_of_units(tmp_path, written, declared):
    text = heard(tmp_path, implant([3.5, 3.5, 5, 3.5, 10]), written, declared)
    if written == declared:
        assert not text
    else:
        assert "sub-07_coordsystem.json" in text
        assert "iEEGCoordinateUnits" in text


def test_undeclared_centimetres_on_bipolar_channels(tmp_path):
    pairs = [f"{lead}{k}-{lead}{k + 1}" for lead in "AB" for k in (1, 2, 3, 6, 7, 8, 9)]
    text = heard(tmp_path, implant([5, 5]), "cm", None, pairs)
    assert "sub-07_electrodes.tsv, neighbouring contacts lie 0.5" in text


@pytest.mark.parametrize("pitches", [[1], [1, 1, 10], [0.4, 0.4, 5], [0, 0, 3.5], [15, 10], [2]])
def test_real_electrodes_do_not_warn(tmp_path, pitches):
    assert not heard(tmp_path, implant(pitches), "mm", "mm")


@pytest.mark.parametrize("source", ["table of contacts", "montage"])
def test_a_users_own_millimetres(source):
    epochs, _ = simulate_ccep(n_channels=20, n_responsive=3, n_trials=8, sfreq=250)
    epochs.apply_reference("average")
    table = implant([4, 4])
    if source == "montage":
        places = dict(zip(table["name"], table[list("xyz")].to_numpy()))
        montage = mne.channels.make_dig_montage(places, coord_frame="head")
        epochs.set_montage(montage, on_missing="ignore", verbose="error")
    with pytest.warns(RuntimeWarning, match=f"{source}, neighbouring contacts lie [34].00 mm"):
        mc.detect_responses(epochs, contacts=None if source == "montage" else table)
