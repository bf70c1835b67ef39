"""
From OpenNeuro to the paper's Figure 5
======================================

Figure 5 of Huang et al. (2024) shows one site in the white matter of their first participant, where
CARLA takes 154 of 206 channels. To draw it from the real dataset, set ``DOWNLOAD`` to True. That
needs the ``download`` extra and many gigabytes, and has not been tested. As it stands, the script
draws the same panels for a small simulated dataset.
"""

# sphinx_gallery_multi_image = "single"
import tempfile

import matplotlib.pyplot as plt
import mne
from mne_bids import BIDSPath

from mne_carla import CARLA, fetch_dataset, read_ccep_bids, read_contacts, viz
from mne_carla.simulation import simulate_ccep, write_bids

DOWNLOAD = False

mne.set_log_level("warning")
folder = tempfile.TemporaryDirectory()
if DOWNLOAD:
    root = fetch_dataset("ds004977", subject="1")
    runs = [BIDSPath("1", "ieeg01", "ccep", run=run, root=root) for run in ("01", "02", "03")]
else:
    simulated, _ = simulate_ccep(n_channels=60, sites=4, amplitude=300e-6, sfreq=600)
    runs = [write_bids(simulated, folder.name)]

# %%
# The paper high-passes at 0.5 Hz and leaves out the sites in the seizure onset zone.

epochs = read_ccep_bids(runs, highpass=0.5, drop_soz=DOWNLOAD)
contacts = read_contacts(runs[0])
carla = CARLA(contacts=contacts).fit(epochs)

# %%
# The paper does not name the site, so take the one in white matter that is nearest its figures.
# They need not match exactly: the paper drops a channel with any bad trial, and CARLA here only
# that trial.

tissue = contacts.set_index("name")["tissue"]
pairs = epochs.metadata.groupby("stim_site")["stim_contacts"].first().str.split(",")
white = [carla.results_[site] for site, pair in pairs.items() if (tissue[pair] == "white").any()]
result = min(
    white or carla.results_.values(),
    key=lambda r: abs(len(r.channels) - 154) + abs(len(r.order) - 206),
)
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
figure.suptitle("ds004977" if DOWNLOAD else "Simulated data")
plt.show()
folder.cleanup()
