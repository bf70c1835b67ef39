"""Find the onsets on a channel that may carry a trigger, be it codes or a noisy voltage."""

import numpy as np

from mne_carla._typing import Array

_BUSIEST = 600  # edges a second; a channel with more is a signal, not a trigger
_SETTLE = 0.002  # s for an edge to ring out


class EdgeFinder:
    """Takes a channel's stretches in order, and gives the samples at which it leaves its rest."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._edges: list[Array] = []  # rows of sample, level before and level after

    def scan(self, values: Array, first: int, own: range) -> None:
        """Search samples that start at the sample ``first``. Edges outside ``own`` are left."""
        jumps = np.nan_to_num(np.diff(values))
        sizes = np.abs(jumps)
        if not sizes.any():
            return
        noise = np.median(sizes[::7])
        # Codes are exact, so any change counts. A voltage must stand out from its noise.
        exact = noise == 0 and np.count_nonzero(sizes) < 0.1 * len(sizes)
        limit = 0 if exact else max(20 * noise, 0.3 * sizes.max(), 8 * sizes[sizes > 0].min())
        places = np.flatnonzero(sizes > limit)
        places = places[(places + 1 + first >= own.start) & (places + 1 + first < own.stop)]
        if len(places) < _BUSIEST * len(values) / self._sfreq:
            self._edges.append(np.column_stack([places + 1 + first, jumps[places], values[places]]))

    def onsets(self) -> Array:
        """Give the edges that lead away from the level at which the channel spends most time."""
        edges = np.concatenate([np.empty((0, 3)), *self._edges])
        if not len(edges):
            return np.empty(0, dtype=int)
        samples, jumps, before = edges.T
        coded = bool(np.all(before == np.rint(before)) and np.all(jumps == np.rint(jumps)))
        if not coded:
            clear = np.abs(jumps) >= 0.2 * np.quantile(np.abs(jumps), 0.9)
            samples, jumps, before = edges[clear].T
        waits = np.diff(samples, prepend=0)
        up, down = waits[jumps > 0], waits[jumps < 0]
        leading = jumps > 0
        if len(down) and (not len(up) or np.median(down) > 1.5 * np.median(up)):
            leading = ~leading
        samples = samples[leading]
        settled = np.diff(samples, prepend=-np.inf) > max(_SETTLE * self._sfreq, 1)
        return samples[settled].astype(int)
