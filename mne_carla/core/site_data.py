"""Load a site's trials, and sort its signals into those that can be used and the rest."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla._checks import check_number, time_slice, window_slice
from mne_carla._logging import listing, quiet
from mne_carla._parameters import spelled
from mne_carla._typing import Array, Window
from mne_carla.algorithms._threads import serial_blas
from mne_carla.algorithms.cleaning.artefact import WIDEST
from mne_carla.algorithms.cleaning.clipping import find_clipping
from mne_carla.algorithms.cleaning.interpolation import interpolate_mains
from mne_carla.algorithms.cleaning.notch import design_notch, detect_line_freq, notched_window
from mne_carla.algorithms.cleaning.plan import Cleaning, plan_cleaning
from mne_carla.core.contacts import Layout
from mne_carla.core.names import natural_key
from mne_carla.core.sites import Site, check_epochs, pick_names, recorded_layout, split_sites
from mne_carla.core.usability import exclusions, find_dropouts, find_faults, marked_bad, spoiled

BASELINE = (None, -0.01)  # s; ends early, since anti-alias filters spread the artefact back


class TooFewChannelsError(ValueError):
    """Not enough usable channels are left to form a reference."""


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
        means = self.mean_of(self.rows, self.good)
        if reference is None:
            return means
        return means - (self.good / self.good.sum(axis=0)).T @ np.nan_to_num(reference)

    def mean_of(self, rows: Array, good: Array) -> Array:
        """Average any ``rows`` of the data, each over the trials that ``good`` marks for it."""
        means = self._mean_of_all[rows]
        with np.errstate(invalid="ignore"):
            for column in np.flatnonzero(~good.all(axis=0)):
                own = good[:, column]
                means[column] = self.data[own, rows[column]].sum(axis=0) / max(own.sum(), 1)
        return means

    @cached_property
    def _mean_of_all(self) -> Array:
        with np.errstate(invalid="ignore"):
            return self.data.mean(axis=0)

    def plan_cleaning(self, span: slice = slice(None), *, mains: bool = True) -> Cleaning:
        """Find how to take the artefact, and the settled ``mains``, out of some samples."""
        data, times = self.data[..., span], self.times[span]
        line = (self.line_freq, self.mean()[:, span]) if mains and self.line_freq else None
        return plan_cleaning(data, self.rows, self.good, times, self.sfreq, line)

    def average(self, channels: Sequence[str]) -> Array:
        """Average the good ones of some candidates in each trial; NaN where none is good."""
        return self.average_marked(self.good & np.isin(self.ch_names, channels))

    def average_marked(self, marked: Array) -> Array:
        """Average the candidates that are marked in each trial; NaN where none is.

        This is `regression.mean_of` through BLAS, which is faster. It is for measures only, since
        its rounding may depend on a sample's place in the trial.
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
