"""Work out a lead's shape from its contacts' numbers and positions, which are in metres."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mne_carla._typing import Array

FARTHEST = 0.035  # no electrode has adjacent contacts farther apart
_WIDEST_GAP = 0.020  # between the groups of contacts on a grouped depth electrode
_SCATTER = 0.005  # a step this short can be an error of localisation alone
_LONGEST_ROW = 32

Points = Mapping[int, Array]  # by contact number; NaN where the position is unknown
_NOWHERE = np.full(3, np.nan)


@dataclass(frozen=True)
class Grid:
    """Contacts in rows and columns, numbered along the rows from ``first``."""

    first: int
    n_rows: int
    n_columns: int

    @property
    def numbers(self) -> range:
        """The numbers that it has room for."""
        return range(self.first, self.first + self.n_rows * self.n_columns)


def find_grids(points: Points, shapes: Sequence[tuple[int, int]] = ()) -> list[Grid]:
    """Divide a lead into grids; contacts in none of them lie in a line.

    The stated ``shapes`` are used unless the positions speak clearly against them. What they leave
    over is inferred from the positions.
    """
    points = _without_strays(points)
    stated = _lay_out(points, shapes)
    rest = {k: p for k, p in points.items() if not any(k in grid.numbers for grid in stated)}
    grids = sorted([*stated, *_infer(rest)], key=lambda grid: grid.first)
    if stated and (inferred := _infer(points)):
        steps = [_steps(points, found) for found in (inferred, grids)]
        if all(map(len, steps)) and steps[0].mean() < 0.8 * steps[1].mean():
            return inferred
    return grids


def is_too_far(a: Array, b: Array, n_steps: float, pitch: float, along: Sequence[Array]) -> bool:
    """Tell whether two contacts lie farther apart than so many steps on their lead allow.

    ``along`` are the steps next to them. A gap of up to 20 mm that continues those in a straight
    line is plausible, since some depth electrodes have their contacts in groups.
    """
    step = b - a
    length = float(np.linalg.norm(step))
    if not length > n_steps * np.fmin(np.maximum(3 * pitch, _SCATTER), FARTHEST):
        return False
    known = [other for other in along if np.linalg.norm(other) > 0]
    straight = all(abs(step @ other) > 0.9 * length * np.linalg.norm(other) for other in known)
    return length > _WIDEST_GAP or not straight


def pitch_of(points: Points) -> float:
    """Give the usual distance between contacts whose numbers follow each other."""
    steps = _lengths(points, [(k, k + 1) for k in points])
    return float(np.median(steps)) if len(steps) else np.nan


def _without_strays(points: Points) -> Points:
    """Forget the positions that lie far from all others, which are errors of localisation."""
    places = np.array(list(points.values()), dtype=float)
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    np.fill_diagonal(distances, np.nan)
    nearest, reach = np.fmin.reduce(distances, axis=1), 2.2 * pitch_of(points)
    return {k: _NOWHERE if gap > reach else p for (k, p), gap in zip(points.items(), nearest)}


def _lengths(points: Points, pairs: Sequence[tuple[int, int]]) -> Array:
    """Measure the pairs whose positions are known."""
    steps = [points.get(a, _NOWHERE) - points.get(b, _NOWHERE) for a, b in pairs]
    lengths = np.linalg.norm(np.reshape(steps, (-1, 3)), axis=1)
    return lengths[np.isfinite(lengths)]


def _along(grid: Grid) -> list[tuple[int, int]]:
    return [(k, k + 1) for k in grid.numbers if (k + 1 - grid.first) % grid.n_columns]


def _across(grid: Grid) -> list[tuple[int, int]]:
    return [(k, k + grid.n_columns) for k in grid.numbers[: -grid.n_columns]]


def _steps(points: Points, grids: Sequence[Grid]) -> Array:
    """Measure all the steps between neighbours, if the lead had these grids."""
    loose = {k for k in points if not any(k in grid.numbers for grid in grids)}
    pairs = [pair for grid in grids for pair in (*_along(grid), *_across(grid))]
    return _lengths(points, pairs + [(k, k + 1) for k in loose if k + 1 in loose])


def _lay_out(points: Points, shapes: Sequence[tuple[int, int]]) -> list[Grid]:
    """Put stated shapes one after another, each turned the way that the positions favour."""
    if not shapes or not all(map(min, shapes)):
        return []
    low, high, size = min(points), max(points), sum(a * b for a, b in shapes)
    first = min(low, 1)
    if high - low + 1 == size:
        first = low
    elif high > size:  # the count goes on from another lead, most likely after whole rows
        aligned = low - (low - 1) % max(shapes[0])
        first = low if aligned + size <= high < low + size else min(aligned, low)
    grids = []
    for shape in shapes:
        grid, turned = Grid(first, *shape), Grid(first, *shape[::-1])
        own, other = (_lengths(points, _along(g) + _across(g)) for g in (grid, turned))
        better = len(own) and len(other) and other.mean() < own.mean() and turned.n_columns > 1
        grids.append(turned if grid.n_columns == 1 or better else grid)
        first = grid.numbers.stop
    return grids


def _infer(points: Points) -> list[Grid]:
    """Find grids by their rows, each of which starts anew beside the one before."""
    reach = 2.2 * pitch_of(points)  # rows may lie twice as far apart as columns
    if not reach > 0:
        return []
    widths = [
        n
        for n in range(2, min(_LONGEST_ROW, len(points)) + 1)
        if (_lengths(points, [(k, k + n) for k in points]) < reach).sum() >= max(2, n // 2)
    ]
    if not widths:
        return []
    grids: list[Grid] = []
    free = min(min(points), 1)  # the lowest number that no grid or line has taken
    for number in sorted(points):
        if number < free:
            continue
        # A grid's first contacts may not have been recorded.
        starts = [
            Grid(k, 2, n) for n in widths for k in range(max(free, number - n + 1), number + 1)
        ]
        fits = {grid: cost for grid in starts if (cost := _misfit(points, grid, reach)) is not None}
        if fits:
            best = min(fits, key=lambda g: (round(fits[g], 7), (g.first - 1) % g.n_columns > 0))
            grids.append(_extend(points, best, reach))
        free = grids[-1].numbers.stop if fits else number + 1
    return grids


def _misfit(points: Points, rows: Grid, reach: float) -> float | None:
    """Give the mean step within two rows, or None if they are not two rows of a grid."""
    along, across = _lengths(points, _along(rows)), _lengths(points, _across(rows))
    if len(across) < max(2, rows.n_columns // 2) or not len(along) or across.mean() > reach:
        return None
    known = [k for k in rows.numbers if np.isfinite(points.get(k, _NOWHERE)).all()]
    second = rows.first + rows.n_columns
    turn = max(k for k in known if k < second), min(k for k in known if k >= second)
    back = _lengths(points, [turn])[0]
    if back < 1.25 * max(along.mean(), across.mean()) or back < along.max():
        return None
    return float(np.concatenate([along, across]).mean())


def _extend(points: Points, grid: Grid, reach: float) -> Grid:
    """Add rows for as long as each lies beside the one before, or has no positions."""
    while True:
        row = Grid(grid.numbers.stop, 1, grid.n_columns)
        across = _lengths(points, [(k - grid.n_columns, k) for k in row.numbers])
        along = _lengths(points, _along(row))
        recorded = any(k in points for k in row.numbers)
        apart = any(len(steps) and steps.mean() > reach for steps in (across, along))
        if not recorded or apart or along.max(initial=0) > FARTHEST:
            return grid
        grid = Grid(grid.first, grid.n_rows + 1, grid.n_columns)
