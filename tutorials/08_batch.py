"""
Batch runs
==========

Take a cohort to BIDS derivatives. On the command line this is::

    mne-carla bids out participant --method auto --crp --no-report
    mne-carla bids out group
"""

import tempfile
from pathlib import Path

import mne

from mne_carla import read_derivatives, run_batch, run_group, viz
from mne_carla.simulation import simulate_ccep, write_bids

mne.set_log_level("warning")
folder = tempfile.TemporaryDirectory()
bids, out = Path(folder.name) / "bids", Path(folder.name) / "out"
for seed, contamination in enumerate([0, [0, 0, 250e-6]], start=1):
    epochs, _ = simulate_ccep(
        sites=3,
        amplitude=300e-6,
        global_amplitude=contamination,
        sfreq=500,
        realistic=True,
        random_state=seed,
    )
    write_bids(epochs, bids, subject=f"{seed:02}")

# %%
# Start with one participant. The second call finds that work done, and adds the rest.

settings = {"method": "auto", "crp": True, "report": False}
run_batch(bids, out, participant_label="01", **settings)
run_batch(bids, out, **settings)

# %%
# The group level puts the sites that need a look first.

run_group(out)[["participant", "site", "n_reference", "r2_after", "contaminated", "method"]]

# %%
# Everything can be read back: the tables, the epochs and the fitted references.

derivatives = read_derivatives(out)
print(derivatives.channels.nlargest(3, "amplitude")[["participant", "site", "channel", "duration"]])
print(derivatives.read_epochs("C1-C2", "sub-02_task-ccep"))
_ = viz.plot_usage(derivatives.read_reference("sub-02_task-ccep"))
folder.cleanup()
