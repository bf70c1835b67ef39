"""Write BrainVision files a stretch at a time.

mne-bids and pybv hold a whole recording in memory, and an hour of 256 channels at 4800 Hz takes
35 GB.
"""

from collections.abc import Iterable
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from mne_carla._typing import Array

_ROUNDING = 0.05  # of a step, by which the few digits of a file's header can shift its counts


def in_volts(info: mne.Info) -> Array:
    """Mark the channels whose values are volts, and not codes or of another unit."""
    units = np.array([channel["unit"] for channel in info["chs"]])
    return (units == FIFF.FIFF_UNIT_V) & (np.array(info.get_channel_types()) != "stim")


def write_brainvision(path: Path, info: mne.Info, chunks: Iterable[Array]) -> None:
    """Write signals in volts as 32-bit microvolts, and the other channels as they are."""
    scales = _scales(info)
    with path.with_suffix(".eeg").open("wb") as stream:
        for chunk in chunks:
            np.ascontiguousarray(chunk.T * scales, dtype="<f4").tofile(stream)
    _write_header(path, info, "IEEE_FLOAT_32", np.ones(len(scales)))


def write_counts(path: Path, info: mne.Info, chunks: Iterable[Array], steps: Array) -> bool:
    """Write signals as 16-bit counts of their ``steps``, or give up at a sample that is none."""
    with path.with_suffix(".eeg").open("wb") as stream, np.errstate(all="ignore"):
        for chunk in chunks:
            exact = chunk / steps[:, None]
            counts = np.rint(exact).astype("<i2")
            exact -= counts
            if not np.abs(exact, out=exact).max() <= _ROUNDING:
                return False
            np.ascontiguousarray(counts.T).tofile(stream)
    _write_header(path, info, "INT_16", steps * _scales(info))
    return True


def _scales(info: mne.Info) -> Array:
    return np.where(in_volts(info), 1e6, 1.0)


def _write_header(path: Path, info: mne.Info, kind: str, resolutions: Array) -> None:
    """Write the header and an empty file of markers.

    The format has filters only in a table under [Comment]. Programs that parse the header as an INI
    file fail on that, so the filters are left to ``channels.tsv``.
    """
    common = ["[Common Infos]", "Codepage=UTF-8", f"DataFile={path.stem}.eeg"]
    names = (name.replace(",", r"\1") for name in info.ch_names)
    units = np.where(in_volts(info), "µV", "n/a")
    channels = [
        f"{name},,{step:.15g},{unit}" for name, step, unit in zip(names, resolutions, units)
    ]
    header = [
        "Brain Vision Data Exchange Header File Version 1.0",
        *common,
        f"MarkerFile={path.stem}.vmrk",
        "DataFormat=BINARY",
        "DataOrientation=MULTIPLEXED",
        f"NumberOfChannels={len(channels)}",
        f"SamplingInterval={1e6 / info['sfreq']!r}",
        "[Binary Infos]",
        f"BinaryFormat={kind}",
        "[Channel Infos]",
        *(f"Ch{k}={entry}" for k, entry in enumerate(channels, start=1)),
    ]
    markers = ["Brain Vision Data Exchange Marker File, Version 1.0", *common, "[Marker Infos]"]
    for file, lines in ((path, header), (path.with_suffix(".vmrk"), markers)):
        file.write_text("\n".join(lines) + "\n", encoding="utf-8")
