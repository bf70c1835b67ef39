"""Remove from each channel its projection on the mean of the others."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mne_carla._docs import fill_doc
from mne_carla._typing import Array
from mne_carla.algorithms.regression import calm_part, mean_of, regress
from mne_carla.reference._base import BaseReference
from mne_carla.reference._common import warn_if_bipolar
from mne_carla.reference.engine._containers import Instance
from mne_carla.reference.engine._operators import Operator
from mne_carla.reference.engine._plan import training_blocks
from mne_carla.reference.engine._state import Context


def _mean_of_others(block: Array, usable: Array) -> Array:
    count, mean = usable.sum(), mean_of(block, usable)
    return np.where(usable[:, None], (count * mean - block) / (count - 1), mean)


@fill_doc
class GramSchmidt(BaseReference):
    """Make each channel orthogonal to the mean of the other usable channels.

    The coefficients are learned on the data of ``fit``, without offsets, and without the moments
    at which the channels are far larger than usual, as during a stimulus artefact. Responses count
    too; `CommonAverage` with ``fit_gain=True`` avoids that.

    Parameters
    ----------
    %(n_neighbors)s
    %(common_parameters)s

    Attributes
    ----------
    coef_ : Series
        How much of the others' mean is subtracted from each channel; 1 if it was never usable.
    %(ch_names_)s

    See Also
    --------
    CommonAverage : Subtracts the same signal from every channel.

    Notes
    -----
    With m the mean of the other usable channels, channel x becomes x − β m, where β = ⟨x, m⟩ / ⟨m,
    m⟩.

    References
    ----------
    %(parish2023)s

    Examples
    --------
    >>> from mne_carla import GramSchmidt
    %(example_epochs)s
    >>> clean = GramSchmidt().fit_transform(epochs)
    >>> clean.get_data().shape
    (12, 30, 376)
    """

    def learn(self, inst: Instance) -> None:
        warn_if_bipolar(self)

        def blocks() -> Iterator[tuple[Array, Array, Array]]:
            for context, block in training_blocks(self, inst):
                if context.usable.sum() > 1:
                    signals = calm_part(block, context.usable)
                    yield signals, _mean_of_others(signals, context.usable), context.usable

        with np.errstate(invalid="ignore"):
            slopes = regress(blocks(), len(self.ch_names_))
        self.coef_ = pd.Series(slopes, self.ch_names_, name="coef")

    def make_operator(self, context: Context) -> Operator:
        context.require(2)
        coef = self.coef_.to_numpy()[:, None]

        def operator(block: Array) -> None:
            block -= coef * _mean_of_others(block, context.usable)

        return operator

    def describe(self) -> str:
        return (
            "The signals were re-referenced by orthogonalising each channel to the mean of the "
            "others (Parish et al., 2023)."
        )
