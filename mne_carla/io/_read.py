"""The readers of epochs and recordings."""

from collections.abc import Sequence

import mne

from mne_carla._checks import suggests_options
from mne_carla._logging import log_level
from mne_carla._typing import Verbose, Window
from mne_carla.io._assemble import cut_epochs, read_runs
from mne_carla.io._options import Options
from mne_carla.io._run import RunPath


@suggests_options
def read_ccep_bids(
    bids_path: RunPath | Sequence[RunPath],
    *,
    tmin: float = -0.5,
    tmax: float = 1.0,
    highpass: float | None = None,
    interpolate: Window | None = None,
    min_trials: int = 1,
    drop_soz: bool = False,
    site_column: str | Sequence[str] | None = None,
    current_column: str | None = None,
    current_unit: str | None = None,
    units: str | None = None,
    password: str | None = None,
    verbose: Verbose = None,
    space: str | None = None,
) -> mne.Epochs:
    """Read the good pulses of a BIDS run as lazy Epochs, in volts.

    Parameters
    ----------
    bids_path : BIDSPath | path-like | list
        The run, or several runs of one session to read as one.
    tmin, tmax : float
        The ends of each epoch in seconds.
    highpass : float | None
        The cut-off in Hz of a second-order Butterworth high-pass, run forward and back. The
        result equals filtering the whole recording. Huang et al. (2024) use 0.5.
    interpolate : tuple of float | None
        The times around each pulse, such as ``(-0.002, 0.008)``, between which to replace the
        artefact with a straight line. It comes before the high-pass.
    min_trials : int
        Leave out the sites with fewer good pulses.
    drop_soz : bool
        Leave out the sites with a contact in the seizure onset zone.
    site_column, current_column, current_unit : str | None
        As in `read_stim_events`.
    units : "V" | "mV" | "uV" | "nV" | None
        The unit of the intracranial channels, if the files lack it or are wrong.
    password : str | None
        For an encrypted MEF3 file.
    verbose : bool | str | int | None
        MNE's log level for this call.
    space : str | None
        The ``space-`` label of the ``electrodes.tsv`` that gives the positions. None takes that of
        a BIDSPath, and else prefers the file without a label.

    Returns
    -------
    Epochs
        Not loaded and not baseline-corrected, with one event name per site. The metadata has
        ``onset``, the site columns, ``periods`` and the other columns of ``events.tsv``.
        ``drop_log`` has an entry for every pulse, with the reason for each one left out.
    """
    options = Options.among(locals())
    with log_level(verbose):
        return cut_epochs(*read_runs(bids_path, options, password), options)


@suggests_options
def read_ccep_raw(
    bids_path: RunPath | Sequence[RunPath],
    *,
    password: str | None = None,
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
    units: str | None = None,
    space: str | None = None,
) -> mne.io.BaseRaw:
    """Read a BIDS run as the lazy Raw behind `read_ccep_bids`.

    Parameters
    ----------
    bids_path : BIDSPath | path-like | list
        The run, or several runs of one session to join.
    password : str | None
        For an encrypted MEF3 file.
    verbose : bool | str | int | None
        MNE's log level for this call.
    tmin, tmax, highpass, interpolate, min_trials, drop_soz
        As in `read_ccep_bids`. ``tmin`` and ``tmax`` decide which pulses are good.
    site_column, current_column, current_unit, units, space
        As in `read_ccep_bids`.

    Returns
    -------
    Raw
        In volts, with NaN in recording gaps. Each good pulse is an annotation named after its
        site, with the site columns as extras; the others are ``BAD_pulse``, with their reason.
        In a run without a good pulse, blocks of pulses are named after their site. The
        other rows of ``events.tsv``, such as seizures and artefacts, are annotations too.
    """
    options = Options.among(locals())
    with log_level(verbose):
        return read_runs(bids_path, options, password)[0]
