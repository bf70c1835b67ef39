"""The loop by which a measure's public function goes through the sites of some Epochs."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import mne
import pandas as pd

from mne_carla._logging import warn
from mne_carla._notices import Notice, tell_all
from mne_carla.core.conditions import column_for
from mne_carla.core.site_data import SiteData, check_line_freq, iter_sites
from mne_carla.core.sites import Site, pick_names, recorded_layout, split_sites, warn_if_mixed

T = TypeVar("T")


def measure_sites(
    epochs: mne.BaseEpochs,
    measure: Callable[[SiteData], tuple[T, Iterable[Notice]]],
    line_freq: float | str | None,
    **options: Any,
) -> dict[str, T]:
    """Load, screen and measure one site at a time. ``options`` are those of `iter_sites`.

    ``measure`` gives a result and its notices. Each of those is told once, with all its sites.
    """
    check_line_freq(line_freq)
    results, notices = {}, []
    for site in iter_sites(epochs, check=True, **options):
        results[site.name], own = measure(site.with_line_freq(line_freq))
        notices += [replace(notice, site=site.name) for notice in own]
        del site  # before the next is read
    tell_all(notices)
    return results


def response_sites(
    epochs: mne.BaseEpochs, picks: Any, by: Any, contacts: pd.DataFrame | None
) -> list[Site]:
    """List the sites at which to test responses, and warn of what would make those wrong."""
    layout = recorded_layout(epochs.info, contacts, pick_names(epochs.info, picks))
    if not epochs.info["custom_ref_applied"] and not layout.bipolar:
        warn(
            "The data does not seem to be re-referenced, so a response of the hardware "
            'reference would show on every channel. Use apply_reference("auto") first.'
        )
    warn_if_mixed(sites := split_sites(epochs, layout, by))
    return sites


def with_conditions(table: pd.DataFrame, sites: Sequence[Site]) -> pd.DataFrame:
    """Add to a table with a column ``site`` the columns by which the sites were split."""
    for name in sites[0].condition:
        values = {site.name: site.condition[name] for site in sites}
        table[column_for(name, table)] = table["site"].map(values)
    return table
