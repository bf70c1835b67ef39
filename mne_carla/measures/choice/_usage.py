"""All sites at once, and the contacts in space."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mne_carla._docs import fill_doc
from mne_carla.core.names import natural_key
from mne_carla.drawing import _style
from mne_carla.drawing._brain import finish_views, positions_mm, scatter_views
from mne_carla.drawing._style import (
    BLUE,
    LIGHT,
    ORANGE,
    draw_groups,
    figure_of,
    get_axes,
    one_site,
    styled,
)
from mne_carla.measures.choice._tissue import site_tissue, tissue_p
from mne_carla.reference._results import SiteResult

# Each state's colour and marker.
_STATES = {
    "in the reference": (BLUE, "o"),
    "left out": (ORANGE, "s"),
    "stimulated": ("#000000", "*"),
    "neighbor of a stimulated contact": (_style.GRAY, "D"),
    "bad": (LIGHT, "X"),
    "flat": (_style.SKY, "v"),
    "not finite": (_style.PINK, "^"),
    "too few good trials": ("#F0E442", "P"),
    "clipped": (_style.RED, "d"),
}


def channel_states(result: SiteResult) -> dict[str, str]:
    """Say of each channel whether it is in the reference, left out, or why it was excluded."""
    candidates = dict.fromkeys(result.order, "left out")
    return candidates | dict.fromkeys(result.channels, "in the reference") | result.excluded


def _results(source: Any) -> Mapping[str, SiteResult]:
    results = getattr(source, "results_", source)
    if not isinstance(results, Mapping) or not results:
        raise TypeError(f"Expected a reference fitted per site, or its results_; got {source!r}.")
    return results


@fill_doc
@styled
def plot_usage(reference: Any, *, axes: Any = None) -> Figure:
    """Draw sites × channels: in the reference, left out, or excluded and why.

    Parameters
    ----------
    reference : reference | dict of SiteResult
        A reference that was fitted per site, or its ``results_``.
    %(axes)s

    Returns
    -------
    Figure
        A row for each site.

    See Also
    --------
    plot_share : Draws how large each reference is.

    Examples
    --------
    >>> from mne_carla import CARLA, viz
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, _ = simulate_ccep(n_channels=30, sfreq=250, sites=3)
    >>> figure = viz.plot_usage(CARLA(verbose=False).fit(epochs))
    """
    states = {site: channel_states(result) for site, result in _results(reference).items()}
    (ax,) = get_axes(axes, usage_size(len(states)))
    draw_usage(ax, states)
    return figure_of(ax)


def usage_size(n_sites: int) -> tuple[float, float]:
    """Size the figure of `draw_usage`."""
    return 11, 1.8 + 0.13 * min(n_sites, 80)


def draw_usage(ax: Axes, states: Mapping[str, Mapping[str, str]]) -> None:
    """Draw the states of the channels at each site."""
    names = sorted({name for row in states.values() for name in row}, key=natural_key)
    codes = {state: code for code, state in enumerate(_STATES)}
    cells = [[codes.get(row.get(name, ""), np.nan) for name in names] for row in states.values()]
    matrix = np.array(cells)
    colours = [colour for colour, _ in _STATES.values()]
    ax.imshow(matrix, ListedColormap(colours), vmin=-0.5, vmax=len(codes) - 0.5, **_style.CELLS)
    _style.name_pairs(ax, list(states), names, most_sites=80)
    size = np.clip(300 / max(len(names), len(states)), 1.5, 5)
    keys: list[Any] = [Patch(color=colours[0], label="in the reference")] if 0 in matrix else []
    for state, k in codes.items():
        if k and k in matrix:  # a sign too, for those who cannot tell the colours apart
            look: Any = {"marker": _STATES[state][1], "mfc": "w", "mec": "k", "mew": 0.3}
            ax.plot(*np.nonzero(matrix == k)[::-1], linestyle="", markersize=size, **look)
            keys.append(
                Line2D([], [], linewidth=7, color=colours[k], label=state, markersize=5, **look)
            )
    ax.legend(handles=keys, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5)


@fill_doc
@styled
def plot_share(reference: Any, *, contacts: pd.DataFrame | None = None, axes: Any = None) -> Figure:
    """Draw the share of the candidates in each site's reference, by the site's tissue.

    Parameters
    ----------
    reference : reference | dict of SiteResult | DataFrame
        A reference that was fitted per site, its ``results_``, or the table of sites of a batch
        run.
    contacts : DataFrame | None
        The table of `read_contacts`, for the tissue. None takes the reference's own.
    %(axes)s

    Returns
    -------
    Figure
        Its title has the p-value of a one-way ANOVA across gray, white and subcortical sites.

    See Also
    --------
    plot_usage : Draws which channels these are.

    References
    ----------
    %(huang2024)s

    Examples
    --------
    >>> from mne_carla import CARLA, viz
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, _ = simulate_ccep(n_channels=30, sfreq=250, sites=3)
    >>> figure = viz.plot_share(CARLA(verbose=False).fit(epochs))
    """
    table = reference
    if not isinstance(table, pd.DataFrame):
        contacts = getattr(reference, "contacts", None) if contacts is None else contacts
        rows = [
            (site, site_tissue(r.excluded, contacts), len(r.channels), len(r.order))
            for site, r in _results(reference).items()
        ]
        table = pd.DataFrame(rows, columns=["site", "tissue", "n_reference", "n_candidates"])
    shares = 100 * table["n_reference"].astype(float) / table["n_candidates"].astype(float)
    groups = shares.groupby(table["tissue"].astype(object).fillna("unknown"))
    (ax,) = get_axes(axes, (5, 3.5))
    draw_groups(ax, {f"{tissue}\nn = {values.count()}": values for tissue, values in groups})
    ax.set_xlabel("Tissue of the stimulation site")
    ax.set(ylabel="Channels in the reference (%)", ylim=(0, 104))
    if np.isfinite(p_value := tissue_p(table)):
        ax.set_title(f"One-way ANOVA: p = {p_value:.2g}")
    return figure_of(ax)


def draw_contacts(
    panels: Sequence[Axes], contacts: pd.DataFrame, values: pd.Series, label: str
) -> None:
    """Draw contacts coloured by a value from 0 to 100."""
    points = positions_mm(contacts, list(values.index))
    dots = scatter_views(
        panels, points, s=18, c=values, cmap=_style.MORE_IS_DARKER, vmin=0, vmax=100
    )
    finish_views(panels, contacts)
    _style.add_colorbar(dots, panels[-1], label)


@fill_doc
@styled
def plot_contacts(
    result: Any, contacts: pd.DataFrame, *, axes: Any = None, site: str | None = None
) -> Figure:
    """Draw the contacts from three sides, marked by their part in one site's reference.

    Parameters
    ----------
    %(site_result)s
    contacts : DataFrame
        The table of `read_contacts`.
    %(three_axes)s
    %(result_site)s

    Returns
    -------
    Figure
        Contacts without a position are left out.

    See Also
    --------
    mne_carla.read_contacts : Reads the positions.

    Examples
    --------
    >>> from mne_carla import viz
    %(example_result)s
    >>> import pandas as pd
    >>> contacts = pd.DataFrame({"name": epochs.ch_names, "y": 0.0, "z": 0.0})
    >>> contacts["x"] = 0.005 * contacts.index
    >>> figure = viz.plot_contacts(result, contacts)
    """
    result = one_site(result, site)
    states = pd.Series(channel_states(result))
    points = positions_mm(contacts, list(states.index))
    panels = get_axes(axes, (11, 3.6), columns=3)
    for state, (colour, marker) in _STATES.items():
        chosen, size = points[states == state], 90 if state == "stimulated" else 16
        if len(chosen):
            scatter_views(panels, chosen, s=size, c=colour, marker=marker, label=state)
    finish_views(panels, contacts)
    panels[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), title=result.site)
    return figure_of(panels[0])
