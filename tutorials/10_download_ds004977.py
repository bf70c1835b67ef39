"""
From OpenNeuro to the paper's Figure 5
======================================

Figure 5 of Huang et al. (2024) shows one site in the white matter of their first participant, where
CARLA takes 154 of 206 channels. This script needs the ``download`` extra and many gigabytes. It is
not run when this manual is built, and has not been run on the real signals.
"""

import matplotlib.pyplot as plt
from mne_bids import BIDSPath

from mne_carla import CARLA, fetch_dataset, read_ccep_bids, read_contacts, viz

root = fetch_dataset("ds004977", subject="1")

# %%
# The paper high-passes at 0.5 Hz and leaves out the sites in the seizure onset zone.

runs = [BIDSPath("1", "ieeg01", "ccep", run=run, root=root) for run in ("01", "02", "03")]
epochs = read_ccep_bids(runs, highpass=0.5, drop_soz=True)
contacts = read_contacts(runs[0])
carla = CARLA(contacts=contacts, n_jobs=2).fit(epochs)

# %%
# The paper does not name the site, so take the one in white matter that is nearest its figures.
# They need not match exactly: the paper drops a channel with any bad trial, and CARLA here only
# that trial.

tissue = contacts.set_index("name")["tissue"]
pairs = epochs.metadata.groupby("stim_site")["stim_contacts"].first().str.split(",")
white = [carla.results_[site] for site, pair in pairs.items() if (tissue[pair] == "white").any()]
result = min(white, key=lambda r: abs(len(r.channels) - 154) + abs(len(r.order) - 206))
print(f"{result.site}: {len(result.channels)} of {len(result.order)} channels")

# %%
# Panel A is the site's position, and panels B to F follow.

viz.plot_contacts(result, contacts)
figure, axes = plt.subplot_mosaic("BDE;CDF", figsize=(13, 7), layout="constrained")
site = epochs[result.site].load_data()
viz.plot_zeta(result, axes=axes["B"])
viz.plot_scores(result, axes=axes["C"])
viz.plot_responses(result, site, axes=axes["D"])
viz.plot_reference(result, site, axes=axes["E"])
viz.plot_before_after(carla, site, channels=[result.order[0], result.order[-20]], axes=axes["F"])
plt.show()
