"""Add a lab's positions to a converted run, as its session's ``electrodes.tsv``."""

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import pandas as pd
from mne.utils import logger

from mne_carla._files import digest, remove, write_json, write_text
from mne_carla._logging import listing, warn
from mne_carla._notices import tell_all
from mne_carla._parameters import advice, spelled
from mne_carla.anatomy._matching import unmatched_contacts
from mne_carla.conversion._job import Conversion
from mne_carla.core.columns import Column
from mne_carla.core.names import Names, PlainSpelling, is_numbered
from mne_carla.core.sites import recorded_layout
from mne_carla.core.tables import describe, write_tsv
from mne_carla.io._text import Table, read_json, read_table, read_text
from mne_carla.io.bids._contacts import check_names
from mne_carla.io.bids._electrodes import (
    DESCRIPTIONS,
    LABEL_COLUMNS,
    OF_HEAD,
    TISSUE_COLUMNS,
    Electrodes,
    electrodes_of,
    outline_path,
    session_stem,
)
from mne_carla.io.bids._run import list_runs
from mne_carla.io.electrodes._read import load_electrodes

_COLUMNS = {
    "anatomical_label": Column("string", "The structure that the contact records from."),
    "tissue": Column("string", "gray, white, subcortical or other."),
    "soz": Column("string", "Whether the contact is in the seizure onset zone: yes or no."),
}
# The columns that would outrank each of those when the table is read.
_OUTRANKED_BY = {
    "anatomical_label": LABEL_COLUMNS,
    "tissue": TISSUE_COLUMNS,
    "soz": ("seizure_zone",),
}


def read_positions(job: Conversion) -> Electrodes | None:
    """Read the lab's file or, for an atlas that comes later, the dataset's own table."""
    path = job.electrodes
    if path is None and job.atlas is not None:
        stored = electrodes_of(job.run)
        if any(contact.is_located for contact in stored.contacts.values()):
            path = stored.path
    if path is None:
        options = ("atlas", "columns", "frame", "position_unit")
        if idle := [spelled(name) for name in options if getattr(job, name)]:
            remedy = advice("electrodes", "--electrodes FILE")
            raise ValueError(f"{idle[0]} needs the contacts' positions. Add {remedy}.")
        return None
    return load_electrodes(path, job.columns, job.atlas, job.frame, job.position_unit)


def _spelled_as(export: PlainSpelling, electrodes: Electrodes) -> Electrodes:
    """Spell the leads as the export does, which depends on its other leads and their order."""
    own = {lead.casefold(): plain for lead, plain in export.leads.items()}
    listed = PlainSpelling(electrodes.written.values())
    listed.leads = {lead: own.get(lead.casefold(), plain) for lead, plain in listed.leads.items()}
    listed.leads |= {lead: export.leads[lead] for lead in listed.leads.keys() & export.leads.keys()}
    names = {name: listed.of_name(written) for name, written in electrodes.written.items()}
    taken = {plain.casefold() for plain in own.values()}
    clashes = [
        a for a, b in listed.leads.items() if a.casefold() not in own and b.casefold() in taken
    ]
    if clashes or len(set(names.values())) < len(names):
        raise ValueError(
            f"{electrodes.path} has other leads than the export, and some are alike in plain "
            f"letters. Name its leads as the export's become, where {export}."
        )
    return replace(electrodes, contacts={names[k]: own for k, own in electrodes.contacts.items()})


def match_channels(
    electrodes: Electrodes, raw: mne.io.BaseRaw, spelling: PlainSpelling, job: Conversion
) -> Electrodes:
    """Spell the contacts as the channels are, and name those on either side that have no match.

    A position without a channel is kept for other runs, if it is named like a contact.
    """
    electrodes = _spelled_as(spelling, electrodes)
    layout, source = recorded_layout(raw.info), str(electrodes.path)
    names = [*layout.ch_names, *(name for pair in layout.members.values() for name in pair)]
    recorded = Names(names, electrodes.contacts)
    matched = {name: recorded.find(name) for name in electrodes.contacts}
    located = [name for name, c in electrodes.contacts.items() if c.is_located]
    if not any(matched[name] for name in located):
        raise ValueError(
            f"{source} places {listing(located)}, but the recording has "
            f"{listing(layout.ch_names)}. Name the contacts alike, or choose the column of names "
            "with --columns name=COLUMN."
        )
    tell_all(unmatched_contacts(layout, located, source))
    check_names(job.run, layout, located)
    exact, contacts = {name for name, found in matched.items() if found == name}, {}
    for name, contact in electrodes.contacts.items():
        if matched[name] or (name in located and is_numbered(name)):
            contacts[name if matched[name] in exact else matched[name] or name] = contact
    return replace(electrodes, contacts=contacts)


def store_positions(electrodes: Electrodes, job: Conversion, notices: list[Any]) -> None:
    """Write the table and its sidecars. Those of the same input stay, with their corrections."""
    path = job.run.folder / f"{session_stem(job.run)}_electrodes.tsv"
    coordsystem = path.with_name(path.name.replace("electrodes.tsv", "coordsystem.json"))
    old, rows = read_table(path) if path.exists() else None, _rows(electrodes)
    earlier, outline = _earlier_hashes(coordsystem), outline_path(job.run)
    labels = rows.filter(["anatomical_label", "tissue"]).to_csv()
    made: dict[str, Any] = {
        "file": digest(rows.filter(["name", *"xyz", "soz"]).to_csv())[:16],
        "positions": digest(sorted(rows[["name", *"xyz"]].dropna().to_numpy().tolist()))[:16],
        "anatomy": digest([labels, electrodes.frame, electrodes.outline])[:16],
    }
    if job.electrodes is None:  # the table is labelled anew, and is still that of the lab's file
        made["file"] = earlier.get("file", "")
    if old is not None and (old.text("x") != "").any():
        repeats = outline.exists() and not (job.atlas or job.frame or "label" in job.columns)
        keys = ["file"] if repeats else ["file" if job.electrodes else "positions", "anatomy"]
        if job.atlas and "notices" not in earlier and _has_labels(old, rows):
            # Before version 0.4, the key lacked the atlas's labels.
            old_key = digest([None, electrodes.frame, electrodes.outline])[:16]
            if earlier.get("anatomy") == old_key:
                earlier["anatomy"] = made["anatomy"]
        is_whole = not job.atlas or (outline.exists() and read_text(outline) == electrodes.outline)
        if is_whole and all(made[key] == earlier.get(key) for key in keys):
            logger.info(f"Keeping {path.name}, with any corrections.")
            if "notices" not in earlier:  # as before version 0.4
                added = {"Conversion": earlier | {"notices": notices}}
                write_json(coordsystem, json.loads(read_text(coordsystem)) | added)
            return
    if old is not None and not old.cells.iloc[:, 1:].isin(["", "n/a"]).all(axis=None):
        for file in filter(Path.exists, (path, coordsystem)):  # they hold more than names
            job.set_aside(file)
    table = _merged(rows, old)
    _warn_of_effects(rows, old, job)
    about = _frame(electrodes) | {"Conversion": made | {"notices": notices}}
    # Nothing says what frame the positions are in while they are replaced.
    remove([coordsystem, outline])
    if electrodes.outline is not None:
        write_text(outline, electrodes.outline)
        about["BrainOutline"] = outline.relative_to(job.root).as_posix()
    write_tsv(path, table, path.parent)
    if columns := {name: column for name, column in _COLUMNS.items() if name in table}:
        sidecar = path.with_suffix(".json")  # it may describe a user's own columns
        described = json.loads(read_text(sidecar)) if sidecar.exists() else {}
        write_json(sidecar, describe(columns) | described)
    write_json(coordsystem, about)
    logger.info(f"The contacts are in {path}")


def kept_inputs(job: Conversion) -> list[str]:
    """Name those of ``electrodes`` and ``atlas`` that the dataset has from an earlier call."""
    coordsystem = job.run.folder / f"{session_stem(job.run)}_coordsystem.json"
    has = {"electrodes": _earlier_hashes(coordsystem), "atlas": outline_path(job.run).exists()}
    return [name for name in has if has[name] and getattr(job, name) is None]


def _has_labels(table: Table, rows: pd.DataFrame) -> bool:
    stored = dict(zip(table.text("name"), table.text("anatomical_label")))
    labels = rows.reindex(columns=["name", "anatomical_label"]).fillna("").to_numpy()
    return all(stored.get(name) == label for name, label in labels)


def _warn_of_effects(rows: pd.DataFrame, old: Table | None, job: Conversion) -> None:
    """Say what a new table takes away or leaves, and which other runs depend on it."""
    if old is not None and old.find("anatomical_label") and "anatomical_label" not in rows:
        warn(
            "The earlier labels were of other positions or of none, and are dropped. Add --atlas "
            "for new ones."
        )
    if old is not None and old.find("soz") and "soz" not in rows:
        warn(f"{job.electrodes} marks no seizure onset zone, so the earlier marks are kept.")
    runs = list_runs(job.root, job.target.subject)
    if others := [r.stem for r in runs if r.folder == job.run.folder and r.stem != job.run.stem]:
        warn(
            f"These contacts are also those of {listing(others)}. If that has results, run its "
            "command again, since they still have the earlier positions and labels."
        )


def _earlier_hashes(coordsystem: Path) -> dict[str, Any]:
    """Read the hashes of the input that the stored table was made of."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return dict(read_json(coordsystem)["conversion"])
    return {}


def _rows(electrodes: Electrodes) -> pd.DataFrame:
    rows = [
        {
            "name": name,
            **dict(zip("xyz", (1e3 * contact.position).round(6))),
            "anatomical_label": contact.label,
            "tissue": contact.tissue,
            "soz": {True: "yes", False: "no", None: None}[contact.seizure_zone],
        }
        for name, contact in electrodes.contacts.items()
    ]
    return pd.DataFrame(rows).dropna(axis="columns", how="all")


def _merged(rows: pd.DataFrame, old: Table | None) -> pd.DataFrame:
    """Keep the earlier table's other contacts and columns, but nothing that its positions gave."""
    table = rows.set_index("name")
    if old is not None:
        outdated = [*"xyz", "anatomical_label", "tissue", *table]
        outdated += [name for column in table for name in _OUTRANKED_BY.get(column, ())]
        spelling = Names(table.index, names := old.text("name"))
        others = old.cells.drop(columns=[c for n in ("name", *outdated) if (c := old.find(n))])
        others = others.set_axis([spelling.find(name) or name for name in names])
        others = others[~others.index.duplicated()]
        table = table.reindex(others.index.union(table.index, sort=False)).join(others)
    first = [*"xyz", "size"]
    return table.reindex(columns=list(dict.fromkeys([*first, *table]))).reset_index(names="name")


def _frame(electrodes: Electrodes) -> dict[str, Any]:
    about = {"iEEGCoordinateSystem": electrodes.system or "Other", "iEEGCoordinateUnits": "mm"}
    if electrodes.system in (None, "Other"):
        unknown = "The source of the positions does not state it."
        about["iEEGCoordinateSystemDescription"] = DESCRIPTIONS.get(electrodes.frame or "", unknown)
        if electrodes.of_head:
            about["iEEGCoordinateSystemDescription"] = OF_HEAD
    return about
