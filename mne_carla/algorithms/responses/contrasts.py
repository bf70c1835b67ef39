"""Estimate a difference between observations that come in clusters, such as leads or patients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from mne_carla._typing import Array


@dataclass(frozen=True)
class Contrast:
    """A difference, its standard error and degrees of freedom, and the number of clusters.

    The error is NaN where the clusters are too few to show it.
    """

    effect: float
    n_units: int
    error: float = np.nan
    freedom: float = np.nan

    @property
    def p_value(self) -> float:
        """The two-sided p-value of Student's t."""
        if self.error <= 1e-9 * abs(self.effect):  # all units agree exactly, which counts can do
            return 0.5 ** (self.n_units - 1) if self.effect else 1.0
        return float(2 * stats.t.sf(abs(self.effect) / self.error, self.freedom))

    @property
    def interval(self) -> tuple[float, float]:
        """The 95 % confidence interval."""
        reach = self.error * stats.t.ppf(0.975, self.freedom)
        return self.effect - reach, self.effect + reach


def across_units(sides: Sequence[Array]) -> Contrast:
    """Test independent units: one side of differences, or the second side against the first."""
    counts = [len(values) for values in sides]
    effect = _difference([values.mean() for values in sides])
    if min(counts) < 2:
        return Contrast(effect, sum(counts))
    # The smaller side's degrees of freedom hold however much the sides differ in their spread.
    return Contrast(effect, sum(counts), _plain_error(sides), min(counts) - 1)


def across_leads(sides: Sequence[Array], ends: Sequence[Sequence[Array]]) -> Contrast:
    """Do the same for values that each join a stimulated lead and a recorded one.

    For each side, ``ends`` has two masks (n_values, n_leads) of those leads. The error is the
    jackknife's, which leaves out one lead at a time in both of its roles. The degrees of freedom
    are one fewer than the effective number of leads at the end that has fewest.
    """
    effect = _difference([values.mean() for values in sides])
    touched = [stimulated | recorded for stimulated, recorded in ends]
    used = np.any([mask.any(axis=0) for mask in touched], axis=0)
    kept = [~mask[:, used] for mask in touched]
    if not all(mask.any(axis=0).all() for mask in kept):
        return Contrast(effect, int(used.sum()))
    without = _difference([values @ mask / mask.sum(axis=0) for values, mask in zip(sides, kept)])
    error = max(float(np.linalg.norm(without - effect)), _plain_error(sides))
    shares = [mask.sum(axis=0) / mask.sum() for pair in ends for mask in pair]
    fewest = min(1 / (share**2).sum() for share in shares)
    return Contrast(effect, int(used.sum()), error, max(fewest - 1, 1))


def along_leads(
    sides: Sequence[Array], leads: Sequence[Array], places: Sequence[Array]
) -> Contrast:
    """Compare two groups of contacts, given each value's lead and its contact's place on it.

    A group may lie on a lead or two, which cannot show how much leads differ. So all leads show
    it: how alike two values are is estimated for each number of steps between their contacts, and
    gives the variance of the difference. If each group is whole leads of one size, this is
    Student's test on the leads' means.
    """
    effect, place = _difference([values.mean() for values in sides]), np.concatenate(places)
    _, lead, counts = np.unique(np.concatenate(leads), return_inverse=True, return_counts=True)
    if len(counts) < 3 or min(map(len, sides)) < 2:
        return Contrast(effect, len(counts))

    def products(values: Array) -> Array:
        """Sum the products of each value with itself, and with the others at 0, 1 ... steps."""
        sums = np.zeros((len(counts), np.ptp(place) + 1))
        np.add.at(sums, (lead, place - place.min()), values)
        lags = np.sum([np.correlate(row, row, "full") for row in sums], axis=0)[sums.shape[1] - 1 :]
        return np.r_[values @ values, lags[0] - values @ values, 2 * lags[1:]]

    residuals = np.concatenate([values - values.mean() for values in sides])
    weights = np.concatenate([np.full(len(v), sign / len(v)) for sign, v in zip((-1, 1), sides)])
    covariances = products(residuals) / products(np.ones(len(lead))).clip(1)
    effective = counts.sum() ** 2 / (counts**2).sum()
    freedom = max(effective - 2, 1)
    variance = products(weights) @ covariances * (freedom + 2) / freedom
    return Contrast(effect, len(counts), np.sqrt(max(variance, _plain_error(sides) ** 2)), freedom)


def _difference(means: Sequence[Any]) -> Any:
    return means[-1] - sum(means[:-1])


def _plain_error(sides: Sequence[Array]) -> float:
    return float(np.sqrt(sum(values.var(ddof=1) / len(values) for values in sides)))
