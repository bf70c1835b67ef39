"""Neuralynx's folders, with an ``.ncs`` file for each channel and the notes in ``.nev`` files."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import mode

import numpy as np

from mne_carla._notices import tell_channels
from mne_carla._typing import Array
from mne_carla.core.sites import INTRACRANIAL
from mne_carla.io._text import read_start, visible
from mne_carla.io.formats._frames import read_array, read_chunks, read_fields
from mne_carla.io.formats._signal import (
    Decoder,
    Reading,
    Signal,
    Timeline,
    checked_rate,
    clock_at,
    damaged,
    foreign,
    header_number,
    optional_notes,
    overlaps,
    trigger_notes,
    truncated,
    until_zero,
)

_HEADER = 2**14  # bytes
_LENGTH = 512  # samples in a record
_RECORD = np.dtype([("stamp", "<u8"), ("id", "V8"), ("valid", "<u4"), ("counts", "<i2", _LENGTH)])
_EVENT = np.dtype(
    [("id", "V6"), ("stamp", "<u8"), ("kind", "V2"), ("ttl", "<u2"), ("_", "V38"), ("text", "S128")]
)
_MIN_MICROWIRE_HZ = 16e3  # from this rate on, a channel records single units


@dataclass(frozen=True, eq=False)
class _File:
    """An ``.ncs`` file, whose records have stamps from ``first`` to ``last`` in µs."""

    path: Path
    about: dict[str, str]
    name: str
    sfreq: float
    n_records: int
    first: int
    last: int

    @property
    def gain(self) -> float:
        """The microvolts of a count, in the sign that the electrode had."""
        volts = header_number(self.path, "ADBitVolts", self.about.get("adbitvolts"))
        return 1e6 * volts * (-1 if self.about.get("inputinverted", "").lower() == "true" else 1)

    @property
    def created(self) -> list[int]:
        """When it was made, from the year to the second; empty in old files."""
        return list(map(int, re.findall(r"\d{1,4}", self.about.get("timecreated", ""))))

    def continues(self, other: "_File") -> bool:
        """Tell whether this is a later file of the same channel. The clock may have been reset."""
        return self.name == other.name and (other.last < self.first or other.created < self.created)

    def cutoff(self, end: str) -> float:
        """Give the filter's ``"low"`` or ``"high"`` cut-off in Hz, or 0 if it was off."""
        on = self.about.get(f"dsp{end}cutfilterenabled", "").lower() == "true"
        stated = self.about.get(f"dsp{end}cutfrequency")
        return header_number(self.path, f"{end} cut-off", stated) if on and stated else 0.0


class NeuralynxSignal(Signal):
    """The channels at the rate of the contacts, at their times, with NaN in the pauses."""

    longest_gap = 60.0

    def __init__(self, folder: Path, reading: Reading) -> None:
        paths = visible(folder.iterdir())
        # The notes come first, since they show the code page better than the labels do.
        logs = [path for path in paths if path.suffix.lower() == ".nev"]
        events = [
            e for log in logs for e in optional_notes(partial(_read_events, log, reading.decode))
        ]
        opened = [_open_file(path, reading) for path in paths if path.suffix.lower() == ".ncs"]
        files = [file for file in opened if file]  # the recorder writes one for unused inputs too
        if not files:
            raise ValueError(f"The .ncs files in {folder} hold no samples. Give another folder.")
        rates = [file.sfreq for file in files if reading.kind_of(file.name) in INTRACRANIAL]
        rates = [rate for rate in rates if rate < _MIN_MICROWIRE_HZ]
        self.sfreq = mode(rates) if rates else min(file.sfreq for file in files)
        if others := dict.fromkeys(file.name for file in files if file.sfreq != self.sfreq):
            tell_channels("channels_at_other_rate", others, file=folder, rate=self.sfreq)
        self._files = _by_channel([file for file in files if file.sfreq == self.sfreq])
        self.ch_names = [own[0].name for own in self._files]
        self.ch_types, self.units = ["eeg"] * len(self._files), ["µV"] * len(self._files)
        self.bands = np.array(
            [[own[0].cutoff("low"), own[0].cutoff("high")] for own in self._files]
        )
        main = self._place(folder)
        self.n_times, self.gaps, self.joins = main.n_times, main.gaps, main.joins
        self.clock = _clock(self._files[0][0].created, main.stamps[0])
        self.notes = main.as_notes(folder, events)

    def _place(self, folder: Path) -> Timeline:
        """Set each channel's timeline, on the time axis of the one that has the most samples."""
        # Reading every file's stamps would read the whole recording. `read` checks them instead.
        keys = [tuple((f.n_records, f.first, f.last) for f in own) for own in self._files]
        tolerance, timelines = max(2.5 / self.sfreq, 1e-3), {}
        for key, files in dict(zip(keys, self._files)).items():
            stamps, lengths = np.hstack([_read_index(file) for file in files])
            # A record is as long as on the channel that has most of it.
            if len(short := np.flatnonzero(lengths < _LENGTH)):
                alike = (own for own, other in zip(self._files, keys) if other == key)
                lengths[short] = np.max([_valid_counts(own, short) for own in alike], axis=0)
            timelines[key] = Timeline.of(folder, stamps / 1e6, lengths, self.sfreq, tolerance)
        counts = {key: int(timelines[key].lengths.sum()) for key, _ in Counter(keys).most_common()}
        fullest = max(counts, key=counts.__getitem__)
        main = timelines[fullest]
        lacking = (name for name, key in zip(self.ch_names, keys) if counts[key] < counts[fullest])
        tell_channels("channels_short", lacking, file=folder)
        for key, own in timelines.items():
            if own is not main:
                breaks = np.flatnonzero(own.starts[1:] != (own.starts + own.lengths)[:-1]) + 1
                firsts = np.append(0, breaks)
                places = np.rint([main.locate(stamp) * self.sfreq for stamp in own.stamps[firsts]])
                shifts = places.astype(int) - own.starts[firsts]
                shifts = np.repeat(shifts, np.diff([*firsts, len(own.starts)]))
                timelines[key] = replace(own, starts=own.starts + shifts)
        self._timelines = [timelines[key] for key in keys]
        return main

    def read(self, rows: Array, start: int, stop: int) -> Array:
        """Read samples of some channels."""
        out = np.full((len(rows), stop - start), np.nan)
        found = {
            timeline: overlaps(timeline.starts, timeline.lengths, start, stop)
            for timeline in {self._timelines[row] for row in rows}
        }
        for values, row in zip(out, rows):
            if parts := found[self._timelines[row]]:
                first = parts[0][0]
                records = self._records(row, first, parts[-1][0] + 1)
                for record, skip, target in parts:
                    values[target] = records[record - first, skip:][: target.stop - target.start]
        return out

    def _records(self, row: int, start: int, stop: int) -> Array:
        """Read records of a channel in microvolts, from as many of its files as they span."""
        parts, first, expected = [], 0, self._timelines[row].stamps
        for file in self._files[row]:
            a, b = max(start, first), min(stop, first + file.n_records)
            if a < b:
                place = _HEADER + (a - first) * _RECORD.itemsize
                records = read_array(file.path, _RECORD, b - a, place)
                if np.abs(records["stamp"] / 1e6 - expected[a:b]).max() > 0.5 / self.sfreq:
                    raise damaged(file.path, "its stamps differ from those of the other channels")
                parts.append(records["counts"] * file.gain)
                for k in np.flatnonzero(records["valid"] < _LENGTH):
                    parts[-1][k, records["valid"][k] :] = np.nan
            first += file.n_records
        return np.concatenate(parts)


def _open_file(path: Path, reading: Reading) -> _File | None:
    """Read a file's header; None if it has no records."""
    header = read_start(path, _HEADER)
    entries = re.findall(r"(?m)^\s*-(\S+)[ \t]+(.*)", header.partition(b"\0")[0].decode("latin-1"))
    about = {key.lower(): value.strip('" \t\r') for key, value in entries}
    if not about and not header.startswith(b"####"):
        raise foreign(path, "Neuralynx")
    n_records, rest = divmod(path.stat().st_size - _HEADER, _RECORD.itemsize)
    if n_records < 0 or (rest and not reading.allow_truncated):
        raise truncated(path, "a header and whole records", partly=n_records > 0)
    if not n_records:
        return None
    rate = header_number(path, "SamplingFrequency", about.get("samplingfrequency"))
    ends = (read_fields(path, "Q", _HEADER + k * _RECORD.itemsize)[0] for k in (0, n_records - 1))
    label = about.get("acqentname", "").encode("latin-1")
    name = reading.decode([label], path)[0] or path.stem
    # The header's other entries may name the patient, as its original file name does.
    kept = {k: v for k, v in about.items() if k.startswith(("ad", "dsp", "input", "timecreated"))}
    return _File(path, kept, name, checked_rate(path, rate), n_records, *ends)


def _by_channel(files: list[_File]) -> list[list[_File]]:
    """Put together the files of one name that follow each other, as ``A1`` and ``A1_0001`` do."""
    channels: list[list[_File]] = []
    for file in sorted(files, key=lambda file: (file.created, file.first)):
        earlier = (own for own in channels if file.continues(own[-1]))
        if (own := next(earlier, None)) is None:
            channels.append([file])
        else:
            own.append(file)
    return sorted(channels, key=lambda own: own[0].path)


def _clock(created: list[int], first_stamp: float) -> list[tuple[int, float]]:
    """Tell when the recording began, from the local time at which its files were created."""
    if len(created) != 6 or not (clock := clock_at(0, *created)):
        return []
    # Newer systems stamp in UTC, whose minutes and seconds are those of most time zones.
    later = (first_stamp - clock[0][1] + 60) % 3600 - 60 if first_stamp > 1e9 else 0.0
    return [(0, clock[0][1] + later)]


def _read_index(file: _File) -> Array:
    """Give the stamps of a file's records, and their numbers of valid samples."""
    parts = [
        np.array([records["stamp"], records["valid"].clip(0, _LENGTH)]).astype(np.int64)
        for records in read_chunks(file.path, _RECORD, file.n_records, _HEADER)
    ]
    return np.hstack(parts)


def _valid_counts(files: list[_File], records: Array) -> Array:
    """Give the numbers of valid samples in some of a channel's records, without reading others."""
    counts, first = [], 0
    for file in files:
        own = records[(first <= records) & (records < first + file.n_records)] - first
        counts.append(np.memmap(file.path, _RECORD, "r", _HEADER, file.n_records)["valid"][own])
        first += file.n_records
    return np.concatenate(counts).clip(0, _LENGTH)


def _read_events(path: Path, decoder: Decoder) -> list[tuple[float, str]]:
    """Give the notes and the digital inputs, with their stamps in seconds."""
    count = max(path.stat().st_size - _HEADER, 0) // _EVENT.itemsize
    events, found = read_array(path, _EVENT, count, _HEADER), []
    texts = decoder(map(until_zero, events["text"]), path)
    ports: dict[str, list[tuple[float, int]]] = {}
    for stamp, code, text in zip(events["stamp"].tolist(), events["ttl"].tolist(), texts):
        if not text.startswith("TTL Input"):
            found.append((stamp / 1e6, text))
        else:
            ports.setdefault(text.partition("value")[0], []).append((stamp / 1e6, code))
    return found + [note for changes in ports.values() for note in trigger_notes(changes)]
