"""Blackrock's NSx files from version 2.2 on, with the notes of the NEV file beside them."""

from pathlib import Path

import numpy as np

from mne_carla._typing import Array
from mne_carla.io._text import beside, read_start
from mne_carla.io.formats._frames import (
    CHUNK_BYTES,
    FramedSignal,
    frame_dtype,
    read_array,
    read_chunks,
    read_fields,
)
from mne_carla.io.formats._signal import (
    Decoder,
    Reading,
    Timeline,
    checked_rate,
    clock_at,
    damaged,
    foreign,
    optional_notes,
    trigger_notes,
    truncated,
    until_zero,
)

_BASE_RATE = 30000  # Hz, in whose ticks the period is given
_BASIC_HEADER_BYTES = 314  # before the headers of the channels
_FILTERS = [
    (f"{band}{part}", kind)
    for band in ("highpass", "lowpass")
    for part, kind in (("", "<u4"), ("_order", "<u4"), ("_type", "<u2"))
]
_CHANNEL = np.dtype(
    [
        *[("id", "V4"), ("label", "S16"), ("connector", "V2")],
        *[(name, "<i2") for name in ("count_min", "count_max", "min", "max")],
        *[("unit", "S16"), *_FILTERS],
    ]
)
_FRAMES_PER_STAMP = 2000  # between the stamps that are kept; no clock drifts by a sample in them
_MAX_JUMP_SAMPLES = 1.5  # by which a stamp may be off without being a pause
_DIGITAL, _COMMENT = 0, 0xFFFF  # kinds of packet in a NEV file
_UTF16, _VIDEO = 1, 255  # kinds of comment


class BlackrockSignal(FramedSignal):
    """The packets of an NSx file at their times, with NaN in the pauses."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path, magic = path, read_start(path, 8)
        if magic == b"NEURALSG":
            raise ValueError(
                f"{path} is of Blackrock's version 2.1, which has no names or scales. Save it as "
                "version 2.2 or later, or as EDF+."
            )
        if magic not in (b"NEURALCD", b"BRSMPGRP"):
            raise foreign(path, "Blackrock")
        version, place, period, ticks, *start, count = read_fields(path, "8xBxI272x2I8HI", 0)
        if not (period and ticks and count):
            raise damaged(path, "its header lacks the rate or the channels")
        channels = read_array(path, _CHANNEL, count, _BASIC_HEADER_BYTES)
        self.sfreq = checked_rate(path, _BASE_RATE / period)
        self.frame = frame_dtype("<i2", count)
        stamps, lengths, places = self._packets(place, version, ticks, reading.allow_truncated)
        tolerance = _MAX_JUMP_SAMPLES / self.sfreq
        timeline = Timeline.of(path, stamps / ticks, lengths, self.sfreq, tolerance)
        self.blocks = np.column_stack([timeline.starts, lengths, places])
        self.n_times, self.gaps, self.joins = timeline.n_times, timeline.gaps, timeline.joins
        # The start is stated in UTC, which is not the time of day that people note.
        self.clock = clock_at(0, *start[:2], *start[3:7], fraction=start[7] / 1e3)

        events = beside(path, f"{path.stem}.nev")
        self.notes = timeline.as_notes(
            path, optional_notes(lambda: _read_events(events, reading.decode))
        )
        fields = map(until_zero, [*channels["label"], *channels["unit"]])
        texts = reading.decode(fields, path)
        counts = channels["count_max"].astype(float) - channels["count_min"]
        gains = (channels["max"].astype(float) - channels["min"]) / np.where(counts, counts, 1)
        self.describe(texts[:count], texts[count:], gains)
        bands = [channels[b] * (channels[f"{b}_type"] > 0) / 1e3 for b in ("highpass", "lowpass")]
        self.bands = np.column_stack(bands)

    def _packets(self, place: int, version: int, ticks: int, allow_truncated: bool) -> Array:
        """Give the stamps, the numbers of frames, and the places of the unbroken stretches."""
        head = np.dtype([("mark", "u1"), ("stamp", "<u8" if version > 2 else "<u4"), ("n", "<u4")])
        found, size = list[tuple[int, int, int]](), self.path.stat().st_size
        while place + head.itemsize < size:
            mark, stamp, stated = read_array(self.path, head, 1, place)[0].tolist()
            if mark != 1:
                raise damaged(self.path, f"no packet starts at byte {place}")
            if stated == 1 and ticks > _BASE_RATE and not found:
                return self._stamped_frames(place, head, ticks, allow_truncated)
            place += head.itemsize
            # A recorder that was not stopped leaves the length of its last packet at zero.
            unclosed = not stated and read_fields(self.path, "B", place)[0] != 1
            length = self.frames_from(place, allow_truncated, None if unclosed else stated)
            if length:
                found.append((stamp, length, place))
            place = size if unclosed or length < stated else place + length * self.frame.itemsize
        if not found:
            raise truncated(self.path, "a whole header and some samples")
        return np.array(found, dtype=np.uint64).astype(np.int64).T

    def _stamped_frames(self, place: int, head: np.dtype, ticks: int, allow: bool) -> Array:
        """Do the same for a system on a precise clock, which makes a packet of every frame."""
        self.frame = np.dtype([*head.descr, *self.frame.descr])
        size, total = self.frame.itemsize, self.frames_from(place, allow)
        firsts, stamps, step = [], [], max(CHUNK_BYTES // size, 2)
        for start in range(0, total, step):  # each with the frame before it
            first = max(start - 1, 0)
            count = min(start + step, total) - first
            own = read_array(self.path, self.frame, count, place + first * size)["stamp"]
            jumps = np.diff(own.astype(np.int64)) * self.sfreq / ticks - 1
            regular = np.arange(start - first, count, _FRAMES_PER_STAMP)
            kept = np.union1d(regular, np.flatnonzero(np.abs(jumps) > _MAX_JUMP_SAMPLES) + 1)
            firsts += (first + kept).tolist()
            stamps += own[kept].astype(np.int64).tolist()
        return np.array([stamps, np.diff([*firsts, total]), place + size * np.array(firsts)])


def _read_events(path: Path, decoder: Decoder) -> list[tuple[float, str]]:
    """Give the comments and the digital inputs of a NEV file, with their stamps in seconds."""
    if not path.is_file():
        return []
    magic, version, place, size, ticks = read_fields(path, "8sB3x3I", 0)
    if magic not in (b"NEURALEV", b"BREVENTS") or not (ticks and 16 < size <= 2**16):
        raise damaged(path, "it has no header of a NEV file")
    stamp = np.dtype("<u8" if version > 2 else "<u4")
    body = ("body", f"V{size - stamp.itemsize - 2}")
    packet = np.dtype([("stamp", stamp), ("kind", "<u2"), body])
    total, found = (path.stat().st_size - place) // size, list[tuple[float, bytes]]()
    changes = []
    for packets in read_chunks(path, packet, total, place):  # most packets are spikes
        for time, kind, content in packets[np.isin(packets["kind"], (_DIGITAL, _COMMENT))].tolist():
            if kind == _DIGITAL:
                changes.append((time / ticks, int.from_bytes(content[2:4], "little")))
            elif kind == _COMMENT and content[0] != _VIDEO:
                wide = content[0] == _UTF16
                # Central 6.04 leaves out the closing zero, so that the packet's stamp follows.
                text = content[6:].partition((time % 2**32).to_bytes(4, "little"))[0]
                text = text.decode("utf-16-le", "replace").encode() if wide else text
                found.append((time / ticks, until_zero(text)))
    texts = decoder((text for _, text in found), path)
    return [(time, text) for (time, _), text in zip(found, texts)] + trigger_notes(changes)
