"""The table of the pulses in a clinical recording."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla._checks import suggestion, suggests_options
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, log_level
from mne_carla._notices import tell
from mne_carla._parameters import ParameterError, advice
from mne_carla._typing import Array, Verbose
from mne_carla.algorithms.pulses.patterns import polarities
from mne_carla.algorithms.pulses.series import Findings, find_stimuli
from mne_carla.algorithms.pulses.stimuli import FASTEST_PULSES, Stimulus, find_pairs, with_followers
from mne_carla.core.labels import TYPES, auxiliary_kind, classify
from mne_carla.core.marks import PULSE, find_marks
from mne_carla.core.names import site_name
from mne_carla.core.notes import Note
from mne_carla.core.sites import INTRACRANIAL, recorded_layout
from mne_carla.io._screening import BLOCK, PAIRED
from mne_carla.io.clinical._blocks import Block, assign_sites, noted_spans
from mne_carla.io.clinical._search import (
    ALL_CODES,
    Search,
    Tap,
    check_codes,
    choose_trigger,
    digital_inputs,
    from_onsets,
    infer_site,
    not_among,
    search,
)
from mne_carla.io.clinical._summary import clashes, report
from mne_carla.io.formats._mne import safe_to_read

COLUMNS = {
    "onset": float,
    "stim_site": str,
    "stim_contacts": str,
    "stim_current": float,
    "bad_channels": str,
    "good": bool,
    "reason": str,
    "duration": float,
    "trial_type": str,
    "stim_freq": float,
    "pulse_width": float,
    "polarity": float,
    "site_source": str,
    "onset_source": str,
}


@fill_doc
@suggests_options
def find_stim_events(
    raw: mne.io.BaseRaw, *, trigger: str | None = "auto", verbose: Verbose = None
) -> pd.DataFrame:
    """Find each pulse of a recording, and its site.

    Pulses are found by their artefacts, and on a trigger channel if one goes with those. A pulse's
    site is that of the note on its block, such as ``A1-A2 3 mA``. Without a note it is inferred
    from the artefacts, or left unknown if they do not show it clearly. The recording is read a few
    seconds at a time.

    Parameters
    ----------
    raw : Raw
        The recording, unfiltered and with its channel types set. It is not changed.
    trigger : str | None
        ``"auto"`` tries the trigger channels, the DC inputs, and the digital inputs, which are
        annotations such as ``"Trigger 1"``. The name of one takes the pulses from it alone, and
        None from the artefacts alone. ``"notes"`` takes each note that names a site as one pulse.
        A trigger or note that starts a train or pair of artefacts stands for that.
    %(verbose)s

    Returns
    -------
    DataFrame
        A row for each pulse, for `make_ccep_epochs`; empty if there are none.

        ``onset``, ``duration``
            In seconds from the first sample. A train is one row, and so is a pair of pulses.
            Only these have a duration, which is their number of pulses over their rate.
        ``stim_site``, ``stim_contacts``, ``site_source``
            The site is from a ``"note"``, from the ``"earlier note"`` of a block that looks alike,
            is ``"inferred"``, or is ``"n/a"``.
        ``good``, ``reason``
            Trains (``"block of pulses"``), ``"paired pulses"`` and pulses with ``"no site"`` are
            not good.
        ``stim_current``, ``stim_freq``, ``pulse_width``
            From the note, in A, Hz and s. The rate within a train or pair is measured.
        ``polarity``
            1 or -1, relative to its block's first pulse, if that clearly changes; else NaN. At -1,
            ``stim_contacts`` are in the reverse order.
        ``onset_source``
            ``"artefact"``, ``"note"``, or the trigger channel's name.

    See Also
    --------
    read_clinical_raw : Reads the recording.
    make_ccep_epochs : Cuts epochs around these pulses.

    Examples
    --------
    >>> from tempfile import mkdtemp
    >>> import mne
    >>> from mne_carla import find_stim_events, read_clinical_raw
    >>> from mne_carla.simulation import simulate_ccep, write_bids
    >>> simulated, _ = simulate_ccep(n_channels=30, sfreq=1000, realistic=True)
    >>> path = write_bids(simulated, mkdtemp())
    >>> raw = read_clinical_raw(path.fpath, verbose=False)
    >>> raw = raw.set_annotations(mne.Annotations(0.1, 0, "A1-A2 3 mA"))  # a typed note
    >>> events = find_stim_events(raw, verbose=False)
    >>> len(events), events["stim_site"][0]
    (12, 'A1-A2')
    """
    if not isinstance(raw, mne.io.BaseRaw):
        raise TypeError(f"raw must be an mne.io.Raw; got {type(raw).__name__}.")
    with log_level(verbose):
        return tabulate(raw, trigger)


def tabulate(
    raw: mne.io.BaseRaw, trigger: str | None, given: Array | None = None, tap: Tap | None = None
) -> pd.DataFrame:
    """Find the pulses, or take the ``given`` samples as them, and find their sites.

    A ``tap`` is handed the whole recording as it is read.
    """
    coded = digital_inputs(raw)
    if trigger == ALL_CODES and len(coded) == 1 and trigger not in raw.ch_names:
        (trigger,) = coded
    if trigger not in (None, "auto", "notes", *raw.ch_names, *coded):
        inputs = f" The digital inputs are {listing(map(repr, coded))}." if coded else ""
        raise ParameterError.of(
            "trigger",
            f'must be "auto", "notes", None or a channel, and there is no {trigger!r}.'
            + (inputs or suggestion(str(trigger), raw.ch_names)),
        )
    layout, sfreq = recorded_layout(raw.info), raw.info["sfreq"]
    names, marks = _contacts(raw), find_marks(raw, layout)
    typed = [name for name, kind in zip(raw.ch_names, raw.get_channel_types()) if kind == "stim"]
    others = {name: auxiliary_kind(name) for name in raw.ch_names if name not in typed}
    typed += [name for name, kind in others.items() if kind == "trigger"] + list(coded)
    watched = typed + [name for name, kind in others.items() if kind == "DC input"]
    if trigger != "auto":
        watched = [name for name in (*raw.ch_names, *coded) if name == trigger]
    names = [name for name in names if name not in watched]
    found = search(safe_to_read(raw), names, watched, tap)
    seen = Findings([], [], [])
    if given is None:
        noted = noted_spans(marks, sfreq, raw.n_times)
        seen = find_stimuli(found.events, sfreq, noted, found.breaks)
    if trigger == "notes":
        given = np.unique([round(mark.onset * sfreq) for mark in marks if mark.note.contacts])
    if given is not None:
        stimuli = from_onsets(given, found.events, sfreq, exact=trigger != "notes")
        if trigger == "notes":
            stimuli = _as_seen(stimuli, seen.stimuli, found, trigger, sfreq)
        seen = Findings([], [], [])
        sources = {item.sample: "note" for item in stimuli}
    else:
        stimuli, sources = _with_trigger(found, seen.stimuli, trigger, typed, sfreq)
        if ALL_CODES in coded and ALL_CODES in sources.values() and seen.stimuli:
            check_codes(coded, seen.stimuli, sfreq)
        stimuli = find_pairs(stimuli, found.events, sfreq)

    def infer(block: Block) -> tuple[str, ...]:
        channels = infer_site(block.events, names, layout)
        return tuple(layout.members.get(name, (name,))[0] for name in channels)

    assigned = assign_sites(
        stimuli, marks, found.breaks, sfreq, raw.n_times, infer, trusted=trigger == "notes"
    )
    sites = [infer_site(block.events, names, layout) for block in assigned.blocks]
    # What the artefacts show outranks a note that was written for another block.
    blocks = [
        Block(block.stimuli, None) if block.carried and clashes(block, site, layout) else block
        for block, site in zip(assigned.blocks, sites)
    ]
    rows = [row for block, site in zip(blocks, sites) for row in _rows(block, site, sources, sfreq)]
    table = pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)
    assigned = replace(assigned, blocks=blocks)
    report(table, assigned, sites, seen, names, layout, sfreq, raw.duration)
    table.attrs["first_time"] = float(raw.first_time)  # by which a later crop shows
    return table


def _contacts(raw: mne.io.BaseRaw) -> list[str]:
    """List the good contacts: by their types, or by their names if none is typed as one."""
    kinds = raw.get_channel_types()
    if not set(kinds) & set(INTRACRANIAL):
        named = classify(raw.ch_names)
        kinds = [TYPES[guess] if kind == "eeg" else kind for kind, guess in zip(kinds, named)]
    contacts = [name for name, kind in zip(raw.ch_names, kinds) if kind in INTRACRANIAL]
    names = [name for name in contacts if name not in raw.info["bads"]]
    if not names:
        raise ValueError(
            f"None of the channels ({listing(raw.ch_names)}) is a good intracranial contact. Set "
            f"their types with {advice('set_channel_types', '--type, as in A=seeg')}."
        )
    return names


def _with_trigger(
    found: Search, seen: list[Stimulus], trigger: str | None, typed: Sequence[str], sfreq: float
) -> tuple[list[Stimulus], dict[int, str]]:
    """Join what the artefacts and the trigger show, and name the trigger at its samples."""
    channel = choose_trigger(found, seen, typed, sfreq) if trigger == "auto" else trigger
    if channel is None:
        return seen, {}
    sharp = [item.event for item in seen if item.event is not None]
    stimuli = from_onsets(found.onsets[channel], sharp or found.events, sfreq)
    if sharp and any(item.event is None for item in stimuli):  # as of a series that was rejected
        others = from_onsets(
            np.array([item.sample for item in stimuli]), found.events, sfreq, exact=True
        )
        if len(others) == len(stimuli):
            stimuli = [replace(a, event=a.event or b.event) for a, b in zip(stimuli, others)]
    sources = {item.sample: channel for item in stimuli}
    stimuli = _as_seen(stimuli, seen, found, channel, sfreq)
    if trigger == "auto":
        stimuli += not_among(seen, stimuli, sfreq)
        for item in (item for item in seen if item.count > 1):
            sources.pop(item.sample, None)
    return sorted(stimuli, key=lambda item: item.sample), sources


def _as_seen(
    marked: list[Stimulus], seen: list[Stimulus], found: Search, source: str, sfreq: float
) -> list[Stimulus]:
    """Check triggers or notes against the artefacts. One may start a whole train or pair."""
    if not marked:
        return marked
    unmarked = set(not_among(seen, marked, sfreq))
    if 2 * len(unmarked) > len(seen) and 2 * len(not_among(marked, seen, sfreq)) > len(marked):
        tell("trigger_elsewhere", channel=source, count=len(unmarked))
    if trains := [item for item in seen if item.count > 1 and item not in unmarked]:
        marked = sorted([*not_among(marked, trains, sfreq), *trains], key=lambda item: item.sample)
    return with_followers(marked, found.events, sfreq)


def _rows(
    block: Block, inferred: tuple[str, ...], sources: dict[int, str], sfreq: float
) -> list[dict[str, Any]]:
    note = block.mark.note if block.mark else Note()
    extras = block.mark.extras if block.mark else {}
    contacts = note.contacts or inferred
    noted = "earlier note" if block.carried else "note"
    whole = len(block.events) == len(block.stimuli)
    signs = polarities(block.events) if whole else np.full(len(block.stimuli), np.nan)
    rows = []
    for item, sign in zip(block.stimuli, signs):
        rate, duration = note.rate, 0.0
        if item.count > 1:
            rate = (item.count - 1) * sfreq / (item.last - item.sample)
            duration = item.count / rate
        elif rate > FASTEST_PULSES and (len(block.stimuli) == 1 or note.duration > 0):
            # Only the train's start was seen.
            duration = float(np.nan_to_num(note.duration, nan=3 / rate))
        reason = "" if contacts else "no site"
        if duration:
            reason = PAIRED if item.count == 2 else BLOCK
        rows.append(
            {
                "onset": item.sample / sfreq,
                "stim_site": site_name(contacts) or "n/a",
                "stim_contacts": ",".join(contacts[::-1] if sign < 0 else contacts),
                "stim_current": extras.get("stim_current", note.current),
                "bad_channels": "",
                "good": not reason,
                "reason": reason,
                "duration": duration,
                "trial_type": PULSE,
                "stim_freq": rate,
                "pulse_width": note.width,
                "polarity": sign,
                "site_source": noted if note.contacts else "inferred" if contacts else "n/a",
                "onset_source": sources.get(item.sample, "artefact"),
            }
        )
    return rows
