"""Tables of detections in which patients, leads, sites and channels all differ."""

import numpy as np
import pandas as pd

DESIGNS = {
    "two currents": "stim_current",
    "seizure zone, recorded": "seizure_zone",
    "seizure zone, stimulated": "stim_seizure_zone",
    "groups of participants": "group",
}


def patient(rng, by, effect=0.0, currents=(0.002,)):
    """Give one patient's pairs. Whatever differs also does so in how it answers the current.

    Neighbouring contacts are alike, and the seizure zone is a stretch of two to four leads.
    ``effect`` is added, in standard deviations of a pair's own noise, where ``by`` is true or high.
    """
    sizes = rng.integers(5, 15, rng.integers(6, 13))
    lead, number = np.repeat(np.arange(len(sizes)), sizes), np.concatenate([*map(np.arange, sizes)])
    names = np.array([f"{'ABDEGHJKMNQS'[k]}{n + 1}" for k, n in zip(lead, number)])
    depths = np.zeros(len(sizes))
    chosen = rng.choice(len(sizes), rng.integers(2, 5), replace=False)
    depths[chosen] = rng.integers(2, 9, len(chosen))
    zone = number < depths[lead]
    first = np.flatnonzero(
        (np.diff(lead) == 0) & (rng.random(len(lead) - 1) < rng.uniform(0.2, 0.7))
    )
    site, channel = (a.ravel() for a in np.meshgrid(first, np.arange(len(names)), indexing="ij"))

    def draw():
        def along():
            return np.convolve(rng.normal(size=len(names) + 3), np.full(4, 0.5), "valid")

        own, between = rng.normal(size=len(sizes)), rng.normal(size=(len(sizes), len(sizes)))
        ends = [(0.5 * own + 0.5 * rng.normal(size=len(own)))[lead] + 0.6 * along() for _ in "ab"]
        shared = ends[0][site] + ends[1][channel] + 0.5 * between[lead[site], lead[channel]]
        return shared + rng.normal(size=len(site))

    usual = [draw() + rng.normal(0, 0.7) for _ in range(3)]
    group, tables = rng.random() < 0.5, []
    for k, current in enumerate(currents):
        marks = {"seizure_zone": zone[channel], "stim_seizure_zone": zone[site] | zone[site + 1]}
        marks |= {"group": group}
        shift = effect * marks.get(by, k)
        responds, size, delay = (x + 0.6 * draw() + shift for x in usual)
        labels = np.char.add(np.char.add(names[site], "-"), names[site + 1])
        table = {
            "site": np.char.add(labels, f"/{current}") if len(currents) > 1 else labels,
            "channel": names[channel],
            "significant": responds > 1.2,
            "n1_amplitude": -1e-4 * np.exp(0.3 * (size + 0.5 * responds)),
            "n1_latency": 0.022 * np.exp(0.12 * (delay - 0.3 * responds)),
            **marks,
        }
        table = pd.DataFrame(table).assign(stim_current=current)
        tables.append(table[(lead[site] != lead[channel]) | (np.abs(channel - site - 0.5) > 3)])
    return pd.concat(tables, ignore_index=True)


def cohort(seed, by, n_patients, effect=0.0):
    """Give several patients, whose own effects scatter around ``effect``."""
    rng, currents = (
        np.random.default_rng(seed),
        (0.002, 0.004) if by == "stim_current" else (0.002,),
    )
    tables = [
        patient(rng, by, effect + rng.normal(0, 0.3) * (n_patients > 1), currents)
        for _ in range(n_patients)
    ]
    return pd.concat([t.assign(participant=f"{k:02}") for k, t in enumerate(tables)])
