"""Make what one site lacks: its fit, its epochs, its measures and its page."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne

from mne_carla._files import atomic, digest, remove
from mne_carla._logging import collect_warnings
from mne_carla.algorithms._threads import own_threads
from mne_carla.batch._inputs import source_state
from mne_carla.batch._job import RunJob
from mne_carla.batch._source import open_source
from mne_carla.batch.outputs._averages import site_mean
from mne_carla.batch.outputs._epochs import signature, thinned
from mne_carla.io._clipping import with_recorded_clipping
from mne_carla.measures._base import Measure, Result
from mne_carla.measures._page import Page
from mne_carla.measures._results import measured
from mne_carla.quality._referenced import CleanSite, ReferencedSite
from mne_carla.reference._grouped import is_per_site
from mne_carla.reference._registry import fitted_on
from mne_carla.reference._storage import load_reference, save_reference
from mne_carla.reference.engine._prepared import prepare_site, screen_clean

FIT, EPOCHS, ERROR = "fit", "epochs", "error"  # the entries that are no measure


def fit_path(run: RunJob, site: str) -> Path:
    """Name a site's saved fit, of which the run's is made."""
    return run.cache.path(FIT, site, ".npz")


def mean_path(run: RunJob, site: str) -> Path:
    """Name a site's mean response, of which the run's averages are made."""
    return run.cache.path("mean", site, ".fif")


def stored_results(run: RunJob, site: str) -> dict[str, Result]:
    """Read the entries of a site that hold; none without its fit and the measures of all sites."""
    always = {measure.name: measure for measure in run.measures if measure.always}
    entries = always | {FIT: None, EPOCHS: None} | {m.name: m for m in run.measures}
    found = {name: r for name, m in entries.items() if (r := run.cache.get(name, site, m))}
    return found if found.keys() >= {FIT, *always} else {}


def lacking(run: RunJob, site: str, step: int | None = None, *, anew: bool = False) -> set[str]:
    """Name the entries that a site is to have and has not.

    With the ``step`` of its epochs, it is to have what the job asks for, and else what it had.
    """
    found = {} if anew else stored_results(run, site)
    if not found:
        return {FIT, EPOCHS, *(m.name for m in run.measures if run.job.report or m != Page())}
    wanted = {m.name for m in run.measures if run.cache.path(m.name, site).exists()} | {EPOCHS}
    if step is not None:
        wanted |= {m.name for m in run.job.measures} | ({Page.name} if run.job.report else set())
        if EPOCHS in found and found[EPOCHS].extra["step"] != step:
            del found[EPOCHS]
    return wanted - set(found)


def load_site(run: RunJob, site: str, *, refit: bool = False) -> ReferencedSite:
    """Read a site, and re-reference it with its saved fit if there is one."""
    source = open_source(run)
    epochs = source.epochs[source.sites[site].trials]
    epochs = with_recorded_clipping(epochs, source.raw, run.job.options)
    prepared, reference = prepare_site(source.reference, epochs, run.job.by), source.reference
    if is_per_site(reference) and not refit:
        reference = load_reference(fit_path(run, site), reference)
    return ReferencedSite(
        fitted_on(reference, prepared), prepared, source.contacts, run.job.min_rms
    )


def revisit(run: RunJob, site: str, draw: Callable[[ReferencedSite], str], key: Any) -> str:
    """Read a site again for a figure, unless that was drawn before. ``key`` tells figures apart."""
    if (found := run.cache.get(name := _figure_entry(key), site)) is None:
        with own_threads():
            found = Result(extra={"html": draw(load_site(run, site))})
        run.cache.put(name, site, None, found)
    return found.extra["html"]


def _figure_entry(key: Any) -> str:
    return f"figure{digest(key)[:8]}"


def _leads_so_far(run: RunJob, site: str, measure: Measure, result: Result) -> bool:
    """Tell whether a measure singles a site out among those that are done.

    Its close-up is then drawn while it is loaded, since the report is likely to ask for that.
    """
    if not measure.singled_out({site: result}):
        return False
    done = {name: run.cache.get(measure.name, name, measure) for name in run.cache.sites(FIT)}
    return site in measure.singled_out({k: r for k, r in done.items() if r} | {site: result})


def process_site(run: RunJob, site: str) -> None:
    """Compute all that a site lacks, and only then write, so that a failure leaves what it had."""
    job, cache = run.job, run.cache
    step = job.storage.step(open_source(run).epochs.info["sfreq"])
    # A random fit that is not saved would differ from that of the site's other entries.
    todo = lacking(run, site, step, anew=job.is_random and not is_per_site(job.reference))
    measures = [measure for measure in run.measures if measure.name in todo]
    as_measured = step == 1 and not job.removes_artefact
    if as_measured and not todo & {FIT, EPOCHS} and not any(m.needs_source for m in measures):
        stored = _read_stored(run, site)
        with own_threads():
            _put_results(run, site, [(m, measured(m, stored)) for m in measures])
        return
    # Other references may need the threads of BLAS.
    with own_threads() if is_per_site(job.reference) else nullcontext():
        with collect_warnings() as notes:
            loaded = load_site(run, site, refit=FIT in todo)
            picks = loaded.after.described  # here, since re-referencing may warn
        results = [(m, measured(m, loaded)) for m in measures]
        leading = [m for m, result in results if job.report and _leads_so_far(run, site, m, result)]
        figures = {_figure_entry(m.name): m.close_up(loaded) for m in leading}
    about: dict[str, Any] = {"picks": picks, "line_freq": loaded.before.line_freq}
    own = [text for choice in loaded.choices.values() for text in choice.warnings]
    notes = [job.scrub(note) for note in notes if not any(text in note for text in own)]
    reference, used = loaded.reference, loaded.used
    clean = loaded.without_artefact if job.removes_artefact else loaded.clean
    del loaded  # the writing makes copies of its own

    if FIT in todo:
        remove_site(run, site)
    if EPOCHS in todo:
        _write_epochs(run, site, clean, step, used)
    _put_results(run, site, results)
    for name, html in figures.items():
        cache.put(name, site, None, Result(extra={"html": html}))
    if FIT in todo:  # last, since nothing of a site counts without it
        files, mean = [mean_path(run, site)], site_mean(clean, site)
        with atomic(files[0]) as temporary:
            mean.save(temporary, verbose="error")
        if is_per_site(reference):
            files.append(fit_path(run, site))
            save_reference(reference, files[1], overwrite=True)
        about |= {"bads": clean.info["bads"], "sums": mean.data.sum(axis=1)}
        cache.put(FIT, site, None, Result(warnings=notes, extra=about), files)


def _read_stored(run: RunJob, site: str) -> CleanSite:
    """Read a site's stored epochs, which is much quicker than making them again."""
    source, about = open_source(run), stored_results(run, site)[FIT].extra
    # Loading in a second step spares the copies that MNE would make of the whole file.
    path = run.outputs.path("epochs", site)
    clean = mne.read_epochs(path, preload=False, verbose="error").load_data()
    after = screen_clean(source.reference, clean, about["picks"], about["line_freq"], run.job.by)
    return CleanSite(clean, after, source.contacts)


def _put_results(run: RunJob, site: str, results: list[tuple[Measure, Result]]) -> None:
    for measure, result in results:
        scrubbed = replace(result, warnings=list(map(run.job.scrub, result.warnings)))
        run.cache.put(measure.name, site, measure, scrubbed)


def _write_epochs(
    run: RunJob, site: str, clean: mne.BaseEpochs, step: int, used: list[str] | None
) -> None:
    """Write every ``step``-th sample of a site's epochs, or none if that is 0, and a sidecar."""
    path = run.outputs.path("epochs", site)
    remove([run.cache.path(EPOCHS, site), *run.outputs.files("epochs", site=site)])
    description = "One stimulation site, whose epochs mne_carla.read_derivatives rebuilds."
    if step:
        description = "The re-referenced epochs of one stimulation site, for mne.read_epochs."
        with atomic(path, run.outputs.work) as temporary:
            thinned(clean, step).save(temporary, verbose="error")
    about: dict[str, Any] = {"Description": description, "Site": site, "ReferenceChannels": used}
    if step != 1:
        check = {"Source": source_state(run.run), "SavedFit": is_per_site(run.job.reference)}
        if run.job.removes_artefact:
            check["LineFrequency"] = clean.metadata["removed_mains"].iloc[0]
        about |= {"Decimation": step or None, "Rebuilding": check | signature(clean)}
    run.write_sidecar(path, about, clean.info)
    result = Result({"sites": [{"file": path.name if step else None}]}, extra={"step": step})
    run.cache.put(EPOCHS, site, None, result, run.outputs.files("epochs", site=site))


def remove_site(run: RunJob, site: str) -> None:
    """Delete all that was made of a site."""
    remove([run.cache.path(FIT, site), *run.cache.files(site)])
    remove(run.outputs.files("epochs", site=site))


def failure(reason: str) -> Result:
    """Give the result of a site, or of a run, that failed."""
    return Result({"sites": [{"error": reason}]})


def record_failure(run: RunJob, site: str, reason: str) -> None:
    """Note why a site failed, as far as the disk allows. Results that still hold are kept."""
    if EPOCHS not in stored_results(run, site):
        with suppress(OSError):
            remove_site(run, site)
            run.cache.put(ERROR, site, None, failure(reason))
