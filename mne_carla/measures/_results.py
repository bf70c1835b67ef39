"""The results of all of a run's sites, and the tables that they make."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from mne_carla._files import plain
from mne_carla._notices import Notice, clause_of, collect_notices, distinct, grouped, with_checks
from mne_carla.core.columns import RUN, Column, Columns
from mne_carla.core.conditions import column_for, site_title
from mne_carla.core.decisions import Review
from mne_carla.core.tables import make_table
from mne_carla.measures import MEASURES
from mne_carla.measures._base import Measure, Result, Summary
from mne_carla.measures._site import ReferencedSite
from mne_carla.measures.artefact import CleanEpochs
from mne_carla.measures.choice import Choice
from mne_carla.measures.contacts import Contacts
from mne_carla.measures.contamination import Contamination
from mne_carla.measures.detection import Detection
from mne_carla.measures.page import Page

FIRST_ANCHOR = "carla-0"  # that of a report which has nothing before the run
ERROR = "error"  # the name of a result that is a failure
_SITE = {"site": Column("string", "The stimulation site; n/a if the whole run failed.")}
_OUTCOME = {
    "warnings": Column("string", "Why the result may not be reliable."),
    "error": Column("string", "Why it failed; n/a if it did not."),
    "file": Column("string", "The name of the site's epochs file, if they are stored."),
}
# Released columns keep their places.
_LAST = ["method", "method_reason", *_OUTCOME, "contamination_rms_limit", "mixed"]
_LAST += [*CleanEpochs.tables["sites"], *Detection.tables["sites"], *Contacts.tables["sites"]]
_LAST += ["trial_current"]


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


def site_anchor(anchor: str, row: int) -> str:
    """Name the place in a report of the site in some row of the table."""
    return f"{anchor}-{row}"


def failure(code: str, reason: str) -> Result:
    """Give the result of a site, or of a run, that failed."""
    return Result({"sites": [{"error": reason}]}, [Notice.of(code, error=reason)])


def measure_site(measures: Iterable[Measure], site: Any) -> tuple[dict[str, Result], list[Notice]]:
    """Measure a site for a batch or a report, and give the results as a file would give them back.

    Whatever warns meanwhile is among the notices of its measure, and is given on its own too.
    """
    results, warned = {}, []
    for measure in measures:
        is_whole = isinstance(site, ReferencedSite)
        with collect_notices() as raised:
            found = measure.compute(site.after if is_whole and not measure.needs_source else site)
        result = Result.from_plain(plain(found))
        for name, rows in result.tables.items():
            if odd := set().union(*rows) - {"site", "channel", *measure.tables.get(name, ())}:
                raise KeyError(
                    f"The measure {measure.name} has not declared {sorted(odd)} of {name}."
                )
        if measure != Page():  # whose warnings are of the drawing
            result = replace(result, notices=[*result.notices, *raised])
            warned += raised
        results[measure.name] = result
    return results, warned


@dataclass(frozen=True, eq=False)
class RunResults:
    """Each site's results, under their measures' names. The site None is the run's own failure.

    ``defining`` has the condition of every site, finished or not, and ``others`` are the notices
    that no measure gives. Those whose ids are ``checked`` count as checked.
    ``revisit(site, draw, key)`` reads a site again, for a figure that ``key`` stands for.
    ``anchor`` starts the names of the report's link targets.
    """

    measures: Sequence[Measure]
    results: dict[Any, dict[str, Result]]
    defining: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    others: Sequence[Notice] = ()
    checked: Collection[str] = ()
    contacts: pd.DataFrame | None = None
    revisit: Callable[[str, Callable[[ReferencedSite], str], Any], str] | None = None
    anchor: str = FIRST_ANCHOR
    review: Review = field(default_factory=Review)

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
        """Each site's condition, by the names of its columns in the tables."""
        tables = columns_of(kind for kind in MEASURES if kind.per_site)
        taken = {*RUN, *(name for own in tables.values() for name in own)}
        return {
            site: {
                column_for(k, taken): v for k, v in plain(dict(self.defining.get(site, {}))).items()
            }
            for site in self.results
            if site is not None
        }

    def title(self, site: str) -> str:
        """Name a site for a reader."""
        return site_title(site, self.defining.get(site, {}))

    @cached_property
    def notices(self) -> list[Notice]:
        """All that a user should know or check."""
        of_sites = [
            replace(notice, site=site)
            for site, own in self.results.items()
            for result in own.values()
            for notice in result.notices
        ]
        of_sites += [notice for m in self.made if self.of(m) for notice in m.notices(self)]
        found, marks = list(self.others), self.sites["r2_after"].dropna().to_dict()
        for notice in of_sites:
            # With R² among its values, a notice stays checked only while the signal is the same.
            mark = {"r2_after": marks[notice.site]} if notice.site in marks else {}
            found.append(replace(notice, values=notice.values | mark))
        if not self.of(Choice()) and None not in self.results:
            found.append(Notice("no_site_finished"))
        titles = {site: self.title(site) for site, own in self.defining.items() if own}
        titled = (replace(notice, title=titles.get(notice.site or "")) for notice in found)
        return with_checks(distinct(titled), self.checked)

    def _warnings(self, site: str | None) -> str:
        """Say why a site's result may not be reliable, unless another of its columns does."""
        told = {ERROR, *(measure.name for measure in self.measures if measure.has_verdict)}
        own = [n for name, r in self.results[site].items() if name not in told for n in r.notices]
        own += [n for n in self.others if site and n.site == site and n.onset is not None]
        return " ".join(map(clause_of, grouped(replace(notice, site=site) for notice in own)))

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
        for measure in self.made:
            if name in measure.tables and measure.name in self.gathered:
                return make_table(self.gathered[measure.name].tables[name], self.columns[name])
        rows: dict[Any, dict[str, Any]] = {}
        for site, found in self.results.items():
            for result in found.values():
                for k, row in enumerate(result.tables.get(name, [])):
                    key = site, row["channel"] if name == "sitechannels" else k
                    rows.setdefault(key, {"site": site} | self.conditions.get(site, {})).update(row)
            if name == "sites":
                rows[site, 0]["warnings"] = self._warnings(site)
        return make_table(list(rows.values()), self.columns[name])

    @cached_property
    def sites(self) -> pd.DataFrame:
        """The table of sites, with each site as its row's label."""
        return self.table("sites").set_axis(list(self.results))

    def row(self, site: str) -> dict[str, Any]:
        """Give a site's row, with None for what is missing."""
        return {key: plain(value) for key, value in self.sites.loc[site].items()}

    def is_repaired(self, site: str) -> bool:
        """Tell whether the consensus was used at a site: as the reference, or as auto's choice."""
        found = self.results[site].get(Contamination.name)
        return found is not None and found.extra["repaired"]

    def target(self, site: str) -> str:
        """Name the place of a site in the report."""
        return site_anchor(self.anchor, list(self.results).index(site))
