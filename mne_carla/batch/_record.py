"""A run's record: its settings, whether its last command finished, and the files that it made.

The outputs of a run change together. Before the first of them is replaced, the record says that
the run is unfinished and those that are out of date are deleted. Readers go by the record.
"""

import csv
import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path
from typing import Any, NamedTuple, Self

from mne_carla._files import check_version, digest, write_json
from mne_carla._keys import file_hash, package_key
from mne_carla._version import __version__
from mne_carla.batch._settings import Settings
from mne_carla.batch.outputs._dataset import provenance
from mne_carla.batch.outputs._names import RECORD, RunOutputs
from mne_carla.batch.outputs._older_formats import (
    FIRST_WITH_RECORD,
    FORMAT_VERSION,
    earlier_sidecar,
)
from mne_carla.io.bids._inputs import Inputs

TEXT = (".json", ".tsv", ".html", ".vhdr", ".vmrk")  # the files that a user may type in
EXCLUSIONS = "exclusions"  # among the keys
Stamps = dict[str, dict[str, Any]]  # by the files' names


class Failure(NamedTuple):
    """Why something failed, and where in the code."""

    reason: str
    traceback: str = ""

    def scrubbed(self, scrub: Callable[[str], str]) -> "Failure":
        """Take this machine's paths out of it."""
        lines = self.traceback.splitlines()
        calls = (line[: -len(line.lstrip())] + scrub(line) for line in lines if line.strip())
        return Failure(scrub(self.reason), "\n".join(calls))


class State(Enum):
    """How a file stands to the one that was written. A user may add to one, and it still holds."""

    INTACT = "is as it was written"
    EXTENDED = "was added to"
    EDITED = "was edited after its tables were made"
    CUT = "was cut short"
    MISSING = "is missing"

    @property
    def holds(self) -> bool:
        """Whether it has all that was written."""
        return self in (State.INTACT, State.EXTENDED)


def stamps(paths: Iterable[Path]) -> Stamps:
    """Describe files so that any change to them shows. Of signals, only the size is taken."""
    found: Stamps = {}
    for path in paths:
        found[path.name] = {"Size": path.stat().st_size}
        if path.suffix in TEXT:
            found[path.name]["Hash"] = file_hash(path)[:16]
        if path.suffix == ".tsv":
            rows = _cells(path)
            found[path.name] |= {"Shape": [len(rows), len(rows[0])], "Cells": digest(rows)[:16]}
    return found


def _cells(path: Path) -> list[list[str]]:
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as stream:
        return [row for row in csv.reader(stream, delimiter="\t") if row]


def state_of(path: Path, stamp: dict[str, Any]) -> State:
    """Compare a file with its stamp."""
    if not path.is_file():
        return State.MISSING
    size = path.stat().st_size
    if size == stamp["Size"] and ("Hash" not in stamp or stamp["Hash"] == file_hash(path)[:16]):
        return State.INTACT
    if path.suffix == ".tsv":
        with suppress(csv.Error):
            rows, (n_rows, n_columns) = _cells(path), stamp["Shape"]
            if digest([row[:n_columns] for row in rows])[:16] == stamp["Cells"]:
                return State.EXTENDED
            is_cut = size < stamp["Size"] and not path.read_bytes().endswith(b"\n")
            return State.CUT if len(rows) < n_rows or is_cut else State.EDITED
    elif size > stamp["Size"] and path.suffix in TEXT:
        with suppress(ValueError):
            if path.suffix == ".json":
                json.loads(path.read_bytes())
            return State.EXTENDED
    return State.CUT if size < stamp["Size"] else State.EDITED


def all_hold(folder: Path, files: Stamps) -> bool:
    """Tell whether some files still have all that was written."""
    return all(state_of(folder / name, stamp).holds for name, stamp in files.items())


@dataclass(frozen=True)
class Record:
    """What is known of a run's outputs. Before format 6, that is the settings alone.

    ``has_results`` says that these settings have worked at some site. ``inputs`` and ``code`` are
    the keys of the source and of the package, and ``key`` stands for those and the parameters.
    ``keys`` says what each output that gathers the sites was made of, and ``files`` has each
    output's stamps. ``checked`` has the ids of the notices that were marked so, and
    ``n_decided`` counts the calls that a reviewer has decided. The site of a whole run's failure is
    empty.
    """

    settings: Settings
    finished: bool = True
    has_results: bool = False
    inputs: Inputs | None = None
    code: str = ""
    key: str = ""
    keys: dict[str, str] = field(default_factory=dict)
    files: dict[str, Stamps] = field(default_factory=dict)
    checked: frozenset[str] = frozenset()
    n_decided: int = 0
    failures: dict[str, Failure] = field(default_factory=dict)
    format_version: int = FORMAT_VERSION
    version: str = __version__

    @property
    def stamps(self) -> Stamps:
        """Those of all its files."""
        return {name: stamp for own in self.files.values() for name, stamp in own.items()}

    @property
    def signals_key(self) -> tuple[str, str | None]:
        """All that its sites' signals were made of."""
        return self.key, self.keys.get(EXCLUSIONS)

    @property
    def is_lost(self) -> bool:
        """Whether the run had a record, which is missing or damaged."""
        return not self.code and self.format_version >= FIRST_WITH_RECORD

    def write(self, outputs: RunOutputs) -> None:
        """Write it as a sidecar of the whole run."""
        content = {
            "Description": "How this run's results were made, and which files belong to them.",
            **provenance(self.settings.parameters),
            **self.settings.describe(),
            "Recording": outputs.recording,
            "Finished": self.finished,
            "HasResults": self.has_results,
            "Inputs": self.inputs,
            "Code": self.code or package_key(),
            "Key": self.key,
            "Checked": sorted(self.checked),
            "Decided": self.n_decided,
            "Failures": {k: [v.reason, v.traceback.splitlines()] for k, v in self.failures.items()},
            "Keys": dict(sorted(self.keys.items())),
            "Files": dict(sorted(self.files.items())),
        }
        write_json(outputs.path(RECORD), content | {"Check": digest(content)[:16]}, outputs.work)

    @classmethod
    def read(cls, outputs: RunOutputs) -> Self | None:
        """Read a run's record, or else what its other sidecars say. None if it has neither."""
        if (stored := _read_intact(outputs)) is not None:
            return cls(
                Settings.from_sidecar(stored),
                stored["Finished"],
                stored["HasResults"] or outputs.has_results(),
                stored["Inputs"] and Inputs(*stored["Inputs"]),
                stored["Code"],
                stored["Key"],
                stored["Keys"],
                stored["Files"],
                frozenset(stored["Checked"]),
                stored["Decided"],
                {
                    k: Failure(why, "\n".join(lines))
                    for k, (why, lines) in stored["Failures"].items()
                },
                stored["FormatVersion"],
                stored["Versions"]["mne-carla"],
            )
        if not (sidecar := earlier_sidecar(outputs)):
            return None
        return cls(
            Settings.from_sidecar(sidecar),
            has_results=outputs.has_results(),
            format_version=sidecar["FormatVersion"],
            version=sidecar.get("Versions", {}).get("mne-carla", "unknown"),
        )


def _read_intact(outputs: RunOutputs) -> dict[str, Any] | None:
    """Read a record's file, if it is as it was written, and under this run's name."""
    path = outputs.path(RECORD)
    try:
        stored = dict(json.loads(path.read_bytes()))
        is_intact = stored.pop("Check") == digest(stored)[:16]
    except (OSError, ValueError, TypeError, KeyError):
        return None
    if not is_intact or stored["Recording"] != outputs.recording:
        return None
    check_version(stored["FormatVersion"], FORMAT_VERSION, path)
    return stored
