"""Run a reference's operators, and carry the screening's flags through them.

A reference adds its own signal to a level stretch, after which neither a limit nor a dropout can be
seen. So Epochs get the channels' names in their metadata, and a Raw gets them in its annotations.
"""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import mne
import numpy as np

from mne_carla._logging import warn
from mne_carla._notices import tell_channels
from mne_carla._typing import Array
from mne_carla.algorithms.cleaning.clipping import PERIOD
from mne_carla.core.marks import CLIPPED_COLUMN, CLIPPED_MARK, DROPOUT, FLAT_MARK
from mne_carla.core.names import split_names
from mne_carla.core.screening import Flag, Span, has
from mne_carla.core.sites import note_channels
from mne_carla.reference.engine._containers import Instance
from mne_carla.reference.engine._pieces import Piece
from mne_carla.reference.engine._state import FitState

# Re-references an array (n_picked, n_times): in place, or by returning a new one.
Operator = Callable[[Array], Array | None]

_N_PROBE_SAMPLES = 64
_PROBE_OFFSET_V = 3e-3  # a usual limit of an amplifier
_MIN_SPOILING_WEIGHT = 0.04  # from which a faulty channel spoils another
_PULSE_WINDOW_S = (-0.05, 0.1)  # around an annotation


@dataclass(frozen=True, eq=False)
class Step:
    """A piece of the data, its operator, and what that makes of `probe_signals`.

    ``spoiled`` marks the picked channels that a dropout makes useless there.
    """

    piece: Piece
    operator: Operator
    probe: Array
    spoiled: Array
    _reach: dict[int, Array] = field(default_factory=dict)

    def reached_by(self, marked: Array, state: FitState) -> list[str]:
        """Name the outputs that some picked channels go into, beyond what all outputs get.

        Those are the channels themselves and, under a local reference, their neighbours.
        """
        if not marked.any():
            return []
        reached = marked.copy()
        if not marked.all():
            for row in np.flatnonzero(marked).tolist():
                reached |= self._reach_of(row)
        outputs = state.outputs
        return [outputs[n] for n, hit in zip(state.ch_names, reached) if hit and n in outputs]

    def _reach_of(self, row: int) -> Array:
        """Mark the channels in which one channel has another weight than in most."""
        if row not in self._reach:
            raised = probe_signals(len(self.probe))
            raised[row] += _PROBE_OFFSET_V
            weights = (run(self.operator, raised) - self.probe).mean(axis=1) / _PROBE_OFFSET_V
            others = np.delete(weights, row)
            common = np.median(others) if len(others) > 3 else 0.0
            self._reach[row] = np.abs(weights - common) > _MIN_SPOILING_WEIGHT
        return self._reach[row]

    def differs_from(self, other: "Step") -> Array:
        """Mark the picked channels that get another reference in another step."""
        same = np.isclose(self.probe, other.probe, rtol=0, atol=1e-16)
        return np.count_nonzero(~same, axis=1) > 0


def run(operator: Operator, block: Array) -> Array:
    """Apply an operator to ``block`` in place, and give the block back."""
    with np.errstate(invalid="ignore"):
        result = operator(block)
    if result is not None and result is not block:
        if np.shape(result) != block.shape:
            raise ValueError(
                f"An operator returned the shape {np.shape(result)} for signals of {block.shape}. "
                "It must return the re-referenced signals, or change them in place."
            )
        block[:] = result
    return block


def by_group(parts: Sequence[tuple[Array, Operator]]) -> Operator:
    """Join operators that each take their own rows: those of a group, or of a headbox."""

    def operator(block: Array) -> None:
        for rows, inner in parts:
            block[rows] = run(inner, block[rows])

    return operator


def probe_signals(n_channels: int) -> Array:
    """Make up signals of 100 µV, which are the same each time."""
    return np.random.default_rng(0).normal(scale=1e-4, size=(n_channels, _N_PROBE_SAMPLES))


def check_steps(name: str, steps: list[Step], n_channels: int) -> None:
    """Catch the mistakes in an operator that would give a wrong signal and no error."""
    probe, some = probe_signals(n_channels), slice(None, None, -3)
    for step in steps:
        again = run(step.operator, probe[:, some].copy())
        if not np.allclose(again, step.probe[:, some], rtol=1e-4, atol=1e-10, equal_nan=True):
            raise ValueError(
                f"An operator of {name} gives another result for the same sample. It must treat "
                "each sample on its own, as mean(axis=0) does, and must not read anything that a "
                "later call of make_operator stores on self."
            )
    idle = (np.array_equal(s.probe, probe) and s.operator(probe.copy()) is None for s in steps)
    if steps and all(idle):
        warn(f"{name} changes no signal. Its operator must return them, or change them in place.")


def matrix_of(operator: Operator, size: int) -> Array | None:
    """Give the matrix that does what an operator does, or None if there is none."""
    matrix = run(operator, np.eye(size))
    # From nanovolts to volts and with outliers, so that a threshold of any usual size shows.
    signals = probe_signals(size) ** 3 * np.logspace(3, 12, _N_PROBE_SAMPLES)
    scale = np.abs(signals).max(axis=0) * max(np.abs(matrix).sum(axis=1).max(), 1.0)
    expected = matrix @ signals
    return matrix if (np.abs(run(operator, signals) - expected) <= 1e-9 * scale).all() else None


def carry_flags(
    state: FitState, info: mne.Info, rows: Array, steps: Sequence[Step], spans: Sequence[Span]
) -> list[Span]:
    """Map the flags of the pieces, and further ``spans`` of a Raw, to the outputs that they spoil.

    A dropout that leaves no good contact is marked ``BAD`` too.
    """
    found, names = [], np.array(state.ch_names)

    def carry(step: Step, start: int, stop: int, flag: Flag, marked: Array) -> None:
        if channels := step.reached_by(marked, state):
            if flag is Flag.DROPOUT and set(state.recorded) <= {*names[marked], *info["bads"]}:
                flag |= Flag.BAD
            found.append(Span(start, stop, flag, tuple(channels)))

    for step in steps:
        carry(step, *step.piece.span, Flag.DROPOUT, step.spoiled)
        if step.piece.is_trial:
            clipped = has(step.piece.flags[rows], Flag.CLIPPED)
            carry(step, *step.piece.span, Flag.CLIPPED, clipped)
            # A flat contact holds only the reference. One at its limit is known as clipped.
            carry(step, *step.piece.span, Flag.FLAT, step.piece.flat[rows] & ~clipped)
    if steps[0].piece.is_trial:
        return found
    for before, after in pairwise(steps):
        # The channels whose reference changes with a dropout have a step there.
        changed, start = after.differs_from(before), after.piece.span[0]
        is_edge = (before.spoiled != after.spoiled).any()
        if is_edge and (changed & ~before.spoiled & ~after.spoiled).any():
            carry(after, start, start, Flag.DROPOUT, changed)
    starts = [step.piece.span[0] for step in steps]
    for span in spans:
        step = steps[bisect_right(starts, span.start) - 1]
        marked = np.isin(names, span.channels) & ~step.piece.dropped[rows]
        carry(step, span.start, span.stop, span.flag, marked)
    return found


def note_flags(spans: Sequence[Span], out: Instance) -> None:
    """Store the flags of a reference's output in its metadata or annotations."""
    if isinstance(out, mne.BaseEpochs):
        columns = {CLIPPED_COLUMN: Flag.CLIPPED, "bad_channels": Flag.FAULTY}
        for column, wanted in columns.items():
            names: list[list[str]] = [[] for _ in out.events]
            for span in spans:
                if span.flag & wanted:
                    names[span.start] += span.channels
            note_channels(out, names, column)
        return
    # Clipping first, since it looks for its pulse among the annotations.
    for span in sorted(spans, key=lambda span: span.flag is not Flag.CLIPPED):
        onset = span.start / out.info["sfreq"] + out.first_time
        duration = (span.stop - span.start) / out.info["sfreq"]
        if span.flag is Flag.CLIPPED:
            _note_clipping(out.annotations, onset, duration - 1 / out.info["sfreq"], span.channels)
        elif span.flag is Flag.FLAT:
            extras = [{"bad_channels": ",".join(span.channels)}]
            out.annotations.append(onset, duration, FLAT_MARK, extras=extras)
        else:
            channels = () if span.flag & Flag.BAD else span.channels
            out.annotations.append(onset, duration, DROPOUT, [channels])


def marks_on_pairs(
    raw: mne.io.BaseRaw, state: FitState
) -> list[tuple[float, float, str, list[str]]]:
    """List a Raw's bad annotations again, for the new channels whose second contact they name.

    MNE renames a pair's first contact in them, and knows nothing of the second.
    """
    if not state.pairs:
        return []
    found = []
    for mark in raw.annotations:
        text, named = mark["description"], mark.get("ch_names", ())
        pairs = [
            name
            for name, (first, second) in state.pairs.items()
            if second in named and first not in named
        ]
        if pairs and text.lower().startswith("bad") and text != DROPOUT:
            found.append((mark["onset"], mark["duration"], text, pairs))
    return found


def warn_of_flat_contacts(spans: Sequence[Span]) -> None:
    """Warn of the contacts of a Raw without sites that are flat often or for long."""
    flat = (name for span in spans if span.flag is Flag.FLAT for name in span.channels)
    tell_channels("contacts_stand_still", dict.fromkeys(flat))


def _note_clipping(
    marks: mne.Annotations, onset: float, duration: float, names: Sequence[str]
) -> None:
    """Name channels in the annotation of their pulse, or in one of their own if there is none.

    A new one at a pulse would be a second event there, which `mne.Epochs` refuses.
    """
    lags, is_clipping = onset - marks.onset, marks.description == CLIPPED_MARK
    at_pulse = (lags > _PULSE_WINDOW_S[0]) & (lags < _PULSE_WINDOW_S[1])
    targets = at_pulse & (lags + duration < PERIOD[1]) & ~is_clipping
    if not targets.any():
        targets = is_clipping & (lags == 0) & (marks.duration == duration)
    for k in np.flatnonzero(targets):
        known = split_names(marks.extras[k].get(CLIPPED_COLUMN))
        marks.extras[k][CLIPPED_COLUMN] = ",".join(dict.fromkeys([*known, *names]))
    if not targets.any():
        marks.append(onset, duration, CLIPPED_MARK, extras=[{CLIPPED_COLUMN: ",".join(names)}])
