"""Nicolet's pair of a header, ``.head``, and the samples, ``.data``."""

import re
from pathlib import Path

from mne_carla.io._text import beside, require_file
from mne_carla.io.formats._frames import FramedSignal, frame_dtype
from mne_carla.io.formats._signal import (
    Reading,
    checked_rate,
    clock_at,
    damaged,
    foreign,
    header_number,
)


class NicoletSignal(FramedSignal):
    """A recording of one block, without notes."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path, header = beside(path, f"{path.stem}.data"), beside(path, f"{path.stem}.head")
        require_file(header)
        require_file(self.path)
        lines = reading.decode(header.read_bytes().splitlines(), header)
        entries = (line.lstrip("\ufeff").partition("=") for line in lines)
        about = {key.strip().lower(): value.strip() for key, _, value in entries}
        if "elec_names" not in about:
            raise foreign(header, "Nicolet")

        def number(key: str, default: str | None = None) -> float:
            return header_number(header, key, about.get(key, default))

        names = [name.strip() for name in about["elec_names"].strip("[]").split(",")]
        width, stated = int(number("sample_bytes", "2")), int(number("num_samples"))
        if number("num_channels", str(len(names))) != len(names) or width not in (2, 4):
            raise damaged(header, "its num_channels or sample_bytes does not fit its names")
        self.sfreq = checked_rate(header, number("sample_freq"))
        self.frame = frame_dtype(f"<i{width}", len(names))
        self.set_one_block(0, reading.allow_truncated, stated)
        self.describe(names, "µV", number("conversion_factor"))
        start = re.findall(r"\d{1,9}", about.get("start_ts", ""))
        fraction = float(f"0.{start[6]}") if start[6:] else 0.0
        self.clock = clock_at(0, *map(int, start[:6]), fraction=fraction) if start[5:] else []
