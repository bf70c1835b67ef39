"""References to the adjacent contacts of a lead."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mne_carla._checks import check_option
from mne_carla._docs import fill_doc
from mne_carla._logging import listing
from mne_carla._notices import tell, tell_channels
from mne_carla._parameters import advice
from mne_carla._typing import Array, Verbose
from mne_carla.core.contacts import Place
from mne_carla.core.labels import LONGEST_SHAFT
from mne_carla.core.names import is_bipolar
from mne_carla.reference._base import BaseReference
from mne_carla.reference.engine._containers import Instance, sample_signals
from mne_carla.reference.engine._operators import Operator
from mne_carla.reference.engine._state import Context

_MAX_CONTACTS_IN_ROW = {"ecog": 16, "eeg": LONGEST_SHAFT}  # by the type of channel


def _next(place: Place, *, down: bool) -> Place:
    """Give the place after another in its row, or else the one below it."""
    return place._replace(row=place.row + 1) if down else place._replace(column=place.column + 1)


class _LocalReference(BaseReference):
    def _locate(self, inst: Instance) -> dict[Place, int]:
        """Map the places on the leads to rows of ``ch_names_``."""
        if is_bipolar(self.ch_names_):
            raise ValueError(
                f"The channels are already bipolar ({listing(self.ch_names_, 3)}), and "
                f"{type(self).__name__} needs single contacts. Use the reference "
                '"none", which leaves them as they are.'
            )
        rows: dict[Place, int] = {}
        layout, kinds = self.state_.layout, inst.get_channel_types(self.ch_names_)
        for row, name in enumerate(self.ch_names_):
            place = None if name in layout.repeated else layout.place(name)
            if place is not None and rows.setdefault(place, row) != row:
                raise ValueError(
                    f"{self.ch_names_[rows[place]]} and {name} name the same place on a lead. "
                    "Rename one, or give their leads and numbers in contacts."
                )
        grids = {place[:2] for place in rows if place.row > 0}
        shape_unknown = {
            place.lead
            for place, row in rows.items()
            if place.column >= _MAX_CONTACTS_IN_ROW.get(kinds[row], np.inf)
            and place[:2] not in grids
            and not layout.is_located(place.lead)
        }
        if shape_unknown:
            tell("grid_shape_unknown", leads=sorted(shape_unknown))
        self._find_recording_reference(inst)
        return rows

    def _find_recording_reference(self, inst: Instance) -> None:
        """Look for the contact that the others were recorded against, which is all zeros."""
        names = [name for name in self.ch_names_ if name not in self.state_.bads]
        for block in sample_signals(inst):
            names = [name for name in names if not block[inst.ch_names.index(name)].any()]
        if len(names) != 1:
            return
        if inst.info["custom_ref_applied"]:
            self.state_ = replace(self.state_, zero=names[0])
        else:
            tell("channel_of_zeros", channel=names[0])

    def _count_steps(self, rows: dict[Place, int]) -> Array:
        """Count the steps between the channels, and warn of neighbours that lie far apart."""
        names, steps = self.ch_names_, self.state_.layout.distances(self.ch_names_)
        apart = [
            f"{names[row]} and {names[rows[other]]}"
            for place, row in rows.items()
            for other in (_next(place, down=False), _next(place, down=True))
            if other in rows and np.isinf(steps[row, rows[other]])
        ]
        if apart:
            tell("neighbours_apart", pairs=apart)
        return steps


@fill_doc
class Bipolar(_LocalReference):
    """Subtract from each contact the next one on its lead.

    Channel ``A1-A2`` is A1 minus A2. Contacts are adjacent by their numbers, never by the order of
    the channels. No pair spans a missing contact, the end of a grid's row, or a distance that is
    implausible for the lead. A contact that is in no
    pair, as on a one-contact lead, is dropped with a warning. A pair with a bad, flat or
    non-finite contact is marked bad. The metadata is kept, and this package takes a pair as
    stimulated, or as bad in a trial, if either contact is listed there. A pair lies at its
    contacts' midpoint.

    Parameters
    ----------
    direction : "rows" | "columns"
        Along which to pair the contacts of a grid.
    %(common_parameters)s

    Attributes
    ----------
    pairs_ : dict
        The anode and cathode of each new channel.
    %(ch_names_)s

    See Also
    --------
    Laplacian : Uses the contacts on both sides.

    Notes
    -----
    Contacts k and k + 1 of a lead give the channel xₖ − xₖ₊₁. Unlike the averages, this reference
    does use stimulated contacts: the pairs that hold one stay in the output. The measures and the
    detection of this package leave those pairs out.

    References
    ----------
    %(li2018)s
    %(parish2023)s

    Examples
    --------
    >>> from mne_carla import Bipolar
    %(example_epochs)s
    >>> clean = Bipolar().fit_transform(epochs)
    >>> clean.ch_names[:2]
    ['A1-A2', 'A2-A3']
    """

    n_neighbors = 0

    def __init__(
        self,
        *,
        direction: str = "rows",
        picks: Any = None,
        contacts: pd.DataFrame | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.direction = direction
        self.picks = picks
        self.contacts = contacts
        self.verbose = verbose

    def check_params(self) -> None:
        check_option("direction", self.direction, ("rows", "columns"))

    def learn(self, inst: Instance) -> None:
        rows = self._locate(inst)
        grids, steps = {place[:2] for place in rows if place.row > 0}, self._count_steps(rows)
        # In this order a cathode is still as recorded when it is subtracted.
        self._row_pairs = []
        for place in sorted(rows):
            after = _next(place, down=self.direction == "columns" and place[:2] in grids)
            if after in rows and steps[rows[place], rows[after]] == 1:
                self._row_pairs.append((rows[place], rows[after]))
        names = self.ch_names_
        pairs = [(names[anode], names[cathode]) for anode, cathode in sorted(self._row_pairs)]
        self.pairs_ = {"-".join(pair): pair for pair in pairs}
        if not self.pairs_:
            raise ValueError(
                f"No two of the channels {listing(names)} are adjacent on a lead. Name them by "
                f"lead and number, as in A1{advice(', or pass contacts', '')}."
            )
        paired = {name for pair in self.pairs_.values() for name in pair}
        if alone := [name for name in names if name not in paired]:
            tell_channels("bipolar_drops", alone)
        anodes = {anode for anode, _ in self.pairs_.values()}
        dropped = tuple(name for name in names if name not in anodes)
        self.state_ = replace(self.state_, pairs=self.pairs_, dropped=dropped)

    def make_operator(self, context: Context) -> Operator:
        def operator(block: Array) -> None:
            for anode, cathode in self._row_pairs:
                block[anode] -= block[cathode]

        return operator

    def describe(self) -> str:
        return (
            "The signals were re-referenced to a bipolar montage of adjacent contacts, along the "
            f"{self.direction} of any grid (Li et al., 2018)."
        )


@fill_doc
class Laplacian(_LocalReference):
    """Subtract from each contact the mean of the usable contacts adjacent to it.

    A contact has two neighbours on a shaft or strip and four on a grid. At an end, an edge, a gap
    or beside an unusable contact, the remaining ones are averaged (at ends, as in Li et al. 2018).
    A contact whose neighbours are all missing or marked bad is left as recorded and marked bad. If
    they are unusable in some trials only, the nearest usable contacts of the lead stand in.

    Parameters
    ----------
    n_neighbors : int
        Contacts this close to a stimulated one are not used as neighbours. The default, 0, leaves
        out only the stimulated pair.
    %(common_parameters)s

    Attributes
    ----------
    neighbors_ : dict
        The contacts adjacent to each.
    %(ch_names_)s

    See Also
    --------
    Bipolar : Uses the contact on one side.

    Notes
    -----
    On a shaft, contact k becomes xₖ − (xₖ₋₁ + xₖ₊₁) / 2.

    References
    ----------
    %(li2018)s

    Examples
    --------
    >>> from mne_carla import Laplacian
    %(example_epochs)s
    >>> matrix = Laplacian().fit(epochs).get_matrix()
    >>> matrix.loc["B2", ["B1", "B2", "B3"]].tolist()
    [-0.5, 1.0, -0.5]
    """

    def __init__(
        self,
        *,
        n_neighbors: int = 0,
        picks: Any = None,
        contacts: pd.DataFrame | None = None,
        verbose: Verbose = None,
    ) -> None:
        super().__init__(n_neighbors=n_neighbors, picks=picks, contacts=contacts, verbose=verbose)

    def learn(self, inst: Instance) -> None:
        rows, names = self._locate(inst), np.array(self.ch_names_)
        self._distances = self._count_steps(rows)
        np.fill_diagonal(self._distances, np.inf)
        adjacent = self._distances == 1
        if not adjacent.any():
            raise ValueError(f"No two of the channels {listing(names)} are adjacent on a lead.")
        self.neighbors_ = {name: names[row].tolist() for name, row in zip(self.ch_names_, adjacent)}
        self._alone = ~(adjacent & ~np.isin(names, self.state_.bads)).any(axis=1)
        self.state_ = replace(self.state_, marked_bad=tuple(names[self._alone].tolist()))

    def make_operator(self, context: Context) -> Operator:
        distances = np.where(context.usable & ~self._alone[:, None], self._distances, np.inf)
        nearest = np.isfinite(distances) & (distances == distances.min(axis=1, keepdims=True))
        context.warn_unreferenced(~self._alone & ~nearest.any(axis=1))
        weights = sparse.csr_array(nearest / np.maximum(nearest.sum(axis=1, keepdims=True), 1))

        def operator(block: Array) -> None:
            block -= weights @ block

        return operator

    def describe(self) -> str:
        return (
            "The signals were re-referenced to the mean of each contact's neighbours on its lead "
            "(Laplacian; Li et al., 2018)."
        )
