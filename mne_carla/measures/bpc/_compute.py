"""Group the sites by the shape of the response that they evoke in one channel."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mne_carla._checks import baseline_slice, check_int, draw_seed, suggests_options, window_slice
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, log_level, warn
from mne_carla._plotting import plot_with
from mne_carla._typing import Array, Verbose, Window
from mne_carla.algorithms.responses.shapes import find_profiles
from mne_carla.core.defaults import N_NEIGHBORS
from mne_carla.core.marks import CLIPPED
from mne_carla.core.site_data import SiteData, iter_sites, load_site, one_channel
from mne_carla.core.sites import check_epochs, recorded_layout, split_sites, warn_if_mixed
from mne_carla.measures._loop import with_conditions
from mne_carla.measures.bpc import BPC_BASELINE, BPC_WINDOW

_FEWEST_TRIALS = 3
_COLUMNS = {
    "site": str,
    "curve": "Int64",
    "strength": float,
    "snr": float,
    "explained_variance": float,
    "n_trials": int,
    "reason": str,
}


@fill_doc
@dataclass(frozen=True, eq=False)
class BPCResult:
    """The basis profile curves of one channel, and the sites that evoke each.

    Attributes
    ----------
    channel : str
        The channel's name.
    times : array, shape (n_times,)
        The curves' times in seconds.
    curves : array, shape (n_curves, n_times)
        Each has unit length, and the sign of its responses. Those of more sites come first.
    sites : DataFrame
        A row per ``site``. ``curve`` is its row of ``curves``, and is missing, with a ``reason``,
        for a site in none. ``strength`` is the RMS in volts of the curve as its trials hold it on
        average. ``snr`` is the mean ratio of a trial's projection on the curve to the length of
        the rest, and ``explained_variance`` the mean share of a trial that the curve explains.
        ``n_trials`` counts the good trials. The columns of ``by`` follow.
    t_values : DataFrame
        Sites by sites: the t-value of the row's trials, at unit length, projected on the
        column's. Negative ones are 0.

    See Also
    --------
    compute_bpc : Makes this result.

    Examples
    --------
    %(example_bpc)s
    >>> figure = result.plot()
    """

    channel: str
    times: Array = field(repr=False)
    curves: Array = field(repr=False)
    sites: pd.DataFrame = field(repr=False)
    t_values: pd.DataFrame = field(repr=False)

    def plot(self, axes: Any = None) -> Any:
        """Draw the curves, and how strongly each site evokes its own.

        Parameters
        ----------
        axes : list of Axes | None
            The panels to draw in: two. None makes a new figure.

        Returns
        -------
        Figure
            That of `mne_carla.viz.plot_bpc`.
        """
        return plot_with("plot_bpc", self, axes)


@fill_doc
@suggests_options
def compute_bpc(
    epochs: Any,
    channel: str,
    *,
    window: Window = BPC_WINDOW,
    baseline: Window | None = BPC_BASELINE,
    n_neighbors: int = N_NEIGHBORS,
    by: Any = None,
    contacts: pd.DataFrame | None = None,
    random_state: Any = 0,
    verbose: Verbose = None,
) -> BPCResult:
    """Group the sites by the shape of one channel's responses to them (Miller et al. 2021).

    The method has no test, and finds curves in noise too. Trust a curve only if
    :func:`detect_responses` finds a response to its sites. Among few sites, one shape often gets
    two curves, which the figure points out. The trials are taken as they are, so use
    `remove_artefact` first if they have mains or a long artefact.

    Parameters
    ----------
    epochs : Epochs | Derivatives
        Re-referenced trials of at least two sites, or the results of a batch run with one
        recording. Of Epochs that are not loaded, only this channel is kept in memory.
    channel : str
        The channel's name.
    window : tuple of float
        The period of the curves in seconds. The default is cut to shorter epochs.
    baseline : tuple of float | None
        The period whose mean is taken from each trial. The default is cut to shorter epochs.
    n_neighbors : int
        Sites within so many contacts of the channel are left out. So are bad and clipped trials,
        and sites with fewer than three others.
    %(by)s
    %(contacts)s
    random_state : int | Generator | None
        The seed of the factorisation's starts.
    %(verbose)s

    Returns
    -------
    BPCResult
        The ``times``, the ``curves``, and the table of ``sites``.

    See Also
    --------
    BPCResult : What it returns.
    compute_crp : Gives one site's shape and duration.
    Derivatives.read_channel : Reads a channel of one of several recordings.

    Notes
    -----
    Each trial, at unit length, is projected on all others. The matrix of their t-values by site,
    without negative ones, is factorised as WH from 20 starts. The rank is lowered from 10 until
    the upper triangle of HHᵀ, with rows of unit length, sums to at most 1. A site goes to its
    largest loading if that exceeds 1 / (2 √n_sites). A curve is the first singular vector of its
    sites' trials.

    References
    ----------
    %(miller2021)s

    Examples
    --------
    %(example_bpc)s
    >>> sites = result.sites.set_index("site")
    >>> curve = result.curves[sites["curve"]["A1-A2"]]
    >>> bool(sites["curve"]["A1-A2"] != sites["curve"]["B1-B2"])
    True
    """
    if hasattr(epochs, "read_channel"):
        epochs = epochs.read_channel(channel)
    check_epochs(epochs)
    check_int("n_neighbors", n_neighbors, 0)
    seed, (samples, before) = draw_seed(random_state), periods_of(epochs.times, window, baseline)
    with log_level(verbose):
        own = one_channel(epochs, channel)
        if epochs.preload:  # one channel does not show the artefact, and reading all takes long
            deque(iter_sites(epochs, by=by, contacts=contacts, picks=[channel], check=True), 0)
        layout = recorded_layout(epochs.info, contacts, [channel])
        warn_if_mixed(sites := split_sites(own, layout, by))
        loaded = (load_site(own, site, [channel], layout, n_neighbors) for site in sites)
        trials = {data.name: usable_trials(data, channel, samples, before) for data in loaded}
        result = cluster_sites(channel, epochs.times[samples], trials, seed)
        if not len(result.curves):
            warn(f"No site's trials resemble any others in {channel}, so it has no curve.")
    with_conditions(result.sites, sites)
    return result


def periods_of(times: Array, window: Window, baseline: Any) -> tuple[slice, slice | None]:
    """Find the samples of the window and of the baseline, whose defaults are cut to the epoch."""
    if np.array_equal(window, BPC_WINDOW) and times[-1] > BPC_WINDOW[0]:
        window = BPC_WINDOW[0], min(BPC_WINDOW[1], times[-1])
    if baseline is not None and tuple(baseline) == BPC_BASELINE and times[0] < BPC_BASELINE[1]:
        baseline = max(BPC_BASELINE[0], times[0]), BPC_BASELINE[1]
    return window_slice(times, window), baseline_slice(times, baseline)


def usable_trials(
    site: SiteData, channel: str, samples: slice, before: slice | None, signals: Any = None
) -> Array | str:
    """Give a channel's trials on the window, or why there are none. ``signals`` replaces them."""
    if channel not in site.ch_names:
        return site.excluded.get(channel, "not recorded")
    row, good = site.all_names.index(channel), site.good[:, site.ch_names.index(channel)]
    signals = (site.data[:, row] if signals is None else signals)[good & ~site.clipped[:, row]]
    offsets = 0 if before is None else signals[:, before].mean(axis=1, keepdims=True)
    trials = (signals[:, samples] - offsets)[np.ptp(signals[:, samples], axis=1) > 0]
    if len(trials) < _FEWEST_TRIALS:
        return CLIPPED if site.clipped[:, row].any() else "too few trials"
    return trials


def cluster_sites(
    channel: str, times: Array, trials: Mapping[str, Array | str], seed: int
) -> BPCResult:
    """Make the result from each site's trials, or the reason why it has none."""
    usable = {site: own for site, own in trials.items() if not isinstance(own, str)}
    if len(usable) < 2:
        reasons = listing(f"{site} ({why})" for site, why in trials.items() if site not in usable)
        raise ValueError(
            f"Curves need at least two sites, and {channel} has usable trials at {len(usable)}. "
            + (f"Left out: {reasons}." if reasons else "Pass the trials of all sites.")
        )
    found = find_profiles(list(usable.values()), seed)
    rows: dict[str, dict[str, Any]] = {
        site: {"site": site, "n_trials": 0, "reason": why} for site, why in trials.items()
    }
    for (site, own), label in zip(usable.items(), found.labels):
        rows[site] |= {"n_trials": len(own), "reason": "like no curve" if label < 0 else ""}
        if label >= 0:
            weights, energy = own @ found.curves[label], (own**2).sum(axis=1)
            rows[site] |= {
                "curve": label,
                "strength": weights.mean() / np.sqrt(len(times)),
                "snr": np.mean(weights / np.sqrt(np.maximum(energy - weights**2, 1e-12 * energy))),
                "explained_variance": np.mean(weights**2 / energy),
            }
    sites = pd.DataFrame(list(rows.values()), columns=list(_COLUMNS)).astype(_COLUMNS)
    t_values = pd.DataFrame(found.t_values, list(usable), list(usable))
    return BPCResult(channel, times, found.curves, sites, t_values)
