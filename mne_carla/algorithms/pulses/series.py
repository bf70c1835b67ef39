"""Tell which sharp events are stimulation. Pulses come in series that look alike."""

import bisect
import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms.pulses.grouping import (
    BRISK,
    RESPONSE,
    SHORTEST,
    group_alike,
    samples_of,
)
from mne_carla.algorithms.pulses.recovery import (
    even_runs,
    hidden,
    is_of_the_session,
    without_strays,
)
from mne_carla.algorithms.pulses.rhythm import on_beat, strict_period
from mne_carla.algorithms.pulses.squares import join_edges
from mne_carla.algorithms.pulses.stimuli import (
    FASTEST_PULSES,
    Stimulus,
    gather_trains,
    without_lone_doubles,
)
from mne_carla.algorithms.pulses.timing import onsets
from mne_carla.algorithms.pulses.transients import DOUBTFUL, FAINT, SHARP, Transient, rings

_BY_TIME = attrgetter("sample")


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
    events = _without_ringing(join_edges(events, sfreq), sfreq)
    cuts = sorted(cut.start for cut in breaks)
    series = _without_echoes(
        group_alike([e for e in events if e.sharpness >= DOUBTFUL], sfreq), sfreq
    )
    stimulation = [group for group in series if _is_stimulation(group, sfreq)]
    kept = [event for group in stimulation for event in _trim(group, sfreq, cuts)]
    taken = {id(event) for group in series if len(group) >= SHORTEST for event in group}
    loose = [e for group in series for e in group if id(e) not in taken and _is_impulse(e)]
    kept += _vouched_for(sorted(loose, key=_BY_TIME), kept, sfreq, noted)
    kept.sort(key=_BY_TIME)
    recovered, missed = list[list[Transient]](), list[list[Transient]]()
    for run in even_runs(events, kept, sfreq):
        (recovered if is_of_the_session(run, kept, noted) else missed).append(run)
    recovered = [_trim(without_strays(run), sfreq, cuts) for run in recovered]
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
    period = strict_period(samples)
    steady = period is not None and len(group) >= 5 and BRISK * sfreq <= period <= 10 * sfreq
    sharpness = np.median([event.sharpness for event in group])
    spread = np.median([event.spread for event in group])
    if group[0].step or spread < min(3, len(group[0].pattern)):
        return steady and bool(sharpness >= SHARP)  # else a relay, or a loose contact
    return steady or bool(sharpness >= SHARP and np.median([e.size for e in group]) > FAINT)


def _trim(group: list[Transient], sfreq: float, cuts: list[int]) -> list[Transient]:
    """Drop from a rhythmic series what is off its beat, such as the clicks of a relay."""
    samples = samples_of(group)
    period = strict_period(samples)
    if period is None or period < sfreq / FASTEST_PULSES:
        return group

    parts = Counter(bisect.bisect(cuts, sample) for sample in samples)

    def fits(k: int) -> bool:
        if parts[bisect.bisect(cuts, samples[k])] == 1:
            return True  # a break parts it from all the others
        return any(on_beat(samples[k] - other, period) for other in samples[max(k - 3, 0) : k + 4])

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
            period = strict_period(near)
            beat = period is not None and any(on_beat(event.sample - s, period) for s in near)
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
