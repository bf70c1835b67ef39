"""Give each contact the name of the structure that it records from."""

from dataclasses import dataclass

import numpy as np

from mne_carla._typing import Array
from mne_carla.anatomy._atlas import (
    CEREBELLAR_GRAY,
    CEREBELLAR_WHITE,
    CEREBRUM,
    CORTEX,
    CORTICES,
    NUCLEI,
    OUTSIDE,
    WHITE,
    Atlas,
    label_names,
)
from mne_carla.anatomy._implant import Implant, Lead

_ABOVE = 10.0  # mm that a subdural contact may lie from its cortex, since the brain shifts
_BESIDE = 2.0  # mm that a depth contact may lie from its tissue
_BETWEEN = 5.0  # mm, by which the other hemisphere must be nearer
_TISSUES = {
    "gray": np.r_[CORTEX, CEREBELLAR_GRAY],
    "white": np.r_[WHITE, CEREBELLAR_WHITE],
    "subcortical": NUCLEI,
}


@dataclass(frozen=True)
class Placement:
    """Where a contact lies. Outside the brain, it has no label and the tissue "other"."""

    label: str | None
    tissue: str
    subdural: bool


def place_in_atlas(
    atlas: Atlas, implant: Implant, frame: str, sides: dict[str, str]
) -> dict[str, Placement]:
    """Give a subdural contact the nearest cortex, and a depth contact the voxel that it lies in.

    ``sides`` has L or R for the contacts whose file states their hemisphere.
    """
    voxels, placed = atlas.voxels(implant.points, frame), {}
    for lead in implant.leads:
        own = voxels[lead.rows]
        subdural = _lies_on_surface(atlas, lead, own) if lead.subdural is None else lead.subdural
        stated = [sides[implant.names[row]] for row in lead.rows]
        distances, codes = (
            _beneath(atlas, own, stated) if subdural else atlas.nearest(own, CEREBRUM)
        )
        codes = np.where(distances <= (_ABOVE if subdural else _BESIDE), codes, 0)
        if not subdural:
            codes = np.where(within := atlas.codes_at(own), within, codes)
        for row, code in zip(lead.rows, codes):
            tissue = next((name for name, kinds in _TISSUES.items() if code in kinds), "other")
            label = label_names()[code] if code else None
            placed[implant.names[row]] = Placement(label, tissue, subdural)
    return placed


def _beneath(atlas: Atlas, voxels: Array, stated: list[str]) -> tuple[Array, Array]:
    """Find the nearest cortex of the lead's own hemisphere, since a strip may lie between both."""
    left, right = (np.array(atlas.nearest(voxels, cortex)) for cortex in CORTICES)
    nearer = "L" if left[0].mean() <= right[0].mean() else "R"
    is_left = np.array([side if side in ("L", "R") else nearer for side in stated]) == "L"
    own, other = np.where(is_left, left, right), np.where(is_left, right, left)
    distances, codes = np.where(own[0] > other[0] + _BETWEEN, other, own)
    return distances, codes.astype(int)


def _lies_on_surface(atlas: Atlas, lead: Lead, voxels: Array) -> bool:
    """Tell a straight strip from a depth lead, which may run close under the surface too."""
    shallow = np.mean(atlas.nearest(voxels, OUTSIDE)[0] <= _BESIDE) >= 0.75
    enters = np.isin(atlas.codes_at(voxels), np.r_[WHITE, NUCLEI]).any()
    return bool(shallow and (lead.spaced_like_strip or (len(voxels) > 3 and not enters)))
