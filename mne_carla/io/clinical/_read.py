"""Read a clinical system's export."""

import re
from collections.abc import Mapping
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from mne.io.constants import FIFF
from mne.utils import logger

from mne_carla._checks import suggestion, suggests_options
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, log_level, warn
from mne_carla._parameters import advice
from mne_carla._typing import FilePath, Verbose
from mne_carla.core.contacts import Layout
from mne_carla.core.labels import TYPES, classify, plain_names
from mne_carla.core.names import Names, is_bipolar, natural_key, number_repeats
from mne_carla.core.sites import INTRACRANIAL
from mne_carla.io._lazy_raw import LazyRaw, Source
from mne_carla.io._recording import make_recording
from mne_carla.io._text import require_file, visible
from mne_carla.io.formats._micromed import MicromedSignal
from mne_carla.io.formats._open import open_signal
from mne_carla.io.formats._signal import RawSignal, Signal, open_with_mne, volts_per

_CHOICES = (*INTRACRANIAL, "eeg", "ecg", "eog", "emg", "resp", "stim", "misc")
_NO_VOLTAGE = ("%", "bpm", "percent", "dimensionless", "mmHg", "Ohm", "degC")
_HEADERS = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".dat": ".lay", ".fdt": ".set"}


@fill_doc
@suggests_options
def read_clinical_raw(
    fname: FilePath,
    *,
    types: Mapping[str, str] | None = None,
    units: str | None = None,
    allow_truncated: bool = False,
    password: str | None = None,
    verbose: Verbose = None,
) -> mne.io.BaseRaw:
    """Read a clinical export, with plain contact names and the right channel types.

    Names lose what exporters add to them, so ``EEG A1-Ref`` and ``POL A1`` become ``A1``. The types
    follow from the names, and are logged. Contacts become sEEG, or ECoG on a lead of more than 20.
    ECG, scalp EEG and triggers get their own types. DC inputs, oximetry and unused inputs become
    misc.

    Parameters
    ----------
    fname : path-like
        Any file that ``mne.io.read_raw`` reads, such as EDF, BDF, Nihon Kohden or Persyst; a
        Blackrock NSx file; a folder of Neuralynx or MEF3 files; or a Micromed TRC file, which needs
        the ``micromed`` extra. It is never changed.
    types : dict | None
        Types that overrule the guess, by channel or by lead, such as
        ``{"G": "ecog", "X1": "ecg"}``.
    units : "V" | "mV" | "uV" | "nV" | None
        The unit of the contacts, if the file lacks it or is wrong.
    allow_truncated : bool
        Read what there is of a file whose end is missing. By default that is an error.
    password : str | None
        For an encrypted MEF3 file.
    %(verbose)s

    Returns
    -------
    Raw
        Not loaded, in volts, with the file's notes as annotations. Its ``info`` has no patient name
        or date.

    See Also
    --------
    find_stim_events : Finds the pulses in it.

    Examples
    --------
    >>> from mne_carla import read_clinical_raw
    %(example_bids)s
    >>> raw = read_clinical_raw(path.fpath, types={"C": "ecog"}, verbose=False)
    >>> raw.get_channel_types(["B1", "C1"])
    ['seeg', 'ecog']
    """
    path = Path(fname).absolute()
    with log_level(verbose):
        signal = _open(path, password, allow_truncated)
        channels = _describe(signal, types or {}, path)
        recording = make_recording(signal, channels, units, path)
    for channel, kind, unit in zip(recording.info["chs"], channels["type"], signal.units):
        if kind == "misc" and volts_per(unit):
            channel["unit"] = FIFF.FIFF_UNIT_V
    _keep_positions(recording.info, signal)
    untouched = np.zeros(len(channels), dtype=bool)
    source = Source(signal, recording.rows, recording.scales, untouched)
    raw = LazyRaw(source, recording.info, path)
    return raw.set_annotations(recording.annotations, emit_warning=False, on_missing="ignore")


def _open(path: Path, password: str | None, allow_truncated: bool) -> Signal:
    require_file(path)
    extension = path.suffix.lower()
    if extension in _HEADERS and (header := path.with_suffix(_HEADERS[extension])).exists():
        path, extension = header, header.suffix
    if extension == ".trc":
        return MicromedSignal(path, allow_truncated)
    if re.fullmatch(r"\.ns\d", extension):
        return RawSignal(open_with_mne(path, lambda: mne.io.read_raw_nsx(path)))
    if extension == ".ncs" or (path.is_dir() and visible(path.glob("*.ncs"))):
        folder = path if path.is_dir() else path.parent
        raw = open_with_mne(
            folder, lambda: mne.io.read_raw_neuralynx(folder, exclude_fname_patterns=["._*"])
        )
        return RawSignal(raw)
    return open_signal(path, password, lambda name: TYPES[classify([name])[0]], allow_truncated)


def _describe(signal: Signal, types: Mapping[str, str], path: Path) -> pd.DataFrame:
    """Name and type the channels, and say what was decided."""
    plain = plain_names(signal.ch_names)
    names, kinds = number_repeats(plain), classify(signal.ch_names)
    repeated = {name for name, numbered in zip(plain, names) if name != numbered}
    if twice := sorted(name for name in repeated if name.strip("._-")):
        warn(f"{path} has several channels named {listing(twice)}. They get -0, -1 and so on.")
    # Only these formats store types. MNE guesses those of the others, and takes Nihon Kohden's
    # RZ1 for a DC input. A stored "eeg" means scalp only if there are typed contacts too.
    trusted = set(_CHOICES) if re.search(r"(?i)\.(fif(\.gz)?|set)$", path.name) else {"stim"}
    stated = set(signal.ch_types)
    if len(stated) == 1 or not stated & set(INTRACRANIAL):
        trusted -= {"eeg", "seeg"}
    decided = []
    for kind, own, unit in zip(kinds, signal.ch_types, signal.units):
        if own in trusted:
            decided.append(("typed by the file", own))
        elif TYPES[kind] in INTRACRANIAL and unit.strip() in _NO_VOLTAGE:
            decided.append(("other", "misc"))
        else:
            decided.append((kind, TYPES[kind]))
    for key, kind in _check_types(types).items():
        for row in _rows_of(key, names, signal.ch_names, path):
            decided[row] = ("as you asked", kind)
    groups: dict[tuple[str, str], list[str]] = {}
    for name, decision in zip(names, decided):
        groups.setdefault(decision, []).append(name)
    summary = "; ".join(
        f"{len(ns)} {kind} ({why}): {_brief(ns)}" for (why, kind), ns in groups.items()
    )
    contacts = [name for name, (_, kind) in zip(names, decided) if kind in INTRACRANIAL]
    if not contacts:
        raise ValueError(
            f"{path} has no channel that is named like a contact, as A1 is. It has {summary}. Name "
            "the contacts or their leads with "
            + advice(f"types={{{names[0]!r}: 'seeg'}}, or ", "")
            + f"--type {names[0]}=seeg."
        )
    logger.info(f"The channels of {path.name}:\n  " + summary.replace("; ", "\n  "))
    if is_bipolar(contacts):
        warn(f"{path} is bipolar already. To choose a reference, export it as it was recorded.")
    bad = np.isin(signal.ch_names, signal.bads)
    columns = {"name": names, "type": [kind for _, kind in decided], "bad": bad, "units": ""}
    return pd.DataFrame(columns).assign(source=range(len(names)))


def _check_types(types: Mapping[str, str]) -> dict[str, str]:
    if not isinstance(types, Mapping):
        raise TypeError(f"types must be a dict such as {{'G': 'ecog'}}; got {types!r}.")
    for key, kind in types.items():
        if str(kind).lower() not in _CHOICES:
            raise ValueError(
                f"The type of {key} must be one of {', '.join(_CHOICES)}; got {kind!r}."
            )
    # Leads come first, so that a channel's own type outranks that of its lead.
    return {str(key): types[key].lower() for key in sorted(types, key=lambda key: len(str(key)))}


def _rows_of(key: str, names: list[str], labels: list[str], path: Path) -> list[int]:
    """Find a channel by its plain name or its label, or else the channels of a lead."""
    leads, spelled = list(map(Layout(names).lead, names)), Names(names).find(key)
    rows = [k for k, name in enumerate(names) if key == labels[k] or name == spelled]
    rows = rows or [k for k, lead in enumerate(leads) if lead.casefold() == key.casefold()]
    if not rows:
        known = list(dict.fromkeys(leads))
        raise ValueError(
            f"{path} has no channel or lead {key!r}; its leads are {listing(known, 30)}."
            + suggestion(key, [*names, *known])
        )
    return rows


def _brief(names: list[str]) -> str:
    """List channels by runs of numbers, as in ``A1 to A10, B1, B2``."""
    runs: list[list[str]] = []
    for name in sorted(names, key=natural_key):
        lead, number, _ = natural_key(name)
        if runs and natural_key(runs[-1][-1])[:2] == (lead, number - 1):
            runs[-1].append(name)
        else:
            runs.append([name])
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 3 else ", ".join(run) for run in runs)


def _keep_positions(info: mne.Info, signal: Signal) -> None:
    """Carry over the mains frequency and the positions, which a few formats have."""
    if isinstance(signal, RawSignal):
        info["line_freq"] = signal.raw.info["line_freq"]
        for ours, theirs in zip(info["chs"], signal.raw.info["chs"]):
            ours.update(loc=theirs["loc"].copy(), coord_frame=theirs["coord_frame"])
