"""After a run's sites are done: the outputs that gather them, or that tell of its failure."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import pandas as pd

from mne_carla._files import digest, keep_copy, remove
from mne_carla._logging import counted, listing
from mne_carla._notices import Notice, with_checks, word
from mne_carla.batch import _replacing
from mne_carla.batch._cache import EPOCHS, FIT
from mne_carla.batch._deciding import Reviewed, decide
from mne_carla.batch._job import Job
from mne_carla.batch._planning import Plan
from mne_carla.batch._record import EXCLUSIONS, Failure, Record, all_hold, stamps
from mne_carla.batch._replacing import GATHERED, TABLES
from mne_carla.batch._review import (
    all_decisions,
    count_decisions,
    count_exclusions,
    decision_table,
    exclusion_notices,
    kept_rows,
    write_decisions,
)
from mne_carla.batch._site import (
    Source,
    fit_path,
    lost_sites,
    mean_path,
    open_source,
    revisit,
    stored_results,
)
from mne_carla.batch._workers import as_failure
from mne_carla.batch.outputs._continuous import write_continuous, write_positions
from mne_carla.batch.outputs._epochs import write_averages
from mne_carla.batch.outputs._names import DECISIONS, NOTICES
from mne_carla.batch.outputs._notices import COLUMNS, notice_table, notices_of
from mne_carla.conversion._findings import conversion_of, pulses_figure
from mne_carla.core.columns import Column, Columns
from mne_carla.core.decisions import Review
from mne_carla.core.tables import describe, read_tsv, write_tsv
from mne_carla.measures._base import Basis, Result
from mne_carla.measures._results import ERROR, RunResults, failure
from mne_carla.measures.detection import Detection
from mne_carla.measures.page import Page
from mne_carla.reference._grouped import is_per_site
from mne_carla.reference._registry import MethodsText, methods_text
from mne_carla.reference._storage import load_reference, merge_references, save_reference

WHOLE_RUN = ""  # the site of a failure that is not a site's


def finish_run(plan: Plan) -> tuple[Reviewed, Failure | None]:
    """Write the outputs that gather a run's sites, unless they are up to date.

    Give what became of the decisions, and why there is no continuous recording, if that was asked
    for.
    """
    job = plan.job
    source = open_source(job)
    if job.read_inputs() != job.inputs:
        remove(job.cache.files())  # which of them were made before the change is not known
        raise ValueError("Its files changed while it was processed.")
    results, failures, notices = _collect(job, source, plan.failures)
    calls = {
        (site, row["channel"]): row
        for site, own in results.items()
        for row in own.get(Detection.name, Result()).tables.get("detections", [])
    }
    reviewed = decide(calls, kept_rows(job.outputs), plan.review)
    for own in results.values():
        if result := own.get(Detection.name):
            own[Detection.name] = Detection.reviewed(result, reviewed.standing, job.recording_id)
    job, missing = count_decisions(job, reviewed, [*plan.review, *plan.excluding])
    notices += reviewed.notices(job.exclusions) + exclusion_notices(job) + missing
    table = decision_table(job, reviewed)
    fits = {site: own[FIT].extra for site, own in results.items() if FIT in own}

    signals: dict[str, Any] = {}
    waits = None
    if fits:
        signals["averages"] = digest(fits), partial(_write_averages, job, fits)
    if fits and is_per_site(job.reference):
        signals["fit"] = digest(fits), partial(_write_fit, job, fits)
    if job.settings.continuous and len(fits) == len(source.sites):
        signals["signal"] = digest(fits), partial(_write_signal, job)
    elif job.settings.continuous:
        notices.append(Notice.of("continuous_waits", count=len(source.sites) - len(fits)))
        if not plan.failures:  # or those say enough
            waits = Failure(word(notices[-1:]))
    if table or job.outputs.path(DECISIONS).exists():
        signals[DECISIONS] = table, partial(write_decisions, job, table)

    def gathered() -> dict[str, Any]:
        conditions = {name: site.condition for name, site in source.sites.items()}
        again = partial(revisit, job)
        found = RunResults(
            job.measures, results, conditions, notices, job.checked, source.contacts, again
        )
        review = Review(job.run.stem, job.recording_id, all_decisions(job, reviewed))
        return _tables_and_report(job, replace(found, review=review), source)

    makers = signals | gathered()
    names = _replacing.outdated(job, makers)
    if "signal" in signals and "signal" not in names:
        write_positions(job, source.raw.ch_names)  # which no record vouches for
    if not names and job.record and job.record.finished:
        if job.record.files.get("epochs") != stamps(job.outputs.files("epochs")):
            _replacing.finish(job, failures)
        return reviewed, waits
    job = _replacing.withdraw(job, names)
    job = _replacing.write(job, signals, [name for name in names if name != "signal"])
    try:
        if "signal" in names:
            job = _replacing.write(job, signals, ["signal"])
    except Exception as error:  # the sites' results hold without it
        failures[WHOLE_RUN] = as_failure(error).scrubbed(job.scrub)
        results[None] = {ERROR: failure("run_failed", failures[WHOLE_RUN].reason)}
        names = ["signal", TABLES, "report"]
        job = _replacing.withdraw(job, names)
        makers = gathered()
    # The tables are whole before the report is drawn, which takes longer and may fail.
    if TABLES in names:
        job = _replacing.write(job, makers, [TABLES])
    job = _replacing.finish(job, failures)
    if "report" in names and "report" in makers:
        _replacing.finish(_replacing.write(job, makers, ["report"]), failures)
    return reviewed, failures.get(WHOLE_RUN, waits)


def _collect(
    job: Job, source: Source, failed: Mapping[str, Failure]
) -> tuple[dict[Any, dict[str, Result]], dict[str, Failure], list[Notice]]:
    """Give each site's results or else its failure, the failures, and the run's other notices."""
    earlier = job.record.failures if job.record and job.record.key == job.key else {}
    results, failures, notices = {}, {}, [*source.notices, *lost_sites(source)]
    for site in source.sites:
        if EPOCHS in (found := stored_results(job, site)):
            counts = count_exclusions(job, source, site)
            results[site] = found | {EXCLUSIONS: Result({"sites": [counts]})}
            if site in failed:
                failures[site] = failed[site]
                notices.append(Notice.of("update_failed", site=site, error=failed[site].reason))
        elif own := failed.get(site) or earlier.get(site):
            remove([*job.cache.files(site), *job.outputs.files("epochs", site=site)])
            results[site], failures[site] = {ERROR: failure("site_failed", own.reason)}, own
        else:
            notices.append(Notice("site_not_processed", site=site))
    return results, failures, notices


def _tables_and_report(job: Job, found: RunResults, source: Source) -> dict[str, Any]:
    """Say what the tables are made of and how, and the report too if there is to be one."""
    rows = [{k: r for k, r in own.items() if k != Page.name} for own in found.results.values()]
    key = digest([list(found.results), rows, found.notices, job.settings.describe()])
    text = methods_text(source.reference, job.settings.reader.describe(), found.sites)
    makers: dict[str, Any] = {TABLES: (key, partial(_write_tables, job, found, text))}
    pages, n_finished = found.of(Page()), found.sites["n_trials"].count()
    if job.report or 0 < len(pages) == n_finished:
        made_of = [key, pages, found.review]
        makers["report"] = made_of, partial(_write_report, job, found, text, source)
    return makers


def record_run_failure(job: Job, failed: Failure) -> None:
    """Put a run's failure in its tables and its report. Its results stay if they still hold."""
    job = replace(job, record=Record.read(job.outputs))
    with suppress(OSError, ValueError):
        job = job.surveyed()
    has_report = job.report or job.outputs.path("report").exists()
    found = RunResults(job.measures, {None: {ERROR: failure("run_failed", failed.reason)}})
    notices = found.notices
    if job.record and _may_hold(job, job.record):
        job, notices = _add_failure(job, job.record, found)
    else:
        job = _replacing.withdraw(job, GATHERED)
        job = _replacing.write(job, {TABLES: (None, partial(_write_tables, job, found))})
    if has_report:
        job = _replacing.write(job, {"report": (None, partial(write_summary, job, notices))})
    if job.record and job.record.code:
        _replacing.finish(job, job.record.failures | {WHOLE_RUN: failed})


def _may_hold(job: Job, record: Record) -> bool:
    """Tell whether a run has whole results, and nothing shows that they are of other files.

    They may be all that is left, as when the signal was dropped to save room.
    """
    if record.inputs and job.inputs and job.inputs.contradict(record.inputs):
        return False
    is_whole = record.finished and all_hold(job.outputs.folder, record.files.get(TABLES, {}))
    return is_whole and record.has_results and job.outputs.path("sites").exists()


def _add_failure(job: Job, record: Record, failed: RunResults) -> tuple[Job, list[Notice]]:
    """Add a run's failure to the tables that it has, and give all its notices."""
    outputs, notices = job.outputs, failed.notices
    if outputs.path("report").exists() and WHOLE_RUN not in record.failures:
        keep_copy(job.output_dir, outputs.path("report"))
    _replacing.withdraw_group(job.output_dir)
    remove(outputs.files("report"))
    if outputs.path(NOTICES).exists():
        earlier = notices_of(read_tsv(outputs.path(NOTICES), COLUMNS))
        notices = [*notices, *(own for own in earlier if own.code != "run_failed")]

    def add() -> None:
        sites = read_tsv(outputs.path("sites"), {}).dropna(subset="site")
        write_tsv(outputs.path("sites"), pd.concat([sites, failed.sites[["error"]]]), outputs.work)
        if record.code:
            write_tsv(outputs.path(NOTICES), notice_table(notices), outputs.work)

    return _replacing.write(job, {TABLES: (None, add)}), notices


def write_notices(job: Job, notices: Sequence[Notice]) -> None:
    """Write a run's notices, also if there are none."""
    job.write_table(NOTICES, notice_table(notices), describe(COLUMNS) | job.settings.describe())


def event_columns(table: pd.DataFrame, known: Columns) -> Columns:
    """Declare the columns that trains have from their events, such as a clinical effect."""
    kinds = {name: "float64" if table[name].dtype.kind in "if" else "string" for name in table}
    return {k: Column(v, "As in the source's events.") for k, v in kinds.items() if k not in known}


def write_summary(job: Job, notices: Sequence[Notice], blocks: Sequence[Any] = ()) -> None:
    """Write a report that has no sites: the notices, and any other parts."""
    from mne_carla.drawing._html import save_report
    from mne_carla.report._overview import summary_block

    summary = summary_block(notices, table=job.outputs.path(NOTICES).name)
    save_report(job.run.stem, [summary, *blocks], job.outputs.path("report"), job.outputs.work)


def _write_tables(job: Job, found: RunResults, text: MethodsText | None = None) -> None:
    """Write the tables. Each sidecar has all settings, in case the record is lost."""
    conditions, methods = found.condition_columns, {"Methods": asdict(text)} if text else {}
    numeric = [name for name in conditions if conditions[name].dtype == "float64"]
    about = job.settings.describe() | {
        "Conditions": list(conditions),
        "NumericEventColumns": numeric,
    }
    for name, columns in found.columns.items():
        sidecar = describe(columns) | about | (methods if name == "sites" else {})
        job.write_table(name, found.table(name), sidecar)
    write_notices(job, found.notices)


def _write_averages(job: Job, fits: dict[str, Any]) -> None:
    path, means = job.outputs.path("averages"), [mean_path(job, site) for site in fits]
    description = (
        "Each site's mean over its good trials, or NaN without any, for mne.read_evokeds. Clipped "
        "trials are left out if three trials and half of all remain."
    )
    job.write_sidecar(path, {"Description": description}, open_source(job).raw.info)
    bads = dict.fromkeys(name for fit in fits.values() for name in fit["bads"])
    write_averages(path, means, list(bads), job.outputs.work)


def _write_fit(job: Job, fits: dict[str, Any]) -> None:
    path = job.outputs.path("fit")
    parts = [load_reference(fit_path(job, site), job.reference) for site in fits]
    job.write_sidecar(path, {"Description": "The fitted reference, for mne_carla.read_reference."})
    save_reference(merge_references(parts), path, True, job.outputs.work)


def _write_signal(job: Job) -> None:
    source = open_source(job)
    reference = source.reference
    if is_per_site(reference):
        reference = load_reference(job.outputs.path("fit"), reference)
    write_continuous(job, source, reference)


def _write_report(job: Job, found: RunResults, text: MethodsText, source: Source) -> None:
    from mne_carla.drawing._html import save_report
    from mne_carla.report._overview import Pulses
    from mne_carla.report._run import run_blocks

    pulses = None
    if conversion_of(job.run) is not None:
        marked = with_checks(source.notices, job.checked)
        signal = job.inputs.signal if job.inputs else None
        figure = pulses_figure(job.run, source.raw.as_recorded(), source.pulses, marked, signal)
        pulses = Pulses(_count_pulses(source.pulses, found.sites), figure)
    min_rms = job.reference.site_rules.min_rms or job.settings.min_rms
    basis = Basis(found.sites, job.settings.reader.span, min_rms)
    blocks = run_blocks(found, text, basis, pulses, job.outputs.path(NOTICES).name)
    save_report(job.run.stem, blocks, job.outputs.path("report"), job.outputs.work)


def _count_pulses(pulses: pd.DataFrame, sites: pd.DataFrame) -> str:
    """Count the pulses of the finished sites, and say what became of the others."""
    used, reasons = int(sites["n_trials"].sum()), Counter(pulses["reason"][~pulses["good"]])
    reasons["at sites without a result"] = pulses["good"].sum() - used
    text = f"From the export, {used} pulses at {counted(len(sites), 'site')}"
    left_out = listing(f"{count} {reason}" for reason, count in (+reasons).items())
    text += f" are used, and others are left out ({left_out})." if left_out else " are used."
    return f"{text} Scroll through the figure, and check that each artefact has its mark."
