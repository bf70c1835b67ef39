"""What reports and batch tables say about one site under one reference."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla._typing import Array, Window
from mne_carla.algorithms.optimum import share_size
from mne_carla.analysis.site import SiteAnalysis
from mne_carla.analysis.verdict import judge
from mne_carla.contacts import Layout
from mne_carla.quality._contamination import ContaminationResult, describe
from mne_carla.quality._dependence import R2Result, r2_at_sizes, site_r2
from mne_carla.reference._base import BaseReference
from mne_carla.reference._common import CommonReference
from mne_carla.reference._per_site import SiteResult
from mne_carla.sites import SiteData, iter_sites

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
    """One site's measures. ``used`` is None if the reference is not a set of channels."""

    before: Stage
    after: Stage
    results: dict[str, SiteResult]
    used: list[str] | None
    contamination: ContaminationResult
    window: Window
    row: dict[str, Any]


def site_results(reference: Any, site: str) -> dict[str, SiteResult]:
    """Collect a site's results: one under an empty label, one for each group, or none."""
    parts = getattr(reference, "estimators_", {"": reference})
    fitted = {str(label): part for label, part in parts.items() if hasattr(part, "results_")}
    if any(site not in part.results_ for part in fitted.values()):
        raise reference._unseen(site)
    return {label: part.results_[site] for label, part in fitted.items()}


def site_tissue(excluded: dict[str, str], contacts: pd.DataFrame | None) -> str | None:
    """Give the tissue of a site's stimulated contacts; "mixed" if it differs between them."""
    stimulated = [name for name, reason in excluded.items() if reason == "stimulated"]
    if contacts is None or not stimulated:
        return None
    layout = Layout(list(contacts.reset_index()["name"]), contacts)
    tissues = {layout.value(name, "tissue") for name in stimulated} - {None}
    return "mixed" if len(tissues) > 1 else next(iter(tissues), None)


def judged_site(
    reference: BaseReference, epochs: mne.BaseEpochs, picks: Any = None, line_freq: Any = "auto"
) -> tuple[SiteData, Window]:
    """Load one site with the reference's own rules where it has them, and give its window."""
    inner = getattr(reference, "reference", reference)
    by, window = reference._site_rules()
    window = window or (0.01, min(0.3, epochs.tmax))
    (site,) = iter_sites(
        epochs,
        picks=picks or reference.picks,
        by=by,
        contacts=reference.contacts,
        n_neighbors=inner.n_neighbors if isinstance(inner, CommonReference) else 2,
        window=window,
    )
    site.require(2, "judging a reference")
    if line_freq == "auto":
        line_freq = getattr(inner, "line_freq", "auto")
        # The checks need the mains out, but must agree with a reference that makes them itself.
        line_freq = line_freq if hasattr(inner, "min_rms") else line_freq or "auto"
    return site.with_line_freq(line_freq), window


def judge_contamination(
    reference: BaseReference, site: SiteData, window: Window, min_rms: float
) -> ContaminationResult:
    """Test a site. A reference that makes the test itself has the last word on the floor."""
    min_rms = getattr(reference, "min_rms", 0.0) or min_rms
    return describe(site, judge(SiteAnalysis(site, window), min_rms=min_rms))


def assess_site(
    reference: BaseReference,
    recorded: mne.BaseEpochs,
    clean: mne.BaseEpochs,
    contacts: pd.DataFrame | None = None,
    min_rms: float = 0.0,
) -> Assessment:
    """Measure one site's loaded Epochs, as recorded and as a fitted reference left them."""
    site, window = judged_site(reference, recorded)
    picks = list(reference._outputs().values())
    stages = []
    for data in (site, judged_site(reference, clean, picks, site.line_freq)[0]):
        means = data.mean()
        stages.append(Stage(data, means, site_r2(data, window, means)))
    before, after = stages
    results = site_results(reference, site.name)
    used = None
    if results:
        used = [name for result in results.values() for name in result.channels]
    elif isinstance(reference, CommonReference):
        used = [name for name in site.names if name in getattr(reference, "channels_", site.names)]

    signals = site.notched(window)
    contamination = judge_contamination(reference, site, window, min_rms)
    sizes = [share_size(share, len(site.names)) for share in (1.0, 0.25, 0.5)]
    r2 = r2_at_sizes(signals, site.good, sizes)
    row = {
        "site": site.name,
        "tissue": site_tissue(site.excluded, contacts),
        "n_trials": len(site.data),
        "n_candidates": len(site.names),
        "n_reference": np.nan if used is None else len(used),
        "line_freq": site.line_freq,
        **dict(zip(CONDITIONS, [before.r2.mean, *(r2[size] for size in sizes)])),
        "r2_after": after.r2.mean,
        "contaminated": contamination.contaminated,
        "contamination_p": contamination.p_value,
        "contamination_rms": contamination.rms,
        "contamination_reason": contamination.reason,
        "method": _joined((result.method for result in results.values()), ", "),
        "method_reason": _joined(result.reason for result in results.values()),
        "warnings": _joined(text for result in results.values() for text in result.warnings),
    }
    return Assessment(before, after, results, used, contamination, window, row)


def _joined(texts: Iterable[str | None], separator: str = " ") -> str:
    return separator.join(dict.fromkeys(filter(None, texts)))


def comparison_table(sites: pd.DataFrame, label: str) -> pd.DataFrame:
    """Turn the R² columns of a table of sites into a table like that of `compare_references`."""
    columns = {key: name for key, name in CONDITIONS.items() if name != label} | {"r2_after": label}
    wide = (
        sites.reindex(columns=["site", *columns]).dropna(subset="r2_after").rename(columns=columns)
    )
    return wide.melt("site", var_name="reference").assign(measure="r2").astype({"value": float})
