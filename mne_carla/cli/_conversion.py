"""A clinical export, and the BIDS run that it is to become."""

import shutil
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from mne.utils import logger
from mne_bids import BIDSPath

from mne_carla.batch.outputs._names import pulses_figure

SIGNAL = ("ieeg.eeg", "ieeg.vmrk", "ieeg.json", "ieeg.vhdr")
EDITABLE = ("channels.tsv", "events.tsv", "events.json")


@dataclass(frozen=True, kw_only=True)
class Conversion:
    """A recording's files, how to read them, and the run that they are to become."""

    files: list[Path]
    target: BIDSPath
    types: dict[str, str]
    units: str | None
    trigger: str | None
    allow_truncated: bool
    notes: Path | None
    encoding: str | None
    float32: bool
    electrodes: Path | None
    atlas: Path | None
    columns: dict[str, str]
    frame: str | None
    position_unit: str | None
    password: str | None = field(repr=False)

    @property
    def stem(self) -> str:
        """The run's name without suffix."""
        return self.target.basename

    def path(self, ending: str) -> Path:
        """Name a file of the run."""
        return self.target.directory / f"{self.stem}_{ending}"

    @property
    def figure(self) -> Path:
        """The figure of its pulses."""
        return pulses_figure(self.target.root, self.stem)

    def set_aside(self, path: Path) -> None:
        """Copy a file that is about to be replaced to where nothing overwrites it."""
        folder = self.target.root / "sourcedata" / "replaced"
        names = (folder / f"{path.name}.{k}" for k in count(1))
        kept = next(name for name in names if not name.exists())
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, kept)
        logger.info(f"The earlier {path.name} is kept as {kept}")


def name_run(
    root: Path,
    *,
    subject: str,
    session: str | None = None,
    task: str = "ccep",
    run: str | None = None,
) -> BIDSPath:
    """Make a run's BIDS path from labels that may have their key in front."""
    labels = {"sub": subject, "ses": session, "task": task, "run": run}
    labels = {key: label and label.removeprefix(f"{key}-") for key, label in labels.items()}
    for key, label in labels.items():
        if label is not None and not (
            label.isascii() and (label.isdigit() if key == "run" else label.isalnum())
        ):
            allowed = "digits" if key == "run" else "letters and digits"
            raise ValueError(f"The {key} label must be {allowed}; got {label!r}.")
    sub, ses, task_label, number = labels.values()
    return BIDSPath(sub, ses, task_label, run=number, root=root.absolute(), datatype="ieeg")
