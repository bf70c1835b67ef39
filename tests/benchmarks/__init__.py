"""Benchmarks: ``python -m tests.benchmarks.NAME``. Each prints ratios from one run.

``python -m tests.benchmarks`` runs them all in a small form, which only shows that they still work.
"""

import os
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from tests.helpers import read_background
from tests.recorded import BACKGROUNDS

SMALL = "MNE_CARLA_SMALL_BENCHMARKS"


def sized(full, small):
    """Choose a size, by whether the small form is being run."""
    return small if os.environ.get(SMALL) else full


def few(items, count=1):
    """Give all of a list or dict of cases, or the first of them in the small form."""
    if isinstance(items, dict):
        return dict(few(list(items.items()), count))
    return sized(items, items[:count])


def seconds(function, repeat=5):
    """Give the shortest of several runs."""
    times = []
    for _ in range(sized(repeat, 1)):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_bytes(function):
    """Give the most memory that a call holds at once."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def print_by_background(cell, rows):
    """Print ``cell(*arguments, background)`` for the arguments of each label in ``rows``."""
    cells = Parallel(-1)(delayed(cell)(*row, name) for row in rows.values() for name in BACKGROUNDS)
    print(pd.DataFrame(np.reshape(cells, (len(rows), -1)), rows, list(BACKGROUNDS)).to_string())


def real_data():
    """Give the folder of real data, and the background recording in it."""
    if not os.environ.get("MNE_CARLA_TEST_DATA"):
        raise SystemExit("This benchmark needs real data: set MNE_CARLA_TEST_DATA to its folder.")
    shared = Path(os.environ["MNE_CARLA_TEST_DATA"])
    return shared, read_background(shared)
