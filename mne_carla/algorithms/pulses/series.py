"""Tell which sharp events are stimulation. Pulses come in series that look alike."""

import bisect
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from statistics import median

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms.pulses.timing import onsets
from mne_carla.algorithms.pulses.transients import SHARP, Transient, rings

FASTEST_PULSES = 4.0  # Hz; faster ones are a train
_FAINT = 100.0  # an event of this size is common in the background
_DOUBTFUL = 0.4  # a blunter event counts only if it has the pattern of the pulses around it
_ALIKE = 0.85  # the cosine between the patterns of one site's pulses
_SLOWEST = 30.0  # s between the pulses of a series
_SHORTEST = 3  # pulses in a series
_BY_TIME = attrgetter("sample")


@dataclass(frozen=True, eq=False)
class Stimulus:
    """A single pulse, or the first of ``count`` in a train that ends at the sample ``last``."""

    sample: int
    event: Transient | None = None
    count: int = 1
    last: int = 0


def find_stimuli(
    events: Sequence[Transient], sfreq: float, noted: Sequence[range]
) -> list[Stimulus]:
    """Pick the pulses and trains. ``noted`` are the samples in which notes tell of stimulation."""
    events = _without_ringing(events, sfreq)
    series = _without_echoes(_group([e for e in events if e.sharpness >= _DOUBTFUL], sfreq), sfreq)
    stimulation = [group for group in series if _is_stimulation(group, sfreq)]
    kept = [event for group in stimulation for event in _trim(group, sfreq)]
    taken = {id(event) for group in series if len(group) >= _SHORTEST for event in group}
    loose = [e for group in series for e in group if id(e) not in taken and _is_impulse(e)]
    kept += _vouched_for(sorted(loose, key=_BY_TIME), kept, sfreq, noted)
    kept.sort(key=_BY_TIME)
    kept = sorted([*kept, *_hidden(events, kept, sfreq)], key=_BY_TIME)
    kept = _without_intruders(kept, sfreq)
    found = gather_trains(list(map(Stimulus, onsets(kept), kept)), sfreq)
    return [item for item in found if item.count == 1 or _is_train(item, kept)]


def gather_trains(pulses: Sequence[Stimulus], sfreq: float) -> list[Stimulus]:
    """Join the pulses that follow each other too fast to be single ones."""
    out: list[Stimulus] = []
    for pulse in pulses:
        lag = pulse.sample - out[-1].last if out else np.inf
        if lag <= max(0.003 * sfreq, 1):
            continue  # another part of the same pulse
        last = max(pulse.last, pulse.sample)
        if lag < 0.99 * sfreq / FASTEST_PULSES:
            out[-1] = replace(out[-1], count=out[-1].count + pulse.count, last=last)
        else:
            out.append(replace(pulse, last=last))
    return out


def shape_of(events: Sequence[Transient], *, local: bool = False) -> Array:
    """Give the events' typical size on each channel, in shares of their whole size.

    ``local`` leaves out what all channels have, which comes from the hardware reference.
    """
    patterns = np.array([event.pattern for event in events[:: max(1, len(events) // 50)]], float)
    patterns /= np.linalg.norm(patterns, axis=1, keepdims=True)
    if local:
        patterns -= np.median(patterns, axis=1, keepdims=True)
    return np.median(np.abs(patterns), axis=0)


def are_alike(a: Sequence[Transient], b: Sequence[Transient]) -> bool:
    """Tell whether two sets of events could be of one site."""
    if not (len(a) and len(b)):
        return True
    for local in (False, True):
        x, y = shape_of(a, local=local), shape_of(b, local=local)
        lengths = np.linalg.norm([x, y], axis=1)
        if lengths.min() > 0.12 and x @ y < _ALIKE * lengths.prod():
            return False
    return True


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
                keep[near] &= (lags <= 0) | (lags > 0.45) | (sizes[near] > sizes[k] / 5)
            keep[k] = True
    return [event for event, kept in zip(events, keep) if kept]


def _group(events: Sequence[Transient], sfreq: float) -> list[list[Transient]]:
    """Put each event in the recent series that it is most like, or start one."""
    series: list[list[Transient]] = []
    shapes: dict[int, Array] = {}  # of the series that are still open
    for event in events:
        shape = np.abs(event.pattern, dtype=float)
        shape /= np.linalg.norm(shape)
        recent = [k for k in shapes if event.sample - series[k][-1].sample < _SLOWEST * sfreq]
        shapes = {k: shapes[k] for k in recent[-64:]}
        likeness = {
            k: other @ shape
            for k, other in shapes.items()
            if series[k][0].step == event.step and _of_a_size(series[k][-3:], event)
        }
        best = max(likeness, key=likeness.__getitem__, default=-1)
        if best < 0 or likeness[best] < _ALIKE:
            best = len(series)
            series.append([])
        series[best].append(event)
        blend = shapes.pop(best, shape) * min(len(series[best]) - 1, 4) + shape
        shapes[best] = blend / np.linalg.norm(blend)
    return series


def _of_a_size(others: Sequence[Transient], event: Transient, factor: float = 8) -> bool:
    return bool(1 / factor < event.size / median(other.size for other in others) < factor)


def _without_echoes(series: list[list[Transient]], sfreq: float) -> list[list[Transient]]:
    """Drop the series that trail a wider one: sharp responses, and amplifiers that recover."""
    events = sorted((e for group in series for e in group), key=_BY_TIME)
    samples = np.array([event.sample for event in events])

    def trails(event: Transient, own: set[int]) -> bool:
        first, last = np.searchsorted(samples, [event.sample - 0.95 * sfreq, event.sample])
        return any(
            id(e) not in own
            and e.sharpness >= SHARP
            and not e.step
            and (
                e.size > 3 * event.size
                or (e.spread > event.spread and event.sample - e.sample < 0.45 * sfreq)
            )
            for e in events[first:last]
        )

    def is_echo(group: list[Transient]) -> bool:
        own = set(map(id, group))
        return sum(trails(event, own) for event in group) > 0.6 * len(group)

    return [group for group in series if not is_echo(group)]


def _period(samples: Array) -> float | None:
    """Give the interval of events that keep a strict rhythm, in samples."""
    intervals = np.diff(samples)
    if len(intervals) < 3:
        return None
    period = float(median(intervals.tolist()))
    return period if np.mean(np.abs(intervals - period) <= 2 + 0.002 * period) >= 0.6 else None


def _on_beat(lag: float, period: float) -> bool:
    beats = round(abs(lag) / period)
    return 0 < beats <= 4 and abs(abs(lag) - beats * period) <= 2 + 0.004 * abs(lag)


def _is_impulse(event: Transient) -> bool:
    return (
        event.size > _FAINT
        and event.sharpness >= SHARP
        and not event.step
        and event.spread >= min(4, len(event.pattern))
    )


def _is_stimulation(group: list[Transient], sfreq: float) -> bool:
    if len(group) < _SHORTEST:
        return False
    samples = np.array([event.sample for event in group])
    fast = np.diff(samples)[np.diff(samples) < sfreq / FASTEST_PULSES]
    dense = len(fast) > 0.3 * len(group)
    if dense and np.mean(np.abs(fast - np.median(fast)) <= 1.5 + 0.05 * fast) < 0.6:
        return False  # too dense for pulses and too uneven for a train: muscle, or a faulty input
    period = _period(samples)
    steady = period is not None and len(group) >= 5 and 0.4 * sfreq <= period <= 10 * sfreq
    sharpness = np.median([event.sharpness for event in group])
    spread = np.median([event.spread for event in group])
    if group[0].step or spread < min(3, len(group[0].pattern)):
        return steady and bool(sharpness >= SHARP)  # else a relay, or a loose contact
    return steady or bool(sharpness >= SHARP and np.median([e.size for e in group]) > _FAINT)


def _trim(group: list[Transient], sfreq: float) -> list[Transient]:
    """Drop from a rhythmic series what is off its beat, such as the clicks of a relay."""
    samples = np.array([event.sample for event in group])
    period = _period(samples)
    if period is None or period < sfreq / FASTEST_PULSES:
        return group

    def fits(k: int) -> bool:
        return any(_on_beat(samples[k] - other, period) for other in samples[max(k - 3, 0) : k + 4])

    # Several in a row are pulses in another rhythm.
    runs = [list(run) for fit, run in itertools.groupby(range(len(group)), fits) if not fit]
    off = {k for run in runs if len(run) < _SHORTEST for k in run}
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
            period = _period(near)
            beat = period is not None and any(_on_beat(event.sample - s, period) for s in near)
            alone = any(
                event.sample in span and np.ptp(np.searchsorted(sure, [span.start, span.stop])) == 0
                for span in noted
            )
            if beat or alone or (len(events) > 4 and period is None):
                out.append(event)
    return out


def _hidden(events: list[Transient], kept: list[Transient], sfreq: float) -> list[Transient]:
    """Find the pulses that a spike has blunted or changed, in the gaps that the others leave."""
    if len(kept) < _SHORTEST:
        return []
    samples = np.array([event.sample for event in kept])
    found: dict[int, tuple[float, Transient]] = {}
    for event in events:
        k = int(np.searchsorted(samples, event.sample))
        around = slice(max(k - 4, 0), k + 4)
        gaps = np.abs(samples[around] - event.sample)
        gap, nearest = gaps.min(), kept[around][int(gaps.argmin())]
        if gap < sfreq / FASTEST_PULSES or (match := event.match(nearest)) < 0.3:
            continue
        usual, period = sorted(np.diff(samples[around]).tolist()), _period(samples[around])
        if not 0.5 * usual[len(usual) // 4] < gap < 2 * median(usual):
            continue
        amid = 0 < k < len(kept) and samples[k] - samples[k - 1] < 3 * median(usual)
        amid = amid and kept[k].match(kept[k - 1]) > 0.7
        fits = (_on_beat(gap, period) if period else match > 0.7) and (amid or not event.step)
        slot = round(event.sample / sfreq * FASTEST_PULSES)
        rivals = [found[s][0] for s in (slot - 1, slot, slot + 1) if s in found]
        factor = 20 if match > 0.7 else 8
        if fits and _of_a_size(kept[around], event, factor) and match > max(rivals, default=0):
            found = {s: item for s, item in found.items() if abs(s - slot) > 1}
            found[slot] = match, event
    return [event for _, event in found.values()]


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
