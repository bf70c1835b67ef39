"""What a reference that is fitted per site finds at one site."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from mne_carla._docs import fill_doc
from mne_carla._plotting import plot_with
from mne_carla._typing import Array, Window
from mne_carla.algorithms.referencing.carla import score_channels
from mne_carla.core.analysis import SiteAnalysis


@fill_doc
@dataclass(frozen=True, kw_only=True, eq=False)
class SiteResult:
    """The reference of one stimulation site.

    Attributes
    ----------
    %(site_fields)s

    See Also
    --------
    SiteAverage : Holds one for each site in ``results_``.

    Examples
    --------
    >>> from mne_carla import LowVarianceAverage
    %(example_epochs)s
    >>> result = LowVarianceAverage(verbose=False).fit(epochs).results_["A1-A2"]
    >>> result.excluded["A1"]
    'stimulated'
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
        site : SiteAnalysis
            What ``choose`` was given.
        channels : list of str
            The channels that form the reference.
        scores : array, shape (n_candidates,) | None
            In V², in the order of ``site.ch_names``. None takes the covariance between trials.
        **values : dict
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
            n_trials=site.data.n_trials,
            line_freq=site.data.line_freq,
            **values,
        )

    def plot(self, axes: Any = None) -> Any:
        """Draw the ranked scores with `mne_carla.viz.plot_scores`.

        Parameters
        ----------
        %(axes)s

        Returns
        -------
        Figure
            The figure.
        """
        return plot_with("plot_scores", self, axes)


@dataclass(frozen=True, kw_only=True, eq=False)
class HeadboxResult(SiteResult):
    """The reference of a site whose headboxes each have an average of their own.

    ``headboxes`` has the picked channels of each. Its average is of those in ``channels``.
    """

    headboxes: dict[str, list[str]] = field(repr=False)


def averages_of(result: SiteResult) -> dict[str, SiteResult]:
    """Give a result for each average that is subtracted. A single one has an empty label."""
    if not isinstance(result, HeadboxResult):
        return {"": result}
    parts, values = {}, {item.name: getattr(result, item.name) for item in fields(SiteResult)}
    for label, names in result.headboxes.items():
        own: Any = {key: [n for n in values[key] if n in names] for key in ("channels", "order")}
        scores = result.scores[np.isin(result.order, names)]
        parts[f"headbox {label}"] = SiteResult(**values | own | {"scores": scores})
    return parts
