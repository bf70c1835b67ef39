"""Write each site's mean response."""

from collections.abc import Iterator, Sequence
from typing import Any

import mne
import numpy as np

from mne_carla._files import atomic
from mne_carla.app._job import Target
from mne_carla.app._records import Record, mean_path
from mne_carla.names import split_names
from mne_carla.sites import recorded_layout
from mne_carla.usability import find_faults, marked_bad


def write_mean(target: Target, site: str, epochs: mne.BaseEpochs) -> None:
    """Keep a site's mean for `write_averages`, which then need not read its epochs."""
    with atomic(mean_path(target, site)) as temporary:
        _mean(epochs, site).save(temporary, verbose="error")


def _mean(epochs: mne.BaseEpochs, site: str) -> mne.Evoked:
    layout, data = recorded_layout(epochs.info), epochs.get_data(copy=False)
    faults = [
        find_faults([trial], marked_bad(epochs.ch_names, split_names(cell), layout))
        for trial, cell in zip(data, epochs.metadata["bad_channels"])
    ]
    # A channel may rightly be flat now: the only one that a reference was made of.
    good = ~np.array([trial.marked | trial.nonfinite for trial in faults])
    with np.errstate(invalid="ignore"):
        mean = data.mean(axis=0)
    for row in np.flatnonzero(good.any(axis=0) & ~good.all(axis=0)):
        mean[row] = data[good[:, row], row].mean(axis=0)
    return mne.EvokedArray(mean, epochs.info, epochs.tmin, site, len(data), verbose="error")


def write_averages(target: Target, records: Sequence[Record], info: mne.Info) -> None:
    """Write the means of finished sites to one file. ``info`` is the source's."""
    description = "Each site's mean over its good trials, for mne.read_evokeds."
    target.write_sidecar(target.path("ave.fif"), {"Description": description}, info)
    with atomic(target.path("ave.fif"), target.work) as temporary:
        mne.write_evokeds(temporary, _Evokeds(target, records), verbose="error")


class _Evokeds(list[Any]):
    """The sites' records, turned into Evoked one at a time, so that memory does not grow."""

    def __init__(self, target: Target, records: Sequence[Record]) -> None:
        super().__init__(records)
        self._target, self._first = target, None
        self._bads = list(dict.fromkeys(name for record in records for name in record.bads))

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        if index == 0 and self._first is not None:  # MNE compares each one with the first
            return self._first
        site = super().__getitem__(index).site
        if (path := mean_path(self._target, site)).exists():
            evoked = mne.read_evokeds(path, 0, verbose="error")
        else:  # it was gathered before
            evoked = _mean(mne.read_epochs(self._target.epochs_path(site), verbose="error"), site)
        evoked.info["bads"] = self._bads
        if index == 0:
            self._first = evoked
        return evoked
