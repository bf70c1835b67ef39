"""What a 200-channel site adds to a report, beside the cost of fitting CARLA on it.

Also the size of a large report, and how soon it answers a key.
"""

import tempfile
from pathlib import Path

import mne
import numpy as np

import mne_carla as mc
from mne_carla.simulation import simulate_ccep, write_bids
from tests.benchmarks import peak_bytes, seconds, sized
from tests.report.browser import large_report, opened

SITE = sized({"n_channels": 200, "n_responsive": 50}, {"n_channels": 20, "sfreq": 300})
# From a key to the end of the frame that shows its effect.
ANSWER = """async (key) => {
    const start = performance.now();
    document.activeElement.dispatchEvent(new KeyboardEvent("keydown", {key, bubbles: true}));
    await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
    return performance.now() - start;
}"""


def main():
    mne.set_log_level("error")
    with tempfile.TemporaryDirectory() as folder:
        simulated, _ = simulate_ccep(sites=8, amplitude=300e-6, **SITE)
        lazy = mc.read_ccep_bids(write_bids(simulated, folder))
        carla, sizes = mc.CARLA().fit(simulated), {}

        def build(epochs):
            report = mne.Report()
            mc.report.add_carla(report, carla, epochs)
            sizes[len(epochs)] = sum(map(len, report.html))

        two, site = simulated[:24], simulated[:12]
        time = (seconds(lambda: build(simulated), 2) - seconds(lambda: build(two), 2)) / 6
        fit = seconds(lambda: mc.CARLA().fit(site))
        print(
            f"a site adds {time:.2f} s = {time / fit:.1f} x its fit, and "
            f"{(sizes[96] - sizes[24]) / 6e3:.0f} kB"
        )
        peaks = [peak_bytes(lambda n=n: build(lazy[:n])) for n in (24, 96)]
        print(
            f"peak memory for 8 lazy sites: {peaks[1] / 1e6:.0f} MB = {peaks[1] / peaks[0]:.2f} x "
            "that for 2"
        )
        with opened(large_report(), Path(folder)) as page:
            size = Path(folder, "report.html").stat().st_size
            print(f"100 sites of 200 channels: {size / 1e6:.1f} MB")
            page.keyboard.press("n")
            for key in ("n", "a", "z", "ArrowRight", "PageDown"):
                times = [page.evaluate(ANSWER, key) for _ in range(sized(40, 1))]
                print(f"key {key}: median {np.median(times):.0f} ms, at most {max(times):.0f} ms")


if __name__ == "__main__":
    main()
