"""Open a signal file of any format, after checking that it is whole."""

import re
import tempfile
from pathlib import Path
from typing import Any

import mne
import numpy as np

from mne_carla._typing import Array
from mne_carla.contacts import number_repeats
from mne_carla.io._mef import MefSignal
from mne_carla.io._text import require_file

_VOLTS = {"": 1.0, "m": 1e-3, "milli": 1e-3, "n": 1e-9, "nano": 1e-9}
_VOLTS |= dict.fromkeys(("u", "µ", "μ", "micro"), 1e-6)
_SAMPLE_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}


def volts_per(unit: str) -> float | None:
    """Convert a unit of voltage; None if it is not one."""
    match = re.fullmatch(r"(\w*?) ?v(?:olts?)?", unit.strip().lower())
    return _VOLTS.get(match[1]) if match else None


class RawSignal:
    """A Raw as a signal: ``units`` are the file's, and ``applied`` is what MNE multiplied by."""

    def __init__(self, raw: mne.io.BaseRaw, units: Any = None, applied: Any = None) -> None:
        self.raw, self.ch_names = raw, list(raw.ch_names)
        self.sfreq, self.n_times = raw.info["sfreq"], raw.n_times
        self.units = units
        self.applied = np.ones(len(raw.ch_names)) if applied is None else np.array(applied)
        self.gaps: list[tuple[int, int]] = []

    def read(self, rows: Array, start: int, stop: int) -> Array:
        """Read samples of some channels."""
        return self.raw.get_data(rows, start, stop, verbose="error")


def open_signal(path: Path, password: str | None) -> MefSignal | RawSignal:
    """Open a signal file without reading its samples."""
    require_file(path)
    extension = path.suffix.lower()
    if extension == ".mefd":
        return MefSignal(path, password)
    if extension == ".nwb":
        raise ValueError(f"MNE cannot read {path}. Convert it to EDF or BrainVision.")
    units, header = None, None
    if extension in (".edf", ".bdf"):
        units = _check_edf(path)
    elif extension == ".vhdr":
        units, header = _check_brainvision(path)
    try:
        raw = mne.io.read_raw(path, verbose="error") if header is None else _read_header(header)
        raw.get_data(start=raw.n_times - 1, verbose="error")
    except Exception as error:  # MNE's readers raise anything on a damaged file
        raise ValueError(
            f"{path} cannot be read ({error}). It may be truncated; download it again."
        ) from error
    if units is None or len(units) != len(raw.ch_names):
        return RawSignal(raw)
    # MNE's readers scale only the spellings of a unit that they know.
    known = {"uV", "µV", "μV", "mV"} | ({"nV"} if extension == ".vhdr" else set())
    return RawSignal(raw, units, [volts_per(unit) if unit in known else 1.0 for unit in units])


def _truncated(path: Path, size: int, expected: str) -> ValueError:
    return ValueError(
        f"{path} is truncated: it has {size} bytes, not {expected}. Download it again."
    )


def _check_edf(path: Path) -> list[str]:
    """Compare the file's size with its header, and give the channels' units."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        head = stream.read(256).decode("latin-1")
        try:
            n_records, n_signals = int(head[236:244]), int(head[252:256])
            body = stream.read(256 * n_signals).decode("latin-1")

            def field(offset: int, width: int) -> list[str]:
                starts = range(offset * n_signals, (offset + width) * n_signals, width)
                return [body[start : start + width].strip() for start in starts]

            samples = sum(map(int, field(216, 8)))
        except ValueError:
            raise _truncated(path, size, "a whole header") from None
    expected = 256 * (n_signals + 1) + n_records * samples * (3 if head[0] == "\xff" else 2)
    if size < expected:
        raise _truncated(path, size, str(expected))
    if head[192:197] in ("EDF+D", "BDF+D"):
        labels, counts = field(0, 16), list(map(int, field(216, 8)))
        _check_unbroken(path, labels, counts, float(head[244:252]), 3 if head[0] == "\xff" else 2)
    units = [unit.replace("\x83\xcaV", "µV") for unit in field(96, 8)]  # Shift JIS
    return [unit for unit, label in zip(units, field(0, 16)) if label[1:] != "DF Annotations"]


def _check_unbroken(
    path: Path, labels: list[str], counts: list[int], step: float, width: int
) -> None:
    """Refuse an EDF+D file that has gaps, which MNE would close up."""
    where = [label[1:] for label in labels].index("DF Annotations")
    header, record = 256 * (len(labels) + 1), sum(counts) * width
    last = (path.stat().st_size - header) // record - 1
    clock = []
    with path.open("rb") as stream:
        for index in (0, last):
            stream.seek(header + index * record + sum(counts[:where]) * width)
            clock.append(float(stream.read(counts[where] * width).split(b"\x14")[0]))
    if abs(clock[1] - clock[0] - last * step) > 1e-3:
        raise ValueError(
            f"{path} is a discontinuous EDF+ recording, whose gaps would shift the pulses. Split "
            "it into continuous files, for example with EDFbrowser."
        )


def _check_brainvision(path: Path) -> tuple[list[str], str | None]:
    """Check the data file against the header; give the units, and a mended header if needed."""
    content = path.read_bytes().split(b"[Comment]")[0].split(b"[Coordinates]")[0]
    try:
        text = content.decode()
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    fields = {key: value.strip() for key, value in re.findall(r"^(\w+)=(.*)$", text, re.MULTILINE)}
    if "DataFile" not in fields:
        raise ValueError(f"{path} is truncated or is no BrainVision header. Download it again.")
    data = path.with_name(fields["DataFile"])
    require_file(data)
    channels = [value.split(",") for key, value in fields.items() if re.fullmatch(r"Ch\d+", key)]
    if width := _SAMPLE_BYTES.get(fields.get("BinaryFormat", "")):
        size, frame = data.stat().st_size, width * max(len(channels), 1)
        if size % frame or size < frame * int(fields.get("DataPoints") or 1):
            raise _truncated(data, size, "the whole samples that its header describes")
    units = [cells[3] if len(cells) > 3 and cells[3] else "µV" for cells in channels]
    names = [cells[0] for cells in channels]
    if len(set(names)) == len(names):
        return units, None
    # MNE fails on two channels of one name, so it gets a copy of the header that tells them apart.
    unique = iter(number_repeats(names))
    text = re.sub(r"(?m)^(Ch\d+=)[^,]*", lambda m: m[1] + next(unique), text)
    text = re.sub(r"(?m)^(\w+File=)(.*)", lambda m: m[1] + str(path.with_name(m[2].strip())), text)
    return units, re.sub(r"(?m)^Codepage=.*", "Codepage=UTF-8", text)


def _read_header(text: str) -> mne.io.BaseRaw:
    with tempfile.TemporaryDirectory() as folder:
        header = Path(folder) / "header.vhdr"
        header.write_text(text, encoding="utf-8")
        return mne.io.read_raw_brainvision(header, verbose="error")
