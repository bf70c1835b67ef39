"""Tell which transients are stimulation. Pulses come in series that look alike.

`find_stimuli` lists the stages, and they are defined in that order. After a change, run
``python -m tests.benchmarks.pulses accuracy stages``, which also tells what each stage is worth.
"""

import bisect
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from statistics import median

import numpy as np
from scipy.special import chdtr

from mne_carla._typing import Array
from mne_carla.algorithms.pulses.patterns import group_alike, has_similar_size, onsets, samples_of
from mne_carla.algorithms.pulses.stimuli import (
    FASTEST_PULSES,
    Stimulus,
    gather_trains,
    without_lone_doubles,
)
from mne_carla.algorithms.pulses.transients import (
    FAINT_SIZE_SD,
    PULSE_SHARPNESS,
    SERIES_SHARPNESS,
    SIMILAR_COSINE,
    Transient,
    is_ringing,
)

_MIN_SERIES = 3  # events
_MIN_RHYTHM = 5  # events that can show a rhythm
_MIN_PERIOD_S = 0.4  # the brain has even rhythms of its own that are faster
_MAX_PERIOD_S = 10.0
_RESPONSE_S = 0.45  # after a pulse, in which a sharp event may be its response
_RECOVERY_S = 0.95  # after a pulse, in which an amplifier may leave saturation
_MAX_SQUARE_S = 0.1  # between two edges of a square artefact
_MAX_EDGES = 3  # those of a biphasic pulse; more are a train of alternating polarity
_SEIZURE_REACH_S = 1.5  # to either side of a discharge
_MIN_DISCHARGES = 4  # blunt ones within that reach; pulses at 1 Hz give at most three
_PAUSE_INTERVALS = 3.0  # a longer gap is more than a pulse or two that went unseen
_PAIR_INTERVALS = 0.15  # closer events are one pair
_EVENNESS_ALPHA = 1e-3  # how often events at random may pass for even
_MAX_UNEVENNESS = 0.1  # as of intervals that are drawn from 1 to 5 s; runs of spikes vary more
_BY_TIME = attrgetter("sample")

Series = list[Transient]  # in order of time


@dataclass(frozen=True)
class Findings:
    """The pulses and trains, and the samples of the series that have only their rhythm for them.

    Those that were ``recovered`` are among the stimuli, and those that were ``missed`` are not.
    """

    stimuli: list[Stimulus]
    recovered: list[Array]
    missed: list[Array]


def find_stimuli(
    events: Sequence[Transient], sfreq: float, noted: Sequence[range], breaks: Sequence[range]
) -> Findings:
    """Pick the pulses and trains.

    ``noted`` are the samples in which notes tell of stimulation. ``breaks`` are the gaps and joins,
    across which no rhythm holds.
    """
    cuts = sorted(cut.start for cut in breaks)
    # 1. Leave one event for each artefact.
    events = _join_edges(events, sfreq)
    events = _without_ringing(events, sfreq)
    # 2. Group the events by pattern, and take the series that are clearly stimulation.
    series = group_alike([e for e in events if e.sharpness >= SERIES_SHARPNESS], sfreq)
    series = _without_seizures(series, events, sfreq)
    series = _without_echoes(series, sfreq)
    clear = [_without_off_beat(s, sfreq, cuts) for s in series if _is_stimulation(s, sfreq)]
    pulses = _merge(*clear)
    # 3. Add the events for which those pulses or a note speak.
    pulses = _merge(pulses, _lone_pulses(series, pulses, sfreq, noted))
    recovered, missed = _faint_series(events, pulses, sfreq, noted)
    recovered = [_without_off_beat(run, sfreq, cuts) for run in recovered]
    pulses = _merge(pulses, *recovered)
    pulses = _merge(pulses, _masked_pulses(events, pulses, sfreq))
    # 4. Time the pulses, and gather the fast ones. No train runs across a break.
    pulses = _without_close_rivals(pulses, sfreq)
    timed = map(Stimulus, onsets(pulses), pulses)
    parts = itertools.groupby(timed, lambda item: bisect.bisect(cuts, item.sample))
    stimuli = [item for _, part in parts for item in gather_trains(list(part), sfreq)]
    stimuli = without_lone_doubles(stimuli)
    return Findings(stimuli, list(map(samples_of, recovered)), list(map(samples_of, missed)))


def _join_edges(events: Sequence[Transient], sfreq: float) -> Series:
    """Keep only the first edge of each square artefact, which then is no step."""
    chains: list[Series] = []
    for event in events:
        if chains and _is_return_edge(event, chains[-1][-1], sfreq):
            chains[-1].append(event)
        else:
            chains.append([event])
    out = []
    for chain in chains:
        if 1 < len(chain) <= _MAX_EDGES:
            size = max(edge.size for edge in chain)
            sharpness = max(edge.sharpness for edge in chain)
            # Zeros are a dropout or blanking. As steps, they count only in a strict rhythm.
            step = chain[0].zeroed
            chain = [replace(chain[0], size=size, sharpness=sharpness, step=step, ringing_lags=())]
        out += chain
    return out


def _is_return_edge(event: Transient, before: Transient, sfreq: float) -> bool:
    """Return True if an edge undoes the one before. The second pulse of a pair repeats it."""
    lag = event.sample - before.sample
    if lag > _MAX_SQUARE_S * sfreq:
        return False
    middle = len(event.wave) // 2
    rise = before.wave[middle + min((lag + 1) // 2, middle)] - before.wave[0]
    fall = event.wave[-1] - event.wave[middle - min(lag // 2, middle)]
    if abs(rise) < 0.4 * np.ptp(before.wave) or abs(fall) < 0.4 * np.ptp(event.wave):
        return False  # the signals came back by themselves
    up = rise * before.pattern.astype(float)
    down = fall * event.pattern.astype(float)
    sizes = np.linalg.norm([up, down], axis=1)
    return bool(up @ down < -SIMILAR_COSINE * sizes.prod() and sizes.max() < 3 * sizes.min())


def _without_ringing(events: Sequence[Transient], sfreq: float) -> Series:
    """Drop what rings from one stretch into the next, and small sharp responses to a pulse."""
    samples = samples_of(events)
    sizes = np.array([event.size for event in events])
    keep = np.ones(len(events), dtype=bool)
    for k in np.argsort(-sizes, kind="stable"):
        if keep[k] and events[k].sharpness >= PULSE_SHARPNESS:
            near = _between(samples, samples[k] - sfreq, samples[k] + sfreq)
            lags = samples[near] - samples[k]
            keep[near] &= ~is_ringing(np.abs(lags), sizes[near] / sizes[k], sfreq)
            if not events[k].step:
                keep[near] &= (
                    (lags <= 0) | (lags > _RESPONSE_S * sfreq) | (sizes[near] > sizes[k] / 5)
                )
            keep[k] = True
    return list(itertools.compress(events, keep))


def _without_seizures(series: list[Series], events: Series, sfreq: float) -> list[Series]:
    """Drop the series that are only the sharpest discharges of a seizure.

    A stimulator repeats one waveform. Discharges vary, so the sharp ones lie among blunt ones of
    the same pattern. A strict rhythm is a stimulator's, however blunt.
    """
    blunt = [event for event in events if event.sharpness < PULSE_SHARPNESS]
    samples = samples_of(blunt)
    reach = _SEIZURE_REACH_S * sfreq

    def is_discharge(event: Transient) -> bool:
        near = blunt[_between(samples, event.sample - reach, event.sample + reach)]
        alike = [e for e in near if e.resembles(event) and has_similar_size([e], event)]
        return len(alike) >= _MIN_DISCHARGES

    return [
        group
        for group in series
        if _strict_period(samples_of(group)) or sum(map(is_discharge, group)) <= len(group) / 2
    ]


def _without_echoes(series: list[Series], sfreq: float) -> list[Series]:
    """Drop the series that follow a larger or wider one: responses, and amplifiers that recover."""
    causes = [e for e in _merge(*series) if e.sharpness >= PULSE_SHARPNESS and not e.step]
    samples = samples_of(causes)

    def is_echo(event: Transient, group: Series) -> bool:
        for cause in causes[_between(samples, event.sample - _RECOVERY_S * sfreq, event.sample)]:
            soon = event.sample - cause.sample < _RESPONSE_S * sfreq
            stronger = cause.size > 3 * event.size or (soon and cause.spread > event.spread)
            if stronger and cause not in group:
                return True
        return False

    return [group for group in series if sum(is_echo(e, group) for e in group) <= 0.6 * len(group)]


def _is_stimulation(group: Series, sfreq: float) -> bool:
    """Return True for a series that is sharp and large, or keeps a strict rhythm."""
    if len(group) < _MIN_SERIES:
        return False
    intervals = np.diff(samples_of(group))
    fast = intervals[intervals < sfreq / FASTEST_PULSES]
    dense = len(fast) > 0.3 * len(group)
    if dense and np.mean(np.abs(fast - np.median(fast)) <= 1.5 + 0.05 * fast) < 0.6:
        return False  # too dense for pulses and too uneven for a train: muscle, or a faulty input
    period = _strict_period(samples_of(group)) or np.nan
    steady = len(group) >= _MIN_RHYTHM and _MIN_PERIOD_S <= period / sfreq <= _MAX_PERIOD_S
    sharp = median(event.sharpness for event in group) >= PULSE_SHARPNESS
    if group[0].step or median(event.spread for event in group) < min(3, len(group[0].pattern)):
        return steady and sharp  # else a relay, or a loose contact
    return steady or (sharp and median(event.size for event in group) > FAINT_SIZE_SD)


def _without_off_beat(group: Series, sfreq: float, cuts: list[int]) -> Series:
    """Drop from a strictly rhythmic series what is off its beat, such as the clicks of a relay."""
    samples = samples_of(group)
    period = _strict_period(samples)
    if period is None or period < sfreq / FASTEST_PULSES:
        return group
    parts = np.searchsorted(cuts, samples, side="right")

    def fits(k: int) -> bool:
        alone = np.sum(parts == parts[k]) == 1  # between breaks, so it has no beat to keep
        return alone or any(
            _on_beat(samples[k] - s, period) for s in samples[max(k - 3, 0) : k + 4]
        )

    out = []
    for fit, indices in itertools.groupby(range(len(group)), fits):
        run = [group[k] for k in indices]
        if fit or len(run) >= _MIN_SERIES:  # several in a row are pulses in another rhythm
            out += run
    return out


def _lone_pulses(
    series: list[Series], pulses: Series, sfreq: float, noted: Sequence[range]
) -> Series:
    """Pick the clear events in no series that a rhythm, their number or a note shows as pulses."""
    lone = [
        event
        for event in _merge(*(group for group in series if len(group) < _MIN_SERIES))
        if event.size > FAINT_SIZE_SD and event.sharpness >= PULSE_SHARPNESS
        if not event.step and event.spread >= min(4, len(event.pattern))
    ]
    samples = samples_of(lone)
    every = samples_of(_merge(pulses, lone))
    unused_notes = _spans_without(pulses, noted)
    # Lone events form a run until a known pulse or a long pause comes between them.
    runs = np.searchsorted(samples_of(pulses), samples)
    runs += np.cumsum(np.diff(samples, prepend=0) > _MAX_PERIOD_S * sfreq)
    out = []
    for event, run_length in zip(lone, np.bincount(runs)[runs]):
        k = int(np.searchsorted(every, event.sample))
        near = every[max(k - 4, 0) : k + 5]
        if period := _strict_period(near):
            fits = any(_on_beat(event.sample - sample, period) for sample in near)
        else:
            fits = run_length >= _MIN_RHYTHM
        if fits or any(event.sample in span for span in unused_notes):
            out.append(event)
    return out


def _faint_series(
    events: Series, pulses: Series, sfreq: float, noted: Sequence[range]
) -> tuple[list[Series], list[Series]]:
    """Give the evenly spaced series that are taken as pulses, and those that get only a warning.

    One is taken if it is sharp, and has the pace of known pulses or a note of its own.
    """
    known = samples_of(pulses)
    paces = [pace(known[part]) for part in _split_at_pauses(known)]
    unused_notes = _spans_without(pulses, noted)
    recovered: list[Series] = []
    missed: list[Series] = []
    for run in _even_runs(events, known, sfreq):
        samples = samples_of(run)
        sharp = median(event.sharpness for event in run) >= PULSE_SHARPNESS
        same_pace = any(0.8 < pace(samples) / other < 1.25 for other in paces)
        has_note = any(sum(e.sample in span for e in run) > len(run) / 2 for span in unused_notes)
        if sharp and (same_pace or has_note):
            recovered.append([event for event in run if not _is_relay(event, run)])
        else:
            missed.append(run)
    return recovered, missed


def _even_runs(events: Series, known: Array, sfreq: float) -> list[Series]:
    """List the evenly spaced runs of like events, away from the pulses at the samples ``known``."""
    spans = samples_of(events)[:, None] + np.array([-_RESPONSE_S, 1 / FASTEST_PULSES]) * sfreq
    near = np.diff(np.searchsorted(known, spans)).ravel() > 0
    series = group_alike(list(itertools.compress(events, ~near)), sfreq, steps_apart=False)
    runs = [group[part] for group in series for part in _split_at_pauses(samples_of(group))]
    out = []
    for run in sorted(runs, key=lambda run: run[0].sample):
        # A run that goes on through pulses is their response, the relay, or the heart.
        overlap = np.sum((known > run[0].sample) & (known < run[-1].sample))
        if overlap < _MIN_SERIES and pace(samples_of(run)) >= _MIN_PERIOD_S * sfreq:
            out.append(run)
            known = np.append(known, samples_of(run))
    return out


def _is_relay(event: Transient, pulses: Series) -> bool:
    """Return True for a step, unless it has the size and slow recovery of like pulses."""
    if not event.step:
        return False
    alike = [pulse for pulse in pulses if pulse is not event and event.resembles(pulse)]
    if not alike or not has_similar_size(alike, event, factor=2.5):
        return True
    return event.recovery <= 0.5 * min(pulse.recovery for pulse in alike)


def _masked_pulses(events: Series, pulses: Series, sfreq: float) -> Series:
    """Find the pulses that a spike has blunted or changed, in the gaps that the others leave."""
    if len(pulses) < _MIN_SERIES:
        return []
    samples = samples_of(pulses)
    found: list[tuple[float, Transient]] = []
    for event in events:
        k = int(np.searchsorted(samples, event.sample))
        around = slice(max(k - 4, 0), k + 4)
        gaps = np.abs(samples[around] - event.sample)
        gap = gaps.min()
        nearest = pulses[around][int(gaps.argmin())]
        match = event.match(nearest)
        if gap < sfreq / FASTEST_PULSES or match < 0.3:
            continue
        intervals = sorted(np.diff(samples[around]).tolist())
        if not 0.5 * intervals[len(intervals) // 4] < gap < 2 * median(intervals):
            continue
        in_block = 0 < k < len(pulses) and pulses[k].resembles(pulses[k - 1])
        in_block = in_block and samples[k] - samples[k - 1] < _PAUSE_INTERVALS * median(intervals)
        if period := _strict_period(samples[around]):
            fits = _on_beat(gap, period)
        elif min(event.size, nearest.size) > FAINT_SIZE_SD:
            fits = match > SIMILAR_COSINE
        else:  # much of a faint pattern is noise, so that a heartbeat or a spike can match it
            fits = match > SIMILAR_COSINE and in_block and event.sharpness >= SERIES_SHARPNESS
        if not fits or not has_similar_size(pulses[around], event, factor=20):
            continue
        if not in_block and _is_relay(event, pulses[around]):
            continue
        if not found or event.sample - found[-1][1].sample > _RESPONSE_S * sfreq:
            found.append((match, event))
        elif match > found[-1][0]:  # a pulse and its response compete for one gap
            found[-1] = (match, event)
    return [event for _, event in found]


def _without_close_rivals(events: Series, sfreq: float) -> Series:
    """Of two close events that differ, and so are no pair or train, keep the sharper."""
    out = events[:1]
    for event in events[1:]:
        lag = (event.sample - out[-1].sample) / sfreq
        blunt_tail = lag < 0.01 and event.sharpness < PULSE_SHARPNESS
        if lag < 1 / FASTEST_PULSES and (blunt_tail or not event.resembles(out[-1])):
            out[-1] = max(out[-1], event, key=lambda item: item.sharpness)
        else:
            out.append(event)
    return out


def _merge(*series: Series) -> Series:
    return sorted(itertools.chain(*series), key=_BY_TIME)


def _between(samples: Array, start: float, stop: float) -> slice:
    return slice(*np.searchsorted(samples, [start, stop]))


def _spans_without(pulses: Series, spans: Sequence[range]) -> list[range]:
    samples = samples_of(pulses)
    return [span for span in spans if not samples[_between(samples, span.start, span.stop)].size]


def _strict_period(samples: Array) -> float | None:
    """Give the interval of events that keep a strict rhythm, in samples."""
    intervals = np.diff(samples)
    if len(intervals) < 3:
        return None
    period = float(median(intervals.tolist()))
    return period if np.mean(np.abs(intervals - period) <= 2 + 0.002 * period) >= 0.6 else None


def _on_beat(lag: float, period: float) -> bool:
    """Return True for a lag that is a few whole periods."""
    count = round(abs(lag) / period)
    return 0 < count <= 4 and abs(abs(lag) - count * period) <= 2 + 0.004 * abs(lag)


def _intervals(samples: Array) -> Array:
    """Give the intervals of sorted samples, with each pair counted as its first."""
    intervals = np.diff(samples)
    apart = intervals > _PAIR_INTERVALS * np.quantile(intervals, 0.75)
    return np.diff(samples[np.append(True, apart)])


def _split_at_pauses(samples: Array) -> list[slice]:
    """Cut sorted samples where they pause."""
    if len(samples) < _MIN_SERIES:
        return [slice(len(samples))]
    cuts = np.flatnonzero(np.diff(samples) > _PAUSE_INTERVALS * np.median(_intervals(samples))) + 1
    return [slice(a, b) for a, b in zip([0, *cuts], [*cuts, len(samples)])]


def pace(samples: Array) -> float:
    """Give the mean interval of events or pairs that are spaced too evenly for chance; else NaN.

    This is Bartlett's test that intervals are exponential, so it allows for jitter. It compares
    the log of their mean with the mean of their logs.
    """
    if len(samples) < _MIN_RHYTHM:
        return np.nan
    intervals = _intervals(samples)
    count = len(intervals)
    if count + 1 < _MIN_RHYTHM:
        return np.nan
    unevenness = max(np.log(intervals.mean()) - np.log(intervals).mean(), 0.0)
    chance = chdtr(count - 1, 2 * count * unevenness / (1 + (count + 1) / (6 * count)))
    even = unevenness < _MAX_UNEVENNESS and chance < _EVENNESS_ALPHA
    return float(intervals.mean()) if even else np.nan
