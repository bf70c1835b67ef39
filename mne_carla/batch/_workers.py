"""Run tasks here, in other processes, or on a Dask cluster."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import mne
import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from mne.utils import logger
from threadpoolctl import threadpool_limits

from mne_carla._checks import import_optional
from mne_carla._logging import collect_warnings
from mne_carla.batch._forking import can_fork, on_forks

Task = Callable[[], Any]


@dataclass(frozen=True)
class Ended:
    """A task's place among the tasks, and what it returned or raised."""

    index: int
    result: Any


Mapper = Callable[[Sequence[Task]], Iterator[Ended]]  # runs tasks, and yields them as they end

# Warning filters, MNE's log level and matplotlib's settings all belong to the process, so the
# threads of one Dask worker take turns.
_TURN = threading.Lock()


def _attempt(index: int, task: Task) -> Ended:
    with _TURN, collect_warnings(), mne.use_log_level("warning"):
        try:
            return Ended(index, task())
        except Exception as error:  # one task's failure must not stop the others
            return Ended(index, error.with_traceback(None))


def _attempt_on_dask(index: int, task: Task) -> Ended:
    with threadpool_limits(1):
        return _attempt(index, task)


def _on_this_machine(tasks: Sequence[Task], n_jobs: int) -> Iterator[Ended]:
    """Run tasks. A single one runs here, since a worker would only add its start."""
    attempts = [partial(_attempt, k, task) for k, task in enumerate(tasks)]
    n_workers = min(effective_n_jobs(n_jobs), len(tasks))
    try:
        if n_workers <= 1:
            yield from (attempt() for attempt in attempts)
        elif can_fork():
            yield from on_forks(attempts, n_workers)
        else:  # joblib itself divides the BLAS threads among its processes
            pool = Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
            yield from pool(delayed(attempt)() for attempt in attempts)
    except BrokenExecutor:
        raise OSError(
            "A worker process was killed, most likely for lack of memory. Run the same command "
            "with fewer jobs; finished sites are kept."
        ) from None


@contextmanager
def workers(n_jobs: int, scheduler: str | None) -> Iterator[Mapper]:
    """Give a `Mapper`."""
    if scheduler is None:
        yield partial(_on_this_machine, n_jobs=n_jobs)
        return

    distributed = import_optional("distributed", "dask", "Running on a Dask cluster")
    try:
        client = distributed.Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"No Dask scheduler answers at {scheduler} ({error}). Check its address."
        ) from None

    def on_dask(tasks: Sequence[Task]) -> Iterator[Ended]:
        try:
            yield from _on_cluster(client, tasks, scheduler)
        except Exception as error:  # a task's own error comes back as its result
            if isinstance(error, CancelledError | OSError) or client.status != "running":
                raise OSError(
                    f"The connection to the Dask scheduler at {scheduler} was lost. Start the "
                    "cluster again and run the same command; finished sites are kept."
                ) from None
            raise

    with _without_tracebacks(), client:
        yield on_dask


@contextmanager
def _without_tracebacks() -> Iterator[None]:
    """Keep Dask from logging the tracebacks of a lost connection, of which the error tells."""
    loggers = [logging.getLogger(f"distributed.{name}") for name in ("client", "batched")]

    def plain(record: logging.LogRecord) -> bool:
        return not record.exc_info

    for log in loggers:
        log.addFilter(plain)
    try:
        yield
    finally:
        for log in loggers:
            log.removeFilter(plain)


def _on_cluster(client: Any, tasks: Sequence[Task], address: str) -> Iterator[Ended]:
    """Submit tasks and watch the cluster, since Dask waits for ever without saying why."""
    from distributed import KilledWorker

    pending = {
        # Earlier tasks first, so that a worker stays on the run that it has open.
        client.submit(_attempt_on_dask, k, task, pure=False, priority=-k): k
        for k, task in enumerate(tasks)
    }
    checked, waiting = -np.inf, False
    while pending:
        for future in [future for future in pending if future.done()]:
            index = pending.pop(future)
            try:
                yield future.result()
            except KilledWorker:
                reason = "Every worker that took it up died, most likely for lack of memory."
                yield Ended(index, OSError(reason))
            future.release()
        if client.status != "running":
            raise CancelledError
        if pending and time.monotonic() - checked > 2:
            idle, checked = not client.nthreads(), time.monotonic()
            if idle and not waiting:
                logger.warning(f"The Dask scheduler at {address} has no workers. Waiting for one.")
            waiting = idle
        time.sleep(0.02)
