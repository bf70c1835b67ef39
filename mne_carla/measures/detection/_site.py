"""Test and measure the responses to one site."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
from scipy.stats import false_discovery_control

from mne_carla._checks import check_number, time_slice, window_slice
from mne_carla._notices import Notice
from mne_carla._typing import Array, Window
from mne_carla.algorithms.cleaning.artefact import WIDEST
from mne_carla.algorithms.locking import locked_p_values
from mne_carla.algorithms.outliers import TIMES_USUAL
from mne_carla.algorithms.referencing.agreement import MIN_TRIALS
from mne_carla.algorithms.responses.evidence import Evidence
from mne_carla.algorithms.responses.peaks import has_peak, measure_peaks
from mne_carla.core.contacts import Layout
from mne_carla.core.decisions import mark_signal
from mne_carla.core.defaults import FDR, RESPONSE_WINDOW
from mne_carla.core.marks import CLIPPED
from mne_carla.core.site_data import SiteData
from mne_carla.measures._trials import (
    _RESTS,
    FEW_TRIALS,
    NEARLY,
    Trials,
    click_notices,
    unclipped_trials,
)
from mne_carla.measures.detection._binning import Binning
from mne_carla.measures.detection._columns import ResponseRow
from mne_carla.measures.detection._rows import DECAY, TOO_FAST, TOO_SMALL, Grounds
from mne_carla.measures.detection._windows import Periods, measure_windows

MOST = 0.75  # the share of responding channels that puts the reference in doubt
_USUAL_N1 = 0.02  # s; an artefact that lasts longer hides many a first peak
LATEST_START = -0.15  # s; the background's spectrum is learned before the pulse
_ERDETECT_SDS, _ERDETECT_V = 3.4, 50e-6  # its threshold, and the least deviation that it assumes
_RESTLESS_P = 0.001
_SHORTEST_INTERVAL = 0.14  # s between pulses; under 0.12 s, artefacts pass for responses


@dataclass(frozen=True)
class Criteria:
    """The options of `detect_responses` that decide and measure."""

    window: Window = RESPONSE_WINDOW
    alpha: float = FDR
    min_amplitude: float = 0.0
    periods: Periods = field(default_factory=Periods)


@dataclass(frozen=True, eq=False)
class SiteResponses:
    """A row for each channel, the trials that were tested, and notices on what to mistrust.

    ``grounds`` has an entry for each channel of which there is more to say.
    """

    rows: list[ResponseRow]
    trials: Trials
    doubts: list[Notice]
    grounds: dict[str, Grounds]


def can_detect(times: Array, window: Window) -> bool:
    """Tell whether epochs hold enough before the pulse and in the window."""
    inside = time_slice(times, *window)
    early = times[0] <= LATEST_START + (times[1] - times[0]) / 2 and (times < WIDEST[0]).sum() >= 10
    return bool(early and 0 <= window[0] < window[1] and inside.stop - inside.start >= 10)


def check_times(times: Array, window: Window) -> None:
    """Require what `can_detect` asks."""
    window_slice(times, window, min_samples=10)
    if not can_detect(times, window):
        raise ValueError(
            f"Detection needs epochs from {LATEST_START:g} s or earlier, with ten samples before "
            f"{WIDEST[0]:g} s, and a window after the pulse. The epochs start at {times[0]:g} s, "
            f"and the window at {window[0]:g} s."
        )


def check_min_amplitude(value: float) -> None:
    """Require a size in volts; one in microvolts would silently hide every response."""
    check_number("min_amplitude", value, 0, 0.1, closed=True, unit="volts")


def site_responses(
    site: SiteData, names: Sequence[str], layout: Layout, criteria: Criteria
) -> SiteResponses:
    """Give a row for each of ``names``. Those that are not tested get the reason why not."""
    trials, marks = unclipped_trials(site, criteria.window), _marks(site)
    doubts = []
    if trials.site.ch_names and trials.cleaning.interval < _SHORTEST_INTERVAL:
        trials = Trials(site.without(np.ones(len(site.ch_names), bool), TOO_FAST), criteria.window)
        doubts.append(Notice.of("pulses_too_fast", seconds=_SHORTEST_INTERVAL))
    site = trials.site
    clipped = dict(zip(site.all_names, site.clipped.sum(axis=0).tolist()))
    rows, grounds = {}, {name: Grounds(clipped[name]) for name in names if clipped[name]}
    for name in names:
        reason = site.excluded.get(name, "")
        rows[name] = ResponseRow(
            site.name, name, clipped=clipped[name] > 0, reason=reason, signal=marks.get(name)
        )
    if not site.ch_names:
        return SiteResponses(list(rows.values()), trials, doubts, grounds)
    binning, counts = Binning(trials), site.good.sum(axis=0)
    decided = counts >= MIN_TRIALS
    p_values, adjusted, detectable = np.full((3, len(counts)), np.nan)
    local: dict[int, bool] = {}
    contrasts: dict[int, Grounds] = {}
    if decided.any():
        evidence = binning.evidence()
        tested = evidence.without_remains()
        p_values[decided] = tested.p_values()[decided]
        adjusted[decided] = false_discovery_control(p_values[decided])
        found = adjusted <= criteria.alpha
        # This is the p-value that one more response would have needed.
        level = min(criteria.alpha * (found.sum() + 1) / decided.sum(), criteria.alpha, 0.1)
        detectable[decided] = np.maximum(tested.detectable(level), criteria.min_amplitude)[decided]
        local, contrasts = _local(evidence, layout, site.ch_names, decided, found)
    windows, late = measure_windows(trials, criteria.periods, adjusted <= criteria.alpha)
    doubts += late
    for k, name in enumerate(site.ch_names):
        row = replace(
            rows[name],
            **windows[k],
            significant=bool(adjusted[k] <= criteria.alpha) if decided[k] else None,
            p_value=float(p_values[k]),
            p_adjusted=float(adjusted[k]),
            n_trials=int(counts[k]),
            local=local.get(k),
            detectable=float(detectable[k]),
            reason="" if decided[k] else FEW_TRIALS,
        )
        rows[name] = _measured(row, binning, k, criteria)
        n_spikes = int(counts[k] - trials.usable[k].sum())
        if n_spikes or k in contrasts:
            own = contrasts.get(k, Grounds())
            grounds[name] = replace(own, n_clipped=clipped[name], n_spikes=n_spikes)
    responds = np.array([bool(rows[name].significant) for name in site.ch_names])
    doubts += _doubts(trials, responds)
    if missed := [name for name in site.ch_names if _belies_test(rows[name], binning)]:
        rows |= {name: replace(rows[name], obscured=True) for name in missed}
        doubts.append(Notice.of("peak_not_called", names=missed))
    doubts += binning.notices()
    held = [row.channel for row in rows.values() if row.clipped and row.reason in (CLIPPED, "flat")]
    if held and responds.mean() > MOST:
        doubts.append(Notice.of("recovery_in_reference", names=held))
    return SiteResponses(list(rows.values()), trials, doubts, grounds)


def _marks(site: SiteData) -> dict[str, str]:
    """Mark each candidate's response, before any cleaning that a later release may change."""
    if not (window := site.data[..., time_slice(site.times, *RESPONSE_WINDOW)]).size:
        return {}
    channels = zip(site.ch_names, site.rows, site.good.T)
    return {name: mark_signal(window[good, row]) for name, row, good in channels}


def _local(
    evidence: Evidence, layout: Layout, names: list[str], decided: Array, found: Array
) -> tuple[dict[int, bool], dict[int, Grounds]]:
    """Say of each channel with a decision and a neighbour whether a source lies at it, and why."""
    neighbours = layout.neighbours(names) & decided
    # Only neighbours on opposite sides cancel the slope of a field, so others are a last resort.
    flanking = layout.flanking(names, neighbours)
    flanked = np.count_nonzero(flanking, axis=1) > 0
    neighbours[flanked] = flanking[flanked]
    known = decided & neighbours.any(axis=1)
    local, asked = np.zeros(len(known), dtype=bool), np.flatnonzero(known & found)
    grounds = {}
    if len(asked):
        own = evidence.stand_out(asked, neighbours[asked], flanked[asked])
        local[asked] = own.local
        for k, *numbers in zip(asked.tolist(), own.p_values, own.shares, own.least):
            grounds[k] = Grounds(0, 0, tuple(compress(names, neighbours[k])), *numbers)
    return {int(k): bool(local[k]) for k in np.flatnonzero(known)}, grounds


def _measured(row: ResponseRow, binning: Binning, k: int, criteria: Criteria) -> ResponseRow:
    """Add the peaks and the customary rules to the row of a candidate."""
    trials = binning.trials
    start, mean = trials.starts[k], trials.means[k]
    erdetect, ftract = _customary(trials, mean, start)
    row = replace(row, erdetect=erdetect, ftract=ftract)
    if row.significant is False and not (erdetect or ftract):
        return row
    peaks = measure_peaks(trials.by_channel[k, trials.usable[k], start:], trials.times[start:])
    site = trials.site
    late = trials.times[start] > max(_USUAL_N1, trials.window[0] + 1 / site.sfreq)
    clipped = site.clipped[site.good[:, k], site.rows[k]].any()
    # The top of a peak that a bridge cuts off seems to lie at one of its ends.
    reach, times = 1.5 / site.sfreq + _RESTS, (peaks.latency, row.n1_latency or np.nan)
    cut = any(a - reach <= time <= b + reach for a, b in trials.cleaning.clicks for time in times)
    # A click that was left in may be all that the test has found.
    cut |= any(a <= at <= b for a, b in trials.clicks_left for at in (*times, peaks.peak_latency))
    both = zip((peaks.amplitude, row.n1_amplitude or np.nan), times)
    rings = any(binning.hides(k, *peak) for peak in both)
    if row.significant is False:
        rings |= bool(binning.has_tail[k]) or binning.is_too_early(peaks.peak_latency)
    rings |= bool(trials.lopsided[k])
    row = replace(row, **vars(peaks))
    early = _peaks_too_early(row, mean, start, round(reach * site.sfreq))
    row = replace(row, obscured=bool(late or clipped or cut or rings or early))
    if row.significant and binning.is_decay(k):
        return _withdrawn(replace(row, obscured=True), DECAY)
    if row.significant and abs(peaks.peak_amplitude) < criteria.min_amplitude:
        return _withdrawn(row, TOO_SMALL)
    return row


def _peaks_too_early(row: ResponseRow, mean: Array, start: int, lag: int) -> bool:
    """Tell whether a mean starts above its first peak, or falls from an N1 that is not seen."""
    values = [row.n1_amplitude, row.amplitude, row.peak_amplitude, row.baseline_sd]
    n1, first_peak, largest_peak, noise = np.abs(np.array(values, float))
    earlier, height, later = np.abs(mean.take([start - lag, start, start + lag], mode="clip"))
    # What was higher still before may be the artefact's tail, which matters only if it is large.
    share = NEARLY if earlier > height else 1 - NEARLY
    falls = height > max(later + noise, share * largest_peak)
    return bool(height > first_peak or (falls and np.isnan(n1)))


def _belies_test(row: ResponseRow, binning: Binning) -> bool:
    """Tell whether a channel without a call has a large peak that no artefact accounts for.

    The test ignores many shapes, and some responses have one of them.
    """
    values = [row.peak_amplitude, row.peak_latency, row.amplitude_low, row.amplitude_high]
    peak, latency, low, high, detectable = np.array([*values, row.detectable], float)
    large = _ERDETECT_SDS * _ERDETECT_V
    if row.significant is not False or row.reason or not abs(peak) > large:
        return False
    if binning.is_too_early(latency):
        return bool(row.erdetect)
    is_clear = min(abs(low), abs(high)) > large or abs(peak) > TIMES_USUAL * detectable
    return bool(is_clear and low * high > 0 and not row.obscured)


def _withdrawn(row: ResponseRow, reason: str) -> ResponseRow:
    """Take back the call of a channel that has passed the test."""
    local = None if row.local is None else False
    return replace(row, significant=False, local=local, reason=reason)


def _customary(trials: Trials, mean: Array, start: int) -> tuple[bool, bool]:
    """Apply the rules of ERDetect and of F-TRACT to one channel's mean."""
    baseline = mean[trials.baseline]
    mean, spread = mean - baseline.mean(), baseline.std()
    early = slice(start, time_slice(trials.times, None, 0.09).stop)
    erdetect = has_peak(mean, early, _ERDETECT_SDS * max(spread, _ERDETECT_V))
    return erdetect, bool(np.abs(mean[start:]).max() > 5 * spread)


def _doubts(trials: Trials, responds: Array) -> list[Notice]:
    """Say how neighbouring pulses and clicks bear on a site's results."""
    doubts = click_notices([c for c in trials.cleaning.clicks if 0 < c[0] < trials.times[-1]])
    doubts += click_notices(trials.clicks_left, "clicks_left")
    if trials.has_lone_polarity:
        doubts.append(Notice("polarity_alone"))
    elif (trials.lopsided & responds).any():
        doubts.append(Notice("polarities_unequal"))
    if names := list(compress(trials.site.ch_names, trials.responds_in_part & ~responds)):
        doubts.append(Notice.of("responds_in_part", names=names))
    if trials.is_cut_short:
        doubts.append(Notice.of("window_cut", end=trials.cleaning.next_pulse))
    rest = trials.rest
    # A drift of a few percent of a response is no matter, however clear it is.
    sizes = np.abs(trials.means[:, trials.response]).max(axis=1)
    asked = responds & (np.ptp(trials.means[:, rest], axis=1) > 0.05 * sizes)
    if asked.any():
        p_values = locked_p_values(trials.by_channel[asked, :, rest], trials.usable[asked])
        if p_values.min() * asked.sum() < _RESTLESS_P:
            doubts.append(Notice("baseline_restless"))
    return doubts
