"""Give users the cleaned trials that the measures work on."""

from dataclasses import replace
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla._checks import check_interval, suggests_options
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, log_level, quiet, warn
from mne_carla._parameters import ParameterError
from mne_carla._progress import progress
from mne_carla._typing import Verbose, Window
from mne_carla.algorithms.cleaning.artefact import WIDEST
from mne_carla.algorithms.cleaning.plan import Cleaning
from mne_carla.core.defaults import N_NEIGHBORS
from mne_carla.core.marks import CLIPPED_COLUMN
from mne_carla.core.screening import Screening
from mne_carla.core.site_data import SiteData, check_line_freq, load_site
from mne_carla.core.sites import (
    check_epochs,
    note_channels,
    pick_names,
    recorded_layout,
    split_sites,
)
from mne_carla.measures._trials import Trials, click_notices

RECORD = ["artefact_start", "artefact_stop", "removed_mains"]
_LONGEST = 0.5  # s; a longer period was meant in milliseconds


@fill_doc
@suggests_options
def remove_artefact(
    epochs: mne.BaseEpochs,
    *,
    period: Window | None = None,
    line_freq: float | str | None = "auto",
    picks: Any = None,
    by: Any = None,
    verbose: Verbose = None,
) -> mne.BaseEpochs:
    """Give a copy of the epochs without the stimulus artefact and the mains.

    This is the cleaning that `detect_responses` uses. The artefact's length is found for each site,
    and it is replaced by a straight line, as are other pulses and a relay's clicks. The mains and
    its harmonics are fitted away from the pulse and subtracted, so nothing rings.

    Parameters
    ----------
    epochs : Epochs
        Loaded or not, and re-referenced or not. They are not changed.
    period : tuple of float | None
        The period to bridge in seconds, the same at all sites. None finds it for each.
    %(line_freq)s
    %(picks_measured)s
    %(by)s
    %(verbose)s

    Returns
    -------
    Epochs
        Loaded. The metadata has each trial's bridged period as ``artefact_start`` and
        ``artefact_stop`` in seconds, and ``removed_mains`` in Hz. They are missing where there was
        none. A report's methods paragraph states them. Channels that clipped, or were flat in a
        trial, are noted in ``clipped_channels`` and ``bad_channels``, since that no longer shows.

    See Also
    --------
    mne_carla.viz.plot_artefact : Draws what was removed.

    Notes
    -----
    The period is that of a typical channel. Beside the stimulated contacts, and where an amplifier
    clipped, some of the artefact's tail remains. A response within the period is lost.

    Examples
    --------
    >>> from mne_carla import remove_artefact
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, _ = simulate_ccep(n_channels=30, sfreq=1000, realistic=True)
    >>> clean = remove_artefact(epochs)
    >>> bool(0 < clean.metadata["artefact_stop"][0] < 0.03)
    True
    """
    check_epochs(epochs)
    check_line_freq(line_freq)
    if period is not None and np.ptp(period := check_interval("period", period)) > _LONGEST:
        raise ParameterError.of(
            "period", f"must be in seconds, such as (-0.002, 0.008); got {period}."
        )
    if period is not None and not (period[0] < WIDEST[1] and period[1] > WIDEST[0]):
        raise ParameterError.of("period", f"must be at the pulse, which is at 0 s; got {period}.")
    if not epochs.tmin < 0 < epochs.tmax:
        raise ValueError(
            f"The epochs run from {epochs.tmin:g} to {epochs.tmax:g} s, and must hold the pulse at "
            "0 s with time on both sides."
        )
    with log_level(verbose):
        with quiet():
            clean = epochs.copy().load_data()
        names = pick_names(clean.info, picks)
        layout = recorded_layout(clean.info, None, names)
        sites, data = split_sites(clean, layout, by), clean.get_data(copy=False)
        record = pd.DataFrame(np.nan, range(len(data)), RECORD)
        marks = {key: np.zeros(data.shape[:2], bool) for key in (CLIPPED_COLUMN, "bad_channels")}
        picked, unfound = np.flatnonzero(np.isin(clean.ch_names, names)), []
        screening = Screening.of(epochs)
        for site in progress(sites, len(sites), "Cleaning"):
            # The artefact is judged on all contacts, however few are picked.
            own = load_site(clean, site, layout.ch_names, layout, N_NEIGHBORS, None, screening)
            if not own.ch_names:
                own = load_site(clean, site, layout.ch_names, layout, 0, None, screening)
            cleaning = plan_for(own := own.with_line_freq(line_freq), period)
            marks[CLIPPED_COLUMN][np.ix_(site.trials, picked)] = own.clipped[:, picked]
            marks["bad_channels"][np.ix_(site.trials, own.rows)] = ~own.good
            for trial in site.trials:
                rows = picked[np.isfinite(data[trial, picked]).all(axis=1)]
                data[trial, rows] = cleaning.apply(data[trial, rows])
            freq = own.line_freq if cleaning.mains else np.nan
            record.loc[site.trials] = [*(cleaning.artefact or [np.nan] * 2), freq]
            screening.notices += [
                replace(n, site=site.name) for n in click_notices(cleaning.clicks)
            ]
            unfound += [] if cleaning.artefact else [site.name]
        screening.tell()
        _note(clean, record, marks)
        if unfound:
            warn(
                f"At {listing(unfound)}, no artefact stands out, so nothing was bridged. To bridge "
                "a period all the same, pass it as period."
            )
    return clean


def plan_for(site: SiteData, period: Window | None = None) -> Cleaning:
    """Plan the cleaning of a site's whole epochs."""
    cleaning = Trials(site, (site.times[0], site.times[-1])).cleaning
    return cleaning if period is None else replace(cleaning, artefact=period)


def _note(epochs: mne.BaseEpochs, record: pd.DataFrame, marks: dict[str, Any]) -> None:
    names = np.array(epochs.ch_names)
    for column, marked in marks.items():
        note_channels(epochs, [names[own].tolist() for own in marked], column)
    known = record[[]] if epochs.metadata is None else epochs.metadata.reset_index(drop=True)
    if "artefact_start" in known:  # a second cleaning takes nothing back
        for name, widest in zip(RECORD, (np.fmin, np.fmax, np.fmax)):
            record[name] = widest(record[name], known.get(name, np.nan))
    with quiet():
        epochs.metadata = known.assign(**record)


def describe_removal(record: pd.DataFrame | None) -> list[str]:
    """Say for a methods paragraph what a table with the columns `RECORD` holds."""
    if record is None or not set(RECORD) <= set(record):
        return []
    sentences, periods = [], 1e3 * record[RECORD[:2]].dropna()
    if len(periods):
        (start, stop), ends = periods.median(), periods["artefact_stop"]
        text = f"from {start:.1f} to {stop:.1f} ms"
        if len(periods.drop_duplicates()) > 1:
            text = (
                f"over a period that was found for each site (median: {text}; it ended at "
                f"{ends.min():.1f} to {ends.max():.1f} ms)"
            )
        sentences.append(f"The stimulus artefact was replaced by a straight line {text}.")
    if len(freqs := record["removed_mains"].dropna().unique()):
        sentences.append(
            f"The mains ({' or '.join(f'{freq:g}' for freq in sorted(freqs))} Hz) and its "
            "harmonics were fitted away from the pulse, and subtracted from each trial."
        )
    return sentences
