"""How much the channels' mean responses have in common (Huang et al. 2024)."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla._docs import fill_doc
from mne_carla._notices import Notice
from mne_carla._plotting import plot_with
from mne_carla._typing import Array, Window
from mne_carla.algorithms.referencing.carla import score_channels
from mne_carla.algorithms.regression import correlate_rows, mean_over_pairs
from mne_carla.core.contacts import Layout
from mne_carla.core.defaults import N_NEIGHBORS, RESPONSE_WINDOW
from mne_carla.core.site_data import SiteData
from mne_carla.measures._loop import measure_sites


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
    options = {"picks": picks, "by": by, "contacts": contacts, "n_neighbors": n_neighbors}
    return measure_sites(epochs, lambda site: (site_r2(site, window), []), line_freq, **options)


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

    def measure(site: SiteData) -> tuple[dict[int, float], list[Notice]]:
        site.require(2, "R²")
        return r2_at_sizes(site.notched(window), site.good, range(2, len(site.ch_names) + 1)), []

    options = {"picks": picks, "by": by, "contacts": contacts, "n_neighbors": n_neighbors}
    found = measure_sites(epochs, measure, line_freq, **options)
    rows = [(site, size, r2) for site, own in found.items() for size, r2 in own.items()]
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
