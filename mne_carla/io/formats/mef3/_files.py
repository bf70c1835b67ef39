"""Find the blocks in a MEF3 session's files, and name a file that is not whole."""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mne_carla._typing import Array
from mne_carla.io._text import require_file, visible

BLOCK_HEADER = 304  # bytes
BLOCK_FIELDS = np.dtype(
    [
        *[("checksum", "<u4"), ("flags", "u1"), ("reserved", "V11")],
        *[(name, "<f4") for name in ("slope", "intercept", "scale")],
        *[(name, "<u4") for name in ("n_symbols", "n_samples", "n_bytes")],
        ("stamp", "<i8"),
    ]
)
SAME_STAMP = 10  # µs
_FILE_HEADER = 1024
_METADATA = 16384
_ENCRYPTION, _RATE, _UNIT = 1024, 8720, 8768  # places in the metadata
_INDEX = np.dtype(
    {
        "names": ["offset", "time", "samples", "bytes"],
        "formats": ["<i8", "<i8", "<u4", "<u4"],
        "offsets": [0, 8, 24, 28],
        "itemsize": 56,
    }
)


@dataclass(frozen=True, eq=False)
class Segment:
    """A file of blocks, with their places and sizes in bytes.

    Segments whose blocks have the same stamps and numbers of samples have the same ``layout``.
    The blocks repeat the index's ``stamps`` (µs), apart from a ``shift`` that hides the date.
    ``rate`` and ``unit`` are unknown if they are encrypted. They are then in ``sealed``, which is
    the same for the same values.
    """

    file: Path
    offsets: Array
    sizes: Array
    layout: int
    stamps: Array
    shift: int
    number: int
    rate: float | None
    unit: str
    sealed: bytes


def list_segments(path: Path) -> dict[str, dict[str, Segment]]:
    """Give each channel's segments, by the names of their folders."""
    require_file(path)
    channels = visible(path.glob("*.timd"))
    if not channels:
        raise ValueError(f"{path} holds no channels. Download the whole folder again.")
    layouts, found = dict[bytes, tuple[int, Array]](), {}
    _require_links(path)
    for channel in channels:
        folders = [entry for entry in _require_links(channel) if entry.suffix == ".segd"]
        if not folders:
            raise ValueError(f"{channel} holds no data. Download the whole folder again.")
        found[channel.stem] = {folder.name: _read_segment(folder, layouts) for folder in folders}
    return found


def _require_links(folder: Path) -> list[Path]:
    """List a folder, whose links and notes must have been downloaded."""
    entries = visible(folder.iterdir())
    for entry in entries:
        if entry.suffix in (".rdat", ".ridx") or entry.is_symlink():
            require_file(entry)
    return entries


def _read_segment(folder: Path, layouts: dict[bytes, tuple[int, Array]]) -> Segment:
    def require(file: Path, whole: Any, fault: str = "damaged") -> None:
        if not whole:
            require_file(file)
            raise ValueError(f"{file} is {fault}. Download it again.")

    def read(file: Path, n_bytes: int) -> bytes:
        require(file, file.is_file())
        with file.open("rb") as stream:
            content = stream.read(n_bytes)
        require(file, len(content) >= max(n_bytes, _FILE_HEADER), "truncated")
        require(file, content[8:12] == file.suffix[1:].encode())
        return content

    _require_links(folder)
    metadata, index, data = (folder / f"{folder.stem}.{end}" for end in ("tmet", "tidx", "tdat"))
    about = read(metadata, _METADATA)
    content = read(index, -1)
    n_blocks = (len(content) - _FILE_HEADER) // _INDEX.itemsize
    stated = int.from_bytes(content[32:40], "little", signed=True)
    require(index, n_blocks >= max(stated, 1), "truncated")
    entries = np.frombuffer(content, _INDEX, n_blocks, _FILE_HEADER)
    offsets, sizes = np.abs(entries["offset"]), entries["bytes"].copy()
    in_order = offsets >= np.append(_FILE_HEADER, offsets[:-1] + sizes[:-1])
    require(index, (in_order & (sizes >= BLOCK_HEADER)).all())
    read(data, _FILE_HEADER)
    require(data, data.stat().st_size - int(sizes[-1]) >= offsets.max(), "truncated")
    # The first and the last block set the recording's span, so they are checked before any is read.
    repeated = []
    with data.open("rb", buffering=0) as stream:
        for block in (0, -1):
            stream.seek(offsets[block])
            (header,) = np.frombuffer(stream.read(BLOCK_FIELDS.itemsize), BLOCK_FIELDS)
            require(folder, header["n_samples"] == entries["samples"][block])
            repeated.append(abs(int(header["stamp"])))
    layout = entries["time"].tobytes() + entries["samples"].tobytes()
    kind, stamps = layouts.setdefault(layout, (len(layouts), np.abs(entries["time"])))
    if repeated[1] < repeated[0]:  # as pymef writes them if the date's offset is the start itself
        stamps = -stamps
    shift = repeated[0] - int(stamps[0])
    require(folder, abs(repeated[1] - int(stamps[-1]) - shift) <= SAME_STAMP)
    plain = struct.unpack_from("b", about, _ENCRYPTION)[0] <= 0
    unit, number = about[_UNIT : _UNIT + 128].partition(b"\0")[0], folder.stem.rpartition("-")[2]
    return Segment(
        file=data,
        offsets=offsets,
        sizes=sizes,
        layout=kind,
        stamps=stamps,
        shift=shift,
        number=int(number) if number.isdecimal() else 0,
        rate=struct.unpack_from("<d", about, _RATE)[0] if plain else None,
        unit=unit.decode(errors="replace") if plain else "",
        sealed=b"" if plain else about[_RATE : _RATE + 16] + about[_UNIT : _UNIT + 16],
    )
