"""Small signal files and BIDS runs, written without the package's help."""

import json

import edfio
import numpy as np
import pandas as pd
import pytest

STEM = "sub-01_task-ccep_run-01"


def write_mef(path, data, names, sfreq, *, unit=b"", factor=1.0, gap=None, password=""):
    """Write whole numbers. The samples in ``gap`` are not recorded."""
    session = pytest.importorskip("pymef.mef_session").MefSession(
        str(path), password, new_session=True
    )
    second = password and f"{password}-2"
    for name, signal in zip(names, data):
        stretches = [(0, len(signal))] if gap is None else [(0, gap[0]), (gap[1], len(signal))]
        stored = 0
        for segment, (start, stop) in enumerate(stretches):
            times = [10**15 + round(1e6 * sample / sfreq) for sample in (start, stop)]
            section_2 = {
                "sampling_frequency": sfreq,
                "units_conversion_factor": factor,
                "units_description": unit,
                "start_sample": stored,
            }
            section_3 = {"recording_time_offset": 0, "GMT_offset": 0, "subject_name_1": b"Patient"}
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


def write_edf(path, data, names, sfreq, *, unit="uV", annotations=()):
    ends = {"physical_range": (-32768, 32767), "physical_dimension": unit}
    signals = [
        edfio.EdfSignal(x.astype(float), sfreq, label=n, **ends) for n, x in zip(names, data)
    ]
    marks = [edfio.EdfAnnotation(onset, None, text) for onset, text in annotations]
    edfio.Edf(signals, annotations=marks or None).write(path)


WRITERS = {".mefd": write_mef, ".vhdr": write_brainvision, ".edf": write_edf}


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
