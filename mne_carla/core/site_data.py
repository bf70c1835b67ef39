"""Load a site's trials or one channel's, and tell the signals that can be used from the rest."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla._checks import check_number, suggestion, window_slice
from mne_carla._logging import listing, quiet
from mne_carla._parameters import spelled
from mne_carla._progress import progress
from mne_carla._typing import Array, Window
from mne_carla.algorithms._threads import serial_blas
from mne_carla.algorithms.cleaning.artefact import WIDEST
from mne_carla.algorithms.cleaning.mains import (
    design_notch,
    detect_line_freq,
    interpolate_mains,
    notched_window,
)
from mne_carla.algorithms.cleaning.plan import Cleaning, plan_cleaning
from mne_carla.algorithms.regression import correlate_rows
from mne_carla.core.contacts import Layout
from mne_carla.core.defaults import N_NEIGHBORS
from mne_carla.core.epoch_checks import check_site
from mne_carla.core.names import natural_key
from mne_carla.core.screening import Flag, Screening, exclusions, format_in_use, has
from mne_carla.core.sites import (
    Site,
    check_epochs,
    pick_names,
    read_site,
    recorded_layout,
    split_sites,
    trial_table,
)

_LONGEST_LEAD = 20  # contacts; more under one name are a grid, or leads that were not named apart


class TooFewChannelsError(ValueError):
    """Not enough usable channels are left to form a reference."""


@dataclass(frozen=True, eq=False)
class SiteData:
    """One site's epochs, which must not be changed, and which of its signals can be used.

    ``data`` (n_trials, len(all_names), n_times) has every channel, and ``flags`` the screening's
    for each trial and channel. ``ch_names`` are the candidates in natural order, ``rows`` their
    indices in it, and ``good`` (n_trials, len(ch_names)) marks their usable trials. ``excluded``
    has the other picks.
    """

    site: Site
    data: Array
    flags: Array
    info: mne.Info
    layout: Layout
    times: Array
    line_freq: float | None
    ch_names: list[str]
    rows: Array
    good: Array
    excluded: dict[str, str]
    _plans: dict[Any, Any] = field(default_factory=dict, repr=False)

    @property
    def name(self) -> str:
        """The site's name."""
        return self.site.name

    @property
    def all_names(self) -> list[str]:
        """The channels of ``data``."""
        return self.info.ch_names

    @property
    def sfreq(self) -> float:
        """The sampling rate."""
        return self.info["sfreq"]

    @cached_property
    def clipped(self) -> Array:
        """Marks the signals of ``data`` whose amplifier reached its limit."""
        return has(self.flags, Flag.CLIPPED)

    @property
    def n_trials(self) -> int:
        """The number of trials in which a candidate is usable."""
        return int(self.good.any(axis=1).sum())

    @property
    def described(self) -> list[str]:
        """The picked channels, candidates or not, in the order of the data."""
        return [name for name in self.all_names if name in self.ch_names or name in self.excluded]

    @property
    def places(self) -> Array:
        """Each candidate's lead, or its own name if too many contacts share that of the lead."""
        sizes = Counter(map(self.layout.lead, self.described))
        leads = ((name, self.layout.lead(name)) for name in self.ch_names)
        return np.array([lead if sizes[lead] <= _LONGEST_LEAD else name for name, lead in leads])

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
        return replace(self, data=np.array(data), _plans={})

    def notched(self, window: Window) -> Array:
        """Notch, cut and centre the candidates; bad trials become zero."""
        sos = design_notch(self.sfreq, self.line_freq)
        signals = notched_window(self.data, self.rows, window_slice(self.times, window), sos)
        signals[~self.good] = 0.0
        return signals

    def r2(self, window: Window, means: Array | None = None) -> Array:
        """Give the R² between the candidates' notched means, which may be at hand as ``means``."""
        means = self.mean() if means is None else means
        sos, samples = design_notch(self.sfreq, self.line_freq), window_slice(self.times, window)
        return (
            correlate_rows(notched_window(means[None], np.arange(len(means)), samples, sos)[0]) ** 2
        )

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
        freq = self.line_freq if mains else None
        # Copies of a site share their plans, so that each measure need not make its own.
        key = span.indices(len(self.times)), freq, self.rows.tobytes(), self.good.tobytes()
        if key not in self._plans:
            data, times = self.data[..., span], self.times[span]
            line = (freq, self.mean()[:, span]) if freq else None
            plan = plan_cleaning(data, self.rows, self.good, times, self.sfreq, line)
            self._plans[key] = plan if format_in_use() > 5 else replace(plan, clicks=())
        return self._plans[key]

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
    screening: Screening | None = None,
) -> SiteData:
    """Read and screen one site, and sort its picked channels into candidates and excluded ones.

    If a ``screening`` is given, the site is checked too, and the caller must `Screening.tell`.
    """
    site, data = read_site(epochs, site)
    if not len(data):
        raise ValueError(f"Every trial of site {site.name!r} was rejected; see drop_log.")
    info, own = epochs.info, screening or Screening.of(epochs)
    flags = own.trials(data, epochs.times, info, layout, site, n_neighbors, window)
    if screening is not None:
        check_site(screening, epochs, site, data, flags, layout)
    excluded = exclusions(info.ch_names, flags)
    # A fixed order makes every result independent of the order of the channels.
    names = sorted((name for name in picks if name not in excluded), key=natural_key)
    index = {name: row for row, name in enumerate(info.ch_names)}
    rows = np.array([index[name] for name in names], dtype=int)
    return SiteData(
        site=site,
        data=data,
        flags=flags,
        info=info,
        layout=layout,
        times=epochs.times,
        line_freq=info["line_freq"],
        ch_names=names,
        rows=rows,
        good=~has(flags[:, rows], Flag.FAULTY),
        excluded={name: excluded[name] for name in picks if name in excluded},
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
    n_neighbors: int = N_NEIGHBORS,
    window: Window | None = None,
    check: bool = False,
    title: str | None = None,
) -> Iterator[SiteData]:
    """Read the sites of some Epochs one at a time, with a progress bar if it has a ``title``.

    With ``check``, a warning follows the last one if the Epochs do not fit their artefacts.
    """
    check_epochs(epochs)
    names = pick_names(epochs.info, picks)
    layout = recorded_layout(epochs.info, contacts, names)
    sites, screening = split_sites(epochs, layout, by), Screening.of(epochs)
    for site in sites if title is None else progress(sites, len(sites), title):
        yield load_site(
            epochs, site, names, layout, n_neighbors, window, screening if check else None
        )
    screening.tell()


def require_channel(info: mne.Info, channel: str) -> int:
    """Give a channel's index."""
    if not isinstance(channel, str) or channel not in info.ch_names:
        raise ValueError(
            f"There is no channel {channel!r}.{suggestion(channel, info.ch_names)} The channels "
            f"are {listing(info.ch_names)}."
        )
    return int(info.ch_names.index(channel))


def one_channel(epochs: mne.BaseEpochs, channel: str) -> mne.EpochsArray:
    """Give a channel's trials, with metadata that names their sites and marks."""
    index, layout = require_channel(epochs.info, channel), recorded_layout(epochs.info)
    info = mne.pick_info(epochs.info, [index], verbose="error")
    source = epochs if epochs.preload else epochs.copy()  # reading may reject trials
    # MNE picks channels of loaded Epochs only. Rejection and projectors need the other channels.
    plain = not (epochs.preload or epochs.reject or epochs.flat or epochs.info["projs"])
    if plain and type(epochs) is mne.Epochs:
        source.picks, source.info = np.asarray(source.picks)[[index]], info
    with quiet():
        data = source.get_data([channel])
        if not len(data):
            raise ValueError("Every trial was rejected; see drop_log.")
        codes = set(source.events[:, 2])
        names = {name: code for name, code in source.event_id.items() if code in codes}
        metadata = trial_table(source, layout)
        return mne.EpochsArray(
            data, info, source.events, epochs.tmin, names, metadata=metadata, verbose="error"
        )
