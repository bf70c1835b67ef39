"""Micromed's TRC files. neo reads the header and the notes."""

import struct
import tempfile
from pathlib import Path
from typing import Any

import mne
import numpy as np

from mne_carla._checks import import_optional
from mne_carla._typing import Array
from mne_carla.core.names import number_repeats
from mne_carla.io.formats._signal import Signal, mark_pauses, truncated

_FIXED_BYTES = 640


class MicromedSignal(Signal):
    """A TRC file. The parts of one that was cut down are laid end to end."""

    def __init__(self, path: Path, allow_truncated: bool) -> None:
        self.path, size = path, path.stat().st_size
        with path.open("rb") as stream:
            fixed = stream.read(_FIXED_BYTES).ljust(_FIXED_BYTES, b"\0")
            self._start, n_channels, _, _, width = struct.unpack_from("<I4H", fixed, 138)
            if not _FIXED_BYTES <= self._start < size or not n_channels * width:
                raise truncated(path, "a whole TRC header and some samples")
            header = fixed + stream.read(self._start - _FIXED_BYTES)
        self.n_times, rest = divmod(size - self._start, n_channels * width)
        if rest and not allow_truncated:
            raise truncated(path, "a whole number of samples", partly=True)
        if not rest:
            self._describe(path)
            return
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            # neo refuses half a sample, so it gets the header in an empty file of whole ones.
            with (whole := Path(folder) / "whole.trc").open("wb") as copy:
                copy.write(header)
                copy.truncate(size - rest)
            self._describe(whole)

    def _describe(self, path: Path) -> None:
        neo = import_optional("neo.rawio", "micromed", f"Reading {self.path}")
        reader = neo.MicromedRawIO(str(path))
        try:
            reader.parse_header()
        except Exception as error:  # neo raises anything on a damaged file
            raise ValueError(f"{self.path} cannot be read ({error}). Export it again.") from error
        self._channels = channels = reader.header["signal_channels"]
        self.ch_names = number_repeats([str(name).strip() for name in channels["name"]])
        self.units = ["V" if unit == "1" else str(unit) for unit in channels["units"]]
        self.ch_types, self.applied = ["eeg"] * len(channels), np.ones(len(channels))
        self.sfreq = float(channels["sampling_rate"][0])
        self._annotations = self._read_notes(reader)

    def _read_notes(self, reader: Any) -> mne.Annotations:
        out, parts = mne.Annotations([], [], []), range(reader.segment_count(0))
        origin = round(reader.segment_t_start(0, 0) * self.sfreq)
        for part in parts:
            for index, prefix in enumerate(("Trigger ", "")):
                samples, _, labels = reader.get_event_timestamps(0, part, index)
                for sample, label in zip(samples, labels):
                    text = prefix + label.split("\0")[0].strip()
                    out.append((int(sample) - origin) / self.sfreq, 0.0, text)
        ends = np.cumsum([reader.get_signal_size(0, part, 0) for part in parts])
        return mark_pauses(out, list(ends[:-1] / self.sfreq))

    def annotations(self) -> mne.Annotations:
        """List the notes and the digital triggers, in seconds from the first sample."""
        return self._annotations.copy()

    def read(self, rows: Array, start: int, stop: int) -> Array:
        """Read samples of some channels."""
        kind, count = np.dtype(f"<{self._channels['dtype'][0]}"), len(self._channels)
        offset = self._start + int(start) * count * kind.itemsize
        stored = np.fromfile(self.path, kind, (stop - start) * count, offset=offset)
        out = np.array(stored.reshape(-1, count).T[rows], dtype=float, order="C")
        out *= self._channels["gain"][rows, None]
        out += self._channels["offset"][rows, None]
        return out
