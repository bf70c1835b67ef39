"""The results of all of a run's sites, and the tables that they make."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from mne_carla._files import plain
from mne_carla.core.columns import Column, Columns
from mne_carla.io._tables import make_table
from mne_carla.measures._base import Measure, Result
from mne_carla.quality._referenced import ReferencedSite

_SITE = {"site": Column("string", "The stimulation site; n/a if the whole run failed.")}
_OUTCOME = {
    "warnings": Column("string", "Why the result may not be reliable."),
    "error": Column("string", "Why it failed; n/a if it did not."),
    "file": Column("string", "The name of the site's epochs file, if they are stored."),
}
# Released columns keep their places.
_LAST = ["method", "method_reason", *_OUTCOME, "contamination_rms_limit"]


def columns_of(measures: Iterable[Measure | type[Measure]]) -> dict[str, Columns]:
    """Give the columns of each table that some measures write to."""
    tables = {"sites": _SITE | _OUTCOME}
    for measure in measures:
        for name, columns in measure.tables.items():
            tables[name] = tables.get(name, _SITE if measure.per_site else {}) | columns
    tables["sites"] |= {key: tables["sites"].pop(key) for key in _LAST if key in tables["sites"]}
    return tables


def measured(measure: Measure, site: Any) -> Result:
    """Measure a site, and give the result as it would come back from a file."""
    result = Result(**plain(measure.compute(site)))
    for name, rows in result.tables.items():
        if odd := set().union(*rows) - {"site", "channel", *measure.tables.get(name, ())}:
            raise KeyError(f"The measure {measure.name} has not declared {sorted(odd)} of {name}.")
    return result


@dataclass(frozen=True, eq=False)
class RunResults:
    """Each site's results, under their measures' names. The site None is the run's own failure.

    ``reload`` reads a site again, and ``anchor`` starts the names of the report's link targets.
    """

    measures: Sequence[Measure]
    results: dict[Any, dict[str, Result]]
    contacts: pd.DataFrame | None = None
    reload: Callable[[str], ReferencedSite] | None = None
    anchor: str = "carla-0"

    def of(self, measure: Measure) -> dict[str, Result]:
        """Give a measure's result at each site that has one."""
        name = measure.name
        return {site: found[name] for site, found in self.results.items() if name in found}

    @property
    def made(self) -> list[Measure]:
        """The measures that every site has, and the others that any has."""
        return [measure for measure in self.measures if measure.always or self.of(measure)]

    def table(self, name: str) -> pd.DataFrame:
        """Make a table. Rows of several measures about one site or channel become one."""
        rows: dict[Any, dict[str, Any]] = {}
        for site, found in self.results.items():
            for result in found.values():
                for k, row in enumerate(result.tables.get(name, [])):
                    key = site, row["channel"] if name == "sitechannels" else k
                    rows.setdefault(key, {"site": site}).update(row)
            if name == "sites":
                texts = dict.fromkeys(text for r in found.values() for text in r.warnings)
                rows[site, 0]["warnings"] = " ".join(texts)
        return make_table(list(rows.values()), columns_of(self.made)[name])

    @cached_property
    def sites(self) -> pd.DataFrame:
        """The table of sites, with each site as its row's label."""
        return self.table("sites").set_axis(list(self.results))

    def row(self, site: str) -> dict[str, Any]:
        """Give a site's row, with None for what is missing."""
        return {key: plain(value) for key, value in self.sites.loc[site].items()}

    def target(self, site: str) -> str:
        """Name the place of a site in the report."""
        return f"{self.anchor}-{list(self.results).index(site)}"
