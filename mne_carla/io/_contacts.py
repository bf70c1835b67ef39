"""Read what the sidecars say about each channel."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mne_carla._checks import suggests_options
from mne_carla._logging import listing, warn
from mne_carla.contacts import Layout, Names, number_repeats
from mne_carla.io._run import Run, RunPath, entities_of
from mne_carla.io._text import Table, read_json, read_table
from mne_carla.io._tissue import LABEL_COLUMNS, read_seizure_zone, read_tissue
from mne_carla.sites import INTRACRANIAL

_TYPES = {name: name for name in (*INTRACRANIAL, "eeg", "ecg", "eog", "emg", "resp")}
_TYPES |= {"trig": "stim", "ekg": "ecg", "heog": "eog", "veog": "eog"}
_OTHER_TYPES = (
    "misc",
    "other",
    "ref",
    "adc",
    "dac",
    "audio",
    "pd",
    "eyegaze",
    "pupil",
    "sysclock",
    "ppg",
    "gsr",
    "temp",
)
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_COLUMNS = {
    "name": str,
    "type": str,
    "bad": bool,
    "lead": object,
    "number": "Int64",
    "part": "Int64",
    "row": "Int64",
    "column": "Int64",
    "n_rows": "Int64",
    "n_columns": "Int64",
    "bipolar": bool,
    "headbox": object,
    "tissue": object,
    "label": object,
    "seizure_zone": "boolean",
    "x": float,
    "y": float,
    "z": float,
}


@suggests_options
def read_contacts(path: RunPath | Run, *, space: str | None = None) -> pd.DataFrame:
    """Read the table of a run's channels and contacts. No signal file is needed.

    Parameters
    ----------
    path : BIDSPath | path-like
        The run, or any of its files, such as ``channels.tsv`` or ``electrodes.tsv``.
    space : str | None
        The ``space-`` label of the ``electrodes.tsv`` to use, if there are several. None prefers
        the one without a label.

    Returns
    -------
    DataFrame
        A row per channel, in the order of ``channels.tsv``; what is unknown is missing.

        ``name``, ``type``, ``bad``
            As in MNE.
        ``lead``, ``number``
            From the name; for a bipolar channel, those of its first contact.
        ``part``, ``row``, ``column``, ``n_rows``, ``n_columns``
            The place on the lead from 0, and the lead's shape. A shaft is one row; ``part``
            counts the grids that share a name.
        ``bipolar``
            Whether the channel is the difference of two contacts.
        ``headbox``, ``label``, ``seizure_zone``
            The amplifier box, the atlas label, and whether it is in the seizure onset zone.
        ``tissue``
            ``"gray"``, ``"white"``, ``"subcortical"`` or ``"other"``.
        ``x``, ``y``, ``z``
            In metres; the midpoint for a bipolar channel. ``attrs["space"]`` names their system.
    """
    run = Run.of(path)
    return describe_channels(run, read_channels(run), space or getattr(path, "space", None))


def read_channels(run: Run) -> pd.DataFrame | None:
    """Read ``channels.tsv``: name, MNE type, bad, units and headbox. None if there is none."""
    table = run.table("channels")
    if table is None:
        return None
    names = list(table.cells[table.require("name")])
    if "" in names:
        line = table.cells.index[names.index("")]
        raise ValueError(f"{table.source}, line {line}: the channel has no name. Name it.")
    status = table.text("status").str.lower()
    if strange := sorted(set(status) - {"good", "bad", ""}):
        raise ValueError(
            f"{table.source}: status must be good, bad or n/a, not {listing(strange)}."
        )
    kinds = table.cells[table.require("type")]
    if strange := sorted({kind for kind in kinds if kind.lower() not in (*_TYPES, *_OTHER_TYPES)}):
        warn(f"{table.source}: {listing(strange)} is no BIDS channel type; such channels are misc.")
    return pd.DataFrame(
        {
            "name": number_repeats(names),
            "type": [_TYPES.get(kind.lower(), "misc") for kind in kinds],
            "bad": (status == "bad").to_numpy(),
            "units": table.text("units", "unit").to_numpy(),
            "headbox": [box or None for box in table.text("headbox")],
        }
    )


def describe_channels(run: Run, channels: pd.DataFrame | None, space: str | None) -> pd.DataFrame:
    """Join the channels with ``electrodes.tsv`` and the grid shapes."""
    electrodes, system = read_electrodes(run, space)
    if channels is None:
        if not electrodes:
            raise FileNotFoundError(
                f"{run.folder / run.stem} has no channels.tsv or electrodes.tsv."
            )
        channels = pd.DataFrame({"name": list(electrodes), "type": "seeg", "bad": False})
    rows = channels.to_dict("records")
    intracranial = [row for row in rows if row["type"] in INTRACRANIAL]
    layout, spelling = Layout([row["name"] for row in intracranial]), Names(electrodes)
    leads: dict[str, list[dict[str, Any]]] = {}
    for row in intracranial:
        name = row["name"]
        members = (name,) if name in electrodes else layout.members[name]
        row.update(_merge([electrodes.get(spelling.find(c) or "", {}) for c in members]))
        row.update(lead=layout.lead(name), bipolar=len(layout.members[name]) == 2)
        if place := layout.place(name):
            row.update(number=place.column + 1)
            leads.setdefault(row["lead"].casefold(), []).append(row)
    wanted = [*layout.ch_names, *(name for pair in layout.members.values() for name in pair)]
    if electrodes and wanted and not any(map(spelling.find, wanted)):
        warn(
            f"The electrodes.tsv of {run.stem} names none of its channels, so they have no "
            "position or tissue."
        )
    groups = str(run.sidecar("ieeg").get("ieegelectrodegroups", ""))
    shapes = {m[1].strip().casefold(): m[2] for m in re.finditer(r"([^;:,\[\]]+)\[(.*?)\]", groups)}
    for lead, contacts in leads.items():
        _place_on_grid(contacts, shapes.get(lead, ""))
    table = pd.DataFrame([{"bipolar": False, **row} for row in rows], columns=list(_COLUMNS))
    table = table.astype(_COLUMNS)
    table.attrs["space"] = system
    return table


def _merge(contacts: list[dict[str, Any]]) -> dict[str, Any]:
    """Describe a channel by its one or two contacts."""
    merged: dict[str, Any] = {}
    for key in ("tissue", "label", "seizure_zone"):
        values = [contact.get(key) for contact in contacts]
        merged[key] = values[0] if len(set(values)) == 1 else None
    if any(contact.get("seizure_zone") for contact in contacts):
        merged["seizure_zone"] = True
    for axis in "xyz":
        merged[axis] = np.mean([contact.get(axis, np.nan) for contact in contacts])
    return merged


def _place_on_grid(contacts: list[dict[str, Any]], shapes: str) -> None:
    """Give each contact of a lead its row and column. Numbers run along rows, grid after grid."""
    for contact in contacts:
        last = max(other["number"] for other in contacts)
        contact.update(part=0, row=0, column=contact["number"] - 1, n_rows=1, n_columns=last)
    grids = [(int(a), int(b)) for a, b in re.findall(r"(\d+)\s*[xX×]\s*(\d+)", shapes)]
    if not grids and contacts[0]["type"] == "ecog":
        grids = _infer_grid(contacts)
    if len(grids) < 2 and (not grids or min(grids[0]) < 2):
        return
    for contact in contacts:  # until a grid claims it
        contact.update(part=len(grids))
    first, numbers = 1, [contact["number"] for contact in contacts]
    if max(numbers) > sum(a * b for a, b in grids):  # the count goes on from another lead
        first += (min(numbers) - 1) // max(grids[0]) * max(grids[0])
    for part, (n_rows, n_columns) in enumerate(grids):
        members = {c["number"] - first: c for c in contacts}
        members = {k: c for k, c in members.items() if 0 <= k < n_rows * n_columns}
        if n_columns == 1 or _stride(members, n_rows) < _stride(members, n_columns):
            n_rows, n_columns = n_columns, n_rows
        for k, contact in members.items():
            row, column = divmod(k, n_columns)
            contact.update(part=part, row=row, column=column, n_rows=n_rows, n_columns=n_columns)
        first += n_rows * n_columns


def _infer_grid(contacts: list[dict[str, Any]]) -> list[tuple[int, int]]:
    """Find the shape of a grid from its positions, which jump where a new row starts."""
    members = {contact["number"] - 1: contact for contact in contacts}
    size = max(members) + 1
    strides = {n: _stride(members, n) for n in range(2, size // 2 + 1)}
    closer = [n for n, stride in strides.items() if stride < 0.8 * _stride(members, size)]
    if not closer:
        return []
    n_columns = min(closer, key=strides.__getitem__)
    return [(-(-size // n_columns), n_columns)]


def _stride(members: dict[int, dict[str, Any]], n_columns: int) -> float:
    """Measure how far apart the neighbours would be in rows of this length; NaN if unknown."""
    points = {k: np.array([c["x"], c["y"], c["z"]]) for k, c in members.items()}
    pairs = [(k, k + n_columns) for k in points] + [
        (k, k + 1) for k in points if (k + 1) % n_columns
    ]
    steps = [np.linalg.norm(points[a] - points[b]) for a, b in pairs if b in points]
    known = [step for step in steps if np.isfinite(step)]
    return float(np.mean(known)) if known and n_columns > 1 else np.nan


def read_electrodes(run: Run, space: str | None) -> tuple[dict[str, dict[str, Any]], str | None]:
    """Read ``electrodes.tsv`` by contact, and name its coordinate system."""
    paths = run.candidates("electrodes.tsv", free=("space",))
    if run.given is not None and run.given.name.endswith("electrodes.tsv"):
        paths = [run.given]
    if space is not None:
        spaces = [entities_of(path.name).get("space") for path in paths]
        if space not in spaces:
            raise ValueError(
                f"{run.stem} has no electrodes.tsv in space {space!r}, only in {spaces}."
            )
        paths = [paths[spaces.index(space)]]
    if not paths:
        return {}, None
    table = read_table(paths[0])
    names = table.cells[table.require("name")]
    system, positions = _read_positions(table, paths[0])
    labels = [label or None for label in table.text(*LABEL_COLUMNS)]
    rows = zip(names, read_tissue(table), labels, read_seizure_zone(table), positions)
    return {
        name: {"tissue": tissue, "label": label, "seizure_zone": zone, **dict(zip("xyz", xyz))}
        for name, tissue, label, zone, xyz in rows
    }, system


def _read_positions(table: Table, path: Path) -> tuple[str | None, Any]:
    positions = np.column_stack([table.numbers(axis) for axis in "xyz"])
    positions[(positions == 0).all(axis=1)] = np.nan  # how some exporters write "unknown"
    sidecar = path.with_name(path.name.replace("electrodes.tsv", "coordsystem.json"))
    frame = read_json(sidecar) if sidecar != path and sidecar.exists() else {}
    unit = str(frame.get("ieegcoordinateunits", "")).strip().lower()
    system = frame.get("ieegcoordinatesystem") or entities_of(path.name).get("space")
    if unit == "pixels" or not np.isfinite(positions).any():
        return system, np.full_like(positions, np.nan)
    # A head is never over a metre wide, nor an implant under a millimetre from the origin.
    likely = "mm" if np.nanmax(np.abs(positions)) > 1 else "m"
    if unit == "m" and likely == "mm":
        warn(f"{sidecar} says metres, but no head is that large. Reading the positions as mm.")
    return system, positions * _METRES[unit if unit in ("cm", "mm") else likely]
