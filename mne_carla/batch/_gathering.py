"""After a run's sites are done: the outputs that gather them."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

import mne

from mne_carla._files import atomic
from mne_carla.batch import _tables
from mne_carla.batch._gathered import TABLES, clear_outdated, note_sizes, outdate_summaries
from mne_carla.batch._job import Target, fingerprint, preparation
from mne_carla.batch._records import Record, fit_path, mean_path, read_site_records
from mne_carla.batch._source import Source, open_source
from mne_carla.batch.outputs._averages import write_averages
from mne_carla.batch.outputs._continuous import write_continuous
from mne_carla.batch.outputs._names import CONTINUOUS, spellings
from mne_carla.quality._rows import SitePage, SiteRow
from mne_carla.reference._account import account_of
from mne_carla.reference._per_site import SiteAverage
from mne_carla.reference._storage import load_reference, merge_references, save_reference
from mne_carla.responses._site import ALPHA, WINDOW


def finish_run(target: Target) -> None:
    """Write the outputs that gather a run's sites, unless they are up to date."""
    job, source, stored = target.job, open_source(target), read_site_records(target)
    records = [stored[name] for name in source.sites if name in stored]
    done = [record for record in records if record.files]
    missing = len(source.sites) - len(done)
    headers = [target.folder / n for n in spellings(target.run.stem, "ieeg.vhdr", CONTINUOUS)]
    continuous = job.continuous or (any(map(Path.exists, headers)) and not missing)
    report = job.report or (bool(done) and all("report" in record.extras for record in done))
    clear_outdated(target, records)

    def lacks(*endings: str) -> bool:
        return not all(target.path(ending).exists() for ending in endings)

    detected = [record for record in done if "detect" in record.extras]
    if lacks("sites.tsv", "sitechannels.tsv", *["detections.tsv"] * bool(detected)):
        _write_tables(target, records, notes=source.notes)
        note_sizes(target, *TABLES)
    if done and lacks("ave.fif"):
        write_averages(target, done, source.raw.info)
        note_sizes(target, "ave.fif")
    for record in done:
        if record.step == 1:  # its epochs can give the mean again
            mean_path(target, str(record.site)).unlink(missing_ok=True)
    reference, saved = source.reference, target.path("reference.npz")
    if done and isinstance(reference, SiteAverage) and lacks("reference.npz"):
        paths = [fit_path(target, str(record.site)) for record in done]
        parts = [load_reference(path, type(reference)) for path in paths]
        description = "The fitted reference, for mne_carla.read_reference."
        target.write_sidecar(saved, {"Description": description})
        save_reference(merge_references(parts), saved, True, target.work)
        note_sizes(target, "reference.npz")
    if report and lacks("report.html"):
        smallest = detected[0].min_amplitude if detected else 0.0
        source = replace(source, inspection=replace(source.inspection, min_amplitude=smallest))
        _write_report(target, source, [record.page for record in records if record.page])
        note_sizes(target, "report.html")
    if continuous and not headers[0].exists():
        if missing:
            raise ValueError(
                f"The continuous recording needs the reference of every site, and {missing} failed "
                "or were not chosen. Leave them out with the reader's options."
            )
        if isinstance(reference, SiteAverage):
            reference = load_reference(saved, type(reference))
        write_continuous(target, source, reference)


def record_run_failure(target: Target, reason: str) -> None:
    """Put a run's failure in its table, beside whatever was done of it before."""
    outdate_summaries(target)
    inputs = fingerprint(target.job, target.run)
    records = [
        record
        if record.fingerprint == inputs
        # Its files stay, but are no longer offered.
        else replace(record, page=SitePage(SiteRow(site, error="Its inputs changed.")), channels=[])
        for site, record in read_site_records(target).items()
    ]
    _write_tables(target, records, reason)


def _write_tables(
    target: Target, records: Sequence[Record], error: str = "", notes: Sequence[str] = ()
) -> None:
    """Write the run's tables. An ``error`` of the whole run is a row of its own among the sites."""
    sites = [record.page.row for record in records if record.page]
    sites += [SiteRow(None, error=error)] if error else []
    channels = [row for record in records for row in record.channels]
    columns = _tables.CHANNELS | (_tables.CRP if any("crp" in r.extras for r in records) else {})
    account = account_of(target.job.reference, preparation(target.job.options))

    def write(name: str, rows: Sequence[object], columns: _tables.Columns, **more: object) -> None:
        path = target.path(f"{name}.tsv")
        sidecar = _tables.describe(columns) | {"ReaderWarnings": list(notes)} | more
        target.write_sidecar(path, sidecar)
        _tables.write_tsv(path, _tables.make_table(list(map(vars, rows)), columns), target.work)

    write("sitechannels", channels, columns)
    if detected := [record for record in records if record.page and "detect" in record.extras]:
        rows = [row for record in detected if record.page for row in record.page.responses]
        window = [WINDOW[0], min(WINDOW[1], target.job.options.tmax)]
        how = {
            "Window": window,
            "FalseDiscoveryRate": ALPHA,
            "MinAmplitude": detected[0].min_amplitude,
        }
        write("detections", rows, _tables.DETECTIONS, Detection=how)
    write("sites", sites, _tables.SITES, Methods=asdict(account))


def _write_report(target: Target, source: Source, pages: Sequence[SitePage]) -> None:
    from mne_carla.report._html import add_blocks
    from mne_carla.report._sections import page_blocks
    from mne_carla.report._site import worst_contamination

    report = mne.Report(title=target.run.stem, verbose=False)
    account = account_of(source.reference, preparation(target.job.options))
    extra = worst_contamination(pages, source.reference, source.epochs, source.inspection)
    blocks = page_blocks(report, pages, account, source.inspection, source.notes, extra)
    add_blocks(report, blocks)
    with atomic(target.path("report.html"), target.work) as temporary:
        report.save(temporary, open_browser=False, verbose="error")
