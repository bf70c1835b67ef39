"""The mean or median of a fixed set of channels."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mne_carla._docs import fill_doc
from mne_carla._logging import listing
from mne_carla._notices import tell
from mne_carla._parameters import spelled
from mne_carla._typing import Array, FilePath, Verbose
from mne_carla.core.defaults import N_NEIGHBORS
from mne_carla.reference._common import CommonReference
from mne_carla.reference._white_matter import find_white_matter
from mne_carla.reference.engine._containers import Instance
from mne_carla.reference.engine._plan import training_blocks
from mne_carla.reference.engine._state import Context

_MIN_OFFSET_SAMPLES = 10
_MAX_OFFSET_RATIO = 5  # of the spread of the channels' offsets to their median standard deviation


@fill_doc
class CommonAverage(CommonReference):
    """Subtract the mean of all usable channels.

    Parameters
    ----------
    %(n_neighbors)s
    %(fit_gain)s
    %(common_parameters)s

    Attributes
    ----------
    %(gains_)s
    %(ch_names_)s

    See Also
    --------
    CARLA : Leaves the responding channels out of the mean.
    CommonMedian : Is less moved by a few large signals.
    Grouped : Takes the mean within each lead or tissue.

    Notes
    -----
    Each channel x becomes x − m, where m is the mean of the usable channels. A channel is not
    usable if it is bad, flat, not finite, stimulated or near the stimulation. It is re-referenced
    all the same.

    References
    ----------
    %(li2018)s

    Examples
    --------
    >>> from mne_carla import CommonAverage
    %(example_epochs)s
    >>> clean = CommonAverage().fit_transform(epochs)
    >>> clean.get_data().shape
    (12, 30, 376)
    """

    def describe(self) -> str:
        return "The signals were re-referenced to the common average (Li et al., 2018)."


@fill_doc
class CommonMedian(CommonReference):
    """Subtract the median of all usable channels at each sample.

    This is not linear, so a baseline correction is made again afterwards. If the channels' offsets
    are larger than their signals, the median follows the one channel whose offset lies in the
    middle. It warns of that; high-pass or baseline-correct such data first.

    Parameters
    ----------
    %(n_neighbors)s
    %(fit_gain)s
    %(common_parameters)s

    Attributes
    ----------
    %(gains_)s
    %(ch_names_)s

    See Also
    --------
    CommonAverage : The mean instead.

    Notes
    -----
    At each sample, each channel x becomes x − m, where m is the median of the usable channels.

    References
    ----------
    %(parish2023)s

    Examples
    --------
    >>> from mne_carla import CommonMedian
    %(example_epochs)s
    >>> clean = CommonMedian().fit_transform(epochs)
    >>> clean.get_data().shape
    (12, 30, 376)
    """

    linear = False

    def learn(self, inst: Instance) -> None:
        super().learn(inst)
        for context, block in itertools.islice(training_blocks(self, inst), 1):
            if context.usable.sum() > 2 and _offsets_dominate(block[context.usable]):
                tell("offsets_dominate")

    def _signal(self, block: Array, members: Array) -> Array:
        return np.median(block[members], axis=0, overwrite_input=True)

    def describe(self) -> str:
        return "The signals were re-referenced to the common median (Parish et al., 2023)."


def _offsets_dominate(signals: Array) -> bool:
    signals = signals[:, np.isfinite(signals).all(axis=0)]
    if signals.shape[1] < _MIN_OFFSET_SAMPLES:
        return False
    offsets = signals.mean(axis=1)
    spread = np.median(np.abs(offsets - np.median(offsets)))
    return bool(spread > _MAX_OFFSET_RATIO * np.median(signals.std(axis=1)))


class _SomeChannels(CommonReference):
    channels_: list[str]
    _min_members = 1

    def _members(self, context: Context) -> Array:
        return np.isin(self.ch_names_, self.channels_)

    def _use(self, channels: list[str], inst: Instance) -> None:
        self.channels_ = [name for name in channels if name not in self.state_.bads]
        if not self.channels_:
            raise ValueError(f"The reference channels {listing(channels)} are all marked bad.")
        super().learn(inst)


@fill_doc
class Monopolar(_SomeChannels):
    """Subtract one channel, or the mean of the usable ones of a few.

    A trial in which none of them is usable, for example because it was stimulated, is an error.

    Parameters
    ----------
    channels : str | list of str
        The reference channels, which must be among ``picks``.
    %(n_neighbors)s
    %(fit_gain)s
    %(common_parameters)s

    Attributes
    ----------
    channels_ : list of str
        Those not marked bad.
    %(gains_)s
    %(ch_names_)s

    See Also
    --------
    WhiteMatter : Chooses such channels by their tissue.

    Notes
    -----
    Each channel x becomes x − m, where m is the mean of the usable ones among ``channels``.

    References
    ----------
    %(parish2023)s

    Examples
    --------
    >>> from mne_carla import Monopolar
    %(example_epochs)s
    >>> clean = Monopolar("C10").fit_transform(epochs)
    >>> float(abs(clean.get_data("C10")).max())
    0.0
    """

    def __init__(
        self,
        channels: str | Sequence[str] | None = None,
        *,
        n_neighbors: int = N_NEIGHBORS,
        fit_gain: bool = False,
        picks: Any = None,
        contacts: pd.DataFrame | None = None,
        verbose: Verbose = None,
    ) -> None:
        super().__init__(
            n_neighbors=n_neighbors,
            fit_gain=fit_gain,
            picks=picks,
            contacts=contacts,
            verbose=verbose,
        )
        self.channels = channels

    def check_params(self) -> None:
        super().check_params()
        if self.channels is None or not np.size(self.channels):
            raise ValueError(
                "Monopolar needs the parameter channels: the contacts to refer to, as in "
                f"{spelled('channels', 'A1')}."
            )

    def learn(self, inst: Instance) -> None:
        channels = np.ravel(np.array(self.channels)).tolist()
        if unknown := [name for name in channels if name not in self.ch_names_]:
            raise ValueError(
                f"channels names {listing(unknown)}, which the picked channels "
                f"({listing(self.ch_names_)}) do not include. Correct the names, or widen picks."
            )
        self._use(channels, inst)

    def describe(self) -> str:
        names = [str(name) for name in np.ravel(np.array(self.channels))]
        mean = "the mean of " if len(names) > 1 else ""
        return f"The signals were re-referenced to {mean}{', '.join(names)}."


@fill_doc
class WhiteMatter(_SomeChannels):
    """Subtract the mean of the usable contacts in white matter.

    Parameters
    ----------
    %(white_matter)s
    %(segmentation)s
    %(white_threshold)s
    %(n_neighbors)s
    %(fit_gain)s
    %(common_parameters)s

    Attributes
    ----------
    channels_ : list of str
        The contacts found.
    %(gains_)s
    %(ch_names_)s

    See Also
    --------
    find_white_matter : Lists those contacts.
    Monopolar : Takes channels by name.

    Notes
    -----
    Each channel x becomes x − m, where m is the mean of the usable contacts in white matter.

    References
    ----------
    %(parish2023)s

    Examples
    --------
    >>> from mne_carla import WhiteMatter
    %(example_epochs)s
    >>> import pandas as pd
    >>> tissue = ["gray", "white", "white"]
    >>> contacts = pd.DataFrame({"name": ["B1", "B2", "B3"], "tissue": tissue})
    >>> WhiteMatter(contacts=contacts).fit(epochs).channels_
    ['B2', 'B3']
    """

    def __init__(
        self,
        *,
        method: str = "labels",
        segmentation: FilePath | None = None,
        threshold: float | None = None,
        n_neighbors: int = N_NEIGHBORS,
        fit_gain: bool = False,
        picks: Any = None,
        contacts: pd.DataFrame | None = None,
        verbose: Verbose = None,
    ) -> None:
        super().__init__(
            n_neighbors=n_neighbors,
            fit_gain=fit_gain,
            picks=picks,
            contacts=contacts,
            verbose=verbose,
        )
        self.method = method
        self.segmentation = segmentation
        self.threshold = threshold

    def learn(self, inst: Instance) -> None:
        options = {name: getattr(self, name) for name in ("method", "segmentation", "threshold")}
        channels = find_white_matter(inst, contacts=self.contacts, picks=self.ch_names_, **options)
        if not channels:
            raise ValueError(
                f"method={self.method!r} finds no good channel in white matter. Try another method "
                "or threshold, or name the channels with the reference monopolar."
            )
        self._use(channels, inst)

    def describe(self) -> str:
        return (
            "The signals were re-referenced to the mean of the contacts in white matter, "
            f"identified by {self.method} (Parish et al., 2023)."
        )
