"""The consensus of the channels that agree, and the choice between it and CARLA at each site."""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mne_carla._checks import check_int, check_number, draw_seed
from mne_carla._docs import fill_doc
from mne_carla._notices import Notice, tell_channels
from mne_carla._typing import Verbose, Window
from mne_carla.algorithms.referencing.agreement import MIN_TRIALS
from mne_carla.algorithms.referencing.carla import RANKINGS, score_channels
from mne_carla.algorithms.referencing.consensus import Consensus
from mne_carla.core.analysis import SiteAnalysis, SiteRules
from mne_carla.core.defaults import N_NEIGHBORS, RESPONSE_WINDOW
from mne_carla.core.names import bipolar_contacts, is_bipolar, natural_key
from mne_carla.core.screening import exclusions, site_flags
from mne_carla.core.verdict import SMALLEST_GROUP, Lack, usual_verdict
from mne_carla.reference._base import BaseReference
from mne_carla.reference._carla import CARLA, CARLAResult, check_size, search
from mne_carla.reference._common import AsRecorded, unchanged
from mne_carla.reference._per_site import SiteAverage
from mne_carla.reference._results import HeadboxResult, SiteResult
from mne_carla.reference.engine._containers import Instance
from mne_carla.reference.engine._operators import Operator, by_group
from mne_carla.reference.engine._state import Context

_MAX_RIVAL_SHARE = 0.75  # of the chosen group's support
# How far CARLA's average departs from the consensus, in a typical mean's noise energy. The first
# adds about 7 % to the error.
_MAX_DEPARTURE = 0.15
_WARNING_DEPARTURE = 4.0
_BIPOLAR = "The channels are bipolar already, so they share no hardware reference to remove."


@fill_doc
@dataclass(frozen=True, kw_only=True, eq=False)
class ConsensusResult(SiteResult):
    """The consensus at one site: its channels, and how clearly they won.

    ``scores`` are distances from the group's mean. A member must also match the group's amplitude,
    so ``channels`` need not be the start of ``order``.

    Attributes
    ----------
    %(site_fields)s
    rival : float
        The support of the best other group, as a share of the chosen group's.

    See Also
    --------
    ConsensusAverage : Makes it.

    Examples
    --------
    >>> from mne_carla import ConsensusAverage
    %(example_epochs)s
    >>> result = ConsensusAverage(verbose=False).fit(epochs).results_["A1-A2"]
    >>> result.rival < 0.75
    True
    """

    rival: float


@fill_doc
class ConsensusAverage(SiteAverage):
    """Average the largest group of channels whose responses agree within noise, for each site.

    If the hardware reference responds, contacts near it look flat, and plain CARLA mistakes them
    for the quiet ones. CARLA's median form fails when most channels respond. This method handles
    both cases. It is this package's own and unpublished, and was tested on recorded and simulated
    responses added to three real recordings.

    The channels are compared without the mains, the stimulus artefact and interictal spikes. It
    needs at least three trials a site, and cannot work when responders that are identical within
    noise outnumber the quiet channels.

    Parameters
    ----------
    %(window)s
    %(line_freq)s
    %(n_neighbors)s
    %(fit_gain)s
    %(picks)s
    %(by)s
    %(contacts)s
    %(n_jobs)s
    %(verbose)s

    Attributes
    ----------
    results_ : dict of ConsensusResult
        The result of each site.
    %(ch_names_)s

    See Also
    --------
    CARLA : The published method.
    check_contamination : Tests whether this group's mean responds.
    ConsensusResult : What was chosen at a site.

    Notes
    -----
    The distance between two channels is the mean covariance between different trials of their
    difference. It is zero on average if their responses are equal, whatever the hardware reference
    adds to both. The reference is the mean of the largest group whose distances are within noise.
    The manual's page on the consensus gives each step.

    References
    ----------
    %(huang2025)s

    Examples
    --------
    >>> from mne_carla import ConsensusAverage
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, truth = simulate_ccep(n_channels=30, sfreq=250, amplitude=300e-6)
    >>> reference = ConsensusAverage(verbose=False).fit(epochs)
    >>> set(reference.results_["A1-A2"].channels) & set(truth["A1-A2"].responsive)
    set()
    >>> clean = reference.transform(epochs)
    """

    result_types = (ConsensusResult,)

    def describe(self) -> str:
        return (
            "The signals were re-referenced to the mean of the largest group of channels whose "
            "responses agreed within noise at each stimulation site (the consensus average of "
            f"mne-carla, which is unpublished). {self._how_measured('compared', clean=True)}"
        )

    def choose(self, site: SiteAnalysis) -> ConsensusResult:
        site = site.unclipped
        if (n_trials := site.data.n_trials) < MIN_TRIALS or site.consensus is None:
            raise ValueError(
                f"The consensus needs at least {MIN_TRIALS} trials to tell response from noise, "
                f'and site {site.data.name!r} has {n_trials}. Drop the site, or use "auto".'
            )
        return _consensus_result(site, site.consensus)


def _consensus_warnings(found: Consensus) -> tuple[str, ...]:
    """Say why a group may not be that of the quiet channels."""
    warnings = []
    if found.rival > _MAX_RIVAL_SHARE:
        warnings.append(Notice("consensus_has_rival").clause())
    if found.members.sum() < np.clip(len(found.members) / 4, 3, SMALLEST_GROUP):
        warnings.append(Notice("consensus_small").clause())
    return tuple(warnings)


def _consensus_result(site: SiteAnalysis, found: Consensus) -> ConsensusResult:
    """Describe a site's consensus."""
    order = np.argsort(found.distances, kind="stable")
    return ConsensusResult.of(
        site,
        [site.ch_names[i] for i in order if found.members[i]],
        found.distances,
        rival=found.rival,
        artefact=site.cleaning.artefact,
        warnings=_consensus_warnings(found),
    )


@fill_doc
class AutoReference(SiteAverage):
    """Use CARLA where the hardware reference is neutral, and the consensus where it responds.

    Its name for `make_reference` is ``"auto"``. Each site is put to the test of
    `check_contamination`, and its result says in ``method`` and ``reason`` what was used and why.
    With too few trials for the test it takes the consensus, which suits either case. It takes
    CARLA on one lead, on a few contacts, or where hardly any agree, since the largest group there
    may be one of responders. CARLA runs with ``clean=True`` and ``rank_by="abs_covariance"``, and
    gives way to the consensus if its average differs from the quiet group's by more than noise.

    If ``contacts`` names headboxes, and they differ in their reference or gain at a site, each gets
    an average of its own there. ``channels`` then has those of all, and ``reason`` says so.

    Channels that are bipolar already, as names such as ``A1-A2`` tell, are left as they are. The
    ``method`` is then ``"none"``, and the result has no ``channels`` and no scores.

    Parameters
    ----------
    %(window)s
    %(min_rms)s
    %(line_freq)s
    %(n_boot)s
    %(n_neighbors)s
    %(fit_gain)s
    %(picks)s
    %(by)s
    %(contacts)s
    %(random_state)s
    %(n_jobs)s
    %(verbose)s

    Attributes
    ----------
    results_ : dict
        The `CARLAResult` or `ConsensusResult` of each site, or a `SiteResult` for ``"none"``.
    %(ch_names_)s

    See Also
    --------
    CARLA : One of the two methods.
    ConsensusAverage : The other.

    References
    ----------
    %(huang2024)s
    %(huang2025)s

    Examples
    --------
    >>> from mne_carla import AutoReference
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, _ = simulate_ccep(n_channels=30, sfreq=250, global_amplitude=300e-6)
    >>> AutoReference(verbose=False).fit(epochs).results_["A1-A2"].method
    'consensus'
    """

    result_types = (CARLAResult, ConsensusResult, HeadboxResult)

    def __init__(
        self,
        *,
        window: Window = RESPONSE_WINDOW,
        min_rms: float = 0.0,
        line_freq: float | str | None = "auto",
        n_boot: int = 100,
        n_neighbors: int = N_NEIGHBORS,
        fit_gain: bool = False,
        picks: Any = None,
        by: Any = None,
        contacts: pd.DataFrame | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.window = window
        self.min_rms = min_rms
        self.line_freq = line_freq
        self.n_boot = n_boot
        self.n_neighbors = n_neighbors
        self.fit_gain = fit_gain
        self.picks = picks
        self.by = by
        self.contacts = contacts
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def check_params(self) -> None:
        super().check_params()
        check_number("min_rms", self.min_rms, 0, closed=True)
        check_int("n_boot", self.n_boot, 2)
        draw_seed(deepcopy(self.random_state))

    def learn(self, inst: Any) -> None:
        check_size(self.state_)

    def _fit(self, inst: Instance) -> None:
        if not is_bipolar(self.ch_names_):
            super()._fit(inst)
            return
        good = [name for name in self.ch_names_ if name not in self.state_.bads]
        if single := [name for name in good if not bipolar_contacts(name)]:
            tell_channels("some_not_bipolar", single)
        self.results_ = {site: self._left_as_recorded(site) for site in self.state_.stimulated}

    def _left_as_recorded(self, site: str) -> SiteResult:
        state = self.state_
        names, stimulated = self.ch_names_, state.stimulated[site]
        flags = site_flags(names, state.layout, stimulated, self.n_neighbors, state.bads)
        excluded = exclusions(names, flags[None])
        order = sorted(set(names) - set(excluded), key=natural_key)
        return SiteResult(
            site=site,
            channels=[],
            order=order,
            scores=np.full(len(order), np.nan),
            excluded=excluded,
            n_trials=0,
            line_freq=None,
            method="none",
            reason=_BIPOLAR,
        )

    def make_operator(self, context: Context) -> Operator:
        # The results decide, not the names, so that a saved fit does what it did when it was made.
        if keeps_signals(self):
            return unchanged
        if not isinstance(result := self._result(context), HeadboxResult):
            return super().make_operator(context)
        parts, gains = [], self._gains(context)
        members = context.usable & self._members(context)
        for names in result.headboxes.values():
            rows = np.isin(self.ch_names_, names)
            if members[rows].any():
                parts.append((rows, self._subtraction(members[rows], gains[rows])))
            else:
                context.warn_unreferenced(rows)
        return by_group(parts)

    @property
    def site_rules(self) -> SiteRules:
        return replace(super().site_rules, min_rms=self.min_rms)

    def describe(self) -> str:
        return (
            "The signals were re-referenced to the mean of channels chosen for each stimulation "
            "site: by CARLA (Huang et al., 2024) where the hardware reference was neutral, and as "
            "the largest group whose responses agreed within noise (the consensus average of "
            "mne-carla, which is unpublished) where it responded. "
            f"{self._how_measured('compared', clean=True)} CARLA ranked the channels by their "
            f"{RANKINGS['abs_covariance']}, and stopped at the first maximum of ζ ({self.n_boot} "
            "bootstrap resamples)."
        )

    def choose(self, site: SiteAnalysis) -> SiteResult:
        site = site.unclipped
        result = self._choose_apart(site) if site.parts else self._choose_within(site)
        return replace(
            result, warnings=(*result.warnings, *map(Notice.clause, site.headbox_doubts))
        )

    def _choose_apart(self, site: SiteAnalysis) -> SiteResult:
        """Choose on each set of headboxes that has a reference of its own."""
        parts = {label: self._choose_within(part) for label, part in site.parts.items()}
        # The scores are of what each headbox's own average leaves.
        signals = site.signals.copy()
        for part in parts.values():
            used = site.good & np.isin(site.ch_names, part.channels)
            means = np.einsum("kc,kct->kt", used / used.sum(axis=1, keepdims=True).clip(1), signals)
            signals[:, np.isin(site.ch_names, part.order)] -= means[:, None]
        reasons = " ".join(f"Headbox {label}: {part.reason}" for label, part in parts.items())
        return HeadboxResult.of(
            site,
            [name for part in parts.values() for name in part.channels],
            score_channels(signals * site.good[..., None], site.good),
            headboxes=site.headboxes,
            artefact=site.cleaning.artefact,
            warnings=tuple(
                dict.fromkeys(text for part in parts.values() for text in part.warnings)
            ),
            method=max(str(part.method) for part in parts.values()),  # the consensus, if any has it
            reason=f"The headboxes differ in reference or gain, so each gets an average. {reasons}",
        )

    def _choose_within(self, site: SiteAnalysis) -> SiteResult:
        """Choose among channels that share a hardware reference."""
        verdict, group = usual_verdict(site, self.min_rms), site.consensus
        reason = verdict.finding
        if group is None or verdict.lack is Lack.PLACES or group.members.sum() < SMALLEST_GROUP:
            result, departure = self._run_carla(site)
            if verdict.lack in (Lack.TRIALS, Lack.TIMING):
                reason += " No consensus stands out."
            if verdict.contaminated is None and departure > _WARNING_DEPARTURE:
                warning = Notice("references_at_odds").clause()
                result = replace(result, warnings=(*result.warnings, warning))
            return replace(result, method="carla", reason=reason)
        if verdict.contaminated is None:
            reason += " The consensus suits either case."
        elif verdict.contaminated is False:
            result, departure = self._run_carla(site)
            if departure < _MAX_DEPARTURE:
                warnings = (*result.warnings, *_consensus_warnings(group))
                return replace(result, method="carla", reason=reason, warnings=warnings)
            reason += " But CARLA's average differed from that of the quiet channels."
        return replace(_consensus_result(site, group), method="consensus", reason=reason)

    def _run_carla(self, site: SiteAnalysis) -> tuple[CARLAResult, float]:
        """Give CARLA's choice, and how far its average departs from that of any consensus."""
        carla = CARLA(clean=True, rank_by="abs_covariance", n_boot=self.n_boot)
        result = search(carla, site, self.state_.seed)
        chosen = np.isin(site.ch_names, result.channels)
        return result, 0.0 if site.consensus is None else site.consensus.departure(chosen)


def keeps_signals(reference: BaseReference) -> bool:
    """Tell whether a fitted reference is ``none``, or is ``auto`` and has chosen that."""
    if isinstance(reference, AutoReference):
        return all(result.method == "none" for result in reference.results_.values())
    return isinstance(reference, AsRecorded)
