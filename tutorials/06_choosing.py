"""
Choosing a reference
====================

Compare references on your own data, and do not let one number decide.
"""

import mne

from mne_carla import Laplacian, compare_references, compute_crp, make_reference, viz
from mne_carla.simulation import simulate_ccep

mne.set_log_level("warning")
epochs, truth = simulate_ccep(
    sites=10, n_responsive=15, amplitude=300e-6, sfreq=500, realistic=True
)
names = ["average", "median", "shaft", "laplacian", "auto"]

# %%
# Common noise raises the R² between channels, and so does a response that a reference has spread.

table = compare_references(epochs, [None, *names])
_ = viz.plot_comparison(table)

# %%
# A low R² does not mean that the responses are right. Here we know which channels are quiet, so we
# can measure the false response that each reference gives them.

site = epochs["A1-A2"]
for name in names:
    crp = compute_crp(make_reference(name).fit_transform(site), baseline=(None, -0.01))
    quiet = crp[crp["channel"].isin(truth["A1-A2"].quiet)]
    print(f"{name:10} {quiet['amplitude'].mean() * 1e6:5.1f} µV in the quiet channels")

# %%
# The Laplacian does as well as auto on R², yet copies each response into its neighbours. Its matrix
# shows how.

Laplacian().fit(site).get_matrix().loc["B1":"B4", "B1":"B5"]
