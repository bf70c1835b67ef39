"""Divide the pulses into blocks, and match the blocks with the notes by their times."""

import bisect
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mne_carla.algorithms.pulses.patterns import are_alike, are_same, growth
from mne_carla.algorithms.pulses.stimuli import Stimulus
from mne_carla.algorithms.pulses.transients import Transient
from mne_carla.core.marks import Mark

LEAD_IN = 0.1  # s by which a note may follow its first pulse and still count as before it
_RUN_OUT = 0.5  # s by which a pulse may follow the end that a note gives
_ACROSS = 30.0  # s of recording, at most, between the two parts of a block that a break cuts
_OTHER_CURRENT = np.log(1.3)  # the growth of the artefacts across a break that starts a block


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


def noted_spans(marks: Sequence[Mark], sfreq: float, n_times: int) -> list[range]:
    """Give the samples that each note may cover: to its end, and no further than the next note."""
    starts = [round((mark.onset - LEAD_IN) * sfreq) for mark in marks]
    ends = np.nan_to_num([(mark.end + _RUN_OUT) * sfreq for mark in marks], nan=n_times)
    return [range(a, min(b, round(end))) for a, b, end in zip(starts, [*starts[1:], n_times], ends)]


def match_notes(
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


def _events(stimuli: Sequence[Stimulus]) -> list[Transient]:
    return [item.event for item in stimuli if item.event is not None]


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
                same = are_same(*sides) and not grown and recorded < _ACROSS * sfreq
                paused = grown > _OTHER_CURRENT or (recorded > usual + longest and not same)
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
