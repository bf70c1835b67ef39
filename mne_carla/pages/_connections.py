"""The connections of all participants, by distance and by region."""

import matplotlib
import numpy as np
import pandas as pd

from mne_carla._logging import listing
from mne_carla.pages import _html
from mne_carla.responses._pooling import Connections
from mne_carla.viz import _style
from mne_carla.viz._style import BLUE, LIGHT, styled

_MOST_REGIONS = 60
_MOST_ROWS = 30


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
    html += _table(found.participants, {"participant": "Participant"})
    blocks = [_html.Block("Connections", html)]
    if len(found.distances) > 1:
        blocks.append(_html.Block("Connections by distance", _by_distance(found.distances)))
    if len(found.regions):
        blocks.append(_html.Block("Connections by region", _by_region(found.regions)))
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
    matrix = pooled.pivot(index="stim_label", columns="label", values="share").loc[*shown]
    ax = _html.new_axes((min(11, 4.5 + 0.3 * len(shown[1])), 2.6 + 0.14 * len(shown[0])))
    colours = matplotlib.colormaps["Blues"].with_extremes(bad=LIGHT)
    values = 100 * matrix.to_numpy(float, na_value=np.nan)
    image = ax.imshow(values, colours, aspect="auto", interpolation="nearest", vmin=0, vmax=100)
    _style.name_ticks(ax.yaxis, shown[0], _MOST_REGIONS)
    _style.name_ticks(ax.xaxis, shown[1], _MOST_REGIONS, rotation=90)
    _style.add_colorbar(image, ax, "Pairs that respond (%)")
    ax.set(xlabel="Recorded region", ylabel="Stimulated region")
    return _html.image(ax.figure, "Gray was not tested.") + html
