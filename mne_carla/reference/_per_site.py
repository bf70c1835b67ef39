"""Averages whose channels are chosen anew for each stimulation site."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import mne
import numpy as np
import pandas as pd
from joblib import Parallel, delayed, effective_n_jobs

from mne_carla._checks import check_interval, check_jobs, window_slice
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, warn
from mne_carla._notices import Notice, Worded, grouped, notices_in, word
from mne_carla._progress import progress
from mne_carla._typing import Array, FilePath, Verbose, Window
from mne_carla.algorithms.cleaning.mains import RING_TIME
from mne_carla.algorithms.regression import centre, regress
from mne_carla.core.analysis import SiteAnalysis, SiteRules, analyse_site
from mne_carla.core.defaults import N_NEIGHBORS, RESPONSE_WINDOW
from mne_carla.core.epoch_checks import has_conditions
from mne_carla.core.pulses import epoch_pulses, find_pulses, warn_of_blocks
from mne_carla.core.screening import Screening
from mne_carla.core.site_data import SiteData, check_line_freq
from mne_carla.core.sites import pooled, split_sites
from mne_carla.reference._common import CommonReference, prestimulus, warn_if_bipolar
from mne_carla.reference._results import SiteResult, averages_of
from mne_carla.reference.engine._containers import Instance
from mne_carla.reference.engine._state import Context

FEW_TRIALS = 5
FEW_CHANNELS = 8
_WINDOW_MARGIN_S = 0.3  # of the epochs that are cut from a Raw, on either side of the window


@fill_doc
class SiteAverage(CommonReference):
    """The base of averages whose channels are chosen anew for each stimulation site.

    Write `choose`; `check_params` and `describe` are optional. The subclass then works on Epochs
    and Raw, saves, and runs in a batch. A subclass with parameters of its own lists them in its
    ``__init__``, with any of those below, and only stores them, as in scikit-learn.

    Parameters
    ----------
    %(window)s
    %(line_freq)s
    %(n_neighbors)s
    %(fit_gain)s
    %(picks)s
    %(by)s
    %(contacts)s
    %(n_jobs)s
    %(verbose)s

    Attributes
    ----------
    result_types : tuple of type
        A class attribute: the subclasses of `SiteResult` that ``choose`` returns, if any. Their own
        fields are saved if they are arrays, numbers, text, or lists and dicts of those.
    results_ : dict of SiteResult
        The result of each site.
    %(ch_names_)s

    See Also
    --------
    BaseReference : The base of all references.
    check_reference : Tests a subclass.

    Examples
    --------
    >>> from mne_carla import SiteAverage
    %(example_epochs)s
    >>> class TenCalmest(SiteAverage):
    ...     def choose(self, site):
    ...         order = site.signals.mean(axis=0).var(axis=1).argsort()
    ...         return [site.ch_names[k] for k in order[:10]]
    >>> len(TenCalmest(verbose=False).fit(epochs).results_["A1-A2"].channels)
    10
    """

    window: Window = RESPONSE_WINDOW
    line_freq: float | str | None = "auto"
    by: Any = None
    n_jobs: int | None = None
    result_types: ClassVar[tuple[type[SiteResult], ...]] = ()
    results_: dict[str, Any]
    _notices: dict[str, list[Notice]]

    _min_members = 1

    def __init__(
        self,
        *,
        window: Window = RESPONSE_WINDOW,
        line_freq: float | str | None = "auto",
        n_neighbors: int = N_NEIGHBORS,
        fit_gain: bool = False,
        picks: Any = None,
        by: Any = None,
        contacts: pd.DataFrame | None = None,
        n_jobs: int | None = None,
        verbose: Verbose = None,
    ) -> None:
        super().__init__(
            n_neighbors=n_neighbors,
            fit_gain=fit_gain,
            picks=picks,
            contacts=contacts,
            verbose=verbose,
        )
        self.window = window
        self.line_freq = line_freq
        self.by = by
        self.n_jobs = n_jobs

    def choose(self, site: SiteAnalysis) -> Sequence[str] | SiteResult:
        """Choose the channels to average at one site (hook).

        Parameters
        ----------
        site : SiteAnalysis
            ``site.name`` is its name, and ``site.ch_names`` are the candidates: the picked channels
            that are not bad, stimulated or near the stimulation. ``site.signals`` are their
            response periods in volts, of shape (n_trials, n_candidates, n_times), on
            ``site.times``. They are read-only, centred, and free of the mains and the stimulus
            artefact. ``site.good``, of shape (n_trials, n_candidates), is False for a trial that
            is unusable or has a spike; the signal is zero there. ``site.window`` is that period's
            start and end in seconds.

        Returns
        -------
        list of str | SiteResult
            Some of the candidates. To add scores, warnings or fields of your own, return
            `SiteResult.of` instead.
        """
        raise NotImplementedError(f"{type(self).__name__} must define choose.")

    @property
    def site_rules(self) -> SiteRules:
        return SiteRules(self.by, self.window, self.n_neighbors, self.line_freq)

    def check_params(self) -> None:
        super().check_params()
        check_interval("window", self.window)
        check_line_freq(self.line_freq)
        if self.n_jobs is not None:
            check_jobs(self.n_jobs)

    def learn(self, inst: Instance) -> None:
        """Learn from the data of `fit`, before `choose` sees each site (hook). This is not saved.

        Parameters
        ----------
        inst : Epochs | Raw
            The data, which may not be loaded and must not be changed.
        """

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
        self.learn(inst)
        warn_if_bipolar(self)
        epochs, layout = self._as_epochs(inst), self.state_.layout
        window_slice(epochs.times, self.window)
        sites = split_sites(epochs, layout, self.by)
        conditions = [site.name for site in sites] if has_conditions(epochs, self.by) else []
        if conditions:  # a reference for each would make them differ
            sites = [pooled(sites)]
        screening, rules = Screening.of(epochs), self.site_rules
        loaded = (analyse_site(epochs, s, self.ch_names_, layout, rules, screening) for s in sites)
        results: Iterator[SiteResult]
        if effective_n_jobs(self.n_jobs) == 1 or len(sites) == 1:
            results = map(self._fit_site, loaded)
        else:
            pool = Parallel(self.n_jobs, return_as="generator", pre_dispatch="n_jobs", batch_size=1)
            results = pool(delayed(self._fit_site)(site) for site in loaded)
        self.results_, self._notices = {}, {}
        for result in progress(results, len(sites), type(self).__name__):
            self._notices[result.site] = notices_in(result.warnings)
            self.results_[result.site] = replace(result, warnings=tuple(map(str, result.warnings)))
        screening.tell()
        notices = [replace(n, site=name) for name, own in self._notices.items() for n in own]
        for group in grouped(notices):
            prefix = f"{type(self).__name__} at {listing(notice.site for notice in group)}:"
            warn(Worded.of(f"{prefix} {word([replace(group[0], site=None)])}", group))
        if conditions:
            (shared,) = self.results_.values()
            self.results_ = {name: replace(shared, site=name) for name in conditions}

    def _as_epochs(self, inst: Instance) -> mne.BaseEpochs:
        if isinstance(inst, mne.Evoked):
            raise TypeError(f"{type(self).__name__} needs trials: fit it on Epochs, not Evoked.")
        if isinstance(inst, mne.BaseEpochs):
            return inst
        pulses = find_pulses(inst, self.state_.layout)
        if pulses.empty:
            raise ValueError(
                "No annotation of the Raw names a stimulation site. Annotate each pulse with its "
                'contacts, as in "A1-A2", or read the data with read_ccep_raw.'
            )
        warn_of_blocks(inst, self.state_.layout)
        tmin = min(-0.5, self.window[0] - _WINDOW_MARGIN_S)
        tmax = max(1.0, self.window[1] + _WINDOW_MARGIN_S)
        return epoch_pulses(inst, pulses, (tmin, tmax), reject_by_annotation=True)

    def _checked_choice(self, site: SiteAnalysis) -> SiteResult:
        """Call the hook, and require that its answer can be applied and saved."""
        found, name = self.choose(site), type(self).__name__
        if isinstance(found, dict):
            raise TypeError(
                f"{name}.choose must return names, whose plain mean is the reference. For weights, "
                "subclass BaseReference."
            )
        if not isinstance(found, SiteResult):
            names = [found] if isinstance(found, str) else [] if found is None else list(found)
            found = SiteResult.of(site, names, artefact=site.cleaning.artefact)
        if type(found) not in (SiteResult, *self.result_types):
            raise TypeError(f"{name}.result_types must list {type(found).__name__}.")
        unknown = [channel for channel in found.channels if channel not in site.ch_names]
        if unknown or not found.channels:
            raise ValueError(
                f"{name} chose {listing(unknown) or 'no channel'} at site {site.name!r}. It must "
                f"name one or more of the candidates {listing(site.ch_names)}."
            )
        return found

    def _fit_site(self, analysis: SiteAnalysis) -> SiteResult:
        site = analysis.data
        site.require(2, type(self).__name__)
        result = self._checked_choice(analysis)
        warnings = []
        if site.n_trials < FEW_TRIALS:
            warnings.append(Notice.of("few_trials", fewest=FEW_TRIALS).clause())
        if len(site.ch_names) < FEW_CHANNELS:
            warnings.append(Notice.of("few_channels", fewest=FEW_CHANNELS).clause())
        if site.clipped[:, np.isin(site.all_names, result.channels)].any():
            warnings.append(Notice("reference_clipped").clause())
        gains = _site_gains(site, result) if self.fit_gain else None
        return replace(result, gains=gains, warnings=(*warnings, *result.warnings))

    def _result(self, context: Context) -> SiteResult:
        if context.site not in self.results_:
            first, *others = self.results_.values()
            named = context.stimulated or any(self.state_.stimulated.values())
            if others and not named and all(r.channels == first.channels for r in others):
                return first  # the conditions of a task share their reference
            raise self.state_.unseen(type(self).__name__, context.site)
        return self.results_[context.site]

    def _members(self, context: Context) -> Array:
        return np.isin(self.ch_names_, self._result(context).channels)

    def _gains(self, context: Context) -> Array:
        gains = self._result(context).gains or {}
        return np.array([gains.get(name, 1.0) for name in self.ch_names_])

    def _how_measured(self, measure: str, *, clean: bool) -> str:
        """Say on what the channels were judged, for `describe`."""
        if clean:
            mains = "" if self.line_freq is None else "subtracting the fitted mains, "
            prepared = (
                f"after {mains}bridging the stimulus artefact and leaving out interictal spikes"
            )
        elif self.line_freq is None:
            prepared = "without notch filtering"
        else:
            prepared = "after notch filtering at the mains frequency and its next two harmonics"
        start, stop = (1e3 * time for time in self.window)
        return (
            f"Channels were {measure} from {start:g} to {stop:g} ms after the pulse, {prepared}; "
            "the reference itself was not filtered."
        )


def _site_gains(site: SiteData, result: SiteResult) -> dict[str, float]:
    """Regress each candidate on the average that it gets, before the pulses."""
    before = prestimulus(site.times)
    means = np.zeros((len(site.data), len(site.rows), before.stop - before.start))
    for part in averages_of(result).values():
        own = slice(None) if part is result else np.isin(site.ch_names, part.order)
        means[:, own] = centre(site.average(part.channels)[:, before])[:, None]
    blocks = zip((centre(trial[site.rows, before]) for trial in site.data), means, site.good)
    return dict(zip(site.ch_names, regress(blocks, len(site.ch_names)).tolist()))


def notices_at(reference: SiteAverage, site: str) -> list[Notice]:
    """Give the warnings of a site's result as notices. A fit from a file has only their words."""
    notices = vars(reference).get("_notices", {}).get(site)
    return notices or notices_in(reference.results_[site].warnings)


def notch_warnings(site: SiteAnalysis) -> list[str]:
    """Say if the published notch rings on the window."""
    margin = min(site.window[0] - site.data.times[0], site.data.times[-1] - site.window[1])
    if site.data.line_freq is None or margin >= RING_TIME - 1e-9:
        return []
    return [Notice.of("notch_rings", seconds=RING_TIME).clause()]
