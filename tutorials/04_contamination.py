"""
Finding and repairing a contaminated reference
==============================================

When the hardware reference responds, every channel shows that response. The few contacts beside it
do not, so they look like the quietest of all.
"""

import warnings

import matplotlib.pyplot as plt

from mne_carla import CARLA, ConsensusAverage, check_contamination, viz
from mne_carla.simulation import simulate_ccep

epochs, truth = simulate_ccep(
    n_channels=70,
    n_responsive=20,
    amplitude=300e-6,
    global_amplitude=250e-6,
    n_cancelling=8,
    sfreq=1000,
)
found = check_contamination(epochs)["A1-A2"]
print(found)
_ = found.plot()

# %%
# Plain CARLA averages those silent contacts, and so keeps the false response. It notices.

with warnings.catch_warnings(record=True):
    warnings.simplefilter("always")
    plain = CARLA().fit(epochs)
print(plain.results_["A1-A2"].warnings[-1])

# %%
# The median anchor, from Huang et al. (2025), repairs this if under half of the channels respond.
# The consensus does not need that, but it is this package's own method and unpublished. After
# either, the silent contacts show the response that they really had.

references = {
    "CARLA": plain,
    'CARLA(anchor="median")': CARLA(anchor="median").fit(epochs),
    "ConsensusAverage": ConsensusAverage().fit(epochs),
}
shown = [*truth["A1-A2"].quiet[-3:], truth["A1-A2"].cancelling[-1]]
figure, axes = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
for ax, (title, reference) in zip(axes, references.items()):
    viz.plot_before_after(reference, epochs, channels=shown, axes=ax)
    ax.set_title(title, pad=16)
print(f"{', '.join(shown[:3])} are quiet; {shown[3]} lies beside the hardware reference")
