"""Write files whole or not at all, in a folder that is the user's too."""

import filecmp
import hashlib
import json
import math
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import is_dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock, Timeout
from mne.utils import logger

_SCRATCH = ".partial-"
_SPARE_FILES = 256  # that may be open besides the locks


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """Yield a new hidden folder, and delete it afterwards.

    One of ``tempfile`` is private to its owner, and on Windows so are the files moved out of it.
    """
    folder = parent / f"{_SCRATCH}{secrets.token_hex(4)}"
    try:
        folder.mkdir(parents=True)
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def atomic(path: Path, scratch: Path | None = None) -> Iterator[Path]:
    """Yield a path of the same name to write to, and move all that was written there into place.

    The file itself moves last, after its companions such as the later parts of a split FIF file.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    with scratch_folder(scratch or path.parent) as folder:
        yield folder / path.name
        for file in sorted(folder.iterdir(), key=lambda file: file.name == path.name):
            file.replace(path.with_name(file.name))


def plain(value: Any) -> Any:
    """Convert to what strict JSON holds; whatever is missing or not finite becomes None."""
    if type(value) in (str, int, bool) or value is None:  # most are, so they are spared the rest
        return value
    if type(value) is float:
        return value if math.isfinite(value) else None
    value = vars(value) if is_dataclass(value) else value
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if value is pd.NA or (isinstance(value, float) and not math.isfinite(value)):
        return None
    return value


def digest(content: Any) -> str:
    """Hash anything that JSON holds."""
    return hashlib.sha256(json.dumps(plain(content), sort_keys=True).encode()).hexdigest()


def remove(paths: Iterable[Path]) -> None:
    """Delete files, if they exist."""
    for path in paths:
        path.unlink(missing_ok=True)


def write_text(path: Path, text: str, scratch: Path | None = None) -> None:
    """Write UTF-8 text."""
    with atomic(path, scratch) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def write_json(path: Path, content: Any, scratch: Path | None = None) -> None:
    """Write JSON."""
    write_text(path, json.dumps(plain(content), indent=2, ensure_ascii=False) + "\n", scratch)


def check_version(version: Any, known: int, path: Path) -> None:
    """Refuse a stored format that is newer than this release."""
    if not isinstance(version, int) or not 1 <= version <= known:
        raise ValueError(
            f"{path} has format version {version!r}, and this release reads up to {known}. "
            "Upgrade mne-carla."
        )


def work_folder(root: Path, recording: str) -> Path:
    """Name a run's hidden folder. No name in it is BIDS-like, which mne-bids would parse."""
    return root / ".work" / digest(recording)[:16]


def memo_path(root: Path, recording: str) -> Path:
    """Name the file that spares a run's large inputs from being hashed again."""
    return work_folder(root, recording).with_suffix(".hashes")


@contextmanager
def locked(root: Path, recordings: Sequence[str]) -> Iterator[None]:
    """Hold the runs' locks, which the system releases however the process ends.

    If the folder is new and nothing is written to it, it is not left behind.
    """
    _allow_open_files(len(recordings))
    new = [path for path in (root, *root.parents) if not path.exists()]
    works = [work_folder(root, name) for name in recordings]
    with ExitStack() as held:
        for name in sorted(recordings):  # in one order, so that no two wait for each other
            held.callback(_acquire(root, name).release)
        try:
            yield
        finally:
            for folder in [path for work in works for path in work.glob(f"{_SCRATCH}*")]:
                shutil.rmtree(folder, ignore_errors=True)  # what a killed process left half written
            ours = {root / ".work", *works}
            if new and all(path.with_suffix("") in ours for path in root.rglob("*")):
                shutil.rmtree(root, ignore_errors=True)
                with suppress(OSError):
                    for path in new[1:]:
                        path.rmdir()


def _acquire(root: Path, recording: str) -> FileLock:
    path = work_folder(root, recording).with_suffix(".lock")
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        logger.warning(f"Another command is working on {recording} in {root}. Waiting for it.")
        lock.acquire(poll_interval=0.2)
    return lock


def _allow_open_files(n_locks: int) -> None:
    """Make room for a lock a run; macOS allows 256 open files unless asked for more."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 < soft < n_locks + _SPARE_FILES:
            with suppress(OSError, ValueError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (n_locks + _SPARE_FILES, hard))


def keep_copy(root: Path, path: Path) -> Path | None:
    """Copy a file to where nothing overwrites it. Give the copy, or None if it has one already."""
    copies = (root / "sourcedata" / "replaced" / f"{path.name}.{k}" for k in count(1))
    copy = next(own for own in copies if not own.exists() or filecmp.cmp(own, path, shallow=False))
    if copy.exists():
        return None
    with atomic(copy) as temporary:
        shutil.copyfile(path, temporary)
    return copy


def bytes_free(folder: Path) -> int:
    """Give the room in a folder that need not exist yet."""
    folder = folder.resolve()
    return shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free


def _as_size(n_bytes: float) -> str:
    """Write a number of bytes for a message."""
    return f"{n_bytes / 1e9:.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"


def describe_need(folder: Path, needed: int) -> str:
    """Set a need against the room in a folder."""
    free = bytes_free(folder)
    verdict = " That does not fit." if needed > free else ""
    return f"Disk: about {_as_size(needed)} needed, and {_as_size(free)} free.{verdict}"


def require_room(folder: Path, needed: int, remedy: str = "", free: int | None = None) -> None:
    """Raise if so many bytes do not fit into a folder, or into the room that it had before."""
    if needed and needed > (room := bytes_free(folder) if free is None else free):
        raise OSError(
            f"This needs about {_as_size(needed)}, but {folder} has room for {_as_size(room)}. "
            f"Nothing was written. Free some space, or choose another folder{remedy}."
        )
