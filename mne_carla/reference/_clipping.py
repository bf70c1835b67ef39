"""Carry what was clipped from the signals as recorded to their re-referenced copy.

A reference adds its own signal to a level stretch, after which no limit can be seen. So Epochs get
the channels' names in their metadata, and a Raw gets annotations, which Epochs inherit.
"""

from collections.abc import Callable
from dataclasses import dataclass

import mne
import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms.clipping import clipped_samples, find_clipping
from mne_carla.marks import CLIPPED
from mne_carla.names import split_names
from mne_carla.reference._containers import Instance
from mne_carla.sites import CLIPPED_COLUMN, list_sites, note_clipped

_JOINED = 0.2  # s; a channel's samples at the limit are one stretch if they are nearer than this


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
            for trial, marks, noted in zip(
                site.trials, find_clipping(own, inst.times), site.clipped
            ):
                names = {*noted, *(inst.ch_names[row] for row in rows[marks[rows]])}
                found += [Clipping(trial, trial, name) for name in names]
    elif isinstance(inst, mne.io.BaseRaw):
        for row in rows:
            samples = clipped_samples(inst[row][0][0])
            breaks = np.flatnonzero(np.diff(samples) > _JOINED * inst.info["sfreq"]) + 1
            runs = np.split(samples, breaks) if len(samples) else []
            found += [Clipping(run[0], run[-1], inst.ch_names[row]) for run in runs]
        for mark in inst.annotations[inst.annotations.description == CLIPPED]:
            ends = np.cumsum([mark["onset"] - inst.first_time, mark["duration"]])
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
        note_clipped(out, [spans.get((trial, trial), []) for trial in range(len(out.events))])
    elif spans:
        ends = np.array(list(spans)) / out.info["sfreq"]
        extras = [{CLIPPED_COLUMN: ",".join(dict.fromkeys(names))} for names in spans.values()]
        onsets, durations = ends[:, 0] + out.first_time, ends[:, 1] - ends[:, 0]
        out.annotations.append(onsets, durations, [CLIPPED] * len(ends), extras=extras)
