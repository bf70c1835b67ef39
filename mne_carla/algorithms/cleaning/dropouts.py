"""Tell which holds are dropouts: stretches that were not recorded, and were filled with a value.

A dropout mostly stops several channels at the same time, and does not come back with each pulse.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms.cleaning.artefact import WIDEST
from mne_carla.algorithms.cleaning.holds import Hold, Kind, find_holds

_BLANKING = 0.1  # s; no amplifier is blanked for longer
_STUCK = 1.0  # s; a level that is held for so long is no artefact
_COMPANY = 3  # channels; two also stop together when a relay gives them to the stimulator
_TOGETHER = 0.8  # the overlap of the holds of one dropout
_ALIKE = 0.5  # the overlap of holds that the pulses cause
_SERIES = (4, 10.0)  # so many short holds, each within so many seconds of the last, are blanking
_BEYOND_CHANCE = 3  # times the length of the holds that a coarse converter gives on that channel
_EVIDENCE = (Kind.SUSPECT, Kind.FILLED)


@dataclass(frozen=True)
class Dropout:
    """Rows that were not recorded from ``start`` up to ``stop``."""

    start: int
    stop: int
    rows: tuple[int, ...]


def trial_dropouts(trials: Sequence[Array], times: Array, judged: Array, *, singly: bool) -> Array:
    """Mark the signals of one site's trials, each (n_channels, n_times), that have a dropout.

    Only the rows ``judged`` are evidence of one. With ``singly``, one of them is enough if it is
    seen to stop.
    """
    lost = np.zeros((len(trials), len(judged)), dtype=bool)
    if len(times) < 2:
        return lost
    sfreq = 1 / (times[1] - times[0])
    found = [find_holds(trial, sfreq) for trial in trials]
    by_row: dict[int, list[Hold]] = {}
    for hold in (hold for holds in found for hold in holds):
        by_row.setdefault(hold.row, []).append(hold)
    n_still = Counter(h.row for holds in found for h in holds if h.kind is Kind.STILL)
    spans = {row: _spans(h for h in own if h.kind is not Kind.STILL) for row, own in by_row.items()}

    chance = {row: _reach_of_chance(own) for row, own in by_row.items()}

    def kind_of(hold: Hold) -> Kind:
        n_alive = len(trials) - n_still[hold.row]
        if not judged[hold.row] or hold.kind in (Kind.CHANCE, Kind.HARMLESS):
            return Kind.HARMLESS
        if _is_chance(hold, chance[hold.row]):
            return Kind.CHANCE
        if hold.kind is Kind.STILL:  # on its own, that is a flat channel
            return Kind.SUSPECT
        at_pulse = WIDEST[0] <= times[hold.start] <= WIDEST[1]
        if at_pulse and hold.kind is Kind.SQUARE:
            return Kind.HARMLESS
        recurs = np.count_nonzero(_overlaps(spans[hold.row], hold.start, hold.stop) > _ALIKE)
        if recurs > n_alive / 2 and (recurs > 1 or (at_pulse and hold.length < _BLANKING * sfreq)):
            return Kind.HARMLESS
        # Less a baseline, the zeros in a signal with an offset are such a square. What is still
        # from the start was not seen to stop.
        return Kind.SUSPECT if hold.kind is Kind.SQUARE or not hold.start else hold.kind

    for marks, holds in zip(lost, found):
        for dropout in _dropouts([replace(h, kind=kind_of(h)) for h in holds], singly=singly):
            marks[list(dropout.rows)] = True
    return lost


def chunk_holds(block: Array, sfreq: float, first: int, judged: Array) -> list[Hold]:
    """List the holds in a chunk of a recording that `recording_dropouts` needs."""
    holds = find_holds(block, sfreq, first)
    if not any(hold.kind in _EVIDENCE for hold in holds):  # a coarse converter has millions
        longest = {hold.row: hold for hold in sorted(holds, key=lambda hold: hold.length)}
        holds = [h for h in holds if h.kind is not Kind.CHANCE or h is longest[h.row]]
    return [hold if judged[hold.row] else replace(hold, kind=Kind.HARMLESS) for hold in holds]


def recording_dropouts(
    parts: Iterable[Hold], sfreq: float, pulses: Array, *, singly: bool
) -> list[Dropout]:
    """Find the dropouts among the holds of overlapping chunks. ``pulses`` are the known samples.

    With ``singly``, one row is enough.
    """
    holds = []
    for _, row in groupby(_joined(parts), key=lambda hold: hold.row):
        own = list(row)
        chance = _reach_of_chance(own)
        own = [
            replace(hold, kind=Kind.CHANCE) if _is_chance(hold, chance) else hold for hold in own
        ]
        holds += _without_blanking(own, sfreq, pulses)
    if singly:
        holds = [replace(h, kind=Kind.FILLED) if _is_stuck(h, sfreq, pulses) else h for h in holds]
    return _dropouts(holds, singly=singly)


def _is_stuck(hold: Hold, sfreq: float, pulses: Array) -> bool:
    """Tell a contact that jumps to some level and stays from one that a pulse drove to a limit."""
    lasts = hold.kind is Kind.SQUARE and hold.length >= _STUCK * sfreq
    return lasts and not _starts_at_a_pulse(hold, sfreq, pulses)


def _starts_at_a_pulse(hold: Hold, sfreq: float, pulses: Array) -> bool:
    return bool((np.abs(hold.start - pulses) <= WIDEST[1] * sfreq).any())


def _reach_of_chance(holds: list[Hold]) -> int:
    """Give the length under which a row's holds prove nothing. Its two longest may be dropouts."""
    lengths = sorted(hold.length for hold in holds if hold.kind is Kind.CHANCE)
    return _BEYOND_CHANCE * max(lengths[:-2], default=0)


def _is_chance(hold: Hold, reach: int) -> bool:
    return hold.kind is not Kind.FILLED and hold.length < reach


def _joined(parts: Iterable[Hold]) -> list[Hold]:
    holds: list[Hold] = []
    for part in sorted(parts):
        if holds and holds[-1].row == part.row and part.start < holds[-1].stop:
            last = holds[-1]
            holds[-1] = replace(
                last, stop=max(last.stop, part.stop), kind=max(last.kind, part.kind)
            )
        else:
            holds.append(part)
    return holds


def _without_blanking(holds: list[Hold], sfreq: float, pulses: Array) -> list[Hold]:
    """Excuse a row's short holds that lie at a pulse, or in a series as of unmarked pulses."""
    short = [h for h in holds if h.kind is not Kind.CHANCE and h.length < _BLANKING * sfreq]
    starts = np.array([hold.start for hold in short])
    series = np.cumsum(np.diff(starts, prepend=0) > _SERIES[1] * sfreq)
    in_series = np.bincount(series)[series] >= _SERIES[0]
    blanked = {h for h, own in zip(short, in_series) if own or _starts_at_a_pulse(h, sfreq, pulses)}
    return [replace(hold, kind=Kind.HARMLESS) if hold in blanked else hold for hold in holds]


def _dropouts(holds: Sequence[Hold], *, singly: bool) -> list[Dropout]:
    """Group the holds that come together. Any row that is held meanwhile has dropped out too."""
    evidence = [hold for hold in holds if hold.kind in _EVIDENCE]
    spans, everyone, rows = _spans(evidence), _spans(holds), np.array([h.row for h in holds])
    left, found = np.ones(len(evidence), dtype=bool), []
    for k, hold in enumerate(evidence):
        if not left[k]:
            continue
        group = left & (_overlaps(spans, hold.start, hold.stop) >= _TOGETHER)
        if group.sum() >= _COMPANY:
            starts, stops = spans[group].T
            held = (everyone[:, 0] <= starts.max()) & (everyone[:, 1] >= stops.min())
            found.append(Dropout(int(starts.min()), int(stops.max()), tuple(rows[held].tolist())))
            left &= ~group
        elif singly and hold.kind is Kind.FILLED:
            found.append(Dropout(hold.start, hold.stop, (hold.row,)))
    return found


def _spans(holds: Iterable[Hold]) -> Array:
    return np.array([(hold.start, hold.stop) for hold in holds], dtype=int).reshape(-1, 2)


def _overlaps(spans: Array, start: int, stop: int) -> Array:
    """Give the length that each span shares with another, as a share of what both cover."""
    shared = np.minimum(spans[:, 1], stop) - np.maximum(spans[:, 0], start)
    return shared / (np.maximum(spans[:, 1], stop) - np.minimum(spans[:, 0], start))
