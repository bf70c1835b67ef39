"""Reconcile a signal file with its sidecars: channels, units and sampling rate."""

from dataclasses import dataclass, replace
from pathlib import Path
from statistics import mode
from typing import Any

import mne
import numpy as np
import pandas as pd
from mne.io.constants import FIFF
from mne.utils import logger
from mne_bids.config import BIDS_TO_MNE_FRAMES

from mne_carla._logging import listing
from mne_carla._notices import tell, tell_channels
from mne_carla._parameters import spelled
from mne_carla._typing import Array
from mne_carla.core.names import Names
from mne_carla.core.screening import format_in_use
from mne_carla.core.sites import INTRACRANIAL
from mne_carla.io._text import json_number
from mne_carla.io.bids._contacts import describe_channels, read_channels
from mne_carla.io.bids._run import Run
from mne_carla.io.formats._mne import RawSignal, safe_to_read
from mne_carla.io.formats._open import open_signal
from mne_carla.io.formats._signal import Reading, Signal, volts_per

_PLAUSIBLE_STD_V = (1e-8, 0.1)  # the spread of a typical channel lies far inside this
_MIN_LOWPASS_HZ = 20.0
_ELECTRODES = ("eeg", "ecg", "emg", "eog")  # beside the contacts


@dataclass(eq=False)
class Recording:
    """A signal, which of its rows make the channels of ``info``, and their factors to volts."""

    signal: Signal
    rows: Array
    scales: Array
    info: mne.Info
    annotations: mne.Annotations  # from the first sample
    contacts: pd.DataFrame | None = None
    path: Path | None = None
    first_samp: int = 0
    duration: float | None = None  # as its sidecar states it


def wrap_raw(raw: mne.io.BaseRaw) -> Recording:
    """Take a Raw as it is."""
    info = raw.info.copy()
    for channel in info["chs"]:  # the samples arrive calibrated
        channel.update(cal=1.0, range=1.0)
    n_channels = len(raw.ch_names)
    signal, rows, scales = RawSignal(safe_to_read(raw)), np.arange(n_channels), np.ones(n_channels)
    return Recording(signal, rows, scales, info, signal.annotations(), first_samp=raw.first_samp)


def open_run(run: Run, password: str | None, units: str | None) -> Recording:
    """Open a BIDS run. Its ``info`` is built anew, so it has no patient name or date."""
    path, sidecar, listed = run.signal(), run.sidecar("ieeg"), read_channels(run)
    kinds = {} if listed is None else dict(zip(listed["name"], listed["type"]))
    spelling = Names(kinds)
    reading = Reading(
        kind_of=lambda name: kinds.get(spelling.find(name), "misc"), password=password
    )
    signal = open_signal(path, reading)
    duration = _check_timing(signal, sidecar, path)
    channels = _match_channels(signal, listed, path)
    contacts = describe_channels(run, channels)
    recording = make_recording(signal, channels, units, path)
    info = recording.info
    highpass, lowpass = listed_band(run)  # these count only where the file states none
    info = with_band(
        info,
        highpass if info["highpass"] == 0 else 0.0,
        lowpass if info["lowpass"] == info["sfreq"] / 2 else 0.0,
    )
    info["line_freq"] = json_number(sidecar, "PowerLineFrequency", f"{run.stem}_ieeg.json")
    located = contacts.dropna(subset=["x", "y", "z"])
    if len(located):
        positions = dict(zip(located["name"], located[["x", "y", "z"]].to_numpy()))
        frame = BIDS_TO_MNE_FRAMES.get(contacts.attrs["space"], "unknown")
        _set_positions(info, positions, frame)
    return replace(recording, info=info, contacts=contacts, duration=duration)


def make_recording(
    signal: Signal, channels: pd.DataFrame, units: str | None, path: Path
) -> Recording:
    """Describe a signal by a table with ``name``, ``type``, ``bad``, ``units`` and ``source``."""
    rows = channels["source"].to_numpy(int)
    scales, in_volts = _scales(signal, rows, channels, units, path)
    info = mne.create_info(list(channels["name"]), signal.sfreq, list(channels["type"]))
    info["bads"] = list(channels["name"][channels["bad"]])
    for channel, is_voltage in zip(info["chs"], in_volts):
        channel["unit"] = FIFF.FIFF_UNIT_V if is_voltage else FIFF.FIFF_UNIT_NONE
    contacts = rows[channels["type"].isin(INTRACRANIAL)]
    if signal.bands is not None:
        bands = signal.bands[contacts if len(contacts) else rows]
        info = with_band(info, *mode(map(tuple, bands.tolist())))
    annotations = signal.annotations()
    renamed = dict(zip(np.array(signal.ch_names)[rows], info.ch_names))
    for index, names in enumerate(annotations.ch_names):
        annotations.ch_names[index] = tuple(renamed.get(name, name) for name in names)
    _check_amplitude(signal, rows, scales, channels, path)
    return Recording(signal, rows, scales, info, annotations, path=path)


def listed_band(run: Run) -> list[float]:
    """Give the contacts' high-pass and low-pass by ``channels.tsv``; 0 if it has none."""
    band = [0.0, 0.0]
    if (table := run.table("channels")) is not None:
        contacts = table.select(table.text("type").str.lower().isin(INTRACRANIAL).to_numpy())
        for name in ("low_cutoff", "high_cutoff"):
            # Many datasets swap the two columns, so the value tells which filter is meant.
            values = pd.to_numeric(contacts.text(name), errors="coerce").dropna()
            if len(values) and (value := float(values.mode().iloc[0])) > 0:
                band[int(value >= _MIN_LOWPASS_HZ)] = value
    return band


def _set_positions(info: mne.Info, positions: dict[str, Array], frame: str) -> None:
    """Set the montage. MNE calls a frame that it does not know "head", which it is not."""
    montage = mne.channels.make_dig_montage(positions, coord_frame=frame)
    info.set_montage(montage, on_missing="ignore", verbose="error")  # it misses the nasion
    if frame == "unknown":
        for item in (*info["chs"], *info["dig"]):
            item["coord_frame"] = FIFF.FIFFV_COORD_UNKNOWN


def with_band(info: mne.Info, highpass: float, lowpass: float = 0.0) -> mne.Info:
    """Give a copy that notes these cut-offs, unless it has narrower ones. 0 is none."""
    highpass = highpass if info["highpass"] < highpass < info["lowpass"] else 0.0
    lowpass = lowpass if max(highpass, info["highpass"]) < lowpass < info["lowpass"] else 0.0
    if not (highpass or lowpass):
        return info.copy()
    # Filtering is the one public way to record a cut-off in an Info.
    stub = mne.io.RawArray(np.zeros((len(info.ch_names), 100)), info, verbose="error")
    design = {"order": 1, "ftype": "butter", "padlen": 0}
    for band in ((highpass, None), (None, lowpass)):
        if band[0] or band[1]:
            stub.filter(*band, "all", method="iir", iir_params=design, verbose="error")
    return stub.info


def _check_timing(signal: Signal, sidecar: dict[str, Any], path: Path) -> float | None:
    """Compare the rate and the length with the sidecar's, and give its length."""
    source = path.with_suffix(".json")
    rate = json_number(sidecar, "SamplingFrequency", source)
    stated = json_number(sidecar, "RecordingDuration", source)
    duration = signal.n_times / signal.sfreq
    if rate and not np.isclose(rate, signal.sfreq, rtol=1e-6, atol=0):
        by_sidecar = signal.n_times / rate
        if stated and abs(by_sidecar - stated) < 0.01 * stated < abs(duration - stated) / 2:
            raise ValueError(
                f"{path} is sampled at {signal.sfreq:.10g} Hz, but its sidecar says {rate:.10g} "
                "Hz, and only that fits its RecordingDuration. Correct the file's header or the "
                "sidecar."
            )
        tell("rate_differs", file=path, rate=signal.sfreq, stated=rate)
    if stated and duration < min(0.99 * stated, stated - 1):
        tell("length_differs", file=path, seconds=duration, stated=stated)
    return stated


def _match_channels(signal: Signal, channels: pd.DataFrame | None, path: Path) -> pd.DataFrame:
    """Match by name, never by order. ``source`` is each channel's row in the signal."""
    everything = pd.DataFrame({"name": signal.ch_names, "bad": False, "units": ""})
    everything["source"] = everything.index
    if channels is None:
        kinds = signal.ch_types
        if not set(kinds) & set(INTRACRANIAL):
            kinds = ["seeg" if kind == "eeg" else kind for kind in kinds]
            tell("channels_table_missing", file=path)
        return everything.assign(type=kinds, bad=everything["name"].isin(signal.bads))
    exact = set(signal.ch_names) & set(channels["name"])
    spelling = Names((n for n in signal.ch_names if n not in exact), set(channels["name"]) - exact)

    def find(name: str) -> str | None:
        # MNE reads an EDF's labels as Latin-1, and MNE-BIDS writes them so.
        recoded = name.encode("latin-1", "replace").decode(errors="replace")
        return name if name in exact else spelling.find(name) or spelling.find(recoded)

    found = pd.Series([find(name) for name in channels["name"]])
    matched = (found.notna() & ~found.duplicated(keep=False)).to_numpy()
    if not matched.any():
        raise ValueError(
            f"{path} has the channels {listing(signal.ch_names)}, but its channels.tsv has "
            f"{listing(channels['name'])}. Correct the names in channels.tsv."
        )
    tell_channels("channels_not_recorded", channels["name"][~matched], file=path)
    channels = channels[matched].assign(source=[signal.ch_names.index(n) for n in found[matched]])
    unlisted = everything.drop(index=channels["source"]).assign(type="misc", bad=True)
    tell_channels("channels_not_listed", unlisted["name"], file=path)
    return pd.concat([channels, unlisted], ignore_index=True)


def _scales(
    signal: Signal, rows: Array, channels: pd.DataFrame, units: str | None, path: Path
) -> tuple[Array, Array]:
    """Find each channel's factor to volts, and mark those that have one.

    The file's own unit outranks the sidecar's. ``units`` is for the electrodes that have none, and
    overrules the contacts only if all have one.
    """
    if units is not None and volts_per(str(units)) is None:
        raise ValueError(f'units must be "V", "mV", "uV" or "nV"; got {units!r}.')
    asked, is_contact = volts_per(units or ""), channels["type"].isin(INTRACRANIAL).to_numpy()
    names, own = channels["name"].to_numpy(), [signal.units[row] for row in rows]
    in_file, in_sidecar = (
        np.array([volts_per(unit) or np.nan for unit in stated])
        for stated in (own, channels["units"])
    )
    if not signal.states_units:
        in_file[is_contact & np.isnan(in_file)] = 1.0
        in_sidecar[:] = np.nan
    volts = np.where(np.isnan(in_file), in_sidecar, in_file)
    lacking = is_contact & np.isnan(volts)
    if asked and lacking.any():
        is_blank = np.isnan(volts) & [not unit.strip() for unit in own] & (format_in_use() > 6)
        volts[lacking | (is_blank & channels["type"].isin(_ELECTRODES).to_numpy())] = asked
    elif asked:
        changed = is_contact & (in_file != asked) & (in_sidecar != asked)
        if signal.states_units and changed.any():
            k = changed.argmax()
            stated = own[k] if in_file[k] > 0 else channels["units"].iloc[k]
            tell_channels("units_overruled", names[changed], file=path, stated=stated, units=units)
        volts[is_contact] = asked
    elif lacking.any():
        raise ValueError(
            f"Neither {path} nor a channels.tsv gives a unit of voltage for "
            f"{listing(names[lacking])}. State it, for example with {spelled('units', 'uV')}."
        )
    else:
        differing = is_contact & (np.abs(in_file - in_sidecar) > 0)
        tell_channels("units_differ", names[differing], file=path)
        if count := (is_contact & np.isnan(in_file)).sum():
            logger.info(
                f"{path.name} has no unit for {count} channels; using those of channels.tsv."
            )
    is_coded = (channels["type"] == "stim").to_numpy()  # a trigger's codes have no unit
    applied = np.array([signal.applied(row) for row in rows])
    scales = np.where(is_coded, 1.0, np.nan_to_num(volts, nan=1.0) / applied)
    return scales, np.isfinite(volts) & ~is_coded


def _check_amplitude(signal: Signal, rows: Array, scales: Array, channels: Any, path: Path) -> None:
    """Catch a unit that is wrong everywhere it is written."""
    chosen = np.flatnonzero(channels["type"].isin(INTRACRANIAL) & ~channels["bad"])
    chosen = chosen[:: max(1, len(chosen) // 8)]
    if not len(chosen):
        return
    start = signal.n_times // 2
    stop = min(start + int(signal.sfreq) + 1, signal.n_times)
    with np.errstate(invalid="ignore", over="ignore"):
        spread = np.std(signal.read(rows[chosen], start, stop), axis=1) * np.abs(scales[chosen])
    spread = spread[spread > 1e-15]
    if len(spread) and not _PLAUSIBLE_STD_V[0] < np.median(spread) < _PLAUSIBLE_STD_V[1]:
        tell("amplitude_implausible", file=path, volts=np.median(spread))
