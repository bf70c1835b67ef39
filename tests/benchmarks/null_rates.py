"""How often each p-value of the package is below 0.05 where there is nothing to find."""

import mne
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import mne_carla as mc
from mne_carla import hfs
from mne_carla.measures.choice._tissue import tissue_p
from tests.benchmarks import few, real_data
from tests.helpers import make_epochs, view
from tests.hfs.uneven import uneven_trains
from tests.weak import null_site

FIRST_SEED = 5000


def one_draw(shared, background, seed):
    """Give p-values by their names, from one site, one task and one train without any effect."""
    mne.set_log_level("error")
    rng, site = np.random.default_rng(seed), null_site(shared, seed, tmax=0.9)
    clean, found = mc.CommonAverage().fit_transform(site), {}
    found["detect_responses"] = mc.detect_responses(clean)["p_value"]
    found["compute_broadband"] = mc.compute_broadband(clean, window=(0.03, 0.11))["p_value"]
    crp = mc.compute_crp(clean, window=(0.009, 0.9), baseline=(None, -0.01))
    found |= {f"compute_crp, {key}": crp[key] for key in ("p_permutation", "p_value", "p_weights")}
    found["compute_phase_consistency"] = mc.compute_phase_consistency(clean)["p_value"]
    (result,) = mc.check_contamination(site, interpolate_mains=True).values()
    found["check_contamination"] = [result.p_value]
    found["significant_share (p < 0.01)"] = 1.0 - (
        rng.random(1000) < result.after.significant_share
    )
    order = rng.permutation(12)
    runs = mc.compare_runs(site[order[:6]], site[order[6:]], baseline=(None, -0.05))
    found |= {f"compare_runs, {key}": runs[key][:1] for key in ("p_value", "p_channels")}

    # Ten trials of 1.8 s are as many as the recording holds.
    data = background.get_data("seeg")[:, rng.integers(1900) :][:, :18000].reshape(88, 10, 1800)
    trials = make_epochs(data.swapaxes(0, 1), 1000, site.ch_names, tmin=-0.6)
    for band in ("alpha", "broadband"):
        table = mc.compute_task_response(trials, band=band, baseline=(-0.6, 0), task=(0, 1.199))
        found[f"compute_task_response, {band}; any channel"] = [table["p_value"].min()]

    raw, trains, _ = uneven_trains(background, 0.02, n_responsive=0, random_state=seed)
    table = hfs.compute_responses(raw, trains, stim_freq=43.2).dropna(subset="z")
    found |= {f"compute_responses, {key}": table[key] for key in ("p_locked", "p_value")}

    # The means of two random halves of the channels are references of equal merit.
    cohort = {}
    for who in range(6):
        part = make_epochs(view(site)[:, rng.permutation(88)[:16], 200:900], 1000, tmin=-0.3)
        part.info["line_freq"] = 60
        cohort[f"p{who}"] = part
    pair = {k: mc.Monopolar([f"c{j}" for j in range(k, 16, 2)]) for k in (0, 1)}
    found["compare_references, participants"] = mc.compare_references(cohort, pair)["p_value"][:1]
    sites = mne.concatenate_epochs(
        list(cohort.values())
        + [
            make_epochs(view(site)[:, rng.permutation(88)[:16], 200:900], 1000, tmin=-0.3)
            for _ in range(6)
        ]
    )
    sites.metadata = pd.DataFrame({"stim_site": np.repeat(list("abcdefghijkl"), 12)})
    found["compare_references, sites"] = mc.compare_references(sites, pair)["p_value"][:1]
    sizes = [len(r.channels) for r in mc.CARLA(n_boot=20, clean=True).fit(sites).results_.values()]
    table = pd.DataFrame(
        {"n_reference": sizes, "n_candidates": 16, "tissue": ["gray", "white"] * 6}
    )
    found["tissue_p"] = [tissue_p(table)]
    return {name: np.mean(np.asarray(values) < 0.05) for name, values in found.items()}


def main(n_draws=120):
    seeds = few(range(FIRST_SEED, FIRST_SEED + n_draws))
    table = pd.DataFrame(Parallel(-1)(delayed(one_draw)(*real_data(), seed) for seed in seeds))
    print((100 * table.agg(["mean", "sem"]).T).round(1).to_string())


if __name__ == "__main__":
    main()
