"""Find the blocks in a MEF3 session's files, place them in time, and name what is not whole."""

import struct
from dataclasses import dataclass
from pathlib import Path
from statistics import mode
from typing import Any

import numpy as np

from mne_carla._logging import listing
from mne_carla._notices import tell_channels
from mne_carla._typing import Array
from mne_carla.io._text import read_start, require_file, visible
from mne_carla.io.formats._signal import volts_per

BLOCK_HEADER = 304  # bytes
BLOCK_FIELDS = np.dtype(
    [
        *[("checksum", "<u4"), ("flags", "u1"), ("reserved", "V11")],
        *[(name, "<f4") for name in ("slope", "intercept", "scale")],
        *[(name, "<u4") for name in ("n_symbols", "n_samples", "n_bytes")],
        ("stamp", "<i8"),
    ]
)
STAMP_TOLERANCE_US = 10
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
_RATE_RTOL = 1e-5  # some writers store each segment's measured rate
_REMEDY = "Export its parts as separate runs."
MAX_JITTER_S = 0.005  # a block stamped this much early is taken to follow the one before
_MAX_ROUNDING_SAMPLES = 1.75  # by which rounding and tolerated jumps set two channels apart
_MAX_JUMP_SAMPLES = 0.75  # by which a block may be stamped late and still follow the one before


@dataclass(frozen=True, eq=False)
class Segment:
    """A file of blocks, with their places and sizes in bytes.

    Segments whose blocks have the same stamps and numbers of samples have the same ``layout``.
    The blocks repeat the index's ``stamps`` (µs), apart from a ``shift`` that hides the date.
    ``rate`` and ``unit`` are unknown if the metadata are encrypted. ``encrypted`` then has their
    bytes, which are the same for the same values.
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
    encrypted: bytes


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
        content = read_start(file, n_bytes)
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
    require(folder, abs(repeated[1] - int(stamps[-1]) - shift) <= STAMP_TOLERANCE_US)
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
        encrypted=b"" if plain else about[_RATE : _RATE + 16] + about[_UNIT : _UNIT + 16],
    )


def check_segments(path: Path, channels: dict[str, list[Segment]]) -> None:
    """Require that the recording's start is known, and warn of doubts about later segments."""
    usual = mode(own[0].shift for own in channels.values())
    for own in channels.values():
        if own[0].number == 0 and abs(own[0].shift - usual) > STAMP_TOLERANCE_US:
            raise ValueError(f"{own[0].file.with_suffix('.tidx')} is damaged. Download it again.")
    numbers = {name: {segment.number for segment in own} for name, own in channels.items()}
    if not any(0 in own for own in numbers.values()):
        raise ValueError(
            f"{path} lacks its first segment, number 0, so its times would all be shifted. "
            "Download the whole folder again."
        )
    ends = {name: int(own[-1].stamps[-1]) for name, own in channels.items()}
    last = max(max(own) for own in numbers.values())
    begun = max(int(own[-1].stamps[0]) for own in channels.values())
    # A channel may have fewer segments than others because it has longer ones.
    if lacking := [
        name
        for name, own in numbers.items()
        if len(own) <= max(own) or (max(own) < last and ends[name] < begun)
    ]:
        tell_channels("segments_missing", lacking, file=path)
    if encrypted := [name for name, own in channels.items() if len({s.encrypted for s in own}) > 1]:
        tell_channels("segments_differ", encrypted, file=path)


def common_factors(path: Path, name: str, segments: list[Segment], stored: list[float]) -> Array:
    """Give the factors that take each of a channel's segments to the first unit that is stated."""
    rates = sorted({segment.rate for segment in segments if segment.rate is not None})
    if rates and rates[-1] > rates[0] * (1 + _RATE_RTOL):
        raise ValueError(
            f"{path}: {name} is sampled at {rates[0]:g} Hz in one segment and at {rates[-1]:g} Hz "
            f"in another. {_REMEDY}"
        )
    factors = np.array(stored)
    unset = ~np.isfinite(factors) | (factors == 0)
    if unset.any() and (factors[~unset] != 1).any():
        raise ValueError(f"{path}: only some segments of {name} have a scale. {_REMEDY}")
    factors[unset] = 1.0
    if len(units := dict.fromkeys(segment.unit for segment in segments if segment.unit)) > 1:
        volts = {unit: volts_per(unit) or np.nan for unit in units}
        first = next(iter(volts.values()))
        factors *= [volts.get(segment.unit, first) / first for segment in segments]
        if np.isnan(factors).any():
            raise ValueError(f"{path}: the segments of {name} are in {listing(units)}. {_REMEDY}")
    return factors


@dataclass(frozen=True, eq=False)
class Placement:
    """The blocks of a channel, in samples.

    ``stretches`` are the unbroken ones, as (sample in time, length). ``starts`` and ``stops`` are
    the blocks' places, ``lengths`` their numbers of samples, and ``clock`` their stamps. ``drifts``
    says that early stamps added up; a block then stops where a later one starts.
    """

    stretches: Array
    starts: Array
    stops: Array
    lengths: Array
    clock: Array
    drifts: bool

    def blocks_between(self, start: int, stop: int) -> Array:
        """List the blocks that hold any of these samples."""
        return np.flatnonzero(np.minimum(self.stops, stop) > np.maximum(self.starts, start))


def place_blocks(clock: Array, lengths: Array, sfreq: float, path: Path) -> Placement:
    """Place blocks of these lengths, whose stamps ``clock`` are in samples."""
    jumps = clock[1:] - clock[:-1] - lengths[:-1]
    jitter = max(1.5, MAX_JITTER_S * sfreq + 0.01)
    first, lag, drifts = [0], 0.0, False
    for block in np.flatnonzero(np.abs(jumps) > _MAX_JUMP_SAMPLES):
        lag += jumps[block]
        if jumps[block] < -jitter:
            raise ValueError(
                f"The clock of {path} runs back by {-jumps[block] / sfreq:.3f} s at "
                f"{clock[block + 1] / sfreq:.1f} s, so later pulses cannot be placed. "
                "Export the parts before and after that as separate runs, or download it again."
            )
        drifts |= bool(lag < -jitter)
        if lag > _MAX_JUMP_SAMPLES or lag < -jitter:
            first, lag = [*first, int(block) + 1], 0.0
    stored, onsets = np.cumsum(lengths) - lengths, np.rint(clock[first]).astype(int)
    stretches = np.column_stack([onsets, np.add.reduceat(lengths, first)])
    starts = stored + np.repeat(onsets - stored[first], np.diff([*first, len(lengths)]))
    stops = starts + lengths
    stops[:-1] = np.minimum(stops[:-1], np.minimum.accumulate(starts[:0:-1])[::-1])
    return Placement(stretches, starts, stops, lengths, clock, drifts)


def find_gaps(placements: list[Placement]) -> list[tuple[int, int]]:
    """List the sample ranges in which no channel was recorded."""
    gaps, reached = [], 0
    for start, length in np.unique(np.concatenate([p.stretches for p in placements]), axis=0):
        if start > reached:
            gaps.append((reached, int(start)))
        reached = max(reached, int(start + length))
    return gaps


def largest_offset(placements: list[Placement]) -> int:
    """Give the most samples by which channels lag each other; 0 if rounding can explain them."""
    finest = max(placements, key=lambda placement: len(placement.clock))
    times = finest.clock + finest.lengths / 2
    least, most = np.full((2, len(times)), np.nan)
    for placement in placements:
        blocks = (np.searchsorted(placement.clock, times, "right") - 1).clip(0)
        since = times - placement.clock[blocks]
        recorded = (since >= 0) & (since < placement.lengths[blocks])
        lags = np.where(recorded, (placement.starts - placement.clock)[blocks], np.nan)
        least, most = np.fmin(least, lags), np.fmax(most, lags)
    offset = float(np.nan_to_num(most - least).max())
    return round(offset) if offset > _MAX_ROUNDING_SAMPLES else 0
