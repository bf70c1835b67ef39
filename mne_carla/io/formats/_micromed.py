"""Micromed's TRC files, with the header of System 98 (type 4)."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mne_carla._typing import Array
from mne_carla.core.names import bipolar_contacts, is_bipolar
from mne_carla.io.formats._frames import FramedSignal, frame_dtype, read_array, read_fields
from mne_carla.io.formats._signal import (
    FileNote,
    Reading,
    checked_rate,
    clock_at,
    damaged,
    foreign,
    trigger_notes,
    until_zero,
)

_ZONES = {"ORDER": 176, "LABCOD": 192, "NOTE": 208, "TRONCA": 240, "TRIGGER": 400}
_INPUT = np.dtype(
    [
        *[("status", "V2"), ("positive", "S6"), ("negative", "S6")],
        *[(name, "<i4") for name in ("count_min", "count_max", "ground", "min", "max")],
        ("unit", "<i2"),
        *[(name, "<u2") for name in ("highpass", "highpass_type", "lowpass", "lowpass_type")],
        *[("rate", "<u2"), ("rest", "V82")],
    ]
)
_UNITS = {-1: "nV", 0: "µV", 1: "mV", 2: "V", 100: "%", 101: "bpm", 102: "dimensionless"}


class MicromedSignal(FramedSignal):
    """A TRC file. The parts of one that was cut down are laid end to end."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path = path
        day, month, year, *time = read_fields(path, "6B", 128)
        start, n_channels, _, base_rate, width, compressed = read_fields(path, "I5H", 138)
        version, first_zone = read_fields(path, "B5s", 175)
        if first_zone != b"ORDER":
            raise foreign(path, "Micromed")
        if version != 4 or compressed:
            raise ValueError(
                f"{path} is compressed, or has a header of another type than 4. Save it again "
                "with Micromed's software, or export it as EDF+, with its notes."
            )
        order, inputs = self._zone("ORDER", "<u2")[:n_channels], self._zone("LABCOD", _INPUT)
        if width not in (1, 2, 4) or not 0 < n_channels == len(order) or order.max() >= len(inputs):
            raise damaged(path, "its table of channels is not whole")
        inputs = inputs[order]
        if len(set(inputs["rate"])) > 1:
            raise ValueError(f"The channels of {path} differ in rate. Export it as EDF+.")
        self.sfreq = checked_rate(path, base_rate * float(inputs["rate"][0]))
        self.frame = frame_dtype(f"<u{width}", n_channels)
        self.set_one_block(start, reading.allow_truncated)

        notes = self._zone("NOTE", [("sample", "<u4"), ("text", "S40")])
        notes = notes[notes["sample"] > 0]
        fields = [*inputs["positive"], *inputs["negative"], *notes["text"]]
        texts = reading.decode(map(until_zero, fields), path)
        counts = inputs["count_max"].astype(float) - inputs["count_min"] + 1
        gains = (inputs["max"].astype(float) - inputs["min"]) / np.maximum(counts, 1)
        self.references = texts[n_channels : 2 * n_channels]
        names = _names(texts[:n_channels], self.references)
        units = [_UNITS.get(code, "") for code in inputs["unit"]]
        self.describe(names, units, gains, -gains * inputs["ground"])
        self.bands = np.column_stack([inputs["highpass"] / 1e3, inputs["lowpass"]])

        triggers = self._zone("TRIGGER", [("sample", "<u4"), ("code", "<u2")]).tolist()
        marks = [*zip(notes["sample"].tolist(), texts[2 * n_channels :])]
        marks += trigger_notes([(k, code) for k, code in triggers if 0 < k < 2**32 - 1])
        self.notes = [FileNote(k / self.sfreq, 0.0, text) for k, text in marks if 0 < k < 2**32 - 1]
        # Each part has its sample in the recording that it was cut from, and in this file.
        parts = self._zone("TRONCA", [("original", "<u4"), ("stored", "<u4")]).tolist()
        parts = [(parts or [(0, 0)])[0], *itertools.takewhile(any, parts[1:])]
        self.joins, date = [stored for _, stored in parts], (1900 + year, month, day, *time)
        entries = (clock_at(k, *date, fraction=original / self.sfreq) for original, k in parts)
        self.clock = [entry for known in entries for entry in known]

    def _zone(self, name: str, kind: Any) -> Array:
        stated, place, size = read_fields(self.path, "8s2I", _ZONES[name])
        if stated.strip(b" \0") != name.encode():
            raise damaged(self.path, f"its header lacks the zone {name}")
        return read_array(self.path, kind, size // np.dtype(kind).itemsize, place)


def _names(positives: list[str], negatives: Sequence[str]) -> list[str]:
    """Name the channels by their positive inputs, unless the negative ones make them bipolar."""
    pairs = [f"{positive}-{negative}" for positive, negative in zip(positives, negatives)]
    if not is_bipolar(pairs):
        return positives
    return [pair if bipolar_contacts(pair) else name for name, pair in zip(positives, pairs)]
