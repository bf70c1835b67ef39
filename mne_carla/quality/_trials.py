"""The measures of Parish et al. (2023): spoiled trials, phase consistency and spectral peaks."""

from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy import signal

from mne_carla._checks import check_interval, check_number, time_slice, window_slice
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, warn, warn_powerless
from mne_carla._typing import Array, Window
from mne_carla.algorithms.outliers import FEWEST, find_outliers
from mne_carla.algorithms.regression import centre
from mne_carla.core.site_data import SiteData, iter_sites
from mne_carla.core.sites import as_trials, list_sites, warn_if_mixed

MIN_RETENTION = 0.4
_WELCH_SEGMENT_S = 2


@fill_doc
def find_artefacts(
    epochs: mne.BaseEpochs,
    *,
    threshold: float = 4.0,
    min_retention: float = MIN_RETENTION,
    picks: Any = None,
    by: Any = None,
) -> pd.DataFrame:
    """Find the trials in which a channel is far larger than in the site's other trials.

    A trial is an artefact if its RMS or its peak, around its own mean, lies more than ``threshold``
    standard deviations above the channel's usual one. Both come from medians, so that artefacts do
    not hide each other. That takes four good trials. The stimulus artefact does not count.

    Parameters
    ----------
    epochs : Epochs
        Loaded or not.
    threshold : float
        In standard deviations.
    min_retention : float
        The share of a site's trials that a channel must keep. The default is that of Parish et al.
    %(picks_measured)s
    %(by)s

    Returns
    -------
    DataFrame
        A row per ``site``, ``channel`` and usable ``trial`` (counted within the site), with
        ``artefact``. ``retention`` is the share of the site's trials in which the channel is usable
        and has none, and ``retained`` says whether that is enough.

    See Also
    --------
    find_line_noise : Finds channels with too much mains.

    References
    ----------
    %(parish2023)s

    Examples
    --------
    >>> from mne_carla import find_artefacts
    %(example_epochs)s
    >>> epochs.get_data(copy=False)[3, 10, 200:205] += 5e-3
    >>> find_artefacts(epochs).query("artefact and channel == 'B1'")["trial"].tolist()
    [3]
    """
    check_number("threshold", threshold, 0)
    check_number("min_retention", min_retention, 0, 1, closed=True)
    tables = []
    for site in iter_sites(epochs, picks=picks, by=by, check=True):
        channel, trial = np.nonzero(site.good.T)
        spoiled = site_artefacts(site, threshold)
        if (few := site.good.sum(axis=0) < FEWEST).any():
            which = "all channels" if few.all() else listing(np.array(site.ch_names)[few])
            warn(
                f"At {site.name}, {which} have under {FEWEST} good trials, among which no artefact "
                "can be found. Look at those trials yourself."
            )
        retention = (site.good & ~spoiled).mean(axis=0)[channel]
        columns = {"site": site.name, "channel": np.array(site.ch_names)[channel], "trial": trial}
        columns |= {"artefact": spoiled[trial, channel], "retention": retention}
        tables.append(pd.DataFrame(columns).assign(retained=retention >= min_retention))
    return pd.concat(tables, ignore_index=True)


def site_artefacts(site: SiteData, threshold: float = 4.0) -> Array:
    """Mark one site's artefacts, (n_trials, n_candidates)."""
    cleaning = site.plan_cleaning(mains=False)
    sizes = np.full((2, *site.good.shape), np.nan)
    for k, (trial, good) in enumerate(zip(site.data, site.good)):
        centred = centre(cleaning.apply(trial[site.rows[good]]))
        sizes[:, k, good] = centred.std(axis=1), np.abs(centred).max(axis=1)
    return find_outliers(sizes[0], threshold) | find_outliers(sizes[1], threshold)


@fill_doc
def compute_phase_consistency(
    epochs: mne.BaseEpochs,
    *,
    band: Window = (1.0, 20.0),
    window: Window | None = None,
    alpha: float = 0.05,
    picks: Any = None,
    by: Any = None,
) -> pd.DataFrame:
    """Compute the inter-trial phase consistency of each channel.

    The phases are those of each trial's Fourier transform, without mains and stimulus artefact.
    Only the window's end is tapered, so that an early response counts in full.

    Parameters
    ----------
    epochs : Epochs
        Loaded or not.
    band : tuple of float
        The frequencies to search, in Hz.
    window : tuple of float | None
        The period in seconds. None takes everything after 10 ms.
    alpha : float
        The level of Rayleigh's test, after Bonferroni correction over the frequencies.
    %(picks_measured)s
    %(by)s

    Returns
    -------
    DataFrame
        A row per ``site`` and usable ``channel``: the highest ``itpc``, its ``frequency``, the
        corrected ``p_value``, and ``significant``.

    See Also
    --------
    detect_responses : A more sensitive test for evoked responses.

    Notes
    -----
    With φ the phase of each trial, the consistency is the length of the mean of exp(iφ), from 0 to
    1.

    References
    ----------
    %(parish2023)s

    Examples
    --------
    >>> from mne_carla import compute_phase_consistency
    %(example_epochs)s
    >>> table = compute_phase_consistency(epochs)
    >>> locked = table["channel"][table["significant"]]
    """
    check_interval("band", band)
    check_number("alpha", alpha, 0, 1)
    warn_if_mixed(list_sites(epochs, by))
    sites = iter_sites(epochs, picks=picks, by=by, check=True)
    return pd.concat([site_itpc(site, band, window, alpha) for site in sites], ignore_index=True)


def site_itpc(
    site: SiteData, band: Window = (1.0, 20.0), window: Window | None = None, alpha: float = 0.05
) -> pd.DataFrame:
    """Compute the phase consistency at one site."""
    samples = window_slice(site.times, window or (0.01, site.times[-1]))
    taper = np.cos(np.linspace(0, np.pi / 2, samples.stop - samples.start)) ** 2
    freqs = np.fft.rfftfreq(len(taper), 1 / site.sfreq)
    inside = time_slice(freqs, *band)
    if inside.stop == inside.start:
        raise ValueError(f"The window is too short to resolve a frequency in band={band}.")
    total = np.zeros((len(site.ch_names), len(freqs[inside])), dtype=complex)
    cleaning = site.with_line_freq("auto").plan_cleaning()
    for trial, good in zip(site.data, site.good):
        # Slopes have the signal's phases, but for a constant. Slow waves leak far less into them.
        slopes = np.gradient(cleaning.apply(trial[site.rows[good]], samples), axis=1)
        slopes -= np.average(slopes, axis=1, weights=taper, keepdims=True)
        total[good] += np.exp(1j * np.angle(np.fft.rfft(slopes * taper)[:, inside]))
    n, length = site.good.sum(axis=0), np.abs(total).max(axis=1)
    p_value = np.minimum(1, _rayleigh(n, length) * total.shape[1])
    smallest = _rayleigh(n, n) * total.shape[1]
    if (few := smallest >= alpha).any():
        which = "" if few.all() else f" on {listing(np.array(site.ch_names)[few])}"
        warn_powerless(
            f"At {site.name}, with {n[few].max()} trials or fewer{which}, the test of the phases",
            smallest[few].min(),
            alpha,
            "Give it more trials, or a narrower band.",
        )
    best = freqs[inside][np.abs(total).argmax(axis=1)]
    table = pd.DataFrame({"site": site.name, "channel": site.ch_names, "itpc": length / n})
    return table.assign(frequency=best, p_value=p_value, significant=p_value < alpha)


def _rayleigh(n: Array, length: Array) -> Array:
    """Give the p-value of a sum of n unit vectors, by Zar's approximation."""
    return np.exp(np.sqrt(1 + 4 * n + 4 * (n**2 - length**2)) - (1 + 2 * n))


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
    length = min(len(site.times), int(_WELCH_SEGMENT_S * site.sfreq))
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
