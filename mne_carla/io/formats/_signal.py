"""What every signal file looks like to the readers, and MNE's Raw as one."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import mne
import numpy as np
from mne.utils import logger

from mne_carla._logging import collect_warnings, quiet, warn
from mne_carla._parameters import advice
from mne_carla._typing import Array

_VOLTS = {"": 1.0, "m": 1e-3, "milli": 1e-3, "n": 1e-9, "nano": 1e-9}
_VOLTS |= dict.fromkeys(("u", "µ", "μ", "micro"), 1e-6)
# MNE's warnings about what is not used here, or is dealt with here. All others are passed on.
_HARMLESS = re.compile(
    "Channels contain different|Invalid patient information|Invalid measurement date"
    "|Channel names are not unique|MNE naming conventions|No coordinate information"
    "|Online software filter|Unknown types found|'boundary' events|Data will be preloaded"
    "|Not setting position|head radius|nasion not found|Limited \\d+ annotation"
    "|mixed sampling frequencies|No PNT file"
)
GAP = "BAD_ACQ_SKIP"
BREAKS = (GAP, "BAD boundary", "EDGE boundary")


def volts_per(unit: str) -> float | None:
    """Convert a unit of voltage; None if it is not one."""
    match = re.fullmatch(r"(\w*?) ?v(?:olts?)?", unit.strip().lower())
    return _VOLTS.get(match[1]) if match else None


def truncated(path: Path, expected: str, *, partly: bool = False) -> ValueError:
    """Make the error for a file that is shorter than it says, and can ``partly`` be read."""
    leave = advice("allow_truncated=True to read_clinical_raw, or ", "") + "--allow-truncated"
    remedy = f" To read what there is of a clinical export, pass {leave}." if partly else ""
    return ValueError(
        f"{path} is truncated: it has {path.stat().st_size} bytes, not {expected}. Download or "
        f"export it again.{remedy}"
    )


class Signal:
    """The channels of a signal file, read on request.

    ``units`` are the file's own, and ``applied`` is what the samples were multiplied by already. If
    the format has one fixed unit, ``states_units`` is False. ``gaps`` are the sample ranges in
    which nothing was recorded, and ``band`` the high-pass and low-pass in Hz, 0 if not stated.
    """

    ch_names: list[str]
    ch_types: list[str]
    sfreq: float
    n_times: int
    units: list[str]
    applied: Array
    states_units = True
    bads: Sequence[str] = ()
    gaps: Sequence[tuple[int, int]] = ()
    band = (0.0, 0.0)

    def read(self, rows: Array, start: int, stop: int) -> Array:
        """Read samples of some channels."""
        raise NotImplementedError

    def annotations(self) -> mne.Annotations:
        """List the file's own notes and its gaps, in seconds from the first sample."""
        starts, stops = np.reshape(self.gaps, (-1, 2)).T / self.sfreq
        return mne.Annotations(starts, stops - starts, [GAP] * len(starts))


class RawSignal(Signal):
    """A Raw as a signal. Without ``units``, it is in a format that MNE brings to volts."""

    def __init__(
        self, raw: mne.io.BaseRaw, units: list[str] | None = None, scaled: Sequence[str] = ()
    ) -> None:
        self.raw, self.ch_names, self.ch_types = raw, list(raw.ch_names), raw.get_channel_types()
        self.sfreq, self.n_times, self.bads = raw.info["sfreq"], raw.n_times, raw.info["bads"]
        self.band = raw.info["highpass"], raw.info["lowpass"]
        self.states_units, self.pauses = units is not None, list[float]()
        self.units = units or ["V"] * len(self.ch_names)
        # MNE's readers scale only the spellings of a unit that they know, which are ``scaled``.
        self.applied = np.array([volts_per(u) if u in scaled else 1.0 for u in self.units])

    def read(self, rows: Array, start: int, stop: int) -> Array:
        """Read samples of some channels."""
        with quiet():
            return self.raw.get_data(rows, start, stop)

    def annotations(self) -> mne.Annotations:
        """List the file's own notes, in seconds from the first sample, and mark its pauses."""
        own, out = self.raw.annotations, mne.Annotations([], [], [])
        if len(own):
            onsets = own.onset - self.raw.first_time
            out.append(onsets, own.duration, own.description, own.ch_names, extras=list(own.extras))
        cuts = [onset for onset, text in zip(out.onset, out.description) if text == "boundary"]
        return mark_pauses(out, [*self.pauses, *cuts])  # EEGLAB's name for a cut


def mark_pauses(annotations: mne.Annotations, times: Sequence[float]) -> mne.Annotations:
    """Mark where time was cut out, as MNE marks the join of two recordings."""
    for time in times:
        if time > 0:
            annotations.append([time] * 2, 0.0, list(BREAKS[1:]))
    return annotations


def open_with_mne(path: Path, reader: Callable[..., mne.io.BaseRaw]) -> mne.io.BaseRaw:
    """Open a file and read its last sample, and pass on what MNE says that matters."""
    try:
        with collect_warnings() as notes:
            raw = _in_any_encoding(reader)
            raw.get_data(start=raw.n_times - 1)
    except ImportError:
        raise
    except Exception as error:  # MNE's readers raise anything on a damaged file
        if str(error).startswith("Unsupported file type"):
            raise ValueError(
                f"{path} is in no format that is known by its extension. Export the recording as "
                "EDF+, with its notes."
            ) from None
        raise ValueError(
            f"{path} cannot be read ({error}). It may be truncated; download or export it again."
        ) from error
    for note in notes:
        if not _HARMLESS.search(note):
            warn(f"{path}: {' '.join(note.split())}")
    return raw


def _in_any_encoding(reader: Callable[..., mne.io.BaseRaw]) -> mne.io.BaseRaw:
    """Read notes as UTF-8, or else as Latin-1, which many clinical systems write."""
    try:
        return reader()
    except Exception as error:
        if not any(isinstance(e, UnicodeDecodeError) for e in (error, error.__cause__)):
            raise
        return reader(encoding="latin1")


def safe_to_read(raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
    """Load a lazy EDF of mixed rates, whose stretches MNE reads wrong. Others stay as they are."""
    suffixes = {Path(name).suffix.lower() for name in raw.filenames if name}
    if raw.preload or not suffixes & {".edf", ".bdf", ".gdf"}:
        return raw
    with collect_warnings() as notes:
        raw.get_data(stop=min(raw.n_times, round(raw.info["sfreq"])))
    if not any("mixed sampling frequencies" in note for note in notes):
        return raw
    logger.info("The file's signals differ in rate, so MNE must load all of it.")
    with quiet():
        return raw.copy().load_data()
