"""All that earlier releases wrote differently. ``doc/upgrading.rst`` says what each format lacks.

Their records in ``.work`` are not read, since the results of another release are always redone.
"""

import json
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import mne
import pandas as pd

from mne_carla._files import check_version, plain, write_json
from mne_carla._notices import OTHER, Notice, notices_in
from mne_carla._version import __version__
from mne_carla.batch.outputs._names import NOTICES, RunOutputs
from mne_carla.io._text import read_text
from mne_carla.measures import MEASURES

FORMAT_VERSION = 7
FIRST_WITH_RECORD = 6
_CONTAMINATED = {
    "consensus": "contamination_repaired",
    "bipolar": "contamination_cancelled",
    "laplacian": "contamination_cancelled",
}


def read_sidecar(path: Path) -> dict[str, Any]:
    """Read an output's sidecar as the present format would have written it."""
    try:
        sidecar = json.loads(read_text(path))
        parameters = sidecar["Parameters"]
    except (ValueError, TypeError, KeyError):
        raise ValueError(f"{path} cannot be read. Run the participant level again.") from None
    check_version(sidecar.get("FormatVersion"), FORMAT_VERSION, path)
    parameters["reader"].setdefault("space", None)
    parameters["reader"].setdefault("by", None)
    parameters.setdefault("remove_artefact", False)
    if sidecar.get("FormatVersion") == 1 and parameters["method"] in ("carla", "carla-median"):
        parameters["params"]["clean"] = False
    if sidecar["FormatVersion"] < 3 and "explained_variance" in sidecar:  # only CRP's columns tell
        sidecar.setdefault("CRP", {})
    return sidecar


def earlier_sidecar(outputs: RunOutputs) -> dict[str, Any]:
    """Put a run's settings together from the sidecars of its outputs, where it has no record."""
    found: dict[str, Any] = {}
    names = ["epochs", "averages", *(name for kind in MEASURES for name in kind.tables), NOTICES]
    for name in dict.fromkeys(names):
        for path in [path for path in outputs.files(name) if path.suffix == ".json"]:
            with suppress(OSError, ValueError):
                sidecar = read_sidecar(path)
                found |= sidecar
                if "Rebuilding" in sidecar:
                    found["Storage"] = _storage(path, sidecar)
                break
    if found and outputs.files("signal"):
        found["Continuous"] = True
    return found


def _storage(path: Path, sidecar: dict[str, Any]) -> dict[str, Any]:
    """Tell from a site's sidecar and epochs how little was stored."""
    if not sidecar["Decimation"]:
        return {"Epochs": False}
    rate = mne.io.read_info(path.with_suffix(".fif"), verbose="error")["sfreq"]
    return {"Rate": max(int(rate), 50)}


def earlier_notices(outputs: RunOutputs, sites: pd.DataFrame) -> list[Notice]:
    """Make notices of the sentences that a run has from before format 6."""
    sidecar = earlier_sidecar(outputs)
    texts = [*sidecar.get("ReaderWarnings", []), *sidecar.get("Warnings", [])]
    notices = notices_in(texts)
    for row in plain(sites.to_dict("records")):
        site, method = row["site"], row["method"] or sidecar["Parameters"]["method"]
        if row["error"]:
            notices.append(
                Notice.of("site_failed" if site else "run_failed", site=site, error=row["error"])
            )
        if row["warnings"]:
            notices.append(Notice.of(OTHER, site=site, detail=row["warnings"]))
        if row["contaminated"]:
            notices.append(Notice(_CONTAMINATED.get(method, "contaminated"), site=site))
    return notices


def with_responds(detections: pd.DataFrame) -> pd.DataFrame:
    """Fill ``responds`` in. Before format 5 there was no review, so it is the test's answer."""
    return detections.assign(responds=detections["responds"].fillna(detections["significant"]))


def knew_faults(sidecar: dict[str, Any]) -> bool:
    """Tell whether dropouts, and flat trials that a filter hid, were kept out of a reference."""
    return sidecar["FormatVersion"] > 2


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
