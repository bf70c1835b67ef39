"""Know whether the outputs that gather a run's sites still hold."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from mne_carla._files import write_json
from mne_carla.batch._job import Target
from mne_carla.batch._records import Record
from mne_carla.batch.outputs._names import digest

TABLES = ("sites.tsv", "sitechannels.tsv", "detections.tsv")
_REMADE = (*TABLES, "ave.fif", "reference.npz", "report.html")


def _read_state(target: Target) -> dict[str, Any]:
    """Read what the outputs were made of. Without that, they are made again."""
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((target.work / "run.json").read_text(encoding="utf-8")))
    return {}


def _note(target: Target, **changes: Any) -> None:
    if (known := _read_state(target)) | changes != known:
        write_json(target.work / "run.json", known | changes)


def clear_outdated(target: Target, records: Sequence[Record]) -> None:
    """Delete the outputs that were gathered from other records than these, or were cut since."""
    made_of = [target.fingerprint, target.job.parameters, [list(r.files) for r in records]]
    states = {"signals": digest(made_of), "summaries": digest(list(records))}
    known = _read_state(target)
    for path in target.outputs():
        summary = re.search(r"_(sites|sitechannels|detections|report)\.\w+$", path.name)
        kind = "summaries" if summary else "signals"
        if "_epo" not in path.name and known.get(kind) != states[kind]:
            path.unlink()
    sizes = known.get("sizes", {})
    for path in map(target.path, _REMADE):
        own = [path, path.with_suffix(".json")]
        # One that has grown stays, since users may add to it.
        if any(_size(file) < sizes.get(file.name, 0) for file in own):
            path.unlink(missing_ok=True)
    _note(target, **states)


def note_sizes(target: Target, *written: str) -> None:
    """Note the sizes of the outputs with these endings, and of their sidecars."""
    files = [f for path in map(target.path, written) for f in (path, path.with_suffix(".json"))]
    _note(target, sizes=_read_state(target).get("sizes", {}) | {f.name: _size(f) for f in files})


def outdate_summaries(target: Target) -> None:
    """Have the next success write the tables again."""
    if _read_state(target):
        _note(target, summaries=None)


def _size(path: Path) -> int:
    return path.stat().st_size if path.is_file() else 0
