"""Replace a run's outputs so that they change together, and nothing that a user typed is lost."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mne.utils import logger

from mne_carla._files import digest, keep_copy, locked, remove
from mne_carla._keys import package_key
from mne_carla._logging import listing
from mne_carla._notices import tell
from mne_carla.batch._job import Job
from mne_carla.batch._rebuilding import source_has_changed
from mne_carla.batch._record import (
    EXCLUSIONS,
    TEXT,
    Failure,
    Record,
    Stamps,
    State,
    all_hold,
    stamps,
    state_of,
)
from mne_carla.batch.outputs._continuous import remove_positions
from mne_carla.batch.outputs._names import (
    CONTINUOUS,
    DECISIONS,
    NOTICES,
    OUTPUTS,
    RECORD,
    RunOutputs,
    find_recordings,
    group_path,
)
from mne_carla.batch.outputs._older_formats import FIRST_WITH_RECORD
from mne_carla.measures import MEASURES

TABLES = "tables"
GATHERED = ("report", TABLES, "averages", "fit", "signal")  # the outputs that are of all sites
# For each of some outputs: all that it is made of, and what writes it.
Makers = Mapping[str, tuple[Any, Callable[[], None]]]


def files_of(job: Job, output: str) -> list[Path]:
    """List what exists of an output. The tables of results and the notices count as one."""
    names = {TABLES: (*job.tables, NOTICES), "signal": CONTINUOUS}
    return job.outputs.files(*names.get(output, [output]))


def keep_edits(job: Job) -> None:
    """Copy the run's text files that are not known to be as they were written."""
    record, outputs = job.record, job.outputs
    known, files = record.stamps if record else {}, outputs.files(*OUTPUTS, *job.tables, DECISIONS)
    if record and not record.is_lost:
        files = [path for path in files if path != outputs.path(RECORD)]
    if record and not record.finished:  # the others were written just before it stopped
        files = [path for path in files if path.name in known]
    if record and record.format_version < FIRST_WITH_RECORD:  # which has no stamps at all
        files = [path for path in files if path.with_suffix(".tsv") in files]
    decisions = outputs.path(DECISIONS)
    if decisions.name in known and not state_of(decisions, known[decisions.name]).holds:
        known.pop(outputs.path("detections").name, None)  # it has any decision that was lost
    _keep_copies(job.output_dir, _edited(files, known))


def _edited(paths: Iterable[Path], known: Stamps) -> list[Path]:
    return [
        path
        for path in paths
        if path.suffix in TEXT
        and (path.name not in known or state_of(path, known[path.name]) is not State.INTACT)
    ]


def _keep_copies(root: Path, paths: Iterable[Path]) -> None:
    if copies := [copy for path in paths if (copy := keep_copy(root, path))]:
        names = listing((copy.stem for copy in copies), 3)
        logger.warning(f"Since {names} may have been edited, a copy is kept in {copies[0].parent}")


def _group_record(root: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(group_path(root, RECORD).read_bytes()))
    return {}


def pooled_runs(root: Path) -> set[str]:
    """Name the runs that the group level has summed up; all, if that is not known."""
    return set(_group_record(root).get("Runs", find_recordings(root)))


def withdraw_group(root: Path) -> None:
    """Delete the outputs of the group level, which no longer follow from the runs' own."""
    known = _group_record(root).get("Files", {})
    names = [NOTICES, "sites", *(name for kind in MEASURES for name in kind.group_tables)]
    paths = [group_path(root, name).with_suffix(end) for name in names for end in (".tsv", ".json")]
    with suppress(FileNotFoundError):  # another worker is doing the same
        _keep_copies(root, _edited(filter(Path.exists, paths), known))
    remove([group_path(root, "report"), *paths, group_path(root, RECORD)])


def withdraw_report(outputs: RunOutputs) -> None:
    """Delete the reports that approve of a run whose dataset has changed, and say so."""
    if not outputs.path(RECORD).exists():
        return
    with locked(outputs.root, [outputs.recording]):
        record = Record.read(outputs)
        if record and source_has_changed(outputs, record):
            _keep_copies(outputs.root, _edited(outputs.files("report"), record.stamps))
            remove(outputs.files("report"))
            withdraw_group(outputs.root)
            tell("source_changed", runs=[outputs.recording])


def withdraw(job: Job, outputs: Iterable[str], others: Sequence[Path] = ()) -> Job:
    """Mark a run as unfinished, and then delete some of its outputs and some other files."""
    old, gone = job.record or Record(job.settings), {*outputs}
    stale = [*(path for name in GATHERED if name in gone for path in files_of(job, name)), *others]
    names = {path.name for path in stale}
    kept = {
        output: {name: stamp for name, stamp in own.items() if name not in names}
        for output, own in old.files.items()
        if output not in gone
    }
    kept[DECISIONS] = stamps(files_of(job, DECISIONS))  # of any edit, a copy was kept
    record = Record(
        job.settings,
        finished=False,
        has_results=old.has_results and not job.replaces_others,
        inputs=job.inputs,
        code=package_key(),
        key=job.key,
        keys={output: key for output, key in old.keys.items() if output not in gone}
        | {EXCLUSIONS: digest(job.excluded_at())[:16]},
        files=kept,
        checked=job.checked,
        n_decided=old.n_decided,
        failures=old.failures if old.key == job.key else {},
    )
    withdraw_group(job.output_dir)
    if old.settings.continuous and not job.settings.continuous:
        # No stamp names the session's tables, so the old settings stay until those are gone.
        replace(record, settings=old.settings).write(job.outputs)
        remove(files_of(job, "signal"))
        remove_positions(job)
    record.write(job.outputs)
    remove(stale)
    return replace(job, record=record)


def outdated(job: Job, makers: Makers) -> list[str]:
    """Name the outputs that are to be written, and those that there are and should not be."""
    record, names = job.record or Record(job.settings), []
    for name in dict.fromkeys([*makers, *GATHERED]):
        if name not in makers:
            is_current = not files_of(job, name)
        else:
            is_current = record.keys.get(name) == _key(job, makers[name][0])
            is_current &= all_hold(job.outputs.folder, record.files.get(name, {}))
        if not is_current:
            names.append(name)
    return names


def _key(job: Job, made_of: Any) -> str:
    return digest([job.key, made_of])[:16]


def write(job: Job, makers: Makers, names: Iterable[str] | None = None) -> Job:
    """Write some outputs or all, and give the job whose record has them. It is not stored yet."""
    record = job.record or Record(job.settings)
    keys, files = dict(record.keys), dict(record.files)
    if names is not None:
        makers = {name: makers[name] for name in names if name in makers}
    for name, (made_of, writer) in makers.items():
        writer()
        keys[name], files[name] = _key(job, made_of), stamps(files_of(job, name))
    return replace(job, record=replace(record, keys=keys, files=files))


def finish(job: Job, failures: Mapping[str, Failure]) -> Job:
    """Store the record of a run whose outputs all belong together."""
    old = job.record or Record(job.settings)
    record = replace(
        old,
        finished=True,
        has_results=old.has_results or job.outputs.has_results(),
        files=old.files | {"epochs": stamps(files_of(job, "epochs"))},
        failures=dict(failures),
    )
    record.write(job.outputs)
    return replace(job, record=record)
