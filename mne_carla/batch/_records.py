"""What lets a rerun go on: a record of each unit of work, be it a site or a run's trains."""

import contextlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mne_carla._files import write_json
from mne_carla.batch._job import Target
from mne_carla.batch.outputs._names import site_label
from mne_carla.quality._rows import ChannelRow, SitePage, SiteRow, Traces
from mne_carla.responses._rows import ResponseRow


@dataclass(frozen=True)
class Record:
    """A unit of work, the state it was done in, and what later steps need of it.

    ``site`` is None for the trains. ``files`` has the size of each output, and is empty after a
    failure. ``extras`` names the optional outputs that were made, and ``min_amplitude`` is that
    of the detection. Of the epochs, every ``step``-th sample is stored, or none if that is 0.
    """

    site: str | None
    fingerprint: str
    parameters: dict[str, Any]
    files: dict[str, int] = field(default_factory=dict)
    extras: list[str] = field(default_factory=list)
    page: SitePage | None = None
    channels: list[ChannelRow] = field(default_factory=list)
    bads: list[str] = field(default_factory=list)
    min_amplitude: float = 0.0
    step: int = 1

    @classmethod
    def of(cls, target: Target, site: str | None, **content: Any) -> "Record":
        """Begin the record of work on a run's present inputs."""
        return cls(site, target.fingerprint, target.job.parameters, **content)

    def write(self, target: Target, outputs: Sequence[Path] = ()) -> None:
        """Write the record. That comes after its outputs, and so marks the unit as done."""
        files = {path.name: _size(path) or 0 for path in outputs}
        write_json(record_path(target, self.site), replace(self, files=files))

    def is_current(self, target: Target) -> bool:
        """Tell whether it is of these inputs and parameters."""
        return self.fingerprint == target.fingerprint and self.parameters == target.job.parameters

    def detects_alike(self, target: Target) -> bool:
        """Tell whether any responses that it has were detected as the job would."""
        both = target.job.detect and "detect" in self.extras
        return not both or target.job.min_amplitude == self.min_amplitude

    def is_whole(self, target: Target) -> bool:
        """Tell whether it is of these inputs and parameters, and all its files are there."""
        sizes = {name: _size(target.folder / name) for name in self.files}
        return self.is_current(target) and bool(self.files) and sizes == self.files

    def is_finished(self, target: Target) -> bool:
        """Tell whether the unit needs no more work."""
        wanted = set(target.job.extras) <= set(self.extras) and self.detects_alike(target)
        return wanted and self.is_whole(target)


def _size(path: Path) -> int | None:
    """Give a file's size. A sidecar only has to exist, since users may add to it."""
    return None if not path.is_file() else 0 if path.suffix == ".json" else path.stat().st_size


def record_path(target: Target, site: str | None) -> Path:
    """Name a record."""
    return target.work / ("trains.json" if site is None else f"site_{site_label(site)}.json")


def fit_path(target: Target, site: str) -> Path:
    """Name a site's saved fit, of which the run's is made."""
    return record_path(target, site).with_suffix(".npz")


def mean_path(target: Target, site: str) -> Path:
    """Name a site's mean response, as it waits to be gathered."""
    return record_path(target, site).with_suffix(".mean.fif")


def read_record(path: Path) -> Record | None:
    """Read a record. One that is missing or damaged is work to redo."""
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
        content = json.loads(path.read_text(encoding="utf-8"))
        if "row" in content:  # format 1, whose results are always redone
            row = SiteRow(**content["row"])
            extras = ["crp"] if content.get("crp") else []
            return Record(row.site, "", content["parameters"], extras=extras, page=SitePage(row))
        if (page := content["page"]) is not None:
            content["page"] = SitePage(
                SiteRow(**page["row"]),
                page["states"],
                page["html"],
                [ResponseRow(**row) for row in page["responses"]],
                page["traces"] and Traces(**page["traces"]),
            )
        return Record(**content | {"channels": [ChannelRow(**row) for row in content["channels"]]})
    return None


def read_site_records(target: Target) -> dict[str, Record]:
    """Read the records of a run's sites."""
    records = map(read_record, sorted(target.work.glob("site_*.json")))
    return {record.site: record for record in records if record and record.site is not None}


def recover_site_records(target: Target) -> dict[str, Record]:
    """Read the records of a run's sites, with a stale one for each site that has only outputs.

    That happens once ``.work`` is deleted. The run's tables still show what was made of them.
    """
    known, lost = read_site_records(target), {}

    def sidecar(path: Path) -> dict[str, Any]:
        with contextlib.suppress(OSError, ValueError):
            return dict(json.loads(path.read_text(encoding="utf-8")))
        return {}

    detection = sidecar(target.path("detections.json")).get("Detection", {})
    extras = ["crp"] * ("explained_variance" in sidecar(target.path("sitechannels.json")))
    extras += ["detect"] * bool(detection)
    for path in target.outputs():
        about = sidecar(path) if path.name.endswith("_epo.json") else {}
        if (site := about.get("Site")) is not None and site not in known:
            smallest = detection.get("MinAmplitude", 0.0)
            lost[site] = Record(site, "", {}, extras=extras, min_amplitude=smallest)
    return lost | known
