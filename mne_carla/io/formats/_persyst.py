"""Persyst's pair of a layout, ``.lay``, and the samples, ``.dat``."""

import codecs
import itertools
import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path, PureWindowsPath

import numpy as np

from mne_carla._logging import listing
from mne_carla._notices import tell
from mne_carla.core.limits import Limit
from mne_carla.io._text import beside, require_file
from mne_carla.io.formats._frames import FramedSignal, frame_dtype
from mne_carla.io.formats._signal import (
    DAY,
    Decoder,
    FileNote,
    Reading,
    checked_rate,
    damaged,
    foreign,
    header_number,
)

_TYPES = {0: "<i2", 7: "<i4"}
_FILE_TYPES = {"interleaved": "0", "32bitinterleaved": "7"}  # with their usual DataType
_NUMBER = r"\s*([+-]?\d{1,12}\.?\d*(?:[eE][+-]?\d\d?)?)\s*"
_COMMENT = re.compile(rf"{_NUMBER},{_NUMBER},[^,]*,[^,]*,(.*)", re.ASCII)
_WITH_COMMAS = re.compile(r"^(\d+),(\d{3}),(\d+),(\d{3})(?=,\d+,\d+,)")  # as decimal marks
_DATES = ("%Y.%m.%d", "%m/%d/%Y", "%d-%m-%Y")
_MAX_CLOCK_DRIFT = 3e-4  # the share by which the clocks of an amplifier and a computer can differ


class PersystSignal(FramedSignal):
    """A recording without its pauses, which is how its comments count time."""

    def __init__(self, layout: Path, reading: Reading) -> None:
        sections = _read_sections(layout, reading.decode)
        if "fileinfo" not in sections:
            raise foreign(layout, "Persyst")
        about = {key.lower(): value for key, value in _entries(sections["fileinfo"])}

        def number(key: str, default: str | None = None) -> float:
            return header_number(layout, key, about.get(key.lower()) or default)

        file_type = about.get("filetype", "interleaved").lower()
        if file_type not in _FILE_TYPES:
            raise ValueError(
                f"{layout} only points to a recording of the type {about['filetype']}. Export it "
                "from Persyst with its samples, or as EDF+."
            )
        named = beside(layout, PureWindowsPath(about.get("file", "")).name)
        renamed = beside(layout, f"{layout.stem}.dat")
        if named.is_file() and renamed.is_file() and not named.samefile(renamed):
            raise ValueError(
                f"{layout} names {named.name} as its samples, but {renamed.name} lies beside it "
                "too. Correct its line File=, or move the other file away."
            )
        self.path = renamed if renamed.is_file() and not named.is_file() else named
        require_file(self.path)
        n_columns = int(number("WaveformCount"))
        kind = _TYPES.get(int(number("DataType", _FILE_TYPES[file_type])))
        entries = _entries(sections.get("channelmap", []))
        columns = [int(header_number(layout, f"column of {n}", text)) - 1 for n, text in entries]
        if kind is None or not 0 < n_columns < 2**16:
            raise damaged(layout, "its DataType or WaveformCount is not one that Persyst writes")
        if not columns or min(columns) < 0 or max(columns) >= n_columns:
            raise damaged(layout, f"its ChannelMap does not fit its {n_columns} waveforms")
        if max(columns) + 1 < n_columns:
            tell("waveforms_unnamed", file=layout, count=n_columns, named=max(columns) + 1)
        self.sfreq = checked_rate(layout, number("SamplingRate"))
        self.frame = frame_dtype(kind, n_columns)
        self.set_one_block(max(int(number("HeaderLength", "0")), 0), reading.allow_truncated)
        order = np.argsort(columns, kind="stable")
        names = [entries[k][0] for k in order]
        capitals = [name.upper() for name in names]  # as MNE names them
        self.describe(
            capitals if len(set(capitals)) == len(set(names)) else names,
            "µV",
            number("Calibration"),
        )
        self.columns = np.sort(columns)
        self.notes = _read_comments(layout, sections.get("comments", []))
        self._find_pauses(layout, _entries(sections.get("sampletimes", [])))
        midnight = _midnight(dict(_entries(sections.get("patient", []))).get("TestDate", ""))
        self.clock = [(sample, midnight + second) for sample, second in self.clock]

    def _find_pauses(self, layout: Path, entries: list[tuple[str, str]]) -> None:
        """Compare the samples between the stated times of day with the seconds between them."""
        pairs = ([header_number(layout, "SampleTimes", text) for text in pair] for pair in entries)
        times = sorted((int(sample), second) for sample, second in pairs)
        whole = all(second.is_integer() for _, second in times)
        clock, joins = times[:1], []
        for (first, before), (sample, second) in itertools.pairwise(times):
            recorded = (sample - first) / self.sfreq
            elapsed = second - before if second > before - DAY / 2 else (second - before) % DAY
            clock.append((sample, clock[-1][1] + elapsed))
            rounding = 0.999 if whole and recorded % 1 else 0.01
            if abs(elapsed - recorded) > rounding + _MAX_CLOCK_DRIFT * recorded:
                joins.append(sample)
        self.clock, self.joins = [entry for entry in clock if entry[0] < self.n_times], joins


def _read_sections(layout: Path, decoder: Decoder) -> dict[str, list[str]]:
    Limit.TEXT.check(layout.stat().st_size, layout)
    content = layout.read_bytes().removeprefix(codecs.BOM_UTF8)
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", "replace").encode()
    listed, section = [], ""
    for line in map(bytes.strip, content.splitlines()):
        if title := re.fullmatch(rb"\[(\w+)\]", line):
            section = title[1].decode().lower()
        elif section != "patient" or line.startswith(b"TestDate"):
            listed.append((section, line))
    sections: dict[str, list[str]] = {}
    for (section, _), text in zip(listed, decoder((line for _, line in listed), layout)):
        sections.setdefault(section, []).append(text)
    return sections


def _read_comments(layout: Path, lines: list[str]) -> list[FileNote]:
    """Read the comments. Lines that start with no digit go on with the one before."""
    found = [(line, _COMMENT.fullmatch(_WITH_COMMAS.sub(r"\1.\2,\3.\4", line))) for line in lines]
    if unread := [repr(line) for line, match in found if not match and line[:1].isdigit()]:
        tell("notes_without_time", file=layout, quote=listing(unread, 3))
    return [FileNote(float(m[1]), max(float(m[2]), 0), m[3].strip()) for _, m in found if m]


def _midnight(date: str) -> float:
    """Give the start of a day on the clock of a `Signal`, or 0 if it cannot be read."""
    for form in _DATES:
        with suppress(ValueError):
            return (datetime.strptime(date, form) - datetime.min).total_seconds()
    return 0.0


def _entries(lines: list[str]) -> list[tuple[str, str]]:
    parts = (line.rpartition("=") for line in lines if "=" in line)
    return [(key.strip(), value.strip()) for key, _, value in parts]
