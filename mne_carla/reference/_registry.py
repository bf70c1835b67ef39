"""The references by name, ours and other packages', and what each does in words."""

import contextlib
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from importlib.metadata import entry_points
from typing import Any

import mne
import pandas as pd
from sklearn.base import clone

from mne_carla._checks import suggestion
from mne_carla._docs import fill_doc
from mne_carla._logging import listing
from mne_carla._version import __version__
from mne_carla.reference._auto import AutoReference, ConsensusAverage
from mne_carla.reference._average import CommonAverage, CommonMedian, Monopolar, WhiteMatter
from mne_carla.reference._base import BaseReference, check_signature
from mne_carla.reference._carla import CARLA, LowVarianceAverage
from mne_carla.reference._common import AsRecorded
from mne_carla.reference._components import ICAReference, SSDFilter
from mne_carla.reference._gram_schmidt import GramSchmidt
from mne_carla.reference._grouped import Grouped, ungrouped
from mne_carla.reference._listing import GROUP, list_references
from mne_carla.reference._local import Bipolar, Laplacian
from mne_carla.reference._per_site import SiteAverage

_BUILT_IN: dict[str, Callable[[], BaseReference]] = {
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
    "none": AsRecorded,
    "auto": AutoReference,
}
_LABELS = {AutoReference: "auto", AsRecorded: "none"}


@fill_doc
def make_reference(name: str, /, **params: Any) -> BaseReference:
    """Make an unfitted reference from its name.

    Parameters
    ----------
    name : str
        Such as ``"auto"``, ``"carla"``, ``"average"`` or ``"bipolar"``. `list_references` has all.
    **params : dict
        Its parameters. Those of a reference inside `Grouped` start with ``reference__``.

    Returns
    -------
    reference
        The transformer.

    See Also
    --------
    list_references : The names.
    apply_reference : Applies a reference by its name.

    Notes
    -----
    ``"none"`` has no class to import, and leaves the signals as they are. ``"auto"`` makes
    `AutoReference`.

    Examples
    --------
    >>> from mne_carla import make_reference
    >>> make_reference("carla-median", n_boot=200)
    CARLA(anchor='median', n_boot=200)
    """
    return with_params(_BUILT_IN[name]() if name in _BUILT_IN else _load(name), name, params)


def with_params(reference: BaseReference, name: str, params: dict[str, Any]) -> BaseReference:
    """Set parameters, each of which the reference must have."""
    known = reference.get_params()
    if not isinstance(params, dict):
        raise TypeError(f"params must be a dict of parameters and their values; got {params!r}.")
    if unknown := [key for key in params if key not in known]:
        raise ValueError(
            f"The reference {name!r} has no parameter {unknown[0]!r}; it has {', '.join(known)}."
            + suggestion(unknown[0], known)
        )
    return reference.set_params(**params)


def _load(name: str) -> BaseReference:
    """Make the reference that an installed package registers under a name."""
    points = {point.value: point for point in entry_points(group=GROUP, name=name)}
    if not points:
        names = list_references()
        raise ValueError(
            f"There is no reference named {name!r}. Choose from {', '.join(names)}."
            + suggestion(name, names)
        )
    if len(points) > 1:
        raise ValueError(
            f"Several installed packages register the reference {name!r}: {listing(points)}. "
            "Uninstall all but one."
        )
    ((target, point),) = points.items()
    try:
        reference = point.load()()
    except Exception as error:  # whatever is wrong in another package
        raise ImportError(
            f"The reference {name!r} could not be made from {target} ({type(error).__name__}: "
            f"{error}). Mend or uninstall the package that registers it."
        ) from error
    if not isinstance(reference, BaseReference):
        raise ImportError(
            f"The reference {name!r} is registered as {target}, which gives no BaseReference."
        )
    return reference


def registered() -> dict[str, BaseReference]:
    """Make every reference that can be made, which imports the packages that register one."""
    found = {}
    for name in list_references():
        with contextlib.suppress(ImportError, ValueError):
            found[name] = make_reference(name)
    return found


def name_of(reference: BaseReference) -> str:
    """Give the name of the most alike registered reference of its class, or else the class's."""

    def classes(estimator: BaseReference) -> list[type]:
        parts = [estimator, *estimator.get_params().values()]
        return [type(part) for part in parts if isinstance(part, BaseReference)]

    def differences(other: BaseReference) -> int:
        ours = reference.get_params()
        return sum(repr(value) != repr(ours[key]) for key, value in other.get_params().items())

    alike = {name: r for name, r in registered().items() if classes(r) == classes(reference)}
    if alike:
        return min(alike, key=lambda name: differences(alike[name]))
    return " of ".join(kind.__name__ for kind in classes(reference))


def fitted_on(reference: Any, inst: Any) -> BaseReference:
    """Give a fitted reference as it is, and else a copy of it fitted on ``inst``."""
    reference = as_reference(reference)
    return reference if hasattr(reference, "state_") else clone(reference).fit(inst)


def as_reference(reference: Any) -> BaseReference:
    """Accept a reference or its name."""
    if isinstance(reference, str):
        return make_reference(reference)
    if isinstance(reference, type):
        raise TypeError(f"Expected a reference, not its class. Write {reference.__name__}().")
    if not isinstance(reference, BaseReference):
        raise TypeError(f"Expected a reference such as CARLA(), or its name; got {reference!r}.")
    check_signature(reference)
    return reference


@dataclass(frozen=True)
class MethodsText:
    """How a recording was prepared and re-referenced, in words that need no estimator.

    ``label`` names the reference in figures. ``uses_mains`` says whether it took out the mains.
    """

    label: str
    text: str
    uses_mains: bool


def methods_text(
    reference: BaseReference, preparation: str = "", sites: pd.DataFrame | None = None
) -> MethodsText:
    """Add to a reference's own description what all references have in common.

    The table of ``sites`` tells whether ``auto`` left them all as recorded, and whether there was
    any mains to take out.
    """
    label = _LABELS.get(type(reference), type(reference).__name__)
    if sites is not None and set(sites["method"].dropna()) == {"none"}:
        reference = AsRecorded()
    inner = ungrouped(reference)
    uses_mains = isinstance(inner, SiteAverage) and inner.line_freq is not None
    if uses_mains and sites is not None and sites["line_freq"].isna().all():
        reference = deepcopy(reference)
        inner = ungrouped(reference)
        setattr(inner, "line_freq", None)  # noqa: B010 (it need not be a parameter)
    sentences, params, kind = [preparation, reference.describe()], inner.get_params(), type(inner)
    if "describe" not in vars(kind) and kind.describe is not BaseReference.describe:
        sentences.append(f"The method was modified, as {kind.__name__}.")
    if "n_neighbors" in params:
        near = f", those within {inner.n_neighbors} contacts of them" if inner.n_neighbors else ""
        sentences.append(f"Stimulated contacts{near} and bad channels never entered a reference.")
    if params.get("fit_gain"):
        sentences.append(
            "The reference was scaled for each channel by regression on the time before the pulse."
        )
    sentences.append(f"The software was mne-carla {__version__} and MNE-Python {mne.__version__}.")
    return MethodsText(label, " ".join(filter(None, sentences)), uses_mains)
