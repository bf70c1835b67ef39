"""Make a measure of a whole run, such as that of its trains."""

from mne_carla._logging import collect_warnings
from mne_carla.batch._job import RunJob
from mne_carla.batch._planning import clear_run, is_stimulation
from mne_carla.core.columns import Column
from mne_carla.io._tables import describe, make_table, write_tsv
from mne_carla.measures._base import RunMeasure


def process_run(run: RunJob, measure: RunMeasure) -> tuple[str, list[str]] | None:
    """Write a run's tables and report. Give its status and warnings; None without stimulation."""
    if not run.run.candidates("events.tsv") or not is_stimulation(run):
        return None
    job, outputs, cache = run.job, run.outputs, run.surveyed().cache
    made = cache.get(measure.name) and (cache.get("report") or not job.report)
    if made and not outputs.path("sites").exists():  # which would hold a later failure
        return "up to date", []
    if job.dry_run:
        return "to do", []

    with collect_warnings() as notes:
        found = measure.analyse(run.run, job.options, job.password, job.reference)
    notes = list(map(job.scrub, notes))
    clear_run(run)
    if job.report:
        from mne_carla.pages._html import Block, alerts, save_report

        blocks = ([Block("Warnings", alerts(notes))] if notes else []) + found.draw()
        save_report(run.run.stem, blocks, outputs.path("report"), outputs.work)
        cache.put("report", files=[outputs.path("report")])
    for name, table in found.tables.items():
        others = [key for key in table if key not in measure.tables[name]]
        numeric = [key for key in others if table[key].dtype.kind in "if"]
        columns = measure.tables[name] | {
            key: Column("float64" if key in numeric else "string", "As in the source's events.")
            for key in others
        }
        write_tsv(outputs.path(name), make_table(table, columns), outputs.work)
        about = {"NumericEventColumns": numeric, "InputFingerprint": cache.inputs} | found.about
        run.write_sidecar(outputs.path(name), describe(columns) | about | {"Warnings": notes})
    cache.put(measure.name, files=outputs.files(*found.tables))
    return "done", notes
