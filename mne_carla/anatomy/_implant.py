"""Place a patient's contacts in an atlas: their leads, frame and labels. Lengths are in mm.

An atlas has two frames, surface and scanner RAS, which lie centimetres apart. The wrong one puts
contacts outside the brain, and sinks grids in it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mne.utils import logger

from mne_carla._notices import tell
from mne_carla._parameters import spelled
from mne_carla._typing import Array
from mne_carla.algorithms.geometry import pitch_of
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
from mne_carla.core.contacts import Layout

FRAMES = ("surface", "scanner")
_MAX_DEPTH_BEND_MM = 3.5  # the median distance of a depth lead's contacts from a line
_MIN_STRIP_PITCH_MM = 7.5  # most strips have 10, and most depth leads 5 or less
_MAX_MISFIT_MM = 2.0  # real positions have about 1
_MIN_SHARE_INSIDE = 0.75  # of a depth lead's contacts; its last ones may lie in the bolt
_STRIP_HEIGHT_MM = 3.0  # by which a strip may lie outside the cerebrum
_MIN_MARGIN_MM = 1.2  # by which ten contacts must fit one frame better; more of them need less
_SAME_FRAME_MM = 1.0  # within this, the two frames are one
_MAX_SUBDURAL_MM = 10.0  # from a subdural contact to its cortex, since the brain shifts
_MAX_DEPTH_MM = 2.0  # from a depth contact to its tissue
_OTHER_SIDE_MM = 5.0  # by which the other hemisphere must be nearer
_OTHER_AXES = {"as LPS": (-1, -1, 1), "with left and right swapped": (-1, 1, 1)}
_TISSUES = {
    "gray": np.r_[CORTEX, CEREBELLAR_GRAY],
    "white": np.r_[WHITE, CEREBELLAR_WHITE],
    "subcortical": NUCLEI,
}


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
        return self.subdural is None and self.pitch > _MIN_STRIP_PITCH_MM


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
        if stated is None and _bend(positions[rows]) > _MAX_DEPTH_BEND_MM:
            stated = True
        leads.append(Lead(str(lead), rows, pitch_of(numbered), stated))
    return Implant(names, positions, leads)


def _bend(points: Array) -> float:
    centred = points - points.mean(axis=0)
    along = np.linalg.svd(centred)[2][0]
    return float(np.median(np.linalg.norm(centred - np.outer(centred @ along, along), axis=1)))


def misfit(atlas: Atlas, implant: Implant, frame: str) -> float:
    """Give the contacts' mean distance in mm from where such contacts can lie.

    That is on the cortex's surface for subdural leads, and within the cerebrum for the others.
    """
    voxels, distances = atlas.voxels(implant.points, frame), []
    for lead in implant.leads:
        own = voxels[lead.rows]
        if lead.subdural:
            distances += [np.maximum(*(atlas.nearest(own, c)[0] for c in (CORTEX, OUTSIDE)))]
        else:
            nearest = np.sort(atlas.nearest(own, CEREBRUM)[0])
            if lead.spaced_like_strip:
                nearest = (nearest - _STRIP_HEIGHT_MM).clip(0)
            distances += [nearest[: int(np.ceil(_MIN_SHARE_INSIDE * len(own)))]]
    return float(np.concatenate(distances).mean())


def fits(atlas: Atlas, implant: Implant) -> bool:
    """Tell whether the contacts fit the brain in either frame."""
    return _least_misfit(atlas, implant) <= _MAX_MISFIT_MM


def _least_misfit(atlas: Atlas, implant: Implant, signs: tuple[int, ...] = (1, 1, 1)) -> float:
    turned = replace(implant, points=implant.points * signs)
    return min(misfit(atlas, turned, frame) for frame in FRAMES)


def check_axes(atlas: Atlas, implant: Implant, source: str) -> None:
    """Warn if the contacts fit clearly better with other axes, whatever their file says."""
    own = _least_misfit(atlas, implant)
    for axes, signs in _OTHER_AXES.items():
        other = _least_misfit(atlas, implant, signs)
        if _clear_best({"as they are": own, axes: other}, implant) == axes:
            tell("positions_fit_turned", file=source, axes=axes, misfit=own, turned=other)
            return


def confirm_frame(atlas: Atlas, implant: Implant, frame: str, source: str) -> None:
    """Warn if a user's frame does not fit, or if the other fits clearly better."""
    misfits = {name: misfit(atlas, implant, name) for name in FRAMES}
    if frame == "surface" and not atlas.is_conformed:
        tell("atlas_not_conformed", file=source, other_file=atlas.path.name, frame=frame)
    elif misfits[frame] > _MAX_MISFIT_MM or _clear_best(misfits, implant) not in (None, frame):
        tell(
            "frame_fits_poorly",
            file=source,
            other_file=atlas.path.name,
            frame=frame,
            misfits=_described(misfits),
        )


def find_frame(atlas: Atlas, implant: Implant, stated: str | None, source: str) -> str:
    """Give the frame that fits. The one that the file has ``stated`` only settles a tie."""
    misfits = {frame: misfit(atlas, implant, frame) for frame in FRAMES}
    choices = " or ".join(spelled("frame", frame) for frame in FRAMES)
    if not atlas.is_conformed:
        return _scanner_frame(atlas, misfits, _clear_best(misfits, implant), stated, source)
    if min(misfits.values()) > _MAX_MISFIT_MM:
        remedy = (
            "Check that both files are of one patient and one MRI, and that the positions are not "
            "those of a template or of voxels."
        )
        if _least_misfit(atlas, implant, _OTHER_AXES["as LPS"]) <= _MAX_MISFIT_MM:
            remedy = "They would fit as LPS. If they are, change the signs of x and y."
        raise ValueError(
            f"The positions of {source} do not fit the brain of {atlas.path}: "
            f"{_described(misfits)}. {remedy} To use them all the same, pass {choices}."
        )
    best = _clear_best(misfits, implant)
    places = [atlas.voxels(implant.points, frame) * atlas.sizes for frame in FRAMES]
    apart = np.linalg.norm(places[0] - places[1], axis=1).max()
    if best is None and stated is None and apart > _SAME_FRAME_MM:
        raise ValueError(
            f"The positions of {source} fit {atlas.path} in both of its frames, which lie "
            f"{apart:.0f} mm apart: {_described(misfits)}. Pass {choices}. FreeSurfer's tkreg RAS "
            "and iELVis are surface RAS; 3D Slicer, ITK-SNAP and SPM give scanner RAS."
        )
    frame = best or stated or FRAMES[0]
    if stated not in (None, frame):
        tell(
            "frame_not_as_stated",
            file=source,
            stated=stated,
            frame=frame,
            misfits=_described(misfits),
        )
    logger.info(f"The positions of {source} are in {frame} RAS: {_described(misfits)}.")
    return frame


def _scanner_frame(
    atlas: Atlas, misfits: dict[str, float], best: str | None, stated: str | None, source: str
) -> str:
    """Give the one frame that a volume on another grid than FreeSurfer's has, if that may be it."""
    if "surface" in (stated, best) or misfits["scanner"] > _MAX_MISFIT_MM:
        raise ValueError(
            f"{atlas.path} is tilted, cropped or resampled, so it has only scanner RAS, and the "
            f"positions of {source} do not seem to be in that. Give the aparc+aseg.mgz that "
            f"FreeSurfer wrote. If they are, pass {spelled('frame', 'scanner')}."
        )
    if stated is None:
        tell("atlas_not_conformed", file=source, other_file=atlas.path.name, frame="scanner")
    return "scanner"


def _clear_best(misfits: dict[str, float], implant: Implant) -> str | None:
    better, worse = sorted(misfits, key=misfits.__getitem__)
    margin = _MIN_MARGIN_MM / np.sqrt(len(implant.names) / 10)
    return better if misfits[worse] > max(2 * misfits[better], misfits[better] + margin) else None


def _described(misfits: dict[str, float]) -> str:
    surface, scanner = (misfits[frame] for frame in FRAMES)
    return (
        f"on average, contacts lie {surface:.1f} mm out of place as surface RAS, and "
        f"{scanner:.1f} mm as scanner RAS"
    )


def place_in_atlas(
    atlas: Atlas, implant: Implant, frame: str, sides: dict[str, str]
) -> dict[str, dict[str, Any]]:
    """Give a subdural contact the nearest cortex, and a depth contact the voxel that it lies in.

    ``sides`` has L or R for the contacts whose file states their hemisphere. Outside the brain, a
    contact has no ``label``, and its ``tissue`` is "other".
    """
    voxels, placed = atlas.voxels(implant.points, frame), {}
    for lead in implant.leads:
        own = voxels[lead.rows]
        subdural = _lies_on_surface(atlas, lead, own) if lead.subdural is None else lead.subdural
        stated = [sides[implant.names[row]] for row in lead.rows]
        distances, codes = (
            _nearest_cortex(atlas, own, stated) if subdural else atlas.nearest(own, CEREBRUM)
        )
        codes = np.where(distances <= (_MAX_SUBDURAL_MM if subdural else _MAX_DEPTH_MM), codes, 0)
        if not subdural:
            codes = np.where(within := atlas.codes_at(own), within, codes)
        for row, code in zip(lead.rows, codes):
            tissue = next((name for name, kinds in _TISSUES.items() if code in kinds), "other")
            label = label_names()[code] if code else None
            placed[implant.names[row]] = {"label": label, "tissue": tissue, "subdural": subdural}
    return placed


def _nearest_cortex(atlas: Atlas, voxels: Array, stated: list[str]) -> tuple[Array, Array]:
    """Find the nearest cortex of the lead's own hemisphere, since a strip may lie between both."""
    left, right = (np.array(atlas.nearest(voxels, cortex)) for cortex in CORTICES)
    nearer = "L" if left[0].mean() <= right[0].mean() else "R"
    is_left = np.array([side if side in ("L", "R") else nearer for side in stated]) == "L"
    own, other = np.where(is_left, left, right), np.where(is_left, right, left)
    distances, codes = np.where(own[0] > other[0] + _OTHER_SIDE_MM, other, own)
    return distances, codes.astype(int)


def _lies_on_surface(atlas: Atlas, lead: Lead, voxels: Array) -> bool:
    """Tell a straight strip from a depth lead, which may run close under the surface too."""
    shallow = np.mean(atlas.nearest(voxels, OUTSIDE)[0] <= _MAX_DEPTH_MM) >= 0.75
    enters = np.isin(atlas.codes_at(voxels), np.r_[WHITE, NUCLEI]).any()
    return bool(shallow and (lead.spaced_like_strip or (len(voxels) > 3 and not enters)))
