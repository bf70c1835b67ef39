"""Compare two recordings of the same stimulation."""

import math
from collections.abc import Iterator
from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone

from mne_carla._checks import baseline_slice, draw_seed, window_slice
from mne_carla._docs import fill_doc
from mne_carla._logging import USUAL_LEVEL, listing, warn_powerless
from mne_carla._notices import Notice, collect_notices, tell_all
from mne_carla._typing import Array, Window
from mne_carla.algorithms.outliers import bin_times
from mne_carla.core.defaults import N_NEIGHBORS
from mne_carla.core.screening import Screening
from mne_carla.core.site_data import SiteData, iter_sites
from mne_carla.core.sites import check_epochs, list_sites, pick_names
from mne_carla.reference._registry import as_reference

_N_PERMUTATIONS = 1000

Trials = dict[str, Array]  # each channel's, as (n_trials, n_times)


@fill_doc
def compare_runs(
    a: mne.BaseEpochs,
    b: mne.BaseEpochs,
    *,
    reference: Any = "carla-median",
    window: Window = (0.009, 0.2),
    baseline: tuple[float | None, float | None] | None = None,
    interpolate_mains: bool = False,
    n_neighbors: int = N_NEIGHBORS,
    picks: Any = None,
    random_state: Any = 0,
) -> pd.DataFrame:
    """Measure how two runs differ, before and after re-referencing (Huang et al. 2025).

    Parameters
    ----------
    a, b : Epochs
        Runs with the same times, as recorded. The sites and channels in both are compared.
    reference : reference | str
        A reference that keeps the channels. A copy is fitted on each run.
    window : tuple of float
        The period over which to average, in seconds.
    baseline : tuple | None
        A period in seconds whose mean is subtracted from each trial, for data that is not
        high-passed.
    interpolate_mains : bool
        Take the mains out by spectrum interpolation before measuring, as the paper does.
    %(n_neighbors_measured)s
    %(picks_measured)s
    %(random_state)s

    Returns
    -------
    DataFrame
        A row per ``site`` and ``channel``. ``t_before`` and ``t_after`` hold Welch's t of ``a``
        against ``b`` at every sample, and ``mean_abs_t_before`` and ``mean_abs_t_after`` its mean
        size on the window. ``attrs`` has the ``tmin`` and ``sfreq`` of the samples. Two p-values
        for each site say whether re-referencing made the runs more alike. ``p_value`` deals the
        trials out anew between the runs, and holds if they do not differ. ``p_channels`` is from
        Wilcoxon's signed-rank test across channels, and is too small since they share noise.
        ``a_before``, ``b_before``, ``a_after`` and ``b_after`` hold each run's mean response.

    See Also
    --------
    mne_carla.viz.plot_run_difference : Draws this table.
    check_contamination : Tests one run alone.

    Notes
    -----
    At each sample, Welch's t is the difference of the two runs' means, over the square root of the
    sum of their squared standard errors.

    References
    ----------
    %(huang2025)s

    Examples
    --------
    >>> from mne_carla import compare_runs
    %(example_epochs)s
    >>> table = compare_runs(epochs[:6], epochs[6:], reference="average")
    >>> change = table["mean_abs_t_after"] - table["mean_abs_t_before"]
    """
    check_epochs(a)
    check_epochs(b)
    if len(a.times) != len(b.times) or not np.allclose(a.times, b.times):
        raise ValueError("The runs must have the same times. Crop and resample them alike.")
    samples, before = window_slice(a.times, window), baseline_slice(a.times, baseline)
    reference = as_reference(reference)
    trials_b = {site.name: site.trials for site in list_sites(b)}
    rng = np.random.default_rng(draw_seed(random_state))
    raised: list[Notice] = []  # told once, with all their sites

    def stages(run: mne.BaseEpochs, trials: Array) -> Iterator[Trials]:
        subset = run[trials].load_data()
        names = pick_names(subset.info, picks)
        with Screening(places=trials).shared(subset), collect_notices() as own:
            clean = clone(reference).fit_transform(subset, None)
            (recorded,) = iter_sites(subset, picks=names, n_neighbors=n_neighbors)
        raised.extend(own)
        if not set(names) <= set(clean.ch_names):
            raise ValueError(f"reference must keep the channels, which {reference!r} does not.")
        with Screening(rereferenced=True).shared(clean):
            (after,) = iter_sites(clean, picks=names, n_neighbors=n_neighbors)
        for site in (recorded, after):
            if interpolate_mains:
                site = site.with_line_freq("auto").with_mains_interpolated()
            yield _trials(site, before)

    rows = []
    for site in list_sites(a):
        if site.name in trials_b:
            stages_a, stages_b = list(stages(a, site.trials)), list(stages(b, trials_b[site.name]))
            rows += _compare_site(site.name, stages_a, stages_b, samples, rng)
    tell_all(raised)
    if not rows:
        raise ValueError(
            "The runs share no site with a usable channel and two trials in each. They have the "
            f"events {listing(a.event_id)} and {listing(b.event_id)}."
        )
    columns = ["site", "channel", "mean_abs_t_before", "mean_abs_t_after", "t_before", "t_after"]
    columns += ["p_value", "p_channels", "a_before", "b_before", "a_after", "b_after"]
    table = pd.DataFrame(rows, columns=columns)
    table.attrs.update(tmin=float(a.tmin), sfreq=a.info["sfreq"])
    return table


def _compare_site(
    site: str, a: list[Trials], b: list[Trials], samples: slice, rng: np.random.Generator
) -> list[tuple[Any, ...]]:
    """Give a site's rows, from each run's trials before and after re-referencing."""
    channels = [name for name in a[0] if all(name in trials for trials in (*a, *b))]
    if not channels:
        return []
    n_a, n_b = len(a[0][channels[0]]), len(b[0][channels[0]])
    in_a = np.arange(n_a + n_b) < n_a
    # The first permutation is the observed one.
    shuffled = rng.permuted(np.tile(in_a, (_N_PERMUTATIONS - 1, 1)), axis=1)
    permutations = np.vstack([in_a, shuffled])
    rows, means, falls = [], [], []
    total_fall = np.zeros(_N_PERMUTATIONS)
    for name in channels:
        stages = [np.vstack([own_a[name], own_b[name]]) for own_a, own_b in zip(a, b)]
        t = [_welch(trials, in_a[None])[0] for trials in stages]
        sizes = np.abs(t)[:, samples].mean(axis=1)
        rows.append((site, name, *sizes, *t))
        means.append([np.nanmean(run[name], axis=0) for run in (a[0], b[0], a[1], b[1])])
        falls.append(np.nan_to_num(sizes[0] - sizes[1]))
        null = [np.abs(_welch(bin_times(trials[:, samples]), permutations)) for trials in stages]
        total_fall += np.nan_to_num(null[0] - null[1]).mean(axis=1)
    _check_power(site, n_a + n_b, n_a, len(channels))
    p_value = np.mean(total_fall >= total_fall[0])
    p_channels = stats.wilcoxon(falls, alternative="greater").pvalue if any(falls) else 1.0
    return [(*row, p_value, p_channels, *own) for row, own in zip(rows, means)]


def _check_power(site: str, n_trials: int, n_first: int, n_channels: int) -> None:
    """Warn if either test has too few permutations of the trials, or of the signs."""
    # With as many trials in each run, swapping the two runs gives the same result.
    smallest = (1 + (2 * n_first == n_trials)) / math.comb(n_trials, n_first)
    test = f"At {site}, with {n_first} and {n_trials - n_first} trials, the test behind p_value"
    warn_powerless(test, smallest, USUAL_LEVEL, "Give it four trials of each run, or more.")
    test = f"At {site}, with {n_channels} channels, the test behind p_channels"
    warn_powerless(test, 0.5**n_channels, USUAL_LEVEL, "Give it five channels, or more.")


def _trials(site: SiteData, baseline: slice | None) -> Trials:
    """Give the trials of each channel that has two good ones, with NaN in the others."""
    found = {}
    for name, row, good in zip(site.ch_names, site.rows, site.good.T):
        trials = np.where(good[:, None], site.data[:, row], np.nan)
        if baseline is not None:
            trials -= trials[:, baseline].mean(axis=1, keepdims=True)
        if good.sum() > 1:
            found[name] = trials
    return found


def _welch(trials: Array, in_a: Array) -> Array:
    """Give Welch's t over time for each row of ``in_a``, which marks the first group's trials."""
    good = np.isfinite(trials).all(axis=1)
    trials, means, errors = trials[good] - trials[good].mean(axis=0), [], []
    with np.errstate(invalid="ignore", divide="ignore"):
        for members in (in_a[:, good], ~in_a[:, good]):
            count = members.sum(axis=1, keepdims=True)
            means.append(members / count @ trials)
            errors.append((members / count @ trials**2 - means[-1] ** 2) / (count - 1))
        return (means[0] - means[1]) / np.sqrt(errors[0] + errors[1])
