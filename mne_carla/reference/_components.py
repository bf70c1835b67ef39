"""References that remove or keep spatial components learned from the data."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from mne_carla._checks import check_int, check_interval, check_number, check_option
from mne_carla._docs import fill_doc
from mne_carla._logging import listing
from mne_carla._notices import tell
from mne_carla._progress import progress
from mne_carla._typing import Array, Verbose, Window
from mne_carla.algorithms._threads import serial_blas
from mne_carla.algorithms.regression import calm_part, centre
from mne_carla.core.defaults import N_NEIGHBORS
from mne_carla.core.names import site_name
from mne_carla.core.sites import split_sites
from mne_carla.reference._base import BaseReference
from mne_carla.reference._common import warn_if_bipolar
from mne_carla.reference.engine._containers import Blocks, Instance
from mne_carla.reference.engine._operators import Operator
from mne_carla.reference.engine._pieces import find_pieces, iter_trials
from mne_carla.reference.engine._plan import picked_rows, piece_context
from mne_carla.reference.engine._state import Context

_MIN_USABLE_SHARE = 0.5  # of the trials, for a channel and for all members together


@dataclass(frozen=True, eq=False)
class _Model:
    """The part to subtract is ``patterns @ filters @ block[members]``."""

    members: Array
    filters: Array
    patterns: Array
    covariance: Array


def site_key(stimulated: Sequence[str]) -> str:
    """Name the decomposition that serves the sites with these stimulated contacts."""
    return site_name(stimulated) or "all"


class _ComponentReference(BaseReference):
    """Base of decompositions. There is one per stimulated site, which sets the usable channels.

    Data without stimulated contacts gets one for all trials, so that conditions stay comparable.
    """

    def _decompose(self, key: str, trials: list[Array], members: Array, sfreq: float) -> Any:
        """Give the filters (n, n_members) and patterns (n_channels, n) of the part to subtract."""
        raise NotImplementedError

    def learn(self, inst: Instance) -> None:
        self._models: dict[str, _Model] = {}
        for key, blocks in self._training_sets(inst):
            usable = np.array([context.usable for context, _ in blocks])
            if usable.any():
                usable = usable[usable.any(axis=1)]
            members = usable.mean(axis=0) >= _MIN_USABLE_SHARE
            if usable[:, members].all(axis=1).mean() < _MIN_USABLE_SHARE:
                members = usable.all(axis=0)
            blocks[0][0].require(2, members)
            trials = [block[members] for context, block in blocks if context.usable[members].all()]
            trials = [centre(trial[:, np.isfinite(trial).all(axis=0)]) for trial in trials]
            if not sum(trial.shape[1] for trial in trials):
                raise ValueError(f"Site {key!r} has no trial with finite samples. Drop that site.")
            filters, patterns = self._decompose(key, trials, members, inst.info["sfreq"])
            covariance = np.sum([trial @ trial.T for trial in trials], axis=0)
            self._models[key] = _Model(members, filters, patterns, covariance)

    def _training_sets(self, inst: Instance) -> Iterator[tuple[str, list[tuple[Context, Array]]]]:
        layout, rows = self.state_.layout, picked_rows(self, inst.info)
        groups: dict[str, list[Any]] = {}
        if is_epochs := isinstance(inst, mne.BaseEpochs):
            for site in split_sites(inst, layout):
                groups.setdefault(site_key(site.stimulated), []).append(site)
        else:
            pieces, _ = find_pieces(inst, layout, rows)
            for piece in [piece for piece in pieces if not piece.dropped[rows].any()] or pieces:
                stimulated = piece.site.stimulated if piece.site else ()
                groups.setdefault(site_key(stimulated), []).append(piece)
        for key, group in progress(groups.items(), len(groups), type(self).__name__):
            if is_epochs:
                trials = iter_trials(inst, layout, rows, group)
                yield key, [(piece_context(self, p, rows), x[rows]) for p, x in trials]
            else:
                blocks = Blocks(inst)
                data = [np.hstack([blocks[at][rows] for at in p.chunks]) for p in group]
                yield key, [(piece_context(self, p, rows), x) for p, x in zip(group, data)]

    def _members_info(self, members: Array, sfreq: float) -> mne.Info:
        """Describe the members as one channel type, since they share the hardware reference."""
        return mne.create_info(np.array(self.ch_names_)[members].tolist(), sfreq, "seeg")

    def make_operator(self, context: Context) -> Operator:
        if (model := self._models.get(site_key(context.stimulated))) is None:
            raise self.state_.unseen(type(self).__name__, context.site)
        present = context.usable[model.members]
        context.require(2, present)
        filters = model.filters[:, present]
        if not present.all():  # predict the unusable members from the others
            known = np.linalg.pinv(model.covariance[np.ix_(present, present)], hermitian=True)
            cross = model.covariance[np.ix_(~present, present)]
            filters = filters + model.filters[:, ~present] @ cross @ known
        rows = model.members & context.usable

        def operator(block: Array) -> None:
            block -= model.patterns @ (filters @ block[rows])

        return operator


@fill_doc
class ICAReference(_ComponentReference):
    """Remove what the independent components have in common across channels.

    A component's breadth is (Σw)² / (N Σw²) over its N channel weights w: 1 if they are equal, as
    for the hardware reference, and 1/N if it is on one channel. ICA often splits the reference over
    many components, and mixes local activity into each. So one signal is subtracted from every
    channel: the broad components with their mean weight, and the others with their median weight,
    which is near zero for a local one. A signal that is the same on all channels is removed whole,
    and the differences between channels stay as they were. There is one decomposition per
    stimulated site, or one named ``"all"`` if there is no stimulation. High-pass the data first.

    Parameters
    ----------
    threshold : float
        The least breadth of a broad component, from 0 to 1.
    exclude : list of int | dict | None
        Components to delete whole instead, for all sites or by site. The same data and
        ``random_state`` give the same components again.
    whole_components : bool
        Delete the broad components whole, each channel with its own weight, and keep the others.
        That allows for unequal gains, but can delete local signal and leave much of the reference.
        Channels that were not decomposed lose the components with the mean weight.
    n_components : int | float | None
        How many components to find, or the share of the variance that they must explain. None finds
        as many as the data allows.
    max_samples : int
        The most samples to decompose; longer data is thinned evenly.
    %(n_neighbors)s
    %(picks)s
    %(contacts)s
    %(random_state)s
    %(verbose)s

    Attributes
    ----------
    icas_ : dict
        Each site's `mne.preprocessing.ICA`, with the broad or chosen components in its ``exclude``.
    breadth_ : dict
        Each site's breadths, by component.
    %(ch_names_)s

    See Also
    --------
    mne.preprocessing.ICA : The decomposition.
    CommonAverage : Removes a common signal far faster.

    Notes
    -----
    With components sₖ, each channel x becomes x − Σ cₖ sₖ, where cₖ is the mean or the median of
    component k's weights. What that would leave of a signal that is the same on all channels is
    removed with the plain average.

    References
    ----------
    %(parish2023)s

    Examples
    --------
    >>> from mne_carla import ICAReference
    %(example_epochs)s
    >>> ica = ICAReference(n_components=5, verbose="error").fit(epochs)
    >>> len(ica.breadth_["A1-A2"])
    5
    """

    def __init__(
        self,
        *,
        threshold: float = 0.8,
        exclude: Sequence[int] | Mapping[str, Sequence[int]] | None = None,
        whole_components: bool = False,
        n_components: float | None = None,
        max_samples: int = 50_000,
        n_neighbors: int = N_NEIGHBORS,
        picks: Any = None,
        contacts: pd.DataFrame | None = None,
        random_state: Any = 0,
        verbose: Verbose = None,
    ) -> None:
        super().__init__(n_neighbors=n_neighbors, picks=picks, contacts=contacts, verbose=verbose)
        self.threshold = threshold
        self.exclude = exclude
        self.whole_components = whole_components
        self.n_components = n_components
        self.max_samples = max_samples
        self.random_state = random_state

    def check_params(self) -> None:
        super().check_params()
        check_number("threshold", self.threshold, 0, 1, closed=True)
        check_option("whole_components", self.whole_components, (False, True))
        check_int("max_samples", self.max_samples, 100)

    def learn(self, inst: Instance) -> None:
        warn_if_bipolar(self)
        self.icas_: dict[str, Any] = {}
        self.breadth_: dict[str, Array] = {}
        self._unconverged: list[str] = []
        super().learn(inst)
        chosen = self.exclude if isinstance(self.exclude, Mapping) else {}
        if unknown := [key for key in chosen if key not in self.icas_]:
            raise ValueError(
                f"exclude names {listing(unknown)}, but the sites are {listing(self.icas_)}."
            )
        if self._unconverged:
            tell("ica_unsettled", fits=list(map(repr, self._unconverged)))
        empty = [key for key, ica in self.icas_.items() if not ica.exclude]
        if empty and self.exclude is None and self.whole_components:
            tell("ica_removes_nothing", threshold=self.threshold, fits=empty)

    def _decompose(self, key: str, trials: list[Array], members: Array, sfreq: float) -> Any:
        step = math.ceil(sum(trial.shape[1] for trial in trials) / self.max_samples)
        data = np.hstack([trial[:, ::step] for trial in trials])
        raw = mne.io.RawArray(data, self._members_info(members, sfreq), verbose="error")
        seed = self.state_.seed
        ica = mne.preprocessing.ICA(self.n_components, random_state=seed, verbose="error")
        # ICA magnifies rounding, which would make it depend on the number of threads.
        with warnings.catch_warnings(), serial_blas():
            warnings.simplefilter("ignore", ConvergenceWarning)
            ica.fit(raw, verbose="error")
        if ica.n_iter_ >= ica.max_iter:
            self._unconverged.append(key)
        mixing = ica.get_components() * ica.pre_whitener_
        principal = ica.pca_components_[: ica.n_components_]
        unmixing = ica.unmixing_matrix_ @ principal / ica.pre_whitener_.T
        breadth = mixing.sum(axis=0) ** 2 / (len(mixing) * (mixing**2).sum(axis=0))
        broad = breadth >= self.threshold
        chosen = self.exclude.get(key) if isinstance(self.exclude, Mapping) else self.exclude
        removed = np.flatnonzero(broad) if chosen is None else np.unique(chosen)
        if not set(removed.tolist()) <= set(range(len(breadth))):
            raise ValueError(
                f"exclude is {chosen!r}, but {key!r} has components 0 to {len(breadth) - 1}."
            )
        ica.exclude = removed.astype(int).tolist()
        self.icas_[key], self.breadth_[key] = ica, breadth
        if chosen is None and not self.whole_components:
            weights = np.where(broad, mixing.mean(axis=0), np.median(mixing, axis=0)) @ unmixing
            # What these miss of a signal that is the same everywhere, the plain mean takes.
            weights += (1 - weights.sum()) / len(weights)
            return weights[None], np.ones((len(members), 1))
        patterns = np.tile(mixing[:, ica.exclude].mean(axis=0), (len(members), 1))
        patterns[members] = mixing[:, ica.exclude]
        return unmixing[ica.exclude], patterns

    def describe(self) -> str:
        broad = f"with a spatial breadth of at least {self.threshold}"
        if self.exclude is None and not self.whole_components:
            return (
                "The signals were re-referenced to the part of their independent components that "
                f"was common to the channels: the mean weight of those {broad}, and the median "
                "weight of the others (after Parish et al., 2023)."
            )
        return (
            "The signals were re-referenced by removing the independent components "
            f"{broad if self.exclude is None else self.exclude} (Parish et al., 2023)."
        )


@fill_doc
class SSDFilter(_ComponentReference):
    """Keep the spatial components in which a rhythm stands out most.

    The components come from `mne.decoding.SSD`, and are projected back to the channels, unfiltered
    in time. If MNE's patterns would make the signal larger, least-squares ones replace them.
    Channels that were not decomposed, being bad or near the stimulation, are left as
    recorded. There is one decomposition for each stimulated site, or one named ``"all"`` if there
    is no stimulation. This suits oscillations, not evoked responses.

    Parameters
    ----------
    band : tuple of float
        The rhythm's band in Hz.
    flank : float
        How far beyond each end of the band to measure the noise, in Hz.
    n_components : int
        How many components to keep.
    %(n_neighbors)s
    %(common_parameters)s

    Attributes
    ----------
    ssds_ : dict
        Each site's `mne.decoding.SSD`.
    %(ch_names_)s

    See Also
    --------
    mne.decoding.SSD : The decomposition.
    compute_spectra : Shows which rhythms there are.

    Notes
    -----
    The filters W maximise the power in the band over that in its flanks. With A their patterns, the
    channels X become A W X.

    References
    ----------
    %(parish2023)s

    Examples
    --------
    >>> from mne_carla import SSDFilter
    %(example_epochs)s
    >>> clean = SSDFilter(band=(8, 12), verbose="error").fit_transform(epochs)
    >>> clean.get_data().shape
    (12, 30, 376)
    """

    removes_common = False

    def __init__(
        self,
        *,
        band: Window = (8.0, 12.0),
        flank: float = 2.0,
        n_components: int = 3,
        n_neighbors: int = N_NEIGHBORS,
        picks: Any = None,
        contacts: pd.DataFrame | None = None,
        verbose: Verbose = None,
    ) -> None:
        super().__init__(n_neighbors=n_neighbors, picks=picks, contacts=contacts, verbose=verbose)
        self.band = band
        self.flank = flank
        self.n_components = n_components

    def check_params(self) -> None:
        super().check_params()
        check_number("flank", self.flank, 0, check_interval("band", self.band)[0])
        check_int("n_components", self.n_components, 1)

    def learn(self, inst: Instance) -> None:
        high = self.band[1]
        check_number("band's upper end plus flank", high + self.flank, 0, inst.info["sfreq"] / 2)
        self.ssds_: dict[str, Any] = {}
        super().learn(inst)

    def _decompose(self, key: str, trials: list[Array], members: Array, sfreq: float) -> Any:
        from mne.decoding import SSD

        low, high = self.band
        # An IIR filter also fits epochs that are shorter than MNE's default FIR filter.
        band = {"l_freq": low, "h_freq": high, "method": "iir"}
        flanked = band | {"l_freq": low - self.flank, "h_freq": high + self.flank}
        alike = len({trial.shape for trial in trials}) == 1
        data = np.array(trials) if alike else np.hstack(trials)[None]
        with mne.use_log_level("error"):
            info = self._members_info(members, sfreq)
            n_fft = min(int(sfreq), data.shape[-1])
            ssd = self.ssds_[key] = SSD(info, band, flanked, n_fft=n_fft).fit(data)
        if self.n_components > len(ssd.filters_):
            raise ValueError(
                f"n_components is {self.n_components}, but {key!r} has only {len(ssd.filters_)}."
            )
        filters = ssd.filters_[: self.n_components]
        kept = ssd.patterns_[: self.n_components].T @ filters
        # The patterns suit the band alone. Where they would amplify the rest, fit new ones to all.
        calm = np.hstack([calm_part(trial, np.ones(len(trial), dtype=bool)) for trial in trials])
        if np.linalg.norm(kept @ calm) > np.linalg.norm(calm):
            kept = calm @ np.linalg.pinv(filters @ calm) @ filters
        return np.eye(len(kept)) - kept, np.eye(len(members))[:, members]

    def describe(self) -> str:
        return (
            f"The signals were re-referenced by keeping the {self.n_components} strongest "
            f"spatio-spectral components for {self.band[0]:g}–{self.band[1]:g} Hz, against flanks "
            f"of {self.flank:g} Hz (Parish et al., 2023)."
        )
