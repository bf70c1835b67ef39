"""Remove from each channel its projection on the mean of the others."""

from typing import Any

import numpy as np
import pandas as pd

from mne_carla._typing import Array, Verbose
from mne_carla.algorithms.regression import mean_of, regress
from mne_carla.reference._base import BaseReference, Operator
from mne_carla.reference._common import warn_if_bipolar
from mne_carla.reference._containers import Instance
from mne_carla.sites import Site


def _mean_of_others(block: Array, usable: Array) -> Array:
    count, mean = usable.sum(), mean_of(block, usable)
    return np.where(usable[:, None], (count * mean - block) / (count - 1), mean)


class GramSchmidt(BaseReference):
    """Make each channel orthogonal to the mean of the other usable channels (Parish et al.).

    The coefficients are learned on all the data of ``fit``, with no centring, so high-pass or
    baseline-correct it first. Responses count too; `CommonAverage` with ``fit_gain=True`` avoids
    that.

    Parameters
    ----------
    n_neighbors, picks, contacts, verbose
        As in `CARLA`.

    Attributes
    ----------
    coef_ : Series
        How much of the others' mean is subtracted from each channel; 1 if it was never usable.
    """

    def __init__(
        self,
        *,
        n_neighbors: int = 2,
        picks: Any = None,
        contacts: pd.DataFrame | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.picks = picks
        self.contacts = contacts
        self.verbose = verbose

    def _fit(self, inst: Instance) -> None:
        warn_if_bipolar(self)
        blocks = (
            (block, _mean_of_others(block, usable), usable)
            for _, usable, block in self._training_blocks(inst)
            if usable.sum() > 1
        )
        with np.errstate(invalid="ignore"):
            self.coef_ = pd.Series(
                regress(blocks, len(self.ch_names_)), self.ch_names_, name="coef"
            )

    def _operator(self, site: Site | None, usable: Array) -> Operator:
        self._require(site, usable, 2)
        coef = self.coef_.to_numpy()[:, None]

        def operator(block: Array) -> None:
            block -= coef * _mean_of_others(block, usable)

        return operator
