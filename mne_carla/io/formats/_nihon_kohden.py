"""Nihon Kohden's recordings: the signal in ``.EEG``, names in ``.21E`` and notes in ``.LOG``."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mne_carla._notices import tell
from mne_carla.io._text import beside, read_start
from mne_carla.io.formats._frames import FramedSignal, frame_dtype, read_array, read_fields
from mne_carla.io.formats._signal import (
    FileNote,
    Reading,
    checked_rate,
    clock_at,
    damaged,
    foreign,
    optional_notes,
    truncated,
    until_zero,
)

_DEVICE = re.compile(rb"(EEG|QI|DAE)-\w+ +V\d\d\.\d\d")
_N_TABLES, _TABLES, _EXTENSION = 0x91, 0x92, 0x3EE  # places in bytes
_ENTRY = 20  # bytes from one address in a table to the next
_LONGEST_HEADER = 39 + 12 * 256  # bytes of a block up to the end of its first frame
_SUBLOGS = 22  # entries after a log's own, where its fractions of a second and longer texts are
_SCALP = "FP1 FP2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T3 T4 T5 T6 FZ CZ PZ E PG1 PG2 A1 A2 T1 T2"
_USUAL_NAMES = dict(enumerate(_SCALP.split())) | {25 + k: f"X{k}" for k in range(1, 12)}
_DC_INPUTS = {41 + k: f"DC{k:02}" for k in range(1, 33)}
_MARKS = {76: "Mark1", 77: "Mark2"}
_USUAL_NAMES |= _DC_INPUTS | _MARKS | {88 + k: f"X{k}" for k in range(16, 166)}
# The unit and the ends of the range of the inputs for electrodes, and of the others.
_RANGES = {True: ("µV", -3200.0, 3199.902), False: ("mV", -12002.9, 12002.56)}


@dataclass(frozen=True)
class _Block:
    """A waveform block. The recorder starts one whenever it goes on after a pause."""

    codes: tuple[int, ...]
    sfreq: float
    place: int
    n_frames: int | None
    time: tuple[int, ...]


class NihonKohdenSignal(FramedSignal):
    """The blocks of a recording end to end, which is how its notes count time."""

    def __init__(self, path: Path, reading: Reading) -> None:
        if not _DEVICE.match(device := read_start(path, 16)):
            raise foreign(path, "Nihon Kohden")
        self.path = path
        addresses = _addresses(path)
        if reading.allow_truncated:  # a block's own header must be whole
            addresses[1:] = [
                at for at in addresses[1:] if at + _LONGEST_HEADER < path.stat().st_size
            ]
        elif max(addresses, default=0) >= path.stat().st_size:
            raise truncated(path, f"over {max(addresses)}", partly=True)
        blocks = [_read_block(path, address) for address in addresses]
        if not blocks:
            raise damaged(path, "it has no waveform block")
        if device.startswith(b"EEG-1200") and read_fields(path, "I", _EXTENSION)[0]:
            blocks = [_extended_block(path, blocks)]
        main = max(blocks, key=lambda block: (block.n_frames or 0) * len(block.codes))
        self.sfreq = main.sfreq
        # The last word holds the recorder's marks.
        self.frame = frame_dtype("<u2", len(main.codes) + 1)
        self._place(blocks, main, reading.allow_truncated)

        labels, notes = _read_labels(path), optional_notes(lambda: _read_log(path))
        texts = reading.decode([*labels.values(), *(t for _, t in notes)], path)
        self.notes = [FileNote(n[0], 0.0, text) for n, text in zip(notes, texts[len(labels) :])]
        known = _USUAL_NAMES | {code: name for code, name in zip(labels, texts) if name}
        units, lows, highs = zip(*(_RANGES[c not in _DC_INPUTS | _MARKS] for c in main.codes))
        names = [known.get(code, f"Input{code}") for code in main.codes]
        self.describe(names, units, (np.array(highs) - lows) / 65535, lows)
        kinds = dict.fromkeys(_DC_INPUTS, "misc") | dict.fromkeys(_MARKS, "stim")
        self.ch_types = [kinds.get(code, "eeg") for code in main.codes]

    def _place(self, blocks: list[_Block], main: _Block, allow_truncated: bool) -> None:
        """Lay the blocks end to end. One with other settings than the main one becomes a gap."""
        rows, gaps, clock, starts, self.n_times = [], [], [], [], 0
        for block in blocks:
            starts.append(self.n_times)
            if (block.codes, block.sfreq) == (main.codes, main.sfreq):
                length = self.frames_from(block.place, allow_truncated, block.n_frames)
                rows.append((self.n_times, length, block.place))
            else:
                length = round((block.n_frames or 0) / block.sfreq * self.sfreq)
                gaps.append((self.n_times, self.n_times + length))
            clock += clock_at(self.n_times, *block.time)
            self.n_times += length
        self.blocks, self.gaps, self.clock, self.joins = np.array(rows), gaps, clock, starts[1:]
        if gaps:
            start, lost = gaps[0][0] / self.sfreq, np.diff(gaps).sum() / self.sfreq
            tell("montage_changes", file=self.path, start=start, seconds=lost)


def _table(path: Path, place: int, count: int) -> list[int]:
    return [read_fields(path, "I", place + _ENTRY * k)[0] for k in range(count)]


def _addresses(path: Path) -> list[int]:
    """Follow the control blocks to the waveform blocks."""
    controls = _table(path, _TABLES, read_fields(path, "B", _N_TABLES)[0])
    tables = (_table(path, at + 18, read_fields(path, "B", at + 17)[0]) for at in controls)
    return [address for table in tables for address in table if address]


def _read_block(path: Path, address: int) -> _Block:
    time, rate, tenths, n_channels = read_fields(path, "20x6sHI6xB", address)
    sfreq = checked_rate(path, rate & 0x3FFF)
    codes = read_fields(path, "B9x" * n_channels, address + 39)
    year, *rest = (10 * (byte >> 4) + (byte & 15) for byte in time)  # decimal digits, two a byte
    start = (year + (2000 if year < 85 else 1900), *rest) if any(time) else ()
    return _Block(codes, sfreq, address + 39 + 10 * n_channels, int(tenths * sfreq // 10), start)


def _extended_block(path: Path, blocks: list[_Block]) -> _Block:
    """Find the signal of an EEG-1200A, whose usual block is a second of one channel."""
    n_controls, control = read_fields(path, "17xBI", read_fields(path, "I", _EXTENSION)[0])
    n_blocks, address = read_fields(path, "17xB2xI", control)
    if max(n_controls, n_blocks, len(blocks)) > 1:
        raise ValueError(
            f"{path} is a Nihon Kohden EEG-1200A recording with pauses, whose layout is not "
            "published. Export it as EDF+, with its notes."
        )
    (n_channels,) = read_fields(path, "H", address + 68)
    codes = read_array(path, "<u2", 5 * n_channels, address + 72)[::5].tolist()
    place = address + 72 + 10 * n_channels
    return _Block(tuple(codes), blocks[0].sfreq, place, None, blocks[0].time)


def _read_labels(path: Path) -> dict[int, bytes]:
    """Give the names of the inputs by their codes."""
    file = beside(path, f"{path.stem}.21E")
    found: dict[bytes, dict[int, bytes]] = {b"REFERENCE": {}, b"ELECTRODE": {}}
    section: dict[int, bytes] = {}
    content = file.read_bytes() if file.exists() else b""
    for line in content.splitlines():
        if title := re.search(rb"^\W*\[(\w+)\]", line):
            section = found.get(title[1].upper(), {})
        elif entry := re.match(rb"\s*(\d{1,5})\s*=(.*)", line):
            section[int(entry[1])] = until_zero(entry[2])
    if not found[b"ELECTRODE"]:
        tell("labels_missing", file=file)
    return found[b"REFERENCE"] | found[b"ELECTRODE"]


def _read_log(path: Path) -> list[tuple[float, bytes]]:
    """Give each note's time in seconds, and its text."""
    file = beside(path, f"{path.stem}.LOG")
    if not _DEVICE.match(read_start(file, 16)):
        raise foreign(file, "Nihon Kohden")

    def entries(number: int) -> list[bytes]:
        (address,) = read_fields(file, "I", _TABLES + _ENTRY * number)
        count = read_fields(file, "B", address + 18)[0] if address else 0
        return list(read_fields(file, "45s" * count, address + 20))

    notes, (n_logs,) = [], read_fields(file, "B", _N_TABLES)
    for number in range(n_logs):
        logs, extras = entries(number), entries(number + _SUBLOGS) if n_logs < _SUBLOGS else []
        for log, extra in zip(logs, extras if len(extras) == len(logs) else [b""] * len(logs)):
            if not log[20:26].isdigit():
                tell("note_without_time", file=file)
                continue
            seconds = 3600 * int(log[20:22]) + 60 * int(log[22:24]) + int(log[24:26])
            fraction = int(extra[24:30]) / 1e6 if extra[24:30].isdigit() else 0.0
            text = log[:20].partition(b"\0")[0] + extra[:20].partition(b"\0")[0]
            notes.append((seconds + fraction, text.strip()))
    return notes
