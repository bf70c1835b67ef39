"""Read ``electrodes.tsv`` and its coordinate system."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mne_carla._logging import listing, warn
from mne_carla._typing import Array
from mne_carla.io._text import Table, read_json, read_table
from mne_carla.io.bids._run import Run, entities_of
from mne_carla.io.bids._tissue import LABEL_COLUMNS, read_seizure_zone, read_tissue

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}


@dataclass(frozen=True, eq=False)
class Electrode:
    """What is known of one contact. Its position is in metres."""

    position: Array = field(default_factory=lambda: np.full(3, np.nan))
    tissue: str | None = None
    label: str | None = None
    seizure_zone: bool | None = None
    group: str = ""
    dimension: str = ""


@dataclass(frozen=True)
class Electrodes:
    """The contacts by name, and the name of their coordinate system.

    ``path`` is their table, and ``coordsystem`` the file that states its unit, if there is one.
    """

    contacts: dict[str, Electrode] = field(default_factory=dict)
    system: str | None = None
    path: Path | None = None
    coordsystem: Path | None = None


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


def read_electrodes(run: Run) -> Electrodes:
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
    path = tables[run.space] if run.space else next(iter(tables.values()))
    table, sidecar = read_table(path, "name"), coordsystem_of(run, path)
    frame = read_json(sidecar) if sidecar else {}
    columns = zip(
        _read_positions(table, frame, sidecar),
        read_tissue(table),
        [label or None for label in table.text(*LABEL_COLUMNS)],
        read_seizure_zone(table),
        table.text("group"),
        table.text("dimension"),
    )
    contacts = dict(zip(table.names(table.require("name")), (Electrode(*row) for row in columns)))
    system = frame.get("ieegcoordinatesystem") or entities_of(path.name).get("space")
    return Electrodes(contacts, system and str(system).strip(), path, sidecar)


def likely_unit(positions: Array) -> str:
    """Tell millimetres from metres: no head is a metre wide, nor an implant within a millimetre."""
    return "mm" if (np.abs(positions) > 1).any() else "m"


def _read_positions(table: Table, frame: dict[str, Any], sidecar: Path | None) -> Array:
    positions = np.column_stack([table.numbers(axis) for axis in "xyz"])
    positions[(positions == 0).all(axis=1)] = np.nan  # how some exporters write "unknown"
    unit, likely = str(frame.get("ieegcoordinateunits", "")).strip().lower(), likely_unit(positions)
    if unit == "pixels":
        return np.full_like(positions, np.nan)
    if unit == "m" and likely == "mm":
        warn(
            f"{sidecar} says metres, but no head is that large. Reading the positions as mm. "
            "Correct its iEEGCoordinateUnits."
        )
    return positions * _METRES[unit if unit in ("cm", "mm") else likely]
