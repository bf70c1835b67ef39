"""Simulated recordings with their ground truth."""

from mne_carla.simulation._ccep import SiteTruth, simulate_ccep
from mne_carla.simulation._files import write_bids
from mne_carla.simulation._trains import simulate_trains, write_trains_bids

__all__ = ["SiteTruth", "simulate_ccep", "simulate_trains", "write_bids", "write_trains_bids"]
