"""Tell positions in a wrong unit by how far apart they put a lead's contacts."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from mne_carla._logging import listing, warn
from mne_carla._typing import Array
from mne_carla.algorithms.geometry import FARTHEST, pitch_of
from mne_carla.core.contacts import Layout

_FINEST = 0.85e-3  # m; under a micro-grid's millimetre, with room for errors of localisation
_CLINICAL = 1.5e-3  # m; one lead with such a spacing shows that finer ones are microelectrodes
_COARSEST = 0.02  # m; ten times the spacing of the finest clinical leads
NEAR_ORIGIN = 0.015  # m; some contact of a lead lies farther than this from the origin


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
