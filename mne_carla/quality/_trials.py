"""What is left of the trials: artefacts, phase consistency and spectra (Parish et al.)."""

from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy import signal

from mne_carla._checks import check_interval, check_number, time_slice, window_slice
from mne_carla._typing import Array, Window
from mne_carla.sites import SiteData, as_trials, iter_sites


def find_artefacts(
    epochs: mne.BaseEpochs, *, threshold: float = 4.0, picks: Any = None, by: Any = None
) -> pd.DataFrame:
    """Find the trials in which a channel is far larger than in the site's other trials.

    A trial is an artefact if its RMS or its peak, around its own mean, lies more than
    ``threshold`` standard deviations above those of the others. That takes four good trials.

    Parameters
    ----------
    epochs : Epochs
        Loaded or not.
    threshold : float
        In standard deviations.
    picks, by
        As in `CARLA`.

    Returns
    -------
    DataFrame
        A row per ``site``, ``channel`` and usable ``trial`` (counted within the site), with
        ``artefact``.
    """
    check_number("threshold", threshold, 0)
    tables = []
    for site in iter_sites(epochs, picks=picks, by=by):
        channel, trial = np.nonzero(site.good.T)
        columns = {"site": site.name, "channel": np.array(site.names)[channel], "trial": trial}
        tables.append(
            pd.DataFrame({**columns, "artefact": site_artefacts(site, threshold)[trial, channel]})
        )
    return pd.concat(tables, ignore_index=True)


def site_artefacts(site: SiteData, threshold: float = 4.0) -> Array:
    """Mark one site's artefacts, (n_trials, n_candidates)."""
    sizes = np.zeros((2, *site.good.shape))
    for k, (trial, good) in enumerate(zip(site.data, site.good)):
        centred = (
            signal.detrend(trial[site.rows[good]], type="constant") if good.any() else trial[:0]
        )
        sizes[:, k, good] = centred.std(axis=1), np.abs(centred).max(axis=1)
    others = site.good.sum(axis=0) - 1
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = (sizes.sum(axis=1, keepdims=True) - sizes) / others
        squares = (sizes**2).sum(axis=1, keepdims=True) - sizes**2 - others * mean**2
        spread = np.sqrt(np.maximum(squares / (others - 1), (1e-6 * mean) ** 2))
        return ((sizes - mean) > threshold * spread).any(axis=0) & site.good & (others >= 3)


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

    The phases are those of each trial's Hann-tapered Fourier transform.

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
    picks, by
        As in `CARLA`.

    Returns
    -------
    DataFrame
        A row per ``site`` and usable ``channel``: the highest ``itpc``, its ``frequency``, the
        corrected ``p_value``, and ``significant``.
    """
    check_interval("band", band)
    check_number("alpha", alpha, 0, 1)
    sites = iter_sites(epochs, picks=picks, by=by)
    return pd.concat([site_itpc(site, band, window, alpha) for site in sites], ignore_index=True)


def site_itpc(
    site: SiteData, band: Window = (1.0, 20.0), window: Window | None = None, alpha: float = 0.05
) -> pd.DataFrame:
    """Compute the phase consistency at one site."""
    samples = window_slice(site.times, window or (0.01, site.times[-1]))
    taper = signal.get_window("hann", samples.stop - samples.start)
    freqs = np.fft.rfftfreq(len(taper), 1 / site.sfreq)
    inside = time_slice(freqs, *band)
    if inside.stop == inside.start:
        raise ValueError(f"The window is too short to resolve a frequency in band={band}.")
    total = np.zeros((len(site.names), len(freqs[inside])), dtype=complex)
    for trial, good in zip(site.data, site.good):
        signals = trial[site.rows[good], samples]
        spectra = np.fft.rfft((signals - signals.mean(axis=1, keepdims=True)) * taper)[:, inside]
        total[good] += np.exp(1j * np.angle(spectra))
    n, length = site.good.sum(axis=0), np.abs(total).max(axis=1)
    rayleigh = np.exp(
        np.sqrt(1 + 4 * n + 4 * (n**2 - length**2)) - (1 + 2 * n)
    )  # Zar's approximation
    p_value = np.minimum(1, rayleigh * total.shape[1])
    columns = {"site": site.name, "channel": site.names, "itpc": length / n}
    best = freqs[inside][np.abs(total).argmax(axis=1)]
    return pd.DataFrame(
        {**columns, "frequency": best, "p_value": p_value, "significant": p_value < alpha}
    )


def compute_spectra(
    inst: Any, *, band: Window = (1.0, 40.0), picks: Any = None, by: Any = None
) -> pd.DataFrame:
    """Average the power spectra of the usable channels and trials, with and without their 1/f.

    Parameters
    ----------
    inst : Epochs | Raw
        Loaded or not.
    band : tuple of float
        The frequencies to keep and to fit the 1/f on, in Hz.
    picks, by
        As in `CARLA`.

    Returns
    -------
    DataFrame
        A row per ``site`` and ``frequency``. ``power`` is Welch's estimate in V²/Hz, on segments of
        up to 2 s. ``corrected`` is the mean of each channel's power over its own straight-line fit
        in log-log coordinates.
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
    if inside.stop - inside.start < 3:
        raise ValueError(f"The epochs are too short to resolve three frequencies in band={band}.")
    power = np.zeros((len(site.names), len(freqs[inside])))
    for trial, good in zip(site.data, site.good):
        if good.any():
            power[good] += signal.welch(trial[site.rows[good]], site.sfreq, nperseg=length)[1][
                :, inside
            ]
    power /= site.good.sum(axis=0)[:, None]
    slope, intercept = np.polyfit(np.log(freqs[inside]), np.log(power).T, 1)
    corrected = power / np.exp(np.outer(slope, np.log(freqs[inside])) + intercept[:, None])
    columns = {"site": site.name, "frequency": freqs[inside], "power": power.mean(axis=0)}
    return pd.DataFrame({**columns, "corrected": corrected.mean(axis=0)})
