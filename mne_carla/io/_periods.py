"""The rows of a table of events that are no pulses: seizures, artefacts and other periods."""

import re
from dataclasses import dataclass

import mne
import numpy as np

from mne_carla._typing import Array
from mne_carla.core.contacts import Layout
from mne_carla.core.names import split_names
from mne_carla.core.sites import read_site_label
from mne_carla.io._events import disturbs, event_kinds
from mne_carla.io._text import Table

FROM_EVENTS = {"source": "events"}  # the extras of an annotation that a row was made into


@dataclass(frozen=True)
class Period:
    """A row's ``trial_type`` as written and in one spelling, its times and its channels."""

    label: str
    kind: str
    start: float
    stop: float
    channels: list[str]


def find_periods(table: Table, pulses: Array, layout: Layout, ch_names: list[str]) -> list[Period]:
    """List the rows that have a type and an onset, other than those at the places ``pulses``."""
    kinds = event_kinds(table)
    rows = table.select((kinds != "").to_numpy() & ~np.isin(np.arange(len(table)), pulses))
    starts = rows.numbers("onset")
    stops = np.where(
        rows.text("duration") == "", rows.numbers("offset"), starts + rows.numbers("duration")
    )
    first, last = (rows.text(f"electrodes_involved_{end}") for end in ("onset", "offset"))
    periods = []
    for k, (label, kind) in enumerate(zip(rows.text("trial_type"), event_kinds(rows))):
        if np.isfinite(starts[k]) and not read_site_label(label, layout):
            involved = f"{first.iloc[k]},{last.iloc[k]}" if first.iloc[k] else ""
            channels = [] if kind == "seizure" else listed_channels(involved, layout, ch_names)
            if channels:
                rows.select(np.arange(len(rows)) == k).names("electrodes_involved_onset")
            detail = rows.text("sub_type").iloc[k]
            if detail and kind != "stimulation" and not disturbs(kind):
                label = f"{label}/{detail}"
            periods.append(Period(label, kind, starts[k], np.fmax(starts[k], stops[k]), channels))
    return periods


def listed_channels(text: str, layout: Layout, ch_names: list[str]) -> list[str]:
    """Read a list of channels. "all" and free text give none, which counts as every channel."""
    names = []
    for part in split_names(text.replace(";", ",")):
        if known := part if part in ch_names else layout.find(part):
            names.append(known)
        elif re.fullmatch(r"\S+\d", part) and not layout.spell(part, trusted=True)[1:]:
            names.append(part)  # a contact that was not recorded
        else:
            return []
    return list(dict.fromkeys(names))


def as_annotations(periods: list[Period], layout: Layout, ch_names: list[str]) -> mne.Annotations:
    """Make annotations. A period on channels none of which is recorded is left out."""
    marks = []
    for period in periods:
        channels = [*period.channels, *layout.channels_of(period.channels)]
        channels = [name for name in dict.fromkeys(channels) if name in ch_names]
        if channels or not period.channels:
            marks.append((period.start, period.stop - period.start, period.label, channels))
    onsets, durations, labels, names = zip(*marks) if marks else ((),) * 4
    extras = [dict(FROM_EVENTS) for _ in marks]
    return mne.Annotations(onsets, durations, labels, ch_names=names, extras=extras)
