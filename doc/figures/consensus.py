"""The idea of the consensus, on one simulated site."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.lines import Line2D

from mne_carla import ConsensusAverage
from mne_carla.simulation import simulate_ccep

epochs, truths = simulate_ccep(
    n_responsive=14,
    amplitude=400e-6,
    global_amplitude=400e-6,
    n_cancelling=5,
    sites=["X1-X2"],
    sfreq=1000,
    line_freq=None,
    random_state=3,
)
truth, clean = truths["X1-X2"], ConsensusAverage(verbose=False).fit_transform(epochs)
kinds = {
    "quiet": (truth.quiet, "#0072B2"),
    "near the reference": (truth.cancelling, "#D55E00"),
    "responding": ([name for name in truth.responsive if name not in truth.cancelling], "#BBBBBB"),
}
figure, (a, b, c) = plt.subplots(1, 3, figsize=(10, 3.7), layout="constrained")
for ax, data, title in [(a, epochs, "A  As recorded"), (c, clean, "C  Less the consensus")]:
    for names, colour in reversed(kinds.values()):
        mean = data.average(names).apply_baseline((-0.1, -0.01), verbose=False).crop(-0.05, 0.3)
        ax.plot(mean.times * 1e3, mean.data.T * 1e6, color=colour, linewidth=0.7)
    ax.set(xlabel="Time (ms)", ylabel="Mean response (µV)")
    ax.set_title(title, loc="left")
c.sharey(a)
c.autoscale()

order = [name for names, _ in kinds.values() for name in names]
trials = epochs.get_data(order, tmin=0.01, tmax=0.3) * 1e6
trials -= trials.mean(axis=2, keepdims=True)
count, _, length = trials.shape
differences = trials[:, :, None] - trials[:, None]
products = (differences.sum(axis=0) ** 2 - (differences**2).sum(axis=0)).sum(axis=2)
distances = np.sqrt(np.maximum(products / count / (count - 1) / length, 0))
figure.colorbar(b.imshow(distances, "magma_r"), label="√D (µV RMS)", shrink=0.8)
edges = np.cumsum([0, *(len(names) for names, _ in kinds.values())])
b.set_yticks((edges[1:] + edges[:-1] - 1) / 2, ["quiet", "near", "responding"])
b.set(xticks=[], xlabel="Channels, in the same order")
b.set_title("B  Distances", loc="left")
lines = [Line2D([], [], color=colour) for _, colour in kinds.values()]
figure.legend(lines, list(kinds), loc="outside lower center", ncols=3, frameon=False)
