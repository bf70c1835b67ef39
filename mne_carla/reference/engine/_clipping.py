"""Carry what was clipped from the signals as recorded to their re-referenced copy.

A reference adds its own signal to a level stretch, after which no limit can be seen. So Epochs get
the channels' names in their metadata, and a Raw gets them in its annotations, which Epochs inherit.
"""

from collections.abc import Callable
from dataclasses import dataclass

import mne
import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms.cleaning.clipping import PERIOD, clipped_samples, find_clipping
from mne_carla.core.marks import CLIPPED_COLUMN, CLIPPED_MARK
from mne_carla.core.names import split_names
from mne_carla.core.sites import list_sites, note_channels
from mne_carla.reference.engine._containers import Instance

_JOINED = 0.2  # s; a channel's samples at the limit are one stretch if they are nearer than this
_AT_A_PULSE = (-0.05, 0.1)  # s after an annotation


@dataclass(frozen=True, order=True)
class Clipping:
    """A channel at its limit: in a trial of Epochs, or from one sample of a Raw to another."""

    first: int
    last: int
    channel: str


def find_clipped(inst: Instance, rows: Array) -> list[Clipping]:
    """List where some channels of loaded data reach a limit, or are noted to have."""
    found = []
    if isinstance(inst, mne.BaseEpochs):
        data = inst.get_data(copy=False)
        for site in list_sites(inst):
            together = site.trials[-1] - site.trials[0] + 1 == len(site.trials)
            own = data[site.trials[0] : site.trials[-1] + 1] if together else data[site.trials]
            clipped = find_clipping(own, inst.times)
            for trial, marks, noted in zip(site.trials, clipped, site.clipped):
                names = {*noted, *(inst.ch_names[row] for row in rows[marks[rows]])}
                found += [Clipping(trial, trial, name) for name in names]
    elif isinstance(inst, mne.io.BaseRaw):
        for row in rows:
            samples = clipped_samples(inst[row][0][0])
            breaks = np.flatnonzero(np.diff(samples) > _JOINED * inst.info["sfreq"]) + 1
            runs = np.split(samples, breaks) if len(samples) else []
            found += [Clipping(run[0], run[-1], inst.ch_names[row]) for run in runs]
        for mark in (mark for mark in inst.annotations if CLIPPED_COLUMN in mark["extras"]):
            length = mark["duration"] if mark["description"] == CLIPPED_MARK else 0.0
            ends = np.cumsum([mark["onset"] - inst.first_time, length])
            first, last = np.rint(ends * inst.info["sfreq"]).astype(int).clip(0, inst.n_times - 1)
            names = set(split_names(mark["extras"].get(CLIPPED_COLUMN)))
            found += [Clipping(first, last, name) for name in names]
    return sorted(set(found))


def pass_on(
    found: list[Clipping], out: Instance, reached_by: Callable[[str, int], list[str]]
) -> None:
    """Note in the output the channels that each clipped one went into."""
    spans: dict[tuple[int, int], list[str]] = {}
    for item in found:
        spans.setdefault((item.first, item.last), []).extend(reached_by(item.channel, item.first))
    if isinstance(out, mne.BaseEpochs):
        clipped = [spans.get((trial, trial), []) for trial in range(len(out.events))]
        note_channels(out, clipped, CLIPPED_COLUMN)
    else:
        for span, names in spans.items():
            _annotate(out, np.array(span) / out.info["sfreq"] + out.first_time, names)


def _annotate(raw: mne.io.BaseRaw, span: Array, names: list[str]) -> None:
    """Name channels in the annotation of their pulse, or in a new one if there is none.

    A new one at a pulse would be a second event there, which `mne.Epochs` refuses.
    """
    marks = raw.annotations
    hosts = (span[0] - marks.onset > _AT_A_PULSE[0]) & (span[0] - marks.onset < _AT_A_PULSE[1])
    hosts &= (span[1] - marks.onset < PERIOD[1]) & (marks.description != CLIPPED_MARK)
    for k in np.flatnonzero(hosts):
        known = split_names(marks.extras[k].get(CLIPPED_COLUMN))
        marks.extras[k][CLIPPED_COLUMN] = ",".join(dict.fromkeys([*known, *names]))
    if names and not hosts.any():
        extras = [{CLIPPED_COLUMN: ",".join(dict.fromkeys(names))}]
        marks.append(span[0], span[1] - span[0], CLIPPED_MARK, extras=extras)
