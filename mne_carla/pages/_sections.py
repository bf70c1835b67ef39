"""The figures of suspect contacts, of contamination and of induced power."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mne_carla import viz
from mne_carla._typing import Array, Window
from mne_carla.pages import _html
from mne_carla.quality._contamination import ContaminationResult
from mne_carla.quality._referenced import ReferencedSite
from mne_carla.viz._broadband import draw_broadband
from mne_carla.viz._style import GRAY, RED, TIME, VOLTAGE, styled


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


def _grid(*rows: tuple[int, float]) -> list[Any]:
    """Make rows of panels, each given as (count, height in inches), with room for all labels."""
    height = sum(inches + 1.0 for _, inches in rows) + 0.05
    figure, top, panels = _html.new_figure((11, height), layout=None), height - 0.52, []
    for count, inches in rows:
        step = 10.9 / count
        boxes = [
            ((0.8 + k * step) / 11, (top - inches) / height, (step - 1.0) / 11, inches / height)
            for k in range(count)
        ]
        panels.append([figure.add_axes(box) for box in boxes])
        for ax in panels[-1]:
            ax.xaxis.set_label_coords(0.5, -0.27 / inches)
            ax.locator_params(nbins=4)
            ax.yaxis.set_label_coords(-0.5 / (step - 1.0), 0.5)
        top -= inches + 1.0
    return panels


@styled
def contamination_figure(result: ContaminationResult) -> str:
    """Draw the paper's metrics of one site."""
    axes = _html.new_axes((5, 3.5)) if result.before is None else _grid((3, 1.9), (3, 1.6))
    figure = viz.plot_contamination(result, axes=axes)
    return _html.image(
        figure, f"Contamination at {result.site}; “after” is without the shared signal."
    )


def power_matrices(
    table: pd.DataFrame, periods: Mapping[str, Window], conditions: Sequence[str]
) -> str:
    """Count and draw the changes in each period, under each condition."""

    def draw(rows: pd.DataFrame, period: Window) -> str:
        changes, size = rows["change"][rows["significant"].fillna(False)], rows["site"].nunique()
        caption = (
            f"From {1e3 * period[0]:g} to {1e3 * period[1]:g} ms, the power rises in "
            f"{(changes > 0).sum()} and falls in {(changes < 0).sum()} of "
            f"{rows['significant'].count()} tested pairs."
        )
        ax = _html.new_axes((11, 2.2 + 0.13 * min(size, 60)))
        return _html.image(viz.plot_broadband_matrix(rows, axes=ax), caption)

    def draw_periods(rows: pd.DataFrame) -> str:
        return "".join(draw(rows[rows["period"] == name], periods[name]) for name in periods)

    return _html.by_condition(table, conditions, draw_periods)


@styled
def strongest_change(
    table: pd.DataFrame,
    revisit: Callable[..., str],
    band: Window,
    baseline_of: Callable[[Array], Any],
) -> str:
    """Draw the time course and the spectrogram of the largest significant change, if any."""
    if (found := table[table["significant"].fillna(False)]).empty:
        return ""
    row = found.loc[found["change"].abs().idxmax()]

    def draw(found: ReferencedSite) -> str:
        site, panels = found.tested, _html.new_axes((11, 3.2), columns=2)
        draw_broadband(panels, site, row["channel"], band, baseline_of(site.times), 0.8)
        text = "The largest change, with its 95 % interval. Gray is where the artefact was bridged."
        return _html.image(panels[0].figure, text)

    return revisit(row["site"], draw, [row["channel"], band])
