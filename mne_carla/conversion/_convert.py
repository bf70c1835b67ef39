"""Turn a clinical export into a BIDS run, and keep what the user has corrected since."""

import filecmp
import os
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import pandas as pd
from mne.utils import logger

from mne_carla._checks import check_option
from mne_carla._files import (
    atomic,
    bytes_free,
    describe_need,
    locked,
    plain,
    remove,
    require_room,
    scratch_folder,
    work_folder,
    write_json,
)
from mne_carla._keys import code_key, file_hash
from mne_carla._logging import listing
from mne_carla._notices import Notice, collect_notices, distinct, tell_all
from mne_carla._parameters import spelled
from mne_carla._progress import progress
from mne_carla._typing import FilePath
from mne_carla.conversion import _job
from mne_carla.conversion._findings import FOUND_AGAIN, open_notices, pulses_figure
from mne_carla.conversion._job import SIDECAR, SIGNAL, TABLES, Conversion, check_path, name_run
from mne_carla.conversion._positions import (
    kept_inputs,
    match_channels,
    read_positions,
    store_positions,
)
from mne_carla.core.names import Names
from mne_carla.core.notes import mentions_seizure
from mne_carla.core.tables import write_tsv
from mne_carla.io._assemble import read_runs
from mne_carla.io._options import Options
from mne_carla.io._text import read_table, read_text
from mne_carla.io.bids._contacts import read_channels
from mne_carla.io.bids._electrodes import session_stem
from mne_carla.io.bids._write import (
    SignalWriter,
    bytes_of_signal,
    finish_signal,
    write_events,
    write_sidecars,
)
from mne_carla.io.clinical._events import tabulate
from mne_carla.io.clinical._read import open_export
from mne_carla.io.clinical._search import Tap

# Estimates the bytes of the results that are to follow, from the recording and its pulses.
Results = Callable[[mne.io.BaseRaw, pd.DataFrame], int]


def make_conversion(fnames: Any, bids_dir: FilePath, **options: Any) -> Conversion:
    """Take the arguments of `convert_recording`."""
    labels = {k: options.pop(k) for k in ("subject", "session", "task", "run") if k in options}
    files = [fnames] if isinstance(fnames, str | os.PathLike) else list(fnames)
    if not files:
        raise ValueError("fnames is an empty list. Give the files of the recording.")
    for key, value in options.items():
        if key in ("overwrite", "dry_run", "float32", "allow_truncated"):
            check_option(key, value, (False, True))
        elif key in ("notes", "electrodes", "atlas") and value is not None:
            options[key] = Path(value)
    options.pop("float32", None)  # the signal always has 32 bits
    options["types"] = dict(options.get("types") or {}) or None
    options["columns"] = dict(options.get("columns") or {})
    target = name_run(Path(bids_dir), **labels)
    return Conversion(files=list(map(Path, files)), target=target, **options)


def convert(
    job: Conversion, results: Results | None = None, untold: Collection[str] = ()
) -> list[Notice] | None:
    """Write the run's files that are missing or out of date, and the figure of its pulses.

    Give the notices that were told, or None if a dry run leaves files to be written. If
    ``results`` are to follow, a first conversion requires room for them too, and leaves it to them
    to tell the notices with the ``untold`` codes.
    """
    _check_target(job)
    found: list[Notice] = []
    with nullcontext() if job.dry_run else locked(job.root, [job.run.stem]):
        try:
            if not _bring_up_to_date(job, results, found):
                return None
            if not job.dry_run:
                found = [own for own in _check_pulses(job, found) if own.code not in untold]
        finally:  # they may explain a failure
            tell_all(found)
    return found


@contextmanager
def _noting(job: Conversion, found: list[Notice], file: str) -> Iterator[list[Notice]]:
    """Add the block's notices to ``found``, and give them as they may be stored.

    The names of the files that came from the clinic may be the patient's, so a stored notice says
    what the ``file`` is instead.
    """
    roles = {job.notes: "the table of notes", job.atlas: "the atlas"}

    def unnamed(text: str) -> str:
        return next((role for path, role in roles.items() if path and path.name in text), file)

    stored: list[Notice] = []
    try:
        with collect_notices() as own:
            yield stored
    finally:
        found += own
    for notice in (notice.storable(unnamed) for notice in own if notice.code not in FOUND_AGAIN):
        if "detail" in notice.values:  # another program's words, which may quote the file
            notice.values["detail"] = "The conversion prints the reason."
        stored.append(notice)


def _bring_up_to_date(job: Conversion, results: Results | None, found: list[Notice]) -> bool:
    """Write the run's files. Return False if a dry run leaves some to be written."""
    record = _job.read_record(job)
    anew = job.overwrite or not record.conversion
    job = job if anew else _job.with_earlier_options(job, record)
    with _noting(job, found, "the file of positions") as of_positions:
        electrodes = read_positions(job)  # first, since a fault in it is the quickest to find
    options = ("types", "units", "allow_truncated", "password", "notes", "encoding")
    with _noting(job, found, "the export") as of_export:
        raw, spelling = open_export(job.files, **{name: getattr(job, name) for name in options})
    made, export = _job.identify(job, raw), _job.export_key(job)
    if anew:
        outdated = [*TABLES, SIDECAR, *SIGNAL]
    else:
        _job.require_same(job, raw, made, record, export)
        outdated = _job.outdated_files(job, record, export)
        stored = _job.open_stored(job)
        if stored is not None and len(stored.ch_names) == len(raw.ch_names):
            raw.rename_channels(dict(zip(raw.ch_names, stored.ch_names)))  # as the tables have them
    edited = [end for end in TABLES if not job.overwrite and _is_edited(job, record, end)]
    corrected = _apply_channel_table(raw.copy(), job) if "channels.tsv" in edited else raw
    if electrodes is not None:
        with _noting(job, found, "the file of positions") as of_names:
            electrodes = match_channels(electrodes, corrected, spelling, job)
        of_positions += of_names
    results = results if anew else None  # only a first conversion needs room for them
    if job.dry_run:
        with _noting(job, found, "the export"):
            events = _find_pulses(corrected, job) if "events.tsv" in outdated else None
        logger.info(f"Would write {len(outdated)} files of {job.run.stem} in {job.root}.")
        if needed := _bytes_needed(corrected, outdated, events, results):
            what = " and its results" if results else ""
            logger.info(f"{describe_need(job.root, needed)} That is for the conversion{what}.")
        return not outdated
    if outdated:
        if not anew:
            logger.info(f"Writing {job.run.stem} again, since its files or the code have changed.")
        with scratch_folder(work_folder(job.root, job.run.stem)) as scratch:
            with _noting(job, found, "the export") as of_search:
                staged = _stage(job, scratch, raw, corrected, outdated, results)
            new = replace(record, export=export, code=code_key())
            if "events.tsv" in outdated:
                notices = distinct(
                    [*of_export, *of_search, *_differences(job, record, staged, edited)]
                )
                made["Notices"] = plain(notices)
                made["LastOnset"] = read_table(staged.path("events.tsv")).numbers("onset").max()
                new = replace(new, conversion=made, search_code=code_key())
            _move_in(job, scratch, staged, record, new, [e for e in outdated if e not in edited])
    if kept := [end for end in edited if end.endswith(".tsv")]:
        logger.info(f"Keeping {' and '.join(kept)} of {job.run.stem}, with your corrections.")
    if electrodes is not None:
        with locked(job.root, ["the dataset"]):
            store_positions(electrodes, job, plain(of_positions))
    unseen = kept_inputs(job)
    if not anew and _job.lacks_notes(job, record):
        unseen.insert(0, "notes")
    if unseen:
        logger.warning(
            f"The dataset keeps what it has from {listing(map(spelled, unseen))}. If such a file "
            "has changed, give it again."
        )
    return True


def _is_edited(job: Conversion, record: _job.Record, ending: str) -> bool:
    """Tell whether a table may hold corrections, since it is not known to be as it was written."""
    return job.path(ending).exists() and file_hash(job.path(ending)) != record.tables.get(ending)


def _differences(
    job: Conversion, record: _job.Record, staged: Conversion, edited: list[str]
) -> list[Notice]:
    """Give a notice if the search has a new result, which the table that is kept does not have."""
    end = "events.tsv"
    if end not in edited:
        return []
    known = record.tables.get(end), file_hash(job.path(end))
    told = any(own["code"] == "events_differ" for own in record.conversion.get("Notices", []))
    return [Notice("events_differ")] if told or file_hash(staged.path(end)) not in known else []


def _bytes_needed(
    raw: mne.io.BaseRaw, outdated: list[str], events: pd.DataFrame | None, results: Results | None
) -> int:
    if SIGNAL[0] not in outdated:
        return 0
    return bytes_of_signal(raw) + (results(raw, events) if results and events is not None else 0)


def _stage(
    job: Conversion,
    scratch: Path,
    raw: Any,
    corrected: mne.io.BaseRaw,
    outdated: list[str],
    results: Results | None,
) -> Conversion:
    """Write the run in a hidden folder. One reading serves the search and the signal."""
    free, staged = bytes_free(job.root), replace(job, target=job.target.copy().update(root=scratch))
    more = ". The results need more" if results else ""
    require_room(job.root, _bytes_needed(raw, outdated, None, None), more)
    header = write_sidecars(raw, staged.target, {"ConvertedBy": "mne-carla"})
    writer = SignalWriter(header, raw.info) if SIGNAL[0] in outdated else None
    if "events.tsv" in outdated:
        events = _find_pulses(corrected, job, writer.add if writer else None)
        less = ", or store less with --epochs-rate or --no-epochs" if results else ""
        require_room(job.root, _bytes_needed(corrected, outdated, events, results), less, free)
        write_events(events, raw, staged.target)
    if writer:
        finish_signal(raw, writer)
    return staged


def _check_target(job: Conversion) -> None:
    """Refuse a folder in which the recording, or something that is no dataset, could be changed."""
    root = job.root.resolve()
    for recording in map(Path.resolve, job.files):
        if root.is_relative_to(recording) or recording.parent == job.run.folder.resolve():
            raise ValueError(
                f"Writing to {root} could change the recording {recording}. Choose another folder."
            )
    if files := [path for path in (root, *root.parents) if path.is_file()]:
        raise ValueError(f"{files[0]} is a file. Choose a folder.")
    description = root / "dataset_description.json"
    if description.exists() and '"derivative"' in read_text(description):
        raise ValueError(
            f"{root} holds derivatives. Choose the folder of a raw dataset, or a new one."
        )


def _apply_channel_table(raw: mne.io.BaseRaw, job: Conversion) -> mne.io.BaseRaw:
    """Take the types and the bad channels from a ``channels.tsv`` that may have been corrected."""
    table = read_channels(job.run)
    if table is not None:
        table = table[table["name"].isin(raw.ch_names)]
        raw.set_channel_types(dict(zip(table["name"], table["type"])), on_unit_change="ignore")
        raw.info["bads"] = list(table["name"][table["bad"]])
    return raw


def _find_pulses(raw: mne.io.BaseRaw, job: Conversion, tap: Tap | None = None) -> pd.DataFrame:
    events = tabulate(raw, job.trigger, tap=tap)
    if events.empty:
        raise ValueError(
            f"No pulse was found in the {raw.duration:.0f} s and {len(raw.annotations)} notes of "
            f"{listing(job.files)}. If a channel marks the pulses, name it with "
            f"{spelled('trigger', 'CHANNEL')}. If each note is one pulse, pass "
            f"{spelled('trigger', 'notes')}. A low-pass filter can hide the artefacts, so export "
            "the signals unfiltered."
        )
    seizures = [m["onset"] for m in raw.annotations if mentions_seizure(m["description"])]
    tell_all(Notice.of("note_of_seizure", onset=onset) for onset in seizures)
    return events


def _move_in(
    job: Conversion,
    scratch: Path,
    staged: Conversion,
    old: _job.Record,
    new: _job.Record,
    wanted: list[str],
) -> None:
    """Move some of the staged files into the dataset. Of those that runs share, none is replaced.

    The old files go first, so that a stop on the way leaves none beside the new ones.
    """
    sidecar = None if SIDECAR in wanted else _job.read_sidecar(job)
    fresh = _job.read_sidecar(staged) or {}
    sidecar = (sidecar or fresh) | {"Conversion": new.conversion}
    if fresh.get("RecordingType") == "discontinuous":  # which versions before 0.4 did not say
        sidecar["RecordingType"] = "discontinuous"
    write_json(staged.path(SIDECAR), sidecar)
    tables = {end: file_hash(staged.path(end)) for end in TABLES if staged.path(end).exists()}
    if "events.tsv" not in tables:  # there was no search
        tables = old.tables | {end: own for end, own in tables.items() if end in wanted}
    for end in [end for end in wanted if end != "ieeg.eeg" and job.path(end).exists()]:
        is_ours = end in TABLES and not _is_edited(job, old, end)
        if not is_ours and not filecmp.cmp(job.path(end), staged.path(end), shallow=False):
            job.set_aside(job.path(end))
    remove([check_path(job.run, "conversion.json")])
    remove(job.path(end) for end in reversed(wanted) if end != SIDECAR)
    job.run.folder.mkdir(parents=True, exist_ok=True)
    # The sidecar says whose the other files are, and the header marks a whole signal.
    for end in [SIDECAR, *(end for end in wanted if end != SIDECAR)]:
        staged.path(end).replace(job.path(end))
    remove(map(staged.path, (*TABLES, *SIGNAL)))
    with locked(job.root, ["the dataset"]):
        for file in [path for path in scratch.rglob("*") if path.is_file()]:
            path = job.root / file.relative_to(scratch)
            if not (path.exists() or _has_equivalent(path, job)):
                file.replace(path)
            elif path.name == "participants.tsv":
                _add_rows(file, path, "participant_id")
            elif path.name.endswith("_scans.tsv"):
                _add_rows(file, path, "filename")
            elif path.name.endswith("_electrodes.tsv") and path.exists():
                _add_rows(file, path, "name")
    signal = _job.signal_key(job)
    replace(new, signal=signal, tables=tables, allow_truncated=job.allow_truncated).write(job)


def _has_equivalent(path: Path, job: Conversion) -> bool:
    """Tell whether the dataset has a file of this kind under another name."""
    if path.name == "README":
        return any(job.root.glob("README*"))
    kind = path.name.rpartition("_")[2].partition(".")[0]
    others = set(path.parent.glob("sub-*_electrodes.tsv"))
    others.discard(path.with_name(f"{session_stem(job.run)}_electrodes.tsv"))
    return kind in ("electrodes", "coordsystem") and bool(others)


def _add_rows(new: Path, path: Path, key: str) -> None:
    """Add to a table the rows that it lacks, and leave its own as they are."""
    table, extra = read_table(path, key), read_table(new, key)
    known = set(table.text(key))
    is_known = Names(known, extra.text(key)).find if key == "name" else known.__contains__
    rows = extra.cells[[not is_known(cell) for cell in extra.text(key)]]
    if len(rows):
        merged = pd.concat([table.cells, rows.reindex(columns=table.cells.columns)])
        write_tsv(path, merged, path.parent)


def _check_pulses(job: Conversion, found: list[Notice]) -> list[Notice]:
    """Draw the pulses as the batch will read them, and give the notices that are still open.

    Those that were ``found`` just now stand in for their stored form, since they quote the notes.
    """
    with collect_notices() as of_reading:
        raw, pulses = read_runs(job.run, Options(), None)
    notices = [own for own in of_reading if own.code in FOUND_AGAIN]
    notices += open_notices(job.run, Options())
    path = check_path(job.run, "pulses.png")
    for _ in progress([path], 1, "Drawing the pulses"):
        picture = pulses_figure(job.run, raw, pulses, notices, _job.signal_key(job))
        if not path.exists() or path.read_bytes() != picture:
            with atomic(path) as temporary:
                temporary.write_bytes(picture)
    logger.info(
        f"Check the pulses in {path}\nTo correct them or the channels, edit the *_events.tsv or "
        f"*_channels.tsv in {job.run.folder} and run this again."
    )
    fresh = {(own.subject, round(own.onset or 0)): own for own in found}
    return [fresh.get((own.subject, round(own.onset or 0)), own) for own in notices]
