"""Any reference, within groups of channels."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mne_carla._docs import fill_doc
from mne_carla._notices import tell_channels
from mne_carla._parameters import advice
from mne_carla._typing import FilePath, Verbose
from mne_carla.core.analysis import SiteRules
from mne_carla.core.site_data import TooFewChannelsError
from mne_carla.reference._base import BaseReference, with_contacts
from mne_carla.reference._per_site import SiteAverage
from mne_carla.reference.engine._containers import Instance
from mne_carla.reference.engine._operators import Operator, by_group
from mne_carla.reference.engine._plan import make_context
from mne_carla.reference.engine._state import Context


@fill_doc
class Grouped(BaseReference):
    """Apply a reference within each lead, tissue, headbox or channel type.

    With `CommonAverage`, ``by="lead"`` is the shaft reference and ``by="tissue"`` the gray/white
    reference of Li et al. (2018), which leaves subcortical contacts as recorded.

    Channels without a group are left as recorded, with a warning. The only good channel of a
    group is also marked bad. A group is left as recorded in a trial in which too few of its
    channels are usable, with a warning unless all are bad or near the stimulation.

    Parameters
    ----------
    reference : reference
        The reference to copy for each group. The group replaces its ``picks``.
    by : str | dict
        ``"lead"``, ``"type"``, a column of ``contacts`` such as ``"tissue"`` or ``"headbox"``, or
        a dict from channel to group.
    %(picks)s
    contacts : DataFrame | None
        The table of `read_contacts`, which has the groups' columns. The copies get it too. None
        takes the leads from the channels' names.
    %(verbose)s

    Attributes
    ----------
    estimators_ : dict
        The fitted reference of each group.
    %(ch_names_)s

    See Also
    --------
    make_reference : Has these as ``"shaft"`` and ``"gray-white"``.

    Notes
    -----
    With `CommonAverage`, each channel x becomes x − m, where m is the mean of the usable channels
    of its own group.

    References
    ----------
    %(li2018)s

    Examples
    --------
    >>> from mne_carla import CommonAverage, Grouped
    %(example_epochs)s
    >>> sorted(Grouped(CommonAverage(), by="lead").fit(epochs).estimators_)
    ['A', 'B', 'C']
    """

    n_neighbors = 0  # each group's reference applies its own

    def __init__(
        self,
        reference: Any,
        *,
        by: str | Mapping[str, Any] = "lead",
        picks: Any = None,
        contacts: pd.DataFrame | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.reference = reference
        self.by = by
        self.picks = picks
        self.contacts = contacts
        self.verbose = verbose

    def check_params(self) -> None:
        if not isinstance(self.reference, BaseReference):
            raise TypeError(
                f"reference must be a reference such as CARLA(); got {self.reference!r}."
            )
        self.reference.check_params()

    @property
    def site_rules(self) -> SiteRules:
        return self.reference.site_rules

    @property
    def linear(self) -> bool | None:  # type: ignore[override]
        return self.reference.linear

    def describe(self) -> str:
        group = self.by if isinstance(self.by, str) else "group of channels"
        return f"{self.reference.describe()} This was done within each {group}."

    def save(self, fname: FilePath, *, overwrite: bool = False) -> None:
        """Write the fit for `read_reference`, if the groups' reference chooses channels per site.

        Parameters
        ----------
        fname : path-like
            The file, by convention ``*.npz``. It holds arrays and JSON, and no pickle.
        overwrite : bool
            Replace the file if it exists.
        """
        from mne_carla.reference._storage import save_reference

        save_reference(self, fname, overwrite)

    def _labels(self, inst: Instance) -> list[Any]:
        if isinstance(self.by, Mapping):
            return [self.by.get(name) for name in self.ch_names_]
        if not isinstance(self.by, str):
            raise ValueError(f"by must be a column's name or a dict; got {self.by!r}.")
        if self.by == "type":
            return inst.get_channel_types(self.ch_names_)
        if self.by == "lead":
            return [self.state_.layout.lead(name) for name in self.ch_names_]
        return [self.state_.layout.value(name, self.by) for name in self.ch_names_]

    def learn(self, inst: Instance) -> None:
        groups: dict[Any, list[str]] = {}
        for name, label in zip(self.ch_names_, self._labels(inst)):
            groups.setdefault(label, []).append(name)
        bads = self.state_.bads
        unknown = [name for name in groups.pop(None, []) if name not in bads]
        if self.by == "tissue":
            groups = {label: names for label, names in groups.items() if label in ("gray", "white")}
        good = {label: [n for n in names if n not in bads] for label, names in groups.items()}
        if not any(len(names) > 1 for names in good.values()):
            what = self.by if isinstance(self.by, str) else "group"
            raise ValueError(
                f"No two good channels are known to share a {what}. Use a dataset that has it"
                + advice(", and pass contacts=read_contacts(...); or pass a dict as by.", ".")
            )
        alone = [names[0] for names in good.values() if len(names) == 1]
        tell_channels("group_unknown", unknown)
        tell_channels("group_of_one", alone)
        self.estimators_ = {}
        for label, names in groups.items():
            if len(good[label]) > 1:
                estimator = with_contacts(self.reference, self.contacts)
                estimator.picks = names
                try:
                    self.estimators_[label] = estimator.fit(inst)
                except ValueError as error:
                    raise type(error)(f"In the group {label!r}: {error}") from error
        states = [estimator.state_ for estimator in self.estimators_.values()]
        self.state_ = replace(
            self.state_,
            zero=next((state.zero for state in states if state.zero), None),
            pairs={name: pair for state in states for name, pair in state.pairs.items()},
            dropped=tuple(name for state in states for name in state.dropped),
            marked_bad=(*(name for state in states for name in state.marked_bad), *alone),
        )

    def make_operator(self, context: Context) -> Operator:
        parts = []
        for estimator in self.estimators_.values():
            rows = np.array([self.ch_names_.index(name) for name in estimator.ch_names_])
            within = make_context(estimator, context.site, context.stimulated, context.usable[rows])
            within = replace(within, expected=within.expected & context.expected[rows])
            try:
                parts.append((rows, estimator.make_operator(within)))
            except TooFewChannelsError:
                within.warn_unreferenced()
        return by_group(parts)


def ungrouped(reference: BaseReference) -> BaseReference:
    """Give the reference that a `Grouped` copies for each group, and any other as it is."""
    return reference.reference if isinstance(reference, Grouped) else reference


def is_per_site(reference: BaseReference) -> bool:
    """Tell whether a reference chooses channels at each site, and so has a fit to save."""
    return isinstance(ungrouped(reference), SiteAverage)


def site_averages(reference: BaseReference) -> dict[Any, SiteAverage]:
    """Give the parts of a fit that choose per site: itself under "", or those of its groups."""
    parts = reference.estimators_ if isinstance(reference, Grouped) else {"": reference}
    return {label: part for label, part in parts.items() if isinstance(part, SiteAverage)}
