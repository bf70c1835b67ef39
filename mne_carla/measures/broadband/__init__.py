"""Where a pulse raises the power of high frequencies, and where it then suppresses it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mne_carla._notices import distinct
from mne_carla.core.columns import Column, Columns
from mne_carla.core.defaults import FDR
from mne_carla.measures._base import CHANNEL, Basis, Measure, Result, interval

if TYPE_CHECKING:
    import mne

    from mne_carla.drawing._html import Block
    from mne_carla.io._options import Options
    from mne_carla.measures._results import RunResults
    from mne_carla.measures._site import ReferencedSite

BROADBAND_HZ = (70.0, 170.0)
BROADBAND_BASELINE = (-0.5, -0.1)  # s
BROADBAND_EARLY = (0.03, 0.11)  # s
BROADBAND_LATE = (0.2, 0.5)  # s
COLUMNS: Columns = {
    "channel": CHANNEL,
    "period": Column("string", "early or late; the sidecar's Broadband has their times."),
    "change": Column("float64", "The geometric mean power over that of the baseline.", "dB"),
    "p_value": Column("float64", "The two-sided p-value of a t test on the trials' changes."),
    "p_adjusted": Column("float64", "The same, corrected within the site and period."),
    "significant": Column("boolean", "Whether the power changes; n/a if there is no decision."),
    "n_trials": Column("Int64", "The channel's good trials."),
    "change_low": Column("float64", "The lower end of the change's 95 % interval.", "dB"),
    "change_high": Column("float64", "Its upper end.", "dB"),
    "clipped": Column("boolean", "Whether the amplifier reached its limit in any trial."),
    "reason": Column("string", "Why there is no decision."),
}


@dataclass(frozen=True)
class Broadband(Measure):
    """The table of `compute_broadband`, for an early and a late period."""

    name = "broadband"
    title = "Broadband"
    help = "test for an early rise and a later suppression of induced power"
    tables = {"broadband": COLUMNS}

    broadband_band: Any = interval(BROADBAND_HZ, "its band in Hz")
    broadband_early: Any = interval(BROADBAND_EARLY, "the period of the rise in s")
    broadband_late: Any = interval(BROADBAND_LATE, "the period of the suppression in s")

    @property
    def periods(self) -> dict[str, Any]:
        """The windows by their names in the table."""
        return {"early": self.broadband_early, "late": self.broadband_late}

    def check(self, reader: Options) -> None:
        from mne_carla._checks import check_interval

        check_interval("broadband_band", self.broadband_band)
        self._baseline(self.planned_times(reader))

    def check_signal(self, info: mne.Info) -> None:
        from mne_carla.measures.broadband._compute import check_band

        check_band(self.broadband_band, info, "broadband_band")

    def _baseline(self, times: Any) -> Any:
        from mne_carla.measures.broadband._compute import check_periods

        check_periods(times, self.broadband_early, BROADBAND_BASELINE, "broadband_early")
        return check_periods(times, self.broadband_late, BROADBAND_BASELINE, "broadband_late")

    def compute(self, site: ReferencedSite) -> Result:
        from mne_carla.measures.broadband._compute import SitePower

        ends = [end for period in self.periods.values() for end in period]
        baseline, span = self._baseline(site.after.times), (min(ends), max(ends))
        power = SitePower(site.tested, self.broadband_band, baseline, span)
        rows, doubts = [], []
        for name, period in self.periods.items():
            own = power.rows(site.after.described, period)
            rows += [row | {"period": name} for row in own]
            doubts += power.doubts(period, own)
        return Result({"broadband": rows}, distinct(doubts))

    def section(self, run: RunResults) -> list[Block]:
        from mne_carla.drawing._html import Block
        from mne_carla.measures.broadband._figures import power_matrices, strongest_change

        table = run.table("broadband")
        titled = table.assign(site=table["site"].map(run.title))
        html = power_matrices(titled, self.periods, list(run.condition_columns))
        if run.revisit is not None:
            html += strongest_change(table, run.revisit, self.broadband_band, self._baseline)
        return [Block("Induced power", html)]

    def methods(self, basis: Basis) -> list[str]:
        low, high = self.broadband_band
        early, late = map(basis.period, self.periods.values())
        return [
            f"Induced power (after Huang et al., 2023) was the Hilbert power from {low:g} to "
            f"{high:g} Hz (third-order Butterworth, forward and back), without each trial's fitted "
            f"evoked potential and without {basis.removed}. Its geometric mean {early} and {late} "
            f"was compared with that {basis.period(BROADBAND_BASELINE)}, by a t test over trials "
            f"with a false discovery rate of {100 * FDR:g} % within each site and period."
        ]
