"""Carry a batch run out: send its units of work to the workers, and collect how each ended."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import TypeVar

import numpy as np

from mne_carla._logging import listing, progress, warn
from mne_carla.batch import _planning
from mne_carla.batch._disk import LESS, require_room
from mne_carla.batch._forking import can_fork
from mne_carla.batch._gathering import finish_run, record_run_failure
from mne_carla.batch._job import Job, Target
from mne_carla.batch._process import lasting, reuse_memory
from mne_carla.batch._site import process_site, record_failure
from mne_carla.batch._trains import process_trains
from mne_carla.batch._workers import Mapper
from mne_carla.batch.outputs import _dataset
from mne_carla.batch.outputs._epochs import Storage
from mne_carla.batch.outputs._rebuilding import remember_source

T = TypeVar("T")


@dataclass(frozen=True)
class Outcome:
    """A row of the table that `run_batch` returns."""

    recording: str
    site: str | None
    status: str
    error: str | None = None


@dataclass(frozen=True)
class Runner:
    """Works on runs. ``outdated`` are the stems of those with results of other parameters."""

    job: Job
    mapper: Mapper
    outdated: frozenset[str]
    dry_run: bool

    def trains(self, targets: list[Target]) -> list[Outcome]:
        """Analyse each run's trains."""
        if not self.dry_run:
            _dataset.write_description(self.job.bids_dir, self.job.output_dir)
        tasks = [partial(process_trains, target, self.dry_run) for target in targets]
        outcomes, notes = [], []
        for target, result in zip(targets, self._each(tasks, "Trains", "run")):
            if isinstance(result, Exception):
                outcomes.append(self._failed(target, result))
            elif result is not None:
                outcomes.append(Outcome(target.run.stem, None, result.status))
                notes += [f"{target.run.stem}: {note}" for note in result.notes]
        if not outcomes:
            raise ValueError(f"None of the {len(targets)} runs has a train in its events.tsv.")
        _warn_of(notes)
        return outcomes

    def pulses(self, targets: list[Target], sites: list[str] | None) -> tuple[list[Outcome], int]:
        """Re-reference each run's sites, or only some. Also give the bytes that this needs."""
        tasks = [partial(_planning.plan_run, target, sites) for target in targets]
        read = self._each(tasks, "Reading", "run")
        plans = [plan for plan in read if not isinstance(plan, Exception) and plan.sites]
        unknown = [site for site in sites or () if not any(site in plan.matched for plan in plans)]
        absent = f"No run has the site {listing(unknown)}. List the sites with --dry-run."
        if not plans and not any(isinstance(plan, Exception) for plan in read):
            column = self.job.options.site_column
            advice = (
                f"Check that their events have the column {listing(np.ravel(column))}."
                if column
                else "If their events name the site in an unusual column, give it with "
                "--site-column."
            )
            none = f"None of the {len(targets)} runs has stimulation pulses. {advice}"
            raise ValueError(absent if sites and not column else none)
        if plans and unknown:
            warn(absent)
        _warn_of([note for plan in plans for note in plan.notes])
        outcomes = {
            (plan.target.run.stem, site): Outcome(
                plan.target.run.stem, site, "to do" if site in plan.todo else "up to date"
            )
            for plan in plans
            for site in plan.sites
        }
        failures, needed = [], sum(plan.n_bytes for plan in plans)
        if not self.dry_run:
            require_room(self.job.output_dir, needed, LESS * self.job.storage.epochs)
            outcomes |= {(done.recording, done.site or ""): done for done in self._sites(plans)}
            failures = self._gather([plan.target for plan in plans])
        failures += [self._failed(t, e) for t, e in zip(targets, read) if isinstance(e, Exception)]
        return sorted([*outcomes.values(), *failures], key=lambda row: row.recording), needed

    def _sites(self, plans: list[_planning.RunPlan]) -> list[Outcome]:
        _dataset.write_description(self.job.bids_dir, self.job.output_dir)
        for plan in plans:
            if plan.target.run.stem in self.outdated:
                _planning.clear_run(plan.target)
            else:
                _planning.clear_stale(plan.target, plan.sites)
            if self.job.storage != Storage():
                remember_source(plan.target)
        units = [(plan.target, site) for plan in plans for site in plan.todo]
        tasks = [partial(process_site, target, site) for target, site in units]
        reuse_memory()
        with lasting():  # before the workers start, so that they inherit it
            if tasks and self.job.report and can_fork():
                import_module("mne_carla.report._site")
        outcomes = []
        for (target, site), error in zip(units, self._each(tasks, "Re-referencing", "site")):
            reason = None if error is None else self.job.explain(error)
            if reason is not None:
                record_failure(target, site, reason)
            outcomes.append(Outcome(target.run.stem, site, "failed" if reason else "done", reason))
        return outcomes

    def _gather(self, targets: list[Target]) -> list[Outcome]:
        errors = self._each([partial(finish_run, t) for t in targets], "Gathering", "run")
        return [self._failed(t, error) for t, error in zip(targets, errors) if error is not None]

    def _failed(self, target: Target, error: Exception) -> Outcome:
        """Note a run's failure, unless that would change results of other parameters."""
        reason = self.job.explain(error)
        if not self.dry_run and _planning.other_parameters(target) is None:
            with contextlib.suppress(OSError):
                record_run_failure(target, reason)
        return Outcome(target.run.stem, None, "failed", reason)

    def _each(self, tasks: Sequence[Callable[[], T]], label: str, unit: str) -> list[T | Exception]:
        """Run tasks, and give each one's result or exception in their order."""
        ended = progress(self.mapper(tasks), len(tasks), label, unit)
        return [task.result for task in sorted(ended, key=lambda task: task.index)]


def _warn_of(notes: list[str]) -> None:
    for note in notes[:5]:
        warn(note)
    if len(notes) > 5:
        warn(f"{len(notes) - 5} more warnings are in the runs' sidecars.")
