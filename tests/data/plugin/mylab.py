import numpy as np
from scipy.stats import trim_mean

from mne_carla import BaseReference, SiteAverage


class TrimmedMean(BaseReference):
    """Subtract the mean of the usable channels, without the extremes at each sample."""

    def __init__(self, *, trim=0.25, n_neighbors=2, picks=None, contacts=None, verbose=None):
        super().__init__(n_neighbors=n_neighbors, picks=picks, contacts=contacts, verbose=verbose)
        self.trim = trim

    def check_params(self):
        super().check_params()
        if not 0 <= self.trim < 0.5:
            raise ValueError(f"trim must be at least 0 and under 0.5; got {self.trim}.")

    def make_operator(self, context):
        context.require(3)
        return lambda signals: signals - trim_mean(signals[context.usable], self.trim)

    def describe(self):
        return f"The signals were re-referenced to their {self.trim:.0%} trimmed mean."


class CalmestHalf(SiteAverage):
    """Average, at each site, the half of the channels whose mean response has the lowest peak."""

    def choose(self, site):
        means = site.signals.sum(axis=0) / site.good.sum(axis=0)[:, None]
        peaks = np.abs(means).max(axis=1)
        return [name for name, peak in zip(site.ch_names, peaks) if peak <= np.median(peaks)]

    def describe(self):
        return (
            "The signals were re-referenced to the mean of the half of the channels with the "
            "lowest peak at each stimulation site."
        )
