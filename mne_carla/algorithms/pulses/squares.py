"""Make one event of the edges of a square artefact, in which the amplifiers stay at their limit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mne_carla.algorithms.pulses.transients import Transient

_LONGEST = 0.1  # s between two edges
_MOST_EDGES = 3  # those of a biphasic pulse; more are a train of alternating polarity


def join_edges(events: Sequence[Transient], sfreq: float) -> list[Transient]:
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
