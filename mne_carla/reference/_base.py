"""The base of all references: parameters, hooks, and scikit-learn's interface to the engine."""

import inspect
from collections.abc import Sequence
from typing import Any, Self, TypeVar, overload

import mne
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils.validation import check_is_fitted

from mne_carla._checks import check_int, draw_seed
from mne_carla._docs import fill_doc
from mne_carla._logging import log_level, quiet
from mne_carla._typing import Verbose
from mne_carla.algorithms.regression import mean_over_pairs
from mne_carla.core.analysis import SiteRules
from mne_carla.core.defaults import N_NEIGHBORS, usual_window
from mne_carla.core.screening import Screening
from mne_carla.core.site_data import iter_sites
from mne_carla.core.sites import check_epochs
from mne_carla.reference.engine import _plan
from mne_carla.reference.engine._containers import Instance, as_instance
from mne_carla.reference.engine._operators import Operator, matrix_of
from mne_carla.reference.engine._state import Context, FitState, survey

COMMON = frozenset({"picks", "contacts", "verbose"})
InstanceT = TypeVar("InstanceT", mne.BaseEpochs, mne.io.BaseRaw, mne.Evoked)


@fill_doc
class BaseReference(TransformerMixin, BaseEstimator):
    """The base of all references. Subclass it to add your own.

    Write `make_operator`. The other hooks are optional: `learn`, `check_params` and `describe`. A
    subclass with parameters of its own lists them in its ``__init__``, with any of those below, and
    only stores them, as in scikit-learn. To choose the channels of an average anew for each
    stimulation site, subclass `SiteAverage` instead. `check_reference` tests either.

    Parameters
    ----------
    %(n_neighbors)s
    %(common_parameters)s

    Attributes
    ----------
    removes_common : bool
        Whether a signal that all channels share is meant to go, as `check_reference` then tests.
        Set it to False for a spatial filter that is no reference.
    linear : False | None
        A class attribute. With None, each operator is tried on made-up signals, from nanovolts to
        volts, to see whether a matrix does the same. Set it to False if yours is not linear in a
        way that this could miss. A reference that is not linear has no `get_matrix`, and any
        baseline correction is made again after it.
    ch_names_ : list of str
        The picked channels, in the order of the rows that an operator gets.

    See Also
    --------
    SiteAverage : The base of averages that are chosen for each site.
    check_reference : Tests a subclass.

    Examples
    --------
    >>> from mne_carla import BaseReference
    %(example_epochs)s
    >>> class Lowest(BaseReference):
    ...     def make_operator(self, context):
    ...         return lambda signals: signals - signals[context.usable].min(axis=0)
    >>> clean = Lowest().fit_transform(epochs)
    """

    n_neighbors: int = N_NEIGHBORS
    picks: Any = None
    contacts: pd.DataFrame | None = None
    verbose: Verbose = None
    linear: bool | None = None
    removes_common: bool = True
    state_: FitState

    def __init__(
        self,
        *,
        n_neighbors: int = N_NEIGHBORS,
        picks: Any = None,
        contacts: pd.DataFrame | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.picks = picks
        self.contacts = contacts
        self.verbose = verbose

    def __sklearn_clone__(self) -> Self:
        """Copy `COMMON` too, which a subclass need not list among its parameters."""
        copy = super().__sklearn_clone__()
        for name in COMMON.difference(self.get_params(deep=False)):
            setattr(copy, name, getattr(self, name))
        return copy

    def make_operator(self, context: Context) -> Operator:
        """Build the function that re-references some trials, or a stretch of a recording (hook).

        All operators are built before any is applied, so raise errors here, not in the function.

        Parameters
        ----------
        context : Context
            ``context.usable`` is a mask over ``ch_names_`` of the channels to draw on: those that
            are not bad, flat, non-finite, stimulated or near the stimulation. ``context.site`` is
            the site's name or None, and ``context.stimulated`` are its contacts.
            ``context.require(n)`` raises a clear error unless ``n`` channels are usable.

        Returns
        -------
        callable
            It takes signals of shape (n_channels, n_times) in volts, and either changes them in
            place or returns the new ones. It must treat each sample on its own, since a recording
            comes in chunks of any length.
        """
        raise NotImplementedError(f"{type(self).__name__} must define make_operator.")

    def learn(self, inst: Instance) -> None:
        """Learn from the data of `fit`, and store that in attributes that end in ``_`` (hook).

        Parameters
        ----------
        inst : Epochs | Raw | Evoked
            The data, which may not be loaded and must not be changed.
        """

    def check_params(self) -> None:
        """Raise a ValueError for a wrong parameter, before any data is read (hook).

        Call the base class's too.
        """
        check_int("n_neighbors", self.n_neighbors, 0)

    def describe(self) -> str:
        """Say what the reference does, for a report's methods paragraph (hook).

        Returns
        -------
        str
            One or more sentences, from the parameters alone.
        """
        return f"The signals were re-referenced with {type(self).__name__}."

    @property
    def ch_names_(self) -> list[str]:
        """The picked channels."""
        return self.state_.ch_names

    @property
    def site_rules(self) -> SiteRules:
        """How checks and reports see a site, which follows from the parameters."""
        return SiteRules()

    def fit(self, X: Instance | Sequence[mne.BaseEpochs], y: object = None) -> Self:
        """Learn the reference.

        Parameters
        ----------
        X : Epochs | list of Epochs | Raw | Evoked
            The data, loaded or not. It is not changed.
        y : None
            Ignored. It is there for scikit-learn's pipelines.

        Returns
        -------
        self
            The fitted reference.
        """
        before = dict(vars(self))
        try:
            inst = as_instance(X)
            with log_level(self.verbose), Screening.of(inst).shared(inst) as screening:
                check_signature(self)
                self.check_params()
                seed = draw_seed(self.random_state) if hasattr(self, "random_state") else None
                self.state_ = survey(inst, self.picks, self.contacts, self.site_rules.by, seed)
                self._fit(inst)
                screening.tell()
        except BaseException:  # a fit that fails leaves the estimator as it was
            self.__dict__ = before
            raise
        return self

    def _fit(self, inst: Instance) -> None:
        self.learn(inst)

    @overload
    def transform(self, X: Sequence[mne.BaseEpochs]) -> mne.BaseEpochs: ...
    @overload
    def transform(self, X: InstanceT) -> InstanceT: ...
    def transform(self, X: Instance | Sequence[mne.BaseEpochs]) -> Instance:
        """Re-reference a copy.

        Parameters
        ----------
        X : Epochs | list of Epochs | Raw | Evoked
            Data with the channels seen in ``fit``. It is not changed.

        Returns
        -------
        Epochs | Raw | Evoked
            Loaded. A list of Epochs comes back as one Epochs object.
        """
        check_is_fitted(self, "state_")
        with log_level(self.verbose), quiet():
            if (inst := as_instance(X)) is X:
                return _plan.apply_to_copy(self, inst)
            return _plan.apply_in_place(self, inst)  # joining a list has made a copy

    @overload
    def fit_transform(self, X: Sequence[mne.BaseEpochs], y: object = None) -> mne.BaseEpochs: ...
    @overload
    def fit_transform(self, X: InstanceT, y: object = None) -> InstanceT: ...
    def fit_transform(self, X: Any, y: object = None) -> Instance:
        """Learn the reference, and re-reference a copy.

        Parameters
        ----------
        X : Epochs | list of Epochs | Raw | Evoked
            The data, loaded or not. It is not changed.
        y : None
            Ignored. It is there for scikit-learn's pipelines.

        Returns
        -------
        Epochs | Raw | Evoked
            A loaded object of the same kind. A list of Epochs comes back as one Epochs object.
        """
        inst = as_instance(X)
        with Screening.of(inst).shared(inst):
            return self.fit(inst, y).transform(inst)

    def score(self, X: Any, y: object = None) -> float:
        """Rate the reference by how little the channels' mean responses share after it.

        scikit-learn's searches use this, and so need no scorer.

        Parameters
        ----------
        X : Epochs | list of Epochs
            Trials as recorded, best not those of ``fit``. They are not changed.
        y : None
            Ignored. It is there for scikit-learn's pipelines.

        Returns
        -------
        float
            Minus the mean over sites of the R² of Huang et al. (2024), as `compute_r2` gives it
            with its defaults. Higher is better, and 0 is the best.
        """
        check_epochs(inst := as_instance(X))
        clean, outputs = self.transform(inst), list(self.state_.outputs.values())
        window, values = usual_window(clean.tmax), []
        with Screening(rereferenced=True).shared(clean):
            for site in iter_sites(
                clean, picks=outputs, by=self.site_rules.by, contacts=self.contacts
            ):
                site.require(2, "a score")
                values.append(mean_over_pairs(site.with_line_freq("auto").r2(window)))
        return -float(np.mean(values))

    def get_matrix(self, site: str | None = None) -> pd.DataFrame:
        """Give the matrix that takes the picked channels to the re-referenced ones.

        Parameters
        ----------
        site : str | None
            A site seen in ``fit``, to leave out its stimulated contacts. Required when the
            reference is fitted per site.

        Returns
        -------
        DataFrame
            A row per output channel and a column per input channel. It holds for trials whose
            only unusable channels are those in ``info["bads"]`` at the time of ``fit``.
        """
        check_is_fitted(self, "state_")
        state, names = self.state_, self.ch_names_
        if site is not None and site not in state.stimulated:
            raise state.unseen(type(self).__name__, site)
        stimulated = () if site is None else state.stimulated[site]
        context = _plan.make_context(self, site, stimulated, ~np.isin(names, state.bads))
        operator = self.make_operator(context)
        if self.linear is False or (matrix := matrix_of(operator, len(names))) is None:
            raise ValueError(f"{self!r} is not linear, so it has no matrix.")
        table = pd.DataFrame(matrix, index=names, columns=names)
        return table.loc[list(state.outputs)].rename(index=state.outputs)


def with_contacts(reference: BaseReference, contacts: pd.DataFrame | None) -> BaseReference:
    """Copy a reference without its fit, and give it contacts unless it has its own."""
    reference = clone(reference)
    if reference.contacts is None:
        reference.contacts = contacts
    return reference


def check_signature(reference: BaseReference) -> None:
    """Refuse a class whose parameters a copy or a saved fit would lose."""
    kind = type(reference)
    parameters = inspect.signature(kind.__init__).parameters.values()
    if hidden := [p.name for p in parameters if p.kind is p.VAR_KEYWORD]:
        raise TypeError(
            f"{kind.__name__}.__init__ takes **{hidden[0]}, whose values would be lost in every "
            "copy and saved fit. List each parameter by name, as scikit-learn requires."
        )
