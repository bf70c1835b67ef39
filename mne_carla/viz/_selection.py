"""How the channels of one site were chosen."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mne_carla._docs import fill_doc
from mne_carla.reference._auto import ConsensusResult
from mne_carla.reference._carla import CARLAResult
from mne_carla.reference._results import SiteResult
from mne_carla.viz._style import BLUE, GRAY, ORANGE, RED, figure_of, get_axes, one_site, say, styled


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
    sizes, curve = np.arange(2, result.zeta.shape[1] + 2), result.zeta.mean(axis=0)
    low, high = np.quantile(result.zeta, [0.025, 0.975], axis=0)
    ax.fill_between(sizes, low, high, color=GRAY, alpha=0.3, linewidth=0)
    ax.plot(sizes, curve, color="k", linewidth=1.2)
    ax.axvline(result.floor, color=GRAY, linestyle=":", label=f"floor: {result.floor}")
    for label, size, marker, colour in [
        ("first peak", result.n_first_peak, "v", RED),
        ("global", result.n_global, "^", BLUE),
    ]:
        ax.plot(size, curve[size - 2], marker, color=colour, markersize=8, label=f"{label}: {size}")
    ax.set_ylim(zeta_range(result, (low, high)))
    ax.set(xlabel="Channels in the average", ylabel="ζ (mean Fisher z)", title=result.site)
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
    ranks, scores = np.arange(1, len(result.order) + 1), result.scores * 1e12
    used, known = np.isin(result.order, result.channels), np.isfinite(scores)
    inside, outside = used & known, ~used & known
    ax.plot(ranks[inside], scores[inside], "o", color=BLUE, markersize=3, label="in the reference")
    ax.plot(ranks[outside], scores[outside], "x", color=ORANGE, markersize=4, label="left out")
    ax.axvline(ranks[used].max() + 0.5, color=GRAY, linestyle="--", linewidth=1)
    ax.set_yscale("symlog", linthresh=linear_range(result))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.set(xlabel="Rank", ylabel=score_label(result), title=result.site)
    backdrop: Any = {"frameon": True, "edgecolor": "w", "framealpha": 0.9}
    ax.legend(loc="lower right", handlelength=1, borderaxespad=0.1, **backdrop)
    return figure_of(ax)


def zeta_range(result: CARLAResult, band: Any) -> tuple[float, float] | None:
    """Range the ζ axis without the smallest subsets, which would flatten the part that matters."""
    bottom, top = band[0][result.floor - 2 :].min(), band[1].max()
    return (bottom - 0.6 * (top - bottom), top + 0.1 * (top - bottom)) if top > bottom else None


def linear_range(result: SiteResult) -> float:
    """Give the score in µV² up to which its axis is linear."""
    inside = np.isin(result.order, result.channels) & np.isfinite(result.scores)
    typical = np.median(np.abs(result.scores[inside])) * 1e12 if inside.any() else 0
    return 10 ** np.ceil(np.log10(typical or 1))


def score_label(result: SiteResult) -> str:
    """Say what a result's scores are."""
    return f"{'Distance from the group' if isinstance(result, ConsensusResult) else 'Score'} (µV²)"
