"""A contact that stands still holds only the reference afterwards, which is no response."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mne_carla as mc
from tests.core.test_dropouts import NAMES, ONSETS, RATE, as_epochs, as_raw, fill, record
from tests.helpers import view
from tests.writers import write_run

DEAD, DYING = NAMES.index("K8"), NAMES.index("M2")


def damaged(level=0.0):
    """Add a response of the hardware reference. K8 is dead, and M2 dies after seven pulses."""
    data = record(offsets=2e-3)
    for start in np.rint(ONSETS * RATE).astype(int):
        data[:, start + 10 : start + 110] += 3e-4 * np.hanning(100)
    data[DEAD], data[DYING, round((ONSETS[7] - 1) * RATE) :] = level, level
    return data


def check(table):
    table = table.set_index("channel")
    assert pd.isna(table["significant"]["K8"])
    assert table["n_trials"][["M2", "M3"]].tolist() == [7, 10]
    assert table["significant"][["K4", "M7"]].all()


@pytest.mark.parametrize("level", [0.0, 1.2e-3])
@pytest.mark.parametrize("method", ["auto", "average", "median", "laplacian"])
@pytest.mark.filterwarnings("ignore:.*(is all zeros|offsets):RuntimeWarning")
def test_flat_trials_are_not_measured(method, level):
    clean = mc.make_reference(method).fit_transform(as_epochs(damaged(level)))
    assert clean.metadata["bad_channels"].tolist() == ["K8"] * 7 + ["K8,M2"] * 3
    check(mc.detect_responses(clean))


def test_a_pair_with_a_flat_contact_is_not_measured():
    clean = mc.Bipolar().fit_transform(as_epochs(damaged(1e-3)))
    table = mc.detect_responses(clean).set_index("channel")
    assert table["significant"][["K7-K8", "K8-K9"]].isna().all()
    assert table["n_trials"][["M1-M2", "M2-M3", "M3-M4"]].tolist() == [7, 7, 10]


def test_stimulated_and_bad_contacts_get_no_note():
    epochs = as_epochs(record())
    view(epochs)[:, [0, 1, DEAD]] = 0.0
    epochs.info["bads"] = ["K8"]
    assert mc.CommonAverage().fit_transform(epochs).metadata.equals(epochs.metadata)


def test_a_raw_or_an_evoked_marks_a_dead_contact_bad():
    for inst in as_raw(damaged()), as_epochs(damaged()).average():
        assert mc.CommonAverage().fit_transform(inst).info["bads"] == ["K8"]
        assert not inst.info["bads"]


@pytest.mark.slow
@pytest.mark.parametrize("highpass", [None, 0.5])
def test_in_a_batch(tmp_path, out, highpass):
    events = {"onset": ONSETS, "duration": 0, "electrical_stimulation_site": "H1-H2"}
    data = np.rint(damaged(1.2e-3) * 1e6)
    write_run(tmp_path / "bids", names=NAMES, data=data, sfreq=RATE, events=events)
    options = {"method": "auto", "highpass": highpass, "report": False}
    mc.run_batch(tmp_path / "bids", out, detect=True, continuous=True, **options)
    found = mc.read_derivatives(out)
    check(found.detections)
    assert not found.channels.set_index("channel")["used"]["K8"]
    assert np.isnan(found.read_evokeds()["H1-H2"].get_data("K8")).all()
    assert found.read_raw().info["bads"] == ["K8"]


def write_faulty_run(root):
    data = np.rint(fill(damaged(1.2e-3), slice(23, 27), 4, (0.02, 0.2)) * 1e6)
    events = {"onset": ONSETS, "electrical_stimulation_site": "H1-H2"}
    return write_run(root, names=NAMES, data=data, sfreq=RATE, events=events)


def test_epochs_of_version_2_are_rebuilt_as_they_were(tmp_path):
    """439fe19 made the sample, with --method average --highpass 0.5 --no-epochs."""
    write_faulty_run(tmp_path)
    stored = mc.read_derivatives(Path(__file__).parents[1] / "data" / "format_2_faults")
    epochs = stored.read_epochs("H1-H2", bids_dir=tmp_path)
    assert_allclose(epochs.average().data, stored.read_evokeds()["H1-H2"].data, atol=1e-9)
