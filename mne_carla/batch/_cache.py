"""What lets a rerun go on: an entry for each thing that was made of a site, and from what.

A site has entries for its fit, its epochs, each measure and its page. All can be made again.
"""

import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mne_carla._files import digest, plain, write_text
from mne_carla.batch._record import all_hold, stamps
from mne_carla.batch.outputs._names import RunOutputs, site_label
from mne_carla.measures._base import Result

FIT, EPOCHS = "fit", "epochs"  # the entries that are no measure


@dataclass(frozen=True)
class Cache:
    """The entries of one run. ``key`` gives that of all that a site's results depend on."""

    outputs: RunOutputs
    key: Callable[[str], Any]

    def path(self, name: str, site: str, extension: str = ".json") -> Path:
        """Name an entry, or a hidden file that belongs to one."""
        return self.outputs.work / f"site_{site_label(site)}.{name}{extension}"

    def get(self, name: str, site: str, options: Any = None) -> Result | None:
        """Read an entry. None if it is damaged, is of another key or options, or lacks a file."""
        folder = self.outputs.folder if name == EPOCHS else self.outputs.work
        with suppress(OSError, ValueError, TypeError, KeyError):
            entry = json.loads(self.path(name, site).read_bytes())
            if entry["key"] == digest([self.key(site), options]) and all_hold(
                folder, entry["files"]
            ):
                return Result.from_plain(entry["result"])
        return None

    def put(
        self, name: str, site: str, result: Result, options: Any = None, files: Iterable[Path] = ()
    ) -> None:
        """Write an entry. That comes after its files, and so marks them as done."""
        entry = {
            "key": digest([self.key(site), options]),
            "files": stamps(files),
            "result": plain(result),
        }
        write_text(self.path(name, site), json.dumps(entry))

    def files(self, site: str | None = None) -> list[Path]:
        """List the entries and hidden files of one site, or of all sites."""
        return list(self.outputs.work.glob(f"site_{site_label(site)}.*" if site else "site_*"))
