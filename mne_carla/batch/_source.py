"""Open a run once in each process."""

from dataclasses import dataclass
from typing import Any

import mne
import pandas as pd

from mne_carla._logging import collect_warnings
from mne_carla.batch._job import Target, with_contacts
from mne_carla.batch.outputs._names import digest
from mne_carla.core.names import Names
from mne_carla.core.sites import Site, list_sites
from mne_carla.io._assemble import cut_epochs, read_runs
from mne_carla.io._options import Options
from mne_carla.io.bids._contacts import read_contacts
from mne_carla.io.bids._run import Run
from mne_carla.quality._assessment import Inspection
from mne_carla.reference._base import BaseReference

_OPEN: dict[Any, "Source"] = {}


@dataclass(frozen=True, eq=False)
class Source:
    """A lazy run, its sites, the unfitted reference for it, and the reader's warnings."""

    raw: mne.io.BaseRaw
    pulses: pd.DataFrame
    epochs: mne.Epochs
    contacts: pd.DataFrame | None
    reference: BaseReference
    inspection: Inspection
    sites: dict[str, Site]
    notes: list[str]


def open_source(target: Target) -> Source:
    """Open a run, or give it again if it was the last one opened."""
    job = target.job
    key: tuple[Any, ...] = (
        target.run,
        target.fingerprint,
        job.bids_dir,
        job.output_dir,
        job.password,
    )
    key += digest(job.parameters), type(job.reference), job.from_command
    if key not in _OPEN:
        with collect_warnings() as notes:
            raw, pulses = read_runs(target.run, job.options, job.password)
            epochs = cut_epochs(raw, pulses, job.options)
            contacts = read_contacts_of(target.run, job.options, raw.ch_names)
        epochs.set_annotations(None, verbose=False)  # a signal file's notes may name the patient
        reference = with_contacts(job.reference, contacts)
        sites = {site.name: site for site in list_sites(epochs, reference.site_rules.by)}
        _OPEN.clear()
        _OPEN[key] = Source(
            raw=raw,
            pulses=pulses,
            epochs=epochs,
            contacts=contacts,
            reference=reference,
            inspection=Inspection(contacts, job.min_rms),
            sites=sites,
            notes=list(map(job.scrub, notes)),
        )
    return _OPEN[key]


def read_contacts_of(run: Run, options: Options, ch_names: list[str]) -> pd.DataFrame | None:
    """Read a run's contacts, if its sidecars describe its channels."""
    try:
        contacts = read_contacts(run, space=options.space)
    except FileNotFoundError:
        return None
    return contacts if any(map(Names(contacts["name"]).find, ch_names)) else None
