"""Open a run once in each process."""

from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla._notices import Notice, collect_notices
from mne_carla._typing import Array
from mne_carla.batch._job import Job
from mne_carla.conversion._findings import open_notices
from mne_carla.core.conditions import bare_site, site_title
from mne_carla.core.sites import Site, list_sites
from mne_carla.io._assemble import cut_epochs, read_runs
from mne_carla.io._screening import SAME_PULSE
from mne_carla.io.bids._contacts import contacts_for, with_unrecorded
from mne_carla.reference._base import BaseReference, with_contacts

_OPEN: dict[Any, "Source"] = {}


@dataclass(frozen=True, eq=False)
class Source:
    """A lazy run, its sites, the unfitted reference for it, and the notices of its reading.

    ``contacts`` describes the channels. ``implanted`` also has the contacts that were not recorded.
    """

    raw: mne.io.BaseRaw
    pulses: pd.DataFrame
    epochs: mne.Epochs
    contacts: pd.DataFrame | None
    implanted: pd.DataFrame | None
    reference: BaseReference
    sites: dict[str, Site]
    notices: list[Notice]


def open_source(job: Job) -> Source:
    """Open a run, or give it again if it was the last one opened."""
    key: Any = job.run, job.key or object(), job.output_dir, job.password, type(job.reference)
    key = *key, repr(job.excluded_at())
    if key not in _OPEN:
        reader = job.settings.reader
        with collect_notices() as notices:
            raw, pulses = read_runs(
                job.run, reader, job.password, anonymous=True, exclusions=job.exclusions
            )
            epochs = cut_epochs(raw, pulses, reader)
            contacts = contacts_for(job.run, reader.space, raw.ch_names)
            implanted = with_unrecorded(contacts, job.run, reader.space)
        epochs.set_annotations(None, verbose=False)
        reference = with_contacts(job.reference, contacts)
        sites = {site.name: site for site in list_sites(epochs, job.by)}
        notices = [
            own.storable(job.scrub)
            for notice in open_notices(job.run, reader) + notices
            for own in _by_condition(notice, sites, epochs.metadata["onset"].to_numpy())
        ]
        _OPEN.clear()
        _OPEN[key] = Source(raw, pulses, epochs, contacts, implanted, reference, sites, notices)
    return _OPEN[key]


def _by_condition(notice: Notice, sites: dict[str, Site], onsets: Array) -> list[Notice]:
    """Give a notice on two contacts to those of their conditions that have a pulse in its time."""
    start, end = (-np.inf, np.inf) if notice.onset is None else (notice.onset, notice.end)
    during = (start - SAME_PULSE <= onsets) & (onsets <= end + SAME_PULSE)
    return [
        replace(notice, site=name, title=site_title(name, site.condition))
        for name, site in sites.items()
        if name != notice.site == bare_site(name, site.condition) and during[site.trials].any()
    ] or [notice]


def lost_sites(source: Source) -> list[Notice]:
    """Give a notice for each stimulated site that has no usable pulse."""
    return [
        Notice.of("site_without_pulses", site=name, reason=own["reason"].iloc[0])
        for name, own in source.pulses.groupby("stim_site", sort=False)
        if not own["good"].any()
    ]
