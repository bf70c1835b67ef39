"""Before a run's sites are worked on: what there is to do, and what must go."""

import shutil
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.base import clone

from mne_carla._files import remove
from mne_carla._logging import listing
from mne_carla.batch._disk import bytes_needed
from mne_carla.batch._job import RunJob
from mne_carla.batch._site import ERROR, FIT, lacking, stored_results
from mne_carla.batch._source import Source, open_source
from mne_carla.batch.outputs._epochs import require_storable
from mne_carla.batch.outputs._older_formats import read_sidecar
from mne_carla.core.names import site_name
from mne_carla.core.sites import recorded_layout
from mne_carla.io._assemble import NoPulsesError
from mne_carla.io._pulses import read_stim_events


@dataclass(frozen=True)
class RunPlan:
    """The sites that a run is to have, those still to do, and the reader's warnings."""

    run: RunJob
    sites: list[str] = field(default_factory=list)
    todo: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    matched: frozenset[str] = frozenset()  # those of the job's sites that it has
    n_bytes: int = 0  # that the work adds to the disk
    anew: bool = False  # whether all of its results go first, being of other parameters
    current: list[str] = field(default_factory=list)  # the sites whose files stay
    site_bytes: int = 0  # of its largest site's epochs in memory


def is_stimulation(task: RunJob) -> bool:
    """Tell from the sidecars whether a run may have pulses, so that the others stay unopened."""
    run, column = task.run, task.job.options.site_column
    if (table := run.table("events")) is not None:
        if column is not None and not table.find(*np.ravel(column).tolist()):
            return False
        return len(read_stim_events(run, site_column=column)) > 0
    marked = run.sidecar("ieeg").get("electricalstimulation")
    has_signal = any(path.suffix != ".json" for path in run.folder.glob(f"{run.stem}_ieeg.*"))
    return marked is True or (marked is None and has_signal)


def plan_run(run: RunJob) -> RunPlan:
    """Plan the job's sites, and those whose results would otherwise be lost for being stale."""
    job, anew = run.job, other_parameters(run) is not None
    try:
        if not is_stimulation(run):
            raise NoPulsesError
        source = open_source(run := run.surveyed(keep=not anew))
    except NoPulsesError:
        if not run.outputs.files("epochs"):
            return RunPlan(run)
        if (table := run.run.table("events")) and (column := job.options.site_column):
            list(map(table.require, np.ravel(column).tolist()))
        raise ValueError("The run has results, but no longer any pulse in its events.") from None
    require_storable(source.epochs.ch_names)
    for measure in job.measures:
        measure.check_signal(source.epochs.info)
    names, matched = list(source.sites), set[str]()
    if job.site is not None:
        layout, chosen = recorded_layout(source.epochs.info), set[str]()
        for asked in job.site:
            spelled = {asked, site_name(layout.spell(asked))}
            if found := {name for name in names if spelled & {name, name.partition("/")[0]}}:
                chosen |= found
                matched.add(asked)
        written = [name for name in names if run.outputs.files("epochs", site=name)]
        earlier = {*written, *run.cache.sites(FIT)}
        stale = {name for name in earlier if lacking(run, name, anew=anew)}
        names = [name for name in names if chosen and name in chosen | stale]
    if anew and names:
        _try_reference(source, names)
    step = job.storage.step(source.epochs.info["sfreq"])
    todo = [name for name in names if lacking(run, name, step, anew=anew)]
    size = bytes_needed(run, source, todo, anew) if names else 0
    current = [n for n in source.sites if stored_results(run, n) or run.cache.get(ERROR, n)]
    trials = max((len(source.sites[name].trials) for name in names), default=0)
    held = 8 * trials * len(source.epochs.ch_names) * len(source.epochs.times)
    return RunPlan(run, names, todo, source.notes, frozenset(matched), size, anew, current, held)


def _try_reference(source: Source, names: list[str]) -> None:
    """Require that new parameters work at some site, before the old results are deleted."""
    for name in names:
        try:
            epochs = source.epochs[source.sites[name].trials].load_data()
            clone(source.reference).fit_transform(epochs)
            return
        except ValueError as error:
            reason = error
    raise ValueError(f"The earlier results are kept, since every site fails: {reason}")


def other_parameters(run: RunJob) -> dict[str, Any] | None:
    """Give the parameters of the run's results, if they are not this job's.

    If a sidecar cannot be read, they are only its name, under ``damaged``.
    """
    whole = [name for kind in run.job.kinds if not kind.per_site for name in kind.tables]
    for path in [p for p in run.outputs.files("epochs", *whole) if p.suffix == ".json"]:
        try:
            stored = read_sidecar(path)["Parameters"]
        except (ValueError, KeyError, TypeError, AttributeError):
            stored = {"damaged": path.name}
        if stored != run.job.parameters:
            return stored
    return None


def refuse_other_parameters(runs: list[RunJob]) -> None:
    """Raise if results were made with other parameters, and say which."""
    job = runs[0].job
    others = {run.run.stem: stored for run in runs if (stored := other_parameters(run))}
    if damaged := [stored["damaged"] for stored in others.values() if "damaged" in stored]:
        raise FileExistsError(
            f"{listing(damaged, 3)} in {job.output_dir} cannot be read. Delete that, and run the "
            "same command again."
        )
    if others:
        old, new = (
            {k: v for k, v in p.items() if not isinstance(v, dict)} | p["params"] | p["reader"]
            for p in (next(iter(others.values())), job.parameters)
        )
        changed = [key for key in new if old.get(key) != new[key]]
        was = [f"{key} was {old.get(key)!r}" for key in changed]
        raise FileExistsError(
            f"{job.output_dir} has results of {listing(others, 3)} that were made with other "
            f"parameters ({was[0] if changed[:1] == ['method'] else listing(was, 3)}). Choose "
            "another output folder, or replace them with --overwrite."
        )


def clear_run(run: RunJob) -> None:
    """Delete all that was made of a run; the sidecars last, which say what that was."""
    shutil.rmtree(run.outputs.work, ignore_errors=True)
    remove(sorted(run.files(), key=lambda path: path.suffix == ".json"))


def clear_stale(run: RunJob, current: list[str]) -> None:
    """Delete the files of all other sites, which are of other inputs."""

    def files(site: str | None) -> set[Any]:
        return {*run.cache.files(site), *run.outputs.files("epochs", site=site)}

    remove(files(None).difference(*map(files, current)))
