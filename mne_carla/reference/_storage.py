"""Save and load references that were fitted per site. ``doc/batch.rst`` describes the format."""

import json
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from mne_carla._docs import fill_doc
from mne_carla._files import atomic, check_version, plain
from mne_carla._typing import FilePath
from mne_carla._version import __version__
from mne_carla.reference._per_site import SiteAverage
from mne_carla.reference._registry import GROUP, registered
from mne_carla.reference._results import SiteResult
from mne_carla.reference.engine._state import FitState

FORMAT, FORMAT_VERSION = "mne-carla reference", 2
_TUPLES_OF_VERSION_1 = ["window", "by", "warnings"]


def save_reference(
    reference: SiteAverage, fname: FilePath, overwrite: bool, scratch: Path | None = None
) -> None:
    """Write a fitted reference."""
    check_is_fitted(reference, "state_")
    path, state, kind = Path(fname), reference.state_, type(reference)
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")
    params = reference.get_params(deep=False)
    if (table := params.get("contacts")) is not None:
        params["contacts"] = (table if "name" in table else table.reset_index()).to_dict("list")
    if isinstance(params.get("picks"), slice):
        params["picks"] = state.ch_names
    if "random_state" in params:
        params["random_state"] = state.seed  # a generator is stored as the seed that it gave
    arrays: dict[str, Any] = {}
    results = []
    for index, result in enumerate(reference.results_.values()):
        values = {item.name: getattr(result, item.name) for item in fields(result)}
        for key in [key for key, value in values.items() if isinstance(value, np.ndarray)]:
            arrays[f"{key}_{index}"] = values.pop(key)
        about = {"type": type(result).__name__, "stimulated": state.stimulated[result.site]}
        results.append(_storable(values, f"field of {type(result).__name__}") | about)
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "mne_carla": __version__,
        "class": kind.__name__,
        "package": _package(kind),
        "params": _storable(params, f"parameter of {kind.__name__}"),
        "ch_names": state.ch_names,
        "recorded": state.recorded,
        "bads": state.bads,
        "positions": state.positions,
        "results": results,
    }
    text = np.frombuffer(json.dumps(plain(header)).encode(), np.uint8)
    with atomic(path, scratch) as temporary, temporary.open("wb") as stream:
        np.savez(stream, header=text, allow_pickle=False, **arrays)


def _storable(values: dict[str, Any], what: str) -> dict[str, Any]:
    """Require values that JSON holds, and note which of them are tuples."""
    for key, value in values.items():
        try:
            json.dumps(plain(value))
            if isinstance(value, dict) and not all(isinstance(name, str) for name in value):
                raise TypeError
        except TypeError:
            raise TypeError(
                f"The {what} {key!r} cannot be saved, being {type(value).__name__}. A saved fit "
                "holds numbers, text, lists of them, and dicts with text as keys."
            ) from None
    tuples = [key for key, v in values.items() if isinstance(v, tuple)]
    odd = {key: str(v) for key, v in values.items() if isinstance(v, float) and not np.isfinite(v)}
    return values | {"__tuples__": tuples, "__nonfinite__": odd}


def _restored(values: dict[str, Any]) -> dict[str, Any]:
    tuples = values.pop("__tuples__", _TUPLES_OF_VERSION_1)
    values |= {key: float(text) for key, text in values.pop("__nonfinite__", {}).items()}
    return {k: tuple(v) if k in tuples and isinstance(v, list) else v for k, v in values.items()}


@fill_doc
def read_reference(fname: FilePath) -> SiteAverage:
    """Read a fitted reference that chooses channels per site, such as `CARLA`.

    A class from another package must be imported already, or registered by that package. Nothing
    that the file names is imported or run.

    Parameters
    ----------
    fname : path-like
        A file from the reference's ``save``, or a ``*_reference.npz`` of a batch run.

    Returns
    -------
    reference
        Ready for ``transform``.

    See Also
    --------
    SiteAverage.save : Writes the file.

    Examples
    --------
    >>> from tempfile import mkdtemp
    >>> from mne_carla import CARLA, read_reference
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, _ = simulate_ccep(n_channels=30, sfreq=250)
    >>> path = mkdtemp() + "/fit.npz"
    >>> CARLA(verbose=False).fit(epochs).save(path)
    >>> clean = read_reference(path).transform(epochs)
    """
    return load_reference(Path(fname))


def load_reference(path: Path, kind: type[SiteAverage] | None = None) -> SiteAverage:
    """Read a fitted reference, as an instance of ``kind`` if the caller knows its class."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
            arrays = dict(file)
        header = json.loads(arrays["header"].tobytes())
        if header["format"] != FORMAT:
            raise KeyError("format")
    except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile):
        raise ValueError(f"{path} is damaged, or is not a reference saved by mne-carla.") from None
    check_version(header["format_version"], FORMAT_VERSION, path)
    kind = kind or _find_class(header["class"], header.get("package", "mne_carla"), path)
    try:
        return _rebuild(kind, header, arrays)
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"{path} does not fit the class {kind.__name__} as it is now ({error}). Use the "
            "version of its package that saved the file."
        ) from None


def _rebuild(
    kind: type[SiteAverage], header: dict[str, Any], arrays: dict[str, Any]
) -> SiteAverage:
    params = _restored(header["params"])
    if params.get("contacts") is not None:
        params["contacts"] = pd.DataFrame(params["contacts"])
    reference = kind(**params)
    types = {result.__name__: result for result in (*kind.result_types, SiteResult)}
    stimulated, reference.results_ = {}, {}
    for index, stored in enumerate(header["results"]):
        values = _restored(stored)
        stimulated[values["site"]] = tuple(values.pop("stimulated"))
        result = types[values.pop("type", next(iter(types)))]  # version 1 has one type a class
        keys = {item.name: f"{item.name}_{index}" for item in fields(result)}
        values |= {name: arrays[key] for name, key in keys.items() if key in arrays}
        reference.results_[values["site"]] = result(**values)
    reference.state_ = FitState(
        ch_names=header["ch_names"],
        recorded=header["recorded"],
        bads=header["bads"],
        contacts=params.get("contacts"),
        stimulated=stimulated,
        seed=params.get("random_state"),
        positions=header.get("positions", {}),
    )
    return reference


def _package(kind: type) -> str:
    return kind.__module__.partition(".")[0]


def _descendants(kind: type[SiteAverage]) -> Iterator[type[SiteAverage]]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


def _find_class(name: str, package: str, path: Path) -> type[SiteAverage]:
    """Look among the classes that are loaded, and then among those that packages register."""

    def loaded() -> list[type[SiteAverage]]:
        return [
            k for k in _descendants(SiteAverage) if (k.__name__, _package(k)) == (name, package)
        ]

    if not loaded():
        registered()
    if not (found := loaded()):
        raise ValueError(
            f"{path} holds the reference {name!r} of the package {package!r}, which is not "
            f"registered. Install a package that lists it in the entry-point group {GROUP}, or "
            "import or define the class before reading the file."
        )
    return found[-1]  # the newest, if a notebook's cell was run again


def merge_references(parts: Sequence[SiteAverage]) -> SiteAverage:
    """Add to the first of several fits of one reference the sites of the others."""
    first = parts[0]
    stimulated = {site: pair for part in parts for site, pair in part.state_.stimulated.items()}
    first.results_ = {site: result for part in parts for site, result in part.results_.items()}
    first.state_ = replace(first.state_, stimulated=stimulated)
    return first
