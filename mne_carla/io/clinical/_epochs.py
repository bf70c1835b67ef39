"""Cut the pulses of a recording that is not in BIDS."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import mne
import numpy as np
import pandas as pd

from mne_carla._checks import suggests_options
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, log_level, warn
from mne_carla._notices import tell
from mne_carla._typing import Array, Verbose, Window
from mne_carla.algorithms.cleaning.markers import Artefacts
from mne_carla.algorithms.masks import evenly
from mne_carla.core.marks import find_marks
from mne_carla.core.names import site_name, split_names
from mne_carla.core.notes import read_note, warn_unread
from mne_carla.core.screening import value_flags
from mne_carla.core.sites import recorded_layout
from mne_carla.io._assemble import cut_epochs, join_runs, prepare_run
from mne_carla.io._lazy_raw import with_recorded_clipping
from mne_carla.io._options import Options
from mne_carla.io._recording import wrap_raw
from mne_carla.io._text import Table
from mne_carla.io.clinical._blocks import noted_spans
from mne_carla.io.clinical._events import tabulate

_N_CHECKED_PULSES = 16
_HALF_WINDOW_S = 0.1  # read on either side of each


@fill_doc
@suggests_options
def make_ccep_epochs(
    raw: mne.io.BaseRaw,
    events: pd.DataFrame | Array | None = None,
    *,
    contacts: pd.DataFrame | None = None,
    verbose: Verbose = None,
    tmin: float = -0.5,
    tmax: float = 1.0,
    highpass: float | None = None,
    interpolate: Window | None = None,
    min_trials: int = 1,
    drop_soz: bool = False,
    site_column: str | Sequence[str] | None = None,
    current_column: str | None = None,
    current_unit: str | None = None,
    units: None = None,
    event_id: Mapping[str, int] | None = None,
) -> mne.Epochs:
    """Cut Epochs around the pulses of a recording that is not in BIDS.

    Parameters
    ----------
    raw : Raw
        The recording, with its channel types set. It is not changed.
    events : DataFrame | array | None
        The table of `find_stim_events`, MNE's events array, or a table of your own. That has
        ``onset`` in seconds from the first sample, a site column such as ``stim_site``, and any
        other column that an ``events.tsv`` may have. Rows whose ``good`` is False are left out.
        None takes each annotation that names a site as one pulse.
    contacts : DataFrame | None
        A table with ``name`` and ``seizure_zone``, for ``drop_soz``.
    %(verbose)s
    %(epoch_options)s
    %(event_columns)s
    units : None
        A Raw is taken to be in volts, so any other value is an error.
    event_id : dict | None
        For an events array, the code of each site, as in ``{"A1-A2": 1}``. Other events are
        ignored. None takes all events, with their sites from the notes or the artefacts.

    Returns
    -------
    %(pulse_epochs)s

    See Also
    --------
    find_stim_events : Finds the pulses.
    read_ccep_bids : The same from a BIDS run.

    Examples
    --------
    >>> from tempfile import mkdtemp
    >>> import mne
    >>> from mne_carla import find_stim_events, make_ccep_epochs, read_clinical_raw
    >>> from mne_carla.simulation import simulate_ccep, write_bids
    >>> simulated, _ = simulate_ccep(n_channels=30, sfreq=1000, realistic=True)
    >>> path = write_bids(simulated, mkdtemp())
    >>> raw = read_clinical_raw(path.fpath, verbose=False)
    >>> raw = raw.set_annotations(mne.Annotations(0.1, 0, "A1-A2 3 mA"))  # a typed note
    >>> events = find_stim_events(raw, verbose=False)
    >>> len(make_ccep_epochs(raw, events, tmax=0.9, verbose=False))
    12
    """
    settings = Options.among(locals())
    if not isinstance(raw, mne.io.BaseRaw):
        raise TypeError(f"raw must be an mne.io.Raw; got {type(raw).__name__}.")
    if settings.units is not None:
        raise TypeError("units is only for files. Bring a Raw to volts with its rescale method.")
    with log_level(verbose):
        cropped = raw.first_time - getattr(events, "attrs", {}).get("first_time", 0.0)
        if isinstance(events, np.ndarray) and events.dtype.names is None:
            cropped = 0.0  # MNE's events keep their samples
            events = _from_array(raw, events, event_id)
        elif event_id is not None:
            raise TypeError("event_id goes with MNE's events array, not with a table.")
        table = None
        if events is not None:
            table = Table.from_frame(_with_edits(pd.DataFrame(events), raw), "events")
        recording = replace(wrap_raw(raw), contacts=contacts)
        lazy, pulses = join_runs([prepare_run(recording, table, None, settings)], settings)
        if cropped and events is not None:
            _warn_if_cropped(raw, pulses["onset"].dropna().to_numpy(), cropped)
        return with_recorded_clipping(cut_epochs(lazy, pulses, settings), lazy, settings)


def _warn_if_cropped(raw: mne.io.BaseRaw, onsets: Array, cropped: float) -> None:
    """Warn if more artefacts lie where the onsets were before so many seconds were cropped."""
    sfreq, onsets = raw.info["sfreq"], evenly(onsets, _N_CHECKED_PULSES)
    reach, names = max(round(_HALF_WINDOW_S * sfreq), 10), recorded_layout(raw.info).ch_names
    starts = np.rint(np.concatenate([onsets, onsets - cropped]) * sfreq).astype(int) - reach
    inside = (starts >= 0) & (starts + 2 * reach < raw.n_times)
    if not inside.any():
        return
    data = np.array([raw.get_data(names, k, k + 2 * reach + 1) for k in starts[inside]])
    good, times = value_flags(data) == 0, np.arange(-reach, reach + 1) / sfreq
    found = Artefacts(data, np.arange(len(names)), good, times, sfreq)
    if found.are_judged:
        is_moved = np.flatnonzero(inside)[found.trials[found.on_time]] >= len(onsets)
        n_given, n_moved = np.bincount(is_moved, minlength=2)
        if n_given < len(onsets) and n_moved >= max(n_given, inside[len(onsets) :].sum() / 2, 1):
            tell("events_before_crop", lag=cropped)


def _from_array(
    raw: mne.io.BaseRaw, events: Array, event_id: Mapping[str, int] | None
) -> pd.DataFrame:
    """Make a table of MNE's events, with sites from their names, the notes or the artefacts."""
    if events.ndim != 2 or events.shape[1] != 3 or events.dtype.kind not in "iu":
        raise ValueError(
            "events must be a table, or MNE's array of whole numbers with three columns; got an "
            f"array of {events.dtype} with the shape {events.shape}."
        )
    samples, sfreq = events[:, 0].astype(int) - raw.first_samp, raw.info["sfreq"]
    if event_id is None:
        table = tabulate(raw, None, np.unique(samples))
        codes = pd.Series(events[:, 2], samples).groupby(level=0).first()
        found = codes.reindex(np.rint(table["onset"] * sfreq).astype(int)).to_numpy()
        counts = table.assign(code=found)[table["good"]].groupby("stim_site")["code"].nunique()
        if len(mixed := counts.index[counts > 1]):
            warn(
                f"Events of several codes were given one site ({listing(mixed)}). If each code is "
                "a site, name them with event_id."
            )
        return table
    layout = recorded_layout(raw.info)
    warn_unread(event_id, layout)
    notes = {code: read_note(str(name), layout) for name, code in event_id.items()}
    rows = [
        (sample / sfreq, ",".join(note.contacts), note.current)
        for sample, code in zip(samples, events[:, 2])
        if (note := notes.get(code)) and note.kind == "site"
    ]
    if not rows:
        raise ValueError(
            f"No event has a name ({listing(event_id)}) that gives its site. Name them as in "
            "event_id={'A1-A2': 1}, or leave event_id out to take the sites from the notes."
        )
    table = pd.DataFrame(rows, columns=["onset", "stim_contacts", "stim_current"])
    marks, places = find_marks(raw, layout), table["onset"] * sfreq
    for mark, span in zip(marks, noted_spans(marks, sfreq, raw.n_times)):
        noted = mark.note.contacts
        inside = table["stim_contacts"][places.between(span.start, span.stop)]
        if noted and len(inside) and set(first := inside.iloc[0].split(",")) != set(noted):
            warn(
                f"By event_id, the pulse after the note {str(mark.text)!r} is of "
                f"{site_name(first)}. Check the codes; they are used as given."
            )
            break
    return table


def _with_edits(events: pd.DataFrame, raw: mne.io.BaseRaw) -> pd.DataFrame:
    """Let a site that was typed into ``stim_site`` count, though the table lists contacts too."""
    if not {"stim_site", "stim_contacts"} <= set(events):
        return events
    layout, cells = recorded_layout(raw.info), []
    for site, cell in zip(events["stim_site"], events["stim_contacts"]):
        typed, listed = layout.spell(str(site)), split_names(cell)
        if len(typed) == 2 and listed and set(typed) != {layout.find(n) or n for n in listed}:
            raise ValueError(
                f"The events have the stim_site {site!r} beside the stim_contacts "
                f"{site_name(listed)!r}. Correct both, or drop one of the columns."
            )
        cells.append(",".join(listed or typed))
    return events.assign(stim_contacts=cells)
