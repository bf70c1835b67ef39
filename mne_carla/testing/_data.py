"""The data that the checks run on."""

import mne
import numpy as np
import pandas as pd

from mne_carla._typing import Array
from mne_carla.core.sites import pick_names
from mne_carla.simulation import simulate_ccep

NAMES = [f"{lead}{k}" for lead in "AB" for k in range(1, 11)]
CONTACTS = pd.DataFrame({"name": NAMES, "tissue": ["gray", "white"] * 10})
SITES = ["A1-A2", "B9-B10"]


def make_epochs(background: mne.io.BaseRaw | None = None) -> mne.BaseEpochs:
    """Make two interleaved sites on sEEG and ECoG, with an ECG channel and one dropped trial."""
    sites, _ = simulate_ccep(
        n_channels=21, n_responsive=4, sites=SITES, sfreq=200, n_trials=9, amplitude=300e-6
    )
    if background is not None:
        noise = _trials_of(background, len(sites), len(sites.times))
        sites.get_data(copy=False)[:] += noise
    order = np.arange(18).reshape(2, 9).T.ravel()
    types = ["seeg"] * 10 + ["ecg"] + ["ecog"] * 10
    info = mne.create_info([*NAMES[:10], "ECG", *NAMES[10:]], 200, types)
    info["line_freq"] = 60
    epochs = mne.EpochsArray(
        sites.get_data()[order][:, [*range(10), 20, *range(10, 20)]],
        info,
        np.column_stack([sites.events[:, :2], sites.events[order, 2]]),
        sites.tmin,
        sites.event_id,
        metadata=sites.metadata.iloc[order].assign(note=range(18)),
    )
    return epochs.drop([5], "by hand").set_annotations(mne.Annotations([0.6], 0.1, "note"))


def _trials_of(background: mne.io.BaseRaw, n_trials: int, n_times: int) -> Array:
    """Cut trials at 200 Hz from 21 contacts of a recording, evenly spread over it."""
    names = [name for name in pick_names(background.info) if name not in background.info["bads"]]
    if len(names) < 21 or background.duration < 10:
        raise ValueError("background must have 21 good intracranial channels, and last 10 s.")
    chosen = names[:: len(names) // 21][:21]
    part = background.copy().pick(chosen).crop(0, min(60, background.times[-1]))
    data = part.load_data(verbose=False).resample(200, verbose=False).get_data()
    starts = np.linspace(0, data.shape[1] - n_times, n_trials).astype(int)
    return np.array([data[:, start : start + n_times] for start in starts])


def to_raw(epochs: mne.BaseEpochs, first_samp: int = 0) -> mne.io.RawArray:
    """Lay epochs end to end, with each pulse annotated by its site."""
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info, first_samp, verbose="error")
    onsets = np.arange(len(epochs)) * len(epochs.times) / epochs.info["sfreq"] - epochs.tmin
    return raw.set_annotations(mne.Annotations(onsets, 0.0, list(epochs.metadata["stim_site"])))
