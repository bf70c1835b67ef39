"""Write BrainVision files a stretch at a time.

mne-bids and pybv hold a whole recording in memory, and an hour of 256 channels at 4800 Hz takes
35 GB.
"""

from collections.abc import Collection, Iterable
from pathlib import Path

import mne
import numpy as np

from mne_carla._typing import Array


def write_brainvision(
    path: Path, info: mne.Info, chunks: Iterable[Array], unitless: Collection[str] = ()
) -> None:
    """Write signals in volts as 32-bit microvolts, and the ``unitless`` channels as they are."""
    names = info.ch_names
    units = ["n/a" if name in unitless else "µV" for name in names]
    scales = np.array([1.0 if name in unitless else 1e6 for name in names])
    with path.with_suffix(".eeg").open("wb") as stream:
        for chunk in chunks:
            np.ascontiguousarray(chunk.T * scales, dtype="<f4").tofile(stream)
    common = ["[Common Infos]", "Codepage=UTF-8", f"DataFile={path.stem}.eeg"]
    escaped = [name.replace(",", r"\1") for name in names]
    header = [
        "Brain Vision Data Exchange Header File Version 1.0",
        *common,
        f"MarkerFile={path.stem}.vmrk",
        "DataFormat=BINARY",
        "DataOrientation=MULTIPLEXED",
        f"NumberOfChannels={len(names)}",
        f"SamplingInterval={1e6 / info['sfreq']!r}",
        "[Binary Infos]",
        "BinaryFormat=IEEE_FLOAT_32",
        "[Channel Infos]",
        *(f"Ch{k}={name},,1,{unit}" for k, (name, unit) in enumerate(zip(escaped, units), start=1)),
        # The format has the filters only in the recorder's table of channels.
        "[Comment]",
        "Channels",
        "--------",
        "#  Name  Phys. Chn.  Resolution / Unit  Low Cutoff [Hz]  High Cutoff [Hz]  Notch [Hz]",
        *(
            f"{k}  {name}  {k}  1 {unit}  {info['highpass'] or 'DC'}  {info['lowpass']}  Off"
            for k, (name, unit) in enumerate(zip(names, units), start=1)
        ),
    ]
    markers = ["Brain Vision Data Exchange Marker File, Version 1.0", *common, "[Marker Infos]"]
    for file, lines in ((path, header), (path.with_suffix(".vmrk"), markers)):
        file.write_text("\n".join(lines) + "\n", encoding="utf-8")
