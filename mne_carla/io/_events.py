"""Turn a table of events into pulses, and into periods such as seizures and artefacts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla._checks import check_option
from mne_carla._logging import listing
from mne_carla._notices import Notice, tell
from mne_carla._parameters import spelled
from mne_carla._typing import Array
from mne_carla.core.contacts import Layout
from mne_carla.core.marks import LONGEST_PULSE, STIMULATION_KINDS, Mark
from mne_carla.core.names import site_name, split_names
from mne_carla.core.notes import is_return, read_note, warn_unread
from mne_carla.core.pulses import SITE_COLUMNS, block_notices
from mne_carla.core.sites import read_site_label
from mne_carla.io._options import Options
from mne_carla.io._text import NUMBER, Table, parse_numbers, restore_types

_SITE_COLUMNS = ("electrical_stimulation_site", "stim_contacts", "stim_site", "site")
_POLES = ("stim_anodes", "stim_cathodes")
# The unit of a bare number in each column, unless events.json gives another.
_CURRENT_COLUMNS = {
    "electrical_stimulation_current": "A",
    "stim_current": "A",
    "stim_intensity": "mA",
    "stim_amplitude": "mA",
}
_STIMULATION = re.compile(r"stim|pulse|spes|ccep", re.IGNORECASE)
_END = re.compile(r"(?:^|[\W_])(?:off|offset|end|stop)$", re.IGNORECASE)
_AMPERES = {"a": 1.0, "ma": 1e-3, "ua": 1e-6, "µa": 1e-6, "μa": 1e-6}
_MAX_CURRENT_A = 0.1  # ten times what is used in a brain
FROM_EVENTS = {"source": "events"}  # the extras of an annotation that a row was made into


def event_kinds(table: Table) -> pd.Series:
    """Give each row's ``trial_type`` in one spelling."""
    return table.text("trial_type").str.lower().str.replace(" ", "_")


def disturbs(kind: str) -> bool:
    """Return True for rows that spoil trials: artefacts, seizures, and what MNE calls bad."""
    return kind in ("artefact", "artifact", "seizure") or kind.startswith("bad")


def is_judged(table: Table) -> bool:
    """Return True if the column ``good`` says which pulses to leave out, as in our own tables."""
    return bool(len(table)) and bool(table.text("good").str.lower().isin(["true", "false"]).all())


def find_stimulations(
    table: Table, layout: Layout, sidecar: dict[str, Any], options: Options
) -> pd.DataFrame:
    """List the rows that are pulses, in time order. The index is their place in the table."""
    onsets = table.numbers(table.require("onset"))
    contacts, is_pulse = _read_sites(table, layout, options.site_column)
    pulses = pd.DataFrame(
        {
            "onset": onsets,
            "stim_site": [site_name(pair) or "n/a" for pair in contacts],
            "stim_contacts": [",".join(pair) for pair in contacts],
            "stim_current": np.nan,
            "bad_channels": [",".join(split_names(cell)) for cell in table.names("bad_channels")],
        }
    )[is_pulse]
    chosen = table.select(is_pulse)
    pulses["stim_current"] = _read_currents(chosen, sidecar, options)
    if not chosen.find(options.current_column or "", *_CURRENT_COLUMNS):
        # The current may be typed with the site.
        labels = chosen.text(*_SITE_COLUMNS, "trial_type")
        currents = {label: read_note(label, layout).current for label in set(labels)}
        pulses["stim_current"] = np.array([currents[label] for label in labels], dtype=float)
    judged = ("good", "reason") if is_judged(table) else ()
    taken = {table.find(name) for name in ("onset", *SITE_COLUMNS, *judged)}
    for column in chosen.cells:
        if column not in taken:
            name = f"events_{column}" if column in ("good", "reason", "time", "periods") else column
            pulses[name] = restore_types(chosen.cells[column]).to_numpy()
    return pulses.sort_values("onset", kind="stable")


def _read_sites(
    table: Table, layout: Layout, site_column: str | Sequence[str] | None
) -> tuple[list[tuple[str, ...]], Array]:
    kinds = event_kinds(table)
    if site_column is not None:
        wanted = [site_column] if isinstance(site_column, str) else site_column
        columns = [table.require(name) for name in wanted]
    elif column := table.find(*_SITE_COLUMNS):
        columns = [column]
    else:
        columns = [column for name in _POLES if (column := table.find(name))]
    if columns:
        cells = list(zip(*(table.names(column) for column in columns)))
        parsed = {key: sum((_read_cell(cell, layout) for cell in key), ()) for key in set(cells)}
        contacts = [_without_return(parsed[key], layout) for key in cells]
    else:
        labels = table.text("trial_type")
        notes = {label: read_note(label, layout) for label in set(labels)}
        sites = {label: note.contacts for label, note in notes.items() if note.kind == "site"}
        contacts = [sites.get(label, ()) for label in labels]
        warn_unread(notes, layout)
        pairs = labels.str.contains(r"\d\s*-.*\d$").to_numpy(bool)
        table.select(pairs).names("trial_type")  # refuses names whose letters are in doubt
    is_pulse = kinds.isin(STIMULATION_KINDS).to_numpy()
    if is_pulse.any() and not columns:
        raise ValueError(
            f"{table.source} has pulses, but none of its columns ({listing(table.cells, 20)}) is "
            f"known to hold their site. Name it with {spelled('site_column')}."
        )
    if not is_pulse.any():
        named = [bool(pair) and not disturbs(kind) for pair, kind in zip(contacts, kinds)]
        is_pulse = np.array(named, dtype=bool)
        # Rows of type "stimulation" are blocks, if they last or anything else names a site.
        blocks = (kinds == "stimulation").to_numpy()
        if not (is_pulse & ~blocks).any():
            blocks = blocks & (table.numbers("duration") > 1)
        is_pulse = is_pulse & ~blocks
        if columns:
            _warn_of_other_rows(table.select(is_pulse), layout)
    return contacts, is_pulse


def _warn_of_other_rows(rows: Table, layout: Layout) -> None:
    """Warn if some rows that name a site have a pulse's type, and others have not."""
    counts = rows.text("trial_type").value_counts()
    others = [
        kind
        for kind in counts.index
        if not (_STIMULATION.search(kind) or read_site_label(kind, layout)) or _END.search(kind)
    ]
    if others and len(others) < len(counts):
        count = int(counts[others].sum())
        tell("rows_repeat_site", file=rows.source, kinds=sorted(map(repr, others)), count=count)


def _read_cell(cell: str, layout: Layout) -> tuple[str, ...]:
    """Read ``A1-A2``, ``A1``, ``A1,A2`` or ``['A1']``. Text that is none of these stays whole."""
    if cell.startswith("["):
        cell = ",".join(m[2] for m in re.finditer(r"""(['"])(.+?)\1""", cell)) or cell.strip("[]")
    if (note := read_note(cell, layout)).contacts and not np.isnan(note.current):
        return note.contacts
    contacts: tuple[str, ...] = ()
    for part in split_names(cell):
        if not re.search(r"[^\W_]", re.sub(r"(?i)\b(n/a|nan|none)\b", "", part)):
            continue  # a placeholder, such as "-" or "n/a-n/a"
        typed = () if layout.find(part) else read_note(f"stim {part}", layout).contacts
        recorded: tuple[str, ...] = (
            typed if len(typed) == 2 and all(map(layout.find, typed)) else ()
        )
        if len(poles := part.split("-")) == 2 and any(is_return(p.strip()) for p in poles):
            recorded = tuple(layout.find(pole.strip()) or pole.strip() for pole in poles)
        contacts += (
            recorded or layout.spell(part, trusted=True) or read_site_label(part, layout) or (part,)
        )
    return contacts


def _without_return(contacts: tuple[str, ...], layout: Layout) -> tuple[str, ...]:
    """Leave a return electrode such as GND out of a site, which is then one contact."""
    # Spelling a name as a pair accepts any contact of a recorded lead, which may be called RET.
    own = tuple(name for name in contacts if not is_return(name) or layout.spell(f"{name}-{name}"))
    return own or contacts


def _read_currents(table: Table, sidecar: dict[str, Any], options: Options) -> Array:
    column, unit = options.current_column, options.current_unit
    check_option("current_unit", unit, (None, "A", "mA", "uA"))
    column = table.find(*_CURRENT_COLUMNS) if column is None else table.require(column)
    if column is None or not len(table):
        return np.full(len(table), np.nan)
    cells = table.cells[column]
    parts = cells.str.extract(rf"^({NUMBER})\s*(?P<unit>[muµμ]?a)?$", flags=re.IGNORECASE)
    numbers = parts[0].fillna("").rename(column)
    try:
        values = parse_numbers(numbers, table.source)
    except ValueError:  # the column does not show what a comma means, so each cell must
        values = np.array([_number(numbers[[line]]) for line in numbers.index])
    if len(unread := cells[np.isnan(values) & (cells != "")]):
        where = {"file": table.source, "line": int(unread.index[0]), "column": column}
        tell("current_unread", cell=repr(unread.iloc[0]), count=len(unread), **where)
    key = column.lower()
    unit = unit or _declared_unit(sidecar.get(key)) or _CURRENT_COLUMNS.get(key)
    units = parts["unit"].fillna(unit or "").str.lower()
    amperes = np.round(values * np.array([_AMPERES.get(u, np.nan) for u in units]), 12)
    doubtful = np.isfinite(values) & ~(np.abs(amperes) <= _MAX_CURRENT_A)
    if doubtful.any():
        cell = repr(cells.to_numpy()[doubtful][0])
        tell("current_unit_unknown", file=table.source, column=column, cell=cell)
    return np.where(doubtful, np.nan, amperes)


def _number(cell: pd.Series) -> float:
    try:
        return parse_numbers(cell, "")[0]
    except ValueError:
        return np.nan


def _declared_unit(entry: Any) -> str | None:
    if isinstance(entry, dict) and str(entry.get("units")).strip().lower() in _AMPERES:
        return str(entry["units"]).strip()
    text = entry.get("description", "") if isinstance(entry, dict) else entry
    found = re.search(r"\bin (mA|[uµμ]A|A)(?:mperes?)?\b", str(text))
    return found[1] if found else None


def lone_notes(table: Table, pulses: pd.DataFrame, layout: Layout) -> list[Notice]:
    """Say if pulses whose type alone names their site may be notes for whole blocks."""
    if table.find(*_SITE_COLUMNS, *_POLES) or pulses.empty:
        return []
    texts = table.text("trial_type").iloc[pulses.index]
    notes = {text: read_note(text, layout) for text in set(texts)}
    lasts = table.numbers("duration")[pulses.index] >= LONGEST_PULSE  # those are left out
    rows = zip(pulses["onset"][~lasts], texts[~lasts])
    marks = [Mark(onset, np.nan, text, notes[text], {}) for onset, text in rows]
    return block_notices(marks, np.inf)


@dataclass(frozen=True)
class Period:
    """A row's ``trial_type`` as written and in one spelling, its times and its channels."""

    label: str
    kind: str
    start: float
    stop: float
    channels: list[str]


def find_periods(table: Table, pulses: Array, layout: Layout, ch_names: list[str]) -> list[Period]:
    """List the rows that have a type and an onset, other than those at the places ``pulses``."""
    kinds = event_kinds(table)
    rows = table.select((kinds != "").to_numpy() & ~np.isin(np.arange(len(table)), pulses))
    starts = rows.numbers("onset")
    stops = np.where(
        rows.text("duration") == "", rows.numbers("offset"), starts + rows.numbers("duration")
    )
    first, last = (rows.text(f"electrodes_involved_{end}") for end in ("onset", "offset"))
    periods = []
    for k, (label, kind) in enumerate(zip(rows.text("trial_type"), event_kinds(rows))):
        if np.isfinite(starts[k]) and not read_site_label(label, layout):
            involved = f"{first.iloc[k]},{last.iloc[k]}" if first.iloc[k] else ""
            channels = [] if kind == "seizure" else listed_channels(involved, layout, ch_names)
            if channels:
                rows.select(np.arange(len(rows)) == k).names("electrodes_involved_onset")
            detail = rows.text("sub_type").iloc[k]
            if detail and kind != "stimulation" and not disturbs(kind):
                label = f"{label}/{detail}"
            periods.append(Period(label, kind, starts[k], np.fmax(starts[k], stops[k]), channels))
    return periods


def listed_channels(text: str, layout: Layout, ch_names: list[str]) -> list[str]:
    """Read a list of channels. "all" and free text give none, which counts as every channel."""
    names = []
    for part in split_names(text.replace(";", ",")):
        if known := part if part in ch_names else layout.find(part):
            names.append(known)
        elif re.fullmatch(r"\S+\d", part) and not layout.spell(part, trusted=True)[1:]:
            names.append(part)  # a contact that was not recorded
        else:
            return []
    return list(dict.fromkeys(names))


def as_annotations(periods: list[Period], layout: Layout, ch_names: list[str]) -> mne.Annotations:
    """Make annotations. A period on channels none of which is recorded is left out."""
    marks = []
    for period in periods:
        channels = [*period.channels, *layout.channels_of(period.channels)]
        channels = [name for name in dict.fromkeys(channels) if name in ch_names]
        if channels or not period.channels:
            marks.append((period.start, period.stop - period.start, period.label, channels))
    onsets, durations, labels, names = zip(*marks) if marks else ((),) * 4
    extras = [dict(FROM_EVENTS) for _ in marks]
    return mne.Annotations(onsets, durations, labels, ch_names=names, extras=extras)
