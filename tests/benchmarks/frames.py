"""How often `read_electrodes` tells a volume's two frames apart, and how often it has to ask."""

import tempfile
from pathlib import Path

import pandas as pd

from tests.anatomy.test_atlas import frames_found
from tests.benchmarks import few, real_data

FIRST_SEED = 1000


def main(n_draws=200):
    with tempfile.TemporaryDirectory() as folder:
        seeds = few(range(FIRST_SEED, FIRST_SEED + n_draws), 2)
        for axes, signs in few({"RAS": 1, "LPS": [-1, -1, 1], "mirrored": [-1, 1, 1]}).items():
            counts = frames_found(real_data()[0], Path(folder), seeds, signs)
            print(axes, pd.Series(counts).unstack(fill_value=0), sep="\n")


if __name__ == "__main__":
    main()
