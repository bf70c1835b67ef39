"""The averages of Huang et al. (2024): CARLA, and a fixed share of the quietest channels."""

from copy import deepcopy
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from mne_carla._checks import check_int, check_number, check_option, draw_seed
from mne_carla._docs import fill_doc
from mne_carla._notices import Notice
from mne_carla._parameters import spelled
from mne_carla._plotting import plot_with
from mne_carla._typing import Array, Verbose, Window
from mne_carla.algorithms.referencing.carla import (
    MAX_CHANNELS,
    RANKINGS,
    compute_zeta,
    draw_resamples,
    first_peak,
    global_optimum,
    median_anchor,
    score_channels,
    share_size,
    smallest_size,
)
from mne_carla.core.analysis import SiteAnalysis
from mne_carla.core.defaults import N_NEIGHBORS, RESPONSE_WINDOW
from mne_carla.reference._per_site import FEW_CHANNELS, FEW_TRIALS, SiteAverage, notch_warnings
from mne_carla.reference._results import SiteResult
from mne_carla.reference.engine._containers import Instance
from mne_carla.reference.engine._state import FitState

_OUTNUMBER_RATIO = 1.5  # of the consensus group to the chosen channels outside it
_MAX_CHOSEN_SHARE = 0.8  # of the candidates, from which there is no room for such a group


@fill_doc
@dataclass(frozen=True, kw_only=True, eq=False)
class CARLAResult(SiteResult):
    """CARLA's reference at one site, and the search behind it.

    Attributes
    ----------
    %(site_fields)s
    zeta : array, shape (n_boot, n_candidates - 1)
        ζ for subset sizes 2…n_candidates; one row for a single trial.
    floor : int
        The smallest size that the search allowed.
    n_first_peak, n_global : int
        The size at each optimum.
    anchor : str | None
        The median channel, with ``anchor="median"``. It is last in ``order``, with an infinite
        score; the other scores are those of differences from it.

    See Also
    --------
    CARLA : Makes it.
    mne_carla.viz.plot_zeta : Draws the search.

    Examples
    --------
    %(example_result)s
    >>> len(result.channels) == result.n_first_peak
    True
    """

    zeta: Array = field(repr=False)
    floor: int
    n_first_peak: int
    n_global: int
    anchor: str | None = None

    def plot(self, axes: Any = None) -> Any:
        """Draw the ζ curve with `mne_carla.viz.plot_zeta`.

        Parameters
        ----------
        %(axes)s

        Returns
        -------
        Figure
            The figure.
        """
        return plot_with("plot_zeta", self, axes)


@fill_doc
class CARLA(SiteAverage):
    """Average the channels that do not respond, chosen for each stimulation site.

    Channels are ranked by how strongly they respond, and enter the average in that order until
    one of them anticorrelates with the re-referenced rest (Huang et al. 2024). The defaults
    are the published method.

    Parameters
    ----------
    %(window)s
    optimum : "first_peak" | "global"
        Stop at the first maximum of ζ that a significant fall follows, or at the highest.
    anchor : None | "median"
        Search on differences from the median channel, which guards against a hardware reference
        that responds (Huang et al. 2025). It fails when over half of the channels respond.
    %(rank_by)s
    %(line_freq)s
    clean : bool
        Search on signals without the mains, the stimulus artefact and interictal spikes, in place
        of the published notch, which rings an artefact of millivolts into the window. The output
        is built from the signals as recorded either way.
    %(n_boot)s
    alpha : float
        The one-sided level at which a fall of ζ is significant.
    min_channels : float | int
        The smallest reference, as a fraction of the candidates or as a count.
    %(n_neighbors)s
    %(fit_gain)s
    %(picks)s
    %(by)s
    %(contacts)s
    %(random_state)s
    %(n_jobs)s
    %(verbose)s

    Attributes
    ----------
    results_ : dict of CARLAResult
        The result of each site.
    %(ch_names_)s

    See Also
    --------
    ConsensusAverage : Also withstands a hardware reference that responds.
    make_reference : With ``"auto"``, chooses between the two at each site.
    CARLAResult : What was chosen at a site.

    Notes
    -----
    Let x₁ … xₙ be the mean responses of the n channels with the lowest scores, and m their mean::

        ζ(n) = min over i of  mean over j ≠ i of  atanh corr(xᵢ, xⱼ − m)

    A responder in m appears upside down in all other channels, which makes ζ fall. The reference is
    the mean of the channels up to the optimum of ζ, and it is subtracted from every trial.

    References
    ----------
    %(huang2024)s
    %(huang2025)s

    Examples
    --------
    >>> from mne_carla import CARLA
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, truth = simulate_ccep(n_channels=30, sfreq=250, amplitude=300e-6)
    >>> reference = CARLA(verbose=False).fit(epochs)
    >>> set(reference.results_["A1-A2"].channels) & set(truth["A1-A2"].responsive)
    set()
    >>> clean = reference.transform(epochs)
    """

    result_types = (CARLAResult,)

    def __init__(
        self,
        *,
        window: Window = RESPONSE_WINDOW,
        optimum: str = "first_peak",
        anchor: str | None = None,
        rank_by: str = "covariance",
        line_freq: float | str | None = "auto",
        clean: bool = False,
        n_boot: int = 100,
        alpha: float = 0.05,
        min_channels: float = 0.1,
        n_neighbors: int = N_NEIGHBORS,
        fit_gain: bool = False,
        picks: Any = None,
        by: Any = None,
        contacts: pd.DataFrame | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.window = window
        self.optimum = optimum
        self.anchor = anchor
        self.rank_by = rank_by
        self.line_freq = line_freq
        self.clean = clean
        self.n_boot = n_boot
        self.alpha = alpha
        self.min_channels = min_channels
        self.n_neighbors = n_neighbors
        self.fit_gain = fit_gain
        self.picks = picks
        self.by = by
        self.contacts = contacts
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def check_params(self) -> None:
        super().check_params()
        check_option("optimum", self.optimum, ("first_peak", "global"))
        check_option("anchor", self.anchor, (None, "median"))
        check_option("rank_by", self.rank_by, RANKINGS)
        check_option("clean", self.clean, (False, True))
        check_int("n_boot", self.n_boot, 2)
        check_number("alpha", self.alpha, 0, 1)
        if isinstance(self.min_channels, Integral):
            check_int("min_channels", self.min_channels, 1)
        else:
            check_number("min_channels (as a fraction)", self.min_channels, 0, 1, closed=True)
        draw_seed(deepcopy(self.random_state))

    def learn(self, inst: Instance) -> None:
        check_size(self.state_)

    def choose(self, site: SiteAnalysis) -> CARLAResult:
        site = site.unclipped if self.clean else site
        result = search(self, site, self.state_.seed)
        chosen = np.isin(site.data.ch_names, result.channels)
        notices = list(site.left_by_one_average)
        if site.data.n_trials >= FEW_TRIALS and _disagrees(site, chosen):
            notices.append(Notice("reference_outnumbered"))
        return replace(result, warnings=(*result.warnings, *map(Notice.clause, notices)))

    def describe(self) -> str:
        sentences = [
            "The signals were re-referenced to the mean of the channels chosen for each "
            "stimulation site by CARLA (Huang et al., 2024).",
            self._how_measured(f"ranked by their {RANKINGS[self.rank_by]}", clean=self.clean),
        ]
        if self.anchor:
            sentences.append(
                "The search ran on differences from the median channel (Huang et al., 2025)."
            )
        optimum = "global maximum"
        if self.optimum != "global":
            optimum = f"first maximum before a significant fall (one-sided α = {self.alpha:g})"
        is_count = isinstance(self.min_channels, Integral)
        floor = str(self.min_channels) if is_count else f"{100 * self.min_channels:g}% of the"
        seed = f", seed {self.random_state}" if isinstance(self.random_state, Integral) else ""
        sentences.append(
            f"The reference's size was that of the {optimum} of ζ ({self.n_boot} bootstrap "
            f"resamples{seed}), and at least {floor} channels."
        )
        return " ".join(sentences)


def check_size(state: FitState) -> None:
    """Refuse more channels than the search can take."""
    if (n_channels := len(set(state.ch_names) - set(state.bads))) > MAX_CHANNELS:
        raise ValueError(
            f"CARLA takes at most {MAX_CHANNELS} channels, since its time grows with their cube; "
            f"got {n_channels}. Choose fewer with {spelled('picks')} or Grouped."
        )


def search(carla: CARLA, site: SiteAnalysis, seed: int | None) -> CARLAResult:
    """Rank a site's candidates, and find how many of them to average."""
    data = site.data
    floor = smallest_size(carla.min_channels, len(data.ch_names))
    data.require(floor, f"CARLA with min_channels={carla.min_channels}")
    if carla.clean:
        signals, good, warnings = site.signals, site.good, []
    else:
        signals, good = site.notched, data.good
        warnings = notch_warnings(site)
    scores = score_channels(signals, good, carla.rank_by)
    anchor = None
    if carla.anchor is not None:
        anchor = median_anchor(np.argsort(scores, kind="stable"), good)
        signals, good = _subtract_anchor(signals, good, anchor)
        scores = score_channels(signals, good, carla.rank_by)
        scores[anchor] = np.inf
    order = np.argsort(scores, kind="stable")
    resamples = draw_resamples(len(signals), carla.n_boot, seed)
    zeta = compute_zeta(signals, good, resamples, order)

    n_first_peak, n_global = first_peak(zeta, floor, carla.alpha), global_optimum(zeta, floor)
    size = n_global if carla.optimum == "global" else n_first_peak
    if size == floor < len(order):
        warnings.append(Notice("optimum_at_floor").clause())
    return CARLAResult.of(
        site,
        [data.ch_names[i] for i in order[:size]],
        scores,
        zeta=zeta,
        floor=floor,
        n_first_peak=n_first_peak,
        n_global=n_global,
        anchor=None if anchor is None else data.ch_names[anchor],
        artefact=site.cleaning.artefact if carla.clean else None,
        warnings=tuple(warnings),
    )


def _disagrees(site: SiteAnalysis, chosen: Array) -> bool:
    """Tell whether most chosen channels lie outside a group that is half as large again."""
    if chosen.mean() >= _MAX_CHOSEN_SHARE or site.consensus is None:  # the first spares a search
        return False
    group = site.consensus.members
    outside = int((chosen & ~group).sum())
    outnumbered = group.sum() >= max(_OUTNUMBER_RATIO * outside, FEW_CHANNELS)
    return 2 * outside > chosen.sum() and outnumbered


def _subtract_anchor(signals: Array, good: Array, anchor: int) -> tuple[Array, Array]:
    """Take differences from a channel, in the trials that are good in both."""
    both = good & good[:, [anchor]]
    # A channel left with under two such trials keeps its own, as they were recorded.
    both = np.where(both.sum(axis=0) >= min(2, len(good)), both, good)
    differences = signals - signals[:, [anchor]]
    differences[~both] = 0.0
    return differences, both


@fill_doc
class LowVarianceAverage(SiteAverage):
    """Average a fixed share of the channels, from the bottom of CARLA's ranking, for each site.

    Huang et al. (2024) compare CARLA with shares of 25 % and 50 %.

    Parameters
    ----------
    fraction : float
        The share of the candidates, rounded to the nearest count of at least one.
    %(window)s
    %(rank_by)s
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
    results_ : dict of SiteResult
        The result of each site.
    %(ch_names_)s

    See Also
    --------
    CARLA : Finds the share from the data.

    Notes
    -----
    Each channel x becomes x − m, where m is the mean of the ``fraction`` of the candidates with the
    lowest scores.

    References
    ----------
    %(huang2024)s

    Examples
    --------
    >>> from mne_carla import LowVarianceAverage
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, truth = simulate_ccep(n_channels=30, sfreq=250, amplitude=300e-6)
    >>> reference = LowVarianceAverage(verbose=False).fit(epochs)
    >>> set(reference.results_["A1-A2"].channels) & set(truth["A1-A2"].responsive)
    set()
    >>> clean = reference.transform(epochs)
    """

    def __init__(
        self,
        *,
        fraction: float = 0.25,
        window: Window = RESPONSE_WINDOW,
        rank_by: str = "covariance",
        line_freq: float | str | None = "auto",
        n_neighbors: int = N_NEIGHBORS,
        fit_gain: bool = False,
        picks: Any = None,
        by: Any = None,
        contacts: pd.DataFrame | None = None,
        n_jobs: int | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.fraction = fraction
        self.window = window
        self.rank_by = rank_by
        self.line_freq = line_freq
        self.n_neighbors = n_neighbors
        self.fit_gain = fit_gain
        self.picks = picks
        self.by = by
        self.contacts = contacts
        self.n_jobs = n_jobs
        self.verbose = verbose

    def check_params(self) -> None:
        super().check_params()
        check_number("fraction", self.fraction, 1e-6, 1, closed=True)
        check_option("rank_by", self.rank_by, RANKINGS)

    def choose(self, site: SiteAnalysis) -> SiteResult:
        scores = score_channels(site.notched, site.data.good, self.rank_by)
        lowest = np.argsort(scores, kind="stable")[: share_size(self.fraction, len(scores))]
        channels = [site.ch_names[i] for i in lowest]
        return SiteResult.of(site, channels, scores, warnings=tuple(notch_warnings(site)))

    def describe(self) -> str:
        return (
            f"The signals were re-referenced to the mean of the {self.fraction:.0%} least "
            "responsive channels at each stimulation site (Huang et al., 2024). "
            + self._how_measured(f"ranked by their {RANKINGS[self.rank_by]}", clean=False)
        )
