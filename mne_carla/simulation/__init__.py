"""Simulated recordings with their ground truth."""

from mne_carla.simulation._bids import write_bids
from mne_carla.simulation._ccep import SiteTruth, simulate_ccep

__all__ = ["SiteTruth", "simulate_ccep", "write_bids"]
