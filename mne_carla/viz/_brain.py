"""Contacts from three sides, within the brain's outline where one is known."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.transforms import offset_copy

from mne_carla._docs import fill_doc
from mne_carla._logging import listing
from mne_carla._typing import Array
from mne_carla.anatomy._matching import located_names
from mne_carla.anatomy._outline import VIEWS, outline_of
from mne_carla.core.contacts import Layout
from mne_carla.viz._style import (
    BLUE,
    GRAY,
    GREEN,
    ORANGE,
    PALETTE,
    RED,
    figure_of,
    get_axes,
    styled,
)

# Each part's fill and line.
PARTS = {
    "brain": ("#f4f4f4", "#bbbbbb"),
    "hemispheres": ("none", "#999999"),
    "ventricles": ("#e0e6ec", "none"),
    "mesial": ("#e6dfd3", "none"),
}
SIDES = ("LR", "PA", "IS")  # the ends of each axis
_NAME = (20, 7)  # mm that a name covers
_TISSUES = {
    "gray": (BLUE, "o"),
    "white": (ORANGE, "s"),
    "subcortical": (GREEN, "D"),
    "other": (GRAY, "X"),
    "unknown": ("k", "."),
}


def positions_mm(contacts: pd.DataFrame, names: Sequence[str]) -> Array:
    """Look up positions, NaN where unknown; at least one must be known."""
    layout = Layout(located_names(contacts), contacts)
    points = np.array([[layout.value(name, axis) for axis in "xyz"] for name in names], float)
    if not np.isfinite(points).all(axis=1).any():
        raise ValueError("contacts has no position for any of these channels.")
    return 1e3 * points


def finish_views(panels: Sequence[Axes], contacts: pd.DataFrame, *, leads: bool = True) -> None:
    """Label three projections and their leads, and put the brain behind them, if it is known."""
    outline, layout = outline_of(contacts), Layout(names := located_names(contacts), contacts)
    last = {layout.lead(n): n for n in sorted(names, key=lambda name: layout.number(name) or 0)}
    ends = dict(zip(last, positions_mm(contacts, list(last.values()))))
    for ax, (title, (a, b)) in zip(panels, VIEWS.items()):
        ax.set_title(title)
        _name_leads(ax, {lead: point[[a, b]] for lead, point in ends.items() if leads})
        if outline is None:
            ax.set(xlabel=f"{'xyz'[a]} (mm)", ylabel=f"{'xyz'[b]} (mm)")
            ax.set_aspect("equal", adjustable="datalim")
            continue
        for part, (fill, line) in PARTS.items():
            lines = outline[title].get(part, [])
            ax.add_collection(PolyCollection(lines, fc=fill, ec=line, lw=0.6, zorder=0))
    if outline is None:
        return
    reach = 0.52 * max(max(ax.dataLim.size) for ax in panels)  # one scale for all three
    for ax, (a, _) in zip(panels, VIEWS.values()):
        (x, y), look = ax.dataLim.get_points().mean(axis=0), {"color": GRAY, "va": "center"}
        ax.set(aspect="equal", xlim=(x - reach, x + reach), ylim=(y - reach, y + reach))
        ax.set_axis_off()
        for side, letter in zip((-1, 1), SIDES[a]):
            place = x + side * min(ax.dataLim.width / 2, reach - 6), ax.dataLim.y1 - 4
            ax.text(*place, letter, ha="center", size=11, **look)  # type: ignore[arg-type]
    left, bottom = panels[0].get_xlim()[0] + 4, panels[0].get_ylim()[0] + 4
    panels[0].plot([left, left + 20], [bottom] * 2, color=GRAY, lw=1.5)
    panels[0].text(left + 10, bottom + 3, "20 mm", color=GRAY, ha="center", size=7)


@fill_doc
@styled
def plot_electrodes(
    contacts: pd.DataFrame | Mapping[str, pd.DataFrame], *, axes: Any = None
) -> Figure:
    """Draw the contacts from three sides, marked by their tissue and the seizure onset zone.

    Parameters
    ----------
    contacts : DataFrame | dict of DataFrame
        The table of `mne_carla.read_electrodes` or `mne_carla.read_contacts`. Several participants'
        tables, under their labels, are drawn in one template and marked by participant. Their
        positions must be a template's.
    axes : list of Axes | None
        The panels to draw in: three. None makes a new figure.

    Returns
    -------
    Figure
        Each lead is named at its last contact, where there is room. The brain is the patient's if
        the table was read with an atlas, and the MNI152 template for a template's positions, which
        needs the ``anatomy`` extra. Every contact shows through it.

    See Also
    --------
    plot_response_contacts : Draws one site's responses in the same way.

    Examples
    --------
    >>> from mne_carla import read_contacts, viz
    %(example_bids)s
    >>> figure = viz.plot_electrodes(read_contacts(path))
    """
    if isinstance(contacts, Mapping) and contacts:
        return _participants(get_axes(axes, (7.2, 3), columns=3), contacts)
    if not isinstance(contacts, pd.DataFrame):
        raise TypeError("Expected the table of read_electrodes or read_contacts.")
    if not (names := located_names(contacts)):
        raise ValueError("contacts has no position. It needs the columns name, x, y and z.")
    layout, points = Layout(names, contacts), positions_mm(contacts, names)
    tissues = np.array([layout.value(name, "tissue") for name in names], object)
    tissues[[tissue not in _TISSUES for tissue in tissues]] = "unknown"
    in_zone = np.array([bool(layout.value(name, "seizure_zone")) for name in names])
    panels: list[Any] = get_axes(axes, (11, 4.2), columns=3)
    for ax, view in zip(panels, VIEWS.values()):
        flat = points[:, view]
        for tissue, (colour, marker) in _TISSUES.items():
            if (chosen := tissues == tissue).any():
                label = "contact" if chosen.all() and tissue == "unknown" else tissue
                ax.scatter(*flat[chosen].T, s=16, c=colour, marker=marker, label=label, lw=0)
        if in_zone.any():
            ax.scatter(*flat[in_zone].T, s=55, c="none", ec=RED, lw=1, label="seizure onset zone")
    finish_views(panels, contacts)
    legend_below(panels[1], ncols=6)
    return figure_of(panels[0])


def _participants(panels: list[Axes], tables: Mapping[str, pd.DataFrame]) -> Figure:
    if odd := [label for label, own in tables.items() if own.attrs.get("frame") != "mni"]:
        raise ValueError(
            f"The positions of {listing(odd)} are not known to be a template's, so they cannot "
            'share a brain. Leave them out, or read their MNI positions with frame="mni".'
        )
    for k, (label, own) in enumerate(tables.items()):
        points = positions_mm(own, located_names(own))
        look = {"c": PALETTE[k % len(PALETTE)], "marker": "osD^v"[k // len(PALETTE) % 5], "lw": 0}
        for ax, view in zip(panels, VIEWS.values()):
            ax.scatter(*points[:, view].T, s=5, label=f"{label} ".lstrip("_"), **look)  # type: ignore
    finish_views(panels, next(iter(tables.values())), leads=False)
    if len(tables) <= 2 * len(PALETTE):
        legend_below(panels[1], ncols=len(PALETTE))
    return figure_of(panels[0])


def _name_leads(ax: Axes, ends: dict[str, Any]) -> None:
    """Write the names that have room. Another view has room for most of the others."""
    taken, halo = list[Array](), [withStroke(linewidth=2, foreground="w")]
    for lead, point in ends.items():
        if not any((np.abs(point - other) < _NAME).all() for other in taken):
            ax.annotate(lead, point, (3, 3), textcoords="offset points", size=7, path_effects=halo)
            taken.append(point)


def legend_below(ax: Axes, **options: Any) -> None:
    """Put the legend under a view, and under its axis's label if it has one."""
    drop = 28 if ax.axison else 0  # points
    below = offset_copy(ax.transAxes, figure_of(ax), y=-drop, units="points")
    legend = ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below, **options)
    # It is wider than its panel, so the layout is told of its height alone.
    legend.set_in_layout(False)
    height = drop + (32 if "title" in options else 20)
    ax.annotate(" ", (0.5, 0), (0, -height), "axes fraction", "offset points")
