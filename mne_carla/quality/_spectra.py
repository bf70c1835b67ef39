"""Power spectra and their peaks (Parish et al. 2023)."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

from mne_carla._checks import check_interval, check_number, time_slice
from mne_carla._docs import fill_doc
from mne_carla._typing import Window
from mne_carla.core.site_data import SiteData, iter_sites
from mne_carla.core.sites import as_trials


@fill_doc
def compute_spectra(
    inst: Any, *, band: Window = (1.0, 40.0), picks: Any = None, by: Any = None
) -> pd.DataFrame:
    """Average the power spectra of the usable channels and trials, with and without their 1/f.

    Parameters
    ----------
    inst : Epochs | Raw
        Loaded or not. In Epochs, a stimulus artefact at time zero is bridged.
    band : tuple of float
        The frequencies to keep and to fit the 1/f on, in Hz.
    %(picks_measured)s
    %(by)s

    Returns
    -------
    DataFrame
        A row per ``site`` and ``frequency``. ``power`` is Welch's estimate in V²/Hz, on segments of
        up to 2 s. ``corrected`` is the mean of each channel's power over its own straight-line fit
        in log-log coordinates. ``peak_share`` is the share of the channels whose corrected spectrum
        has a local maximum there, and ``prominence`` the mean prominence of those.

    See Also
    --------
    mne_carla.viz.plot_spectra : Draws this table.

    References
    ----------
    %(parish2023)s

    Examples
    --------
    >>> from mne_carla import compute_spectra
    %(example_epochs)s
    >>> table = compute_spectra(epochs)
    >>> peak = table.loc[table["corrected"].idxmax(), "frequency"]
    """
    check_number("band's lower end", check_interval("band", band)[0], 0)
    sites = iter_sites(as_trials(inst), picks=picks, by=by)
    return pd.concat([site_spectrum(site, band) for site in sites], ignore_index=True)


def site_spectrum(site: SiteData, band: Window = (1.0, 40.0)) -> pd.DataFrame:
    """Compute the mean spectrum of one site."""
    site.require(1, "a spectrum")
    length = min(len(site.times), int(2 * site.sfreq))
    freqs = np.fft.rfftfreq(length, 1 / site.sfreq)
    inside = time_slice(freqs, *band)
    if len(freqs := freqs[inside]) < 3:
        raise ValueError(f"The epochs are too short to resolve three frequencies in band={band}.")
    cleaning = site.plan_cleaning(mains=False)
    power = np.zeros((len(site.ch_names), len(freqs)))
    for trial, good in zip(site.data, site.good):
        if good.any():
            signals = cleaning.apply(trial[site.rows[good]])
            power[good] += signal.welch(signals, site.sfreq, nperseg=length)[1][:, inside]
    power /= site.good.sum(axis=0)[:, None]
    slope, intercept = np.polyfit(np.log(freqs), np.log(power).T, 1)
    corrected = power / np.exp(np.outer(slope, np.log(freqs)) + intercept[:, None])
    prominences = np.full(power.shape, np.nan)
    for spectrum, row in zip(corrected, prominences):
        peaks, found = signal.find_peaks(spectrum, prominence=0)
        row[peaks] = found["prominences"]
    return pd.DataFrame(
        {
            "site": site.name,
            "frequency": freqs,
            "power": power.mean(axis=0),
            "corrected": corrected.mean(axis=0),
            "peak_share": np.isfinite(prominences).mean(axis=0),
            "prominence": pd.DataFrame(prominences).mean(),
        }
    )
