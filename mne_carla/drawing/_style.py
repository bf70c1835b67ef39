"""Colours, text and axes shared by all figures."""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from mne_carla._logging import listing
from mne_carla._typing import Array
from mne_carla.core.names import pair_key
from mne_carla.drawing import _style

P = ParamSpec("P")
R = TypeVar("R")

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, RED = "#0072B2", "#E69F00", "#D55E00"
GREEN, SKY, PINK = "#009E73", "#56B4E9", "#CC79A7"
GRAY, LIGHT = "#777777", "#CCCCCC"
PALETTE = [BLUE, ORANGE, GREEN, RED, SKY, PINK, GRAY, "k"]
DIVERGING = "RdBu_r"
MORE_IS_DARKER = "viridis_r"  # for every size or share that is drawn in space
TIME, VOLTAGE = "Time (ms)", "Voltage (µV)"
CELLS: Any = {"aspect": "auto", "interpolation": "nearest"}  # sharp cells that fill the axes

_STYLE: Any = {
    "text.parse_math": False,  # names are users' text, and may hold dollar signs
    "text.usetex": False,
    "text.hinting": "none",  # hinting takes a third of the time to draw a page
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # placing titles automatically costs a pass over all ticks
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def styled(function: Callable[P, R]) -> Callable[P, R]:
    """Draw with the package's style."""

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with matplotlib.rc_context(_STYLE):
            return function(*args, **kwargs)

    return wrapper


def get_axes(axes: Any, size: tuple[float, float], rows: int = 1, columns: int = 1) -> list[Axes]:
    """Give the user's axes as a list, or those of a new figure."""
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.subplots(rows, columns, figsize=size, layout="constrained")[1]
    found = list(np.ravel(axes))
    if len(found) != rows * columns or not all(isinstance(item, Axes) for item in found):
        raise ValueError(f"axes must be None or {rows * columns} matplotlib Axes; got {axes!r}.")
    for item in found:  # the user's own axes were not made in this style
        item.title.set_parse_math(False)
    return found


def figure_of(axes: Axes) -> Any:
    """Give the figure that holds some axes, also when they are in a subfigure."""
    figure: Any = axes.figure
    return figure.figure


def name_ticks(
    axis: Any, names: Sequence[str], most: int, positions: Any = None, **text: Any
) -> None:
    """Label an axis with names, or with every few if there are too many to read."""
    step = math.ceil(len(names) / most) or 1
    positions = np.arange(len(names)) if positions is None else np.asarray(positions)
    text = {"fontsize": 7, "parse_math": False, **text}
    axis.set_ticks(positions[::step], list(names)[::step], **text)


def name_pairs(axes: Axes, sites: Sequence[str], channels: Sequence[str], most_sites: int) -> None:
    """Label the axes of a matrix of sites × channels."""
    name_ticks(axes.xaxis, channels, 70, rotation=90)
    name_ticks(axes.yaxis, sites, most_sites)
    axes.set(xlabel="Channel", ylabel="Stimulation site")


def add_colorbar(image: Any, axes: Axes, label: str) -> None:
    """Put a colour bar beside the axes without resizing them."""
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.035, 1)))
    bar.ax.tick_params(labelsize=7)
    bar.ax.locator_params(nbins=4)
    if len(label) > 2:
        bar.set_label(label)
    else:  # above the bar, where it cannot meet the next panel's label
        bar.ax.set_title(label, fontsize=8, loc="left")


def lead_spans(leads: Sequence[str]) -> tuple[list[str], Array]:
    """Give the lead of each run of channels, and the edges of the runs from 0 to the end."""
    edges = np.flatnonzero([True, *(a != b for a, b in itertools.pairwise(leads)), True])
    return [leads[k] for k in edges[:-1]], edges


def draw_matrix(axes: Axes, matrix: Array, leads: Sequence[str], **colours: Any) -> Any:
    """Draw a matrix over channels, with the leads marked."""
    image = axes.imshow(matrix, interpolation="antialiased", **colours)
    names, edges = lead_spans(leads)
    middles = (edges[:-1] + edges[1:] - 1) / 2
    for draw in (axes.vlines, axes.hlines):
        draw(edges[1:-1] - 0.5, -0.5, len(leads) - 0.5, color="w", linewidth=0.3, alpha=0.7)
    name_ticks(axes.xaxis, names, 10, middles, rotation=90 if max(map(len, names)) > 2 else 0)
    name_ticks(axes.yaxis, names, 10, middles, rotation=0)
    axes.set(xlabel="Lead", xlim=(-0.5, len(leads) - 0.5), ylim=(len(leads) - 0.5, -0.5))
    axes.tick_params(length=0)
    return image


def thin(times: Array, values: Array) -> tuple[Array, Array]:
    """Average runs of samples where a panel has far fewer pixels."""
    step = max(1, len(times) // 500)
    n_times = len(times) // step * step
    runs = values[..., :n_times].reshape(*values.shape[:-1], n_times // step, step)
    return times[:n_times].reshape(-1, step).mean(axis=1), runs.mean(axis=-1)


def draw_image(axes: Axes, values: Array, times: Array, limit: float) -> Any:
    """Draw rows over time in a diverging colour map."""
    times, shown = thin(times, values)
    extent = (times[0] * 1e3, times[-1] * 1e3, len(values) - 0.5, -0.5)
    axes.set_xlabel(TIME)
    return axes.imshow(shown, DIVERGING, extent=extent, vmin=-limit, vmax=limit, **CELLS)


def say(axes: Axes, text: str) -> None:
    """Fill empty axes with the reason why."""
    axes.text(0.5, 0.5, text, ha="center", va="center", color=GRAY, transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def one_site(source: Any, site: str | None) -> Any:
    """Pick one site's result from a fitted reference, from several results, or from itself."""
    results = getattr(source, "results_", source)
    if not isinstance(results, Mapping):
        if not hasattr(results, "site"):
            raise TypeError(
                "Expected one site's result, or a reference that is fitted per site, as CARLA is "
                f"after fit; got {source!r}."
            )
        results = {results.site: results}
    return results[pick_site(results, site)]


def pick_site(sites: Collection[str], site: Any, advice: str = "") -> str:
    """Require a site to be one of some sites. None takes the only one."""
    if site is None and len(sites) == 1:
        (site,) = sites
    if site not in sites:
        raise ValueError(f"site must be one of {listing(sites)}; got {site!r}.{advice}")
    return site


def require_table(table: Any, columns: Iterable[str], source: str) -> None:
    """Require a table with some columns. ``source`` names the function that makes it."""
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table):
        raise TypeError(f"Expected the table of {source}.")


def draw_groups(ax: Axes, groups: Mapping[str, Any]) -> None:
    """Draw each group's values as points with their median."""
    for place, values in enumerate(groups.values()):
        known = np.asarray(values, dtype=float)
        known = known[np.isfinite(known)]
        places = place + np.random.default_rng(0).uniform(-0.18, 0.18, len(known))
        ax.plot(places, known, "o", color=BLUE, markersize=3.5, alpha=0.6, markeredgewidth=0)
        if len(known):
            ax.hlines(np.median(known), place - 0.3, place + 0.3, color=RED, linewidth=2, zorder=3)
    crowded = sum(max(map(len, label.split("\n"))) for label in groups) > 70
    slant = {"rotation": 30, "ha": "right"} if crowded else {}
    _style.name_ticks(ax.xaxis, list(groups), 100, fontsize=9, **slant)
    ax.set_xlim(-0.6, len(groups) - 0.4)


def pair_matrix(table: pd.DataFrame, values: Any) -> pd.DataFrame:
    """Arrange a value for each row of a table as sites × channels, with NaN for missing pairs."""
    sites, names = (sorted(set(table[key]), key=pair_key) for key in ("site", "channel"))
    cells = table.assign(value=values).astype({"value": float})
    return cells.pivot(index="site", columns="channel", values="value").loc[sites, names]


def finish_pair_matrix(ax: Any, matrix: pd.DataFrame, keys: list[Any], white: str) -> None:
    """Label and frame a `pair_matrix`. The legend has ``keys``, then the white and gray cells."""
    _style.name_pairs(ax, list(matrix.index), list(matrix.columns), most_sites=60)
    keys = [*keys, Patch(fc="w", ec=GRAY, label=white), Patch(color=LIGHT, label="not tested")]
    ax.legend(handles=keys, loc="lower right", bbox_to_anchor=(1, 1), ncols=len(keys))
    ax.spines[:].set_visible(True)
