"""Make a site's epochs again from the source, where a batch run did not store them whole."""

import json
import os
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne

from mne_carla._files import write_json
from mne_carla.batch._inputs import source_state
from mne_carla.batch._job import Job, RunJob
from mne_carla.batch.outputs._epochs import matches
from mne_carla.batch.outputs._names import RunOutputs
from mne_carla.batch.outputs._older_formats import knew_faults, stored_params
from mne_carla.core.sites import site_subsets
from mne_carla.core.usability import overlooking_dropouts
from mne_carla.io._assemble import cut_epochs, read_runs
from mne_carla.io._clipping import with_recorded_clipping
from mne_carla.io._options import Options
from mne_carla.io.bids._contacts import contacts_for
from mne_carla.io.bids._run import Run
from mne_carla.reference._base import BaseReference, with_contacts
from mne_carla.reference._grouped import is_per_site
from mne_carla.reference._listing import list_references
from mne_carla.reference._registry import fitted_on, make_reference
from mne_carla.reference._storage import read_reference
from mne_carla.responses._clean_epochs import remove_artefact

_SOURCE = "source.json"


def _unfitted(parameters: dict[str, Any]) -> BaseReference:
    return make_reference(parameters["method"], **stored_params(parameters))


def require_rebuildable(job: Job) -> None:
    """Require that what is stored of a job's reference is enough to apply it again."""
    problem = None
    if job.method not in list_references():
        problem = f"{job.method} is not registered under a name"
    elif not is_per_site(job.reference):  # it has no saved fit, and is fitted again
        params = job.reference.get_params()
        odd = [k for k in params if k.endswith(("contacts", "segmentation"))]
        odd = [k for k in odd if params[k] is not None]
        odd += ["random_state"] if job.is_random else []
        odd += [k for k, v in params.items() if isinstance(v, slice | os.PathLike)]
        if odd or replace(job, reference=_unfitted(job.parameters)).parameters != job.parameters:
            problem = f"the sidecars cannot hold its {odd[0] if odd else 'parameters'}"
    if problem:
        raise ValueError(
            f"The epochs could not be rebuilt later, since {problem}. Leave out --no-epochs."
        )


def remember_source(run: RunJob) -> None:
    """Note the way from the output to the dataset, which holds if the two are moved together."""
    with suppress(ValueError):  # on Windows, there is none to another drive
        way = os.path.relpath(run.job.bids_dir, run.job.output_dir)
        write_json(run.outputs.work / _SOURCE, {"bids_dir": Path(way).as_posix()})


def rebuild_site(
    outputs: RunOutputs, sidecar: dict[str, Any], bids_dir: Path | None, password: str | None
) -> mne.BaseEpochs:
    """Read a site from the source and re-reference it, and require the result that was had then."""
    site, parameters, check = sidecar["Site"], sidecar["Parameters"], sidecar["Rebuilding"]
    run = _find_run(outputs, sidecar["SourceRun"], bids_dir)
    changed = ValueError(
        f"The epochs of {site} cannot be rebuilt, because {run.folder / run.stem} has changed "
        "since the batch run. Restore it, or run the batch again."
    )
    if source_state(run) != check["Source"]:
        raise changed
    options = Options(**parameters["reader"])
    as_then = nullcontext() if knew_faults(sidecar) else overlooking_dropouts()
    with as_then, mne.use_log_level("error"):  # the warnings were given then, and are in the tables
        raw, pulses = read_runs(run, options, password)
        epochs = cut_epochs(raw, pulses, options)
        epochs.set_annotations(None)
        if check["SavedFit"]:
            reference: Any = read_reference(outputs.path("fit"))
        else:
            contacts = contacts_for(run, options.space, epochs.ch_names)
            reference = with_contacts(_unfitted(parameters), contacts)
        ((_, own),) = site_subsets(epochs, options.by or reference.site_rules.by, [site])
        (with_recorded_clipping(own, raw, options) if knew_faults(sidecar) else own).load_data()
        clean = fitted_on(reference, own).transform(own)
        if parameters["remove_artefact"]:
            clean = remove_artefact(clean, line_freq=check["LineFrequency"])
    if not matches(clean, check):
        if check["SavedFit"]:
            raise changed
        raise ValueError(f"{changed} If it has not, use the versions that the sidecars name.")
    return clean


def _find_run(outputs: RunOutputs, source: str, bids_dir: Path | None) -> Run:
    recording = outputs.recording
    if bids_dir is None:
        with suppress(OSError, ValueError, KeyError):
            note = (outputs.work / _SOURCE).read_text(encoding="utf-8")
            bids_dir = (outputs.root.resolve() / json.loads(note)["bids_dir"]).resolve()
    if bids_dir is None or not any((bids_dir / source).parent.glob(f"{recording}_ieeg.*")):
        raise FileNotFoundError(
            f"The epochs of {recording} must be rebuilt from the dataset, which is not "
            f"{f'in {bids_dir}' if bids_dir else 'known'}. Pass its folder as bids_dir."
        )
    return Run((bids_dir.resolve() / source).parent, recording)
