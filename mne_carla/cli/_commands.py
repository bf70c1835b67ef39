"""What each form of the command does."""

import os
import shlex
from functools import partial
from pathlib import Path
from typing import Any

from mne_carla._logging import listing, warn
from mne_carla._parameters import flag
from mne_carla.batch._export import convert_alone, withdraw_reports
from mne_carla.batch._job import make_jobs, review_files
from mne_carla.batch._planning import bytes_of_results
from mne_carla.batch._runner import process
from mne_carla.batch.outputs._dataset import check_output
from mne_carla.batch.outputs._names import group_path
from mne_carla.cli._arguments import OF_A_RECORDING
from mne_carla.cli._summary import stored_notices, summarise, summarise_group
from mne_carla.conversion._convert import convert, make_conversion
from mne_carla.conversion._job import Conversion
from mne_carla.io._review import read_review
from mne_carla.measures import MEASURES
from mne_carla.simulation._files import write_export

_MARK = ".mne-carla-demo"
_DATASET = "written"  # the mark of an earlier release, whose demo was a dataset and no export
_IMPLAUSIBLE_RMS_V = 0.01


def _write_demo(folder: Path) -> dict[str, Any]:
    """Write the export, unless it is there, and give the settings of the command for it."""
    mark, export = folder / _MARK, folder / "export"
    if not mark.exists():
        if folder.is_file() or (folder.exists() and any(folder.iterdir())):
            raise FileExistsError(
                f"{folder} exists and is not a demo. Give another folder: mne-carla demo FOLDER."
            )
        folder.mkdir(parents=True, exist_ok=True)
        mark.touch()
    if mark.read_text() == _DATASET:
        folders = {"bids_dir": folder / "bids", "output_dir": folder / "derivatives"}
        return folders | {"level": "participant", "method": "auto", "detect": True}
    recording, electrodes = export / "recording.vhdr", export / "electrodes.csv"
    if not mark.read_text():
        write_export(recording, electrodes)
        mark.write_text("exported")
    return {"bids_dir": recording, "output_dir": folder, "level": None, "electrodes": electrodes}


def run_demo(folder: Path, settings: dict[str, Any], may_fork: bool) -> int:
    """Simulate an export, and process it."""
    print(f"Simulating a recording in {folder}")
    # The folder is the demo's own, and an earlier release may have filled it in another way.
    settings = settings | _write_demo(folder) | {"overwrite": True}
    if not settings["level"]:
        words = shlex.join(["mne-carla", str(settings["bids_dir"]), str(folder), "--review"])
        print(f"Later, to apply decisions that you save from the report: {words} FILE")
    return run_level(settings, may_fork)


def _take_conversion(settings: dict[str, Any], root: Path, *switches: str) -> Conversion:
    """Take the settings of a conversion out of all. It shares the ``switches`` with the rest."""
    recording = settings["bids_dir"]
    if recording.is_dir() and any(recording.glob("sub-*")):
        raise ValueError(
            f"{recording} is a BIDS dataset, so the command needs a level: mne-carla BIDS_DIR "
            "OUTPUT_DIR participant. See mne-carla --help."
        )
    own = {key: settings.pop(key) for key in (*OF_A_RECORDING, "units") if key in settings}
    for key in ("session", "task", "run", "participant_label"):
        if len(given := settings.pop(key, [])) > 1:
            raise ValueError(f"A recording is one run, so {flag(key)} takes one label.")
        own |= {"subject" if key == "participant_label" else key: label for label in given}
    own |= {key: True for key in switches if key in settings}
    own["types"] = own.pop("type", None)
    own["password"] = settings.pop("password", os.environ.get("MNE_CARLA_PASSWORD"))
    if own.get("trigger", "").lower() == "none":
        own["trigger"] = None
    return make_conversion([recording, *settings.pop("more_files", [])], root, **own)


def run_conversion(settings: dict[str, Any]) -> int:
    """Convert a recording."""
    conversion = _take_conversion(settings, settings["output_dir"], "overwrite", "dry_run")
    known = ("bids_dir", "output_dir", "overwrite", "dry_run", "debug", "n_jobs")
    if stray := [flag(k) for k, v in settings.items() if k not in known and v not in (None, {})]:
        raise ValueError(f"convert takes no {listing(stray)}. See mne-carla --help.")
    convert_alone(conversion)
    return 0


def _from_recording(settings: dict[str, Any], may_fork: bool) -> int:
    """Convert a recording, and process that run."""
    folder = settings["output_dir"]
    conversion = _take_conversion(settings, folder / "bids", "dry_run")
    run, target = conversion.run, conversion.target
    labels = {key: getattr(target, key) for key in ("session", "task", "run")}
    labels["participant_label"] = target.subject
    settings |= {key: [label] for key, label in labels.items() if label is not None}
    settings |= {"bids_dir": folder / "bids", "output_dir": folder / "derivatives"}
    settings["recordings"] = [run.stem]
    defaults = {"method": "auto"} | {kind.name: True for kind in MEASURES if kind.for_recordings}

    # A wrong setting is told before the conversion, which takes long.
    check_output(settings["bids_dir"].resolve(), settings["output_dir"].resolve())
    for path in review_files(settings):
        read_review(path)
    (job,) = make_jobs(settings, [run], defaults, say=False)
    results = None if job.settings.run_measure else partial(bytes_of_results, job)
    try:
        told = convert(conversion, results, {n.code for n in stored_notices(job) if n.checked})
    except BaseException:
        withdraw_reports(conversion)
        raise
    if told is None:  # a dry run, which cannot list the sites of what it has not written
        return 0
    return _participants(settings, may_fork, defaults, {(run.stem, own.subject) for own in told})


def _participants(
    settings: dict[str, Any], may_fork: bool, defaults: dict[str, Any] | None = None, told: Any = ()
) -> int:
    if settings.get("min_rms", 0) >= _IMPLAUSIBLE_RMS_V:
        warn(
            f"--min-rms is in volts, so at {settings['min_rms']:g} no site counts as "
            "contaminated. Write 5 µV as 5e-6."
        )
    password = {"password": os.environ.get("MNE_CARLA_PASSWORD")}
    return summarise(process(password | settings, defaults, may_fork=may_fork, told=told), settings)


def _group(settings: dict[str, Any]) -> int:
    from mne_carla.batch._group import pool

    bids_dir, root = settings["bids_dir"], settings["output_dir"]
    check_output(bids_dir.resolve(), root.resolve())
    if filters := [f"--{key}" for key in ("session", "task", "run", "site") if key in settings]:
        raise ValueError(f"The group level takes no {listing(filters)}; only --participant-label.")
    if "review" in settings:
        raise ValueError(
            "The group level uses the decisions that each run has. Give --review at the "
            "participant level first."
        )
    if settings.get("dry_run"):
        print(f"Would write {group_path(root, 'sites')} and the report beside it.")
        return 0
    options = {key: settings[key] for key in ("participant_label", "report") if key in settings}
    summarise_group(pool(root, bids_dir.resolve(), **options), root)
    return 0


def run_level(settings: dict[str, Any], may_fork: bool) -> int:
    """Process a recording, or a dataset at one level."""
    if (level := settings.pop("level")) is None:
        return _from_recording(settings, may_fork)
    return _participants(settings, may_fork) if level == "participant" else _group(settings)
