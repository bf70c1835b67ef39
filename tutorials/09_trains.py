"""
Trains of stimulation
=====================

During high-frequency stimulation the artefact never pauses. If the pulses alternate in polarity, it
can still be told from the response, by frequency. This part of the package was validated on
simulated trains only.
"""

import matplotlib.pyplot as plt

from mne_carla import hfs, viz
from mne_carla.simulation import simulate_trains

raw, trains = simulate_trains(n_channels=30, n_trains=4, sfreq=2048)

# %%
# With BIDS data, ``raw`` comes from `~mne_carla.read_ccep_raw` and ``trains`` from
# `~mne_carla.hfs.read_trains`. First check the rate and the polarity.

hfs.estimate_stimulation(raw, trains)

# %%
# The artefact, ten times the response here, lies at odd multiples of half the rate. The response
# lies between, at whole multiples.

onset, channel = trains["onset"][0], trains["responsive"][0].split(",")[0]
figure, axes = plt.subplots(1, 2, figsize=(11, 3.5), layout="constrained")
viz.plot_train_spectrum(raw, onset, channel, stim_freq=43.2, axes=axes[0])
_ = viz.plot_train_tfr(raw, onset, channel, stim_freq=43.2, axes=axes[1])

# %%
# Score every train and channel, on the bipolar reference that the paper uses.

responses = hfs.compute_responses(raw, trains, stim_freq=43.2, reference="bipolar")
print(hfs.compute_outdegree(responses))
_ = viz.plot_train_matrix(responses)

# %%
# The upper quartile of the connections:

_ = viz.plot_train_circle(responses)
