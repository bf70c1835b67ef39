"""Divide the pulses into blocks, and give each its note unless the artefacts deny that."""

import bisect
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mne_carla.algorithms.pulses.patterns import are_alike, are_same, growth, has_moved, is_local
from mne_carla.algorithms.pulses.stimuli import FASTEST_PULSES, Stimulus
from mne_carla.algorithms.pulses.transients import Transient
from mne_carla.core.marks import Mark
from mne_carla.core.names import loose_key

_LEAD_IN_S = 0.1  # by which a note may follow its first pulse and still count as before it
_RUN_OUT_S = 0.5  # by which a pulse may follow the end that a note gives
_MAX_SILENCE_S = 30.0  # of recording between the two parts of a block that a break cuts
_MAX_LOG_GROWTH = np.log(1.3)  # of the artefacts across a break; more starts a block
_MIN_CURRENT_STEP = 0.3  # the share by which a current must change for the artefacts to show it
_CROPPED_S = 0.05  # a note that ends this near a break was cut short by it
_MIN_GROWTH_SHARE = 0.3  # of the current's log change, which the artefacts' size must follow
_MIN_MATCH = 0.7  # between the artefacts of one site at two currents


@dataclass(frozen=True)
class Block:
    """Pulses of one site that follow each other, and the note that tells of them, if any.

    ``carried`` says that the site is from a note for an earlier block. ``goes_on`` says that
    neither a pause nor a change of the artefacts parts it from the block before, only a note.
    """

    stimuli: list[Stimulus]
    mark: Mark | None
    carried: bool = False
    goes_on: bool = False

    @property
    def noted(self) -> tuple[str, ...]:
        """The contacts that the note names."""
        return self.mark.note.contacts if self.mark else ()

    @property
    def events(self) -> list[Transient]:
        """The artefacts that were seen."""
        return _events(self.stimuli)


Inference = Callable[[Block], tuple[str, ...]]  # gives the pair that the artefacts show, or none


@dataclass(frozen=True)
class Assignment:
    """The blocks, the notes that stand, and those that the artefacts overruled, as typed.

    ``doubtful`` are the blocks whose note was followed, but may be a remark.
    """

    blocks: list[Block]
    marks: list[Mark]
    overruled: list[Mark]
    doubtful: list[Block]


def _events(stimuli: Sequence[Stimulus]) -> list[Transient]:
    return [item.event for item in stimuli if item.event is not None]


def assign_sites(
    stimuli: list[Stimulus],
    marks: Sequence[Mark],
    breaks: Sequence[range],
    sfreq: float,
    n_times: int,
    infer: Inference,
    *,
    trusted: bool = False,
) -> Assignment:
    """Give each block its note. No ``trusted`` note is overruled."""
    runs = find_runs(stimuli, breaks, sfreq)
    marks = [_uncropped(mark, breaks, sfreq) for mark in marks]
    overruled: list[Mark] = []
    settled = -1  # the sample up to which the blocks have been weighed
    while True:
        blocks = _with_kept_sites(_match_notes(runs, marks, sfreq, n_times), marks, infer)
        remarks = (
            (k, mark)
            for k, mark in _first_blocks(blocks, marks).items()
            if blocks[k].stimuli[0].sample > settled and not (trusted or mark.extras)
            if _is_remark(mark, blocks[k], blocks[k - 1] if k else None, sfreq, infer)
        )
        if (found := next(remarks, None)) is None:
            doubtful = [b for a, b in itertools.pairwise(blocks) if _may_be_remark(b, a)]
            return Assignment(blocks, marks, overruled, [] if trusted else doubtful)
        k, mark = found
        overruled.append(mark)
        settled = blocks[k].stimuli[0].sample
        marks = _without(mark, marks, blocks[k : k + 2], sfreq)


def noted_spans(marks: Sequence[Mark], sfreq: float, n_times: int) -> list[range]:
    """Give the samples that each note may cover: to its end, and no further than the next note."""
    starts = [round((mark.onset - _LEAD_IN_S) * sfreq) for mark in marks]
    ends = np.nan_to_num([(mark.end + _RUN_OUT_S) * sfreq for mark in marks], nan=n_times)
    return [range(a, min(b, round(end))) for a, b, end in zip(starts, [*starts[1:], n_times], ends)]


def find_runs(
    stimuli: list[Stimulus], breaks: Sequence[range], sfreq: float
) -> list[list[Stimulus]]:
    """Cut the pulses where they pause, and where their artefacts change for good.

    Across a join or gap the time tells little, so there the artefacts' size must stay as well.
    """
    runs: list[list[Stimulus]] = []
    gaps = np.diff([item.sample for item in stimuli])
    for k, item in enumerate(stimuli):
        if runs:
            usual = np.median(gaps[max(k - 5, 0) : k + 4])
            longest = max(2.5 * usual, usual + sfreq)
            paused = gaps[k - 1] > longest
            if cuts := [cut for cut in breaks if stimuli[k - 1].sample < cut.start <= item.sample]:
                recorded = gaps[k - 1] - sum(map(len, cuts))
                sides = _events(runs[-1][-8:]), _events(stimuli[k : k + 8])
                grown = abs(growth(*sides))
                # After a silence, only artefacts that are the very same carry the block on.
                same = are_same(*sides) and not grown and recorded < _MAX_SILENCE_S * sfreq
                paused = grown > _MAX_LOG_GROWTH or (recorded > usual + longest and not same)
            past, ahead = _events(runs[-1][-5:]), _events(stimuli[k : k + 3])
            changed = (
                item.event is not None
                and not are_alike(past, [item.event])
                and not are_alike(past, ahead)
                and are_alike([item.event], ahead)
            )
            if not (paused or changed):
                runs[-1].append(item)
                continue
        runs.append([item])
    return runs


def _match_notes(
    runs: list[list[Stimulus]], marks: Sequence[Mark], sfreq: float, n_times: int
) -> list[Block]:
    """Match runs of pulses with notes.

    A note covers the pulses up to its end. One without an end covers its first run, and later ones
    that look alike. A note that was typed late also covers the start of the run that it falls in.
    """
    spans = noted_spans(marks, sfreq, n_times)
    starts = [span.start for span in spans]

    def covering(item: Stimulus) -> int | None:
        index = bisect.bisect(starts, item.sample) - 1
        return index if index >= 0 and item.sample in spans[index] else None

    blocks, firsts = [], dict[int, list[Transient]]()
    for run in runs:
        parts = [(index, list(part)) for index, part in itertools.groupby(run, covering)]
        opening = parts[0][0]
        if opening in firsts and np.isnan(marks[opening].end):  # that note has had its pulses
            late = len(parts) > 1 and len(parts[0][1]) <= len(parts[1][1])
            if late or not are_alike(firsts[opening], _events(parts[0][1])):
                parts[0] = None, parts[0][1]
        if len(parts) > 1 and parts[0][0] is None and len(parts[0][1]) <= len(parts[1][1]):
            parts[:2] = [(parts[1][0], parts[0][1] + parts[1][1])]
        for place, (index, part) in enumerate(parts):
            mark = None if index is None else marks[index]
            carried = bool(mark and index in firsts and np.isnan(mark.end))
            if mark and carried:  # the current is what changes between the runs of a site
                mark = replace(mark, note=replace(mark.note, current=np.nan), extras={})
            blocks.append(Block(part, mark, carried, goes_on=place > 0))
            if index is not None:
                firsts.setdefault(index, _events(part))
    return blocks


def _uncropped(mark: Mark, breaks: Sequence[range], sfreq: float) -> Mark:
    """Take away an end that is only the end of the note's file."""
    cropped = any(abs(mark.end - cut.start / sfreq) < _CROPPED_S for cut in breaks)
    return replace(mark, end=np.nan) if cropped else mark


def _first_blocks(blocks: list[Block], marks: Sequence[Mark]) -> dict[int, Mark]:
    """Give the place of each note's first block, with the note as it was typed."""
    waiting = {mark.onset: mark for mark in marks}
    return {
        k: waiting.pop(block.mark.onset)
        for k, block in enumerate(blocks)
        if block.mark and block.mark.onset in waiting
    }


def _is_remark(
    mark: Mark, block: Block, before: Block | None, sfreq: float, infer: Inference
) -> bool:
    """Tell a note that would change the site or the current, where the artefacts deny it."""
    note = mark.note
    if note.sets_current and note.plain:
        return False
    during = block.goes_on or block.stimuli[0].sample < (mark.onset - _LEAD_IN_S) * sfreq
    if during and note.contacts and not note.plain:
        shown = infer(block)
        if shown and not {*shown} & {*note.contacts}:
            return True
    if before is None or before.mark is None or not before.noted:
        return False
    old, moves = before.mark.note, {*note.contacts} != {*before.noted}
    if not moves and (note.plain or note.current == old.current or not block.goes_on):
        return False
    if (
        note.plain
        and note.current > 0
        and not old.plain
        and len(before.stimuli) < len(block.stimuli)
    ):
        return False  # this note was typed late, and the one before it may be the remark
    if not note.contacts and 0 < abs(note.current - old.current) < _MIN_CURRENT_STEP * old.current:
        return False  # the artefacts could not show so small a step
    far = block.goes_on and not _leads(note.contacts) & _leads(before.noted)
    if (note.plain and not block.goes_on) or not are_same(before.events, block.events, far=far):
        return False
    if note.current != old.current and _current_fits(note.current, block, before):
        return False
    if not block.goes_on:
        return bool(note.contacts) and is_local(block.events)
    return not (moves and note.contacts and {*infer(block)} == {*note.contacts})


def _leads(contacts: Sequence[str]) -> set[str]:
    return {loose_key(name)[0] for name in contacts}


def _may_be_remark(block: Block, before: Block) -> bool:
    """Tell a block that a note moved to another site, though its artefacts hardly changed."""
    if block.mark is None or block.mark.extras or block.carried:
        return False
    if not block.noted or {*block.noted} == {*before.noted}:
        return False
    if block.mark.note.plain:  # a stimulator may write one for each pulse
        several = max(len(before.events), len(block.events)) > 2
        return block.goes_on and several and not has_moved(before.events, block.events)
    if block.goes_on:
        return are_alike(before.events, block.events)
    return bool(before.noted) and are_same(before.events, block.events)


def _current_fits(current: float, block: Block, before: Block) -> bool:
    """Tell whether the artefacts have grown or shrunk with a current. Clipping makes it less."""
    old = before.mark.note.current if before.mark else np.nan
    if not (current > 0 and old > 0):
        return False
    grown = growth(before.events, block.events)
    return grown == 0 if current == old else bool(grown / np.log(current / old) > _MIN_GROWTH_SHARE)


def _without(mark: Mark, marks: list[Mark], blocks: list[Block], sfreq: float) -> list[Mark]:
    """Take a note off the first of two blocks. A plain one was typed early, for the second."""
    others = [other for other in marks if other is not mark]
    if len(blocks) < 2 or not (mark.note.plain and mark.note.contacts):
        return others
    start = blocks[1].stimuli[0].sample / sfreq
    taken = any(mark.onset < other.onset <= start + _LEAD_IN_S for other in others)
    if taken or mark.end < start or are_same(blocks[0].events, blocks[1].events):
        return others
    return [replace(mark, onset=start) if other is mark else other for other in marks]


def _with_kept_sites(blocks: list[Block], marks: Sequence[Mark], infer: Inference) -> list[Block]:
    """Give a block whose note has a current and no site the site that was named last."""
    sources: dict[float, Mark | None] = {}  # for each such note, by its onset
    last = None
    for mark in marks:
        if mark.note.sets_current:
            sources[mark.onset] = last
        else:
            last = mark if mark.note.contacts else None
    out: list[Block] = []
    latest: Block | None = None  # the last block with a noted site
    for block in blocks:
        if block.mark and not block.noted and (source := sources.get(block.mark.onset)):
            since = latest and latest.mark and latest.mark.onset >= source.onset
            # A note that had no pulses was a remark, if the artefacts from before it return.
            moves = latest and not since and {*source.note.contacts} != {*latest.noted}
            returns = latest and moves and are_same(latest.events, block.events)
            block = _keep_site(
                block, block.mark, source, latest if since or returns else None, infer
            )
            block = replace(block, carried=True) if returns and block.noted else block
        latest = block if block.noted else latest
        out.append(block)
    return out


def _keep_site(
    block: Block, mark: Mark, source: Mark, before: Block | None, infer: Inference
) -> Block:
    """Fill in a block's note from an earlier one, unless its artefacts are of another site.

    ``before`` is the last block of that site, if it has had one.
    """
    note, old = mark.note, (before.mark if before and before.mark else source).note
    fits = before is not None and _current_fits(note.current, block, before)
    shown, sure = infer(block), True
    if shown and {*shown} != {*old.contacts} and (before is None or shown != infer(before)):
        return block
    if before is not None:
        alike = are_alike(before.events, block.events)
        moved = has_moved(before.events, block.events)
        if moved and note.current == old.current:
            return block
        # A higher current clips more amplifiers, which changes the sizes but not the signs.
        if not alike and not (fits and before.events[-1].match(block.events[0]) > _MIN_MATCH):
            return block
        sure = alike and (not moved or block.goes_on or {*shown} == {*old.contacts})
    if old.rate > FASTEST_PULSES and sum(item.count == 1 for item in block.stimuli) > 1:
        old = replace(old, rate=np.nan, width=np.nan)  # single pulses follow a train's note
    note = replace(
        note,
        contacts=old.contacts,
        current=note.current if note.plain or fits else np.nan,
        rate=old.rate if np.isnan(note.rate) else note.rate,
        width=old.width if np.isnan(note.width) else note.width,
    )
    carried = block.carried or not (sure and note.plain)
    return replace(block, mark=replace(mark, note=note), carried=carried)
