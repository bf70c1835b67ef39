"""Tell whether a run's files have changed."""

import re
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from mne_carla._files import digest
from mne_carla._keys import content_key, file_hash
from mne_carla.io._text import visible
from mne_carla.io.bids._electrodes import outline_path
from mne_carla.io.bids._run import Run

_SIDECARS = "events.tsv events.json channels.tsv ieeg.json electrodes.tsv coordsystem.json"
_NAMED = re.compile(rb"(?im)^(?:Data|Marker)?File=(.+?)\s*$")  # by BrainVision and Persyst


class Inputs(NamedTuple):
    """The keys of a run's sidecars and of its signal, which is None if that is not there."""

    sidecars: str
    signal: str | None

    def contradict(self, earlier: "Inputs") -> bool:
        """Tell whether they have changed. A signal may have been dropped to save room."""
        return self.sidecars != earlier.sidecars or self.signal not in (None, earlier.signal)


def recording_id(inputs: Inputs | None) -> str:
    """Name a run by its signal. The letter keeps a spreadsheet from taking that for a number."""
    return f"r{inputs.signal[:10]}" if inputs and inputs.signal else ""


def files_of(path: Path) -> list[Path]:
    """List what may belong to a recording: a folder's files, or those of its name or its header."""
    if path.is_dir():
        return visible(path.rglob("*"))
    if path.suffix.lower() in (".edf", ".bdf", ".trc"):
        return [path]
    files = [own for own in path.parent.iterdir() if own.stem.lower() == path.stem.lower()]
    headers = [own for own in files if own.suffix.lower() in (".vhdr", ".lay") and own.exists()]
    for header in headers:
        names = (name.decode(errors="replace") for name in _NAMED.findall(header.read_bytes()))
        files += [header.parent / PureWindowsPath(name).name for name in names]
    return files


def _sidecars(run: Run) -> list[Path]:
    found = [path for end in _SIDECARS.split() for path in run.candidates(end, free=("space",))]
    return found + run.trial_notes()


def _signals(run: Run) -> set[Path]:
    own = run.folder.glob(f"{run.stem}_ieeg.*")
    return {file for path in own for file in files_of(path) if file.suffix != ".json"}


def sidecars_key(run: Run) -> str:
    """Hash all that is read of a run but its signal."""
    others = [outline_path(run), *run.candidates("electrodes.json", free=("space",))]
    return content_key(_sidecars(run) + others)


def inputs_of(run: Run, memo: Path | None = None, *, write: bool = True) -> Inputs:
    """Hash all that is read of a run. ``memo`` and ``write`` are as in `content_key`."""
    signals = _signals(run)
    whole = signals and all(p.exists() for p in signals if p.suffix not in (".vmrk", ".vhdr"))
    signal = content_key(signals, memo, write=write) if whole else None
    return Inputs(sidecars_key(run), signal)


def source_state(run: Run) -> str:
    """Hash a run's sidecars by content and its signal files by size, as ``Rebuilding`` does."""
    hashes = [[path.name, path.exists() and file_hash(path)] for path in sorted(_sidecars(run))]
    own = [p for p in _signals(run) if p.suffix != ".vmrk" or p.stem == f"{run.stem}_ieeg"]
    return digest([hashes, sorted([p.name, p.stat().st_size] for p in own if p.is_file())])
