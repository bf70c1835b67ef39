"""Load one channel of Epochs that may be far too large to load whole."""

import mne
import numpy as np

from mne_carla._checks import suggestion
from mne_carla._logging import listing, quiet
from mne_carla.core.sites import recorded_layout, trial_table


def require_channel(info: mne.Info, channel: str) -> int:
    """Give a channel's index."""
    if not isinstance(channel, str) or channel not in info.ch_names:
        raise ValueError(
            f"There is no channel {channel!r}.{suggestion(channel, info.ch_names)} The channels "
            f"are {listing(info.ch_names)}."
        )
    return int(info.ch_names.index(channel))


def one_channel(epochs: mne.BaseEpochs, channel: str) -> mne.EpochsArray:
    """Give a channel's trials, with metadata that names their sites and marks."""
    index, layout = require_channel(epochs.info, channel), recorded_layout(epochs.info)
    info = mne.pick_info(epochs.info, [index], verbose="error")
    source = epochs if epochs.preload else epochs.copy()  # reading may reject trials
    # MNE picks channels of loaded Epochs only. Rejection and projectors need the other channels.
    plain = not (epochs.preload or epochs.reject or epochs.flat or epochs.info["projs"])
    if plain and type(epochs) is mne.Epochs:
        source.picks, source.info = np.asarray(source.picks)[[index]], info
    with quiet():
        data = source.get_data([channel])
        if not len(data):
            raise ValueError("Every trial was rejected; see drop_log.")
        codes = set(source.events[:, 2])
        names = {name: code for name, code in source.event_id.items() if code in codes}
        metadata = trial_table(source, layout)
        return mne.EpochsArray(
            data, info, source.events, epochs.tmin, names, metadata=metadata, verbose="error"
        )
