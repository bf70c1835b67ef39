"""One site, read and screened once for the fit, the checks and the figures."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import mne
import pandas as pd

from mne_carla._logging import quiet
from mne_carla._typing import Window
from mne_carla.core.analysis import SiteAnalysis
from mne_carla.core.site_data import SiteData, iter_sites
from mne_carla.reference.engine._state import SiteRules


@dataclass(frozen=True, eq=False)
class PreparedSite:
    """The Epochs of one site as a reference sees them. That reference's ``fit`` accepts this."""

    epochs: mne.BaseEpochs
    picks: Any
    contacts: pd.DataFrame | None
    rules: SiteRules
    marked: bool = False  # as `load_site` has it

    @property
    def window(self) -> Window:
        """The response period: the reference's own, or else the usual one."""
        return self.rules.window or (0.01, min(0.3, self.epochs.tmax))

    @cached_property
    def _screened(self) -> SiteData:
        (site,) = iter_sites(
            self.epochs,
            picks=self.picks,
            by=self.rules.by,
            contacts=self.contacts,
            n_neighbors=self.rules.n_neighbors,
            window=self.window,
            marked=self.marked,
        )
        return site

    @cached_property
    def analysis(self) -> SiteAnalysis:
        """The site, for the reference to choose from."""
        return SiteAnalysis(self._screened.with_line_freq(self.rules.line_freq), self.window)

    @cached_property
    def checked(self) -> SiteAnalysis:
        """The same for the checks, which take out the mains even if the reference does not.

        A reference that tests for contamination itself must not be contradicted, though.
        """
        if self.rules.line_freq is not None or self.rules.min_rms is not None:
            return self.analysis
        return SiteAnalysis(self._screened.with_line_freq("auto"), self.window)


def prepare_site(reference: Any, epochs: mne.BaseEpochs, by: Any = None) -> PreparedSite:
    """Load the Epochs of one site, in place, for a reference that is fitted or not.

    ``by`` defines the site if the reference does not.
    """
    with quiet():
        epochs.load_data()
    rules = replace(reference.site_rules, by=reference.site_rules.by or by)
    return PreparedSite(epochs, reference.picks, reference.contacts, rules)


def screen_clean(
    reference: Any, clean: mne.BaseEpochs, picks: list[str], line_freq: float | None, by: Any
) -> SiteData:
    """Screen a site's re-referenced Epochs by the rules of their reference."""
    rules = replace(reference.site_rules, line_freq=line_freq, by=by)
    return PreparedSite(clean, picks, reference.contacts, rules, marked=True).analysis.data
