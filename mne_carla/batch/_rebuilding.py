"""Make a site's epochs again from the source, where a batch run did not store them whole."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import mne

from mne_carla._files import plain, write_json
from mne_carla.batch._job import Job, recorded_params
from mne_carla.batch._record import Record
from mne_carla.batch._settings import Settings
from mne_carla.batch.outputs._epochs import matches
from mne_carla.batch.outputs._names import RunOutputs
from mne_carla.batch.outputs._older_formats import knew_faults
from mne_carla.core.decisions import EXCLUDE, Decision
from mne_carla.core.screening import as_in_format
from mne_carla.core.sites import site_subsets
from mne_carla.io._assemble import cut_epochs, read_runs
from mne_carla.io._lazy_raw import with_recorded_clipping
from mne_carla.io.bids._contacts import contacts_for
from mne_carla.io.bids._inputs import sidecars_key, source_state
from mne_carla.io.bids._run import Run
from mne_carla.measures.artefact._compute import remove_artefact
from mne_carla.reference._base import with_contacts
from mne_carla.reference._grouped import is_per_site
from mne_carla.reference._listing import list_references
from mne_carla.reference._registry import fitted_on
from mne_carla.reference._storage import read_reference

_SOURCE = "source.json"


def require_rebuildable(job: Job) -> None:
    """Require that what is stored of a job's reference is enough to apply it again."""
    problem, settings = None, job.settings
    if settings.method not in list_references():
        problem = f"{settings.method} is not registered under a name"
    elif not is_per_site(job.reference):  # it has no saved fit, and is fitted again
        params = job.reference.get_params()
        tables = ("contacts", "segmentation")
        odd = [k for k, v in params.items() if k.endswith(tables) and v is not None]
        if job.is_random:
            odd.append("random_state")
        odd += [k for k, v in params.items() if isinstance(v, slice | os.PathLike)]
        if odd or plain(recorded_params(settings.make_reference())) != plain(settings.params):
            problem = f"the sidecars cannot hold its {odd[0] if odd else 'parameters'}"
    if problem:
        raise ValueError(
            f"The epochs could not be rebuilt later, since {problem}. Leave out --no-epochs."
        )


def remember_source(job: Job) -> None:
    """Note the way from the output to the dataset, which holds if the two are moved together."""
    if find_source(job.outputs) != job.bids_dir:
        with suppress(ValueError):  # on Windows, there is none to another drive
            way = os.path.relpath(job.bids_dir, job.output_dir)
            write_json(job.outputs.work / _SOURCE, {"bids_dir": Path(way).as_posix()})


def find_source(outputs: RunOutputs) -> Path | None:
    """Give the folder in which a run's dataset was, as seen from the output."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        way = json.loads((outputs.work / _SOURCE).read_bytes())["bids_dir"]
        return (outputs.root.resolve() / way).resolve()
    return None


def source_has_changed(outputs: RunOutputs, record: Record) -> bool:
    """Tell whether the run is in the dataset with other sidecars. No signal is read for that."""
    if (bids_dir := find_source(outputs)) is None or record.inputs is None:
        return False
    run = Run(bids_dir / outputs.folder.relative_to(outputs.root), outputs.recording)
    is_there = any(run.folder.glob(f"{run.stem}_ieeg.*"))
    return is_there and sidecars_key(run) != record.inputs.sidecars


def rebuild_site(
    outputs: RunOutputs, sidecar: dict[str, Any], bids_dir: Path | None, password: str | None
) -> mne.BaseEpochs:
    """Read a site from the source and re-reference it, and require the result that was had then."""
    site, settings, check = sidecar["Site"], Settings.from_sidecar(sidecar), sidecar["Rebuilding"]
    run = _find_run(outputs, sidecar["SourceRun"], bids_dir)
    changed = ValueError(
        f"The epochs of {site} cannot be rebuilt, because {run.folder / run.stem} has changed "
        "since the batch run. Restore it, or run the batch again."
    )
    if source_state(run) != check["Source"]:
        raise changed
    options, stored = settings.reader, sidecar.get("Excluded", [])
    exclusions = [Decision(at, name, EXCLUDE, onset=onset) for at, name, onset in stored]
    as_then = as_in_format(sidecar["FormatVersion"])
    with as_then, mne.use_log_level("error"):  # the warnings were given then, and are in the tables
        raw, pulses = read_runs(run, options, password, anonymous=True, exclusions=exclusions)
        epochs = cut_epochs(raw, pulses, options)
        epochs.set_annotations(None)
        if check["SavedFit"]:
            reference: Any = read_reference(outputs.path("fit"))
        else:
            contacts = contacts_for(run, options.space, epochs.ch_names)
            reference = with_contacts(settings.make_reference(), contacts)
        ((_, own),) = site_subsets(epochs, options.by or reference.site_rules.by, [site])
        (with_recorded_clipping(own, raw, options) if knew_faults(sidecar) else own).load_data()
        clean = fitted_on(reference, own).transform(own)
        if settings.removes_artefact:
            clean = remove_artefact(clean, line_freq=check["LineFrequency"])
    if not matches(clean, check):
        if check["SavedFit"]:
            raise changed
        raise ValueError(f"{changed} If it has not, use the versions that the sidecars name.")
    return clean


def _find_run(outputs: RunOutputs, source: str, bids_dir: Path | None) -> Run:
    recording, bids_dir = outputs.recording, bids_dir or find_source(outputs)
    if bids_dir is None or not any((bids_dir / source).parent.glob(f"{recording}_ieeg.*")):
        raise FileNotFoundError(
            f"The epochs of {recording} must be rebuilt from the dataset, which is not "
            f"{f'in {bids_dir}' if bids_dir else 'known'}. Pass its folder as bids_dir."
        )
    return Run((bids_dir.resolve() / source).parent, recording)
