"""CARLA as the paper words it (Huang et al. 2024, section 2.3), slow and without shortcuts."""

from itertools import combinations

import numpy as np
from scipy import signal


def notch(data, sfreq, line_freq=60):
    bands = [f for f in line_freq * np.arange(1, 4) if f + 2 < sfreq / 2]
    sos = [signal.butter(2, [f - 2, f + 2], "bandstop", fs=sfreq, output="sos") for f in bands]
    return signal.sosfiltfilt(np.concatenate(sos), data) if sos else data


def scores(signals, good, rank_by="covariance"):
    out = []
    for channel in range(signals.shape[1]):
        covariance = np.atleast_2d(np.cov(signals[good[:, channel], channel]))
        pairs = np.array([covariance[pair] for pair in combinations(range(len(covariance)), 2)])
        if rank_by == "variance" or len(signals) == 1:
            out.append(np.exp(np.log(np.diag(covariance)).mean()))
        else:
            out.append(np.mean(np.abs(pairs) if rank_by == "abs_covariance" else pairs))
    return np.array(out)


def zeta(signals, good, resamples):
    n_channels = signals.shape[1]
    out = np.empty((len(resamples), n_channels - 1))
    for b, drawn in enumerate(resamples):
        means = np.empty(signals.shape[1:])
        for channel in range(n_channels):
            trials = [k for k in drawn if good[k, channel]] or np.flatnonzero(good[:, channel])
            means[channel] = signals[trials, channel].mean(axis=0)
        for n in range(2, n_channels + 1):
            subset = means[:n]
            r = np.corrcoef(subset, subset - subset.mean(axis=0))[:n, n:]
            np.fill_diagonal(r, 0)
            out[b, n - 2] = (np.arctanh(r).sum(axis=1) / (n - 1)).min()
    return out


def carla(data, times, sfreq, resamples, good=None, window=(0.01, 0.3), rank_by="covariance"):
    """Give the ranking, the scores in channel order, and ζ."""
    good = np.ones(data.shape[:2], dtype=bool) if good is None else good
    signals = notch(data, sfreq)[..., (times > window[0] - 1e-9) & (times < window[1] + 1e-9)]
    score = scores(signals, good, rank_by)
    order = np.argsort(score)
    return order, score, zeta(signals[:, order], good[:, order], resamples)
