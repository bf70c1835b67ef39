"""One site under one reference, as every measure gets it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import mne
import pandas as pd

from mne_carla._logging import quiet
from mne_carla._typing import Array
from mne_carla.core.analysis import SiteAnalysis, SiteRules, analyse_site
from mne_carla.core.conditions import site_title
from mne_carla.core.defaults import usual_window
from mne_carla.core.screening import Screening
from mne_carla.core.site_data import SiteData
from mne_carla.core.sites import pick_names, recorded_layout, split_sites
from mne_carla.core.verdict import Verdict, usual_verdict
from mne_carla.measures.artefact._compute import remove_artefact
from mne_carla.measures.contamination._compute import ContaminationResult, describe
from mne_carla.measures.r2._compute import R2Result, site_r2
from mne_carla.reference._auto import keeps_signals
from mne_carla.reference._base import BaseReference
from mne_carla.reference._common import CommonReference
from mne_carla.reference._grouped import site_averages
from mne_carla.reference._registry import fitted_on
from mne_carla.reference._results import SiteResult, averages_of


@dataclass(frozen=True, eq=False)
class ReferencedSite:
    """A site before and after its fitted reference.

    ``analysis`` is of the signals as recorded, and ``after`` of the ``clean`` Epochs. What measures
    need is computed when it is first asked for. ``min_rms`` is the smallest shared signal that
    counts as contamination.
    """

    reference: BaseReference
    analysis: SiteAnalysis
    clean: mne.BaseEpochs
    after: SiteData
    rules: SiteRules
    contacts: pd.DataFrame | None
    min_rms: float

    @classmethod
    def of(
        cls,
        reference: BaseReference,
        epochs: mne.BaseEpochs,
        contacts: pd.DataFrame | None,
        min_rms: float,
        by: Any = None,
    ) -> Self:
        """Load one site's Epochs in place, and screen them once for a reference, fitted or not.

        ``by`` defines the site if the reference does not.
        """
        with quiet():
            epochs.load_data()
        rules = replace(reference.site_rules, by=reference.site_rules.by or by)
        picks = pick_names(epochs.info, reference.picks)
        layout = recorded_layout(epochs.info, reference.contacts, picks)
        (site,) = split_sites(epochs, layout, rules.by)
        with Screening.of(epochs).shared(epochs) as screening:
            fitted = fitted_on(reference, epochs)
            # The checks take out the mains even if the reference does not. A reference that tests
            # for contamination itself must not be contradicted, though.
            checks = rules
            if not rules.line_freq and rules.min_rms is None:
                checks = replace(rules, line_freq="auto")
            analysis = analyse_site(epochs, site, picks, layout, checks, screening)
            screening.tell()
            analysis.data.require(2, "judging a reference")
            if any(site.name not in part.results_ for part in site_averages(fitted).values()):
                raise fitted.state_.unseen(type(fitted).__name__, site.name)
            clean = fitted.transform(epochs)
        outputs = list(fitted.state_.outputs.values())
        after = load_clean(clean, outputs, analysis.data.line_freq, rules, reference.contacts)
        after.require(2, "judging a reference")
        return cls(fitted, analysis, clean, after, rules, contacts, min_rms)

    @property
    def before(self) -> SiteData:
        """The trials and usable channels as recorded."""
        return self.analysis.data

    @property
    def title(self) -> str:
        """The site's name for a reader."""
        return site_title(self.before.name, self.before.site.condition)

    @cached_property
    def choices(self) -> dict[str, SiteResult]:
        """What the reference chose: under an empty label, or for each group, or nothing."""
        parts = site_averages(self.reference)
        return {
            f"{label} {box}".strip(): result
            for label, part in parts.items()
            for box, result in averages_of(part.results_[self.before.name]).items()
        }

    @cached_property
    def averages(self) -> dict[str, SiteResult]:
        """Those of the choices by which something was subtracted."""
        return {label: choice for label, choice in self.choices.items() if choice.channels}

    @cached_property
    def used(self) -> list[str] | None:
        """The channels of the reference; None if it is not a set of channels."""
        if self.choices:
            return [name for choice in self.choices.values() for name in choice.channels] or None
        if not isinstance(self.reference, CommonReference):
            return None
        members = getattr(self.reference, "channels_", self.before.ch_names)
        return [name for name in self.before.ch_names if name in members]

    @cached_property
    def tested(self) -> SiteData:
        """``after``, with the neighbours and the window that the public functions default to."""
        data, rules = self.after, SiteRules(self.rules.by, usual_window(self.clean.tmax))
        if (self.rules.n_neighbors, self.analysis.window) == (rules.n_neighbors, rules.window):
            return data
        return load_clean(self.clean, data.described, data.line_freq, rules, self.contacts)

    @cached_property
    def without_artefact(self) -> mne.BaseEpochs:
        """The clean Epochs without the stimulus artefact and the mains."""
        with Screening(rereferenced=True).shared(self.clean):
            return remove_artefact(self.clean, line_freq=self.after.line_freq, verbose="error")

    @cached_property
    def means(self) -> tuple[Array, Array]:
        """The candidates' mean responses, before and after."""
        return self.before.mean(), self.after.mean()

    @cached_property
    def r2(self) -> dict[str, R2Result]:
        """The R² between those, before and after, under the titles of their figures."""
        after = "Left as it is" if keeps_signals(self.reference) else "Re-referenced"
        stages = zip(("As recorded", after), (self.before, self.after), self.means)
        return {title: site_r2(site, self.analysis.window, means) for title, site, means in stages}

    @property
    def verdict(self) -> Verdict:
        """The test of the hardware reference. A reference that makes it too sets the floor."""
        return usual_verdict(self.analysis, self.rules.min_rms or self.min_rms)

    @cached_property
    def contamination(self) -> ContaminationResult:
        """The same, as `check_contamination` gives it."""
        return describe(self.analysis.data, self.verdict)


def load_clean(
    clean: mne.BaseEpochs,
    picks: list[str],
    line_freq: float | None,
    rules: SiteRules,
    contacts: pd.DataFrame | None,
) -> SiteData:
    """Load one site's re-referenced Epochs, whose metadata tells what the screening found."""
    layout, screening = recorded_layout(clean.info, contacts, picks), Screening(rereferenced=True)
    (site,) = split_sites(clean, layout, rules.by)
    rules = replace(rules, line_freq=line_freq)
    return analyse_site(clean, site, pick_names(clean.info, picks), layout, rules, screening).data
