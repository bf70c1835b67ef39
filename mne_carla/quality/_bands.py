"""The measures of Li et al. (2018): correlation in each band, and which channels follow a task."""

import itertools
from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy import signal, stats

from mne_carla._checks import (
    check_int,
    check_interval,
    check_number,
    check_option,
    draw_seed,
    window_slice,
)
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, warn_powerless
from mne_carla._typing import Array, Window
from mne_carla.algorithms.regression import correlate_rows, mean_over_pairs
from mne_carla.core.defaults import N_NEIGHBORS
from mne_carla.core.site_data import SiteData, iter_sites
from mne_carla.core.sites import as_trials, check_epochs

BANDS = {
    "delta": (0.5, 4.0),
    "theta": (4.0, 8.0),
    "alpha": (8.0, 12.0),
    "beta": (12.0, 30.0),
    "gamma": (30.0, 60.0),
    "broadband": (60.0, 140.0),
}


def band_edges(band: Any, sfreq: float) -> tuple[float, float]:
    """Give the ends of a band in Hz, given them or its name."""
    if isinstance(band, str):
        check_option("band", band, BANDS)
        band = BANDS[band]
    low, high = check_interval("band", band)
    if low <= 0 or high >= sfreq / 2:
        raise ValueError(f"The band {low:g}–{high:g} Hz does not fit data sampled at {sfreq:g} Hz.")
    return low, high


def band_signal(
    signals: Array, sfreq: float, band: Any, power: bool, mirror: bool = False
) -> Array:
    """Band-pass with a sixth-order Butterworth filter, forward and back; or give the power.

    With ``mirror``, the power keeps its level up to the ends, where the filter would fade in.
    """
    low, high = band_edges(band, sfreq)
    if not signals.size:
        return signals
    n_times = signals.shape[-1]
    margin = round(4 * sfreq / min(high - low, low)) if mirror else 0
    widths = [(0, 0)] * (signals.ndim - 1) + [(margin, margin)]
    sos = signal.butter(3, [low, high], "bandpass", fs=sfreq, output="sos")
    filtered = signal.sosfiltfilt(sos, np.pad(signals, widths, "reflect"))
    if power:
        filtered = np.abs(signal.hilbert(filtered)) ** 2
    return filtered[..., margin : margin + n_times]


@fill_doc
def compute_correlation(
    inst: Any,
    *,
    band: str | Window | None = None,
    power: bool = False,
    n_neighbors: int = N_NEIGHBORS,
    picks: Any = None,
    by: Any = None,
    matrix: bool = False,
) -> pd.Series | dict[str, pd.DataFrame]:
    """Compute the mean absolute correlation between channels in single trials (Li et al. 2018).

    Parameters
    ----------
    inst : Epochs | Raw
        A Raw is cut into trials of 10 s, as long as the paper's.
    band : str | tuple of float | None
        Band-pass first: ``"delta"``, ``"theta"``, ``"alpha"``, ``"beta"``, ``"gamma"``,
        ``"broadband"`` (60–140 Hz), or two frequencies.
    power : bool
        Correlate the band's power instead of its signal.
    %(n_neighbors_measured)s
    %(picks_measured)s
    %(by)s
    matrix : bool
        Give the value of every two channels, which `mne_carla.viz.plot_r2` draws.

    Returns
    -------
    Series | dict of DataFrame
        The mean over trials, then over pairs, by site. With ``matrix``, each site's channels ×
        channels.

    See Also
    --------
    compute_r2 : A similar measure, on the mean responses.

    References
    ----------
    %(li2018)s

    Examples
    --------
    >>> from mne_carla import compute_correlation
    %(example_epochs)s
    >>> compute_correlation(epochs, band="beta").index.tolist()
    ['A1-A2']
    """
    if power and band is None:
        raise ValueError("power=True needs a band.")
    sites = iter_sites(as_trials(inst), picks=picks, by=by, n_neighbors=n_neighbors)
    if matrix:
        return {site.name: _correlations(site, band, power) for site in sites}
    values = {site.name: site_correlation(site, band, power) for site in sites}
    return pd.Series(values, name="correlation").rename_axis("site")


def site_correlation(site: SiteData, band: Any = None, power: bool = False) -> float:
    """Compute the mean absolute correlation of one site."""
    return mean_over_pairs(_correlations(site, band, power).to_numpy())


def _correlations(site: SiteData, band: Any, power: bool) -> pd.DataFrame:
    total = np.zeros((len(site.ch_names),) * 2)
    for trial, good in zip(site.data, site.good):
        signals = trial[site.rows[good]]
        if band is not None:
            signals = band_signal(signals, site.sfreq, band, power)
        total[np.ix_(good, good)] += np.abs(correlate_rows(signals))
    with np.errstate(invalid="ignore"):
        means = total / (site.good.T @ site.good.astype(float))
    return pd.DataFrame(means, site.ch_names, site.ch_names)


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
