"""Read reviewers' decisions, as a report saves them or as they are typed in a spreadsheet."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

import pandas as pd

from mne_carla._logging import listing, warn
from mne_carla.core.decisions import ACCEPT, CLEAR, EXCLUDE, REJECT, Decision, is_mark
from mne_carla.io._sheets import DATE, read_sheets
from mne_carla.io._text import Table, find_header, is_number, require_file
from mne_carla.io.bids._run import entities_of, same_label

_REQUIRED_COLUMNS = ("site", "channel", "decision")
_KNOWN_COLUMNS = (*(item.name for item in fields(Decision)), "recording", "participant", "run")
_SYNONYMS = {"participant_id": "participant", "subject": "participant", "rater": "reviewer"}
_SYNONYMS |= dict.fromkeys(["onset (s)", "onset [s]", "onset_s"], "onset")
# Not yes and no, which could as well say whether the reviewer agrees with the test.
_DECISIONS = {word + ending: word for word in (ACCEPT, REJECT, CLEAR) for ending in ("", "ed")}
_DECISIONS |= {EXCLUDE: EXCLUDE, "excluded": EXCLUDE}


@dataclass(frozen=True, kw_only=True)
class ReviewRow(Decision):
    """A row as it was written, and its place. What it does not state is empty."""

    source: str
    line: int
    recording: str = ""
    participant: str = ""
    run: str = ""

    def __str__(self) -> str:
        return f"{self.source}, line {self.line} ({self.subject})"

    @property
    def is_call(self) -> bool:
        """Whether it may be on a pair's call. A report clears a call with its mark."""
        brings_back = self.decision == CLEAR and self.recording_id and not self.signal
        return bool(
            self.decision != EXCLUDE and self.site and self.onset is None and not brings_back
        )

    def as_decision(self, **changes: Any) -> Decision:
        """Leave out its place."""
        return Decision(**{f.name: vars(self)[f.name] for f in fields(Decision)} | changes)

    def is_for(self, recording: str) -> bool:
        """Tell whether it may be for a run, by whichever of its labels it states."""
        for key, stated in (("sub", self.participant), ("run", self.run)):
            label, own = stated.lower().removeprefix(f"{key}-"), entities_of(recording).get(key, "")
            own = own or ("1" if key == "run" and label.isdecimal() else "")
            # A spreadsheet drops the zeros in front of a label, as BIDS allows for a run's number.
            if label and own and not same_label("run", label, own.lower()):
                return False
        return self.recording.casefold() in ("", recording.casefold())


def table_rows(table: pd.DataFrame) -> list[ReviewRow]:
    """Read decisions from a table, as from a file."""
    if not _is_header(header := list(map(str, table))):
        raise ValueError(
            f"The decisions need the columns site, channel and decision; got {listing(header)}."
        )
    cells = Table.from_frame(table, "The decisions").cells.to_numpy().tolist()
    return list(_rows("The decisions", dict(enumerate([header, *cells]))))


def read_review(path: Path) -> list[ReviewRow]:
    """Read the rows that name a site and a channel, from every sheet that has the columns.

    A copy of a run's table names no recording in its rows, so that is taken from its name.
    """
    require_file(path)
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Give the file of decisions.")
    sheets = read_sheets(path, lambda rows: any(map(_is_header, rows)))
    if not (usable := [own for own in sheets if find_header(own.rows, _is_header)]):
        first = next((cells for own in sheets for cells in own.rows.values()), [])
        found = f"its first row is {listing(map(repr, first))}" if first else "it is empty"
        raise ValueError(
            f"{path} has no row that names the columns site, channel and decision; {found}. Save "
            "the decisions from the report, or add such a row."
        )
    for own in sheets:
        if own not in usable:
            list(_rows(own.source, own.rows))  # which refuses decisions that have no header
    named = re.match(r"(sub-.+?)_(?:detections|decisions)", path.name)
    rows = [row for own in usable for row in _rows(own.source, own.rows)]
    return [
        replace(
            row,
            source=row.source.replace(str(path), path.name),
            recording=row.recording or (named[1] if named else ""),
        )
        for row in rows
    ]


def _names(cells: list[str]) -> list[str]:
    names = (cell.lstrip("#").strip().lower() for cell in cells)
    return [_SYNONYMS.get(name, name) for name in names]


def _is_header(cells: list[str]) -> bool:
    return set(_REQUIRED_COLUMNS) <= set(_names(cells))


def _rows(source: str, rows: dict[int, list[str]]) -> Iterator[ReviewRow]:
    header: list[str] = []
    for line, cells in rows.items():
        where = f"{source}, line {line}"
        if _is_header(cells):  # also further down, where two files were joined
            header = _names(cells)
            if twice := [name for name in _KNOWN_COLUMNS if header.count(name) > 1]:
                raise ValueError(f"{where}: two columns are named {twice[0]}. Rename one.")
            continue
        row = {name: cell for name, cell in zip(header, cells) if name in _KNOWN_COLUMNS}
        site, channel, word = (row.get(name, "") for name in _REQUIRED_COLUMNS)
        labels: Any = {name: row.get(name, "") for name in ("recording", "participant", "run")}
        if not word:
            for name, cell in zip_longest(header, cells, fillvalue=""):
                slipped = name in ("", "responds", "significant", *_KNOWN_COLUMNS)
                if cell.lower() in _DECISIONS and (slipped or len(cells) != len(header)):
                    raise ValueError(
                        f"{where}: {cell!r} is not under a header named decision. Move it there."
                    )
            if site and channel:
                yield ReviewRow(site, channel, "", source=source, line=line, **labels)
            continue
        own = _decision(row, where, is_detection="significant" in header)
        yield ReviewRow(**vars(own), source=source, line=line, **labels)


def _decision(row: dict[str, str], where: str, *, is_detection: bool) -> Decision:
    site, channel, word = (row.get(name, "") for name in _REQUIRED_COLUMNS)
    if not (decision := _DECISIONS.get(word.lower())):
        raise ValueError(
            f"{where}: the decision is {word.replace(DATE, 'a date')!r}. Write accept if the "
            "channel responds, reject if it does not, exclude to leave it out of the analysis, or "
            "clear to withdraw a decision."
        )
    # In a copy of the detections, the column onset is that of the response.
    if is_detection and decision == EXCLUDE and row.get("onset"):
        raise ValueError(
            f"{where}: in a table of detections, onset is the response's. Empty that cell to "
            "exclude the channel from all trials of the site. List single trials in another file."
        )
    if decision in (ACCEPT, REJECT) and row.get("onset") and not is_detection:
        warn(f"{where}: {decision} is for the whole pair. To leave out one trial, write exclude.")
    onset = "" if is_detection or decision in (ACCEPT, REJECT) else row.get("onset", "")
    if onset and not is_number(onset):
        raise ValueError(f"{where}: the onset is {onset!r}. Give the pulse's time in seconds.")
    is_whole = site and channel if decision in (ACCEPT, REJECT) else channel or onset
    if not is_whole or (is_detection and not site) or DATE in (site, channel):
        raise ValueError(
            f"{where}: the site or the channel is missing, or has become a date. Name both in "
            "every row, in cells that are formatted as text. To exclude, name a channel, a "
            "trial's onset, or both."
        )
    if (signal := row.get("signal", "").lower()) and not is_mark(signal):
        raise ValueError(
            f"{where}: {row['signal']!r} is not a valid value of the column signal. Restore it "
            "from the report's file or the table of detections, or leave the cell empty."
        )
    return Decision(
        site,
        channel,
        decision,
        "" if decision == EXCLUDE else signal,
        " ".join(row.get("reviewer", "").split()),
        float(onset.replace(",", ".")) if onset else None,
        row.get("recording_id", "").lower(),
        *(row.get(name, "").lower() in ("true", "yes", "1") for name in ("blind", "confirmed")),
    )
