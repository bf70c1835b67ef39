"""The stimulation that a recording's annotations tell of."""

import re
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np

from mne_carla.core.contacts import Layout
from mne_carla.core.names import split_names
from mne_carla.core.notes import Note, mentions_current, read_note

BAD_PULSE = "BAD_pulse"
# The values of trial_type. Other programs average every row of the first as a single pulse.
PULSE, TRAIN, PAIR = "electrical_stimulation", "stimulation_train", "stimulation_pair"
UNKNOWN_SITE = "stimulation_unknown_site"
STIMULATION_KINDS = (PULSE, TRAIN, PAIR, UNKNOWN_SITE)
CLIPPED = "clipped"
# Names the channels that reached their limit, in metadata and in the extras of an annotation.
CLIPPED_COLUMN = "clipped_channels"
CLIPPED_MARK = "~clipped"  # sorts last, so that MNE gives the other annotations their usual codes
FLAT_MARK = "~flat"  # a stretch whose ``bad_channels`` stand still, and which MNE must not reject
DROPOUT = "BAD_dropout"  # a stretch that was filled with one value
LONGEST_PULSE = 1.0  # s; what lasts this long is a block. Some give a pulse its epoch's length.
_LONE = 5.0  # s
_MAX_USUAL_MA = 20.0
BARE_NUMBER = re.compile(r"\s*(\d{1,2}(?:[.,]\d{1,2})?|[.,]\d{1,2})\s*")  # mA
_NEW_VALUE = re.compile(
    rf"(?i)(?:now|(?:[a-z]+ )?(?:(?:in|de)creas|rais|reduc|lower|up|down)[a-z]* to)"
    rf"{BARE_NUMBER.pattern}"
)


@dataclass(frozen=True)
class Mark:
    """A note on stimulation, in seconds from the first sample. ``end`` is NaN if it is not told."""

    onset: float
    end: float
    text: str
    note: Note
    extras: dict[str, Any]


def note_of(annotation: dict[str, Any], layout: Layout) -> Note:
    """Read an annotation, whose extras outrank its text."""
    label, extras = annotation["description"], annotation.get("extras", {})
    contacts = split_names(extras.get("stim_contacts"))
    if not contacts and label.startswith(STIMULATION_KINDS):  # as mne-bids reads it
        contacts = layout.spell(str(extras.get("electrical_stimulation_site")), trusted=True)
    return Note("site", contacts) if contacts else read_note(label, layout)


def find_marks(raw: mne.io.BaseRaw, layout: Layout) -> list[Mark]:
    """List the notes that name a site, or try to. Each ends with its duration or at a stop note."""
    marks: list[Mark] = []
    notes: dict[str, Note] = {}
    relay: Note | None = None  # the site to which Natus's relay is closed, and its next current
    is_typed = False  # whether a note has given that site a current with its unit
    stray: list[Mark] = []
    for item in raw.annotations:
        text, onset = item["description"], item["onset"] - raw.first_time
        extras = item["extras"] if set(item["extras"]) != {CLIPPED_COLUMN} else {}
        if extras or text not in notes:
            notes[text] = note_of(item, layout)
        note = notes.pop(text) if extras else notes[text]
        if relay and (number := BARE_NUMBER.fullmatch(text)):
            if milliamperes := float(number[1].replace(",", ".")):
                # After currents with a unit it may be a rating, so the artefacts must confirm it.
                is_plain = not is_typed and milliamperes <= _MAX_USUAL_MA
                note = Note("unread", current=round(milliamperes / 1e3, 12), plain=is_plain)
                relay = replace(relay, current=note.current if note.plain else np.nan)
        elif note.kind == "site" and "relay" in text.lower():
            marks += [] if note.current > 0 else stray
            relay, is_typed = note, note.current > 0
        elif relay and note.sets_current:
            relay, is_typed = replace(relay, current=note.current), True
        elif relay and note.kind == "site" and {*note.contacts} == {*relay.contacts}:
            is_typed |= note.current > 0
            if note.starts and not mentions_current(text):
                note = replace(note, current=relay.current)
            # A current that was set serves for one start, since a later change may go unnoted.
            relay = replace(relay, current=np.nan if note.starts else note.current)
        elif note.kind == "site" or (note.kind == "stop" and "relay" in text.lower()):
            relay = None
        # A number just before the relay closes may be its current, or a rating of the last block.
        is_stray = not relay and BARE_NUMBER.fullmatch(text)
        stray = [Mark(onset, np.nan, text, Note("unread", plain=False), {})] if is_stray else []
        is_open = bool(marks and marks[-1].note.contacts and np.isnan(marks[-1].end))
        has_current = note.sets_current or mentions_current(text)
        if is_open and (number := _NEW_VALUE.fullmatch(text)):  # if the artefacts confirm it
            note = Note("unread", current=float(number[1].replace(",", ".")) / 1e3, plain=False)
        is_addition = note.kind == "unread" and note.plain and not has_current
        earlier = [mark.note for mark in marks[-1:]] if is_open else []
        if relay and marks and marks[-1].note.sets_current:
            earlier = [relay, marks[-1].note]
        if is_addition and earlier and not any(_contradicts(note, own) for own in earlier):
            continue  # "Stim start" or "1 Hz" adds to the note before it
        if note.kind == "stop":
            if marks and not marks[-1].end < onset and _ends(note, marks[-1].note):
                marks[-1] = replace(marks[-1], end=onset)
        elif note.kind in ("site", "unread") and text != BAD_PULSE:
            end = onset + item["duration"] if item["duration"] >= LONGEST_PULSE else np.nan
            marks.append(Mark(onset, end, text, note, dict(extras)))
    return marks


def _contradicts(note: Note, earlier: Note) -> bool:
    """Return True if two notes state different pulse rates or widths."""
    return abs(note.rate - earlier.rate) > 0 or abs(note.width - earlier.width) > 0


def _ends(stop: Note, start: Note) -> bool:
    """Tell whether a stop note can be that of a block. It cannot if it names another site."""
    return not (stop.contacts and start.contacts) or bool({*stop.contacts} & {*start.contacts})


def find_blocks(marks: list[Mark], length: float) -> list[Mark]:
    """Pick the site notes that may stand for several pulses, in a recording of some seconds.

    They last, or they stand alone with time after them. A reader's own marks are single pulses.
    """
    sites = [mark for mark in marks if mark.note.kind == "site"]
    names = [set(), *(set(mark.note.contacts) for mark in sites), set()]
    ends = [*(mark.onset for mark in sites[1:]), length]
    return [
        mark
        for k, mark in enumerate(sites, start=1)
        if (mark.end - mark.onset >= LONGEST_PULSE and not _repeats(sites, k - 1))
        or (
            not mark.extras
            and names[k - 1] != names[k] != names[k + 1]
            and ends[k - 1] - mark.onset > _LONE
        )
    ]


def _repeats(marks: list[Mark], index: int) -> bool:
    """Tell the last of a row of marks, one for each pulse, which a stop note follows."""
    row = marks[max(index - 2, 0) : index + 1]
    return len(row) == 3 and all(m.text == row[-1].text and np.isnan(m.end) for m in row[:-1])
