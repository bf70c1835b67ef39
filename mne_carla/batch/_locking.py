"""Keep two commands from working on one run at the same time."""

import contextlib
import shutil
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from filelock import FileLock, Timeout
from mne.utils import logger

from mne_carla._files import SCRATCH
from mne_carla.batch.outputs._names import RunOutputs


@contextlib.contextmanager
def locked(root: Path, recordings: Sequence[str]) -> Iterator[None]:
    """Hold the runs' locks, which the system releases however the process ends."""
    _allow_open_files(len(recordings))
    was_new = not root.exists()
    with contextlib.ExitStack() as held:
        for name in sorted(recordings):  # in one order, so that no two wait for each other
            held.enter_context(_lock(root, name))
        try:
            yield
        finally:
            for name in recordings:  # what a process that was killed left half written
                for folder in RunOutputs.of(root, name).work.glob(f"{SCRATCH}*"):
                    shutil.rmtree(folder, ignore_errors=True)
            ours = {root / ".work", *(_lock_path(root, name) for name in recordings)}
            if was_new and all(path in ours for path in root.rglob("*")):
                shutil.rmtree(root, ignore_errors=True)  # nothing was written, so leave no folder


def _lock_path(root: Path, recording: str) -> Path:
    return RunOutputs.of(root, recording).work.with_suffix(".lock")


@contextlib.contextmanager
def _lock(root: Path, recording: str) -> Iterator[None]:
    path = _lock_path(root, recording)
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        logger.warning(f"Another command is working on {recording} in {root}. Waiting for it.")
        lock.acquire(poll_interval=0.2)
    try:
        yield
    finally:
        lock.release()


def _allow_open_files(count: int) -> None:
    """Make room for a lock a run; macOS allows 256 open files unless asked for more."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 < soft < count + 256:
            with contextlib.suppress(OSError, ValueError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (count + 256, hard))
