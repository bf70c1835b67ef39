"""What every reference shares: input handling, exclusions, and applying itself safely."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, ClassVar, Self

import mne
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from mne_carla._checks import check_int, time_slice
from mne_carla._logging import listing, log_level, quiet, warn
from mne_carla._typing import Array, Verbose, Window
from mne_carla.reference._containers import (
    Instance,
    as_instance,
    empty_like,
    read_block,
    write_block,
)
from mne_carla.reference._pieces import Piece, find_pieces, iter_blocks
from mne_carla.sites import (
    Site,
    TooFewChannelsError,
    find_pulses,
    group_trials,
    pick_names,
    recorded_layout,
    split_sites,
)

# Re-references an array (len(ch_names_), n_times) in place, and cannot fail.
Operator = Callable[[Array], None]
Plan = list[tuple[Piece, Operator]]

SWITCH = "EDGE reference switch"  # MNE's filters do not cross annotations that start with "edge"


def mark_bad(inst: Instance, names: Iterable[str]) -> None:
    """Add channels to ``info["bads"]``."""
    inst.info["bads"] = list(dict.fromkeys([*inst.info["bads"], *names]))


class BaseReference(TransformerMixin, BaseEstimator):
    """Base of all references.

    A subclass stores its parameters in ``__init__``, checks them in ``_check_params``, learns in
    ``_fit``, and builds in ``_operator`` the function that re-references one trial.
    """

    picks: Any
    contacts: pd.DataFrame | None
    verbose: Verbose
    n_neighbors: int = 0

    _linear: ClassVar[bool] = True

    def _check_params(self) -> None:
        """Check what can be checked without data."""
        check_int("n_neighbors", self.n_neighbors, 0)

    def _fit(self, inst: Instance) -> None:
        """Learn from the data."""

    def _operator(self, site: Site | None, usable: Array) -> Operator:
        """Build the operator that draws only on ``usable``, a mask over ``ch_names_``."""
        raise NotImplementedError

    def _outputs(self) -> dict[str, str]:
        """Map the picked channels whose rows are kept to their new names."""
        return {name: name for name in self.ch_names_}

    def _relabel(self, out: Instance, info: mne.Info, dead: set[str]) -> None:
        """Update the output's ``info``, given the input's and the channels never intact in it."""

    def _site_rules(self) -> tuple[Any, Window | None]:
        """Give the columns that sites are split by, and the window on which flatness is judged."""
        return None, None

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the reference.

        Parameters
        ----------
        X : Epochs | list of Epochs | Raw | Evoked
            The data, loaded or not. It is not changed.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted reference.
        """
        # Fitting a stand-in leaves this estimator as it was if anything fails.
        fitted = type(self)(**self.get_params(deep=False))
        with log_level(self.verbose):
            inst = as_instance(X)
            fitted._check_params()
            fitted._learn_channels(inst)
            fitted._fit(inst)
        self.__dict__.update(vars(fitted))
        return self

    def _learn_channels(self, inst: Instance) -> None:
        self.ch_names_ = pick_names(inst.info, self.picks)
        self._bads = list(inst.info["bads"])
        self._layout = recorded_layout(inst.info, self.contacts)
        by = self._site_rules()[0]
        sites = []
        if isinstance(inst, mne.BaseEpochs):
            sites = split_sites(inst, self._layout, by)
        elif isinstance(inst, mne.io.BaseRaw) and len(pulses := find_pulses(inst, self._layout)):
            sites = group_trials(pulses, self._layout, by)
        self._stimulated = {site.name: site.stimulated for site in sites}
        contacts = dict.fromkeys(name for site in sites for name in site.stimulated)
        if alike := [
            f"{name} ({other}?)" for name in contacts if (other := self._layout.lookalike(name))
        ]:
            warn(
                f"The stimulated contacts {listing(alike)} are not among the channels. If those "
                "were renamed, rename stim_contacts too, or they may enter the reference."
            )

    def transform(self, X: Any) -> Any:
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
        check_is_fitted(self)
        with log_level(self.verbose), quiet():
            inst = as_instance(X)
            self._rows(inst.info)
            if inst is not X:
                return self._apply(inst, inst)
            keep = self._kept_rows(inst.info)
            if len(keep) < len(inst.ch_names) and not isinstance(inst, mne.Evoked) and inst.preload:
                return self._apply(inst, empty_like(inst, keep))
            out = inst.copy() if isinstance(inst, mne.Evoked) else inst.copy().load_data()
            return self._apply(out, out)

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
        check_is_fitted(self)
        if not self._is_linear():
            raise ValueError(f"{self!r} is not linear, so it has no matrix.")
        if site is not None and site not in self._stimulated:
            raise self._unseen(site)
        group = None if site is None else Site(site, np.zeros(0), self._stimulated[site], ())
        matrix = np.eye(len(self.ch_names_))
        self._site_operator(group, ~np.isin(self.ch_names_, self._bads))(matrix)
        table = pd.DataFrame(matrix, index=self.ch_names_, columns=self.ch_names_)
        return table.loc[list(self._outputs())].rename(index=self._outputs())

    def _is_linear(self) -> bool:
        return self._linear

    def _unseen(self, site: str | None) -> ValueError:
        what = "The data names no site" if site is None else f"Site {site!r} was not seen in fit"
        return ValueError(
            f"{what}, and {type(self).__name__} was fitted on: {listing(self._stimulated)}. "
            "Fit it on data that includes the site, and name the site."
        )

    def _usable(self, site: Site | None, healthy: Array) -> Array:
        if site is None or not site.stimulated:
            return healthy
        near = self._layout.near_stimulation(site.stimulated, self.n_neighbors)
        return healthy & ~np.isin(self.ch_names_, list(near))

    def _site_operator(self, site: Site | None, healthy: Array) -> Operator:
        return self._operator(site, self._usable(site, healthy))

    def _require(self, site: Site | None, members: Array, minimum: int) -> None:
        if members.sum() < minimum:
            where = "" if site is None else f" in a trial of site {site.name!r}"
            raise TooFewChannelsError(
                f"{type(self).__name__} has {members.sum()} usable channels{where} and needs "
                f"{minimum}. The others are bad, flat, not finite, stimulated or within "
                "n_neighbors of a stimulated contact. Choose other channels, lower n_neighbors, "
                "or drop those trials."
            )

    def _warn_unreferenced(self, site: Site | None, left: Array) -> None:
        """Warn of the channels left as recorded, unless they are bad or near the stimulation."""
        channels = self._usable(site, left & ~np.isin(self.ch_names_, self._bads))
        if not channels.any():
            return
        where = "" if site is None else f" in trials of site {site.name!r}"
        warn(
            f"{listing(np.array(self.ch_names_)[channels])} are left as recorded{where}, since no "
            "other channel of their lead or group is usable. Do not compare them with the rest."
        )

    def _training_blocks(self, inst: Instance) -> Iterator[tuple[Site | None, Array, Array]]:
        """Yield the site, the usable mask and the picked signals of each piece of the data."""
        rows = self._rows(inst.info)
        for piece, block in iter_blocks(inst, self._layout, rows):
            yield piece.site, self._usable(piece.site, piece.healthy[rows]), block[rows]

    def _rows(self, info: mne.Info) -> Array:
        """Locate the channels of ``fit``, and require that none would be left behind."""
        missing = [name for name in self.ch_names_ if name not in info.ch_names]
        extra = [] if missing else sorted(set(pick_names(info, self.picks)) - set(self.ch_names_))
        if missing or extra:
            raise ValueError(
                f"The data {'lacks' if missing else 'has the new'} channels "
                f"{listing(missing or extra)}, compared with the data of fit. Fit again, or pick "
                "channels after re-referencing."
            )
        return np.array([info.ch_names.index(name) for name in self.ch_names_])

    def _kept_rows(self, info: mne.Info) -> Array:
        dropped = set(self.ch_names_) - set(self._outputs())
        return np.array([row for row, name in enumerate(info.ch_names) if name not in dropped])

    def _plan(self, inst: Instance) -> Plan:
        """Build every piece's operator. All errors arise here, before any data is changed."""
        rows = self._rows(inst.info)
        made: dict[Any, Operator] = {}
        plan = []
        for piece in find_pieces(inst, self._layout, rows, *self._site_rules()):
            if isinstance(inst, mne.Evoked):
                piece = replace(piece, site=self._site_of_evoked(piece.site))
            key = piece.site, piece.healthy.tobytes()
            if key not in made:
                made[key] = self._site_operator(piece.site, piece.healthy[rows])
            plan.append((piece, made[key]))
        return plan

    def _site_of_evoked(self, site: Any) -> Site:
        """Complete an Evoked's site from those of ``fit``, since it has no metadata."""
        seen = {name: contacts for name, contacts in self._stimulated.items() if contacts}
        if site.stimulated or not seen:
            return site
        if site.name in seen or len(self._stimulated) == 1:
            name = site.name if site.name in seen else next(iter(seen))
            return replace(site, name=name, stimulated=seen[name])
        warn(
            f"The comment {site.name!r} of the Evoked names none of the sites {listing(seen)}, so "
            "its stimulated contacts may enter the reference. Set it to the site's name."
        )
        return site

    def _blocks(self, inst: Instance, plan: Plan, *, copy: bool) -> Iterator[tuple[Any, Array]]:
        """Yield each chunk's place and its re-referenced data, with all of the input's rows."""
        rows = self._rows(inst.info)
        together = np.array_equal(rows, np.arange(rows[0], rows[0] + len(rows)))
        baseline = None if self._is_linear() else self._baseline(inst)
        for piece, operator in plan:
            for where in piece.chunks:
                block = read_block(inst, where)
                block = block.copy() if copy else block
                picked = block[rows[0] : rows[-1] + 1] if together else block[rows]
                with np.errstate(invalid="ignore"):
                    operator(picked)
                    if baseline is not None:
                        offset = picked[:, baseline].mean(axis=1, keepdims=True)
                        picked -= np.where(np.isfinite(offset), offset, 0.0)
                if not together:
                    block[rows] = picked
                yield where, block

    def _baseline(self, inst: Instance) -> slice | None:
        """Find the samples on which to restore a baseline correction that was made before."""
        if getattr(inst, "baseline", None) is None:
            return None
        samples = time_slice(inst.times, *inst.baseline)
        if samples.stop > samples.start:
            return samples
        warn(
            f"The baseline period was cropped away, so the output of {type(self).__name__} is "
            "not baseline-corrected. Re-reference before cropping."
        )
        return None

    def _apply(self, source: Instance, target: Instance) -> Instance:
        """Fill ``target``, which is ``source`` itself or has its kept channels."""
        plan = self._plan(source)
        info, keep = source.info.copy(), self._kept_rows(source.info)
        self._check_outputs(info)
        self._flag(target)
        for where, block in self._blocks(source, plan, copy=target is not source):
            write_block(target, where, block if target is source else block[keep])
        if isinstance(target, mne.io.BaseRaw):
            onsets = self._switches(plan) / target.info["sfreq"] + target.first_time
            if len(onsets):
                target.annotations.append(onsets, 0.0, SWITCH)
        self._finish(target, info, plan)
        return target

    def _check_outputs(self, info: mne.Info) -> None:
        new = {new for old, new in self._outputs().items() if new != old}
        if taken := new & set(info.ch_names):
            raise ValueError(f"Channels named {listing(sorted(taken))} exist already; drop them.")

    def _flag(self, inst: Instance) -> None:
        """Set ``custom_ref_applied``. MNE refuses here if an unapplied projector is in the way."""
        kinds = set(inst.get_channel_types(picks=list(self._outputs())))
        if kinds := kinds & {"seeg", "ecog", "dbs", "eeg"}:
            bads, inst.info["bads"] = inst.info["bads"], []
            try:
                inst.set_eeg_reference([], ch_type=sorted(kinds), verbose="error")
            finally:
                inst.info["bads"] = bads

    def _finish(self, out: Instance, info: mne.Info, plan: Plan) -> None:
        outputs = self._outputs()
        if dropped := [ch for ch in self.ch_names_ if ch not in outputs and ch in out.ch_names]:
            out.drop_channels(dropped)
        if renamed := {old: new for old, new in outputs.items() if old != new}:
            out.rename_channels(renamed)
        alive = np.any([piece.intact for piece, _ in plan], axis=0)
        self._relabel(out, info, {name for name, ok in zip(info.ch_names, alive) if not ok})

    def _switches(self, plan: Plan) -> Array:
        """Find the samples at which the operator of a Raw really changes."""
        outputs = []
        for _, operator in plan:
            outputs.append(np.random.default_rng(0).normal(size=(len(self.ch_names_), 16)))
            operator(outputs[-1])
        starts = [piece.chunks[0].start for piece, _ in plan[1:]]
        changed = [
            not np.allclose(a, b, rtol=0, atol=1e-12) for a, b in itertools.pairwise(outputs)
        ]
        return np.array(starts, dtype=int)[np.array(changed, dtype=bool)]
