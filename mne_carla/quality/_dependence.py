"""How much the channels have in common: Huang's R², and Li's correlation in each band."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy import signal

from mne_carla._checks import check_interval, check_option
from mne_carla._docs import fill_doc
from mne_carla._plotting import plot_with
from mne_carla._typing import Array, Window
from mne_carla.algorithms.referencing.carla import score_channels
from mne_carla.algorithms.regression import correlate_rows, mean_over_pairs
from mne_carla.core.contacts import Layout
from mne_carla.core.defaults import N_NEIGHBORS, RESPONSE_WINDOW
from mne_carla.core.site_data import SiteData, check_line_freq, iter_sites
from mne_carla.core.sites import as_trials

BANDS = {
    "delta": (0.5, 4.0),
    "theta": (4.0, 8.0),
    "alpha": (8.0, 12.0),
    "beta": (12.0, 30.0),
    "gamma": (30.0, 60.0),
    "broadband": (60.0, 140.0),
}


def band_edges(band: Any, sfreq: float) -> tuple[float, float]:
    """Give the ends of a band in Hz, given them or its name."""
    if isinstance(band, str):
        check_option("band", band, BANDS)
        band = BANDS[band]
    low, high = check_interval("band", band)
    if low <= 0 or high >= sfreq / 2:
        raise ValueError(f"The band {low:g}–{high:g} Hz does not fit data sampled at {sfreq:g} Hz.")
    return low, high


def band_signal(
    signals: Array, sfreq: float, band: Any, power: bool, mirror: bool = False
) -> Array:
    """Band-pass with a sixth-order Butterworth filter, forward and back; or give the power.

    With ``mirror``, the power keeps its level up to the ends, where the filter would fade in.
    """
    low, high = band_edges(band, sfreq)
    if not signals.size:
        return signals
    n_times = signals.shape[-1]
    margin = round(4 * sfreq / min(high - low, low)) if mirror else 0
    widths = [(0, 0)] * (signals.ndim - 1) + [(margin, margin)]
    sos = signal.butter(3, [low, high], "bandpass", fs=sfreq, output="sos")
    filtered = signal.sosfiltfilt(sos, np.pad(signals, widths, "reflect"))
    if power:
        filtered = np.abs(signal.hilbert(filtered)) ** 2
    return filtered[..., margin : margin + n_times]


@fill_doc
@dataclass(frozen=True, eq=False)
class R2Result:
    """The R² between the mean responses of one site.

    Attributes
    ----------
    site : str
        The site's name.
    mean : float
        The mean over pairs of channels.
    matrix : array, shape (n_channels, n_channels)
        The R² of each pair.
    ch_names, leads : list of str
        The usable channels in natural order, and the lead of each.

    See Also
    --------
    compute_r2 : Makes it.

    Examples
    --------
    >>> from mne_carla import compute_r2
    %(example_epochs)s
    >>> compute_r2(epochs)["A1-A2"].matrix.shape
    (26, 26)
    """

    site: str
    mean: float
    matrix: Array = field(repr=False)
    ch_names: list[str] = field(repr=False)
    leads: list[str] = field(repr=False)

    def plot(self, axes: Any = None) -> Any:
        """Draw the matrix with `mne_carla.viz.plot_r2`.

        Parameters
        ----------
        %(axes)s

        Returns
        -------
        Figure
            The figure.
        """
        return plot_with("plot_r2", self, axes)


@fill_doc
def compute_r2(
    epochs: mne.BaseEpochs,
    *,
    window: Window = RESPONSE_WINDOW,
    line_freq: float | str | None = "auto",
    n_neighbors: int = N_NEIGHBORS,
    picks: Any = None,
    by: Any = None,
    contacts: pd.DataFrame | None = None,
) -> dict[str, R2Result]:
    """Compute the R² between all notched mean responses (Huang et al. 2024, section 2.6).

    Common noise and a smeared response both raise it. The lowest R² is not by itself the best
    reference: true responses are correlated too.

    Parameters
    ----------
    epochs : Epochs
        Loaded or not.
    %(window)s
    %(line_freq)s
    %(n_neighbors_measured)s
    %(picks_measured)s
    %(by)s
    %(contacts)s

    Returns
    -------
    dict of R2Result
        The result of each site.

    See Also
    --------
    R2Result : The result of a site.
    compare_references : Sets references side by side.

    Notes
    -----
    R² is the square of Pearson's correlation between two channels' mean responses on the window.

    References
    ----------
    %(huang2024)s

    Examples
    --------
    >>> from mne_carla import compute_r2
    %(example_epochs)s
    >>> 0 < compute_r2(epochs)["A1-A2"].mean < 1
    True
    """
    check_line_freq(line_freq)
    sites = iter_sites(
        epochs, picks=picks, by=by, contacts=contacts, n_neighbors=n_neighbors, check=True
    )
    return {site.name: site_r2(site.with_line_freq(line_freq), window) for site in sites}


def site_r2(
    site: SiteData, window: Window = RESPONSE_WINDOW, means: Array | None = None
) -> R2Result:
    """Compute the R² of one site whose mains frequency is settled."""
    matrix, layout = site.r2(window, means), Layout(site.ch_names)
    leads = [layout.lead(name) for name in site.ch_names]
    return R2Result(site.name, mean_over_pairs(matrix), matrix, site.ch_names, leads)


@fill_doc
def compute_r2_by_size(
    epochs: mne.BaseEpochs,
    *,
    window: Window = RESPONSE_WINDOW,
    line_freq: float | str | None = "auto",
    n_neighbors: int = N_NEIGHBORS,
    picks: Any = None,
    by: Any = None,
    contacts: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Compute the mean R² after subtracting the first n channels of CARLA's ranking, for every n.

    Parameters
    ----------
    epochs : Epochs
        As recorded, loaded or not.
    %(window)s
    %(line_freq)s
    %(n_neighbors_measured)s
    %(picks_measured)s
    %(by)s
    %(contacts)s

    Returns
    -------
    DataFrame
        A row per ``site`` and ``size`` from 2 up, with ``r2``.

    See Also
    --------
    compute_r2 : The measure itself.

    References
    ----------
    %(huang2024)s

    Examples
    --------
    >>> from mne_carla import compute_r2_by_size
    %(example_epochs)s
    >>> table = compute_r2_by_size(epochs)
    >>> best = table.loc[table["r2"].idxmin(), "size"]
    """
    check_line_freq(line_freq)
    rows = []
    for site in iter_sites(
        epochs, picks=picks, by=by, contacts=contacts, n_neighbors=n_neighbors, check=True
    ):
        site.require(2, "R²")
        signals = site.with_line_freq(line_freq).notched(window)
        values = r2_at_sizes(signals, site.good, range(2, len(site.ch_names) + 1))
        rows += [(site.name, size, r2) for size, r2 in values.items()]
    return pd.DataFrame(rows, columns=["site", "size", "r2"])


def r2_at_sizes(signals: Array, good: Array, sizes: Collection[int]) -> dict[int, float]:
    """Compute the mean R² after subtracting the mean of the lowest-ranked notched signals."""
    weights = good / good.sum(axis=0)
    means = np.einsum("kn,knt->nt", weights, signals)
    total, count, values = np.zeros_like(signals[:, 0]), np.zeros((len(signals), 1)), {}
    for size, channel in enumerate(np.argsort(score_channels(signals, good)), start=1):
        total += signals[:, channel]
        count += good[:, [channel]]
        if size in sizes:
            clean = means - weights.T @ (total / np.maximum(count, 1))
            values[size] = mean_over_pairs(correlate_rows(clean) ** 2)
    return values


@fill_doc
def compute_correlation(
    inst: Any,
    *,
    band: str | Window | None = None,
    power: bool = False,
    n_neighbors: int = N_NEIGHBORS,
    picks: Any = None,
    by: Any = None,
    matrix: bool = False,
) -> pd.Series | dict[str, pd.DataFrame]:
    """Compute the mean absolute correlation between channels in single trials (Li et al. 2018).

    Parameters
    ----------
    inst : Epochs | Raw
        A Raw is cut into trials of 10 s, as long as the paper's.
    band : str | tuple of float | None
        Band-pass first: ``"delta"``, ``"theta"``, ``"alpha"``, ``"beta"``, ``"gamma"``,
        ``"broadband"`` (60–140 Hz), or two frequencies.
    power : bool
        Correlate the band's power instead of its signal.
    %(n_neighbors_measured)s
    %(picks_measured)s
    %(by)s
    matrix : bool
        Give the value of every two channels, which `mne_carla.viz.plot_r2` draws.

    Returns
    -------
    Series | dict of DataFrame
        The mean over trials, then over pairs, by site. With ``matrix``, each site's channels ×
        channels.

    See Also
    --------
    compute_r2 : A similar measure, on the mean responses.

    References
    ----------
    %(li2018)s

    Examples
    --------
    >>> from mne_carla import compute_correlation
    %(example_epochs)s
    >>> compute_correlation(epochs, band="beta").index.tolist()
    ['A1-A2']
    """
    if power and band is None:
        raise ValueError("power=True needs a band.")
    sites = iter_sites(as_trials(inst), picks=picks, by=by, n_neighbors=n_neighbors)
    if matrix:
        return {site.name: _correlations(site, band, power) for site in sites}
    values = {site.name: site_correlation(site, band, power) for site in sites}
    return pd.Series(values, name="correlation").rename_axis("site")


def site_correlation(site: SiteData, band: Any = None, power: bool = False) -> float:
    """Compute the mean absolute correlation of one site."""
    return mean_over_pairs(_correlations(site, band, power).to_numpy())


def _correlations(site: SiteData, band: Any, power: bool) -> pd.DataFrame:
    total = np.zeros((len(site.ch_names),) * 2)
    for trial, good in zip(site.data, site.good):
        signals = trial[site.rows[good]]
        if band is not None:
            signals = band_signal(signals, site.sfreq, band, power)
        total[np.ix_(good, good)] += np.abs(correlate_rows(signals))
    with np.errstate(invalid="ignore"):
        means = total / (site.good.T @ site.good.astype(float))
    return pd.DataFrame(means, site.ch_names, site.ch_names)
