"""MEF3 signals and notes on their true time axis.

``mne.io.read_raw_mef`` closes up recording gaps and drops the sign of the conversion factor. mef3io
puts each block where its stamp says, so a stamp that is a little off costs samples, and it gives
the format's NaN as a number. It therefore reads only the metadata, and blocks that are encrypted.
``_red`` has the measurements.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import mode
from typing import Any

import mef3io
import numpy as np

from mne_carla._logging import collect_warnings, listing
from mne_carla._notices import tell, tell_channels
from mne_carla._parameters import spelled
from mne_carla._typing import Array
from mne_carla.algorithms._threads import run_threaded
from mne_carla.core.names import natural_key
from mne_carla.core.sites import INTRACRANIAL
from mne_carla.io.formats._signal import UNIX_EPOCH, FileNote, Reading, Signal
from mne_carla.io.formats.mef3._files import (
    BLOCK_FIELDS,
    BLOCK_HEADER,
    MAX_JITTER_S,
    STAMP_TOLERANCE_US,
    Placement,
    Segment,
    check_segments,
    common_factors,
    find_gaps,
    largest_offset,
    list_segments,
    place_blocks,
)

_CHANNELS_PER_CHUNK = 32  # whose blocks are in memory at a time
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


class MefSignal(Signal):
    """The channels of a MEF3 session, in its own units, with NaN in the gaps."""

    def __init__(self, path: Path, reading: Reading) -> None:
        stored = list_segments(path)
        self.path, self._password = path, reading.password or ""
        self._readers: dict[int, Any] = {}
        with self._explained():
            channels = {name: self._reader.info(name) for name in stored}
        rates = {name: float(about["sampling_frequency"]) for name, about in channels.items()}
        contacts = [rates[name] for name in rates if reading.kind_of(name) in INTRACRANIAL]
        self.sfreq = mode(contacts or rates.values())
        at_rate = [name for name, rate in rates.items() if rate == self.sfreq]
        self.ch_names = sorted(at_rate, key=natural_key)
        if others := [name for name in rates if name not in self.ch_names]:
            tell_channels("channels_at_other_rate", others, file=path, rate=self.sfreq)
        kept = [channels[name] for name in self.ch_names]
        self.units = [about["units_description"] for about in kept]
        self.ch_types = ["eeg"] * len(kept)
        bands = [[about[f"{end}_frequency_filter"] for end in ("low", "high")] for about in kept]
        self.bands = np.fmax(bands, 0)  # -1: not set
        with self._explained():
            self._channels = self._locate(stored, [about["start_time"] for about in kept])
        self.clock = [(0, UNIX_EPOCH + self._origin / 1e6)]
        self.notes = _read_notes(self._reader, path, self._origin)
        self._readers.clear()  # it holds every index, and is seldom needed again
        placements = list(dict.fromkeys(channel.placement for channel in self._channels))
        self.n_times = max(int(placement.stops[-1]) for placement in placements)
        self.gaps = find_gaps(placements)
        onsets = np.array([channel.placement.starts[0] for channel in self._channels])
        if (late := onsets > 1).any():
            names = np.array(self.ch_names)
            lag = {"seconds": onsets.max() / self.sfreq, "others": listing(names[~late], 4)}
            tell_channels("channels_start_late", names[late], file=path, **lag)
        if apart := largest_offset(placements):
            tell("channels_drift", file=path, milliseconds=apart / self.sfreq * 1e3)
        if any(placement.drifts for placement in placements):
            tell("segments_early", file=path, milliseconds=MAX_JITTER_S * 1e3)

    @property
    def _reader(self) -> Any:
        if os.getpid() not in self._readers:  # a forked worker must not share the open files
            self._readers[os.getpid()] = mef3io.Reader(
                str(self.path), self._password, n_threads=1, warn_declarations=False
            )
        return self._readers[os.getpid()]

    def _locate(self, stored: dict[str, dict[str, Segment]], onsets: list[int]) -> list[Channel]:
        """Put the channels' segments in order, and place their blocks on one time axis."""
        segments, factors = [], []
        for name in self.ch_names:
            listed = self._reader.segments(name)
            folders = [Path(about["path"]).name for about in listed]
            if sorted(folders) != sorted(stored[name]):
                raise self._damaged(name, 0)
            segments.append([stored[name][folder] for folder in folders])
            given = [about["units_conversion_factor"] for about in listed]
            factors.append(common_factors(self.path, name, segments[-1], given))
        check_segments(self.path, dict(zip(self.ch_names, segments)))
        # A channel's index is small, but there are as many as 256 that are the same.
        kinds = [(onset, *(s.layout for s in own)) for onset, own in zip(onsets, segments)]
        blocks, placements = {}, {}
        for kind, name in dict(zip(kinds, self.ch_names)).items():
            toc = self._reader.toc(name)
            blocks[kind] = np.array([(b["start_uutc"], b["number_of_samples"]) for b in toc]).T
        self._origin = int(min(stamps[0] for stamps, _ in blocks.values()))
        for kind, (stamps, lengths) in blocks.items():
            clock = (stamps - self._origin) * 1e-6 * self.sfreq
            placements[kind] = place_blocks(clock, lengths, self.sfreq, self.path)
        for name, kind, own in zip(self.ch_names, kinds, segments):
            if sum(len(segment.offsets) for segment in own) != len(placements[kind].starts):
                raise self._damaged(name, 0)
        return list(map(Channel, self.ch_names, segments, factors, [placements[k] for k in kinds]))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_readers": {}}

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except mef3io.PasswordError:
            raise ValueError(
                f"{self.path} is encrypted, and the password is "
                f"{'wrong' if self._password else 'missing'}. Pass it as {spelled('password')}."
            ) from None
        except (mef3io.MefError, IndexError, OverflowError) as error:
            raise ValueError(f"{self.path} is damaged ({error}). Download it again.") from None

    def read(self, rows: Array, start: int, stop: int) -> Array:
        """Read samples of some channels, with NaN in the gaps."""
        channels = [self._channels[row] for row in rows]
        out = np.empty((len(channels), stop - start))

        def work(firsts: Sequence[int]) -> None:
            for first in firsts:
                group = slice(first, first + _CHANNELS_PER_CHUNK)
                jobs, content = _gather(channels[group], start, stop)
                if jobs["length"].sum() < out[group].size:
                    out[group] = np.nan
                if len(jobs):
                    self._decode(channels[group], jobs, content, out[group].reshape(-1))

        run_threaded(work, range(0, len(channels), _CHANNELS_PER_CHUNK))
        return out

    def _decode(self, channels: Sequence[Channel], jobs: Array, content: Array, out: Array) -> None:
        """Carry out ``jobs``, and require that no block is damaged."""
        from mne_carla.io.formats.mef3 import _red

        def require(valid: Array) -> None:
            if not valid.all():
                job = jobs[~valid][0]
                channel = channels[job["row"]]
                raise self._damaged(channel.name, channel.placement.starts[job["block"]])

        places = jobs["start"][..., None] + np.arange(BLOCK_FIELDS.itemsize)
        headers = content[places].view(BLOCK_FIELDS)[..., 0]
        jobs["stop"] = np.minimum(
            jobs["stop"], jobs["start"] + headers["n_bytes"].clip(BLOCK_HEADER)
        )
        require(_red.verify_checksums(content, jobs))
        require(headers["n_samples"] == jobs["n_samples"])
        require(np.abs(np.abs(headers["stamp"]) - jobs["stamp"]) <= STAMP_TOLERANCE_US)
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
                channel = channels[jobs["row"][k]]
                values = self._decrypt(channel, jobs["block"][k], slice(skip, skip + length))
            else:
                values = _undo_lossy(out[place : place + length], headers[k], skip)
            known = np.abs(values.astype(float)) <= _red.LARGEST
            out[place : place + length] = np.where(known, values * factors[k], np.nan)

    def _decrypt(self, channel: Channel, block: int, samples: slice) -> Array:
        clock = channel.placement.clock[block : block + 2]
        if len(clock) > 1 and clock[1] - clock[0] <= samples.stop - 0.5:
            raise ValueError(
                f"{self.path}: the encrypted blocks of {channel.name} overlap near "
                f"{clock[1] / self.sfreq:.1f} s, so some samples cannot be read. Export the "
                "recording without encryption."
            )
        span = (clock[0] + np.array([0, samples.stop])) * 1e6 / self.sfreq
        with self._explained():
            found = self._reader.read_raw(channel.name, *(self._origin + round(t) for t in span))
        return found["samples"][samples]

    def _damaged(self, name: str, sample: float) -> ValueError:
        return ValueError(
            f"{self.path}: channel {name} is damaged near {sample / self.sfreq:.1f} s. "
            "Download the file again."
        )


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


def _undo_lossy(values: Array, header: Array, first: int) -> Array:
    """Give samples the scale and the trend back that lossy compression took out of their block."""

    def rounded(x: Array) -> Array:
        return np.trunc(x + np.copysign(0.5, x))

    trend = float(header["slope"]) * np.arange(first + 1, first + 1 + len(values))
    scaled = rounded(values * max(float(header["scale"]), 1.0))
    return rounded(scaled + trend + float(header["intercept"]))


def _read_notes(reader: Any, path: Path, origin: int) -> list[FileNote]:
    """Give the notes of the session and its channels, in seconds from ``origin`` in µs.

    The samples can be used without them, so notes that cannot be read only warn.
    """
    if not any(path.glob("*.rdat")) and not any(path.glob("*.timd/**/*.rdat")):
        return []
    try:
        with collect_warnings():  # about the habits of other writers
            records = reader.records(level="all")
    except (mef3io.MefError, ValueError, IndexError, OverflowError) as error:
        tell("notes_unreadable", detail=f"The notes of {path} cannot be read ({error}).")
        return []
    notes = [
        FileNote((record["time"] - origin) / 1e6, max(record.get("duration") or 0, 0) / 1e6, text)
        for record in records
        if (text := _record_text(record).strip())
    ]
    return list(dict.fromkeys(notes))  # some writers repeat a note in every channel


def _record_text(record: dict[str, Any]) -> str:
    """Word a record. Cursors, templates and the system's log are no notes."""
    if record["type"] in ("Note", "EDFA", "Epoc"):
        return record.get("text") or ""
    if record["type"] == "Seiz":
        return f"seizure {record.get('annotation') or ''}"
    if record["type"] == "ESti" and record.get("anode"):
        site = "-".join(filter(None, (record["anode"], record.get("catode"))))
        in_milliamperes = record.get("ampunit_code") == 1 and record.get("amplitude")
        return f"stim {site}" + (f" {record['amplitude']:g} mA" if in_milliamperes else "")
    return ""
