"""The one place that knows contact names, leads and neighbours."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import pandas as pd

from mne_carla._logging import listing

__all__: list[str] = []

_NUMBERED = re.compile(r"(.*?)[\s_-]*(\d+)", re.ASCII | re.DOTALL)
# What EDF exporters put around a contact's name: "EEG A1-Ref", "POL A1".
_DECORATED = re.compile(r"(?:(?:S?EEG|POL|ECOG) +)?(.+?)(?:-REF)?", re.IGNORECASE | re.DOTALL)


class Place(NamedTuple):
    """Where a contact sits. A shaft or strip is one row; ``part`` counts a lead's grids."""

    lead: str
    part: int
    row: int
    column: int

    def distance(self, other: "Place") -> float:
        """Count the steps along rows and columns; infinite between leads."""
        if (self.lead, self.part) != (other.lead, other.part):
            return float("inf")
        return abs(self.row - other.row) + abs(self.column - other.column)


@lru_cache(maxsize=8192)
def parse_name(name: str) -> tuple[str, int | None]:
    """Split a name into lead and number: ``L'1``, ``PT01``, ``RB-M1``, ``EEG A1-Ref``."""
    bare = _DECORATED.fullmatch(name.strip())
    text = bare[1] if bare else name
    match = _NUMBERED.fullmatch(text)
    return (match[1], int(match[2])) if match else (text, None)


def natural_key(name: str) -> tuple[str, int, str]:
    """Sort ``A2`` before ``A10``."""
    lead, number = parse_name(name)
    return lead.casefold(), -1 if number is None else number, name


def site_name(contacts: Iterable[str]) -> str:
    """Name a site: its contacts in natural order, joined by hyphens."""
    return "-".join(sorted(contacts, key=natural_key))


def number_repeats(names: list[str]) -> list[str]:
    """Tell apart channels of one name as MNE's readers do: X-0, X-1."""
    total, seen = Counter(names), Counter[str]()
    out = []
    for name in names:
        out.append(f"{name}-{seen[name]}" if total[name] > 1 else name)
        seen[name] += 1
    return out


def _splits(text: str) -> list[tuple[str, str]]:
    return [(text[: m.start()].strip(), text[m.end() :].strip()) for m in re.finditer("-", text)]


def _is_numbered(name: str) -> bool:
    lead, number = parse_name(name)
    return number is not None and lead != ""


@lru_cache(maxsize=8192)
def bipolar_contacts(name: str, *, short: bool = True) -> tuple[str, ...]:
    """Give both contacts of a channel named like ``A1-A2``, or ``A1-2`` if short; else nothing."""
    for anode, cathode in _splits(name):
        if _is_numbered(anode) and _is_numbered(cathode):
            return anode, cathode
        follows = cathode.isdecimal() and abs(int(cathode) - _loose(anode)[1]) == 1
        if short and _is_numbered(anode) and follows:
            return anode, parse_name(anode)[0] + cathode
    return ()


def is_bipolar(names: Sequence[str]) -> bool:
    """Tell whether most channels are differences of two contacts, not all against the same."""
    pairs = [pair for name in names if (pair := bipolar_contacts(name))]
    cathodes = {cathode for _, cathode in pairs}
    return 2 * len(pairs) > len(names) and (len(cathodes) > 1 or len(pairs) == 1)


def _loose(name: str) -> tuple[str, int]:
    lead, number, _ = natural_key(name)
    return lead.strip("-_ "), number


class Names:
    """Finds names that are spelled with another case, padding or stray hyphen."""

    def __init__(self, names: Iterable[str]) -> None:
        self._exact = set(names)
        self._loose: dict[tuple[str, int], str | None] = {}
        for name in self._exact:
            key = _loose(name)
            self._loose[key] = None if key in self._loose else name

    def find(self, name: str) -> str | None:
        """Give the known spelling of a name, or None if it is unknown or ambiguous."""
        return name if name in self._exact else self._loose.get(_loose(name))


class Layout:
    """The contacts behind some channels, and how they lie on their leads.

    Parameters
    ----------
    ch_names : sequence of str
        Channels, each one contact or a bipolar pair.
    contacts : DataFrame | None
        The table of `read_contacts`. Leads and places come from names for what it lacks.
    """

    def __init__(self, ch_names: Sequence[str], contacts: pd.DataFrame | None = None) -> None:
        self.ch_names = list(ch_names)
        self.bipolar = is_bipolar(self.ch_names)
        # A lone "D2-3" is contact 3 of the lead D2, and "A1-G2" is A1 if others are against G2 too.
        pairs = {name: bipolar_contacts(name, short=self.bipolar) for name in self.ch_names}
        cathodes = Counter(pair[1] for pair in pairs.values() if pair)
        self.members = {
            name: (pair if self.bipolar or cathodes[pair[1]] == 1 else pair[:1])
            if pair
            else (name,)
            for name, pair in pairs.items()
        }
        known = [contact for pair in self.members.values() for contact in pair]
        self._names = Names(known)
        self._leads = {parse_name(name)[0].casefold(): parse_name(name)[0] for name in known[::-1]}
        # Leads that differ only in case are one lead, unless they share a contact number.
        counts = Counter(map(_loose, set(known)))
        self._cased = {lead for (lead, _), count in counts.items() if count > 1}
        self._rows = _rows_by_name(contacts)
        self._row_names = Names(self._rows)
        if contacts is not None and known and not any(map(self._row, known + self.ch_names)):
            raise ValueError(
                f"The contacts table ({listing(self._rows)}) names none of the channels "
                f"({listing(self.ch_names)}). Pass the table of this recording."
            )

    def _row(self, name: str) -> dict[str, Any]:
        return self._rows.get(self._row_names.find(name) or "", {})

    def value(self, name: str, column: str) -> Any:
        """Look up a channel in the contacts table; None if it is not known there."""
        value = self._row(name).get(column)
        return None if value is None or pd.isna(value) else value

    def lead(self, name: str) -> str:
        """Name the lead of a channel or contact."""
        if (lead := self.value(name, "lead")) is not None:
            return str(lead)
        lead = parse_name(self.members.get(name, (name,))[0])[0]
        return lead if lead.casefold() in self._cased else self._leads.get(lead.casefold(), lead)

    def place(self, contact: str) -> Place | None:
        """Locate a contact on its lead; None if it has no number."""
        column = self.value(contact, "column")
        if column is not None:
            part, row = (int(self.value(contact, key) or 0) for key in ("part", "row"))
            return Place(self.lead(contact), part, row, int(column))
        number = self.value(contact, "number")
        if number is None:
            number = parse_name(self.members.get(contact, (contact,))[0])[1]
        return None if number is None else Place(self.lead(contact), 0, 0, int(number) - 1)

    def find(self, contact: str) -> str | None:
        """Give the recorded spelling of a contact."""
        return self._names.find(contact)

    def spell(self, text: str, *, trusted: bool = False) -> tuple[str, ...]:
        """Read the one or two contacts that a text names, in its order; else nothing.

        A contact counts if it is recorded, or numbered on a recorded lead. With ``trusted`` the
        text is known to be a site, so any numbered name counts.
        """

        def plausible(name: str) -> bool:
            on_lead = trusted or parse_name(name)[0].casefold() in self._leads
            return on_lead and _is_numbered(name) and not bipolar_contacts(name, short=False)

        text = text.strip()
        if single := self.find(text):
            return (single,)
        pairs = [bipolar_contacts(text), *_splits(text)]
        for accept in (self.find, lambda name: self.find(name) or plausible(name)):
            for pair in pairs:
                if pair and all(map(accept, pair)):
                    return tuple(self.find(name) or name for name in pair)
        return (text,) if trusted and plausible(text) else ()

    def lookalike(self, contact: str) -> str | None:
        """Find a recorded contact that may be an unrecorded one under a longer name."""
        lead, number = _loose(contact)
        if not lead or self.find(contact) or parse_name(contact)[0].casefold() in self._leads:
            return None
        recorded = (name for pair in self.members.values() for name in pair)
        return next((n for n in recorded if _loose(n)[1] == number and lead in _loose(n)[0]), None)

    def channels_of(self, names: Iterable[str]) -> list[str]:
        """List the channels that are, or are derived from, one of the named contacts."""
        wanted = set(names)
        wanted |= {self.find(name) or name for name in wanted if name not in self.members}
        return [ch for ch, pair in self.members.items() if ch in wanted or wanted & set(pair)]

    def near_stimulation(self, stimulated: Sequence[str], n_neighbors: int) -> dict[str, str]:
        """Map the stimulated channels, and those within some steps of them, to the reason."""
        reasons = dict.fromkeys(self.channels_of(stimulated), "stimulated")
        origins = [place for name in stimulated if (place := self.place(self.find(name) or name))]
        if origins and n_neighbors:
            for channel, pair in self.members.items():
                places = [place for name in pair if (place := self.place(name))]
                if any(a.distance(b) <= n_neighbors for a in places for b in origins):
                    reasons.setdefault(channel, "neighbor of a stimulated contact")
        return reasons


def _rows_by_name(contacts: pd.DataFrame | None) -> dict[str, dict[str, Any]]:
    if contacts is None:
        return {}
    if not isinstance(contacts, pd.DataFrame) or "name" not in contacts.reset_index():
        raise ValueError(
            'contacts must be a table with a "name" column, such as read_contacts returns; '
            f"got {type(contacts).__name__}."
        )
    table = contacts if "name" in contacts else contacts.reset_index()
    return {str(row["name"]): row for row in table.to_dict("records")}
