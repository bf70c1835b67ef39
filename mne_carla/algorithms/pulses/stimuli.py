"""Single pulses, pairs and trains."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms.pulses.patterns import samples_of
from mne_carla.algorithms.pulses.transients import Transient

FASTEST_PULSES = 4.0  # Hz; faster ones are a train
WIDEST_PAIR = 0.55  # s between paired pulses
_MIN_PAIR_LAG_S = 0.01  # anything sooner may be the pulse's own second edge
_SAME_COSINE = 0.95  # of two patterns, which a relay's click does not reach
_NEIGHBOURS = 10  # stimuli to either side among which a pair must have another


@dataclass(frozen=True, eq=False)
class Stimulus:
    """A single pulse, or the first of ``count`` in a pair or train up to the sample ``last``."""

    sample: int
    event: Transient | None = None
    count: int = 1
    last: int = 0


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


def find_pairs(
    stimuli: Sequence[Stimulus], events: Sequence[Transient], sfreq: float
) -> list[Stimulus]:
    """Make one stimulus of each two pulses that come together, where that happens repeatedly.

    ``events`` are all that were seen. An artefact's size depends on where it falls between two
    samples, so one pulse of a pair may have passed for the ringing or the response of the other.
    """
    stimuli = _join_wide_pairs(stimuli, sfreq)
    samples = samples_of(events)
    out = []
    for k, item in enumerate(stimuli):
        pairs = [o for o in stimuli[max(k - _NEIGHBOURS, 0) : k + _NEIGHBOURS + 1] if o.count == 2]
        if item.count == 1 and (event := item.event) is not None:
            lags = [o.last - o.sample for o in pairs if o.event and event.resembles(o.event)]
            if len(lags) > 1:
                item = _with_partner(item, event, lags, events, samples)
        out.append(item)
    return out


def with_followers(
    marked: Sequence[Stimulus], events: Sequence[Transient], sfreq: float
) -> list[Stimulus]:
    """Add to each marked pulse the like artefacts that follow it too fast, and have no mark."""
    samples = samples_of(events)
    out = []
    ends = [*(item.sample - _MIN_PAIR_LAG_S * sfreq for item in marked[1:]), np.inf]
    for item, end in zip(marked, ends):
        count = item.count
        last = max(item.last, item.sample)
        for other in events[int(np.searchsorted(samples, last + _MIN_PAIR_LAG_S * sfreq)) :]:
            if not item.event or other.sample > min(end, last + sfreq / FASTEST_PULSES):
                break
            if item.event.match(other) > _SAME_COSINE and 2 * other.size > item.event.size:
                count += 1
                last = other.sample
        out.append(replace(item, count=count, last=last))
    return out


def _with_partner(
    item: Stimulus, event: Transient, lags: list[int], events: Sequence[Transient], samples: Array
) -> Stimulus:
    """Make a pair of a pulse that has a like event beside it, at the lag of the pairs around."""
    reach = max(lags) + 3
    near = events[slice(*np.searchsorted(samples, [event.sample - reach, event.sample + reach]))]
    beside = [other.sample - event.sample for other in near if event.resembles(other)]
    for offset in (*beside, *event.ringing_lags):
        lag = min(lags, key=lambda usual: abs(usual - abs(offset)))
        if offset and abs(lag - abs(offset)) <= 2 + 0.1 * min(lag, 30):
            start = item.sample if offset > 0 else item.sample - lag
            return replace(item, sample=start, count=2, last=start + lag)
    return item


def _join_wide_pairs(stimuli: Sequence[Stimulus], sfreq: float) -> list[Stimulus]:
    """Join the pairs that are too slow for a train, and stand well apart from their neighbours."""
    # lags[k] comes before stimuli[k].
    lags = [math.inf, *(b.sample - a.last for a, b in itertools.pairwise(stimuli)), math.inf]
    firsts = {
        k
        for k, (a, b) in enumerate(itertools.pairwise(stimuli))
        if a.count == b.count == 1
        and lags[k + 1] <= min(WIDEST_PAIR * sfreq, lags[k] / 1.8, lags[k + 2] / 1.8)
        and (a.event is None or b.event is None or a.event.resembles(b.event))
    }
    every = firsts | {k for k, item in enumerate(stimuli) if item.count == 2}
    firsts = {
        k for k in firsts if len(every.intersection(range(k - _NEIGHBOURS, k + _NEIGHBOURS))) > 1
    }
    return [
        replace(item, count=2, last=stimuli[k + 1].sample) if k in firsts else item
        for k, item in enumerate(stimuli)
        if k - 1 not in firsts
    ]


def without_lone_doubles(stimuli: Sequence[Stimulus]) -> list[Stimulus]:
    """Take two peaks within one artefact's wave as one pulse, unless its neighbours have two."""

    def is_single(k: int, item: Stimulus) -> bool:
        others = [*stimuli[max(k - 2, 0) : k], *stimuli[k + 1 : k + 3]]
        close = item.event is not None and item.last - item.sample <= len(item.event.wave) // 2
        return item.count == 2 and close and 2 * sum(o.count == 1 for o in others) > len(others)

    return [
        replace(item, count=1, last=item.sample) if is_single(k, item) else item
        for k, item in enumerate(stimuli)
    ]
