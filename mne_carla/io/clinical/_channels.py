"""Name and type the channels of a clinical export, and say what was decided."""

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from anyascii import anyascii
from mne.utils import logger

from mne_carla._checks import suggestion
from mne_carla._logging import listing
from mne_carla._notices import tell, tell_channels
from mne_carla._parameters import advice, shell_word
from mne_carla.core.contacts import Layout
from mne_carla.core.labels import TYPES, classify, is_average, plain_names, split_references
from mne_carla.core.names import (
    Names,
    bipolar_contacts,
    is_bipolar,
    natural_key,
    number_repeats,
    parse_name,
)
from mne_carla.core.sites import INTRACRANIAL
from mne_carla.core.spelling import PlainSpelling, composed
from mne_carla.io.formats._signal import Signal

_CHOICES = (*INTRACRANIAL, "eeg", "ecg", "eog", "emg", "resp", "stim", "misc")
_NO_VOLTAGE = re.compile(
    r"(?i)%|percent|bpm|dimensionless|(mm|cm) ?(Hg|H2O)|[kM]?Ohm|(deg\.? ?|°)[CF]|l/(min|s)"
    r"|mbar|k?Pa"
)


def describe(
    signal: Signal, types: Mapping[str, str], path: Path
) -> tuple[pd.DataFrame, PlainSpelling]:
    """Give the table of channels for `make_recording`, and how their names were spelled."""
    labels = list(map(composed, signal.ch_names))
    own, references = zip(*split_references(labels))
    references = tuple(signal.references or references)
    spelling = PlainSpelling(own)
    plain = [anyascii(spelling.of_name(name)) or "unnamed" for name in own]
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


def likely_type(types: Mapping[str, str], label: str) -> str:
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
    for kind, own, unit in zip(classify(labels), signal.ch_types, signal.units):
        if own in trusted:
            decided.append(("typed by the file", own))
        elif TYPES[kind] in INTRACRANIAL and _NO_VOLTAGE.fullmatch(unit.strip()):
            decided.append(("other", "misc"))
        else:
            decided.append((kind, TYPES[kind]))
    return decided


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
