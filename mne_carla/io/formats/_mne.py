"""MNE's Raw as a signal, and the formats that MNE reads for us."""

import re
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger

from mne_carla._logging import collect_warnings, quiet, warn
from mne_carla._typing import Array
from mne_carla.core.names import number_repeats
from mne_carla.io._text import read_text, require_file
from mne_carla.io.formats._signal import (
    BREAKS,
    Reading,
    Signal,
    damaged,
    foreign,
    truncated,
    volts_per,
)
from mne_carla.io.formats._timeline import clock_at

# MNE's warnings about what is not used here, or is dealt with here. All others are passed on.
_HARMLESS = re.compile(
    "Channels contain different|Invalid patient information|Invalid measurement date"
    "|Channel names are not unique|MNE naming conventions|No coordinate information"
    "|Online software filter|Unknown types found|'boundary' events|Data will be preloaded"
    "|Not setting position|head radius|nasion not found|Limited \\d+ annotation"
)
_SAMPLE_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}


class RawSignal(Signal):
    """A Raw as a signal. Without ``units``, it is in a format that MNE brings to volts."""

    def __init__(
        self, raw: mne.io.BaseRaw, units: list[str] | None = None, scaled: Sequence[str] = ()
    ) -> None:
        self.raw, self.ch_names, self.ch_types = raw, list(raw.ch_names), raw.get_channel_types()
        self.sfreq, self.n_times, self.bads = raw.info["sfreq"], raw.n_times, raw.info["bads"]
        self.bands = np.tile([raw.info["highpass"], raw.info["lowpass"]], (len(raw.ch_names), 1))
        self.states_units, self._scaled = units is not None, scaled
        self.units = units or [
            "V" if ch["unit"] == FIFF.FIFF_UNIT_V else "" for ch in raw.info["chs"]
        ]
        if raw.orig_format in ("short", "int"):
            self.steps = np.abs([channel["cal"] * channel["range"] for channel in raw.info["chs"]])
        if (date := raw.info["meas_date"]) is not None:
            fraction = date.microsecond / 1e6 + raw.first_time
            self.clock = clock_at(0, *date.timetuple()[:6], fraction=fraction)

    def read(self, rows: Array, start: int, stop: int) -> Array:
        """Read samples of some channels."""
        with quiet():
            return self.raw.get_data(rows, start, stop)

    def applied(self, row: int) -> float:
        """Give MNE's factor, which it applies only for the spellings of a unit that it knows."""
        unit = self.units[row]
        return volts_per(f"{unit[:-1]}V") or 1.0 if unit in self._scaled else 1.0

    def annotations(self) -> mne.Annotations:
        """List the Raw's own annotations, in seconds from the first sample, and mark its joins."""
        own, out = self.raw.annotations, super().annotations()
        if len(own):
            onsets = own.onset - self.raw.first_time
            out.append(onsets, own.duration, own.description, own.ch_names, extras=list(own.extras))
        for onset, text in zip(out.onset.tolist(), out.description.tolist()):
            if text == "boundary" and onset > 0:  # EEGLAB's name for a cut
                out.append([onset] * 2, 0.0, list(BREAKS[1:]))
        return out


def open_other(path: Path, reading: Reading) -> Signal:
    """Open a file that only MNE knows how to read."""
    raw = _open_raw(path, partial(mne.io.read_raw, path))
    if path.suffix.lower() != ".set":
        return RawSignal(raw)
    signal = RawSignal(raw, ["µV"] * len(raw.ch_names), ("µV",))  # as EEGLAB has it by convention
    signal.states_units = False
    return signal


def open_brainvision(path: Path, reading: Reading) -> Signal:
    """Open a header, after checking its data file against it."""
    units, mended = _check_brainvision(path, reading)
    raw = _open_raw(
        path, partial(_read_header, mended) if mended else partial(mne.io.read_raw, path)
    )
    whole = len(units) == len(raw.ch_names)
    signal = RawSignal(raw, units if whole else None, ("uV", "µV", "μV", "mV", "nV", "uS", "µS"))
    signal.joins = _new_segments(path)
    return signal


def _open_raw(path: Path, reader: Callable[[], mne.io.BaseRaw]) -> mne.io.BaseRaw:
    """Open a file and read its last sample, and pass on what MNE says that matters."""
    with collect_warnings() as notes:
        try:
            raw = reader()
        except Exception as error:  # MNE's readers raise anything
            raise _explain(path, error) from error
        try:
            raw.get_data(start=raw.n_times - 1)
        except Exception as error:
            raise ValueError(
                f"The end of {path} cannot be read ({error}). It may be truncated; download or "
                "export it again."
            ) from error
    for note in notes:
        if not _HARMLESS.search(note):
            warn(f"{path}: {' '.join(note.split())}")
    return raw


def _explain(path: Path, error: Exception) -> Exception:
    """Tell a missing package and an unknown format from a file that MNE cannot make sense of."""
    text = " ".join(str(error).split())
    if isinstance(error, ImportError) or re.search("module .* is needed", text):
        return ImportError(f"MNE needs another package to read {path}: {text}")
    if text.startswith("Unsupported file type"):
        return ValueError(
            f"{path} is in no format that is known by its extension. Export the recording as "
            "EDF+, with its notes."
        )
    return ValueError(
        f"{path} cannot be read as a {path.suffix} file ({text}). It is damaged, or of another "
        "format. Download it again, or export the recording as EDF+, with its notes."
    )


def _check_brainvision(path: Path, reading: Reading) -> tuple[list[str], str | None]:
    """Check the data file against the header; give the units, and a mended header if needed."""
    content = path.read_bytes().split(b"[Comment]")[0].split(b"[Coordinates]")[0]
    if content and not re.search(rb"(?i)Brain ?Vision|NeurOne|\[Common Infos\]", content):
        raise foreign(path, "BrainVision")
    text = "\n".join(reading.decode(content.splitlines(), path))
    fields = {key: value.strip() for key, value in re.findall(r"^(\w+)=(.*)$", text, re.MULTILINE)}
    if "DataFile" not in fields:
        raise damaged(path, "it names no DataFile")
    data = path.with_name(fields["DataFile"])
    require_file(data)
    channels = [value.split(",") for key, value in fields.items() if re.fullmatch(r"Ch\d+", key)]
    width = _SAMPLE_BYTES.get(fields.get("BinaryFormat", ""))
    if width and not reading.allow_truncated:
        size, frame = data.stat().st_size, width * max(len(channels), 1)
        if size % frame or size < frame * int(fields.get("DataPoints") or 1):
            raise truncated(data, "the whole samples that its header describes", partly=True)
    units = [cells[3] if len(cells) > 3 and cells[3] else "µV" for cells in channels]
    names = [cells[0] for cells in channels]
    if len(set(names)) == len(names):
        return units, None
    # MNE fails on two channels of one name, so it gets a copy of the header that tells them apart.
    unique = iter(number_repeats(names))
    text = re.sub(r"(?m)^(Ch\d+=)[^,]*", lambda m: m[1] + next(unique), text)
    text = re.sub(r"(?m)^(\w+File=)(.*)", lambda m: m[1] + str(path.with_name(m[2].strip())), text)
    return units, re.sub(r"(?m)^Codepage=.*", "Codepage=UTF-8", text)


def _new_segments(header: Path) -> list[int]:
    """Find where a BrainVision recording starts anew. MNE drops the first such marker."""
    named = re.search(r"(?m)^MarkerFile=(.+?)\s*$", read_text(header))
    path = header.with_name(Path(named[1]).name) if named else header
    path = path if path.is_file() else header.with_suffix(".vmrk")
    text = read_text(path) if path.is_file() else ""
    return [int(n) - 1 for n in re.findall(r"(?m)^Mk\d+=New Segment,[^,]*,(\d+)", text)]


def _read_header(text: str) -> mne.io.BaseRaw:
    with tempfile.TemporaryDirectory() as folder:
        header = Path(folder) / "header.vhdr"
        header.write_text(text, encoding="utf-8")
        return mne.io.read_raw_brainvision(header)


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
