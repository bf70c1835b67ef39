"""MNE's Raw as a signal, and the formats that MNE reads for us."""

import codecs
import errno
import re
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path, PureWindowsPath

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger

from mne_carla._logging import collect_warnings, quiet
from mne_carla._notices import tell
from mne_carla._typing import Array
from mne_carla.core.limits import Limit
from mne_carla.core.names import number_repeats
from mne_carla.io._text import beside, require_file
from mne_carla.io.formats._signal import (
    BREAKS,
    Reading,
    Signal,
    clock_at,
    damaged,
    foreign,
    header_number,
    truncated,
    volts_per,
)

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
        if unit not in self._scaled:
            return 1.0
        return volts_per(f"{unit[:-1]}V") or 1.0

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
    Limit.TEXT.check(path.stat().st_size, path)
    content = path.read_bytes()
    if content and not re.search(rb"(?i)Brain ?Vision|NeurOne|\[Common Infos\]", content):
        raise foreign(path, "BrainVision")
    header = _decode(path, reading)
    described = re.split(r"\[Comment\]|\[Coordinates\]", header)[0]
    fields = {key: value.strip() for key, value in re.findall(r"(?m)^(\w+)=(.*)$", described)}
    if "DataFile" not in fields:
        raise damaged(path, "it names no DataFile")
    data = beside(path, PureWindowsPath(fields["DataFile"]).name)
    channels = [value.split(",") for key, value in fields.items() if re.fullmatch(r"Ch\d+", key)]
    Limit.CHANNELS.check(header_number(path, "channels", fields.get("NumberOfChannels")), path)
    _require_samples(data, fields, len(channels), reading)
    named = (PureWindowsPath(fields.get("MarkerFile", "")).name, f"{path.stem}.vmrk")
    files = (file for name in named if (file := beside(path, name)).is_file())
    markers = next((_decode(file, reading) for file in files), "")
    raw = _open_raw(path, partial(_read_repaired, header, markers, data))
    units = [cells[3] if len(cells) > 3 and cells[3] else "µV" for cells in channels]
    whole = len(units) == len(raw.ch_names)
    signal = RawSignal(raw, units if whole else None, ("uV", "µV", "μV", "mV", "nV", "uS", "µS"))
    # MNE drops the first such marker.
    signal.joins = [int(n) - 1 for n in re.findall(r"(?m)^Mk\d+=New Segment,[^,]*,(\d+)", markers)]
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
            if _is_system_error(error):
                raise _explain(path, error) from error
            raise ValueError(
                f"The end of {path} cannot be read ({error}). It may be truncated; download or "
                "export it again."
            ) from error
    for note in notes:
        if not _HARMLESS.search(note):
            tell("library_warning", file=path, detail=" ".join(note.split()))
    return raw


def _is_system_error(error: Exception) -> bool:
    """Tell a full disk or a refused access from what a damaged file causes."""
    return getattr(error, "errno", None) not in (None, errno.ENOENT, errno.EINVAL)


def _explain(path: Path, error: Exception) -> Exception:
    """Tell a missing package and an unknown format from a file that MNE cannot make sense of."""
    text = " ".join(str(error).split())
    if _is_system_error(error):
        return OSError(f"{path} could not be opened, through no fault of its own: {text}")
    if isinstance(error, ImportError) or re.search("module .* is needed", text):
        return ImportError(f"MNE needs another package to read {path}: {text}")
    if re.search(r"(?i)matlab v?7\.3", text):
        return ImportError(f"{path} is of MATLAB 7.3, which needs `pip install pymatreader`.")
    if text.startswith("The number of trials"):
        return ValueError(
            f"{path} holds epochs, not a whole recording. Read it with mne.read_epochs_eeglab, and "
            "re-reference those Epochs."
        )
    if text.startswith("Unsupported file type"):
        return ValueError(
            f"{path} is in no format that is known by its extension. Export the recording as "
            "EDF+, with its notes."
        )
    return ValueError(
        f"{path} cannot be read as a {path.suffix} file ({text}). It is damaged, or of another "
        "format. Download it again, or export the recording as EDF+, with its notes."
    )


def _decode(path: Path, reading: Reading) -> str:
    """Decode a BrainVision header or file of markers, and declare it as UTF-8."""
    lines = path.read_bytes().removeprefix(codecs.BOM_UTF8).splitlines()
    text = re.sub(r"(?m)^Codepage=.*\n", "", "\n".join([*reading.decode(lines, path), ""]))
    return re.sub(r"(?i)(\[Common Infos\])", r"\1\nCodepage=UTF-8", text, count=1)


def _require_samples(data: Path, fields: dict[str, str], n_channels: int, reading: Reading) -> None:
    require_file(data)
    width = _SAMPLE_BYTES.get(fields.get("BinaryFormat", ""))
    if width and not reading.allow_truncated:
        size, frame = data.stat().st_size, width * max(n_channels, 1)
        if size % frame or size < frame * int(fields.get("DataPoints") or 1):
            raise truncated(data, "the whole samples that its header describes", partly=True)


def _read_repaired(header: str, markers: str, data: Path) -> mne.io.BaseRaw:
    """Give MNE copies in UTF-8 that tell apart the channels of one name, on which it fails."""
    described, *rest = re.split(r"(?=\[Comment\]|\[Coordinates\])", header, maxsplit=1)
    names = re.findall(r"(?m)^Ch\d+=([^,\n]*)", described)
    unique = iter(number_repeats(names))
    described = re.sub(r"(?m)^(Ch\d+=)[^,\n]*", lambda m: m[1] + next(unique), described)
    files = f"DataFile={data.absolute()}" + ("\nMarkerFile=mended.vmrk" if markers else "")
    described = re.sub(r"(?m)^MarkerFile=.*\n", "", described)
    described = re.sub(r"(?m)^DataFile=.*", lambda _: files, described)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "mended.vhdr"
        whole = len(set(names)) == len(names)  # the table of filters has the names too
        path.write_text("".join([described, *(rest if whole else ())]), encoding="utf-8")
        path.with_suffix(".vmrk").write_text(markers, encoding="utf-8")
        return mne.io.read_raw_brainvision(path)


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
