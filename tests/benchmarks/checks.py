"""How often the checks warn of sound and of spoiled Epochs, and which contacts seem broken."""

from collections import Counter

import mne
import numpy as np
import pandas as pd

import mne_carla as mc
from tests.benchmarks import few, real_data
from tests.own import told
from tests.recorded import BACKGROUNDS, Recording
from tests.scenes import REALISTIC
from tests.volume import Tissue

FAULTS = {
    "sound": lambda epochs: epochs,
    "8 ms late": lambda epochs: epochs.shift_time(0.008),
    "25 ms late": lambda epochs: epochs.shift_time(0.025),
    "repeated": lambda epochs: epochs[[0, 1, 2, 3, 4, 5, 0]],
    "resampled to 200 Hz": lambda epochs: epochs.resample(200),
    "low-pass at 40 Hz": lambda epochs: epochs.filter(None, 40),
}


def scenes(shared, background, n_sites=20):
    for seed in few(range(n_sites)):
        scene = REALISTIC[seed % len(REALISTIC)]
        yield "simulated responses", scene.simulate(background, seed, sfreq=1000)[0]
        for tissue in ("seeg", "ecog"):
            yield "conductor", Tissue(tissue).simulate(shared, seed).epochs
        for name in BACKGROUNDS:
            recording = Recording(reference=100 * (seed % 2), spikes=2, alternating=seed % 3 == 0)
            epochs = recording.simulate(shared, seed, name)[0]
            epochs.metadata = pd.DataFrame({"stim_site": ["Z1-Z2"] * 12, "stim_contacts": "Z1,Z2"})
            yield f"real artefacts, {name}", epochs


def main():
    shared, background = real_data()
    warned, total = Counter(), Counter()
    for kind, epochs in scenes(shared, background):
        total[kind] += 1
        for fault, spoil in FAULTS.items():
            with mne.use_log_level("error"):
                own = spoil(epochs.copy())
            warned[kind, fault] += bool(told(lambda own=own: own.apply_reference("average")))
    print(pd.Series(warned).unstack().assign(of=pd.Series(total)).to_string())
    raws = {"quiet": background}
    for name in ("loud_1", "loud_2"):
        data = np.load(shared / "background" / f"{name}.npz")["data"]
        raws[name] = mne.io.RawArray(data, mne.create_info(len(data), 256, "seeg"))
    for name, raw in raws.items():
        print(name, mc.find_bad_channels(raw).round(1).to_numpy().tolist())


if __name__ == "__main__":
    mne.set_log_level("warning")
    main()
