"""Induced power and basis profile curves: what is found, what is false, and what they cost."""

import sys

import mne
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import mne_carla as mc
from mne_carla.simulation import simulate_ccep
from tests.benchmarks import few, real_data, seconds
from tests.helpers import make_epochs
from tests.measures.induced import WINDOWS, changes, score
from tests.recorded import BACKGROUNDS
from tests.weak import null_site

FIRST_SEED = 9000
TISSUES = {
    "sEEG": {},
    "ECoG": {"kind": "ecog"},
    "sEEG, 1 ms of jitter": {"jitter": 0.001},
    "sEEG, 2 ms of jitter": {"jitter": 0.002},
    "sEEG, clipping at 3 mV": {"limit": 3e-3},
}
NULLS = {
    "sharp artefact": {},
    "ringing": {"ringing": True},
    "tails": {"decay": 5, "uneven": True},
    "50 trials": {"n_trials": 50},
    **{name: {"background": name, "sfreq": 256} for name in list(BACKGROUNDS)[1:]},
}


def rates(n_sites=30):
    shared, seeds, rows = real_data()[0], few(range(FIRST_SEED, FIRST_SEED + n_sites)), {}
    for name, tissue in few(TISSUES).items():
        table = pd.concat(Parallel(-1)(delayed(changes)(shared, s, **tissue) for s in seeds))
        rows |= {(name, period): score(own) for period, own in table.groupby("period")}
    print((100 * pd.DataFrame(rows, ["found", "false"]).T).round(1).to_string())


def null_draw(shared, seed, scene):
    """Give each window's share of p-values under 0.05. At 256 Hz, the band ends at 115 Hz."""
    band = (70, 170 if scene.get("sfreq", 1000) > 340 else 115)
    with mne.use_log_level("error"):
        clean = null_site(shared, seed, tmax=0.9, **scene).apply_reference("average")
        tables = [mc.compute_broadband(clean, window=w, band=band) for w, _ in WINDOWS.values()]
    return [(table["p_value"].dropna() < 0.05).mean() for table in tables]


def null(n_sites=100):
    shared, seeds = real_data()[0], few(range(FIRST_SEED, FIRST_SEED + n_sites))
    for name, scene in few(NULLS).items():
        draws = pd.DataFrame(Parallel(-1)(delayed(null_draw)(shared, s, scene) for s in seeds))
        print(
            name, dict(zip(WINDOWS, (100 * draws.agg(["mean", "sem"])).round(1).T.values.tolist()))
        )


def cost():
    mne.set_log_level("error")
    for n_channels, sfreq in few([(128, 1000), (128, 2048), (206, 4800)]):
        epochs, _ = simulate_ccep(n_channels=n_channels, sfreq=sfreq, realistic=True)
        clean, fit = mc.CARLA().fit_transform(epochs), seconds(lambda e=epochs: mc.CARLA().fit(e))
        for name, (window, _) in WINDOWS.items():
            own = seconds(lambda c=clean, w=window: mc.compute_broadband(c, window=w))
            print(f"{n_channels} channels at {sfreq} Hz, {name}: {own / fit:.2f} times CARLA's fit")
    rng, times = np.random.default_rng(0), np.arange(-1024, 2049) / 2048
    shapes = np.sin(np.outer(rng.choice([0, 9, 20, 45], 100), times)) * np.exp(-4 * abs(times))
    data = 1e-4 * np.repeat(shapes * (times > 0), 12, axis=0) + rng.normal(0, 5e-5, (1200, 3073))
    sites = pd.DataFrame({"stim_site": np.repeat([f"A{k}-A{k + 1}" for k in range(1, 101)], 12)})
    epochs = make_epochs(data[:, None], 2048, ["Z1"], metadata=sites)
    print(f"Curves of 100 sites: {seconds(lambda: mc.compute_bpc(epochs, 'Z1'), 2):.1f} s")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["rates", "null", "cost"]:
        {"rates": rates, "null": null, "cost": cost}[part]()
