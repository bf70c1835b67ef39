"""Decide which pulses are left out and why, and which channels are bad in each."""

import re

import numpy as np
import pandas as pd

from mne_carla._typing import Array, Window
from mne_carla.contacts import Layout
from mne_carla.io._events import disturbances, event_kinds
from mne_carla.io._text import Table
from mne_carla.sites import split_names

SAME_PULSE = 0.02  # s; rows closer than this cannot be two pulses


def leave_out(pulses: pd.DataFrame, which: Array, reason: str) -> None:
    """Give a reason to those of these pulses that have none yet."""
    pulses.loc[np.asarray(which, dtype=bool) & pulses["good"].to_numpy(), "reason"] = reason
    pulses["good"] = (pulses["reason"] == "").to_numpy(dtype=bool)


def add_bad_channels(pulses: pd.DataFrame, which: Array, names: list[str]) -> None:
    """Mark channels as bad in some pulses."""
    pulses["bad_channels"] = [
        ",".join(dict.fromkeys([*split_names(cell), *names])) if chosen else cell
        for cell, chosen in zip(pulses["bad_channels"], which)
    ]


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
    span: Window,
) -> pd.DataFrame:
    """Add ``good`` and ``reason`` to the result of `find_stimulations`."""
    pulses = pulses.copy()
    pulses.insert(5, "good", True)
    pulses.insert(6, "reason", "")
    status = table.text("status").str.lower().to_numpy()[pulses.index]
    for value in sorted(set(status) - {"good", ""}):
        leave_out(pulses, status == value, f"status {value}")
    pairs = [split_names(cell) for cell in pulses["stim_contacts"]]
    leave_out(pulses, pulses["onset"].isna().to_numpy(), "no onset")
    leave_out(pulses, np.array([not pair for pair in pairs]), "no site")
    leave_out(pulses, np.array([len(set(p)) < len(p) for p in pairs]), "same contact twice")
    _screen_repeats(pulses)
    if notes is not None:
        _screen_notes(pulses, table, notes, layout, ch_names)

    rows = Table(table.cells[disturbances(table)], table.source)
    starts = rows.numbers("onset")
    stops = np.fmax(starts, starts + rows.numbers("duration"))
    stops = np.where(rows.text("duration") == "", np.fmax(starts, rows.numbers("offset")), stops)
    involved = zip(rows.text("electrodes_involved_onset"), rows.text("electrodes_involved_offset"))
    for kind, start, stop, (first, last) in zip(event_kinds(rows), starts, stops, involved):
        hit = overlapping(pulses, span, start, stop)
        names = _listed_channels(f"{first},{last}" if first else "", layout, ch_names)
        if kind == "seizure" or not names:
            leave_out(
                pulses,
                hit,
                {"seizure": kind, "bad_acq_skip": "recording gap"}.get(kind, "artefact"),
            )
        else:
            add_bad_channels(pulses, hit, names)
    return pulses.reset_index(drop=True)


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
        if names := _listed_channels(text, layout, ch_names):
            add_bad_channels(pulses, texts == text, names)
        else:
            leave_out(pulses, texts == text, "annotated as bad")


def _listed_channels(text: str, layout: Layout, ch_names: list[str]) -> list[str]:
    """Read a list of channels. "all" and free text give none, which counts as every channel."""
    names = []
    for part in split_names(text.replace(";", ",")):
        if known := part if part in ch_names else layout.find(part):
            names.append(known)
        elif re.fullmatch(r"\S+\d", part) and not layout.spell(part, trusted=True)[1:]:
            names.append(part)  # a contact that was not recorded
        else:
            return []
    return names
