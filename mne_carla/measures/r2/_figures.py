"""The matrices of R², or of correlations."""

import math
from collections.abc import Mapping
from textwrap import wrap
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from mne_carla._docs import fill_doc
from mne_carla.algorithms.regression import mean_over_pairs
from mne_carla.core.contacts import Layout
from mne_carla.drawing import _style
from mne_carla.drawing._style import (
    figure_of,
    get_axes,
    styled,
)
from mne_carla.measures.r2._compute import R2Result


@fill_doc
@styled
def plot_r2(
    results: R2Result | pd.DataFrame | Mapping[str, R2Result | pd.DataFrame],
    *,
    axes: Any = None,
    site: str | None = None,
) -> Figure:
    """Draw matrices of R² or of correlation on one colour scale, with the leads marked.

    Parameters
    ----------
    results : R2Result | DataFrame | dict
        One result of `compute_r2`, or one matrix of `compute_correlation`, or several by title,
        such as one per reference.
    axes : Axes | list of Axes | None
        The panels to draw in: one for each. None makes a new figure.
    site : str | None
        Draw only this one of several results.

    Returns
    -------
    Figure
        A matrix of channels × channels for each result.

    See Also
    --------
    mne_carla.compute_r2 : Makes the results.

    Examples
    --------
    >>> from mne_carla import compute_r2, viz
    %(example_epochs)s
    >>> figure = viz.plot_r2(compute_r2(epochs)["A1-A2"])
    """
    results = results if site is None else _style.one_site(results, site)
    titled = results if isinstance(results, Mapping) else {getattr(results, "site", ""): results}
    n_columns = len(titled) if len(titled) < 4 or axes is not None else math.ceil(len(titled) / 2)
    n_rows = math.ceil(len(titled) / n_columns)
    panels = get_axes(axes, (2.2 * n_columns + 0.9, 2.9 * n_rows), n_rows, n_columns)
    for ax, (title, result) in zip(panels, titled.items()):
        if isinstance(result, pd.DataFrame):
            name, matrix = "|r|", result.to_numpy(float)
            leads = list(map(Layout(list(result)).lead, result))
        else:
            name, matrix, leads = "R²", result.matrix, result.leads
        image = _style.draw_matrix(ax, matrix, leads, cmap="viridis", vmin=0, vmax=1)
        lines = [*wrap(str(title), 22), f"mean {name} {mean_over_pairs(matrix):.3f}"]
        ax.set_title("\n".join(lines), fontsize=9)
        ax.set_aspect("auto")  # or the layout would leave the title too little room
    for ax in panels[len(titled) :]:
        ax.set_visible(False)
    _style.add_colorbar(image, panels[n_columns - 1], name)
    return figure_of(panels[0])
