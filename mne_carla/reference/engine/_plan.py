"""Apply a fitted reference: plan its operators, run them on the data, and relabel the result.

``transform``, ``apply_reference`` and the writer of continuous recordings all come through here.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from mne.io.constants import FIFF

from mne_carla._checks import time_slice
from mne_carla._logging import listing, warn
from mne_carla._typing import Array
from mne_carla.core.screening import Flag, Screening, Span, has, site_flags
from mne_carla.core.site_data import TooFewChannelsError
from mne_carla.core.sites import Site, annotated, note_channels, pick_names, split_sites
from mne_carla.reference.engine._containers import Blocks, Instance, Where, empty_like
from mne_carla.reference.engine._operators import (
    Operator,
    Step,
    carry_flags,
    check_steps,
    marks_on_pairs,
    matrix_of,
    note_flags,
    probe_signals,
    run,
    warn_of_flat_contacts,
)
from mne_carla.reference.engine._pieces import Piece, find_pieces, iter_trials
from mne_carla.reference.engine._state import Context, FitState

if TYPE_CHECKING:
    from mne_carla.reference._base import BaseReference

SWITCH = "EDGE reference switch"  # MNE's filters do not cross annotations that start with "edge"


@dataclass(frozen=True, eq=False)
class Chunk:
    """A place in the data, and all channels' signals there."""

    where: Where
    signals: Array


@dataclass(frozen=True, eq=False)
class Plan:
    """All that is to be done to one object. Making it raises every error that there is to raise.

    ``rows`` are the picked channels, and ``baseline`` the samples to correct by again, if any.
    ``spans`` are the faults that the pieces of a Raw do not tell.
    """

    state: FitState
    info: mne.Info
    rows: Array
    steps: list[Step]
    spans: list[Span]
    baseline: slice | None

    def chunks(self, inst: Instance, *, copy: bool) -> Iterator[Chunk]:
        """Re-reference the data chunk by chunk. Without ``copy``, loaded Epochs are changed."""
        rows, blocks = self.rows, Blocks(inst)
        contiguous = np.array_equal(rows, np.arange(rows[0], rows[0] + len(rows)))
        for step in self.steps:
            for where in step.piece.chunks:
                block = blocks[where].copy() if copy else blocks[where]
                picked = block[rows[0] : rows[-1] + 1] if contiguous else block[rows]
                run(step.operator, picked)
                if self.baseline is not None:
                    with np.errstate(invalid="ignore"):
                        offset = picked[:, self.baseline].mean(axis=1, keepdims=True)
                        picked -= np.where(np.isfinite(offset), offset, 0.0)
                if not contiguous:
                    block[rows] = picked
                yield Chunk(where, block)

    def switches(self) -> Array:
        """Find the samples at which the operator of a Raw really changes."""
        starts = [
            after.piece.span[0]
            for before, after in itertools.pairwise(self.steps)
            if after.differs_from(before).any()
        ]
        return np.array(starts, dtype=int)

    def carried(self, spans: Sequence[Span] = ()) -> list[Span]:
        """Give the flags of the output, also for more ``spans`` of the input."""
        return carry_flags(self.state, self.info, self.rows, self.steps, [*self.spans, *spans])

    def relabel(self, out: Instance) -> None:
        """Give the output its channels' names, places and marks."""
        state, info = self.state, self.info
        if dropped := [name for name in state.dropped if name in out.ch_names]:
            out.drop_channels(dropped)
        if state.pairs:
            out.rename_channels({anode: name for name, (anode, _) in state.pairs.items()})
        positions = {channel["ch_name"]: channel["loc"][:3] for channel in info["chs"]}
        for channel in out.info["chs"]:
            if pair := state.pairs.get(channel["ch_name"]):
                channel["loc"][:3] = np.mean([positions[name] for name in pair], axis=0)
                channel["coil_type"] = FIFF.FIFFV_COIL_EEG_BIPOLAR
        has_signal = _has_signal([step.piece for step in self.steps])
        no_signal = set(itertools.compress(info.ch_names, ~has_signal))
        broken = [name for name, pair in state.pairs.items() if no_signal & set(pair)]
        if not isinstance(out, mne.BaseEpochs):  # which name them trial by trial
            for step in self.steps:
                # A dropout of several contacts is annotated instead, if they work at other times.
                flat = step.piece.flat & ~(step.piece.dropped & has_signal)
                broken += step.reached_by(flat[self.rows], state)
        out.info["bads"] = list(dict.fromkeys([*out.info["bads"], *broken, *state.marked_bad]))


def _has_signal(pieces: Sequence[Piece]) -> Array:
    """Mark the channels that hold a signal anywhere."""
    flags = np.array([piece.flags for piece in pieces])
    return np.count_nonzero(~has(flags, Flag.BAD | Flag.FLAT | Flag.NONFINITE), axis=0) > 0


def make_context(
    reference: BaseReference, site: str | None, stimulated: Sequence[str], usable: Array
) -> Context:
    """Describe data of a site in which the picked channels ``usable`` have no fault."""
    state = reference.state_
    away = site_flags(state.ch_names, state.layout, stimulated, reference.n_neighbors) == 0
    return Context(
        reference=type(reference).__name__,
        ch_names=state.ch_names,
        site=site,
        stimulated=tuple(stimulated),
        usable=usable & away,
        expected=~np.isin(state.ch_names, state.bads) & away,
    )


def piece_context(reference: BaseReference, piece: Piece, rows: Array) -> Context:
    """Describe a piece of data whose picked channels are ``rows``."""
    name, stimulated = (piece.site.name, piece.site.stimulated) if piece.site else (None, ())
    context = make_context(reference, name, stimulated, piece.usable[rows])
    return replace(context, expected=context.expected & ~piece.dropped[rows])


def picked_rows(reference: BaseReference, info: mne.Info) -> Array:
    """Locate the channels of ``fit``, and require that none would be left behind."""
    names = reference.state_.ch_names
    missing = [name for name in names if name not in info.ch_names]
    extra = [] if missing else sorted(set(pick_names(info, reference.picks)) - set(names))
    if missing or extra:
        raise ValueError(
            f"The data {'lacks' if missing else 'has the new'} channels "
            f"{listing(missing or extra)}, compared with the data of fit. Fit again, or pick "
            "channels after re-referencing."
        )
    return np.array([info.ch_names.index(name) for name in names])


def training_blocks(reference: BaseReference, inst: Instance) -> Iterator[tuple[Context, Array]]:
    """Yield the context and the picked signals of each piece of the data, to learn from."""
    layout, rows = reference.state_.layout, picked_rows(reference, inst.info)
    if isinstance(inst, mne.BaseEpochs):
        parts = iter_trials(inst, layout, rows, split_sites(inst, layout))
    else:
        blocks, (pieces, _) = Blocks(inst), find_pieces(inst, layout, rows)
        parts = ((piece, blocks[where]) for piece in pieces for where in piece.chunks)
    for piece, block in parts:
        yield piece_context(reference, piece, rows), block[rows]


def make_plan(reference: BaseReference, inst: Instance) -> Plan:
    """Build and try every piece's operator, before any data is changed."""
    state, rules, rows = reference.state_, reference.site_rules, picked_rows(reference, inst.info)
    if taken := set(state.pairs) & set(inst.ch_names):
        raise ValueError(f"Channels named {listing(sorted(taken))} exist already; drop them.")
    made: dict[Any, Step] = {}
    steps = []
    with Screening.of(inst).shared(inst) as screening:
        pieces, spans = find_pieces(inst, state.layout, rows, rules.by, rules.window)
    if state.zero is not None:  # the recording's own reference is rightly flat
        faults = Flag.FAULTY * (np.array(inst.ch_names) == state.zero)
        pieces = [replace(piece, flags=piece.flags & ~faults) for piece in pieces]
    has_signal = _has_signal(pieces)
    for piece in pieces:
        if piece.site is not None and isinstance(inst, mne.Evoked):
            piece = replace(piece, site=_site_of_evoked(state, piece.site))
        key = piece.site, piece.usable.tobytes(), piece.dropped.tobytes()
        if key not in made:
            operator, spoiled = _make_operator(reference, piece, rows, has_signal)
            if not callable(operator):
                raise TypeError(
                    f"{type(reference).__name__}.make_operator must return a function, such as "
                    f"lambda signals: matrix @ signals; got {type(operator).__name__}."
                )
            made[key] = Step(piece, operator, run(operator, probe_signals(len(rows))), spoiled)
        steps.append(replace(made[key], piece=piece))
    check_steps(type(reference).__name__, list(made.values()), len(rows))
    warn_of_flat_contacts(spans)
    if isinstance(inst, mne.io.BaseRaw) and reference.n_neighbors and not state.pairs:
        screening.tell()  # which matters only to a reference that keeps stimulated contacts out
    baseline = None
    if getattr(inst, "baseline", None) is not None and any(
        reference.linear is False or matrix_of(step.operator, len(rows)) is None
        for step in made.values()
    ):
        baseline = _baseline(reference, inst)
    return Plan(state, inst.info.copy(), rows, steps, spans, baseline)


def _make_operator(
    reference: BaseReference, piece: Piece, rows: Array, has_signal: Array
) -> tuple[Operator, Array]:
    """Build a piece's operator, and mark the picked channels that a dropout spoils under it.

    If the dropout leaves nothing to make a reference of, it spoils them all. The reference is then
    made as if there were none, of channels for which ``has_signal`` is True.
    """
    context, lost = piece_context(reference, piece, rows), piece.dropped[rows]
    if not (lost & has_signal[rows]).any():
        return reference.make_operator(context), lost
    if context.usable.any():
        with suppress(TooFewChannelsError):
            return reference.make_operator(context), lost
    restored = replace(piece, flags=np.where(piece.dropped & has_signal, 0, piece.flags))
    return reference.make_operator(piece_context(reference, restored, rows)), np.ones_like(lost)


def apply_in_place(reference: BaseReference, inst: Instance) -> Instance:
    """Re-reference loaded data."""
    return _fill(make_plan(reference, inst), inst, inst)


def apply_to_copy(reference: BaseReference, inst: Instance) -> Instance:
    """Re-reference a loaded copy, which never holds the channels that are dropped."""
    picked_rows(reference, inst.info)  # before a large file is read for nothing
    if isinstance(inst, mne.Evoked):
        return apply_in_place(reference, inst.copy())
    if not (inst.preload and reference.state_.dropped):
        with Screening.of(inst).shared(copy := inst.copy().load_data()):
            return apply_in_place(reference, copy)
    plan = make_plan(reference, inst)
    return _fill(plan, inst, empty_like(inst, plan.state.kept_rows(inst.info)))


def _site_of_evoked(state: FitState, site: Site) -> Site:
    """Complete an Evoked's site from those of ``fit``, since it has no metadata."""
    seen = {name: contacts for name, contacts in state.stimulated.items() if contacts}
    if site.stimulated or not seen:
        return site
    if site.name in seen or len(state.stimulated) == 1:
        name = site.name if site.name in seen else next(iter(seen))
        return replace(site, name=name, stimulated=seen[name])
    warn(
        f"The comment {site.name!r} of the Evoked names none of the sites {listing(seen)}, so its "
        "stimulated contacts may enter the reference. Set it to the site's name."
    )
    return site


def _baseline(reference: BaseReference, inst: Instance) -> slice | None:
    """Find the samples on which to restore a baseline correction that was made before."""
    samples = time_slice(inst.times, *inst.baseline)
    if samples.stop > samples.start:
        return samples
    warn(
        f"The baseline period was cropped away, so the output of {type(reference).__name__} is not "
        "baseline-corrected. Re-reference before cropping."
    )
    return None


def _fill(plan: Plan, source: Instance, target: Instance) -> Instance:
    """Fill ``target``, which is ``source`` itself or has its kept channels."""
    _set_custom_ref(target, list(plan.state.outputs))
    keep, blocks = plan.state.kept_rows(plan.info), Blocks(target)
    for chunk in plan.chunks(source, copy=target is not source):
        blocks[chunk.where] = chunk.signals if target is source else chunk.signals[keep]
    if isinstance(target, mne.io.BaseRaw) and len(samples := plan.switches()):
        target.annotations.append(samples / target.info["sfreq"] + target.first_time, 0.0, SWITCH)
    if isinstance(source, mne.BaseEpochs):  # annotations lose the channels that are dropped
        note_channels(target, annotated(source, "bad_channels"), "bad_channels")
    marks = marks_on_pairs(source, plan.state) if isinstance(source, mne.io.BaseRaw) else []
    plan.relabel(target)
    for *mark, names in marks:
        target.annotations.append(*mark, ch_names=[names])
    note_flags(plan.carried(), target)
    return target


def _set_custom_ref(inst: Instance, names: list[str]) -> None:
    """Set ``custom_ref_applied``. MNE refuses here if an unapplied projector is in the way."""
    if kinds := set(inst.get_channel_types(picks=names)) & {"seeg", "ecog", "dbs", "eeg"}:
        bads, inst.info["bads"] = inst.info["bads"], []
        before = list(inst.info["projs"])
        try:
            inst.set_eeg_reference([], ch_type=sorted(kinds), verbose="error")
        finally:
            inst.info["bads"] = bads
        # MNE has dropped every average projector, also that of channels which did not change.
        kept = [proj["desc"] for proj in inst.info["projs"]]
        inst.info["projs"][:] = [
            proj
            for proj in before
            if proj["desc"] in kept or set(names).isdisjoint(proj["data"]["col_names"])
        ]
        if len(inst.info["projs"]) < len(before):
            warn("The average reference projector of the re-referenced channels was removed.")
