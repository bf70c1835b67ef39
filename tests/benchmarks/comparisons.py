"""How often `compare_responses` finds an effect: where there is none, and where there is one."""

import mne
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import mne_carla as mc
from tests.benchmarks import few
from tests.measures.cohorts import DESIGNS, cohort

FIRST_SEED = 7000


def one_draw(seed, by, n_patients, effect):
    """Give the three p-values, and that of a test that takes all pairs as independent."""
    table = cohort(seed, by, n_patients, effect)
    if table[by].nunique() < 2:
        return [np.nan] * 4
    naive = stats.chi2_contingency(pd.crosstab(table[by], table["significant"])).pvalue
    with mne.use_log_level("error"):
        return [*mc.compare_responses(table, by)["p_value"], naive]


def rates(by, n_patients, effect=0.0, n_draws=1000):
    """Give the percentage of the tests that are below 0.05, for each measure."""
    seeds = few(range(FIRST_SEED, FIRST_SEED + n_draws))
    rows = Parallel(-1)(delayed(one_draw)(seed, by, n_patients, effect) for seed in seeds)
    p_values = pd.DataFrame(rows, columns=["share", "amplitude", "latency", "independent pairs"])
    return 100 * (p_values < 0.05).sum() / p_values.count()


def main():
    for effect, n_draws in ((0.0, 1000), (1.0, 200)):
        cells = {
            (name, count): rates(by, count, effect, n_draws)
            for name, by in DESIGNS.items()
            for count in (1, 6)
            if count > 1 or by != "group"
        }
        print(f"An effect of {effect:g}:", pd.DataFrame(cells).T.round(1).to_string(), sep="\n")


if __name__ == "__main__":
    main()
