"""Contacts, their degrees and the values of regions, drawn in a brain."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.transforms import offset_copy

from mne_carla._checks import check_number, check_option, import_optional
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, warn
from mne_carla._typing import Array, FilePath
from mne_carla.anatomy._matching import located_names
from mne_carla.anatomy._outline import VIEWS, outline_of
from mne_carla.core.contacts import Layout
from mne_carla.drawing import _style
from mne_carla.drawing._style import BLUE, GRAY, LIGHT, ORANGE, PALETTE, figure_of, get_axes, styled

# Each part's fill and line.
PARTS = {
    "brain": ("#f4f4f4", "#bbbbbb"),
    "hemispheres": ("none", "#999999"),
    "ventricles": ("#e0e6ec", "none"),
    "mesial": ("#e6dfd3", "none"),
}
SIDES = ("LR", "PA", "IS")  # the ends of each axis
_NAME_SIZE_MM = (20, 7)  # the width and height that a lead's name covers
_MOST_NAMED_BARS = 90
NO_POSITION = "contacts has no position for any of these channels."
_TISSUES = {
    "gray": (BLUE, "o"),
    "white": (ORANGE, "s"),
    "subcortical": (_style.GREEN, "D"),
    "other": (GRAY, "X"),
    "unknown": ("k", "."),
}
_UNITS = {"degree": (100, "%"), "strength": (1e6, "µV")}


def positions_mm(contacts: pd.DataFrame, names: Sequence[str]) -> Array:
    """Look up positions, NaN where unknown; at least one must be known."""
    layout = Layout(located_names(contacts), contacts)
    points = np.array([[layout.value(name, axis) for axis in "xyz"] for name in names], float)
    if not np.isfinite(points).all(axis=1).any():
        raise ValueError(NO_POSITION)
    return 1e3 * points


def scatter_views(panels: Sequence[Axes], points: Array, **look: Any) -> Any:
    """Draw points in all three projections. Return those of the last, for a colour bar."""
    for ax, (a, b) in zip(panels, VIEWS.values()):
        dots = ax.scatter(points[:, a], points[:, b], **look)
    return dots


def finish_views(panels: Sequence[Axes], contacts: pd.DataFrame, *, leads: bool = True) -> None:
    """Label three projections and their leads, and put the brain behind them, if it is known."""
    outline, names = outline_of(contacts), located_names(contacts)
    layout = Layout(names, contacts)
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
    %(three_axes)s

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
    panels = get_axes(axes, (11, 4.2), columns=3)
    for tissue, (colour, marker) in _TISSUES.items():
        if (chosen := tissues == tissue).any():
            label = "contact" if chosen.all() and tissue == "unknown" else tissue
            scatter_views(panels, points[chosen], s=16, c=colour, marker=marker, label=label, lw=0)
    if in_zone.any():
        label = "seizure onset zone"
        scatter_views(panels, points[in_zone], s=55, c="none", ec=_style.RED, lw=1, label=label)
    finish_views(panels, contacts)
    legend_below(panels[1], ncols=6)
    return figure_of(panels[0])


def _participants(panels: list[Axes], tables: Mapping[str, pd.DataFrame]) -> Figure:
    if outside := [label for label, own in tables.items() if own.attrs.get("frame") != "mni"]:
        raise ValueError(
            f"The positions of {listing(outside)} are not known to be a template's, so they cannot "
            'share a brain. Leave them out, or read their MNI positions with frame="mni".'
        )
    for k, (label, own) in enumerate(tables.items()):
        points = positions_mm(own, located_names(own))
        look = {"c": PALETTE[k % len(PALETTE)], "marker": "osD^v"[k // len(PALETTE) % 5], "lw": 0}
        scatter_views(panels, points, s=5, label=f"{label} ".lstrip("_"), **look)
    finish_views(panels, next(iter(tables.values())), leads=False)
    if len(tables) <= 2 * len(PALETTE):
        legend_below(panels[1], ncols=len(PALETTE))
    return figure_of(panels[0])


def _name_leads(ax: Axes, ends: dict[str, Any]) -> None:
    """Write the names that have room. Another view has room for most of the others."""
    taken, halo = list[Array](), [withStroke(linewidth=2, foreground="w")]
    for lead, point in ends.items():
        if not any((np.abs(point - other) < _NAME_SIZE_MM).all() for other in taken):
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


@fill_doc
@styled
def plot_network(
    network: pd.DataFrame,
    contacts: pd.DataFrame | None = None,
    *,
    measure: str = "degree",
    limit: float | None = None,
    axes: Any = None,
) -> Figure:
    """Draw what each contact sends and receives.

    Parameters
    ----------
    network : DataFrame
        From `mne_carla.compute_network`: the rows of one participant and condition.
    contacts : DataFrame | None
        The table of `mne_carla.read_electrodes` or `mne_carla.read_contacts`, to draw the contacts
        in space. None draws bars, with the reciprocity below them.
    measure : str
        ``"degree"`` or ``"strength"``.
    limit : float | None
        The top of the scales, as a share or in volts, so that several figures can be compared.
        None takes each one's largest value.
    axes : list of Axes | None
        The panels to draw in: three, or two rows of three in space. None makes a new figure.

    Returns
    -------
    Figure
        A cross marks a contact that was not tested in that direction.

    See Also
    --------
    mne_carla.compute_network : Makes the table.

    Examples
    --------
    >>> from mne_carla import compute_network, viz
    %(example_pairs)s
    >>> figure = viz.plot_network(compute_network(detections))
    """
    check_option("measure", measure, list(_UNITS))
    _style.require_table(network, ["contact", "in_degree"], "compute_network")
    if network.empty or network["contact"].duplicated().any():
        raise ValueError(
            "The table must have each contact once. Take the rows of one participant and "
            'condition, as in network.query("stim_current == 0.003").'
        )
    factor, unit = _UNITS[measure]
    values = {
        f"{way.title()}-{measure} ({unit})": factor * network[f"{way}_{measure}"].to_numpy(float)
        for way in ("out", "in")
    }
    tops = {label: np.nanmax([*own, 0]) or 1 for label, own in values.items()}
    if limit is not None:
        check_number("limit", limit, 0, 1, closed=True)
        tops = dict.fromkeys(tops, factor * limit or 1)
    names = list(network["contact"])
    if contacts is None:
        values["Reciprocity (%)"] = 100 * network["reciprocity"].to_numpy(float)
        return _bars(get_axes(axes, (11, 5), rows=3), names, values, tops)
    points = positions_mm(contacts, names)
    panels = get_axes(axes, (11, 7.4), 2, 3)
    for row, (label, own) in zip((panels[:3], panels[3:]), values.items()):
        order, top = np.argsort(own)[: np.isfinite(own).sum()], tops[label]
        untested = points[np.isnan(own)]
        scatter_views(row, untested, s=8, c=GRAY, marker="x", lw=0.5, label="not tested")
        look = {"cmap": _style.MORE_IS_DARKER, "vmin": 0, "vmax": top, "ec": "k", "lw": 0.3}
        dots = scatter_views(row, points[order], s=10 + 60 * own[order] / top, c=own[order], **look)
        finish_views(row, contacts)
        _style.add_colorbar(dots, row[-1], label)
    legend_below(panels[4])
    return figure_of(panels[0])


def _bars(
    panels: list[Any], names: list[str], values: dict[str, Any], tops: dict[str, Any]
) -> Figure:
    places, leads = np.arange(len(names)), np.array(list(map(Layout(names).lead, names)))
    for ax, colour, (label, own) in zip(panels, (BLUE, ORANGE, GRAY), values.items()):
        edges = np.repeat(places, 2) + np.tile([-0.4, 0.4], len(places))
        ax.stairs(np.c_[np.nan_to_num(own), 0 * places].ravel()[:-1], edges, fill=True, fc=colour)
        missing = places[np.isnan(own)]
        look = {"c": GRAY, "ms": 3, "mew": 0.6, "clip_on": False, "in_layout": False}
        ax.plot(missing, 0 * missing, "x", label="not tested", **look)
        top = 1.05 * tops.get(label, 100)
        ax.vlines(np.flatnonzero(leads[1:] != leads[:-1]) + 0.5, 0, top, LIGHT, lw=0.6, zorder=0)
        ax.set(ylabel=label, xlim=(-0.6, len(names) - 0.4), ylim=(0, top), xticks=[])
    if len(names) > _MOST_NAMED_BARS:  # then each lead is named at its first contact
        places = places[np.r_[True, leads[1:] != leads[:-1]]]
    _style.name_ticks(panels[-1].xaxis, [names[k] for k in places], 90, places, rotation=90)
    panels[-1].set_xlabel("Contact")
    panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1))
    return figure_of(panels[0])


@fill_doc
@styled
def plot_regions(
    values: Mapping[str, float] | pd.Series,
    surface: FilePath,
    annotation: FilePath,
    *,
    label: str = "Value",
    axes: Any = None,
) -> Figure:
    """Colour the regions of one hemisphere, seen from both sides. Needs the ``anatomy`` extra.

    Parameters
    ----------
    values : dict | Series
        A value for each region, named as in the annotation; for example the amplitudes of one
        effect from `mne_carla.hfs.pool_responses`. The other regions are gray.
    surface, annotation : path-like
        FreeSurfer files of the same mesh, such as ``lh.inflated`` and ``lh.aparc.annot``.
    label : str
        The colour bar's label, with the unit.
    %(two_axes)s

    Returns
    -------
    Figure
        The two sides share one colour scale.

    See Also
    --------
    mne_carla.hfs.pool_responses : Gives values by region.
    """
    freesurfer = import_optional("nibabel.freesurfer", "anatomy", "Reading a surface")
    vertices, faces = freesurfer.read_geometry(surface)
    codes, _, raw_names = freesurfer.read_annot(annotation)
    if len(codes) != len(vertices):
        raise ValueError(
            f"{annotation} labels {len(codes)} vertices, but {surface} has {len(vertices)}."
        )
    names, known = [name.decode() for name in raw_names], pd.Series(values, dtype=float).dropna()
    unknown = [region for region in known.index if region not in names]
    if len(unknown) == len(known):
        raise ValueError(f"{annotation} has none of these regions; it has {listing(names)}.")
    if unknown:
        warn(f"{annotation} lacks the regions {listing(unknown)}, so they are not drawn.")
    by_code = np.append(known.reindex(names).to_numpy(), np.nan)  # code -1 is unlabelled
    scale = ScalarMappable(
        Normalize(min(0, known.min()), known.max()),
        matplotlib.colormaps[_style.MORE_IS_DARKER].with_extremes(bad=LIGHT),
    )
    colours, corners = scale.to_rgba(by_code[codes[faces[:, 0]]]), vertices[faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = np.abs(normals[:, 0]) / np.maximum(np.linalg.norm(normals, axis=1), 1e-12)
    colours[:, :3] *= 0.7 + 0.3 * facing[:, None]

    panels = get_axes(axes, (9, 3.6), columns=2)
    seamless: Any = {"antialiaseds": False, "linewidths": 0, "rasterized": True}
    for ax, side, title in zip(panels, (-1, 1), ("From the left", "From the right")):
        order = np.argsort(side * corners[..., 0].mean(axis=1))  # the nearest faces are drawn last
        shapes = corners[order][..., 1:] * [side, 1]
        ax.add_collection(PolyCollection(shapes, facecolors=colours[order], **seamless))
        ax.autoscale_view()
        ax.set(title=title, aspect="equal")
        ax.set_axis_off()
    _style.add_colorbar(scale, panels[1], label)
    return figure_of(panels[0])
