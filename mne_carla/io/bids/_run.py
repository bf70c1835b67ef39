"""Find the files of one BIDS run."""

import json
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

from mne_bids import BIDSPath, get_entities_from_fname
from mne_bids.config import ALLOWED_PATH_ENTITIES_SHORT

from mne_carla._logging import listing
from mne_carla._parameters import advice
from mne_carla._typing import FilePath
from mne_carla.io._text import Table, read_json, read_table, read_text

SIGNAL_EXTENSIONS = (".mefd", ".vhdr", ".edf", ".bdf", ".set", ".fif", ".nwb")
_ENTITY = re.compile(r"(?:^|_)([a-z]+)-([^_.]+)")


RunPath: TypeAlias = BIDSPath | FilePath  # a run, as users name one


def entities_of(name: str) -> dict[str, str]:
    """Read the key-value pairs of a BIDS file name."""
    try:
        found = get_entities_from_fname(name)
    except (KeyError, ValueError):  # a key that mne-bids does not know, or keys out of order
        return dict(_ENTITY.findall(name))
    return {key: found[long] for key, long in ALLOWED_PATH_ENTITIES_SHORT.items() if found[long]}


@dataclass(frozen=True)
class Run:
    """A run's folder, and its file names without suffix.

    ``space`` chooses among its ``electrodes.tsv``. ``BIDSPath.find_matching_sidecar`` gives one
    file, so it cannot merge inherited JSON or list the spaces, and it needs a dataset root, which a
    lone ``events.tsv`` lacks.
    """

    folder: Path
    stem: str
    given: Path | None = None
    space: str | None = None

    @classmethod
    def of(cls, path: Any, space: str | None = None) -> "Run":
        """Locate a run from a BIDSPath, which may be partial, or the path of any of its files."""
        if space is not None:
            return replace(cls.of(path), space=str(space).removeprefix("space-"))
        if isinstance(path, Run):
            return path
        if not isinstance(path, BIDSPath):
            path = Path(path).absolute()
            if not path.exists() and not path.is_symlink() and not list(path.parent.glob("*.tsv")):
                raise FileNotFoundError(f"{path} is missing. Check the path.")
            return cls(path.parent, path.name.rpartition("_")[0] or path.stem, path)
        runs = find_runs(path)
        if len(runs) > 1:
            raise ValueError(
                f"{path.basename!r} matches several runs: {listing(run.stem for run in runs)}. "
                "Name one, or pass a list of runs to read_ccep_bids."
            )
        return replace(runs[0], space=None if "space" in runs[0].entities else path.space)

    @property
    def entities(self) -> dict[str, str]:
        """The run's BIDS labels."""
        return entities_of(self.stem)

    @property
    def levels(self) -> list[Path]:
        """The folders from the run's own up to the dataset's root."""
        folders = [self.folder, *self.folder.parents]
        top = next((k for k, f in enumerate(folders[:3]) if f.name.startswith("sub-")), -1)
        return folders[: top + 2]

    def candidates(self, ending: str, free: tuple[str, ...] = ()) -> list[Path]:
        """List the sidecars that apply by BIDS inheritance, the most specific first."""
        found, own = [], self.entities
        for depth, folder in enumerate(self.levels):
            for path in folder.glob(f"*{ending}"):
                prefix = path.name.removesuffix(ending)
                labels = entities_of(prefix)
                shared = {key: value for key, value in labels.items() if key not in free}
                spelled = "".join(f"{key}-{value}_" for key, value in labels.items())
                inherited = prefix == spelled and shared.items() <= own.items()
                if inherited or prefix == f"{self.stem}_":
                    found.append((depth, -len(shared), len(labels), path))
        return [item[-1] for item in sorted(found)]

    def table(self, suffix: str) -> Table | None:
        """Read the run's TSV sidecar of a kind, if it has one."""
        key = "onset" if suffix == "events" else "name"
        if self.given is not None and self.given.name.endswith(f"{suffix}.tsv"):
            return read_table(self.given, key)
        paths = self.candidates(f"{suffix}.tsv")
        return read_table(paths[0], key) if paths else None

    def sidecar(self, suffix: str, *, as_written: bool = False) -> dict[str, Any]:
        """Merge the run's JSON sidecars of a kind; keys are in lower case unless ``as_written``."""
        merged: dict[str, Any] = {}
        for path in reversed(self.candidates(f"{suffix}.json")):
            merged.update(json.loads(read_text(path)) if as_written else read_json(path))
        return merged

    def trial_notes(self) -> list[Path]:
        """List the run's tables in ``derivatives/event_annotations``."""
        folder = self.levels[-1] / "derivatives" / "event_annotations"
        return sorted(folder.rglob(f"{self.stem}_eventsAnnot.tsv"))

    def signal(self) -> Path:
        """Find the run's signal file."""
        if self.given is not None and self.given.suffix.lower() in SIGNAL_EXTENSIONS:
            return self.given
        files = {path.suffix.lower(): path for path in self.folder.glob(f"{self.stem}_ieeg.*")}
        for extension in SIGNAL_EXTENSIONS:
            if extension in files:
                return files[extension]
        raise FileNotFoundError(
            f"The signal file {self.folder / self.stem}_ieeg.* is missing. Download it, for "
            f"example with {advice('fetch_dataset or ', '')}`datalad get`."
        )


def list_runs(root: Path, subject: str = "*") -> list[Run]:
    """List a dataset's iEEG runs, also those whose signal was not downloaded."""
    runs = set()
    for pattern in (f"sub-{subject}/ieeg/sub-*", f"sub-{subject}/ses-*/ieeg/sub-*"):
        for path in root.glob(pattern):
            stem, _, ending = path.name.rpartition("_")
            if ending == "events.tsv" or (ending.startswith("ieeg.") and "task-" in stem):
                runs.add(Run(path.parent.absolute(), stem))
    # A sidecar without a run label that is inherited by labelled runs is not itself a run.
    inherited = {
        run
        for run in runs
        if all(p.suffix in (".tsv", ".json") for p in run.folder.glob(f"{run.stem}_ieeg.*"))
        and any(o.folder == run.folder and o.entities.items() > run.entities.items() for o in runs)
    }
    return sorted(runs - inherited, key=lambda run: run.stem)


def same_label(key: str, a: str, b: str) -> bool:
    """Compare BIDS labels; ``run-1`` is ``run-01``."""
    return a == b or (key == "run" and a.isdigit() and b.isdigit() and int(a) == int(b))


def find_runs(path: BIDSPath) -> list[Run]:
    """List the runs that a BIDSPath matches, which are never none."""
    if path.root is None:
        raise ValueError(
            f"The BIDSPath {path.basename!r} has no root. Set it to the dataset's folder."
        )
    wanted = entities_of(path.basename)
    wanted.pop("space", None)
    available = list_runs(Path(path.root), path.subject or "*")
    runs = [
        run
        for run in available
        if all(same_label(key, run.entities.get(key, ""), value) for key, value in wanted.items())
    ]
    if not runs:
        names = listing(run.stem for run in available or list_runs(Path(path.root)))
        raise FileNotFoundError(
            f"No iEEG run in {path.root} matches {path.basename!r}. It has: {names or 'none'}."
        )
    return [run for run in runs if run.entities == wanted] or runs
