"""How much the channels' mean responses share, under this reference and the paper's others."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from mne_carla._notices import Notice
from mne_carla.core.columns import Column, Columns
from mne_carla.measures._base import Basis, Measure, Result

if TYPE_CHECKING:
    from mne_carla.measures._results import RunResults
    from mne_carla.measures._site import ReferencedSite

_SITES: Columns = {
    "r2_before": Column("float64", "The mean R² between channels, as recorded."),
    "r2_after": Column("float64", "The same, after re-referencing."),
    "r2_average": Column("float64", "The same, under the common average."),
    "r2_low_variance_25": Column("float64", "The same, under the mean of the lowest 25 %."),
    "r2_low_variance_50": Column("float64", "The same, under the mean of the lowest 50 %."),
}
_CHANCE_RISE = 0.05  # R² moves this much by chance


@dataclass(frozen=True)
class R2(Measure):
    """The mean R² of Huang et al. (2024)."""

    name = "r2"
    title = "R2"
    always = True
    tables = {"sites": _SITES}

    def compute(self, site: ReferencedSite) -> Result:
        from mne_carla.algorithms.referencing.carla import share_size
        from mne_carla.measures.r2._compute import r2_at_sizes

        sizes = [share_size(share, len(site.before.ch_names)) for share in (1.0, 0.25, 0.5)]
        others = r2_at_sizes(site.analysis.notched, site.before.good, sizes)
        site.analysis.release()  # the later measures need the room
        values = [*(r2.mean for r2 in site.r2.values()), *(others[size] for size in sizes)]
        return Result({"sites": [dict(zip(_SITES, values))]})

    def notices(self, run: RunResults) -> list[Notice]:
        rose = run.sites["r2_after"] > run.sites["r2_before"] + _CHANCE_RISE
        return [Notice("r2_rose", site=site) for site in run.sites.index[rose]]

    def methods(self, basis: Basis) -> list[str]:
        before, after = basis.sites["r2_before"], basis.sites["r2_after"]
        values = f"{before.median():.3f}"
        if not before.equals(after):
            values += f" before and {after.median():.3f} after re-referencing"
        return [
            "The mean R² between channels (Huang et al., 2024) had a median across sites of "
            f"{values}."
        ]
