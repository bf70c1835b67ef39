"""The plain data that a reference shares with the engine and the other layers."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla._logging import listing
from mne_carla._notices import tell, tell_channels
from mne_carla._parameters import spelled
from mne_carla._typing import Array
from mne_carla.core.contacts import Layout
from mne_carla.core.epoch_checks import check_name
from mne_carla.core.labels import auxiliary_kind
from mne_carla.core.marks import find_marks
from mne_carla.core.names import split_names
from mne_carla.core.notes import warn_unread
from mne_carla.core.pulses import find_pulses
from mne_carla.core.screening import Screening
from mne_carla.core.site_data import TooFewChannelsError
from mne_carla.core.sites import (
    Site,
    group_trials,
    pick_names,
    positions_of,
    recorded_layout,
    split_sites,
)
from mne_carla.reference.engine._containers import Instance


@dataclass(frozen=True, eq=False)
class FitState:
    """What every reference knows once it is fitted.

    Attributes
    ----------
    ch_names, recorded, bads : list of str
        The picked channels, all intracranial ones, and ``info["bads"]``.
    contacts : DataFrame | None
        The table of contacts.
    stimulated : dict
        The stimulated contacts of each site that was seen.
    seed : int | None
        What ``random_state`` gave, if the reference has one.
    pairs : dict
        The anode and cathode of each new channel, which takes its anode's place.
    dropped, marked_bad : tuple of str
        The picked channels that the output lacks, and those that it marks bad.
    positions : dict
        The channels' positions in ``info``.
    zero : str | None
        The contact that the others were recorded against, which is flat but not faulty.
    """

    ch_names: list[str]
    recorded: list[str]
    bads: list[str]
    contacts: pd.DataFrame | None
    stimulated: dict[str, tuple[str, ...]]
    seed: int | None = None
    pairs: dict[str, tuple[str, str]] = field(default_factory=dict)
    dropped: tuple[str, ...] = ()
    marked_bad: tuple[str, ...] = ()
    positions: dict[str, list[float]] = field(default_factory=dict)
    zero: str | None = None

    @cached_property
    def layout(self) -> Layout:
        """How the recorded contacts lie on their leads."""
        return Layout(self.recorded, self.contacts, self.positions)

    @property
    def outputs(self) -> dict[str, str]:
        """The picked channels whose rows are kept, each with its name in the output."""
        renamed = {anode: name for name, (anode, _) in self.pairs.items()}
        return {name: renamed.get(name, name) for name in self.ch_names if name not in self.dropped}

    def kept_rows(self, info: mne.Info) -> Array:
        """Locate the channels, picked or not, that the output has."""
        return np.flatnonzero(~np.isin(info.ch_names, self.dropped))

    def unseen(self, reference: str, site: str | None) -> ValueError:
        """Make the error for a site that a reference has no fit of."""
        what = "The data names no site" if site is None else f"Site {site!r} was not seen in fit"
        return ValueError(
            f"{what}, and {reference} was fitted on: {listing(self.stimulated)}. Fit it on data "
            "that includes the site, and name the site. Under cross-validation every fold needs "
            "trials of every site, so shuffle them: cv=KFold(shuffle=True, random_state=0)."
        )


def survey(
    inst: Instance, picks: Any, contacts: pd.DataFrame | None, by: Any, seed: int | None
) -> FitState:
    """Find the channels and the sites of the data that a reference is fitted on."""
    names, bads = pick_names(inst.info, picks), list(inst.info["bads"])
    layout, sites = recorded_layout(inst.info, contacts, names), []
    if others := [name for name in names if name not in bads and auxiliary_kind(name)]:
        tell_channels("channels_not_in_brain", others)
    if isinstance(inst, mne.BaseEpochs):
        sites = split_sites(inst, layout, by)
        warn_unread((site.name for site in sites if not site.stimulated), layout)
        for site in sites:
            check_name(Screening.of(inst), inst, site, layout)
    elif isinstance(inst, mne.io.BaseRaw):
        warn_unread((m.text for m in find_marks(inst, layout) if not m.extras), layout)
        if len(pulses := find_pulses(inst, layout)):
            sites = group_trials(pulses, layout, by)
    _warn_if_renamed(inst, sites, layout)
    stimulated = {site.name: site.stimulated for site in sites}
    positions = positions_of(inst.info)
    return FitState(names, layout.ch_names, bads, contacts, stimulated, seed, positions=positions)


def _warn_if_renamed(inst: Instance, sites: list[Site], layout: Layout) -> None:
    """Warn of the stimulated contacts that seem to be recorded under another name."""
    matches = {name: layout.lookalike(name) for site in sites for name in site.stimulated}
    # The metadata were written from the channels, so a p for their prime shows a renaming.
    metadata = getattr(inst, "metadata", None)
    cells = set() if metadata is None else set(map(str, metadata.get("stim_contacts", ())))
    for name in sorted({name for cell in cells for name in split_names(cell)} - set(matches)):
        if (other := name.replace("'", "p")) in matches:
            matches[name] = other
    if renamed := [f"{name} ({other}?)" for name, other in matches.items() if other]:
        tell("stimulated_renamed", names=renamed)


@dataclass(frozen=True, eq=False)
class Context:
    """The trials or stretches that one operator is for; see `BaseReference.make_operator`.

    ``expected`` marks the channels that would be usable if no signal had a fault.
    """

    reference: str
    ch_names: list[str]
    site: str | None
    stimulated: tuple[str, ...]
    usable: Array
    expected: Array

    def require(self, minimum: int, members: Array | None = None) -> None:
        """Raise unless so many channels are usable, or are among ``members`` if that is given."""
        count = (self.usable if members is None else members).sum()
        if count < minimum:
            where = "" if self.site is None else f" in a trial of site {self.site!r}"
            raise TooFewChannelsError(
                f"{self.reference} has {count} usable channels{where} and needs {minimum}. The "
                "others are bad, flat, not finite, stimulated or within n_neighbors of a "
                f"stimulated contact. Choose other channels, lower {spelled('n_neighbors')}, or "
                "drop those trials."
            )

    def warn_unreferenced(self, left: Array | bool = True) -> None:
        """Warn of the channels left as recorded, unless they are bad or near the stimulation."""
        if (channels := self.expected & left).any():
            where = "" if self.site is None else f" in trials of site {self.site!r}"
            tell_channels("left_as_recorded", np.array(self.ch_names)[channels], where=where)
