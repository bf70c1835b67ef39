"""Which channels responded: across sites, along the leads, and in space."""

import math
from typing import Any

import matplotlib
import mne
import numpy as np
import pandas as pd
from matplotlib.collections import PolyCollection
from matplotlib.colors import Colormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter

from mne_carla._checks import check_option
from mne_carla._docs import fill_doc
from mne_carla._typing import Window
from mne_carla.anatomy._outline import VIEWS
from mne_carla.core.conditions import site_title
from mne_carla.core.contacts import Layout
from mne_carla.core.names import pair_key
from mne_carla.core.site_data import iter_sites
from mne_carla.drawing import _style
from mne_carla.drawing._brain import NO_POSITION, finish_views, legend_below, scatter_views
from mne_carla.drawing._style import (
    BLUE,
    GRAY,
    LIGHT,
    RED,
    figure_of,
    finish_pair_matrix,
    get_axes,
    pair_matrix,
    styled,
)
from mne_carla.drawing._traces import load_subset, round_down
from mne_carla.measures._trials import Trials
from mne_carla.measures.detection._pairs import (
    answers,
    conditions_of,
    is_reviewed,
    locality,
    repeats,
    require_detections,
    spelled_alike,
)
from mne_carla.measures.detection._rows import Anatomy

_MEASURES = {
    "amplitude": (1e6, "Size of the first peak (µV)"),
    "latency": (1e3, "Latency of the first peak (ms)"),
    "onset": (1e3, "Onset (ms)"),
    "peak_amplitude": (1e6, "Size of the largest peak (µV)"),
    "peak_latency": (1e3, "Latency of the largest peak (ms)"),
    "n1_amplitude": (1e6, "Size of N1 (µV)"),
    "n1_latency": (1e3, "Latency of N1 (ms)"),
    "n2_amplitude": (1e6, "Size of N2 (µV)"),
    "n2_latency": (1e3, "Latency of N2 (ms)"),
    "rms": (1e6, "RMS (µV)"),
    "area": (1e6, "Rectified area (µV s)"),
    "n1_z": (1, "Size of N1 (baseline SD)"),
    "n2_z": (1, "Size of N2 (baseline SD)"),
    "rms_z": (1, "RMS (baseline SD)"),
    "area_z": (1, "Rectified area (baseline SD × s)"),
}
COLOUR_MAPS = {"amplitude": _style.MORE_IS_DARKER, "latency": "plasma_r"}
_LEADS_IN_A_ROW = 6
_LOCAL_AREA, _NOT_LOCAL_AREA = 44, 12  # of a responder's marker, in square points


def _checked(table: pd.DataFrame) -> pd.DataFrame:
    """Give one participant's table as it is drawn: each pair once, and as it was reviewed."""
    require_detections(table)
    table = spelled_alike(table)[~repeats(table).to_numpy()]
    if table.duplicated(["site", "channel"]).any():
        raise ValueError(
            "The table has a site and channel twice. Take the rows of one participant, as in "
            'table[table["participant"] == label].'
        )
    # A table of an earlier version, or a user's own, may lack two of these.
    flags = table.reindex(columns=["significant", "local", "clipped"]).astype("boolean")
    table = table.assign(**flags)
    for name, own in [("local", locality), ("significant", answers)]:
        table[name] = table[name].mask(is_reviewed(table).to_numpy(), own(table).array)
    return table


def _of_site(table: pd.DataFrame, site: str | None) -> tuple[str, pd.DataFrame]:
    table = _checked(table)
    site = _style.pick_site(list(table["site"].unique()), site)
    return site, table[table["site"] == site].set_index("channel")


def _colours(table: pd.DataFrame, measure: str) -> tuple[pd.Series, Colormap, Normalize]:
    """Give the responders' values in the unit shown, and how to colour them."""
    check_option("measure", measure, list(_MEASURES))
    responds = table["significant"].fillna(False).astype(bool)
    values = (table[measure].astype(float).abs() * _MEASURES[measure][0]).where(responds)
    shown = values[values > 0]
    low, high = np.quantile(shown, [0.01, 0.99]) if len(shown) else (10, 100)
    name = COLOUR_MAPS["latency" if measure.endswith(("latency", "onset")) else "amplitude"]
    return values, matplotlib.colormaps[name], LogNorm(low, max(high, 2 * low), clip=True)


def _add_scale(image: Any, ax: Any, measure: str) -> None:
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.025, 1)))
    bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    bar.ax.yaxis.set_major_formatter(ScalarFormatter())
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    bar.set_label(_MEASURES[measure][1])


@fill_doc
@styled
def plot_response_matrix(
    table: pd.DataFrame, *, measure: str = "amplitude", axes: Any = None
) -> Figure:
    """Draw sites × channels, with each response coloured by its size or latency.

    Parameters
    ----------
    table : DataFrame
        From `mne_carla.detect_responses`, or one participant's rows of a batch's ``detections``.
    %(coloured_measure)s
    %(axes)s

    Returns
    -------
    Figure
        Channels that do not respond are white, and those without a decision gray. A response that
        is not local is a thin band, one without that measure is black, and a cross marks clipping.

    See Also
    --------
    mne_carla.detect_responses : Makes the table.

    Examples
    --------
    >>> from mne_carla import viz
    %(example_detections)s
    >>> figure = viz.plot_response_matrix(table, measure="latency")
    """
    table = _checked(table)
    values, colours, norm = _colours(table, measure)
    responds = table["significant"].fillna(False)
    stimulated = table.reindex(columns=["reason"])["reason"].isin(["stimulated"])
    grays = np.select([table["significant"].isna(), responds & values.isna()], [0.8, 0.0], 1.0)
    matrix = pair_matrix(table, values)
    shades = pair_matrix(table, grays).fillna(0.8).to_numpy()
    not_local = pair_matrix(table, responds & ~table["local"].fillna(True)).to_numpy() == 1
    clipped = pair_matrix(table, table["clipped"].fillna(False) & ~stimulated).to_numpy() == 1
    (ax,) = get_axes(axes, (10, 2.4 + 0.13 * min(len(matrix), 60)))
    ax.imshow(np.dstack([shades] * 3), **_style.CELLS)
    _add_scale(ax.imshow(matrix.to_numpy(), colours, norm, **_style.CELLS), ax, measure)
    # White strips above and below leave a band of a response that is not local.
    strip = np.array([[-0.5, 0.17], [0.5, 0.17], [0.5, 0.5], [-0.5, 0.5]])
    strips = [cell[::-1] + way * strip for cell in np.argwhere(not_local) for way in (1, -1)]
    ax.add_collection(PolyCollection(strips, fc="w", lw=0, antialiased=False), autolim=False)
    rows, columns = np.nonzero(clipped)
    crosses = ax.scatter(columns, rows, 14, RED, marker="x", linewidths=1, label="clipped")
    keys: list[Any] = []
    if strips:
        keys.append(Line2D([], [], color=colours(0.5), lw=2.5, label="thin: not local"))
    if (shades == 0).any():
        keys.append(Patch(color="k", label="no such peak"))
    if len(rows):
        keys.append(crosses)
    finish_pair_matrix(ax, matrix, keys, "no response")
    return figure_of(ax)


@fill_doc
@styled
def plot_response_leads(
    table: pd.DataFrame,
    epochs: mne.BaseEpochs,
    site: str | None = None,
    *,
    span: Window = (-0.05, 0.3),
    by: Any = None,
    contacts: pd.DataFrame | None = None,
    axes: Any = None,
) -> Figure:
    """Draw one site's mean responses lead by lead, with the responders and their first peaks.

    Parameters
    ----------
    table : DataFrame
        From `mne_carla.detect_responses`.
    epochs : Epochs
        The re-referenced data that the table was made from.
    %(only_site)s
    %(span)s
    %(by)s
    contacts : DataFrame | None
        The table of `mne_carla.read_contacts`, for the leads. None takes them from the names.
    axes : list of Axes | None
        The panels to draw in: one for each lead. None makes a new figure.

    Returns
    -------
    Figure
        The means as they were measured: without mains, the artefact and trials with a spike.

    See Also
    --------
    mne_carla.detect_responses : Makes the table.

    Examples
    --------
    >>> from mne_carla import viz
    %(example_detections)s
    >>> figure = viz.plot_response_leads(table, clean)
    """
    site, rows = _of_site(table, site)
    picks, window = list(rows.index), (0.01, min(span[1], epochs.tmax))
    subset = load_subset(epochs, site, by)
    (data,) = iter_sites(subset, picks=picks, by=by, n_neighbors=0, window=window)
    trials = Trials(data.with_line_freq("auto"), window)
    shown = trials.times >= span[0]
    means = dict(zip(data.ch_names, trials.bridged(trials.means)[:, shown] * 1e6))
    layout, names = Layout(picks, contacts), sorted(picks, key=pair_key)
    leads: dict[str, list[str]] = {}
    for name in sorted(names, key=layout.lead):
        leads.setdefault(layout.lead(name), []).append(name)
    tallest = max(map(len, leads.values()))
    panels = _lead_axes(axes, len(leads), tallest)
    responds = rows["significant"].fillna(False).astype(bool)
    sizes = rows["peak_amplitude"][responds].abs() * 1e6
    spacing = round_down(max(sizes.quantile(0.75) if len(sizes) else 50, 1))
    left, right = span[0] * 1e3, window[1] * 1e3
    for ax, (lead, members) in zip(panels, leads.items()):
        for place, name in enumerate(members):
            row = rows.loc[name]
            if name not in means or not row["n_trials"]:
                ax.text(max(left, 0), -place, row["reason"], color=GRAY, size=6, va="center")
                continue
            colour, width = (BLUE, 1.1) if responds[name] else (GRAY, 0.5)
            ax.plot(trials.times[shown] * 1e3, means[name] / spacing - place, c=colour, lw=width)
            if responds[name]:
                height = row["amplitude"] * 1e6 / spacing - place
                ax.plot(row["latency"] * 1e3, height, "o", color=RED, markersize=3)
        ax.axvspan(*np.multiply(trials.cleaning.artefact or (0, 0), 1e3), color="0.92", zorder=0)
        _style.name_ticks(ax.yaxis, members, 64, -np.arange(len(members)))
        ax.set(title=lead, xlabel=_style.TIME, xlim=(left, right), ylim=(-tallest - 0.5, 1.5))
    if axes is None:
        title = f"Stimulation at {site}. Rows are {spacing:g} µV apart, and positive is up."
        keys = [
            Line2D([], [], color=BLUE, label="responds"),
            Line2D([], [], color=GRAY, label="does not"),
            Line2D([], [], color=RED, marker="o", ms=3, ls="", label="first peak"),
        ]
        figure_of(panels[0]).legend(handles=keys, loc="outside upper center", ncols=3, title=title)
    else:
        panels[0].set_ylabel(f"{spacing:g} µV between rows")
    return figure_of(panels[0])


def _lead_axes(axes: Any, count: int, tallest: int) -> list[Any]:
    if axes is not None:
        return get_axes(axes, (0, 0), columns=count)
    columns = min(count, _LEADS_IN_A_ROW)
    rows = math.ceil(count / columns)
    size = max(2.2 * columns, 6), 0.6 + rows * (1 + 0.22 * min(tallest, 64))
    panels = get_axes(None, size, rows, columns)
    for ax in panels[count:]:
        ax.set_visible(False)
    return panels[:count]


@fill_doc
@styled
def plot_response_contacts(
    table: pd.DataFrame,
    contacts: pd.DataFrame,
    site: str | None = None,
    *,
    measure: str = "amplitude",
    axes: Any = None,
) -> Figure:
    """Draw one site's responders in space, from three sides.

    Parameters
    ----------
    table : DataFrame
        From `mne_carla.detect_responses`.
    contacts : DataFrame
        The table of `mne_carla.read_electrodes` or `mne_carla.read_contacts`, with positions.
    %(only_site)s
    %(coloured_measure)s
    %(three_axes)s

    Returns
    -------
    Figure
        A bipolar channel lies midway between its contacts, and a response that is not local is
        small. The brain is drawn where `plot_electrodes` draws one.

    See Also
    --------
    mne_carla.detect_responses : Makes the table.

    Examples
    --------
    >>> from mne_carla import viz
    %(example_detections)s
    >>> import pandas as pd
    >>> contacts = pd.DataFrame({"name": clean.ch_names, "y": 0.0, "z": 0.0})
    >>> contacts["x"] = 0.005 * contacts.index
    >>> figure = viz.plot_response_contacts(table, contacts)
    """
    site, rows = _of_site(table, site)
    anatomy = Anatomy(mne.create_info(list(rows.index), 1, "seeg"), contacts)
    points = np.array([anatomy.position([name]) for name in rows.index]) * 1e3
    if np.isnan(points).any(axis=1).all():
        raise ValueError(NO_POSITION)
    values, colours, norm = _colours(rows, measure)
    responds = rows["significant"].fillna(False).to_numpy(bool)
    stimulated = rows["reason"].isin(["stimulated"]).to_numpy()
    untested = rows["significant"].isna().to_numpy() & ~stimulated
    kinds: dict[str, tuple[Any, dict[str, Any]]] = {
        "no response": (~(responds | stimulated | untested), {"s": 10, "c": LIGHT}),
        "not tested": (untested, {"s": 22, "c": "k", "marker": "x", "linewidths": 0.8}),
        "stimulated": (stimulated, {"s": 90, "c": "k", "marker": "*"}),
    }
    is_local = rows["local"].fillna(True).to_numpy(bool)[responds]
    panels = get_axes(axes, (11, 4.2), columns=3)
    for label, (chosen, look) in kinds.items():
        scatter_views(panels, points[chosen], label=label, **look)
    look = {"cmap": colours.with_extremes(bad="k"), "norm": norm, "plotnonfinite": True}
    look |= {"s": np.where(is_local, _LOCAL_AREA, _NOT_LOCAL_AREA), "c": values[responds]}
    dots = scatter_views(panels, points[responds], edgecolors="k", linewidths=0.3, **look)
    if not is_local.all():
        for label, area in (("local", _LOCAL_AREA), ("not local", _NOT_LOCAL_AREA)):
            panels[1].scatter([], [], area, color=colours(0.5), ec="k", lw=0.3, label=label)
    finish_views(panels, contacts)
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    limits = (low + high)[:, None] / 2 + (0.55 * (high - low).max() + 2) * np.array([-1, 1])
    for ax, (a, b) in zip(panels, VIEWS.values()):  # one scale for all three
        if ax.axison:  # a brain has set it already
            ax.set(adjustable="box", xlim=limits[a], ylim=limits[b])
    _add_scale(dots, panels[-1], measure)
    condition = {name: rows[name].iloc[0] for name in conditions_of(table)}
    legend_below(panels[1], ncols=5, title=f"Stimulation at {site_title(site, condition)}")
    return figure_of(panels[0])
