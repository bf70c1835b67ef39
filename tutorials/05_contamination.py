"""
Finding and repairing a contaminated reference
==============================================

When the hardware reference responds, every channel shows that response. The few contacts beside it
do not, so they look like the quietest of all.
"""

import warnings

import matplotlib.pyplot as plt

from mne_carla import CARLA, check_contamination, make_reference, viz
from mne_carla.simulation import simulate_ccep

epochs, truth = simulate_ccep(
    n_channels=70,
    n_responsive=10,
    amplitude=300e-6,
    global_amplitude=250e-6,
    n_cancelling=8,
    sfreq=1000,
    realistic=True,
)
found = check_contamination(epochs)["A1-A2"]
print(found)
_ = found.plot()

# %%
# Plain CARLA averages those silent contacts, and so keeps the false response. It notices.

with warnings.catch_warnings(record=True):
    warnings.simplefilter("always")
    plain = CARLA(clean=True).fit(epochs)
print(plain.results_["A1-A2"].warnings[-1])

# %%
# The reference ``"auto"`` makes the check itself, and here turns to the consensus: the largest
# group of channels that agree. That method is this package's own and unpublished.

auto = make_reference("auto").fit(epochs)
print(auto.results_["A1-A2"].method, "-", auto.results_["A1-A2"].reason)

# %%
# The median anchor, from Huang et al. (2025), also repairs this if under half of the channels
# respond. After either, the silent contacts show the response that they really had.

references = {
    "CARLA": plain,
    'CARLA(anchor="median")': CARLA(anchor="median", clean=True).fit(epochs),
    "auto": auto,
}
shown = [*truth["A1-A2"].quiet[-3:], truth["A1-A2"].cancelling[-1]]
figure, axes = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
for ax, (title, reference) in zip(axes, references.items()):
    viz.plot_before_after(reference, epochs, channels=shown, axes=ax)
    ax.set_title(title, pad=16)
print(f"{', '.join(shown[:3])} are quiet; {shown[3]} lies beside the hardware reference")
