"""The participant level: every site of every run."""

import contextlib
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from mne_carla._checks import check_number
from mne_carla._logging import listing, log_level, progress, warn
from mne_carla._typing import FilePath, Verbose
from mne_carla.app import _dataset, _run_task
from mne_carla.app._job import Job, Target
from mne_carla.app._site_task import process_site, record_failure
from mne_carla.app._trains_task import process_trains
from mne_carla.app._workers import Mapper, workers
from mne_carla.io._options import Options

Labels = str | Sequence[str] | None
Outcome = tuple[str, str | None, str, str | None]  # recording, site, status, error


def run_batch(
    bids_dir: FilePath,
    output_dir: FilePath,
    *,
    participant_label: Labels = None,
    session: Labels = None,
    task: Labels = None,
    run: Labels = None,
    site: Labels = None,
    method: str | None = None,
    params: dict[str, Any] | None = None,
    min_rms: float = 0.0,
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
    **options: Any,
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
        Take only these; None takes all.
    method : str | None
        One of `list_references`. It is fitted on each site, and given the run's contacts. None is
        ``"carla"``, or for trains ``"bipolar"``, which leaves bipolar recordings as they are.
    params : dict | None
        The reference's parameters.
    min_rms : float
        As in `check_contamination`.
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
        Only list the work.
    n_jobs : int
        The number of processes; -1 is one for each core.
    scheduler : str | None
        The address of a Dask scheduler to use instead. Its workers must see both folders under the
        same paths.
    password : str | None
        For encrypted MEF3 files. It is not written anywhere.
    verbose : bool | str | int | None
        MNE's log level for this call.
    **options
        The parameters of `read_ccep_bids`.

    Returns
    -------
    DataFrame
        A row per ``recording`` and ``site``, with its ``status`` (``"done"``, ``"up to date"``,
        ``"to do"`` or ``"failed"``) and ``error``. A row without site is about the whole run.
    """
    check_number("min_rms", min_rms, 0, closed=True)
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be a non-zero whole number; got {n_jobs!r}.")
    if stim_freq is not None:
        check_number("stim_freq", stim_freq, 0)
    if (trains and (site or crp or continuous)) or (stim_freq and not trains):
        raise ValueError(
            "--stim-freq needs --trains, which takes no --site, --crp or --continuous."
        )
    folders = Path(bids_dir).resolve(), Path(output_dir).resolve()
    settings = (
        method or ("bipolar" if trains else "carla"),
        dict(params or {}),
        Options(**options),
        min_rms,
    )
    job = Job(*folders, *settings, crp, report, continuous, trains, stim_freq, password)
    job.reference()._check_params()
    filters = {"sub": participant_label, "ses": session, "task": task, "run": run}
    runs = _dataset.select_runs(
        job.bids_dir, {key: _dataset.as_labels(v, key) for key, v in filters.items()}
    )
    _dataset.check_output(*folders)
    targets = [Target(job, found) for found in runs]
    outdated = {
        t.run: stored for t in targets if (stored := _run_task.other_parameters(t)) is not None
    }
    if outdated and not overwrite:
        raise FileExistsError(
            f"{job.output_dir} has results of {listing((r.stem for r in outdated), 3)} that were "
            "made with other parameters "
            f"({_differences(next(iter(outdated.values())), job.parameters)}). Choose another "
            "output folder, or replace them with --overwrite."
        )
    sites = None if site is None else [site] if isinstance(site, str) else list(site)
    with log_level(verbose), workers(n_jobs, scheduler) as mapper:
        outcomes = (
            _run_trains(mapper, targets, dry_run)
            if trains
            else _run(mapper, targets, sites, set(outdated), dry_run)
        )
    return pd.DataFrame(outcomes, columns=["recording", "site", "status", "error"])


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


def _each(
    mapper: Mapper, function: Any, tasks: list[tuple[Any, ...]], label: str, unit: str
) -> list[Any]:
    """Run tasks, and give each one's result or exception in their order."""
    ended = dict(progress(mapper(function, tasks), len(tasks), label, unit))
    return [ended[index] for index in range(len(tasks))]


def _warn_of(notes: list[str]) -> None:
    for note in notes[:5]:
        warn(note)
    if len(notes) > 5:
        warn(f"{len(notes) - 5} more warnings are in the runs' sidecars.")


def _run_trains(mapper: Mapper, targets: list[Target], dry_run: bool) -> list[Outcome]:
    job, notes = targets[0].job, []
    if not dry_run:
        _dataset.write_description(job.bids_dir, job.output_dir)
    outcomes: list[Outcome] = []
    for target, result in zip(
        targets, _each(mapper, process_trains, [(t, dry_run) for t in targets], "Trains", "run")
    ):
        if isinstance(result, Exception):
            outcomes.append((target.run.stem, None, "failed", job.explain(result)))
            if not dry_run and _run_task.other_parameters(target) is None:
                with contextlib.suppress(OSError):
                    _run_task.record_run_failure(target, job.explain(result))
        elif result is not None:
            outcomes.append((target.run.stem, None, result[0], None))
            notes += [f"{target.run.stem}: {note}" for note in result[1]]
    if not outcomes:
        raise ValueError(f"None of the {len(targets)} runs has a train in its events.tsv.")
    _warn_of(notes)
    return outcomes


def _run(
    mapper: Mapper,
    targets: list[Target],
    sites: list[str] | None,
    outdated: set[Any],
    dry_run: bool,
) -> list[Outcome]:
    job = targets[0].job

    plans = _each(
        mapper, _run_task.plan_run, [(target, sites) for target in targets], "Reading", "run"
    )
    broken = [(target, plan) for target, plan in zip(targets, plans) if isinstance(plan, Exception)]
    plans = [plan for plan in plans if not isinstance(plan, Exception) and plan[1]]
    if not plans and not broken:
        raise ValueError(
            f"No run has the site {listing(sites)}. List the sites with --dry-run."
            if sites
            else f"None of the {len(targets)} runs has stimulation pulses. If their events name "
            "the site in an unusual column, give it with --site-column."
        )
    _warn_of([note for _, _, texts in plans for note in texts])
    results: dict[tuple[str, str | None], tuple[str, str | None]] = {
        (t.run.stem, name): ("to do" if row is None else "up to date", None)
        for t, rows, _ in plans
        for name, row in rows.items()
    }
    if not dry_run:
        _dataset.write_description(job.bids_dir, job.output_dir)
        for target, _, _ in plans:
            (_run_task.clear_run if target.run in outdated else _run_task.clear_stale)(target)
        tasks = [
            (target, name) for target, rows, _ in plans for name, row in rows.items() if row is None
        ]
        for (target, name), row in zip(
            tasks, _each(mapper, process_site, tasks, "Re-referencing", "site")
        ):
            error = (
                record_failure(target, name, row)["error"] if isinstance(row, Exception) else None
            )
            results[target.run.stem, name] = ("failed" if error else "done", error)
        gathered = _each(
            mapper, _run_task.finish_run, [(target,) for target, _, _ in plans], "Gathering", "run"
        )
        broken += [(plan[0], error) for plan, error in zip(plans, gathered) if error is not None]
    for target, error in broken:
        results[target.run.stem, None] = ("failed", job.explain(error))
        if not dry_run and (target.run not in outdated or target.fingerprint):
            with contextlib.suppress(OSError):
                _run_task.record_run_failure(target, job.explain(error))
    return [(*key, *value) for key, value in sorted(results.items(), key=lambda item: item[0][0])]
