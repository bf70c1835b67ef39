"""What every tested channel's mean holds in fixed periods: N1, N2, its RMS and its area."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mne_carla._checks import check_interval, time_slice, window_slice
from mne_carla._notices import Notice
from mne_carla._parameters import ParameterError
from mne_carla._typing import Array, Window
from mne_carla.algorithms.responses.peaks import largest_peaks
from mne_carla.measures._trials import Trials
from mne_carla.measures.detection import N1_WINDOW, N2_WINDOW


@dataclass(frozen=True)
class Periods:
    """The periods of N1, of N2, and of the RMS and the area, which None makes the tested one."""

    n1: Window = N1_WINDOW
    n2: Window = N2_WINDOW
    area: Window | None = None

    @property
    def chosen(self) -> dict[str, Window]:
        """Those that are not the defaults, by their parameters' names."""
        return {
            f"{name}_window": period
            for name, period in vars(self).items()
            if not np.array_equal(period, getattr(Periods(), name))
        }

    def check(self, times: Array) -> None:
        """Require that the epochs hold the chosen ones, after the pulse."""
        for name, period in self.chosen.items():
            if check_interval(name, period)[0] < 0:
                raise ParameterError.of(name, f"must start after the pulse; got {period!r}.")
            window_slice(times, period, name, 1)


def measure_windows(
    trials: Trials, periods: Periods, responds: Array
) -> tuple[list[dict[str, Any]], list[Notice]]:
    """Give each candidate's columns, and a notice if the next pulse cuts a chosen period short.

    One that ``responds`` has an N1 or N2 only if that stands out, since it will be reported as one.
    """
    area, doubts = periods.area or trials.window, []
    ends = [end for period in (trials.window, *periods.chosen.values()) for end in period]
    ends.append(
        max(trials.window[1], min(max(periods.n1[1], periods.n2[1]), trials.site.times[-1]))
    )
    span = min(ends), max(ends)
    if not np.allclose(span, trials.window):
        trials = Trials(trials.site, span)
        if trials.is_cut_short:
            doubts.append(Notice.of("periods_cut", end=trials.cleaning.next_pulse))
    rows: dict[int, dict[str, Any]] = {}
    for start in np.unique(trials.starts):  # most channels have the same
        own = np.flatnonzero(trials.starts == start)
        columns = _measure(trials, trials.means[own], start, periods, area, responds[own])
        rows |= {k: dict(zip(columns, row)) for k, *row in zip(own, *columns.values())}
    return [rows[k] for k in sorted(rows)], doubts


def _measure(
    trials: Trials, means: Array, start: int, periods: Periods, area: Window, responds: Array
) -> dict[str, Array]:
    """Give the columns of some means, in which the artefact is over at the sample ``start``."""
    after, times = means[:, start:], trials.times[start:]
    spread = means[:, trials.baseline].std(axis=1)
    noise = np.where(responds, spread, np.nan)
    n1, n2 = (largest_peaks(after, times, period, noise) for period in (periods.n1, periods.n2))
    if len(times[late := time_slice(times, *periods.n2)]):
        for k in np.flatnonzero(np.isnan(n2[:, 0]) & ~responds):
            top = late.start + np.abs(after[k, late]).argmax()  # it only rises or falls there
            n2[k] = after[k, top], times[top]
    inside = after[:, time_slice(times, *area)]
    rms, size = np.full((2, len(means)), np.nan)
    if inside.size:
        rms = np.sqrt(np.mean(inside**2, axis=1))
        size = np.abs(inside).sum(axis=1) / trials.site.sfreq
    sizes = {"n1": n1[:, 0], "n2": n2[:, 0], "rms": rms, "area": size}
    return {
        "n1_amplitude": n1[:, 0],
        "n1_latency": n1[:, 1],
        "n2_amplitude": n2[:, 0],
        "n2_latency": n2[:, 1],
        "rms": rms,
        "area": size,
        "baseline_sd": spread,
        **{f"{key}_z": own / np.where(spread > 0, spread, np.nan) for key, own in sizes.items()},
    }
