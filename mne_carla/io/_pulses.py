"""The table of a run's pulses."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla._checks import check_interval, suggests_options
from mne_carla._typing import Window
from mne_carla.contacts import Layout
from mne_carla.io._contacts import read_channels
from mne_carla.io._events import find_stimulations
from mne_carla.io._run import Run, RunPath
from mne_carla.io._screening import screen
from mne_carla.io._text import Table, read_table
from mne_carla.sites import INTRACRANIAL, SITE_COLUMNS, find_pulses, recorded_layout


@suggests_options
def read_stim_events(
    path: RunPath | Run,
    *,
    tmin: float = -0.5,
    tmax: float = 1.0,
    site_column: str | Sequence[str] | None = None,
    current_column: str | None = None,
    current_unit: str | None = None,
) -> pd.DataFrame:
    """List a run's pulses, good or not. No signal file is needed.

    Parameters
    ----------
    path : BIDSPath | path-like
        The run, or its ``events.tsv``.
    tmin, tmax : float
        The epoch in seconds. A pulse is not good if it overlaps an artefact or seizure.
    site_column : str | list of str | None
        The column that names the stimulated contacts, or one column per contact. None looks for
        the usual ones.
    current_column : str | None
        The column of the current. None looks for the usual ones.
    current_unit : "A" | "mA" | "uA" | None
        The unit of currents given as bare numbers, if ``events.json`` does not state it.

    Returns
    -------
    DataFrame
        A row per pulse in time order: ``onset``, ``stim_site``, ``stim_contacts``,
        ``stim_current``, ``bad_channels``, ``good``, ``reason`` (empty if good), and the file's
        other columns. Recording gaps show only in the signal, so `read_ccep_bids` may leave out
        more.
    """
    span = check_interval("(tmin, tmax)", (tmin, tmax))
    run = Run.of(path)
    table = run.table("events")
    if table is None:
        raise FileNotFoundError(
            f"{run.folder / run.stem}_events.tsv is missing. If the pulses are annotations of the "
            "signal file, read_ccep_bids finds them."
        )
    channels = read_channels(run)
    names = [] if channels is None else list(channels["name"])
    contacts = [] if channels is None else channels["name"][channels["type"].isin(INTRACRANIAL)]
    columns = site_column, current_column, current_unit
    return table_pulses(table, Layout(list(contacts)), names, span, columns, run)


def table_pulses(
    table: Table,
    layout: Layout,
    ch_names: list[str],
    span: Window,
    columns: tuple[Any, Any, Any],
    run: Run | None = None,
) -> pd.DataFrame:
    """Find and screen the pulses of a table of events."""
    pulses = find_stimulations(table, layout, run.sidecar("events") if run else {}, *columns)
    notes = read_table(paths[0]) if run and (paths := run.trial_notes()) else None
    return screen(pulses, table, notes, layout, ch_names, span)


def annotation_table(raw: mne.io.BaseRaw, source: str) -> Table:
    """Make a table of events from the annotations that name a site."""
    pulses = find_pulses(raw, recorded_layout(raw.info))
    pulses = pulses[["onset", *(name for name in pulses if name not in ("onset", SITE_COLUMNS[0]))]]
    return Table.from_frame(
        pulses.assign(onset=np.round(pulses["onset"].to_numpy(float), 9)), source
    )
