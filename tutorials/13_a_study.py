"""
A study with several patients and days
======================================

Three patients' exports become one table of all pairs, a matrix of regions, and the conduction
velocity, in a figure for a paper. The first patient was stimulated on two days.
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
# First we make up the files. Each patient has six leads, which lie a little differently. Their deep
# contacts are in a target, the middle ones in white matter, and the outer ones in the cortex.

TARGETS = {
    "AM": ((-20, -4, -20), "amygdala", "temporal"),
    "HA": ((-25, -18, -16), "hippocampus head", "temporal"),
    "HP": ((-27, -36, -6), "hippocampus tail", "temporal"),
    "OF": ((-8, 40, -14), "orbitofrontal", "frontal"),
    "CA": ((-7, 22, 28), "anterior cingulate", "frontal"),
    "CP": ((-8, -44, 34), "posterior cingulate", "parietal"),
}
folder, rng = Path((scratch := tempfile.TemporaryDirectory()).name), np.random.default_rng(0)


def implant():
    """Make a spreadsheet of contacts."""
    rows = []
    for lead, (tip, deep, outer) in TARGETS.items():
        x, y, z = tip + rng.normal(0, 2, 3)
        labels = [deep] * 3 + ["white matter"] * 2 + [outer] * 3
        rows += [(f"{lead}{k + 1}", x - 5 * k, y, z, label) for k, label in enumerate(labels)]
    return pd.DataFrame(rows, columns=["Contact", "MNI x", "MNI y", "MNI z", "Region"])


# %%
# Nearer contacts respond more often and more strongly. N1 travels at 3 m/s.

VELOCITY, SFREQ = 3.0, 1000


def record(sheet, leads, path):
    """Stimulate the first two contacts of some leads ten times, and write an EDF."""
    points, lags = sheet.iloc[:, 1:4].to_numpy(float), np.arange(400) / SFREQ
    signals = rng.normal(0, 15e-6, (len(sheet), (14 * len(leads) + 3) * SFREQ))
    notes = mne.Annotations([], [], [])
    for lead in leads:
        first, start = 8 * list(TARGETS).index(lead), 3 + 14 * len(notes)
        mm = np.linalg.norm(points - points[first : first + 2].mean(axis=0), axis=1)[:, None]
        sizes = rng.lognormal(-8.3 - mm / 70, 0.4) * (rng.random(mm.shape) < np.exp(-mm / 45))
        latencies = 0.014 + mm / 1e3 / VELOCITY + rng.normal(0, 0.001, mm.shape)
        waves = -sizes * np.exp(-0.5 * ((lags - latencies) / 0.004) ** 2)
        waves -= 0.5 * sizes * np.exp(-0.5 * ((lags - 0.14) / 0.03) ** 2)
        waves[:, 0] = 4e-3 / (1 + mm[:, 0] / 5)  # the artefact
        notes.append(start - 1, 0, f"Stim {lead}1-2 3 mA")
        for onset in start * SFREQ + 1200 * np.arange(10):
            signals[:, onset : onset + len(lags)] += waves
    info = mne.create_info(list(sheet["Contact"]), SFREQ, "eeg")
    raw = mne.io.RawArray(signals, info, verbose=False).set_annotations(notes)
    raw.export(path, verbose=False)


# %%
# Each export gets its own command, with one output folder. A day is a session, and each session
# needs the positions. In real work, leave out ``--no-report``, and read each report first.

LEADS = list(TARGETS)
for subject, days in {"01": [LEADS[:4], LEADS[3:]], "02": [LEADS], "03": [LEADS]}.items():
    (sheet := implant()).to_csv(folder / f"{subject}.csv", index=False)
    for day, leads in enumerate(days, start=1):
        record(sheet, leads, folder / (name := f"{subject}_day{day}.edf"))
        words = f"{name} out --subject {subject} --session {day} --electrodes {subject}.csv"
        command = [sys.executable, "-m", "mne_carla", *words.split(), "--no-report"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

# %%
# The group level, ``mne-carla out group``, writes a table of every pair that a colleague can open
# in R or a spreadsheet. OF1-OF2 of the first patient was stimulated on both days, and counts once.

mne_carla.run_group(folder / "out" / "derivatives", report=False)
path = folder / "out" / "derivatives" / "group_detections.tsv"
table = pd.read_csv(path, sep="\t", dtype={"participant": str})
table["left_out"].value_counts(dropna=False)

# %%
# We merge the labels into our own regions. White matter is not among them, and so is left out, as
# are the cells that rest on fewer than six pairs.

regions = {label: label.split()[0] for label in ("hippocampus head", "hippocampus tail")}
regions |= {f"{part} cingulate": "cingulate" for part in ("anterior", "posterior")}
regions |= {label: label for label in ("amygdala", "orbitofrontal", "temporal", "frontal")}
matrix = mne_carla.compute_regions(table, regions=regions, min_pairs=6)
matrix[["stim_label", "label", "n_participants", "n_tested", "share", "mean_share"]].head()

# %%
# The figure is as wide as a journal's page, and a PDF keeps it as vectors. The velocity in its last
# panel is within 5 % of the 3 m/s that we put in.

figure = plt.figure(figsize=(7.2, 4.9), layout="constrained")
top, bottom = figure.subfigures(2, height_ratios=[1.1, 1])
for ax, measure in zip(top.subplots(1, 2), ("share", "n1_latency")):
    mne_carla.viz.plot_region_matrix(matrix, measure=measure, axes=ax)
mne_carla.viz.plot_response_distances(table, axes=bottom.subplots(1, 3))
for letter, part in zip("AB", (top, bottom)):
    part.suptitle(letter, x=0.01, ha="left", weight="bold")
figure.savefig(folder / "figure.pdf")
scratch.cleanup()
