"""Cut data into pieces that each take one reference: trials, or stretches of a recording."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla._checks import time_slice
from mne_carla._typing import Array, Window
from mne_carla.core.contacts import Layout
from mne_carla.core.epoch_checks import check_recording, check_site
from mne_carla.core.marks import (
    BAD_PULSE,
    CLIPPED_COLUMN,
    CLIPPED_MARK,
    DROPOUT,
    find_blocks,
    find_marks,
)
from mne_carla.core.names import split_names
from mne_carla.core.pulses import find_pulses, marks_pulse
from mne_carla.core.screening import (
    Flag,
    Screening,
    Span,
    chunks_of,
    has,
    named,
    require_real,
    site_flags,
    tested_channels,
    value_flags,
)
from mne_carla.core.sites import Site, group_trials, read_site, read_site_label, split_sites
from mne_carla.reference.engine._containers import Blocks, Instance

Owner = tuple[Site | None, tuple[str, ...]]  # a pulse's site and its bad channels
Stretch = tuple[Site | None, tuple[str, ...], int, int]  # the same, and its samples

_VALUE_FLAGS = Flag.NONFINITE | Flag.FLAT
_MIN_PULSE_GAP_S = 2.0  # a left-out pulse nearer than this to a good one stays in its stretch


@dataclass(frozen=True, eq=False)
class Piece:
    """Data of one site, each channel's flags in it, and where it lies."""

    site: Site | None
    flags: Array
    chunks: list[Any]

    @property
    def is_trial(self) -> bool:
        """Whether it is a trial of Epochs, and not samples of a Raw or Evoked."""
        return isinstance(self.chunks[0], int)

    @property
    def span(self) -> tuple[int, int]:
        """Its first trial of Epochs or sample of a Raw, and the one after its last."""
        first, last = self.chunks[0], self.chunks[-1]
        return (first, first + 1) if self.is_trial else (first.start, last.stop)

    @property
    def usable(self) -> Array:
        """Marks the channels that have no fault."""
        return ~has(self.flags, Flag.BAD | Flag.FAULTY)

    @property
    def dropped(self) -> Array:
        """Marks the channels that have a dropout, and are not known to be bad anyway."""
        return self.flags & (Flag.DROPOUT | Flag.BAD | Flag.MARKED | Flag.NONFINITE) == Flag.DROPOUT

    @property
    def flat(self) -> Array:
        """Marks the channels that are flat, though neither stimulated nor known to be bad."""
        return self.flags & (Flag.FLAT | Flag.BAD | Flag.MARKED | Flag.STIMULATED) == Flag.FLAT


def find_pieces(
    inst: Instance, layout: Layout, rows: Array, by: Any = None, window: Window | None = None
) -> tuple[list[Piece], list[Span]]:
    """Cut loaded Epochs, Evoked or any Raw, of which ``rows`` are picked.

    Flatness of a trial is judged on ``window``. The spans are the faults of a Raw at which it is
    not cut, since they do not change the reference.
    """
    if isinstance(inst, mne.io.BaseRaw):
        return _raw_pieces(inst, layout, rows, by)
    if isinstance(inst, mne.Evoked):
        require_real(inst.data)
        name = inst.comment or ""
        site = Site(name, np.zeros(1, int), read_site_label(name, layout), ((),))
        flags = site_flags(inst.ch_names, layout, site.stimulated, bads=inst.info["bads"])
        found = value_flags(inst.data, time_slice(inst.times, *(window or (None, None))))
        flags |= _block_flags(found, inst.data, _not_bad(inst, rows))
        return [Piece(site, flags, [slice(None)])], []
    sites = split_sites(inst, layout, by)
    return [piece for piece, _ in iter_trials(inst, layout, rows, sites, window)], []


def iter_trials(
    epochs: mne.BaseEpochs,
    layout: Layout,
    rows: Array,
    sites: Iterable[Site],
    window: Window | None = None,
) -> Iterator[tuple[Piece, Array]]:
    """Read some sites one at a time, and yield each trial's piece and signals."""
    screening, picked = Screening.of(epochs), _not_bad(epochs, rows)
    for site, data in (read_site(epochs, site) for site in sites):
        if len(data):
            flags = screening.trials(data, epochs.times, epochs.info, layout, site, window=window)
            check_site(screening, epochs, site, data, flags, layout)
            tested = tested_channels(epochs.info, layout, site.stimulated)
            for trial, own, block in zip(site.trials.tolist(), flags, data):
                own = _block_flags(own, block, picked)
                yield Piece(site, _with_noted_dropout(own, tested), [trial]), block
    screening.tell()


def _not_bad(inst: Instance, rows: Array) -> Array:
    return rows[~np.isin(inst.ch_names, inst.info["bads"])[rows]]


def _outside_gaps(flags: Array, read: Callable[[], Array], picked: Array) -> Array | None:
    """Judge signals anew if all picked ones are NaN at some time: no channel is at fault there.

    This gives None if nothing at all was recorded.
    """
    if not (len(picked) and has(flags[picked], Flag.NONFINITE).all()):
        return flags
    block = read()
    recorded = block[:, np.isfinite(block[picked]).any(axis=0)]
    return flags & ~_VALUE_FLAGS | value_flags(recorded) if recorded.size else None


def _block_flags(flags: Array, block: Array, picked: Array) -> Array:
    found = _outside_gaps(flags, lambda: block, picked)
    return flags & ~_VALUE_FLAGS if found is None else found


def _with_noted_dropout(flags: Array, tested: Array) -> Array:
    """Take it for a dropout if all contacts are marked, as an earlier step notes one."""
    marked = has(flags, Flag.MARKED)
    if marked.any() and marked[tested].all():
        return np.where(marked, flags ^ Flag.MARKED | Flag.DROPOUT, flags)
    return flags


def _raw_pieces(
    raw: mne.io.BaseRaw, layout: Layout, rows: Array, by: Any
) -> tuple[list[Piece], list[Span]]:
    """Flag each stretch, and cut it wherever a dropout starts or ends."""
    names, picked, pulses = raw.ch_names, _not_bad(raw, rows), find_pulses(raw, layout)
    stretches = list(_divide_raw(raw, layout, pulses, by))
    bounds = [(start, stop, site.stimulated if site else ()) for site, _, start, stop in stretches]
    onsets = pulses["onset"].to_numpy(float)
    screening = Screening.of(raw)
    flagged, spans, limits = screening.recording(raw, layout, bounds, onsets)
    if pulses.empty:
        screening.once("pulses", lambda: check_recording(screening, raw, layout, limits))
    spans = [*spans, *annotated_spans(raw, layout)]
    dropouts = [span for span in spans if span.flag is Flag.DROPOUT]

    blocks, found = Blocks(raw), []
    tested = [tested_channels(raw.info, layout, bound[2]) for bound in bounds]
    for (_, bad, start, stop), (*_, stimulated), chunks in zip(stretches, bounds, flagged):
        flags = site_flags(names, layout, stimulated, bads=raw.info["bads"])
        values = [_outside_gaps(own, partial(blocks.__getitem__, at), picked) for at, own in chunks]
        if recorded := [own for own in values if own is not None]:
            flags |= np.bitwise_or.reduce(recorded) & Flag.NONFINITE
            if stop - start > 1:
                flags |= np.bitwise_and.reduce(recorded) & Flag.FLAT
        found.append(flags | Flag.MARKED * named(names, bad, layout))
    # A dropout of one contact that lasts a whole stretch counts as flat in every stretch that it
    # overlaps. As a dropout it would get so long an annotation that MNE dropped most trials.
    flat_contacts = set(np.array(names)[(has(np.array(found), Flag.FLAT) & tested).any(axis=0)])
    pieces = []
    for (site, _, first, last), flags, own_tested in zip(stretches, found, tested):
        own = []
        for span in (span for span in dropouts if span.start < last and span.stop > first):
            if len(span.channels) == 1 and span.channels[0] in flat_contacts:
                flags[names.index(span.channels[0])] |= Flag.FLAT
            else:
                own.append(span)
        if site is not None:
            flags = _with_noted_dropout(flags, own_tested)
        cuts = {k for span in own for k in (span.start, span.stop) if first < k < last}
        for start, stop in pairwise(sorted({first, last, *cuts})):
            lost = [name for s in own if s.start <= start < s.stop for name in s.channels]
            dropped = Flag.DROPOUT * np.isin(names, lost)
            pieces.append(Piece(site, flags | dropped, chunks_of(raw, start, stop)))
    return pieces, sorted({span for span in spans if span.flag is not Flag.DROPOUT})


def annotated_spans(raw: mne.io.BaseRaw, layout: Layout) -> Iterator[Span]:
    """Yield the dropouts and the clipping that a reader or an earlier reference has noted."""
    for mark in raw.annotations:
        text, times = mark["description"], np.array([0, mark["duration"]]) + mark["onset"]
        start, stop = np.rint((times - raw.first_time) * raw.info["sfreq"]).astype(int).tolist()
        if text == DROPOUT and (names := mark.get("ch_names")):
            yield Span(start, stop, Flag.DROPOUT, tuple(n for n in names if n in layout.members))
        first, last = np.clip([start, stop if text == CLIPPED_MARK else start], 0, raw.n_times - 1)
        for name in split_names(mark["extras"].get(CLIPPED_COLUMN)):
            yield Span(int(first), int(last) + 1, Flag.CLIPPED, (name,))


def _divide_raw(
    raw: mne.io.BaseRaw, layout: Layout, pulses: pd.DataFrame, by: Any
) -> Iterator[Stretch]:
    """Give each sample to its nearest pulse or block, and merge those that are alike."""
    marks = [m for m in raw.annotations if m.get("ch_names") and m["description"] != DROPOUT]
    marks = [m for m in marks if m["description"].lower().startswith("bad")]

    def stretch(owner: Owner, start: int, stop: int) -> Stretch:
        first, last = np.array([start, stop]) / raw.info["sfreq"] + raw.first_time
        during = [m for m in marks if m["onset"] < last and m["onset"] + m["duration"] >= first]
        bad = (*owner[1], *(name for mark in during for name in mark["ch_names"]))
        return owner[0], bad, start, stop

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
    ends = {m.onset: m.end for m in find_blocks(find_marks(raw, layout), raw.duration)}
    for k, owner in enumerate(owners):
        stop = raw.n_times
        if k + 1 < len(owners):
            if owner == owners[k + 1]:
                continue
            end = ends.get(onsets[k], onsets[k])
            if np.isnan(end):  # a note with no end holds until shortly before the next one
                end = onsets[k + 1] - _MIN_PULSE_GAP_S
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
            start = mark["onset"] - raw.first_time
            distances = np.abs(onsets - start)
            if distances.min() >= _MIN_PULSE_GAP_S:
                owner = owners[int(distances.argmin())][0], marks_pulse(mark, layout)
                end = min(
                    [start + mark["duration"], *(onsets[onsets > start] - _MIN_PULSE_GAP_S / 2)]
                )
                added += [(time, owner) for time in {start, max(start, end)}]
    merged = sorted([*zip(onsets, owners), *added], key=lambda item: item[0])
    return np.array([onset for onset, _ in merged]), [owner for _, owner in merged]
