"""Read ``electrodes.tsv``: positions and their system, tissue, labels and seizure zone."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np
from mne_bids.config import BIDS_STANDARD_TEMPLATE_COORDINATE_SYSTEMS

from mne_carla._logging import listing
from mne_carla._notices import tell
from mne_carla._typing import Array
from mne_carla.io._text import Table, read_json, read_table, read_text
from mne_carla.io.bids._run import Run, entities_of

LABEL_COLUMNS = (
    "Destrieux_label_text",
    "DKTatlas_label_text",
    "anatomical_label",
    "region",
    "label",
)
_YES, _NO = {"yes", "1", "1.0", "true", "y"}, {"no", "0", "0.0", "false", "n"}
_FLAGS = {
    "subcortical": ("hippocampus", "amygdala"),
    "gray": ("graymatter", "greymatter", "GM"),
    "white": ("whitematter", "WM"),
    "other": ("csf", "screw"),
}
_NUCLEI = "hippocamp|amygdal|thalam|putamen|caudate|pallidum|accumbens|ventral.?dc"
_LABELS = {  # the first that matches
    "mixed": r"^(?=.*\b(gr[ae]y|gm)\b).*\b(white|wm)\b",
    "mixed nucleus": rf"^(?=.*({_NUCLEI}))(?=.*/).*\b(white|wm)\b",
    "unknown": r"\b(no|non|not)\b",
    "white": r"white|(^|[^a-z])wm([^a-z]|$)|corpus.?callosum|^cc_",
    "other": r"ventricle|lat.vent|csf|choroid|vessel|^outside|^other$",
    # These lie beside a nucleus, and are named after it.
    "cortex": r"(para|peri)[\s_-]?(hipp|amygd)|hippocampal[\s_-]gyrus|(ento|peri)rhin|piriform",
    "nucleus": rf"subcort|^([lru]h[_-])?({_NUCLEI})[a-z]*$",
    "gray": r"^([lru]h|ctx)[ _-]|^(g|s|g&s|pole|lat_fis)[_-]|cortex|gr[ae]y|^gm$|gyrus|sulcus",
    "subcortical": _NUCLEI,
}
_NEIGHBOUR = re.compile(r"\b(near|next to|adjacent|close to|beside|bordering)\b[^,;)]*")
TISSUE_COLUMNS = ("tissue", *(name for names in _FLAGS.values() for name in names))
_TISSUES = {"mixed": "gray", "cortex": "gray", "unknown": None}
_TISSUES |= dict.fromkeys(["mixed nucleus", "nucleus"], "subcortical")
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
# BIDS has no name for these frames, so their descriptions tell them.
DESCRIPTIONS = {
    "surface": "FreeSurfer's surface RAS (tkreg RAS) of the participant's MRI.",
    "mni": "An MNI template; the source of the positions does not say which.",
}
OF_HEAD = "A frame that the nose and the ears set, turned to point right, forward and up."
# How the names of templates start. All are drawn in MNI152.
_TEMPLATES = ("mni", "icbm", "ixi", *map(str.lower, BIDS_STANDARD_TEMPLATE_COORDINATE_SYSTEMS))


@dataclass(frozen=True, eq=False)
class Electrode:
    """What is known of one contact. Its position is in metres."""

    position: Array = field(default_factory=lambda: np.full(3, np.nan))
    tissue: str | None = None
    label: str | None = None
    seizure_zone: bool | None = None
    group: str = ""
    dimension: str = ""
    subdural: bool | None = None
    hemisphere: str = ""

    @property
    def is_located(self) -> bool:
        """Whether it has a position."""
        return bool(np.isfinite(self.position).all())

    @property
    def is_described(self) -> bool:
        """Whether anything is known of where it lies."""
        known = self.label, self.tissue, self.seizure_zone, self.group, self.dimension
        return self.is_located or any(known)


@dataclass(frozen=True)
class Electrodes:
    """The contacts by name, and the name of their coordinate system.

    ``path`` is their table, and ``coordsystem`` the file that states its unit, if there is one.
    ``frame`` is "surface", "scanner" or "mni" if that is known, and ``outline`` is the brain's.
    """

    contacts: dict[str, Electrode] = field(default_factory=dict)
    system: str | None = None
    path: Path | None = None
    coordsystem: Path | None = None
    frame: str | None = None
    outline: str | None = None
    of_head: bool = False  # whether they were in a frame such as SCS, which lies in no atlas
    written: dict[str, str] = field(default_factory=dict)  # each name as a lab's file has it


def electrode_tables(run: Run) -> dict[str | None, Path]:
    """Find the run's ``electrodes.tsv`` in each space, the preferred one first."""
    found: dict[str | None, Path] = {}
    for path in run.candidates("electrodes.tsv", free=("space",)):
        found.setdefault(entities_of(path.name).get("space"), path)
    return found


def coordsystem_of(run: Run, table: Path) -> Path | None:
    """Find the ``coordsystem.json`` of an ``electrodes.tsv``: beside it, or inherited."""
    beside = table.with_name(table.name.replace("electrodes.tsv", "coordsystem.json"))
    space = entities_of(table.name).get("space")
    inherited = [
        path
        for path in run.candidates("coordsystem.json", free=("space",))
        if entities_of(path.name).get("space") == space
    ]
    return next((path for path in [beside, *inherited] if path != table and path.exists()), None)


def electrodes_of(run: Run) -> Electrodes:
    """Read the contacts in the run's chosen space."""
    tables = electrode_tables(run)
    if run.given is not None and run.given.name.endswith("electrodes.tsv"):
        tables = {entities_of(run.given.name).get("space"): run.given}
    if run.space is not None and run.space not in tables:
        raise ValueError(
            f"{run.stem} has no electrodes.tsv in space {run.space!r}. Its spaces are: "
            f"{listing(space or 'one without a label' for space in tables) or 'none'}."
        )
    if not tables:
        return Electrodes()
    paths = [tables[run.space]] if run.space else list(tables.values())
    # A conversion leaves a table of names alone, which must not hide one that was added.
    path = next(filter(_is_filled, paths), paths[0]) if len(paths) > 1 else paths[0]
    table, sidecar = read_table(path, "name"), coordsystem_of(run, path)
    stated = read_json(sidecar) if sidecar else {}
    positions = _read_positions(table, stated, sidecar)
    contacts = dict(zip(table.names(table.require("name")), describe_rows(table, positions)))
    system = stated.get("ieegcoordinatesystem") or entities_of(path.name).get("space")
    system = system and str(system).strip()
    frame = frame_of(system, stated.get("ieegcoordinatesystemdescription"))
    frame = frame or frame_of(entities_of(path.name).get("space"))
    outline = outline_path(run)
    has_outline = "brainoutline" in stated and outline.exists()
    return Electrodes(
        contacts, system, path, sidecar, frame, read_text(outline) if has_outline else None
    )


def _is_filled(path: Path) -> bool:
    return bool(((read_table(path, "name").cells != "").sum(axis=1) > 1).any())


def _read_positions(table: Table, frame: dict[str, Any], sidecar: Path | None) -> Array:
    positions = np.column_stack([table.numbers(axis) for axis in "xyz"])
    positions = whole_positions(positions, lambda k: f"{table.source}, line {table.cells.index[k]}")
    unit, likely = str(frame.get("ieegcoordinateunits", "")).strip().lower(), likely_unit(positions)
    if unit == "pixels":
        return np.full_like(positions, np.nan)
    if unit == "m" and likely == "mm":
        tell("positions_not_metres", file=sidecar)
    return positions * METRES[unit if unit in ("cm", "mm") else likely]


def likely_unit(positions: Array) -> str:
    """Tell millimetres from metres: no head is a metre wide, nor an implant within a millimetre."""
    return "mm" if (np.abs(positions) > 1).any() else "m"


def whole_positions(positions: Array, where: Callable[[int], str]) -> Array:
    """Make unknown the rows that lack a coordinate, and those of zeros, which mean the same."""
    is_given, is_whole = np.nan_to_num(positions).any(axis=1), np.isfinite(positions).all(axis=1)
    if (is_partial := is_given & ~is_whole).any():
        tell("position_incomplete", file=where(int(is_partial.argmax())))
    return np.where(np.reshape(is_given & is_whole, (-1, 1)), positions, np.nan)


def frame_of(system: str | None, description: Any = None) -> str | None:
    """Tell the frame from the name and the description of a BIDS coordinate system."""
    for frame, text in DESCRIPTIONS.items():
        if description == text:
            return frame
    if str(system).lower().startswith(_TEMPLATES):
        return "mni"
    return "scanner" if system == "ScanRAS" else None


def session_stem(run: Run) -> str:
    """Name what the runs of a session share, without suffix."""
    return "_".join(
        f"{key}-{label}" for key, label in run.entities.items() if key in ("sub", "ses")
    )


def outline_path(run: Run) -> Path:
    """Name the file that holds the outline of the participant's brain."""
    return run.levels[-1] / "sourcedata" / "anatomy" / f"{session_stem(run)}_outline.json"


def describe_rows(table: Table, positions: Array) -> list[Electrode]:
    """Describe the contact of each row, from the columns that BIDS datasets use."""
    kinds = (table.text("type") + " " + table.text("group")).str.lower()
    columns = zip(
        positions,
        _read_tissue(table),
        [normalize("NFC", label) or None for label in table.text(*LABEL_COLUMNS)],
        _read_seizure_zone(table),
        table.text("group"),
        table.text("dimension"),
        map(is_subdural, kinds),
        table.text("hemisphere"),
    )
    return [Electrode(*row) for row in columns]


def is_subdural(kind: str) -> bool | None:
    """Tell from words such as "grid" or "depth" whether a contact lies on the brain."""
    words = set(kind.lower().split())
    if words & {"grid", "strip", "ecog", "subdural", "surface"}:
        return True
    return False if words & {"depth", "seeg", "dbs"} else None


def _read_yes_no(table: Table, *columns: str) -> list[bool | None]:
    """Read a yes/no column."""
    cells = table.text(*columns).str.lower()
    return [True if cell in _YES else False if cell in _NO else None for cell in cells]


def tissue_of_label(label: str) -> str | None:
    """Class a FreeSurfer label as gray, white, subcortical or other; None if it is unknown."""
    label = _NEIGHBOUR.sub("", label.lower())
    found = (name for name, rule in _LABELS.items() if re.search(rule, label))
    return next((_TISSUES.get(name, name) for name in found), None)


def _read_tissue(table: Table) -> list[str | None]:
    """Give each contact's tissue. Yes/no columns outrank an atlas label; gray outranks white."""
    marked = {
        tissue: [_read_yes_no(table, name) for name in names] for tissue, names in _FLAGS.items()
    }
    return [
        next((tissue for tissue, columns in marked.items() if any(c[k] for c in columns)), None)
        or tissue_of_label(label)
        for k, label in enumerate(table.text("tissue", *LABEL_COLUMNS))
    ]


def lists_soz(cell: str) -> bool:
    """Tell whether SOZ is among the zones that a cell lists, as it is not in "near SOZ"."""
    items = re.split(r"[,;/&(]| \+ | and ", re.sub(r"\w+zone\b|resected", ",", cell.lower()))
    return any(item.strip() in ("soz", "in soz") for item in items)


def _read_seizure_zone(table: Table) -> list[bool | None]:
    """Tell whether each contact is in the seizure onset zone; None without such a column."""
    if table.find("seizure_zone"):
        return [cell.lower() in _YES or lists_soz(cell) for cell in table.text("seizure_zone")]
    return _read_yes_no(table, "soz")
