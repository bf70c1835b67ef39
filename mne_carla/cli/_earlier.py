"""Recognise an earlier conversion of a recording, and tell what it lacks."""

import hashlib
import json
from typing import Any

import mne
import numpy as np

from mne_carla.cli._conversion import EDITABLE, SIGNAL, Conversion
from mne_carla.core.sites import INTRACRANIAL
from mne_carla.io._text import read_text, visible

_SAMPLED = 256  # samples in each of the stretches by which a recording is recognised


def fingerprint(raw: mne.io.BaseRaw) -> str:
    """Tell recordings apart by their samples, since a name or date may identify the patient."""
    digest = hashlib.sha256(str((raw.ch_names, int(raw.n_times), raw.info["sfreq"])).encode())
    for start in _sampled(raw):
        digest.update(raw.get_data(start=start, stop=start + _SAMPLED).astype("<f4").tobytes())
    return digest.hexdigest()[:16]


def _sampled(raw: mne.io.BaseRaw) -> list[int]:
    return np.linspace(0, max(raw.n_times - _SAMPLED, 0), 5).astype(int).tolist()


def starts_anew(
    job: Conversion, raw: mne.io.BaseRaw, made: dict[str, Any], overwrite: bool
) -> bool:
    """Tell whether to write every file, and require leave if that replaces another conversion."""
    if not visible(job.target.directory.glob(f"{job.stem}_ieeg.*")):
        return overwrite
    sidecar = job.path("ieeg.json")
    stored = json.loads(read_text(sidecar)).get("Conversion") if sidecar.exists() else None
    if not stored:
        raise FileExistsError(
            f"{job.target.root} has a run {job.stem} that this command did not write. Give this "
            "recording another --subject or --run."
        )
    # A rerun need not repeat the options, but must not ask for others in vain.
    unset = {"Types": {}, "Trigger": "auto", "Units": made["Units"]}
    other = [
        key for key in made if made[key] != stored.get(key) and made[key] != unset.get(key, "")
    ]
    if "Signal" in other and _holds_contacts_of(job, raw):
        other.remove("Signal")
    if "Notes" in stored.keys() - made.keys() and not (
        overwrite or job.path("events.tsv").exists()
    ):
        raise ValueError(
            f"The sites of {job.stem} came from a table of notes. Give it again with --notes, or "
            "start over with `mne-carla convert` and --overwrite."
        )
    if other and not overwrite:
        what = f"other options ({', '.join(other).lower()})"
        if "Signal" in other:
            what = "another recording, or with other --units"
        raise FileExistsError(
            f"{job.stem} in {job.target.root} was made from {what}. Give this one another "
            "--subject or --run, or replace it with `mne-carla convert RECORDING "
            f"{job.target.root} --overwrite`."
        )
    return overwrite


def list_missing(job: Conversion, anew: bool) -> list[str]:
    """Name the run's files that are to be written. The signal's three only fit each other."""
    missing = [end for end in (*EDITABLE, *SIGNAL) if anew or not job.path(end).exists()]
    together = [end for end in SIGNAL if end != "ieeg.json"]
    if {*missing} & {*together} or (job.float32 and holds_counts(job)):
        missing += [end for end in together if end not in missing]
    return missing


def holds_counts(job: Conversion) -> bool:
    """Tell whether the run's signal is stored in 16 bits."""
    header = job.path("ieeg.vhdr")
    return header.exists() and "BinaryFormat=INT_16" in read_text(header)


def open_stored(job: Conversion) -> mne.io.BaseRaw | None:
    """Open the run's signal, if it has a whole one."""
    try:
        return mne.io.read_raw_brainvision(job.path("ieeg.vhdr"), verbose="error")
    except (OSError, ValueError, RuntimeError):
        return None


def _holds_contacts_of(job: Conversion, raw: mne.io.BaseRaw) -> bool:
    """Tell whether the run has these contacts. Releases differ in names and in other channels."""
    stored, rows = open_stored(job), np.flatnonzero(np.isin(raw.get_channel_types(), INTRACRANIAL))
    if stored is None or (len(stored.ch_names), stored.n_times) != (len(raw.ch_names), raw.n_times):
        return False
    spans = [(rows, start, start + _SAMPLED) for start in _sampled(raw)]
    return all(np.allclose(raw.get_data(*s), stored.get_data(*s), equal_nan=True) for s in spans)
