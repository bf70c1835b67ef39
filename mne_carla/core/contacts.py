"""The one place that knows leads, neighbours, and how far apart a lead's contacts can lie."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mne_carla._logging import listing, warn
from mne_carla._typing import Array
from mne_carla.algorithms.geometry import FARTHEST, Points, find_grids, is_too_far, pitch_of
from mne_carla.core.names import (
    Names,
    bipolar_contacts,
    digit_leads,
    hyphen_splits,
    is_bipolar,
    is_numbered,
    loose_key,
    parse_name,
    repeated_names,
)

REGIONS_APART = "|"  # between the labels of a pair whose contacts lie in two regions
_FINEST = 0.85e-3  # m; under a micro-grid's millimetre, with room for errors of localisation
_CLINICAL = 1.5e-3  # m; one lead with such a spacing shows that finer ones are microelectrodes
_COARSEST = 0.02  # m; ten times the spacing of the finest clinical leads
NEAR_ORIGIN = 0.015  # m; some contact of a lead lies farther than this from the origin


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


@dataclass(frozen=True)
class Seat:
    """A contact's place on its lead, and the shape of that part of the lead."""

    part: int
    row: int
    column: int
    n_rows: int
    n_columns: int


def place_contacts(points: Points, shapes: Sequence[tuple[int, int]] = ()) -> dict[int, Seat]:
    """Seat a lead's contacts by their numbers, given their positions and any stated shapes."""
    grids = find_grids(points, shapes)
    if len(grids) == 1 and grids[0].n_rows == 1:
        grids = []
    seats = {k: Seat(len(grids), 0, k - 1, 1, max(points)) for k in points}
    for part, grid in enumerate(grids):
        for k in points.keys() & grid.numbers:
            row, column = divmod(k - grid.first, grid.n_columns)
            seats[k] = Seat(part, row, column, grid.n_rows, grid.n_columns)
    return seats


class Layout:
    """The contacts behind some channels, and how they lie on their leads.

    Parameters
    ----------
    ch_names : sequence of str
        Channels, each one contact or a bipolar pair.
    contacts : DataFrame | None
        The table of `read_contacts`. Leads and places come from names for what it lacks.
    positions : dict | None
        The channels' positions, for those that the table does not locate. Grids are inferred from
        them.
    """

    def __init__(
        self,
        ch_names: Sequence[str],
        contacts: pd.DataFrame | None = None,
        positions: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        self.ch_names = list(ch_names)
        self._given_positions = positions or {}
        self._seats: dict[str, dict[int, Seat]] = {}
        self.bipolar = is_bipolar(self.ch_names)
        # A lone "D2-3" is contact 3 of the lead D2, and "A1-G2" is A1 if others are against G2 too.
        pairs = {name: bipolar_contacts(name, short=self.bipolar) for name in self.ch_names}
        cathodes = Counter(pair[1] for pair in pairs.values() if pair)
        self.members: dict[str, tuple[str, ...]] = {}
        for name, pair in pairs.items():
            shares_cathode = pair and not self.bipolar and cathodes[pair[1]] > 1
            self.members[name] = pair[:1] if shares_cathode else pair or (name,)
        self.repeated = repeated_names(self.ch_names)
        self.members |= {name: (base,) for name, base in self.repeated.items()}
        known = [contact for pair in self.members.values() for contact in pair]
        self._digit_leads = digit_leads(known)
        self._names = Names(known)
        self._leads = {parse_name(name)[0].casefold(): parse_name(name)[0] for name in known[::-1]}
        # Leads that differ only in case are one lead, unless they share a contact number.
        counts = Counter(map(loose_key, set(known)))
        self._cased = {lead for (lead, _), count in counts.items() if count > 1}
        self._rows = _rows_by_name(contacts)
        self._row_names = Names(self._rows, known)
        if contacts is not None and known and not any(map(self._row, known + self.ch_names)):
            raise ValueError(
                f"The contacts table ({listing(self._rows)}) names none of the channels "
                f"({listing(self.ch_names)}). Pass the table of this recording."
            )

    @property
    def lead_names(self) -> list[str]:
        """What the recorded contacts' names have before their numbers."""
        return list(self._leads.values())

    def _parse(self, name: str) -> tuple[str, int | None]:
        lead, number = parse_name(self.members.get(name, (name,))[0])
        if lead in self._digit_leads and number is not None and number > 9:
            return lead + str(number)[0], int(str(number)[1:])
        return lead, number

    def _row(self, name: str) -> dict[str, Any]:
        return self._rows.get(self._row_names.find(name) or "", {})

    def value(self, name: str, column: str) -> Any:
        """Look up a channel in the contacts table; None if it is not known there."""
        value = self._row(name).get(column)
        return None if value is None or pd.isna(value) else value

    def middle(self, contacts: Sequence[str], name: str = "") -> Array:
        """Give the mean of some contacts' positions in the table; NaN if that is not known.

        If the table lacks one, the pair's own row counts, under ``name`` or joined by a hyphen.
        """
        for group in (contacts, [name], ["-".join(contacts)], ["-".join(contacts[::-1])]):
            points = np.array([[self.value(n, axis) for axis in "xyz"] for n in group], dtype=float)
            if len(points) and np.isfinite(points).all():
                return points.mean(axis=0)
        return np.full(3, np.nan)

    def lead(self, name: str) -> str:
        """Name the lead of a channel or contact."""
        if (lead := self.value(name, "lead")) is not None:
            return str(lead)
        lead = self._parse(name)[0]
        return lead if lead.casefold() in self._cased else self._leads.get(lead.casefold(), lead)

    def number(self, contact: str) -> int | None:
        """Give the number of a contact, or of a bipolar channel's first one."""
        number = self.value(contact, "number")
        return self._parse(contact)[1] if number is None else int(number)

    def place(self, contact: str) -> Place | None:
        """Locate a contact on its lead; None if it has no number."""
        lead, column = self.lead(contact), self.value(contact, "column")
        if column is not None:
            part, row = (int(self.value(contact, key) or 0) for key in ("part", "row"))
            return Place(lead, part, row, int(column))
        if (number := self.number(contact)) is None:
            return None
        seats = self._seats_of(lead)
        if number not in seats:  # not recorded, so it takes its place from those around it
            for other, seat in sorted(seats.items(), key=lambda item: abs(item[0] - number)):
                index = seat.row * seat.n_columns + seat.column + number - other
                if seat.n_rows == 1:
                    return Place(lead, seat.part, 0, index)
                if 0 <= index < seat.n_rows * seat.n_columns:
                    return Place(lead, seat.part, *divmod(index, seat.n_columns))
            return Place(lead, 0, 0, number - 1)
        return Place(lead, seats[number].part, seats[number].row, seats[number].column)

    def _seats_of(self, lead: str) -> dict[int, Seat]:
        """Seat a lead's contacts as the table says, or else by their positions."""
        if lead not in self._seats:
            rows = [
                [self.value(name, key) for key in ("number", *Seat.__annotations__)]
                for name in self._rows
                if self.lead(name) == lead
            ]
            stated = {int(row[0]): Seat(*map(int, row[1:])) for row in rows if None not in row}
            points = self._points.get(lead)
            self._seats[lead] = stated or (place_contacts(points) if points else {})
        return self._seats[lead]

    @cached_property
    def _points(self) -> dict[str, dict[int, Array]]:
        """The positions in metres by lead and number; none if they cannot be those of leads."""
        leads: dict[str, dict[int, Array]] = {}
        in_table = any(self.value(name, "x") is not None for name in self.ch_names)
        if not in_table and not self._given_positions:
            return {}
        for name, pair in self.members.items():
            if len(pair) == 1 and (number := self.number(name)) is not None:
                listed = [self.value(name, axis) for axis in "xyz"]
                point = listed if in_table else self._given_positions.get(name, [None] * 3)
                leads.setdefault(self.lead(name), {})[number] = np.array(point, dtype=float)
        if any((np.abs(p) > 1).any() for points in leads.values() for p in points.values()):
            leads = {lead: {k: p / 1e3 for k, p in ps.items()} for lead, ps in leads.items()}  # mm
        return leads if any(pitch_of(points) < FARTHEST for points in leads.values()) else {}

    def is_located(self, lead: str) -> bool:
        """Tell whether most contacts of a lead have a position."""
        points = self._points.get(lead, {})
        return 2 * sum(bool(np.isfinite(point).all()) for point in points.values()) > len(points)

    def distances(self, names: Sequence[str]) -> Array:
        """Count the steps between contacts; infinite where their positions deny that count."""
        places = [self.place(name) for name in names]
        rows = [[a.distance(b) if a and b else np.inf for b in places] for a in places]
        steps = np.array(rows, dtype=float)
        pitches = {lead: pitch_of(points) for lead, points in self._points.items()}
        for i, j in np.argwhere(np.triu(np.isfinite(steps), 1)):
            points = self._points.get(lead := self.lead(names[i]), {})
            a, b = sorted(self.number(names[k]) or 0 for k in (i, j))
            if a in points and b in points:
                beside = [(k, k + 1) for k in (a - 1, b) if k in points and k + 1 in points]
                along = [points[after] - points[before] for before, after in beside]
                if is_too_far(points[a], points[b], steps[i, j], pitches[lead], along):
                    steps[i, j] = steps[j, i] = np.inf
        return steps

    def neighbours(self, names: Sequence[str]) -> Array:
        """Mark the pairs of channels that lie one step apart on a lead or grid."""
        leads = np.array([self.lead(name) for name in names])
        adjacent = np.zeros((len(names), len(names)), dtype=bool)
        for rows in (np.flatnonzero(leads == lead) for lead in set(leads)):
            adjacent[np.ix_(rows, rows)] = self.distances([names[k] for k in rows.tolist()]) == 1
        return adjacent

    def flanking(self, names: Sequence[str], neighbours: Array) -> Array:
        """Keep those of each channel's marked neighbours that have another opposite to them."""
        places = [self.place(self.members[name][0]) for name in names]
        seats = np.array([(place.row, place.column) if place else (0, 0) for place in places])
        flanking = np.zeros_like(neighbours)
        for k, around in enumerate(neighbours):
            steps = seats[around] - seats[k]
            flanking[k, around] = (steps[:, None] == -steps).all(axis=2).any(axis=1)
        return flanking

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
            return on_lead and is_numbered(name) and not bipolar_contacts(name, short=False)

        text = text.strip()
        if single := self.find(text):
            return (single,)
        pairs = [bipolar_contacts(text), *hyphen_splits(text)]
        for accept in (self.find, lambda name: self.find(name) or plausible(name)):
            for pair in pairs:
                if pair and all(map(accept, pair)):
                    return tuple(self.find(name) or name for name in pair)
        return (text,) if trusted and plausible(text) else ()

    def lookalike(self, contact: str) -> str | None:
        """Find a recorded contact that may be an unrecorded one under another name."""
        lead, number = loose_key(contact)
        if not lead or self.find(contact) or parse_name(contact)[0].casefold() in self._leads:
            return None
        recorded = (name for pair in self.members.values() for name in pair)
        spellings = {lead, *(re.sub(r"\W", mark, lead) for mark in ("", "p", "_"))}

        def alike(other: str) -> bool:
            return any(s in other for s in spellings if s) or lead == re.sub(r"\W", "p", other)

        same_number = (name for name in recorded if loose_key(name)[1] == number)
        return next((name for name in same_number if alike(loose_key(name)[0])), None)

    def channels_of(self, names: Iterable[str]) -> list[str]:
        """List the channels that are, or are derived from, one of the named contacts."""
        wanted = set(names)
        wanted |= {self.find(name) or name for name in wanted if name not in self.members}
        return [ch for ch, pair in self.members.items() if ch in wanted or wanted & set(pair)]

    def near_stimulation(self, stimulated: Sequence[str], n_neighbors: int) -> dict[str, str]:
        """Map the stimulated channels, and those within some steps of them, to the reason."""
        reasons = dict.fromkeys(self.channels_of(stimulated), "stimulated")
        origins = [place for name in stimulated if (place := self.place(self.find(name) or name))]
        for origin in origins if n_neighbors else ():
            for channel, place in self._places.get(origin.lead, ()):
                if place.distance(origin) <= n_neighbors:
                    reasons.setdefault(channel, "neighbor of a stimulated contact")
        return reasons

    @cached_property
    def _places(self) -> dict[str, list[tuple[str, Place]]]:
        """The channels of each lead, once for each of their contacts with its place."""
        places: dict[str, list[tuple[str, Place]]] = {}
        for channel, pair in self.members.items():
            for place in filter(None, map(self.place, pair)):
                places.setdefault(place.lead, []).append((channel, place))
        return places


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


def impossible_spacing(
    layout: Layout, montage: Mapping[str, Sequence[float]] | None = None
) -> str | None:
    """Say in a clause how far apart neighbours lie, if no electrode is built that way.

    The positions are in metres: those of the layout's table, or else of a ``montage``.
    """
    leads: dict[str, dict[int, Array]] = {}
    for name in layout.ch_names:
        listed = [layout.value(name, axis) for axis in "xyz"]
        point = listed if montage is None else montage.get(name, [None] * 3)
        if (number := layout.number(name)) is not None:
            leads.setdefault(layout.lead(name), {})[number] = np.array(point, dtype=float)
    # The wires of a microelectrode are often all given one position.
    pitches = {lead: pitch for lead, points in leads.items() if (pitch := pitch_of(points)) > 0}
    if not pitches:
        return None
    if not is_usual_spacing(list(pitches.values())):
        return f"neighbouring contacts {_apart(pitches.values())}"
    # Unlike a microelectrode, a lead in too large a unit also shrinks towards the origin.
    odd = {
        lead: pitch
        for lead, pitch in pitches.items()
        if pitch > FARTHEST
        or (pitch < _CLINICAL and np.nanmax(np.abs(list(leads[lead].values()))) < NEAR_ORIGIN)
    }
    if odd and len(odd) < len(pitches):
        return f"the neighbouring contacts of {listing(odd)} {_apart(odd.values())}"
    return None


def is_usual_spacing(pitches: Sequence[float]) -> bool:
    """Tell whether an implant's leads can have these distances between contacts, in metres."""
    usual = np.median(pitches)
    return bool(usual <= _COARSEST and (usual >= _FINEST or max(pitches) >= _CLINICAL))


def _apart(pitches: Iterable[float]) -> str:
    usual = 1e3 * np.median(list(pitches))
    millimetres = np.format_float_positional(usual, 2, fractional=False, trim="-")
    return f"lie {millimetres} mm apart, where 1 to 15 mm is usual"


def warn_of_spacing(layout: Layout, montage: Mapping[str, Sequence[float]]) -> None:
    """Warn if a user's positions cannot be in metres. Those of the table outrank the montage."""
    in_table = any(layout.value(name, "x") is not None for name in layout.ch_names)
    if spacing := impossible_spacing(layout, None if in_table else montage):
        source = "the table of contacts" if in_table else "the montage"
        warn(
            f"By the positions in {source}, {spacing}. If their unit is wrong, so is every "
            "distance. Give the positions in metres."
        )
