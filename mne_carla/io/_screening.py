"""Decide which pulses are left out and why, and which channels are bad in each."""

from collections.abc import Sequence

import mne
import numpy as np
import pandas as pd

from mne_carla._notices import tell
from mne_carla._typing import Array, Window
from mne_carla.algorithms.pulses.stimuli import FASTEST_PULSES, WIDEST_PAIR
from mne_carla.core.contacts import Layout
from mne_carla.core.decisions import EXCLUDED, Decision
from mne_carla.core.marks import LONGEST_PULSE, PAIR, PULSE, TRAIN, UNKNOWN_SITE
from mne_carla.core.names import split_names
from mne_carla.core.screening import format_in_use
from mne_carla.io._events import Period, disturbs, is_judged, listed_channels
from mne_carla.io._text import Table

SAME_PULSE = 0.02  # s; rows closer than this cannot be two pulses
BLOCK = "block of pulses"
PAIRED = "paired pulses"


def trial_types(pulses: pd.DataFrame) -> Array:
    """Give each row's ``trial_type``, by which other programs take only single pulses."""
    cases = [pulses["reason"] == BLOCK, pulses["reason"] == PAIRED, pulses["stim_contacts"] == ""]
    return np.select(cases, [TRAIN, PAIR, UNKNOWN_SITE], PULSE)


def leave_out(pulses: pd.DataFrame, which: Array, reason: str) -> None:
    """Give a reason to those of these pulses that have none yet."""
    pulses.loc[np.asarray(which, dtype=bool) & pulses["good"].to_numpy(), "reason"] = reason
    pulses["good"] = (pulses["reason"] == "").to_numpy(dtype=bool)


def add_channels(
    pulses: pd.DataFrame, which: Array, names: Sequence[str], column: str = "bad_channels"
) -> None:
    """Mark channels as bad in some pulses."""
    pulses[column] = [
        ",".join(dict.fromkeys([*split_names(cell), *names])) if chosen else cell
        for cell, chosen in zip(pulses.get(column, [""] * len(pulses)), which)
    ]


def pulses_of(pulses: pd.DataFrame, exclusion: Decision) -> Array:
    """Mark the pulses that an exclusion is about."""
    hit = (pulses["stim_site"] == exclusion.site).to_numpy() | (not exclusion.site)
    if exclusion.onset is None:
        return hit
    return hit & (np.abs(pulses["onset"].to_numpy() - exclusion.onset) < SAME_PULSE)


def exclude(pulses: pd.DataFrame, info: mne.Info, exclusions: Sequence[Decision]) -> None:
    """Leave out what reviewers have excluded, as if the dataset's own tables said so."""
    for own in exclusions:
        hit = pulses_of(pulses, own)
        if not hit.any() or (own.channel and own.channel not in info.ch_names):
            tell("exclusion_unmatched", subject=own.subject)
        elif not own.channel:
            leave_out(pulses, hit, EXCLUDED)
        elif own.site:
            add_channels(pulses, hit, [own.channel])
        else:
            bads = {*info["bads"], own.channel}
            info["bads"] = [name for name in info.ch_names if name in bads]


def overlapping(pulses: pd.DataFrame, span: Window, start: float, stop: float) -> Array:
    """Mark the pulses whose epoch touches an interval."""
    onsets = pulses["onset"].to_numpy()
    return (onsets + span[0] <= stop) & (onsets + span[1] >= start)


def screen(
    pulses: pd.DataFrame,
    table: Table,
    notes: Table | None,
    layout: Layout,
    ch_names: list[str],
    span: Window | None,
) -> pd.DataFrame:
    """Add ``good`` and ``reason`` to the result of `find_stimulations`.

    ``span`` is the epoch of a pulse, or None if the rows are trains.
    """
    pulses = pulses.copy()
    pulses.insert(5, "good", True)
    pulses.insert(6, "reason", "")
    status = table.text("status").str.lower().to_numpy()[pulses.index]
    for value in sorted(set(status) - {"good", ""}):
        leave_out(pulses, status == value, f"status {value}")
    if is_judged(table):
        # A missing site is judged anew below, since it may have been filled in.
        reasons = table.text("reason").replace("", "marked as not good").to_numpy()[pulses.index]
        refused = (table.text("good").str.lower() == "false").to_numpy()[pulses.index]
        judged_anew = {"no site", BLOCK, PAIRED} if table.find("duration") else {"no site"}
        for reason in sorted(set(reasons[refused]) - judged_anew):
            leave_out(pulses, refused & (reasons == reason), reason)
    pairs = [split_names(cell) for cell in pulses["stim_contacts"]]
    leave_out(pulses, pulses["onset"].isna().to_numpy(), "no onset")
    leave_out(pulses, np.array([not pair for pair in pairs]), "no site")
    leave_out(pulses, np.array([len(set(p)) < len(p) for p in pairs]), "same contact twice")
    if span is not None:
        _screen_lengths(pulses, table, span)
    _screen_repeats(pulses)
    if format_in_use() > 5:
        involved = table.text("electrodes_involved_onset").to_numpy()[pulses.index]
        for text in sorted(set(involved) - {""}):
            names = listed_channels(text, layout, ch_names)
            names = names or listed_channels(",".join(text.split()), layout, ch_names)
            add_channels(pulses, involved == text, names)
            if not names:
                tell("involved_unread", file=table.source, count=int((involved == text).sum()))
    if notes is not None:
        _screen_notes(pulses, table, notes, layout, ch_names)
    return pulses.reset_index(drop=True)


def screen_periods(pulses: pd.DataFrame, periods: list[Period], span: Window) -> list[str]:
    """Leave out the pulses that are disturbed, and name the other periods that each falls in."""
    labels: list[list[str]] = [[] for _ in range(len(pulses))]
    for period in periods:
        hit = overlapping(pulses, span, period.start, period.stop)
        if disturbs(period.kind) and period.channels:
            add_channels(pulses, hit, period.channels)
        elif disturbs(period.kind):
            reasons = {
                "seizure": "seizure",
                "bad_acq_skip": "recording gap",
                "bad_boundary": "BAD boundary",
            }
            leave_out(pulses, hit, reasons.get(period.kind, "artefact"))
        elif period.stop > period.start and period.kind != "stimulation":
            for index in np.flatnonzero(hit):
                labels[index].append(period.label)
    return [",".join(dict.fromkeys(names)) for names in labels]


def _screen_lengths(pulses: pd.DataFrame, table: Table, span: Window) -> None:
    """Leave out the rows that cannot be one pulse, and the pulses that those disturb."""
    durations = table.numbers("duration")[pulses.index]
    rates = table.text("electrical_stimulation_frequency", "stim_frequency", "stim_freq")
    stated = rates.str.extract(r"(?i)^(\d+(?:\.\d+)?)\s*(?:hz)?$")[0].astype(float)
    hertz = stated.to_numpy()[pulses.index]
    onsets = pulses["onset"].to_numpy()
    leave_out(pulses, durations < 0, "negative duration")
    n_pulses = durations * hertz  # to within a tenth, since both are rounded
    blocks = (durations >= LONGEST_PULSE) | (n_pulses > 1.9)
    paired = (np.abs(n_pulses - 2) < 0.1) & (hertz * WIDEST_PAIR > 0.99)
    leave_out(pulses, paired, PAIRED)
    leave_out(pulses, blocks, BLOCK)
    for k in np.flatnonzero(blocks):
        end = onsets[k] + durations[k]
        # The pulses of a block's own site may be that block's, listed one by one.
        others = (pulses["stim_site"] != pulses["stim_site"].iloc[k]).to_numpy()
        hit = others & (onsets >= onsets[k]) & (onsets < end)
        if hertz[k] > FASTEST_PULSES:
            hit = overlapping(pulses, span, onsets[k], end)
        leave_out(pulses, hit, "during other stimulation")


def _screen_repeats(pulses: pd.DataFrame) -> None:
    """Keep one of several rows for a pulse, or none if they disagree on its site."""
    places = np.flatnonzero(pulses["good"])
    breaks = np.flatnonzero(np.diff(pulses["onset"].to_numpy()[places]) >= SAME_PULSE) + 1
    sites, rows = pulses["stim_site"].to_numpy(), np.arange(len(pulses))
    for cluster in np.split(places, breaks):
        if len(set(sites[cluster])) > 1:
            leave_out(pulses, np.isin(rows, cluster), "two sites at once")
        elif len(cluster) > 1:
            leave_out(pulses, np.isin(rows, cluster[1:]), "duplicate")


def _screen_notes(
    pulses: pd.DataFrame, table: Table, notes: Table, layout: Layout, ch_names: list[str]
) -> None:
    if len(notes) != len(table):
        raise ValueError(
            f"{notes.source} has {len(notes)} rows and {table.source} has {len(table)}, so they "
            "cannot be matched by order. Restore the originals, or remove the first."
        )
    texts = notes.cells[notes.require("status_description")].to_numpy()[pulses.index]
    bad = notes.text("status").str.lower().to_numpy()[pulses.index] == "bad"
    leave_out(pulses, bad & (texts == ""), "annotated as bad")
    for text in sorted(set(texts) - {""}):
        if names := listed_channels(text, layout, ch_names):
            notes.select(notes.text("status_description") == text).names("status_description")
            add_channels(pulses, texts == text, names)
        else:
            leave_out(pulses, texts == text, "annotated as bad")
