"""Turn a clinical export into a BIDS run, and keep what the user has corrected since."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mne
import pandas as pd
from mne.utils import logger

from mne_carla._files import atomic, plain, scratch_folder, unless_empty
from mne_carla._logging import listing, log_level, warn
from mne_carla._progress import progress
from mne_carla.batch._disk import (
    LESS,
    bytes_free,
    bytes_of_results,
    bytes_of_signal,
    describe_need,
    require_room,
)
from mne_carla.batch._job import Job
from mne_carla.cli._conversion import EDITABLE, SIGNAL, Conversion
from mne_carla.cli._earlier import fingerprint, holds_counts, list_missing, open_stored, starts_anew
from mne_carla.cli._positions import match_channels, read_positions, store_positions
from mne_carla.core.names import Names
from mne_carla.core.notes import mentions_seizure
from mne_carla.io._assemble import read_runs
from mne_carla.io._options import Options
from mne_carla.io._tables import write_tsv
from mne_carla.io._text import read_table, read_text
from mne_carla.io.bids._contacts import read_channels
from mne_carla.io.bids._run import Run
from mne_carla.io.bids._write import finish_signal, start_signal, write_events, write_sidecars
from mne_carla.io.clinical._events import tabulate
from mne_carla.io.clinical._read import read_clinical_raw
from mne_carla.io.clinical._search import Tap


def convert(job: Conversion, *, overwrite: bool, dry_run: bool, results: Job | None = None) -> bool:
    """Write the run's files that are missing, and the figure of its pulses.

    Tell whether none is missing then. If ``results`` are to follow, a first conversion requires
    room for them too.
    """
    _check_target(job)
    electrodes = read_positions(job)  # first, since a fault in it is the quickest to find
    raw = read_clinical_raw(
        job.files,
        types=job.types,
        units=job.units,
        allow_truncated=job.allow_truncated,
        password=job.password,
        notes=job.notes,
        encoding=job.encoding,
    )
    options = {"Types": job.types, "Units": job.units, "Trigger": job.trigger}
    if job.notes is not None:
        options["Notes"] = hashlib.sha256(job.notes.read_bytes()).hexdigest()[:16]
    if job.encoding is not None:
        options["Encoding"] = job.encoding
    made = plain({"Signal": fingerprint(raw), **options})
    anew = starts_anew(job, raw, made, overwrite)
    missing = list_missing(job, anew)
    if not anew and (stored := open_stored(job)) is not None:
        raw.rename_channels(dict(zip(raw.ch_names, stored.ch_names)))  # as the tables spell them
    corrected = raw if "channels.tsv" in missing else _follow_channels(raw.copy(), job)
    if electrodes is not None:
        electrodes = match_channels(electrodes, corrected, job)
    if dry_run:
        events = _find(corrected, job) if "events.tsv" in missing else None
        logger.info(f"Would write {len(missing)} files of {job.stem} in {job.target.root}.")
        if needed := _bytes_needed(corrected, missing, events, results):
            what = " and its results" if results and events is not None else ""
            logger.info(
                f"{describe_need(job.target.root, needed)} That is for the conversion{what}."
            )
        return not missing
    if missing:
        _write(job, raw, corrected, missing, made, results)
    if electrodes is not None:
        store_positions(electrodes, job)
    if kept := [end for end in EDITABLE[:2] if end not in missing]:
        logger.info(f"Keeping {' and '.join(kept)} of {job.stem}, with any corrections.")
    if holds_counts(job):
        logger.info(
            "The signal is stored as 16-bit counts. ERDetect 2.6 ignores their scale, so add "
            "--float32 before you pass it this run."
        )
    _draw(job)
    logger.info(
        f"Check the pulses in {job.figure}\n"
        f"To correct them or the channels, edit the *_events.tsv or *_channels.tsv in "
        f"{job.target.directory} and run this again."
    )
    return True


def _bytes_needed(
    raw: mne.io.BaseRaw, missing: list[str], events: pd.DataFrame | None, results: Job | None
) -> int:
    if not {*missing} & {*SIGNAL}:
        return 0
    later = results is not None and events is not None and bytes_of_results(results, raw, events)
    return bytes_of_signal(raw) + later


def _write(
    job: Conversion,
    raw: Any,
    corrected: mne.io.BaseRaw,
    missing: list[str],
    made: dict[str, Any],
    results: Job | None,
) -> None:
    """Stage the missing files and move them in. One reading serves the search and the signal."""
    root, free = job.target.root, bytes_free(job.target.root)
    more = ". The results need more" if results else ""
    require_room(root, _bytes_needed(raw, missing, None, None), more)
    with unless_empty(root), scratch_folder(root) as scratch:
        staged = job.target.copy().update(root=scratch)
        header = write_sidecars(raw, staged, {"ConvertedBy": "mne-carla", "Conversion": made})
        writer = (
            start_signal(raw, header, counts=not job.float32) if {*missing} & {*SIGNAL} else None
        )
        if "events.tsv" in missing:
            events = _find(corrected, job, writer.add if writer else None)
            less = LESS if results and results.storage.epochs else ""
            require_room(root, _bytes_needed(corrected, missing, events, results), less, free)
            write_events(events, raw, staged)
        if writer:
            finish_signal(raw, header, writer)
        _move_in(job, scratch, missing)


def _check_target(job: Conversion) -> None:
    """Refuse a folder in which the recording, or something that is no dataset, could be changed."""
    root = job.target.root.resolve()
    for recording in map(Path.resolve, job.files):
        if root.is_relative_to(recording) or recording.parent == job.target.directory.resolve():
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


def _follow_channels(raw: mne.io.BaseRaw, job: Conversion) -> mne.io.BaseRaw:
    """Take the types and the bad channels from a ``channels.tsv`` that may have been corrected."""
    table = read_channels(Run(job.target.directory, job.stem))
    if table is not None:
        table = table[table["name"].isin(raw.ch_names)]
        raw.set_channel_types(dict(zip(table["name"], table["type"])), on_unit_change="ignore")
        raw.info["bads"] = list(table["name"][table["bad"]])
    return raw


def _find(raw: mne.io.BaseRaw, job: Conversion, tap: Tap | None = None) -> pd.DataFrame:
    events = tabulate(raw, job.trigger, tap=tap)
    if events.empty:
        raise ValueError(
            f"No pulse was found in the {raw.duration:.0f} s and {len(raw.annotations)} notes of "
            f"{listing(job.files)}. If a channel marks the pulses, name it with --trigger "
            "CHANNEL. If each note is one pulse, pass --trigger notes. A low-pass filter can "
            "hide the artefacts, so export the signals unfiltered."
        )
    seizures = [m["onset"] for m in raw.annotations if mentions_seizure(m["description"])]
    if seizures:
        warn(
            f"The notes at {listing(f'{onset:.0f} s' for onset in seizures)} mention a seizure. To "
            "leave out its pulses, add a row with the trial_type seizure to events.tsv."
        )
    return events


def _move_in(job: Conversion, scratch: Path, wanted: list[str]) -> None:
    """Move the staged files into the dataset. Of the files that runs share, none is replaced."""
    root, own = job.target.root, [job.path(ending) for ending in wanted]
    for path in own:
        if path.suffix == ".tsv" and path.exists():  # it may hold hours of corrections
            job.set_aside(path)
    if job.path("ieeg.vhdr") in own:
        job.path("ieeg.vhdr").unlink(missing_ok=True)  # it comes back last, to mark a whole run
    for file in _in_order(scratch):
        path = root / file.relative_to(scratch)
        if path in own or not (path.exists() or _is_covered(path, job)):
            path.parent.mkdir(parents=True, exist_ok=True)
            file.replace(path)
        elif path.name == "participants.tsv" or path.name.endswith("_scans.tsv"):
            _add_rows(
                file, path, "participant_id" if path.name == "participants.tsv" else "filename"
            )
        elif path.name.endswith("_electrodes.tsv") and path.exists():
            _add_rows(file, path, "name")


def _in_order(scratch: Path) -> Iterator[Path]:
    files = [path for path in scratch.rglob("*") if path.is_file()]
    # The sidecar goes first, since it says whose the other files are.
    yield from sorted(files, key=lambda p: (p.suffix == ".vhdr", not p.name.endswith("_ieeg.json")))


def _is_covered(path: Path, job: Conversion) -> bool:
    """Tell whether the dataset has a file of this kind under another name."""
    if path.name == "README":
        return any(job.target.root.glob("README*"))
    kind = path.name.rpartition("_")[2].partition(".")[0]
    ours = f"sub-{job.target.subject}" + (
        f"_ses-{job.target.session}" if job.target.session else ""
    )
    others = [
        p for p in path.parent.glob("sub-*_electrodes.tsv") if p.name != f"{ours}_electrodes.tsv"
    ]
    return kind in ("electrodes", "coordsystem") and bool(others)


def _add_rows(new: Path, path: Path, key: str) -> None:
    """Add to a table the rows that it lacks, and leave its own as they are."""
    table, extra = read_table(path, key), read_table(new, key)
    known = set(table.text(key))
    is_known = Names(known).find if key == "name" else known.__contains__
    rows = extra.cells[[not is_known(cell) for cell in extra.text(key)]]
    if len(rows):
        merged = pd.concat([table.cells, rows.reindex(columns=table.cells.columns)])
        write_tsv(path, merged, path.parent)


def _draw(job: Conversion) -> None:
    """Draw the pulses as the batch will read them, unless the figure is newer than the tables."""
    from mne_carla.viz._pulses import draw_pulses

    changed = max(job.path(ending).stat().st_mtime_ns for ending in (*EDITABLE, *SIGNAL))
    if job.figure.exists() and job.figure.stat().st_mtime_ns > changed:
        return
    with log_level("error"):  # the batch gives the reader's warnings
        raw, pulses = read_runs(job.path("ieeg.vhdr"), Options(), None)
    for figure in progress([job.figure], 1, "Drawing the pulses"):
        with atomic(figure) as temporary:
            draw_pulses(raw, pulses, job.stem).savefig(temporary, dpi=100)
