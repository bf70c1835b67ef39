"""Read the samples of MEF3 channels whose blocks lie alike."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms._threads import run_threaded
from mne_carla.io._mef_clock import Placement
from mne_carla.io._mef_files import BLOCK_FIELDS, BLOCK_HEADER, SAME_STAMP, Segment

_TOGETHER = 32  # channels whose blocks are in memory at a time
_ENCRYPTED = 0b110
_JOB = np.dtype(
    [(name, int) for name in ("start", "stop", "n_symbols", "skip", "place", "length")]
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


def read_alike(channels: Sequence[Channel], start: int, stop: int, decrypt: Decrypt) -> Array:
    """Read samples of channels that share a placement, with NaN in the gaps."""
    placement, out = channels[0].placement, np.empty((len(channels), stop - start))
    blocks = placement.blocks_between(start, stop)
    firsts = np.maximum(placement.starts[blocks], start)
    lengths = np.minimum(placement.stops[blocks], stop) - firsts
    if lengths.sum() < stop - start:
        out[:] = np.nan

    def work(rows: Sequence[int]) -> None:
        for row in rows:
            some, part = channels[row : row + _TOGETHER], out[row : row + _TOGETHER]
            jobs = np.zeros((len(blocks), len(some)), _JOB)
            jobs["skip"] = (firsts - placement.starts[blocks])[:, None]
            jobs["place"] = (firsts - start)[:, None] + np.arange(len(some)) * part.shape[1]
            jobs["length"] = lengths[:, None]
            _decode(some, blocks, jobs, part.reshape(-1), decrypt)

    if len(blocks):
        run_threaded(work, range(0, len(channels), _TOGETHER))
    return out


def _fetch(channels: Sequence[Channel], blocks: Array, jobs: Array) -> Array:
    """Read the bytes of some blocks, and give ``jobs`` their places there, factors and stamps."""
    parts, size, first = [], 0, 0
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
    return np.frombuffer(b"".join(parts), np.uint8)


def _decode(
    channels: Sequence[Channel], blocks: Array, jobs: Array, out: Array, decrypt: Decrypt
) -> None:
    """Carry out ``jobs`` (n_blocks, n_channels), and require that each block is sound."""
    from mne_carla.io import _red

    def require(sound: Array) -> None:
        for block, row in np.argwhere(~sound.reshape(jobs.shape))[:1]:
            raise DamagedBlockError(channels[row].name, placement.starts[blocks[block]])

    placement, content = channels[0].placement, _fetch(channels, blocks, jobs)
    places = jobs["start"][..., None] + np.arange(BLOCK_FIELDS.itemsize)
    headers = content[places].view(BLOCK_FIELDS)[..., 0]
    jobs["stop"] = np.minimum(jobs["stop"], jobs["start"] + headers["n_bytes"].clip(BLOCK_HEADER))
    require(_red.find_intact(content, jobs.reshape(-1)))
    require(headers["n_samples"] == placement.lengths[blocks, None])
    require(np.abs(np.abs(headers["stamp"]) - jobs["stamp"]) <= SAME_STAMP)
    # Decoding ends early, at the last symbol that the wanted samples can need.
    wanted = jobs["skip"] + jobs["length"]
    needed = wanted + headers["n_symbols"] - headers["n_samples"]
    jobs["n_symbols"] = needed.clip(0, 5 * wanted)
    encrypted = headers["flags"] & _ENCRYPTED > 0
    lossy = (headers["scale"] > 1) | (headers["slope"] != 0) | (headers["intercept"] != 0)
    factors, jobs["factor"][lossy] = jobs["factor"].copy(), 1.0
    require(_red.decode(content, jobs.reshape(-1), out) | encrypted.reshape(-1))
    for block, row in np.argwhere(encrypted | lossy):
        skip, place, length = jobs[["skip", "place", "length"]][block, row].item()
        if encrypted[block, row]:
            values = decrypt(channels[row], blocks[block], slice(skip, skip + length))
        else:
            values = _restored(out[place : place + length], headers[block, row], skip)
        known = np.abs(values.astype(float)) <= _red.LARGEST
        out[place : place + length] = np.where(known, values * factors[block, row], np.nan)


def _restored(values: Array, header: Array, first: int) -> Array:
    """Give samples the scale and the trend back that lossy compression took out of their block."""

    def rounded(x: Array) -> Array:
        return np.trunc(x + np.copysign(0.5, x))

    trend = float(header["slope"]) * np.arange(first + 1, first + 1 + len(values))
    scaled = rounded(values * max(float(header["scale"]), 1.0))
    return rounded(scaled + trend + float(header["intercept"]))
