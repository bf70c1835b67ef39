"""Find holds, where a signal stays at one value, and tell which of them are dropouts.

An exporter fills lost samples with zeros or with the last value. But a signal also stands still at
an amplifier's limit, and between the steps of a coarse converter.

A dropout mostly stops several channels at the same time, and does not come back with each pulse.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import groupby

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms.cleaning.artefact import WIDEST
from mne_carla.algorithms.cleaning.clipping import NARROWEST

_SHORTEST = 0.025  # s; longer than the usual blanking around a pulse
_FEWEST = 9  # samples; fewer come to be equal by chance
ZERO = 1e-6  # V; a file's zero may be half a step off
_FINEST = 2e-8  # V; an amplifier's noise is far larger
_NEARLY = 0.8  # of the way to the extreme; a filter after the limit overshoots it
_REPEATS = 0.1  # the share of samples equal to the one before, under which a converter is fine
_BLANKING = 0.1  # s; no amplifier is blanked for longer
_PROMPT = 0.015  # s that a pulse may lie from its marker
_STUCK = 1.0  # s; a level that is held for so long is no artefact
_COMPANY = 3  # channels; two also stop together when a relay gives them to the stimulator
_TOGETHER = 0.8  # the overlap of the holds of one dropout
_ALIKE = 0.5  # the overlap of holds that the pulses cause
_SERIES = (4, 10.0)  # so many short holds, each within so many seconds of the last, are blanking
_BEYOND_CHANCE = 3  # times the length of the holds that a coarse converter gives on that channel
_RELAY = (4, 5.0)  # so many holds of a lone contact, or so many seconds, may be a relay's doing


class Kind(IntEnum):
    """What a hold looks like. If it is seen in parts, the highest of their kinds counts."""

    STILL = 0  # there is no signal beside it to compare with
    CHANCE = 1  # the converter is coarse enough to explain it
    SUSPECT = 2  # a dropout, if other channels stop with it
    FILLED = 3  # a dropout even on its own
    SQUARE = 4  # a jump to the signal's extreme and back
    LIMIT = 5  # a rise to that extreme, as when an amplifier saturates
    HARMLESS = 6  # known to be no dropout


@dataclass(frozen=True, order=True)
class Hold:
    """A row that has one value from ``start`` up to ``stop``, and perhaps ``jumps`` to it."""

    row: int
    start: int
    stop: int
    kind: Kind
    value: float
    jumps: bool

    @property
    def length(self) -> int:
        """The number of its samples."""
        return self.stop - self.start


def shortest_hold(sfreq: float) -> int:
    """Give the number of equal samples from which they count as a hold."""
    return max(round(_SHORTEST * sfreq), _FEWEST)


def may_hold(block: Array, sfreq: float) -> Array:
    """Mark the rows that have three equal samples as far apart as every hold has them."""
    sparse = block[:, :: shortest_hold(sfreq) // 3]
    same = sparse[:, 1:] == sparse[:, :-1]
    return (same[:, 1:] & same[:, :-1]).any(axis=1)


def _find_holds(block: Array, sfreq: float, first: int = 0) -> list[Hold]:
    """List the holds of signals (n_channels, n_times), whose samples count from ``first``."""
    shortest, holds = shortest_hold(sfreq), []
    for row in np.flatnonzero(may_hold(block, sfreq)).tolist():
        signal = block[row]
        edges = np.flatnonzero(np.r_[True, signal[1:] != signal[:-1], True])
        lengths = np.diff(edges)
        long = np.flatnonzero((lengths >= shortest) & np.isfinite(signal[edges[:-1]]))
        if not len(long):
            continue
        moving = signal[np.repeat(lengths < shortest, lengths) & np.isfinite(signal)]
        suspect, filled = _unlikely_lengths(moving, lengths, shortest)
        level = float(np.median(moving)) if len(moving) else np.nan
        spans = list(zip(edges[long].tolist(), edges[long + 1].tolist()))
        noiseless = any(_fades(signal, *span) for span in spans)
        for start, stop in spans:
            if stop - start > len(signal) - shortest:
                kind = Kind.STILL
            elif noiseless:
                kind = Kind.HARMLESS
            elif _is_zeroed(signal, start, stop, level):
                kind = Kind.FILLED
            elif stop - start < suspect:
                kind = Kind.CHANCE
            elif _is_extreme(signal, signal[start], level):
                kind = Kind.SQUARE if _is_abrupt(signal, start, stop, level) else Kind.LIMIT
            else:
                kind = Kind.FILLED if stop - start >= filled else Kind.SUSPECT
            jumps = abs(signal[start] - level) > NARROWEST and _is_abrupt(
                signal, start, stop, level
            )
            holds.append(Hold(row, first + start, first + stop, kind, signal[start], jumps))
    return holds


def _unlikely_lengths(moving: Array, lengths: Array, shortest: int) -> tuple[float, float]:
    """Give the lengths from which a hold is unlikely to be chance, and from which it cannot be.

    ``lengths`` are those of all runs of equal samples, and ``moving`` the samples of short runs.
    """
    if len(lengths) < _FEWEST or len(moving) < shortest:
        return np.inf, np.inf
    resolution = np.diff(np.unique(moving)).min(initial=np.inf)
    many_levels = np.ptp(np.quantile(moving, [0.25, 0.75])) > 2.5 * resolution
    if many_levels and lengths[lengths < shortest].mean() < 1 + _REPEATS:
        return 0, 0
    others = np.sort(lengths)[:-1]
    usual = np.median(np.repeat(others, others))  # the run in which a typical sample lies
    return 10 * usual, 100 * usual if many_levels else np.inf


def _fades(signal: Array, start: int, stop: int) -> bool:
    """Tell whether a signal fades into a hold and out of it, as only a simulation does."""
    return bool((np.abs(_beside(signal, start, stop) - signal[start]) < _FINEST).all())


def _is_zeroed(signal: Array, start: int, stop: int, level: float) -> bool:
    """Tell whether a signal jumps to zero from an offset, as no converter is coarse enough for."""
    far = abs(signal[start]) <= ZERO and abs(level) > NARROWEST
    return far and _is_abrupt(signal, start, stop, level)


def _is_extreme(signal: Array, value: float, level: float) -> bool:
    """Tell whether a value could be an amplifier's limit. Zero is none, whatever the offset."""
    height = abs(value - level)
    extreme = np.nanmax(signal) - level if value > level else level - np.nanmin(signal)
    if height > NARROWEST:
        return bool(abs(value) > ZERO and height >= _NEARLY * extreme)
    return bool(abs(value) > NARROWEST and height >= extreme)


def _is_abrupt(signal: Array, start: int, stop: int, level: float) -> bool:
    """Tell whether the signal is nearer its level than the held value, right beside a hold."""
    beside = _beside(signal, start, stop)
    return bool((np.abs(beside - level) < np.abs(beside - signal[start])).all())


def _beside(signal: Array, start: int, stop: int) -> Array:
    return signal[[k for k in (start - 1, stop) if 0 <= k < len(signal)]]


_EVIDENCE = (Kind.SUSPECT, Kind.FILLED)
_EXTREME = (Kind.SQUARE, Kind.LIMIT)


@dataclass(frozen=True)
class Dropout:
    """Rows that were not recorded from ``start`` up to ``stop``."""

    start: int
    stop: int
    rows: tuple[int, ...]
    may_be_relay: bool = False


def trial_dropouts(
    trials: Array,
    times: Array,
    judged: Array,
    clipped: Array,
    *,
    singly: bool,
    only_evident: bool = False,
) -> Array:
    """Mark the signals of one site's trials (n_trials, n_channels, n_times) that have a dropout.

    Only the rows ``judged`` are evidence of one. With ``singly``, one of them is enough. A rise
    to a limit is left to ``clipped`` where that marks its signal. ``only_evident`` passes over all
    holds that look like a limit, and over a lone one that was not seen to start.
    """
    lost = np.zeros((len(trials), len(judged)), dtype=bool)
    if len(times) < 2:
        return lost
    sfreq = 1 / (times[1] - times[0])
    found = [_find_holds(trial, sfreq) for trial in trials]
    by_row: dict[int, list[Hold]] = {}
    for hold in (hold for holds in found for hold in holds):
        by_row.setdefault(hold.row, []).append(hold)
    n_still = Counter(h.row for holds in found for h in holds if h.kind is Kind.STILL)
    spans = {row: _spans(h for h in own if h.kind is not Kind.STILL) for row, own in by_row.items()}

    chance = {row: _reach_of_chance(own) for row, own in by_row.items()}

    def kind_of(hold: Hold, is_clipped: bool) -> Kind:
        n_alive = len(trials) - n_still[hold.row]
        if not judged[hold.row] or hold.kind in (Kind.CHANCE, Kind.HARMLESS):
            return Kind.HARMLESS
        if hold.kind is Kind.LIMIT and (is_clipped or only_evident or not singly):
            return Kind.HARMLESS
        if _is_chance(hold, chance[hold.row]):
            return Kind.CHANCE
        if hold.kind is Kind.STILL:  # on its own, that is a flat channel
            return Kind.SUSPECT
        at_pulse = WIDEST[0] <= times[hold.start] <= WIDEST[1]
        # A signal that jumps to a limit does so with the pulse itself.
        with_pulse = hold.kind is Kind.LIMIT or only_evident or abs(times[hold.start]) <= _PROMPT
        if at_pulse and with_pulse and hold.kind in _EXTREME:
            return Kind.HARMLESS
        recurs = np.count_nonzero(_overlaps(spans[hold.row], hold.start, hold.stop) > _ALIKE)
        if recurs > n_alive / 2 and (recurs > 1 or (at_pulse and hold.length < _BLANKING * sfreq)):
            return Kind.HARMLESS
        if hold.kind in _EXTREME:
            # After baseline correction, a run of zeros looks like a square pulse.
            return Kind.SUSPECT if only_evident else Kind.FILLED
        return Kind.SUSPECT if only_evident and not hold.start else hold.kind

    for marks, holds, at_limit in zip(lost, found, clipped):
        judged_holds = [
            replace(h, kind=kind_of(h, at_limit[h.row]), jumps=h.jumps and not only_evident)
            for h in holds
        ]
        for dropout in _dropouts(judged_holds, singly=singly):
            marks[list(dropout.rows)] = True
    return lost


def chunk_holds(block: Array, sfreq: float, first: int, judged: Array) -> list[Hold]:
    """List the holds in a chunk of a recording that `recording_dropouts` needs."""
    holds = _find_holds(block, sfreq, first)
    if not any(hold.kind in _EVIDENCE for hold in holds):  # a coarse converter has millions
        longest = {hold.row: hold for hold in sorted(holds, key=lambda hold: hold.length)}
        holds = [h for h in holds if h.kind is not Kind.CHANCE or h is longest[h.row]]
    return [hold if judged[hold.row] else replace(hold, kind=Kind.HARMLESS) for hold in holds]


def recording_dropouts(
    parts: Iterable[Hold], sfreq: float, pulses: Array, limits: Array, *, singly: bool
) -> list[Dropout]:
    """Find the dropouts among the holds of overlapping chunks. ``pulses`` are the known samples.

    ``limits`` (n_channels, 2) are the recording's lowest and highest values. With ``singly``, one
    row is enough.
    """
    holds = []
    for row, group in groupby(_joined(parts), key=lambda hold: hold.row):
        own = list(group)
        chance = _reach_of_chance(own)
        own = [
            replace(hold, kind=Kind.CHANCE) if _is_chance(hold, chance) else hold for hold in own
        ]
        own = _without_blanking(own, sfreq, pulses)
        stuck = _stuck(own, sfreq, pulses, limits[row]) if singly else set()
        holds += [replace(hold, kind=Kind.FILLED) if hold in stuck else hold for hold in own]
    found = _dropouts(holds, singly=singly)
    if len(pulses):
        return found
    # Without the sites, the stimulated contacts are among those that were tested.
    lengths: dict[tuple[int, ...], list[int]] = {}
    for item in (item for item in found if len(item.rows) == 1):
        lengths.setdefault(item.rows, []).append(item.stop - item.start)
    taken = {r for r, n in lengths.items() if len(n) >= _RELAY[0] or sum(n) >= _RELAY[1] * sfreq}
    return [replace(item, may_be_relay=item.rows in taken) for item in found]


def _stuck(holds: list[Hold], sfreq: float, pulses: Array, limits: Array) -> set[Hold]:
    """Pick those of a row's holds that look like the amplifier's limit, and are not.

    A limit is reached at a pulse, or again and again, or is the recording's extreme. But a contact
    that jumps to its extreme and stays there is stuck.
    """
    extreme = [h for h in holds if h.kind in _EXTREME and not _starts_at_a_pulse(h, sfreq, pulses)]
    return {
        hold
        for hold in extreme
        if (len(extreme) < _SERIES[0] and hold.value not in limits)
        or (hold.kind is Kind.SQUARE and hold.length >= _STUCK * sfreq)
    }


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
        elif (singly or hold.jumps) and hold.kind is Kind.FILLED:
            found.append(Dropout(hold.start, hold.stop, (hold.row,)))
    return found


def _spans(holds: Iterable[Hold]) -> Array:
    return np.array([(hold.start, hold.stop) for hold in holds], dtype=int).reshape(-1, 2)


def _overlaps(spans: Array, start: int, stop: int) -> Array:
    """Give the length that each span shares with another, as a share of what both cover."""
    shared = np.minimum(spans[:, 1], stop) - np.maximum(spans[:, 0], start)
    return shared / (np.maximum(spans[:, 1], stop) - np.minimum(spans[:, 0], start))
