"""Take a job's settings from the results that it reviews, so that they need not be repeated."""

from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mne_carla._files import plain
from mne_carla._parameters import ParameterError
from mne_carla.batch._cache import Cache
from mne_carla.batch._job import review_files
from mne_carla.batch._review_files import is_for
from mne_carla.batch.outputs._dataset import chosen_runs
from mne_carla.batch.outputs._names import RunOutputs
from mne_carla.batch.outputs._older_formats import read_sidecar, stored_params
from mne_carla.io._options import Options
from mne_carla.io._review import read_review
from mne_carla.measures import MEASURES
from mne_carla.measures._detection import Detection
from mne_carla.reference._listing import list_references
from mne_carla.reference._registry import make_reference


def for_review(settings: dict[str, Any], default: str | None = None) -> dict[str, Any]:
    """Complete the stated settings of a job with a review. ``default`` is a first run's method."""
    if settings.get("review") is None or settings.get("trains"):
        return settings
    if not settings.get(Detection.name, True):
        raise ParameterError.of("review", "needs the detections. Leave out --no-detect.")
    rows, runs = [row for path in review_files(settings) for row in read_review(path)], []
    with suppress(OSError, ValueError):  # what is wrong with the dataset is told later
        runs = chosen_runs(Path(settings["bids_dir"]), settings)
    names = [run.stem for run in runs if any(is_for(row, run) for row in rows)]
    root, anew = Path(settings["output_dir"]), settings.get("overwrite")
    found = [] if anew else _sidecars(root, names or [run.stem for run in runs])
    if found and names:  # other runs may have been made in another way, and are left alone
        settings = settings | {"recordings": names}
    taken: dict[str, Any] = {"method": default} if default else {}
    # A run keeps the detections that it has, with their options.
    if not any(Detection.title in sidecar for _, sidecar in found):
        taken[Detection.name] = True
    if not found:
        return taken | settings
    outputs, sidecar = found[0]
    stored = sidecar["Parameters"]
    usual = plain(asdict(Options())) | {"min_rms": 0.0, "remove_artefact": False}
    usual |= {"epochs": True, "epochs_rate": None}
    kept = Cache(outputs, "").get("kept")
    storage = kept.extra.get("storage", {}) if kept else {}
    if not {"epochs", "epochs_rate"} & settings.keys():
        stored |= {"epochs": storage.get("epochs", True), "epochs_rate": storage.get("rate")}
    stored |= stored["reader"]
    taken |= {key: stored[key] for key in usual if stored.get(key, usual[key]) != usual[key]}
    method = stored["method"]
    if method not in list_references() or settings.get("method", method) != method:
        return taken | settings
    params = _changed_params(stored) | (settings.get("params") or {})
    return taken | {"method": method} | settings | {"params": params}


def _sidecars(root: Path, names: list[str]) -> list[tuple[RunOutputs, dict[str, Any]]]:
    """Read how those of some runs were made that have results."""
    found = []
    for outputs in (RunOutputs.of(root, name) for name in names):
        with suppress(OSError, ValueError, TypeError, KeyError):
            found.append((outputs, read_sidecar(outputs.sidecar("sites"))))
    return found


def _changed_params(stored: dict[str, Any]) -> dict[str, Any]:
    """Give the reference's parameters that are not its defaults, and that a sidecar can hold."""
    usual = plain(make_reference(stored["method"]).get_params())
    follows = ("contacts", "segmentation", *(["by"] if stored["by"] else []))
    return {
        key: value
        for key, value in stored_params(stored).items()
        if plain(value) != usual.get(key) and key.rpartition("__")[2] not in follows
    }


def stored_measures(root: Path, names: list[str]) -> dict[str, Any]:
    """Give the settings that ask for the optional measures which some runs have."""
    settings: dict[str, Any] = {}
    for _, sidecar in _sidecars(root, names):
        for kind in [kind for kind in MEASURES if kind.title in sidecar]:
            made, usual = (plain(own) for own in (kind.from_settings(sidecar[kind.title]), kind()))
            settings |= {kind.name: True} | {k: v for k, v in made.items() if v != usual[k]}
    return settings
