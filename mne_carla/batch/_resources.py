"""How many jobs the cores and the memory that this process is allowed have room for."""

from contextlib import suppress
from pathlib import Path

import psutil

from mne_carla.algorithms._threads import allowed_threads

_LIBRARIES = 0.35e9  # bytes of a process before it reads anything
_COPIES = 4  # of a site's epochs, at the peak of the work on it
_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# By the version of cgroups: the files of the limit and the use, and the part that can be freed.
_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def jobs_that_fit(site_bytes: int) -> int:
    """Give the jobs that can each work on a site of this size; at least one."""
    room = min([psutil.virtual_memory().available, *_room_in_groups()])
    return max(1, min(allowed_threads(), int(room / (_LIBRARIES + _COPIES * site_bytes))))


def _room_in_groups() -> list[int]:
    """Give the bytes left under each limit of a container or a cluster's job, on Linux."""
    found, lines = [], []
    with suppress(OSError):
        lines = _OWN_GROUPS.read_text().splitlines()
    for _, controllers, name in (line.split(":", 2) for line in lines):
        for kind in _FILES.keys() & set(controllers.split(",")):
            limit, use, cache = _FILES[kind]
            own = Path(name.lstrip("/"))
            for folder in (_GROUPS / kind / part for part in (own, *own.parents)):
                with suppress(OSError, ValueError):  # it has none, or that is "max"
                    room = int((folder / limit).read_text()) - int((folder / use).read_text())
                    words = (folder / "memory.stat").read_text().split()
                    found.append(room + int(dict(zip(words[::2], words[1::2])).get(cache, 0)))
    return found
