"""After a run's sites are done: the outputs that gather them."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import pandas as pd

from mne_carla._files import digest, remove
from mne_carla.batch._job import RunJob
from mne_carla.batch._review import Review, Reviewed, apply_review, keep_decisions
from mne_carla.batch._site import (
    EPOCHS,
    ERROR,
    FIT,
    failure,
    fit_path,
    mean_path,
    revisit,
    stored_results,
)
from mne_carla.batch._source import lost_sites, open_source
from mne_carla.batch.outputs._averages import write_averages
from mne_carla.batch.outputs._continuous import write_continuous
from mne_carla.batch.outputs._names import CONTINUOUS
from mne_carla.io._tables import describe, read_tsv, write_tsv
from mne_carla.measures._base import Result
from mne_carla.measures._page import Page
from mne_carla.measures._results import RunResults, columns_of
from mne_carla.reference._grouped import is_per_site
from mne_carla.reference._methods_text import methods_text
from mne_carla.reference._storage import load_reference, merge_references, save_reference


def finish_run(run: RunJob, review: Review | None = None) -> Reviewed:
    """Write the outputs that gather a run's sites, unless they are up to date.

    Give what became of its decisions, without the results.
    """
    job, source, cache = run.job, open_source(run), run.cache
    results = {site: own for site in source.sites if (own := _results(run, site))}
    reviewed = apply_review(run, results, review)
    keep_decisions(run, reviewed.table)
    results, notes = reviewed.results, [*source.notes, *lost_sites(source), *reviewed.notes]
    found = RunResults(
        run.measures, results, source.contacts, partial(revisit, run), recording=run.run.stem
    )
    fits = {site: own[FIT].extra for site, own in results.items() if FIT in own}
    missing = len(source.sites) - len(fits)
    had_signal = run.outputs.files("signal") or run.kept().get("signal")
    # The continuous recording waits for the sites that are missing.
    run.keep(run.settings() | {"signal": bool(had_signal and missing), "storage": job.storage})
    wanted = {
        "averages": fits,
        "fit": fits and is_per_site(job.reference),
        "report": job.report or 0 < len(fits) == len(found.of(Page())),
        "signal": job.continuous or (had_signal and not missing),
    }
    rows = [{name: r for name, r in own.items() if name != Page.name} for own in results.values()]
    tables = digest([list(results), rows, run.measures])
    made_of: dict[str, Any] = dict.fromkeys(wanted, digest(fits))
    made_of["report"] = [tables, found.of(Page()), notes]
    outdated = [name for name in wanted if not cache.get(name, None, made_of[name])]
    for name in outdated:  # all at first, so that a failure leaves none that no longer holds
        remove(run.outputs.files(*CONTINUOUS) if name == "signal" else run.outputs.files(name))
    if not cache.get("tables", None, tables):
        _write_tables(run, found, source.notes)
        cache.put("tables", None, tables, files=run.outputs.files(*job.tables))
    write = {
        "averages": partial(_write_averages, run, fits),
        "fit": partial(_write_fit, run, fits),
        "report": partial(_write_report, run, found, notes),
        "signal": partial(_write_signal, run, missing),
    }
    for name in filter(wanted.get, outdated):
        write[name]()
        cache.put(name, None, made_of[name], files=run.outputs.files(name))
    return replace(reviewed, results={})


def record_run_failure(run: RunJob, reason: str) -> None:
    """Put a run's failure in its table, beside whatever was done of it before."""
    run, path = run.surveyed(), run.outputs.path("sites")
    remove([run.cache.path("tables")])
    if not (sites := run.cache.sites(FIT, ERROR)) and path.exists():
        # Nothing tells whether the results still hold, and they cannot be made again now.
        rows = read_tsv(path, {}).dropna(subset="site"), pd.DataFrame({"error": [reason]})
        write_tsv(path, pd.concat(rows), run.outputs.work)
        return
    # The files of a site whose inputs changed stay, but are no longer offered.
    changed = {ERROR: failure("Its inputs changed.")}
    results = apply_review(run, {site: _results(run, site) or changed for site in sites}).results
    _write_tables(run, RunResults(run.measures, {**results, None: {ERROR: failure(reason)}}))


def _results(run: RunJob, site: str) -> dict[str, Result]:
    """Give the results of a site that is finished, or else its failure, if it was tried."""
    if EPOCHS in (found := stored_results(run, site)):
        return found
    return {ERROR: error} if (error := run.cache.get(ERROR, site)) else {}


def _write_tables(run: RunJob, found: RunResults, notes: Sequence[str] = ()) -> None:
    """Write the tables. Each sidecar names all measures, so that a later run keeps them."""
    job, about = run.job, {"ReaderWarnings": notes} | run.settings()
    methods = {"Methods": asdict(methods_text(job.reference, job.options.describe(), found.sites))}
    tables, conditions = found.columns, found.condition_columns
    about["Conditions"] = list(conditions)
    about["NumericEventColumns"] = [k for k in conditions if conditions[k].dtype == "float64"]
    for name, columns in tables.items():
        path = run.outputs.path(name)
        run.write_sidecar(path, describe(columns) | about | (methods if name == "sites" else {}))
        write_tsv(path, found.table(name), run.outputs.work)
    possible = columns_of(kind for kind in job.kinds if kind.per_site)
    remove(run.outputs.files(*possible.keys() - tables.keys()))


def _write_averages(run: RunJob, fits: dict[str, Any]) -> None:
    path, means = run.outputs.path("averages"), [mean_path(run, site) for site in fits]
    description = (
        "Each site's mean over its good trials, or NaN without any, for mne.read_evokeds. Clipped "
        "trials are left out if six trials and half of all remain."
    )
    run.write_sidecar(path, {"Description": description}, open_source(run).raw.info)
    bads = dict.fromkeys(name for fit in fits.values() for name in fit["bads"])
    write_averages(path, means, list(bads), run.outputs.work)


def _write_fit(run: RunJob, fits: dict[str, Any]) -> None:
    path = run.outputs.path("fit")
    parts = [load_reference(fit_path(run, site), run.job.reference) for site in fits]
    run.write_sidecar(path, {"Description": "The fitted reference, for mne_carla.read_reference."})
    save_reference(merge_references(parts), path, True, run.outputs.work)


def _write_report(run: RunJob, found: RunResults, notes: list[str]) -> None:
    from mne_carla.batch._pulses import found_pulses
    from mne_carla.pages._html import save_report
    from mne_carla.report._run import run_blocks

    source = open_source(run)
    text = methods_text(source.reference, run.job.options.describe(), found.sites)
    blocks = run_blocks(found, text, notes, found_pulses(run, source))
    save_report(run.run.stem, blocks, run.outputs.path("report"), run.outputs.work)


def _write_signal(run: RunJob, missing: int) -> None:
    if missing:
        raise ValueError(
            f"The continuous recording needs the reference of every site, and {missing} failed or "
            "were not chosen. Leave them out with the reader's options."
        )
    source = open_source(run)
    reference = source.reference
    if is_per_site(reference):
        reference = load_reference(run.outputs.path("fit"), reference)
    write_continuous(run, source, reference)
