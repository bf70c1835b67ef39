"""Store the epochs and averages without the stimulus artefact and the mains."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from mne_carla._notices import Notice
from mne_carla.core.columns import Column, Columns
from mne_carla.measures._base import Basis, Measure, Result

if TYPE_CHECKING:
    from mne_carla.measures._site import ReferencedSite

_SITES: Columns = {
    "artefact_start": Column("float64", "From when the stored epochs are bridged.", "s"),
    "artefact_stop": Column("float64", "Until when; n/a if no artefact stood out.", "s"),
    "removed_mains": Column("float64", "The mains frequency that was taken out of them.", "Hz"),
}


@dataclass(frozen=True)
class CleanEpochs(Measure):
    """What `remove_artefact` took out of each site. The other measures clean for themselves."""

    name = "remove_artefact"
    title = "ArtefactRemoval"
    help = "store the epochs and averages without the stimulus artefact and the mains"
    tables = {"sites": _SITES}

    def compute(self, site: ReferencedSite) -> Result:
        row = site.without_artefact.metadata[list(_SITES)].iloc[0]
        notices = [Notice("nothing_bridged")] if row.isna()["artefact_stop"] else []
        return Result({"sites": [row.to_dict()]}, notices)

    def methods(self, basis: Basis) -> list[str]:
        from mne_carla.measures.artefact._compute import describe_removal

        found = describe_removal(basis.sites)
        return [f"In the stored epochs, {text[0].lower()}{text[1:]}" for text in found]
