"""CARLA's steps (Huang et al. 2024): rank the channels, compute ζ, and choose where to stop."""

import math
from collections.abc import Callable, Iterator, Sequence
from numbers import Integral

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms._threads import run_threaded

RANKINGS = {
    "covariance": "mean covariance between trials",
    "variance": "geometric mean variance",
    "abs_covariance": "mean absolute covariance between trials",
}
MAX_CHANNELS = 1024  # time grows with the cube of the count
_BATCH = 10  # resamples that are formed in one pass over memory

# Takes resamples' weights of the trials, and yields the Gram matrices that `zeta_curve` needs.
Grams = Callable[[Array], Iterator[Array]]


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


def draw_resamples(n_trials: int, n_boot: int, seed: int | None) -> Array:
    """Draw trial indices with replacement, (n_boot, n_trials); one row for a single trial."""
    if n_trials == 1:
        return np.zeros((1, 1), dtype=int)
    return np.random.default_rng(seed).integers(n_trials, size=(n_boot, n_trials))


def compute_zeta(signals: Array, good: Array, resamples: Array, order: Array) -> Array:
    """Compute ζ on each resample's trial mean, for sizes 2…n_channels: (n_boot, n_channels - 1).

    For the first n channels, ζ is the lowest, over channels i, of the mean Fisher z between i
    and the other channels after those are re-referenced to the n channels' average.

    ``signals`` (n_trials, n_channels, n_times) are centred, and zero where not ``good`` (n_trials,
    n_channels). ``resamples`` (n_boot, n_trials) are trial indices, and ``order`` ranks the
    channels. A channel's mean is over its good trials in the resample, or over all its good trials
    if the resample drew none.
    """
    from mne_carla.algorithms.referencing._kernels import zeta_curve

    n_trials, signals = len(signals), np.ascontiguousarray(signals)
    weights = np.array([np.bincount(row, minlength=n_trials) / len(row) for row in resamples])
    if _pairs_pay(signals, good, len(weights)):
        grams, size = _from_pairs(signals, order), 2 * _BATCH
    else:
        grams, size = _from_means(signals, good, order), _BATCH
    zeta = np.empty((len(resamples), len(order) - 1))

    def work(starts: Sequence[int]) -> None:
        for start in starts:
            for row, gram in enumerate(grams(weights[start : start + size]), start):
                zeta_curve(gram, zeta[row])

    run_threaded(work, range(0, len(resamples), size))
    return zeta


def _from_means(signals: Array, good: Array, order: Array) -> Grams:
    from mne_carla.algorithms.referencing._kernels import summed_differences

    partial = np.flatnonzero(~good.all(axis=0))
    overall = signals[:, partial].sum(axis=0) / good[:, partial].sum(axis=0)[:, None]

    def grams(weights: Array) -> Iterator[Array]:
        rows = np.empty(signals.shape[1:])
        for weight, means in zip(weights, np.tensordot(weights, signals, 1)):
            share = weight @ good[:, partial]
            means[partial[share > 0]] /= share[share > 0, None]
            means[partial[share == 0]] = overall[share == 0]
            summed_differences(means, means, order, rows)  # ζ does not depend on the scale
            yield rows @ rows.T

    return grams


def _from_pairs(signals: Array, order: Array) -> Grams:
    """Combine the Gram matrices G of the sums of two trials, of which there may be fewer.

    For weights that add up to 1, G(Σ w_k x_k) is the sum of w_k w_l G(x_k + x_l) over k < l, and of
    w_k (2 w_k - 1) G(x_k + x_k) / 4 over k.
    """
    from mne_carla.algorithms.referencing._kernels import summed_differences

    first, second = np.triu_indices(len(signals))
    pairs = np.empty((len(first), len(order), len(order)))

    def work(some: Sequence[int]) -> None:
        rows = np.empty(signals.shape[1:])
        for pair in some:
            summed_differences(signals[first[pair]], signals[second[pair]], order, rows)
            np.matmul(rows, rows.T, out=pairs[pair])

    def grams(weights: Array) -> Iterator[Array]:
        a, b = weights[:, first], weights[:, second]
        return iter(np.tensordot(np.where(first < second, a * b, a * (2 * a - 1) / 4), pairs, 1))

    run_threaded(work, range(len(pairs)))
    return grams


def _pairs_pay(signals: Array, good: Array, n_resamples: int) -> bool:
    """Tell whether `_from_pairs` applies, takes less time, and takes little memory."""
    n_trials, n_channels, n_times = signals.shape
    n_pairs = n_trials * (n_trials + 1) // 2
    return bool(
        good.all()
        and n_pairs * (n_times + 2 * n_resamples) < n_resamples * n_times
        and n_pairs * n_channels < 2 * n_trials * n_times
        # An anchor minus itself is known by its energy of zero, which the sums would blur.
        and signals[0].any(axis=1).all()
    )


def smallest_size(min_channels: float, n_channels: int) -> int:
    """Turn a count or a fraction of the channels into the smallest subset size, at least 2."""
    if isinstance(min_channels, Integral):
        return max(2, int(min_channels))
    return max(2, math.ceil(round(min_channels * n_channels, 9)))


def share_size(fraction: float, n_channels: int) -> int:
    """Round a fixed share of the channels to the nearest count of at least one."""
    return max(1, int(fraction * n_channels + 0.5))


def global_optimum(zeta: Array, floor: int) -> int:
    """Find the size, from ``floor`` up, with the highest mean of ``zeta`` (n_boot, N - 1)."""
    return floor + int(np.argmax(zeta.mean(axis=0)[floor - 2 :]))


def first_peak(zeta: Array, floor: int, alpha: float) -> int:
    """Find the first local maximum, from ``floor`` up, that a significant fall follows."""
    if len(zeta) == 1:
        return global_optimum(zeta, floor)
    curve = zeta.mean(axis=0)
    peak = floor - 2
    while True:
        while peak + 1 < len(curve) and curve[peak + 1] > curve[peak]:
            peak += 1
        higher = peak + np.flatnonzero(curve[peak:] > curve[peak])
        if not len(higher):
            return peak + 2
        trough = peak + int(np.argmin(curve[peak : higher[0]]))
        if np.quantile(zeta[:, trough, None] - zeta[:, peak], 1 - alpha) < 0:
            return peak + 2
        peak = int(higher[0])
