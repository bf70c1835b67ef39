"""What a reference that is fitted per site finds at one site."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from mne_carla._plotting import plot_with
from mne_carla._typing import Array, Window
from mne_carla.algorithms.ranking import score_channels
from mne_carla.analysis.site import SiteAnalysis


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
        if isinstance(self.warnings, str):
            object.__setattr__(self, "warnings", (self.warnings,))
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @classmethod
    def of(
        cls, site: SiteAnalysis, channels: Sequence[str], scores: Array | None = None, **values: Any
    ) -> Self:
        """Make a result in `SiteAverage.choose`.

        Parameters
        ----------
        site : object
            What ``choose`` was given.
        channels : list of str
            The channels that form the reference.
        scores : array, shape (n_candidates,) | None
            In V², in the order of ``site.ch_names``. None takes the covariance between trials.
        **values
            Any other fields, such as ``warnings`` or those of a subclass.

        Returns
        -------
        SiteResult
            With the fields that describe the site filled in.
        """
        scores = score_channels(site.signals, site.good) if scores is None else np.asarray(scores)
        order = np.argsort(scores, kind="stable")
        return cls(
            site=site.name,
            channels=[str(name) for name in channels],
            order=[site.ch_names[i] for i in order],
            scores=scores[order],
            excluded=site.data.excluded,
            n_trials=len(site.data.data),
            line_freq=site.data.line_freq,
            **values,
        )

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
