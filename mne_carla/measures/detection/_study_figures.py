"""The responses of a study: by current, by group, by region and by distance."""

from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from mne_carla._checks import check_option
from mne_carla._docs import fill_doc
from mne_carla._logging import listing
from mne_carla.core.conditions import describe_value
from mne_carla.drawing import _style
from mne_carla.drawing._style import BLUE, GRAY, LIGHT, RED, figure_of, get_axes, styled
from mne_carla.measures.detection._pairs import (
    RESPONDS,
    SOURCES,
    conditions_of,
    flags_in,
    require_detections,
    tested_pairs,
)
from mne_carla.measures.detection._pooling import STEP, Velocity, by_distance, pooled_pairs

_SIZES = {"n1_amplitude": "N1", "amplitude": "the first peak", "peak_amplitude": "the largest peak"}
# Each measure's label, its factor, and where there is no effect.
_EFFECTS = {
    "share": ("Difference in the pairs that respond (%)", 100, 0),
    "amplitude": ("Ratio of the amplitudes", 1, 1),
    "latency": ("Difference in latency (ms)", 1e3, 0),
}
# Each measure's factor and label.
_MEASURES = {
    "share": (100, "Pairs that respond (%)"),
    "mean_share": (100, "Respond, mean of\nparticipants (%)"),
    "n1_amplitude": (1e6, "Median |N1| (µV)"),
    "n1_latency": (1e3, "Median N1 latency (ms)"),
    "amplitude": (1e6, "Median |first peak| (µV)"),
    "latency": (1e3, "Median latency (ms)"),
}
_MOST_NAMES = 70
_CELL_POINTS = 20  # the width from which a cell has room for its numbers


@fill_doc
@styled
def plot_response_currents(
    table: pd.DataFrame, *, measure: str = "n1_amplitude", axes: Any = None
) -> Figure:
    """Draw the size of the responses, and the share of pairs that respond, against the current.

    Parameters
    ----------
    table : DataFrame
        From `mne_carla.detect_responses` with ``by=["stim_site", "stim_current"]``, or the
        ``detections`` of a batch run with ``--by stim_current``. Clipped pairs are left out.
    measure : str
        ``"n1_amplitude"``, ``"amplitude"`` or ``"peak_amplitude"``. Only the first is also given
        where a pair does not respond.
    %(two_axes)s

    Returns
    -------
    Figure
        A thin line for each pair that responds to some current, and for each site. The thick
        lines are the median of those pairs, and the share of all pairs.

    See Also
    --------
    mne_carla.compare_responses : Tests one current against another.

    Examples
    --------
    >>> from mne_carla import viz
    %(example_pairs)s
    >>> weak = detections.assign(stim_current=1e-3, n1_amplitude=detections["n1_amplitude"] / 2)
    >>> table = pd.concat([weak, detections.assign(stim_current=3e-3)])
    >>> figure = viz.plot_response_currents(table)
    """
    check_option("measure", measure, list(_SIZES))
    require_detections(table, [measure])
    if "stim_current" not in table or table["stim_current"].nunique() < 2:
        raise ValueError(
            "The table needs two currents in a column stim_current. Detect with "
            'by=["stim_site", "stim_current"].'
        )
    pairs = tested_pairs(table, local=False).dropna(subset="stim_current")
    clear = ~flags_in(pairs, "obscured").fillna(False).astype(bool)
    pairs = pairs.assign(
        stim_current=1e3 * pairs["stim_current"].astype(float),
        size=1e6 * pairs[measure].astype(float).abs().where(clear),
    )
    others = [name for name in ("participant", *conditions_of(table)) if name in table]
    site = [SOURCES, *(name for name in others if name != "stim_current")]
    ever = pairs.groupby([*site, "channel"], dropna=False)[RESPONDS].transform("any")
    left, right = get_axes(axes, (9, 3.6), columns=2)
    _draw_lines(left, pairs[ever].dropna(subset="size"), [*site, "channel"], "size", "pair")
    left.plot(pairs[ever].groupby("stim_current")["size"].median(), "o-", c=BLUE, label="median")
    shares = pairs.assign(share=100.0 * pairs[RESPONDS])
    _draw_lines(right, shares, site, "share", "site")
    right.plot(shares.groupby("stim_current")["share"].mean(), "o-", c=BLUE, label="all pairs")
    for ax, label in ((left, f"Size of {_SIZES[measure]} (µV)"), (right, "Pairs that respond (%)")):
        ax.set(xlabel="Current (mA)", ylabel=label, xlim=(0, None), ylim=(0, None))
        ax.legend(loc="upper left")
    return figure_of(left)


def _draw_lines(ax: Any, pairs: pd.DataFrame, keys: list[str], column: str, label: str) -> None:
    means = pairs.groupby([*keys, "stim_current"], dropna=False, as_index=False)[column].mean()
    points = means[["stim_current", column]].to_numpy(float)
    lines = [points[rows] for rows in means.groupby(keys, dropna=False).indices.values()]
    ax.add_collection(LineCollection(lines, color=LIGHT, lw=0.6, label=f"one {label}"))
    ax.plot(*points.T, ".", color=LIGHT, ms=3)


@fill_doc
@styled
def plot_response_effects(comparison: pd.DataFrame, *, axes: Any = None) -> Figure:
    """Draw each comparison's effects on the share, amplitude and latency, with their intervals.

    Parameters
    ----------
    comparison : DataFrame
        From `mne_carla.compare_responses`. Several such tables may be joined.
    %(three_axes)s

    Returns
    -------
    Figure
        Each effect has its 95 % interval and its corrected p-value. An open mark has no test.

    See Also
    --------
    mne_carla.compare_responses : Makes the table.

    Examples
    --------
    >>> from mne_carla import CARLA, compare_responses, detect_responses, viz
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, _ = simulate_ccep(n_channels=40, sites=4, sfreq=250, amplitude=300e-6)
    >>> table = detect_responses(CARLA(verbose=False).fit_transform(epochs), verbose=False)
    >>> table["deep"] = table["channel"].str[1:].astype(int) <= 5
    >>> found = compare_responses(table, "deep", amplitude="amplitude", latency="latency")
    >>> figure = viz.plot_response_effects(found)
    """
    _style.require_table(comparison, ["effect", "by"], "compare_responses")
    labels = [
        f"{describe_value(by, b)}\nagainst {describe_value(by, a).removeprefix(f'{by} ')}"
        for by, a, b in zip(*(comparison[key].tolist() for key in ("by", "a", "b")))
    ]
    names = list(dict.fromkeys(labels))
    table = comparison.assign(place=[names.index(label) for label in labels])
    panels = get_axes(axes, (11, 1 + 0.6 * len(names)), columns=3)
    for ax, (measure, (title, factor, null)) in zip(panels, _EFFECTS.items()):
        ax.axvline(null, color=GRAY, lw=0.8, ls=":")
        for row in table[table["measure"] == measure].itertuples():
            low, effect, high = factor * np.array([row.effect_low, row.effect, row.effect_high])
            tested = np.isfinite(row.p_value)
            ax.plot([low, high], [row.place] * 2, color=BLUE)
            ax.plot(effect, row.place, "o", color=BLUE, mfc=BLUE if tested else "w")
            text = f"p = {row.p_adjusted:.2g}" if tested else "no test"
            where = ax.get_yaxis_transform()
            ax.text(0.98, row.place - 0.2, text, transform=where, ha="right", size=8)
        ax.set(xlabel=title, ylim=(len(names) - 0.5, -0.6), yticks=[])
    panels[1].set_xscale("log")
    low, high = panels[1].get_xlim()
    panels[1].set_xlim(min(low / 1.3, 0.45), max(1.3 * high, 2.2))
    panels[1].xaxis.set_major_locator(LogLocator(subs=(1,) if high > 200 * low else (1, 2, 5)))
    panels[1].xaxis.set_major_formatter("{x:g}")
    panels[1].xaxis.set_minor_formatter(NullFormatter())
    _style.name_ticks(panels[0].yaxis, names, len(names), fontsize=9)
    return figure_of(panels[0])


def matrix_size(table: pd.DataFrame) -> tuple[float, float]:
    """Size the figure of `plot_region_matrix`, with room for the regions' names."""
    room = 0.06 * max(len(str(name)) for name in {*table["label"], *table["stim_label"]})
    sizes = (table[key].nunique() for key in ("label", "stim_label"))
    width, height = (room + min(0.38 * count, 8.0) for count in sizes)
    return max(width + 1.4, 3.5), max(height + 0.6, 2.6)


@fill_doc
@styled
def plot_region_matrix(table: pd.DataFrame, *, measure: str = "share", axes: Any = None) -> Figure:
    """Draw stimulated against recorded regions.

    Parameters
    ----------
    table : DataFrame
        From `mne_carla.compute_regions`, or ``group_regions.tsv``: the rows of one condition.
    measure : str
        ``"share"``, ``"mean_share"``, ``"n1_amplitude"``, ``"n1_latency"``, ``"amplitude"`` or
        ``"latency"``. Amplitudes are without their sign.
    %(axes)s

    Returns
    -------
    Figure
        A gray cell has no value. Where there is room, a share's cell has the pairs that respond
        out of those tested, and another's has its value. The regions are in the order of their
        names, or of their categories if the columns are categorical.

    See Also
    --------
    mne_carla.compute_regions : Makes the table, and hides the cells that rest on few pairs.

    Examples
    --------
    >>> from mne_carla import compute_regions, viz
    %(example_pairs)s
    >>> detections["stim_label"] = ["amygdala", "amygdala", "insula", "insula"]
    >>> detections["label"] = ["insula", "insula", "amygdala", "white matter"]
    >>> figure = viz.plot_region_matrix(compute_regions(detections))
    """
    check_option("measure", measure, list(_MEASURES))
    keys = ["stim_label", "label"]
    _style.require_table(table, [*keys, "n_tested", measure], "compute_regions")
    if table.empty or table.duplicated(keys).any():
        raise ValueError(
            "The table must have rows, and each two regions once. Lower min_pairs, or take the "
            'rows of one condition, as in table.query("stim_current == 0.003").'
        )
    (ax,) = get_axes(axes, matrix_size(table))
    factor, label = _MEASURES[measure]
    (rows, stimulated), (columns, recorded) = (pd.factorize(table[key], sort=True) for key in keys)
    values = np.full((len(stimulated), len(recorded)), np.nan)
    values[rows, columns] = factor * table[measure].to_numpy(float, na_value=np.nan)
    is_share = measure.endswith("share")
    colours = matplotlib.colormaps["Blues" if is_share else "Oranges"].with_extremes(bad=LIGHT)
    norm = Normalize(0, 100) if is_share else Normalize()
    mesh = ax.pcolormesh(np.ma.masked_invalid(values), cmap=colours, ec="w", lw=0.3, norm=norm)
    ax.set(ylim=(len(stimulated), 0), xlabel="Recorded", ylabel="Stimulated")
    ax.tick_params(length=0)
    for axis, names, look in ((ax.yaxis, stimulated, {}), (ax.xaxis, recorded, {"rotation": 90})):
        places = np.arange(len(names)) + 0.5
        _style.name_ticks(axis, list(map(str, names)), _MOST_NAMES, places, **look)
    _style.add_colorbar(mesh, ax, label)
    figure_of(ax).draw_without_rendering()  # which settles the cells' size
    if 72 * ax.bbox.width / figure_of(ax).dpi / len(recorded) < _CELL_POINTS:
        return figure_of(ax)
    for row, column, cell in zip(rows, columns, table.itertuples()):
        if np.isfinite(value := values[row, column]):
            text = f"{cell.n_responding}/{cell.n_tested}" if measure == "share" else f"{value:.0f}"
            ink = "w" if norm(float(value)) > 0.6 else "k"
            ax.text(column + 0.5, row + 0.5, text, size=6, ha="center", va="center", c=ink)
    return figure_of(ax)


@fill_doc
@styled
def plot_response_distances(
    detections: pd.DataFrame, *, local: bool = False, axes: Any = None
) -> Figure:
    """Draw how often, how strongly and how early pairs respond by distance, and the velocity.

    Parameters
    ----------
    detections : DataFrame
        A batch run's ``detections``, or the table of `mne_carla.detect_responses` with positions:
        the rows of one condition. Pairs count as they do for `mne_carla.compute_regions`.
    %(only_local)s
    %(three_axes)s

    Returns
    -------
    Figure
        A point for each 10 mm, which is larger for more pairs, and a thin line for each
        participant. N1 is taken without its sign, and without the peaks that are obscured.

    See Also
    --------
    plot_region_matrix : Draws the same pairs by region.

    Notes
    -----
    The velocity is one over the mean of the participants' Theil-Sen slopes of N1's latency on
    distance. Its interval is from Student's t on those slopes. The distance is a straight line and
    fibres are longer, so their true velocity is higher. An N1 outside its window is not counted.

    Examples
    --------
    >>> from mne_carla import viz
    %(example_pairs)s
    >>> detections = detections.assign(distance=[0.02, 0.03, 0.04, 0.05], n1_latency=0.025)
    >>> figure = viz.plot_response_distances(detections)
    """
    if (pairs := pooled_pairs(detections, local, ["distance"])).empty:
        raise ValueError("No tested pair has a distance. Give the contacts' positions.")
    if mixed := [name for name in conditions_of(detections) if pairs[name].nunique(False) > 1]:
        raise ValueError(
            f"The table has several values of {listing(mixed)}. Take the rows of one, as in "
            'detections.query("stim_current == 0.003"), or drop the column to pool them.'
        )
    every, each = by_distance(pairs, []), by_distance(pairs, ["participant"])
    panels = get_axes(axes, (7.2, 2.5), columns=3)
    for ax, measure in zip(panels, ("share", "n1_amplitude", "n1_latency")):
        factor, label = _MEASURES[measure]
        sizes = every["n_tested" if measure == "share" else "n_responding"]
        if pairs["participant"].nunique() > 1:
            for _, own in each.groupby("participant"):
                ax.plot(_middles(own), factor * own[measure], color=LIGHT, lw=0.6, zorder=0)
        areas = 5 + 35 * sizes / max(sizes.max(), 1)
        ax.scatter(_middles(every), factor * every[measure], areas, BLUE, clip_on=False)
        ax.set(xlabel="Distance (mm)", ylabel=label, xlim=(0, 1e3 * every["distance_to"].max()))
        ax.set_ylim(0, 100 if measure == "share" else 1.1 * ax.get_ylim()[1])
    if velocity := Velocity.of(pairs):
        ends = pairs["distance"][pairs["n1_latency"].notna()].agg(["min", "max"]).to_numpy(float)
        panels[2].plot(1e3 * ends, 1e3 * (velocity.delay + ends / velocity.speed), c=RED, lw=1.2)
    text = str(velocity or "Too few latencies\nfor a velocity")
    look: Any = {"ha": "right", "va": "bottom", "size": 7, "c": RED if velocity else GRAY}
    panels[2].text(1, 0.03, text, transform=panels[2].transAxes, **look)
    return figure_of(panels[0])


def _middles(table: pd.DataFrame) -> pd.Series:
    return 1e3 * (table["distance_from"] + STEP / 2)
