"""The table of a run's pulses."""

from collections.abc import Sequence

import mne
import numpy as np
import pandas as pd

from mne_carla._checks import suggests_options
from mne_carla._docs import fill_doc
from mne_carla._notices import tell_all
from mne_carla.core.contacts import Layout
from mne_carla.core.marks import find_marks
from mne_carla.core.notes import unread_notes
from mne_carla.core.pulses import find_pulses, warn_of_blocks
from mne_carla.core.sites import INTRACRANIAL, recorded_layout
from mne_carla.io._events import Period, find_periods, find_stimulations, lone_notes
from mne_carla.io._options import Options
from mne_carla.io._screening import screen, screen_periods
from mne_carla.io._text import Table, read_table
from mne_carla.io.bids._contacts import read_channels
from mne_carla.io.bids._run import Run, RunPath


@fill_doc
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
    %(tmin)s
    %(tmax)s
    %(event_columns)s

    Returns
    -------
    DataFrame
        A row per pulse in time order: ``onset`` (s), ``stim_site``, ``stim_contacts``,
        ``stim_current`` (A), ``bad_channels``, ``good``, ``reason`` (empty if good), the file's
        other columns, and ``periods``: the types of the other rows that last into the epoch, such
        as ``burst suppression``. Recording gaps show only in the signal, so `read_ccep_bids` may
        leave out more.

    See Also
    --------
    read_ccep_bids : Reads their epochs.
    find_stim_events : Finds pulses that no table lists.

    Examples
    --------
    >>> from mne_carla import read_stim_events
    %(example_bids)s
    >>> int(read_stim_events(path)["good"].sum())
    12
    """
    options = Options.among(locals())
    return sidecar_pulses(Run.of(path), options)


def sidecar_pulses(run: Run, options: Options, *, trains: bool = False) -> pd.DataFrame:
    """List a run's pulses, or its trains, from its sidecars alone."""
    table = run.table("events")
    if table is None:
        raise FileNotFoundError(
            f"{run.folder / run.stem}_events.tsv is missing. If the pulses are annotations of the "
            "signal file, read_ccep_bids finds them."
        )
    channels = read_channels(run)
    names = [] if channels is None else list(channels["name"])
    contacts = [] if channels is None else channels["name"][channels["type"].isin(INTRACRANIAL)]
    return table_pulses(table, Layout(list(contacts)), names, options, run, trains=trains)[0]


def is_stimulation(run: Run, site_column: str | Sequence[str] | None) -> bool:
    """Tell from the sidecars whether a run may have pulses, so that the others stay unopened."""
    if (table := run.table("events")) is not None:
        if site_column is not None and not table.find(*np.ravel(site_column).tolist()):
            return False
        return len(read_stim_events(run, site_column=site_column)) > 0
    marked = run.sidecar("ieeg").get("electricalstimulation")
    has_signal = any(path.suffix != ".json" for path in run.folder.glob(f"{run.stem}_ieeg.*"))
    return marked is True or (marked is None and has_signal)


def table_pulses(
    table: Table,
    layout: Layout,
    ch_names: list[str],
    options: Options,
    run: Run | None = None,
    *,
    trains: bool = False,
) -> tuple[pd.DataFrame, list[Period]]:
    """Find and screen the pulses of a table of events, and list its other rows."""
    pulses = find_stimulations(table, layout, run.sidecar("events") if run else {}, options)
    if not trains:
        tell_all(lone_notes(table, pulses, layout))
    paths = run.trial_notes() if run else []
    notes = read_table(paths[0], "status_description") if paths else None
    periods = find_periods(table, pulses.index.to_numpy(), layout, ch_names)
    pulses = screen(pulses, table, notes, layout, ch_names, None if trains else options.span)
    labels = screen_periods(pulses, periods, options.span)
    return (pulses if trains else pulses.assign(periods=pd.Series(labels, dtype=str))), periods


def annotation_table(raw: mne.io.BaseRaw, source: str) -> Table:
    """Make a table of events from the annotations that name a site."""
    layout = recorded_layout(raw.info)
    notes = [(mark.text, mark.onset) for mark in find_marks(raw, layout) if not mark.extras]
    tell_all(unread_notes(notes, layout))
    warn_of_blocks(raw, layout)
    pulses = find_pulses(raw, layout)
    pulses = pulses[["onset", *(name for name in pulses if name not in ("onset", "stim_site"))]]
    onsets = np.round(pulses["onset"].to_numpy(float), 9)
    return Table.from_frame(pulses.assign(onset=onsets), source)
