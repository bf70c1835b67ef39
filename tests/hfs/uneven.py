"""Trains whose two polarities differ in size."""

import numpy as np
from scipy import signal

from mne_carla.simulation import simulate_trains


def uneven_trains(background, asymmetry, artefact=5e-3, decay=0.0, **options):
    """Give a recording, its train, and each channel's height of the artefact."""
    (raw, trains), (both, _), (same, _) = (
        simulate_trains(background=background, artefact=size, alternating=flips, **options)
        for size, flips in [(0, True), (artefact, True), (artefact, False)]
    )
    odd, even = both.get_data() - raw.get_data(), same.get_data() - raw.get_data()
    pulses = (1 - asymmetry / 2) * odd + asymmetry / 2 * even
    if decay:
        pulses = signal.lfilter([1], [1, -np.exp(-1 / decay / raw.info["sfreq"])], pulses)
    raw[:, :] = raw.get_data() + pulses
    return raw, trains, np.abs(pulses).max(axis=1)
