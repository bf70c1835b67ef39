"""Benchmarks: ``python -m tests.benchmarks.NAME``. Each prints ratios from one run."""

import time
import tracemalloc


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
