"""Analyse the stimulation trains of one run."""

import json
from dataclasses import replace

import mne

from mne_carla._files import atomic
from mne_carla._logging import collect_warnings
from mne_carla.app import _tables
from mne_carla.app._job import Target, fingerprint
from mne_carla.app._run_task import clear_run, is_stimulation
from mne_carla.app._source import contacts_of
from mne_carla.hfs._networks import add_distances
from mne_carla.hfs._read import read_trains
from mne_carla.hfs._responses import compute_responses
from mne_carla.io._assemble import read_runs
from mne_carla.io._screening import leave_out
from mne_carla.sites import recorded_layout


def process_trains(target: Target, dry_run: bool) -> tuple[str, list[str]] | None:
    """Write a run's responses; give its status and warnings, or None if it has no trains."""
    job, path = target.job, target.path("responses.tsv")
    if not target.run.candidates("events.tsv") or not is_stimulation(target):
        return None
    target = replace(target, fingerprint=fingerprint(job, target.run))
    failed_last = target.path("sites.tsv").exists()
    if (
        not failed_last
        and path.exists()
        and path.with_suffix(".json").exists()
        and (target.path("report.html").exists() or not job.report)
    ):
        stored = json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))
        if (stored["InputFingerprint"], stored["Parameters"]) == (
            target.fingerprint,
            job.parameters,
        ):
            return "up to date", []
    if dry_run:
        return "to do", []

    with collect_warnings() as notes:
        raw, pulses = read_runs(target.run, job.options, job.password)
        columns = {
            key: getattr(job.options, key)
            for key in ("site_column", "current_column", "current_unit")
        }
        trains, contacts = read_trains(target.run, **columns), contacts_of(target.run, raw.ch_names)
        leave_out(
            trains, (pulses["reason"] == "seizure onset zone").to_numpy(), "seizure onset zone"
        )
        as_it_is = job.method == "bipolar" and recorded_layout(raw.info).bipolar
        reference = None if as_it_is else job.reference().set_params(contacts=contacts)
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
        name: (
            "float64" if responses[name].dtype.kind in "if" else "string",
            "As in the source's events.",
            None,
        )
        for name in responses
        if name not in (*_tables.RESPONSES, "participant")
    }
    _tables.write_tsv(path, _tables.make_table(responses, described), target.work)
    numeric = [
        name
        for name in described
        if name not in _tables.RESPONSES and described[name][0] == "float64"
    ]
    extras = {
        "NumericEventColumns": numeric,
        "InputFingerprint": target.fingerprint,
        "Warnings": notes,
    }
    target.write_sidecar(path, _tables.describe(described) | extras)
    return "done", notes
