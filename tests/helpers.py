"""Builders of small MNE objects."""

import mne
import numpy as np
import pytest

from mne_carla.testing._checks import to_raw as to_raw
from tests.fetch_data import FETCHED

NASTY = "<b>x</b>&$a_$"


def if_there(shared, name):
    """Give the path of test data that cannot be downloaded; skip in a folder that was."""
    if (shared / FETCHED).exists() and not (shared / name).exists():
        pytest.skip(f"{name} cannot be downloaded")
    return shared / name


def read_background(shared):
    raw = mne.io.read_raw_edf(shared / "background" / "seeg.edf", preload=True, verbose="error")
    types = {ch: "seeg" if "'" in ch else "misc" for ch in raw.ch_names}
    raw.set_channel_types(types, on_unit_change="ignore").info["line_freq"] = 60.0
    return raw


def make_epochs(data, sfreq=600.0, names=None, tmin=-0.5, types="seeg", **kwargs):
    names = names or [f"c{i}" for i in range(data.shape[1])]
    info = mne.create_info(names, sfreq, types)
    return mne.EpochsArray(data, info, tmin=tmin, verbose="error", **kwargs)


def make_raw(names, n_times=2000, sfreq=500.0, types="seeg", seed=0):
    data = np.random.default_rng(seed).normal(scale=2e-5, size=(len(names), n_times))
    return mne.io.RawArray(data, mne.create_info(names, sfreq, types), verbose="error")


def view(epochs):
    return epochs.get_data(copy=False)


def rows(inst, names):
    return [inst.ch_names.index(name) for name in names]


def mark_bad(epochs, trial, names):
    metadata = epochs.metadata.copy()
    metadata.iloc[trial, metadata.columns.get_loc("bad_channels")] = names
    epochs.metadata = metadata


def with_nasty_names(epochs):
    """Give the first site and the last channel a name that is both HTML and broken mathtext."""
    first = epochs.metadata["stim_site"].iloc[0]
    epochs.metadata = epochs.metadata.replace({first: NASTY})
    return epochs.rename_channels({epochs.ch_names[-1]: NASTY})


# For scenes whose every channel is to be measured, and which therefore name no site.
UNNAMED = pytest.mark.filterwarnings("ignore:No stimulated contacts are known")
RINGING = pytest.mark.filterwarnings("ignore:.*the stimulus artefact rings")
