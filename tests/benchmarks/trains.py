"""False positives on real background with 50 Hz mains and the artefact alone."""

import mne
import pandas as pd

from mne_carla import hfs
from mne_carla.simulation import simulate_trains
from tests.benchmarks import few, real_data
from tests.hfs.uneven import uneven_trains

CONDITIONS = {
    "no artefact": {"artefact": 0},
    "artefact 0.5 mV": {"artefact": 0.5e-3},
    "artefact 5 mV": {"artefact": 5e-3},
    "5 mV, pulses at 50 Hz": {"artefact": 5e-3, "stim_freq": 50},
    "5 mV, polarities 2 % apart": {"asymmetry": 0.02},
    "5 mV, polarities 10 % apart": {"asymmetry": 0.1},
    "5 mV, drift 100 ppm": {"artefact": 5e-3, "drift": 1e-4},
    "5 mV, drift 1 %": {"artefact": 5e-3, "drift": 1e-2},
    "5 mV, clipped at ±2 mV": {"artefact": 5e-3, "clip": (-2e-3, 2e-3)},
    "5 mV, clipped at -2 and 2.02 mV": {"artefact": 5e-3, "clip": (-2e-3, 2.02e-3)},
    "5 mV, clipped at -2 and 2.2 mV": {"artefact": 5e-3, "clip": (-2e-3, 2.2e-3)},
}


def clipped(background, asymmetry, **options):
    return simulate_trains(background=background, **options)


def main():
    mne.set_log_level("error")
    _, background = real_data()
    print("Significant responses in 20 trains (those not marked clipped): as recorded, bipolar")
    for label, options in CONDITIONS.items():
        runs = [
            (clipped if "clip" in options else uneven_trains)(
                background, **{"asymmetry": 0} | options, n_responsive=0, random_state=k
            )[:2]
            for k in few(range(20))
        ]
        rates = []
        for reference in (None, "bipolar"):
            settings = {"stim_freq": options.get("stim_freq", 43.2), "reference": reference}
            table = pd.concat([hfs.compute_responses(*run, **settings) for run in runs]).dropna(
                subset="z"
            )
            unmarked = (table["significant"] & ~table["clipped"]).sum()
            rates.append(f"{table['significant'].sum()} of {len(table)} ({unmarked})")
        if "asymmetry" in options:
            plain = [hfs.compute_responses(*r, stim_freq=43.2, discount_leak=False) for r in runs]
            rates.append(f"plain measure: {pd.concat(plain)['significant'].sum()}")
        print(f"{label:34}", *rates, sep="  ")


if __name__ == "__main__":
    main()
