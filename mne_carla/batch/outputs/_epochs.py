"""Store a site's epochs and their mean: whole, at a lower rate, or only as a check."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy import signal

from mne_carla._checks import check_number
from mne_carla._files import atomic
from mne_carla._logging import listing
from mne_carla._typing import Array
from mne_carla.core.marks import CLIPPED_COLUMN
from mne_carla.core.names import split_names
from mne_carla.core.screening import named, tested_channels
from mne_carla.core.sites import recorded_layout
from mne_carla.io._recording import with_band
from mne_carla.measures._trials import leave_out_clipped

_MIN_RATE_HZ = 50.0  # anything under this was meant as kHz
_CUTOFF = 0.4  # of the lower rate; half of the amplitude passes there
_TOLERANCE = 1e-9  # of a channel's size; rounding differs between machines
_MAX_FIF_BYTES = 2**31


@dataclass(frozen=True)
class Storage:
    """Whether epochs are stored, and the rate in Hz that is enough, if not the source's."""

    epochs: bool = True
    rate: float | None = None

    def __post_init__(self) -> None:
        if self.rate is not None:
            check_number("epochs_rate", self.rate, _MIN_RATE_HZ, closed=True, unit="Hz")
            if not self.epochs:
                raise ValueError("--no-epochs takes no --epochs-rate.")

    def step(self, sfreq: float) -> int:
        """Give n such that every n-th sample is stored; 0 if none is."""
        if not self.epochs:
            return 0
        return max(1, int(sfreq / self.rate + 1e-9)) if self.rate else 1


def thinned(epochs: mne.BaseEpochs, step: int) -> mne.BaseEpochs:
    """Low-pass loaded epochs, and keep every ``step``-th sample, with the one at time zero."""
    if step == 1:
        return epochs
    data, sfreq = epochs.get_data(copy=False), epochs.info["sfreq"]
    first = -round(epochs.tmin * sfreq) % step
    out = data[..., first::step].copy()
    taps = signal.firwin(24 * step + 1, 2 * _CUTOFF / step, window=("kaiser", 7))
    filtered = np.array(epochs.get_channel_types()) != "stim"
    for trial, low in zip(data, out):
        low[filtered] = signal.resample_poly(
            trial[filtered, first:], 1, step, axis=1, window=taps, padtype="edge"
        )
    for lag in range(1, step):  # a trigger between two kept samples moves to the earlier one
        later = data[:, ~filtered, first + lag :: step]
        kept = out[:, ~filtered, : later.shape[2]]
        out[:, ~filtered, : later.shape[2]] = np.where(kept == 0, later, kept)
    stub = mne.EvokedArray(np.zeros((data.shape[1], step)), epochs.info, verbose="error")
    return mne.EpochsArray(
        out,
        with_band(stub.decimate(step, verbose="error").info, 0, _CUTOFF * sfreq / step),
        epochs.events,
        epochs.times[first],
        epochs.event_id,
        metadata=epochs.metadata,
        selection=epochs.selection,
        drop_log=epochs.drop_log,
        raw_sfreq=sfreq,
        verbose="error",
    )


def signature(epochs: mne.BaseEpochs) -> dict[str, Any]:
    """Sum up loaded epochs in two numbers a channel, so that any other samples give others."""
    data = epochs.get_data(copy=False)
    weights = np.sin(np.arange(data[:, 0].size, dtype=float) ** 1.5).reshape(len(data), -1)
    sums, squares = np.zeros((2, data.shape[1]))
    for trial, own in zip(data, weights):
        finite = np.nan_to_num(trial, posinf=0, neginf=0)
        sums += finite @ own
        squares += np.einsum("ct,ct->c", finite, finite)
    return {"Sums": sums.tolist(), "Sizes": np.sqrt(squares).tolist()}


def matches(epochs: mne.BaseEpochs, stored: dict[str, Any]) -> bool:
    """Tell whether epochs have a stored signature."""
    found, sizes = signature(epochs), np.array(stored["Sizes"])
    if len(found["Sizes"]) != len(sizes):
        return False
    limit: Array = _TOLERANCE * np.maximum(sizes, np.median(sizes))
    return all((np.abs(np.subtract(found[key], stored[key])) <= limit).all() for key in found)


def require_storable(ch_names: list[str]) -> None:
    """Require names that a FIF file can hold."""
    if odd := [name for name in ch_names if not name.isascii()]:
        raise ValueError(
            f"MNE's files cannot hold the channel names {listing(odd)}, which are not plain ASCII. "
            "Rename them in channels.tsv and in the signal file; a .vhdr opens in a text editor."
        )


def site_mean(epochs: mne.BaseEpochs, site: str) -> mne.Evoked:
    """Average a site's good trials, without those that detection leaves out for clipping."""
    layout, data = recorded_layout(epochs.info), epochs.get_data(copy=False)

    def named_in(column: str) -> Array:
        cells = epochs.metadata.get(column, [None] * len(data))
        return np.array([named(epochs.ch_names, split_names(cell), layout) for cell in cells])

    with np.errstate(invalid="ignore"):
        mean = data.mean(axis=0)
    # A channel may rightly be flat now: the only one that a reference was made of.
    good = ~named_in("bad_channels")
    for row in np.flatnonzero(~np.isfinite(mean).all(axis=1)):
        good[:, row] &= np.isfinite(data[:, row]).all(axis=1)
    n_trials = int(good[:, tested_channels(epochs.info, layout, ())].any(axis=1).sum()) or len(data)
    good = leave_out_clipped(good, named_in(CLIPPED_COLUMN))
    for row in np.flatnonzero(~good.all(axis=0)):
        mean[row] = data[good[:, row], row].mean(axis=0) if good[:, row].any() else np.nan
    return mne.EvokedArray(mean, epochs.info, epochs.tmin, site, n_trials, verbose="error")


class _MeansOnDisk(list[Any]):
    """Paths that MNE takes for Evokeds, since those of 100 sites would need 1.5 GB at once."""

    def __init__(self, paths: Sequence[Path], bads: list[str]) -> None:
        super().__init__(paths)
        self.bads = bads
        self.first = self.read(paths[0])

    def read(self, path: Path) -> mne.Evoked:
        evoked = mne.read_evokeds(path, 0, verbose="error")
        evoked.info["bads"] = self.bads
        return evoked

    def __getitem__(self, index: Any) -> Any:
        return self.read(super().__getitem__(index)) if index else self.first

    def __iter__(self) -> Iterator[mne.Evoked]:
        return map(self.__getitem__, range(len(self)))


def write_averages(path: Path, means: Sequence[Path], bads: list[str], scratch: Path) -> None:
    """Write the sites' means to one file, which has one list of bad channels."""
    if sum(mean.stat().st_size for mean in means) > _MAX_FIF_BYTES:
        raise OSError(f"{path.name} would exceed the 2 GB of a FIF file. Cut shorter epochs.")
    with atomic(path, scratch) as temporary:
        mne.write_evokeds(temporary, _MeansOnDisk(means, bads), verbose="error")
