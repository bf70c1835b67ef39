"""A table of times and notes, from systems that export their notes apart from the signal."""

import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
from mne.utils import logger

from mne_carla._logging import listing
from mne_carla._notices import tell
from mne_carla._typing import Array
from mne_carla.io._text import Table, parse_numbers, read_table
from mne_carla.io.formats._signal import DAY, Decoder, Signal

_ELAPSED_NAMES = ("elapsed", "elapsed_time", "seconds", "onset_(s)", "time_(s)", "time_s")
_CLOCK_NAMES = ("time_of_day", "clock", "clock_time")
_TIME_NAMES = (*_ELAPSED_NAMES, *_CLOCK_NAMES, "onset", "time", "start", "start_time", "timestamp")
_TEXT_NAMES = (
    "note",
    "notes",
    "text",
    "description",
    "annotation",
    "title",
    "comment",
    "event",
    "label",
)
_DATES = ("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y")
_STIM_NAME = re.compile(
    r"(?i)curr|\bamp|intens|\bma\b|site|contact|electrode|pair|anode|cathode|stim|detail|remark"
)
_CLOCK = re.compile(
    r"(?i)(?:(?P<day>d\d+|\d+[-./]\d+[-./]\d+)[ T]+)?(?P<h>\d{1,3}):(?P<m>[0-5]\d):"
    r"(?P<s>[0-5]\d(?:[.,]\d+)?) ?(?P<half>[ap]m)?",
    re.ASCII,
)


def read_note_table(notes: Any, signal: Signal, decoder: Decoder) -> mne.Annotations:
    """Read a table's notes, and place those that fall in the recording on its time axis."""
    table = _open(notes, decoder)
    time = table.find(*_TIME_NAMES)
    columns = [column for name in _TEXT_NAMES if (column := table.find(name))]
    if time is None or not columns:
        raise ValueError(
            f"{table.source} needs the columns time and note; its header is "
            f"{list(table.cells.columns)}. A line above the rows must name the columns."
        )
    others = [name for name in table.cells if name not in (time, *columns)]
    if unread := [n for n in others if _STIM_NAME.search(n) and (table.cells[n] != "").any()]:
        tell("notes_columns_unread", file=table.source, columns=unread)
    table = table.select((table.cells[columns] != "").any(axis=1))
    if not len(table):
        raise ValueError(f"{table.source} has no text in {listing(columns)}. Export it again.")
    if len(empty := table.cells.index[table.cells[time] == ""]):
        raise ValueError(f"{table.source}, line {empty[0]}: the note has no time. Give it one.")
    if table.cells[time].str.contains(":").any() or time == table.find(*_CLOCK_NAMES):
        onsets = _from_clock(table, time, signal)
    else:
        onsets = _place(table.numbers(time), signal, table.source)
    if not (inside := np.isfinite(onsets)).any():
        raise ValueError(
            f"No note of {table.source} lies within the recording's {_span(signal):.0f} s. Write "
            "the times in seconds from its start, or as times of day such as 14:05:30."
        )
    if not inside.all():
        lines = listing(table.cells.index[~inside], 5)
        tell("notes_outside", file=table.source, lines=lines)
    texts = table.cells[columns].to_numpy(str)
    rows, places = np.nonzero((texts != "") & inside[:, None])
    return mne.Annotations(onsets[rows], _durations(table)[rows], texts[rows, places])


def _open(notes: Any, decoder: Decoder) -> Table:
    if isinstance(notes, pd.DataFrame):
        spans = notes.select_dtypes("timedelta")
        seconds = {str(name): column.dt.total_seconds() for name, column in spans.items()}
        return Table.from_frame(notes.assign(**seconds), "notes")
    if not isinstance(notes, str | Path):
        raise TypeError(f"notes must be a file or a DataFrame; got {type(notes).__name__}.")
    path = Path(notes)
    if path.is_dir() or path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise ValueError(f"{path} is no table of text. Save the notes as a CSV file.")
    return read_table(path, _TIME_NAMES, decoder)


def _durations(table: Table) -> Array:
    def seconds(cell: str) -> str:
        return str(_seconds(found)) if (found := _CLOCK.fullmatch(cell)) else cell

    cells = table.text("duration", "duration_(s)").map(seconds).astype(object)
    return np.nan_to_num(parse_numbers(cells, table.source)).clip(0)


def _seconds(found: re.Match[str]) -> float:
    hours = int(found["h"])
    if found["half"]:
        hours = hours % 12 + (12 if found["half"].lower() == "pm" else 0)
    return 3600 * hours + 60 * int(found["m"]) + float(found["s"].replace(",", "."))


def _span(signal: Signal) -> float:
    """Give the seconds from the first sample to the last, with all pauses."""
    (first, start), (last, stop) = (signal.clock[k] if signal.clock else (0, 0.0) for k in (0, -1))
    return stop - start + (signal.n_times - last + first) / signal.sfreq


def _place(elapsed: Array, signal: Signal, source: Any = None) -> Array:
    """Turn real seconds since the first sample into times of the signal; NaN outside of it.

    A note from a pause that was cut out goes to the join.
    """
    samples, times = np.transpose(signal.clock or [(0, 0.0)])
    starts, times = samples / signal.sfreq, times - times[0] + samples[0] / signal.sfreq
    part = (np.searchsorted(times, elapsed, "right") - 1).clip(0)
    onsets = np.minimum(starts[part] + elapsed - times[part], np.append(starts[1:], np.inf)[part])
    onsets[(onsets < 0) | (onsets >= signal.n_times / signal.sfreq)] = np.nan
    if source is not None and (np.abs(elapsed - onsets) > 1).any():
        tell("notes_count_pauses", file=source)
    return onsets


def _from_clock(table: Table, column: str, signal: Signal) -> Array:
    """Place times such as 14:05:30, which may be of the day or since the start."""
    found = []
    for line, cell in table.cells[column].items():
        if not (match := _CLOCK.fullmatch(cell)):
            raise ValueError(
                f"{table.source}, line {line}: the time {cell!r} is not clear. Write all times as "
                "hours, minutes and seconds, such as 14:05:30.2, or all in seconds."
            )
        found.append(match)
    seconds = np.array([_seconds(match) for match in found])
    has_day = any(match["day"] or match["half"] for match in found)
    dated = has_day or column == table.find(*_CLOCK_NAMES)
    since = (seconds - signal.clock[0][1]) % DAY if signal.clock else np.full(len(found), np.inf)
    of_day, elapsed = _place(since, signal), _place(seconds, signal)
    fits_day = np.isfinite(of_day).any() and column != table.find(*_ELAPSED_NAMES)
    fits_elapsed = np.isfinite(elapsed).any() and not dated
    if fits_day and fits_elapsed and not np.allclose(of_day, elapsed, atol=1e-3, equal_nan=True):
        raise ValueError(
            f"The times of {table.source} fit the recording as times of day, and as times since "
            "its start. Rename their column to time_of_day or to elapsed."
        )
    if fits_elapsed or not (fits_day or dated):
        return _place(seconds, signal, table.source)
    if not signal.clock:
        raise ValueError(
            f"{table.source} has times of day, but the recording does not say when it began. Write "
            "them in seconds from its start."
        )
    if _span(signal) > DAY:
        raise ValueError(
            f"The recording spans several days, so the times of day in {table.source} do not place "
            "a note. Write seconds from its start."
        )
    logger.info(f"The times of {table.source} are read as times of day.")
    labels = [match["day"] or date for match, date in zip(found, table.text("date", "day"))]
    days = (since + signal.clock[0][1]) // DAY
    same_day = _on_recording_day(labels, days, np.isfinite(of_day), table.source)
    return np.where(same_day, of_day, np.nan)


def _on_recording_day(labels: list[str], days: Array, inside: Array, source: Any) -> Array:
    """Mark the notes whose date, if they have one, is the recording's at their time of day."""
    readings = [[_day(label, form) for label in labels] for form in _DATES]
    most = max(sum(day is not None for day in dates) for dates in readings)
    readings = [dates for dates in readings if sum(day is not None for day in dates) == most]
    matching = {tuple(days == dates) for dates in readings if (days == dates).any()}
    if len(matching) > 1:
        raise ValueError(
            f"The dates of {source} fit the recording with the day first, and with the month "
            "first. Write them like 2024-03-04."
        )
    if matching:
        return np.array(matching.pop()) | (np.array(labels) == "")
    # Days are only counted, or the recording's date was changed to hide it.
    needed = set(days[inside])
    paired = {(label, day) for label, day, within in zip(labels, days, inside) if within}
    if len(set(labels)) > max(len(needed), 1) or len(paired) > len(needed):
        raise ValueError(
            f"{source} spans several days, and none is known to be the recording's. Keep only the "
            "notes of its day, or write seconds from its start."
        )
    if most:
        tell("notes_of_other_day", file=source)
    return inside


def _day(label: str, form: str) -> int | None:
    """Give a date's day on the clock of a `Signal`; None if it is not written in this form."""
    with suppress(ValueError):
        return (datetime.strptime(re.sub("[./]", "-", label), form) - datetime.min).days
    return None
