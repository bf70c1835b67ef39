"""Write a re-referenced recording as BIDS iEEG, a stretch at a time.

mne-bids and pybv hold a whole recording in memory, and an hour of 256 channels at 4800 Hz takes
35 GB. So this writes the three BrainVision files itself.
"""

from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla._files import atomic, write_json
from mne_carla.app._job import Target
from mne_carla.app._source import Source
from mne_carla.app._tables import write_tsv
from mne_carla.reference._engine import SWITCH, make_plan
from mne_carla.reference._registry import fitted_on

_BIDS_TYPES = {"stim": "TRIG"}


def write_continuous(target: Target, source: Source, reference: Any) -> None:
    """Write the signal and its sidecars. The header comes last, and marks it as done."""
    raw, sfreq = source.raw, source.raw.info["sfreq"]
    plan = make_plan(fitted_on(reference, source.epochs), raw)
    keep = plan.state.kept_rows(raw.info)
    described = mne.EvokedArray(np.zeros((len(raw.ch_names), 1)), raw.info, verbose="error")
    plan.relabel(described)
    _write_sidecars(target, source, described.info, plan.switches() / sfreq)
    with atomic(target.path("desc-reref_ieeg.vhdr"), target.work) as header:
        with header.with_suffix(".eeg").open("wb") as stream:
            for chunk in plan.chunks(raw, copy=False):
                np.ascontiguousarray(chunk.signals[keep].T * 1e6, dtype="<f4").tofile(stream)
        _write_header(header, described.ch_names, sfreq)


def _write_header(path: Path, names: list[str], sfreq: float) -> None:
    common = ["[Common Infos]", "Codepage=UTF-8", f"DataFile={path.stem}.eeg"]
    escaped = [name.replace(",", r"\1") for name in names]
    header = [
        "Brain Vision Data Exchange Header File Version 1.0",
        *common,
        f"MarkerFile={path.stem}.vmrk",
        "DataFormat=BINARY",
        "DataOrientation=MULTIPLEXED",
        f"NumberOfChannels={len(names)}",
        f"SamplingInterval={1e6 / sfreq!r}",
        "[Binary Infos]",
        "BinaryFormat=IEEE_FLOAT_32",
        "[Channel Infos]",
        *(f"Ch{number}={name},,1,µV" for number, name in enumerate(escaped, start=1)),
    ]
    markers = ["Brain Vision Data Exchange Marker File, Version 1.0", *common, "[Marker Infos]"]
    for file, lines in ((path, header), (path.with_suffix(".vmrk"), markers)):
        file.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _write_sidecars(target: Target, source: Source, info: mne.Info, switches: Any) -> None:
    raw, pulses, name = source.raw, source.pulses.dropna(subset="time"), "desc-reref"
    channels = {
        "name": info.ch_names,
        "type": [_BIDS_TYPES.get(kind, kind.upper()) for kind in info.get_channel_types()],
        "units": "µV",
        "low_cutoff": info["highpass"] or np.nan,
        "high_cutoff": np.nan,
        "status": ["bad" if channel in info["bads"] else "good" for channel in info.ch_names],
    }
    write_tsv(target.path(f"{name}_channels.tsv"), pd.DataFrame(channels), target.work)

    stimulations = {
        "onset": pulses["time"],
        "duration": 0.0,
        "trial_type": "electrical_stimulation",
        "electrical_stimulation_site": pulses["stim_contacts"].str.replace(",", "-"),
        "electrical_stimulation_current": pulses["stim_current"],
        "bad_channels": pulses["bad_channels"],
        "status": np.where(pulses["good"], "good", "bad"),
        "status_description": pulses["reason"],
    }
    marks = [(onset, 0.0, SWITCH) for onset in switches]
    marks += [
        (a["onset"], a["duration"], "BAD_ACQ_SKIP")
        for a in raw.annotations
        if a["description"] == "BAD_ACQ_SKIP"
    ]
    rows = pd.DataFrame(stimulations).to_dict("records") + [
        dict(zip(stimulations, mark)) for mark in marks
    ]
    write_tsv(
        target.path(f"{name}_events.tsv"), pd.DataFrame(rows).sort_values("onset"), target.work
    )
    columns = {
        "trial_type": {"Description": "A pulse, a switch of the reference, or a recording gap."},
        "electrical_stimulation_site": {"Description": "The stimulated contacts."},
        "electrical_stimulation_current": {"Description": "The current.", "Units": "A"},
        "bad_channels": {"Description": "The channels that are bad in this trial only."},
        "status": {"Description": "Whether the pulse was used."},
        "status_description": {"Description": "Why the pulse was left out."},
    }
    write_json(target.path(f"{name}_events.json"), columns, target.work)

    highpass = {
        "Butterworth high-pass": {"Cutoff (Hz)": info["highpass"], "Order": 2, "Direction": "both"}
    }
    sidecar = {
        "Description": (
            "The recording, with each sample on the reference of the nearest pulse's site."
        ),
        "TaskName": target.run.entities.get("task", "n/a"),
        "iEEGReference": f"mne-carla: {target.job.method}",
        "SamplingFrequency": info["sfreq"],
        "PowerLineFrequency": info["line_freq"] or "n/a",
        "SoftwareFilters": highpass if info["highpass"] else "n/a",
        "RecordingDuration": (raw.n_times - 1) / info["sfreq"],
        "RecordingType": "continuous",
        "ElectricalStimulation": True,
    }
    target.write_sidecar(target.path(f"{name}_ieeg.vhdr"), sidecar)
    _write_electrodes(target, source)


def _write_electrodes(target: Target, source: Source) -> None:
    """Write the contacts of the run's session, which BIDS requires beside iEEG data."""
    table = (
        pd.DataFrame({"name": source.raw.ch_names}) if source.contacts is None else source.contacts
    )
    session = "_".join(
        f"{key}-{value}" for key, value in target.run.entities.items() if key in ("sub", "ses")
    )
    table = table.reindex(columns=["name", "x", "y", "z", "size"])
    write_tsv(target.folder / f"{session}_electrodes.tsv", table, target.work)
    system = None if source.contacts is None else source.contacts.attrs["space"]
    frame = {
        "iEEGCoordinateSystem": "Other",
        "iEEGCoordinateUnits": "m",
        "iEEGCoordinateSystemDescription": f"That of the source dataset: {system or 'not stated'}.",
    }
    write_json(target.folder / f"{session}_coordsystem.json", frame, target.work)
