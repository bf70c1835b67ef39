"""The one place that says which channels can be used: at a site, and in a trial or stretch."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace

import mne
import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms.cleaning.dropouts import (
    Dropout,
    chunk_holds,
    recording_dropouts,
    trial_dropouts,
)
from mne_carla.algorithms.cleaning.holds import Hold, shortest_hold
from mne_carla.core.contacts import Layout

DROPOUT = "BAD_dropout"  # the annotation of a stretch that was filled with one value
_SEARCHING = ContextVar("_SEARCHING", default=True)


@dataclass(frozen=True, eq=False)
class Faults:
    """Masks over the channels of a trial or stretch. ``marked`` are bad there by an annotation."""

    nonfinite: Array
    flat: Array
    marked: Array

    @property
    def intact(self) -> Array:
        """The channels whose signal is sound."""
        return ~(self.nonfinite | self.flat)

    @property
    def good(self) -> Array:
        """The channels that can be used."""
        return self.intact & ~self.marked


def find_faults(
    blocks: Iterable[Array],
    marked: Array,
    samples: slice = slice(None),
    gaps_of: Array | None = None,
) -> Faults:
    """Screen a trial, or the chunks of a stretch, each (n_channels, n_times).

    Flatness is judged on ``samples``. If all the rows ``gaps_of`` are NaN at some time, that is a
    recording gap, and no channel is at fault for it.
    """
    nonfinite, flat, n_samples = np.zeros(len(marked), bool), np.ones(len(marked), bool), 0
    for block in blocks:
        broken, level = signal_faults(block, samples)
        if gaps_of is not None and len(gaps_of) and broken[gaps_of].all():
            recorded = np.isfinite(block[gaps_of]).any(axis=0)
            if not recorded.any():
                continue
            broken, level = signal_faults(block[:, recorded])
        nonfinite |= broken
        flat &= level
        n_samples += block.shape[1]
    return Faults(nonfinite, flat & (n_samples > 1), marked)


def signal_faults(block: Array, window: slice = slice(None)) -> tuple[Array, Array]:
    """Mark the rows that are not finite, and those that are flat on the window."""
    with np.errstate(invalid="ignore", over="ignore"):
        nonfinite = ~np.isfinite(np.einsum("ij->i", block))
    part = block[:, window]
    flat = (part[:, :: max(1, part.shape[1] // 8)] == part[:, :1]).all(axis=1)
    flat[flat] = (part[flat] == part[flat, :1]).all(axis=1)
    return nonfinite, flat


@contextmanager
def overlooking_dropouts() -> Iterator[None]:
    """Find none in trials, so that epochs come out as version 0.2 made them."""
    token = _SEARCHING.set(False)
    try:
        yield
    finally:
        _SEARCHING.reset(token)


def find_dropouts(
    trials: Sequence[Array], times: Array, info: mne.Info, layout: Layout, stimulated: Sequence[str]
) -> Array:
    """Mark a site's signals (n_trials, n_channels) that were filled with one value for a time."""
    judged = witnesses(info, layout, stimulated) & _SEARCHING.get()
    # Under a median reference, one channel or another is rightly zero for a time.
    lost = trial_dropouts(trials, times, judged, singly=not info["custom_ref_applied"])
    return lost & np.isin(info.ch_names, layout.ch_names)


@dataclass(frozen=True, eq=False)
class DropoutSearch:
    """Finds the dropouts of a Raw while that is read in chunks, which one may reach across."""

    raw: mne.io.BaseRaw
    layout: Layout
    holds: list[Hold] = field(default_factory=list)

    def read(self, where: slice, judged: Array) -> Array:
        """Read and search a chunk, whose `witnesses` are ``judged``."""
        info = self.raw.info
        first = max(where.start - 2 * shortest_hold(info["sfreq"]), 0)
        block = self.raw[:, first : where.stop][0]
        self.holds.extend(chunk_holds(block, info["sfreq"], first, judged))
        return block[:, where.start - first :]

    def dropouts(self, onsets: Array) -> list[Dropout]:
        """List those in what was read, given the pulses' times, and those that are annotated."""
        raw, sfreq = self.raw, self.raw.info["sfreq"]
        # Without the sites, a contact that the stimulator's relay has taken would pass for one.
        singly = len(onsets) > 0 and not raw.info["custom_ref_applied"]
        found = recording_dropouts(self.holds, sfreq, onsets * sfreq, singly=singly)
        for mark in raw.annotations:
            if mark["description"] == DROPOUT and mark.get("ch_names"):
                start = round((mark["onset"] - raw.first_time) * sfreq)
                rows = tuple(np.flatnonzero(np.isin(raw.ch_names, mark["ch_names"])).tolist())
                found.append(Dropout(start, start + round(mark["duration"] * sfreq), rows))
        contacts = np.isin(raw.ch_names, self.layout.ch_names)
        return [replace(item, rows=tuple(k for k in item.rows if contacts[k])) for item in found]


def witnesses(info: mne.Info, layout: Layout, stimulated: Sequence[str]) -> Array:
    """Mark the contacts that have no other reason to stand still than a dropout."""
    excused = [*info["bads"], *layout.channels_of(stimulated)]
    return np.isin(info.ch_names, layout.ch_names) & ~np.isin(info.ch_names, excused)


def marked_bad(ch_names: Sequence[str], bad_channels: Sequence[str], layout: Layout) -> Array:
    """Mark a trial's bad channels. A bipolar channel is bad if either contact is."""
    marked = {*bad_channels, *layout.channels_of(bad_channels)} if bad_channels else set()
    return np.array([name in marked for name in ch_names], dtype=bool)


def exclusions(
    layout: Layout, stimulated: Sequence[str], n_neighbors: int, bads: Sequence[str] = ()
) -> dict[str, str]:
    """Give the reason for each channel that is of no use in any trial of a site."""
    excluded = layout.near_stimulation(stimulated, n_neighbors)
    return excluded | {name: "bad" for name in bads if excluded.get(name) != "stimulated"}


def spoiled(ch_names: Sequence[str], trials: Sequence[Faults]) -> dict[str, str]:
    """Give the reason for each channel that has too few good trials to be measured."""
    nonfinite = np.any([trial.nonfinite for trial in trials], axis=0)
    flat = np.any([trial.flat for trial in trials], axis=0)
    count = np.sum([trial.good for trial in trials], axis=0)
    reasons = np.select([nonfinite, flat], ["not finite", "flat"], "too few good trials")
    few = count < min(2, len(trials))
    return {name: str(why) for name, why, lacks in zip(ch_names, reasons, few) if lacks}
