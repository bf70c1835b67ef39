"""
From a clinical export to clean responses
=========================================

Read an EDF as a clinic writes it, find its pulses, and re-reference them. On the command line, all
of this is ``mne-carla recording.edf out``.
"""

import tempfile
from pathlib import Path

import mne
import numpy as np

import mne_carla
from mne_carla.simulation import simulate_ccep

# %%
# First we make up such a file. Every channel is "EEG", the ECG too. There is a typed note for each
# block of twelve pulses, and a remark between them.

simulated, _ = simulate_ccep(
    n_channels=40, sites=["A3-A4", "C5-C6"], amplitude=300e-6, sfreq=1000, realistic=True
)
trials = simulated.get_data() * np.hanning(len(simulated.times)) ** 0.2  # so that they join up
signals = np.hstack(trials)[:, :36000]
heart = 1e-3 * np.sin(np.pi * 1.2 * np.arange(36000) / 1000) ** 60
labels = [*(f"EEG {name}-Ref" for name in simulated.ch_names), "EEG EKG1-Ref"]
export = mne.io.RawArray(np.vstack([signals, heart]), mne.create_info(labels, 1000, "eeg"))
notes = ["Stim A3-4, 3 mA", "spikes at B1-B2", "C5 and C6 5mA"]
export.set_annotations(mne.Annotations([0.1, 9.0, 18.1], 0, notes))
folder = tempfile.TemporaryDirectory()
export.export(path := Path(folder.name) / "recording.edf")

# %%
# The reader strips the names and says which channels it takes for contacts. If it is wrong, pass
# ``types``.

raw = mne_carla.read_clinical_raw(path)

# %%
# The pulses are found by their artefacts, and get their sites from the notes. The remark about
# spikes is no stimulation. The table is an ordinary DataFrame, which you can correct.

events = mne_carla.find_stim_events(raw)
events[["onset", "stim_site", "stim_current", "good", "site_source"]].iloc[10:14]

# %%
# ``"auto"`` chooses the quiet contacts of each site. The ECG takes no part, and stays as it is.

epochs = mne_carla.make_ccep_epochs(raw, events, tmax=0.9).load_data()
auto = mne_carla.make_reference("auto", verbose=False).fit(epochs)
clean = auto.transform(epochs)
_ = mne_carla.viz.plot_before_after(auto, epochs, site="A3-A4")
folder.cleanup()
