"""The participant level, step by step: plan, withdraw, process the sites, and gather them."""

from collections.abc import Collection, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from mne.utils import logger

from mne_carla._files import locked, remove, require_room
from mne_carla._logging import listing, warn
from mne_carla._notices import Notice, Worded, collect_notices, grouped, tell, with_checks, word
from mne_carla._parameters import advice, spelled
from mne_carla.batch import _replacing
from mne_carla.batch._cache import FIT
from mne_carla.batch._gathering import (
    event_columns,
    finish_run,
    record_run_failure,
    write_notices,
    write_summary,
)
from mne_carla.batch._job import Job, make_jobs, review_files
from mne_carla.batch._planning import STORE_LESS, Plan, plan_run
from mne_carla.batch._rebuilding import remember_source, require_rebuildable
from mne_carla.batch._record import Failure, all_hold
from mne_carla.batch._replacing import GATHERED, TABLES
from mne_carla.batch._review import (
    keep_before_replacing,
    refuse_typed_decisions,
    rows_for,
    share_out,
    tell_of_review,
)
from mne_carla.batch._site import process_site
from mne_carla.batch._workers import Mapper, workers
from mne_carla.batch.outputs._dataset import check_output, chosen_runs, write_description
from mne_carla.batch.outputs._names import RECORD, RunOutputs, find_recordings, group_path
from mne_carla.batch.outputs._older_formats import remove_old_work
from mne_carla.conversion._findings import open_notices
from mne_carla.core.tables import describe, make_table
from mne_carla.io._pulses import is_stimulation
from mne_carla.io._review import ReviewRow, read_review
from mne_carla.io.bids._run import Run, list_runs
from mne_carla.measures._base import RunMeasure, Summary

_RUN_BYTES = 200_000_000  # that a task may hold before its sites are known
_MAX_WARNINGS = 20


def _process_run(job: Job, measure: RunMeasure) -> tuple[str, list[Notice]] | None:
    """Write a run's tables and report. Give its status and notices; None without stimulation."""
    reader = job.settings.reader
    if not job.run.candidates("events.tsv") or not is_stimulation(job.run, reader.site_column):
        return None
    if _is_up_to_date(job := job.surveyed()):
        return "up to date", []
    if job.dry_run:
        return "to do", []

    with collect_notices() as raised:
        found = measure.analyse(job.run, reader, job.password, job.reference)
    raised = open_notices(job.run, reader, trains=True) + raised
    notices = with_checks((notice.storable(job.scrub) for notice in raised), job.checked)
    makers: dict[str, Any] = {TABLES: (None, partial(_write_tables, job, measure, found, notices))}
    if job.report:
        makers["report"] = None, lambda: write_summary(job, notices, found.draw())
    job = _replacing.withdraw(job, GATHERED, [*job.outputs.files("epochs"), *job.cache.files()])
    _replacing.finish(_replacing.write(job, makers), {})
    return "done", notices


def _is_up_to_date(job: Job) -> bool:
    record = job.record
    if record is None or not record.finished or record.failures:
        return False
    if job.report and "report" not in record.keys:
        return False
    is_same = record.key == job.key and record.checked == job.checked
    return is_same and all_hold(job.outputs.folder, record.stamps)


def _write_tables(job: Job, measure: RunMeasure, found: Summary, notices: list[Notice]) -> None:
    for name, table in found.tables.items():
        others = event_columns(table, measure.tables[name])
        numeric = [key for key, column in others.items() if column.dtype == "float64"]
        columns = measure.tables[name] | others
        about = describe(columns) | {"NumericEventColumns": numeric} | found.about
        job.write_table(name, make_table(table, columns), about)
    write_notices(job, notices)


@dataclass(frozen=True)
class Row:
    """How a site ended, or a whole run. ``title`` is the site's name for a reader."""

    job: Job
    site: str | None
    status: str
    title: str = "the run"
    failure: Failure | None = None


@dataclass(eq=False)
class Outcome:
    """How a command ended. ``told`` has the runs and subjects of the notices that it warned of."""

    rows: list[Row] = field(default_factory=list)
    n_bytes: int | None = None
    told: set[tuple[str, Any]] = field(default_factory=set)

    def table(self) -> pd.DataFrame:
        """Give what `run_batch` returns."""
        rows = [
            (r.job.run.stem, r.site, r.status, r.failure and r.failure.reason) for r in self.rows
        ]
        rows.sort(key=lambda row: row[0])
        table = pd.DataFrame(rows, columns=["recording", "site", "status", "error"])
        if self.n_bytes is not None:
            table.attrs["bytes"] = self.n_bytes
        return table

    def tell(self, found: Sequence[tuple[Job, Sequence[Notice]]]) -> None:
        """Warn of those of some runs' notices that are open, and that were not told yet."""
        texts = []
        for job, notices in found:
            name = job.run.stem
            unchecked = [n for n in with_checks(notices, job.checked) if not n.checked]
            for group in grouped(n for n in unchecked if (name, n.subject) not in self.told):
                run = f"{name}: " if len(found) > 1 else ""
                texts.append(Worded.of(run + word(group), group))
                if len(texts) <= _MAX_WARNINGS:
                    self.told |= {(name, notice.subject) for notice in group}
        for text in texts[:_MAX_WARNINGS]:
            warn(text)
        if more := len(texts[_MAX_WARNINGS:]):
            warn(f"{more} more warnings are in the runs' *_notices.tsv.")


def process(
    stated: dict[str, Any],
    defaults: dict[str, Any] | None = None,
    *,
    may_fork: bool = False,
    told: Collection[tuple[str, Any]] = (),
) -> Outcome:
    """Do what `run_batch` describes, with those of its keywords that were ``stated``.

    Only the command's own process ``may_fork``, and takes as many jobs as fit unless it is told.
    """
    bids_dir, root = (Path(stated[key]).resolve() for key in ("bids_dir", "output_dir"))
    files = {path: read_review(path) for path in review_files(stated)}
    review = [row for rows in files.values() for row in rows]
    runs = _reviewed_runs(chosen_runs(bids_dir, stated), review, root, stated)
    check_output(bids_dir, root)
    outcome, had_group = Outcome(told={*told}), group_path(root, "sites").exists()
    with ExitStack() as stack:
        if not stated.get("dry_run"):
            stack.enter_context(locked(root, [run.stem for run in runs]))
        jobs = make_jobs(stated, runs, defaults or {})
        meant = rows_for(jobs, review)
        for job in jobs:  # a fault in an edited file is told before anything changes
            refuse_typed_decisions(job, meant[job.run.stem])
            if not job.settings.storage.epochs:
                require_rebuildable(job)
        n_jobs = stated.get("n_jobs") or (None if may_fork else 1)
        mapper = stack.enter_context(workers(n_jobs, stated.get("scheduler"), may_fork))
        stack.callback(_tell_of_group, root, had_group)
        _warn_of_orphans(bids_dir, root, withdraw=not stated.get("dry_run"))
        if whole := [job for job in jobs if job.settings.run_measure]:
            _whole_runs(whole, mapper, outcome)
        if others := [job for job in jobs if not job.settings.run_measure]:
            _sites(others, mapper, files, meant, outcome)
    return outcome


def _reviewed_runs(
    runs: list[Run], review: Sequence[ReviewRow], root: Path, stated: dict[str, Any]
) -> list[Run]:
    """Leave alone the runs that a review is not for, if it is for any that has results."""
    named = [run for run in runs if any(row.is_for(run.stem) for row in review)]
    has_results = any(RunOutputs.of(root, run.stem).has_results() for run in named)
    return named if has_results and not stated.get("overwrite") else runs


def _warn_of_orphans(bids_dir: Path, root: Path, *, withdraw: bool) -> None:
    """Warn of results whose run has left the dataset."""
    if orphans := sorted({*find_recordings(root)} - {run.stem for run in list_runs(bids_dir)}):
        tell("run_left_dataset", runs=orphans)
        if withdraw and not _replacing.pooled_runs(root).isdisjoint(orphans):
            _replacing.withdraw_group(root)


def _tell_of_group(root: Path, had_group: bool) -> None:
    if had_group and not group_path(root, "sites").exists():
        again = advice("Call run_group again.", "Run the group level again.")
        logger.warning(f"The group's tables and report were out of date, and are deleted. {again}")


def _whole_runs(jobs: list[Job], mapper: Mapper, outcome: Outcome) -> None:
    _begin(jobs)
    tasks = [partial(_process_run, job, m) for job in jobs if (m := job.settings.run_measure)]
    notices = []
    for job, result in zip(jobs, mapper(tasks, "Measuring", "run", _RUN_BYTES)):
        if isinstance(result, Failure):
            outcome.rows.append(_failed(job, result))
        elif result is not None:
            outcome.rows.append(Row(job, None, result[0]))
            notices.append((job, result[1]))
    if not outcome.rows:
        raise ValueError(f"None of the {len(jobs)} runs has a train in its events.tsv.")
    outcome.tell(notices)


def _sites(
    jobs: list[Job],
    mapper: Mapper,
    files: dict[Path, list[ReviewRow]],
    meant: dict[str, list[ReviewRow]],
    outcome: Outcome,
) -> None:
    """Re-reference and measure each run's sites. ``meant`` has the rows that may be for each."""
    reading = [partial(plan_run, job, meant[job.run.stem]) for job in jobs]
    read = mapper(reading, "Reading", "run", _RUN_BYTES)
    failed = [(job, own) for job, own in zip(jobs, read) if isinstance(own, Failure)]
    plans = [plan for plan in read if isinstance(plan, Plan) and plan.sites]
    _require_work(jobs, plans, bool(failed or outcome.rows))
    outcome.tell([(plan.job, plan.notices) for plan in plans])
    outcome.n_bytes = sum(plan.n_bytes for plan in plans)
    rows = [row for own in files.values() for row in own]
    excluding = {plan.job.run.stem: plan.excluding for plan in plans}
    sites = {plan.job: plan.current + plan.sites for plan in plans}
    reviews, lost = share_out(rows, meant, sites, excluding)
    reviewed: list[tuple[Any, ...]] = []  # each job, and what `finish_run` gave
    if not jobs[0].dry_run:
        remedy = STORE_LESS if jobs[0].settings.storage.epochs else ""
        require_room(jobs[0].output_dir, outcome.n_bytes, remedy)
        _begin([*(plan.job for plan in plans), *(job for job, _ in failed)] or jobs)
        for plan in read:
            if isinstance(plan, Plan) and not plan.titles and plan.job.record:
                _forget_failure(plan.job)
        for plan in plans:
            plan.review = reviews.get(plan.job.run.stem, [])
            _withdraw_stale(plan)
        site_bytes = max((plan.site_bytes for plan in plans), default=0)
        _process_sites(plans, mapper, site_bytes)
        tasks = [partial(finish_run, plan) for plan in plans]
        for plan, result in zip(plans, mapper(tasks, "Gathering", "run", site_bytes)):
            if isinstance(result, Failure):
                failed.append((plan.job, result))
            else:
                reviewed.append((plan.job, *result))
    tell_of_review(files, lost, {job: own for job, own, _ in reviewed})
    outcome.tell([(job, own.notices(job.exclusions)) for job, own, _ in reviewed])
    for plan in plans:
        for site in plan.sites:
            failure = plan.failures.get(site)
            done = "to do" if plan.job.dry_run else "failed" if failure else "done"
            status = done if site in plan.todo else "up to date"
            outcome.rows.append(Row(plan.job, site, status, plan.titles[site], failure))
    outcome.rows += [Row(job, None, "failed", failure=own) for job, _, own in reviewed if own]
    outcome.rows += [_failed(job, failure) for job, failure in failed]


def _require_work(jobs: list[Job], plans: list[Plan], has_other_work: bool) -> None:
    """Say if there is no stimulation, or no site of some name."""
    asked, column = jobs[0].site or (), jobs[0].settings.reader.site_column
    unknown = [site for site in asked if not any(site in plan.matched for plan in plans)]
    absent = f"No run has the site {listing(unknown)}. List the sites with {spelled('dry_run')}."
    if not plans and not has_other_work:
        remedy = "If their events name the site in an unusual column, give it with --site-column."
        if column:
            remedy = f"Check that their events have the column {listing(np.ravel(column))}."
        none = f"None of the {len(jobs)} runs has stimulation pulses. {remedy}"
        raise ValueError(absent if asked and not column else none)
    if plans and unknown:
        warn(absent)


def _begin(jobs: list[Job]) -> None:
    """Make the output a dataset, and keep what a user has typed in it."""
    if not (first := jobs[0]).dry_run:
        remove_old_work(first.output_dir)
        write_description(first.bids_dir, first.output_dir, first.tables)
        for job in jobs:
            _replacing.keep_edits(job)
            remember_source(job)


def _forget_failure(job: Job) -> None:
    """Delete the failure of a run that has turned out not to be one of stimulation."""
    _replacing.keep_edits(job)
    _replacing.withdraw(job, GATHERED)
    remove([job.outputs.path(RECORD)])


def _withdraw_stale(plan: Plan) -> None:
    """If any site's signals are to change, delete its files and all that gathers them."""
    job = plan.job

    def files(site: str | None) -> set[Path]:
        return {*job.cache.files(site), *job.outputs.files("epochs", site=site)}

    stale = files(None).difference(*map(files, plan.current))
    if stale or any(FIT in needs for needs in plan.todo.values()):
        keep_before_replacing(job, plan.review)
        plan.job = _replacing.withdraw(job, GATHERED, sorted(stale))


def _process_sites(plans: list[Plan], mapper: Mapper, site_bytes: int) -> None:
    """Make what the sites lack, and note those that fail in their plans."""
    sites = [(plan, site) for plan in plans for site in plan.todo]
    tasks = [partial(process_site, plan.job, site, plan.todo[site]) for plan, site in sites]
    for (plan, site), failure in zip(sites, mapper(tasks, "Re-referencing", "site", site_bytes)):
        if failure is not None:
            plan.failures[site] = failure.scrubbed(plan.job.scrub)


def _failed(job: Job, failure: Failure) -> Row:
    """Note a run's failure, unless that would change results of other parameters."""
    failure = failure.scrubbed(job.scrub)
    if not job.dry_run and not (job.replaces_others and job.outputs.has_results()):
        with suppress(OSError):
            record_run_failure(job, failure)
    return Row(job, None, "failed", failure=failure)
