"""
Real responses
==============

These are real trials of one depth electrode, from OpenNeuro ds004977 (Huang et al. 2024; CC0),
thinned to 100 Hz. They are part of the test data, which ``CONTRIBUTING.md`` says how to fetch. If
``MNE_CARLA_TEST_DATA`` does not name its folder, a simulated lead stands in.
"""

import os

import matplotlib.pyplot as plt
import mne
from mne_bids import BIDSPath

from mne_carla import detect_responses, make_reference, read_ccep_bids, viz
from mne_carla.simulation import simulate_ccep

mne.set_log_level("error")
if folder := os.environ.get("MNE_CARLA_TEST_DATA"):
    run = BIDSPath(subject="01", task="ccep", root=f"{folder}/ccep_real")
    epochs, kind = read_ccep_bids(run, highpass=0.5), "Real"
else:
    epochs, _ = simulate_ccep(n_channels=10, n_responsive=3, sites=3, amplitude=3e-4, sfreq=250)
    kind = "Simulated"
print(f"{kind} data: {len(epochs.ch_names)} contacts, {len(epochs.event_id)} sites")

# %%
# One lead is the hardest case for any average, since few of its contacts are far from the
# stimulation. ``auto`` cannot test the hardware reference here, and says so.

auto = make_reference("auto").fit(epochs)
site = next(iter(auto.results_))
print(auto.results_[site].reason, *auto.results_[site].warnings, sep="\n")

figure, axes = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
viz.plot_responses(auto.results_[site], epochs, axes=axes[0])
viz.plot_before_after(auto, epochs, site=site, axes=axes[1])
_ = figure.suptitle(f"{kind} responses")

# %%
# On so few contacts, a bipolar reference is safer. It keeps only what differs between neighbours.
# The gray cells hold a stimulated contact or lie next to one, and are not tested.

table = detect_responses(make_reference("bipolar").fit_transform(epochs))
_ = viz.plot_response_matrix(table)
