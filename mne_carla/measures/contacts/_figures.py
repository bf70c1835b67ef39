"""The traces of suspect contacts in a report."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mne_carla.drawing import _html
from mne_carla.drawing._style import GRAY, RED, TIME, VOLTAGE, styled


@styled
def suspect_traces(
    traces: Sequence[tuple[dict[str, Any], str, Any, float]], names: list[str]
) -> str:
    """Draw each row of `find_bad_channels` with its site, two traces in µV and their time step."""
    n_columns = min(len(traces), 3)
    n_rows = math.ceil(len(traces) / n_columns)
    axes = np.ravel(_html.new_axes((3.8 * n_columns, 2.1 * n_rows + 0.2), n_rows, n_columns))
    for ax, (row, site, (own, usual), step) in zip(axes, traces):
        times = 1e3 * step * np.arange(len(own))
        ax.plot(times, own, color=RED, linewidth=0.8)
        ax.plot(times, usual, color=GRAY, linewidth=0.8)
        title = f"{row['channel']}: {row['reason']} (×{row['value']:.3g}), at {site}"
        ax.set(xlabel=TIME, ylabel=VOLTAGE, xlim=times[[0, -1]])
        ax.set_title(title, fontsize="medium", parse_math=False)
    for ax in axes[len(traces) :]:
        ax.set_axis_off()
    shown = "" if len(names) == len(traces) else f" These are {len(traces)} of {len(names)}."
    buttons = "".join(f'<button data-channel="{_html.text(name)}"></button> ' for name in names)
    figure = _html.image(
        axes[0].figure,
        "Each suspect contact (orange) and a typical one (grey) between two pulses, as recorded. "
        f"Nothing has been marked bad or left out for this.{shown}",
    )
    return f'{figure}<div class="carla-suspects carla-controls" hidden>{buttons}</div>'
