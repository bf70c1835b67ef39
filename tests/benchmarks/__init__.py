"""Benchmarks: ``python -m tests.benchmarks.NAME``. Each prints ratios from one run."""

import os
import time
import tracemalloc
from pathlib import Path

from tests.helpers import read_background


def seconds(function, repeat=5):
    """Give the shortest of several runs."""
    times = []
    for _ in range(repeat):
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


def real_data():
    """Give the folder of real data, and the background recording in it."""
    if not os.environ.get("MNE_CARLA_TEST_DATA"):
        raise SystemExit("This benchmark needs real data: set MNE_CARLA_TEST_DATA to its folder.")
    shared = Path(os.environ["MNE_CARLA_TEST_DATA"])
    return shared, read_background(shared)
