"""Open a signal file of any format, after checking that it is whole."""

import re
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import mne

from mne_carla.core.names import number_repeats
from mne_carla.io._text import read_text, require_file
from mne_carla.io.formats._edf import open_edf
from mne_carla.io.formats._signal import RawSignal, Signal, open_with_mne, truncated
from mne_carla.io.formats.mef3._session import MefSignal

_SAMPLE_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}


def open_signal(
    path: Path, password: str | None, kind_of: Callable[[str], str], allow_truncated: bool = False
) -> Signal:
    """Open a signal file without reading its samples. ``kind_of`` gives a channel's type."""
    require_file(path)
    extension = path.suffix.lower()
    if extension == ".mefd":
        return MefSignal(path, password, kind_of)
    if extension == ".nwb":
        raise ValueError(f"MNE cannot read {path}. Convert it to EDF or BrainVision.")
    if extension in (".edf", ".bdf"):
        return open_edf(path, kind_of, allow_truncated)
    if extension == ".vhdr":
        units, header = _check_brainvision(path, allow_truncated)
        raw = open_with_mne(path, lambda: _read_header(header) if header else mne.io.read_raw(path))
        whole = len(units) == len(raw.ch_names)
        signal = RawSignal(raw, units if whole else None, ("uV", "µV", "μV", "mV", "nV"))
        signal.pauses = [sample / signal.sfreq for sample in _new_segments(path)]
        return signal
    raw = open_with_mne(path, partial(mne.io.read_raw, path))
    if extension != ".set":
        return RawSignal(raw)
    signal = RawSignal(raw, ["µV"] * len(raw.ch_names), ("µV",))  # as EEGLAB has it by convention
    signal.states_units = False
    return signal


def _check_brainvision(path: Path, allow_truncated: bool) -> tuple[list[str], str | None]:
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
    if not allow_truncated and (width := _SAMPLE_BYTES.get(fields.get("BinaryFormat", ""))):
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
