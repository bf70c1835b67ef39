"""The participant level: every site of every run."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import astuple, fields
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.base import clone

from mne_carla._checks import check_number, suggests_options
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, log_level
from mne_carla._typing import FilePath, Verbose, Window
from mne_carla.batch._job import Job, Target
from mne_carla.batch._locking import locked, migrate_work
from mne_carla.batch._planning import other_parameters
from mne_carla.batch._runner import Outcome, Runner
from mne_carla.batch._workers import workers
from mne_carla.batch.outputs import _dataset
from mne_carla.batch.outputs._epochs import Storage
from mne_carla.batch.outputs._rebuilding import require_rebuildable
from mne_carla.io._options import Options
from mne_carla.reference._base import BaseReference
from mne_carla.reference._registry import as_reference, name_of, with_params
from mne_carla.responses._site import LATEST_START, check_min_amplitude

Labels = str | Sequence[str] | None
_EARLIEST_END = 0.1  # s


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
) -> pd.DataFrame:
    """Re-reference the stimulation runs of a BIDS dataset.

    This is the participant level of the command. Finished sites are skipped, and those whose inputs
    changed are done again. A site or run that fails is recorded with its reason, and the rest goes
    on.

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
        Replace a run's results if they were made with other parameters. Without it, they are an
        error, and nothing is written.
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
    %(tmin)s
    %(tmax)s
    %(highpass)s
    %(interpolate)s
    %(min_trials)s
    %(drop_soz)s
    %(site_column)s
    %(current_column)s
    %(current_unit)s
    %(units)s
    %(space)s
    epochs : bool
        Store each site's epochs. Without them, `Derivatives.read_epochs` rebuilds a site from the
        dataset. The averages, fits and tables are the same either way.
    epochs_rate : float | None
        A sampling rate in Hz that is enough for the stored epochs. Every n-th sample is kept, with
        the largest n that leaves this rate or more. It must be at least 50. None keeps all samples.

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
    >>> from tempfile import mkdtemp
    >>> from mne_carla import run_batch
    >>> from mne_carla.simulation import simulate_ccep, write_bids
    >>> path = write_bids(simulate_ccep(n_channels=30, sfreq=250)[0], mkdtemp())
    >>> out = mkdtemp()
    >>> done = run_batch(path.root, out, report=False, verbose=False)
    >>> done[["site", "status"]].values.tolist()
    [['A1-A2', 'done']]
    """
    check_number("min_rms", min_rms, 0, closed=True)
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be a non-zero whole number; got {n_jobs!r}.")
    if stim_freq is not None:
        check_number("stim_freq", stim_freq, 0)
    for switch in (
        "detect",
        "crp",
        "continuous",
        "trains",
        "report",
        "overwrite",
        "dry_run",
        "epochs",
    ):
        if isinstance(value := locals()[switch], str):  # "no" would count as yes
            raise ValueError(f"{switch} must be True or False; got {value!r}.")
    if trains and (site or detect or crp or continuous):
        raise ValueError("--trains takes no --site, --detect, --crp or --continuous.")
    storage = Storage(epochs, epochs_rate)
    if trains and storage != Storage():
        raise ValueError("--trains stores no epochs, so it takes no --no-epochs or --epochs-rate.")
    check_min_amplitude(min_amplitude)
    if min_amplitude and not detect:
        raise ValueError("--min-amplitude needs --detect.")
    if stim_freq and not trains:
        raise ValueError("--stim-freq needs --trains.")
    method = method or ("bipolar" if trains else "carla")
    reference = clone(as_reference(method))
    name = method if isinstance(method, str) else name_of(reference)
    with_params(reference, name, params or {}).check_params()
    if reference.get_params().get("min_rms") == 0:  # so that it agrees with the table's verdicts
        reference.set_params(min_rms=min_rms)
    job = Job(
        bids_dir=Path(bids_dir).resolve(),
        output_dir=Path(output_dir).resolve(),
        method=name,
        reference=reference,
        options=Options.among(locals()),
        min_rms=min_rms,
        detect=detect,
        min_amplitude=min_amplitude,
        crp=crp,
        report=report,
        continuous=continuous,
        trains=trains,
        stim_freq=stim_freq,
        storage=storage,
        password=password,
    )
    if detect and (tmin > LATEST_START or tmax < _EARLIEST_END):
        raise ValueError(
            f"Detecting responses needs epochs from {LATEST_START:g} to {_EARLIEST_END:g} s or "
            "longer. Change --tmin and --tmax, or use --no-detect."
        )
    parameters = job.parameters  # raises here if one cannot be recorded
    if not epochs:
        require_rebuildable(job)
    filters = {"sub": participant_label, "ses": session, "task": task, "run": run}
    runs = _dataset.select_runs(
        job.bids_dir, {key: _dataset.as_labels(v, key) for key, v in filters.items()}
    )
    _dataset.check_output(job.bids_dir, job.output_dir)
    targets = [Target(job, found) for found in runs]
    sites = None if site is None else [site] if isinstance(site, str) else list(site)
    with log_level(verbose), ExitStack() as stack:
        if not dry_run:
            migrate_work(job.output_dir)
            stack.enter_context(locked(job.output_dir, [found.stem for found in runs]))
        outdated = _find_outdated(targets, parameters, overwrite)
        mapper = stack.enter_context(workers(n_jobs, scheduler))
        runner = Runner(job, mapper, outdated, dry_run)
        outcomes, needed = (runner.trains(targets), 0) if trains else runner.pulses(targets, sites)
    table = pd.DataFrame(map(astuple, outcomes), columns=[item.name for item in fields(Outcome)])
    table.attrs.update({} if trains else {"bytes": needed})
    return table


def _find_outdated(
    targets: list[Target], parameters: dict[str, Any], overwrite: bool
) -> frozenset[str]:
    """Name the runs whose results have other parameters, and require leave to replace them."""
    outdated = {t.run.stem: stored for t in targets if (stored := other_parameters(t)) is not None}
    if not overwrite and (names := [p["damaged"] for p in outdated.values() if "damaged" in p]):
        raise FileExistsError(
            f"{listing(names, 3)} in {targets[0].job.output_dir} cannot be read. Delete that, and "
            "run the same command again."
        )
    if outdated and not overwrite:
        raise FileExistsError(
            f"{targets[0].job.output_dir} has results of {listing(outdated, 3)} that were made "
            f"with other parameters ({_differences(next(iter(outdated.values())), parameters)}). "
            "Choose another output folder, or replace them with --overwrite."
        )
    return frozenset(outdated)


def _differences(old: dict[str, Any], new: dict[str, Any]) -> str:
    if old.get("method") != new["method"]:
        return f"method was {old.get('method')!r}"
    before, now = (
        {k: v for k, v in p.items() if not isinstance(v, dict)}
        | p.get("params", {})
        | p.get("reader", {})
        for p in (old, new)
    )
    return listing(
        (f"{key} was {before.get(key)!r}" for key in now if before.get(key) != now[key]), 3
    )
