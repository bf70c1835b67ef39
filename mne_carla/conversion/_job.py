"""A clinical export, the BIDS run that it is to become, and any earlier conversion of it."""

import hashlib
import json
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.utils import logger
from mne_bids import BIDSPath

from mne_carla._files import digest, keep_copy, memo_path, plain, write_json
from mne_carla._keys import code_key, content_key, file_hash
from mne_carla._parameters import advice, as_options, shell_word, spelled
from mne_carla.core.marks import find_marks
from mne_carla.core.notes import mentions_seizure
from mne_carla.core.sites import INTRACRANIAL, recorded_layout
from mne_carla.io._text import read_text, visible
from mne_carla.io.bids._inputs import files_of, inputs_of
from mne_carla.io.bids._run import Run
from mne_carla.io.formats._open import main_file

SIGNAL = ("ieeg.eeg", "ieeg.vmrk", "ieeg.vhdr")  # which only fit each other
TABLES = ("channels.tsv", "events.tsv", "events.json")
SIDECAR = "ieeg.json"
_N_SAMPLED = 256  # samples in each of the stretches by which a recording is recognised
_OPTIONS = ("types", "units", "trigger", "encoding", "allow_truncated")


@dataclass(frozen=True, kw_only=True)
class Conversion:
    """A recording's files, the run that they are to become, and the options of `convert_recording`.

    Those that are None were not stated.
    """

    files: list[Path]
    target: BIDSPath
    types: dict[str, str] | None = None
    units: str | None = None
    trigger: str | None = "auto"
    notes: Path | None = None
    encoding: str | None = None
    allow_truncated: bool = False
    electrodes: Path | None = None
    atlas: Path | None = None
    columns: dict[str, str] = field(default_factory=dict)
    frame: str | None = None
    position_unit: str | None = None
    password: str | None = field(default=None, repr=False)
    overwrite: bool = False
    dry_run: bool = False

    @property
    def run(self) -> Run:
        """The run, which need not exist yet."""
        return Run(self.target.directory, self.target.basename)

    @property
    def root(self) -> Path:
        """The dataset's folder."""
        return self.target.root

    @property
    def memo(self) -> Path:
        """The file that remembers the hashes of its large files."""
        return memo_path(self.root, self.run.stem)

    def path(self, ending: str) -> Path:
        """Name a file of the run."""
        return self.run.folder / f"{self.run.stem}_{ending}"

    def set_aside(self, path: Path) -> None:
        """Keep a copy of a file that is about to be replaced, and say so."""
        if copy := keep_copy(self.root, path):
            logger.warning(f"The earlier {path.name} is kept as {copy}")


def check_path(run: Run, ending: str) -> Path:
    """Name a file in which a conversion keeps its checks of a run."""
    return run.levels[-1] / "sourcedata" / "checks" / f"{run.stem}_{ending}"


def name_run(
    root: Path,
    subject: str = "01",
    session: str | None = None,
    task: str = "ccep",
    run: str | None = None,
) -> BIDSPath:
    """Make a run's BIDS path from labels that may have their key in front."""
    given = {"sub": subject, "ses": session, "task": task, "run": run}
    labels = {k: v if v is None else str(v).removeprefix(f"{k}-") for k, v in given.items()}
    for key, label in labels.items():
        if label is None and key in ("ses", "run"):
            continue
        if not re.fullmatch("[0-9]+" if key == "run" else "[A-Za-z0-9]+", label or ""):
            allowed = "digits" if key == "run" else "letters and digits"
            raise ValueError(f"The {key} label must be {allowed}; got {label!r}.")
    sub, ses, task_label, number = labels.values()
    return BIDSPath(sub, ses, task_label, run=number, root=root.absolute(), datatype="ieeg")


@dataclass(frozen=True)
class Record:
    """How a run was converted. Versions before 0.4 left only ``conversion``, without notices.

    ``conversion`` stands in the run's ``ieeg.json`` too: what identifies the recording, the
    options and the notices. ``export`` and ``signal`` are the keys of the files that were read and
    written, and ``tables`` has the hash of each table as it was written. ``code`` is the key of
    the code that wrote the signal, and ``search_code`` of that which found the pulses.
    """

    conversion: dict[str, Any] = field(default_factory=dict)
    export: str = ""
    signal: str | None = None
    tables: dict[str, str] = field(default_factory=dict)
    code: str = ""
    search_code: str = ""
    allow_truncated: bool = False

    def write(self, job: Conversion) -> None:
        """Write it, which comes last and marks the conversion as done."""
        write_json(check_path(job.run, "conversion.json"), self)


def read_sidecar(job: Conversion) -> dict[str, Any] | None:
    """Read the run's ``ieeg.json``; None if it is missing or damaged."""
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(read_text(job.path(SIDECAR))))
    return None


def read_record(job: Conversion) -> Record:
    """Read how the run was converted, if it was. Refuse one that came from elsewhere."""
    record, sidecar = Record(), read_sidecar(job)
    with suppress(OSError, ValueError, TypeError):
        stored = dict(json.loads(check_path(job.run, "conversion.json").read_bytes()))
        record = Record(**{key: stored[key] for key in stored.keys() & vars(record)})
    if not visible(job.run.folder.glob(f"{job.run.stem}_ieeg.*")):
        return record if job.path("events.tsv").exists() else Record()
    if sidecar is not None:
        record = replace(record, conversion=sidecar.get("Conversion") or {})
    if record.conversion:
        return record
    if sidecar is None and job.path(SIDECAR).exists():
        raise ValueError(
            f"{job.path(SIDECAR)} cannot be read. Restore it, or delete the files of that run to "
            "convert it anew."
        )
    raise FileExistsError(
        f"{job.root} has a run {job.run.stem} that this command did not write. Give this "
        f"recording another {spelled('subject')} or {spelled('run')}."
    )


def with_earlier_options(job: Conversion, record: Record) -> Conversion:
    """Take the options that were left out from the earlier conversion, and say so."""
    stored = {key.lower(): value for key, value in record.conversion.items()} | vars(record)
    unset = Conversion(files=[], target=job.target)
    taken = {
        name: stored[name]
        for name in _OPTIONS
        if getattr(job, name) == getattr(unset, name)
        and stored.get(name, {}) not in (getattr(unset, name), {})
    }
    if taken:
        named = {advice(k, "type" if k == "types" else k): value for k, value in taken.items()}
        logger.warning(f"Taken from the earlier conversion: {as_options(named)}")
    return replace(job, **taken)


def export_key(job: Conversion) -> str:
    """Hash the export's files in their order, whatever they are named."""
    mains = dict.fromkeys(main_file(path.absolute()) for path in job.files)
    options = {"write": not job.dry_run, "named": False}
    return digest([content_key(files_of(path), job.memo, **options) for path in mains])[:32]


def signal_key(job: Conversion) -> str | None:
    """Hash the signal as it is stored."""
    return inputs_of(job.run, job.memo, write=not job.dry_run).signal


def identify(job: Conversion, raw: mne.io.BaseRaw) -> dict[str, Any]:
    """Describe a recording by its samples and what its notes mean, and say how it is read.

    A name, a date or a note's text may identify the patient, so none of those is used.
    """
    samples = hashlib.sha256(str((raw.ch_names, int(raw.n_times), raw.info["sfreq"])).encode())
    for start in _stretch_starts(raw):
        samples.update(raw.get_data(start=start, stop=start + _N_SAMPLED).astype("<f4").tobytes())
    meant = [[m.onset, m.end, m.note] for m in find_marks(raw, recorded_layout(raw.info))]
    meant += [
        [mark["onset"], mark["duration"]]
        for mark in raw.annotations
        if mark["description"].lower().startswith("bad") or mentions_seizure(mark["description"])
    ]
    made = {"Signal": samples.hexdigest()[:16], "Annotations": digest(meant)[:16]}
    options = {"Types": job.types or {}, "Units": job.units, "Trigger": job.trigger}
    if job.notes is not None:
        options["Notes"] = file_hash(job.notes)[:16]
    if job.encoding is not None:
        options["Encoding"] = job.encoding
    return plain(made | options)


def _stretch_starts(raw: mne.io.BaseRaw) -> list[int]:
    return np.linspace(0, max(raw.n_times - _N_SAMPLED, 0), 5).astype(int).tolist()


def require_same(
    job: Conversion, raw: mne.io.BaseRaw, made: dict[str, Any], record: Record, export: str
) -> None:
    """Refuse to replace a conversion of another recording, or of other notes or options."""
    stored = record.conversion
    again = advice("overwrite=True", "`mne-carla convert` and --overwrite")
    other = [key for key in made if made[key] != stored.get(key)]
    options = [key.lower() for key in other if key not in ("Signal", "Annotations")]
    # Another release may read the very same files in another way.
    changed = export != record.export
    needs_search = (changed and record.export) or not job.path("events.tsv").exists()
    if needs_search and lacks_notes(job, record):
        raise ValueError(
            f"The sites of {job.run.stem} came from a table of notes. Give it again with "
            f"{spelled('notes')}, or start over with {again}."
        )
    if options:
        what = f"with other options ({', '.join(options)})"
    elif changed and "Signal" in other and not _holds_contacts_of(job, raw):
        what = "from another recording"
    elif changed and "Annotations" in {*other} & {*stored} and not lacks_notes(job, record):
        what = "from an export with other notes"
    else:
        return
    labels = " ".join(f"--{key} {label}" for key, label in job.target.entities.items() if label)
    command = f"mne-carla convert RECORDING {shell_word(job.root)} {labels} --overwrite"
    raise FileExistsError(
        f"{job.run.stem} in {job.root} was made {what}. Give this one another "
        f"{spelled('subject')} or {spelled('run')}, or replace it with "
        + advice(again, f"`{command}`")
        + "."
    )


def lacks_notes(job: Conversion, record: Record) -> bool:
    """Tell whether the search cannot be repeated, since its table of notes was left out."""
    return job.notes is None and "Notes" in record.conversion


def outdated_files(job: Conversion, record: Record, export: str) -> list[str]:
    """Name the run's files that are missing, or that came of other files or code."""
    endings = [end for end in TABLES if not job.path(end).exists()]
    if read_sidecar(job) is None:
        endings.append(SIDECAR)
    is_current = (export, code_key()) == (record.export, record.code)
    if not is_current or signal_key(job) != record.signal:
        endings += SIGNAL
    searched = (export, code_key()) == (record.export, record.search_code)
    if not (searched and "Notices" in record.conversion) and not lacks_notes(job, record):
        endings += TABLES
    return list(dict.fromkeys(endings))


def open_stored(job: Conversion) -> mne.io.BaseRaw | None:
    """Open the run's signal, if it has a whole one."""
    with suppress(Exception):  # MNE's reader raises anything on a damaged header
        return mne.io.read_raw_brainvision(job.path("ieeg.vhdr"), verbose="error")
    return None


def _holds_contacts_of(job: Conversion, raw: mne.io.BaseRaw) -> bool:
    """Tell whether the run has these contacts. Releases differ in names and in other channels."""
    stored, rows = open_stored(job), np.flatnonzero(np.isin(raw.get_channel_types(), INTRACRANIAL))
    if stored is None or (len(stored.ch_names), stored.n_times) != (len(raw.ch_names), raw.n_times):
        return False
    spans = [(rows, start, start + _N_SAMPLED) for start in _stretch_starts(raw)]
    return all(np.allclose(raw.get_data(*s), stored.get_data(*s), equal_nan=True) for s in spans)
