"""The section on induced power."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from mne_carla import viz
from mne_carla._typing import Array, Window
from mne_carla.pages import _html
from mne_carla.pages._conditions import by_condition, switchable
from mne_carla.quality._referenced import ReferencedSite
from mne_carla.viz._broadband import draw_broadband
from mne_carla.viz._style import styled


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

    return switchable(
        {
            label: "".join(draw(own[own["period"] == name], periods[name]) for name in periods)
            for label, own in by_condition(table, conditions)
        }
    )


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
