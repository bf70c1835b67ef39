"""Masks over samples or channels."""

import numpy as np

from mne_carla._typing import Array


def runs_of(mask: Array) -> Array:
    """Give where each run of marks starts, and the place after its end, as (n_runs, 2)."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
