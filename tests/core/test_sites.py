import mne
import numpy as np
import pandas as pd

import mne_carla as mc


def test_an_events_code_names_no_contact():
    """By default, MNE calls the only event "1", and so it does the second channel."""
    data = np.random.default_rng(0).normal(0, 1e-5, (6, 20, 400))
    epochs = mne.EpochsArray(data, mne.create_info(20, 250, "seeg"), tmin=-0.5)
    assert mc.compute_r2(epochs)["1"].ch_names == epochs.ch_names
    epochs.metadata = pd.DataFrame({"stim_site": ["1"] * 6})
    assert "1" not in mc.compute_r2(epochs)["1"].ch_names
