"""The trials and channels that reviewers leave out of a run, whose dataset stays as it is."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mne_carla._notices import Notice
from mne_carla.batch._job import Job
from mne_carla.batch._review import kept_rows
from mne_carla.batch._source import Source, open_source
from mne_carla.batch._spellings import Spellings, split_site
from mne_carla.core.conditions import defining_values, site_names
from mne_carla.core.decisions import CLEAR, EXCLUDE, EXCLUDED, Decision
from mne_carla.io._review import ReviewRow
from mne_carla.io._screening import pulses_of


def with_exclusions(job: Job, review: Sequence[ReviewRow]) -> tuple[Job, list[ReviewRow]]:
    """Give a job the exclusions that are kept with it, as a review changes them.

    Also give the rows that were taken for that.
    """
    kept = kept_rows(job.outputs, exclusions=True)
    new = [r for r in review if r.decision == EXCLUDE or (r.decision == CLEAR and not r.signal)]
    if not (kept or new):
        return job, []
    source, taken = open_source(job), []
    found = [_spelled(row, source) or row.as_decision() for row in kept]
    for row in new:
        own = _spelled(row, source)
        same = [old for old in found if old.subject == (own or row).subject]
        if row.reviewer:  # who cannot withdraw what a colleague has excluded
            names = (row.reviewer.casefold(), *([""] if row.decision == CLEAR else []))
            same = [old for old in same if old.reviewer.casefold() in names]
        if row.decision == CLEAR:
            found = [old for old in found if old not in same]
        elif own and not same:
            found.append(replace(own, recording_id=job.recording_id))
        taken += [row] if same or (own and row.decision == EXCLUDE) else []
    return replace(job, exclusions=tuple(found)), taken


def _spelled(row: ReviewRow, source: Source) -> Decision | None:
    """Name a row's site, contact and pulse as the run does; None if it lacks one of them."""
    site = row.site and Spellings(source.pulses["stim_site"].dropna()).find(split_site(row.site)[0])
    channel = row.channel and Spellings(source.raw.ch_names).find(row.channel)
    if site is None or channel is None:
        return None
    own = row.as_decision(site=site, channel=channel)
    if (pulses := source.pulses[pulses_of(source.pulses, own)]).empty:
        return None
    if row.onset is None:
        return own
    pulse = pulses.loc[pulses["good"].idxmax()]  # of rows for one pulse, the one that is used
    return replace(own, site=pulse["stim_site"], onset=round(float(pulse["onset"]), 4))


def count_exclusions(job: Job, source: Source, name: str) -> dict[str, int]:
    """Count what a site lacks for them."""
    pulses, n_trials = source.pulses, 0
    channels, signals = set[object](), set[object]()
    if job.exclusions:
        here = np.array(site_names(defining_values(pulses, job.by))) == name
        n_trials = int((here & (pulses["reason"] == EXCLUDED)).sum())
        for own in job.exclusions:
            if own.channel and (pulses_of(pulses, own) & here & pulses["good"]).any():
                (channels if own.onset is None else signals).add((own.channel, own.onset))
    return {
        "n_excluded_trials": n_trials,
        "n_excluded_channels": len(channels),
        "n_excluded_signals": len(signals),
    }


def exclusion_notices(job: Job) -> list[Notice]:
    """Say if exclusions were made for other signal files. No mark would show that."""
    others = [own for own in job.exclusions if own.recording_id not in ("", job.recording_id)]
    return [Notice.of("exclusions_of_other_signal", count=len(others))] if others else []
