"""Re-reference one site, and keep a record of it."""

import contextlib
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import mne
import pandas as pd
from sklearn.base import clone

from mne_carla._files import atomic, write_json
from mne_carla._logging import collect_warnings
from mne_carla.app._job import Target, site_label
from mne_carla.app._source import open_source
from mne_carla.quality._assessment import Assessment, assess_site
from mne_carla.quality._crp import crp_table
from mne_carla.reference._per_site import SiteAverage
from mne_carla.reference._storage import save_reference
from mne_carla.sites import BASELINE

Record = dict[str, Any]  # a site's row, channels and page, and the state they were made in


def record_path(target: Target, site: str) -> Path:
    """Name a site's record. It is written last, so it marks the site as done."""
    return target.work / f"site-{site_label(site)}.json"


def read_records(target: Target, site: str | None = None) -> dict[str, Record]:
    """Read the records of a run's sites, or of one."""
    records = []
    for path in sorted(
        target.work.glob("site-*.json" if site is None else record_path(target, site).name)
    ):
        with contextlib.suppress(ValueError):  # a damaged record is work to redo
            records.append(json.loads(path.read_text(encoding="utf-8")))
    return {record["row"]["site"]: record for record in records}


def is_current(target: Target, record: Record) -> bool:
    """Tell whether a record is of these inputs and parameters."""
    return (record["fingerprint"], record["parameters"]) == (
        target.fingerprint,
        target.job.parameters,
    )


def is_finished(target: Target, record: Record) -> bool:
    """Tell whether a site needs no more work."""
    job, path = target.job, target.path("epo.fif", record["row"]["site"])
    return (
        is_current(target, record)
        and path.is_file()
        and path.stat().st_size == record.get("size")
        and path.with_suffix(".json").is_file()
        and (record["crp"] or not job.crp)
        and (record["page"] is not None or not job.report)
    )


def remove_site(target: Target, site: str) -> None:
    """Delete what was made of a site, its record first."""
    files = [path for path in target.outputs() if f"_desc-{site_label(site)}_" in path.name]
    for path in [record_path(target, site), record_path(target, site).with_suffix(".npz"), *files]:
        path.unlink(missing_ok=True)


def process_site(target: Target, site: str) -> Record:
    """Write one site's outputs, and give its row of the table."""
    job, source = target.job, open_source(target)
    earlier = read_records(target, site).get(site, {})  # its extras stay, if not asked for again
    crp, page = job.crp or earlier.get("crp", False), earlier.get("page")
    remove_site(target, site)
    with collect_warnings() as notes:
        recorded = source.epochs[source.sites[site].trials].load_data()
        reference = clone(source.reference).fit(recorded)
        clean = reference.transform(recorded)
        found = assess_site(reference, recorded, clean, source.contacts, job.min_rms)
    own = [text for result in found.results.values() for text in result.warnings]
    others = [job.scrub(note) for note in notes if not any(text in note for text in own)]
    path = target.path("epo.fif", site)
    found.row.update(
        warnings=" ".join(filter(None, [found.row["warnings"], *others])), file=path.name
    )
    record = {
        "row": found.row,
        "channels": _channel_rows(found, clean, crp),
        "crp": crp,
        "page": page,
    }
    if job.report and page is None:
        from mne_carla.report._site import render_site

        record["page"] = asdict(render_site(found, reference))

    with atomic(path, target.work) as temporary:
        clean.save(temporary, verbose="error")
    description = "The re-referenced epochs of one stimulation site, for mne.read_epochs."
    target.write_sidecar(
        path, {"Description": description, "Site": site, "ReferenceChannels": found.used}
    )
    if isinstance(reference, SiteAverage):
        save_reference(reference, record_path(target, site).with_suffix(".npz"), overwrite=True)
    _write_record(target, record | {"size": path.stat().st_size, "bads": clean.info["bads"]})
    return found.row


def record_failure(target: Target, site: str, error: BaseException) -> Record:
    """Note why a site failed, as far as the disk allows, and give its row."""
    row = {"site": site, "error": target.job.explain(error)}
    with contextlib.suppress(OSError):
        remove_site(target, site)
        _write_record(target, {"row": row, "channels": [], "crp": False, "page": None})
    return row


def _write_record(target: Target, record: Record) -> None:
    state = {"fingerprint": target.fingerprint, "parameters": target.job.parameters}
    write_json(record_path(target, record["row"]["site"]), record | state)


def _channel_rows(found: Assessment, clean: mne.BaseEpochs, crp: bool) -> list[Record]:
    site = found.before.site
    rows: dict[str, Record] = {
        name: {
            "excluded": site.excluded.get(name),
            "used": None if found.used is None else name in found.used,
        }
        for name in site.ch_names
        if name in site.names or name in site.excluded
    }
    for result in found.results.values():
        for rank, (name, score) in enumerate(zip(result.order, result.scores), start=1):
            rows[name].update(rank=rank, score=score)
    if crp:
        after = found.after.site
        baseline = BASELINE if clean.tmin < BASELINE[1] else None
        table: pd.DataFrame = crp_table(after, after.names, (0.009, min(1.0, clean.tmax)), baseline)
        for values in table.to_dict("records"):
            rows.setdefault(values["channel"], {}).update(values)
    return [{**values, "site": site.name, "channel": name} for name, values in rows.items()]
