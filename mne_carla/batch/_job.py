"""What a batch run is to do, and where its files go."""

import hashlib
import json
import re
from dataclasses import asdict, dataclass, field
from functools import cache, cached_property
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.base import clone

from mne_carla._files import plain, write_json
from mne_carla._version import __version__
from mne_carla.batch.outputs._epochs import Storage
from mne_carla.batch.outputs._names import (
    digest,
    output_pattern,
    site_label,
    spellings,
    work_folder,
)
from mne_carla.cli._wording import FROM_COMMAND, with_flags
from mne_carla.io._options import Options
from mne_carla.io._text import visible
from mne_carla.io.bids._run import Run
from mne_carla.reference._base import BaseReference

FORMAT_VERSION = 3


@dataclass(frozen=True, kw_only=True, eq=False)
class Job:
    """The settings of a batch run. It is all that a worker is sent, beside a run's path.

    ``reference`` is unfitted, and ``method`` is its name.
    """

    bids_dir: Path
    output_dir: Path
    method: str
    reference: BaseReference
    options: Options
    min_rms: float
    detect: bool
    min_amplitude: float
    crp: bool
    report: bool
    continuous: bool
    trains: bool
    stim_freq: float | None
    storage: Storage
    password: str | None = field(repr=False)
    from_command: bool = field(default_factory=FROM_COMMAND.get)

    @property
    def extras(self) -> list[str]:
        """The outputs of a unit of work that can be added later, as far as they are wanted."""
        return [name for name in ("crp", "detect", "report") if getattr(self, name)]

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """Everything that decides the results, with the defaults filled in."""
        params = {
            key: _recordable(key, value)
            for key, value in self.reference.get_params().items()
            if not isinstance(value, BaseReference) and not _is_idle(key, value)
        }
        analysis = (
            {"trains": True, "stim_freq": self.stim_freq}
            if self.trains
            else {"min_rms": self.min_rms}
        )
        return plain(
            {"method": self.method, "params": params, "reader": asdict(self.options), **analysis}
        )

    def scrub(self, message: Any) -> str:
        """Take this machine's paths out of a message, and make it one line."""
        text = with_flags(message) if self.from_command else str(message)
        for folder in sorted({self.bids_dir, self.output_dir}, key=lambda path: -len(str(path))):
            text = re.sub(re.escape(str(folder)) + r"[/\\]?", "", text)
        return " ".join(
            re.sub(r"(?<![\w.])(?:[A-Z]:)?(?:[/\\][^\s/\\'\"]+)+[/\\]", "", text).split()
        )

    def explain(self, error: BaseException) -> str:
        """Give the reason for a failure."""
        expected = isinstance(error, ValueError | OSError | ImportError)
        return self.scrub(error if expected and str(error) else f"{type(error).__name__}: {error}")


@dataclass(frozen=True)
class Target:
    """The outputs of one run. ``fingerprint`` stands for the state of its inputs."""

    job: Job
    run: Run
    fingerprint: str = ""

    @property
    def folder(self) -> Path:
        """The run's output folder."""
        return self.job.output_dir / self.run.folder.relative_to(self.job.bids_dir)

    @property
    def work(self) -> Path:
        """A hidden folder for what lets a rerun go on, and for files being written."""
        return work_folder(self.job.output_dir, self.run.stem)

    def path(self, ending: str, label: str | None = None) -> Path:
        """Name an output of the run; ``label`` is its own ``desc`` label."""
        return self.folder / spellings(self.run.stem, ending, label)[0]

    def epochs_path(self, site: str) -> Path:
        """Name a site's epochs."""
        return self.path("epo.fif", site_label(site))

    def outputs(self, site: str | None = None) -> list[Path]:
        """List the files of the run, or of one site."""
        own = output_pattern(self.run.stem, site)
        return [path for path in self.folder.glob("sub-*") if own.fullmatch(path.name)]

    def write_sidecar(self, path: Path, content: dict[str, Any], info: Any = None) -> None:
        """Write an output's JSON sidecar, with how it was made and the frame of ``info``."""
        if info is not None and info["dig"]:  # a FIF file calls every frame "head"
            content = content | {"CoordinateFrame": int(info["dig"][0]["coord_frame"])}
        source = (self.run.folder / self.run.stem).relative_to(self.job.bids_dir).as_posix()
        made = {"SourceRun": source, **provenance(self.job.parameters)}
        write_json(path.with_suffix(".json"), content | made, self.work)


def with_contacts(reference: BaseReference, contacts: pd.DataFrame | None) -> BaseReference:
    """Copy an unfitted reference for a run, whose contacts it gets unless it has its own."""
    reference = clone(reference)
    if reference.get_params().get("contacts", "") is None:
        reference.set_params(contacts=contacts)
    return reference


def _is_idle(key: str, value: Any) -> bool:
    """Tell whether a parameter is none of the user's choices of result."""
    name = key.rpartition("__")[2]
    return name in ("verbose", "n_jobs") or (name == "contacts" and value is None)


def _recordable(key: str, value: Any) -> Any:
    """Give a parameter as a sidecar holds it, so that a rerun can tell whether it changed."""
    if isinstance(value, pd.DataFrame):
        return f"a table with the hash {digest(value.to_csv())[:16]}"
    if isinstance(value, PathLike) or (key.endswith("segmentation") and value):
        return Path(value).name
    if isinstance(value, slice):
        return str(value)
    try:
        json.dumps(plain(value))
    except TypeError:
        raise ValueError(
            f"The parameter {key!r} is {type(value).__name__}, which a batch run cannot record. "
            "Give it as a number, as text, or as a list or dict of those."
        ) from None
    return value


def stored_parameters(sidecar: dict[str, Any]) -> dict[str, Any]:
    """Give a sidecar's parameters as the present format would have written them."""
    parameters = sidecar["Parameters"]
    parameters = parameters | {"reader": {"space": None} | parameters["reader"]}
    if sidecar.get("FormatVersion") == 1 and parameters["method"] in ("carla", "carla-median"):
        return parameters | {"params": parameters["params"] | {"clean": False}}
    return parameters


def provenance(parameters: dict[str, Any]) -> dict[str, Any]:
    """Say how outputs were made."""
    return {
        "FormatVersion": FORMAT_VERSION,
        "Parameters": parameters,
        "Seed": parameters["params"].get("random_state"),
        "Versions": {"mne-carla": __version__} | _versions(),
    }


@cache
def _versions() -> dict[str, str]:
    return {name: version(name) for name in ("mne", "mne-bids", "numpy", "scipy", "scikit-learn")}


def _inputs(run: Run) -> tuple[list[Any], list[Path]]:
    """Give the names and hashes of a run's sidecars, and the paths of its signal files."""
    endings = (
        "events.tsv",
        "events.json",
        "channels.tsv",
        "ieeg.json",
        "electrodes.tsv",
        "coordsystem.json",
    )
    sidecars = [path for ending in endings for path in run.candidates(ending, free=("space",))]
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


def fingerprint(job: Job, run: Run) -> str:
    """Hash a run's sidecars by content and its signal files by size and time, with the release."""
    hashes, signals = _inputs(run)
    signals += [
        Path(value)
        for key, value in job.reference.get_params().items()
        if isinstance(value, PathLike) or (key.endswith("segmentation") and value)
    ]
    state: list[Any] = [__version__, FORMAT_VERSION, *hashes]
    for path in sorted(filter(Path.is_file, set(signals))):
        state.append([path.name, path.stat().st_size, path.stat().st_mtime_ns])
    return digest(state)


def preparation(reader: Options) -> str:
    """Describe the reader's options for a methods paragraph."""
    steps = [
        f"Epochs ran from {reader.tmin * 1e3:g} to {reader.tmax * 1e3:g} ms around each pulse."
    ]
    if span := reader.interpolate:
        steps.append(
            f"The artefact was interpolated linearly from {span[0] * 1e3:g} to {span[1] * 1e3:g} "
            "ms."
        )
    if reader.highpass:
        steps.append(
            f"The signals were high-pass filtered at {reader.highpass:g} Hz (second-order "
            "Butterworth, forward and back)."
        )
    if reader.drop_soz:
        steps.append("Sites in the seizure onset zone were left out.")
    if reader.min_trials > 1:
        steps.append(f"Sites with fewer than {reader.min_trials} good pulses were left out.")
    return " ".join(steps)
