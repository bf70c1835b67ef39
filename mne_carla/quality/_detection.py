"""Detect one site's responses for a table and a report."""

import base64
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mne_carla._checks import time_slice
from mne_carla._typing import Array
from mne_carla.algorithms.spikes import bin_times
from mne_carla.core.contacts import Layout
from mne_carla.core.sites import SiteData, iter_sites, list_sites, recorded_layout
from mne_carla.quality._assessment import Assessment, Inspection
from mne_carla.quality._rows import SitePage, Traces
from mne_carla.reference.engine._prepared import PreparedSite
from mne_carla.responses._anatomy import Anatomy
from mne_carla.responses._site import (
    MOST,
    N_NEIGHBORS,
    WINDOW,
    Criteria,
    can_detect,
    check_times,
    site_responses,
)
from mne_carla.responses._trials import Trials

_START = -0.04  # s
_POINTS = 128  # keeps a report of 100 sites and 200 channels under 30 MB


def allows_detection(times: Array) -> bool:
    """Tell whether epochs with these times are long enough."""
    return times[-1] > WINDOW[0] and can_detect(times, (WINDOW[0], min(WINDOW[1], times[-1])))


def is_doubtful(site: Any, responses: Iterable[Any]) -> bool:
    """Tell from a site's row and its responses whether they may be the hardware reference's."""
    decisions = [bool(row.significant) for row in responses if not pd.isna(row.significant)]
    unrepaired = (
        pd.notna(site.contaminated) and site.contaminated and str(site.method) != "consensus"
    )
    return bool(unrepaired and decisions and np.mean(decisions) > MOST)


def with_responses(
    page: SitePage, found: Assessment, prepared: PreparedSite, inspection: Inspection
) -> SitePage:
    """Add what `detect_responses` gives on the re-referenced site, and the means to show."""
    clean, site, by = found.clean, found.after.site, prepared.rules.by
    window = WINDOW[0], min(WINDOW[1], site.times[-1])
    check_times(site.times, window)
    names = [name for name in site.all_names if name in site.ch_names or name in site.excluded]
    # What a reference may be made of is not what may be tested.
    if (prepared.rules.n_neighbors, prepared.window) != (N_NEIGHBORS, window):
        (again,) = iter_sites(
            clean, picks=names, by=by, contacts=inspection.contacts, window=window
        )
        site = again.with_line_freq(site.line_freq)
    layout = recorded_layout(clean.info, inspection.contacts, names)
    criteria = Criteria(window, min_amplitude=inspection.min_amplitude)
    own = site_responses(site, names, layout, criteria)
    rows = Anatomy(clean.info, inspection.contacts).locate(
        own.rows, list_sites(clean, by)[0].stimulated
    )
    # A clipped channel has no decision, but a reader will want to see it.
    shown = own.trials if own.trials.site.ch_names == site.ch_names else Trials(site, window)
    traces = _traces(shown, found.before.site) if site.ch_names else None
    doubts = [text for text in own.doubts if text not in page.row.warnings]
    row = replace(page.row, warnings=" ".join([page.row.warnings, *doubts]).strip())
    return replace(page, row=row, responses=rows, traces=traces)


def _traces(trials: Trials, recorded: SiteData) -> Traces:
    """Shrink the means. A bipolar channel is set against its first contact as recorded."""
    names, members = trials.site.ch_names, Layout(trials.site.all_names).members
    index = {name: row for row, name in enumerate(recorded.all_names)}
    rows = np.array([index.get(name, index.get(members[name][0], -1)) for name in names])
    before = trials.means_of(recorded.data, rows) * (rows >= 0)[:, None]
    shown = time_slice(trials.times, _START, None)
    times = bin_times(trials.times[shown], _POINTS)
    both = np.nan_to_num(
        np.stack([trials.bridged(x) for x in (before, trials.means)], axis=1)[..., shown] * 1e6
    )
    # Bins may differ by a sample, so they are put on even times.
    even = np.linspace(times[0], times[-1], len(times))
    both = np.apply_along_axis(lambda x: np.interp(even, times, x), 2, bin_times(both, _POINTS))
    scales = np.maximum(np.abs(both).max(axis=2, keepdims=True), 1e-6) / 127
    return Traces(
        channels=names,
        times=[float(times[0]), float(times[-1])],
        artefact=list(trials.cleaning.artefact or ()),
        scales=[float(f"{scale:.3g}") for scale in scales.ravel()],
        values=base64.b64encode(np.rint(both / scales).astype(np.int8).tobytes()).decode(),
    )
