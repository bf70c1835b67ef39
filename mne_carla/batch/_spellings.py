"""Find the sites and channels that a person has typed."""

import re
from collections import defaultdict
from collections.abc import Iterable

from mne_carla._checks import suggestion
from mne_carla.core.names import bipolar_contacts, loose_key
from mne_carla.io._text import NUMBER, clean_cell


def split_site(name: str) -> list[str]:
    """Give a site's contacts, and then the values of its condition."""
    return re.split("/|, ", clean_cell(name))


def essence(name: str) -> object:
    """Give what all spellings of a name share. ``A1-A2, 3 mA`` is ``a2-a01/0.003``."""
    contacts, *condition = split_site(name)
    parts = bipolar_contacts(contacts) or [contacts]
    return frozenset(map(loose_key, parts)), tuple(map(_value, condition))


def _value(text: str) -> object:
    if not (match := re.fullmatch(f"({NUMBER}) ?(mA)?", text.strip())):
        return text.casefold()
    return round(float(match[1].replace(",", ".")) * (1e-3 if match[2] else 1), 10)


class Spellings:
    """Some names, which are found as a table's cell holds them, or else by their `essence`."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = list(dict.fromkeys(names))
        self._known: dict[object, list[str]] = defaultdict(list)
        for name in self._names:
            for key in (clean_cell(name), essence(name)):
                self._known[key].append(name)

    def find(self, name: str) -> str | None:
        """Give the known spelling; None if there is none, or several."""
        found = (self._known.get(key, []) for key in (clean_cell(name), essence(name)))
        return next((names[0] for names in found if len(names) == 1), None)

    def hint(self, name: str) -> str:
        """Offer the nearest name, in brackets after a space."""
        return f" ({text.strip()})" if (text := suggestion(name, self._names)) else ""
