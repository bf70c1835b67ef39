"""Before a run's sites are worked on: what there is to do, and what must go."""

import json
import shutil
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from mne_carla._files import SCRATCH
from mne_carla.batch._disk import bytes_needed
from mne_carla.batch._job import Target, fingerprint, stored_parameters
from mne_carla.batch._records import Record, fit_path, mean_path, recover_site_records
from mne_carla.batch._site import remove_site
from mne_carla.batch._source import Source, open_source
from mne_carla.batch.outputs._fif import is_whole, require_storable
from mne_carla.core.names import site_name
from mne_carla.core.sites import recorded_layout
from mne_carla.io._assemble import NoPulsesError
from mne_carla.io._pulses import read_stim_events
from mne_carla.reference._per_site import SiteAverage


@dataclass(frozen=True)
class RunPlan:
    """The sites that a run is to have, those still to do, and the reader's warnings."""

    target: Target
    sites: list[str] = field(default_factory=list)
    todo: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    matched: frozenset[str] = frozenset()  # those of the wanted sites that it has
    n_bytes: int = 0  # that the work adds to the disk


def is_stimulation(target: Target) -> bool:
    """Tell from the sidecars whether a run may have pulses, so that the others stay unopened."""
    run, options = target.run, target.job.options
    if (table := run.table("events")) is not None:
        column = options.site_column
        if column is not None and not table.find(*np.ravel(column).tolist()):
            return False
        return len(read_stim_events(run, site_column=column)) > 0
    marked = run.sidecar("ieeg").get("electricalstimulation")
    has_signal = any(path.suffix != ".json" for path in run.folder.glob(f"{run.stem}_ieeg.*"))
    return marked is True or (marked is None and has_signal)


def plan_run(target: Target, wanted: Sequence[str] | None) -> RunPlan:
    """Plan the wanted sites, and those whose results would otherwise be lost for being stale."""
    records = recover_site_records(target)
    try:
        if not is_stimulation(target):
            raise NoPulsesError
        target = replace(target, fingerprint=fingerprint(target.job, target.run))
        source = open_source(target)
    except NoPulsesError:
        if records:
            if (table := target.run.table("events")) and (column := target.job.options.site_column):
                list(map(table.require, np.ravel(column).tolist()))
            raise ValueError(
                "The run has results, but no longer any pulse in its events."
            ) from None
        return RunPlan(target)
    require_storable(source.epochs.ch_names)
    names, matched = list(source.sites), set[str]()
    other = other_parameters(target) is not None  # all of the run's results are then deleted
    lost = {name for name, record in records.items() if other or not _can_gather(target, record)}
    if wanted is not None:
        layout = recorded_layout(source.epochs.info)
        chosen = set[str]()
        for asked in wanted:
            spelled = {asked, site_name(layout.spell(asked))}
            if found := {name for name in names if spelled & {name, name.partition("/")[0]}}:
                chosen |= found
                matched.add(asked)
        # A run's table of detections has one smallest amplitude.
        stale = lost | {
            name
            for name, record in records.items()
            if not (record.is_current(target) and record.detects_alike(target))
        }
        names = [name for name in names if chosen and name in chosen | stale]
    anew = bool(names) and other
    if anew:
        _try_reference(source, names)
    step = target.job.storage.step(source.epochs.info["sfreq"])
    done = {
        name
        for name, record in records.items()
        if record.is_finished(target) and record.step == step and name not in lost
    }
    todo = [name for name in names if name not in done]
    size = bytes_needed(target, source, todo, anew) if names else 0
    return RunPlan(target, names, todo, source.notes, frozenset(matched), size)


def _can_gather(target: Target, record: Record) -> bool:
    """Tell whether a site that has outputs still has the work files that the run's are made of."""
    site = str(record.site)
    fit = fit_path(target, site)
    has_fit = not isinstance(target.job.reference, SiteAverage) or zipfile.is_zipfile(fit)
    has_mean = record.step == 1 or is_whole(mean_path(target, site))
    return not record.files or (has_fit and has_mean)


def _try_reference(source: Source, names: list[str]) -> None:
    """Require that new parameters work at some site, before the old results are deleted."""
    for name in names:
        try:
            clone(source.reference).fit_transform(
                source.epochs[source.sites[name].trials].load_data()
            )
        except ValueError as error:
            if name == names[-1]:
                raise ValueError(
                    f"The earlier results are kept, since every site fails: {error}"
                ) from None
        else:
            return


def other_parameters(target: Target) -> dict[str, Any] | None:
    """Give the parameters of the run's results, if they are not this job's.

    If a sidecar cannot be read, they are only its name, under ``damaged``.
    """
    paths = [
        path for path in target.outputs() if path.name.endswith(("_epo.json", "_responses.json"))
    ]
    for path in paths:
        try:
            stored = stored_parameters(json.loads(path.read_text(encoding="utf-8")))
        except (ValueError, KeyError, TypeError):
            stored = {"damaged": path.name}
        if stored != target.job.parameters:
            return stored
    return None


def clear_run(target: Target) -> None:
    """Delete all that was made of a run."""
    shutil.rmtree(target.work, ignore_errors=True)
    for path in sorted(target.outputs(), key=lambda path: path.suffix == ".json"):
        path.unlink()


def clear_stale(target: Target, sites: Sequence[str]) -> None:
    """Delete what was made of other inputs, and what a killed process left half written."""
    for name, record in recover_site_records(target).items():
        if not record.is_current(target):
            remove_site(target, name)
            measures = [extra for extra in record.extras if extra != "report"]
            if name in sites and measures:  # so that they are made again
                smallest = record.min_amplitude
                Record.of(target, name, extras=measures, min_amplitude=smallest).write(target)
    for folder in target.work.glob(f"{SCRATCH}*"):
        shutil.rmtree(folder, ignore_errors=True)
