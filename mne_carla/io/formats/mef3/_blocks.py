"""Read the samples of MEF3 channels from their blocks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms._threads import run_threaded
from mne_carla.io.formats.mef3._clock import Placement
from mne_carla.io.formats.mef3._files import BLOCK_FIELDS, BLOCK_HEADER, SAME_STAMP, Segment

_TOGETHER = 32  # channels whose blocks are in memory at a time
_ENCRYPTED = 0b110
_JOB = np.dtype(
    [(name, int) for name in ("start", "stop", "n_symbols", "skip", "place", "length")]
    + [(name, int) for name in ("row", "block", "n_samples")]
    + [("factor", float), ("stamp", float)]
)


@dataclass(frozen=True, eq=False)
class Channel:
    """A channel's segments in their order, the factor of each, and where its blocks lie in time."""

    name: str
    segments: list[Segment]
    factors: Array
    placement: Placement


class DamagedBlockError(ValueError):
    """A block of the channel ``name`` that starts at ``sample`` cannot be decoded."""

    def __init__(self, name: str, sample: int) -> None:
        super().__init__(name, sample)
        self.name, self.sample = name, sample


# Gives some samples of an encrypted block, from the channel and the block's number in it.
Decrypt = Callable[[Channel, int, slice], Array]


def read_channels(channels: Sequence[Channel], start: int, stop: int, decrypt: Decrypt) -> Array:
    """Read samples of some channels, with NaN in the gaps."""
    out = np.empty((len(channels), stop - start))

    def work(rows: Sequence[int]) -> None:
        for row in rows:
            some, part = channels[row : row + _TOGETHER], out[row : row + _TOGETHER]
            jobs, content = _gather(some, start, stop)
            if jobs["length"].sum() < part.size:
                part[:] = np.nan
            if len(jobs):
                _decode(some, jobs, content, part.reshape(-1), decrypt)

    run_threaded(work, range(0, len(channels), _TOGETHER))
    return out


def _gather(channels: Sequence[Channel], start: int, stop: int) -> tuple[Array, Array]:
    """Make a job of each block that holds any of these samples, and read the blocks' bytes."""
    alike: dict[Placement, list[int]] = {}
    for row, channel in enumerate(channels):
        alike.setdefault(channel.placement, []).append(row)
    tables, parts = [], list[bytes]()
    for placement, rows in alike.items():
        blocks = placement.blocks_between(start, stop)[:, None]
        firsts = np.maximum(placement.starts[blocks], start)
        jobs = np.zeros((len(blocks), len(rows)), _JOB)
        jobs["row"], jobs["block"], jobs["n_samples"] = rows, blocks, placement.lengths[blocks]
        jobs["skip"] = firsts - placement.starts[blocks]
        jobs["place"] = firsts - start + jobs["row"] * (stop - start)
        jobs["length"] = np.minimum(placement.stops[blocks], stop) - firsts
        _fetch([channels[row] for row in rows], blocks[:, 0], jobs, parts)
        tables.append(jobs.reshape(-1))
    return np.concatenate(tables, dtype=_JOB), np.frombuffer(b"".join(parts), np.uint8)


def _fetch(channels: Sequence[Channel], blocks: Array, jobs: Array, parts: list[bytes]) -> None:
    """Add the bytes of some blocks to ``parts``, for channels that share a placement.

    ``jobs`` (n_blocks, n_channels) get their places in those bytes, their factors and their stamps.
    """
    size, first = sum(map(len, parts)), 0
    for number, segment in enumerate(channels[0].segments):
        inside = slice(*np.searchsorted(blocks, [first, first + len(segment.offsets)]))
        own, first = blocks[inside] - first, first + len(segment.offsets)
        if not len(own):
            continue
        files = [channel.segments[number] for channel in channels]
        starts = np.array([file.offsets[own] for file in files]).T
        stops = starts + np.array([file.sizes[own] for file in files]).T
        spans = stops[-1] - starts[0]
        for file, offset, span in zip(files, starts[0].tolist(), spans.tolist()):
            with file.file.open("rb", buffering=0) as stream:
                stream.seek(offset)
                parts.append(stream.read(span).ljust(span, b"\0"))  # it may have been cut since
        shift = size + np.cumsum(spans) - spans - starts[0]
        jobs["start"][inside], jobs["stop"][inside] = starts + shift, stops + shift
        jobs["factor"][inside] = [channel.factors[number] for channel in channels]
        jobs["stamp"][inside] = segment.stamps[own, None] + [float(file.shift) for file in files]
        size += spans.sum()


def _decode(
    channels: Sequence[Channel], jobs: Array, content: Array, out: Array, decrypt: Decrypt
) -> None:
    """Carry out ``jobs``, and require that each block is sound."""
    from mne_carla.io.formats.mef3 import _red

    def require(sound: Array) -> None:
        if not sound.all():
            job = jobs[~sound][0]
            channel = channels[job["row"]]
            raise DamagedBlockError(channel.name, channel.placement.starts[job["block"]])

    places = jobs["start"][..., None] + np.arange(BLOCK_FIELDS.itemsize)
    headers = content[places].view(BLOCK_FIELDS)[..., 0]
    jobs["stop"] = np.minimum(jobs["stop"], jobs["start"] + headers["n_bytes"].clip(BLOCK_HEADER))
    require(_red.find_intact(content, jobs))
    require(headers["n_samples"] == jobs["n_samples"])
    require(np.abs(np.abs(headers["stamp"]) - jobs["stamp"]) <= SAME_STAMP)
    # Decoding ends early, at the last symbol that the wanted samples can need.
    wanted = jobs["skip"] + jobs["length"]
    needed = wanted + headers["n_symbols"] - headers["n_samples"]
    jobs["n_symbols"] = needed.clip(0, 5 * wanted)
    encrypted = headers["flags"] & _ENCRYPTED > 0
    lossy = (headers["scale"] > 1) | (headers["slope"] != 0) | (headers["intercept"] != 0)
    factors, jobs["factor"][lossy] = jobs["factor"].copy(), 1.0
    # Blocks that are decoded side by side take as long as the longest of them.
    order = np.argsort(jobs["n_symbols"], kind="stable")
    require(_red.decode(content, jobs[order], out)[np.argsort(order)] | encrypted)
    for k in np.flatnonzero(encrypted | lossy):
        skip, place, length = jobs[["skip", "place", "length"]][k].item()
        if encrypted[k]:
            values = decrypt(channels[jobs["row"][k]], jobs["block"][k], slice(skip, skip + length))
        else:
            values = _restored(out[place : place + length], headers[k], skip)
        known = np.abs(values.astype(float)) <= _red.LARGEST
        out[place : place + length] = np.where(known, values * factors[k], np.nan)


def _restored(values: Array, header: Array, first: int) -> Array:
    """Give samples the scale and the trend back that lossy compression took out of their block."""

    def rounded(x: Array) -> Array:
        return np.trunc(x + np.copysign(0.5, x))

    trend = float(header["slope"]) * np.arange(first + 1, first + 1 + len(values))
    scaled = rounded(values * max(float(header["scale"]), 1.0))
    return rounded(scaled + trend + float(header["intercept"]))
