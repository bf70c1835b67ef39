"""Which channels responded."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from mne_carla._logging import listing, warn
from mne_carla._notices import Notice
from mne_carla.core.columns import RUN, Column, Columns
from mne_carla.core.defaults import (
    FDR,
    N1_WINDOW,
    N2_WINDOW,
    N_NEIGHBORS,
    RESPONSE_WINDOW,
    usual_window,
)
from mne_carla.measures._base import CHANNEL, Basis, Measure, Result, Summary, interval, option
from mne_carla.measures._contamination import is_repaired

if TYPE_CHECKING:
    from collections.abc import Callable

    import pandas as pd

    from mne_carla.core.decisions import Standing
    from mne_carla.io._options import Options
    from mne_carla.measures._results import RunResults
    from mne_carla.pages._explorer import MatrixRow
    from mne_carla.pages._html import Block
    from mne_carla.quality._referenced import ReferencedSite
    from mne_carla.responses._rows import ReviewedRow
    from mne_carla.responses._windows import Periods

_DETECTIONS: Columns = {
    "site": Column("string", "The stimulation site."),
    "channel": CHANNEL,
    "significant": Column("boolean", "Whether the test finds a response; n/a if it cannot say."),
    "p_value": Column("float64", "The p-value of the test for a response."),
    "p_adjusted": Column("float64", "The same, corrected for false discoveries within the site."),
    "amplitude": Column("float64", "The first clear peak, with its sign.", "V"),
    "latency": Column("float64", "Its time after the pulse.", "s"),
    "onset": Column("float64", "When it passes a fifth of its height.", "s"),
    "n_trials": Column("Int64", "The channel's good trials."),
    "amplitude_low": Column("float64", "The lower end of the amplitude's 95 % interval.", "V"),
    "amplitude_high": Column("float64", "Its upper end.", "V"),
    "peak_amplitude": Column("float64", "The largest peak, with its sign.", "V"),
    "peak_latency": Column("float64", "Its time after the pulse.", "s"),
    "obscured": Column("boolean", "Whether the artefact may hide or distort the first peak."),
    "erdetect": Column("boolean", "A peak by 90 ms of 3.4 baseline SD, and at least 170 µV."),
    "ftract": Column("boolean", "Whether the mean exceeds five baseline SD in the window."),
    "reason": Column("string", "Why there is no decision, or why a response does not count."),
    "distance": Column("float64", "From the middle of the site to the channel.", "m"),
    "tissue": Column("string", "The channel's tissue; two are joined by |."),
    "label": Column("string", "The channel's atlas label; two are joined by |."),
    "stim_tissue": Column("string", "The tissue of the stimulated contacts."),
    "stim_label": Column("string", "The atlas label of the stimulated contacts."),
    "local": Column("boolean", "Whether the response stands out from the neighbouring contacts."),
    "clipped": Column("boolean", "Whether the amplifier reached its limit in any trial."),
    "detectable": Column("float64", "The peak that would be found four times in five.", "V"),
    "n1_amplitude": Column("float64", "The largest peak in the N1 window, with its sign.", "V"),
    "n1_latency": Column("float64", "Its time after the pulse.", "s"),
    "stim_contacts": Column("string", "The stimulated contacts, joined by a comma."),
    "seizure_zone": Column("boolean", "Whether the channel is in the seizure onset zone."),
    "stim_seizure_zone": Column("boolean", "Whether either stimulated contact is."),
    "n2_amplitude": Column("float64", "The largest peak in the N2 window, with its sign.", "V"),
    "n2_latency": Column("float64", "Its time after the pulse.", "s"),
    "rms": Column("float64", "The RMS of the mean in the area window.", "V"),
    "area": Column("float64", "The area under the rectified mean there.", "V*s"),
    "baseline_sd": Column("float64", "The standard deviation of the mean before the pulse.", "V"),
    "n1_z": Column("float64", "n1_amplitude over baseline_sd."),
    "n2_z": Column("float64", "n2_amplitude over baseline_sd."),
    "rms_z": Column("float64", "rms over baseline_sd."),
    "area_z": Column("float64", "area over baseline_sd.", "s"),
    "responds": Column("boolean", "The test's answer, unless a reviewer overruled it."),
    "decision": Column("string", "A reviewer's: accept if it responds, and reject if it does not."),
    "stale_decision": Column("string", "One that was made on another signal, and is not used."),
    "signal": Column("string", "A mark of the mean response, which tells when it has changed."),
    "disputed": Column("boolean", "Whether its reviewers differ, so that the test's answer holds."),
    "recording_id": Column("string", "What tells the recording from another of the same name."),
    **{axis: Column("float64", "The channel's position, as RAS.", "m") for axis in "xyz"},
    **{f"stim_{axis}": Column("float64", "The middle of the site.", "m") for axis in "xyz"},
    "frame": Column("string", "Of both: mni for a template, or the patient's surface or scanner."),
    "space": Column("string", "The BIDS name of their coordinate system."),
}
_OF_STUDY: Columns = {
    **RUN,
    **_DETECTIONS,
    "stim_current": Column("float64", "The current; n/a if the site's trials differ in it.", "A"),
    "left_out": Column("string", "Why the pair is in no pooled table; n/a if it counts."),
}
_SITES: Columns = {
    "n_reviewed": Column("Int64", "The channels on which a reviewer has decided."),
    "n_overruled": Column("Int64", "Those whose decision is not the test's answer."),
    "n_stale": Column("Int64", "The channels whose decision was made on another signal."),
    "n_disputed": Column("Int64", "The channels on which reviewers differ."),
}
_POOLED: Columns = {
    "n_participants": Column("Int64", "The participants with such a pair of site and channel."),
    "n_tested": Column("Int64", "The pairs with a decision; clipped ones only if reviewed."),
    "n_responding": Column("Int64", "Those that respond."),
    "share": Column("float64", "Their share of the tested pairs."),
    "amplitude": Column(
        "float64", "Their median first peak, without its sign, unless obscured.", "V"
    ),
    "latency": Column("float64", "The median latency of those.", "s"),
    "n_local": Column("Int64", "The pairs whose response is local."),
    "n1_amplitude": Column("float64", "Their median N1, without its sign, unless obscured.", "V"),
    "n1_latency": Column("float64", "The median latency of those.", "s"),
    "mean_share": Column("float64", "The mean of the participants' own shares."),
}
_BY_REGION: Columns = {
    "stim_label": Column("string", "The stimulated region. A pair in two counts for both."),
    "label": Column("string", "The recorded region."),
    **_POOLED,
}
_BY_DISTANCE: Columns = {
    "distance_from": Column("float64", "The shortest distance from the site in this row.", "m"),
    "distance_to": Column("float64", "The distance at which the next row starts.", "m"),
    **_POOLED,
}
_EARLIEST_END_S = 0.1


@dataclass(frozen=True)
class Detection(Measure):
    """The table of `detect_responses`, and the matrix that shows it."""

    name = "detect"
    title = "Detection"
    help = "tell which channels responded"
    tables = {"detections": _DETECTIONS, "sites": _SITES}
    group_tables = {"detections": _OF_STUDY, "regions": _BY_REGION, "distances": _BY_DISTANCE}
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
        from mne_carla.responses._windows import Periods

        return Periods(self.n1_window, self.n2_window, self.area_window)

    def check(self, reader: Options) -> None:
        from mne_carla.responses._site import LATEST_START, check_min_amplitude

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
        from mne_carla.responses import _rows, _site, _traces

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
        traces = _traces.small_traces(found.trials, data, site.before)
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
        from mne_carla.pages._explorer import MatrixRow

        rows = []
        for site, own in run.of(self).items():
            about = run.row(site) | {"repaired": is_repaired(run, site)}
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
        from mne_carla.pages._anatomy import network_blocks
        from mne_carla.pages._explorer import agreement, count_responses, explorer
        from mne_carla.pages._html import Block, anchored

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
        from mne_carla.pages._explorer import brain_figure, responders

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
        from mne_carla.pages._anatomy import connection_blocks
        from mne_carla.responses._pooling import Study, Velocity, by_distance, by_region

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
    reviewed, overruled, stale, disputed = sites.reindex(columns=list(_SITES)).sum().astype(int)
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
    from mne_carla.responses._rows import ReviewedRow

    return [ReviewedRow(**row) for row in result.tables["detections"]]
