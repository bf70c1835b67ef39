"""The one place that splits data by site, and loads a site's usable signals."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla._checks import check_number, time_slice, window_slice
from mne_carla._files import plain
from mne_carla._logging import listing, quiet, warn
from mne_carla._parameters import advice, spelled
from mne_carla._typing import Array, Window
from mne_carla.algorithms._threads import serial_blas
from mne_carla.algorithms.cleaning.artefact import WIDEST
from mne_carla.algorithms.cleaning.clipping import PERIOD, find_clipping
from mne_carla.algorithms.cleaning.interpolation import interpolate_mains
from mne_carla.algorithms.cleaning.notch import design_notch, detect_line_freq, notched_window
from mne_carla.algorithms.cleaning.plan import Cleaning
from mne_carla.algorithms.regression import mean_of_trials
from mne_carla.core.conditions import SITE, defining_values, site_names
from mne_carla.core.contacts import Layout
from mne_carla.core.labels import TYPES, classify
from mne_carla.core.marks import CLIPPED_COLUMN, CLIPPED_MARK, find_blocks, find_marks, note_of
from mne_carla.core.names import natural_key, site_name, split_names
from mne_carla.core.notes import read_note
from mne_carla.core.settings import mixed_settings, mixed_warning
from mne_carla.core.usability import exclusions, find_dropouts, find_faults, marked_bad, spoiled

INTRACRANIAL = ("seeg", "ecog", "dbs")
SITE_COLUMNS = ("stim_site", "stim_contacts", "stim_current", "bad_channels")
BASELINE = (None, -0.01)  # s; ends early, since anti-alias filters spread the artefact back


class TooFewChannelsError(ValueError):
    """Not enough usable channels are left to form a reference."""


@dataclass(frozen=True, eq=False)
class Site:
    """A group of trials: their indices, what was stimulated, and each one's bad channels.

    ``clipped`` has each trial's channels that are noted as clipped, if any are. ``mixed`` has the
    metadata columns in which the trials' stimulation differs, with their values, and ``condition``
    the value of each column that defines the group beside ``stim_site``.
    """

    name: str
    trials: Array
    stimulated: tuple[str, ...]
    bad_channels: tuple[tuple[str, ...], ...]
    clipped: tuple[tuple[str, ...], ...] = ()
    mixed: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    condition: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class SiteData:
    """One site's epochs, which must not be changed, and which of its signals can be used.

    ``data`` (n_trials, len(all_names), n_times) has every channel. ``ch_names`` are the candidates
    in natural order, ``rows`` their indices in it, and ``good`` (n_trials, len(ch_names)) marks
    their usable trials. ``excluded`` has the other picks, and ``leads`` the lead of every pick.
    ``clipped`` (n_trials, len(all_names)) marks the signals whose amplifier reached its limit, and
    ``mixed`` and ``condition`` are those of its `Site`.
    """

    name: str
    data: Array
    all_names: list[str]
    times: Array
    sfreq: float
    line_freq: float | None
    ch_names: list[str]
    rows: Array
    good: Array
    leads: dict[str, str]
    excluded: dict[str, str]
    clipped: Array
    mixed: Mapping[str, Sequence[Any]]
    condition: Mapping[str, Any]

    @property
    def n_trials(self) -> int:
        """The number of trials in which a candidate is usable."""
        return int(self.good.any(axis=1).sum())

    @property
    def described(self) -> list[str]:
        """The picked channels, candidates or not, in the order of the data."""
        return [name for name in self.all_names if name in self.ch_names or name in self.excluded]

    def with_line_freq(self, line_freq: float | str | None) -> "SiteData":
        """Settle the mains frequency to notch; it becomes None if it does not fit under Nyquist."""
        freq: Any = self.line_freq if line_freq == "auto" else line_freq
        if line_freq == "auto" and not freq and len(self.rows):
            trials, columns = np.nonzero(self.good)
            step = max(1, len(trials) // 200)
            signals = self.data[trials[::step], self.rows[columns[::step]]]
            # An artefact of millivolts has more power at 50 and at 60 Hz than the mains has.
            bridged = Cleaning(self.times, self.sfreq, WIDEST, None).apply(signals)
            freq = detect_line_freq(bridged, self.sfreq)
        fits = len(design_notch(self.sfreq, freq or None)) > 0
        return replace(self, line_freq=float(freq) if fits else None)

    def without(self, unwanted: Array, reason: str) -> "SiteData":
        """Exclude the candidates that are marked."""
        names = np.array(self.ch_names, dtype=object)
        return replace(
            self,
            ch_names=names[~unwanted].tolist(),
            rows=self.rows[~unwanted],
            good=self.good[:, ~unwanted],
            excluded=self.excluded | dict.fromkeys(names[unwanted], reason),
        )

    def with_mains_interpolated(self) -> "SiteData":
        """Give a copy whose settled mains is taken out by spectrum interpolation."""
        if self.line_freq is None:
            return self
        with np.errstate(invalid="ignore"):
            data = [interpolate_mains(trial, self.sfreq, self.line_freq) for trial in self.data]
        return replace(self, data=np.array(data))

    def notched(self, window: Window) -> Array:
        """Notch, cut and centre the candidates; bad trials become zero."""
        sos = design_notch(self.sfreq, self.line_freq)
        signals = notched_window(self.data, self.rows, window_slice(self.times, window), sos)
        signals[~self.good] = 0.0
        return signals

    def mean(self, reference: Array | None = None) -> Array:
        """Average each candidate over its good trials, less a reference (n_trials, n_times)."""
        means = mean_of_trials(self.data, self.rows, self.good)
        if reference is None:
            return means
        return means - (self.good / self.good.sum(axis=0)).T @ np.nan_to_num(reference)

    def average(self, channels: Sequence[str]) -> Array:
        """Average the good ones of some candidates in each trial; NaN where none is good."""
        return self.average_marked(self.good & np.isin(self.ch_names, channels))

    def average_marked(self, marked: Array) -> Array:
        """Average the candidates that are marked in each trial; NaN where none is.

        This is `mean_of` through BLAS, which is faster. It is for measures only, since its
        rounding may depend on a sample's place in the trial.
        """
        out = np.full((len(self.data), len(self.times)), np.nan)
        with serial_blas(), np.errstate(invalid="ignore"):
            for k in np.flatnonzero(marked.any(axis=1)):
                rows = self.rows[marked[k]]
                out[k] = np.bincount(rows, minlength=len(self.all_names)) / len(rows) @ self.data[k]
                if not np.isfinite(out[k]).all():  # a NaN passes through a weight of 0
                    out[k] = self.data[k, rows].mean(axis=0)
        return out

    def require(self, n_channels: int, purpose: str) -> None:
        """Raise unless there are this many candidates."""
        if len(self.ch_names) < n_channels:
            left_out = listing(f"{name} ({why})" for name, why in self.excluded.items())
            raise TooFewChannelsError(
                f"Site {self.name!r} has {len(self.ch_names)} usable channels and {purpose} needs "
                f"at least {n_channels}. Left out: {left_out or 'none'}. Drop this site or its "
                f"flat or non-finite trials, pick more channels, or lower {spelled('n_neighbors')}."
            )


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
    labels = table["stim_site"].map(str) if named else [names[c] for c in epochs.events[:, 2]]
    spelled = {label: read_site_label(label, layout) for label in set(labels)}
    given = _names_in(table, "stim_contacts")
    contacts = [pair or spelled[label] for pair, label in zip(given, labels)]
    if named:  # B2-B1 and B1-B2 are one site
        labels = [
            site_name(pair) if label == "-".join(pair) else label
            for label, pair in zip(labels, contacts)
        ]
    table = table.assign(stim_site=labels, stim_contacts=[",".join(pair) for pair in contacts])
    return with_channels(table, _annotated_clipping(epochs), CLIPPED_COLUMN)


def _annotated_clipping(epochs: mne.BaseEpochs) -> list[list[str]]:
    """List for each trial what was noted as clipped in the recording that it was cut from."""
    noted = [] if epochs.annotations is None else epochs.annotations.extras
    if not any(CLIPPED_COLUMN in extras for extras in noted):
        return []
    return [
        [
            name
            for onset, duration, text, extras in marks
            if PERIOD[0] - (duration if text == CLIPPED_MARK else 0) <= onset <= PERIOD[1]
            for name in split_names(extras.get(CLIPPED_COLUMN))
        ]
        for marks in epochs.get_annotations_per_epoch(with_extras=True)
    ]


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
    return group_trials(trial_table(epochs, layout), layout, by)


def marks_pulse(annotation: dict[str, Any], layout: Layout) -> tuple[str, ...]:
    """Find the contacts that an annotation says were stimulated; nothing if it is no pulse."""
    note = note_of(annotation, layout)
    return note.contacts if note.kind == "site" else ()


def find_pulses(raw: mne.io.BaseRaw, layout: Layout) -> pd.DataFrame:
    """List the annotated good pulses: ``onset`` from the first sample, and the site columns."""
    rows = []
    for mark in find_marks(raw, layout):
        good = str(mark.extras.get("status", "good")).lower() in ("good", "n/a")
        if good and (contacts := mark.note.contacts):
            row = {"stim_current": mark.note.current, "bad_channels": "", **mark.extras}
            row.update(stim_site=site_name(contacts), stim_contacts=",".join(contacts))
            rows.append({**row, "onset": mark.onset})
    return pd.DataFrame(rows) if rows else pd.DataFrame(columns=["onset", *SITE_COLUMNS])


def warn_of_blocks(raw: mne.io.BaseRaw, layout: Layout) -> None:
    """Warn that notes are about to be taken as single pulses, where they look like blocks."""
    if blocks := find_blocks(find_marks(raw, layout), raw.duration):
        warn(
            f"Each of the notes {listing(dict.fromkeys(repr(str(m.text)) for m in blocks), 3)} is "
            "taken as one pulse at its own time, but may stand for a block of pulses. To find them "
            "all, use make_ccep_epochs(raw, find_stim_events(raw))."
        )


def epoch_pulses(
    raw: mne.io.BaseRaw, pulses: pd.DataFrame, span: Window, *, reject_by_annotation: bool
) -> mne.Epochs:
    """Cut lazy Epochs around pulses, with one event name per site and no baseline correction."""
    samples = np.rint(pulses["onset"].to_numpy(float) * raw.info["sfreq"]).astype(int)
    samples, first = np.unique(samples, return_index=True)
    pulses = pulses.iloc[first].reset_index(drop=True)
    event_id: dict[str, int] = {}
    for name in pulses["stim_site"].unique():
        # A code made from the name is the same in every run, so that MNE can join their Epochs.
        code = zlib.crc32(name.encode()) % 10**9 + 1
        while code in event_id.values():
            code += 1
        event_id[name] = code
    codes = pulses["stim_site"].map(event_id).to_numpy(int)
    events = np.column_stack([samples + raw.first_samp, np.zeros_like(codes), codes])
    with quiet():
        return mne.Epochs(
            raw,
            events,
            event_id,
            *span,
            baseline=None,
            proj=False,
            metadata=pulses,
            reject_by_annotation=reject_by_annotation,
        )


def load_site(
    epochs: mne.BaseEpochs,
    site: Site,
    picks: Sequence[str],
    layout: Layout,
    n_neighbors: int,
    window: Window | None = None,
    marked: bool = False,
) -> SiteData:
    """Read one site, and sort its picked channels into candidates and excluded ones.

    If it is ``marked``, its metadata names all that clipped, as a reference of ours leaves it.
    """
    kept = np.ones(len(site.trials), dtype=bool)
    if epochs.preload:
        first, last = site.trials[0], site.trials[-1]
        together = last - first + 1 == len(site.trials)
        data = epochs.get_data(copy=False)[slice(first, last + 1) if together else site.trials]
    else:
        with quiet():
            subset = epochs[site.trials].load_data()  # may reject trials
        kept = np.isin(epochs.selection[site.trials], subset.selection)
        if not kept.any():
            raise ValueError(f"Every trial of site {site.name!r} was rejected; see drop_log.")
        data = subset.get_data(copy=False)

    samples = slice(None) if window is None else time_slice(epochs.times, *window)
    faults = [
        find_faults([trial], marked_bad(epochs.ch_names, names, layout), samples)
        for trial, names in zip(data, compress(site.bad_channels, kept))
    ]
    lost = find_dropouts(list(data), epochs.times, epochs.info, layout, site.stimulated)
    faults = [replace(trial, flat=trial.flat | own) for trial, own in zip(faults, lost)]
    good = np.array([trial.good for trial in faults])
    excluded = spoiled(epochs.ch_names, faults)
    excluded |= exclusions(layout, site.stimulated, n_neighbors, epochs.info["bads"])
    # Zero may be an offset signal's extreme.
    clipped = np.zeros_like(lost) if marked else find_clipping(data, epochs.times) & ~lost
    for marks, noted in zip(clipped, compress(site.clipped, kept)):
        marks |= marked_bad(epochs.ch_names, noted, layout)
    # A fixed order makes every result independent of the order of the channels.
    names = sorted((name for name in picks if name not in excluded), key=natural_key)
    index = {name: row for row, name in enumerate(epochs.ch_names)}
    rows = np.array([index[name] for name in names], dtype=int)
    return SiteData(
        name=site.name,
        data=data,
        all_names=list(epochs.ch_names),
        times=epochs.times,
        sfreq=epochs.info["sfreq"],
        line_freq=epochs.info["line_freq"],
        ch_names=names,
        rows=rows,
        good=good[:, rows],
        leads={name: layout.lead(name) for name in picks},
        excluded={name: excluded[name] for name in picks if name in excluded},
        clipped=clipped,
        mixed=site.mixed,
        condition=site.condition,
    )


def check_epochs(epochs: Any) -> None:
    """Require Epochs that hold a trial."""
    if not isinstance(epochs, mne.BaseEpochs):
        raise TypeError(f"Expected mne.Epochs; got {type(epochs).__name__}.")
    if not len(epochs.events):
        raise ValueError("The Epochs hold no trials; see their drop_log.")


def check_line_freq(line_freq: Any) -> None:
    """Require a mains frequency, "auto" or None."""
    if line_freq is not None and not (isinstance(line_freq, str) and line_freq == "auto"):
        check_number("line_freq", line_freq, 2, unit='Hz, unless "auto" or None')


def iter_sites(
    epochs: mne.BaseEpochs,
    *,
    picks: Any = None,
    by: Any = None,
    contacts: pd.DataFrame | None = None,
    n_neighbors: int = 2,
    window: Window | None = None,
    marked: bool = False,
) -> Iterator[SiteData]:
    """Read the sites of some Epochs one at a time."""
    check_epochs(epochs)
    names = pick_names(epochs.info, picks)
    layout = recorded_layout(epochs.info, contacts, names)
    for site in split_sites(epochs, layout, by):
        yield load_site(epochs, site, names, layout, n_neighbors, window, marked)


def warn_if_mixed(sites: Sequence[Site]) -> None:
    """Warn of the sites whose trials are about to be averaged, though they were not alike."""
    for columns in dict.fromkeys(tuple(site.mixed) for site in sites if site.mixed):
        alike = [site for site in sites if tuple(site.mixed) == columns]
        values = {key: [value for site in alike for value in site.mixed[key]] for key in columns}
        warn(f"At {listing(site.name for site in alike)}, {mixed_warning(values)}")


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
