"""Write large FIF files from small ones that MNE wrote, without the copies that it would make.

A FIF file is a row of tags. Each has four big-endian 32-bit numbers (kind, type, size and the next
tag's place) and then ``size`` bytes. A matrix ends in its dimensions, last first, and their count.
"""

import copy
import os
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF

from mne_carla._logging import listing
from mne_carla._typing import Array

_HEADER = struct.Struct(">4i")
_LARGEST = 2**31  # bytes of a file
_PIECE = 2**18  # bytes written at a time, few enough to stay in the cache


class _Tag(NamedTuple):
    kind: int
    type: int
    following: int
    content: memoryview

    def header(self, size: int) -> bytes:
        return _HEADER.pack(self.kind, self.type, size, self.following)

    def write(self, stream: BinaryIO) -> None:
        stream.write(self.header(len(self.content)))
        for start in range(0, len(self.content), _PIECE):
            stream.write(self.content[start : start + _PIECE])

    def marks_evoked(self, edge: int) -> bool:
        return self.kind == edge and self.content == struct.pack(">i", FIFF.FIFFB_EVOKED)


def _read_tags(path: Path) -> Iterator[_Tag]:
    content, at = memoryview(path.read_bytes()), 0
    while at + _HEADER.size <= len(content):
        kind, type_, size, following = _HEADER.unpack_from(content, at)
        start, at = at + _HEADER.size, at + _HEADER.size + max(size, 0)
        yield _Tag(kind, type_, following, content[start:at])


def is_whole(path: Path) -> bool:
    """Tell whether a file is there, and ends in the tag that closes one."""
    if not path.is_file() or path.stat().st_size < _HEADER.size:
        return False
    with path.open("rb") as stream:
        stream.seek(-_HEADER.size, os.SEEK_END)
        return _HEADER.unpack(stream.read()) == (FIFF.FIFF_NOP, 0, 0, FIFF.FIFFV_NEXT_NONE)


def require_storable(ch_names: Iterable[str]) -> None:
    """Require names that a FIF file can hold."""
    if odd := [name for name in ch_names if not name.isascii()]:
        raise ValueError(
            f"MNE's files cannot hold the channel names {listing(odd)}, which are not plain ASCII. "
            "Rename them in channels.tsv and in the signal file; a .vhdr opens in a text editor."
        )


def save_epochs(epochs: mne.BaseEpochs, path: Path) -> None:
    """Write the file that ``epochs.save(path)`` does, for loaded Epochs.

    That would rescale all samples twice, and hold two copies of them. So MNE saves the first sample
    alone, and the others are put in here.
    """
    data = epochs.get_data(copy=False)
    scaled = any(ch["cal"] != 1 or ch.get("scale", 1) != 1 for ch in epochs.info["chs"])
    may_split = 4 * data.size > _LARGEST / 2
    if scaled or may_split or epochs.reject or epochs.flat or np.iscomplexobj(data):
        epochs.save(path, verbose="error")
        return
    copy.copy(epochs).crop(tmax=epochs.tmin, verbose="error").save(path, verbose="error")
    outline = list(_read_tags(path))
    with path.open("wb") as stream:
        for tag in outline:
            if tag.kind == FIFF.FIFF_EPOCH:
                _write_matrix(stream, tag, data)
            elif tag.kind == FIFF.FIFF_LAST_SAMPLE:
                last = struct.unpack(">i", tag.content)[0] + data.shape[2] - 1
                stream.write(tag.header(4) + struct.pack(">i", last))
            else:
                tag.write(stream)


def _write_matrix(stream: BinaryIO, tag: _Tag, data: Array) -> None:
    dimensions = struct.pack(">4i", *data.shape[::-1], data.ndim)
    stream.write(tag.header(4 * data.size + len(dimensions)))
    for trial in data:
        samples = trial.reshape(-1)
        for start in range(0, len(samples), _PIECE // 4):
            stream.write(samples[start : start + _PIECE // 4].astype(">f4").data)
    stream.write(dimensions)


def append_evokeds(path: Path, others: Iterable[Path]) -> None:
    """Add to the file of one Evoked those of other such files."""
    tags = list(_read_tags(path))
    end, expected = _find_evoked(tags, path).stop, _channels_and_rate(tags)
    with path.open("wb") as stream:
        for tag in tags[:end]:
            tag.write(stream)
        for other in others:
            theirs = list(_read_tags(other))
            block = _find_evoked(theirs, other)
            if _channels_and_rate(theirs) != expected:
                raise ValueError(
                    f"{other} differs from the other sites in its channels or its rate. Choose "
                    "another output folder."
                )
            for tag in theirs[block]:
                tag.write(stream)
        for tag in tags[end:]:
            tag.write(stream)
        if stream.tell() > _LARGEST:
            raise OSError(
                f"{path.name} would exceed the 2 GB that a FIF file can hold. Cut shorter epochs."
            )


def _channels_and_rate(tags: list[_Tag]) -> list[memoryview]:
    """Give the bytes of the rate, and of the names, with which a channel's description ends."""
    return [tag.content[-16:] for tag in tags if tag.kind in (FIFF.FIFF_CH_INFO, FIFF.FIFF_SFREQ)]


def _find_evoked(tags: list[_Tag], path: Path) -> slice:
    starts, ends = (
        [k for k, tag in enumerate(tags) if tag.marks_evoked(edge)]
        for edge in (FIFF.FIFF_BLOCK_START, FIFF.FIFF_BLOCK_END)
    )
    if (len(starts), len(ends)) != (1, 1):
        raise ValueError(f"{path} is damaged. Delete it, and run the same command again.")
    return slice(starts[0], ends[0] + 1)
