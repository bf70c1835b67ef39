"""Read a clinical system's export, and name and type its channels."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from anyascii import anyascii
from mne.utils import logger

from mne_carla._checks import suggestion, suggests_options
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, log_level
from mne_carla._notices import tell, tell_channels
from mne_carla._parameters import ParameterError, advice, shell_word
from mne_carla._typing import FilePath, Verbose
from mne_carla.core.contacts import Layout
from mne_carla.core.labels import (
    TYPES,
    auxiliary_kind,
    classify,
    is_average,
    plain_names,
    split_references,
)
from mne_carla.core.names import (
    Names,
    PlainSpelling,
    bipolar_contacts,
    composed,
    is_bipolar,
    is_numbered,
    natural_key,
    number_repeats,
    parse_name,
)
from mne_carla.core.sites import INTRACRANIAL
from mne_carla.io._lazy_raw import LazyRaw, Source
from mne_carla.io._recording import make_recording
from mne_carla.io.clinical._joining import join
from mne_carla.io.clinical._note_table import read_note_table
from mne_carla.io.formats._mne import RawSignal
from mne_carla.io.formats._open import main_file, open_signal
from mne_carla.io.formats._signal import Decoder, Reading, Signal

_CHOICES = (*INTRACRANIAL, "eeg", "ecg", "eog", "emg", "resp", "stim", "misc")
_NO_VOLTAGE = re.compile(
    r"(?i)%|percent|bpm|dimensionless|(mm|cm) ?(Hg|H2O)|[kM]?Ohm|(deg\.? ?|°)[CF]|l/(min|s)"
    r"|mbar|k?Pa"
)


@fill_doc
@suggests_options
def read_clinical_raw(
    fname: FilePath | Sequence[FilePath],
    *,
    types: Mapping[str, str] | None = None,
    units: str | None = None,
    allow_truncated: bool = False,
    password: str | None = None,
    notes: FilePath | pd.DataFrame | None = None,
    encoding: str | None = None,
    verbose: Verbose = None,
) -> mne.io.BaseRaw:
    """Read a clinical export, with plain contact names and the right channel types.

    Names lose what exporters add to them, so ``EEG A1-Ref`` and ``POL A1`` become ``A1``, and are
    spelled in ASCII. The types follow from the names, and are logged. Contacts become sEEG, or ECoG
    on a lead of more than 20. ECG, scalp EEG and triggers get their own types. DC inputs, oximetry
    and unused inputs become misc.

    Parameters
    ----------
    fname : path-like | list of path-like
        A file of EDF, BDF, Nihon Kohden, Micromed, Persyst, Nicolet, Blackrock or BCI2000; a folder
        of Neuralynx or MEF3 files; or any other file that ``mne.io.read_raw`` reads. Several files
        of one recording are joined, in the order of their starts. None is ever changed.
    types : dict | None
        Types that overrule the guess, by channel or by lead, such as
        ``{"G": "ecog", "X1": "ecg"}``.
    units : "V" | "mV" | "uV" | "nV" | None
        The unit of the electrodes for which the file states none. If it states one for all
        contacts, this overrules that, with a warning.
    allow_truncated : bool
        Read what there is of a file whose end is missing. By default that is an error.
    password : str | None
        For an encrypted MEF3 file.
    notes : path-like | DataFrame | None
        Further notes, as a table with the columns ``time`` and ``note``, and perhaps ``duration``.
        A time is in seconds from the recording's start, or a time of day such as ``14:05:30``.
    encoding : str | None
        The code page of labels and notes that are not in UTF-8, such as ``"cp1250"``. None chooses
        among the Western, Cyrillic, Chinese and Japanese ones.
    %(verbose)s

    Returns
    -------
    Raw
        Not loaded, in volts, with the file's notes as annotations. Its ``info`` has no patient name
        or date. Pauses and joins are annotated as bad.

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
    with log_level(verbose):
        return open_export(fname, types, units, allow_truncated, password, notes, encoding)[0]


def open_export(
    fname: FilePath | Sequence[FilePath],
    types: Mapping[str, str] | None,
    units: str | None,
    allow_truncated: bool,
    password: str | None,
    notes: FilePath | pd.DataFrame | None,
    encoding: str | None,
) -> tuple[mne.io.BaseRaw, PlainSpelling]:
    """Do what `read_clinical_raw` describes, and also give how the leads were spelled."""
    given = [fname] if isinstance(fname, str | os.PathLike) else list(fname)
    if not given:
        raise ValueError("fname is an empty list. Give the files of the recording.")
    _check_encoding(encoding)
    reading = Reading(
        kind_of=partial(_likely_type, types or {}),
        allow_truncated=allow_truncated,
        decode=Decoder(encoding),
        password=password,
    )
    paths = list(dict.fromkeys(main_file(Path(name).absolute()) for name in given))
    files = [(path, open_signal(path, reading)) for path in paths]
    signal = join(files)
    if not signal.n_times:
        raise ValueError(f"{paths[0]} holds no samples. Export the recording again.")
    channels, spelling = _describe_channels(signal, types or {}, paths[0])
    recording = make_recording(signal, channels, units, paths[0])
    annotations = recording.annotations
    if notes is not None:
        annotations += read_note_table(notes, signal, reading.decode)
    annotations.rename({text: spelling.in_note(text) for text in set(annotations.description)})
    _keep_positions(recording.info, signal.ch_names, files[0][1])
    untouched = np.zeros(len(channels), dtype=bool)
    source = Source(signal, recording.rows, recording.scales, untouched)
    raw = LazyRaw(source, recording.info, paths[0])
    return raw.set_annotations(annotations, emit_warning=False, on_missing="ignore"), spelling


def _check_encoding(encoding: str | None) -> None:
    try:
        b"\xe9".decode("ascii" if encoding is None else encoding, "replace")
    except (LookupError, UnicodeError):
        problem = f"must be a code page such as cp1250 or gbk; got {encoding!r}."
        raise ParameterError.of("encoding", problem) from None


def _keep_positions(info: mne.Info, labels: list[str], signal: Signal) -> None:
    """Carry over the mains frequency and the positions, which a few formats have."""
    if isinstance(signal, RawSignal):
        info["line_freq"] = signal.raw.info["line_freq"]
        stored = dict(zip(signal.ch_names, signal.raw.info["chs"]))
        for ours, theirs in zip(info["chs"], map(stored.__getitem__, labels)):
            ours.update(loc=theirs["loc"].copy(), coord_frame=theirs["coord_frame"])


def _describe_channels(
    signal: Signal, types: Mapping[str, str], path: Path
) -> tuple[pd.DataFrame, PlainSpelling]:
    """Give the table of channels for `make_recording`, and how their names were spelled."""
    labels = list(map(composed, signal.ch_names))
    own, references = zip(*split_references(labels))
    references = tuple(signal.references or references)
    spelling = PlainSpelling(own)
    plain = [anyascii(spelling.of_name(name)) or "unnamed" for name in own]
    # A table would guard a name such as "-" as a formula, and mne-bids would not find it again.
    plain = [re.sub(r"^[=+@-]+?(?=(-\d+)?$)", "unnamed", name) for name in plain]
    names = number_repeats(plain)
    repeated = {name for name, numbered in zip(plain, names) if name != numbered}
    if twice := sorted(name for name in repeated if name.strip("._-")):
        tell_channels("channels_named_alike", twice, file=path)
    decided = _guess_types(signal, labels, path)
    for key, kind in _check_types(types).items():
        for row in _rows_of(key, spelling.of_name(key), names, signal.ch_names, path):
            decided[row] = ("as you asked", kind)
    summary, kinds = _summarise(names, decided), [kind for _, kind in decided]
    contacts = np.flatnonzero(np.isin(kinds, INTRACRANIAL))
    if not len(contacts):
        raise ValueError(
            f"{path} has no channel that is named like a contact, as A1 is. It has {summary}. Name "
            "the contacts or their leads with "
            + advice(f"types={{{names[0]!r}: 'seeg'}}, or ", "")
            + f"--type {shell_word(f'{names[0]}=seeg')}."
        )
    logger.info(f"The channels of {path.name}:\n  " + summary.replace("; ", "\n  "))
    spelling.tell()
    _tell_reference(path, {names[row]: references[row] for row in contacts})
    columns = {"name": names, "type": kinds, "bad": np.isin(signal.ch_names, signal.bads)}
    return pd.DataFrame(columns).assign(units="", source=range(len(names))), spelling


def _likely_type(types: Mapping[str, str], label: str) -> str:
    """Give a channel's type by its label alone, for a reader that must choose a rate."""
    (name,), kind = plain_names([composed(label)]), TYPES[classify([label])[0]]
    for key, own in _check_types(types).items():
        is_lead = parse_name(name.partition("-")[0])[0].casefold() == key.casefold()
        kind = own if key == label or is_lead or Names([name]).find(key) else kind
    return kind


def _guess_types(signal: Signal, labels: list[str], path: Path) -> list[tuple[str, str]]:
    """Give the reason for each channel's type, and the type."""
    # Only these formats store types, and Nihon Kohden those of its inputs. MNE guesses the others'.
    # A stored "eeg" means scalp only if there are typed contacts too.
    trusted = set(_CHOICES) if re.search(r"(?i)\.(fif(\.gz)?|set|eeg)$", path.name) else {"stim"}
    stated = set(signal.ch_types)
    if len(stated) == 1 or not stated & set(INTRACRANIAL):
        trusted -= {"eeg", "seeg"}
    decided = []
    for kind, own, unit in zip(classify(_without_repeats(labels)), signal.ch_types, signal.units):
        if own in trusted:
            decided.append(("typed by the file", own))
        elif TYPES[kind] in INTRACRANIAL and _NO_VOLTAGE.fullmatch(unit.strip()):
            decided.append(("other", "misc"))
        else:
            decided.append((kind, TYPES[kind]))
    return decided


def _without_repeats(labels: list[str]) -> list[str]:
    """Undo the numbering of inputs that share a label, or SpO2-0 and SpO2-1 would be a lead."""
    shared = set()
    for base in (label.removesuffix("-0") for label in labels if label.endswith("-0")):
        is_input = (auxiliary_kind(base) or not is_numbered(base)) and f"{base}-3" not in labels
        if is_input or not any(map(str.isalnum, base)):
            shared.add(base)
    bases = [re.sub(r"-\d+$", "", label) for label in labels]
    return [(base or "-") if base in shared else label for label, base in zip(labels, bases)]


def _tell_reference(path: Path, references: dict[str, str]) -> None:
    """Say what follows from the references that the contacts' labels name."""
    named = Counter(reference.upper() for reference in references.values() if reference)
    pairs = [name for name in references if bipolar_contacts(name, short=False)]
    if is_bipolar(list(references)):
        tell("export_bipolar", file=path)
    elif len(pairs) > 2 and is_bipolar(pairs):
        tell_channels("export_partly_bipolar", pairs, file=path)
    elif averages := [reference for reference in references.values() if is_average(reference)]:
        tell("export_averaged", file=path, reference=averages[0])
    elif len(named) > 1:
        tell("export_references_differ", file=path, references=list(named))
    elif named:
        logger.info(f"By their labels, the contacts were recorded against {listing(named)}.")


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


def _rows_of(key: str, plain: str, names: list[str], labels: list[str], path: Path) -> list[int]:
    """Find a channel by its plain name or its label, or else the channels of a lead."""
    leads, spelled = list(map(Layout(names).lead, names)), Names(names).find(plain)
    rows = [k for k, name in enumerate(names) if key == labels[k] or name == spelled]
    lead = Names(f"{own}-1" for own in leads).find(f"{plain}-1")
    rows = rows or [k for k, own in enumerate(leads) if f"{own}-1" == lead]
    if not rows:
        known = list(dict.fromkeys(leads))
        raise ValueError(
            f"{path} has no channel or lead {key!r}; its leads are {listing(known, 30)}."
            + suggestion(key, [*names, *known])
        )
    return rows


def _summarise(names: list[str], decided: list[tuple[str, str]]) -> str:
    groups: dict[tuple[str, str], list[str]] = {}
    for name, decision in zip(names, decided):
        groups.setdefault(decision, []).append(name)
    return "; ".join(
        f"{len(ns)} {kind} ({why}): {_brief(ns)}" for (why, kind), ns in groups.items()
    )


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
