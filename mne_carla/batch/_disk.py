"""Estimate the disk that work needs, and refuse work that cannot fit."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import mne
import pandas as pd

from mne_carla.batch._job import Target
from mne_carla.batch._source import Source
from mne_carla.batch.outputs._epochs import Storage
from mne_carla.batch.outputs._names import CONTINUOUS
from mne_carla.io._options import Options

LESS = ", or store less with --epochs-rate or --no-epochs"
_SAMPLE = 4  # bytes
_SITE, _CHANNEL, _PAGE, _RUN = 20e3, 2.5e3, 600e3, 1.5e6  # bytes of fits, tables and reports


def bytes_needed(target: Target, source: Source, sites: Sequence[str], anew: bool) -> int:
    """Estimate what working on some sites adds to a run's outputs, at the most.

    With ``anew``, all of its present outputs are deleted first.
    """
    job, epochs = target.job, source.epochs
    trials = [len(source.sites[name].trials) for name in sites]
    needed = _of_sites(epochs.info, len(epochs.times), trials, job.storage, job.report)
    if job.continuous and (anew or sites or not target.path("ieeg.vhdr", CONTINUOUS).exists()):
        needed += bytes_of_signal(source.raw)
    freed = target.outputs() if anew else [p for name in sites for p in target.outputs(name)]
    return max(0, needed - sum(path.stat().st_size for path in freed))


def _of_sites(
    info: mne.Info, n_times: int, trials: Sequence[int], storage: Storage, report: bool
) -> int:
    """Estimate the results of sites that have these numbers of trials."""
    trial, step = _SAMPLE * info["nchan"] * n_times, storage.step(info["sfreq"])
    # A site's mean is kept on its own until it is gathered, and then is there twice.
    each = 2 * trial + _SITE + _CHANNEL * info["nchan"] + _PAGE * report
    epochs = trial / step * sum(trials) if step else 0
    return int(len(trials) * each + _RUN * bool(trials) + epochs)


def bytes_of_signal(raw: mne.io.BaseRaw) -> int:
    """Give the size of a whole recording, as it is written."""
    return _SAMPLE * len(raw.ch_names) * int(raw.n_times)


@dataclass(frozen=True)
class Forecast:
    """The options that set the size of the results of a recording that is not converted yet.

    ``n_sites`` is None unless only some sites were chosen.
    """

    options: Options
    storage: Storage
    report: bool
    continuous: bool
    n_sites: int | None

    def bytes_needed(self, raw: mne.io.BaseRaw, events: pd.DataFrame) -> int:
        """Estimate the results, at the most, for the pulses that `find_stim_events` gave."""
        counts = events["stim_site"][events["good"]].value_counts()
        trials = counts[counts >= self.options.min_trials].tolist()[: self.n_sites]
        n_times = round((self.options.tmax - self.options.tmin) * raw.info["sfreq"]) + 1
        sites = _of_sites(raw.info, n_times, trials, self.storage, self.report)
        return sites + bytes_of_signal(raw) * self.continuous


def bytes_free(folder: Path) -> int:
    """Give the room in a folder that need not exist yet."""
    folder = folder.resolve()
    return shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free


def as_size(n_bytes: float) -> str:
    """Write a number of bytes for a message."""
    return f"{n_bytes / 1e9:.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"


def describe_need(folder: Path, needed: int) -> str:
    """Set a need against the room in a folder."""
    free = bytes_free(folder)
    verdict = " That does not fit." if needed > free else ""
    return f"Disk: about {as_size(needed)} needed, and {as_size(free)} free.{verdict}"


def require_room(folder: Path, needed: int, remedy: str = "") -> None:
    """Raise if so many bytes do not fit into a folder."""
    if needed and needed > (free := bytes_free(folder)):
        raise OSError(
            f"This needs about {as_size(needed)}, but {folder} has room for {as_size(free)}. "
            f"Nothing was written. Free some space, or choose another folder{remedy}."
        )
