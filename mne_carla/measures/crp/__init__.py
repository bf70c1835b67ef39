"""Each response's duration and size, by canonical response parameterization."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from mne_carla.core.columns import Column, Columns
from mne_carla.core.defaults import BASELINE
from mne_carla.measures._base import Basis, Measure, Result

if TYPE_CHECKING:
    from mne_carla.core.site_data import SiteData

CRP_WINDOW = (0.009, 1.0)  # s
_CHANNELS: Columns = {
    "duration": Column("float64", "The response's duration after re-referencing, by CRP.", "s"),
    "t_value": Column("float64", "The t-statistic of the projections between trials."),
    "p_value": Column("float64", "Its one-sided p-value, which is too small on noise."),
    "amplitude": Column(
        "float64", "The mean weight over the root of the duration in samples.", "V"
    ),
    "explained_variance": Column("float64", "The share of a trial that the response explains."),
    "p_weights": Column("float64", "The p-value of the weights, which is too small on noise."),
    "p_permutation": Column("float64", "The p-value from sign flips, which is right on noise."),
}


@dataclass(frozen=True)
class CRP(Measure):
    """The measures of `compute_crp`, after re-referencing."""

    name = "crp"
    title = "CRP"
    help = "measure each response's duration and size"
    tables = {"sitechannels": _CHANNELS}
    needs_source = False

    def compute(self, after: SiteData) -> Result:
        from mne_carla.measures.crp._compute import crp_table

        baseline = BASELINE if after.times[0] < BASELINE[1] else None
        window = CRP_WINDOW[0], min(CRP_WINDOW[1], after.times[-1])
        table = crp_table(after, after.ch_names, window, baseline)
        return Result({"sitechannels": table.to_dict("records")})

    def methods(self, basis: Basis) -> list[str]:
        text = (
            "Each response's duration and size were found by canonical response parameterization "
            f"(Miller et al., 2023), {basis.period(CRP_WINDOW)}"
        )
        if basis.span[0] < BASELINE[1]:
            text += f", after subtracting each trial's mean before {1e3 * BASELINE[1]:g} ms"
        return [f"{text}."]
