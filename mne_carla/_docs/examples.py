"""How the examples in the docstrings make their data."""

TEXT = """
[example_epochs]
>>> from mne_carla.simulation import simulate_ccep
>>> epochs, _ = simulate_ccep(n_channels=30, sfreq=250)
[example_result]
>>> from mne_carla import CARLA
%(example_epochs)s
>>> result = CARLA(verbose=False).fit(epochs).results_["A1-A2"]
[example_detections]
>>> from mne_carla import CARLA, detect_responses
>>> from mne_carla.simulation import simulate_ccep
>>> epochs, _ = simulate_ccep(n_channels=30, sfreq=250, amplitude=300e-6)
>>> clean = CARLA(verbose=False).fit_transform(epochs)
>>> table = detect_responses(clean)
[example_induced]
>>> import numpy as np
>>> from mne_carla.simulation import simulate_ccep
>>> clean = simulate_ccep(n_channels=30, sfreq=500)[0].apply_reference("average")
>>> burst = np.random.default_rng(0).normal(0, 5e-5, (12, 50))
>>> clean.get_data(copy=False)[:, 20, 260:310] += burst  # on C1, from 20 to 120 ms
[example_bpc]
>>> import numpy as np
>>> from mne_carla import compute_bpc
>>> from mne_carla.simulation import simulate_ccep
>>> sites = ["A1-A2", "A5-A6", "B1-B2", "B5-B6"]
>>> epochs, _ = simulate_ccep(n_channels=30, n_responsive=0, sites=sites, sfreq=250)
>>> t = epochs.times
>>> waves = [np.sin(20 * k * t) * np.exp(-4 * abs(t)) for k in (1, 1, 3, 3)]
>>> epochs.get_data(copy=False)[:, 20] += 1e-3 * np.repeat(waves, 12, axis=0)  # on C1
>>> result = compute_bpc(epochs, "C1")
[example_pairs]
>>> import pandas as pd
>>> detections = pd.DataFrame(
...     [
...         ("A1-A2", "B1", True, 90e-6),
...         ("A1-A2", "B2", False, 5e-6),
...         ("B1-B2", "A1", True, 40e-6),
...         ("B1-B2", "A2", False, 3e-6),
...     ],
...     columns=["site", "channel", "significant", "n1_amplitude"],
... )
[example_bids]
>>> from tempfile import mkdtemp
>>> from mne_carla.simulation import simulate_ccep, write_bids
>>> path = write_bids(simulate_ccep(n_channels=30, sfreq=250)[0], mkdtemp())
[example_batch]
>>> from mne_carla import run_batch
%(example_bids)s
>>> out = mkdtemp()
>>> done = run_batch(path.root, out, report=False, verbose=False)
[example_trains]
>>> from mne_carla import hfs
>>> from mne_carla.simulation import simulate_trains
>>> raw, trains = simulate_trains(sfreq=1024)
[example_train_responses]
%(example_trains)s
>>> responses = hfs.compute_responses(raw, trains, stim_freq=43.2)
[example_train_contacts]
>>> import pandas as pd
>>> contacts = pd.DataFrame({"name": raw.ch_names, "y": 0.0, "z": 0.0})
>>> contacts["x"] = 0.005 * contacts.index
"""
