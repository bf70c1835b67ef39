"""A reviewer's decisions, and the mark that ties each to the signal that was looked at."""

import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from mne_carla._typing import Array

ACCEPT, REJECT, CLEAR = "accept", "reject", "clear"
_FIELDS = struct.Struct(">Hfhh")
_STEPS = 30000  # of a cosine
_ROUNDING = 2e-4  # far above what another machine changes, and far below what the eye sees


@dataclass(frozen=True)
class Decision:
    """That a channel responds to a site, or does not, in the signal with this mark."""

    site: str
    channel: str
    decision: str
    signal: str


def mark_signal(mean: Array, n_trials: int) -> str:
    """Sum a mean response up as its trials, its RMS, and its likeness to two fixed waves.

    Unlike a hash, this can be compared within rounding. The letter in front keeps a spreadsheet
    from taking it for a number.
    """
    size = mean.std() or 1.0
    cosines = _waves(len(mean)) @ (mean - mean.mean()) / len(mean) / size
    return (
        "s" + _FIELDS.pack(min(n_trials, 65535), size, *(round(_STEPS * c) for c in cosines)).hex()
    )


@cache
def _waves(length: int) -> Array:
    return np.cos(np.outer([1, 4], np.linspace(0, np.pi, length)))


def is_mark(text: str) -> bool:
    """Tell whether a text has the form of `mark_signal`."""
    return bool(re.fullmatch(f"s[0-9a-f]{{{2 * _FIELDS.size}}}", text))


def same_signal(a: str | None, b: str | None) -> bool:
    """Tell whether two marks are of one signal."""
    if not (a and b):
        return False
    (n, size, *own), (m, other, *others) = (_FIELDS.unpack(bytes.fromhex(x[1:])) for x in (a, b))
    alike = all(abs(x - y) <= _ROUNDING * _STEPS for x, y in zip(own, others))
    return n == m and abs(size - other) <= _ROUNDING * max(size, other) and alike


def standing(decisions: Sequence[Decision], signal: str | None) -> tuple[str | None, str | None]:
    """Give the latest of one pair's decisions that holds for a signal, or else the latest stale."""
    if holding := [item.decision for item in decisions if same_signal(item.signal, signal)]:
        return holding[-1], None
    return None, decisions[-1].decision if decisions else None
