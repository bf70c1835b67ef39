"""Figures that the page draws from data, with ``scripts/panels.js``.

There is one for every site, and matplotlib would take longer for it than the analysis does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import matplotlib
import numpy as np

from mne_carla._files import plain
from mne_carla._typing import Array, Window
from mne_carla.core.packing import pack
from mne_carla.drawing import _html
from mne_carla.drawing._style import DIVERGING

Ticks = Sequence[tuple[float, str]]


@dataclass(frozen=True)
class Panel:
    """A pair of axes with its ranges, and the layers in it. Ticks that are None are numbers.

    A layer has a ``kind``, and the entries that the script's function of that name takes. With a
    ``label`` it is in the legend.
    """

    title: str
    x: Window | Array
    y: Window
    layers: list[dict[str, Any]] = field(default_factory=list)
    xlabel: str = ""
    ylabel: str = ""
    xticks: Ticks | None = None
    yticks: Ticks | None = None
    height: int = 270
    square: bool = False
    wide: bool = False


def empty(title: str) -> Panel:
    """Make a panel that has only a title, which says why."""
    return Panel(title, (0, 1), (0, 1), xticks=[], yticks=[])


def layer(kind: str, values: Array, **look: Any) -> dict[str, Any]:
    """Make a layer of ``lines``, a ``band`` or an ``image`` from rows of values."""
    return {"kind": kind, "values": pack(values), **look}


def figure(panels: Sequence[Panel], caption: str) -> _html.Markup:
    """Lay panels out in rows of up to three. A ``wide`` one has a row to itself."""
    canvases = "".join(
        f'<div style="height: {panel.height}px{"; grid-column: 1 / -1" if panel.wide else ""}">'
        f'<canvas role="img" height="0" aria-label="{_html.text(panel.title)}"></canvas></div>'
        for panel in panels
    )
    return _html.Markup(
        f'<figure class="carla-figure carla-panels"><div class="carla-grid">{canvases}</div>'
        f"{_html.json_script(plain(panels))}{_html.caption(caption, 'PNG')}</figure>"
    )


def script() -> _html.Markup:
    """Give the script that draws all such figures of a page."""
    maps = {
        name: matplotlib.colormaps[name](np.linspace(0, 1, 65), bytes=True).tolist()
        for name in (DIVERGING, "viridis", "Oranges")
    }
    return _html.call("panels", _html.as_json(maps), _html.source("pen.js"))
