"""Settle the unit of a lab's positions, and warn of those that cannot be right."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from mne_carla._notices import tell, tell_channels
from mne_carla._parameters import spelled
from mne_carla.algorithms.geometry import FARTHEST
from mne_carla.anatomy._implant import Implant, make_implant
from mne_carla.core.contacts import Layout
from mne_carla.core.spacing import NEAR_ORIGIN, impossible_spacing, is_usual_spacing
from mne_carla.io.bids._electrodes import METRES, Electrode

_LARGEST = 0.3  # m from the origin, which may be a corner of the image
_MIDLINE = 10.0  # mm; a scanner's origin may lie this far from it


def implant_of(contacts: dict[str, Electrode]) -> Implant:
    """Gather contacts whose positions are in metres."""
    points = {name: 1e3 * contact.position for name, contact in contacts.items()}
    return make_implant(points, {name: contact.subdural for name, contact in contacts.items()})


def in_metres(contacts: dict[str, Electrode], unit: str) -> dict[str, Electrode]:
    """Convert positions."""
    return {name: replace(c, position=c.position * METRES[unit]) for name, c in contacts.items()}


def find_unit(contacts: dict[str, Electrode], stated: str | None, path: Path) -> str:
    """Give the one unit in which the contacts fit a head, and lie as far apart as on a lead."""
    implant = implant_of(in_metres(contacts, "mm"))  # which has the file's own numbers
    pitches = np.array([lead.pitch for lead in implant.leads if lead.pitch > 0])
    largest = np.abs(implant.points).max()
    units = [
        unit
        for unit, size in METRES.items()
        if largest * size <= _LARGEST and (not len(pitches) or is_usual_spacing([*pitches * size]))
    ]
    if stated in units:
        return str(stated)
    units = [unit for unit in units if largest * METRES[unit] >= NEAR_ORIGIN] or units
    if stated is None and len(units) == 1:
        return units[0]
    spacing = f", and neighbours lie {np.median(pitches):.3g} apart" if len(pitches) else ""
    said = f"says {stated}" if stated else "states no unit"
    choices = " or ".join(spelled("position_unit", unit) for unit in units or METRES)
    raise ValueError(
        f"{path} {said}. Its coordinates reach {largest:.3g}{spacing}, which fits "
        f"{' and '.join(units) or 'no unit'}. Check that they are positions, and pass {choices}."
    )


def warn_of_positions(contacts: dict[str, Electrode], path: Path) -> None:
    """Warn of leads in another unit, of contacts far from their lead, and of swapped sides."""
    implant = implant_of(contacts)
    montage = dict(zip(implant.names, (implant.points / 1e3).tolist()))
    if spacing := impossible_spacing(Layout(implant.names), montage):
        tell("positions_spacing", file=path, spacing=spacing)
    elif strays := _strays(implant):
        tell_channels("positions_stray", strays, file=path, millimetres=1e3 * FARTHEST)
    sides = {
        lead.name: np.median(implant.points[lead.rows, 0]) * (1 if lead.name[0] == "R" else -1)
        for lead in implant.leads
        if re.fullmatch(r"[LR].+", lead.name) and not lead.name.lower().startswith("ref")
    }
    left, right = ([x for name, x in sides.items() if name[0] == side] for side in "LR")
    # With leads of both sides, the origin need not lie in the midline.
    are_swapped = left and right and max(left) + max(right) < -2 * _MIDLINE
    if are_swapped or (
        len(sides) >= min(2, len(implant.leads))
        and max(sides.values()) < 0
        and min(sides.values()) < -_MIDLINE
    ):
        tell("positions_mirrored", file=path, leads=list(sides))


def _strays(implant: Implant) -> list[str]:
    names = []
    for lead in [lead for lead in implant.leads if len(lead.rows) > 3]:
        points = implant.points[lead.rows]
        nearest = np.sort(np.linalg.norm(points[:, None] - points, axis=2))[:, 1]
        names += [implant.names[row] for row in lead.rows[nearest > 1e3 * FARTHEST]]
    return names
