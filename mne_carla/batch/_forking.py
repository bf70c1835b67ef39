"""Run tasks in copies of this process, which start at once, with its libraries and its open run."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from mne_carla.algorithms._threads import allowed_threads
from mne_carla.batch._process import OWN_PROCESS

T = TypeVar("T")

_INHERITED: list[Callable[[], Any]] = []  # a worker's copy of the tasks


def can_fork() -> bool:
    """Tell whether a copy is safe.

    It is not with macOS's libraries, with those that a user's own program may have loaded, or while
    another thread may hold a lock.
    """
    return OWN_PROCESS.get() and sys.platform == "linux" and threading.active_count() == 1


def on_forks(tasks: Sequence[Callable[[], T]], n_workers: int) -> Iterator[T]:
    """Yield the tasks' results as they end. The workers share the cores, and end with this."""
    context, others = multiprocessing.get_context("fork"), multiprocessing.active_children()
    with (
        threadpool_limits(max(1, allowed_threads() // n_workers)),
        ProcessPoolExecutor(n_workers, context, _start, (tasks,)) as pool,
    ):
        try:
            for future in as_completed([pool.submit(_run, k) for k in range(len(tasks))]):
                yield future.result()
        except BaseException:
            for worker in set(multiprocessing.active_children()) - set(others):
                worker.kill()
            raise


def _start(tasks: Sequence[Callable[[], Any]]) -> None:
    _INHERITED[:] = tasks
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the command answers Ctrl-C, and ends its workers
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """Keep the worker of a killed command from writing on, and from holding the runs' locks."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _run(index: int) -> Any:
    return _INHERITED[index]()
