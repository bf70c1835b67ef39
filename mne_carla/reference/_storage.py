"""Save and load references that were fitted per site. ``doc/batch.rst`` describes the format."""

import json
import zipfile
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from mne_carla._files import atomic, check_version, plain
from mne_carla._typing import FilePath
from mne_carla._version import __version__
from mne_carla.contacts import Layout
from mne_carla.reference._auto import AutoReference
from mne_carla.reference._carla import CARLA, CARLAResult
from mne_carla.reference._consensus import ConsensusAverage, ConsensusResult
from mne_carla.reference._low_variance import LowVarianceAverage
from mne_carla.reference._per_site import SiteAverage, SiteResult

FORMAT, FORMAT_VERSION = "mne-carla reference", 2
_CLASSES: dict[str, tuple[Any, ...]] = {
    "CARLA": (CARLA, CARLAResult),
    "ConsensusAverage": (ConsensusAverage, ConsensusResult),
    "LowVarianceAverage": (LowVarianceAverage, SiteResult),
    "AutoReference": (AutoReference, CARLAResult, ConsensusResult),
}


def save_reference(
    reference: SiteAverage, fname: FilePath, overwrite: bool, scratch: Path | None = None
) -> None:
    """Write a fitted reference."""
    check_is_fitted(reference)
    path, name = Path(fname), type(reference).__name__
    if name not in _CLASSES:
        raise TypeError(f"Only {', '.join(_CLASSES)} can be saved, not {name}.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")
    params = reference.get_params()
    if (contacts := params["contacts"]) is not None:
        params["contacts"] = (contacts if "name" in contacts else contacts.reset_index()).to_dict(
            "list"
        )
    if isinstance(params["picks"], slice):
        params["picks"] = reference.ch_names_
    if isinstance(reference, CARLA | AutoReference):
        params["random_state"] = reference._seed  # a generator is stored as the seed that it gave
    arrays: dict[str, Any] = {}
    results = []
    for index, result in enumerate(reference.results_.values()):
        values = {item.name: getattr(result, item.name) for item in fields(result)}
        for key in ("scores", "zeta"):
            if key in values:
                arrays[f"{key}_{index}"] = values.pop(key)
        stimulated = reference._stimulated[result.site]
        results.append({**values, "type": type(result).__name__, "stimulated": stimulated})
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "mne_carla": __version__,
        "class": name,
        "params": params,
        "ch_names": reference.ch_names_,
        "recorded": reference._layout.ch_names,
        "bads": reference._bads,
        "results": results,
    }
    with atomic(path, scratch) as temporary, temporary.open("wb") as stream:
        np.savez(
            stream, header=np.frombuffer(json.dumps(plain(header)).encode(), np.uint8), **arrays
        )


def read_reference(fname: FilePath) -> SiteAverage:
    """Read a fitted `CARLA`, `ConsensusAverage`, `LowVarianceAverage` or ``"auto"``.

    Parameters
    ----------
    fname : path-like
        A file from the reference's ``save``, or a ``*_reference.npz`` of a batch run.

    Returns
    -------
    reference
        Ready for ``transform``.
    """
    path = Path(fname)
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
            arrays = dict(file)
        header = json.loads(arrays["header"].tobytes())
        if header["format"] != FORMAT:
            raise KeyError("format")
    except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile):
        raise ValueError(f"{path} is damaged, or is not a reference saved by mne-carla.") from None
    check_version(header["format_version"], FORMAT_VERSION, path)

    estimator, *result_types = _CLASSES[header["class"]]
    types = {kind.__name__: kind for kind in result_types}
    params = header["params"]
    params.update(
        {key: tuple(params[key]) for key in ("window", "by") if isinstance(params[key], list)}
    )
    if params["contacts"] is not None:
        params["contacts"] = pd.DataFrame(params["contacts"])
    reference = estimator(**params)
    reference.ch_names_, reference._bads = header["ch_names"], header["bads"]
    reference._layout = Layout(header["recorded"], params["contacts"])
    reference._seed = params.get("random_state")
    reference._stimulated, reference.results_ = {}, {}
    for index, values in enumerate(header["results"]):
        reference._stimulated[values["site"]] = tuple(values.pop("stimulated"))
        values.update(
            {
                key: arrays[f"{key}_{index}"]
                for key in ("scores", "zeta")
                if f"{key}_{index}" in arrays
            }
        )
        kind = types[values.pop("type", result_types[0].__name__)]  # version 1 has one type
        values.update(
            {
                key: tuple(values[key])
                for key in ("warnings", "artefact")
                if values.get(key) is not None
            }
        )
        reference.results_[values["site"]] = kind(**values)
    return reference


def merge_references(parts: list[SiteAverage]) -> SiteAverage:
    """Add to the first of several fits of one reference the sites of the others."""
    for part in parts[1:]:
        parts[0].results_.update(part.results_)
        parts[0]._stimulated.update(part._stimulated)
    return parts[0]
