"""Make one recording of several files, and cut out pauses that are too long to keep."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import mne
import numpy as np
from mne.utils import logger

from mne_carla._logging import listing, warn
from mne_carla._notices import tell
from mne_carla._typing import Array
from mne_carla.io.formats._signal import BREAKS, DAY, Signal, overlaps, volts_per

_CLOCK_ERROR = 1.5  # s; most headers give a file's start to the second
_MIN_COMPARED, _MAX_COMPARED = 8, 256  # samples by which a repeated stretch is recognised
_MAX_SLOPE_ERROR = 0.1  # as a share; each file may have rounded the samples to its own steps
_SAME_NOTE_S = 0.05


@dataclass(frozen=True, eq=False)
class Piece:
    """Some samples of a file. Its ``rows`` times ``factors`` are the channels of the first file."""

    path: Path
    signal: Signal
    rows: Array
    factors: Array
    start: int
    stop: int

    def read(self, rows: Array, start: int, stop: int) -> Array:
        """Read samples, which are counted in the file."""
        data = self.signal.read(self.rows[rows], start, stop)
        return data if (self.factors == 1).all() else data * self.factors[rows, None]

    def time_at(self, sample: int) -> float:
        """Give a sample's time on the file's clock; NaN if it has none."""
        known = [entry for entry in self.signal.clock if entry[0] <= sample] or [(0, np.nan)]
        return known[-1][1] + (sample - known[-1][0]) / self.signal.sfreq


class JoinedSignal(Signal):
    """Pieces of files end to end, with a join between each two."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self._pieces, first = pieces, pieces[0].signal
        self.ch_names, self.ch_types, self.units = first.ch_names, first.ch_types, first.units
        self.sfreq, self.states_units = first.sfreq, first.states_units
        self.bands, self.references = first.bands, first.references
        self.bads = [name for piece in pieces for name in piece.signal.bads]
        self._lengths = np.array([piece.stop - piece.start for piece in pieces])
        self._starts = np.cumsum(self._lengths) - self._lengths
        self.n_times, self.joins = int(self._lengths.sum()), self._starts[1:].tolist()
        times = [
            (int(start) + sample - piece.start, piece.time_at(sample))
            for piece, start in zip(pieces, self._starts)
            for sample in sorted({piece.start, *(sample for sample, _ in piece.signal.clock)})
            if piece.start <= sample < piece.stop
        ]
        # Files whose starts were wiped all begin at one time.
        self.clock = times if (np.diff([time for _, time in times]) > 0).all() else []

    def applied(self, row: int) -> float:
        """Give the first file's factor, to which the others are brought."""
        return self._pieces[0].signal.applied(row)

    def read(self, rows: Array, start: int, stop: int) -> Array:
        """Read samples of some channels."""
        out = np.empty((len(rows), stop - start))
        for number, skip, target in overlaps(self._starts, self._lengths, start, stop):
            piece = self._pieces[number]
            first = piece.start + skip
            out[:, target] = piece.read(rows, first, first + target.stop - target.start)
        return out

    def annotations(self) -> mne.Annotations:
        """List each file's annotations at their new times. A note in a pause goes to its join."""
        out, seen = super().annotations(), dict[str, list[float]]()
        for before, piece, place in zip(
            [None, *self._pieces], self._pieces, self._starts / self.sfreq
        ):
            start, stop = piece.start / self.sfreq, piece.stop / self.sfreq
            pause = before.stop / self.sfreq if before and before.signal is piece.signal else None
            for mark in piece.signal.annotations():
                time, text = mark["onset"], str(mark["description"])
                onset = time if pause is None else max(time, start)
                if not (pause or 0) <= time < stop or (time < start and text in BREAKS):
                    continue
                # In a stretch that two files share, both may have the note.
                new, known = place + onset - start, seen.setdefault(text, [])
                if onset >= start or not np.isclose(known, new, rtol=0, atol=_SAME_NOTE_S).any():
                    duration = max(min(time + mark["duration"], stop) - onset, 0)
                    about = {"ch_names": [mark.get("ch_names", ())], "extras": [mark["extras"]]}
                    out.append([new], duration, text, **about)
                    known.append(new)
        return out


def join(files: Sequence[tuple[Path, Signal]]) -> Signal:
    """Give one signal for the files of a recording."""
    ordered = _in_order(files)
    if len(files) > 1:
        say = logger.info if ordered == list(files) else warn
        say(
            "The files are joined in this order, which is that of their starts if they have any: "
            f"{listing((path.name for path, _ in ordered), 100)}."
        )
    pieces = [_as_piece(*file, *ordered[0]) for file in ordered]
    if len(pieces) > 1:
        _refuse_copies(pieces)
    pieces[1:] = [_without_overlap(*pair) for pair in itertools.pairwise(pieces)]
    pieces = [part for piece in pieces for part in _without_long_pauses(piece)]
    return JoinedSignal(pieces) if len(pieces) > 1 else pieces[0].signal


def _in_order(files: Sequence[tuple[Path, Signal]]) -> list[tuple[Path, Signal]]:
    """Sort the files by their starts, if those are known and differ."""
    starts = np.array([signal.clock[0][1] if signal.clock else np.nan for _, signal in files])
    if len(set(starts)) < len(starts) or np.isnan(starts).any():
        return list(files)
    # Files whose dates were wiped all seem to be of one day, though they may pass midnight.
    if len(set(starts // DAY)) == 1 and (np.diff(starts) % DAY).sum() < np.ptp(starts):
        return list(files)
    return [files[k] for k in np.argsort(starts)]


def _as_piece(path: Path, signal: Signal, first_path: Path, first: Signal) -> Piece:
    """Match a file's channels with those of the first, by their labels."""
    differing = sorted(set(signal.ch_names) ^ set(first.ch_names))
    if differing or not np.isclose(signal.sfreq, first.sfreq, rtol=1e-6, atol=0):
        what = f"the channels {listing(differing)}" if differing else "their rate"
        raise ValueError(
            f"{first_path} and {path} differ in {what}, so they are not one recording. Convert "
            "each as a run of its own."
        )
    rows, factors = np.array([signal.ch_names.index(name) for name in first.ch_names]), []
    for k, row in enumerate(rows):
        ours, theirs = volts_per(signal.units[row]), volts_per(first.units[k])
        if (ours is None) != (theirs is None):
            raise ValueError(
                f"{first.ch_names[k]} is in {first.units[k]!r} in {first_path}, and in "
                f"{signal.units[row]!r} in {path}. Export both with the same units."
            )
        factors.append((ours or 1) / (theirs or 1) * first.applied(k) / signal.applied(row))
    if not (
        first.bands is None or signal.bands is None or (signal.bands[rows] == first.bands).all()
    ):
        tell("files_filtered_differently", file=first_path, other_file=path)
    return Piece(path, signal, rows, np.array(factors), 0, signal.n_times)


def _first_samples(piece: Piece) -> Array:
    return piece.read(np.arange(len(piece.rows))[:32], 0, min(_MAX_COMPARED, piece.stop))


def _refuse_copies(pieces: Sequence[Piece]) -> None:
    seen: dict[bytes, Piece] = {}
    for piece in pieces:
        opening = _first_samples(piece)
        other = seen.setdefault(opening.tobytes(), piece)
        if other is not piece and (np.ptp(opening, axis=1).any() or other.path == piece.path):
            raise ValueError(
                f"{other.path} and {piece.path} start with the same samples, so their pulses would "
                "count twice. Give each part of the recording once."
            )


def _without_overlap(before: Piece, piece: Piece) -> Piece:
    """Drop the start of a file if the one before holds it too, as clips that are cut by hand do."""
    sfreq, opening = piece.signal.sfreq, _first_samples(piece)
    shared = before.time_at(before.stop) - piece.time_at(0)
    may_overlap = -_CLOCK_ERROR < shared < before.stop / sfreq + _CLOCK_ERROR
    if not may_overlap or piece.time_at(0) == before.time_at(0):
        return piece
    first = max(before.stop - round((shared + _CLOCK_ERROR) * sfreq), 0)
    last = min(first + round(2 * _CLOCK_ERROR * sfreq) + _MAX_COMPARED, before.stop)
    earlier = before.read(np.arange(len(opening)), first, max(last, first + 1))
    slopes, wanted = np.diff(earlier), np.diff(opening)
    for lag in range(slopes.shape[1] - _MIN_COMPARED + 1):
        ours = slopes[:, lag:][:, : wanted.shape[1]]
        theirs = wanted[:, : ours.shape[1]]
        if np.abs(ours - theirs).sum() < _MAX_SLOPE_ERROR * np.abs(theirs).sum():
            if (repeated := before.stop - first - lag) >= piece.stop:
                raise ValueError(f"All of {piece.path} is in {before.path} too. Leave it out.")
            logger.info(f"{piece.path.name} repeats {repeated / sfreq:g} s, which are read once.")
            return replace(piece, start=repeated)
    if shared > _CLOCK_ERROR:
        tell("files_overlap", file=before.path, other_file=piece.path, seconds=shared)
    return piece


def _without_long_pauses(piece: Piece) -> list[Piece]:
    """Split at the gaps that would fill the disk with NaN."""
    signal = piece.signal
    gaps = [
        (a, b)
        for a, b in signal.gaps
        if a > piece.start and b - a > signal.longest_gap * signal.sfreq
    ]
    if gaps:
        pauses = (f"{(b - a) / signal.sfreq:.0f} s at {a / signal.sfreq:.0f} s" for a, b in gaps)
        tell("pauses_cut", file=piece.path, pauses=listing(pauses, 4))
    edges = np.reshape([piece.start, *itertools.chain(*gaps), piece.stop], (-1, 2)).tolist()
    return [replace(piece, start=start, stop=stop) for start, stop in edges]
