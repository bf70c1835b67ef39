"""Read the trains of a BIDS run."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mne_carla._checks import suggests_options
from mne_carla._docs import fill_doc
from mne_carla._typing import Array
from mne_carla.core.names import Names, parse_name, split_names
from mne_carla.io._options import Options
from mne_carla.io._pulses import sidecar_pulses
from mne_carla.io.bids._electrodes import Electrode, electrodes_of
from mne_carla.io.bids._run import Run, RunPath

POSITION = ["stim_x", "stim_y", "stim_z"]
_MAX_OFF_LINE_M = 1e-3  # of a contact, for its lead to count as straight


@fill_doc
@suggests_options
def read_trains(
    path: RunPath | Run,
    *,
    tmin: float = -2.25,
    tmax: float = 2.25,
    site_column: str | Sequence[str] | None = None,
    current_column: str | None = None,
    current_unit: str | None = None,
) -> pd.DataFrame:
    """List a run's trains, with their effect columns. No signal file is needed.

    Parameters
    ----------
    path : BIDSPath | path-like
        The run, or its ``events.tsv``. `read_ccep_raw` opens its signal.
    tmin, tmax : float
        The period around each onset, in seconds, that must be free of artefacts and seizures.
    %(event_columns)s

    Returns
    -------
    DataFrame
        A row for each train, with ``onset`` (s), ``stim_site``, ``stim_contacts``, ``stim_current``
        (A), ``good``, ``reason``, the file's other columns and the ``participant``. ``stim_x``,
        ``stim_y`` and ``stim_z`` are the middle of the stimulated pair in metres, and
        ``stim_label`` is the atlas label of its first contact. A contact that ``electrodes.tsv``
        lacks is placed between the others of a straight lead.

    See Also
    --------
    compute_responses : Measures the responses to them.

    Examples
    --------
    >>> from tempfile import mkdtemp
    >>> from mne_carla import hfs
    >>> from mne_carla.simulation import simulate_trains, write_trains_bids
    >>> raw, trains = simulate_trains(sfreq=1024)
    >>> path = write_trains_bids(raw, trains, mkdtemp())
    >>> hfs.read_trains(path)["stim_site"].tolist()
    ['A1-A2']
    """
    run = Run.of(path)
    options = Options(
        tmin=tmin,
        tmax=tmax,
        site_column=site_column,
        current_column=current_column,
        current_unit=current_unit,
    )
    trains, electrodes = sidecar_pulses(run, options, trains=True), electrodes_of(run).contacts
    stimulated = [name for cell in trains["stim_contacts"] for name in split_names(cell)]
    spelling, rows = Names(electrodes, stimulated), []
    for cell in trains["stim_contacts"]:
        names = [spelling.find(name) or name for name in split_names(cell)] or [""]
        middle = np.mean([_position(name, electrodes) for name in names], axis=0)
        rows.append([*middle, electrodes.get(names[0], Electrode()).label])
    trains = trains.join(pd.DataFrame(rows, columns=[*POSITION, "stim_label"]))
    return trains.assign(participant=run.entities.get("sub"))


def _position(name: str, electrodes: dict[str, Electrode]) -> Array:
    """Look up a contact, or place it between the others of its lead if they lie on a line."""
    lead, number = parse_name(name)
    known = {
        parse_name(other)[1]: row.position
        for other, row in electrodes.items()
        if parse_name(other)[0] == lead and np.isfinite(row.position).all()
    }
    if number in known:
        return electrodes[name].position if name in electrodes else known[number]
    numbers = [other for other in known if other is not None]
    if number is not None and len(numbers) > 2 and min(numbers) < number < max(numbers):
        along = np.array([known[other] for other in numbers])
        slope, start = np.polyfit(numbers, along, 1)
        if np.abs(np.outer(numbers, slope) + start - along).max() < _MAX_OFF_LINE_M:
            return number * slope + start
    return np.full(3, np.nan)
