"""Check Epochs against their own artefacts: the markers' times, the sites' names, the filters."""

from dataclasses import replace
from itertools import compress
from typing import Any

import mne
import numpy as np
from scipy.signal import find_peaks

from mne_carla._checks import time_slice
from mne_carla._logging import listing
from mne_carla._notices import Notice
from mne_carla._typing import Array
from mne_carla.algorithms.cleaning.markers import AROUND, HARMLESS_RINGING, LOCAL_VOLTS, Artefacts
from mne_carla.algorithms.masks import evenly, runs_of
from mne_carla.core.contacts import Layout
from mne_carla.core.marks import CLIPPED_COLUMN
from mne_carla.core.names import site_name, split_names
from mne_carla.core.notes import read_note
from mne_carla.core.screening import Flag, Screening, has, value_flags
from mne_carla.core.sites import Site, read_site, recorded_layout, split_sites, trial_table

_SILENT_SHARE = 0.2  # of the usual noise, under which a relay has taken a contact
_PEAK_RATIO = 1.5  # times the other leads' largest artefact, from which a peak tells the site
_DWARFING_RATIO = 4.0  # times the largest artefact beside the named pair, which puts that in doubt
_BESIDE_STEPS = 2  # contacts on either side of that pair
_FEWEST_PULSES = 5  # in a Raw, which tell stimulation from glitches
_N_READ = 18  # channels of that Raw, of which half may be faulty
_TASK_TRIALS = 6  # of each condition, in which stimulation is looked for


def check_site(
    screening: Screening,
    epochs: mne.BaseEpochs,
    site: Site,
    data: Array,
    flags: Array,
    layout: Layout,
) -> None:
    """Check a site's trials, unless that was done, and leave the notices with their screening."""

    def check() -> None:
        found = _artefacts(epochs, data, flags, layout)
        is_named_elsewhere = check_name(screening, epochs, site, layout)
        if not (found.are_judged and epochs.tmin <= 0 < epochs.tmax):
            return
        if not (site.stimulated or found.are_present or found.are_bridged):  # as in a task
            return
        places = site.trials if screening.places is None else screening.places[site.trials]
        notices = _odd_trials(epochs, site, found, places)
        # A name such as A1-A2 gives its site, even if none of that lead's channels is at hand.
        is_named_elsewhere |= (
            not site.stimulated and len(layout.spell(site.name, trusted=True)) == 2
        )
        if found.are_bridged and not (site.stimulated or is_named_elsewhere):
            notices.append(Notice("contacts_unknown_bridged"))
        if not found.are_bridged:
            notices += _timing(epochs, site, found)
            if found.are_present and not is_named_elsewhere:
                pairs = (pair for own in screening.notices for pair in own.values.get("pair", ()))
                notices += _naming(epochs, site, found, layout, places, {*epochs.event_id, *pairs})
        screening.notices += [replace(notice, site=site.name) for notice in notices]

    if not screening.rereferenced:
        screening.once(("checked", site.selection), check)


def check_recording(
    screening: Screening, raw: mne.io.BaseRaw, layout: Layout, limits: Array
) -> None:
    """Look for stimulus artefacts in a loaded Raw that names no site, on its widest channels."""
    names, sfreq = raw.ch_names, raw.info["sfreq"]
    rows = np.flatnonzero(
        [name in layout.members and name not in raw.info["bads"] for name in names]
    )
    reach = max(round(AROUND[1] / 2 * sfreq), 10)
    if not raw.preload or raw.info["custom_ref_applied"] or raw.n_times < 4 * reach:
        return
    some = evenly(rows, _N_READ)
    for row in rows[np.argsort(-np.nan_to_num(np.ptp(limits[rows], axis=1)))[:3]].tolist():
        signal = raw[row][0][0]
        sharp = np.nan_to_num(np.abs(np.diff(signal, 2)))[reach : -reach - 1]
        peaks, _ = find_peaks(sharp, max(sharp.max() / 4, LOCAL_VOLTS), distance=reach // 2)
        starts = evenly(peaks, 2 * _FEWEST_PULSES) + 1
        if len(starts) < _FEWEST_PULSES:
            continue
        spans = [slice(start, start + 2 * reach + 1) for start in starts]
        data = np.array([raw[some, span][0] for span in spans])
        times = np.arange(-reach, reach + 1) / sfreq
        own = Artefacts(data, np.arange(len(some)), value_flags(data) == 0, times, sfreq)
        if own.are_judged and own.on_time.sum() >= _FEWEST_PULSES:
            mv = 1e3 * float(np.ptp(signal[spans[0]]))
            screening.notices.append(Notice.of("raw_without_sites", name=names[row], mv=mv))
            return


def check_name(screening: Screening, epochs: mne.BaseEpochs, site: Site, layout: Layout) -> bool:
    """Check a site's names, and tell whether the metadata or the notes know its contacts better."""

    def check() -> bool:
        notices = _site_columns(epochs, site, layout) or _unused_notes(epochs, site, layout)
        notices += _pooled_sites(epochs, site, layout)
        marked = dict.fromkeys(name for names in site.bad_channels for name in names)
        screening.notices += notices + [
            Notice.of("marked_renamed", names=[f"{name} ({other}?)"])
            for name in marked
            if name not in layout.members and (other := _meant(name, layout))
        ]
        return bool(notices)

    return screening.once(("named", site.selection), check)


def _meant(name: str, layout: Layout) -> str | None:
    """Find the channels that a name may stand for: a renamed one, or a list in another form."""
    if name.lower() == "all":
        return "every channel"
    parts = [layout.find(part.strip("[]()'\"")) for part in name.replace(";", " ").split()]
    if parts and all(parts) and not layout.find(name):
        return ",".join(filter(None, parts))
    return layout.lookalike(name)


def has_conditions(epochs: mne.BaseEpochs, by: Any = None) -> bool:
    """Tell whether several event names are the conditions of a task, and no stimulation sites."""
    if by is not None or len(epochs.event_id) < 2:
        return False
    return Screening.of(epochs).once("task", lambda: _is_task(epochs))


def _is_task(epochs: mne.BaseEpochs) -> bool:
    layout = recorded_layout(epochs.info)
    sites = split_sites(epochs, layout)
    by_event = epochs.metadata is None or "stim_site" not in epochs.metadata
    named = any(site.stimulated for site in sites)
    if (
        len(sites) < 2
        or named
        or not by_event
        or _smearing(epochs)
        or not epochs.tmin < 0 < epochs.tmax
    ):
        return False
    for site in sites:
        order = np.arange(len(site.trials))
        some, data = read_site(epochs, site.subset(np.isin(order, evenly(order, _TASK_TRIALS))))
        if len(data):
            flags = Screening(rereferenced=True).trials(
                data, epochs.times, epochs.info, layout, some
            )
            found = _artefacts(epochs, data, flags, layout)
            if not found.are_judged or found.are_bridged or found.are_present:
                return False
    return not _site_columns(epochs, sites[0], layout)


def _artefacts(epochs: mne.BaseEpochs, data: Array, flags: Array, layout: Layout) -> Artefacts:
    names, free = epochs.ch_names, ~has(flags[0], Flag.BAD)
    rows = np.flatnonzero([own and name in layout.members for name, own in zip(names, free)])
    # A fixed order makes the result independent of the order of the channels.
    rows = rows[np.argsort(np.array(names)[rows])]
    good = ~has(flags[:, rows], Flag.FAULTY)
    # The whole epochs are searched only if the artefacts are not where they should be.
    near, sfreq = time_slice(epochs.times, *AROUND), epochs.info["sfreq"]
    found = Artefacts(data[..., near], rows, good, epochs.times[near], sfreq)
    if found.are_judged and found.on_time.mean() > 0.5:
        return found
    return Artefacts(data, rows, good, epochs.times, sfreq)


def _odd_trials(
    epochs: mne.BaseEpochs, site: Site, found: Artefacts, places: Array
) -> list[Notice]:
    """Name the trials that are copies or lack a pulse, by their ``places`` in the user's Epochs."""
    odd, metadata = {"trials_repeated": found.repeats()}, epochs.metadata
    if not (found.are_bridged or found.are_mistimed):
        odd["artefact_missing"] = found.missing
    notices = []
    for code, trials in odd.items():
        if len(trials):
            timed = metadata is not None and "onset" in metadata
            onsets = list(map(str, metadata["onset"].iloc[site.trials[trials]])) if timed else []
            values = {"count": len(trials), "trials": places[trials].tolist(), "onsets": onsets}
            notices.append(Notice(code, values))
    return notices


def _timing(epochs: mne.BaseEpochs, site: Site, found: Artefacts) -> list[Notice]:
    if len(site.trials) < 3 and not found.on_time.any() and _is_noted(epochs, site):
        return [Notice("trials_are_notes")]
    if found.are_mistimed:
        lags = found.lags[np.isfinite(found.lags)]
        (early, late), lag = 1e3 * np.quantile(lags, [0.1, 0.9]), float(np.median(lags))
        if np.ptp(lags) and not found.are_locked:
            return [Notice.of("markers_scattered", early=float(early), late=float(late))]
        return [Notice.of("markers_off", ms=round(1e3 * lag, 1), lag=lag, shift=-lag)]
    period, reach = found.ringing(), _smearing(epochs)
    if period is None and reach and not found.on_time.any():
        period = -reach, reach
    if period is not None:
        return [Notice.of("artefact_rings", start=1e3 * period[0], stop=1e3 * period[1])]
    return []


def _smearing(epochs: mne.BaseEpochs) -> float:
    """Give the reach in seconds of a low-pass that may have blurred an artefact beyond sight."""
    lowpass, metadata = epochs.info["lowpass"], epochs.metadata
    was_bridged = metadata is not None and "artefact_stop" in metadata
    is_low = 0 < lowpass < min(1 / HARMLESS_RINGING, epochs.info["sfreq"] / 2)
    return 1 / lowpass if is_low and not was_bridged else 0.0


def _is_noted(epochs: mne.BaseEpochs, site: Site) -> bool:
    """Tell whether a site's trials are all of the recording's notes that have its name."""
    texts = [] if epochs.annotations is None else list(epochs.annotations.description)
    return 0 < texts.count(site.name) <= len(site.trials)


def _naming(
    epochs: mne.BaseEpochs,
    site: Site,
    found: Artefacts,
    layout: Layout,
    places: Array,
    taken: set[str],
) -> list[Notice]:
    """Say if the artefacts are of several sites, of another one, or of one that nothing names."""
    names, groups = [epochs.ch_names[row] for row in found.rows], found.groups()
    # A relay can make the named contacts' own artefact come and go, so the others' must change too.
    others = ~np.isin(names, layout.channels_of(site.stimulated))
    means = np.array([found.sizes[group][:, others].mean(axis=0) for group in groups])
    differ = len(groups) > 1 and means.size and np.ptp(means, axis=0).max() > means.max() / 2
    # More than two contacts were pooled on purpose, by the argument ``by``.
    if differ and len(site.stimulated) < 3:
        peaks = [
            f"{names[found.sizes[group].mean(axis=0).argmax()]} in trials "
            + _ranges(places[found.trials[group]])
            for group in groups
        ]
        return [Notice.of("sites_mixed", count=len(groups), places=listing(peaks, 6, "; "))]
    sizes = np.median(found.sizes, axis=0)
    if sizes.max() < LOCAL_VOLTS:  # the stimulated contacts would show more
        return []
    leads = np.array([layout.lead(name) for name in names])
    if site.stimulated and (layout.bipolar or epochs.info["custom_ref_applied"]):
        return []  # a local reference spreads one contact's artefact to several channels
    if site.stimulated:
        beside = np.isin(names, list(layout.near_stimulation(site.stimulated, _BESIDE_STEPS)))
        return _elsewhere(names, sizes, leads, beside)
    height = 1e3 * float(np.ptp(found.data[found.trials[0], found.rows[sizes.argmax()]]))
    if not (pair := site_name(_likely_contacts(names, sizes, leads, found.noise, layout))):
        return [Notice.of("contacts_unclear", mv=height)]
    # Two codes may be one pair, as at two currents, and each needs a name of its own.
    label = f"{pair}/{site.name}" if pair in taken else pair
    line = f"epochs.event_id[{label!r}] = epochs.event_id.pop({site.name!r})"
    if epochs.metadata is not None and "stim_site" in epochs.metadata:
        line = f"epochs.metadata.replace(dict(stim_site={ {site.name: label}!r}), inplace=True)"
    return [Notice.of("contacts_unknown", mv=height, pair=[pair], line=[line])]


def _elsewhere(names: list[str], sizes: Array, leads: Array, own: Array) -> list[Notice]:
    """Say if other artefacts dwarf the ``own`` ones, which are beside the named contacts."""
    if own.sum() < _BESIDE_STEPS or own.all():
        return []
    # One contact with a poor impedance can have a large artefact anywhere, so two of a lead must.
    order = np.argsort(-sizes * (leads == leads[np.argmax(sizes * ~own)]))[:2]
    usual = max(sizes[own].max(), 2 * np.median(sizes), LOCAL_VOLTS)
    if (ratio := sizes[order[1]] / usual) < _DWARFING_RATIO or leads[order[0]] != leads[order[1]]:
        return []
    return [
        Notice.of("site_elsewhere", names=[names[k] for k in sorted(order)], ratio=float(ratio))
    ]


def _likely_contacts(
    names: list[str], sizes: Array, leads: Array, noise: Array, layout: Layout
) -> list[str]:
    """Name two neighbours that a relay has silenced, or those at a clear peak of the artefact."""
    silent = list(compress(names, noise < _SILENT_SHARE * np.median(noise)))
    if len(pairs := np.argwhere(np.triu(layout.neighbours(silent)))) == 1:
        return [silent[k] for k in pairs[0]]
    top = int(sizes.argmax())
    if sizes[top] < _PEAK_RATIO * sizes[leads != leads[top]].max(initial=0):
        return []
    if layout.bipolar:
        return list(layout.members[names[top]])
    # A stimulated contact is often marked bad, and then has no size here.
    known = dict(zip(names, sizes))
    beside = set(layout.near_stimulation([names[top]], 1)) - {names[top]}
    return [names[top], *sorted(sorted(beside), key=lambda name: -known.get(name, np.inf))[:1]]


def _ranges(trials: Array) -> str:
    runs = runs_of(np.isin(np.arange(trials.max() + 1), trials))
    return listing((f"{a}–{b - 1}" if b > a + 1 else str(a) for a, b in runs), 3)


def _site_columns(epochs: mne.BaseEpochs, site: Site, layout: Layout) -> list[Notice]:
    """Say if a column of the metadata, or two together, name other contacts than the site's."""
    table = epochs.metadata
    if table is None or {"stim_site", "stim_contacts"} & set(table):
        return []

    def notice(columns: list[str]) -> Notice:
        cells = " + '-' + ".join(f"epochs.metadata[{column!r}].astype(str)" for column in columns)
        return Notice.of("sites_in_column", columns=" and ".join(map(repr, columns)), cells=cells)

    poles = []
    texts = table.select_dtypes(exclude="number").columns
    for column in texts.difference(["bad_channels", CLIPPED_COLUMN], sort=False):
        cells = table[column].iloc[site.trials].dropna().astype(str).unique()
        if len(cells) and read_note(cells[0], layout).contacts:
            named = {frozenset(read_note(cell, layout).contacts) for cell in cells}
            if all(len(own) == 2 for own in named) and named != {frozenset(site.stimulated)}:
                return [notice([column])]
            if all(len(own) == 1 for own in named):
                poles.append(column)
    if len(poles) != 2 or site.stimulated:
        return []
    # The labels of a task's factors can look like contacts too, but not like those of one lead.
    leads = table[poles].iloc[site.trials].astype(str).map(layout.lead)
    return [notice(poles)] if (leads[poles[0]] == leads[poles[1]]).mean() > 0.5 else []


def _pooled_sites(epochs: mne.BaseEpochs, site: Site, layout: Layout) -> list[Notice]:
    """Say if the columns that define the sites put the trials of several together."""
    if len(site.stimulated) < 3 or not site.condition:
        return []
    trials = trial_table(epochs, layout).iloc[site.trials]
    pairs = {frozenset(split_names(cell)) for cell in trials["stim_contacts"]}
    by, names = ("stim_site", *site.condition), trials["stim_site"].unique().tolist()
    is_pooled = len(names) > 1 and len(pairs) > 1
    return [Notice.of("sites_pooled", names=names, by=repr(by))] if is_pooled else []


def _unused_notes(epochs: mne.BaseEpochs, site: Site, layout: Layout) -> list[Notice]:
    """Say if no event's name gives a site, although the recording's notes do."""
    if epochs.annotations is None or site.stimulated:
        return []
    if any(read_note(name, layout).contacts for name in epochs.event_id if not name.isdigit()):
        return []
    texts = map(str, dict.fromkeys(epochs.annotations.description))
    named = [repr(text) for text in texts if read_note(text, layout).kind == "site"]
    return [Notice.of("notes_unused", site=site.name, quote=named[:3])] if named else []
