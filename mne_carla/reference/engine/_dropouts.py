"""Carry dropouts and flat trials from the signals as recorded to their re-referenced copy.

A reference adds its own signal to a filled stretch, which then looks recorded. So Epochs get the
channels among their trials' ``bad_channels``, and a Raw gets bad annotations.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import mne

from mne_carla.core.sites import note_channels
from mne_carla.core.usability import DROPOUT
from mne_carla.reference.engine._containers import Instance


@dataclass(frozen=True)
class Loss:
    """Output channels that are of no use: in a trial of Epochs, or in some samples of a Raw.

    It is ``whole`` if no good contact is left.
    """

    start: int
    stop: int
    channels: list[str]
    whole: bool


def note_losses(losses: Sequence[Loss], out: Instance) -> None:
    """Mark them in the output."""
    if isinstance(out, mne.BaseEpochs):
        names: list[list[str]] = [[] for _ in out.events]
        for loss in losses:
            names[loss.start] += loss.channels
        note_channels(out, names, "bad_channels")
        return
    sfreq = out.info["sfreq"]
    for loss in losses:
        onset, duration = loss.start / sfreq + out.first_time, (loss.stop - loss.start) / sfreq
        out.annotations.append(onset, duration, DROPOUT, [() if loss.whole else loss.channels])
