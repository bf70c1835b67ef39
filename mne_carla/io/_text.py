"""Read TSV and JSON sidecars as people and spreadsheets save them."""

import codecs
import csv
import io
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mne_carla._typing import Array

MISSING = frozenset({"", "n/a", "na", "nan", "none", "null", "#n/a"})
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u00a0": " "})


def require_file(path: Path) -> None:
    """Require a file's content, which a DataLad clone lacks until it is fetched."""
    if not path.exists() and not path.is_symlink():
        raise FileNotFoundError(f"{path} is missing. Check the path, or download the file.")
    if path.is_file() and path.stat().st_size < 1024:
        pointer = path.read_bytes().startswith(b"/annex/objects/")
    else:
        pointer = not path.exists()
    if pointer:
        raise FileNotFoundError(
            f"{path} is a link to content that was not downloaded. Fetch it with `datalad get`, "
            "or download the dataset with fetch_dataset."
        )


def read_text(path: Path) -> str:
    """Decode a file by its byte-order mark, else as UTF-8."""
    require_file(path)
    content = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:4]:
        encoding = "utf-16-be" if content.startswith(b"\0") else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        # The micro sign has one code in the legacy code pages. Other letters do not.
        strange = re.search(rb"[\x80-\xb4\xb6-\xff]", content)
        if encoding == "utf-8" and not strange:
            return content.decode("latin-1")
        line = content.count(b"\n", 0, strange.start() if strange else error.start) + 1
        raise ValueError(
            f"{path}, line {line}: the text is not {encoding.upper()}, and its code page cannot "
            "be told. Save the file as UTF-8."
        ) from None
    return text.lstrip("\ufeff").rstrip("\x1a")


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON object, with its keys trimmed and in lower case."""
    try:
        content = json.loads(
            read_text(path),
            object_pairs_hook=lambda pairs: {key.strip().lower(): value for key, value in pairs},
        )
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Correct the file."
        ) from None
    if not isinstance(content, dict):
        raise ValueError(f"{path} must hold one JSON object. Correct the file.")
    return content


def json_number(sidecar: dict[str, Any], key: str, source: Any) -> float | None:
    """Read a positive number from a sidecar; None if it is not given."""
    value = sidecar.get(key.lower())
    cell = pd.Series([str(value).strip()], name=key, index=["?"])
    number = parse_numbers(cell, source)[0]
    return float(number) if number > 0 else None


class Table:
    """A table of trimmed text whose columns are found in any letter case.

    Missing values are empty strings. The index of ``cells`` counts the lines of the file.
    """

    def __init__(self, cells: pd.DataFrame, source: Any) -> None:
        self.cells, self.source = cells, source
        self._columns = {_column_key(name): name for name in cells.columns}

    def __len__(self) -> int:
        return len(self.cells)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, source: str) -> "Table":
        """Wrap a user's own table."""
        cells = frame.astype(object).map(lambda value: _clean(str(value)))
        cells = cells.where(frame.notna().to_numpy(), "").rename(columns=str)
        return cls(cells.set_axis(range(1, len(frame) + 1)), source)

    def find(self, *names: str) -> str | None:
        """Give the spelling of the first of these columns that the table has."""
        return next(
            (self._columns[key] for key in map(_column_key, names) if key in self._columns), None
        )

    def require(self, name: str) -> str:
        """Give the spelling of a column that must be there."""
        if (column := self.find(name)) is None:
            raise ValueError(
                f"{self.source} has no column {name!r}; its header is {list(self.cells.columns)}. "
                "The first line must name the columns."
            )
        return column

    def text(self, *names: str) -> pd.Series:
        """Give a column, or empty strings if the table has none of these."""
        column = self.find(*names)
        if column is None:
            return pd.Series("", index=self.cells.index, dtype=object, name=names[0])
        return self.cells[column]

    def numbers(self, *names: str) -> Array:
        """Give a column as numbers, NaN where missing."""
        return parse_numbers(self.text(*names), self.source)


def _column_key(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name.strip().lower())


def _clean(cell: str) -> str:
    text = cell.translate(_LOOKALIKES).strip().strip("\u200b\ufeff")
    return "" if text.lower() in MISSING else text


def read_table(path: Path) -> Table:
    """Read a table with a header line. Tabs separate its cells, else semicolons or commas."""
    text = read_text(path)
    first = next((line for line in text.splitlines() if line.strip()), "")
    delimiter = next((mark for mark in "\t;," if mark in first), "\t")
    header: list[str] = []
    rows = {}
    for number, line in enumerate(io.StringIO(text, newline=None), start=1):
        # Line by line, so that a stray quote cannot swallow the rows after it.
        try:
            cells = next(csv.reader([line.rstrip("\n")], delimiter=delimiter, strict=True), [])
        except csv.Error:
            cells = line.rstrip("\n").split(delimiter)
        if not any(cell.strip() for cell in cells):
            continue
        if not header:
            header = [cell.strip() for cell in cells]
            while not header[-1]:
                header.pop()
        elif len(cells) < len(header) or any(cell.strip() for cell in cells[len(header) :]):
            raise ValueError(
                f"{path}, line {number}: {len(cells)} cells, but the header has {len(header)}. The "
                "first line must name the columns, and every row must fill them, with n/a if need "
                "be."
            )
        else:
            rows[number] = [_clean(cell) for cell in cells[: len(header)]]
    if not header:
        raise ValueError(f"{path} is empty. Restore it, or download it again.")
    if len(set(map(_column_key, header))) < len(header):
        raise ValueError(f"{path} has two columns of one name: {header}. Rename one.")
    cells_frame = pd.DataFrame(list(rows.values()), index=list(rows), columns=header, dtype=object)
    return Table(cells_frame, path)


def parse_numbers(cells: pd.Series, source: Any) -> Array:
    """Parse a column. A comma is a decimal mark if the column shows that it can be nothing else."""
    given = cells[~cells.str.lower().isin(MISSING)]
    commas = [text for text in given if "," in text]
    unclear = any("." in text for text in given) or all(map(_MAYBE_THOUSANDS.fullmatch, commas))
    for line, text in given.items():
        if not _NUMBER.fullmatch(text) or ("," in text and unclear):
            where = "" if line == "?" else f", line {line}"
            raise ValueError(
                f"{source}{where}: {cells.name} is {text!r}, which is not a plain number. Write it "
                "with a decimal point and no thousands separator, or as n/a."
            )
    numbers = given.map(lambda text: float(text.replace(",", ".")))
    return np.array(numbers.reindex(cells.index), dtype=float)


def restore_types(cells: pd.Series) -> pd.Series:
    """Make a column numeric if all of it is. Labels such as ``01`` stay text."""
    try:
        if not cells.str.match(r"0\d").any():
            numbers = pd.Series(parse_numbers(cells, ""), index=cells.index)
            whole = len(cells) and cells.str.fullmatch(r"[+-]?\d{1,15}").all()
            return numbers.astype(int) if whole else numbers
    except ValueError:
        pass
    return cells.replace("", "n/a").astype(str)
