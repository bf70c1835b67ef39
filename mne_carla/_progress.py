"""Progress bars: one for each step in Python, and one for the whole of the command."""

import logging
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from contextvars import ContextVar
from typing import Any, TextIO, TypeVar

from mne.utils import logger
from tqdm.auto import tqdm

T = TypeVar("T")
_FORMAT = "{percentage:3.0f} %, {remaining} left |{bar}| {desc:<24}"  # a narrow screen cuts the end


class _Bar(tqdm):
    monitor_interval = 0  # no thread of its own, which would keep workers from being forked


class _AboveTheBar:
    """A stream whose lines take the bar's place, and push it down."""

    def __init__(self, stream: TextIO, bar: _Bar) -> None:
        self._stream, self._bar, self._in_a_line = stream, bar, False

    def write(self, text: str) -> int:
        if not self._in_a_line:
            self._bar.clear()
        count, self._in_a_line = self._stream.write(text), not text.endswith("\n")
        if not self._in_a_line:
            self._stream.flush()
            self._bar.refresh()
        return count

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class _Steps:
    """One bar over several steps, each of which has its usual share of the time."""

    def __init__(self, bar: _Bar, shares: Mapping[str, float]) -> None:
        self._bar, self.ahead, self._is_warm = bar, dict(shares), False

    def step(self, items: Iterable[T], total: int, label: str) -> Iterator[T]:
        """Go through a step's items. Steps before it that did not come had nothing to do."""
        labels = list(self.ahead)
        shares = [self.ahead.pop(name) for name in labels[: labels.index(label) + 1]]
        share = shares[-1] if total else 0
        self._bar.total = self._bar.n + share + sum(self.ahead.values()) + 1e-6
        self._bar.set_description_str(label)
        for done, item in enumerate(items, start=1):
            yield item
            self._bar.set_description_str(f"{label} {done}/{total}", refresh=False)
            if self._is_warm:
                self._bar.update(share / total)
            else:  # the very first item also loads libraries, and would inflate the time left
                self._bar.reset()
                self._is_warm = True


_STEPS: ContextVar[_Steps | None] = ContextVar("_STEPS", default=None)


def progress(items: Iterable[T], total: int, label: str, unit: str = "site") -> Iterable[T]:
    """Show the progress over several items at log level INFO, or as a step of `one_bar`."""
    if (steps := _STEPS.get()) is not None:
        return steps.step(items, total, label) if label in steps.ahead else items
    if total < 2 or logger.getEffectiveLevel() > logging.INFO:
        return items
    return _Bar(items, total=total, desc=label, unit=unit, miniters=1)


@contextmanager
def one_bar(shares: Mapping[str, float]) -> Iterator[None]:
    """Show the block's steps, by their labels in order, as one bar. Only a terminal gets it."""
    shown = bool(shares) and sys.stderr.isatty()
    options = {"bar_format": _FORMAT, "smoothing": 0, "miniters": 0, "dynamic_ncols": True}
    bar = _Bar(
        total=sum(shares.values()), desc="Starting", leave=False, disable=not shown, **options
    )
    with ExitStack() as stack:
        stack.callback(_STEPS.reset, _STEPS.set(_Steps(bar, shares if shown else {})))
        stack.enter_context(bar)
        if shown:
            stack.enter_context(redirect_stdout(_AboveTheBar(sys.stdout, bar)))
            stack.enter_context(redirect_stderr(_AboveTheBar(sys.stderr, bar)))
        yield
