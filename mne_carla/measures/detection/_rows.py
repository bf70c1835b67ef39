"""What is known of one channel's response to one site, and of where both lie."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla._checks import time_slice
from mne_carla._typing import Array
from mne_carla.core.contacts import REGIONS_APART, Layout
from mne_carla.core.packing import pack, shrink
from mne_carla.core.site_data import SiteData
from mne_carla.core.sites import positions_of, recorded_layout
from mne_carla.measures._trials import Trials
from mne_carla.measures.detection._columns import ResponseRow

_START = -0.04  # s
_POINTS = 128  # keeps a report of 100 sites and 200 channels under 40 MB

DECAY = "only a decay of the artefact"
TOO_FAST = "pulses too fast"
TOO_SMALL = "below the smallest amplitude"


def small_traces(tested: Trials, site: SiteData, recorded: SiteData) -> dict[str, Any] | None:
    """Shrink what a reviewer looks at. A bipolar channel is set against its first contact.

    Each channel has four traces: its mean as recorded and re-referenced, the mean of its odd trials
    less that of its even ones, and the trials' standard deviation. ``odd`` is the share of the odd
    trials. They are packed in microvolts. ``times`` is the first and the last time, and
    ``artefact`` what is bridged.
    """
    if not site.ch_names:
        return None
    # A clipped channel was not tested, but a reader will want to see it.
    trials = tested if tested.site.ch_names == site.ch_names else Trials(site, tested.window)
    names, members = trials.site.ch_names, Layout(trials.site.all_names).members
    index = {name: row for row, name in enumerate(recorded.all_names)}
    rows = np.array([index.get(name, index.get(members[name][0], -1)) for name in names])
    before = trials.means_of(recorded, rows) * (rows >= 0)[:, None]
    odd = trials.usable & (np.arange(trials.usable.shape[1]) % 2 == 0)
    halves = trials.mean_over(odd) - trials.mean_over(trials.usable & ~odd)
    counts = trials.usable.sum(axis=1, keepdims=True)
    squares = np.einsum("ck,ckt,ckt->ct", trials.usable * 1.0, *[trials.by_channel] * 2)
    spread = np.sqrt(np.maximum(squares - counts * trials.means**2, 0) / (counts - 1).clip(1))
    full = np.stack([trials.bridged(x) for x in (before, trials.means, halves, spread)], axis=1)
    shown = time_slice(trials.times, _START, None)
    times, values = shrink(trials.times[shown], full[..., shown] * 1e6, _POINTS)
    return {
        "channels": names,
        "times": [float(times[0]), float(times[-1])],
        "artefact": list(trials.cleaning.artefact or ()),
        "odd": (odd.sum(axis=1) / counts[:, 0]).round(3).tolist(),
        **pack(values.reshape(-1, len(times))),
    }


@dataclass(frozen=True)
class Grounds:
    """What a reviewer needs to know of a row besides its columns.

    That is the trials that clipped, those that have a spike and so are not in the mean, and the
    numbers of a `Contrast` with the ``neighbours``.
    """

    n_clipped: int = 0
    n_spikes: int = 0
    neighbours: tuple[str, ...] = ()
    local_p: float | None = None
    share: float | None = None
    least: float | None = None


def response_table(rows: Iterable[ResponseRow]) -> pd.DataFrame:
    """Make the table that users get."""
    kinds: dict[object, str] = {
        bool | None: "boolean",
        float | None: "float64",
        int: "int64",
        str | None: "object",
    }
    table = pd.DataFrame(map(vars, rows), columns=[item.name for item in fields(ResponseRow)])
    return table.astype({f.name: kinds[f.type] for f in fields(ResponseRow) if f.type in kinds})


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
