"""Find the contacts in a lab's own table."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mne_carla._checks import suggestion
from mne_carla._logging import listing
from mne_carla._notices import tell
from mne_carla._parameters import ParameterError, advice, shell_word, spelled
from mne_carla._typing import Array
from mne_carla.core.names import is_numbered, loose_key, without_decimals
from mne_carla.io._sheets import DATE, Sheet, count_numbers, read_sheets
from mne_carla.io._text import Table, is_number
from mne_carla.io.bids._electrodes import describe_rows, is_subdural, lists_soz
from mne_carla.io.electrodes._headers import (
    Coordinates,
    bare_name,
    find_coordinates,
    names_frame,
    words_of,
)
from mne_carla.io.electrodes._listing import Listing, collect, is_placeholder, read_point

KEYS = ("name", "lead", "number", "x", "y", "z", "label", "tissue", "seizure_zone", "type", "sheet")
_NAMES = re.compile(
    r"((contact|electrode|channel|chan|ch|elec)s? ?)?(names?|labels?|id)?|kontakt|elektrode|nom"
)
_NUMBERS = re.compile(r"((contact|electrode|channel) ?)?(number|num|no|nr|index)?|kontakt")
_LEADS = re.compile(r"(electrode|lead|shaft|group|array|elektrode|trajectory)( name| label)?|name")
_LABEL_COLUMNS = (  # RAVE's columns of labels, and Brainstorm's
    *("fslabel", "fslabel aparc aseg", "fslabel aparc dktatlas aseg"),
    *("fslabel aparc a 2009 s aseg", "fslabel aseg", "aseg"),
)
_USUAL_COLUMNS = {
    "seizure_zone": ("seizure zone", "seizure onset zone", "seizure onset", "soz"),
    "label": ("anatomical label", "atlas label", "region", *_LABEL_COLUMNS, "label"),
    "tissue": ("tissue",),
    "hemisphere": ("hemisphere", "hemi", "hem", "side"),
    "type": ("type", "electrode type", "spec", "location type"),
}
_FRAME_COLUMN = re.compile(r"(?i)space|system|orient|frame|\bunits?\b|\baxes\b|^coord\w*$")
# The words that are added in headers such as "in SOZ" and "SOZ Y/N".
_SOZ_FILLER = r"(?i)^(in|is)(?=[\W_]|soz)|(y(es)?\W*no?|1/0|0/1|contacts?)\W*$"
_SIDE = r"(?i)^(?:ctx.|wm.)?(left|right|[lr]h(?=[\W_][a-z]|$)|[lr]$)"
_YES = {"1", "1.0", "yes", "y", "true", "x", "soz", "ja", "oui", "wahr", "vrai", "+", "✓"}
_NO = {"", "0", "0.0", "no", "n", "false", "nein", "non", "nee", "falsch", "faux", "-", "[]"}
_NEGATIONS = {"no", "non", "not", "outside", "out", "extra"}
_OTHER_ZONES = {"nsoz", "irritative", "iz", "niz", "resected", "spread", "propagation"}
_OTHER_ZONES |= {"zone", "early", "late", "no"}


def check_columns(columns: object) -> dict[str, str]:
    """Require a mapping from our names to a file's."""
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        raise TypeError(f"columns must be a dict such as {{'name': 'Contact'}}; got {columns!r}.")
    if unknown := [key for key in columns if key not in KEYS]:
        raise ParameterError.of(
            "columns",
            f"maps our names to the file's, and {unknown[0]!r} is none of ours: {', '.join(KEYS)}.",
        )
    for group in (("x", "y", "z"), ("lead", "number")):
        if 0 < len(columns.keys() & set(group)) < len(group):
            raise ValueError(f"{spelled('columns')} needs all of {listing(group)}, or none.")
    if len({columns.get(axis, axis) for axis in "xyz"}) < 3:
        raise ParameterError.of("columns", "must name three different columns for x, y and z.")
    return {key: str(name) for key, name in columns.items()}


def as_option(columns: Mapping[str, str]) -> str:
    """Write a choice of columns as the user would pass it."""
    words = (shell_word(f"{key}={name}") for key, name in columns.items())
    return advice(f"columns={dict(columns)}", f"--columns {' '.join(words)}")


def read_spreadsheet(path: Path, columns: Mapping[str, str], about: str = "") -> list[Listing]:
    """Give each set of positions that a file has, or the one that ``columns`` names.

    What another file says ``about`` them counts as a title.
    """
    sheets = read_sheets(path)
    without_table = [sheet for sheet in sheets if len(sheets) > 1 and not _find_table(sheet, {})]
    if "sheet" in columns:
        titles = [sheet.name for sheet in sheets]
        if not (sheets := [sheet for sheet in sheets if sheet.name == columns["sheet"]]):
            raise ValueError(
                f"{path} has no sheet {columns['sheet']!r}; it has {listing(titles) or 'none'}."
            )
    found = [(sheet, *own) for sheet in sheets if (own := _find_table(sheet, columns))]
    if not found:
        raise _no_positions(path, sheets, columns)
    listings = []
    for sheet, table, sets in found:
        sheet.require_aligned(table)
        text, every = f"{_titles(path, sheet, table)} {about}", find_coordinates([*table.cells])
        for axes in [own.titled(text, every) for own in sets]:
            chosen = {"sheet": sheet.name} if len(found) > 1 else {}
            chosen |= dict(zip("xyz", axes.columns))
            read = _read(table, axes, columns, _remarks([sheet, *without_table], every))
            listings.append(replace(read, columns=tuple(chosen.items())))
    names = [name for found in listings for name in found.contacts]
    kinds = {(own.unit, own.frame, own.axes.kind, str(own.columns[1:]).lower()) for own in listings}
    # Sheets that are alike and share no contact are parts of one list, such as one for each side.
    if len(found) == len(listings) > 1 and len(kinds) == 1 and len(set(names)) == len(names):
        contacts = {name: own for found in listings for name, own in found.contacts.items()}
        return [replace(listings[0], contacts=contacts, columns=listings[0].columns[1:])]
    return listings


def _titles(path: Path, sheet: Sheet, table: Table) -> str:
    """Gather what may name the frame: the file, the sheet, titles and footnotes, and a column."""
    above = [cells for line, cells in sheet.rows.items() if line < table.cells.index[0]]
    if not all(name.startswith("column ") for name in table.cells):
        above = above[:-1]  # the header
    end = max((line for line, cells in sheet.rows.items() if count_numbers(cells) > 2), default=0)
    below = ({*cells} - {""} for line, cells in sheet.rows.items() if line > end)
    above += [[*own] for own in below if len(own) == 1 and " " in min(own)]
    stating = [name for name in table.cells if _FRAME_COLUMN.search(name)]
    stated = {cell for name in stating for cell in table.cells[name] if not is_number(cell)}
    return " ".join([path.stem, sheet.name, *(cell for row in above for cell in row), *stated])


def _remarks(sheets: list[Sheet], sets: list[Coordinates]) -> list[str]:
    """List the cells that name a frame, but for the names of the columns of positions."""
    cells = {cell for sheet in sheets for row in sheet.rows.values() for cell in row}
    known = {word for own in sets for word in own.words}
    texts = (cell for cell in cells if not is_number(cell) and names_frame(cell))
    return sorted(text for text in texts if not {*words_of(text)} <= known)


def _find_table(sheet: Sheet, columns: Mapping[str, str]) -> tuple[Table, list[Coordinates]] | None:
    def sets_of(table: Table) -> list[Coordinates]:
        if "x" in columns:
            named = tuple(filter(None, (table.find(columns[axis]) for axis in "xyz")))
            return [Coordinates(named)] if len(named) == 3 else []
        sets = find_coordinates(list(table.cells))
        return [s for s in sets if not s.is_voxels and (table.cells[s.columns[0]] != "").any()]

    for table in sheet.tables():
        if len(table) and (sets := sets_of(table)):
            return table, sets
    if (bare := sheet.without_header()) is None:
        return None
    numeric = tuple(name for name in bare.cells if _share(bare.cells[name], is_number) > 0.5)
    sets = sets_of(bare)
    if not sets and len(numeric) == 3 and "x" not in columns:
        sets = [Coordinates(numeric)]
    return (bare, sets) if sets else None


def _no_positions(path: Path, sheets: list[Sheet], columns: Mapping[str, str]) -> ValueError:
    tables = [sheet.without_header() or next(sheet.tables(), None) for sheet in sheets]
    cells = {name: t.cells[name] for t in filter(None, tables) for name in t.cells}
    numeric = [name for name in cells if _share(cells[name], is_number) > 0.5]
    if len(numeric) >= 3 and Coordinates(tuple(numeric[-3:])).is_voxels and "x" not in columns:
        return ValueError(f"{path} has voxels in {listing(numeric[-3:])}. Export positions in mm.")
    absent = [columns[axis] for axis in "xyz" if axis in columns and columns[axis] not in cells]
    if absent:
        problem = f"has no column {absent[0]!r}.{suggestion(absent[0], cells)}"
    elif len(numeric) < 3:
        return ValueError(
            f"{path} has no three columns of numbers. It needs a row for each contact, with its "
            "name, x, y and z."
        )
    else:
        problem = "does not say which columns are positions."
    example = as_option(dict(zip("xyz", numeric[-3:])))
    return ValueError(
        f"{path} {problem} Its columns of numbers are {listing(numeric, 30)}. Name three, as in "
        f"{example}. They must point right, forward and up."
    )


def _share(cells: pd.Series, test: Callable[[str], bool]) -> float:
    """Give the share of the filled cells that pass a test."""
    filled = cells[~cells.map(is_placeholder).astype(bool)]
    return float(filled.map(test).mean()) if len(filled) else 0.0


def _read(
    table: Table, axes: Coordinates, columns: Mapping[str, str], remarks: list[str]
) -> Listing:
    if axes.is_voxels:
        tell("positions_in_voxels", file=table.source, columns=list(axes.columns))
    x, y, z = map((order := list(table.cells)).index, axes.columns)
    if y < z < x and y and words_of(order[y - 1])[-1:] == ["x"]:
        raise ValueError(
            f"{table.source}: it is unclear which x belongs to {axes.columns[1]}. Write each "
            "heading over the first of its three columns."
        )
    cells = table.cells[list(axes.columns)]
    table = table.select((cells != list(axes.columns)).any(axis=1).to_numpy())  # a second header
    points = np.array(
        [read_point(cells.loc[line], f"{table.source}, line {line}") for line in table.cells.index]
    ).reshape(-1, 3)
    given = {
        key: _require_column(table, columns[key]) for key in columns if key not in (*"xyz", "sheet")
    }
    names = _names(table, np.isfinite(points).all(axis=1), given, axes)
    leads = {word for name in names[names.map(is_numbered).astype(bool)] for word in words_of(name)}
    axes = axes.checked(remarks, leads, find_coordinates(order))
    points = axes.to_ras(points, table.source)
    _check_sides(table, points[:, 0])
    about = {key: given.get(key) or _usual_column(table, key, names.name) for key in _USUAL_COLUMNS}
    texts = {key: table.cells[name] if name else table.text("") for key, name in about.items()}
    described = {key: texts[key].mask(texts[key].map(is_placeholder), "") for key in about}
    if about["seizure_zone"]:
        described["soz"] = _read_soz(texts["seizure_zone"], table)
    del described["seizure_zone"]
    if not about["tissue"]:  # the label then tells it
        del described["tissue"]
    plain = Table(pd.DataFrame(described), table.source)
    contacts = describe_rows(plain, points)
    odd = [cell for cell, c in zip(described.get("tissue", ()), contacts) if cell and not c.tissue]
    if odd:
        tell("tissue_unknown", file=table.source, cell=repr(odd[0]))
    contacts = [replace(c, subdural=is_subdural(t)) for c, t in zip(contacts, texts["type"])]
    rows = zip(table.cells.index, names, contacts)
    return Listing(collect(rows, table.source), axes.unit, axes.frame, axes.system, axes=axes)


def _check_sides(table: Table, x: Array) -> None:
    """Warn if a column of hemispheres or labels has left where x has right."""
    for name, cells in table.cells.items():
        sides = cells.str.extract(_SIDE, expand=False).str.lower().str[0]
        left, right = (x[(sides == side).to_numpy() & np.isfinite(x)] for side in "lr")
        # With both sides, the origin need not lie in the midline.
        medians = [np.median(own) if len(own) else 0 for own in (left, right)]
        if 2 * (len(left) + len(right)) > len(x) and medians[0] > medians[1]:
            tell("positions_against_sides", file=table.source, column=name)
            return


def _require_column(table: Table, name: str) -> str:
    if (column := table.find(name)) is None:
        raise ValueError(
            f"{table.source} has no column {name!r}.{suggestion(name, table.cells)} It has "
            f"{listing(table.cells, 40)}."
        )
    return column


def _usual_column(table: Table, key: str, taken: object) -> str | None:
    """Find a column that describes the contacts by one of its usual names."""
    fillers = _SOZ_FILLER if key == "seizure_zone" else ""
    bare = {name: bare_name(re.sub(fillers, "", name)) for name in table.cells}
    columns = {bare[name]: name for name in list(table.cells)[::-1] if name != taken}
    found = (columns[name] for name in _USUAL_COLUMNS[key] if name in columns)
    same = [name for name in table.cells if bare[name] in _USUAL_COLUMNS[key]]
    if key == "seizure_zone" and len({tuple(table.cells[name]) for name in same}) > 1:
        raise ValueError(
            f"{table.source} has the seizure onset zone in {listing(same)}. Choose one, as in "
            f"{as_option({key: same[0]})}."
        )
    if key == "label":  # which may as well be a code, or another name for the contact
        found = (name for name in found if _share(table.cells[name], str.isprintable))
        found = (name for name in found if _share(table.cells[name], str.isdecimal) < 0.5)
        found = (name for name in found if _share(table.cells[name], is_numbered) < 0.9)
        return next(found, columns.get("region"))  # there, a number is a Brodmann area or the like
    return next(found, None)


def _read_soz(cells: pd.Series, table: Table) -> pd.Series:
    """Read a column in which some contacts are marked, and the others may be left empty."""

    def read(cell: str) -> str:
        words = set(words_of(cell))
        if cell.lower() in _YES or lists_soz(cell):
            return "yes"
        is_no = words & _NEGATIONS if "soz" in words else words and words <= _OTHER_ZONES
        return "no" if cell.lower() in _NO or is_no else ""

    marks = cells.map(read)
    if len(odd := cells[marks == ""]):
        where = {"file": table.source, "line": int(odd.index[0]), "column": cells.name}
        tell("seizure_zone_unread", cell=repr(odd.iloc[0]), count=len(odd), **where)
    return marks


def _names(table: Table, located: Array, given: dict[str, str], axes: Coordinates) -> pd.Series:
    """Give each row's contact: from one column, or from a column of leads and one of numbers."""
    if "name" in given:
        names = table.names(given["name"])
    elif "lead" in given:
        names = _join_names(table, given["lead"], given["number"])
    else:
        names = _find_names(table, located, [c for c in table.cells if c not in axes.columns])
    if len(dates := names.index[names.str.contains(DATE, regex=False) & located]):
        raise ValueError(
            f"{table.source}, line {dates[0]}: the spreadsheet has made a date of the contact's "
            "name. Format the column as text, and type the name again."
        )
    return names


def _join_names(table: Table, lead: str, number: str) -> pd.Series:
    leads, numbers = table.names(lead), table.cells[number].map(without_decimals)
    steps = pd.to_numeric(numbers, errors="coerce").diff()
    odd = leads.index[(leads != "") & (leads != leads.shift()) & (steps == 1)]
    if len(odd) and ((leads == "") & numbers.str.isdecimal()).any():
        raise ValueError(
            f"{table.source}, line {odd[0]}: {lead} changes while the numbers run on. Write the "
            "lead's name in every row."
        )
    leads = leads.mask(leads == "").ffill().fillna("")  # it is often written once, or merged
    apart = leads.str.contains(r"\d$").map({True: "-", False: ""})
    return (leads + apart + numbers).where(numbers.str.isdecimal(), "").rename(lead)


def _find_names(table: Table, located: Array, others: list[str]) -> pd.Series:
    rows = table.cells[located].drop_duplicates()

    def are_names(cells: pd.Series) -> bool:
        return _share(cells, is_numbered) > 0.5 and cells.nunique() > len(cells) / 2

    def titled(pattern: re.Pattern[str]) -> list[str]:
        return [name for name in others if bare_name(name) and pattern.fullmatch(bare_name(name))]

    name_columns = titled(_NAMES)
    possible = [name for name in others if are_names(rows[name])]
    named = [name for name in possible if name in name_columns]
    chosen = named or possible
    numbers = [name for name in titled(_NUMBERS) if rows[name].str.fullmatch(r"\d+(\.0+)?").all()]
    pairs = [(lead, number) for lead in titled(_LEADS) for number in numbers if lead != number]
    if len(keys := {tuple(map(loose_key, rows[name])) for name in chosen}) == 1:
        apart = [pair for pair in pairs if pair[0] not in possible and not named]
        joined = {tuple(map(loose_key, _join_names(table, *pair)[rows.index])) for pair in apart}
        if joined and not joined & keys:  # as the inputs of a jackbox would
            raise ValueError(
                f"In {table.source}, {chosen[0]} names the contacts otherwise than "
                f"{listing(apart[0])} do. Choose, as in {as_option({'name': chosen[0]})} or "
                f"{as_option(dict(zip(('lead', 'number'), apart[0])))}."
            )
        return table.names(chosen[0])
    if not chosen and len(pairs) == 1:
        (lead, number), own = pairs[0], rows[pairs[0][0]]
        if own[own != ""].nunique() > 1 and rows[number].is_unique:
            raise ValueError(
                f"{table.source}: the numbers in {number} run on from lead to lead, so they may "
                "not be those of the contacts. Name the column that has those, as in "
                f"{as_option({'lead': lead, 'number': number})}, or add a column of names."
            )
        return _join_names(table, *pairs[0])
    if not chosen and len(name_columns) == 1 and rows[name_columns[0]].is_unique:
        return table.names(name_columns[0])
    if empty := [name for name in name_columns if (rows[name] == "").all()]:
        raise ValueError(f"{table.source} has no names in its column {empty[0]}. Fill them in.")
    first = (chosen or others or ["name"])[0]
    raise ValueError(
        f"{table.source} does not say which column names the contacts; the candidates are "
        f"{listing(chosen or others, 30) or 'none'}. Choose one, as in "
        f"{as_option({'name': first})}, or give a lead and a number."
    )
