"""Turn a text file or a workbook into tables, whatever lies above and around them."""

import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, time
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import pandas as pd

from mne_carla.core.limits import Limit
from mne_carla.io._text import (
    NUMBER,
    Table,
    clean_cell,
    is_number,
    read_sheet_text,
    read_start,
    split_rows,
)

Rows = dict[int, list[str]]
_TRIPLE = re.compile(rf"[\[(]?\s*({NUMBER})\s*[,;]\s*({NUMBER})\s*[,;]\s*({NUMBER})\s*[\])]?")
_BLANK_TRIPLE = re.compile(rf"[\[(]?\s*({NUMBER})\s+({NUMBER})\s+({NUMBER})\s*[\])]?")
_UNIT = re.compile(r"[(\[]?[cm]?m[)\]]?")
_MAX_TITLE_ROWS = 40  # above a header
_LAST_ROW = 2**20  # of a worksheet
# What openpyxl raises on a damaged workbook.
_DAMAGE: tuple[type[Exception], ...] = (zipfile.BadZipFile, zlib.error, OSError, EOFError)
_DAMAGE += (LookupError, ValueError, TypeError, SyntaxError, RuntimeError)
_DAMAGE += (AttributeError, OverflowError)
DATE = "\0date"  # stands for a cell that a spreadsheet has made a date of


@dataclass(frozen=True, eq=False)
class Sheet:
    """The filled rows of a text file or of one worksheet, by their line numbers."""

    name: str
    source: str
    rows: Rows
    legacy: bool = False
    aligned: bool = True  # False if blanks separate cells, so that an empty one shifts the others

    def tables(self) -> Iterator[Table]:
        """Offer each row that may be the header, the lowest above the numbers first."""
        lines = list(self.rows)
        first = next((k for k, n in enumerate(lines) if count_numbers(self.rows[n]) >= 3), 0)
        for k in [*range(first - 1, -1, -1), *range(first, min(len(lines), _MAX_TITLE_ROWS))]:
            if sum(map(bool, self.rows[lines[k]])) >= 2 and count_numbers(self.rows[lines[k]]) < 3:
                header, above = (self.rows[lines[n]] if n >= 0 else [] for n in (k, k - 1))
                if sum(bool(_UNIT.fullmatch(cell)) for cell in header) >= 3:  # a row of units
                    header = [
                        f"{name} ({unit.strip('([])')})" if _UNIT.fullmatch(unit) else name
                        for name, unit in zip_longest(above, header, fillvalue="")
                    ]
                    above = self.rows[lines[k - 2]] if k > 1 else []
                yield self._table(_unique_names(header, above), lines[k + 1 :])

    def without_header(self) -> Table | None:
        """Give the table with numbers for its columns' names, if no row can have named them."""
        lines = [n for n, cells in self.rows.items() if count_numbers(cells) >= 3]
        if not lines:
            return None
        width = len(self.rows[lines[0]])
        if any(sum(map(bool, c)) == width for n, c in self.rows.items() if n < lines[0]):
            return None
        header = [f"column {k + 1}" for k in range(width)]
        return self._table(header, [n for n in self.rows if n >= lines[0]])

    def _table(self, header: list[str], lines: list[int]) -> Table:
        rows = [[*self.rows[line], *[""] * len(header)][: len(header)] for line in lines]
        frame = pd.DataFrame(rows, index=lines, columns=header, dtype=object)
        for name in header:
            if parts := _split_triples(frame[name]):
                frame = frame.assign(**parts)
        frame.attrs["width"] = len(header)
        return Table(frame, self.source, self.legacy)

    def require_aligned(self, table: Table) -> None:
        """Refuse a row whose cells may have slipped into other columns."""
        width = table.cells.attrs["width"]
        for line in table.cells.index:
            cells = self.rows[line]
            slipped = any(cells[width:]) or (not self.aligned and len(cells) < width)
            if slipped and count_numbers(cells) >= 2:
                raise ValueError(
                    f"{self.source}, line {line}: {len(cells)} cells, but the header has {width}. "
                    "Give every column a name, and every row one cell for each."
                )


def count_numbers(cells: list[str]) -> int:
    """Count the numbers in a row. A cell such as ``[1, 2, 3]`` holds three."""
    return sum(map(is_number, cells)) + 3 * _count_triples(cells)


def _count_triples(cells: list[str]) -> int:
    return sum(1 for cell in cells if _triple(cell))


def _triple(cell: str) -> re.Match[str] | None:
    return _BLANK_TRIPLE.fullmatch(cell) or _TRIPLE.fullmatch(cell)


def _split_triples(cells: pd.Series) -> dict[str, list[str]]:
    """Make three columns of one whose cells each hold a position."""
    found = list(map(_triple, cells))
    if 2 * sum(map(bool, found)) <= sum(any(map(str.isalnum, cell)) for cell in cells):
        return {}
    return {
        f"{cells.name} {axis}": [match[k] if match else cell for match, cell in zip(found, cells)]
        for k, axis in enumerate("xyz", start=1)
    }


def _unique_names(header: list[str], above: list[str]) -> list[str]:
    """Tell columns of one name apart: by a heading that spans them, and else by a count."""
    header = [" ".join(name.lstrip("#%").split()) or name for name in header]
    totals = Counter(name.lower() for name in header)
    names, seen, heading = [], Counter[str](), ""
    for k, (name, over) in enumerate(zip(header, [*above, *[""] * len(header)])):
        heading = over or heading
        name = f"{heading} {name}".strip() if name and totals[name.lower()] > 1 else name
        seen[name.lower()] += 1
        again = f" (set {seen[name.lower()]})" if seen[name.lower()] > 1 else ""
        names.append(name + again if name else f"column {k + 1}")
    return names


def _count_positions(rows: list[list[str]]) -> tuple[int, int]:
    """Count the rows with a position, and those with room for a name too."""
    widths = (len(row) + 2 * _count_triples(row) for row in rows)
    return sum(count_numbers(row) >= 3 for row in rows), sum(width > 3 for width in widths)


def read_sheets(
    path: Path, score: Callable[[list[list[str]]], Any] = _count_positions
) -> list[Sheet]:
    """Read the visible sheets of a workbook, or a text file as one sheet.

    Text is split at the delimiter with the highest ``score``: by default, the most numbers.
    """
    start = read_start(path, 4)
    if start == b"PK\x03\x04" and path.suffix.lower() != ".ods":
        return _read_workbook(path)
    if start in (b"\xd0\xcf\x11\xe0", b"PK\x03\x04") or path.suffix.lower() in (".mat", ".mgz"):
        raise ValueError(
            f"{path} is no text and no .xlsx workbook, or it has a password. Save the table as "
            ".xlsx or as CSV."
        )
    text, legacy = read_sheet_text(path)
    Limit.SHEET_CELLS.check(len(text.split(maxsplit=Limit.SHEET_CELLS.value[0])), path)
    splits = {mark: split_rows(text, mark) for mark in "\t;,|"}
    # Neither a comment's sign nor a unit in brackets is a column of its own.
    splits[" "] = split_rows(re.sub(r"(?m)^[#%] +| +(?=[(\[][cm]?m[)\]])", "", text), " ")
    mark = max(splits, key=lambda mark: score([r for r in splits[mark].values() if len(r) > 1]))
    return [Sheet("", str(path), _filled(splits[mark], path), legacy, aligned=mark != " ")]


def _filled(rows: Rows, path: Path) -> Rows:
    """Leave out the rows without a letter or digit, such as the dashes under a header."""
    rows = {k: row for k, row in rows.items() if any(map(str.isalnum, "".join(row)))}
    Limit.COLUMNS.check(max((sum(map(bool, row)) for row in rows.values()), default=0), path)
    Limit.CELL_LENGTH.check(max((max(map(len, row)) for row in rows.values()), default=0), path)
    return rows


def _read_workbook(path: Path) -> list[Sheet]:
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of styles and rules that openpyxl skips
        with _opening(path), zipfile.ZipFile(file) as archive:
            size = sum(item.file_size for item in archive.infolist())
        Limit.WORKBOOK.check(size, path)
        with _opening(path):
            import openpyxl

            # Otherwise every cell up to the farthest formatted one is made.
            book = openpyxl.load_workbook(file, data_only=True, read_only=True)
        sheets = []
        for page in [page for page in book.worksheets if page.sheet_state == "visible"]:
            source = f"{path}, sheet {page.title!r}" if len(book.worksheets) > 1 else str(path)
            sheets.append(Sheet(page.title, source, _filled(_page_rows(page, path), path)))
    return sheets


def _page_rows(page: Any, path: Path) -> Rows:
    def values() -> Iterator[tuple[Any, ...]]:
        with _opening(path):
            yield from islice(page.iter_rows(values_only=True), _LAST_ROW)

    page.reset_dimensions()  # which some programs state wrongly
    rows, n_cells, n_stored = Rows(), 0, 0
    for line, row in enumerate(values(), start=1):
        Limit.CELLS.check(n_stored := n_stored + len(row), path)
        if row.count(None) < len(row):
            width = max(k for k, value in enumerate(row, start=1) if value is not None)
            Limit.SHEET_CELLS.check(n_cells := n_cells + width, path)
            Limit.COLUMNS.check(width, path)
            rows[line] = list(map(_as_text, row[:width]))
    width = max(map(len, rows.values()), default=0)
    Limit.SHEET_CELLS.check(width * len(rows), path)
    rows = {line: row + [""] * (width - len(row)) for line, row in rows.items()}
    for column, first, last in _merged_cells(page, path):  # such a cell counts for each of its rows
        lines = range(first + 1, min(last, next(reversed(rows), 0)) + 1)
        Limit.CELLS.check(n_stored := n_stored + len(lines), path)
        for line in lines:
            if line in rows and first in rows and column < width:
                rows[line][column] = rows[first][column]
    return rows


def _merged_cells(page: Any, path: Path) -> Iterator[tuple[int, int, int]]:
    """Give each merged cell's column and its first and last line, as a read-only sheet does not."""
    from openpyxl.utils import column_index_from_string

    with _opening(path), page._get_source() as source:  # noqa: SLF001
        text = source.read().decode(errors="replace")
    for letters, *lines in re.findall(r'mergeCell ref="([A-Z]{1,2})(\d{1,7}):\1(\d{1,7})"', text):
        yield column_index_from_string(letters) - 1, int(lines[0]), int(lines[1])


@contextmanager
def _opening(path: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(
            f"{path} cannot be read as a workbook ({error}). Save it again as .xlsx or as CSV."
        ) from None


def _as_text(value: Any) -> str:
    if isinstance(value, date | time):
        return DATE
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else clean_cell(str(value))
