"""The average of a fixed share of the least responsive channels."""

from typing import Any

import numpy as np
import pandas as pd

from mne_carla._checks import check_number, check_option
from mne_carla._docs import fill_doc
from mne_carla._typing import Verbose, Window
from mne_carla.algorithms.referencing.optimum import share_size
from mne_carla.algorithms.referencing.ranking import RANKINGS, score_channels
from mne_carla.core.analysis import SiteAnalysis
from mne_carla.reference._per_site import SiteAverage, notch_doubts
from mne_carla.reference._results import SiteResult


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
        window: Window = (0.01, 0.3),
        rank_by: str = "covariance",
        line_freq: float | str | None = "auto",
        n_neighbors: int = 2,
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
        return SiteResult.of(site, channels, scores, warnings=tuple(notch_doubts(site)))

    def describe(self) -> str:
        return (
            f"The signals were re-referenced to the mean of the {self.fraction:.0%} least "
            "responsive channels at each stimulation site (Huang et al., 2024). "
            + self._how_measured(f"ranked by their {RANKINGS[self.rank_by]}", clean=False)
        )
