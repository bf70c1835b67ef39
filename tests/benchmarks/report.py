"""What a 200-channel site adds to a report, beside the cost of fitting CARLA on it."""

import tempfile

import mne

import mne_carla as mc
from mne_carla.simulation import simulate_ccep, write_bids
from tests.benchmarks import peak_bytes, seconds


def main():
    mne.set_log_level("error")
    with tempfile.TemporaryDirectory() as folder:
        simulated, _ = simulate_ccep(n_channels=200, sites=8, n_responsive=50, amplitude=300e-6)
        lazy = mc.read_ccep_bids(write_bids(simulated, folder))
        carla, sizes = mc.CARLA().fit(simulated), {}

        def build(epochs):
            report = mne.Report()
            mc.report.add_carla(report, carla, epochs)
            sizes[len(epochs)] = sum(map(len, report.html))

        few, site = simulated[:24], simulated[:12]
        time = (seconds(lambda: build(simulated), 2) - seconds(lambda: build(few), 2)) / 6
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


if __name__ == "__main__":
    main()
