"""Write a re-referenced recording as BIDS iEEG, a stretch at a time, with its positions."""

import json
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
from mne_bids.config import BIDS_STANDARD_TEMPLATE_COORDINATE_SYSTEMS

from mne_carla._files import atomic, keep_copy, scratch_folder, write_json
from mne_carla.batch._job import Job
from mne_carla.batch._site import Source
from mne_carla.batch.outputs._older_formats import remove_old_positions
from mne_carla.core.marks import CLIPPED_COLUMN, DROPOUT
from mne_carla.core.screening import Flag, Span
from mne_carla.core.sites import INTRACRANIAL
from mne_carla.core.tables import write_tsv
from mne_carla.io._events import FROM_EVENTS
from mne_carla.io._lazy_raw import recorded_faults
from mne_carla.io._recording import listed_band
from mne_carla.io._screening import BLOCK, PAIRED, trial_types
from mne_carla.io._text import read_table, read_text
from mne_carla.io.bids._contacts import read_channels
from mne_carla.io.bids._electrodes import coordsystem_of, electrode_tables, likely_unit
from mne_carla.io.bids._run import entities_of, list_runs
from mne_carla.io.bids._write import in_volts, recording_type, write_brainvision
from mne_carla.io.formats._signal import BREAKS, volts_per
from mne_carla.reference._auto import keeps_signals
from mne_carla.reference._registry import fitted_on
from mne_carla.reference.engine._plan import SWITCH, Plan, make_plan

_REQUIRED = ["name", "x", "y", "z", "size"]
_BIDS_TYPES = {"stim": "TRIG"}


def write_positions(job: Job, ch_names: list[str]) -> None:
    """Carry over the source's whole tables, in every space. Each run writes the same ones."""
    run = job.run
    session = {key: value for key, value in run.entities.items() if key in ("sub", "ses")}
    remove_old_positions(*_paths(job, session))
    tables = electrode_tables(run)
    for source in tables.values():
        table = read_table(source)
        cells = table.cells.drop(columns=[c for name in _REQUIRED if (c := table.find(name))])
        positions = {axis: table.numbers(axis) for axis in "xyz"}
        first = {"name": table.text("name"), **positions, "size": table.text("size")}
        frame = _unknown_frame(likely_unit(np.array(list(positions.values()))))
        if sidecar := coordsystem_of(run, source):
            frame = json.loads(read_text(sidecar))
            frame.pop("IntendedFor", None)  # an image that the derivative does not have
        labels = session | entities_of(source.name)
        columns = source.with_suffix(".json")
        about = json.loads(read_text(columns)) if columns.exists() else {}
        if labels.get("space") not in (None, *BIDS_STANDARD_TEMPLATE_COORDINATE_SYSTEMS):
            about.setdefault("SpatialReference", "orig")  # which BIDS requires of a derivative
        _write(job, labels, pd.DataFrame(first).join(cells), frame, about)
    if not tables:
        names = pd.DataFrame({"name": _session_contacts(job) or ch_names})
        _write(job, session, names.reindex(columns=_REQUIRED), _unknown_frame("n/a"))


def _paths(job: Job, labels: dict[str, str]) -> tuple[Path, Path]:
    prefix = "_".join(f"{key}-{value}" for key, value in labels.items())
    folder = job.outputs.folder
    return folder / f"{prefix}_electrodes.tsv", folder / f"{prefix}_coordsystem.json"


def _write(
    job: Job, labels: dict[str, str], table: pd.DataFrame, frame: Any, about: Any = None
) -> None:
    """Write those files that differ. Several runs share them, so no record tells of an edit."""
    electrodes, coordsystem = _paths(job, labels)
    with scratch_folder(job.outputs.work) as scratch:
        write_json(scratch / coordsystem.name, frame)
        write_tsv(scratch / electrodes.name, table, scratch)
        if about:
            write_json(scratch / electrodes.with_suffix(".json").name, about)
        for new in sorted(scratch.glob("sub-*")):
            path = job.outputs.folder / new.name
            if path.exists() and path.read_bytes() == new.read_bytes():
                continue
            if path.exists():
                keep_copy(job.output_dir, path)
            new.replace(path)


def remove_positions(job: Job) -> None:
    """Take away a session's tables, if no run of it has a continuous recording any more."""
    folder = job.outputs.folder
    if not any(folder.glob("sub-*_ieeg.*")):
        for path in [*folder.glob("sub-*_electrodes.*"), *folder.glob("sub-*_coordsystem.json")]:
            keep_copy(job.output_dir, path)
            path.unlink(missing_ok=True)


def _unknown_frame(unit: str) -> dict[str, str]:
    return {
        "iEEGCoordinateSystem": "Other",
        "iEEGCoordinateUnits": unit,
        "iEEGCoordinateSystemDescription": "The source dataset does not state it.",
    }


def _session_contacts(job: Job) -> list[str]:
    """List the contacts that any run of the session has."""
    names: list[str] = []
    for run in list_runs(job.bids_dir, job.run.entities["sub"]):
        try:
            channels = read_channels(run) if run.folder == job.run.folder else None
        except (OSError, ValueError):  # that run's own failure says so
            continue
        if channels is not None:
            names += list(channels["name"][channels["type"].isin(INTRACRANIAL)])
    return list(dict.fromkeys(names))


def write_continuous(job: Job, source: Source, reference: Any) -> None:
    """Write the signal and its sidecars. The header comes last, and marks it as done."""
    raw = source.raw
    reference = fitted_on(reference, source.epochs)
    plan = make_plan(reference, raw.as_recorded())  # a high-pass would hide what is flat
    keep = plan.state.kept_rows(raw.info)
    described = mne.EvokedArray(np.zeros((len(raw.ch_names), 1)), raw.info, verbose="error")
    plan.relabel(described)
    samples = (source.epochs.events[:, 0] - raw.first_samp).tolist()
    recorded = zip(samples, recorded_faults(source.epochs, raw)[0])
    spans = plan.carried([Span(k, k + 1, Flag.CLIPPED, tuple(names)) for k, names in recorded])
    _write_channels(job, described.info)
    _write_events(job, source, described.info, plan, spans)
    _write_description(job, described.info, raw, as_recorded=keeps_signals(reference))
    write_positions(job, raw.ch_names)
    with atomic(job.outputs.path("signal"), job.outputs.work) as header:
        chunks = (chunk.signals[keep] for chunk in plan.chunks(raw, copy=False))
        write_brainvision(header, described.info, chunks)


def _write_channels(job: Job, info: mne.Info) -> None:
    """Describe the channels. One that is no voltage keeps the unit that the source gives it."""
    listed = read_channels(job.run)
    stated = {} if listed is None else dict(zip(listed["name"], listed["units"]))
    own = {name: unit for name, unit in stated.items() if volts_per(unit) is None}
    voltage = in_volts(info)
    # Where the source's signal file and its table differ, the narrower filter has had its effect.
    listed_highpass, listed_lowpass = listed_band(job.run)
    highpass = max(info["highpass"], listed_highpass) or np.nan
    own_lowpass = info["lowpass"] if info["lowpass"] < info["sfreq"] / 2 else np.nan
    lowpass = np.fmin(own_lowpass, listed_lowpass or np.nan)
    channels = {
        "name": info.ch_names,
        "type": [_BIDS_TYPES.get(kind, kind.upper()) for kind in info.get_channel_types()],
        "units": np.where(voltage, "µV", [own.get(name, "") for name in info.ch_names]),
        "low_cutoff": np.where(voltage, highpass, np.nan),
        "high_cutoff": np.where(voltage, lowpass, np.nan),
        "status": ["bad" if channel in info["bads"] else "good" for channel in info.ch_names],
    }
    write_tsv(job.outputs.path("channels"), pd.DataFrame(channels), job.outputs.work)


def _write_events(job: Job, source: Source, info: mne.Info, plan: Plan, spans: list[Span]) -> None:
    raw, pulses = source.raw, source.pulses.dropna(subset="time")
    clipped = {span.start: ",".join(span.channels) for span in spans if span.flag is Flag.CLIPPED}
    lasts = pulses["reason"].isin([BLOCK, PAIRED])
    stimulations = {
        "onset": pulses["time"],
        "duration": np.where(lasts, pulses.get("duration", 0.0), 0.0),
        "trial_type": trial_types(pulses),
        "electrical_stimulation_site": pulses["stim_contacts"].str.replace(",", "-"),
        "electrical_stimulation_current": pulses["stim_current"],
        "bad_channels": pulses["bad_channels"],
        "status": np.where(pulses["good"], "good", "bad"),
        "status_description": pulses["reason"],
        CLIPPED_COLUMN: [clipped.get(round(time * info["sfreq"]), "") for time in pulses["time"]],
    }
    sfreq = info["sfreq"]
    marks = [{"onset": k / sfreq, "duration": 0.0, "trial_type": SWITCH} for k in plan.switches()]
    marks += [
        {
            "onset": loss.start / sfreq,
            "duration": (loss.stop - loss.start) / sfreq,
            "trial_type": DROPOUT,
            "electrodes_involved_onset": "" if loss.flag & Flag.BAD else ",".join(loss.channels),
        }
        for loss in spans
        if loss.flag & Flag.DROPOUT
    ]
    # The signal file's own notes may name the patient, so of them only the breaks are kept.
    marks += [
        {
            "onset": mark["onset"],
            "duration": mark["duration"],
            "trial_type": mark["description"],
            "electrodes_involved_onset": ",".join(mark.get("ch_names", ())),
        }
        for mark in raw.annotations
        if mark["extras"] == FROM_EVENTS or mark["description"] in BREAKS
    ]
    rows = pd.DataFrame(pd.DataFrame(stimulations).to_dict("records") + marks)
    rows = rows.reindex(columns=[*stimulations, "electrodes_involved_onset"])
    write_tsv(job.outputs.path("events"), rows.sort_values("onset"), job.outputs.work)
    columns = {
        "trial_type": {
            "Description": "A pulse, a switch of reference, a gap or dropout, or as in the source."
        },
        "electrodes_involved_onset": {"Description": "An artefact's contacts; n/a is all."},
        "electrical_stimulation_site": {"Description": "The stimulated contacts."},
        "electrical_stimulation_current": {"Description": "The current.", "Units": "A"},
        "bad_channels": {"Description": "The channels that are bad in this trial only."},
        "status": {"Description": "Whether the pulse was used."},
        "status_description": {"Description": "Why the pulse was left out."},
        CLIPPED_COLUMN: {"Description": "The channels that hold an amplifier at its limit."},
    }
    write_json(job.outputs.sidecar("events"), columns, job.outputs.work)


def _write_description(job: Job, info: mne.Info, raw: Any, *, as_recorded: bool) -> None:
    stated = job.run.sidecar("ieeg", as_written=True)
    sidecar = {
        "Description": (
            "The recording, with each sample on the reference of the nearest pulse's site."
        ),
        "TaskName": job.run.entities.get("task", "n/a"),
        "iEEGReference": f"mne-carla: {job.settings.method}",
        "SamplingFrequency": info["sfreq"],
        "PowerLineFrequency": info["line_freq"] or "n/a",
        "SoftwareFilters": _software_filters(job, stated.get("SoftwareFilters")),
        "HardwareFilters": stated.get("HardwareFilters", "n/a"),
        "RecordingDuration": (raw.n_times - 1) / info["sfreq"],
        "RecordingType": recording_type(raw),
        "ElectricalStimulation": True,
    }
    if as_recorded:
        sidecar["Description"] = "The recording, on the reference that it was recorded with."
        sidecar["iEEGReference"] = stated.get("iEEGReference", "n/a")
    job.write_sidecar(job.outputs.path("signal"), sidecar)


def _software_filters(job: Job, stated: Any) -> Any:
    filters = dict(stated) if isinstance(stated, dict) else {}
    if cutoff := job.settings.reader.highpass:
        filters["Butterworth high-pass"] = {"Cutoff (Hz)": cutoff, "Order": 2, "Direction": "both"}
    return filters or "n/a"
