"""Say what the search for pulses found, and what of it a person should check."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, pairwise
from typing import Any

import numpy as np
import pandas as pd
from mne.utils import logger

from mne_carla._logging import listing
from mne_carla._notices import Notice, tell_all
from mne_carla.algorithms.pulses.patterns import changes_size, growth
from mne_carla.algorithms.pulses.series import Findings
from mne_carla.core.contacts import Layout
from mne_carla.core.marks import BARE_NUMBER, Mark
from mne_carla.core.names import site_name
from mne_carla.core.notes import unread_notes
from mne_carla.io._screening import BLOCK, PAIRED
from mne_carla.io.clinical._blocks import Assignment, Block
from mne_carla.io.clinical._search import other_lead


def clashes(block: Block, site: tuple[str, ...], layout: Layout) -> bool:
    """Tell whether the artefacts show another pair than the block's note names."""
    channels = set(layout.channels_of(block.noted))
    if len(block.noted) == 1:  # as when A12 is written for A1-A2
        return bool(channels and site) and not channels & set(site)
    return len(block.noted) == len(site) == 2 and set(site) != channels


def report(
    table: pd.DataFrame,
    assigned: Assignment,
    sites: list[tuple[str, ...]],
    seen: Findings,
    names: list[str],
    layout: Layout,
    sfreq: float,
    duration: float,
) -> None:
    """Report on a table of pulses. ``sites`` are those that the artefacts of each block show."""
    trains, pairs = (table["reason"] == BLOCK).sum(), table[table["reason"] == PAIRED]
    logger.info(
        f"Pulses: {len(table) - trains - len(pairs)}; trains: {trains}; "
        + (f"pairs: {len(pairs)}; " if len(pairs) else "")
        + f"sites: {table['stim_site'][table['stim_contacts'] != ''].nunique()}"
        + "".join(f"; from {name}: {n}" for name, n in Counter(table["onset_source"]).items())
    )
    notices = list(_series_notices(table, seen, sfreq))
    if len(pairs):
        lags = listing(f"{lag:.0f}" for lag in np.unique(np.rint(1e3 / pairs["stim_freq"])))
        span = {"onset": pairs["onset"].min(), "duration": np.ptp(pairs["onset"])}
        notices.append(Notice.of("pulses_paired", lags=lags, count=len(pairs), **span))
    for block, site in zip(assigned.blocks, sites):
        notices += _block_notices(block, site, names, layout, sfreq)
    notices += _current_notices(assigned, sfreq)
    notices += _note_notices(assigned, layout, sfreq)
    notices += _unused_note_notices(assigned, duration)
    tell_all(notices)


def _series_notices(table: pd.DataFrame, seen: Findings, sfreq: float) -> Iterator[Notice]:
    """Tell of the series that have only their rhythm for them, unless a trigger marks them."""
    triggered = table["onset"][table["onset_source"] != "artefact"].to_numpy()
    taken = seen.recovered if (table["onset_source"] == "artefact").any() else []
    for code, series in (("pulses_by_rhythm", taken), ("series_not_taken", seen.missed)):
        for times in (samples / sfreq for samples in series):
            if 2 * np.ptp(np.searchsorted(triggered, [times[0], times[-1]])) < len(times):
                yield Notice.of(code, onset=times[0], duration=np.ptp(times), count=len(times))


def _place(block: Block, sfreq: float) -> dict[str, Any]:
    """Give a block's noted site and its time, as a notice takes them."""
    first, last = (block.stimuli[k].sample / sfreq for k in (0, -1))
    return {"site": site_name(block.noted) or None, "onset": first, "duration": last - first}


def _block_notices(
    block: Block, seen: tuple[str, ...], names: list[str], layout: Layout, sfreq: float
) -> Iterator[Notice]:
    """Tell where a block's site is in doubt, or its artefacts are not all alike."""
    place = _place(block, sfreq)
    if not block.noted and seen:
        place["site"] = site_name(seen)
        yield Notice.of("site_inferred", **place)
    elif not block.noted:
        yield Notice.of("site_unknown", count=len(block.stimuli), **place)
    elif clashes(block, seen, layout):
        yield Notice.of("note_misfit", seen=site_name(seen), **place)
    elif not seen and (lead := other_lead(block.events, block.noted, names, layout)):
        yield Notice.of("note_on_other_lead", lead=lead, **place)
    if block.carried:
        yield Notice.of("site_from_earlier_note", **place)
    if 0 < len(block.events) < len(block.stimuli):
        yield Notice.of("artefacts_missing", **place)
    if changes_size(block.events):
        yield Notice.of("artefacts_uneven", **place)


def _current_notices(assigned: Assignment, sfreq: float) -> Iterator[Notice]:
    """Tell where the currents of a site's blocks may have been noted late, or not at all."""
    for _, row in groupby(assigned.blocks, lambda block: {*block.noted}):
        noted = [(block, block.mark) for block in row if block.mark and block.noted]
        for (before, old), (block, new) in pairwise(noted):
            is_same = np.isclose(old.note.current, new.note.current, equal_nan=not block.carried)
            if is_same and changes_size(before.events + block.events):
                place, start = _place(block, sfreq), _place(before, sfreq)["onset"]
                span = {"onset": start, "duration": place["onset"] + place["duration"] - start}
                yield Notice.of("artefacts_uneven", **place | span)
            elif block.goes_on and _is_step_unseen(
                before, block, new.note.current / (old.note.current or np.nan)
            ):
                yield Notice.of("current_not_seen", quote=_quoted(new), **_place(block, sfreq))
        if len(noted) > 1 and np.isnan(noted[0][1].note.current):
            place = _place(noted[-1][0], sfreq)
            end = place["onset"] + place["duration"]
            after = next((mark for mark in assigned.marks if mark.onset > end), None)
            if after and after.note.sets_current:
                yield Notice.of("currents_noted_late", quote=_quoted(after), **place)


def _is_step_unseen(before: Block, block: Block, ratio: float) -> bool:
    """Return True if the noted current doubles or halves, and the artefacts keep their size."""
    has_enough = min(len(before.events), len(block.events)) > 2
    return has_enough and (ratio >= 2 or ratio <= 0.5) and not growth(before.events, block.events)


def _note_notices(assigned: Assignment, layout: Layout, sfreq: float) -> Iterator[Notice]:
    """Tell of the notes that were not read, were overruled, or may be remarks."""
    places = [_place(block, sfreq) for block in assigned.blocks]

    def with_next_block(notice: Notice) -> Notice:
        """Let a notice reach to the end of the block that its note falls in, or comes before."""
        for place in places:
            if (length := place["onset"] + place["duration"] - notice.end) >= 0:
                return replace(notice, site=place["site"], duration=length)
        return notice

    followed = {block.mark.onset for block in assigned.blocks if block.mark and block.noted}
    typed = (mark for mark in assigned.marks if not mark.extras)
    notes = [(m.text, m.onset) for m in typed if m.note.contacts or m.onset not in followed]
    for notice in unread_notes(notes, layout):
        yield replace(with_next_block(notice), site=None)
    for mark in assigned.marks:
        if BARE_NUMBER.fullmatch(mark.text) and not mark.note.sets_current and not mark.extras:
            notice = Notice.of("note_current_unclear", quote=_quoted(mark), onset=mark.onset)
            yield with_next_block(notice)
    for mark in assigned.overruled:
        yield with_next_block(Notice.of("note_overruled", quote=_quoted(mark), onset=mark.onset))
    for block in assigned.doubtful:
        if block.mark:
            yield Notice.of("note_may_be_remark", quote=_quoted(block.mark), **_place(block, sfreq))


def _unused_note_notices(assigned: Assignment, duration: float) -> Iterator[Notice]:
    """Tell of the noted blocks without a pulse.

    A block may have several notes in a row, so one is enough for all of a site, unless the last
    has a new current.
    """
    used = {block.mark.onset for block in assigned.blocks if block.mark}
    marks = [mark for mark in assigned.marks if not mark.note.sets_current]
    rows = [list(row) for _, row in groupby(marks, lambda mark: {*mark.note.contacts})]
    for row, after in zip(rows, [*rows[1:], None]):
        end = after[0].onset if after else duration
        kept = [b for b in assigned.blocks if {*b.noted} == {*row[0].note.contacts}]
        currents = [mark.note.current for mark in row if mark.onset in used]
        known = all(current > 0 for current in [*currents, row[-1].note.current])
        if not any(b.mark and row[0].onset <= b.mark.onset <= end for b in kept):
            mark = row[0]
        elif currents and known and row[-1].note.current not in currents:
            mark = row[-1]
        else:
            continue
        if site := site_name(mark.note.contacts):
            span = {"onset": mark.onset, "duration": np.fmin(mark.end, end) - mark.onset}
            yield Notice.of("note_without_pulses", site=site, quote=_quoted(mark), **span)


def _quoted(mark: Mark) -> str:
    return repr(str(mark.text))
