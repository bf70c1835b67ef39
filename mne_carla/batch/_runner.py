"""The participant level, step by step: plan, withdraw, process the sites, and gather them."""

from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from mne.utils import logger

from mne_carla._files import locked, remove, require_room
from mne_carla._logging import listing, warn
from mne_carla._notices import Notice, Worded, collect_notices, grouped, tell, with_checks, word
from mne_carla._parameters import advice, spelled
from mne_carla._progress import progress
from mne_carla.batch import _replacing
from mne_carla.batch._cache import FIT
from mne_carla.batch._gathering import finish_run, record_run_failure, write_notices, write_summary
from mne_carla.batch._job import Job, make_jobs, review_files
from mne_carla.batch._planning import LESS, Plan, plan_run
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
from mne_carla.core.columns import Column
from mne_carla.core.tables import describe, make_table, write_tsv
from mne_carla.io._pulses import is_stimulation
from mne_carla.io._review import ReviewRow, read_review
from mne_carla.io.bids._run import Run, list_runs
from mne_carla.measures._base import RunMeasure, Summary

T = TypeVar("T")
_WHOLE_RUN = 200_000_000  # bytes that a task may hold before its sites are known
_MOST_WARNINGS = 20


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
    _replacing.finish(_replacing.write(job, makers, makers), {})
    return "done", notices


def _is_up_to_date(job: Job) -> bool:
    record = job.record
    if record is None or not record.finished or record.failures:
        return False
    has_all = all_hold(job.outputs.folder, record.stamps) and (
        "report" in record.keys or not job.report
    )
    return has_all and (record.key, record.checked) == (job.key, job.checked)


def _write_tables(job: Job, measure: RunMeasure, found: Summary, notices: list[Notice]) -> None:
    for name, table in found.tables.items():
        others = [key for key in table if key not in measure.tables[name]]
        numeric = [key for key in others if table[key].dtype.kind in "if"]
        columns = measure.tables[name] | {
            key: Column("float64" if key in numeric else "string", "As in the source's events.")
            for key in others
        }
        path = job.outputs.path(name)
        job.write_sidecar(path, describe(columns) | {"NumericEventColumns": numeric} | found.about)
        write_tsv(path, make_table(table, columns), job.outputs.work)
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
            name, unchecked = (
                job.run.stem,
                [n for n in with_checks(notices, job.checked) if not n.checked],
            )
            for group in grouped(n for n in unchecked if (name, n.subject) not in self.told):
                run = f"{name}: " if len(found) > 1 else ""
                texts.append(Worded.of(run + word(group), group))
                if len(texts) <= _MOST_WARNINGS:
                    self.told |= {(name, notice.subject) for notice in group}
        for text in texts[:_MOST_WARNINGS]:
            warn(text)
        if more := len(texts[_MOST_WARNINGS:]):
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
    runs = _concerned(chosen_runs(bids_dir, stated), review, root, stated)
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
        _notice_strays(bids_dir, root, withdraw=not stated.get("dry_run"))
        if whole := [job for job in jobs if job.settings.run_measure]:
            _whole_runs(whole, mapper, outcome)
        if others := [job for job in jobs if not job.settings.run_measure]:
            _sites(others, mapper, files, meant, outcome)
    return outcome


def _concerned(
    runs: list[Run], review: Sequence[ReviewRow], root: Path, stated: dict[str, Any]
) -> list[Run]:
    """Leave alone the runs that a review is not for, if it is for any that has results."""
    named = [run for run in runs if any(row.is_for(run.stem) for row in review)]
    has_results = any(RunOutputs.of(root, run.stem).has_results() for run in named)
    return named if has_results and not stated.get("overwrite") else runs


def _notice_strays(bids_dir: Path, root: Path, *, withdraw: bool) -> None:
    """Warn of results whose run has left the dataset."""
    if strays := sorted({*find_recordings(root)} - {run.stem for run in list_runs(bids_dir)}):
        tell("run_left_dataset", runs=strays)
        if withdraw and not _replacing.pooled_runs(root).isdisjoint(strays):
            _replacing.withdraw_group(root)


def _tell_of_group(root: Path, had_group: bool) -> None:
    if had_group and not group_path(root, "sites").exists():
        again = advice("Call run_group again.", "Run the group level again.")
        logger.warning(f"The group's tables and report were out of date, and are deleted. {again}")


def _whole_runs(jobs: list[Job], mapper: Mapper, outcome: Outcome) -> None:
    _begin(jobs)
    tasks = [partial(_process_run, job, m) for job in jobs if (m := job.settings.run_measure)]
    notices = []
    for job, result in zip(jobs, _each(mapper, tasks, "Measuring", "run", _WHOLE_RUN)):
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
    read = _each(mapper, reading, "Reading", "run", _WHOLE_RUN)
    failed = [(job, own) for job, own in zip(jobs, read) if isinstance(own, Failure)]
    plans = [plan for plan in read if isinstance(plan, Plan) and plan.sites]
    _require_work(jobs, plans, bool(failed or outcome.rows))
    outcome.tell([(plan.job, plan.notices) for plan in plans])
    outcome.n_bytes = sum(plan.n_bytes for plan in plans)
    rows = [row for own in files.values() for row in own]
    excluding = {plan.job.run.stem: plan.excluding for plan in plans}
    sites = {plan.job: plan.current + plan.sites for plan in plans}
    reviews, lost = share_out(rows, meant, sites, excluding)
    failures: dict[str, dict[str, Failure]] = {plan.job.run.stem: {} for plan in plans}
    reviewed = []
    if not jobs[0].dry_run:
        less = LESS if jobs[0].settings.storage.epochs else ""
        require_room(jobs[0].output_dir, outcome.n_bytes, less)
        _begin([*(plan.job for plan in plans), *(job for job, _ in failed)] or jobs)
        _forget_failures(plan for plan in read if isinstance(plan, Plan) and not plan.titles)
        plans = [_withdraw(plan, reviews.get(plan.job.run.stem, [])) for plan in plans]
        _process_sites(plans, mapper, failures)
        tasks = [
            partial(finish_run, plan.job, reviews.get(name, []), failures[name], plan.excluding)
            for plan, name in zip(plans, failures)
        ]
        for plan, result in zip(plans, _each(mapper, tasks, "Gathering", "run", _largest(plans))):
            if isinstance(result, Failure):
                failed.append((plan.job, result))
            else:
                reviewed.append((plan.job, *result))
    tell_of_review(files, lost, {job: own for job, own, _ in reviewed})
    outcome.tell([(job, own.notices(job.exclusions)) for job, own, _ in reviewed])
    for plan in plans:
        for site in plan.sites:
            failure = failures[plan.job.run.stem].get(site)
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


def _largest(plans: list[Plan]) -> int:
    return max((plan.site_bytes for plan in plans), default=0)


def _begin(jobs: list[Job]) -> None:
    """Make the output a dataset, and keep what a user has typed in it."""
    if not (first := jobs[0]).dry_run:
        remove_old_work(first.output_dir)
        write_description(first.bids_dir, first.output_dir, first.tables)
        for job in jobs:
            _replacing.keep_edits(job)
            remember_source(job)


def _forget_failures(plans: Iterable[Plan]) -> None:
    """Delete the failure of each run that has turned out not to be one of stimulation."""
    for job in [plan.job for plan in plans if plan.job.record]:
        _replacing.keep_edits(job)
        _replacing.withdraw(job, _replacing.GATHERED)
        remove([job.outputs.path(RECORD)])


def _withdraw(plan: Plan, review: Sequence[ReviewRow]) -> Plan:
    """If any site's signals are to change, delete its files and all that gathers them."""
    job = plan.job

    def files(site: str | None) -> set[Path]:
        return {*job.cache.files(site), *job.outputs.files("epochs", site=site)}

    stale = files(None).difference(*map(files, plan.current))
    if not (stale or any(FIT in needs for needs in plan.todo.values())):
        return plan
    keep_before_replacing(job, review)
    return replace(plan, job=_replacing.withdraw(job, _replacing.GATHERED, sorted(stale)))


def _process_sites(
    plans: list[Plan], mapper: Mapper, failures: dict[str, dict[str, Failure]]
) -> None:
    """Make what the sites lack, and add those that fail to their runs' ``failures``."""
    units = [(plan.job, site, needs) for plan in plans for site, needs in plan.todo.items()]
    tasks = [partial(process_site, *unit) for unit in units]
    ended = _each(mapper, tasks, "Re-referencing", "site", _largest(plans))
    for (job, site, _), failure in zip(units, ended):
        if failure is not None:
            failures[job.run.stem][site] = failure.scrubbed(job.scrub)


def _failed(job: Job, failure: Failure) -> Row:
    """Note a run's failure, unless that would change results of other parameters."""
    failure = failure.scrubbed(job.scrub)
    if not job.dry_run and not (job.replaces_others and job.outputs.has_results()):
        with suppress(OSError):
            record_run_failure(job, failure)
    return Row(job, None, "failed", failure=failure)


def _each(
    mapper: Mapper, tasks: Sequence[Callable[[], T]], label: str, unit: str, site_bytes: int
) -> list[T | Failure]:
    """Run tasks, and give each one's result or failure in their order."""
    ended = dict(progress(mapper(tasks, site_bytes), len(tasks), label, unit))
    return [ended[k] for k in range(len(tasks))]
