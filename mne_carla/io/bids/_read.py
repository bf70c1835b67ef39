"""Download a BIDS dataset, and read its epochs and recordings."""

import re
from collections.abc import Sequence
from pathlib import Path

import mne

from mne_carla._checks import import_optional, suggests_options
from mne_carla._docs import fill_doc
from mne_carla._logging import log_level
from mne_carla._typing import FilePath, Verbose, Window
from mne_carla.io._assemble import cut_epochs, read_runs
from mne_carla.io._lazy_raw import with_recorded_clipping
from mne_carla.io._options import Options
from mne_carla.io.bids._run import RunPath


@fill_doc
@suggests_options
def read_ccep_bids(
    bids_path: RunPath | Sequence[RunPath],
    *,
    tmin: float = -0.5,
    tmax: float = 1.0,
    highpass: float | None = None,
    interpolate: Window | None = None,
    min_trials: int = 1,
    drop_soz: bool = False,
    site_column: str | Sequence[str] | None = None,
    current_column: str | None = None,
    current_unit: str | None = None,
    units: str | None = None,
    password: str | None = None,
    verbose: Verbose = None,
    space: str | None = None,
) -> mne.Epochs:
    """Read the good pulses of a BIDS run as lazy Epochs, in volts.

    Parameters
    ----------
    bids_path : BIDSPath | path-like | list
        The run, or several runs of one session to read as one.
    %(epoch_options)s
    %(event_columns)s
    %(units)s
    password : str | None
        For an encrypted MEF3 file.
    %(verbose)s
    %(space)s

    Returns
    -------
    %(pulse_epochs)s

    See Also
    --------
    read_ccep_raw : The recording behind these epochs.
    read_stim_events : The pulses alone.
    make_ccep_epochs : The same from a recording that is not in BIDS.

    Examples
    --------
    >>> from tempfile import mkdtemp
    >>> from mne_carla import read_ccep_bids
    >>> from mne_carla.simulation import simulate_ccep, write_bids
    >>> path = write_bids(simulate_ccep(n_channels=30, sfreq=250, sites=2)[0], mkdtemp())
    >>> len(read_ccep_bids(path, highpass=0.5, verbose=False)["A1-A2"])
    12
    """
    options = Options.among(locals())
    with log_level(verbose):
        raw, pulses = read_runs(bids_path, options, password)
        return with_recorded_clipping(cut_epochs(raw, pulses, options), raw, options)


@fill_doc
@suggests_options
def read_ccep_raw(
    bids_path: RunPath | Sequence[RunPath],
    *,
    password: str | None = None,
    verbose: Verbose = None,
    tmin: float = -0.5,
    tmax: float = 1.0,
    highpass: float | None = None,
    interpolate: Window | None = None,
    min_trials: int = 1,
    drop_soz: bool = False,
    site_column: str | Sequence[str] | None = None,
    current_column: str | None = None,
    current_unit: str | None = None,
    units: str | None = None,
    space: str | None = None,
) -> mne.io.BaseRaw:
    """Read a BIDS run as the lazy Raw behind `read_ccep_bids`.

    Parameters
    ----------
    bids_path : BIDSPath | path-like | list
        The run, or several runs of one session to join.
    password : str | None
        For an encrypted MEF3 file.
    %(verbose)s
    %(epoch_options)s
    %(event_columns)s
    %(units)s
    %(space)s

    Returns
    -------
    Raw
        In volts, with NaN in recording gaps. Each good pulse is an annotation named after its
        site, with the site columns as extras; the others are ``BAD_pulse``, with their reason.
        In a run without a good pulse, blocks of pulses are named after their site. The
        other rows of ``events.tsv``, such as seizures and artefacts, are annotations too.

    See Also
    --------
    read_ccep_bids : Cuts it into epochs.

    Examples
    --------
    >>> from mne_carla import read_ccep_raw
    %(example_bids)s
    >>> print(read_ccep_raw(path).annotations.description[0])
    A1-A2
    """
    options = Options.among(locals())
    with log_level(verbose):
        return read_runs(bids_path, options, password)[0]


@fill_doc
def fetch_dataset(
    dataset: str,
    *,
    subject: str | Sequence[str] | None = None,
    path: FilePath | None = None,
    version: str | None = None,
) -> Path:
    """Download an OpenNeuro dataset, or go on with a download. Needs the ``download`` extra.

    Parameters
    ----------
    dataset : str
        Its accession number, such as ``"ds004977"``.
    subject : str | list of str | None
        The participants to fetch, with their derivatives. None fetches everything, which is tens
        of gigabytes for most CCEP datasets.
    path : path-like | None
        The folder in which to make the dataset's folder. None uses MNE's data folder.
    version : str | None
        The snapshot, such as ``"1.2.0"``. None takes the latest.

    Returns
    -------
    Path
        The dataset's root.

    See Also
    --------
    run_batch : Processes the dataset.

    Examples
    --------
    >>> from mne_carla import fetch_dataset
    >>> root = fetch_dataset("ds004977", subject="1")  # doctest: +SKIP
    """
    if not re.fullmatch(r"ds\d{6}", str(dataset)):
        raise ValueError(
            f'dataset must be an accession number such as "ds004977"; got {dataset!r}.'
        )
    include = None
    if subject is not None:
        given = subject if isinstance(subject, list | tuple) else [subject]
        labels = [str(label).removeprefix("sub-") for label in given]
        if not labels or not all(label.isalnum() for label in labels):
            raise ValueError(f"subject must be labels of letters and digits; got {subject!r}.")
        # A pattern that matches nothing is an error, and a dataset may have no table at its top.
        include = ["/*.*", *(f"**/sub-{label}/**" for label in labels)]
    openneuro = import_optional("openneuro", "download", "Downloading a dataset")
    root = Path(path or mne.get_config("MNE_DATA", "~/mne_data")).expanduser() / dataset
    openneuro.download(dataset=dataset, tag=version, target_dir=root, include=include)
    return root
