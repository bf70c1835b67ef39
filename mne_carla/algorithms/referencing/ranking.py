"""Scores of how strongly each channel responds (Huang et al. 2024, section 2.3)."""

import numpy as np

from mne_carla._typing import Array

RANKINGS = {
    "covariance": "mean covariance between trials",
    "variance": "geometric mean variance",
    "abs_covariance": "mean absolute covariance between trials",
}


def score_channels(signals: Array, good: Array, rank_by: str = "covariance") -> Array:
    """Score each channel over its good trials, in the square of the signals' unit.

    ``signals`` (n_trials, n_channels, n_times) are centred, and zero where not ``good`` (n_trials,
    n_channels). With several trials, each channel has at least two good ones. A single trial is
    scored by its variance, whichever of ``RANKINGS`` is asked for.
    """
    divisor = signals.shape[-1] - 1
    energy = np.einsum("knt,knt->kn", signals, signals)
    count = good.sum(axis=0)
    if len(signals) == 1:
        return energy[0] / divisor
    if rank_by == "variance":
        with np.errstate(divide="ignore"):
            return np.exp(np.log(np.where(good, energy / divisor, 1.0)).sum(axis=0) / count)
    if rank_by == "covariance":
        total = signals.sum(axis=0)
        products = np.einsum("nt,nt->n", total, total)
    else:
        products = np.array([np.abs(x @ x.T).sum() for x in signals.swapaxes(0, 1)])
    return (products - energy.sum(axis=0)) / (count * (count - 1) * divisor)


def median_anchor(order: Array, good: Array) -> int:
    """Pick the channel at place floor(N/2 + 1/2) of a ranking (Huang et al. 2025).

    A bad trial of the anchor would spoil that trial of every channel, so the choice is among the
    channels with most good trials, nearest to that place.
    """
    count = good.sum(axis=0)[order]
    places = np.flatnonzero(count == count.max())
    middle = (len(order) + 1) // 2 - 1
    return int(order[places[np.argmin(np.abs(places - middle))]])
