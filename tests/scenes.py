"""Real background plus simulated responses, on which references and detectors are scored."""

from dataclasses import dataclass

import numpy as np

from mne_carla.simulation import simulate_ccep
from tests.helpers import rows, view

SITE = "ZZ1-ZZ2"  # not recorded, so all 88 contacts are candidates


@dataclass(frozen=True)
class Scene:
    share: float  # of the channels that respond
    responses: str  # independent, shared or graded
    reference: float = 0.0  # the hardware reference's response, µV
    realistic: bool = False

    def __str__(self):
        reference = f"reference {self.reference:.0f}" if self.reference else "neutral"
        return f"{reference}, {self.share:.0%} {self.responses}" + ", realistic" * self.realistic

    def simulate(self, background, seed, n_trials=12, waveforms=None, **options):
        epochs, truth = simulate_ccep(
            background=background,
            sites=[SITE],
            n_trials=n_trials,
            n_responsive=round(88 * self.share),
            amplitude=(15e-6, 1000e-6) if self.responses == "graded" else 300e-6,
            shared_waveform=self.responses != "independent",
            global_amplitude=self.reference * 1e-6,
            n_cancelling=9,
            realistic=self.realistic,
            random_state=[seed, int(self.reference), round(100 * self.share), len(self.responses)]
            @ np.array([10**7, 10**4, 10**2, 1]),
            **options,
        )
        if waveforms is not None:
            self._swap(epochs, truth[SITE], waveforms, np.random.default_rng(seed))
        return epochs, truth[SITE]

    def _swap(self, epochs, truth, waveforms, rng):
        """Replace each response with a real waveform of the same RMS on the window."""
        window = (epochs.times >= 0.01) & (epochs.times <= 0.3)
        shapes = np.array([np.interp(epochs.times, *waveform, left=0) for waveform in waveforms])
        shapes /= shapes[:, window].std(axis=1, keepdims=True)
        shapes, responders = (
            rng.permutation(np.vstack([shapes, -shapes])),
            rows(epochs, truth.responsive),
        )
        chosen = rng.integers(len(shapes), size=len(responders)) * (self.responses == "independent")
        real = shapes[chosen] * truth.responses[responders][:, window].std(axis=1, keepdims=True)
        view(epochs)[:, responders] += real - truth.responses[responders]
        truth.responses[responders] = real


UNGRADED = [
    Scene(share, responses, reference)
    for reference, shares in [
        (0, (0.1, 0.5, 0.7, 0.8)),
        (100, (0.1, 0.5, 0.7)),
        (400, (0.1, 0.5, 0.7)),
    ]
    for share in shares
    for responses in ("independent", "shared")
]
GRADED = [
    Scene(0.68, "graded"),
    Scene(0.85, "graded"),
    Scene(0.68, "graded", 100),
    Scene(0.68, "graded", 400),
]
# With an artefact of 1 mV, locked mains, spikes, unequal gains and trials that vary in size.
REALISTIC = [
    Scene(share, responses, reference, realistic=True)
    for share, reference in [(0.3, 0), (0.8, 0), (0.3, 100), (0.7, 100), (0.7, 400)]
    for responses in ("independent", "shared")
]


def real_waveforms(shared):
    """Give the times and trial means of the recorded CCEPs that hold a response."""
    names = [
        "Fig1_sampledata",
        "Fig2_sampledata",
        "Fig5_sampledata_3",
        "Fig6_a_significant_example",
    ]
    files = [np.load(shared / "crp" / f"{name}.npz") for name in names]
    return [
        (f["times"][f["times"] > 0.009], f["data"].mean(axis=0)[f["times"] > 0.009]) for f in files
    ]
