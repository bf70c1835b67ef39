"""Tell whether a run's files have changed."""

import hashlib
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mne_carla._files import digest
from mne_carla.io._text import visible
from mne_carla.io.bids._run import Run

_SIDECARS = "events.tsv events.json channels.tsv ieeg.json electrodes.tsv coordsystem.json"


def _inputs(run: Run) -> tuple[list[Any], list[Path]]:
    """Give the names and hashes of a run's sidecars, and the paths of its signal files."""
    sidecars = [p for ending in _SIDECARS.split() for p in run.candidates(ending, free=("space",))]
    signals = [path for path in run.folder.glob(f"{run.stem}_ieeg.*") if path.suffix != ".json"]
    for header in [path for path in signals if path.suffix == ".vhdr" and path.is_file()]:
        named = re.findall(rb"(?m)^DataFile=(.+?)\s*$", header.read_bytes())
        signals += [header.with_name(name.decode(errors="replace")) for name in named]
    signals += [file for path in signals if path.is_dir() for file in visible(path.rglob("*"))]
    hashes = [
        [path.name, path.exists() and hashlib.sha256(path.read_bytes()).hexdigest()]
        for path in sorted(sidecars + run.trial_notes())
    ]
    return hashes, signals


def source_state(run: Run) -> str:
    """Hash a run's sidecars by content and its signal files by size, which a copy keeps."""
    hashes, signals = _inputs(run)
    sizes = [[path.name, path.stat().st_size] for path in set(signals) if path.is_file()]
    return digest([hashes, sorted(sizes)])


def fingerprint(run: Run, others: Iterable[Path]) -> list[Any]:
    """Describe a run's sidecars by content, and its signal files and others by size and time."""
    hashes, signals = _inputs(run)
    files = sorted(filter(Path.is_file, {*signals, *others}))
    return hashes + [[path.name, path.stat().st_size, path.stat().st_mtime_ns] for path in files]
