"""The degrees of contacts, along their leads or in the brain."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mne_carla._checks import check_number, check_option
from mne_carla._docs import fill_doc
from mne_carla.anatomy._outline import VIEWS
from mne_carla.core.contacts import Layout
from mne_carla.viz import _style
from mne_carla.viz._brain import finish_views, legend_below, positions_mm
from mne_carla.viz._style import BLUE, GRAY, LIGHT, ORANGE, figure_of, get_axes, styled

_UNITS = {"degree": (100, "%"), "strength": (1e6, "µV")}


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
    if not isinstance(network, pd.DataFrame) or not {"contact", "in_degree"} <= set(network):
        raise TypeError("Expected the table of compute_network.")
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
    panels: list[Any] = get_axes(axes, (11, 7.4), 2, 3)
    for row, (label, own) in zip((panels[:3], panels[3:]), values.items()):
        order, top = np.argsort(own)[: np.isfinite(own).sum()], tops[label]
        for ax, view in zip(row, VIEWS.values()):
            flat = points[:, view]
            ax.scatter(*flat[np.isnan(own)].T, 8, GRAY, marker="x", lw=0.5, label="not tested")
            look: Any = {
                "cmap": _style.MORE_IS_DARKER,
                "vmin": 0,
                "vmax": top,
                "ec": "k",
                "lw": 0.3,
            }
            dots = ax.scatter(*flat[order].T, 10 + 60 * own[order] / top, own[order], **look)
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
    if len(names) > 90:  # then each lead is named at its first contact
        places = places[np.r_[True, leads[1:] != leads[:-1]]]
    _style.name_ticks(panels[-1].xaxis, [names[k] for k in places], 90, places, rotation=90)
    panels[-1].set_xlabel("Contact")
    panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1))
    return figure_of(panels[0])
