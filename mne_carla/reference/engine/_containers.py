"""Reading, writing and building the MNE objects that a reference takes."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import mne
import numpy as np
import pandas as pd

from mne_carla._logging import quiet
from mne_carla._typing import Array
from mne_carla.core.sites import check_epochs, event_rate

Instance: TypeAlias = mne.BaseEpochs | mne.io.BaseRaw | mne.Evoked
Where = int | slice  # a trial of Epochs, or samples of Raw or Evoked

_N_SAMPLED = 256  # samples of a Raw at each place


def as_instance(X: Any) -> Instance:
    """Accept Epochs, Raw, Evoked, or the list of Epochs that scikit-learn's splitters make."""
    if isinstance(X, list | tuple) and X and all(isinstance(x, mne.BaseEpochs) for x in X):
        return _join(X)
    if isinstance(X, mne.BaseEpochs):
        check_epochs(X)
    elif not isinstance(X, mne.io.BaseRaw | mne.Evoked):
        raise TypeError(
            f"Expected mne.Epochs, a list of them, Raw or Evoked; got {type(X).__name__}. A "
            "reference needs channel names, so wrap an array in mne.EpochsArray."
        )
    return X


def _join(parts: Any) -> mne.EpochsArray:
    """Join Epochs, keeping their events; ``mne.concatenate_epochs`` rewrites those."""
    with quiet():
        parts = [part if part.preload else part.copy().load_data() for part in parts]
    first = parts[0]
    event_id: dict[str, int] = {}
    for part in parts:
        if part.ch_names != first.ch_names or not np.array_equal(part.times, first.times):
            raise ValueError("The Epochs in a list must have the same channels and times.")
        if (part.metadata is None) != (first.metadata is None):
            raise ValueError("Either all Epochs in a list must have metadata, or none.")
        for name, code in part.event_id.items():
            if event_id.setdefault(name, code) != code or [*event_id.values()].count(code) > 1:
                raise ValueError(f"The Epochs in a list give event {name!r} conflicting codes.")
    info = first.info.copy()
    info["bads"] = list(dict.fromkeys(name for part in parts for name in part.info["bads"]))
    events = np.concatenate([part.events for part in parts])
    if len(np.unique(events[:, 0])) < len(events):  # MNE allows no trial twice
        events[:, 0] = np.arange(len(events))
    selection = np.concatenate([part.selection for part in parts])
    if len({len(part.drop_log) for part in parts}) == 1 and len(set(selection)) == len(selection):
        kept = set(selection)
        drop_log = tuple(() if k in kept else why for k, why in enumerate(first.drop_log))
    else:
        selection, drop_log = np.arange(len(events)), ((),) * len(events)
    return _epochs_like(
        first,
        np.concatenate([part.get_data(copy=False) for part in parts]),
        info,
        events=events,
        event_id=event_id,
        metadata=None if first.metadata is None else pd.concat([part.metadata for part in parts]),
        selection=selection,
        drop_log=drop_log,
    )


def _epochs_like(model: mne.BaseEpochs, data: Array, info: mne.Info, **fields: Any) -> Any:
    for name in ("events", "event_id", "metadata", "selection", "drop_log"):
        value = fields.get(name, getattr(model, name))
        fields[name] = value.copy() if hasattr(value, "copy") else value
    out = mne.EpochsArray(
        data,
        info,
        tmin=round(model.tmin * info["sfreq"]) / info["sfreq"],
        proj=False,
        on_missing="ignore",
        raw_sfreq=event_rate(model),  # without which annotations would shift
        verbose="error",
        **fields,
    )
    if out.tmin != model.tmin:  # resampled or shifted epochs lie off the grid that MNE rounds to
        out.shift_time(model.tmin, relative=False)
    out.baseline = model.baseline
    if model.annotations is not None:
        out.set_annotations(model.annotations, on_missing="ignore", verbose="error")
    return out


def empty_like(inst: Instance, rows: Array) -> Instance:
    """Make loaded Epochs or Raw like ``inst`` with only some channels, without copying data."""
    info = mne.pick_info(inst.info, rows, verbose=False)
    if isinstance(inst, mne.BaseEpochs):
        return _epochs_like(inst, np.empty((len(inst.events), len(rows), len(inst.times))), info)
    out = mne.io.RawArray(np.empty((len(rows), inst.n_times)), info, inst.first_samp, verbose=False)
    annotations = inst.annotations.copy()
    if annotations.orig_time is None:  # set_annotations adds this back
        annotations.onset -= inst.first_time
    return out.set_annotations(annotations, on_missing="ignore", verbose="error")


class Blocks:
    """All channels of each trial or stretch: a view of Epochs or Evoked, and a copy of Raw."""

    def __init__(self, inst: Instance) -> None:
        self._inst = inst
        # MNE takes as long to give the trials of Epochs as a reference takes for one of them.
        self._trials = inst.get_data(copy=False) if isinstance(inst, mne.BaseEpochs) else None

    def __getitem__(self, where: Where) -> Array:
        if self._trials is not None:
            return self._trials[where]
        inst = self._inst
        return inst.data[:, where] if isinstance(inst, mne.Evoked) else inst[:, where][0]

    def __setitem__(self, where: Where, block: Array) -> None:
        if isinstance(self._inst, mne.io.BaseRaw):
            self._inst[:, where] = block
        elif not np.may_share_memory(view := self[where], block):
            view[:] = block


def sample_signals(inst: Instance) -> Iterator[Array]:
    """Yield a little of the signals from the data's start, middle and end."""
    for share in (0.0, 0.5, 1.0):
        with quiet():
            if isinstance(inst, mne.BaseEpochs):
                yield from inst[round(share * (len(inst.events) - 1))].get_data()
            elif isinstance(inst, mne.Evoked):
                yield inst.data
            else:
                start = round(share * max(inst.n_times - _N_SAMPLED, 0))
                yield inst.get_data(start=start, stop=start + _N_SAMPLED)
