"""What each form of the command does."""

import os
import shlex
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from mne_carla._logging import listing, warn
from mne_carla._parameters import flag
from mne_carla.batch._disk import describe_need
from mne_carla.batch._earlier import for_review
from mne_carla.batch._job import make_job
from mne_carla.batch._runner import process
from mne_carla.batch.outputs._dataset import check_output
from mne_carla.batch.outputs._names import RunOutputs, group_path
from mne_carla.cli._advice import advise
from mne_carla.cli._conversion import Conversion, name_run
from mne_carla.cli._convert import convert
from mne_carla.measures import MEASURES

_LARGEST_RMS = 0.01  # V


def run_demo(folder: Path, may_fork: bool) -> int:
    """Simulate an export, and process it."""
    from mne_carla.cli._demo import write_demo

    print(f"Simulating a recording in {folder}")
    settings = write_demo(folder)
    # The folder is the demo's own, and an earlier release may have filled it in another way.
    if settings["level"]:
        code = run_level(settings | {"overwrite": True}, may_fork)
        _point_to(RunOutputs.of(settings["output_dir"], "sub-01_task-ccep").path("report"))
        return code
    words = shlex.join(["mne-carla", str(settings["bids_dir"]), str(folder), "--review"])
    print(f"Later, to apply decisions that you save from the report: {words} FILE")
    return run_level(settings | {"overwrite": True}, may_fork)


def _point_to(report: Path) -> None:
    if report.exists():
        print(f"Open the report: {report.resolve()}")


def _take_conversion(settings: dict[str, Any], root: Path) -> Conversion:
    """Take the settings of a conversion out of all."""
    recording = settings["bids_dir"]
    if recording.is_dir() and any(recording.glob("sub-*")):
        raise ValueError(
            f"{recording} is a BIDS dataset, so the command needs a level: mne-carla BIDS_DIR "
            "OUTPUT_DIR participant. See mne-carla --help."
        )
    labels = {"subject": settings.pop("subject", "01")}
    for key in ("session", "task", "run", "participant_label"):
        if len(given := settings.pop(key, [])) > 1:
            raise ValueError(f"A recording is one run, so {flag(key)} takes one label.")
        labels |= {"subject" if key == "participant_label" else key: label for label in given}
    trigger = settings.pop("trigger", "auto")
    return Conversion(
        files=[recording, *settings.pop("more_files", [])],
        target=name_run(root, **labels),
        types=settings.pop("type", {}),
        units=settings.pop("units", None),
        trigger=None if trigger.lower() == "none" else trigger,
        allow_truncated=settings.pop("allow_truncated", False),
        notes=settings.pop("notes", None),
        encoding=settings.pop("encoding", None),
        float32=settings.pop("float32", False),
        electrodes=settings.pop("electrodes", None),
        atlas=settings.pop("atlas", None),
        columns=settings.pop("columns", {}),
        frame=settings.pop("frame", None),
        position_unit=settings.pop("position_unit", None),
        password=settings.pop("password", os.environ.get("MNE_CARLA_PASSWORD")),
    )


def run_conversion(settings: dict[str, Any]) -> int:
    """Convert a recording."""
    conversion = _take_conversion(settings, settings["output_dir"])
    known = ("bids_dir", "output_dir", "overwrite", "dry_run")
    if stray := [flag(k) for k, v in settings.items() if k not in known and v not in (None, {})]:
        raise ValueError(f"convert takes no {listing(stray)}. See mne-carla --help.")
    convert(conversion, overwrite="overwrite" in settings, dry_run="dry_run" in settings)
    return 0


def _from_recording(settings: dict[str, Any], may_fork: bool) -> int:
    """Convert a recording, and process that run."""
    folder = settings["output_dir"]
    conversion = _take_conversion(settings, folder / "bids")
    run = conversion.target
    labels = {key: getattr(run, key) for key in ("session", "task", "run")}
    labels["participant_label"] = run.subject
    settings |= {key: [label] for key, label in labels.items() if label is not None}
    settings |= {"bids_dir": folder / "bids", "output_dir": folder / "derivatives"}
    settings["recordings"] = [conversion.stem]
    if "review" in settings:
        settings = for_review(settings, default="auto")
    elif not any(settings.get(kind.name) for kind in MEASURES if not kind.per_site):
        usual = {kind.name: True for kind in MEASURES if kind.for_recordings}
        settings = {"method": "auto", **usual} | settings
    job = make_job(settings)  # so that a wrong setting is told before the conversion
    check_output(job.bids_dir, job.output_dir)
    results = None if job.run_measure else job
    converted = convert(conversion, overwrite=False, dry_run=job.dry_run, results=results)
    if job.dry_run:
        return _participants(settings, may_fork) if converted else 0
    code = _participants(settings, may_fork)
    _point_to(RunOutputs.of(job.output_dir, conversion.stem).path("report"))
    return code


def _participants(settings: dict[str, Any], may_fork: bool = False) -> int:
    if settings.get("min_rms", 0) >= _LARGEST_RMS:
        warn(
            f"--min-rms is in volts, so at {settings['min_rms']:g} no site counts as "
            "contaminated. Write 5 µV as 5e-6."
        )
    password = {"password": os.environ.get("MNE_CARLA_PASSWORD")}
    outcomes = process(password | settings, may_fork=may_fork)
    if settings.get("dry_run"):
        code = _summarise(outcomes, None)
        if "bytes" in outcomes.attrs:
            print(describe_need(settings["output_dir"], outcomes.attrs["bytes"]))
        return code
    code = _summarise(outcomes, settings["output_dir"])
    for line in advise(outcomes, settings):
        print(line)
    return code


def run_level(settings: dict[str, Any], may_fork: bool) -> int:
    """Process a recording, or a dataset at one level."""
    if (level := settings.pop("level")) is None:
        return _from_recording(settings, may_fork)
    if level == "participant":
        return _participants(for_review(settings), may_fork)
    bids_dir, output_dir = settings["bids_dir"], settings["output_dir"]

    from mne_carla.batch._group import run_group

    check_output(bids_dir.resolve(), output_dir.resolve())
    if filters := [f"--{key}" for key in ("session", "task", "run", "site") if key in settings]:
        raise ValueError(f"The group level takes no {listing(filters)}; only --participant-label.")
    if "review" in settings:
        raise ValueError(
            "The group level uses the decisions that each run has. Give --review at the "
            "participant level first."
        )
    if settings.get("dry_run"):
        print(f"Would write {group_path(output_dir, 'sites')} and the report beside it.")
        return 0
    options = {key: settings[key] for key in ("participant_label", "report") if key in settings}
    sites = run_group(output_dir, **options)
    failed, contaminated = sites["error"].count(), sites["contaminated"].sum()
    print(f"Sites: {len(sites)}, of which {failed} failed and {contaminated} are contaminated.")
    print(f"Results: {output_dir.resolve()} ({group_path(output_dir, 'sites').name})")
    if settings.get("report", True):  # an earlier one may be of other participants
        _point_to(group_path(output_dir, "report"))
    return 0


def _summarise(outcomes: pd.DataFrame, output_dir: Path | None) -> int:
    named = outcomes.astype({"site": object}).fillna({"site": "the run"})
    failed = named[named["status"] == "failed"]
    if output_dir is None:
        for (recording, status), rows in named.groupby(["recording", "status"]):
            print(f"{recording}, {status}: {', '.join(rows['site'])}")
    for (recording, error), rows in failed.groupby(["recording", "error"], sort=False):
        print(f"failed: {recording}, {listing(rows['site'], 4)}: {error}", file=sys.stderr)
    for label, rows in (("Sites", outcomes["site"].notna()), ("Runs", outcomes["site"].isna())):
        if len(counts := outcomes["status"][rows].value_counts()):
            print(f"{label}: " + ", ".join(f"{count} {status}" for status, count in counts.items()))
    if output_dir is not None:
        print(f"Results: {output_dir.resolve()}")
    return int(len(failed) > 0)
