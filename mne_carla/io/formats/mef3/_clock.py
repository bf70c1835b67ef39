"""Where the blocks of a MEF3 channel lie in time, given stamps that are not exact."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mne_carla._typing import Array

JITTER = 0.005  # s; a block stamped this much early is taken to follow the one before
_ROUNDING = 1.75  # samples by which rounding and the tolerated jumps can set two channels apart


@dataclass(frozen=True, eq=False)
class Placement:
    """The blocks of a channel, in samples.

    ``stretches`` are the unbroken ones, as (sample in time, length). ``starts`` and ``stops`` are
    the blocks' places, ``lengths`` their numbers of samples, and ``clock`` their stamps. ``drifts``
    says that early stamps added up; a block then stops where a later one starts.
    """

    stretches: Array
    starts: Array
    stops: Array
    lengths: Array
    clock: Array
    drifts: bool

    def blocks_between(self, start: int, stop: int) -> Array:
        """List the blocks that hold any of these samples."""
        return np.flatnonzero(np.minimum(self.stops, stop) > np.maximum(self.starts, start))


def place_blocks(clock: Array, lengths: Array, sfreq: float, path: Path) -> Placement:
    """Place blocks of these lengths, whose stamps ``clock`` are in samples."""
    jumps = clock[1:] - clock[:-1] - lengths[:-1]
    jitter = max(1.5, JITTER * sfreq + 0.01)
    first, lag, drifts = [0], 0.0, False
    for block in np.flatnonzero(np.abs(jumps) > 0.75):
        lag += jumps[block]
        if jumps[block] < -jitter:
            raise ValueError(
                f"The clock of {path} runs back by {-jumps[block] / sfreq:.3f} s at "
                f"{clock[block + 1] / sfreq:.1f} s, so later pulses cannot be placed. "
                "Export the parts before and after that as separate runs, or download it again."
            )
        drifts |= bool(lag < -jitter)
        if lag > 0.75 or lag < -jitter:
            first, lag = [*first, int(block) + 1], 0.0
    stored, onsets = np.cumsum(lengths) - lengths, np.rint(clock[first]).astype(int)
    stretches = np.column_stack([onsets, np.add.reduceat(lengths, first)])
    starts = stored + np.repeat(onsets - stored[first], np.diff([*first, len(lengths)]))
    stops = starts + lengths
    stops[:-1] = np.minimum(stops[:-1], np.minimum.accumulate(starts[:0:-1])[::-1])
    return Placement(stretches, starts, stops, lengths, clock, drifts)


def find_gaps(placements: list[Placement]) -> list[tuple[int, int]]:
    """List the sample ranges in which no channel was recorded."""
    gaps, reached = [], 0
    for start, length in np.unique(np.concatenate([p.stretches for p in placements]), axis=0):
        if start > reached:
            gaps.append((reached, int(start)))
        reached = max(reached, int(start + length))
    return gaps


def largest_offset(placements: list[Placement]) -> int:
    """Give the most samples by which channels lag each other; 0 if rounding can explain them."""
    finest = max(placements, key=lambda placement: len(placement.clock))
    times = finest.clock + finest.lengths / 2
    least, most = np.full((2, len(times)), np.nan)
    for placement in placements:
        blocks = (np.searchsorted(placement.clock, times, "right") - 1).clip(0)
        since = times - placement.clock[blocks]
        recorded = (since >= 0) & (since < placement.lengths[blocks])
        lags = np.where(recorded, (placement.starts - placement.clock)[blocks], np.nan)
        least, most = np.fmin(least, lags), np.fmax(most, lags)
    offset = float(np.nan_to_num(most - least).max())
    return round(offset) if offset > _ROUNDING else 0
