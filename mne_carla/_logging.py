"""Messages and warnings that follow MNE's log level."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mne_carla._typing import Verbose

# The command's --help loads this file, so MNE is imported where it is used.
logger = logging.getLogger("mne")
USUAL_LEVEL = 0.05  # for the tests that have no threshold of their own


def warn(message: str) -> None:
    """Warn from the caller's line, unless the log level is above WARNING."""
    import mne

    mne.utils.warn(message, module="mne_carla", ignore_namespaces=("mne", "mne_carla", "sklearn"))


def warn_powerless(test: str, smallest: float, level: float, remedy: str) -> None:
    """Warn if the smallest p-value that a test can give is not under its level."""
    if smallest >= level:
        warn(
            f"{test} cannot succeed: its smallest p-value is {min(smallest, 1):.2g}, and it needs "
            f"one under {level:g}. Finding nothing then says nothing. {remedy}"
        )


def log_level(verbose: Verbose) -> AbstractContextManager[Any]:
    """Use ``verbose`` inside the block; None keeps the current level."""
    import mne

    return nullcontext() if verbose is None else mne.use_log_level(verbose)


def quiet() -> AbstractContextManager[Any]:
    """Hide MNE's running commentary inside the block, and keep its warnings."""
    return log_level(max(logger.getEffectiveLevel(), logging.WARNING))


@contextmanager
def collect_warnings(level: int = logging.WARNING) -> Iterator[list[str]]:
    """Gather the texts of the block's warnings in a list, under a log level that lets them out."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught, log_level(level):
        warnings.simplefilter("always", RuntimeWarning)
        warnings.simplefilter("always", UserWarning)
        try:
            yield texts
        finally:
            # The text itself is kept, since it may carry notices.
            given = (getattr(item.message, "args", ()) or [item.message] for item in caught)
            texts.extend(dict.fromkeys(a[0] if isinstance(a[0], str) else str(a[0]) for a in given))


def counted(count: int, noun: str) -> str:
    """Write a number with its noun, whose plural ends in s."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def listing(names: Iterable[Any], limit: int = 8, separator: str = ", ") -> str:
    """Join names for a message, and count those past the limit."""
    texts = [str(name) for name in names]
    more = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return separator.join(texts[:limit]) + more
