"""Open a signal file of any format, after checking that it is whole."""

import re
from collections.abc import Callable
from pathlib import Path

from mne_carla._logging import listing
from mne_carla.core.limits import Limit
from mne_carla.core.names import number_repeats
from mne_carla.io._text import beside, read_start, require_file, visible
from mne_carla.io.formats._bci2000 import MAGIC, Bci2000Signal
from mne_carla.io.formats._blackrock import BlackrockSignal
from mne_carla.io.formats._edf import EdfSignal
from mne_carla.io.formats._micromed import MicromedSignal
from mne_carla.io.formats._mne import open_brainvision, open_other
from mne_carla.io.formats._neuralynx import NeuralynxSignal
from mne_carla.io.formats._nicolet import NicoletSignal
from mne_carla.io.formats._nihon_kohden import NihonKohdenSignal
from mne_carla.io.formats._persyst import PersystSignal
from mne_carla.io.formats._signal import Reading, Signal, checked_rate
from mne_carla.io.formats.mef3._session import MefSignal

Opener = Callable[[Path, Reading], Signal]
_BY_EXTENSION: dict[str, Opener] = {
    r"edf|bdf|rec": EdfSignal,
    r"mefd": MefSignal,
    r"vhdr": open_brainvision,
    r"eeg": NihonKohdenSignal,
    r"trc": MicromedSignal,
    r"lay": PersystSignal,
    r"data": NicoletSignal,
    r"ns\d": BlackrockSignal,
}
# The file by which a recording is opened, for each of the others that belong to it.
_MAIN: dict[str, tuple[str, ...]] = {
    **dict.fromkeys((".eeg", ".vmrk"), (".vhdr",)),
    **dict.fromkeys((".21e", ".log", ".pnt"), (".eeg",)),
    ".fdt": (".set",),
    ".head": (".data",),
    ".dat": (".lay", ".vhdr"),
    ".nev": tuple(f".ns{k}" for k in range(1, 10)),
}
_CLOSED = {".e": "Nicolet", ".erd": "Natus", ".ent": "Natus", ".stc": "Natus", ".ezdata": "Cadwell"}


def main_file(path: Path) -> Path:
    """Name the file or folder by which a recording is opened, given any of its files."""
    require_file(path)
    extension = path.suffix.lower()
    named = (beside(path, path.stem + ending) for ending in _MAIN.get(extension, ()))
    mains = [file for file in named if file.exists()]
    if len(mains) > 1:
        raise ValueError(f"{path} belongs to {listing(mains)}. Give the one that has the contacts.")
    if extension in (".tdat", ".tidx", ".tmet", ".segd", ".timd", ".rdat", ".ridx"):
        mains = [folder for folder in path.parents if folder.suffix == ".mefd"]
    elif extension in (".ncs", ".nev") and not mains and _holds_neuralynx(path.parent):
        mains = [path.parent]
    return mains[0] if mains else path


def _holds_neuralynx(folder: Path) -> bool:
    return any(file.suffix.lower() == ".ncs" for file in visible(folder.iterdir()))


def open_signal(path: Path, reading: Reading) -> Signal:
    """Open a recording's main file without reading its samples."""
    require_file(path)
    signal = _opener(path)(path, reading)
    Limit.CHANNELS.check(len(signal.ch_names), path)
    checked_rate(path, signal.sfreq)
    signal.ch_names = number_repeats(signal.ch_names)
    return signal


def _opener(path: Path) -> Opener:
    extension = path.suffix.lower()
    if path.is_dir() and _holds_neuralynx(path):
        return NeuralynxSignal
    if path.is_dir() and extension not in (".mefd", ".mff", ".ds"):
        raise ValueError(
            f"{path} is a folder, and holds no recording of Neuralynx or MEF3. Give the "
            "recording's own file, or all of them if it has several."
        )
    if extension == ".dat" and read_start(path, 16).startswith(MAGIC):
        return Bci2000Signal
    if extension == ".nwb":
        raise ValueError(f"MNE cannot read {path}. Convert it to EDF or BrainVision.")
    if extension == ".mat":
        raise ValueError(
            f"{path} is a MATLAB file, which states no unit. Export the recording as EDF+, or read "
            "it with mne.io.read_raw_fieldtrip and give that Raw to find_stim_events."
        )
    if extension in _CLOSED:
        raise ValueError(
            f"{path} is in {_CLOSED[extension]}'s own format, which is not published. Export the "
            "recording as EDF+, with its notes."
        )
    if extension == ".dat" and not any(
        beside(path, path.stem + e).exists() for e in (".dap", ".rs3")
    ):
        raise ValueError(
            f"{path} is in no known format: it is no BCI2000 file, and has no Persyst layout "
            f"{path.stem}.lay beside it. Give the layout, or export the recording as EDF+."
        )
    known = (opener for rule, opener in _BY_EXTENSION.items() if re.fullmatch(rule, extension[1:]))
    return next(known, open_other)
