"""Find the small waveforms that an imperfect reference leaves on most channels.

They are the same on all channels if the reference took in a responder, and come in sizes of either
sign if the amplifiers' gains differ.
"""

import numpy as np

from mne_carla._typing import Array

_FEWEST_CHANNELS = 12  # to tell what most channels have from responses
_MOST = 2  # waveforms
_PRESENT = 1.1  # standard errors that the median channel has of a waveform; noise gives 0.7
_REACH = 6.7  # median deviations, or 4.5 standard ones, within which a size is like the others
_LARGEST_COMMON, _LARGEST_SPREAD = 50e-6, 20e-6  # V; anything beyond is taken for a response


def find_remains(signals: Array, white: Array, good: Array) -> Array:
    """Find the waveforms, and the channels that have no more of them than the others do.

    ``signals`` (n_channels, n_trials, n_bins) are the trials, and ``white`` the same under one
    whitening for all channels. Both are zero where not ``good`` (n_channels, n_trials). The result
    (n_channels, n_waveforms, n_bins) has each waveform, or zeros if a channel has far more of it.
    """
    counts = good.sum(axis=1).clip(2)
    means, found = signals.sum(axis=1) / counts[:, None], [signals[:, :0]]
    for _ in range(_MOST if len(signals) >= _FEWEST_CHANNELS else 0):
        centres = white.sum(axis=1) / counts[:, None]
        # Scaled to one size, a few large responses cannot outvote the many quiet channels.
        norms = np.linalg.norm(centres, axis=1)
        scales = 1 / np.maximum(norms, np.quantile(norms, 0.25) + 1e-30)
        weights = np.linalg.svd(centres * scales[:, None], full_matrices=False)[0][:, 0] * scales
        waveform, whitened = weights @ means, weights @ centres
        # Each channel is measured by the others' waveform, which its own noise has not shaped.
        others = whitened - weights[:, None] * centres
        each = np.einsum("ckt,ct->ck", white, others) / ((others**2).sum(axis=1) + 1e-60)[:, None]
        sizes = each.sum(axis=1) / counts
        errors = np.linalg.norm((each - sizes[:, None]) * good, axis=1) / (counts - 0.5)
        if not np.median(np.abs(sizes) - _PRESENT * errors) > 0:
            break
        height, middle = np.abs(waveform).max(), np.median(sizes)
        reach = min(_REACH * np.median(np.abs(sizes - middle)), _LARGEST_SPREAD / height)
        if abs(middle) * height >= _LARGEST_COMMON:
            middle = 0.0
        within = (min(middle, 0) - reach <= sizes) & (sizes <= max(middle, 0) + reach)
        found.append(np.outer(within, waveform)[:, None])
        shares = white @ whitened / (whitened @ whitened)
        white = white - shares[..., None] * whitened
        means = means - np.outer(shares.sum(axis=1) / counts, waveform)
    return np.concatenate(found, axis=1)
