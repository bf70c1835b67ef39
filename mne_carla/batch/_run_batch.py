"""The participant level: every site of every run."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from mne_carla._checks import stated, suggests_options
from mne_carla._docs import fill_doc
from mne_carla._logging import log_level
from mne_carla._typing import FilePath, Verbose, Window
from mne_carla.batch._runner import process
from mne_carla.measures.broadband import BROADBAND_EARLY, BROADBAND_HZ, BROADBAND_LATE
from mne_carla.measures.detection import N1_WINDOW, N2_WINDOW
from mne_carla.reference._base import BaseReference

Labels = str | Sequence[str] | None


@fill_doc
@suggests_options
def run_batch(
    bids_dir: FilePath,
    output_dir: FilePath,
    *,
    participant_label: Labels = None,
    session: Labels = None,
    task: Labels = None,
    run: Labels = None,
    site: Labels = None,
    method: str | BaseReference | None = None,
    params: dict[str, Any] | None = None,
    min_rms: float = 0.0,
    detect: bool = False,
    min_amplitude: float = 0.0,
    crp: bool = False,
    continuous: bool = False,
    trains: bool = False,
    stim_freq: float | None = None,
    report: bool = True,
    overwrite: bool = False,
    dry_run: bool = False,
    n_jobs: int = 1,
    scheduler: str | None = None,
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
    epochs: bool = True,
    epochs_rate: float | None = None,
    by: Labels = None,
    n1_window: Window = N1_WINDOW,
    n2_window: Window = N2_WINDOW,
    area_window: Window | None = None,
    broadband: bool = False,
    broadband_band: Window = BROADBAND_HZ,
    broadband_early: Window = BROADBAND_EARLY,
    broadband_late: Window = BROADBAND_LATE,
    bpc: Labels = None,
    remove_artefact: bool = False,
    review: FilePath | Sequence[FilePath] | None = None,
) -> pd.DataFrame:
    """Re-reference the stimulation runs of a BIDS dataset.

    This is the participant level of the command. Finished sites are skipped, and those whose inputs
    changed are done again. A site or run that fails is recorded with its reason, and the rest goes
    on. Unless ``overwrite`` is set, a run that has results keeps the settings that you leave out.
    What you should know or check is in `Derivatives.notices` and in the report.

    Parameters
    ----------
    bids_dir, output_dir : path-like
        The dataset, which is never written to, and the folder of the derivatives.
    participant_label, session, task, run, site : str | list of str | None
        Take only the runs with these labels, or only these sites. None takes all.
    method : str | reference | None
        One of `list_references`, or an estimator. A copy is fitted on each site, and given the
        run's contacts unless it has its own. None is ``"carla"``, or for trains ``"bipolar"``,
        which leaves bipolar recordings as they are.
    params : dict | None
        The reference's parameters, such as ``{"n_boot": 200}``.
    %(min_rms)s
    detect : bool
        Write the table of `detect_responses`, and start the report with its matrix.
    %(min_amplitude)s
    crp : bool
        Add the measures of `compute_crp` to the table of channels.
    continuous : bool
        Also write the whole re-referenced recording as BIDS iEEG.
    trains : bool
        Take the events as trains, and write the table of `mne_carla.hfs.compute_responses` instead.
    stim_freq : float | None
        The trains' pulse rate in Hz. None estimates it for each.
    report : bool
        Write each run's report.
    overwrite : bool
        Start from the defaults, and replace a run's results if they were made with other
        parameters. Without it, stating other parameters is an error, and nothing is written.
    dry_run : bool
        Only list the work and estimate its disk. Nothing is written.
    n_jobs : int
        The number of processes; -1 is one for each core.
    scheduler : str | None
        The address of a Dask scheduler to use instead. Its workers must see both folders under the
        same paths.
    password : str | None
        For encrypted MEF3 files. It is not written anywhere.
    %(verbose)s
    %(epoch_options)s
    %(event_columns)s
    %(units)s
    %(space)s
    epochs : bool
        Store each site's epochs. Without them, `Derivatives.read_epochs` rebuilds a site from the
        dataset. The averages, fits and tables are the same either way.
    epochs_rate : float | None
        A sampling rate in Hz that is enough for the stored epochs. Every n-th sample is kept, with
        the largest n that leaves this rate or more. It must be at least 50. None keeps all samples.
    by : str | list of str | None
        Columns of the events by which to split each site's trials, such as ``"stim_current"`` or
        ``"polarity"``. Each condition is re-referenced and measured on its own, under a name such
        as ``A1-A2/0.003``, and every table gets these columns.
    %(peak_windows)s
    broadband : bool
        Write the table of `compute_broadband`, for an early and a late period.
    broadband_band : tuple of float
        Its band in Hz.
    broadband_early, broadband_late : tuple of float
        Its periods in seconds.
    bpc : str | list of str | None
        The channels for which to write the results of `compute_bpc`, from trials without the
        artefact and the mains. Each condition has its own curves.
    remove_artefact : bool
        Store the epochs and averages as `remove_artefact` gives them. The tables stay the same.
    review : path-like | list of path-like | None
        Decisions that were saved from a report, or a table with the columns ``site``, ``channel``
        and ``decision``: accept, reject, exclude, or clear to withdraw one. They join those that
        are kept with the results, and set ``responds`` in the detections. Each ``reviewer`` keeps
        their own. An exclusion has the sites that it concerns made again.

    Returns
    -------
    DataFrame
        A row per ``recording`` and ``site``, with its ``status`` (``"done"``, ``"up to date"``,
        ``"to do"`` or ``"failed"``) and ``error``. A row without site is about the whole run.
        For pulses, ``attrs["bytes"]`` is the estimate of the disk that the work needs. If that
        does not fit, OSError is raised before any work is done.

    See Also
    --------
    read_derivatives : Reads the results.
    run_group : Sums them up over participants.

    Examples
    --------
    %(example_batch)s
    >>> done[["site", "status"]].values.tolist()
    [['A1-A2', 'done']]
    """
    given = stated(locals())
    # These stand for no choice, so that a caller can pass its own defaults on.
    unset = [key for key in ("method", "params", "detect") if not given.get(key, True)]
    with log_level(verbose):
        return process({key: value for key, value in given.items() if key not in unset}).table()
