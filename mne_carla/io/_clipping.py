"""Note what clipped, where the reader's own filter or interpolation would hide it."""

import mne
import numpy as np

from mne_carla._checks import time_slice
from mne_carla.algorithms.cleaning.clipping import PERIOD, find_clipping
from mne_carla.core.sites import INTRACRANIAL, list_sites, note_clipped
from mne_carla.io._lazy_raw import LazyRaw
from mne_carla.io._options import Options


def with_recorded_clipping(epochs: mne.Epochs, raw: LazyRaw, options: Options) -> mne.Epochs:
    """Add the clipped channels to the metadata of Epochs that were cut from ``raw``, in place.

    This reads the time around each pulse, but only if the options change the signals.
    """
    if options.highpass is not None or options.interpolate is not None:
        note_clipped(epochs, recorded_clipping(epochs, raw))
    return epochs


def recorded_clipping(epochs: mne.Epochs, raw: LazyRaw) -> list[list[str]]:
    """List the channels that reached a limit at each pulse, in the signals as recorded."""
    recorded, times = raw.as_recorded(), epochs.times[time_slice(epochs.times, *PERIOD)]
    rows = np.flatnonzero(np.isin(raw.get_channel_types(), INTRACRANIAL))
    if not len(rows) or not len(times):
        return []
    starts = epochs.events[:, 0] - raw.first_samp + round(times[0] * raw.info["sfreq"])
    names: list[list[str]] = [[] for _ in starts]
    for site in list_sites(epochs):
        data = [recorded.read_stretch(rows, k, k + len(times)) for k in starts[site.trials]]
        for trial, marks in zip(site.trials, find_clipping(np.array(data), times)):
            names[trial] = [raw.ch_names[row] for row in rows[marks]]
    return names
