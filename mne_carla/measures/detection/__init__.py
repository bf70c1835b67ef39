"""Which channels responded."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from mne_carla._logging import listing, warn
from mne_carla._notices import Notice
from mne_carla.core.defaults import FDR, N_NEIGHBORS, RESPONSE_WINDOW, usual_window
from mne_carla.measures._base import Basis, Measure, Result, Summary, interval, option
from mne_carla.measures.detection._columns import (
    BY_DISTANCE,
    BY_REGION,
    DETECTIONS,
    OF_STUDY,
    REVIEW,
    ReviewedRow,
)

if TYPE_CHECKING:
    from collections.abc import Callable

    import pandas as pd

    from mne_carla.core.decisions import Standing
    from mne_carla.drawing._html import Block
    from mne_carla.io._options import Options
    from mne_carla.measures._results import RunResults
    from mne_carla.measures._site import ReferencedSite
    from mne_carla.measures.detection._explorer import MatrixRow
    from mne_carla.measures.detection._windows import Periods

N1_WINDOW = (0.01, 0.05)  # s
N2_WINDOW = (0.05, 0.3)  # s
_EARLIEST_END_S = 0.1


@dataclass(frozen=True)
class Detection(Measure):
    """The table of `detect_responses`, and the matrix that shows it."""

    name = "detect"
    title = "Detection"
    help = "tell which channels responded"
    tables = {"detections": DETECTIONS, "sites": REVIEW}
    group_tables = {"detections": OF_STUDY, "regions": BY_REGION, "distances": BY_DISTANCE}
    comes_first = for_recordings = True

    min_amplitude: float = option(
        0.0,
        type=float,
        metavar="V",
        help="in volts, such as 20e-6; a smaller response does not count (default: 0)",
    )
    n1_window: Any = interval(N1_WINDOW, "the period of N1 in s")
    n2_window: Any = interval(N2_WINDOW, "the period of N2 in s")
    area_window: Any = interval(None, "the period of the RMS and the area (default: 0.01 0.3)")

    @property
    def periods(self) -> Periods:
        """The three periods."""
        from mne_carla.measures.detection._windows import Periods

        return Periods(self.n1_window, self.n2_window, self.area_window)

    def check(self, reader: Options) -> None:
        from mne_carla.measures.detection._site import LATEST_START, check_min_amplitude

        check_min_amplitude(self.min_amplitude)
        if reader.tmin > LATEST_START or reader.tmax < _EARLIEST_END_S:
            raise ValueError(
                f"Detecting responses needs epochs from {LATEST_START:g} to {_EARLIEST_END_S:g} s "
                "or longer. Change --tmin and --tmax, or use --no-detect."
            )
        self.periods.check(self.planned_times(reader))

    def settings(self, reader: Options) -> dict[str, Any]:
        fixed = {"Window": usual_window(reader.tmax), "FalseDiscoveryRate": FDR}
        return fixed | super().settings(reader)

    def compute(self, site: ReferencedSite) -> Result:
        from mne_carla.core.sites import recorded_layout
        from mne_carla.measures.detection import _rows, _site

        data, names = site.tested, site.after.described
        window = usual_window(data.times[-1])
        _site.check_times(data.times, window)
        layout = recorded_layout(site.clean.info, site.contacts, names)
        criteria = _site.Criteria(window, min_amplitude=self.min_amplitude, periods=self.periods)
        found = _site.site_responses(data, names, layout, criteria)
        stimulated = data.site.stimulated
        anatomy, table = _rows.Anatomy(site.clean.info, site.contacts), []
        about = {} if site.contacts is None else site.contacts.attrs
        shared = dict(zip(("stim_x", "stim_y", "stim_z"), anatomy.position(stimulated).round(9)))
        shared |= {"frame": about.get("frame"), "space": about.get("space")}
        for row in anatomy.locate(found.rows, stimulated):
            position = dict(zip("xyz", anatomy.position([row.channel]).round(9)))
            table.append(vars(row) | position | shared)
        traces = _rows.small_traces(found.trials, data, site.before)
        extra = {"traces": traces, "grounds": found.grounds}
        return self.reviewed(Result({"detections": table}, found.doubts, extra))

    @staticmethod
    def reviewed(
        result: Result,
        standing: Callable[[tuple[str, str]], Standing] | None = None,
        recording_id: str | None = None,
    ) -> Result:
        """Put the decisions on pairs of site and channel into a site's result, and count them."""
        from mne_carla.core.decisions import Standing

        rows = []
        for row in result.tables["detections"]:
            own = standing((row["site"], row["channel"])) if standing else Standing([], [])
            rows.append(row | own.columns(row["significant"]) | {"recording_id": recording_id})
        counts = {
            "n_reviewed": sum(bool(row["decision"]) for row in rows),
            "n_overruled": sum(row["responds"] != row["significant"] for row in rows),
            "n_stale": sum(bool(row["stale_decision"]) for row in rows),
            "n_disputed": sum(bool(row["disputed"]) for row in rows),
        }
        return replace(result, tables={"detections": rows, "sites": [counts]})

    def _matrix(self, run: RunResults) -> list[MatrixRow]:
        from mne_carla.measures.detection._explorer import MatrixRow

        rows = []
        for site, own in run.of(self).items():
            about = run.row(site) | {"repaired": run.is_repaired(site)}
            place = run.conditions[site], run.target(site)
            rows.append(MatrixRow(about, *place, _reviewed_rows(own), **own.extra))
        return rows

    def notices(self, run: RunResults) -> list[Notice]:
        found = []
        for site in self._matrix(run):
            name, rows = site.site["site"], site.responses
            if site.doubtful:
                found.append(Notice("responses_shared", site=name))
            if all(row.responds is None for row in rows):
                found.append(Notice("nothing_tested", site=name))
            elif left := sum(
                bool(site.doubts(row)) and not (row.decision or row.disputed) for row in rows
            ):
                found.append(Notice.of("calls_doubtful", site=name, count=left))
        return found

    def passed(self, run: RunResults) -> list[str]:
        done = run.sites["n_reviewed"].sum()
        said = [f"Reviewed so far: {done}."] if done else []
        codes = {notice.code for notice in run.notices}
        is_open = codes & {"calls_doubtful", "nothing_tested"}
        return said if is_open else ["No doubtful call is left to review.", *said]

    def section(self, run: RunResults) -> list[Block]:
        from mne_carla.drawing._html import Block, anchored
        from mne_carla.measures.detection._explorer import agreement, count_responses, explorer
        from mne_carla.measures.detection._study_sections import network_blocks

        sites, table = self._matrix(run), run.table("detections")
        trusted = table[table["site"].isin([row.site["site"] for row in sites if not row.doubtful])]
        rows = [row for site in sites for row in site.responses]
        html = count_responses(rows, self.min_amplitude)
        html += anchored(explorer(sites, run.contacts, run.review), f"{run.anchor}-responses")
        html += agreement(rows, run.review)
        return [
            Block("Responses", html),
            *network_blocks(trusted, list(run.condition_columns), run.contacts),
        ]

    def at_site(self, run: RunResults, site: str) -> str:
        from mne_carla.measures.detection._explorer import brain_figure, responders

        html = responders(_reviewed_rows(run.results[site][self.name]))
        return html + brain_figure(run.target(site), run.title(site), run.contacts)

    def methods(self, basis: Basis) -> list[str]:
        from mne_carla.algorithms.responses.evidence import LOCAL_P, LOCAL_SHARES

        floor, (flanked, one_side) = self.min_amplitude * 1e6, LOCAL_SHARES
        size = f", and a peak of at least {floor:g} µV" if floor else ""
        n1, n2 = basis.period(self.n1_window), basis.period(self.n2_window)
        area = basis.period(self.area_window) if self.area_window else "over the tested period"
        return [
            f"Responses were detected {basis.period(RESPONSE_WINDOW)} after the pulse by "
            f"mne-carla's test of whitened trials with matched filters, without {basis.removed}. A "
            f"response needed a false discovery rate of {100 * FDR:g} % within its site "
            f"(Benjamini-Hochberg){size}. Contacts within {N_NEIGHBORS} of a stimulated one were "
            "not tested, nor were those whose amplifier was still recovering from its limit. A "
            "response was called local if its difference from the neighbouring contacts passed "
            f"the same test (p ≤ {LOCAL_P:g}) and held {100 * flanked:g} % of it, or "
            f"{100 * one_side:g} % if they lay on one side only.",
            f"N1 and N2 were the mean's largest peaks of either sign {n1} and {n2}. Its RMS and "
            f"rectified area were taken {area}, after the artefact.",
            _describe_review(basis.sites),
        ]

    def pool(self, tables: dict[str, pd.DataFrame]) -> Summary:
        from mne_carla.measures.detection._pooling import Study, Velocity, by_distance, by_region
        from mne_carla.measures.detection._study_sections import connection_blocks

        study = Study(tables["detections"], tables["sites"])
        if sites := [*study.doubtful, *study.lacking]:
            warn(f"The connections leave out {listing(sites, 4)}; the report says why.")
        pairs, by = study.pairs, study.conditions
        pooled = {"regions": by_region(pairs, by), "distances": by_distance(pairs, by)}
        details = {name: study.account(name) for name in self.group_tables}
        groups = pairs.groupby(by, dropna=False) if by else [((), pairs)]
        details["distances"]["ConductionVelocity"] = [
            dict(zip(by, values)) | vars(velocity)
            for values, own in groups
            if (velocity := Velocity.of(own))
        ]
        return Summary(
            {"detections": study.table, **pooled},
            {"MinAmplitude": self.min_amplitude, "SitesLeftOut": sites},
            lambda: connection_blocks(study, pooled["regions"]),
            study.notices(),
            details,
        )


def _describe_review(sites: pd.DataFrame) -> str:
    reviewed, overruled, stale, disputed = sites.reindex(columns=list(REVIEW)).sum().astype(int)
    text = "No call was reviewed."
    if reviewed:
        text = (
            f"Of these calls, {reviewed} {'was' if reviewed == 1 else 'were'} reviewed and "
            f"{overruled} overruled; networks and pooled results follow the reviewed calls."
        )
    if disputed:
        text += f" Where reviewers still differ ({disputed}), the test's call was used."
    if stale:
        text += f" Decisions on signals that later changed ({stale}) were not used."
    return text


def _reviewed_rows(result: Result) -> list[ReviewedRow]:

    return [ReviewedRow(**row) for row in result.tables["detections"]]
