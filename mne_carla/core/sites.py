"""The one place that splits data by site. It reads no signal."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla._files import plain
from mne_carla._logging import listing, quiet
from mne_carla._notices import tell_all
from mne_carla._parameters import advice
from mne_carla._typing import Array
from mne_carla.algorithms.cleaning.clipping import PERIOD
from mne_carla.core.conditions import SITE, defining_values, site_names
from mne_carla.core.contacts import Layout
from mne_carla.core.labels import TYPES, classify
from mne_carla.core.marks import CLIPPED_COLUMN, CLIPPED_MARK, DROPOUT, FLAT_MARK
from mne_carla.core.names import natural_key, site_name, split_names
from mne_carla.core.notes import read_note
from mne_carla.core.settings import mixed_notice, mixed_settings

INTRACRANIAL = ("seeg", "ecog", "dbs")
POOLED = "all"  # the name of the conditions of a task together
_OF_TRIALS = ("bad_channels", "clipped", "selection", "polarity")  # fields of a Site


@dataclass(frozen=True, eq=False)
class Site:
    """A group of trials: their indices, what was stimulated, and what is noted of each one.

    ``bad_channels`` and ``clipped`` have each trial's names in those columns. ``mixed`` has the
    metadata columns in which the trials' stimulation differs, with their values, and ``condition``
    the value of each column that defines the group beside ``stim_site``. ``selection`` tells the
    trials in a copy or a part of their Epochs too. ``polarity`` is each trial's, as the metadata
    or the order of its contacts states it.
    """

    name: str
    trials: Array
    stimulated: tuple[str, ...]
    bad_channels: tuple[tuple[str, ...], ...]
    clipped: tuple[tuple[str, ...], ...] = ()
    mixed: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    condition: Mapping[str, Any] = field(default_factory=dict)
    selection: tuple[int, ...] = ()
    polarity: tuple[str, ...] = ()

    def subset(self, kept: Array) -> "Site":
        """Keep the trials that are marked."""
        parts: Any = {name: tuple(compress(getattr(self, name), kept)) for name in _OF_TRIALS}
        return replace(self, trials=self.trials[kept], **parts)


def pick_names(info: mne.Info, picks: Any = None) -> list[str]:
    """Resolve MNE-style ``picks``, bad channels included; None means all intracranial ones."""
    types = info.get_channel_types()
    if picks is None:
        names = [name for name, kind in zip(info.ch_names, types) if kind in INTRACRANIAL]
        if not names:
            raise ValueError(
                "There are no intracranial (sEEG, ECoG or DBS) channels, only "
                f"{listing(set(types))}. Set the types "
                + advice("with set_channel_types, or pass picks.", "in channels.tsv.")
            )
        return names
    if isinstance(picks, list | tuple) and set(map(type, picks)) == {str}:
        known = set(info.ch_names)
        missing = [name for name in picks if name not in known]
        if not missing:
            return [name for name in info.ch_names if name in picks]
        if len(missing) < len(picks):
            raise ValueError(f"picks names channels that are not recorded: {listing(missing)}.")
    # MNE resolves picks only on objects with data, so give it a one-sample stand-in.
    stand_in = mne.EvokedArray(
        np.zeros((len(types), 1)), mne.create_info(info.ch_names, info["sfreq"], types)
    )
    picked = set(stand_in.pick(picks, verbose=False).ch_names)
    return [name for name in info.ch_names if name in picked]


def recorded_layout(
    info: mne.Info, contacts: pd.DataFrame | None = None, picks: Sequence[str] = ()
) -> Layout:
    """Lay out a recording's contacts, or all channels if none has an intracranial type.

    Beside typed contacts, the ``picks`` count, and so do EEG channels that are named like contacts.
    """
    types = dict(zip(info.ch_names, info.get_channel_types()))
    chosen = {name for name, kind in types.items() if kind in INTRACRANIAL}
    if chosen and (eeg := [name for name, kind in types.items() if kind == "eeg"]):
        chosen |= {name for name, kind in zip(eeg, classify(eeg)) if TYPES[kind] in INTRACRANIAL}
    names = [name for name in types if not chosen or name in chosen or name in picks]
    return Layout(names, contacts, positions_of(info))


def positions_of(info: mne.Info) -> dict[str, list[float]]:
    """Give the position of each channel that has one."""
    places = {channel["ch_name"]: channel["loc"][:3] for channel in info["chs"]}
    return {
        name: xyz.tolist() for name, xyz in places.items() if np.isfinite(xyz).all() and xyz.any()
    }


def read_site_label(label: str, layout: Layout) -> tuple[str, ...]:
    """Find the contacts in an event's name; nothing if it names no site."""
    return read_note(label, layout).contacts


def _names_in(table: pd.DataFrame, column: str) -> list[tuple[str, ...]]:
    """Give each row's names in a column, which the table may lack."""
    return [split_names(cell) for cell in table.get(column, [None] * len(table))]


def group_trials(table: pd.DataFrame, layout: Layout, by: Any = None) -> list[Site]:
    """Group the rows of a table with a ``stim_site`` column, in order of first appearance."""
    values = defining_values(table, by)
    keys = site_names(values)
    stimulated = [split_names(value) for value in table["stim_contacts"]]
    bad, clipped = _names_in(table, "bad_channels"), _names_in(table, CLIPPED_COLUMN)
    groups: dict[str, list[int]] = {}
    for index, key in enumerate(keys):
        groups.setdefault(key, []).append(index)
    sites = []
    for key, trials in groups.items():
        contacts = {layout.find(name) or name for k in trials for name in stimulated[k]}
        ordered = tuple(sorted(contacts, key=natural_key))
        own_bad, own_clipped = (tuple(names[k] for k in trials) for names in (bad, clipped))
        mixed = mixed_settings(table, trials)
        condition = {name: plain(values[name].iloc[trials[0]]) for name in values if name != SITE}
        sites.append(Site(key, np.array(trials), ordered, own_bad, own_clipped, mixed, condition))
    return sites


def _metadata(epochs: mne.BaseEpochs) -> pd.DataFrame:
    empty = pd.DataFrame(index=range(len(epochs.events)))
    return empty if epochs.metadata is None else epochs.metadata


def trial_table(epochs: mne.BaseEpochs, layout: Layout) -> pd.DataFrame:
    """Give the metadata with ``stim_site`` and ``stim_contacts`` filled in for every trial."""
    table = _metadata(epochs).reset_index(drop=True)
    named = "stim_site" in table
    if named and table["stim_site"].isna().any():
        raise ValueError(
            f"Trials {listing(np.flatnonzero(table['stim_site'].isna()))} have no stim_site in "
            "the metadata. Fill it in, or drop them."
        )
    names = {code: name for name, code in epochs.event_id.items()}
    labels = (
        table["stim_site"].map(str)
        if named
        else [names.get(c, str(c)) for c in epochs.events[:, 2]]
    )
    spelled = {label: read_site_label(label, layout) for label in set(labels)}
    if not named:  # MNE names an event after its code, and unnamed channels after their rows
        spelled |= {
            name: () for name in spelled if name.isdigit() and name == names.get(int(name), name)
        }
    given = _names_in(table, "stim_contacts")
    contacts = [pair or spelled[label] for pair, label in zip(given, labels)]
    if named:  # B2-B1 and B1-B2 are one site
        labels = [
            site_name(pair) if label == "-".join(pair) else label
            for label, pair in zip(labels, contacts)
        ]
    table = table.assign(stim_site=labels, stim_contacts=[",".join(pair) for pair in contacts])
    for column in (CLIPPED_COLUMN, "bad_channels"):
        table = with_channels(table, annotated(epochs, column), column)
    return table


def annotated(epochs: mne.BaseEpochs, column: str) -> list[list[str]]:
    """List each trial's bad or clipped channels, as the annotations of its recording name them."""
    names: list[list[str]] = [[] for _ in epochs.events]
    if (marks := epochs.annotations) is None:
        return names
    zeros, is_clipping = epochs.events[:, 0] / event_rate(epochs), column == CLIPPED_COLUMN
    start, stop = PERIOD if is_clipping else epochs.times[[0, -1]]
    fields = marks.onset, marks.duration, marks.description, marks.ch_names, marks.extras
    for onset, duration, text, channels, extras in zip(*fields):
        if is_clipping or text == FLAT_MARK:
            channels = split_names(extras.get(column))
            duration *= text in (CLIPPED_MARK, FLAT_MARK)  # a pulse's own is about its onset
        elif text == DROPOUT and not channels:
            channels = recorded_layout(epochs.info).ch_names
        elif not text.lower().startswith("bad"):
            continue
        if channels:
            for k in np.flatnonzero((onset <= zeros + stop) & (onset + duration >= zeros + start)):
                names[k] += map(str, channels)
    return names


def event_rate(epochs: mne.BaseEpochs) -> float:
    """Give the rate at which events count: that of the recording, also after decimation."""
    # MNE has no public name for it, and reads it from a file as an array.
    return float(np.ravel(getattr(epochs, "_raw_sfreq", None) or epochs.info["sfreq"])[0])


def with_channels(table: pd.DataFrame, names: Sequence[Sequence[str]], column: str) -> pd.DataFrame:
    """Add channels to each trial's in a column. Without any, the table is given as it is."""
    if not any(names):
        return table
    cells = zip(_names_in(table, column), names)
    joined = [",".join(dict.fromkeys([*known, *more])) for known, more in cells]
    return table.assign(**{column: joined})


def note_channels(epochs: mne.BaseEpochs, names: Sequence[Sequence[str]], column: str) -> None:
    """Add each trial's clipped or bad channels to a column of the metadata, if there are any."""
    if any(names):
        with quiet():
            epochs.metadata = with_channels(_metadata(epochs), names, column)


def split_sites(epochs: mne.BaseEpochs, layout: Layout, by: Any = None) -> list[Site]:
    """Split Epochs by site, or by the metadata columns ``by``. Reads no signal."""
    table = trial_table(epochs, layout)
    selection = np.asarray(epochs.selection)
    polarity = np.array(site_names(defining_values(table, "polarity")))
    return [
        replace(
            site,
            selection=tuple(selection[site.trials].tolist()),
            polarity=tuple(polarity[site.trials].tolist()),
        )
        for site in group_trials(table, layout, by)
    ]


def pooled(sites: Sequence[Site]) -> Site:
    """Make one group of the trials of several that have no stimulated contacts."""
    trials = np.concatenate([site.trials for site in sites])
    order, parts = np.argsort(trials), dict[str, Any]()
    for name in _OF_TRIALS:
        values = [value for site in sites for value in getattr(site, name)]
        parts[name] = tuple(values[k] for k in order)
    return Site(POOLED, trials[order], (), **parts)


def read_site(epochs: mne.BaseEpochs, site: Site) -> tuple[Site, Array]:
    """Give a site without the trials that loading rejects, and its signals: a view if possible."""
    if epochs.preload:
        first, last = site.trials[0], site.trials[-1]
        together = last - first + 1 == len(site.trials)
        return site, epochs.get_data(copy=False)[
            slice(first, last + 1) if together else site.trials
        ]
    with quiet():
        subset = epochs[site.trials].load_data()
    site = site.subset(np.isin(site.selection, subset.selection))
    return site, subset.get_data(copy=False) if len(subset) else np.empty(0)


def check_epochs(epochs: Any) -> None:
    """Require Epochs that hold a trial."""
    if not isinstance(epochs, mne.BaseEpochs):
        raise TypeError(f"Expected mne.Epochs; got {type(epochs).__name__}.")
    if not len(epochs.events):
        raise ValueError("The Epochs hold no trials; see their drop_log.")


def warn_if_mixed(sites: Sequence[Site]) -> None:
    """Warn of the sites whose trials are about to be averaged, though they were not alike."""
    for columns in dict.fromkeys(tuple(site.mixed) for site in sites if site.mixed):
        alike = [site for site in sites if tuple(site.mixed) == columns]
        values = {key: [value for site in alike for value in site.mixed[key]] for key in columns}
        tell_all(replace(mixed_notice(values), site=site.name) for site in alike)


def list_sites(epochs: mne.BaseEpochs, by: Any = None) -> list[Site]:
    """List the sites of a user's Epochs."""
    check_epochs(epochs)
    return split_sites(epochs, recorded_layout(epochs.info), by)


def site_subsets(
    epochs: mne.BaseEpochs, by: Any = None, only: Sequence[str] | None = None
) -> Iterator[tuple[str, mne.BaseEpochs]]:
    """Yield the name and the Epochs of each site, or only of some; lazy if these are."""
    for site in list_sites(epochs, by):
        if only is None or site.name in only:
            yield site.name, epochs[site.trials]


def as_trials(inst: Any, duration: float = 10.0) -> mne.BaseEpochs:
    """Give Epochs as they are, and cut a Raw into lazy stretches that avoid bad annotations."""
    if not isinstance(inst, mne.io.BaseRaw):
        check_epochs(inst)
        return inst
    duration = min(duration, inst.n_times / inst.info["sfreq"])
    return mne.make_fixed_length_epochs(inst, duration, proj=False, verbose="error")
