"""How the channels of one site were chosen."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mne_carla._docs import fill_doc
from mne_carla._typing import Array, Window
from mne_carla.drawing._style import (
    BLUE,
    GRAY,
    ORANGE,
    RED,
    figure_of,
    get_axes,
    one_site,
    say,
    styled,
)
from mne_carla.reference._auto import ConsensusResult
from mne_carla.reference._carla import CARLAResult
from mne_carla.reference._results import SiteResult

ZETA_AXES = "Channels in the average", "ζ (mean Fisher z)"


class ZetaCurve:
    """What the figure of ζ shows, here and in the report.

    ``mean`` and the 95 % ``band`` have a value for each size of the average, from two channels on.
    Each of the ``optima`` is a label, a size, its ζ, a marker and a colour.
    """

    def __init__(self, result: CARLAResult) -> None:
        self.mean: Array = result.zeta.mean(axis=0)
        self.band: Array = np.quantile(result.zeta, [0.025, 0.975], axis=0)
        self.optima = [
            ("first peak", result.n_first_peak, self.mean[result.n_first_peak - 2], "v", RED),
            ("global", result.n_global, self.mean[result.n_global - 2], "^", BLUE),
        ]
        # The sizes under the floor would flatten the part that matters.
        bottom, top = self.band[0, result.floor - 2 :].min(), self.band[1].max()
        self.ylim: Window | None = None
        if top > bottom:
            self.ylim = bottom - 0.6 * (top - bottom), top + 0.1 * (top - bottom)


class Ranking:
    """What the figure of the scores shows, here and in the report.

    ``used`` and ``left_out`` mark the channels that have a score, and ``cut`` follows the last rank
    in the reference. The axis of the ``scores``, in µV², is linear up to ``linear``.
    """

    def __init__(self, result: SiteResult) -> None:
        self.scores = 1e12 * result.scores
        self.ranks = np.arange(1, len(result.order) + 1)
        chosen, known = np.isin(result.order, result.channels), np.isfinite(self.scores)
        self.used, self.left_out = chosen & known, ~chosen & known
        self.cut = self.ranks[chosen].max() + 0.5
        typical = np.median(np.abs(self.scores[self.used])) if self.used.any() else 0
        self.linear = 10 ** np.ceil(np.log10(typical or 1))
        name = "Distance from the group" if isinstance(result, ConsensusResult) else "Score"
        self.label = f"{name} (µV²)"


@fill_doc
@styled
def plot_zeta(result: Any, *, axes: Any = None, site: str | None = None) -> Figure:
    """Draw the ζ curve with its 95 % bootstrap band, both optima and the floor.

    Parameters
    ----------
    result : CARLAResult | CARLA
        One site's result, or the fitted reference.
    %(axes)s
    %(result_site)s

    Returns
    -------
    Figure
        The reference ends at one of the two marked optima.

    See Also
    --------
    mne_carla.CARLA : Makes the result, and defines ζ.

    References
    ----------
    %(huang2024)s

    Examples
    --------
    >>> from mne_carla import viz
    %(example_result)s
    >>> figure = viz.plot_zeta(result)
    """
    result = one_site(result, site)
    if not isinstance(result, CARLAResult):
        raise TypeError(
            f"Site {result.site} has no ζ, since CARLA was not used there. Use plot_scores."
        )
    (ax,) = get_axes(axes, (5, 3.5))
    zeta, sizes = ZetaCurve(result), np.arange(2, result.zeta.shape[1] + 2)
    ax.fill_between(sizes, *zeta.band, color=GRAY, alpha=0.3, linewidth=0)
    ax.plot(sizes, zeta.mean, color="k", linewidth=1.2)
    ax.axvline(result.floor, color=GRAY, linestyle=":", label=f"floor: {result.floor}")
    for label, size, value, marker, colour in zeta.optima:
        ax.plot(size, value, marker, color=colour, markersize=8, label=f"{label}: {size}")
    ax.set_ylim(zeta.ylim)
    ax.set(xlabel=ZETA_AXES[0], ylabel=ZETA_AXES[1], title=result.site)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.legend(loc="lower center", handlelength=1, labelspacing=0.2, borderaxespad=0)
    return figure_of(ax)


@fill_doc
@styled
def plot_scores(result: Any, *, axes: Any = None, site: str | None = None) -> Figure:
    """Draw the ranked scores, and which channels form the reference.

    Parameters
    ----------
    %(site_result)s
    %(axes)s
    %(result_site)s

    Returns
    -------
    Figure
        The dashed line follows the last channel of the reference.

    See Also
    --------
    plot_responses : Draws the responses in the same order.

    Examples
    --------
    >>> from mne_carla import viz
    %(example_result)s
    >>> figure = viz.plot_scores(result)
    """
    result = one_site(result, site)
    (ax,) = get_axes(axes, (5, 3.5))
    if not result.channels:
        say(ax, "Left as recorded, so no channel was ranked")
        return figure_of(ax)
    ranking = Ranking(result)
    points = np.c_[ranking.ranks, ranking.scores]
    ax.plot(*points[ranking.used].T, "o", color=BLUE, markersize=3, label="in the reference")
    ax.plot(*points[ranking.left_out].T, "x", color=ORANGE, markersize=4, label="left out")
    ax.axvline(ranking.cut, color=GRAY, linestyle="--", linewidth=1)
    ax.set_yscale("symlog", linthresh=ranking.linear)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.set(xlabel="Rank", ylabel=ranking.label, title=result.site)
    backdrop: Any = {"frameon": True, "edgecolor": "w", "framealpha": 0.9}
    ax.legend(loc="lower right", handlelength=1, borderaxespad=0.1, **backdrop)
    return figure_of(ax)
