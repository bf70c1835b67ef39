"""The one place that parses, spells and sorts the names of contacts."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

_NUMBERED = re.compile(r"(.*?)[\s_-]*(\d+)", re.ASCII | re.DOTALL)
# What EDF exporters put around a contact's name: "EEG A1-Ref", "POL A1", "A1+".
_DECORATED = re.compile(r"(?:(?:S?EEG|POL|ECOG) +)?(.+?)\+?(?:-REF)?", re.IGNORECASE | re.DOTALL)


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


class Names:
    """Finds names that are spelled with another case, padding or stray hyphen."""

    def __init__(self, names: Iterable[str]) -> None:
        self._exact = set(names)
        self._loose: dict[tuple[str, int], str | None] = {}
        for name in self._exact:
            key = loose_key(name)
            self._loose[key] = None if key in self._loose else name

    def find(self, name: str) -> str | None:
        """Give the known spelling of a name, or None if it is unknown or ambiguous."""
        return name if name in self._exact else self._loose.get(loose_key(name))
