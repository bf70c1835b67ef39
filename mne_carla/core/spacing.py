"""Tell positions in a wrong unit by how far apart they put a lead's contacts."""

from collections.abc import Mapping, Sequence

import numpy as np

from mne_carla._logging import warn
from mne_carla._typing import Array
from mne_carla.algorithms.geometry import pitch_of
from mne_carla.core.contacts import Layout

_FINEST = 0.85e-3  # m; under a micro-grid's millimetre, with room for errors of localisation
_CLINICAL = 1.5e-3  # m; one lead with such a spacing shows that finer ones are microelectrodes
_COARSEST = 0.02  # m; ten times the spacing of the finest clinical leads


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
    pitches = [pitch for pitch in map(pitch_of, leads.values()) if pitch > 0]
    if not pitches:
        return None
    usual = float(np.median(pitches))
    if usual > _COARSEST or (usual < _FINEST and max(pitches) < _CLINICAL):
        millimetres = np.format_float_positional(1e3 * usual, 2, fractional=False, trim="-")
        return f"neighbouring contacts lie {millimetres} mm apart, where 1 to 15 mm is usual"
    return None


def warn_of_spacing(layout: Layout, montage: Mapping[str, Sequence[float]]) -> None:
    """Warn if a user's positions cannot be in metres. Those of the table outrank the montage."""
    in_table = any(layout.value(name, "x") is not None for name in layout.ch_names)
    if spacing := impossible_spacing(layout, None if in_table else montage):
        source = "the table of contacts" if in_table else "the montage"
        warn(
            f"By the positions in {source}, {spacing}. If their unit is wrong, so is every "
            "distance. Give the positions in metres."
        )
