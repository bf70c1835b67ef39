"""The contacts that have a position, lead by lead. Lengths are in millimetres."""

from dataclasses import dataclass

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms.geometry import pitch_of
from mne_carla.core.contacts import Layout

_BENT = 3.5  # a depth lead bends by less, taken as its contacts' median distance from a line
_STRIP = 7.5  # between contacts; most strips have 10, and most depth leads 5 or less


@dataclass(frozen=True, eq=False)
class Lead:
    """A lead's rows among the contacts, and the distance between its neighbouring contacts.

    ``subdural`` is None if neither the file nor the lead's shape tells.
    """

    name: str
    rows: Array
    pitch: float
    subdural: bool | None

    @property
    def spaced_like_strip(self) -> bool:
        """Whether it may well be a straight strip."""
        return self.subdural is None and self.pitch > _STRIP


@dataclass(frozen=True, eq=False)
class Implant:
    """The names, positions and leads of a patient's contacts."""

    names: list[str]
    points: Array
    leads: list[Lead]


def make_implant(points: dict[str, Array], subdural: dict[str, bool | None]) -> Implant:
    """Sort the contacts that have a position into leads. ``subdural`` is what their file says."""
    names = [name for name, point in points.items() if np.isfinite(point).all()]
    positions, layout = np.reshape([points[name] for name in names], (-1, 3)), Layout(names)
    owners, leads = np.array([layout.lead(name) for name in names]), []
    for lead in dict.fromkeys(owners):
        rows = np.flatnonzero(owners == lead)
        numbered = {layout.number(names[k]) or 0: positions[k] for k in rows.tolist()}
        stated = next((kind for k in rows if (kind := subdural.get(names[k])) is not None), None)
        if stated is None and _bend(positions[rows]) > _BENT:
            stated = True
        leads.append(Lead(str(lead), rows, pitch_of(numbered), stated))
    return Implant(names, positions, leads)


def _bend(points: Array) -> float:
    centred = points - points.mean(axis=0)
    along = np.linalg.svd(centred)[2][0]
    return float(np.median(np.linalg.norm(centred - np.outer(centred @ along, along), axis=1)))
