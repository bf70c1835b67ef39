"""A site's figures. Their data is taken while its signals are at hand, and kept like a measure."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from mne_carla.measures._base import Measure, Result

if TYPE_CHECKING:
    from mne_carla.measures._results import RunResults
    from mne_carla.measures._site import ReferencedSite


@dataclass(frozen=True)
class Page(Measure):
    """What a report shows of a site's signals and of its reference."""

    name = "page"
    title = "Page"

    def compute(self, site: ReferencedSite) -> Result:
        from mne_carla.measures.page._section import site_figures

        return Result(extra={"html": site_figures(site)})

    def at_site(self, run: RunResults, site: str) -> str:
        return run.results[site][self.name].extra["html"]
