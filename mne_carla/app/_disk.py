"""Estimate the disk that work needs, and refuse work that cannot fit."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from mne_carla.app._job import Target
from mne_carla.app._names import CONTINUOUS
from mne_carla.app._source import Source

LESS = ", or store less with --epochs-rate or --no-epochs"
_SAMPLE = 4  # bytes
_SITE, _CHANNEL, _PAGE, _RUN = 20e3, 2.5e3, 600e3, 1.5e6  # bytes of fits, tables and reports


def bytes_needed(target: Target, source: Source, sites: Sequence[str], anew: bool) -> int:
    """Estimate what working on some sites adds to a run's outputs, at the most.

    With ``anew``, all of its present outputs are deleted first.
    """
    job, epochs = target.job, source.epochs
    n_channels, step = len(epochs.ch_names), job.storage.step(epochs.info["sfreq"])
    trial = _SAMPLE * n_channels * len(epochs.times)
    # A site's mean is kept on its own until it is gathered, and then is there twice.
    each = 2 * trial + _SITE + _CHANNEL * n_channels + _PAGE * job.report
    needed = len(sites) * each + _RUN * bool(sites)
    if step:
        needed += trial / step * sum(len(source.sites[name].trials) for name in sites)
    if job.continuous and (anew or sites or not target.path("ieeg.vhdr", CONTINUOUS).exists()):
        needed += _SAMPLE * n_channels * int(source.raw.n_times)
    freed = target.outputs() if anew else [p for name in sites for p in target.outputs(name)]
    return max(0, int(needed) - sum(path.stat().st_size for path in freed))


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
