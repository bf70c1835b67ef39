"""Whether the hardware reference responds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from mne_carla._notices import Notice, notices_in
from mne_carla.core.columns import Column, Columns
from mne_carla.measures._base import Basis, Measure, Result

if TYPE_CHECKING:
    from collections.abc import Mapping

    from mne_carla.drawing._html import Block
    from mne_carla.measures._results import RunResults
    from mne_carla.measures._site import ReferencedSite

_SITES: Columns = {
    "contaminated": Column("boolean", "Whether the hardware reference responds; n/a if unknown."),
    "contamination_p": Column("float64", "The p-value of that test."),
    "contamination_rms": Column("float64", "The RMS of the signal that quiet channels share.", "V"),
    "contamination_reason": Column("string", "The evidence for the verdict, or why there is none."),
    "contamination_rms_limit": Column(
        "float64", "A 95 % upper bound on the RMS of the hardware reference's response.", "V"
    ),
}
_N_WORST = 3  # the paper's metrics cost more than the rest of a site's page


@dataclass(frozen=True)
class Contamination(Measure):
    """The verdict of `check_contamination`, and what to do about it."""

    name = "contamination"
    title = "Contamination"
    always = True
    has_verdict = True
    tables = {"sites": _SITES}

    def compute(self, site: ReferencedSite) -> Result:
        from mne_carla.core.verdict import BIPOLAR
        from mne_carla.reference._auto import AutoReference, ConsensusAverage
        from mne_carla.reference._common import AsRecorded
        from mne_carla.reference._grouped import Grouped
        from mne_carla.reference._local import Bipolar, Laplacian

        found, methods = site.contamination, {choice.method for choice in site.choices.values()}
        values = found.contaminated, found.p_value, found.rms, found.reason, found.rms_limit
        repaired = isinstance(site.reference, ConsensusAverage) or methods == {"consensus"}
        if not found.contaminated:
            is_untested = found.contaminated is None and found.reason != BIPOLAR
            notices = notices_in([site.verdict.reason] if is_untested else [])
        elif repaired:
            notices = [Notice("contamination_repaired")]
        elif isinstance(site.reference, Bipolar | Laplacian):
            notices = [Notice("contamination_cancelled")]
        elif isinstance(site.reference, AsRecorded):
            notices = [Notice("contaminated_as_recorded")]
        else:
            notices = [Notice("contaminated")]
        analysis, is_auto = site.analysis.unclipped, isinstance(site.reference, AutoReference)
        if is_auto and analysis.headboxes:
            notices.append(Notice.of("headboxes_apart", names=list(analysis.headboxes)))
        elif not (is_auto or isinstance(site.reference, Bipolar | Laplacian | Grouped)):
            notices += analysis.left_by_one_average
        return Result({"sites": [dict(zip(_SITES, values))]}, notices, {"repaired": repaired})

    def passed(self, run: RunResults) -> list[str]:
        tested = run.sites["contaminated"].dropna()
        if tested.empty or tested.any():
            return []
        return [f"No response of the hardware reference was found ({len(tested)} tested)."]

    def at_site(self, run: RunResults, site: str) -> str:
        from mne_carla.core.verdict import finding
        from mne_carla.drawing._html import paragraph

        row = run.row(site)
        contaminated, method = row["contaminated"], row["method"]
        text = finding(contaminated, row["contamination_reason"])
        if method == "none":
            text = f"{row['method_reason']} So they were left as recorded."
        elif method:
            names = method.replace("carla", "CARLA").replace("consensus", "the consensus")
            text = f"{row['method_reason']} So {names.replace(', ', ' and ')} was used."
        return paragraph(text)

    def singled_out(self, results: Mapping[str, Result]) -> list[str]:
        rows = {site: result.tables["sites"][0] for site, result in results.items()}
        flagged = [site for site, row in rows.items() if row["contaminated"]]
        return sorted(flagged, key=lambda site: -rows[site]["contamination_rms"])[:_N_WORST]

    def close_up(self, site: ReferencedSite) -> str:
        from mne_carla.measures.contamination._compute import add_metrics
        from mne_carla.measures.contamination._figures import contamination_figure

        result = replace(site.contamination, site=site.title)
        return contamination_figure(add_metrics(result, site.before))

    def section(self, run: RunResults) -> list[Block]:
        from mne_carla.drawing._html import Block

        if run.revisit is None:
            return []
        return [
            Block(
                f"Contamination at {run.title(name)}", run.revisit(name, self.close_up, self.name)
            )
            for name in self.singled_out(run.of(self))
        ]

    def methods(self, basis: Basis) -> list[str]:
        from mne_carla.core.verdict import ALPHA, BIPOLAR

        sites, sentences = basis.sites, []
        floor = f", with an RMS of at least {1e6 * basis.min_rms:g} µV" if basis.min_rms else ""
        test = (
            f"mne-carla's sign-flip test on the mean of the quiet channels (p < {ALPHA:g}{floor})"
        )
        if len(tested := sites["contaminated"].dropna()):
            sentences.append(
                "A response of the hardware reference (Huang et al., 2025) was found at "
                f"{tested.sum()} of {len(tested)} sites tested, by {test}."
            )
        # Bipolar channels do not hold the reference, so there was nothing to test.
        if untested := (sites["contamination_reason"].fillna("") != BIPOLAR).sum() - len(tested):
            by = "" if len(tested) else f" by {test}"
            sentences.append(
                f"At {untested} of {len(sites)} sites, the hardware reference could not be "
                f"tested{by}."
            )
        neutral = sites[~sites["contaminated"].fillna(True).astype(bool)]
        if len(limits := neutral["contamination_rms_limit"].dropna()):
            sentences.append(
                "Where none was found, the 95 % upper bound on its RMS had a median of "
                f"{limits.median() * 1e6:.1f} µV (at most {limits.max() * 1e6:.1f} µV)."
            )
        return sentences
