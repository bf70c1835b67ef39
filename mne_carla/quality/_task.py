"""Which channels follow a task (Li et al. 2018, sections 2.6.2 and 2.6.3)."""

import itertools
from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy import stats

from mne_carla._checks import check_int, check_number, draw_seed, window_slice
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, warn_powerless
from mne_carla._typing import Array, Window
from mne_carla.core.site_data import iter_sites
from mne_carla.core.sites import check_epochs
from mne_carla.quality._dependence import band_edges, band_signal


@fill_doc
def compute_task_response(
    epochs: mne.BaseEpochs,
    *,
    band: str | Window = "broadband",
    baseline: Window = (-1.0, 0.0),
    task: Window = (0.0, 2.0),
    n_permutations: int = 2500,
    alpha: float = 0.01,
    over_time: bool = False,
    picks: Any = None,
    random_state: Any = 0,
) -> pd.DataFrame:
    """Test each channel's band power for a change from baseline to task, over all trials.

    Spearman's ρ between the periods' median powers and their labels is compared with a normal
    distribution fitted to its values under shuffled labels. Band power is not reliable at the very
    ends of an epoch, so these are left out: 1 s divided by the band's width in Hz, and at most a
    third of a period.

    Parameters
    ----------
    epochs : Epochs
        Loaded or not.
    %(band)s
    baseline, task : tuple of float
        The two periods in seconds.
    n_permutations : int
        The number of shuffles.
    alpha : float
        The two-sided level, after Bonferroni correction over the channels. If the trials are too
        few to reach it, a warning says how many it takes.
    over_time : bool
        Add the columns ``power``, the mean over trials at every sample in V², and ``r2_over_time``,
        which sets each sample against the baseline. ``attrs`` then has ``tmin`` and ``sfreq``.
    %(picks_measured)s
    %(random_state)s

    Returns
    -------
    DataFrame
        A row per usable ``channel``: ``rho``, ``p_value`` (corrected), ``significant``, and ``r2``,
        the share of the powers' variance that the labels explain. The mean of ``significant`` is
        the share of task-related channels.

    See Also
    --------
    compare_references : Sets references side by side on this.

    References
    ----------
    %(li2018)s

    Examples
    --------
    >>> from mne_carla import compute_task_response
    %(example_epochs)s
    >>> table = compute_task_response(epochs, band="alpha", baseline=(-0.5, 0), task=(0, 0.5))
    >>> share = table["significant"].mean()
    """
    check_epochs(epochs)
    check_int("n_permutations", n_permutations, 10)
    check_number("alpha", alpha, 0, 1)
    low, high = band_edges(band, sfreq := epochs.info["sfreq"])
    periods = []
    for name, period in {"baseline": baseline, "task": task}.items():
        start, stop, _ = window_slice(epochs.times, period, name).indices(len(epochs.times))
        edge = min(round(sfreq / (high - low)), (stop - start) // 3)
        periods.append(slice(max(start, edge), min(stop, len(epochs.times) - edge)))
    if max(baseline[0], task[0]) < min(baseline[1], task[1]):
        raise ValueError(f"baseline={baseline} overlaps task={task}. Give two separate periods.")
    if len(epochs.events) < 2:
        raise ValueError("The task test needs at least two trials, and the Epochs have one.")
    powers: dict[str, list[Any]] = {}
    moments: dict[str, Array] = {}
    for site in iter_sites(epochs, picks=picks):
        for trial, good in zip(site.data, site.good):
            power = band_signal(trial[site.rows[good]], sfreq, band, power=True, mirror=True)
            medians = np.column_stack([np.median(power[:, period], axis=1) for period in periods])
            for name, pair, course in zip(np.array(site.ch_names)[good].tolist(), medians, power):
                powers.setdefault(name, []).append(pair)
                if over_time:
                    moments[name] = moments.get(name, 0.0) + np.array([course, course**2])

    _check_power({name: len(pairs) for name, pairs in powers.items()}, alpha)
    seed, rows = draw_seed(random_state), []
    for name, pairs in powers.items():
        values, labels = np.ravel(pairs), np.tile([-1.0, 1.0], len(pairs))
        ranks = stats.zscore(stats.rankdata(values)) / len(values)
        rng = np.random.default_rng(seed)
        shuffled = rng.permuted(np.tile(labels, (n_permutations, 1)), axis=1)
        null, rho = shuffled @ ranks, labels @ ranks
        p_value = min(1.0, 2 * stats.norm.sf(abs(rho - null.mean()) / null.std()) * len(powers))
        rows.append((name, rho, p_value, p_value < alpha, np.corrcoef(values, labels)[0, 1] ** 2))
    table = pd.DataFrame(rows, columns=["channel", "rho", "p_value", "significant", "r2"])
    if over_time:
        means = {name: total / len(powers[name]) for name, total in moments.items()}
        table["power"] = [mean for mean, _ in means.values()]
        table["r2_over_time"] = [_r2(means[name], np.array(powers[name])[:, 0]) for name in powers]
        table.attrs.update(tmin=float(epochs.tmin), sfreq=sfreq)
    return table


def _check_power(counts: dict[str, int], alpha: float) -> None:
    """Warn of the channels with so few trials that a perfect separation would not pass."""

    def smallest(n_trials: int) -> float:
        # Then ρ² is 3n² / (4n² − 1), and its variance under shuffles is 1 / (2n − 1).
        return 2 * stats.norm.sf(n_trials * np.sqrt(3 / (2 * n_trials + 1))) * len(counts)

    needed = next(n for n in itertools.count(2) if smallest(n) < alpha)
    if few := {name: count for name, count in counts.items() if count < needed}:
        most, which = max(few.values()), "all" if len(few) == len(counts) else f"{listing(few)} of"
        warn_powerless(
            f"With {most} trials or fewer on {which} {len(counts)} channels, the task test",
            smallest(most),
            alpha,
            f"Give it {needed} trials, pick fewer channels, or raise alpha.",
        )


def _r2(moments: Array, baseline: Array) -> Array:
    """Give the share of the variance of two equally large groups that lies between them."""
    mean, mean_square = moments
    between = (mean - baseline.mean()) ** 2 / 4
    return between / (between + (mean_square - mean**2 + baseline.var()) / 2)
