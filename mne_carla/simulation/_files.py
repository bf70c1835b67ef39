"""Write simulated data as a BIDS dataset, or as a clinical export."""

import json
from pathlib import Path

import mne
import mne_bids
import numpy as np
import pandas as pd

from mne_carla._docs import fill_doc
from mne_carla._typing import Array, FilePath
from mne_carla.core.contacts import Layout
from mne_carla.core.names import split_names
from mne_carla.core.sites import pick_names, recorded_layout, trial_table
from mne_carla.core.tables import guard_file, write_tsv
from mne_carla.simulation import _signals
from mne_carla.simulation._ccep import contact_names
from mne_carla.simulation._signals import Realism

_SFREQ, _PULSES, _INTERVAL, _PAUSE = 1000, 12, 2, 8  # Hz, a count, and seconds
_LIMIT = 8e-3  # V, the amplifier's range
# Each lead's deepest contact in MNI millimetres, and its direction. Contacts lie 3.5 mm apart.
_LEADS = {
    "A": ((22, -4, -20), (1, 0.1, 0.1)),
    "B": ((26, -26, -12), (1, -0.1, 0)),
    "C": ((8, 34, 16), (1, 0.3, 0.3)),
    "D": ((-8, -42, 32), (-1, -0.2, 0.5)),
    "E": ((-24, -14, -18), (-1, 0, 0.1)),
    "F": ((-8, 14, 38), (-1, 0.2, 0.4)),
}
# The sources that answer each site: the nearest contact, and the first peak in µV and ms.
_SOURCES = {
    "A1-A2": [("B3", -420, 26), ("C6", -130, 38), ("E2", 90, 42), ("F8", -14, 40)],
    "B1-B2": [("A3", -350, 24), ("D5", -160, 34), ("E4", -110, 40), ("C9", 18, 36)],
    "C1-C2": [("F2", -300, 28), ("A7", 120, 36), ("D2", -70, 44), ("B8", -12, 38)],
    "D1-D2": [("F4", -260, 30), ("B6", -140, 38), ("C3", 80, 42)],
}
_CONTAMINATED, _CLIPS = "D1-D2", ("B1-B2", "B6")


@fill_doc
def write_bids(
    epochs: mne.BaseEpochs,
    root: FilePath,
    *,
    subject: str = "01",
    session: str | None = None,
    task: str = "ccep",
    run: str | None = None,
    overwrite: bool = False,
) -> mne_bids.BIDSPath:
    """Lay simulated epochs end to end, and write them as one run of a BIDS dataset.

    Call it again with other labels to add runs and participants. The contacts get made-up
    positions on straight leads.

    Parameters
    ----------
    epochs : Epochs
        From `simulate_ccep`.
    %(root)s
    %(subject)s
    %(session)s
    %(task)s
    %(run)s
    %(overwrite)s

    Returns
    -------
    BIDSPath
        The BrainVision recording, which `read_ccep_bids` reads back.

    See Also
    --------
    mne_carla.read_ccep_bids : Reads the run back.

    Examples
    --------
    >>> from tempfile import mkdtemp
    >>> from mne_carla.simulation import simulate_ccep, write_bids
    >>> write_bids(simulate_ccep(sfreq=250)[0], mkdtemp()).basename
    'sub-01_task-ccep_ieeg.vhdr'
    """
    sfreq, n_times = epochs.info["sfreq"], len(epochs.times)
    table = trial_table(epochs, recorded_layout(epochs.info))
    onsets = (np.arange(len(table)) * n_times - round(epochs.tmin * sfreq)) / sfreq
    sites = ["-".join(split_names(contacts)) for contacts in table["stim_contacts"]]
    events = pd.DataFrame(
        {
            "onset": onsets,
            "duration": 0.0002,
            "trial_type": "electrical_stimulation",
            "electrical_stimulation_site": sites,
            "electrical_stimulation_current": table.get("stim_current", np.nan),
        }
    )
    if any(map(split_names, table.get("bad_channels", []))):
        events["bad_channels"] = table["bad_channels"].to_numpy()
    raw = mne.io.RawArray(np.hstack(epochs.get_data(copy=False)), epochs.info, verbose=False)
    path = mne_bids.BIDSPath(subject, session, task, run=run, root=Path(root), datatype="ieeg")
    return write_run(raw, events, path, overwrite)


def write_run(
    raw: mne.io.BaseRaw, events: pd.DataFrame, path: mne_bids.BIDSPath, overwrite: bool
) -> mne_bids.BIDSPath:
    """Write a recording with its own events table and simulated positions."""
    raw.set_montage(_straight_leads(pick_names(raw.info)), on_missing="ignore", verbose="error")
    path = path.copy().update(suffix="ieeg", extension=".vhdr")
    if path.fpath.exists() and not overwrite:
        raise FileExistsError(f"{path.fpath} exists. Choose other labels, or pass overwrite=True.")
    # Runs of a session share their electrodes file, which mne-bids would refuse to write twice.
    path = mne_bids.write_raw_bids(
        raw, path, format="BrainVision", allow_preload=True, overwrite=True, verbose="error"
    )
    table = path.copy().update(suffix="events", extension=".tsv").fpath
    write_tsv(table, events, table.parent)
    for other in [*table.parent.glob("*_channels.tsv"), *table.parent.glob("*_electrodes.tsv")]:
        guard_file(other)
    sidecar = {name: {"Description": name.replace("_", " ")} for name in events.columns[2:]}
    sidecar["electrical_stimulation_current"]["Units"] = "A"
    table.with_suffix(".json").write_text(json.dumps(sidecar, indent=2), encoding="utf-8")
    return path


def _straight_leads(names: list[str]) -> mne.channels.DigMontage:
    """Fan the leads out from the midline, with contacts 3.5 mm apart."""
    layout = Layout(names)
    leads = list(dict.fromkeys(map(layout.lead, names)))
    positions = {}
    for name in names:
        index, place = leads.index(layout.lead(name)), layout.place(name)
        angle, radius = 2.4 * index, 0.045 * np.sqrt((index + 1) / len(leads))
        depth = 0.012 + 0.0035 * (place.column if place else 0)
        positions[name] = [(-1) ** index * depth, radius * np.cos(angle), radius * np.sin(angle)]
    return mne.channels.make_dig_montage(positions, coord_frame="mni_tal")


def write_export(recording: Path, electrodes: Path) -> None:
    """Write a BrainVision recording with a typed note for each site, and a table of positions.

    Fields spread along the leads, some responses are weak, the mains is locked to the pulses, one
    amplifier clips, and at the last site the hardware reference responds.
    """
    rng, names = np.random.default_rng(0), contact_names(10 * len(_LEADS))
    points = np.array([_position(name) for name in names])
    block = _PULSES * _INTERVAL + _PAUSE
    times = np.arange((block * len(_SOURCES) + _PAUSE) * _SFREQ) / _SFREQ
    noise = _signals.brown_noise((len(names) + 1, len(times)), _SFREQ, rng)
    data = 2 * (noise[1:] + noise[0]) + rng.normal(0, 2e-6, noise[1:].shape)
    data += 15e-6 * rng.lognormal(0, 0.5, (len(names), 1)) * np.sin(2 * np.pi * 60 * times)
    lags, notes = np.arange(-10, _SFREQ) / _SFREQ, mne.Annotations([], [], [])
    pulse = Realism(artefact_amplitude=6e-4, artefact_decay=0.001)
    for k, (site, sources) in enumerate(_SOURCES.items()):
        artefacts = pulse.artefacts(lags, _SFREQ, np.isin(names, site.split("-")), rng)
        if site == _CLIPS[0]:
            artefacts[names.index(_CLIPS[1])] += 2 * _LIMIT * np.exp(-lags / 0.03) * (lags >= 0)
        global_amplitude = 120e-6 if site == _CONTAMINATED else 0.0
        notes.append(_PAUSE + k * block - 2, 0, f"Stim {site} 4 mA")
        for onset in (_PAUSE + k * block + _INTERVAL * np.arange(_PULSES)) * _SFREQ:
            trial = data[:, onset - 10 : onset + _SFREQ]
            trial += artefacts + global_amplitude * _response(lags, 0.035)
            for name, size, latency in sources:
                reach = np.linalg.norm(points - points[names.index(name)], axis=1) / 4.5
                sizes = 1e-6 * size * rng.normal(1, 0.2) * (1 + reach**2) ** -1.5
                trial += np.outer(sizes, _response(lags, latency / 1e3))
    info = mne.create_info(names, _SFREQ, "eeg")
    raw = mne.io.RawArray(data.clip(-_LIMIT, _LIMIT), info, verbose="error").set_annotations(notes)
    recording.parent.mkdir(parents=True, exist_ok=True)
    raw.export(recording, overwrite=True, verbose="error")
    table = pd.DataFrame(points.round(1), pd.Index(names, name="name"), ["x", "y", "z"])
    table.add_prefix("mni_").to_csv(electrodes)


def _position(name: str) -> Array:
    start, way = map(np.array, _LEADS[name[0]])
    return start + 3.5 * (int(name[1:]) - 1) * way / np.linalg.norm(way)


def _response(lags: Array, latency: float) -> Array:
    """Draw a first peak of height one, a rebound, and a slow wave."""
    peaks = [(1, latency, 0.005), (-0.3, latency + 0.025, 0.009), (0.55, 0.16, 0.04)]
    return np.sum([h * np.exp(-0.5 * ((lags - at) / width) ** 2) for h, at, width in peaks], axis=0)
