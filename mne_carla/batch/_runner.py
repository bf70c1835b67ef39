"""Carry a batch run out: send its units of work to the workers, and collect how each ended."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from mne_carla._logging import listing, warn
from mne_carla._parameters import spelled
from mne_carla._progress import progress
from mne_carla.batch import _planning
from mne_carla.batch._disk import LESS, require_room
from mne_carla.batch._gathering import finish_run, record_run_failure
from mne_carla.batch._job import Job, RunJob, make_job
from mne_carla.batch._locking import locked
from mne_carla.batch._rebuilding import remember_source, require_rebuildable
from mne_carla.batch._review import kept_rows, refuse_typed_decisions
from mne_carla.batch._review_files import share_out, tell_of_review
from mne_carla.batch._site import process_site, record_failure
from mne_carla.batch._whole_run import process_run
from mne_carla.batch._workers import Mapper, workers
from mne_carla.batch.outputs._dataset import check_output, chosen_runs, write_description
from mne_carla.batch.outputs._epochs import Storage
from mne_carla.batch.outputs._older_formats import remove_old_work
from mne_carla.io._review import ReviewRow, read_review
from mne_carla.measures._base import RunMeasure

T = TypeVar("T")
_WHOLE_RUN = 200_000_000  # bytes that a task may hold before its sites are known


class Outcome(NamedTuple):
    """A row of the table that `run_batch` returns."""

    recording: str
    site: str | None
    status: str
    error: str | None = None


def process(settings: dict[str, Any], *, may_fork: bool = False) -> pd.DataFrame:
    """Do what `run_batch` describes.

    Only the command's own process ``may_fork``, and takes as many jobs as fit unless it is told.
    """
    job = make_job(settings)
    if not job.storage.epochs:
        require_rebuildable(job)
    runs = [RunJob(job, run) for run in chosen_runs(job.bids_dir, settings)]
    check_output(job.bids_dir, job.output_dir)
    files = {path: read_review(path) for path in job.review}
    for run in runs:  # a fault in an edited file is told before anything changes
        kept_rows(run.outputs)
        if not files:
            refuse_typed_decisions(run.outputs)
    with ExitStack() as stack:
        if not job.dry_run:
            stack.enter_context(locked(job.output_dir, [run.run.stem for run in runs]))
        if not job.overwrite:
            _planning.refuse_other_parameters(runs)
        n_jobs = settings.get("n_jobs") or (None if may_fork else 1)
        mapper = stack.enter_context(workers(n_jobs, job.scheduler, may_fork))
        if job.run_measure:
            return pd.DataFrame(_whole_runs(job, runs, mapper, job.run_measure))
        outcomes, needed = _sites(job, runs, mapper, files)
    table = pd.DataFrame(sorted(outcomes, key=lambda row: row.recording))
    table.attrs["bytes"] = needed
    return table


def _whole_runs(job: Job, runs: list[RunJob], mapper: Mapper, measure: RunMeasure) -> list[Outcome]:
    _begin(job)
    tasks, outcomes, notes = [partial(process_run, run, measure) for run in runs], [], []
    for run, result in zip(runs, _each(mapper, tasks, "Measuring", "run", _WHOLE_RUN)):
        if isinstance(result, Exception):
            outcomes.append(_failed(run, result))
        elif result is not None:
            outcomes.append(Outcome(run.run.stem, None, result[0]))
            notes += [f"{run.run.stem}: {note}" for note in result[1]]
    if not outcomes:
        raise ValueError(f"None of the {len(runs)} runs has a train in its events.tsv.")
    _warn_of(notes)
    return outcomes


def _sites(
    job: Job, runs: list[RunJob], mapper: Mapper, files: dict[Path, list[ReviewRow]]
) -> tuple[list[Outcome], int]:
    """Re-reference and measure each run's sites. Also give the bytes that this needs."""
    read = _each(
        mapper, [partial(_planning.plan_run, run) for run in runs], "Reading", "run", _WHOLE_RUN
    )
    failures = [(run, error) for run, error in zip(runs, read) if isinstance(error, Exception)]
    plans = [plan for plan in read if not isinstance(plan, Exception) and plan.sites]
    unknown = [site for site in job.site or () if not any(site in plan.matched for plan in plans)]
    absent = f"No run has the site {listing(unknown)}. List the sites with {spelled('dry_run')}."
    if not plans and not failures:
        column = job.options.site_column
        advice = "If their events name the site in an unusual column, give it with --site-column."
        if column:
            advice = f"Check that their events have the column {listing(np.ravel(column))}."
        none = f"None of the {len(runs)} runs has stimulation pulses. {advice}"
        raise ValueError(absent if job.site and not column else none)
    if plans and unknown:
        warn(absent)
    _warn_of([note for plan in plans for note in plan.notes])
    needed, ended = sum(plan.n_bytes for plan in plans), {}
    rows = [row for own in files.values() for row in own]
    reviews, lost = share_out(rows, {plan.run: plan.current + plan.sites for plan in plans})
    reviewed = {}
    if not job.dry_run:
        require_room(job.output_dir, needed, LESS if job.storage.epochs else "")
        _begin(job)
        ended = _process_sites(plans, mapper)
        tasks = [partial(finish_run, plan.run, reviews.get(plan.run.run.stem)) for plan in plans]
        for plan, result in zip(plans, _each(mapper, tasks, "Gathering", "run", _largest(plans))):
            if isinstance(result, Exception):
                failures.append((plan.run, result))
            else:
                reviewed[plan.run.run.stem] = result
    tell_of_review(files, lost, reviewed)
    outcomes = []
    for plan in plans:
        for site in plan.sites:
            status = "to do" if site in plan.todo else "up to date"
            key = plan.run.run.stem, site
            outcomes.append(ended.get(key, Outcome(*key, status)))
    return outcomes + [_failed(run, error) for run, error in failures], needed


def _largest(plans: list[_planning.RunPlan]) -> int:
    return max((plan.site_bytes for plan in plans), default=0)


def _begin(job: Job) -> None:
    if not job.dry_run:
        remove_old_work(job.output_dir)
        write_description(job.bids_dir, job.output_dir, job.tables)


def _process_sites(plans: list[_planning.RunPlan], mapper: Mapper) -> dict[Any, Outcome]:
    for plan in plans:
        if plan.anew:
            _planning.clear_run(plan.run)
        _planning.clear_stale(plan.run, plan.current)
        if plan.run.job.storage != Storage():
            remember_source(plan.run)
    units, ended = [(plan.run, site) for plan in plans for site in plan.todo], {}
    tasks = [partial(process_site, run, site) for run, site in units]
    for (run, site), error in zip(
        units, _each(mapper, tasks, "Re-referencing", "site", _largest(plans))
    ):
        if reason := None if error is None else run.job.explain(error):
            record_failure(run, site, reason)
        status = "failed" if reason else "done"
        ended[run.run.stem, site] = Outcome(run.run.stem, site, status, reason)
    return ended


def _failed(run: RunJob, error: Exception) -> Outcome:
    """Note a run's failure, unless that would change results of other parameters."""
    reason = run.job.explain(error)
    if not run.job.dry_run and _planning.other_parameters(run) is None:
        with suppress(OSError):
            record_run_failure(run, reason)
    return Outcome(run.run.stem, None, "failed", reason)


def _each(
    mapper: Mapper, tasks: Sequence[Callable[[], T]], label: str, unit: str, site_bytes: int
) -> list[T | Exception]:
    """Run tasks, and give each one's result or exception in their order."""
    ended = dict(progress(mapper(tasks, site_bytes), len(tasks), label, unit))
    return [ended[k] for k in range(len(tasks))]


def _warn_of(notes: list[str]) -> None:
    for note in notes[:5]:
        warn(note)
    if len(notes) > 5:
        warn(f"{len(notes) - 5} more warnings are in the runs' sidecars.")
