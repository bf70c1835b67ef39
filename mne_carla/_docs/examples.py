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
