"""Apply a fitted reference: plan its operators, run them on the data, and relabel the result.

``transform``, ``apply_reference`` and the writer of continuous recordings all come through here.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import mne
import numpy as np
import pandas as pd
from mne.io.constants import FIFF

from mne_carla._checks import time_slice
from mne_carla._logging import listing, warn
from mne_carla._typing import Array
from mne_carla.core.site_data import TooFewChannelsError
from mne_carla.core.sites import Site, pick_names
from mne_carla.core.usability import exclusions
from mne_carla.reference.engine._clipping import Clipping, find_clipped, pass_on
from mne_carla.reference.engine._containers import (
    Blocks,
    Instance,
    Where,
    empty_like,
)
from mne_carla.reference.engine._dropouts import Loss, note_losses
from mne_carla.reference.engine._pieces import Piece, find_pieces, iter_blocks
from mne_carla.reference.engine._state import Context, FitState, SiteRules

# Re-references an array (n_picked, n_times): in place, or by returning a new one.
Operator = Callable[[Array], Array | None]

SWITCH = "EDGE reference switch"  # MNE's filters do not cross annotations that start with "edge"
_RAISED = 3e-3  # V; a usual limit of an amplifier
_FELT = 0.04  # the weight from which a clipped channel spoils another
_PROBED = 64  # samples of made-up signal on which an operator is tried


class Fitted(Protocol):
    """What the engine needs of a reference."""

    picks: Any
    n_neighbors: int
    state_: FitState

    @property
    def linear(self) -> bool | None: ...

    @property
    def site_rules(self) -> SiteRules: ...

    def make_operator(self, context: Context) -> Operator: ...


@dataclass(frozen=True, eq=False)
class Step:
    """A piece of the data, its operator, and what that makes of one made-up signal.

    ``spoiled`` marks the picked channels that a dropout makes useless there.
    """

    piece: Piece
    operator: Operator
    probe: Array
    spoiled: Array


@dataclass(frozen=True, eq=False)
class Chunk:
    """A place in the data, and all channels' signals there."""

    where: Where
    signals: Array


@dataclass(frozen=True, eq=False)
class Plan:
    """All that is to be done to one object. Making it raises every error that there is to raise.

    ``rows`` are the picked channels, and ``baseline`` the samples to correct by again, if any.
    """

    state: FitState
    info: mne.Info
    rows: Array
    steps: list[Step]
    baseline: slice | None

    def chunks(self, inst: Instance, *, copy: bool) -> Iterator[Chunk]:
        """Re-reference the data chunk by chunk. Without ``copy``, loaded Epochs are changed."""
        rows, blocks = self.rows, Blocks(inst)
        together = np.array_equal(rows, np.arange(rows[0], rows[0] + len(rows)))
        for step in self.steps:
            for where in step.piece.chunks:
                block = blocks[where].copy() if copy else blocks[where]
                picked = block[rows[0] : rows[-1] + 1] if together else block[rows]
                run(step.operator, picked)
                if self.baseline is not None:
                    with np.errstate(invalid="ignore"):
                        offset = picked[:, self.baseline].mean(axis=1, keepdims=True)
                        picked -= np.where(np.isfinite(offset), offset, 0.0)
                if not together:
                    block[rows] = picked
                yield Chunk(where, block)

    def reached_by(self, name: str, place: int) -> list[str]:
        """Name the outputs that a channel goes into at a trial or sample, beyond what all get.

        Those are the channel itself and, under a local reference, its neighbours.
        """
        outputs, names = self.state.outputs, self.state.ch_names
        if name not in names:
            return []
        step = next(step for step in self.steps if step.piece.holds(place))
        raised = _probe(len(names))
        raised[names.index(name)] += _RAISED
        weights = (run(step.operator, raised) - step.probe).mean(axis=1) / _RAISED
        others = np.delete(weights, names.index(name))
        reached = np.abs(weights - (np.median(others) if len(others) > 3 else 0.0)) > _FELT
        return [outputs[n] for n, hit in zip(names, reached) if (hit or n == name) and n in outputs]

    def switches(self) -> Array:
        """Find the samples at which the operator of a Raw really changes."""
        starts = [
            after.piece.chunks[0].start
            for before, after in itertools.pairwise(self.steps)
            if not np.allclose(before.probe, after.probe, rtol=0, atol=1e-16)
        ]
        return np.array(starts, dtype=int)

    def is_lost(self, name: str, place: int) -> bool:
        """Tell whether a channel has a dropout at a trial or sample."""
        names, hit = self.info.ch_names, (piece for piece in self._lossy if piece.holds(place))
        return name in names and any(piece.lost[names.index(name)] for piece in hit)

    @cached_property
    def _lossy(self) -> list[Piece]:
        return [step.piece for step in self.steps if step.piece.lost.any()]

    def losses(self) -> list[Loss]:
        """List where outputs are of no use because of a dropout."""
        found = [(*step.piece.span, step.spoiled) for step in self.steps]
        for before, after in itertools.pairwise(self.steps):
            # In a Raw, the channels whose reference changes with the dropout have a step there.
            if isinstance(after.piece.chunks[0], slice) and (before.spoiled != after.spoiled).any():
                changed: Any = ~np.isclose(before.probe, after.probe, rtol=0, atol=1e-16).all(
                    axis=1
                )
                if (changed & ~before.spoiled & ~after.spoiled).any():
                    found.append((after.piece.span[0], after.piece.span[0], changed))
        return [self._loss(*item) for item in found if item[2].any()]

    def flat_trials(self, clipping: Sequence[Clipping]) -> list[Loss]:
        """List the outputs that hold only the reference in a trial, since a contact was flat.

        One that its amplifier's limit held is marked as clipped instead.
        """
        held, losses = {(item.first, item.channel) for item in clipping}, []
        for piece in (step.piece for step in self.steps if step.piece.flat[self.rows].any()):
            free = [(piece.span[0], name) not in held for name in self.state.ch_names]
            losses.append(self._loss(*piece.span, piece.flat[self.rows] & free))
        return losses

    def _loss(self, start: int, stop: int, spoiled: Array) -> Loss:
        state = self.state
        names = {name for name, hit in zip(state.ch_names, spoiled) if hit}
        channels = [
            output
            for name, output in state.outputs.items()
            if names.intersection(state.pairs.get(output, [name]))
        ]
        return Loss(start, stop, channels, set(state.recorded) <= {*names, *self.info["bads"]})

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
        alive = np.any([step.piece.intact for step in self.steps], axis=0)
        dead = {name for name, intact in zip(info.ch_names, alive) if not intact}
        broken = [name for name, pair in state.pairs.items() if dead & set(pair)]
        if not isinstance(out, mne.BaseEpochs):  # which name them trial by trial
            # A dropout of several contacts is annotated instead, if they are alive elsewhere.
            flat = [step.piece.flat & ~(step.piece.lost & alive) for step in self.steps]
            broken += self._loss(0, 0, np.any(flat, axis=0)[self.rows]).channels
        out.info["bads"] = list(dict.fromkeys([*out.info["bads"], *broken, *state.marked_bad]))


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


def make_context(
    reference: Fitted, site: str | None, stimulated: Sequence[str], healthy: Array
) -> Context:
    """Describe data of a site in which the picked channels ``healthy`` have no fault."""
    state = reference.state_
    away = ~np.isin(state.ch_names, [*exclusions(state.layout, stimulated, reference.n_neighbors)])
    return Context(
        reference=type(reference).__name__,
        ch_names=state.ch_names,
        site=site,
        stimulated=tuple(stimulated),
        usable=healthy & away,
        expected=~np.isin(state.ch_names, state.bads) & away,
    )


def piece_context(reference: Fitted, piece: Piece, rows: Array) -> Context:
    """Describe a piece of data whose picked channels are ``rows``."""
    name, stimulated = (piece.site.name, piece.site.stimulated) if piece.site else (None, ())
    context = make_context(reference, name, stimulated, piece.healthy[rows])
    return replace(context, expected=context.expected & ~piece.lost[rows])


def picked_rows(reference: Fitted, info: mne.Info) -> Array:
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


def training_blocks(reference: Fitted, inst: Instance) -> Iterator[tuple[Context, Array]]:
    """Yield the context and the picked signals of each piece of the data, to learn from."""
    rows = picked_rows(reference, inst.info)
    for piece, block in iter_blocks(inst, reference.state_.layout, rows):
        yield piece_context(reference, piece, rows), block[rows]


def make_plan(reference: Fitted, inst: Instance) -> Plan:
    """Build and try every piece's operator, before any data is changed."""
    state, rules, rows = reference.state_, reference.site_rules, picked_rows(reference, inst.info)
    if taken := set(state.pairs) & set(inst.ch_names):
        raise ValueError(f"Channels named {listing(sorted(taken))} exist already; drop them.")
    made: dict[Any, Step] = {}
    steps = []
    pieces = find_pieces(inst, state.layout, rows, rules.by, rules.window)
    alive = np.any([piece.intact for piece in pieces], axis=0)
    for piece in pieces:
        if state.zero is not None and state.zero not in inst.info["bads"]:
            sound = np.array(inst.ch_names) == state.zero
            intact, healthy, flat = piece.intact | sound, piece.healthy | sound, piece.flat & ~sound
            piece = replace(piece, intact=intact, healthy=healthy, flat=flat)
        if piece.site is not None and isinstance(inst, mne.Evoked):
            piece = replace(piece, site=_site_of_evoked(state, piece.site))
        key = piece.site, piece.healthy.tobytes(), piece.lost.tobytes()
        if key not in made:
            operator, spoiled = _make_operator(reference, piece, rows, alive)
            if not callable(operator):
                raise TypeError(
                    f"{type(reference).__name__}.make_operator must return a function, such as "
                    f"lambda signals: matrix @ signals; got {type(operator).__name__}."
                )
            made[key] = Step(piece, operator, run(operator, _probe(len(rows))), spoiled)
        steps.append(replace(made[key], piece=piece))
    _check_steps(type(reference).__name__, list(made.values()), len(rows))
    baseline = None
    if getattr(inst, "baseline", None) is not None and any(
        _matrix_of(reference, step.operator) is None for step in made.values()
    ):
        baseline = _baseline(reference, inst)
    return Plan(state, inst.info.copy(), rows, steps, baseline)


def _make_operator(
    reference: Fitted, piece: Piece, rows: Array, alive: Array
) -> tuple[Operator, Array]:
    """Build a piece's operator, and mark the picked channels that a dropout spoils under it.

    If the dropout leaves nothing to make a reference of, it spoils them all. The reference is then
    made as if there were none, of channels that are ``alive`` somewhere in the data.
    """
    context, lost = piece_context(reference, piece, rows), piece.lost[rows]
    if not (lost & alive[rows]).any():
        return reference.make_operator(context), lost
    if context.usable.any():
        with suppress(TooFewChannelsError):
            return reference.make_operator(context), lost
    restored = replace(piece, healthy=piece.healthy | (piece.lost & alive))
    return reference.make_operator(piece_context(reference, restored, rows)), np.ones_like(lost)


def _check_steps(name: str, steps: list[Step], n_channels: int) -> None:
    """Catch the mistakes in an operator that would give a wrong signal and no error."""
    probe, some = _probe(n_channels), slice(None, None, -3)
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


def apply_in_place(reference: Fitted, inst: Instance) -> Instance:
    """Re-reference loaded data."""
    return _fill(make_plan(reference, inst), inst, inst)


def apply_to_copy(reference: Fitted, inst: Instance) -> Instance:
    """Re-reference a loaded copy, which never holds the channels that are dropped."""
    picked_rows(reference, inst.info)  # before a large file is read for nothing
    if isinstance(inst, mne.Evoked):
        return apply_in_place(reference, inst.copy())
    if not (inst.preload and reference.state_.dropped):
        return apply_in_place(reference, inst.copy().load_data())
    plan = make_plan(reference, inst)
    return _fill(plan, inst, empty_like(inst, plan.state.kept_rows(inst.info)))


def get_matrix(reference: Fitted, site: str | None) -> pd.DataFrame:
    """Give the weights of a site's operator, for trials without a fault."""
    state = reference.state_
    if site is not None and site not in state.stimulated:
        raise state.unseen(type(reference).__name__, site)
    stimulated = () if site is None else state.stimulated[site]
    context = make_context(reference, site, stimulated, ~np.isin(state.ch_names, state.bads))
    matrix = _matrix_of(reference, reference.make_operator(context))
    if matrix is None:
        raise ValueError(f"{reference!r} is not linear, so it has no matrix.")
    table = pd.DataFrame(matrix, index=state.ch_names, columns=state.ch_names)
    return table.loc[list(state.outputs)].rename(index=state.outputs)


def _probe(n_channels: int) -> Array:
    """Make up signals of 100 µV."""
    return np.random.default_rng(0).normal(scale=1e-4, size=(n_channels, _PROBED))


def _matrix_of(reference: Fitted, operator: Operator) -> Array | None:
    """Give the matrix that does what an operator does, or None if there is none."""
    if reference.linear is False:
        return None
    size = len(reference.state_.ch_names)
    matrix = run(operator, np.eye(size))
    # From nanovolts to volts and with outliers, so that a threshold of any usual size shows.
    signals = _probe(size) ** 3 * np.logspace(3, 12, _PROBED)
    scale = np.abs(signals).max(axis=0) * max(np.abs(matrix).sum(axis=1).max(), 1.0)
    expected = matrix @ signals
    return matrix if (np.abs(run(operator, signals) - expected) <= 1e-9 * scale).all() else None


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


def _baseline(reference: Fitted, inst: Instance) -> slice | None:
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
    clipping = find_clipped(source, plan.rows)  # which the signals will no longer show
    clipping = [item for item in clipping if not plan.is_lost(item.channel, item.first)]
    _flag(target, list(plan.state.outputs))
    keep, blocks = plan.state.kept_rows(plan.info), Blocks(target)
    for chunk in plan.chunks(source, copy=target is not source):
        blocks[chunk.where] = chunk.signals if target is source else chunk.signals[keep]
    if isinstance(target, mne.io.BaseRaw) and len(samples := plan.switches()):
        target.annotations.append(samples / target.info["sfreq"] + target.first_time, 0.0, SWITCH)
    plan.relabel(target)
    pass_on(clipping, target, plan.reached_by)
    flat = plan.flat_trials(clipping) if isinstance(target, mne.BaseEpochs) else []
    note_losses([*plan.losses(), *flat], target)
    return target


def _flag(inst: Instance, names: list[str]) -> None:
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
