"""Divide the pulses into blocks, and give each block its site."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mne_carla.algorithms.pulses.series import Stimulus, are_alike
from mne_carla.algorithms.pulses.transients import Transient
from mne_carla.core.marks import Mark

_LEAD_IN = 0.1  # s by which a note may follow its first pulse and still count as before it
_RUN_OUT = 0.5  # s by which a pulse may follow the end that a note gives


@dataclass(frozen=True)
class Block:
    """Pulses of one site that follow each other, and the note that tells of them, if any.

    ``carried`` says that the note has no end, and was written for an earlier block.
    """

    stimuli: list[Stimulus]
    mark: Mark | None
    carried: bool = False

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
    starts = [round((mark.onset - _LEAD_IN) * sfreq) for mark in marks]
    ends = np.nan_to_num([(mark.end + _RUN_OUT) * sfreq for mark in marks], nan=n_times)
    return [range(a, min(b, round(end))) for a, b, end in zip(starts, [*starts[1:], n_times], ends)]


def find_blocks(
    stimuli: list[Stimulus], marks: Sequence[Mark], sfreq: float, n_times: int
) -> list[Block]:
    """Match runs of pulses with notes.

    A note covers the pulses up to its end. One without an end covers its first run, and later ones
    that look alike. A note that was typed late also covers the start of the run that it falls in.
    """
    spans = noted_spans(marks, sfreq, n_times)
    starts = [span.start for span in spans]

    def covering(item: Stimulus) -> int | None:
        index = int(np.searchsorted(starts, item.sample, side="right")) - 1
        return index if index >= 0 and item.sample in spans[index] else None

    blocks, firsts = [], dict[int, list[Transient]]()
    for run in _runs(stimuli, sfreq):
        parts = [(index, list(part)) for index, part in itertools.groupby(run, covering)]
        opening = parts[0][0]
        if opening in firsts and np.isnan(marks[opening].end):  # that note has had its pulses
            late = len(parts) > 1 and len(parts[0][1]) <= len(parts[1][1])
            if late or not are_alike(firsts[opening], _events(parts[0][1])):
                parts[0] = None, parts[0][1]
        if len(parts) > 1 and parts[0][0] is None and len(parts[0][1]) <= len(parts[1][1]):
            parts[:2] = [(parts[1][0], parts[0][1] + parts[1][1])]
        for index, part in parts:
            mark = None if index is None else marks[index]
            blocks.append(Block(part, mark, bool(mark and index in firsts and np.isnan(mark.end))))
            if index is not None:
                firsts.setdefault(index, _events(part))
    return blocks


def _events(stimuli: Sequence[Stimulus]) -> list[Transient]:
    return [item.event for item in stimuli if item.event is not None]


def _runs(stimuli: list[Stimulus], sfreq: float) -> list[list[Stimulus]]:
    """Cut the pulses where they pause, and where their artefacts change for good."""
    runs: list[list[Stimulus]] = []
    gaps = np.diff([item.sample for item in stimuli])
    for k, item in enumerate(stimuli):
        if runs:
            usual = np.median(gaps[max(k - 5, 0) : k + 4])
            paused = gaps[k - 1] > max(2.5 * usual, usual + sfreq)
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
