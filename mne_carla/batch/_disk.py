"""Estimate the disk that work needs, and refuse work that cannot fit."""

import shutil
from collections.abc import Sequence
from pathlib import Path

import mne
import pandas as pd

from mne_carla.batch._job import Job, RunJob
from mne_carla.batch._source import Source

LESS = ", or store less with --epochs-rate or --no-epochs"
_SAMPLE = 4  # bytes
_SITE, _CHANNEL, _PAGE, _RUN = 20e3, 2.5e3, 600e3, 1.5e6  # bytes of fits, tables and reports


def bytes_needed(run: RunJob, source: Source, sites: Sequence[str], anew: bool) -> int:
    """Estimate what working on some sites adds to a run's outputs, at the most.

    With ``anew``, all of its present outputs are deleted first.
    """
    job, trials = run.job, [len(source.sites[name].trials) for name in sites]
    needed = _of_sites(job, source.raw.info, trials)
    if job.continuous and (anew or sites or not run.outputs.path("signal").exists()):
        needed += bytes_of_signal(source.raw)
    own = [path for name in sites for path in run.outputs.files("epochs", site=name)]
    return max(0, needed - sum(path.stat().st_size for path in (run.files() if anew else own)))


def bytes_of_results(job: Job, raw: mne.io.BaseRaw, events: pd.DataFrame) -> int:
    """Estimate the results of a recording that is not converted yet, from `find_stim_events`."""
    counts = events["stim_site"][events["good"]].value_counts()
    trials = counts[counts >= job.options.min_trials].tolist()[
        : len(job.site) if job.site else None
    ]
    return _of_sites(job, raw.info, trials) + bytes_of_signal(raw) * job.continuous


def _of_sites(job: Job, info: mne.Info, trials: Sequence[int]) -> int:
    """Estimate the results of sites that have these numbers of trials."""
    n_times = round((job.options.tmax - job.options.tmin) * info["sfreq"]) + 1
    trial, step = _SAMPLE * info["nchan"] * n_times, job.storage.step(info["sfreq"])
    # A site's mean is there twice: on its own, and among the run's.
    each = 2 * trial + _SITE + _CHANNEL * info["nchan"] + _PAGE * job.report
    epochs = trial / step * sum(trials) if step else 0
    return int(len(trials) * each + _RUN * bool(trials) + epochs)


def bytes_of_signal(raw: mne.io.BaseRaw) -> int:
    """Give the size of a whole recording, as it is written."""
    return _SAMPLE * len(raw.ch_names) * int(raw.n_times)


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


def require_room(folder: Path, needed: int, remedy: str = "", free: int | None = None) -> None:
    """Raise if so many bytes do not fit into a folder, or into the room that it had before."""
    if needed and needed > (room := bytes_free(folder) if free is None else free):
        raise OSError(
            f"This needs about {as_size(needed)}, but {folder} has room for {as_size(room)}. "
            f"Nothing was written. Free some space, or choose another folder{remedy}."
        )
