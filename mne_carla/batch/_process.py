"""What the command may do to a process that runs nothing else."""

import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

OWN_PROCESS = ContextVar("OWN_PROCESS", default=False)

_TRIM_THRESHOLD, _MMAP_MAX = -1, -4  # options of glibc's allocator
_SET_THP_DISABLE = 41  # an option of Linux's prctl


@contextmanager
def lasting() -> Iterator[None]:
    """Keep the garbage collector from searching what the block loads, which is never freed."""
    if own := OWN_PROCESS.get():
        gc.disable()
    try:
        yield
    finally:
        if own:
            gc.freeze()
            gc.enable()


def reuse_memory() -> None:
    """Keep one site's freed memory for the next, since the system would clear it all again.

    Huge pages then save little. A virtual machine hands its free ones back to its host, and takes
    seconds to fetch them again, so they are turned off.
    """
    if (
        OWN_PROCESS.get()
        and sys.platform == "linux"
        and hasattr(libc := ctypes.CDLL(None), "mallopt")
    ):
        libc.mallopt(_MMAP_MAX, 0)
        libc.mallopt(_TRIM_THRESHOLD, 2**30)
        libc.prctl(_SET_THP_DISABLE, *map(ctypes.c_ulong, (1, 0, 0, 0)))
