"""Small signal files and BIDS runs, written without the package's help."""

import itertools
import json

import edfio
import mne
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

STEM = "sub-01_task-ccep_run-01"


def write_mef(
    path,
    data,
    names,
    sfreq,
    *,
    unit=b"",
    factor=1.0,
    gap=None,
    password="",
    early=0,
    band=(-1, -1),
    n_segments=1,
    rates=None,
    offset=0,
    start_time=10**15,
):
    """Write whole numbers. ``gap`` is not recorded, and what follows is ``early`` µs early."""
    session = pytest.importorskip("pymef.mef_session").MefSession(
        str(path), password, new_session=True
    )
    second = password and f"{password}-2"
    for name, signal in zip(names, data):
        even = itertools.pairwise(np.linspace(0, len(signal), n_segments + 1, dtype=int).tolist())
        stretches = even if gap is None else [(0, gap[0]), (gap[1], len(signal))]
        stored = 0
        for segment, (start, stop) in enumerate(stretches):
            times = [
                start_time + round(1e6 * sample / sfreq) - segment * early
                for sample in (start, stop)
            ]
            section_2 = {
                "sampling_frequency": rates[segment] if rates else sfreq,
                "units_conversion_factor": factor[segment] if np.ndim(factor) else factor,
                "units_description": unit[segment] if isinstance(unit, list) else unit,
                "start_sample": stored,
                "low_frequency_filter_setting": band[0],
                "high_frequency_filter_setting": band[1],
            }
            section_3 = {
                "recording_time_offset": offset,
                "GMT_offset": 0,
                "subject_name_1": b"Patient",
            }
            session.write_mef_ts_segment_metadata(
                name, segment, password, second, *times, section_2, section_3
            )
            values = np.ascontiguousarray(signal[start:stop], dtype=np.int32)
            session.write_mef_ts_segment_data(
                name, segment, password, second, max(1024, int(sfreq)), values
            )
            stored += stop - start


def write_brainvision(path, data, names, sfreq, *, unit="µV"):
    header = [
        "Brain Vision Data Exchange Header File Version 1.0",
        "[Common Infos]",
        "Codepage=UTF-8",
        f"DataFile={path.stem}.eeg\nMarkerFile={path.stem}.vmrk",
        "DataFormat=BINARY\nDataOrientation=MULTIPLEXED",
        f"NumberOfChannels={len(names)}\nSamplingInterval={1e6 / sfreq}",
        "[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]",
        *(f"Ch{k + 1}={name},,1,{unit}" for k, name in enumerate(names)),
    ]
    path.write_text("\n".join(header) + "\n", encoding="utf-8")
    marker = "Brain Vision Data Exchange Marker File, Version 1.0\n[Common Infos]\n[Marker Infos]\n"
    path.with_suffix(".vmrk").write_text(marker)
    np.asarray(data.T, dtype="<i2").tofile(path.with_suffix(".eeg"))


def write_edf(path, data, names, sfreq, *, unit="uV", annotations=(), extra=(), filters=""):
    """Write EDF or BDF. ``extra`` are further signals as (name, samples, rate)."""
    file, kind = (
        (edfio.Bdf, edfio.BdfSignal) if path.suffix == ".bdf" else (edfio.Edf, edfio.EdfSignal)
    )
    ends = {"physical_range": (-32768, 32767), "digital_range": (-32768, 32767)}
    signals = [
        kind(
            np.asarray(x, float),
            rate,
            label=n,
            physical_dimension=unit,
            prefiltering=filters,
            **ends,
        )
        for n, x, rate in [*((n, x, sfreq) for n, x in zip(names, data)), *extra]
    ]
    marks = [edfio.EdfAnnotation(onset, None, text) for onset, text in annotations]
    file(signals, annotations=marks or None).write(path)


def write_eeglab(path, data, names, sfreq, *, annotations=()):
    marks = [(text, onset * sfreq + 1, 0.0) for onset, text in annotations]
    fields = {
        "data": data.astype(np.float32),
        "nbchan": len(names),
        "pnts": data.shape[1],
        "trials": 1,
        "srate": float(sfreq),
        "xmin": 0.0,
        "xmax": (data.shape[1] - 1) / sfreq,
        "chanlocs": np.array([(name,) for name in names], dtype=[("labels", object)]),
        "event": np.array(marks, dtype=[(key, object) for key in ("type", "latency", "duration")]),
    }
    savemat(path, fields, appendmat=False)


def write_fif(path, data, names, sfreq):
    mne.io.RawArray(data * 1e-6, mne.create_info(names, sfreq, "seeg")).save(path, fmt="double")


WRITERS = {".mefd": write_mef, ".vhdr": write_brainvision, ".edf": write_edf, ".bdf": write_edf}
WRITERS |= {".set": write_eeglab, ".fif": write_fif}


def write_table(path, columns):
    pd.DataFrame(columns).to_csv(path, sep="\t", index=False, na_rep="n/a")


def write_run(
    root,
    extension=".vhdr",
    *,
    stem=STEM,
    names=None,
    events=None,
    channels=None,
    sidecar=None,
    data=None,
    sfreq=200,
    **options,
):
    """Write a 40 s run with pulses at 2, 4, … 36 s; give its signal's path and its µV."""
    folder = root / "sub-01" / "ieeg"
    folder.mkdir(parents=True, exist_ok=True)
    names = names or [f"{lead}{k}" for lead in "BA" for k in range(1, 11)]
    if data is None:
        data = np.random.default_rng(len(stem)).integers(-200, 200, size=(len(names), 40 * sfreq))
    path = folder / f"{stem}_ieeg{extension}"
    WRITERS[extension](path, data, names, sfreq, **options)
    pulses = {
        "onset": np.arange(2.0, 38, 2),
        "duration": 0.001,
        "trial_type": "electrical_stimulation",
        "electrical_stimulation_site": ["A2-A1"] * 9 + ["B5-B6"] * 9,
        "electrical_stimulation_current": "6.0 mA",
    }
    write_table(folder / f"{stem}_events.tsv", {**pulses, **(events or {})})
    described = {"name": names, "type": "SEEG", "units": "µV", "status": "good"}
    write_table(folder / f"{stem}_channels.tsv", {**described, **(channels or {})})
    fields = {"SamplingFrequency": sfreq, "PowerLineFrequency": 50, **(sidecar or {})}
    (folder / f"{stem}_ieeg.json").write_text(json.dumps(fields))
    return path, data


def cut(data, onsets, sfreq=200):
    starts = np.rint(np.asarray(onsets) * sfreq).astype(int) - sfreq // 2
    return np.array([data[:, start : start + 3 * sfreq // 2 + 1] for start in starts]) * 1e-6
