"""Channels with too much mains (Li et al. 2018, section 2.5)."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

from mne_carla._checks import check_number
from mne_carla.sites import as_trials, check_line_freq, iter_sites

_QUALITY = 35  # of the peak filter
_POOL = 500  # samples kept of each trial and channel for the threshold


def find_line_noise(
    inst: Any, *, line_freq: float | str = "auto", threshold: float = 10.0, picks: Any = None
) -> list[str]:
    """List the channels whose mains power is far above that of all channels together.

    The limit is the median plus ``threshold`` mean absolute deviations of the squared,
    peak-filtered samples of all good channels. The paper does not square them there, which would
    make the test depend on the unit.

    Parameters
    ----------
    inst : Epochs | Raw
        Loaded or not.
    line_freq : "auto" | float
        As in `CARLA`.
    threshold : float
        In mean absolute deviations.
    picks
        As in `CARLA`.

    Returns
    -------
    list of str
        The channels, to add to ``info["bads"]``.
    """
    check_line_freq(line_freq)
    check_number("threshold", threshold, 0)
    rng, powers, pooled = np.random.default_rng(0), [], []
    for site in iter_sites(as_trials(inst), picks=picks):
        freq = site.with_line_freq(line_freq).line_freq
        if freq is None:
            raise ValueError(
                f"Mains cannot be measured at {site.sfreq:g} Hz with line_freq={line_freq!r}."
            )
        for trial, good in zip(site.data, site.good):
            signals = trial[site.rows[good]]
            squared = (
                signal.lfilter(
                    *signal.iirpeak(freq, _QUALITY, site.sfreq), signals - signals[:, :1]
                )
                ** 2
            )
            powers.append(pd.Series(squared.mean(axis=1), index=np.array(site.names)[good]))
            pooled.append(squared[:, rng.integers(squared.shape[1], size=_POOL)].ravel())
    samples, power = np.concatenate(pooled), pd.concat(powers).groupby(level=0).mean()
    limit = np.median(samples) + threshold * np.abs(samples - samples.mean()).mean()
    return [name for name in inst.ch_names if power.get(name, 0.0) > limit]
