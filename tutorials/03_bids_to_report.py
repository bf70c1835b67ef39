"""
From BIDS to a report
=====================

Read a run, re-reference every site, and write a page on which to accept or reject each.
"""

# sphinx_gallery_multi_image = "single"
import tempfile
from pathlib import Path

import mne

from mne_carla import (
    detect_responses,
    make_reference,
    read_ccep_bids,
    read_contacts,
    read_stim_events,
    report,
    viz,
)
from mne_carla.simulation import simulate_ccep, write_bids

folder = tempfile.TemporaryDirectory()
simulated, _ = simulate_ccep(sites=4, amplitude=300e-6, sfreq=500, realistic=True)
bids_path = write_bids(simulated, Path(folder.name) / "bids")

# %%
# With your own data, ``bids_path`` is an ``mne_bids.BIDSPath``. The events can be read without the
# signal, and say which pulses are left out and why.

read_stim_events(bids_path)[["onset", "stim_site", "stim_current", "good", "reason"]].head()

# %%
# The Epochs stay on disk, and the reference reads one site at a time. ``"auto"`` uses CARLA
# unless the hardware reference responds.

epochs = read_ccep_bids(bids_path)
contacts = read_contacts(bids_path)
auto = make_reference("auto", contacts=contacts, verbose=False).fit(epochs)
_ = viz.plot_usage(auto)

# %%
# One site's reference, in space:

_ = viz.plot_contacts(auto.results_["B1-B2"], contacts)

# %%
# Which channels responded to which site? The table has a row for each pair.

clean = auto.transform(epochs)
table = detect_responses(clean, contacts=contacts, verbose=False)
_ = viz.plot_response_matrix(table)
_ = viz.plot_response_leads(table, clean, "B1-B2")

# %%
# The report opens with a summary and that matrix, in which you can review each call. It ends with a
# methods paragraph. ``report.add_carla`` adds the same to a report of your own.

with mne.use_log_level("warning"):
    page = report.make_report(auto, epochs)
_ = page.save(Path(folder.name) / "report.html", open_browser=False, verbose=False)

# %%
# Transform one site at a time, too, if the run does not fit in memory.

print(auto.transform(epochs["B1-B2"]))
folder.cleanup()
