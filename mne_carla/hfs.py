"""Responses during trains of high-frequency stimulation (Barborica et al. 2022).

With pulses of alternating polarity, the artefact lies at odd multiples of half the pulse rate and
the tissue's response at whole multiples, so a comb filter separates them. This module was
validated on simulated trains only.
"""

from mne_carla.measures.trains._compute import (
    compute_phase_locking,
    compute_responses,
    compute_time_domain,
    estimate_stimulation,
)
from mne_carla.measures.trains._networks import (
    add_distances,
    compute_matrix,
    compute_outdegree,
    pool_responses,
    pool_thresholds,
    strongest_connections,
)
from mne_carla.measures.trains._read import read_trains

__all__ = [
    "add_distances",
    "compute_matrix",
    "compute_outdegree",
    "compute_phase_locking",
    "compute_responses",
    "compute_time_domain",
    "estimate_stimulation",
    "pool_responses",
    "pool_thresholds",
    "read_trains",
    "strongest_connections",
]
