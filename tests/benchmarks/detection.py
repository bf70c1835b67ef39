"""How well responses are detected, beside ERDetect, and what that costs.

The comparison needs ``pip install erdetect``, which is under the GPL and no dependency.
"""

import itertools
import sys
from functools import partial
from importlib.util import find_spec

import mne
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import false_discovery_control

import mne_carla as mc
from mne_carla.core.site_data import iter_sites
from mne_carla.measures._trials import Trials
from tests.benchmarks import few, print_by_background, real_data, seconds
from tests.benchmarks.carla_speed import site
from tests.recorded import BACKGROUNDS, RATE
from tests.volume import Tissue, detections
from tests.weak import null_site, planted, score, weak_site

SEEDS = few(range(3000, 3040))  # the method was developed on others
ARTEFACTS = {
    "sharp": {},
    "decaying": {"decay": 8},
    "uneven": {"uneven": True},
    "ringing": {"ringing": True},
}


def erdetect(epochs, method):
    """Run ERDetect for peaks of either sign, on trials without mains and artefact."""
    from erdetect.core import config
    from erdetect.core.detection import ieeg_detect_er
    from erdetect.core.metrics.metric_cross_proj import MetricCrossProj

    data = next(iter_sites(epochs)).with_line_freq("auto")
    trials, sfreq = Trials(data, (0.01, 0.5)), data.sfreq
    pulse, before = int(np.abs(trials.times).argmin()), trials.times < -0.02
    signals = 1e6 * np.stack(
        [trials.bridged(trial) for trial in trials.by_channel.swapaxes(0, 1)], 1
    )
    signals -= np.median(signals[..., before], axis=2, keepdims=True)
    config.set((-0.5, 0.5), "trials", "trial_epoch")
    config.set((-0.5, -0.1), "detection", "std_base", "baseline_epoch")
    config.set((0, 0.45), "detection", "peak_search_epoch")
    evaluate = None
    if method == "projections":
        t = [np.ravel(MetricCrossProj.process_callback(sfreq, x, x[:, before]))[0] for x in signals]

        def evaluate(channel, *_):
            return t[channel] > 3.5

    means = signals.mean(axis=1)[:, None]
    found = [ieeg_detect_er(means.copy(), pulse, sfreq, evaluate, up)[0] for up in (False, True)]
    called = pd.Series(np.isfinite(found).any(axis=0)[:, 0], data.ch_names)
    return {"significant": called[epochs.ch_names]}


def crp(epochs, column):
    table = mc.compute_crp(epochs, window=(0.009, 0.3), baseline=(None, -0.01))
    return {"significant": false_discovery_control(table[column]) <= 0.05}


def rule(epochs, column):
    return {"significant": mc.detect_responses(epochs)[column]}


def weak(shared):
    detectors = {
        "detect_responses": mc.detect_responses,
        "its column erdetect": partial(rule, column="erdetect"),
        "its column ftract": partial(rule, column="ftract"),
        "CRP, p_value": partial(crp, column="p_value"),
        "CRP, p_permutation": partial(crp, column="p_permutation"),
    }
    if find_spec("erdetect"):
        detectors["ERDetect, default"] = partial(erdetect, method="baseline")
        detectors["ERDetect, cross-projection t > 3.5"] = partial(erdetect, method="projections")
    else:
        print("ERDetect is not installed, and is left out.")
    rows = {label: (detect, "auto", {}) for label, detect in detectors.items()}
    for reference, options in [
        ("consensus", {}),
        ("average", {}),
        ("auto", {"reference": 200e-6, "gains": 0.02}),
        ("auto", {"reference": 400e-6, "gains": 0.04}),
    ]:
        rows[f"{reference} {options}"] = mc.detect_responses, reference, options

    def cell(detect, reference, options, background):
        mne.set_log_level("error")
        sites = (weak_site(shared, seed, background=background, **options) for seed in SEEDS)
        return "{:.1%} ({:.1%})".format(*score(detect, reference, sites))

    print("Responses found (false among those called)")
    print_by_background(cell, rows)


def detectable(shared):
    """Print the usual size, and the shares found of responses of about that size and far under."""
    for background in BACKGROUNDS:
        rows = []
        for seed in SEEDS:
            epochs, sizes = weak_site(shared, seed, background=background, largest=256e-6)
            table = mc.detect_responses(mc.apply_reference(epochs, "auto"))
            rows.append(table.assign(share=sizes / table["detectable"]))
        rows = pd.concat(rows)
        steps = pd.cut(rows["share"], [0, 0.33, 0.5, 0.8, 1.25, 2, np.inf])
        found = rows.groupby(steps, observed=False)["significant"].mean().round(2).to_dict()
        print(f"{background}: {rows['detectable'].median() * 1e6:.0f} µV; found {found}")


def fields(shared):
    def summary(rows):
        found, large = rows[rows["significant"]], rows[rows["size"] > 100e-6]
        local, errors = found[found["local"].fillna(False)], rows.groupby("seed")["error"].first()
        shares = {
            "over 100": large["significant"],
            "50 to 100": rows["significant"][rows["size"].between(50e-6, 100e-6)],
            "under 5": found["size"] < 5e-6,
            "local": found["local"].fillna(False),
            "far": found["to_source"] > 10,
            "far of local": local["to_source"] > 10,
            "local of near": found["local"][found["to_source"] <= 4],
        }
        cells = {key: round(100 * float(values.mean()), 1) for key, values in shares.items()}
        return cells | {"n": len(large), "auto": f"{errors.mean():.2f} ({errors.max():.2f})"}

    for kind in ("seeg", "ecog"):
        scenes = [Tissue(kind, count, jitter=j) for count in (10, 30, 100) for j in (0, 0.005)]
        for scene in few(scenes + [Tissue(kind, noise=noise) for noise in BACKGROUNDS.values()]):
            seeds = SEEDS[: 12 if scene.n_trials > 30 else 24]
            rows = Parallel(-1)(delayed(detections)(shared, scene, seed) for seed in seeds)
            print(kind, scene.n_trials, scene.noise, scene.jitter, summary(pd.concat(rows)))


def null_rates(shared, sfreq, n_trials, artefact, background):
    """Give the shares of p < 0.05 and of sites with a detection, with pulses a second apart."""
    rows, options = [], {"tmax": 1, "background": background, **ARTEFACTS[artefact]}
    for seed in SEEDS:
        epochs = null_site(shared, seed, sfreq, n_trials, **options)
        with mne.use_log_level("error"):
            table = mc.detect_responses(epochs := mc.apply_reference(epochs, "average"))
            projections = mc.compute_crp(epochs, window=(0.009, 0.95))["p_permutation"]
        rows.append(
            [
                (table["p_value"] < 0.05).mean(),
                table["significant"].any(),
                np.mean(projections < 0.05),
            ]
        )
    return np.mean(rows, axis=0)


def null(shared):
    for background in BACKGROUNDS:
        sfreqs = (256, 1000, 2048, 4800) if background == "quiet" else (RATE,)
        scenes = few(list(itertools.product(sfreqs, (8, 12, 50), ARTEFACTS)))
        rates = Parallel(-1)(delayed(null_rates)(shared, *scene, background) for scene in scenes)
        index = pd.MultiIndex.from_tuples(scenes, names=["Hz", "trials", "artefact"])
        table = 100 * pd.DataFrame(rates, index, ["p < 0.05", "sites with any", "CRP's p < 0.05"])
        print(background, table.unstack().round(1).to_string(), sep="\n")
        print(table.agg(["mean", "max"]).round(1).to_string())


def peaks(shared):
    for sfreq in few([256, 1000, 2048, 4800]):
        rows = []
        for seed in SEEDS[:10]:
            epochs, latencies, sizes = planted(shared, seed, sfreq)
            table = mc.detect_responses(mc.apply_reference(epochs, "auto"))[:30]
            covered = (table["amplitude_low"] < sizes) & (sizes < table["amplitude_high"])
            errors = abs(table["latency"] - latencies), abs(table["amplitude"] / sizes - 1)
            rows += zip(errors[0] <= 0.002, errors[1] <= 0.1, covered)
        text = "{} Hz: {:.1%} within 2 ms, {:.1%} within 10 %, {:.1%} in their interval"
        print(text.format(sfreq, *np.mean(rows, axis=0)))


def cost(_):
    for label, epochs in {"4800 Hz": site(), "1200 Hz": site().resample(1200)}.items():
        clean = mc.CARLA().fit_transform(epochs)
        fit = seconds(partial(mc.CARLA().fit, epochs))
        time = seconds(partial(mc.detect_responses, clean))
        print(f"{label}: detection {time:.2f} s = {time / fit:.2f} x CARLA's fit")


if __name__ == "__main__":
    mne.set_log_level("error")
    parts = {f.__name__: f for f in (fields, weak, detectable, null, peaks, cost)}
    for part in sys.argv[1:] or parts:
        parts[part](real_data()[0])
