"""The names of all outputs. A BIDS entity appears once in each."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from mne_carla._files import digest, work_folder
from mne_carla.io.bids._run import entities_of

# Each output's own ``desc`` label, suffix and extension. A table is ``*_<its name>.tsv``, and each
# file's sidecar has its name with ``.json``.
OUTPUTS = {
    "epochs": ("site", "epo", ".fif"),
    "averages": (None, "ave", ".fif"),
    "fit": (None, "reference", ".npz"),
    "report": (None, "report", ".html"),
    "signal": ("reref", "ieeg", ".vhdr"),
    "channels": ("reref", "channels", ".tsv"),
    "events": ("reref", "events", ".tsv"),
    "notices": (None, "notices", ".tsv"),
    "record": (None, "record", ".json"),
}
NOTICES, RECORD = "notices", "record"
DECISIONS = "decisions"  # a table that is the user's work, and so is none of the outputs above
CONTINUOUS = ("signal", "channels", "events")
_EXTENSIONS = r"(-\d+)?\.(fif|json|tsv|npz|html|vhdr|vmrk|eeg)"  # a large FIF file has parts
_DESCRIPTION = re.compile(r"_desc-([^_]+)")


def site_label(site: str) -> str:
    """Make a BIDS label. Its hash tells apart names that differ in case or punctuation."""
    return f"{re.sub('[^A-Za-z0-9]', '', site)[:40]}x{digest(site)[:8]}"


def group_path(root: Path, name: str) -> Path:
    """Name a table of the group level, or its report."""
    _, suffix, extension = _parts(name)
    return root / f"group_{suffix}{extension}"


def not_in_bids(tables: Iterable[str]) -> list[str]:
    """Give the patterns of the outputs that BIDS has no names for yet."""
    suffixes = [_parts(name)[1] for name in ("epochs", "averages", "fit", *tables, DECISIONS)]
    suffixes += [NOTICES, RECORD]
    return [*(f"*_{suffix}.*" for suffix in suffixes), "*_epo-*.fif", "group_*", "*.html"]


def find_recordings(root: Path) -> list[str]:
    """Name the runs that have a table of results or a record."""
    names = ("sites", "responses", RECORD, "sitechannels", "detections")
    endings = [f"_{suffix}{extension}" for _, suffix, extension in map(_parts, names)]
    paths = ((path, end) for end in endings for path in root.glob(f"sub-*/**/sub-*{end}"))
    return sorted({path.name.removesuffix(end) for path, end in paths})


def _parts(name: str) -> tuple[str | None, str, str]:
    return OUTPUTS.get(name, (None, name, ".tsv"))


@dataclass(frozen=True)
class RunOutputs:
    """Where the outputs of one run lie. Each is asked for by a key of `OUTPUTS`, or as a table."""

    root: Path
    recording: str
    folder: Path

    @classmethod
    def of(cls, root: Path, recording: str) -> Self:
        """Locate them by the run's name."""
        labels = entities_of(recording)
        folders = [f"{key}-{labels[key]}" for key in ("sub", "ses") if key in labels]
        return cls(root, recording, root.joinpath(*folders, "ieeg"))

    @property
    def work(self) -> Path:
        """The run's hidden folder, which holds only what can be made again."""
        return work_folder(self.root, self.recording)

    def has_results(self) -> bool:
        """Tell whether any site has been finished, or the trains."""
        return any(path.suffix == ".json" for path in self.files("epochs", "responses"))

    def path(self, name: str, site: str | None = None) -> Path:
        """Name an output, as it is written now."""
        return self.folder / (self._stems(name, site and site_label(site))[0] + _parts(name)[2])

    def sidecar(self, name: str, site: str | None = None) -> Path:
        """Name an output's sidecar."""
        return self.path(name, site).with_suffix(".json")

    def files(self, *names: str, site: str | None = None) -> list[Path]:
        """List all that exists of some outputs: not a user's files, nor another run's."""
        label = "[A-Za-z0-9]*x[0-9a-f]{8}" if site is None else site_label(site)
        stems = [re.escape(stem) for name in names for stem in self._stems(name, "\0")]
        own = re.compile(f"({'|'.join(stems)}){_EXTENSIONS}".replace("\0", label))
        return sorted(path for path in self.folder.glob("sub-*") if own.fullmatch(path.name))

    def _stems(self, name: str, site: str | None) -> list[str]:
        """Spell an output as it is written now, and as an older format may have."""
        label, suffix, _ = _parts(name)
        if label is None:
            return [f"{self.recording}_{suffix}"]
        label, own = site if label == "site" else label, _DESCRIPTION.findall(self.recording)
        present = f"{_DESCRIPTION.sub('', self.recording)}_desc-{label}{''.join(own)}"
        earlier = f"{self.recording}_desc-{label}"  # format 1 could have the entity twice
        return [f"{stem}_{suffix}" for stem in (present, earlier)]
