"""Write each site's mean response."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import mne
import numpy as np

from mne_carla._files import atomic
from mne_carla.batch._job import Target
from mne_carla.batch._records import Record, mean_path
from mne_carla.batch.outputs._fif import append_evokeds, is_whole
from mne_carla.core.names import split_names
from mne_carla.core.sites import recorded_layout
from mne_carla.core.usability import find_faults, marked_bad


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
    for row in np.flatnonzero(~good.all(axis=0)):
        mean[row] = data[good[:, row], row].mean(axis=0) if good[:, row].any() else np.nan
    return mne.EvokedArray(mean, epochs.info, epochs.tmin, site, len(data), verbose="error")


def write_averages(target: Target, records: Sequence[Record], info: mne.Info) -> None:
    """Write the means of finished sites to one file. ``info`` is the source's."""
    description = "Each site's mean over its good trials, or NaN without any, for mne.read_evokeds."
    target.write_sidecar(target.path("ave.fif"), {"Description": description}, info)
    paths = _mean_files(target, records)
    first = mne.read_evokeds(next(paths), 0, verbose="error")
    first.info["bads"] = list(dict.fromkeys(name for record in records for name in record.bads))
    with atomic(target.path("ave.fif"), target.work) as temporary:
        first.save(temporary, verbose="error")
        append_evokeds(temporary, paths)


def _mean_files(target: Target, records: Sequence[Record]) -> Iterator[Path]:
    """Yield each site's file. One that was gathered before is made again, for as long as needed."""
    for record in records:
        site = str(record.site)
        if is_whole(path := mean_path(target, site)):
            yield path
        elif record.step == 1:
            write_mean(target, site, mne.read_epochs(target.epochs_path(site), verbose="error"))
            yield path
            path.unlink()
        else:
            raise ValueError(f"The mean of {site} is gone from {path.parent}. Run that site again.")
