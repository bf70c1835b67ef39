"""Sort sharp events into series that look alike."""

from collections.abc import Sequence
from statistics import median

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms.pulses.patterns import ALIKE
from mne_carla.algorithms.pulses.transients import Transient

SHORTEST = 3  # pulses in a series
BRISK = 0.4  # s between events; the brain has even rhythms of its own that are faster
RESPONSE = 0.45  # s after a pulse in which a sharp event may be its response
_SLOWEST = 30.0  # s between the pulses of a series


def samples_of(events: Sequence[Transient]) -> Array:
    """Give the events' samples."""
    return np.array([event.sample for event in events], dtype=int)


def group_alike(
    events: Sequence[Transient], sfreq: float, *, steps_apart: bool = True
) -> list[list[Transient]]:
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
            if not steps_apart or series[k][0].step == event.step
            if of_a_size(series[k][-3:], event)
        }
        best = max(likeness, key=likeness.__getitem__, default=-1)
        if best < 0 or likeness[best] < ALIKE:
            best = len(series)
            series.append([])
        series[best].append(event)
        blend = shapes.pop(best, shape) * min(len(series[best]) - 1, 4) + shape
        shapes[best] = blend / np.linalg.norm(blend)
    return series


def of_a_size(others: Sequence[Transient], event: Transient, factor: float = 8) -> bool:
    """Tell an event that is within a factor of the others' size."""
    return bool(1 / factor < event.size / median(other.size for other in others) < factor)
