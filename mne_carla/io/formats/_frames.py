"""Formats that store frames, each with one sample of every channel."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mne_carla._typing import Array
from mne_carla.io.formats._signal import Signal, overlaps, truncated

CHUNK_BYTES = 2**23


class FramedSignal(Signal):
    """Blocks of frames in one file. A channel's value is its count times its gain, plus its offset.

    ``frame`` has the field ``counts``, in which ``columns`` are the channels. ``blocks`` has a row
    for each block: its first sample in time, its number of frames, and its place in bytes.
    """

    path: Path
    frame: np.dtype
    columns: Array
    blocks: Array
    gains: Array
    offsets: Array

    def describe(self, names: list[str], units: Any, gains: Any, offsets: Any = 0.0) -> None:
        """Set the channels, which are the first columns. One value stands for all of them."""
        self.ch_names, self.ch_types = names, ["eeg"] * len(names)
        self.units = [units] * len(names) if isinstance(units, str) else list(units)
        self.gains, self.offsets = (np.full(len(names), x, float) for x in (gains, offsets))
        self.columns = np.arange(len(names))

    def frames_from(self, place: int, allow_truncated: bool, stated: int | None = None) -> int:
        """Count the frames from a place in bytes, which are as ``stated``, or fill the file."""
        count, rest = divmod(self.path.stat().st_size - place, self.frame.itemsize)
        if count < 1 and stated != 0:
            raise truncated(self.path, "a whole header and some samples")
        if not allow_truncated and (rest if stated is None else count < stated):
            end = place + (stated or 0) * self.frame.itemsize
            expected = "a whole number of samples" if stated is None else str(end)
            raise truncated(self.path, expected, partly=True)
        return count if stated is None else max(min(count, stated), 0)

    def set_one_block(self, place: int, allow_truncated: bool, stated: int | None = None) -> None:
        """Take the frames from a place in bytes as the whole recording."""
        self.n_times = self.frames_from(place, allow_truncated, stated)
        self.blocks = np.array([[0, self.n_times, place]])

    def read(self, rows: Array, start: int, stop: int) -> Array:
        """Read samples of some channels."""
        out = np.full((len(rows), stop - start), np.nan)
        size, step = self.frame.itemsize, max(CHUNK_BYTES // self.frame.itemsize, 1)
        for block, skip, target in overlaps(self.blocks[:, 0], self.blocks[:, 1], start, stop):
            for done in range(0, target.stop - target.start, step):
                part = out[:, target][:, done : done + step]
                place = int(self.blocks[block, 2]) + (skip + done) * size
                frames = read_array(self.path, self.frame, part.shape[1], place)
                part[:] = self.counts(frames, rows)
        with np.errstate(invalid="ignore", over="ignore"):
            out *= self.gains[rows, None]
            out += self.offsets[rows, None]
        return out

    def counts(self, frames: Array, rows: Array) -> Array:
        """Take some channels out of frames, as (n_channels, n_frames)."""
        return frames["counts"].T[self.columns[rows]]


def frame_dtype(kind: str, n_columns: int) -> np.dtype:
    """Describe a frame that holds nothing but counts."""
    return np.dtype([("counts", kind, (n_columns,))])


def read_array(path: Path, kind: Any, count: int, place: int) -> Array:
    """Read items from a place in bytes, all of which must be there."""
    end = place + count * np.dtype(kind).itemsize
    if end > path.stat().st_size:
        raise truncated(path, f"{end} or more")
    return np.fromfile(path, kind, count, offset=place)


def read_chunks(path: Path, kind: np.dtype, count: int, place: int) -> Iterator[Array]:
    """Read what `read_array` does in parts, so that a large file is never all in memory."""
    step = CHUNK_BYTES // kind.itemsize
    for first in range(0, count, step):
        yield read_array(path, kind, min(step, count - first), place + first * kind.itemsize)


def read_fields(path: Path, layout: str, place: int) -> tuple[Any, ...]:
    """Read the fields of a little-endian ``struct`` layout from a place in bytes."""
    content = read_array(path, np.uint8, struct.calcsize(f"<{layout}"), place)
    return struct.unpack(f"<{layout}", content.tobytes())
