"""Compare two recordings of the same stimulation."""

from collections.abc import Iterator
from typing import Any

import mne
import numpy as np
import pandas as pd
from sklearn.base import clone

from mne_carla._checks import baseline_slice, window_slice
from mne_carla._logging import listing
from mne_carla._typing import Array, Window
from mne_carla.reference._registry import as_reference
from mne_carla.sites import SiteData, check_epochs, iter_sites, pick_names, site_subsets


def compare_runs(
    a: mne.BaseEpochs,
    b: mne.BaseEpochs,
    *,
    reference: Any = "carla-median",
    window: Window = (0.009, 0.2),
    baseline: tuple[float | None, float | None] | None = None,
    n_neighbors: int = 2,
    picks: Any = None,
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
        A period whose mean to subtract from each trial, for data that is not high-passed.
    n_neighbors, picks
        As in `CARLA`.

    Returns
    -------
    DataFrame
        A row per ``site`` and ``channel``. ``t_before`` and ``t_after`` hold Welch's t of ``a``
        against ``b`` at every sample, and ``mean_abs_t_before`` and ``mean_abs_t_after`` its mean
        size on the window. ``attrs`` has the ``tmin`` and ``sfreq`` of the samples.
    """
    check_epochs(a)
    check_epochs(b)
    if len(a.times) != len(b.times) or not np.allclose(a.times, b.times):
        raise ValueError("The runs must have the same times. Crop and resample them alike.")
    samples, before = window_slice(a.times, window), baseline_slice(a.times, baseline)
    reference, second = as_reference(reference), dict(site_subsets(b))

    def stages(subset: mne.BaseEpochs) -> Iterator[dict[str, tuple[Array, Array]]]:
        names = pick_names(subset.info, picks)
        clean = clone(reference).fit_transform(subset.load_data(), None)
        if not set(names) <= set(clean.ch_names):
            raise ValueError(f"reference must keep the channels, which {reference!r} does not.")
        for epochs in (subset, clean):
            (site,) = iter_sites(epochs, picks=names, n_neighbors=n_neighbors)
            yield _moments(site, before)

    rows = []
    for name, first in site_subsets(a):
        if name not in second:
            continue
        (x, clean_x), (y, clean_y) = stages(first), stages(second.pop(name))
        for channel in (ch for ch in x if ch in y and ch in clean_x and ch in clean_y):
            t = [_welch(*x[channel], *y[channel]), _welch(*clean_x[channel], *clean_y[channel])]
            rows.append([name, channel, *np.abs(t)[:, samples].mean(axis=1), *t])
    if not rows:
        raise ValueError(
            "The runs share no site with a usable channel and two trials in each. They have the "
            f"events {listing(a.event_id)} and {listing(b.event_id)}."
        )
    columns = ["site", "channel", "mean_abs_t_before", "mean_abs_t_after", "t_before", "t_after"]
    table = pd.DataFrame(rows, columns=columns)
    table.attrs.update(tmin=float(a.tmin), sfreq=a.info["sfreq"])
    return table


def _moments(site: SiteData, baseline: slice | None) -> dict[str, tuple[Array, Array]]:
    """Give each channel's mean over its good trials, and that mean's variance."""
    moments = {}
    for name, row, good in zip(site.names, site.rows, site.good.T):
        trials = site.data[good, row]
        if baseline is not None:
            trials -= trials[:, baseline].mean(axis=1, keepdims=True)
        if len(trials) > 1:
            moments[name] = trials.mean(axis=0), trials.var(axis=0, ddof=1) / len(trials)
    return moments


def _welch(mean_a: Array, variance_a: Array, mean_b: Array, variance_b: Array) -> Array:
    with np.errstate(invalid="ignore", divide="ignore"):
        return (mean_a - mean_b) / np.sqrt(variance_a + variance_b)
