"""Small copies of a site's responses, which a report's page draws."""

from typing import Any

import numpy as np

from mne_carla._checks import time_slice
from mne_carla.core.contacts import Layout
from mne_carla.core.packing import pack, shrink
from mne_carla.core.site_data import SiteData
from mne_carla.responses._trials import Trials

_START = -0.04  # s
_POINTS = 128  # keeps a report of 100 sites and 200 channels under 40 MB


def small_traces(tested: Trials, site: SiteData, recorded: SiteData) -> dict[str, Any] | None:
    """Shrink what a reviewer looks at. A bipolar channel is set against its first contact.

    Each channel has four traces: its mean as recorded and re-referenced, the mean of its odd trials
    less that of its even ones, and the trials' standard deviation. ``odd`` is the share of the odd
    trials. They are packed in microvolts. ``times`` is the first and the last time, and
    ``artefact`` what is bridged.
    """
    if not site.ch_names:
        return None
    # A clipped channel was not tested, but a reader will want to see it.
    trials = tested if tested.site.ch_names == site.ch_names else Trials(site, tested.window)
    names, members = trials.site.ch_names, Layout(trials.site.all_names).members
    index = {name: row for row, name in enumerate(recorded.all_names)}
    rows = np.array([index.get(name, index.get(members[name][0], -1)) for name in names])
    before = trials.means_of(recorded, rows) * (rows >= 0)[:, None]
    odd = trials.usable & (np.arange(trials.usable.shape[1]) % 2 == 0)
    halves = trials.mean_over(odd) - trials.mean_over(trials.usable & ~odd)
    counts = trials.usable.sum(axis=1, keepdims=True)
    squares = np.einsum("ck,ckt,ckt->ct", trials.usable * 1.0, *[trials.by_channel] * 2)
    spread = np.sqrt(np.maximum(squares - counts * trials.means**2, 0) / (counts - 1).clip(1))
    full = np.stack([trials.bridged(x) for x in (before, trials.means, halves, spread)], axis=1)
    shown = time_slice(trials.times, _START, None)
    times, values = shrink(trials.times[shown], full[..., shown] * 1e6, _POINTS)
    return {
        "channels": names,
        "times": [float(times[0]), float(times[-1])],
        "artefact": list(trials.cleaning.artefact or ()),
        "odd": (odd.sum(axis=1) / counts[:, 0]).round(3).tolist(),
        **pack(values.reshape(-1, len(times))),
    }
