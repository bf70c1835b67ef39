"""Analyse the stimulation trains of one run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import mne

from mne_carla._files import atomic
from mne_carla._logging import collect_warnings
from mne_carla.batch import _tables
from mne_carla.batch._job import Target, fingerprint, with_contacts
from mne_carla.batch._planning import clear_run, is_stimulation
from mne_carla.batch._records import Record, read_record, record_path
from mne_carla.batch._source import read_contacts_of
from mne_carla.core.sites import recorded_layout
from mne_carla.hfs._networks import add_distances
from mne_carla.hfs._read import read_trains
from mne_carla.hfs._responses import compute_responses
from mne_carla.io._assemble import read_runs
from mne_carla.io._screening import leave_out
from mne_carla.io.bids._run import Run


@dataclass(frozen=True)
class TrainsResult:
    """A run's status, and its warnings."""

    status: str
    notes: Sequence[str] = ()


def process_trains(target: Target, dry_run: bool) -> TrainsResult | None:
    """Write a run's responses. None means that it has no trains."""
    job, path = target.job, target.path("responses.tsv")
    if not target.run.candidates("events.tsv") or not is_stimulation(target):
        return None
    target = replace(target, fingerprint=fingerprint(job, target.run))
    record, failed_last = read_record(record_path(target, None)), target.path("sites.tsv").exists()
    if record and record.is_finished(target) and not failed_last:
        return TrainsResult("up to date")
    if dry_run:
        return TrainsResult("to do")

    with collect_warnings() as notes:
        raw, pulses = read_runs(target.run, job.options, job.password, trains=True)
        run = Run.of(target.run, job.options.space)
        columns = {
            key: getattr(job.options, key)
            for key in ("site_column", "current_column", "current_unit")
        }
        trains, contacts = (
            read_trains(run, **columns),
            read_contacts_of(target.run, target.job.options, raw.ch_names),
        )
        leave_out(
            trains, (pulses["reason"] == "seizure onset zone").to_numpy(), "seizure onset zone"
        )
        as_it_is = job.method == "bipolar" and recorded_layout(raw.info).bipolar
        reference = None if as_it_is else with_contacts(job.reference, contacts)
        responses = compute_responses(raw, trains, stim_freq=job.stim_freq, reference=reference)
    notes = list(map(job.scrub, notes))
    if contacts is not None:
        responses = add_distances(responses, contacts)

    clear_run(target)
    if job.report:
        from mne_carla.report import _html, add_trains

        report = mne.Report(title=target.run.stem, verbose=False)
        if notes:
            report.add_html(
                "".join(_html.paragraph(note, "alert alert-warning") for note in notes),
                "Warnings",
                tags=_html.TAGS,
            )
        add_trains(report, responses, raw=raw, contacts=contacts)
        with atomic(target.path("report.html"), target.work) as temporary:
            report.save(temporary, open_browser=False, verbose="error")
    described = _tables.RESPONSES | {
        name: _tables.Column(
            "float64" if responses[name].dtype.kind in "if" else "string",
            "As in the source's events.",
        )
        for name in responses
        if name not in (*_tables.RESPONSES, "participant")
    }
    _tables.write_tsv(path, _tables.make_table(responses, described), target.work)
    numeric = [
        name
        for name in described
        if name not in _tables.RESPONSES and described[name].dtype == "float64"
    ]
    extras = {
        "NumericEventColumns": numeric,
        "InputFingerprint": target.fingerprint,
        "Warnings": notes,
    }
    target.write_sidecar(path, _tables.describe(described) | extras)
    outputs = [path, path.with_suffix(".json"), *[target.path("report.html")] * job.report]
    Record.of(target, None, extras=job.extras).write(target, outputs)
    return TrainsResult("done", notes)
