"""Store the epochs and averages without the stimulus artefact and the mains."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from mne_carla.core.columns import Column, Columns
from mne_carla.measures._base import Measure, Result

if TYPE_CHECKING:
    import pandas as pd

    from mne_carla.quality._referenced import ReferencedSite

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
        doubt = "no artefact stands out, so nothing was bridged."
        return Result({"sites": [row.to_dict()]}, [doubt] if row.isna()["artefact_stop"] else [])

    def methods(self, sites: pd.DataFrame) -> list[str]:
        from mne_carla.responses._clean_epochs import describe_removal

        found = describe_removal(sites)
        return [f"In the stored epochs, {text[0].lower()}{text[1:]}" for text in found[:1]] + found[
            1:
        ]
