"""Tell which sharp events are stimulation. Pulses come in series that look alike."""

import bisect
import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from statistics import median

import numpy as np
from scipy.special import chdtr

from mne_carla._typing import Array
from mne_carla.algorithms.pulses.patterns import (
    BRISK,
    RESPONSE,
    SHORTEST,
    group_alike,
    of_a_size,
    onsets,
    samples_of,
)
from mne_carla.algorithms.pulses.stimuli import (
    FASTEST_PULSES,
    Stimulus,
    gather_trains,
    without_lone_doubles,
)
from mne_carla.algorithms.pulses.transients import DOUBTFUL, FAINT, SHARP, Transient, rings

_PAUSE = 3.0  # usual intervals; a longer one is more than a pulse or two that went unseen
_TOGETHER = 0.15  # usual intervals; events nearer than this are on one beat
_BY_CHANCE = 1e-3  # how often events at random may pass for even
_MOST_UNEVEN = 0.1  # as of intervals that are drawn from 1 to 5 s; runs of spikes vary more
_LONGEST = 0.1  # s between two edges
_MOST_EDGES = 3  # those of a biphasic pulse; more are a train of alternating polarity
_SEIZURE_REACH_S = 1.5
_MIN_DISCHARGES = 4
_BY_TIME = attrgetter("sample")


def _strict_period(samples: Array) -> float | None:
    """Give the interval of events that keep a strict rhythm, in samples."""
    intervals = np.diff(samples)
    if len(intervals) < 3:
        return None
    period = float(median(intervals.tolist()))
    return period if np.mean(np.abs(intervals - period) <= 2 + 0.002 * period) >= 0.6 else None


def _on_beat(lag: float, period: float) -> bool:
    """Tell a lag that is a few whole periods."""
    count = round(abs(lag) / period)
    return 0 < count <= 4 and abs(abs(lag) - count * period) <= 2 + 0.004 * abs(lag)


def _beats(samples: Array) -> Array:
    """Of sorted samples that come in pairs, keep the first of each."""
    intervals = np.diff(samples)
    if not len(intervals):
        return samples
    return samples[np.append(True, intervals > _TOGETHER * np.quantile(intervals, 0.75))]


def _split_at_pauses(samples: Array) -> list[slice]:
    """Cut sorted samples where they pause."""
    if len(samples) < 3:
        return [slice(len(samples))]
    cuts = np.flatnonzero(np.diff(samples) > _PAUSE * np.median(np.diff(_beats(samples)))) + 1
    return [slice(a, b) for a, b in zip([0, *cuts], [*cuts, len(samples)])]


def pace(samples: Array) -> float:
    """Give the mean interval of events that are evenly spaced, alone or in pairs; else NaN."""
    firsts = _beats(samples)
    return float(np.diff(firsts).mean()) if _is_even(firsts) else np.nan


def _is_even(samples: Array) -> bool:
    """Tell events that are spaced too evenly to come at random, with or without jitter.

    This is Bartlett's test that intervals are exponential. It compares the log of their mean with
    the mean of their logs. One interval in ten may be cut short by a stray event.
    """
    if len(samples) < 5:
        return False
    intervals = np.sort(np.diff(samples)).astype(float)
    intervals = intervals[np.sum(intervals[: len(intervals) // 10] < 0.4 * intervals.mean()) :]
    count = len(intervals)
    unevenness = max(np.log(intervals.mean()) - np.log(intervals).mean(), 0.0)
    chance = chdtr(count - 1, 2 * count * unevenness / (1 + (count + 1) / (6 * count)))
    return bool(unevenness < _MOST_UNEVEN and chance < _BY_CHANCE)


def _join_edges(events: Sequence[Transient], sfreq: float) -> list[Transient]:
    """Keep only the first edge of each square artefact, and take it as one that comes back."""
    chains: list[list[Transient]] = []
    for event in events:
        if chains and _undoes(event, chains[-1][-1], sfreq):
            chains[-1].append(event)
        else:
            chains.append([event])
    out = []
    for chain in chains:
        if 1 < len(chain) <= _MOST_EDGES:
            size, sharpness = max(e.size for e in chain), max(e.sharpness for e in chain)
            # Zeros are a dropout or blanking. As steps, they count only in a strict rhythm.
            step = chain[0].zeroed
            chain = [replace(chain[0], size=size, sharpness=sharpness, step=step, lesser=())]
        out += chain
    return out


def _undoes(event: Transient, before: Transient, sfreq: float) -> bool:
    """Tell an edge that takes the signals back from where the one before has left them.

    Between the two pulses of a pair the signals come back by themselves, and the second pulse then
    moves them the same way as the first.
    """
    lag = event.sample - before.sample
    if lag > _LONGEST * sfreq:
        return False
    middle = len(event.wave) // 2
    between = min((lag + 1) // 2, middle)
    rise = before.wave[middle + between] - before.wave[0]
    fall = event.wave[-1] - event.wave[middle - min(lag // 2, middle)]
    if abs(rise) < 0.4 * np.ptp(before.wave) or abs(fall) < 0.4 * np.ptp(event.wave):
        return False
    up, down = rise * before.pattern.astype(float), fall * event.pattern.astype(float)
    sizes = np.linalg.norm([up, down], axis=1)
    return bool(up @ down < -0.7 * sizes.prod() and sizes.max() < 3 * sizes.min())


def _even_runs(
    events: list[Transient], kept: list[Transient], sfreq: float
) -> list[list[Transient]]:
    """List the runs of like events that are evenly spaced, where no pulses have been taken.

    A run that goes on through pulses is their response, the relay, or the heart.
    """
    sure = samples_of(kept)
    spans = samples_of(events)[:, None] + np.array([-RESPONSE, 1 / FASTEST_PULSES]) * sfreq
    near = np.diff(np.searchsorted(sure, spans)).ravel() > 0
    series = group_alike(list(itertools.compress(events, ~near)), sfreq, steps_apart=False)
    runs = [group[part] for group in series for part in _split_at_pauses(samples_of(group))]
    out: list[list[Transient]] = []
    for run in sorted(runs, key=lambda run: run[0].sample):
        samples = samples_of(run)
        if not pace(samples) >= BRISK * sfreq:
            continue
        others = np.concatenate([sure, *map(samples_of, out)])
        if np.sum((others > samples[0]) & (others < samples[-1])) < SHORTEST:
            out.append(run)
    return out


def _is_of_the_session(run: list[Transient], kept: list[Transient], noted: Sequence[range]) -> bool:
    """Tell an even run that is sharp, and has the pace of the sure pulses or a note of its own."""
    if median(event.sharpness for event in run) < SHARP:
        return False
    samples, sure = samples_of(run), samples_of(kept)
    if any(0.8 < pace(samples) / pace(sure[part]) < 1.25 for part in _split_at_pauses(sure)):
        return True
    return any(
        2 * np.ptp(np.searchsorted(samples, [span.start, span.stop])) > len(samples)
        and np.ptp(np.searchsorted(sure, [span.start, span.stop])) == 0
        for span in noted
    )


def _is_relay(event: Transient, pulses: Sequence[Transient]) -> bool:
    """Tell a step from a pulse with a long tail, which comes back about as far as others do."""
    if not event.step:
        return False
    pulses = [pulse for pulse in pulses if pulse is not event and event.match(pulse) > 0.7]
    if not pulses:
        return True
    tail = median(abs(pulse.wave[-1]) / np.abs(pulse.wave).max() for pulse in pulses)
    comes_back = event.recovery > 0.5 * min(pulse.recovery for pulse in pulses)
    return not (tail > 0.25 and comes_back and of_a_size(pulses, event, 2.5))


def _without_strays(run: list[Transient]) -> list[Transient]:
    """Drop from an even run the relay, and the less typical of two events that crowd each other."""
    usual = pace(samples_of(run))
    run = [event for event in run if not _is_relay(event, run)]
    crowded = [(a, b) for a, b in itertools.pairwise(run) if b.sample - a.sample < 0.4 * usual]
    if 4 * len(crowded) > len(run):
        return run  # these are paired pulses
    strays = [min(two, key=lambda event: median(map(event.match, run))) for two in crowded]
    return [event for event in run if event not in strays]


def hidden(events: list[Transient], kept: list[Transient], sfreq: float) -> list[Transient]:
    """Find the pulses that a spike has blunted or changed, in the gaps that the others leave."""
    if len(kept) < SHORTEST:
        return []
    samples = samples_of(kept)
    found: dict[int, tuple[float, Transient]] = {}
    for event in events:
        k = int(np.searchsorted(samples, event.sample))
        around = slice(max(k - 4, 0), k + 4)
        gaps = np.abs(samples[around] - event.sample)
        gap, nearest = gaps.min(), kept[around][int(gaps.argmin())]
        if gap < sfreq / FASTEST_PULSES or (match := event.match(nearest)) < 0.3:
            continue
        usual, period = sorted(np.diff(samples[around]).tolist()), _strict_period(samples[around])
        if not 0.5 * usual[len(usual) // 4] < gap < 2 * median(usual):
            continue
        amid = 0 < k < len(kept) and samples[k] - samples[k - 1] < 3 * median(usual)
        amid = amid and kept[k].match(kept[k - 1]) > 0.7
        fits = _on_beat(gap, period) if period else match > 0.7
        if not period and min(event.size, nearest.size) <= FAINT:
            # Much of a faint pattern is noise, so that a heartbeat or a spike can match it.
            fits = fits and amid and event.sharpness >= DOUBTFUL
        fits = fits and (amid or not _is_relay(event, kept[around]))
        slot = round(event.sample / sfreq * FASTEST_PULSES)
        rivals = [found[s][0] for s in (slot - 1, slot, slot + 1) if s in found]
        factor = 20 if match > 0.7 else 8
        if fits and of_a_size(kept[around], event, factor) and match > max(rivals, default=0):
            found = {s: item for s, item in found.items() if abs(s - slot) > 1}
            found[slot] = match, event
    return [event for _, event in found.values()]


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
    events = _without_ringing(_join_edges(events, sfreq), sfreq)
    cuts = sorted(cut.start for cut in breaks)
    series = group_alike([e for e in events if e.sharpness >= DOUBTFUL], sfreq)
    series = _without_seizures(series, events, sfreq)
    series = _without_echoes(series, sfreq)
    stimulation = [group for group in series if _is_stimulation(group, sfreq)]
    kept = [event for group in stimulation for event in _trim(group, sfreq, cuts)]
    taken = {id(event) for group in series if len(group) >= SHORTEST for event in group}
    loose = [e for group in series for e in group if id(e) not in taken and _is_impulse(e)]
    kept += _vouched_for(sorted(loose, key=_BY_TIME), kept, sfreq, noted)
    kept.sort(key=_BY_TIME)
    recovered, missed = list[list[Transient]](), list[list[Transient]]()
    for run in _even_runs(events, kept, sfreq):
        (recovered if _is_of_the_session(run, kept, noted) else missed).append(run)
    recovered = [_trim(_without_strays(run), sfreq, cuts) for run in recovered]
    kept = sorted(itertools.chain(kept, *recovered), key=_BY_TIME)
    kept = sorted([*kept, *hidden(events, kept, sfreq)], key=_BY_TIME)
    kept = _without_intruders(kept, sfreq)
    pulses = map(Stimulus, onsets(kept), kept)
    parts = itertools.groupby(pulses, lambda item: bisect.bisect(cuts, item.sample))
    found = [item for _, part in parts for item in gather_trains(list(part), sfreq)]
    found = [
        item for item in without_lone_doubles(found) if item.count == 1 or _is_train(item, kept)
    ]
    return Findings(found, list(map(samples_of, recovered)), list(map(samples_of, missed)))


def _without_ringing(events: Sequence[Transient], sfreq: float) -> list[Transient]:
    """Drop what rings from one stretch into the next, and the sharp responses to a pulse."""
    samples, sizes = (np.array([getattr(e, key) for e in events]) for key in ("sample", "size"))
    keep = np.ones(len(events), dtype=bool)
    for k in np.argsort(-sizes, kind="stable"):
        if keep[k] and events[k].sharpness >= SHARP:
            near = slice(*np.searchsorted(samples, [samples[k] - sfreq, samples[k] + sfreq]))
            keep[near] &= ~rings(np.abs(samples[near] - samples[k]), sizes[near] / sizes[k], sfreq)
            lags = (samples[near] - samples[k]) / sfreq
            if not events[k].step:
                keep[near] &= (lags <= 0) | (lags > RESPONSE) | (sizes[near] > sizes[k] / 5)
            keep[k] = True
    return [event for event, kept in zip(events, keep) if kept]


def _without_seizures(
    series: list[list[Transient]], events: list[Transient], sfreq: float
) -> list[list[Transient]]:
    """Drop the series that are only the sharpest discharges of a seizure.

    A stimulator repeats one waveform. Discharges vary, so the sharp ones lie among blunt ones of
    the same pattern. A strict rhythm is a stimulator's, however blunt.
    """
    blunt = [event for event in events if event.sharpness < SHARP]
    samples = samples_of(blunt)
    reach = _SEIZURE_REACH_S * sfreq

    def is_discharge(event: Transient) -> bool:
        first, last = np.searchsorted(samples, [event.sample - reach, event.sample + reach])
        alike = [e for e in blunt[first:last] if e.match(event) > 0.7 and of_a_size([e], event)]
        return len(alike) >= _MIN_DISCHARGES

    return [
        group
        for group in series
        if _strict_period(samples_of(group)) or np.mean(list(map(is_discharge, group))) <= 0.5
    ]


def _without_echoes(series: list[list[Transient]], sfreq: float) -> list[list[Transient]]:
    """Drop the series that trail a wider one: sharp responses, and amplifiers that recover."""
    events = sorted((e for group in series for e in group), key=_BY_TIME)
    samples = samples_of(events)

    def trails(event: Transient, own: set[int]) -> bool:
        first, last = np.searchsorted(samples, [event.sample - 0.95 * sfreq, event.sample])
        return any(
            id(e) not in own
            and e.sharpness >= SHARP
            and not e.step
            and (
                e.size > 3 * event.size
                or (e.spread > event.spread and event.sample - e.sample < RESPONSE * sfreq)
            )
            for e in events[first:last]
        )

    def is_echo(group: list[Transient]) -> bool:
        own = set(map(id, group))
        return sum(trails(event, own) for event in group) > 0.6 * len(group)

    return [group for group in series if not is_echo(group)]


def _is_impulse(event: Transient) -> bool:
    return (
        event.size > FAINT
        and event.sharpness >= SHARP
        and not event.step
        and event.spread >= min(4, len(event.pattern))
    )


def _is_stimulation(group: list[Transient], sfreq: float) -> bool:
    if len(group) < SHORTEST:
        return False
    samples = samples_of(group)
    fast = np.diff(samples)[np.diff(samples) < sfreq / FASTEST_PULSES]
    dense = len(fast) > 0.3 * len(group)
    if dense and np.mean(np.abs(fast - np.median(fast)) <= 1.5 + 0.05 * fast) < 0.6:
        return False  # too dense for pulses and too uneven for a train: muscle, or a faulty input
    period = _strict_period(samples)
    steady = period is not None and len(group) >= 5 and BRISK * sfreq <= period <= 10 * sfreq
    sharpness = np.median([event.sharpness for event in group])
    spread = np.median([event.spread for event in group])
    if group[0].step or spread < min(3, len(group[0].pattern)):
        return steady and bool(sharpness >= SHARP)  # else a relay, or a loose contact
    return steady or bool(sharpness >= SHARP and np.median([e.size for e in group]) > FAINT)


def _trim(group: list[Transient], sfreq: float, cuts: list[int]) -> list[Transient]:
    """Drop from a rhythmic series what is off its beat, such as the clicks of a relay."""
    samples = samples_of(group)
    period = _strict_period(samples)
    if period is None or period < sfreq / FASTEST_PULSES:
        return group

    parts = Counter(bisect.bisect(cuts, sample) for sample in samples)

    def fits(k: int) -> bool:
        if parts[bisect.bisect(cuts, samples[k])] == 1:
            return True  # a break parts it from all the others
        return any(_on_beat(samples[k] - other, period) for other in samples[max(k - 3, 0) : k + 4])

    # Several in a row are pulses in another rhythm.
    runs = [list(run) for fit, run in itertools.groupby(range(len(group)), fits) if not fit]
    off = {k for run in runs if len(run) < SHORTEST for k in run}
    return [event for k, event in enumerate(group) if k not in off]


def _vouched_for(
    loose: list[Transient], kept: list[Transient], sfreq: float, noted: Sequence[range]
) -> list[Transient]:
    """Pick the impulses in no series that a rhythm, their number or a note shows to be pulses."""
    sure = np.sort([event.sample for event in kept])
    every = np.sort([event.sample for event in (*kept, *loose)])
    out = []
    slots = np.searchsorted(sure, [event.sample for event in loose])
    pauses = np.cumsum(np.diff([event.sample for event in loose], prepend=0) > 10 * sfreq)
    for _, run in itertools.groupby(zip(slots, pauses, loose), lambda item: item[:2]):
        events = [event for *_, event in run]
        for event in events:
            k = int(np.searchsorted(every, event.sample))
            near = every[max(k - 4, 0) : k + 5]
            period = _strict_period(near)
            beat = period is not None and any(_on_beat(event.sample - s, period) for s in near)
            alone = any(
                event.sample in span and np.ptp(np.searchsorted(sure, [span.start, span.stop])) == 0
                for span in noted
            )
            if beat or alone or (len(events) > 4 and period is None):
                out.append(event)
    return out


def _without_intruders(events: list[Transient], sfreq: float) -> list[Transient]:
    """Of two close events that differ, and so are no train, keep the sharper."""
    out: list[Transient] = []
    for event in events:
        lag = (event.sample - out[-1].sample) / sfreq if out else np.inf
        if lag < 1 / FASTEST_PULSES and (
            event.match(out[-1]) < 0.7 or (lag < 0.01 and event.sharpness < SHARP)
        ):
            out[-1] = max(out[-1], event, key=lambda item: item.sharpness)
        else:
            out.append(event)
    return out


def _is_train(item: Stimulus, events: list[Transient]) -> bool:
    """Tell a train, whose pulses have one pattern of signs, from a burst of noise."""
    first = bisect.bisect(events, item.event.sample - 1 if item.event else 0, key=_BY_TIME)
    inside = events[first : first + item.count]
    matches = [a.match(b) for a, b in itertools.pairwise(inside[:50])]
    return bool(matches) and bool(np.median(matches) > 0.7)
