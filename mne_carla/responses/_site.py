"""Test and measure the responses to one site."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.stats import false_discovery_control

from mne_carla._checks import check_number, time_slice, window_slice
from mne_carla._typing import Array, Window
from mne_carla.algorithms.flips import smallest_flip_p
from mne_carla.algorithms.peaks import has_peak, measure_peaks
from mne_carla.responses._rows import FEW_TRIALS, TOO_SMALL, ResponseRow
from mne_carla.responses._trials import Trials

ALPHA = 0.05
N_NEIGHBORS = 2
WINDOW = (0.01, 0.3)  # s
_USUAL_N1 = 0.02  # s; an artefact that lasts longer hides many a first peak
LATEST_START = -0.15  # s; the background's spectrum is learned before the pulse


def can_detect(times: Array, window: Window) -> bool:
    """Tell whether epochs hold enough before the pulse and in the window."""
    inside = time_slice(times, *window)
    early = times[0] <= LATEST_START + (times[1] - times[0]) / 2 and (times < -0.05).sum() >= 10
    return bool(early and window[0] >= 0 and inside.stop - inside.start >= 10)


def check_times(times: Array, window: Window) -> None:
    """Require what `can_detect` asks."""
    window_slice(times, window, min_samples=10)
    if not can_detect(times, window):
        raise ValueError(
            f"Detection needs epochs from {LATEST_START:g} s or earlier, with ten samples before "
            f"-0.05 s, and a window after the pulse. The epochs start at {times[0]:g} s, and the "
            f"window at {window[0]:g} s."
        )


def check_min_amplitude(value: float) -> None:
    """Require a size in volts; one in microvolts would silently hide every response."""
    check_number("min_amplitude (in volts)", value, 0, 0.1, closed=True)


def site_responses(
    trials: Trials, names: Sequence[str], alpha: float = ALPHA, min_amplitude: float = 0.0
) -> list[ResponseRow]:
    """Give a row for each of ``names``. Those that are no candidates get the reason why not."""
    site = trials.site
    rows = {
        name: ResponseRow(site.name, name, reason=site.excluded.get(name, "")) for name in names
    }
    if not site.names:
        return list(rows.values())
    counts = site.good.sum(axis=0)
    decided = np.array([smallest_flip_p(count) <= max(alpha, ALPHA) for count in counts])
    p_values, adjusted = np.full((2, len(counts)), np.nan)
    if decided.any():
        p_values[decided] = trials.test()[decided]
        adjusted[decided] = false_discovery_control(p_values[decided])
    for k, name in enumerate(site.names):
        erdetect, ftract = _customary(trials, trials.means[k], start := trials.starts[k])
        row = ResponseRow(
            site.name,
            name,
            significant=bool(adjusted[k] <= alpha) if decided[k] else None,
            p_value=float(p_values[k]),
            p_adjusted=float(adjusted[k]),
            n_trials=int(counts[k]),
            erdetect=erdetect,
            ftract=ftract,
            reason="" if decided[k] else FEW_TRIALS,
        )
        if row.significant or erdetect or ftract or not decided[k]:
            peaks = measure_peaks(trials.signals[k, trials.calm[k], start:], trials.times[start:])
            late = trials.times[start] > max(_USUAL_N1, trials.window[0] + 1 / site.sfreq)
            obscured = late or abs(trials.means[k, start]) > abs(peaks.amplitude)
            row = replace(row, **vars(peaks), obscured=bool(obscured))
            if row.significant and abs(peaks.peak_amplitude) < min_amplitude:
                row = replace(row, significant=False, reason=TOO_SMALL)
        rows[name] = row
    return list(rows.values())


def _customary(trials: Trials, mean: Array, start: int) -> tuple[bool, bool]:
    """Apply the rules of ERDetect and of F-TRACT to one channel's mean."""
    baseline = mean[trials.before]
    mean, spread = mean - baseline.mean(), baseline.std()
    early = slice(start, time_slice(trials.times, None, 0.09).stop)
    return (
        has_peak(mean, early, 3.4 * max(spread, 50e-6)),
        bool(np.abs(mean[start:]).max() > 5 * spread),
    )
