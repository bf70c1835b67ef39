"""
From an export and a spreadsheet to a figure for a paper
========================================================

One command takes a clinic's EDF and the lab's list of contacts to a table of responses. From that
table we draw a site's responses in the brain, how they grow with the current, and a test of that.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd

import mne_carla

# %%
# First we make up the two files. The spreadsheet has six leads in the left hemisphere, in MNI
# coordinates, and marks the seizure onset zone.

tips = {"LAM": (-20, -4, -20), "LHA": (-25, -18, -16), "LHP": (-27, -34, -8)}
tips |= {"LOF": (-8, 40, -14), "LCA": (-7, 24, 28), "LPC": (-8, -44, 34)}
rows = [
    (f"{lead}{k + 1}", x - 5 * k, y, z, "x" if lead[:2] == "LH" and k < 3 else "")
    for lead, (x, y, z) in tips.items()
    for k in range(8)
]
sheet = pd.DataFrame(rows, columns=["Contact", "MNI x", "MNI y", "MNI z", "SOZ"])
folder = Path((scratch := tempfile.TemporaryDirectory()).name)
sheet.to_excel(folder / "contacts.xlsx", index=False)

# %%
# The first two contacts of each lead are stimulated with three currents. Nearer contacts respond
# more often and sooner.

rng, sfreq, lags = np.random.default_rng(0), 500, np.arange(250) / 500
points = sheet.iloc[:, 1:4].to_numpy(float)
signals, notes = rng.normal(0, 15e-6, (48, 222 * sfreq)), mne.Annotations([], [], [])
for first, lead in zip(range(0, 48, 8), tips):
    distances = np.linalg.norm(points - points[first], axis=1)[:, None]
    sizes = rng.lognormal(-10.3, 0.7, (48, 1)) * (rng.random((48, 1)) < np.exp(-distances / 40))
    waves = -sizes * np.exp(-0.5 * ((lags - 0.016 - distances / 4000) / 0.005) ** 2)
    waves -= 0.5 * sizes * np.exp(-0.5 * ((lags - 0.14) / 0.03) ** 2)
    waves[:, 0] = 2e-3 / (1 + distances[:, 0] / 5)  # the artefact
    for current in (1, 2, 4):
        start = 3 + 12 * len(notes)
        notes.append(start - 1, 0, f"Stim {lead}1-2 {current} mA")
        for onset in range(start * sfreq, (start + 10) * sfreq, 600):
            signals[:, onset : onset + 250] += waves * current**0.8
raw = mne.io.RawArray(signals, mne.create_info(list(sheet["Contact"]), sfreq, "eeg"), verbose=False)
raw.set_annotations(notes).export(folder / "recording.edf", verbose=False)

# %%
# This is the command. With the patient's own coordinates, add ``--atlas aparc+aseg.mgz`` for the
# labels and the outline of that brain. Leave out ``--no-report``, and read the report first.

words = [
    "recording.edf",
    "out",
    "--electrodes",
    "contacts.xlsx",
    "--by",
    "stim_current",
    "--no-report",
]
_ = subprocess.run([sys.executable, "-m", "mne_carla", *words], cwd=folder, check=True)

# %%
# The results are ordinary tables. The current is a column of them, in amperes.

table = mne_carla.read_derivatives(folder / "out" / "derivatives").detections
contacts = mne_carla.read_electrodes(folder / "contacts.xlsx")
network = mne_carla.compute_network(table, local=True)
network.query("stim_current == 0.004").nlargest(3, "in_degree").iloc[:, 2:7]

# %%
# Each pair of site and channel is set against itself at the lower current. With one patient, the
# test counts leads and not pairs.

comparison = mne_carla.compare_responses(table, "stim_current", levels=[0.001, 0.004])
comparison[["measure", "effect", "effect_low", "effect_high", "p_adjusted", "unit", "n_units"]]

# %%
# Every plot takes ``axes``, so they can share a figure. A PDF keeps the lines and the text sharp.

plt.rcParams["font.size"] = 8
figure = plt.figure(figsize=(7.2, 6.6), layout="constrained")
top, middle, bottom = figure.subfigures(3, height_ratios=[3, 2.3, 1.2])
mne_carla.viz.plot_response_contacts(
    table, contacts, "LHA1-LHA2/0.004", measure="n1_latency", axes=top.subplots(1, 3)
)
mne_carla.viz.plot_response_currents(table, axes=middle.subplots(1, 2))
mne_carla.viz.plot_response_effects(comparison, axes=bottom.subplots(1, 3))
for letter, part in zip("ABC", (top, middle, bottom)):
    part.suptitle(letter, x=0.01, ha="left", weight="bold")
figure.savefig(folder / "figure.pdf")
scratch.cleanup()
