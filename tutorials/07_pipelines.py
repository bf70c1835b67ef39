"""
scikit-learn pipelines
======================

A reference is a transformer on Epochs, so it can be cross-validated and tuned with the rest of a
model. Here we decode a trial's stimulation site under heavy common noise.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from mne_carla import Bipolar, CommonAverage, CommonMedian
from mne_carla.simulation import simulate_ccep

mne.set_log_level("warning")
# The sites are not recorded, so no reference changes with the label. A large artefact and locked
# mains are left out, since they would give the site away.
epochs, _ = simulate_ccep(
    n_channels=30,
    sites=["X1-X2", "Y1-Y2"],
    n_trials=18,
    amplitude=15e-6,
    sfreq=200,
    realistic=True,
    artefact_amplitude=0,
    locked_mains=0,
)
noise = np.random.default_rng(0).normal(scale=300e-6, size=(36, 1, len(epochs.times)))
epochs.get_data(copy=False)[:] += noise
labels = epochs.metadata["stim_site"]


def features(epochs):
    """Flatten the response period. Without a reference, a splitter hands over a list."""
    parts = epochs if isinstance(epochs, list) else [epochs]
    data = np.concatenate([part.get_data(tmin=0.01, tmax=0.3) for part in parts])
    return data.reshape(len(data), -1)


# %%
# The reference is the first step, and here the thing to tune.

steps = [
    ("reference", CommonAverage()),
    ("features", FunctionTransformer(features)),
    ("scale", StandardScaler()),
    ("model", LogisticRegression()),
]
grid = {"reference": ["passthrough", CommonAverage(), CommonMedian(), Bipolar()]}
search = GridSearchCV(Pipeline(steps), grid, cv=3).fit(epochs, labels)

figure, ax = plt.subplots(figsize=(6, 2.6), layout="constrained")
ax.barh(["As recorded", "Average", "Median", "Bipolar"], search.cv_results_["mean_test_score"])
ax.axvline(0.5, color="k", linestyle=":")
ax.invert_yaxis()
_ = ax.set(xlabel="Accuracy (chance is 0.5)", xlim=(0, 1))

# %%
# `~mne_carla.CARLA` works in a pipeline in the same way. But it looks up each trial's site to
# choose its reference, as every reference does to leave out recorded contacts that were stimulated.
# So do not use them to decode the site itself, since that leaks the label. Decode something that
# varies within sites, such as the current or the patient's state.
