"""Basis profile curves (Miller et al. 2021): the shapes that sites evoke in one channel."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from mne_carla._typing import Array
from mne_carla.algorithms._threads import serial_blas

_HIGHEST_RANK = 10
_STARTS = 20


@dataclass(frozen=True, eq=False)
class Profiles:
    """The ``curves`` (n_curves, n_times), and the row of them that each site has; -1 for none.

    ``t_values`` (n_sites, n_sites) is the matrix that was factorised.
    """

    curves: Array
    labels: Array
    t_values: Array


def find_profiles(sites: Sequence[Array], seed: int) -> Profiles:
    """Cluster sites, each given as its trials (n_trials, n_times). Larger clusters go first."""
    with serial_blas():
        t_values = projection_t_values(sites)
        loadings = _factorise(t_values, np.random.RandomState(seed))
        winners = loadings.argmax(axis=0)
        winners[loadings.max(axis=0) <= 0.5 / np.sqrt(len(sites))] = -1
        clusters = [np.flatnonzero(winners == k).tolist() for k in range(len(loadings))]
        clusters = sorted(filter(len, clusters), key=lambda members: (-len(members), members[0]))
        labels, curves = np.full(len(sites), -1), np.empty((len(clusters), sites[0].shape[1]))
        for k, members in enumerate(clusters):
            labels[members], curves[k] = k, _first_vector(np.vstack([sites[m] for m in members]))
    return Profiles(curves, labels, t_values)


def projection_t_values(sites: Sequence[Array]) -> Array:
    """Project each site's trials, at unit length, on the other trials of every site.

    The t-value of those projections is at [projected site, other site]. Negative ones become 0.
    """
    trials, sizes = np.vstack(sites), np.array([len(site) for site in sites])
    products = trials @ trials.T
    projections = products / np.sqrt(np.diag(products))[:, None]
    np.fill_diagonal(projections, 0)
    members = np.repeat(np.eye(len(sites)), sizes, axis=1)
    counts = np.outer(sizes, sizes) - np.diag(sizes)
    means = members @ projections @ members.T / counts
    variances = (members @ projections**2 @ members.T - counts * means**2) / (counts - 1)
    # Trials that are all the same would have no spread.
    errors = np.sqrt(np.maximum(variances, (1e-6 * means) ** 2 + 1e-300) / counts)
    return (means / errors).clip(0)


def _factorise(t_values: Array, random: np.random.RandomState) -> Array:
    """Lower the rank until the loadings, as rows of unit length, hardly overlap."""
    from sklearn.decomposition import NMF  # slow to load, and every report imports this file

    loadings = np.zeros((1, len(t_values)))
    for rank in range(min(_HIGHEST_RANK, len(t_values)), 0, -1) if t_values.any() else ():
        models = [NMF(rank, init="random", random_state=random) for _ in range(_STARTS)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # only the best start counts
            fits = [model.fit(t_values / t_values.max()) for model in models]
        loadings = min(fits, key=lambda fit: fit.reconstruction_err_).components_
        loadings /= np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1e-300)
        if np.triu(loadings @ loadings.T, 1).sum() <= 1:
            break
    return loadings


def _first_vector(trials: Array) -> Array:
    """Give the first singular vector over time, with the sign of the trials' mean."""
    curve = np.linalg.eigh(trials @ trials.T)[1][:, -1] @ trials
    return curve / np.linalg.norm(curve) * (1 if trials.mean(axis=0) @ curve >= 0 else -1)
