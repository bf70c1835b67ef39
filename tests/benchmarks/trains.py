"""False positives on real background with 50 Hz mains and the artefact alone."""

import mne
import pandas as pd

from mne_carla import hfs
from mne_carla.simulation import simulate_trains
from tests.benchmarks import real_data

CONDITIONS = {
    "no artefact": {"artefact": 0},
    "artefact 0.5 mV": {"artefact": 0.5e-3},
    "artefact 5 mV": {"artefact": 5e-3},
    "5 mV, pulses at 50 Hz": {"artefact": 5e-3, "stim_freq": 50},
    "5 mV, drift 100 ppm": {"artefact": 5e-3, "drift": 1e-4},
    "5 mV, drift 1 %": {"artefact": 5e-3, "drift": 1e-2},
    "5 mV, clipped at ±2 mV": {"artefact": 5e-3, "clip": (-2e-3, 2e-3)},
    "5 mV, clipped at -2 and 2.02 mV": {"artefact": 5e-3, "clip": (-2e-3, 2.02e-3)},
    "5 mV, clipped at -2 and 2.2 mV": {"artefact": 5e-3, "clip": (-2e-3, 2.2e-3)},
}


def main():
    mne.set_log_level("error")
    _, background = real_data()
    print("Significant responses in 20 trains (those not marked clipped): as recorded, bipolar")
    for label, options in CONDITIONS.items():
        runs = [
            simulate_trains(background=background, n_responsive=0, random_state=k, **options)
            for k in range(20)
        ]
        rates = []
        for reference in (None, "bipolar"):
            settings = {"stim_freq": options.get("stim_freq", 43.2), "reference": reference}
            table = pd.concat([hfs.compute_responses(*run, **settings) for run in runs]).dropna(
                subset="z"
            )
            unmarked = (table["significant"] & ~table["clipped"]).sum()
            rates.append(f"{table['significant'].sum()} of {len(table)} ({unmarked})")
        print(f"{label:34}", *rates, sep="  ")


if __name__ == "__main__":
    main()
