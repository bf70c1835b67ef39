"""Before a run's sites are worked on: what there is to do, and the disk that it needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import mne
import numpy as np
import pandas as pd
from sklearn.base import clone

from mne_carla._notices import Notice
from mne_carla.batch._cache import FIT
from mne_carla.batch._job import Job
from mne_carla.batch._record import Failure
from mne_carla.batch._review import with_exclusions
from mne_carla.batch._site import Source, lacking, open_source, stored_results
from mne_carla.batch.outputs._epochs import require_storable
from mne_carla.batch.outputs._names import OUTPUTS
from mne_carla.core.conditions import bare_site, site_title
from mne_carla.core.names import site_name
from mne_carla.core.sites import recorded_layout
from mne_carla.io._assemble import NoPulsesError
from mne_carla.io._pulses import is_stimulation
from mne_carla.io._review import ReviewRow
from mne_carla.io.bids._write import bytes_of_signal

STORE_LESS = ", or store less with --epochs-rate or --no-epochs"
_SAMPLE_BYTES = 4
# What fits, tables and reports take for each site, each of its channels, its page, and the run.
_SITE_BYTES, _CHANNEL_BYTES, _PAGE_BYTES, _RUN_BYTES = 20e3, 2.5e3, 600e3, 1.5e6


def _bytes_needed(job: Job, source: Source, sites: Sequence[str]) -> int:
    """Estimate what working on some sites adds to a run's outputs, at the most."""
    outputs, trials = job.outputs, [len(source.sites[name].trials) for name in sites]
    needed = _bytes_of_sites(job, source.raw.info, trials)
    if job.settings.continuous and (sites or not outputs.path("signal").exists()):
        needed += bytes_of_signal(source.raw)
    freed = [path for name in sites for path in outputs.files("epochs", site=name)]
    if job.replaces_others:
        freed = outputs.files(*OUTPUTS, *job.tables)
    elif sites:
        freed += outputs.files("signal")
    return max(0, needed - sum(path.stat().st_size for path in freed))


def bytes_of_results(job: Job, raw: mne.io.BaseRaw, events: pd.DataFrame) -> int:
    """Estimate the results of a recording that is not converted yet, from `find_stim_events`."""
    counts = events["stim_site"][events["good"]].value_counts()
    trials = counts[counts >= job.settings.reader.min_trials].tolist()
    needed = _bytes_of_sites(job, raw.info, trials[: len(job.site)] if job.site else trials)
    return needed + bytes_of_signal(raw) if job.settings.continuous else needed


def _bytes_of_sites(job: Job, info: mne.Info, trials: Sequence[int]) -> int:
    """Estimate the results of sites that have these numbers of trials."""
    if not trials:
        return 0
    n_times = round((job.settings.reader.tmax - job.settings.reader.tmin) * info["sfreq"]) + 1
    trial, step = _SAMPLE_BYTES * info["nchan"] * n_times, job.settings.storage.step(info["sfreq"])
    # A site's mean is there twice: on its own, and among the run's.
    each = 2 * trial + _SITE_BYTES + _CHANNEL_BYTES * info["nchan"]
    if job.report:
        each += _PAGE_BYTES
    epochs = trial / step * sum(trials) if step else 0
    return int(len(trials) * each + _RUN_BYTES + epochs)


@dataclass
class Plan:
    """The sites that a command concerns in a run, those still to do, and the reading's notices."""

    job: Job
    sites: list[str] = field(default_factory=list)
    todo: dict[str, set[str]] = field(default_factory=dict)  # the entries that each site lacks
    current: list[str] = field(default_factory=list)  # the sites whose fits stay
    notices: list[Notice] = field(default_factory=list)
    titles: dict[str, str] = field(default_factory=dict)
    matched: frozenset[str] = frozenset()  # those of the job's sites that it has
    n_bytes: int = 0  # that the work adds to the disk
    site_bytes: int = 0  # of its largest site's epochs in memory
    excluding: list[ReviewRow] = field(default_factory=list)  # the rows that changed exclusions
    review: list[ReviewRow] = field(default_factory=list)  # the new decisions on its calls
    failures: dict[str, Failure] = field(default_factory=dict)  # of the sites that failed just now


def plan_run(job: Job, review: Sequence[ReviewRow]) -> Plan:
    """Plan the job's sites, and those whose results would otherwise not follow the settings."""
    column = job.settings.reader.site_column
    try:
        if not is_stimulation(job.run, column):
            raise NoPulsesError
        job, excluding = with_exclusions(job.surveyed(), review)
        source = open_source(job)
    except NoPulsesError:
        if job.record is None or not job.record.has_results:
            return Plan(job)
        if column and (table := job.run.table("events")):
            for name in np.ravel(column).tolist():
                table.require(name)
        raise ValueError("The run has results, but no longer any pulse in its events.") from None
    require_storable(source.epochs.ch_names)
    for measure in job.settings.measures:
        measure.check_signal(source.epochs.info)
    chosen, matched = _chosen(job, source)
    step = job.settings.storage.step(source.epochs.info["sfreq"])
    needs = {name: lacking(job, name, step) for name in chosen}
    for name in [name for name in source.sites if name not in chosen]:
        has_results = job.outputs.files("epochs", site=name) or job.cache.files(name)
        if chosen and has_results and (own := lacking(job, name)):
            needs[name] = own
    names = [name for name in source.sites if name in needs]
    todo = {name: needs[name] for name in names if needs[name]}
    if job.replaces_others and names:
        _try_reference(source, names)
    trials = max((len(source.sites[name].trials) for name in names), default=0)
    return Plan(
        job,
        sites=names,
        todo=todo,
        current=[n for n in source.sites if FIT not in needs.get(n, ()) and stored_results(job, n)],
        notices=source.notices,
        titles={name: site_title(name, site.condition) for name, site in source.sites.items()},
        matched=matched,
        n_bytes=_bytes_needed(job, source, list(todo)) if names else 0,
        site_bytes=8 * trials * len(source.epochs.ch_names) * len(source.epochs.times),
        excluding=excluding,
    )


def _chosen(job: Job, source: Source) -> tuple[set[str], frozenset[str]]:
    """Find the sites that the job asks for, and those of its names that are any."""
    if job.site is None:
        return set(source.sites), frozenset()
    layout, found = recorded_layout(source.epochs.info), {}
    for asked in job.site:
        spellings = {asked, site_name(layout.spell(asked))}
        found[asked] = {
            name
            for name, site in source.sites.items()
            if spellings & {name, bare_site(name, site.condition), site_title(name, site.condition)}
        }
    return set().union(*found.values()), frozenset(asked for asked in found if found[asked])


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
