"""The figure of a site's contamination."""

from typing import Any

from mne_carla import viz
from mne_carla.pages import _html
from mne_carla.quality._contamination import ContaminationResult
from mne_carla.viz._style import styled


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
