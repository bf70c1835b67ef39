"""The results of all of a run's sites, and the tables that they make."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from mne_carla._files import plain
from mne_carla.core.columns import RUN, Column, Columns
from mne_carla.core.conditions import column_for
from mne_carla.io._tables import make_table
from mne_carla.measures import MEASURES
from mne_carla.measures._base import Measure, Result, Summary
from mne_carla.measures._choice import Choice
from mne_carla.measures._clean_epochs import CleanEpochs
from mne_carla.measures._detection import Detection
from mne_carla.quality._referenced import ReferencedSite

_SITE = {"site": Column("string", "The stimulation site; n/a if the whole run failed.")}
_OUTCOME = {
    "warnings": Column("string", "Why the result may not be reliable."),
    "error": Column("string", "Why it failed; n/a if it did not."),
    "file": Column("string", "The name of the site's epochs file, if they are stored."),
}
# Released columns keep their places.
_LAST = ["method", "method_reason", *_OUTCOME, "contamination_rms_limit", "mixed"]
_LAST += [*CleanEpochs.tables["sites"], *Detection.tables["sites"]]


def columns_of(measures: Iterable[Measure | type[Measure]]) -> dict[str, Columns]:
    """Give the columns of each table that some measures write to."""
    tables = {"sites": _SITE | _OUTCOME}
    for measure in measures:
        for name, columns in measure.tables.items():
            of_sites = measure.per_site and name not in measure.run_tables
            tables[name] = tables.get(name, _SITE if of_sites else {}) | columns
    tables["sites"] |= {key: tables["sites"].pop(key) for key in _LAST if key in tables["sites"]}
    return tables


def describe_conditions(values: pd.DataFrame) -> Columns:
    """Declare the columns of a table of conditions. Whatever is not text counts as a number."""
    return {
        name: Column(
            "string" if any(isinstance(v, str | bool) for v in values[name]) else "float64",
            "The condition: the trials' value in this column of the events.",
            "A" if name == "stim_current" else None,
        )
        for name in values
    }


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

    ``revisit(site, draw, key)`` reads a site again, for a figure that ``key`` stands for.
    ``anchor`` starts the names of the report's link targets, and ``recording`` names a batch's run.
    """

    measures: Sequence[Measure]
    results: dict[Any, dict[str, Result]]
    contacts: pd.DataFrame | None = None
    revisit: Callable[[str, Callable[[ReferencedSite], str], Any], str] | None = None
    anchor: str = "carla-0"
    recording: str = ""

    def of(self, measure: Measure) -> dict[str, Result]:
        """Give a measure's result at each site that has one."""
        name = measure.name
        return {site: found[name] for site, found in self.results.items() if name in found}

    @property
    def made(self) -> list[Measure]:
        """The measures that every site has, and the others that any has."""
        return [measure for measure in self.measures if measure.always or self.of(measure)]

    @cached_property
    def conditions(self) -> dict[str, dict[str, Any]]:
        """Each finished site's condition, by the names of its columns in the tables."""
        tables = columns_of(kind for kind in MEASURES if kind.per_site)
        taken = {*RUN, *(name for own in tables.values() for name in own)}
        return {
            site: {column_for(name, taken): v for name, v in result.extra["condition"].items()}
            for site, result in self.of(Choice()).items()
        }

    @cached_property
    def condition_columns(self) -> Columns:
        """The columns that hold the conditions."""
        return describe_conditions(pd.DataFrame(list(self.conditions.values())))

    @cached_property
    def columns(self) -> dict[str, Columns]:
        """The columns of each of its tables."""
        return {name: own | self.condition_columns for name, own in columns_of(self.made).items()}

    @cached_property
    def gathered(self) -> dict[str, Summary]:
        """What measures make of all sites together, by their names."""
        return {m.name: found for m in self.made if (found := m.gather(self))}

    def table(self, name: str) -> pd.DataFrame:
        """Make a table. Rows of several measures about one site or channel become one."""
        for measure in [m for m in self.made if name in m.tables and m.name in self.gathered]:
            return make_table(self.gathered[measure.name].tables[name], self.columns[name])
        rows: dict[Any, dict[str, Any]] = {}
        for site, found in self.results.items():
            for result in found.values():
                for k, row in enumerate(result.tables.get(name, [])):
                    key = site, row["channel"] if name == "sitechannels" else k
                    rows.setdefault(key, {"site": site} | self.conditions.get(site, {})).update(row)
            if name == "sites":
                texts = dict.fromkeys(text for r in found.values() for text in r.warnings)
                rows[site, 0]["warnings"] = " ".join(texts)
        return make_table(list(rows.values()), self.columns[name])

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
