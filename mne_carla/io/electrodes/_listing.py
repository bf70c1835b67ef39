"""What every reader of positions gives, and how its rows become contacts."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mne_carla._typing import Array
from mne_carla.core.names import is_numbered, without_decimals
from mne_carla.io._text import NUMBER
from mne_carla.io.bids._electrodes import Electrode, whole_positions
from mne_carla.io.electrodes._headers import Coordinates

UNNAMED = Coordinates(("x", "y", "z"))
LPS = np.array([-1.0, -1.0, 1.0])  # the factors to RAS
_SUMS = ("total", "sum", "mean", "average", "median")


@dataclass(frozen=True, eq=False)
class Listing:
    """One set of positions, whose axes are RAS and whose unit is still that of the file.

    ``unit``, ``frame`` and the BIDS ``system`` are None unless the file tells them. ``columns``
    chooses this set among the file's others. ``axes`` is what its names and titles say.
    """

    contacts: dict[str, Electrode]
    unit: str | None = None
    frame: str | None = None
    system: str | None = None
    columns: tuple[tuple[str, str], ...] = ()
    axes: Coordinates = UNNAMED


def read_point(cells: Iterable[str], where: str) -> Array:
    """Read three coordinates, or NaN if any is missing. A comma can only be a decimal mark here."""
    texts = ["" if is_placeholder(cell) else unicodedata.normalize("NFKC", cell) for cell in cells]
    texts = [text.removesuffix("mm").strip() for text in texts]
    if not any(texts):
        return np.full(3, np.nan)
    if len(texts) != 3 or not all(re.fullmatch(NUMBER, text) for text in filter(None, texts)):
        raise ValueError(
            f"{where}: the position {texts} is not three plain numbers. Correct it, or leave all "
            "three empty."
        )
    point = np.array([float(text.replace(",", ".") or "nan") for text in texts])
    return whole_positions(point[None], lambda _: where)[0]


def is_placeholder(cell: str) -> bool:
    """Tell a cell that only fills its place, such as ``[]`` or ``-``."""
    return not any(map(str.isalnum, cell))


def collect(rows: Iterable[tuple[int, str, Electrode]], source: Path | str) -> dict[str, Electrode]:
    """Gather rows of line, name and contact. One with no position must be named like a contact."""
    contacts: dict[str, Electrode] = {}
    for line, written, contact in rows:
        name = without_decimals(written)
        located = np.isfinite(contact.position).all()
        if located and is_placeholder(name):
            raise ValueError(f"{source}, line {line}: the position has no name. Name its contact.")
        if not (located or is_numbered(name)) or name.lower().rstrip(":") in _SUMS:
            continue
        if not name.isprintable():
            raise ValueError(f"{source}, line {line}: {name!r} has hidden signs. Type it again.")
        if name not in contacts or np.isnan(contacts[name].position).any():
            contacts[name] = contact
        elif located and not np.allclose(contacts[name].position, contact.position):
            raise ValueError(
                f"{source}, line {line}: {name} has another position further up. Keep one row for "
                "each contact."
            )
        elif contact.seizure_zone:
            contacts[name] = replace(contacts[name], seizure_zone=True)
    if not any(np.isfinite(contact.position).all() for contact in contacts.values()):
        raise ValueError(f"{source} has no contact with a position. Fill them in.")
    return contacts
