"""What reports and batch tables say about one site under one reference."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import mne
import numpy as np
import pandas as pd
from scipy import stats

from mne_carla._logging import quiet
from mne_carla._typing import Array
from mne_carla.algorithms.referencing.optimum import share_size
from mne_carla.core.contacts import Layout
from mne_carla.core.settings import mixed_warning
from mne_carla.core.sites import BASELINE, SiteData
from mne_carla.core.verdict import usual_verdict
from mne_carla.quality._contamination import ContaminationResult, describe
from mne_carla.quality._dependence import R2Result, r2_at_sizes, site_r2
from mne_carla.quality._rows import ChannelRow, SiteRow
from mne_carla.reference._base import BaseReference
from mne_carla.reference._common import CommonReference
from mne_carla.reference._grouped import Grouped
from mne_carla.reference._per_site import SiteAverage
from mne_carla.reference._results import SiteResult
from mne_carla.reference.engine._plan import apply_in_place
from mne_carla.reference.engine._prepared import PreparedSite
from mne_carla.responses._crp import crp_table

# The paper's conditions, as columns of the table of sites.
CONDITIONS = {
    "r2_before": "none",
    "r2_average": "average",
    "r2_low_variance_25": "low-variance 25%",
    "r2_low_variance_50": "low-variance 50%",
}


@dataclass(frozen=True, eq=False)
class Stage:
    """A site before or after re-referencing, with its candidates' mean responses."""

    site: SiteData
    means: Array
    r2: R2Result


@dataclass(frozen=True, eq=False)
class Assessment:
    """One site's measures, and its ``clean`` Epochs.

    ``used`` is None if the reference is not a set of channels. ``subtracted`` has the average of
    each result's channels, as (n_trials, n_times).
    """

    clean: mne.BaseEpochs
    before: Stage
    after: Stage
    results: dict[str, SiteResult]
    subtracted: dict[str, Array]
    used: list[str] | None
    contamination: ContaminationResult
    row: SiteRow

    @property
    def excluded(self) -> dict[str, str]:
        """Why each channel was no candidate, by the usual rules or by the reference's own."""
        own = {name: why for r in self.results.values() for name, why in r.excluded.items()}
        return own | self.before.site.excluded

    def channel_rows(self, *, crp: bool) -> list[ChannelRow]:
        """Tabulate the channels, with the measures of CRP after re-referencing if asked."""
        site, after = self.before.site, self.after.site
        excluded = self.excluded
        rows = {
            name: ChannelRow(
                site.name,
                name,
                used=None if self.used is None else name in self.used,
                excluded=excluded.get(name),
            )
            for name in site.all_names
            if name in site.ch_names or name in site.excluded
        }
        for result in self.results.values():
            for rank, (name, score) in enumerate(zip(result.order, result.scores), start=1):
                rows[name] = replace(rows[name], rank=rank, score=score)
        if crp:
            baseline = BASELINE if after.times[0] < BASELINE[1] else None
            table = crp_table(after, after.ch_names, (0.009, min(1.0, after.times[-1])), baseline)
            for values in table.to_dict("records"):
                name = values["channel"]
                rows[name] = replace(rows.get(name, ChannelRow(site.name, name)), **values)
        return list(rows.values())


@dataclass(frozen=True, eq=False)
class Inspection:
    """The options by which the sites of one recording are judged."""

    contacts: pd.DataFrame | None = None
    min_rms: float = 0.0
    min_amplitude: float = 0.0

    def contamination(self, prepared: PreparedSite) -> ContaminationResult:
        """Test a site. A reference that makes the test itself has the last word on the floor."""
        verdict = usual_verdict(prepared.checked, prepared.rules.min_rms or self.min_rms)
        return describe(prepared.checked.data, verdict)

    def assess(
        self, reference: BaseReference, prepared: PreparedSite, *, in_place: bool = False
    ) -> Assessment:
        """Re-reference one site with a fitted reference, and measure it before and after.

        ``in_place`` spares a copy. It uses ``prepared`` up, and leaves ``before`` without trials.
        """
        site = prepared.checked.data
        before = _stage(site, prepared)
        results = _site_results(reference, site.name)
        used = None
        if results:
            used = [name for result in results.values() for name in result.channels]
        elif isinstance(reference, CommonReference):
            members = getattr(reference, "channels_", site.ch_names)
            used = [name for name in site.ch_names if name in members]

        contamination = self.contamination(prepared)
        whole, quarter, half = (share_size(share, len(site.ch_names)) for share in (1.0, 0.25, 0.5))
        r2 = r2_at_sizes(prepared.checked.notched, site.good, [whole, quarter, half])
        subtracted = {label: site.average(result.channels) for label, result in results.items()}

        if in_place and type(reference).transform is BaseReference.transform:
            before = replace(before, site=replace(site, data=np.empty((0, 0, 0))))
            with quiet():
                clean = apply_in_place(reference, prepared.epochs)
        else:
            clean = reference.transform(prepared.epochs)
        after = _stage(prepared.after(clean, list(reference.state_.outputs.values())), prepared)
        doubts = [text for result in results.values() for text in result.warnings]
        row = SiteRow(
            site=site.name,
            tissue=site_tissue(site.excluded, self.contacts),
            n_trials=len(site.data),
            n_candidates=len(site.ch_names),
            n_reference=None if used is None else len(used),
            line_freq=site.line_freq,
            r2_before=before.r2.mean,
            r2_after=after.r2.mean,
            r2_average=r2[whole],
            r2_low_variance_25=r2[quarter],
            r2_low_variance_50=r2[half],
            contaminated=contamination.contaminated,
            contamination_p=contamination.p_value,
            contamination_rms=contamination.rms,
            contamination_rms_limit=contamination.rms_limit,
            contamination_reason=contamination.reason,
            method=_joined((result.method for result in results.values()), ", "),
            method_reason=_joined(result.reason for result in results.values()),
            warnings=_joined([*doubts, mixed_warning(site.mixed) if site.mixed else None]),
        )
        return Assessment(clean, before, after, results, subtracted, used, contamination, row)


def _stage(site: SiteData, prepared: PreparedSite) -> Stage:
    site.require(2, "judging a reference")
    means = site.mean()
    return Stage(site, means, site_r2(site, prepared.window, means))


def _site_results(reference: BaseReference, site: str) -> dict[str, SiteResult]:
    """Collect a site's results: one under an empty label, one for each group, or none."""
    parts = reference.estimators_ if isinstance(reference, Grouped) else {"": reference}
    fitted = {str(label): part for label, part in parts.items() if isinstance(part, SiteAverage)}
    if any(site not in part.results_ for part in fitted.values()):
        raise reference.state_.unseen(type(reference).__name__, site)
    return {label: part.results_[site] for label, part in fitted.items()}


def site_tissue(excluded: dict[str, str], contacts: pd.DataFrame | None) -> str | None:
    """Give the tissue of a site's stimulated contacts; "mixed" if it differs between them."""
    stimulated = [name for name, reason in excluded.items() if reason == "stimulated"]
    if contacts is None or not stimulated:
        return None
    layout = Layout(list(contacts.reset_index()["name"]), contacts)
    tissues = {layout.value(name, "tissue") for name in stimulated} - {None}
    return "mixed" if len(tissues) > 1 else next(iter(tissues), None)


def tissue_p(sites: pd.DataFrame) -> float:
    """Test whether the reference's share of the channels depends on the site's tissue.

    This is the one-way ANOVA of Huang et al. (2024), over the tissues with two sites or more.
    """
    share = sites["n_reference"].astype(float) / sites["n_candidates"].astype(float)
    known = share.notna() & sites["tissue"].isin(["gray", "white", "subcortical"])
    groups = [
        values for _, values in share[known].groupby(sites["tissue"][known]) if len(values) > 1
    ]
    if len(groups) < 2 or all(values.nunique() == 1 for values in groups):
        return np.nan
    return float(stats.f_oneway(*groups).pvalue)


def _joined(texts: Iterable[str | None], separator: str = " ") -> str:
    return separator.join(dict.fromkeys(filter(None, texts)))


def comparison_table(sites: pd.DataFrame, label: str) -> pd.DataFrame:
    """Turn the R² columns of a table of sites into a table like that of `compare_references`."""
    columns = {key: name for key, name in CONDITIONS.items() if name != label} | {"r2_after": label}
    wide = (
        sites.reindex(columns=["site", *columns]).dropna(subset="r2_after").rename(columns=columns)
    )
    return wide.melt("site", var_name="reference").assign(measure="r2").astype({"value": float})
