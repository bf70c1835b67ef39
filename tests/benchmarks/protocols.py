"""Detection under the protocols and hardware of a ward, and at every number of trials."""

import sys

import mne
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import mne_carla as mc
from mne_carla._files import plain
from mne_carla.measures.detection._columns import ResponseRow
from mne_carla.measures.detection._explorer import doubts, risks
from tests.benchmarks import few, real_data, sized
from tests.recorded import BACKGROUNDS, RATE
from tests.volume import Tissue
from tests.ward import CONTACTS, Ward
from tests.weak import null_site, weak_site

SEEDS = few(range(7000, 7040))  # the method was developed on others
COUNTS = few([*range(3, 41), 60, 100], 2)
TROUBLES = ["alternating", "spikes", "slow waves", "broken contacts", "relay", "notch", "high-pass"]
SCENES = [
    *(Ward(n_trials=count) for count in (10, 3, 5, 6, 13)),
    *map(Ward, [*TROUBLES, "second reference", "no N1"]),
    Ward("second gain", reference=200e-6),
]


def detect(epochs, reference="auto", **options):
    mne.set_log_level("error")
    clean = mc.make_reference(reference, **options).fit_transform(epochs)
    return mc.detect_responses(clean), clean


def ward_site(scene, seed):
    """Give a site's tested rows, with the truth and a threshold of six standard deviations."""
    epochs, sizes = scene.simulate(seed)
    table, clean = detect(epochs, contacts=CONTACTS)
    mean = clean.average().apply_baseline((None, -0.02))
    limits = 6 * mean.get_data(tmax=-0.02).std(axis=1)
    passes = np.abs(mean.get_data(tmin=0.01, tmax=0.3)).max(axis=1) > limits
    return table.assign(size=sizes, threshold=passes).dropna(subset="significant")


def ward(_):
    """Print the shares called of the responses over 50 µV and of the silent channels, in %."""
    for scene in few(SCENES):
        rows = pd.concat(Parallel(-1)(delayed(ward_site)(scene, seed) for seed in SEEDS))
        large, silent = rows[rows["size"] >= 50e-6], rows[rows["size"] == 0]
        shares = [
            own[key].mean() for key in ("significant", "threshold") for own in (large, silent)
        ]
        n1 = large.query("significant")["n1_amplitude"].notna().mean()
        print(
            scene,
            "test {:.1%} ({:.1%}), threshold {:.1%} ({:.1%}),".format(*shares),
            f"N1 {n1:.0%}",
        )


def tour(_):
    """Print the share of the wrong calls in the first tenth of the tour, and among the doubtful."""
    sites = [(scene, seed) for scene in few(SCENES, 4) for seed in SEEDS[:10]]
    tables, rows = Parallel(-1)(delayed(ward_site)(*site) for site in sites), []
    for table in tables:
        cells = plain(table.drop(columns=["size", "threshold"]).to_dict("records"))
        own = [ResponseRow(**row) for row in cells]
        rows += zip(own, risks(own).values())
    table = pd.concat(tables)
    wrong = np.where(table["significant"], table["size"] == 0, table["size"] >= 50e-6)
    order = np.argsort([-risk for _, risk in rows], kind="stable")
    doubtful = np.array([bool(doubts(*row)) for row in rows])
    short = order[doubtful[order]]
    print(f"{wrong.sum()} of {len(rows)} calls are wrong. {doubtful.mean():.1%} are doubtful.")
    parts = {"all": order[: len(order) // 10], "doubtful": short[: len(short) // 10]}
    for name, first in parts.items():
        print(f"The first tenth of {name}: {wrong[first].sum() / wrong.sum():.0%} of the wrong.")
    print(f"All the doubtful: {wrong[doubtful].sum() / wrong.sum():.0%}.")


def found_by_count(shared, scene, seed):
    """Give the responses that are found in the first trials of one site, and how many there are."""
    if scene in BACKGROUNDS:
        epochs, sizes = weak_site(shared, seed, background=scene, largest=256e-6, n_trials=100)
        responds = sizes > 0
    elif scene == "ward":
        epochs, sizes = Ward(n_trials=100).simulate(seed)
        responds = sizes >= 25e-6
    else:
        site = Tissue(scene, 100, noise=67e-6, interval=1.5).simulate(shared, seed)
        epochs, responds = site.epochs.crop(tmax=0.5), site.truth["size"].to_numpy() >= 25e-6
    calls = [detect(epochs[:count])[0]["significant"][responds].dropna() for count in COUNTS]
    return [own.sum() for own in calls], [len(own) for own in calls]


def counts(shared):
    """Print the share found at each count, and its largest fall in % and in standard errors."""
    for scene in sized([*BACKGROUNDS, "seeg", "ecog", "ward"], ["quiet", "ward"]):
        runs = Parallel(-1)(delayed(found_by_count)(shared, scene, seed) for seed in SEEDS[:16])
        found, total = np.sum(runs, axis=0, dtype=float)
        share = found / total
        falls = np.maximum.accumulate(share) - share
        errors = np.sqrt(share * (1 - share) / total + total**-2)
        print(scene, dict(zip(COUNTS, (100 * share).round().astype(int).tolist())))
        print(
            f"  largest fall: {100 * falls.max():.1f} points, {(falls / errors).max():.1f} errors"
        )


def null_by_count(shared, background, seed):
    sfreq = 500 if background == "quiet" else RATE
    epochs = null_site(shared, seed, sfreq, 100, tmax=0.9, background=background)
    return [(detect(epochs[:count], "average")[0]["p_value"] < 0.05).mean() for count in COUNTS]


def null(shared):
    """Print the share of p < 0.05 at each count, in %."""
    rates = {
        name: np.mean(Parallel(-1)(delayed(null_by_count)(shared, name, s) for s in SEEDS[:20]), 0)
        for name in BACKGROUNDS
    }
    table = 100 * pd.DataFrame(rates, COUNTS)
    table["pooled"] = table.mean(axis=1)
    print(table.T.round(1).to_string(), table.agg(["min", "max"]).round(1), sep="\n")


if __name__ == "__main__":
    parts = {f.__name__: f for f in (ward, tour, counts, null)}
    for part in sys.argv[1:] or parts:
        parts[part](real_data()[0])
