"""Cut data into pieces that each take one reference: trials, or stretches of a recording."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import mne
import numpy as np

from mne_carla._checks import time_slice
from mne_carla._logging import quiet
from mne_carla._typing import Array, Window
from mne_carla.core.contacts import Layout
from mne_carla.core.marks import BAD_PULSE, find_blocks, find_marks
from mne_carla.core.pulses import find_pulses, marks_pulse
from mne_carla.core.sites import Site, group_trials, read_site_label, split_sites
from mne_carla.core.usability import (
    DROPOUT,
    DropoutSearch,
    Faults,
    find_dropouts,
    find_faults,
    marked_bad,
    witnesses,
)
from mne_carla.reference.engine._containers import Blocks, Instance, Where

Owner = tuple[Site | None, tuple[str, ...]]  # a pulse's site and its bad channels
Stretch = tuple[Site | None, tuple[str, ...], list[Any]]  # the same, and where its data lies

_CHUNK = 2**19  # values of a Raw held at a time: small enough to stay in cache
_LAZY_CHUNK = 2**23  # from disk, where each read has a price
_CLEAR = 2.0  # s; a left-out pulse nearer than this to a good one stays in that one's stretch


@dataclass(frozen=True, eq=False)
class Piece:
    """Data of one site, and four masks over the channels.

    ``intact`` are those not in ``info["bads"]``, flat or non-finite. ``healthy`` are those of them
    that have no dropout and are not marked bad in this trial or stretch either. ``lost`` are those
    that have a dropout, and no other fault. ``flat`` are the contacts that stand still throughout,
    though they are neither stimulated nor known to be bad.
    """

    site: Site | None
    intact: Array
    healthy: Array
    lost: Array
    flat: Array
    chunks: list[Any]

    @property
    def span(self) -> tuple[int, int]:
        """Its first trial of Epochs or sample of a Raw, and the one after its last."""
        first, last = self.chunks[0], self.chunks[-1]
        return (first.start, last.stop) if isinstance(first, slice) else (first, first + 1)

    def holds(self, place: int) -> bool:
        """Tell whether a trial of Epochs, or a sample of a Raw, is in this piece."""
        return self.span[0] <= place < self.span[1]


def find_pieces(
    inst: Instance, layout: Layout, rows: Array, by: Any = None, window: Window | None = None
) -> list[Piece]:
    """Cut loaded Epochs, Evoked or any Raw, of which ``rows`` are picked.

    Flatness of a trial is judged on ``window``.
    """
    not_bad = ~np.isin(inst.ch_names, inst.info["bads"])
    picked = rows[not_bad[rows]]

    def piece(site: Site | None, faults: Faults, dropped: Array, chunks: list[Where]) -> Piece:
        sound = not_bad & ~faults.nonfinite
        healthy, lost = not_bad & faults.good & ~dropped, sound & dropped & ~faults.marked
        left = witnesses(inst.info, layout, site.stimulated if site else ()) & ~faults.marked
        # This is how a dropout of all channels was noted, by a reader or an earlier reference.
        if site is not None and faults.marked[picked].any():
            lost = lost if left.any() else sound & faults.marked
        return Piece(site, not_bad & faults.intact, healthy, lost, left & faults.flat, chunks)

    if isinstance(inst, mne.io.BaseRaw):
        return [piece(*part) for part in _screen_raw(inst, layout, by, picked)]
    samples = slice(None)
    if window is not None:
        inside = time_slice(inst.times, *window)
        samples = inside if inside.stop - inside.start > 1 else samples
    pieces, blocks = [], Blocks(inst)
    for site, bad, dropped, where in _divide_trials(inst, layout, by):
        marked = marked_bad(inst.ch_names, bad, layout)
        faults = find_faults([blocks[where]], marked, samples, gaps_of=picked)
        pieces.append(piece(site, faults, dropped, [where]))
    return pieces


def iter_blocks(inst: Instance, layout: Layout, rows: Array) -> Iterator[tuple[Piece, Array]]:
    """Read all the data piece by piece, and lazy Epochs site by site."""
    if isinstance(inst, mne.BaseEpochs) and not inst.preload:
        for site in split_sites(inst, layout):
            with quiet():
                subset = inst[site.trials].load_data()
            if len(subset):
                yield from iter_blocks(subset, layout, rows)
        return
    blocks = Blocks(inst)
    for piece in find_pieces(inst, layout, rows):
        for where in piece.chunks:
            yield piece, blocks[where]


def _divide_trials(
    inst: Instance, layout: Layout, by: Any
) -> Iterator[tuple[Site, tuple[str, ...], Array, Where]]:
    """Give each trial's site, its bad channels, those with a dropout, and its place."""
    if isinstance(inst, mne.Evoked):
        name = inst.comment or ""
        site = Site(name, np.zeros(1, int), read_site_label(name, layout), ((),))
        yield site, (), np.zeros(len(inst.ch_names), dtype=bool), slice(None)
        return
    blocks = Blocks(inst)
    for site in split_sites(inst, layout, by):
        trials = [blocks[trial] for trial in site.trials]
        dropped = find_dropouts(trials, inst.times, inst.info, layout, site.stimulated)
        for trial, bad, own in zip(site.trials, site.bad_channels, dropped):
            yield site, bad, own, int(trial)


def _screen_raw(
    raw: mne.io.BaseRaw, layout: Layout, by: Any, picked: Array
) -> Iterator[tuple[Site | None, Faults, Array, list[Where]]]:
    """Read each stretch once for its faults, and cut it wherever a dropout starts or ends.

    A contact that stays still through a whole stretch is flat in all those that this reaches into.
    As a dropout it would get so long an annotation that MNE dropped most trials of all channels.
    """
    search, screened = DropoutSearch(raw, layout), []
    dead = np.zeros(len(raw.ch_names), dtype=bool)
    for site, bad, chunks in _divide_raw(raw, layout, by):
        judged = witnesses(raw.info, layout, site.stimulated if site else ())
        blocks = (search.read(where, judged) for where in chunks)
        faults = find_faults(blocks, marked_bad(raw.ch_names, bad, layout), gaps_of=picked)
        screened.append((site, faults, chunks))
        dead |= faults.flat & judged
    dropouts = search.dropouts(find_pulses(raw, layout)["onset"].to_numpy(float))
    for site, faults, chunks in screened:
        first, last, step = chunks[0].start, chunks[-1].stop, chunks[0].stop - chunks[0].start
        own, flat = [], faults.flat.copy()
        for item in (item for item in dropouts if item.start < last and item.stop > first):
            if len(item.rows) == 1 and dead[item.rows[0]]:
                flat[item.rows[0]] = True
            else:
                own.append(item)
        faults = replace(faults, flat=flat)
        cuts = {k for item in own for k in (item.start, item.stop) if first < k < last}
        for start, stop in pairwise(sorted({first, last, *cuts})):
            dropped = np.zeros(len(raw.ch_names), dtype=bool)
            dropped[
                [row for item in own if item.start <= start < item.stop for row in item.rows]
            ] = True
            yield site, faults, dropped, _chunks(start, stop, step)


def _chunks(start: int, stop: int, step: int) -> list[Where]:
    return [slice(k, min(k + step, stop)) for k in range(start, stop, step)]


def _divide_raw(raw: mne.io.BaseRaw, layout: Layout, by: Any) -> Iterator[Stretch]:
    """Give each sample to its nearest pulse or block, and merge those that are alike."""
    step = max(1, (_CHUNK if raw.preload else _LAZY_CHUNK) // len(raw.ch_names))
    marks = [m for m in raw.annotations if m.get("ch_names") and m["description"] != DROPOUT]
    marks = [m for m in marks if m["description"].lower().startswith("bad")]

    def stretch(owner: Owner, start: int, stop: int) -> Stretch:
        first, last = np.array([start, stop]) / raw.info["sfreq"] + raw.first_time
        during = [m for m in marks if m["onset"] < last and m["onset"] + m["duration"] >= first]
        bad = (*owner[1], *(name for mark in during for name in mark["ch_names"]))
        return owner[0], bad, _chunks(start, stop, step)

    pulses = find_pulses(raw, layout)
    if pulses.empty:
        yield stretch((None, ()), 0, raw.n_times)
        return
    by_pulse: dict[int, Owner] = {
        int(pulse): (site, bad)
        for site in group_trials(pulses, layout, by)
        for pulse, bad in zip(site.trials, site.bad_channels)
    }
    good = [by_pulse[k] for k in range(len(pulses))]
    onsets, owners = _with_left_out(raw, layout, pulses["onset"].to_numpy(float), good)
    samples, start = np.rint(onsets * raw.info["sfreq"]).astype(int), 0
    # A note with no end holds until shortly before the next one.
    ends = {m.onset: m.end for m in find_blocks(find_marks(raw, layout), raw.duration)}
    for k, owner in enumerate(owners):
        last = k + 1 == len(owners)
        if last or owner != owners[k + 1]:
            stop = raw.n_times
            if not last:
                end = np.nan_to_num(ends.get(onsets[k], onsets[k]), nan=onsets[k + 1] - _CLEAR)
                reached = np.clip(round(end * raw.info["sfreq"]), samples[k], samples[k + 1] - 1)
                stop = min(int(reached + samples[k + 1]) // 2 + 1, stop)
            if stop > start:
                yield stretch(owner, start, stop)
            start = stop


def _with_left_out(
    raw: mne.io.BaseRaw, layout: Layout, onsets: Array, owners: list[Owner]
) -> tuple[Array, list[Owner]]:
    """Add the pulses that were left out: each takes the nearest site, without its own contacts."""
    added = []
    for mark in raw.annotations:
        if mark["description"] == BAD_PULSE:
            distances = np.abs(onsets - (mark["onset"] - raw.first_time))
            if distances.min() >= _CLEAR:
                site = owners[int(distances.argmin())][0]
                start, owner = mark["onset"] - raw.first_time, (site, marks_pulse(mark, layout))
                end = min([start + mark["duration"], *(onsets[onsets > start] - _CLEAR / 2)])
                added += [(time, owner) for time in {start, max(start, end)}]
    merged = sorted([*zip(onsets, owners), *added], key=lambda item: item[0])
    return np.array([onset for onset, _ in merged]), [owner for _, owner in merged]
