"""Check that the files of a MEF3 session are whole, so that an error can name the faulty one."""

from pathlib import Path
from typing import Any

import numpy as np

from mne_carla.io._text import require_file, visible

_HEADER_BYTES = 1024
_METADATA_BYTES = 16384
_INDEX = np.dtype(
    {
        "names": ["offset", "time", "samples", "bytes"],
        "formats": ["<i8", "<i8", "<u4", "<u4"],
        "offsets": [0, 8, 24, 28],
        "itemsize": 56,
    }
)


def check_session(path: Path) -> dict[str, int]:
    """Give each channel a number, which those share whose blocks have the same times and sizes."""
    require_file(path)
    channels = visible(path.glob("*.timd"))
    if not channels:
        raise ValueError(f"{path} holds no channels. Download the whole folder again.")
    for link in visible(path.rglob("*")):
        if link.is_symlink() or link.suffix in (".rdat", ".ridx"):
            require_file(link)
    layouts, numbers = dict[bytes, int](), {}
    for channel in channels:
        segments = visible(channel.glob("*.segd"))
        if not segments:
            raise ValueError(f"{channel} holds no data. Download the whole folder again.")
        layout = b"".join(
            _check_segment(*(segment / f"{segment.stem}.{end}" for end in ("tmet", "tidx", "tdat")))
            for segment in segments
        )
        numbers[channel.stem] = layouts.setdefault(layout, len(layouts))
    return numbers


def _check_segment(metadata: Path, index: Path, data: Path) -> bytes:
    def require(file: Path, whole: Any) -> None:
        if not whole:
            raise ValueError(f"{file} is truncated or damaged. Download it again.")

    headers = {}
    for file in (metadata, index, data):
        require_file(file)
        with file.open("rb") as stream:
            headers[file] = header = stream.read(_HEADER_BYTES)
        require(file, len(header) == _HEADER_BYTES and header[8:12] == file.suffix[1:].encode())
    require(metadata, metadata.stat().st_size >= _METADATA_BYTES)
    n_blocks = int.from_bytes(headers[index][32:40], "little", signed=True)
    entries = np.fromfile(index, _INDEX, offset=_HEADER_BYTES)
    require(index, len(entries) >= max(n_blocks, 1))
    require(data, data.stat().st_size >= abs(entries["offset"][-1]) + entries["bytes"][-1])
    return entries["time"].tobytes() + entries["samples"].tobytes()
