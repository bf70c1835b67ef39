"""Whether the hardware reference responds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from mne_carla.core.columns import Column, Columns
from mne_carla.measures._base import Measure, Result

if TYPE_CHECKING:
    from collections.abc import Mapping

    import pandas as pd

    from mne_carla.measures._results import RunResults
    from mne_carla.pages._html import Block
    from mne_carla.pages._summary import Finding
    from mne_carla.quality._referenced import ReferencedSite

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
    tables = {"sites": _SITES}

    def compute(self, site: ReferencedSite) -> Result:
        from mne_carla.reference._consensus import ConsensusAverage
        from mne_carla.reference._local import Bipolar, Laplacian

        found = site.contamination
        values = found.contaminated, found.p_value, found.rms, found.reason, found.rms_limit
        extra = {
            "repairs": isinstance(site.reference, ConsensusAverage),
            "cancels": isinstance(site.reference, Bipolar | Laplacian),
        }
        return Result({"sites": [dict(zip(_SITES, values))]}, extra=extra)

    def findings(self, run: RunResults) -> list[Finding]:
        import numpy as np

        from mne_carla.core.verdict import BIPOLAR
        from mne_carla.pages._summary import Finding, Level, some_sites

        sites, found = run.sites.loc[list(results := run.of(self))], []
        responds = sites["contaminated"].fillna(False).astype(bool)
        repaired = np.array([is_repaired(run, site) for site in results], bool)
        cancelled = np.array([own.extra["cancels"] for own in results.values()], bool)
        unknown = sites["contaminated"].isna() & (sites["contamination_reason"] != BIPOLAR)
        cases = [
            (
                Level.CHECK,
                responds & cancelled,
                "The hardware reference responds at {}. This reference cancels that, as far as "
                "neighbouring contacts have equal gains.",
            ),
            (
                Level.STOP,
                responds & ~repaired & ~cancelled,
                "The hardware reference responds at {}, and this reference may leave that in the "
                "signals. Run it again with the reference “auto” (--method auto).",
            ),
            (
                Level.CHECK,
                responds & repaired,
                "The hardware reference responds at {}. The consensus repaired that; check that "
                "the quiet channels are flat.",
            ),
            (
                Level.CHECK,
                unknown,
                "Whether the hardware reference responds cannot be told at {}. Look for a "
                "deflection that all channels share.",
            ),
        ]
        for level, marked, text in cases:
            if names := list(sites.index[marked]):
                where = some_sites(names, len(run.results))
                found.append(Finding(level, text.format(where), run.target(names[0])))
        if not found and sites["contaminated"].count():
            found.append(Finding(Level.FINE, "No response of the hardware reference was found."))
        return found

    def at_site(self, run: RunResults, site: str) -> str:
        from mne_carla.core.verdict import BIPOLAR, finding
        from mne_carla.pages._html import paragraph

        row = run.row(site)
        contaminated, method = row["contaminated"], row["method"]
        text = finding(contaminated, row["contamination_reason"])
        repaired = is_repaired(run, site)
        if method == "none":
            text = f"{row['method_reason']} So they were left as recorded."
        elif method:
            names = method.replace("carla", "CARLA").replace("consensus", "the consensus")
            text = f"{row['method_reason']} So {names.replace(', ', ' and ')} was used."
        elif contaminated and repaired:
            text += " The consensus removes it."
        elif contaminated:
            text += (
                " If the re-referenced channels below still share it, use the reference “auto” "
                "(--method auto) before reading any connection."
            )
        if contaminated is None and row["contamination_reason"] != BIPOLAR:
            text += " Look at the responses for a deflection that all channels share."
        style = "alert alert-info" if repaired else "alert alert-danger"
        return paragraph(text, style if contaminated else "")

    def singled_out(self, results: Mapping[str, Result]) -> list[str]:
        rows = {site: result.tables["sites"][0] for site, result in results.items()}
        flagged = [site for site, row in rows.items() if row["contaminated"]]
        return sorted(flagged, key=lambda site: -rows[site]["contamination_rms"])[:_N_WORST]

    def close_up(self, site: ReferencedSite) -> str:
        from mne_carla.pages._contamination import contamination_figure
        from mne_carla.quality._contamination import add_metrics

        return contamination_figure(add_metrics(site.contamination, site.before))

    def section(self, run: RunResults) -> list[Block]:
        from mne_carla.pages._html import Block

        if run.revisit is None:
            return []
        return [
            Block(f"Contamination at {name}", run.revisit(name, self.close_up, self.name))
            for name in self.singled_out(run.of(self))
        ]

    def methods(self, sites: pd.DataFrame) -> list[str]:
        sentences = []
        if len(tested := sites["contaminated"].dropna()):
            sentences.append(
                "A response of the hardware reference (Huang et al., 2025) was found at "
                f"{tested.sum()} of {len(tested)} sites tested, by mne-carla's sign-flip test on "
                "the mean of the quiet channels (p < 0.01)."
            )
        neutral = sites[~sites["contaminated"].fillna(True).astype(bool)]
        if len(limits := neutral["contamination_rms_limit"].dropna()):
            sentences.append(
                "Where none was found, the 95 % upper bound on its RMS had a median of "
                f"{limits.median() * 1e6:.1f} µV (at most {limits.max() * 1e6:.1f} µV)."
            )
        return sentences


def is_repaired(run: RunResults, site: str) -> bool:
    """Tell whether the consensus was used at a site: as the reference, or as the choice of auto."""
    found = run.results[site].get(Contamination.name)
    return found is not None and (found.extra["repairs"] or run.row(site)["method"] == "consensus")
