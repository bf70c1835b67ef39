"""Which channels follow a task (Li et al. 2018, sections 2.6.2 and 2.6.3)."""

from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy import stats

from mne_carla._checks import check_int, check_number, draw_seed, window_slice
from mne_carla._typing import Window
from mne_carla.algorithms.bands import band_signal
from mne_carla.sites import check_epochs, iter_sites


def compute_task_response(
    epochs: mne.BaseEpochs,
    *,
    band: str | Window = "broadband",
    baseline: Window = (-1.0, 0.0),
    task: Window = (0.0, 2.0),
    n_permutations: int = 2500,
    alpha: float = 0.01,
    picks: Any = None,
    random_state: Any = 0,
) -> pd.DataFrame:
    """Test each channel's band power for a change from baseline to task, over all trials.

    Spearman's ρ between the periods' median powers and their labels is compared with a normal
    distribution fitted to its values under shuffled labels.

    Parameters
    ----------
    epochs : Epochs
        Loaded or not.
    band : str | tuple of float
        As in `compute_correlation`. The paper uses ``"alpha"`` and ``"broadband"``.
    baseline, task : tuple of float
        The two periods in seconds.
    n_permutations : int
        The number of shuffles.
    alpha : float
        The two-sided level, after Bonferroni correction over the channels.
    picks, random_state
        As in `CARLA`.

    Returns
    -------
    DataFrame
        A row per usable ``channel``: ``rho``, ``p_value`` (corrected), ``significant``, and ``r2``,
        the share of the powers' variance that the labels explain. The mean of ``significant`` is
        the share of task-related channels.
    """
    check_epochs(epochs)
    check_int("n_permutations", n_permutations, 10)
    check_number("alpha", alpha, 0, 1)
    periods = (
        window_slice(epochs.times, baseline, "baseline"),
        window_slice(epochs.times, task, "task"),
    )
    powers: dict[str, list[Any]] = {}
    for site in iter_sites(epochs, picks=picks):
        for trial, good in zip(site.data, site.good):
            power = band_signal(trial[site.rows[good]], site.sfreq, band, power=True)
            medians = np.column_stack([np.median(power[:, period], axis=1) for period in periods])
            for name, pair in zip(np.array(site.names)[good].tolist(), medians):
                powers.setdefault(name, []).append(pair)

    seed, rows = draw_seed(random_state), []
    for name, pairs in powers.items():
        values, labels = np.ravel(pairs), np.tile([-1.0, 1.0], len(pairs))
        ranks = stats.zscore(stats.rankdata(values)) / len(values)
        shuffled = np.random.default_rng(seed).permuted(
            np.tile(labels, (n_permutations, 1)), axis=1
        )
        null, rho = shuffled @ ranks, labels @ ranks
        p_value = min(1.0, 2 * stats.norm.sf(abs(rho - null.mean()) / null.std()) * len(powers))
        rows.append((name, rho, p_value, p_value < alpha, np.corrcoef(values, labels)[0, 1] ** 2))
    return pd.DataFrame(rows, columns=["channel", "rho", "p_value", "significant", "r2"])
