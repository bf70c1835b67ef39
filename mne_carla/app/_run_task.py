"""The work on a run as a whole: planning before its sites, and gathering after them."""

import json
import re
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import mne
import numpy as np
from sklearn.base import clone

from mne_carla._files import SCRATCH, atomic, write_json
from mne_carla.app import _tables
from mne_carla.app._continuous import write_continuous
from mne_carla.app._job import Target, digest, fingerprint, preparation, stored_parameters
from mne_carla.app._site_task import (
    Record,
    is_current,
    is_finished,
    read_records,
    record_path,
    remove_site,
)
from mne_carla.app._source import Source, open_source
from mne_carla.contacts import site_name
from mne_carla.io._assemble import NoPulsesError
from mne_carla.io._pulses import read_stim_events
from mne_carla.reference._per_site import SiteAverage
from mne_carla.reference._storage import merge_references, read_reference, save_reference
from mne_carla.sites import marked_bad, recorded_layout, split_names


def is_stimulation(target: Target) -> bool:
    """Tell from the sidecars whether a run may have pulses, so that the others stay unopened."""
    run, options = target.run, target.job.options
    if (table := run.table("events")) is not None:
        column = options.site_column
        if column is not None and not table.find(*np.ravel(column).tolist()):
            return False
        return len(read_stim_events(run, site_column=column)) > 0
    marked = run.sidecar("ieeg").get("electricalstimulation")
    has_signal = any(path.suffix != ".json" for path in run.folder.glob(f"{run.stem}_ieeg.*"))
    return marked is True or (marked is None and has_signal)


def plan_run(
    target: Target, wanted: Sequence[str] | None
) -> tuple[Target, dict[str, Record | None], list[str]]:
    """List the sites to have, each with its row if it is finished, and the reader's warnings.

    They are the wanted ones, and those whose results would otherwise be lost for being stale.
    """
    records = read_records(target)
    try:
        if not is_stimulation(target):
            raise NoPulsesError
        target = replace(target, fingerprint=fingerprint(target.job, target.run))
        source = open_source(target)
    except NoPulsesError:
        if records:
            raise ValueError(
                "The run has results, but no longer any pulse in its events."
            ) from None
        return target, {}, []
    names = list(source.sites)
    if wanted is not None:
        layout = recorded_layout(source.epochs.info)
        spelled = {*wanted, *(site_name(layout.spell(name)) for name in wanted)}
        chosen = {name for name in names if name in spelled or name.partition("/")[0] in spelled}
        stale = {
            name for name, record in records.items() if chosen and not is_current(target, record)
        }
        names = [name for name in names if name in chosen | stale]
    if names and other_parameters(target) is not None:
        _try_reference(source, names)
    done = {name: record["row"] for name, record in records.items() if is_finished(target, record)}
    return target, {name: done.get(name) for name in names}, source.notes


def _try_reference(source: Source, names: list[str]) -> None:
    """Require that new parameters work at some site, before the old results are deleted."""
    for name in names:
        try:
            clone(source.reference).fit_transform(
                source.epochs[source.sites[name].trials].load_data()
            )
        except ValueError as error:
            if name == names[-1]:
                raise ValueError(
                    f"The earlier results are kept, since every site fails: {error}"
                ) from None
        else:
            return


def other_parameters(target: Target) -> dict[str, Any] | None:
    """Give the parameters of the run's results, if they are not this job's."""
    paths = [
        path for path in target.outputs() if path.name.endswith(("_epo.json", "_responses.json"))
    ]
    for path in paths:
        try:
            stored = stored_parameters(json.loads(path.read_text(encoding="utf-8")))
        except (ValueError, KeyError):
            stored = {}
        if stored != target.job.parameters:
            return stored
    return None


def clear_run(target: Target) -> None:
    """Delete all that was made of a run."""
    shutil.rmtree(target.work, ignore_errors=True)
    for path in sorted(target.outputs(), key=lambda path: path.suffix == ".json"):
        path.unlink()


def clear_stale(target: Target) -> None:
    """Delete what was made of other inputs, and what a killed process left half written."""
    for name, record in read_records(target).items():
        if not is_current(target, record):
            remove_site(target, name)
    for folder in target.work.glob(f"{SCRATCH}*"):
        shutil.rmtree(folder, ignore_errors=True)


def write_tables(
    target: Target, records: Sequence[Record], error: str | None = None, notes: Sequence[str] = ()
) -> None:
    """Write the tables of sites and channels. An ``error`` of the whole run is a row of its own."""
    rows = [record["row"] for record in records] + ([{"error": error}] if error else [])
    channels = [row for record in records for row in record["channels"]]
    columns = _tables.CHANNELS | (_tables.CRP if any(record["crp"] for record in records) else {})
    for name, content, described in [
        ("sitechannels", channels, columns),
        ("sites", rows, _tables.SITES),
    ]:
        path = target.path(f"{name}.tsv")
        target.write_sidecar(path, _tables.describe(described) | {"ReaderWarnings": list(notes)})
        _tables.write_tsv(path, _tables.make_table(content, described), target.work)


def record_run_failure(target: Target, reason: str) -> None:
    """Put a run's failure in its table, beside whatever was done of it before."""
    marker = target.work / "run.json"
    if marker.exists():  # so that the next success writes the tables again
        write_json(marker, json.loads(marker.read_text(encoding="utf-8")) | {"summaries": None})
    records = list(read_records(target).values())
    inputs = fingerprint(target.job, target.run)
    for record in records:
        if record["fingerprint"] != inputs:  # its files stay, but are no longer offered
            record.update(
                row={"site": record["row"]["site"], "error": "Its inputs changed."}, channels=[]
            )
    write_tables(target, records, reason)


def finish_run(target: Target) -> None:
    """Write the outputs that gather a run's sites, unless they are up to date."""
    job, source, stored = target.job, open_source(target), read_records(target)
    records = [stored[name] for name in source.sites if name in stored]
    done = [record for record in records if "size" in record]
    had_continuous = target.path("desc-reref_ieeg.vhdr").exists()
    per_site = isinstance(source.reference, SiteAverage)
    endings = {
        "sites.tsv": True,
        "sitechannels.tsv": True,
        "report.html": job.report or (bool(done) and all(record["page"] for record in done)),
    }
    endings |= {
        "ave.fif": bool(done),
        "reference.npz": per_site and bool(done),
        "desc-reref_ieeg.vhdr": job.continuous
        or (had_continuous and len(done) == len(source.sites)),
    }
    _clear_outdated(target, records)
    todo = {
        ending for ending, needed in endings.items() if needed and not target.path(ending).exists()
    }

    if todo & {"sites.tsv", "sitechannels.tsv"}:
        write_tables(target, records, notes=source.notes)
    if "ave.fif" in todo:
        target.write_sidecar(
            target.path("ave.fif"),
            {"Description": "Each site's mean over its good trials, for mne.read_evokeds."},
        )
        with atomic(target.path("ave.fif"), target.work) as temporary:
            mne.write_evokeds(temporary, _Evokeds(target, done), verbose="error")
    if "reference.npz" in todo:
        parts = [
            read_reference(record_path(target, r["row"]["site"]).with_suffix(".npz")) for r in done
        ]
        target.write_sidecar(
            target.path("reference.npz"),
            {"Description": "The fitted reference, for mne_carla.read_reference."},
        )
        save_reference(merge_references(parts), target.path("reference.npz"), True, target.work)
    if "report.html" in todo:
        _write_report(target, source, records)
    if "desc-reref_ieeg.vhdr" in todo:
        if len(done) < len(source.sites):
            raise ValueError(
                "The continuous recording needs the reference of every site, and "
                f"{len(source.sites) - len(done)} failed or were not chosen. Leave them out with "
                "the reader's options."
            )
        reference = read_reference(target.path("reference.npz")) if per_site else source.reference
        write_continuous(target, source, reference)


def _clear_outdated(target: Target, records: Sequence[Record]) -> None:
    """Delete the run's outputs that were gathered from other records than these."""
    made_of = [target.fingerprint, target.job.parameters, [r["row"].get("file") for r in records]]
    states = {"signals": digest(made_of), "summaries": digest(records)}
    marker = target.work / "run.json"
    known = json.loads(marker.read_text(encoding="utf-8")) if marker.exists() else {}
    for path in target.outputs():
        kind = (
            "summaries"
            if re.search(r"_(sites|sitechannels|report)\.\w+$", path.name)
            else "signals"
        )
        if (
            "_epo" not in path.name.removeprefix(target.run.stem)
            and known.get(kind) != states[kind]
        ):
            path.unlink()
    if known != states:
        write_json(marker, states)


class _Evokeds(list[Any]):
    """The sites' records, turned into Evoked one at a time, so that memory does not grow."""

    def __init__(self, target: Target, records: Sequence[Record]) -> None:
        super().__init__(records)
        self._target, self._first = target, None
        self._bads = list(dict.fromkeys(name for record in records for name in record["bads"]))

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        if index == 0 and self._first is not None:  # MNE compares each one with the first
            return self._first
        site = super().__getitem__(index)["row"]["site"]
        epochs = mne.read_epochs(self._target.path("epo.fif", site), verbose="error")
        layout, data = recorded_layout(epochs.info), epochs.get_data(copy=False)
        cells = epochs.metadata["bad_channels"]
        good = ~np.array([marked_bad(epochs.ch_names, split_names(c), layout) for c in cells])
        good &= np.isfinite(data.sum(axis=-1))
        mean = data.mean(axis=0)
        for row in np.flatnonzero(good.any(axis=0) & ~good.all(axis=0)):
            mean[row] = data[good[:, row], row].mean(axis=0)
        evoked = mne.EvokedArray(mean, epochs.info, epochs.tmin, site, len(data), verbose="error")
        evoked.info["bads"] = self._bads
        if index == 0:
            self._first = evoked
        return evoked


def _write_report(target: Target, source: Source, records: Sequence[Record]) -> None:
    from mne_carla.report._sections import add_pages
    from mne_carla.report._site import SitePage, worst_contamination

    job, reference = target.job, source.reference
    pages = [SitePage(**(record["page"] or {"row": record["row"]})) for record in records]
    report = mne.Report(title=target.run.stem, verbose=False)
    extra = worst_contamination(pages, reference, source.epochs, job.min_rms)
    add_pages(
        report,
        pages,
        reference,
        source.contacts,
        "Re-referencing",
        preparation(job.parameters["reader"]),
        source.notes,
        extra,
    )
    with atomic(target.path("report.html"), target.work) as temporary:
        report.save(temporary, open_browser=False, verbose="error")
