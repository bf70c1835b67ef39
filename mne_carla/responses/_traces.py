"""Small copies of a site's mean responses, which a report's page draws."""

import base64
from typing import Any

import numpy as np

from mne_carla._checks import time_slice
from mne_carla.algorithms.spikes import bin_times
from mne_carla.core.contacts import Layout
from mne_carla.core.sites import SiteData
from mne_carla.responses._trials import Trials

_START = -0.04  # s
_POINTS = 128  # keeps a report of 100 sites and 200 channels under 30 MB


def small_means(tested: Trials, site: SiteData, recorded: SiteData) -> dict[str, Any] | None:
    """Shrink the means before and after. A bipolar channel is set against its first contact.

    ``values`` is base64 of int8 (n_channels, 2, n_times), and ``scales`` has the microvolts of one
    step in each. ``times`` is the first and the last time, and ``artefact`` the bridged period.
    """
    if not site.ch_names:
        return None
    # A clipped channel was not tested, but a reader will want to see it.
    trials = tested if tested.site.ch_names == site.ch_names else Trials(site, tested.window)
    names, members = trials.site.ch_names, Layout(trials.site.all_names).members
    index = {name: row for row, name in enumerate(recorded.all_names)}
    rows = np.array([index.get(name, index.get(members[name][0], -1)) for name in names])
    before = trials.means_of(recorded.data, rows) * (rows >= 0)[:, None]
    shown = time_slice(trials.times, _START, None)
    times = bin_times(trials.times[shown], _POINTS)
    both = np.stack([trials.bridged(before), trials.bridged(trials.means)], axis=1)
    both = np.nan_to_num(both[..., shown] * 1e6)
    # Bins may differ by a sample, so they are put on even times.
    even = np.linspace(times[0], times[-1], len(times))
    both = np.apply_along_axis(lambda x: np.interp(even, times, x), 2, bin_times(both, _POINTS))
    scales = np.maximum(np.abs(both).max(axis=2, keepdims=True), 1e-6) / 127
    return {
        "channels": names,
        "times": [float(times[0]), float(times[-1])],
        "artefact": list(trials.cleaning.artefact or ()),
        "scales": [float(f"{scale:.3g}") for scale in scales.ravel()],
        "values": base64.b64encode(np.rint(both / scales).astype(np.int8).tobytes()).decode(),
    }
