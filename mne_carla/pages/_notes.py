"""Say once what several sites have to say."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

_NUMBER = re.compile(r"(?<![^\s(])(\d+(?:\.\d+)?)(?![^\s,)])")  # and no part of a name


@dataclass(frozen=True)
class Note:
    """Some sentences, and the sites at which they hold."""

    text: str
    places: frozenset[Hashable]


def sentences(text: str) -> list[str]:
    """Split a table's warnings, of which some are clauses, and give each a capital."""
    parts = filter(None, re.split(r"(?<=[.?])(?<! al\.)\s+", text.strip()))
    return [part[0].upper() + part[1:] if re.match(r"[a-z]+[ ,]", part) else part for part in parts]


def gather_notes(remarks: Mapping[Hashable, Sequence[str]]) -> list[Note]:
    """Merge the sentences that differ only in their numbers, and those that always go together."""
    found: dict[tuple[str, ...], dict[Hashable, list[str]]] = {}
    for place, own in remarks.items():
        for sentence in own:
            parts = _NUMBER.split(sentence)
            found.setdefault(tuple(parts[::2]), {})[place] = parts[1::2]
    merged = []
    for words, numbers in found.items():
        ranges = [_span(values) for values in zip(*numbers.values())]
        text = "".join(word + number for word, number in zip(words, [*ranges, ""]))
        merged.append(Note(text, frozenset(numbers)))
    runs = groupby(merged, lambda note: note.places)
    return [Note(" ".join(note.text for note in run), places) for places, run in runs]


def _span(numbers: Sequence[str]) -> str:
    low, high = min(numbers, key=float), max(numbers, key=float)
    return low if low == high else f"{low} to {high}"
