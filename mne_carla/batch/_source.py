"""Open a run once in each process."""

from dataclasses import dataclass
from typing import Any

import mne
import pandas as pd

from mne_carla._logging import collect_warnings, listing
from mne_carla._parameters import FLAGS
from mne_carla.batch._job import RunJob
from mne_carla.core.sites import Site, list_sites
from mne_carla.io._assemble import cut_epochs, read_runs
from mne_carla.io.bids._contacts import contacts_for
from mne_carla.reference._base import BaseReference, with_contacts

_OPEN: dict[Any, "Source"] = {}


@dataclass(frozen=True, eq=False)
class Source:
    """A lazy run, its sites, the unfitted reference for it, and the reader's warnings."""

    raw: mne.io.BaseRaw
    pulses: pd.DataFrame
    epochs: mne.Epochs
    contacts: pd.DataFrame | None
    reference: BaseReference
    sites: dict[str, Site]
    notes: list[str]


def open_source(run: RunJob) -> Source:
    """Open a run, or give it again if it was the last one opened."""
    job = run.job
    key = run.run, run.inputs, job.output_dir, job.password, type(job.reference), FLAGS.get()
    if key not in _OPEN:
        with collect_warnings() as notes:
            raw, pulses = read_runs(run.run, job.options, job.password)
            epochs = cut_epochs(raw, pulses, job.options)
            contacts = contacts_for(run.run, job.options.space, raw.ch_names)
        epochs.set_annotations(None, verbose=False)  # a signal file's notes may name the patient
        reference = with_contacts(job.reference, contacts)
        sites = {site.name: site for site in list_sites(epochs, job.by)}
        _OPEN.clear()
        notes = list(map(job.scrub, notes))
        _OPEN[key] = Source(raw, pulses, epochs, contacts, reference, sites, notes)
    return _OPEN[key]


def lost_sites(source: Source) -> list[str]:
    """Say in a sentence which stimulated sites have no usable pulse, if there are any."""
    sites = source.pulses.groupby("stim_site", sort=False)
    lost = [f"{name} ({own['reason'].iloc[0]})" for name, own in sites if not own["good"].any()]
    return [f"These sites have no usable pulse, and so no result: {listing(lost)}."] if lost else []
