"""The names of a run's outputs. A BIDS entity appears once in each."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

from mne_carla._files import plain
from mne_carla.io.bids._run import entities_of

CONTINUOUS = "reref"
_PLAIN = "ave|reference|sites|sitechannels|detections|responses|report"
_EXTENSIONS = "fif|json|tsv|npz|html|vhdr|vmrk|eeg"
_DESCRIPTION = re.compile(r"_desc-([^_]+)")


def digest(content: Any) -> str:
    """Hash anything that JSON holds."""
    return hashlib.sha256(json.dumps(plain(content), sort_keys=True).encode()).hexdigest()


def site_label(site: str) -> str:
    """Make a BIDS label. Its hash tells apart names that differ in case or punctuation."""
    return f"{re.sub('[^A-Za-z0-9]', '', site)[:40]}x{digest(site)[:8]}"


def spellings(stem: str, ending: str, label: str | None = None) -> list[str]:
    """Name an output as it is written now, and then as format 1 did, if that differs.

    The output's ``label`` goes before any ``desc`` label that the source has.
    """
    if label is None:
        return [f"{stem}_{ending}"]
    own = "".join(_DESCRIPTION.findall(stem))
    names = f"{_DESCRIPTION.sub('', stem)}_desc-{label}{own}", f"{stem}_desc-{label}"
    return [f"{name}_{ending}" for name in dict.fromkeys(names)]


def output_pattern(stem: str, site: str | None = None) -> re.Pattern[str]:
    """Match the outputs of a run, or of one site: not a user's files, nor another run's."""
    label = "[A-Za-z0-9]*x[0-9a-f]{8}" if site is None else site_label(site)
    kinds = {label: r"epo(-\d+)?"} | (
        {CONTINUOUS: "(ieeg|channels|events)"} if site is None else {}
    )
    names = [
        re.escape(name).replace("\0", label) + ending
        for label, ending in kinds.items()
        for name in spellings(stem, "", "\0")
    ]
    names += [f"{re.escape(stem)}_({_PLAIN})"] if site is None else []
    return re.compile(rf"({'|'.join(names)})\.({_EXTENSIONS})")


def run_folder(root: Path, recording: str) -> Path:
    """Give the folder of a run's outputs."""
    labels = entities_of(recording)
    return root.joinpath(
        *(f"{key}-{labels[key]}" for key in ("sub", "ses") if key in labels), "ieeg"
    )


def work_folder(root: Path, recording: str) -> Path:
    """Give a run's hidden folder. No name in it is BIDS-like, which mne-bids would parse."""
    return root / ".work" / digest(recording)[:16]
