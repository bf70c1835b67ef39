"""Sites whose high frequencies rise after each pulse, and are then suppressed."""

import mne
import numpy as np
import pandas as pd
from scipy import signal

import mne_carla as mc
from tests.helpers import view
from tests.volume import Tissue

WINDOWS = {"early": ((0.03, 0.11), 1), "late": ((0.2, 0.5), -1)}


def induced_site(shared, seed, n_induced=12, **tissue):
    """Give re-referenced Epochs in conducting tissue, and the channels whose power changes.

    Their own activity over 50 Hz doubles early on, and is later cut to six tenths.
    """
    epochs, rng = Tissue(**tissue).simulate(shared, seed).epochs, np.random.default_rng(seed)
    with mne.use_log_level("error"):
        clean = mc.make_reference("auto").fit_transform(epochs)
    rows, data = rng.choice(len(clean.ch_names), n_induced, replace=False), view(clean)
    own = mc.remove_artefact(clean, verbose="error").get_data(rows)
    sos = signal.butter(3, 50, "highpass", fs=1000, output="sos")
    fast = signal.sosfiltfilt(sos, own - own.mean(axis=0))
    times = [0.01, 0.03, 0.11, 0.2, 0.5, 0.7]
    data[:, rows] += fast * np.interp(clean.times, times, [0, 1, 1, -0.4, -0.4, 0])
    return clean, [clean.ch_names[row] for row in rows]


def changes(shared, seed, n_induced=12, **tissue):
    """Give the tested rows of both windows, with whether each is ``induced`` and ``found``."""
    clean, names = induced_site(shared, seed, n_induced, **tissue)
    tables = []
    for period, (window, sign) in WINDOWS.items():
        table = mc.compute_broadband(clean, window=window, verbose="error").dropna(subset="p_value")
        table = table.astype({"significant": bool}).assign(period=period)
        found = table["significant"] & (np.sign(table["change"]) == sign)
        tables.append(table.assign(induced=table["channel"].isin(names), found=found))
    return pd.concat(tables, ignore_index=True)


def score(rows):
    """Give the share that is found, and the share of the calls that are false."""
    called = rows[rows["significant"]]
    return rows["found"][rows["induced"]].mean(), (~called["induced"]).sum() / max(len(called), 1)
