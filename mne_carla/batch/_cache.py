"""What lets a rerun go on: an entry for each thing that was made, and what it was made of.

A site has entries for its fit, its epochs, each measure and its page. A run has one for each of the
outputs that gather its sites.
"""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mne_carla._files import digest, plain, write_text
from mne_carla.batch.outputs._names import RunOutputs, site_label
from mne_carla.measures._base import Result

_TEXT = (".json", ".tsv", ".html", ".vhdr", ".vmrk")  # which may grow, since users add to them


@dataclass(frozen=True)
class Cache:
    """The entries of one run. ``inputs`` stands for its files, its parameters and the release."""

    outputs: RunOutputs
    inputs: str

    def path(self, name: str, site: str | None = None, extension: str = ".json") -> Path:
        """Name an entry, or a hidden file that belongs to one."""
        owner = "run" if site is None else f"site_{site_label(site)}"
        return self.outputs.work / f"{owner}.{name}{extension}"

    def get(self, name: str, site: str | None = None, options: Any = None) -> Result | None:
        """Read an entry. None if it is damaged, is of other inputs or options, or lacks a file."""
        with suppress(OSError, ValueError, TypeError, KeyError):
            entry = json.loads(self.path(name, site).read_bytes())
            whole = all(_is_whole(self.outputs.root / f, n) for f, n in entry["files"].items())
            if whole and entry["key"] == digest([self.inputs, options]):
                return Result(**entry["result"])
        return None

    def put(
        self,
        name: str,
        site: str | None = None,
        options: Any = None,
        result: Result | None = None,
        files: Iterable[Path] = (),
    ) -> None:
        """Write an entry. That comes after its files, and so marks them as done."""
        sizes = {f.relative_to(self.outputs.root).as_posix(): f.stat().st_size for f in files}
        entry = {"site": site, "key": digest([self.inputs, options]), "files": sizes}
        write_text(self.path(name, site), json.dumps(entry | {"result": plain(result or Result())}))

    def sites(self, *names: str) -> list[str]:
        """Name the sites that have one of some entries, whether that still holds or not."""
        found = []
        for path in sorted(p for n in names for p in self.outputs.work.glob(f"site_*.{n}.json")):
            with suppress(OSError, ValueError, TypeError, KeyError):
                found.append(json.loads(path.read_bytes())["site"])
        return list(dict.fromkeys(found))

    def files(self, site: str | None = None) -> list[Path]:
        """List the entries and hidden files of one site, or of all sites."""
        return list(self.outputs.work.glob(f"site_{site_label(site)}.*" if site else "site_*"))


def _is_whole(path: Path, size: int) -> bool:
    return path.stat().st_size >= size if path.suffix in _TEXT else path.stat().st_size == size
