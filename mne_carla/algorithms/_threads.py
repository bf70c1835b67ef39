"""Spread work over the threads that BLAS was allowed to use."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

_OWN = threading.local()


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@cache
def _cores() -> int:
    """Count the cores that affinity and a container's quota allow. BLAS knows only the first."""
    return cpu_count()


def allowed_threads() -> int:
    """Give BLAS's limit, which joblib and Dask set so that their workers do not compete."""
    if hasattr(_OWN, "limit"):
        return _OWN.limit
    if limits := [library["num_threads"] for library in _blas().info()]:
        return min(*limits, _cores())
    # Apple's Accelerate cannot be asked, but joblib and Dask set this variable too.
    stated = os.environ.get("OMP_NUM_THREADS", "")
    return int(stated) if stated.isdigit() and int(stated) else _cores()


@contextmanager
def serial_blas() -> Iterator[int]:
    """Hold BLAS to one thread, which makes its rounding repeatable; yield the former limit."""
    allowed = allowed_threads()
    # Setting any limit in a forked worker would start BLAS's threads there.
    serial = all(library.num_threads == 1 for library in _blas().lib_controllers)
    with nullcontext() if serial else _blas().limit(limits=1):
        yield allowed


@contextmanager
def own_threads() -> Iterator[None]:
    """Leave BLAS's threads to this package, since idle ones of BLAS keep their cores busy."""
    with serial_blas() as _OWN.limit:
        try:
            yield
        finally:
            del _OWN.limit


def run_threaded(work: Callable[[Sequence[Any]], None], items: Sequence[Any]) -> None:
    """Call ``work`` on interleaved shares of ``items``, one share a thread.

    The budget is BLAS's own, so a joblib or Dask worker limited to one thread stays at one.
    """
    with serial_blas() as allowed:
        n_threads = min(allowed, len(items), 8)
        if n_threads <= 1:
            work(items)
            return
        with ThreadPoolExecutor(n_threads) as pool:
            list(pool.map(work, [items[i::n_threads] for i in range(n_threads)]))
