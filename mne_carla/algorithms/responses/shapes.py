"""The shapes of responses: CRP (Miller et al. 2023) and basis profile curves (2021)."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from mne_carla._typing import Array
from mne_carla.algorithms._threads import serial_blas

FIRST_LENGTH, _STEP = 10, 5
_HIGHEST_RANK = 10
_STARTS = 20


class Parameters(NamedTuple):
    """One value per channel; ``shapes`` are zero beyond ``lengths``, and ``weights`` per trial."""

    lengths: Array
    t_value: Array
    p_value: Array
    amplitude: Array
    explained_variance: Array
    p_weights: Array
    shapes: Array
    weights: Array


def parameterize(trials: Array) -> Parameters:
    """Find the response in ``trials``, (n_channels, n_trials >= 2, n_times >= 10)."""
    n_channels, n_trials, n_times = trials.shape
    blocks = trials[..., : n_times // _STEP * _STEP].reshape(n_channels, n_trials, -1, _STEP)
    # Projecting each trial on the sum of the others gives the mean projection without any pairs.
    energy = np.einsum("ckbs,ckbs->ckb", blocks, blocks).cumsum(axis=-1)
    with_others = np.einsum("ckbs,cbs->ckb", blocks, blocks.sum(axis=1)).cumsum(axis=-1) - energy
    profile = _ratio(with_others, np.sqrt(energy)).sum(axis=1)
    lengths = FIRST_LENGTH + _STEP * profile[:, FIRST_LENGTH // _STEP - 1 :].argmax(axis=1)

    cut = trials * (np.arange(n_times) < lengths[:, None, None])
    gram = cut @ cut.swapaxes(1, 2)
    squares = np.einsum("ckk->ck", gram)
    a, b = np.triu_indices(n_trials, 1)
    normalised = np.where((a + b) % 2 == 0, a, b)
    t_value = _t(_ratio(gram[:, a, b], np.sqrt(squares[:, normalised])))

    powers, vectors = np.linalg.eigh(gram)
    first, size = vectors[..., -1], np.sqrt(np.maximum(powers[:, -1:], 0))
    first = first * np.where(first.sum(axis=1, keepdims=True) < 0, -1, 1)
    weights = first * size
    return Parameters(
        lengths=lengths,
        t_value=t_value,
        p_value=stats.t.sf(t_value, len(a) - 1),
        amplitude=weights.mean(axis=1) / np.sqrt(lengths),
        explained_variance=_ratio(weights**2, squares).mean(axis=1),
        p_weights=2 * stats.t.sf(_t(weights), n_trials - 1),
        shapes=_ratio(np.einsum("ck,ckt->ct", first, cut), size),
        weights=weights,
    )


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


def _t(values: Array) -> Array:
    if values.shape[1] < 2:
        return np.full(len(values), np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        return values.mean(axis=1) / values.std(axis=1, ddof=1) * np.sqrt(values.shape[1])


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
        t_values = _projection_t_values(sites)
        loadings = _factorise(t_values, np.random.RandomState(seed))
        winners = loadings.argmax(axis=0)
        winners[loadings.max(axis=0) <= 0.5 / np.sqrt(len(sites))] = -1
        clusters = [np.flatnonzero(winners == k).tolist() for k in range(len(loadings))]
        clusters = sorted(filter(len, clusters), key=lambda members: (-len(members), members[0]))
        labels, curves = np.full(len(sites), -1), np.empty((len(clusters), sites[0].shape[1]))
        for k, members in enumerate(clusters):
            labels[members], curves[k] = k, _first_vector(np.vstack([sites[m] for m in members]))
    return Profiles(curves, labels, t_values)


def _projection_t_values(sites: Sequence[Array]) -> Array:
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
