"""Save and load references that were fitted per site. ``doc/batch.rst`` describes the format."""

import inspect
import json
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from mne_carla._docs import fill_doc
from mne_carla._files import atomic, check_version, plain
from mne_carla._typing import FilePath
from mne_carla._version import __version__
from mne_carla.reference._base import COMMON, BaseReference
from mne_carla.reference._grouped import Grouped, is_per_site, site_averages
from mne_carla.reference._per_site import SiteAverage
from mne_carla.reference._registry import GROUP, registered
from mne_carla.reference._results import HeadboxResult, SiteResult
from mne_carla.reference.engine._state import FitState

FORMAT, FORMAT_VERSION = "mne-carla reference", 4
_TUPLES_OF_VERSION_1 = ["window", "by", "warnings"]
_SAVED_STATE = ("ch_names", "recorded", "bads", "positions")


def save_reference(
    reference: BaseReference, fname: FilePath, overwrite: bool, scratch: Path | None = None
) -> None:
    """Write a fitted reference."""
    if not is_per_site(reference):
        raise TypeError(
            f"{reference!r} chooses no channels per site, so it has no fit to save. Fit it again "
            "where you need it."
        )
    check_is_fitted(reference, "state_")
    if (path := Path(fname)).exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")
    arrays: dict[str, Any] = {}
    # A file gets the oldest version that can hold it.
    results = [r for part in site_averages(reference).values() for r in part.results_.values()]
    version = 3 if isinstance(reference, Grouped) else 2
    if any(isinstance(result, HeadboxResult) for result in results):
        version = 4
    header = {"format": FORMAT, "format_version": version, "mne_carla": __version__}
    text = json.dumps(plain(header | _serialize(reference, arrays, ""))).encode()
    with atomic(path, scratch) as temporary, temporary.open("wb") as stream:
        np.savez(stream, header=np.frombuffer(text, np.uint8), allow_pickle=False, **arrays)


def _serialize(reference: Any, arrays: dict[str, Any], prefix: str) -> dict[str, Any]:
    """Describe a fit, and add its arrays to ``arrays`` under names that start with ``prefix``."""
    state, kind = reference.state_, type(reference)
    given = {name: value for name in COMMON if (value := getattr(reference, name)) is not None}
    params = reference.get_params(deep=False) | given
    if (table := params.get("contacts")) is not None:
        params["contacts"] = (table if "name" in table else table.reset_index()).to_dict("list")
    if isinstance(params.get("picks"), slice):
        params["picks"] = state.ch_names
    if "random_state" in params:
        params["random_state"] = state.seed  # a generator is stored as the seed that it gave
    header = {"class": kind.__name__, "package": _package(kind)}
    header |= {name: getattr(state, name) for name in _SAVED_STATE}
    if isinstance(reference, Grouped):
        del params["reference"]
        parts = enumerate(reference.estimators_.items())
        groups = [[label, _serialize(part, arrays, f"{k}_")] for k, (label, part) in parts]
        content: dict[str, Any] = {"groups": groups, "marked_bad": state.marked_bad}
    else:
        content = {"results": []}
        for index, result in enumerate(reference.results_.values()):
            values = {item.name: getattr(result, item.name) for item in fields(result)}
            for key in [key for key, value in values.items() if isinstance(value, np.ndarray)]:
                arrays[f"{prefix}{key}_{index}"] = values.pop(key)
            about = {"type": type(result).__name__, "stimulated": state.stimulated[result.site]}
            content["results"].append(_storable(values, f"field of {about['type']}") | about)
    return header | {"params": _storable(params, f"parameter of {kind.__name__}")} | content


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
    nonfinite = {
        key: str(v) for key, v in values.items() if isinstance(v, float) and not np.isfinite(v)
    }
    return values | {"__tuples__": tuples, "__nonfinite__": nonfinite}


def _restore_types(values: dict[str, Any]) -> dict[str, Any]:
    tuples = values.pop("__tuples__", _TUPLES_OF_VERSION_1)
    values |= {key: float(text) for key, text in values.pop("__nonfinite__", {}).items()}
    return {k: tuple(v) if k in tuples and isinstance(v, list) else v for k, v in values.items()}


@fill_doc
def read_reference(fname: FilePath) -> Any:
    """Read a fitted reference that chooses channels per site, such as `CARLA`, or `Grouped` of one.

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
    %(example_epochs)s
    >>> path = mkdtemp() + "/fit.npz"
    >>> CARLA(verbose=False).fit(epochs).save(path)
    >>> clean = read_reference(path).transform(epochs)
    """
    return load_reference(Path(fname))


def load_reference(path: Path, like: BaseReference | None = None) -> Any:
    """Read a fitted reference; as an instance of the classes of ``like``, if that is given."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
            arrays = dict(file)
        header = json.loads(arrays["header"].tobytes())
        if header["format"] != FORMAT:
            raise KeyError("format")
    except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile):
        raise ValueError(f"{path} is damaged, or is not a reference saved by mne-carla.") from None
    check_version(header["format_version"], FORMAT_VERSION, path)
    try:
        return _rebuild(header, arrays, "", path, like)
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"{path} does not fit the class {header.get('class')} as it is now ({error}). Use the "
            "version of its package that saved the file."
        ) from None


def _rebuild(header: Any, arrays: dict[str, Any], prefix: str, path: Path, like: Any) -> Any:
    kind: Any = type(like) if like else _find_class(header, path)
    params = _restore_types(header["params"])
    if params.get("contacts") is not None:
        params["contacts"] = pd.DataFrame(params["contacts"])
    unlisted = COMMON.difference(inspect.signature(kind).parameters).intersection(params)
    common = {name: params.pop(name) for name in unlisted}
    if "groups" in header:
        parts = {
            label: _rebuild(part, arrays, f"{k}_", path, like.reference if like else None)
            for k, (label, part) in enumerate(header["groups"])
        }
        first = next(iter(parts.values()))
        reference, stimulated = kind(clone(first), **params), first.state_.stimulated
        reference.estimators_, reference.reference.picks = parts, None
    else:
        reference, stimulated = kind(**params), {}
        reference.results_ = {}
        types = {result.__name__: result for result in (*kind.result_types, SiteResult)}
        for index, values in enumerate(map(_restore_types, header["results"])):
            stimulated[values["site"]] = tuple(values.pop("stimulated"))
            result = types[values.pop("type", next(iter(types)))]  # version 1 has one type a class
            keys = {item.name: f"{prefix}{item.name}_{index}" for item in fields(result)}
            values |= {name: arrays[key] for name, key in keys.items() if key in arrays}
            reference.results_[values["site"]] = result(**values)
    vars(reference).update(common)
    reference.state_ = FitState(
        **{name: header[name] for name in _SAVED_STATE if name in header},
        contacts=reference.contacts,
        stimulated=stimulated,
        seed=params.get("random_state"),
        marked_bad=tuple(header.get("marked_bad", ())),
    )
    return reference


def _package(kind: type) -> str:
    return kind.__module__.partition(".")[0]


def _descendants(kind: type[BaseReference]) -> Iterator[type[BaseReference]]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


def _find_class(header: dict[str, Any], path: Path) -> type[BaseReference]:
    """Look among the classes that are loaded, and then among those that packages register."""
    name, package = header["class"], header.get("package", "mne_carla")

    def loaded() -> list[type[BaseReference]]:
        kinds: list[Any] = [Grouped, *_descendants(Grouped), *_descendants(SiteAverage)]
        return [kind for kind in kinds if (kind.__name__, _package(kind)) == (name, package)]

    if not loaded():
        registered()
    if not (found := loaded()):
        raise ValueError(
            f"{path} holds the reference {name!r} of the package {package!r}, which is not "
            f"registered. Install a package that lists it in the entry-point group {GROUP}, or "
            "import or define the class before reading the file."
        )
    return found[-1]  # the newest, if a notebook's cell was run again


def merge_references(fits: Sequence[Any]) -> Any:
    """Add to the first of several fits of one reference the sites of the others."""
    first = fits[0]
    stimulated = {site: pair for fit in fits for site, pair in fit.state_.stimulated.items()}
    first.state_ = replace(first.state_, stimulated=stimulated)
    if isinstance(first, Grouped):
        for label in first.estimators_:
            merge_references([fit.estimators_[label] for fit in fits])
    else:
        first.results_ = {site: result for fit in fits for site, result in fit.results_.items()}
    return first
