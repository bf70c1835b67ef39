"""What the command may do to a process that runs nothing else."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

OWN_PROCESS = ContextVar("OWN_PROCESS", default=False)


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
