"""Write a recording and its pulses as BIDS, with nothing that could identify the patient.

mne-bids and pybv hold a whole recording in memory, and an hour of 256 channels at 4800 Hz takes
35 GB.
"""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import mne
import mne_bids
import numpy as np
import pandas as pd
from mne.io.constants import FIFF

from mne_carla._files import write_json
from mne_carla._progress import progress
from mne_carla._typing import Array
from mne_carla.core import tables
from mne_carla.core.columns import Column
from mne_carla.io._lazy_raw import LazyRaw
from mne_carla.io._screening import trial_types
from mne_carla.io.formats._signal import BREAKS, volts_per

_VALUES_PER_WRITE = 120_000  # fits the cache; rows of a power of two in length transpose slowly
_VALUES_PER_READ = 2**22
_COLUMNS = {
    "trial_type": Column("string", "A pulse, a train, a pair, an artefact or a break."),
    "electrical_stimulation_site": Column("string", "The stimulated contacts, as in A1-A2."),
    "electrical_stimulation_current": Column("float64", "The current, from the note.", "A"),
    "electrical_stimulation_frequency": Column("float64", "The rate of the pulses.", "Hz"),
    "electrical_stimulation_pulsewidth": Column("float64", "The width, from the note.", "s"),
    "polarity": Column("float64", "1 or -1, relative to the block's first pulse, if it changes."),
    "site_source": Column("string", "Whether the site is from a note, or inferred."),
    "onset_source": Column("string", "The artefact, a note, or the name of a trigger channel."),
    "status": Column("string", "good; write bad to leave the pulse out."),
    "electrodes_involved_onset": Column("string", "An artefact's contacts; n/a is all."),
}


def in_volts(info: mne.Info) -> Array:
    """Mark the channels whose values are volts, and not codes or of another unit."""
    units = np.array([channel["unit"] for channel in info["chs"]])
    return (units == FIFF.FIFF_UNIT_V) & (np.array(info.get_channel_types()) != "stim")


class SignalWriter:
    """Writes the stretches that it is given, in order, beside the header ``path``.

    Volts become 32-bit microvolts, since some programs ignore a header's resolution. The other
    channels stay as they are.
    """

    def __init__(self, path: Path, info: mne.Info) -> None:
        self._file, self._scales = path.with_suffix(".eeg"), np.where(in_volts(info), 1e6, 1.0)
        self.n_times = 0
        self._file.write_bytes(b"")
        _write_header(path, info)

    def add(self, chunk: Array) -> None:
        """Append samples (n_channels, n_times)."""
        size = max(_VALUES_PER_WRITE // len(chunk), 1)
        with self._file.open("ab") as stream, np.errstate(all="ignore"):
            for part in (chunk[:, k : k + size] for k in range(0, chunk.shape[1], size)):
                stream.write(np.ascontiguousarray(part.T * self._scales, dtype="<f4").data)
        self.n_times += chunk.shape[1]


def write_brainvision(path: Path, info: mne.Info, chunks: Iterable[Array]) -> None:
    """Write a whole signal."""
    writer = SignalWriter(path, info)
    for chunk in chunks:
        writer.add(chunk)


def _write_header(path: Path, info: mne.Info) -> None:
    """Write the header and an empty file of markers.

    The format has filters only in a table under [Comment]. Programs that parse the header as an INI
    file fail on that, so the filters are left to ``channels.tsv``.
    """
    common = ["[Common Infos]", "Codepage=UTF-8", f"DataFile={path.stem}.eeg"]
    names = (name.replace(",", r"\1") for name in info.ch_names)
    units = np.where(in_volts(info), "µV", "n/a")
    channels = [f"{name},,1,{unit}" for name, unit in zip(names, units)]
    header = [
        "Brain Vision Data Exchange Header File Version 1.0",
        *common,
        f"MarkerFile={path.stem}.vmrk",
        "DataFormat=BINARY",
        "DataOrientation=MULTIPLEXED",
        f"NumberOfChannels={len(channels)}",
        f"SamplingInterval={1e6 / info['sfreq']!r}",
        "[Binary Infos]",
        "BinaryFormat=IEEE_FLOAT_32",
        "[Channel Infos]",
        *(f"Ch{k}={entry}" for k, entry in enumerate(channels, start=1)),
    ]
    markers = ["Brain Vision Data Exchange Marker File, Version 1.0", *common, "[Marker Infos]"]
    for file, lines in ((path, header), (path.with_suffix(".vmrk"), markers)):
        file.write_text("\n".join(lines) + "\n", encoding="utf-8")


def bytes_of_signal(raw: mne.io.BaseRaw) -> int:
    """Give the size of a whole recording as it is written, at the most."""
    return 4 * len(raw.ch_names) * int(raw.n_times)


def write_sidecars(raw: LazyRaw, path: mne_bids.BIDSPath, about: dict[str, Any]) -> Path:
    """Write the sidecars through mne-bids, and give the path of the signal's header.

    ``path`` must be in a new folder. mne-bids would load the whole recording, so it is given a
    moment of silence with the same channels. That has no annotations and no positions.
    """
    info = raw.info.copy()
    for channel in info["chs"]:  # pybv warns of any other unit
        channel.update(loc=np.full(12, np.nan), unit=FIFF.FIFF_UNIT_V)
    stub = mne.io.RawArray(np.zeros((len(info.ch_names), 8)), info, verbose="error")
    written = mne_bids.write_raw_bids(
        stub, path, format="BrainVision", allow_preload=True, verbose="error"
    )
    sidecar = written.fpath.with_suffix(".json")
    content = json.loads(sidecar.read_text(encoding="utf-8"))
    content |= {
        "RecordingDuration": (raw.n_times - 1) / info["sfreq"],
        "RecordingType": recording_type(raw),
        "ElectricalStimulation": True,
        "Manufacturer": "n/a",  # mne-bids names that of the file format
        **about,
    }
    write_json(sidecar, content)
    table = written.copy().update(suffix="channels", extension=".tsv").fpath
    channels = pd.read_csv(table, sep="\t", dtype=str, keep_default_na=False).replace("n/a", "")
    stored, nyquist = raw.as_stored(), info["sfreq"] / 2
    channels["units"] = [
        "µV" if is_voltage else "" if volts_per(unit) else unit
        for is_voltage, unit in zip(in_volts(raw.info), stored["unit"])
    ]
    channels["low_cutoff"] = stored["highpass"].where(stored["highpass"] > 0).to_numpy()
    known = stored["lowpass"].between(0, nyquist, inclusive="neither")
    channels["high_cutoff"] = stored["lowpass"].where(known).to_numpy()
    for other in set(path.root.rglob("*.tsv")) - {table}:
        tables.guard_file(other)
    tables.write_tsv(table, channels, table.parent)
    return written.fpath


def recording_type(raw: mne.io.BaseRaw) -> str:
    """Say as BIDS does whether a recording has joins or gaps."""
    return "discontinuous" if set(raw.annotations.description) & set(BREAKS) else "continuous"


def finish_signal(raw: LazyRaw, writer: SignalWriter) -> None:
    """Write the signal, unless the search for pulses has."""
    if writer.n_times:
        return
    rows, step = np.arange(len(raw.ch_names)), max(1, _VALUES_PER_READ // len(raw.ch_names))
    starts = range(0, raw.n_times, step)
    for start in progress(starts, len(starts), "Writing", "stretch"):
        writer.add(raw.read_stretch(rows, start, min(start + step, raw.n_times)))


def write_events(pulses: pd.DataFrame, raw: mne.io.BaseRaw, path: mne_bids.BIDSPath) -> None:
    """Write the table of `find_stim_events`, and of the annotations only when they are bad."""
    renamed = {
        "stim_current": "electrical_stimulation_current",
        "stim_freq": "electrical_stimulation_frequency",
        "pulse_width": "electrical_stimulation_pulsewidth",
    }
    sites = pulses["stim_contacts"].str.replace(",", "-")
    rows = pulses.rename(columns=renamed).assign(electrical_stimulation_site=sites, status="good")
    rows["trial_type"] = trial_types(pulses)
    marks = [
        {
            "onset": mark["onset"],
            "duration": mark["duration"],
            "trial_type": text if text in BREAKS else "artefact",
            "electrodes_involved_onset": ",".join(mark.get("ch_names", ())),
        }
        for mark in raw.annotations
        if (text := str(mark["description"])) in BREAKS or text.startswith(("BAD", "bad_"))
    ]
    table = pd.DataFrame(rows.to_dict("records") + marks).sort_values("onset", kind="stable")
    table = table.reindex(columns=["onset", "duration", *_COLUMNS]).replace("n/a", "")
    file = path.copy().update(suffix="events", extension=".tsv").fpath
    tables.write_tsv(file, table.round({"onset": 6, "duration": 6}), file.parent)
    write_json(file.with_suffix(".json"), tables.describe(_COLUMNS))
