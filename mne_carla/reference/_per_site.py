"""Averages whose channels are chosen anew for each stimulation site."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, ClassVar

import mne
import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from mne_carla._checks import check_interval, window_slice
from mne_carla._logging import listing, progress, warn
from mne_carla._plotting import plot_with
from mne_carla._typing import Array, FilePath, Window
from mne_carla.algorithms.notch import RING_TIME
from mne_carla.algorithms.regression import centre, regress
from mne_carla.analysis.site import SiteAnalysis
from mne_carla.reference._common import CommonReference, prestimulus, warn_if_bipolar
from mne_carla.reference._containers import Instance
from mne_carla.sites import (
    Site,
    SiteData,
    check_line_freq,
    epoch_pulses,
    find_pulses,
    load_site,
    split_sites,
)

FEW_TRIALS = 5
FEW_CHANNELS = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class SiteResult:
    """The reference of one stimulation site.

    Attributes
    ----------
    site : str
        The site's name.
    channels : list of str
        The channels that form the reference.
    order : list of str
        The candidates by rising score.
    scores : array, shape (n_candidates,)
        Their scores in V², in that order.
    excluded : dict
        The picked channels that were not candidates, each with the reason.
    n_trials : int
        The number of trials used.
    line_freq : float | None
        The mains frequency that was taken out before scoring.
    gains : dict | None
        Each candidate's gain, with ``fit_gain=True``.
    warnings : tuple of str
        Why the result may not be reliable.
    artefact : tuple of float | None
        The period in seconds that was bridged as stimulus artefact before scoring, if any.
    method, reason : str | None
        With the reference ``"auto"``: whether ``"carla"`` or ``"consensus"`` chose the channels,
        and why that one.
    """

    site: str
    channels: list[str] = field(repr=False)
    order: list[str] = field(repr=False)
    scores: Array = field(repr=False)
    excluded: dict[str, str] = field(repr=False)
    n_trials: int
    line_freq: float | None
    gains: dict[str, float] | None = field(default=None, repr=False)
    warnings: tuple[str, ...] = ()
    artefact: Window | None = field(default=None, repr=False)
    method: str | None = None
    reason: str | None = None

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def plot(self, axes: Any = None) -> Any:
        """Draw the ranked scores with `mne_carla.viz.plot_scores`.

        Parameters
        ----------
        axes : Axes | None
            Where to draw.

        Returns
        -------
        Figure
            The figure.
        """
        return plot_with("plot_scores", self, axes)


class SiteAverage(CommonReference):
    """Base of averages fitted per site. A subclass chooses the channels in ``_choose``."""

    window: Window
    line_freq: Any
    by: Any
    n_jobs: int | None
    results_: dict[str, Any]

    _min_members = 1
    # What a Python user can do about a warning. Tables and reports give their own advice.
    _remedies: ClassVar[dict[str, str]] = {}

    def _choose(self, site: SiteAnalysis) -> SiteResult:
        """Choose from the candidates."""
        raise NotImplementedError

    def _site_rules(self) -> tuple[Any, Window | None]:
        return self.by, self.window

    def _check_params(self) -> None:
        super()._check_params()
        check_interval("window", self.window)
        check_line_freq(self.line_freq)
        if self.n_jobs is not None and not (isinstance(self.n_jobs, Integral) and self.n_jobs):
            raise ValueError(
                f"n_jobs must be None or a non-zero whole number; got {self.n_jobs!r}."
            )

    def save(self, fname: FilePath, *, overwrite: bool = False) -> None:
        """Write the fitted reference, for `read_reference`.

        Parameters
        ----------
        fname : path-like
            The file, by convention ``*.npz``. It holds arrays and JSON, and no pickle.
        overwrite : bool
            Replace the file if it exists.
        """
        from mne_carla.reference._storage import save_reference

        save_reference(self, fname, overwrite)

    def _fit(self, inst: Instance) -> None:
        warn_if_bipolar(self)
        epochs = self._as_epochs(inst)
        window_slice(epochs.times, self.window)
        sites = split_sites(epochs, self._layout, self.by)
        loaded = (
            load_site(epochs, site, self.ch_names_, self._layout, self.n_neighbors, self.window)
            for site in sites
        )
        results: Iterator[SiteResult]
        if effective_n_jobs(self.n_jobs) == 1 or len(sites) == 1:
            results = map(self._fit_site, loaded)
        else:
            pool = Parallel(self.n_jobs, return_as="generator", pre_dispatch="n_jobs", batch_size=1)
            results = pool(delayed(self._fit_site)(site) for site in loaded)
        self.results_ = {r.site: r for r in progress(results, len(sites), type(self).__name__)}

        doubts: dict[str, list[str]] = {}
        for name, result in self.results_.items():
            for message in result.warnings:
                doubts.setdefault(message, []).append(name)
        for message, names in doubts.items():
            remedy = self._remedies.get(message, "")
            warn(f"{type(self).__name__} at {listing(names)}: {message} {remedy}".strip())

    def _as_epochs(self, inst: Instance) -> mne.BaseEpochs:
        if isinstance(inst, mne.Evoked):
            raise TypeError(f"{type(self).__name__} needs trials: fit it on Epochs, not Evoked.")
        if isinstance(inst, mne.BaseEpochs):
            return inst
        pulses = find_pulses(inst, self._layout)
        if pulses.empty:
            raise ValueError(
                "No annotation of the Raw names a stimulation site. Annotate each pulse with its "
                'contacts, as in "A1-A2", or read the data with read_ccep_raw.'
            )
        span = min(-0.5, self.window[0] - 0.3), max(1.0, self.window[1] + 0.3)
        return epoch_pulses(inst, pulses, span, reject_by_annotation=True)

    def _fit_site(self, site: SiteData) -> SiteResult:
        site.require(2, type(self).__name__)
        site = site.with_line_freq(self.line_freq)
        result = self._choose(SiteAnalysis(site, self.window))
        doubts = []
        if site.n_trials < FEW_TRIALS:
            doubts.append(f"with fewer than {FEW_TRIALS} trials the choice of channels is noisy.")
        if len(site.names) < FEW_CHANNELS:
            doubts.append(
                f"with fewer than {FEW_CHANNELS} usable channels an average is a poor reference; "
                "consider a bipolar one."
            )
        gains = None
        if self.fit_gain:
            before = prestimulus(site.times)
            blocks = zip(
                (centre(trial[site.rows, before]) for trial in site.data),
                centre(site.average(result.channels)[:, before]),
                site.good,
            )
            gains = dict(zip(site.names, regress(blocks, len(site.names)).tolist()))
        return replace(result, gains=gains, warnings=(*doubts, *result.warnings))

    def _result(self, site: Site | None) -> SiteResult:
        if site is None or site.name not in self.results_:
            raise self._unseen(None if site is None else site.name)
        return self.results_[site.name]

    def _members(self, site: Site | None) -> Array:
        return np.isin(self.ch_names_, self._result(site).channels)

    def _gains(self, site: Site | None) -> Array:
        gains = self._result(site).gains or {}
        return np.array([gains.get(name, 1.0) for name in self.ch_names_])


def common_fields(site: SiteData, order: Array, scores: Array) -> dict[str, Any]:
    """Fill in the fields that every result has, apart from ``channels``."""
    return {
        "site": site.name,
        "order": [site.names[i] for i in order],
        "scores": scores[order],
        "excluded": site.excluded,
        "n_trials": len(site.data),
        "line_freq": site.line_freq,
    }


def notch_doubts(site: SiteData, window: Window) -> list[str]:
    """Say if the published notch rings on the window."""
    margin = min(window[0] - site.times[0], site.times[-1] - window[1])
    if site.line_freq is None or margin >= RING_TIME - 1e-9:
        return []
    return [
        f"the epoch ends within {RING_TIME} s of the window, where the notch filter still rings. "
        "Cut longer epochs."
    ]
