"""Say where each channel lies from the stimulated contacts."""

from collections.abc import Sequence
from dataclasses import replace

import mne
import numpy as np
import pandas as pd

from mne_carla._typing import Array
from mne_carla.core.contacts import REGIONS_APART, Layout
from mne_carla.core.sites import positions_of, recorded_layout
from mne_carla.responses._rows import ResponseRow


class Anatomy:
    """The places of some channels: from a table of contacts, or else from their montage."""

    def __init__(self, info: mne.Info, contacts: pd.DataFrame | None) -> None:
        listed = [] if contacts is None else list(contacts.reset_index()["name"])
        self._table, self._members = Layout(listed, contacts), recorded_layout(info).members
        located = any(self._table.value(name, "x") is not None for name in listed)
        # The two may be in different spaces, so they are never mixed.
        self._montage = None if located else positions_of(info)

    def position(self, names: Sequence[str]) -> Array:
        """Give the middle of a channel, or of a site's contacts; NaN unless all are located."""
        whole, parts = self._spellings(names)
        if self._montage is None:
            return self._table.middle(parts, whole[0] if len(whole) == 1 else "")
        for spelled in (whole, parts):
            points = np.array([self._montage.get(name, [np.nan] * 3) for name in spelled])
            if len(points) and np.isfinite(points).all():
                return points.mean(axis=0)
        return np.full(3, np.nan)

    def describe(self, names: Sequence[str], column: str) -> str | None:
        """Give the tissue or the label of the same; several if the contacts differ in it."""
        for spelled in self._spellings(names)[::-1]:
            values = {self._table.value(name, column) for name in spelled}
            if column == "tissue" and None in values:  # or half of a border would pass for white
                continue
            if values := values - {None}:
                return REGIONS_APART.join(
                    sorted({p for v in values for p in str(v).split(REGIONS_APART)})
                )
        return None

    def in_seizure_zone(self, names: Sequence[str]) -> bool | None:
        """Tell whether any of the same is in the seizure onset zone; None if that is unknown."""
        for spelled in self._spellings(names)[::-1]:
            marks = [self._table.value(name, "seizure_zone") for name in spelled]
            if any(marks) or (marks and None not in marks):
                return any(marks)
        return None

    def locate(self, rows: Sequence[ResponseRow], stimulated: Sequence[str]) -> list[ResponseRow]:
        """Fill in each channel's distance from the site, and what is known of both ends."""
        origin = self.position(stimulated)
        rows = [replace(row, stim_contacts=",".join(stimulated) or None) for row in rows]
        if np.isnan(origin).any() and not self._table.ch_names:
            return list(rows)
        tissue, label = (self.describe(stimulated, column) for column in ("tissue", "label"))
        in_zone = self.in_seizure_zone(stimulated)
        return [
            replace(
                row,
                distance=float(np.linalg.norm(self.position([row.channel]) - origin)),
                tissue=self.describe([row.channel], "tissue"),
                label=self.describe([row.channel], "label"),
                stim_tissue=tissue,
                stim_label=label,
                seizure_zone=self.in_seizure_zone([row.channel]),
                stim_seizure_zone=in_zone,
            )
            for row in rows
        ]

    def _spellings(self, names: Sequence[str]) -> tuple[Sequence[str], Sequence[str]]:
        """Give contacts as the bipolar channel that they form, if any, and one by one."""
        parts = [part for name in names for part in self._members.get(name, (name,))]
        pairs = ["-".join(order) for order in (parts, parts[::-1])] if len(names) == 2 else []
        return [name for name in pairs if name in self._members][:1] or names, parts
