"""Read text, JSON and tables as people and spreadsheets save them."""

import codecs
import csv
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mne_carla._typing import Array
from mne_carla.core.limits import Limit
from mne_carla.core.tables import unguard

MISSING = frozenset({"", "n/a", "na", "nan", "none", "null", "#n/a"})
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
NUMBER = r"[+-]?(?:\d++[.,]?\d*+|[.,]\d+)(?:[eE][+-]?\d+)?"
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# Only these have one code in all of Windows's code pages.
_CODE_PAGE_DEPENDENT = re.compile(r"[^\x00-\x7fµ\u00a0\u2013\u2019]")
_MAX_CELL_LINES = 30
_MAX_HEADER_LINE = 20  # of the filled lines
_MAX_POINTER_BYTES = 1024  # of the file that git-annex leaves in place of the content
_NEWLINE = re.compile(r"\r\n|\r|\n")
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u00a0": " "})


def require_file(path: Path) -> None:
    """Require a file's content, which a DataLad clone lacks until it is fetched."""
    if not path.exists() and not path.is_symlink():
        raise FileNotFoundError(f"{path} is missing. Check the path, or download the file.")
    if path.is_file() and path.stat().st_size < _MAX_POINTER_BYTES:
        pointer = path.read_bytes().startswith(b"/annex/objects/")
    else:
        pointer = not path.exists()
    if pointer:
        raise FileNotFoundError(
            f"{path} is a link to content that was not downloaded. Fetch it with `datalad get`, "
            "or download the whole dataset."
        )


def visible(paths: Iterable[Path]) -> list[Path]:
    """Sort paths, without hidden ones such as the ``._*`` files of macOS."""
    return sorted(path for path in paths if not path.name.startswith("."))


def beside(path: Path, name: str) -> Path:
    """Name a file in the same folder, in the letter case that it has if it is there."""
    if (exact := path.parent / name).exists():
        return exact
    others = (p for p in sorted(path.parent.iterdir()) if p.name.casefold() == name.casefold())
    return next(others, exact)


def read_start(path: Path, n_bytes: int) -> bytes:
    """Read a file's first bytes, or as many as it has."""
    require_file(path)
    with path.open("rb") as stream:
        return stream.read(n_bytes)


def read_text(path: Path) -> str:
    """Decode a file by its byte-order mark, else as UTF-8, else in the Western code page."""
    return decode(path)[0]


def decode(path: Path) -> tuple[str, bool]:
    """Give a file's text, and whether it is in a legacy code page, so that letters may be wrong."""
    require_file(path)
    Limit.TEXT.check(path.stat().st_size, path)
    content = path.read_bytes()
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:4]:
        encoding = "utf-16-be" if content.startswith(b"\0") else "utf-16-le"
    try:
        return content.decode(encoding).lstrip("\ufeff").rstrip("\x1a"), False
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(
                f"{path} starts as {encoding.upper()} text but is not. Save it as UTF-8."
            ) from None
    return content.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace").rstrip("\x1a"), True


def read_sheet_text(path: Path) -> tuple[str, bool]:
    """Decode a lab's own table, which must be smaller than a sidecar may be."""
    text, legacy = decode(path)
    _check_size(text, path, Limit.SHEET_CELLS)
    return text, legacy


def _check_size(text: str, source: Path, limit: Limit) -> None:
    """Refuse a text that has too many cells or too long a one, whatever its delimiter."""
    limit.check(max(map(text.count, "\t;,|")) + max(map(text.count, "\r\n")), source)
    most = Limit.CELL_LENGTH.value[0]
    for line in (line for line in text.splitlines() if len(line) > most):
        Limit.CELL_LENGTH.check(min(max(map(len, line.split(mark))) for mark in "\t;,|"), source)


def require_certain(text: str, where: str) -> None:
    """Refuse a name from a file in a legacy code page, if that leaves a letter of it in doubt."""
    if _CODE_PAGE_DEPENDENT.search(text):
        raise ValueError(
            f"{where}: {text!r} is in an old code page that cannot be told, so the name may be "
            "misread. Save the file as UTF-8."
        )


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON object, with its keys trimmed and in lower case."""
    try:
        content = json.loads(
            read_text(path),
            object_pairs_hook=lambda pairs: {key.strip().lower(): value for key, value in pairs},
        )
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply to be a sidecar. Correct it.") from None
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
    ``legacy`` says that the file was in an old code page.
    """

    def __init__(self, cells: pd.DataFrame, source: Any, legacy: bool = False) -> None:
        self.cells, self.source, self.legacy = cells, source, legacy
        self._columns = {_column_key(name): name for name in cells.columns}

    def __len__(self) -> int:
        return len(self.cells)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, source: str) -> "Table":
        """Wrap a user's own table."""
        cells = frame.astype(object).map(lambda value: clean_cell(str(value)))
        cells = cells.where(frame.notna().to_numpy(), "").rename(columns=str)
        return cls(cells.set_axis(range(1, len(frame) + 1)), source)

    def find(self, *names: str) -> str | None:
        """Give the spelling of the first of these columns that the table has."""
        keys = map(_column_key, names)
        return next((self._columns[key] for key in keys if key in self._columns), None)

    def require(self, name: str) -> str:
        """Give the spelling of a column that must be there."""
        if (column := self.find(name)) is None:
            raise ValueError(
                f"{self.source} has no column {name!r}; its header is {list(self.cells.columns)}. "
                "A line above the rows must name the columns."
            )
        return column

    def text(self, *names: str) -> pd.Series:
        """Give a column, or empty strings if the table has none of these."""
        column = self.find(*names)
        if column is None:
            return pd.Series("", index=self.cells.index, dtype=object, name=names[0])
        return self.cells[column]

    def names(self, *names: str) -> pd.Series:
        """Give a column of names to match on, which must be spelled beyond doubt."""
        cells = self.text(*names)
        if self.legacy:
            for line, cell in cells.items():
                require_certain(cell, f"{self.source}, line {line}")
        return cells

    def select(self, rows: Any) -> "Table":
        """Keep the rows that a mask marks."""
        return Table(self.cells[rows], self.source, self.legacy)

    def numbers(self, *names: str) -> Array:
        """Give a column as numbers, NaN where missing."""
        return parse_numbers(self.text(*names), self.source)


def _column_key(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name.strip().lower())


def clean_cell(cell: str) -> str:
    """Trim a cell, and undo typography and the guard against formulas. A missing one is empty."""
    text = cell.translate(_LOOKALIKES).strip().strip("\u200b\ufeff")
    return "" if text.lower() in MISSING else unguard(text)


def find_header(
    rows: Mapping[int, Any], is_header: Callable[[Any], Any], within: int | None = None
) -> int | None:
    """Give the line of the first header, which must be ``within`` so many rows of the top."""
    return next((line for line in islice(rows, within) if is_header(rows[line])), None)


def read_table(
    path: Path,
    key: str | Sequence[str] = "name",
    decoder: Callable[[list[bytes], Path], list[str]] | None = None,
) -> Table:
    """Read a table whose header is the first line that has a column ``key``, or else the first.

    Tabs separate its cells, else semicolons or commas. A ``decoder`` reads a legacy code page.
    """
    text, legacy = decode(path)
    if legacy and decoder is not None:
        text = "\n".join(decoder(path.read_bytes().splitlines(), path))
        legacy = False
    _check_size(text, path, Limit.CELLS)
    lines = _NEWLINE.split(text)
    filled = {k: line for k, line in enumerate(lines) if line.strip(" \t;,")}
    if not filled:
        raise ValueError(f"{path} is empty. Restore it, or download it again.")
    keys = {key} if isinstance(key, str) else set(key)

    def split(line: str) -> tuple[str, list[str]]:
        delimiter = next((mark for mark in "\t;," if mark in line), "\t")
        cells = _split_row(line, delimiter) or line.split(delimiter)
        return delimiter, [unguard(cell.strip()) for cell in cells]

    def has_key(line: str) -> bool:
        return not keys.isdisjoint(map(_column_key, split(line)[1]))

    top = find_header(filled, has_key, _MAX_HEADER_LINE) or min(filled)
    delimiter, header = split(lines[top])
    while not header[-1]:
        header.pop()
    Limit.COLUMNS.check(len(header), path)
    if len(set(map(_column_key, header))) < len(header):
        raise ValueError(f"{path} has two columns of one name: {header}. Rename one.")
    rows = {}
    for number, cells in _records(lines, top + 1, delimiter, len(header)):
        if len(cells) < len(header) or any(cell.strip() for cell in cells[len(header) :]):
            raise ValueError(
                f"{path}, line {number}: {len(cells)} cells, but the header has {len(header)}. One "
                "line must name the columns, and every row below must fill them, with n/a if need "
                "be."
            )
        rows[number] = [clean_cell(cell) for cell in cells[: len(header)]]
    frame = pd.DataFrame(list(rows.values()), index=list(rows), columns=header, dtype=object)
    return Table(frame, path, legacy)


def split_rows(text: str, delimiter: str) -> dict[int, list[str]]:
    """Split a text into rows of any length, by line number. A space stands for any blanks."""
    lines = _NEWLINE.split(text)
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    return {k: list(map(clean_cell, cells)) for k, cells in _records(lines, 0, delimiter, 3)}


def _split_row(text: str, delimiter: str) -> list[str] | None:
    """Split one row; None if its quotes do not close."""
    try:
        return next(csv.reader([text], delimiter=delimiter, strict=True), [])
    except csv.Error:
        return None


def _records(
    lines: list[str], k: int, delimiter: str, width: int
) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and cells of each row from the line ``k`` on.

    A quoted cell may span lines, unless each is a whole row: then its quotes are stray ones.
    """
    while k < len(lines):
        cells, span = _split_row(lines[k], delimiter), 1
        if cells is None:
            cells = lines[k].split(delimiter)
            for count in range(2, _MAX_CELL_LINES + 1):
                block = lines[k : k + count]
                if (joined := _split_row("\n".join(block), delimiter)) is not None:
                    filled = [line for line in block if line.strip()]
                    whole = all(line.count(delimiter) >= width - 1 for line in filled)
                    if len(joined) >= width and not whole:
                        cells, span = joined, count
                    break
        if any(cell.strip() for cell in cells):
            yield k + 1, cells
        k += span


def is_number(cell: str) -> bool:
    """Return True for a number, whose decimal mark may be a comma."""
    return bool(re.fullmatch(NUMBER, cell))


def parse_numbers(cells: pd.Series, source: Any) -> Array:
    """Parse a column. A comma is a decimal mark if the column shows that it can be nothing else."""
    given = cells[~cells.str.lower().isin(MISSING)]
    commas = [text for text in given if "," in text]
    unclear = any("." in text for text in given) or all(map(_MAYBE_THOUSANDS.fullmatch, commas))
    for line, text in given.items():
        if not is_number(text) or ("," in text and unclear):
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
