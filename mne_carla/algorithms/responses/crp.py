"""Canonical response parameterization (Miller et al. 2023), for many channels at once."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from mne_carla._typing import Array

FIRST_LENGTH, _STEP = 10, 5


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
