"""The source dataset's runs, and the top level of the output."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from mne_carla._files import check_version, write_json, write_text
from mne_carla._keys import library_versions
from mne_carla._logging import listing
from mne_carla._version import __version__
from mne_carla.batch.outputs._names import RECORD, not_in_bids
from mne_carla.batch.outputs._older_formats import FORMAT_VERSION, raise_version
from mne_carla.io._text import read_json, read_text
from mne_carla.io.bids._run import Run, list_runs, same_label

_FILTERS = {"sub": "participant_label", "ses": "session", "task": "task", "run": "run"}
_README = """\
Re-referenced intracranial EEG, made by mne-carla.

Each run has a report (*_report.html), a table of what to know or check (*_notices.tsv), a table of
its stimulation sites (*_sites.tsv) and the epochs of each site (*_epo.fif, for mne.read_epochs),
unless none were stored. If responses were detected, they are in *_detections.tsv, and a reviewer's
decisions are in *_decisions.tsv. The JSON file beside each output describes it, and *_record.json
holds the run's settings. mne_carla.read_derivatives reads the results.
"""


def as_labels(labels: Any, key: str) -> list[str] | None:
    """Accept one label or several, with or without their key."""
    if labels is None:
        return None
    given = labels if isinstance(labels, list | tuple) else [labels]
    return [str(label).removeprefix(f"{key}-") for label in given]


def chosen_runs(bids_dir: Path, settings: dict[str, Any]) -> list[Run]:
    """List the runs with the labels that the settings ask for, each of which must match one."""
    if not bids_dir.is_dir():
        raise FileNotFoundError(f"The BIDS folder {bids_dir} does not exist.")
    runs = list_runs(bids_dir)
    if not runs:
        raise ValueError(
            f"{bids_dir} has no iEEG runs under sub-*/[ses-*/]ieeg. Give the dataset's root."
        )
    for key, name in _FILTERS.items():
        if (labels := as_labels(settings.get(name), key)) is not None:
            present = sorted({run.entities[key] for run in runs if key in run.entities})
            if unknown := [a for a in labels if not any(same_label(key, a, b) for b in present)]:
                raise ValueError(
                    f"No run has {key}-{listing(unknown)}; the labels are: "
                    f"{listing(present) or 'none'}."
                )
            wanted = {b for b in present if any(same_label(key, a, b) for a in labels)}
            runs = [run for run in runs if run.entities.get(key) in wanted]
    # Labels cannot say that a run has no session or number.
    return [run for run in runs if run.stem in settings.get("recordings", [run.stem])]


def require_ours(output_dir: Path) -> None:
    """Require that a folder holds this package's output, in a format that it knows."""
    path = output_dir / "dataset_description.json"
    description = read_json(path) if path.exists() else {}
    if not description and any(output_dir.glob(f"sub-*/**/*_{RECORD}.json")):
        return  # it was deleted, and the next run writes it again
    ours = [made for made in description.get("generatedby", []) if made.get("name") == "mne-carla"]
    if not ours:
        raise ValueError(f"{output_dir} does not hold the output of mne-carla.")
    check_version(ours[0].get("formatversion"), FORMAT_VERSION, path)


def check_output(bids_dir: Path, output_dir: Path) -> None:
    """Refuse a folder in which the source, or another program's files, could be changed."""
    inside = output_dir.is_relative_to(bids_dir)
    if inside and bids_dir / "derivatives" not in output_dir.parents:
        raise ValueError(
            f"The output {output_dir} lies in the source dataset, which is never written to. "
            f"Choose a folder outside it, or {bids_dir / 'derivatives' / 'mne-carla'}."
        )
    if output_dir.is_file():
        raise ValueError(f"The output {output_dir} is a file. Choose a folder.")
    names = ("dataset_description.json", "README", ".bidsignore", "sub-*")
    if any(any(output_dir.glob(name)) for name in names):
        try:
            require_ours(output_dir)
        except ValueError as error:
            raise ValueError(f"{error} Choose an empty or new folder.") from None


def write_description(bids_dir: Path, output_dir: Path, tables: Sequence[str]) -> None:
    """Write the top-level files that are missing; a user may have added to the others."""
    source: dict[str, Any] = {}
    with suppress(OSError, ValueError):
        source = read_json(bids_dir / "dataset_description.json")
    doi = str(source.get("datasetdoi", "")).removeprefix("doi:").strip()
    named = {"Name": str(source.get("name") or "unnamed")}
    description = {
        "Name": "mne-carla",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [
            {"Name": "mne-carla", "Version": __version__, "FormatVersion": FORMAT_VERSION}
        ],
        "SourceDatasets": [named | ({"DOI": f"doi:{doi}"} if doi.startswith("10.") else {})],
    }
    path = output_dir / "dataset_description.json"
    if not path.exists():
        write_json(path, description)
    else:
        raise_version(path)
    if not (output_dir / "README").exists():
        write_text(output_dir / "README", _README)
    path = output_dir / ".bidsignore"
    ignored = read_text(path).splitlines() if path.exists() else []
    if missing := [pattern for pattern in not_in_bids(tables) if pattern not in ignored]:
        write_text(path, "\n".join(ignored + missing) + "\n")


def provenance(parameters: dict[str, Any]) -> dict[str, Any]:
    """Say how outputs were made."""
    return {
        "FormatVersion": FORMAT_VERSION,
        "Parameters": parameters,
        "Seed": parameters["params"].get("random_state"),
        "Versions": {"mne-carla": __version__} | library_versions(),
    }
