"""
How ζ picks the channels
========================

Subtracting an average leaves a negative trace of each member in all the others. ζ measures the
strongest such trace. It fades as quiet channels are added, and returns when a responder is.
"""

import matplotlib.pyplot as plt

from mne_carla import CARLA, viz
from mne_carla.simulation import simulate_ccep


def fit(n_responsive):
    """Fit 50 channels, none of them stimulated."""
    epochs, _ = simulate_ccep(
        n_responsive=n_responsive, sites=["X1-X2"], sfreq=1000, realistic=True
    )
    return CARLA(clean=True).fit(epochs).results_["X1-X2"]


# %%
# With 15 responders, 35 channels are quiet. They rank first, because their trials do not covary,
# and ζ falls where they run out.

result = fit(15)
figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
viz.plot_scores(result, axes=axes[0])
_ = viz.plot_zeta(result, axes=axes[1])

# %%
# With 40 responders, their different waveforms dilute one another, and ζ climbs again past its
# first peak. The global maximum then takes them in. That is why the default stops at the first peak
# that a significant fall follows.

result = fit(40)
print(f"First peak: {result.n_first_peak} channels; global maximum: {result.n_global}")
_ = result.plot()
