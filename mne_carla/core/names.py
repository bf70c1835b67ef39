"""The one place that parses, spells and sorts the names of contacts."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
from anyascii import anyascii
from mne.utils import logger

# Each name by its number, its lead, and what all spellings of that lead share.
_Leads = dict[str, dict[str, dict[int | None, str | None]]]
_MOST_DIGITS = 18
# What EDF exporters put around a contact's name: "EEG A1-Ref", "POL A1", "A1+".
_DECORATED = re.compile(r"(?:(?:S?EEG|POL|ECOG) +)?(.+?)\+?(?:-REF)?", re.IGNORECASE | re.DOTALL)
_NARROW = {0xFEE0 + code: code for code in range(0x21, 0x7F)} | {0x3000: 0x20}


@lru_cache(maxsize=8192)
def parse_name(name: str) -> tuple[str, int | None]:
    """Split a name into lead and number: ``L'1``, ``PT01``, ``RB-M1``, ``EEG A1-Ref``."""
    bare = _DECORATED.fullmatch(name.strip())
    text = bare[1] if bare else name
    lead = text.rstrip("0123456789")
    if not 0 < len(text) - len(lead) <= _MOST_DIGITS:
        return text, None
    return lead.rstrip(" \t\n\r\f\v_-"), int(text[len(lead) :])


def natural_key(name: str) -> tuple[str, int, str]:
    """Sort ``A2`` before ``A10``."""
    lead, number = parse_name(name)
    return lead.casefold(), -1 if number is None else number, name


def pair_key(name: str) -> list[tuple[str, int, str]]:
    """Sort sites and bipolar channels by their contacts, so that A2-A3 comes before A11-A12."""
    return [natural_key(part) for part in re.split("[-/]", name)]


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


def hyphen_splits(text: str) -> list[tuple[str, str]]:
    """Cut a text in two at each of its hyphens."""
    return [(text[: m.start()].strip(), text[m.end() :].strip()) for m in re.finditer("-", text)]


def is_numbered(name: str) -> bool:
    """Tell whether a name has a lead and a number."""
    lead, number = parse_name(name)
    return number is not None and lead != ""


@lru_cache(maxsize=8192)
def bipolar_contacts(name: str, *, short: bool = True) -> tuple[str, ...]:
    """Give both contacts of a channel named like ``A1-A2``, or ``A1-2`` if short; else nothing."""
    for anode, cathode in hyphen_splits(name):
        if is_numbered(anode) and is_numbered(cathode):
            return anode, cathode
        follows = cathode.isdecimal() and abs(int(cathode) - loose_key(anode)[1]) == 1
        if short and is_numbered(anode) and follows:
            return anode, parse_name(anode)[0] + cathode
    return ()


def is_bipolar(names: Sequence[str]) -> bool:
    """Tell whether most channels are differences of two contacts, not all against the same."""
    pairs = [pair for name in names if (pair := bipolar_contacts(name))]
    cathodes = Counter(cathode for _, cathode in pairs)
    own = sum(count for count in cathodes.values() if count <= 2)  # on a grid, along and across
    return 2 * own > len(names) and (len(cathodes) > 1 or len(pairs) == 1)


def split_names(value: Any) -> tuple[str, ...]:
    """Read a comma-separated cell."""
    if isinstance(value, list | tuple | np.ndarray):
        return tuple(map(str, value))
    if value is None or pd.isna(value):
        return ()
    names = (part.strip() for part in str(value).split(","))
    return tuple(name for name in names if name not in ("", "n/a"))


def repeated_names(names: Sequence[str]) -> dict[str, str]:
    """Map the channels that MNE told apart as ``A3-0`` and ``A3-1`` to the name that they share."""
    known, leads = set(names), {parse_name(name)[0] for name in names}
    bases = [name[:-2] for name in names if name.endswith("-0") and f"{name[:-2]}-1" in known]
    return {
        f"{base}-{k}": base
        for base in bases
        for k in range(3)
        if is_numbered(base) and parse_name(base)[0] in leads and f"{base}-3" not in known
        if f"{base}-{k}" in known
    }


def digit_leads(names: Iterable[str]) -> set[str]:
    """Find the letters under which a digit names the lead: T101 to T108 beside T201 to T208."""
    leads: dict[str, dict[str, list[int]]] = {}
    for lead, number in map(parse_name, set(names)):
        if lead and number is not None:
            digit, rest = str(number)[0], str(number)[1:]
            leads.setdefault(lead, {}).setdefault(digit, []).append(int(rest or 0))
    return {
        lead
        for lead, parts in leads.items()
        if len(parts) > 1
        and all(len(p) > 2 and min(p) == 1 and max(p) < 65 for p in parts.values())
    }


def loose_key(name: str) -> tuple[str, int]:
    """Give what all spellings of a name share."""
    lead, number, _ = natural_key(name)
    return lead.strip("-_ "), number


def without_decimals(name: str) -> str:
    """Write ``A1.0`` as ``A1``, since some programs make a float of the number."""
    head, point, zeros = name.rpartition(".")
    return head if point and set(zeros) == {"0"} and head[-1:].isdecimal() else name


class Names:
    """Finds names that are spelled otherwise. This is the one rule for that.

    Padding, a stray hyphen and ``.0`` make no difference. Failing that, a final p may stand for a
    lead's prime, and then the letter case may differ. But two leads with the same numbers are never
    taken for each other: among the ``names``, or among the ``others`` that will be looked up.
    """

    def __init__(self, names: Iterable[str], others: Iterable[str] = ()) -> None:
        self._exact, self._others = set(names), others

    @cached_property
    def _leads(self) -> tuple[_Leads, _Leads]:
        return _by_lead(self._exact), _by_lead(set(self._others))

    def find(self, name: str) -> str | None:
        """Give the known spelling of a name, or None if it is unknown or ambiguous."""
        if name in self._exact:
            return name
        lead, number = _lead_and_number(name)
        known, asking = (leads.get(_stem(lead), {}) for leads in self._leads)
        found = [own for own in known if number in known[own] and _distance(lead, own) < np.inf]
        if not found:
            return None
        best = min(found, key=lambda own: _distance(lead, own))
        # A lead that fits as well has the prior claim, if its numbers show that it is another.
        for one, target, leads in ((best, lead, known), (lead, best, asking)):
            for other, contacts in leads.items():
                is_another = other != one and contacts.keys() & leads.get(one, {number: 0}).keys()
                if is_another and _distance(other, target) <= _distance(one, target):
                    return None
        return known[best][number]


def _lead_and_number(name: str) -> tuple[str, int | None]:
    lead, number = parse_name(without_decimals(name))
    return lead.strip("-_ "), number


def _stem(lead: str) -> str:
    return lead.casefold().rstrip("p'")


def _by_lead(names: Iterable[str]) -> _Leads:
    leads: _Leads = {}
    for name in names:
        lead, number = _lead_and_number(name)
        contacts = leads.setdefault(_stem(lead), {}).setdefault(lead, {})
        contacts[number] = None if number in contacts else name
    return leads


def _distance(a: str, b: str) -> float:
    """Rank how two leads' names differ: not at all, in p for a prime, in case, or in more."""
    primed = [re.sub(r"(?<=.)p$", "'", lead) for lead in (a, b)]
    if a == b or primed[0] == primed[1]:
        return float(a != b)
    alike = a.casefold() == b.casefold() or (
        primed[0].casefold() == primed[1].casefold() and "'" in a + b
    )
    return 2.0 if alike else np.inf


class PlainSpelling:
    """Spells leads in ASCII, which other programs need, alike in labels and in notes."""

    def __init__(self, names: Iterable[str]) -> None:
        leads = dict.fromkeys(parse_name(part)[0] for name in names for part in name.split("-"))
        taken = {lead.casefold() for lead in leads if lead.isascii()}
        self.leads: dict[str, str] = {}
        self.has_clash = False
        for lead in (lead for lead in leads if not lead.isascii()):
            plain = re.sub(r"[^\w' +.]", "", anyascii(lead).replace("`", "'")) or "x"
            while plain.casefold() in taken:  # as for the leads O and Ö
                plain += "x"
                self.has_clash = True
            taken.add(plain.casefold())
            self.leads[lead] = plain

    def of_name(self, name: str) -> str:
        """Spell a channel's or a lead's name."""
        return "-".join(self._replace(part, "") for part in name.split("-"))

    def in_note(self, text: str) -> str:
        """Spell the contacts in a note, and leave its other words."""
        return self._replace(composed(text), r"(?=[ _]?\d)", " ")

    def tell(self) -> None:
        """Say how the leads are spelled, if any has changed."""
        if self.leads:
            logger.info(f"In plain letters: {self}")

    def __str__(self) -> str:
        return ", ".join(f"{lead} is {plain}" for lead, plain in self.leads.items())

    def _replace(self, text: str, before: str, apart: str = "") -> str:
        for lead in sorted(self.leads, key=len, reverse=True):
            plain, pattern = self.leads[lead], re.escape(lead) + before
            exact = any(
                other != lead and other.casefold() == lead.casefold() for other in self.leads
            )
            # A note's word may end in a lead's letter. Chinese and Japanese set no words apart.
            start = r"(?<![A-Za-zÀ-\u052f])" if apart else ""
            text = re.sub(start + pattern, plain, text, flags=0 if exact else re.IGNORECASE)
        return text


def composed(text: str) -> str:
    """Join letters with their accents, and narrow the wide characters of Asian keyboards."""
    return unicodedata.normalize("NFC", text).translate(_NARROW)
