"""The connections of all participants, by distance and by region."""

from collections.abc import Callable
from functools import partial
from typing import Any

import matplotlib
import numpy as np
import pandas as pd

from mne_carla._logging import listing
from mne_carla.pages import _html
from mne_carla.pages._conditions import by_condition, switchable
from mne_carla.responses._pooling import Connections
from mne_carla.viz import _style
from mne_carla.viz._style import BLUE, LIGHT, styled

_MOST_REGIONS = 60
_MOST_ROWS = 30
_LEGIBLE = 24  # columns, up to which a cell has room for its numbers


@styled
def connection_blocks(found: Connections) -> list[_html.Block]:
    """Show how often channels respond."""
    notes = {
        "the hardware reference responds, and so do most channels. Run them again with --method "
        "auto": found.doubtful,
        "they were processed without --detect": found.lacking,
    }
    html = _html.alerts(
        f"Left out are {listing(sites)}, since {why}." for why, sites in notes.items() if sites
    )

    def each(table: pd.DataFrame, draw: Callable[[pd.DataFrame], str]) -> str:
        return switchable(
            {name: draw(rows) for name, rows in by_condition(table, found.conditions)}
        )

    html += each(found.participants, partial(_table, keys={"participant": "Participant"}))
    html += _html.paragraph("Pairs that clipped count only if they were reviewed.", "small")
    blocks = [_html.Block("Connections", html)]
    if len(found.distances) > 1:
        blocks.append(_html.Block("Connections by distance", each(found.distances, _by_distance)))
    if len(found.regions):
        blocks.append(_html.Block("Connections by region", each(found.regions, _by_region)))
    return blocks


def _table(pooled: pd.DataFrame, keys: dict[str, str]) -> str:
    header = [*keys.values(), "Pairs tested", "Responding", "%", "Local"]
    header += ["Median N1 (µV)", "Latency (ms)"]
    numbers = pooled[["n_tested", "n_responding", "share", "n_local", "n1_amplitude", "n1_latency"]]
    rounded = (numbers.astype(float) * [1, 1, 100, 1, 1e6, 1e3]).round().astype("Int64")
    return _html.table(header, pd.concat([pooled[list(keys)], rounded], axis=1).to_numpy(object))


def _by_distance(pooled: pd.DataFrame) -> str:
    middles = (pooled["distance_from"] + pooled["distance_to"]) * 500
    panels = _html.new_axes((11, 3), columns=3)
    measures = [
        ("share", 100, "Pairs that respond (%)"),
        ("n1_amplitude", 1e6, "Median size of N1 (µV)"),
        ("n1_latency", 1e3, "Its median latency (ms)"),
    ]
    for ax, (key, unit, label) in zip(panels, measures):
        counts = pooled["n_tested" if key == "share" else "n_responding"]
        ax.plot(middles, pooled[key] * unit, color=LIGHT, zorder=0)
        ax.scatter(middles, pooled[key] * unit, 6 + 70 * counts / max(counts.max(), 1), BLUE)
        ax.set(xlabel="Distance from the site (mm)", ylabel=label, xlim=(0, None))
        ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    return _html.image(panels[0].figure, "In steps of 10 mm. A larger point stands for more pairs.")


def _by_region(pooled: pd.DataFrame) -> str:
    most = pooled.sort_values("n_responding", ascending=False, kind="stable")[:_MOST_ROWS]
    keys = {"stim_label": "Stimulated", "label": "Recorded", "n_participants": "Participants"}
    html = _table(most, keys)
    if len(pooled) > len(most):
        note = f"These are the {len(most)} with most responses; group_regions.tsv has all."
        html += _html.paragraph(note, "small")
    if len(pooled) < 2:
        return html
    shown = [
        sorted(pooled.groupby(key)["n_tested"].sum().nlargest(_MOST_REGIONS).index)
        for key in ("stim_label", "label")
    ]
    cells = pooled.set_index(["stim_label", "label"]).reindex(pd.MultiIndex.from_product(shown))
    return _matrices(cells, *shown) + _html.folded("The matrix in numbers", _numbers(cells)) + html


def _matrices(cells: pd.DataFrame, stimulated: list[str], recorded: list[str]) -> str:
    """Draw the share that responds above the median latency of N1."""
    width, height = min(11, 4.5 + 0.42 * len(recorded)), 2.2 + 2 * (0.3 + 0.22 * len(stimulated))
    panels, shape = _html.new_axes((width, height), rows=2), (len(stimulated), len(recorded))
    share, latency, found, tested = (
        cells[key].to_numpy(float, na_value=np.nan).reshape(shape)
        for key in ("share", "n1_latency", "n_responding", "n_tested")
    )
    known = 1e3 * latency[np.isfinite(latency)]
    looks = [
        (100 * share, "Blues", (0, 100), "Respond (%)"),
        (1e3 * latency, "Oranges", (known.min(initial=10), known.max(initial=50)), "N1 (ms)"),
    ]
    for ax, (values, name, (low, high), label) in zip(panels, looks):
        colours = matplotlib.colormaps[name].with_extremes(bad=LIGHT)
        image = ax.imshow(values, colours, vmin=low, vmax=high, **_style.CELLS)
        for row, column in np.argwhere(np.isfinite(values)) if len(recorded) <= _LEGIBLE else ():
            value, counts = (
                values[row, column],
                f"{found[row, column]:.0f}/{tested[row, column]:.0f}",
            )
            look = {
                "ha": "center",
                "va": "center",
                "c": "w" if value > 0.4 * low + 0.6 * high else "k",
            }
            ax.text(column, row, counts if ax is panels[0] else f"{value:.0f}", size=6, **look)
        _style.name_ticks(ax.yaxis, stimulated, _MOST_REGIONS)
        _style.add_colorbar(image, ax, label)
        ax.set(ylabel="Stimulated", xticks=[])
    _style.name_ticks(panels[1].xaxis, recorded, _MOST_REGIONS, rotation=90)
    panels[1].set_xlabel("Recorded")
    caption = (
        "Above, the pairs that respond out of those tested; below, the median latency of their N1. "
        "Gray has none."
    )
    return _html.image(panels[0].figure, caption)


def _numbers(cells: pd.DataFrame) -> str:
    def describe(cell: Any) -> str | None:
        if pd.isna(cell.n_tested):
            return None
        latency = "" if pd.isna(cell.n1_latency) else f", {1e3 * cell.n1_latency:.0f} ms"
        return (
            f"{100 * cell.share:.0f}\u00a0% ({cell.n_responding:.0f}/{cell.n_tested:.0f}){latency}"
        )

    texts = pd.Series(map(describe, cells.itertuples()), cells.index, dtype=object).unstack()
    return _html.table(["Stimulated", *texts], texts.itertuples())
