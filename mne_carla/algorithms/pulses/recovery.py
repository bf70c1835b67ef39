"""Find by their rhythm the pulses whose artefacts are not clear enough alone."""

import itertools
from collections.abc import Sequence
from statistics import median

import numpy as np

from mne_carla.algorithms.pulses.grouping import (
    BRISK,
    RESPONSE,
    SHORTEST,
    group_alike,
    of_a_size,
    samples_of,
)
from mne_carla.algorithms.pulses.rhythm import on_beat, pace, split_at_pauses, strict_period
from mne_carla.algorithms.pulses.stimuli import FASTEST_PULSES
from mne_carla.algorithms.pulses.transients import DOUBTFUL, FAINT, SHARP, Transient


def even_runs(
    events: list[Transient], kept: list[Transient], sfreq: float
) -> list[list[Transient]]:
    """List the runs of like events that are evenly spaced, where no pulses have been taken.

    A run that goes on through pulses is their response, the relay, or the heart.
    """
    sure = samples_of(kept)
    spans = samples_of(events)[:, None] + np.array([-RESPONSE, 1 / FASTEST_PULSES]) * sfreq
    near = np.diff(np.searchsorted(sure, spans)).ravel() > 0
    series = group_alike(list(itertools.compress(events, ~near)), sfreq, steps_apart=False)
    runs = [group[part] for group in series for part in split_at_pauses(samples_of(group))]
    out: list[list[Transient]] = []
    for run in sorted(runs, key=lambda run: run[0].sample):
        samples = samples_of(run)
        if not pace(samples) >= BRISK * sfreq:
            continue
        others = np.concatenate([sure, *map(samples_of, out)])
        if np.sum((others > samples[0]) & (others < samples[-1])) < SHORTEST:
            out.append(run)
    return out


def is_of_the_session(run: list[Transient], kept: list[Transient], noted: Sequence[range]) -> bool:
    """Tell an even run that is sharp, and has the pace of the sure pulses or a note of its own."""
    if median(event.sharpness for event in run) < SHARP:
        return False
    samples, sure = samples_of(run), samples_of(kept)
    if any(0.8 < pace(samples) / pace(sure[part]) < 1.25 for part in split_at_pauses(sure)):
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


def without_strays(run: list[Transient]) -> list[Transient]:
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
        usual, period = sorted(np.diff(samples[around]).tolist()), strict_period(samples[around])
        if not 0.5 * usual[len(usual) // 4] < gap < 2 * median(usual):
            continue
        amid = 0 < k < len(kept) and samples[k] - samples[k - 1] < 3 * median(usual)
        amid = amid and kept[k].match(kept[k - 1]) > 0.7
        fits = on_beat(gap, period) if period else match > 0.7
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
