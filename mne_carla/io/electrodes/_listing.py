"""A list of contacts and positions, and those that iELVis, IntrAnat and 3D Slicer write."""

import csv
import json
import os
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mne_carla._typing import Array
from mne_carla.core.names import is_numbered, without_decimals
from mne_carla.io._text import (
    beside,
    clean_cell,
    find_header,
    is_number,
    read_sheet_text,
    read_text,
    require_certain,
)
from mne_carla.io.bids._electrodes import Electrode, whole_positions
from mne_carla.io.electrodes._headers import Coordinates

UNNAMED = Coordinates(("x", "y", "z"))
_SUMS = ("total", "sum", "mean", "average", "median")
_NAMES = ".electrodenames"
_IN_THE_BRAIN = (".lepto", ".pial", ".postimplant", ".ct", ".dural")
_IN_A_TEMPLATE = {".fsaverage": "fsaverage", ".mni305": "MNI305", ".mni152": "MNI152NLin6Sym"}
_NO_POSITIONS = (".leptovox", ".pialvox", ".duralvox", ".inf")  # voxels, and the inflated surface
IELVIS = (_NAMES, *_IN_THE_BRAIN, *_IN_A_TEMPLATE, *_NO_POSITIONS)
_IELVIS_HEADER = re.compile(r"R A S|Name,.*", re.IGNORECASE)
_FCSV_COLUMNS = "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"


@dataclass(frozen=True, eq=False)
class Listing:
    """One set of positions, whose axes are RAS and whose unit is still that of the file.

    ``unit``, ``frame`` and the BIDS ``system`` are None unless the file tells them. ``columns``
    chooses this set among the file's others. ``axes`` is what its names and titles say.
    """

    contacts: dict[str, Electrode]
    unit: str | None = None
    frame: str | None = None
    system: str | None = None
    columns: tuple[tuple[str, str], ...] = ()
    axes: Coordinates = UNNAMED
    turned: bool = False  # by a conversion, from a frame of the head

    @property
    def of_head(self) -> bool:
        """Whether the positions are in a frame that the nose and the ears set."""
        return self.turned or self.axes.of_head


def read_point(cells: Iterable[str], where: str) -> Array:
    """Read three coordinates, or NaN if any is missing. A comma can only be a decimal mark here."""
    texts = ["" if is_placeholder(cell) else unicodedata.normalize("NFKC", cell) for cell in cells]
    texts = [text.removesuffix("mm").strip() for text in texts]
    if not any(texts):
        return np.full(3, np.nan)
    if len(texts) != 3 or not all(map(is_number, filter(None, texts))):
        raise ValueError(
            f"{where}: the position {texts} is not three plain numbers. Correct it, or leave all "
            "three empty."
        )
    point = np.array([float(text.replace(",", ".") or "nan") for text in texts])
    return whole_positions(point[None], lambda _: where)[0]


def is_placeholder(cell: str) -> bool:
    """Tell a cell that only fills its place, such as ``[]`` or ``-``."""
    return not any(map(str.isalnum, cell))


def collect(rows: Iterable[tuple[int, str, Electrode]], source: Path | str) -> dict[str, Electrode]:
    """Gather rows of line, name and contact. One with no position must be named like a contact."""
    contacts: dict[str, Electrode] = {}
    for line, written, contact in rows:
        name = without_decimals(written)
        if contact.is_located and is_placeholder(name):
            raise ValueError(f"{source}, line {line}: the position has no name. Name its contact.")
        if not (contact.is_located or is_numbered(name)) or name.lower().rstrip(":") in _SUMS:
            continue
        if not name.isprintable():
            raise ValueError(
                f"{source}, line {line}: {name!r} contains invisible characters. Type it again."
            )
        if name not in contacts or not contacts[name].is_located:
            contacts[name] = contact
        elif contact.is_located and not np.allclose(contacts[name].position, contact.position):
            raise ValueError(
                f"{source}, line {line}: {name} has another position further up. Keep one row for "
                "each contact."
            )
        elif contact.seizure_zone:
            contacts[name] = replace(contacts[name], seizure_zone=True)
    if not any(contact.is_located for contact in contacts.values()):
        raise ValueError(f"{source} has no contact with a position. Fill them in.")
    return contacts


def read_ielvis(path: Path) -> Listing:
    """Read a file of coordinates, with the names in the ``.electrodeNames`` beside it."""
    path = _companion(path, ".LEPTO") if path.suffix.lower() == _NAMES else path
    if path.suffix.lower() in _NO_POSITIONS:
        raise ValueError(
            f"{path} holds voxels or an inflated surface, not positions in the brain. Give "
            f"{path.stem}.LEPTO instead."
        )
    points, names = _below_header(path), _below_header(_companion(path, ".electrodeNames"))
    if len(points) != len(names):
        raise ValueError(
            f"{path} has {len(points)} positions, but its .electrodeNames has {len(names)} names. "
            "Export both again."
        )
    rows = []
    for (line, cells), words in zip(points.items(), names.values()):
        if len(words) < 3 or words[-2].upper() not in ("D", "S", "G"):
            raise ValueError(
                f"{path.stem}.electrodeNames has the line {' '.join(words)!r}. It needs a name, D, "
                "S or G, and the hemisphere."
            )
        point = read_point(map(clean_cell, cells), f"{path}, line {line}")
        contact = Electrode(point, subdural=words[-2] not in "Dd", hemisphere=words[-1])
        rows.append((line, " ".join(words[:-2]), contact))
    system = _IN_A_TEMPLATE.get(path.suffix.lower())
    return Listing(collect(rows, path), "mm", "mni" if system else "surface", system)


def _companion(path: Path, suffix: str) -> Path:
    if not os.path.lexists(other := beside(path, path.stem + suffix)):
        raise FileNotFoundError(f"{path} needs {path.stem}{suffix} beside it. Copy that file too.")
    return other


def _read_words(path: Path) -> tuple[dict[int, list[str]], bool]:
    """Give the words of each filled line, and whether the file is in a legacy code page."""
    text, legacy = read_sheet_text(path)
    return {k: line.split() for k, line in enumerate(text.splitlines(), 1) if line.strip()}, legacy


def _below_header(path: Path) -> dict[int, list[str]]:
    """Split the lines after the date and the one that names the columns."""
    lines, legacy = _read_words(path)
    top = find_header(lines, lambda words: _IELVIS_HEADER.fullmatch(" ".join(words)), within=5)
    if top is None:
        raise ValueError(
            f"{path} does not start as iELVis writes it, with a date and then the line 'R A S' or "
            "'Name, Depth/Strip/Grid, Hem'. Export it again."
        )
    rows = {k: words for k, words in lines.items() if k > top}
    if legacy:
        for k, words in rows.items():
            require_certain(" ".join(words), f"{path}, line {k}")
    return rows


def read_pts(path: Path) -> Listing:
    """Read IntrAnat's list, which does not state its frame. A row has a name, x, y, z and more."""
    lines, legacy = _read_words(path)
    top = [" ".join(words) for words in list(lines.values())[:3]]
    if len(top) < 3 or top[0].lower() != "ptsfile" or top[1] != "1 1 1":
        raise ValueError(
            f"{path} does not start as IntrAnat writes it, with the lines 'ptsfile' and '1 1 1'. "
            "Export it again, or name it .txt if it is a table."
        )
    if top[2] != str(len(lines) - 3):
        raise ValueError(
            f"{path} counts {top[2][:20]} contacts, and lists {len(lines) - 3}. Export it again."
        )
    rows, axes = [], UNNAMED.titled(path.stem)
    for line, (name, *cells) in list(lines.items())[3:]:
        if legacy:
            require_certain(name, f"{path}, line {line}")
        point = read_point(map(clean_cell, cells[:3]), f"{path}, line {line}")
        contact = Electrode(axes.to_ras(point[None], path)[0])
        rows.append((line, clean_cell(name), contact))
    return Listing(collect(rows, path), "mm", axes=axes)


def read_fcsv(path: Path) -> Listing:
    """Read Slicer's list of fiducials. One that does not state its axes is from before LPS."""
    text, legacy = read_sheet_text(path)
    stated = {
        key.lower(): value.strip(' ,"\r')
        for key, value in re.findall(r'(?m)^"?#\s*(\w+)\s*=(.*)', text.replace("\r", "\n"))
    }
    factors = _to_ras(stated.get("coordinatesystem", "RAS"), path)
    columns, rows = re.split(r"\s*,\s*", stated.get("columns", _FCSV_COLUMNS)), []
    for line, content in enumerate(text.splitlines(), 1):
        if content.strip(" ,\t") and not content.lstrip('" ').startswith("#"):
            row = dict(zip(columns, map(clean_cell, next(csv.reader([content])))))
            where = f"{path}, line {line}"
            if not row.keys() >= {"x", "y", "z", "label"}:
                raise ValueError(f"{where} lacks x, y, z or the label. Save it again in 3D Slicer.")
            if legacy:
                require_certain(row["label"], where)
            point = factors * read_point([row[axis] for axis in "xyz"], where)
            rows.append((line, row["label"], Electrode(point)))
    return Listing(collect(rows, path), "mm", "scanner")


def read_markups(path: Path) -> Listing:
    """Read the points of Slicer's ``.mrk.json``."""
    rows: list[tuple[int, str, Electrode]] = []
    try:
        for markup in json.loads(read_text(path))["markups"]:
            factors = _to_ras(markup.get("coordinateSystem", "LPS"), path)
            for point in markup.get("controlPoints", []):
                placed = point.get("positionStatus", "defined") == "defined"
                cells = map(str, point["position"] if placed else ())
                position = factors * read_point(cells, f"{path}, {point['label']}")
                rows.append((len(rows) + 1, str(point["label"]).strip(), Electrode(position)))
    except (json.JSONDecodeError, RecursionError, KeyError, TypeError, AttributeError):
        raise ValueError(
            f"{path} is no list of points of 3D Slicer. Save them there as .mrk.json or .fcsv."
        ) from None
    return Listing(collect(rows, path), "mm", "scanner")


def _to_ras(system: str, path: Path) -> Array:
    """Give the factors that turn Slicer's axes, by their name or number, to RAS."""
    if system.upper() in ("0", "RAS"):
        return np.ones(3)
    if system.upper() in ("1", "LPS"):
        return np.array([-1.0, -1.0, 1.0])
    raise ValueError(f"{path} has the axes {system}. Save it in 3D Slicer as RAS or LPS.")
