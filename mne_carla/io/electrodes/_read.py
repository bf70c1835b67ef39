"""Read a lab's file of positions, check them, and label the contacts by an atlas."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from mne.utils import logger

from mne_carla._checks import check_option, suggests_options
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, log_level
from mne_carla._notices import for_channels, tell, tell_all, tell_channels, word
from mne_carla._parameters import ParameterError, spelled
from mne_carla._typing import FilePath, Verbose
from mne_carla.algorithms.geometry import FARTHEST
from mne_carla.anatomy._atlas import Atlas, read_atlas
from mne_carla.anatomy._implant import (
    FRAMES,
    Implant,
    check_axes,
    confirm_frame,
    find_frame,
    fits,
    make_implant,
    place_in_atlas,
)
from mne_carla.anatomy._outline import patient_outline
from mne_carla.core.contacts import NEAR_ORIGIN, Layout, impossible_spacing, is_usual_spacing
from mne_carla.core.limits import Limit
from mne_carla.core.names import PlainSpelling, composed
from mne_carla.io._text import read_json, require_file
from mne_carla.io.bids._contacts import contact_table
from mne_carla.io.bids._electrodes import METRES, OF_HEAD, Electrode, Electrodes, electrodes_of
from mne_carla.io.bids._run import Run
from mne_carla.io.electrodes._headers import words_of
from mne_carla.io.electrodes._listing import (
    IELVIS,
    UNNAMED,
    Listing,
    read_fcsv,
    read_ielvis,
    read_markups,
    read_pts,
)
from mne_carla.io.electrodes._spreadsheet import as_option, check_columns, read_spreadsheet

_MAX_COORDINATE_M = 0.3  # the origin may be a corner of the image
_MAX_OFF_MIDLINE_MM = 10.0  # of a scanner's origin
_CTF_SYSTEMS = ("eeglab", "eeglab-hj", "4dbti", "kityokogawa")  # BIDS's systems with CTF's axes


@fill_doc
@suggests_options
def read_electrodes(
    fname: FilePath,
    *,
    columns: Mapping[str, str] | None = None,
    atlas: FilePath | None = None,
    frame: str | None = None,
    position_unit: str | None = None,
    verbose: Verbose = None,
) -> pd.DataFrame:
    r"""Read the positions of contacts from a lab's file, and label them by an atlas.

    Parameters
    ----------
    fname : path-like
        A table as CSV, TSV, text or ``.xlsx``; a BIDS ``electrodes.tsv``; a file of iELVis, such
        as ``.LEPTO``; IntrAnat's ``.pts``; or 3D Slicer's ``.fcsv`` or ``.mrk.json``.
    columns : dict | None
        For a table, the file's name for any of ``"name"`` (or ``"lead"`` and ``"number"``),
        ``"x"``, ``"y"``, ``"z"``, ``"label"``, ``"tissue"``, ``"seizure_zone"``, ``"type"`` and
        ``"sheet"``. The others are found where they are clear; if not, the error lists the
        candidates. Of several sets of positions, the only one that fits ``atlas`` is taken.
    atlas : path-like | None
        The patient's FreeSurfer segmentation, such as ``aparc+aseg.mgz``. A subdural contact gets
        the label of the nearest cortex, and a depth contact that of its voxel. A label that
        ``columns`` names is kept. This needs the ``anatomy`` extra.
    frame : str | None
        ``"surface"`` or ``"scanner"`` for FreeSurfer's two kinds of RAS, or ``"mni"`` for a
        template. None takes the one that fits the atlas, and raises if neither or both do.
        Without an atlas, it takes what the file says.
    position_unit : str | None
        ``"mm"``, ``"cm"`` or ``"m"``. None takes the header's, or else the only one that fits.
    %(verbose)s

    Returns
    -------
    DataFrame
        A row per contact, with the columns of `read_contacts`: ``name``, ``lead``, ``number``,
        ``x``, ``y`` and ``z`` in metres, ``label``, ``tissue``, ``seizure_zone``, and the place on
        a grid. The axes point right, forward and up. ``attrs["frame"]`` names the frame, and
        ``attrs["outline"]`` holds the atlas's outline for the figures.

    See Also
    --------
    read_contacts : The same table from a BIDS dataset.
    detect_responses : Takes it as ``contacts``.
    mne_carla.viz.plot_electrodes : Draws it.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import mkdtemp
    >>> from mne_carla import read_electrodes
    >>> path = Path(mkdtemp(), "contacts.csv")
    >>> _ = path.write_text("Contact;X;Y;Z;SOZ\nA1;-21,5;-8;-20;1\nA2;-25;-8;-20;\n")
    >>> contacts = read_electrodes(path, verbose=False)
    >>> contacts[["name", "x", "seizure_zone"]].round(4).values.tolist()
    [['A1', -0.0215, True], ['A2', -0.025, False]]
    """
    with log_level(verbose):
        electrodes = load_electrodes(Path(fname), columns, atlas, frame, position_unit)
        if (spelling := PlainSpelling(electrodes.written.values())).has_clash:
            tell("positions_spelled_alike", file=Path(fname), spelling=str(spelling))
    kinds = ["ecog" if contact.subdural else "seeg" for contact in electrodes.contacts.values()]
    channels = pd.DataFrame({"name": list(electrodes.contacts), "type": kinds, "bad": False})
    return contact_table(channels, electrodes)


def load_electrodes(
    path: Path,
    columns: Mapping[str, str] | None,
    atlas: FilePath | None,
    frame: str | None,
    unit: str | None,
) -> Electrodes:
    """Do what `read_electrodes` describes."""
    columns = check_columns(columns)
    check_option("frame", frame, (None, *FRAMES, "mni"))
    check_option("position_unit", unit, (None, *METRES))
    listings = _read_listings(path, columns)
    volume = None if atlas is None else read_atlas(atlas)
    found = listings[0] if len(listings) == 1 else _choose(listings, volume, unit, path)
    if found.axes.is_titled_voxels and unit is None:
        raise ValueError(
            f"By its name or its text, {path} counts voxels, whose size and axes are not known. "
            f"Export positions in mm. If it has those, pass {spelled('position_unit', 'mm')}."
        )
    if found.of_head and volume is not None:
        raise ValueError(
            f"The positions of {path} are in a frame of the head such as SCS, whose axes follow "
            "the nose and the ears, so they do not lie in an atlas. Export those of the MRI, which "
            "Brainstorm calls World."
        )
    Limit.CHANNELS.check(len(found.contacts), path)
    unit = unit or _find_unit(found.contacts, found.unit, path)
    spelling = PlainSpelling(names := list(map(composed, found.contacts)))
    contacts = dict(zip(map(spelling.of_name, names), _in_metres(found.contacts, unit).values()))
    written = {spelling.of_name(name): name for name in names}
    spelling.tell()
    lacking = [name for name, contact in contacts.items() if not contact.is_located]
    if found.axes.has_two_spaces and frame is None:
        tell("positions_two_spaces", file=path)
    elif found.axes.remark and frame is None:
        tell("positions_space_remarked", file=path, quote=repr(found.axes.remark))
    elif found.frame == "mni" and frame is None:
        logger.info(f"By its names or titles, {path.name} is in the frame of a template.")
    if found.axes.of_head:
        logger.info(f"{path.name} has the head's axes, as in SCS. They are turned to RAS.")
    elif not (frame or found.frame or found.system or found.axes.is_oriented):
        logger.info(f"{path.name} names no frame. Its x, y, z are taken as right, forward and up.")
    source = f", from {listing(dict(found.columns).values())}" if found.columns else ""
    logger.info(f"{path.name} has {len(contacts) - len(lacking)} positions in {unit}{source}.")
    if lacking:
        logger.info(f"It has none for {listing(lacking, 20)}.")
    warn_of_positions(contacts, path)
    if volume is None:
        return replace(_located(contacts, found, frame or found.frame, path), written=written)
    if (frame or found.frame) == "mni":
        raise ValueError(
            f"The positions of {path} are those of a template, so they do not lie in a patient's "
            f"atlas. Use the patient's own. If they are that after all, or if {volume.path.name} "
            f"is the template's, pass {' or '.join(spelled('frame', name) for name in FRAMES)}."
        )
    implant = _implant_of(contacts)
    if frame:
        confirm_frame(volume, implant, frame, str(path))
    frame = frame or find_frame(volume, implant, found.frame, str(path))
    if volume.is_conformed:
        check_axes(volume, implant, str(path))
    sides = {name: contact.hemisphere[:1].upper() for name, contact in contacts.items()}
    placed = place_in_atlas(volume, implant, frame, sides)
    for name, place in placed.items():
        kept = {key: getattr(contacts[name], key) for key in ("label", "tissue") if key in columns}
        contacts[name] = replace(contacts[name], **place | kept)
    outside = [name for name, place in placed.items() if place["label"] is None]
    notices = for_channels("positions_outside_brain", outside, other_file=volume.path.name)
    if len(outside) > len(placed) / 3:
        tell_all(notices)
    elif outside:
        logger.info(word(notices))
    outline = patient_outline(volume, frame)
    return replace(_located(contacts, found, frame, path), outline=outline, written=written)


def _located(
    contacts: dict[str, Electrode], found: Listing, frame: str | None, path: Path
) -> Electrodes:
    if found.of_head:  # the axes were turned, so the file's name for them no longer holds
        return Electrodes(contacts, None, path, of_head=True)
    own = found.frame in (frame, "mni") or (frame, found.system) == ("scanner", "ACPC")
    system = (found.system if own else None) or ("ScanRAS" if frame == "scanner" else None)
    return Electrodes(contacts, system, path, frame=frame)


def _read_listings(path: Path, columns: dict[str, str]) -> list[Listing]:
    require_file(path)
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Give the file of positions in it.")
    suffix = path.suffix.lower()
    readers = {".fcsv": read_fcsv, ".json": read_markups, ".pts": read_pts}
    readers |= dict.fromkeys(IELVIS, read_ielvis)
    if suffix in readers:
        if columns:
            raise ParameterError.of("columns", f"is for tables, and {path.name} has fixed ones.")
        found, named = readers[suffix](path), UNNAMED.titled(path.stem)
        if named.of_head and not found.axes.of_head:
            raise ValueError(
                f"The name of {path} says SCS or CTF, but its format has RAS or LPS. Export the "
                "MRI's coordinates, or take that word out if it means no axes."
            )
        if named.frame and found.frame != "mni":  # the name outranks what is usual for the format
            found = replace(found, frame=named.frame, system=named.system)
        elif "acpc" in named.titles and found.frame == "scanner":
            found = replace(found, system="ACPC")
        return [replace(found, axes=named)]
    if path.name.startswith("sub-") and path.name.endswith("_electrodes.tsv"):
        return [_read_bids(path, columns)]
    return read_spreadsheet(path, columns)


def _read_bids(path: Path, columns: dict[str, str]) -> Listing:
    """Read an ``electrodes.tsv``, with the unit and the frame of its ``coordsystem.json``."""
    usual = {key: key for key in ("xyz" if "lead" in columns else ("name", *"xyz"))}
    if columns.get("x", "x") != "x":  # the sidecar does not describe other columns
        return read_spreadsheet(path, usual | columns)[0]
    stated = electrodes_of(Run.of(path))
    sidecar = read_json(stated.coordsystem) if stated.coordsystem else {}
    unit = str(sidecar.get("ieegcoordinateunits")).strip().lower()
    description = str(sidecar.get("ieegcoordinatesystemdescription"))
    is_other = str(stated.system).lower() == "other" and not stated.frame
    described = UNNAMED.titled(description)
    if not is_other and (described.doubt or described.orientations - {"ras"}):
        raise ValueError(
            f"{stated.coordsystem} names the system {stated.system}, but describes other axes: "
            f"{description[:80]!r}. Correct the description, or name the system Other."
        )
    about = f"{stated.system} {description if is_other else ''}"
    if str(stated.system).lower() in _CTF_SYSTEMS:
        about += " SCS"
    found = read_spreadsheet(path, usual | columns, f"{about} {unit}")[0]
    contacts = {
        name: own if columns else replace(stated.contacts.get(name, own), position=own.position)
        for name, own in found.contacts.items()
    }
    axes = replace(found.axes, columns=tuple(f"{axis} ({unit})" for axis in "xyz"))
    # BIDS has no unit for voxels, so a table of them may well state mm.
    is_named = {"voxel", "voxels", "pixels"} & set(words_of(f"{path.stem} {stated.system}"))
    if not axes.unit or is_named or re.search(r"(?i)voxel (ind|coord)|in voxels", about):
        axes = found.axes
    turned = description == OF_HEAD
    frame = stated.frame or found.frame
    return Listing(contacts, axes.unit, frame, stated.system, axes=axes, turned=turned)


def _choose(listings: list[Listing], atlas: Atlas | None, unit: str | None, path: Path) -> Listing:
    """Take the only set of positions that fits the patient's atlas."""

    def fitting(volume: Atlas, found: Listing) -> bool:
        try:
            own = unit or _find_unit(found.contacts, found.unit, path)
        except ValueError:
            return False
        is_possible = found.frame != "mni" and not found.axes.of_head
        return is_possible and fits(volume, _implant_of(_in_metres(found.contacts, own)))

    listings = sorted(listings, key=lambda found: found.axes.of_head)
    candidates = [found for found in listings if atlas and fitting(atlas, found)] or listings
    if len(candidates) > 1:
        options = "\n  ".join(as_option(dict(found.columns)) for found in candidates)
        raise ValueError(f"{path} has several sets of positions. Pass one of these:\n  {options}")
    return candidates[0]


def _implant_of(contacts: dict[str, Electrode]) -> Implant:
    """Gather contacts whose positions are in metres."""
    points = {name: 1e3 * contact.position for name, contact in contacts.items()}
    return make_implant(points, {name: contact.subdural for name, contact in contacts.items()})


def _in_metres(contacts: dict[str, Electrode], unit: str) -> dict[str, Electrode]:
    """Convert positions."""
    return {name: replace(c, position=c.position * METRES[unit]) for name, c in contacts.items()}


def _find_unit(contacts: dict[str, Electrode], stated: str | None, path: Path) -> str:
    """Give the one unit in which the contacts fit a head, and lie as far apart as on a lead."""
    implant = _implant_of(_in_metres(contacts, "mm"))  # which has the file's own numbers
    pitches = np.array([lead.pitch for lead in implant.leads if lead.pitch > 0])
    largest = np.abs(implant.points).max()
    units = [
        unit
        for unit, size in METRES.items()
        if largest * size <= _MAX_COORDINATE_M
        and (not len(pitches) or is_usual_spacing([*pitches * size]))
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
    implant = _implant_of(contacts)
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
    are_swapped = left and right and max(left) + max(right) < -2 * _MAX_OFF_MIDLINE_MM
    if are_swapped or (
        len(sides) >= min(2, len(implant.leads))
        and max(sides.values()) < 0
        and min(sides.values()) < -_MAX_OFF_MIDLINE_MM
    ):
        tell("positions_mirrored", file=path, leads=list(sides))


def _strays(implant: Implant) -> list[str]:
    names = []
    for lead in [lead for lead in implant.leads if len(lead.rows) > 3]:
        points = implant.points[lead.rows]
        nearest = np.sort(np.linalg.norm(points[:, None] - points, axis=2))[:, 1]
        names += [implant.names[row] for row in lead.rows[nearest > 1e3 * FARTHEST]]
    return names
