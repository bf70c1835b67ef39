"""The references by name. The command line, the comparison and the tests all read this."""

from collections.abc import Callable
from functools import partial
from typing import Any

from sklearn.base import clone

from mne_carla.reference._auto import AutoReference
from mne_carla.reference._average import CommonAverage, CommonMedian, Monopolar, WhiteMatter
from mne_carla.reference._base import BaseReference
from mne_carla.reference._carla import CARLA
from mne_carla.reference._components import ICAReference, SSDFilter
from mne_carla.reference._consensus import ConsensusAverage
from mne_carla.reference._gram_schmidt import GramSchmidt
from mne_carla.reference._grouped import Grouped
from mne_carla.reference._local import Bipolar, Laplacian
from mne_carla.reference._low_variance import LowVarianceAverage

_REGISTRY: dict[str, Callable[[], BaseReference]] = {
    "carla": CARLA,
    "carla-median": partial(CARLA, anchor="median"),
    "consensus": ConsensusAverage,
    "average": CommonAverage,
    "median": CommonMedian,
    "low-variance": LowVarianceAverage,
    "monopolar": Monopolar,
    "white-matter": WhiteMatter,
    "bipolar": Bipolar,
    "laplacian": Laplacian,
    "gram-schmidt": GramSchmidt,
    "ica": ICAReference,
    "ssd": SSDFilter,
    "shaft": lambda: Grouped(CommonAverage(), by="lead"),
    "gray-white": lambda: Grouped(CommonAverage(), by="tissue"),
    "auto": AutoReference,
}


def list_references() -> list[str]:
    """List the names that `make_reference` knows.

    Returns
    -------
    list of str
        The names.
    """
    return list(_REGISTRY)


def make_reference(name: str, /, **params: Any) -> BaseReference:
    """Make an unfitted reference from its name.

    Parameters
    ----------
    name : str
        One of `list_references`.
    **params
        Its parameters. Those of a reference inside `Grouped` start with ``reference__``.

    Returns
    -------
    reference
        The transformer.

    Examples
    --------
    >>> make_reference("carla-median", n_boot=200)
    CARLA(anchor='median', n_boot=200)
    """
    if name not in _REGISTRY:
        raise ValueError(
            f"There is no reference named {name!r}. Choose from {', '.join(_REGISTRY)}."
        )
    reference = _REGISTRY[name]()
    if unknown := [key for key in params if key not in reference.get_params()]:
        raise ValueError(
            f"The reference {name!r} has no parameter {unknown[0]!r}; it has "
            f"{', '.join(reference.get_params())}."
        )
    return reference.set_params(**params)


def fitted_on(reference: Any, inst: Any) -> BaseReference:
    """Give a fitted reference as it is, and else a copy of it fitted on ``inst``."""
    reference = as_reference(reference)
    return reference if hasattr(reference, "ch_names_") else clone(reference).fit(inst)


def as_reference(reference: Any) -> BaseReference:
    """Accept a reference or its name."""
    if isinstance(reference, str):
        return make_reference(reference)
    if not isinstance(reference, BaseReference):
        raise TypeError(f"Expected a reference such as CARLA(), or its name; got {reference!r}.")
    return reference
