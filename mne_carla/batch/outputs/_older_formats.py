"""All that earlier releases wrote differently. ``doc/upgrading.rst`` says what each format lacks.

Their records in ``.work`` are not read, since the results of another release are always redone.
"""

import json
import shutil
from pathlib import Path
from typing import Any

import pandas as pd

from mne_carla._files import check_version, write_json
from mne_carla._version import __version__
from mne_carla.io._options import Options
from mne_carla.io._text import read_text
from mne_carla.reference._methods_text import MethodsText, methods_text
from mne_carla.reference._registry import make_reference

FORMAT_VERSION = 5


def old_stem(recording: str, label: str | None) -> str:
    """Start a name as format 1 did, with a second ``desc`` entity if the source has one."""
    return f"{recording}_desc-{label}"


def read_sidecar(path: Path) -> dict[str, Any]:
    """Read an output's sidecar as the present format would have written it."""
    sidecar = json.loads(read_text(path))
    check_version(sidecar.get("FormatVersion"), FORMAT_VERSION, path)
    parameters = sidecar["Parameters"]
    parameters["reader"].setdefault("space", None)
    parameters["reader"].setdefault("by", None)
    parameters.setdefault("remove_artefact", False)
    if sidecar.get("FormatVersion") == 1 and parameters["method"] in ("carla", "carla-median"):
        parameters["params"]["clean"] = False
    if "explained_variance" in sidecar:  # before format 3, only its columns told of CRP
        sidecar.setdefault("CRP", {})
    return sidecar


def with_responds(detections: pd.DataFrame) -> pd.DataFrame:
    """Fill ``responds`` in. Before format 5 there was no review, so it is the test's answer."""
    return detections.assign(responds=detections["responds"].fillna(detections["significant"]))


def knew_faults(sidecar: dict[str, Any]) -> bool:
    """Tell whether dropouts, and flat trials that a filter hid, were kept out of a reference."""
    return sidecar["FormatVersion"] > 2


def stored_params(parameters: dict[str, Any]) -> dict[str, Any]:
    """Give the reference's parameters from a sidecar, in which JSON has made lists of windows."""
    params = parameters["params"]
    return params | {k: tuple(v) for k, v in params.items() if k.endswith("window") and v}


def stored_methods(sidecar: dict[str, Any]) -> MethodsText:
    """Read how a run was made from the sidecar of its sites. Format 1 did not store that."""
    if "Methods" in sidecar:
        return MethodsText(**sidecar["Methods"])
    parameters = sidecar["Parameters"]
    reference = make_reference(parameters["method"], **stored_params(parameters))
    return methods_text(reference, Options(**parameters["reader"]).describe())


def raise_version(path: Path) -> None:
    """Mark a folder's description as of this format, so that an older release keeps out."""
    description = json.loads(read_text(path))
    for made in description.get("GeneratedBy", []):
        if made.get("Name") == "mne-carla" and made.get("FormatVersion") != FORMAT_VERSION:
            made.update(Version=__version__, FormatVersion=FORMAT_VERSION)
            write_json(path, description)


def remove_old_work(root: Path) -> None:
    """Delete what format 1 kept under the runs' own names, on which mne-bids raises."""
    for folder in root.glob(".work/sub-*"):
        shutil.rmtree(folder, ignore_errors=True)


def remove_old_positions(electrodes: Path, coordsystem: Path) -> None:
    """Delete the table of format 1, which held one run's channels and no frame."""
    if coordsystem.exists() and "That of the source dataset:" in read_text(coordsystem):
        electrodes.unlink(missing_ok=True)
        coordsystem.unlink(missing_ok=True)
