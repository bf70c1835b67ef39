"""Responses by current, and the effects of conditions and groups."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from mne_carla._checks import check_option
from mne_carla._docs import fill_doc
from mne_carla.core.conditions import describe_value
from mne_carla.responses._pairs import (
    RESPONDS,
    SOURCES,
    conditions_of,
    flags_in,
    require_detections,
    tested_pairs,
)
from mne_carla.viz import _style
from mne_carla.viz._style import BLUE, GRAY, LIGHT, figure_of, get_axes, styled

_SIZES = {"n1_amplitude": "N1", "amplitude": "the first peak", "peak_amplitude": "the largest peak"}
# Each measure's label, its factor, and where there is no effect.
_EFFECTS = {
    "share": ("Difference in the pairs that respond (%)", 100, 0),
    "amplitude": ("Ratio of the amplitudes", 1, 1),
    "latency": ("Difference in latency (ms)", 1e3, 0),
}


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
    axes : list of Axes | None
        The panels to draw in: two. None makes a new figure.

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
    axes : list of Axes | None
        The panels to draw in: three. None makes a new figure.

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
    if not isinstance(comparison, pd.DataFrame) or not {"effect", "by"} <= set(comparison):
        raise TypeError("Expected the table of compare_responses.")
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
