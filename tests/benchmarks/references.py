"""The references on real data beside the papers, and their cost beside MNE's."""

import mne
import numpy as np

import mne_carla as mc
from mne_carla.simulation import simulate_ccep
from tests.benchmarks import few, peak_bytes, real_data, seconds, sized
from tests.helpers import make_epochs, make_raw


def cost():
    names = [f"{lead}{k}" for lead in few("ABCDEFGHIJKLMNOP") for k in range(1, 17)]
    epochs = make_epochs(np.random.default_rng(0).normal(size=(24, len(names), 7201)), 4800, names)
    for inst in (epochs, make_raw(names, 24 * 7201, 4800)):
        anodes, cathodes = zip(*mc.Bipolar().fit(inst).pairs_.values())
        theirs = {
            "average": lambda inst=inst: mne.set_eeg_reference(inst, "average"),
            "bipolar": lambda inst=inst, a=anodes, c=cathodes: mne.set_bipolar_reference(
                inst, list(a), list(c)
            ),
        }
        for name, function in theirs.items():

            def ours(name=name, inst=inst):
                return mc.make_reference(name).fit_transform(inst)

            size = 24 * len(names) * 7201 * 8
            ratios = sorted(seconds(ours, 2) / seconds(function, 2) for _ in range(sized(9, 1)))
            print(
                f"{name} on {type(inst).__name__}: {np.median(ratios):.2f} x MNE's time "
                f"({ratios[0]:.2f} to {ratios[-1]:.2f}); "
                f"peak {peak_bytes(ours) / size:.2f} copies of the data "
                f"(MNE {peak_bytes(function) / size:.2f})"
            )


def main():
    mne.set_log_level("error")
    cost()
    _, background = real_data()
    raw = background.copy().filter(0.5, None, method="iir")
    # The recording has no tissue labels, so white matter is guessed from the signals.
    white = mc.find_white_matter(raw, method="power")
    tissue = {name: name in white for name in raw.copy().pick("seeg").ch_names}
    references = {"none": None, "gray/white": mc.Grouped(mc.CommonAverage(), by=tissue)}
    references |= {
        name: name
        for name in (
            "average",
            "shaft",
            "bipolar",
            "laplacian",
            "median",
            "gram-schmidt",
            *sized(["ica"], []),
        )
    }
    table = mc.compare_references(
        mne.make_fixed_length_epochs(raw, 10), references, measures="correlation"
    )
    print("\nMean |r|", table[["reference", "value"]].round(3).to_string(index=False), sep="\n")

    for shared in (False, True):
        epochs, _ = simulate_ccep(
            background=background,
            sites=sized(30, 2),
            n_responsive=26,
            amplitude=300e-6,
            shared_waveform=shared,
        )
        table = mc.compare_references(epochs).groupby("reference", sort=False)
        print(
            "\nR² at 30 sites, 30 % responding, "
            f"{'one waveform' if shared else 'independent waveforms'}"
        )
        print(table.agg(median=("value", "median"), p=("p_value", "first")).to_string())


if __name__ == "__main__":
    main()
