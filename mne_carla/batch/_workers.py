"""Run tasks here, in as many processes as the cores and memory allow, or on a cluster."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, ProcessPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import mne
import numpy as np
import psutil
from joblib import effective_n_jobs
from joblib.externals import loky
from mne.utils import logger
from threadpoolctl import threadpool_limits

from mne_carla._checks import import_optional
from mne_carla._logging import collect_warnings
from mne_carla._parameters import FLAGS, using_flags
from mne_carla._progress import progress
from mne_carla.algorithms._threads import allowed_threads
from mne_carla.batch._record import Failure

_LIBRARY_BYTES = 0.35e9  # of a process before it reads anything
_EPOCH_COPIES = 4  # of a site's epochs, at the peak of the work on it
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# By the version of cgroups: the files of the limit and the use, and the part that can be freed.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}
Task = Callable[[], Any]
Ended = Iterator[tuple[int, Any]]  # each task's place among the tasks, and its result
# Runs tasks under a progress bar's label and unit. Each may hold a site of so many bytes.
Mapper = Callable[[Sequence[Task], str, str, int], list[Any]]
_POLL_S, _CHECK_WORKERS_S = 0.02, 2  # how often a cluster is asked for results, and for workers
_MIN_TASKS_PER_SPAWN = 4  # a worker that is not forked must load the libraries
_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# Warning filters, MNE's log level and matplotlib's settings all belong to the process, so the
# threads of one Dask worker take turns.
_TASK_LOCK = threading.Lock()


def jobs_that_fit(site_bytes: int) -> int:
    """Give the jobs that can each work on a site of this size; at least one."""
    room = min([psutil.virtual_memory().available, *_room_in_cgroups()])
    return max(1, min(allowed_threads(), int(room / (_LIBRARY_BYTES + _EPOCH_COPIES * site_bytes))))


def _room_in_cgroups() -> list[int]:
    """Give the bytes left under each limit of a container or a cluster's job, on Linux."""
    found, lines = [], []
    with suppress(OSError):
        lines = _OWN_CGROUPS.read_text().splitlines()
    for _, controllers, name in (line.split(":", 2) for line in lines):
        for kind in _CGROUP_FILES.keys() & set(controllers.split(",")):
            limit, use, cache = _CGROUP_FILES[kind]
            own = Path(name.lstrip("/"))
            for folder in (_CGROUPS / kind / part for part in (own, *own.parents)):
                with suppress(OSError, ValueError):  # it has none, or that is "max"
                    room = int((folder / limit).read_text()) - int((folder / use).read_text())
                    words = (folder / "memory.stat").read_text().split()
                    found.append(room + int(dict(zip(words[::2], words[1::2])).get(cache, 0)))
    return found


def _connect(scheduler: str, stack: ExitStack) -> Any:
    """Connect to a Dask scheduler, until the stack is closed."""
    distributed = import_optional("distributed", "dask", "Running on a Dask cluster")
    try:
        client = distributed.Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"No Dask scheduler answers at {scheduler} ({error}). Check its address."
        ) from None

    def has_no_traceback(record: logging.LogRecord) -> bool:
        return not record.exc_info

    # Dask would log the tracebacks of a lost connection, of which our error tells.
    for name in ("distributed.client", "distributed.batched"):
        log = logging.getLogger(name)
        log.addFilter(has_no_traceback)
        stack.callback(log.removeFilter, has_no_traceback)
    return stack.enter_context(client)


def _on_one_thread(task: Task) -> Any:
    with threadpool_limits(1):
        return task()


def _on_cluster(client: Any, tasks: Sequence[Task], address: str) -> Ended:
    try:
        yield from _submit(client, tasks, address)
    except Exception as error:  # a task's own error comes back as its result
        if isinstance(error, CancelledError | OSError) or client.status != "running":
            raise OSError(
                f"The connection to the Dask scheduler at {address} was lost. Start the "
                "cluster again and run the same command; finished sites are kept."
            ) from None
        raise


def _submit(client: Any, tasks: Sequence[Task], address: str) -> Ended:
    """Submit tasks and watch the cluster, since Dask waits for ever without saying why."""
    from distributed import KilledWorker

    pending = {
        # Earlier tasks first, so that a worker stays on the run that it has open.
        client.submit(_on_one_thread, task, pure=False, priority=-k): k
        for k, task in enumerate(tasks)
    }
    checked, waiting = -np.inf, False
    while pending:
        for future in [future for future in pending if future.done()]:
            index = pending.pop(future)
            try:
                yield index, future.result()
            except KilledWorker:
                reason = "Every worker that took it up died, most likely for lack of memory."
                yield index, Failure(reason)
            future.release()
        if client.status != "running":
            raise CancelledError
        if pending and time.monotonic() - checked > _CHECK_WORKERS_S:
            idle, checked = not client.nthreads(), time.monotonic()
            if idle and not waiting:
                logger.warning(f"The Dask scheduler at {address} has no workers. Waiting for one.")
            waiting = idle
        time.sleep(_POLL_S)


@contextmanager
def workers(n_jobs: int | None, scheduler: str | None, may_fork: bool) -> Iterator[Mapper]:
    """Give a `Mapper`, which lists each task's result or `Failure`. No worker outlives it.

    With ``n_jobs`` None, there are as many jobs as the cores and the memory have room for.

    Forked workers start at once. That is not safe with macOS's libraries, with those that a user's
    own program may have loaded, or while another thread may hold a lock.
    """
    with ExitStack() as stack:

        @cache
        def spawned(count: int) -> Any:
            return stack.enter_context(_processes(count, fork=False))

        def here(tasks: Sequence[Task], site_bytes: int) -> Ended:
            fork = may_fork and sys.platform == "linux" and threading.active_count() == 1
            if n_jobs is None:
                tasks_each = 1 if fork else _MIN_TASKS_PER_SPAWN
                most = min(jobs_that_fit(site_bytes), len(tasks) // tasks_each)
            else:
                most = effective_n_jobs(n_jobs)
            if (count := min(most, len(tasks))) <= 1:
                yield from enumerate(task() for task in tasks)  # a worker would only add its start
                return
            try:
                reused = not fork and n_jobs is not None
                with nullcontext(spawned(most)) if reused else _processes(count, fork) as pool:
                    futures = {pool.submit(task): k for k, task in enumerate(tasks)}
                    yield from ((futures[done], done.result()) for done in as_completed(futures))
            except BrokenExecutor:
                raise OSError(
                    "A worker process was killed, most likely for lack of memory. Run the same "
                    "command with fewer jobs; finished sites are kept."
                ) from None

        client = None if scheduler is None else _connect(scheduler, stack)

        def mapper(tasks: Sequence[Task], label: str, unit: str, site_bytes: int) -> list[Any]:
            tasks = [partial(_attempt, task, FLAGS.get()) for task in tasks]
            if scheduler is None:
                ended = here(tasks, site_bytes)
            else:
                ended = _on_cluster(client, tasks, scheduler)
            results = dict(progress(ended, len(tasks), label, unit))
            return [results[k] for k in range(len(tasks))]

        yield mapper


def _attempt(task: Task, flags: frozenset[str] | None) -> Any:
    with _TASK_LOCK, collect_warnings(), mne.use_log_level("warning"), using_flags(flags):
        try:
            return task()
        except Exception as error:  # one task's failure must not stop the others
            return as_failure(error)


def as_failure(error: BaseException) -> Failure:
    """Give an error's reason, and the calls that led to it and to its causes."""
    is_expected = isinstance(error, ValueError | OSError | ImportError) and str(error)
    reason = str(error) if is_expected else f"{type(error).__name__}: {error}"
    lines: list[str] = []
    cause: BaseException | None = error
    while cause is not None:  # a cause's own words may quote a file, so they are left out
        calls = "".join(traceback.format_tb(cause.__traceback__)).splitlines()
        lines[:0] = ["Traceback (most recent call last):", *calls, type(cause).__name__]
        cause = cause.__cause__ or cause.__context__
    text = "\n".join(lines)
    for folder in sorted({str(Path(__file__).parents[2]), *sys.path} - {""}, key=len, reverse=True):
        text = text.replace(f'"{folder}{os.sep}', '"')
    return Failure(reason, text)


@contextmanager
def _processes(count: int, fork: bool) -> Iterator[Any]:
    """Start workers that share the cores, and that end when this process closes a pipe or dies."""
    threads = max(1, allowed_threads() // count)
    watched, held = multiprocessing.Pipe(duplex=False)
    start: Any = {"initializer": _start_worker, "initargs": (watched, held)}
    if fork:
        pool = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), **start)
    else:
        pool = loky.ProcessPoolExecutor(count, env=dict.fromkeys(_LIMITS, str(threads)), **start)
    with watched, held, threadpool_limits(threads), pool:
        try:
            yield pool
        except BaseException:
            held.close()
            raise


def _start_worker(watched: Any, held: Any) -> None:
    def end_with_parent() -> None:
        with suppress(EOFError, OSError):
            watched.recv()
        os._exit(1)  # it must not write on, since the runs' locks are gone

    held.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    threading.Thread(target=end_with_parent, daemon=True).start()
