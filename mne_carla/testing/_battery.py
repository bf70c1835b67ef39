"""Run the checks on a reference."""

import warnings

import mne

from mne_carla._docs import fill_doc
from mne_carla.reference._base import BaseReference, with_contacts
from mne_carla.reference._registry import as_reference
from mne_carla.testing._checks import CHECKS, CONTACTS, Check, make_epochs


@fill_doc
def check_reference(
    reference: BaseReference | str, *, background: mne.io.BaseRaw | None = None
) -> None:
    """Test that a reference keeps the promises of all references, as a test of your own class.

    It checks scikit-learn's conventions, that the input and the bookkeeping stay as they were,
    that NaN and unusable channels reach no other channel, that Epochs, lazy Epochs, Raw and Evoked
    give the same signals, that `BaseReference.get_matrix` is right, and that a fit per site can be
    saved. On data with offsets, a common signal, an artefact of millivolts and several bad
    channels, the signal must not grow, and the common signal must go.

    Parameters
    ----------
    reference : reference | str
        An estimator or its name. It is not changed. Its parameters must suit the test data: the
        sEEG contacts A1 to A10 and the ECoG contacts B1 to B10, at 200 Hz from −0.5 to 1 s, with
        nine pulses each at A1-A2 and B9-B10. They are given tissues, unless it has ``contacts``.
    background : Raw | None
        A real recording with at least 21 contacts and 10 s, to add to the simulated data.

    Raises
    ------
    AssertionError
        With every check that failed, and why.

    See Also
    --------
    BaseReference : The base of a reference of your own.

    Examples
    --------
    >>> from mne_carla import check_reference
    >>> check_reference("average")
    """
    reference, failures, first = as_reference(reference), list[str](), None
    with mne.use_log_level("error"):
        epochs = make_epochs(background)
    for check in CHECKS:
        try:
            run_check(check, reference, epochs)
        except Exception as error:  # a crash in the class is a finding too
            first = first or error
            detail = " ".join(str(error).split())[:300]
            repeated = len(detail) > 20 and any(detail in text for text in failures)
            cause = "as above" if repeated else f"{type(error).__name__}: {detail}"
            failures.append(f"- {check.__doc__} ({cause})")
    if failures:
        raise AssertionError(
            f"{type(reference).__name__} fails {len(failures)} of {len(CHECKS)} checks:\n"
            + "\n".join(failures)
        ) from first


def run_check(check: Check, reference: BaseReference, epochs: mne.BaseEpochs) -> None:
    """Run one check on a copy of a reference, and on a copy of the data."""
    reference = with_contacts(reference, CONTACTS)
    # Such thin data makes some methods warn, as they should.
    with mne.use_log_level("error"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=RuntimeWarning, module="mne_carla")
        check(reference, epochs.copy())
