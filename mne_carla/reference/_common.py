"""References that subtract one signal from every channel, or nothing."""

from typing import Any

import mne
import pandas as pd

from mne_carla._checks import check_option, time_slice
from mne_carla._docs import fill_doc
from mne_carla._notices import tell
from mne_carla._typing import Array, Verbose
from mne_carla.algorithms.regression import centre, mean_of, regress
from mne_carla.core.analysis import SiteRules
from mne_carla.core.defaults import BASELINE, N_NEIGHBORS
from mne_carla.core.names import is_bipolar
from mne_carla.core.pulses import epoch_pulses, find_pulses
from mne_carla.reference._base import BaseReference
from mne_carla.reference.engine._containers import Instance
from mne_carla.reference.engine._operators import Operator
from mne_carla.reference.engine._plan import training_blocks
from mne_carla.reference.engine._state import Context

_MIN_GAIN_SAMPLES = 10


def prestimulus(times: Array) -> slice:
    """Find the samples before the pulse, on which gains are fitted."""
    samples = time_slice(times, *BASELINE)
    if samples.stop < _MIN_GAIN_SAMPLES:
        raise ValueError(
            f"fit_gain=True needs at least {_MIN_GAIN_SAMPLES} samples before {BASELINE[1]} s, and "
            f"the epochs start at {times[0]:g} s. Cut them earlier."
        )
    return samples


def warn_if_bipolar(reference: BaseReference) -> None:
    """Warn that a common reference has nothing to remove from bipolar channels."""
    if is_bipolar(reference.ch_names_):
        tell("already_bipolar", example=reference.ch_names_[0], method=type(reference).__name__)


class CommonReference(BaseReference):
    """Base of references made from the usable ones of some channels."""

    fit_gain: bool = False
    _min_members = 2

    def __init__(
        self,
        *,
        n_neighbors: int = N_NEIGHBORS,
        fit_gain: bool = False,
        picks: Any = None,
        contacts: pd.DataFrame | None = None,
        verbose: Verbose = None,
    ) -> None:
        super().__init__(n_neighbors=n_neighbors, picks=picks, contacts=contacts, verbose=verbose)
        self.fit_gain = fit_gain

    def _members(self, context: Context) -> Any:
        """Mark the channels that may form the reference."""
        return True

    def _signal(self, block: Array, members: Array) -> Array:
        return mean_of(block, members)

    def _gains(self, context: Context) -> Array:
        return self.gains_.to_numpy()

    @property
    def site_rules(self) -> SiteRules:
        return SiteRules(n_neighbors=self.n_neighbors)

    def check_params(self) -> None:
        super().check_params()
        check_option("fit_gain", self.fit_gain, (False, True))

    def learn(self, inst: Instance) -> None:
        warn_if_bipolar(self)
        gains = self._regress_gains(inst) if self.fit_gain else 1.0
        self.gains_ = pd.Series(gains, index=self.ch_names_, name="gain")

    def _regress_gains(self, inst: Instance) -> Array:
        if isinstance(inst, mne.io.BaseRaw):
            pulses = find_pulses(inst, self.state_.layout)
            if len(pulses):
                inst = epoch_pulses(inst, pulses, (-0.5, BASELINE[1]), reject_by_annotation=True)
        samples = slice(None) if isinstance(inst, mne.io.BaseRaw) else prestimulus(inst.times)

        def blocks() -> Any:
            for context, block in training_blocks(self, inst):
                if (members := context.usable & self._members(context)).any():
                    signals = centre(block[:, samples])
                    yield signals, self._signal(signals, members), context.usable

        return regress(blocks(), len(self.ch_names_))

    def make_operator(self, context: Context) -> Operator:
        """Build the function that subtracts the reference. A subclass need not write this.

        Parameters
        ----------
        context : object
            The site and its usable channels; see `BaseReference.make_operator`.

        Returns
        -------
        callable
            It changes signals in place.
        """
        members = context.usable & self._members(context)
        context.require(self._min_members, members)
        return self._subtraction(members, self._gains(context) if self.fit_gain else None)

    def _subtraction(self, members: Array, gains: Array | None) -> Operator:
        """Build the operator that subtracts the members' signal, scaled by any gains."""
        # The common signal reaches the reference with the members' average gain.
        scale = None if gains is None else gains[:, None] / self._signal(gains[:, None], members)

        def operator(block: Array) -> None:
            signal = self._signal(block, members)
            block -= signal if scale is None else scale * signal

        return operator


def unchanged(signals: Array) -> Array:
    """Return the signals as they are: the identity operator."""
    return signals


@fill_doc
class AsRecorded(BaseReference):
    """Leave the signals as they are.

    Make it with ``make_reference("none")``. It suits a recording that is bipolar or re-referenced
    already. The measures still leave out the stimulated channels.

    Parameters
    ----------
    %(common_parameters)s

    Attributes
    ----------
    %(ch_names_)s

    See Also
    --------
    make_reference : With ``"auto"``, chooses this for bipolar channels.

    Notes
    -----
    Each channel x stays x, as in the condition without re-referencing of Huang et al. (2024). Like
    MNE's ``set_eeg_reference([])``, it sets ``custom_ref_applied``. Whatever the hardware reference
    picked up stays in channels that were recorded against it.

    References
    ----------
    %(huang2024)s

    Examples
    --------
    >>> from mne_carla import make_reference
    %(example_epochs)s
    >>> same = make_reference("none").fit_transform(epochs)
    >>> bool((same.get_data() == epochs.get_data()).all())
    True
    """

    n_neighbors = 0
    removes_common = False

    def __init__(
        self, *, picks: Any = None, contacts: pd.DataFrame | None = None, verbose: Verbose = None
    ) -> None:
        self.picks = picks
        self.contacts = contacts
        self.verbose = verbose

    def make_operator(self, context: Context) -> Operator:
        return unchanged

    def describe(self) -> str:
        return "The signals were not re-referenced."
