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
        print(pd.Series(frames_found(real_data()[0], Path(folder), seeds)).unstack(fill_value=0))


if __name__ == "__main__":
    main()
