"""Open a run once in each process, and make what one of its sites lacks."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla._files import atomic, digest, remove
from mne_carla._notices import Notice, collect_notices
from mne_carla._typing import Array
from mne_carla.algorithms._threads import own_threads
from mne_carla.batch._cache import EPOCHS, FIT
from mne_carla.batch._job import Job
from mne_carla.batch.outputs._epochs import signature, site_mean, thinned
from mne_carla.conversion._findings import open_notices
from mne_carla.core.conditions import bare_site, site_title
from mne_carla.core.site_data import SiteData
from mne_carla.core.sites import Site, list_sites
from mne_carla.io._assemble import cut_epochs, read_runs
from mne_carla.io._lazy_raw import with_recorded_clipping
from mne_carla.io._screening import SAME_PULSE
from mne_carla.io.bids._contacts import contacts_for, with_unrecorded
from mne_carla.io.bids._inputs import source_state
from mne_carla.measures._base import Measure, Result
from mne_carla.measures._results import measure_site
from mne_carla.measures._site import ReferencedSite, load_clean
from mne_carla.measures.page import Page
from mne_carla.reference._base import BaseReference, with_contacts
from mne_carla.reference._grouped import is_per_site
from mne_carla.reference._storage import load_reference, save_reference

_OPEN: dict[Any, "Source"] = {}


@dataclass(frozen=True, eq=False)
class Source:
    """A lazy run, its sites, the unfitted reference for it, and the notices of its reading.

    ``contacts`` describes the channels. ``implanted`` also has the contacts that were not recorded.
    """

    raw: mne.io.BaseRaw
    pulses: pd.DataFrame
    epochs: mne.Epochs
    contacts: pd.DataFrame | None
    implanted: pd.DataFrame | None
    reference: BaseReference
    sites: dict[str, Site]
    notices: list[Notice]


def open_source(job: Job) -> Source:
    """Open a run, or give it again if it was the last one opened."""
    inputs, excluded = job.key or object(), repr(job.excluded_at())  # without a key, always anew
    key = job.run, inputs, job.output_dir, job.password, type(job.reference), excluded
    if key not in _OPEN:
        reader = job.settings.reader
        with collect_notices() as notices:
            raw, pulses = read_runs(
                job.run, reader, job.password, anonymous=True, exclusions=job.exclusions
            )
            epochs = cut_epochs(raw, pulses, reader)
            contacts = contacts_for(job.run, reader.space, raw.ch_names)
            implanted = with_unrecorded(contacts, job.run, reader.space)
        epochs.set_annotations(None, verbose=False)
        reference = with_contacts(job.reference, contacts)
        sites = {site.name: site for site in list_sites(epochs, job.by)}
        notices = [
            own.storable(job.scrub)
            for notice in open_notices(job.run, reader) + notices
            for own in _by_condition(notice, sites, epochs.metadata["onset"].to_numpy())
        ]
        _OPEN.clear()
        _OPEN[key] = Source(raw, pulses, epochs, contacts, implanted, reference, sites, notices)
    return _OPEN[key]


def _by_condition(notice: Notice, sites: dict[str, Site], onsets: Array) -> list[Notice]:
    """Give a notice on two contacts to those of their conditions that have a pulse in its time."""
    start, end = (-np.inf, np.inf) if notice.onset is None else (notice.onset, notice.end)
    during = (start - SAME_PULSE <= onsets) & (onsets <= end + SAME_PULSE)
    return [
        replace(notice, site=name, title=site_title(name, site.condition))
        for name, site in sites.items()
        if name != notice.site == bare_site(name, site.condition) and during[site.trials].any()
    ] or [notice]


def lost_sites(source: Source) -> list[Notice]:
    """Give a notice for each stimulated site that has no usable pulse."""
    return [
        Notice.of("site_without_pulses", site=name, reason=own["reason"].iloc[0])
        for name, own in source.pulses.groupby("stim_site", sort=False)
        if not own["good"].any()
    ]


def fit_path(job: Job, site: str) -> Path:
    """Name a site's saved fit, of which the run's is made."""
    return job.cache.path(FIT, site, ".npz")


def mean_path(job: Job, site: str) -> Path:
    """Name a site's mean response, of which the run's averages are made."""
    return job.cache.path("mean", site, ".fif")


def stored_results(job: Job, site: str) -> dict[str, Result]:
    """Read the entries of a site that hold; none without its fit and the measures of all sites."""
    always = {measure.name: measure for measure in job.measures if measure.always}
    entries = always | {FIT: None, EPOCHS: None} | {m.name: m for m in job.measures}
    found = {name: r for name, m in entries.items() if (r := job.cache.get(name, site, m))}
    return found if found.keys() >= {FIT, *always} else {}


def lacking(job: Job, site: str, step: int | None = None) -> set[str]:
    """Name the entries that a site is to have and has not. ``step`` is that of its epochs."""
    wanted = {FIT, EPOCHS, *(m.name for m in job.measures if job.report or m != Page())}
    found = stored_results(job, site)
    if step is not None and EPOCHS in found and found[EPOCHS].extra["step"] != step:
        del found[EPOCHS]
    missing = wanted - set(found)
    # A random fit that is not saved would differ from that of the site's other entries.
    return wanted if missing and job.is_random and not is_per_site(job.reference) else missing


def load_site(job: Job, site: str, *, refit: bool = False) -> ReferencedSite:
    """Read a site, and re-reference it with its saved fit if there is one."""
    source = open_source(job)
    epochs = source.epochs[source.sites[site].trials]
    epochs = with_recorded_clipping(epochs, source.raw, job.settings.reader)
    reference = source.reference
    if is_per_site(reference) and not refit:
        reference = load_reference(fit_path(job, site), reference)
    return ReferencedSite.of(reference, epochs, source.implanted, job.settings.min_rms, job.by)


def revisit(job: Job, site: str, draw: Callable[[ReferencedSite], str], key: Any) -> str:
    """Read a site again for a figure, unless that was drawn before. ``key`` tells figures apart."""
    if (found := job.cache.get(name := _figure_entry(key), site)) is None:
        with own_threads():
            found = Result(extra={"html": draw(load_site(job, site))})
        job.cache.put(name, site, found)
    return found.extra["html"]


def _figure_entry(key: Any) -> str:
    return f"figure{digest(key)[:8]}"


def _needs_close_up(job: Job, site: str, measure: Measure, result: Result) -> bool:
    """Tell whether a measure singles a site out among those that are done.

    Its close-up is then drawn while it is loaded, since the report is likely to ask for that.
    """
    if not measure.singled_out({site: result}):
        return False
    done = {name: job.cache.get(measure.name, name, measure) for name in open_source(job).sites}
    return site in measure.singled_out({k: r for k, r in done.items() if r} | {site: result})


def process_site(job: Job, site: str, todo: set[str]) -> None:
    """Compute what a site is `lacking`. Nothing is written until then, in case that fails."""
    step = job.settings.storage.step(open_source(job).epochs.info["sfreq"])
    measures = [measure for measure in job.measures if measure.name in todo]
    if not todo & {FIT, EPOCHS} and not any(measure.needs_source for measure in measures):
        found = stored_results(job, site)
        if found[EPOCHS].extra["step"] == 1 and not job.settings.removes_artefact:
            stored = _read_stored(job, site, found[FIT].extra)
            with own_threads():
                _put_results(job, site, measure_site(measures, stored)[0])
            return
    # Other references may need the threads of BLAS.
    with own_threads() if is_per_site(job.reference) else nullcontext():
        with collect_notices() as notices:
            loaded = load_site(job, site, refit=FIT in todo)
        results, _ = measure_site(measures, loaded)
        shown = [
            m for m in measures if job.report and _needs_close_up(job, site, m, results[m.name])
        ]
        figures = {_figure_entry(m.name): m.close_up(loaded) for m in shown}
    about: dict[str, Any] = {"picks": loaded.after.described, "line_freq": loaded.before.line_freq}
    reference, used = loaded.reference, loaded.used
    clean = loaded.without_artefact if job.settings.removes_artefact else loaded.clean
    del loaded  # the writing makes copies of its own

    if FIT in todo:
        remove(job.cache.files(site))
    if EPOCHS in todo:
        _write_epochs(job, site, clean, step, used)
    _put_results(job, site, results)
    for name, html in figures.items():
        job.cache.put(name, site, Result(extra={"html": html}))
    if FIT in todo:  # last, since nothing of a site counts without it
        files, mean = [mean_path(job, site)], site_mean(clean, site)
        with atomic(files[0]) as temporary:
            mean.save(temporary, verbose="error")
        if is_per_site(reference):
            files.append(fit_path(job, site))
            save_reference(reference, files[1], overwrite=True)
        about |= {"bads": clean.info["bads"], "sums": mean.data.sum(axis=1)}
        notices = [notice.storable(job.scrub) for notice in notices]
        job.cache.put(FIT, site, Result(notices=notices, extra=about), files=files)


def _read_stored(job: Job, site: str, about: dict[str, Any]) -> SiteData:
    """Read a site's stored epochs, which is much quicker than making them again."""
    source, path = open_source(job), job.outputs.path("epochs", site)
    # Loading in a second step spares the copies that MNE would make of the whole file.
    clean = mne.read_epochs(path, preload=False, verbose="error").load_data()
    rules = replace(source.reference.site_rules, by=job.by)
    return load_clean(clean, about["picks"], about["line_freq"], rules, source.reference.contacts)


def _put_results(job: Job, site: str, results: dict[str, Result]) -> None:
    for measure in job.measures:
        if result := results.get(measure.name):
            notices = [notice.storable(job.scrub) for notice in result.notices]
            job.cache.put(measure.name, site, replace(result, notices=notices), measure)


def _write_epochs(
    job: Job, site: str, clean: mne.BaseEpochs, step: int, used: list[str] | None
) -> None:
    """Write every ``step``-th sample of a site's epochs, or none if that is 0, and a sidecar."""
    path = job.outputs.path("epochs", site)
    remove([job.cache.path(EPOCHS, site), *job.outputs.files("epochs", site=site)])
    description = "One stimulation site, whose epochs mne_carla.read_derivatives rebuilds."
    if step:
        description = "The re-referenced epochs of one stimulation site, for mne.read_epochs."
        with atomic(path, job.outputs.work) as temporary:
            thinned(clean, step).save(temporary, verbose="error")
    about: dict[str, Any] = {"Description": description, "Site": site, "ReferenceChannels": used}
    about["Excluded"] = job.excluded_at(site)
    if step != 1:
        check = {"Source": source_state(job.run), "SavedFit": is_per_site(job.reference)}
        if job.settings.removes_artefact:
            check["LineFrequency"] = clean.metadata["removed_mains"].iloc[0]
        about |= {"Decimation": step or None, "Rebuilding": check | signature(clean)}
    job.write_sidecar(path, about, clean.info)
    result = Result({"sites": [{"file": path.name if step else None}]}, extra={"step": step})
    job.cache.put(EPOCHS, site, result, files=job.outputs.files("epochs", site=site))
