"""Reviewers' decisions, and the mark that ties each to the signal that was looked at."""

import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms.outliers import bin_times

ACCEPT, REJECT, CLEAR, EXCLUDE = "accept", "reject", "clear", "exclude"
EXCLUDED = "excluded in review"  # the reason of such a pulse
_SUMMARY = struct.Struct(">Hfhh")  # which is all that the marks of format 5 and 6 have
_N_BINS = 16
_STEPS = 30000  # of a cosine
_ROUNDING = 2e-4  # far above what another machine changes, and far below what the eye sees
_LITTLE_CHANGE = 0.5  # standard errors of the mean, as RMS over its bins
_HARDLY_ANY_CHANGE = 0.05  # the same, in each number of the summary


@dataclass(frozen=True)
class Decision:
    """That a channel responds to a site, or does not, in the signal with this mark.

    An exclusion has no mark. It is of a channel, at one site or at all, or of the trial at a site's
    ``onset``, or of a channel in that trial. ``blind`` says that the reviewer did not see the calls
    of others, and ``confirmed`` that they keep it for a pair that has no signal now.
    """

    site: str
    channel: str
    decision: str
    signal: str = ""
    reviewer: str = ""
    onset: float | None = None
    recording_id: str = ""
    blind: bool = False
    confirmed: bool = False

    @property
    def subject(self) -> str:
        """Say what it is about."""
        trial = "" if self.onset is None else f" at {self.onset:.10g} s"
        return f"{' → '.join(filter(None, [self.site, self.channel]))}{trial}".strip()


@dataclass(frozen=True)
class Review:
    """A batch run's name, what identifies its recording, and all its decisions."""

    recording: str = ""
    recording_id: str = ""
    decisions: Sequence[Decision] = ()


@dataclass(frozen=True)
class Standing:
    """One pair's decisions, oldest first: each reviewer's that holds, or else their last stale."""

    holding: list[Decision]
    stale: list[Decision]

    @classmethod
    def of(cls, decisions: Sequence[Decision], signal: str | None) -> "Standing":
        """Sort them for the present signal."""
        holding = _last_of_each([own for own in decisions if same_signal(own.signal, signal)])
        done = {own.reviewer for own in holding}
        # A stale settlement is not forgotten while a reviewer's decision goes against it.
        words = {own.decision for own in holding}
        left = [
            own
            for k, own in enumerate(decisions)
            if own.reviewer not in done
            and (
                own.reviewer or not done or (k and decisions[0].reviewer and words - {own.decision})
            )
        ]
        left = [replace(own, confirmed=False) if signal else own for own in left]
        return cls(holding, [] if "" in done else _last_of_each(left))

    @property
    def _votes(self) -> set[str]:
        """A decision without a reviewer has the last word over those before it."""
        first = next((k for k, own in enumerate(self.holding) if not own.reviewer), 0)
        return {own.decision for own in self.holding[first:]}

    @property
    def is_disputed(self) -> bool:
        """Whether the reviewers differ."""
        return len(self._votes) > 1

    @property
    def decision(self) -> str | None:
        """The one on which they agree."""
        return None if self.is_disputed else next(iter(self._votes), None)

    def columns(self, significant: bool | None) -> dict[str, Any]:
        """Give what a review adds to the pair's row."""
        return {
            "responds": self.decision == ACCEPT if self.decision else significant,
            "decision": self.decision,
            "stale_decision": self.stale[-1].decision if self.stale else None,
            "disputed": self.is_disputed,
        }


def _last_of_each(decisions: Sequence[Decision]) -> list[Decision]:
    last = {own.reviewer: own for own in decisions}
    return [own for own in decisions if last[own.reviewer] is own]


def mark_signal(trials: Array) -> str:
    """Sum up a channel's trials (n_trials, n_times) so that a later mean can be compared with it.

    The summary has their number, and their mean's RMS and likeness to two fixed waves. Then come
    the mean's standard error and its shape in µV. The letter in front keeps a spreadsheet from
    taking it for a number.
    """
    mean, count = trials.mean(axis=0), len(trials)
    size, waves = mean.std() or 1.0, np.cos(np.outer([1, 4], np.linspace(0, np.pi, len(mean))))
    cosines = waves @ (mean - mean.mean()) / len(mean) / size
    summary = _SUMMARY.pack(min(count, 65535), size, *(round(_STEPS * c) for c in cosines))
    bins = bin_times(trials - trials.mean(axis=1, keepdims=True), _N_BINS)
    error = np.sqrt(bins.var(axis=0).mean() / max(count - 1, 1))
    shape = np.pad([error, *bins.mean(axis=0)], (0, _N_BINS - bins.shape[1]))
    largest = np.finfo("f2").max
    return "s" + (summary + (1e6 * shape).clip(-largest, largest).astype(">f2").tobytes()).hex()


def is_mark(text: str) -> bool:
    """Tell whether a text has the form of `mark_signal`, or of its summary alone."""
    digits = 2 * _SUMMARY.size, 4 * (_N_BINS + 1)
    return bool(re.fullmatch("s[0-9a-f]{{{}}}([0-9a-f]{{{}}})?".format(*digits), text))


def same_signal(a: str | None, b: str | None, *, closely: bool = False) -> bool:
    """Tell whether two marks' means differ by little against their noise, or ``closely`` agree."""
    if not (a and b) or a == b:
        return bool(a and b)
    (n, own, shape), (m, other, other_shape) = _unpack(a), _unpack(b)
    error = min((values[0] for values in (shape, other_shape) if len(values)), default=0.0)
    rounding = _ROUNDING * max(own[0], other[0])
    if n == m and np.abs(own - other).max() <= max(_HARDLY_ANY_CHANGE * error, rounding):
        return True
    if closely or not (len(shape) and len(other_shape)):
        return False
    return bool(np.sqrt(np.mean((shape - other_shape)[1:] ** 2)) <= _LITTLE_CHANGE * error)


@np.errstate(invalid="ignore")
def _unpack(mark: str) -> tuple[int, Array, Array]:
    """Give the number of trials, the summary's three numbers, and the rest; in volts."""
    content = bytes.fromhex(mark[1:])
    count, size, *cosines = _SUMMARY.unpack_from(content)
    shape = np.frombuffer(content[_SUMMARY.size :], ">f2").astype(float)
    return count, size * np.array([_STEPS, *cosines]) / _STEPS, 1e-6 * shape
