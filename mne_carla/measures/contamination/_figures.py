"""The signal that the quiet channels share, and the metrics of Huang et al. (2025)."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mne_carla._docs import fill_doc
from mne_carla.core.contacts import Layout
from mne_carla.core.verdict import BIPOLAR
from mne_carla.drawing import _html, _style
from mne_carla.drawing._style import BLUE, ORANGE, figure_of, get_axes, styled
from mne_carla.drawing._traces import draw_trials, for_display
from mne_carla.measures.contamination._compute import ContaminationResult


def _draw_shared(ax: Axes, result: ContaminationResult) -> None:
    draw_trials(ax, *for_display(result.trials, result.times))
    ax.set_title(describe_shared(result))


def describe_shared(result: ContaminationResult) -> str:
    """Give the verdict on the quiet channels' average as a title of two lines."""
    verdict = {True: "contaminated", False: "not contaminated", None: "cannot tell"}
    evidence = f"{result.rms * 1e6:.1f} µV RMS"
    evidence += "" if result.contaminated is None else f", p = {result.p_value:.2g}"
    if result.contaminated is False and result.rms_limit > 0:
        evidence = f"at most {result.rms_limit * 1e6:.1f} µV RMS, p = {result.p_value:.2g}"
    title = (
        "Shared signal" if result.reason == BIPOLAR else f"Shared: {verdict[result.contaminated]}"
    )
    return f"{title}\n{evidence}"


@fill_doc
@styled
def plot_contamination(result: Any, *, axes: Any = None, site: str | None = None) -> Figure:
    """Draw the shared signal, and how alike the responses are before and after removing it.

    Parameters
    ----------
    result : ContaminationResult | ContaminationResults
        One site's result, or those of all.
    axes : list of Axes | None
        The panels to draw in: six, or one for a result without metrics. None makes a new figure.
    %(result_site)s

    Returns
    -------
    Figure
        The shared signal comes first, and then the metrics, if the result has them.

    See Also
    --------
    mne_carla.check_contamination : Makes the result.

    References
    ----------
    %(huang2025)s

    Examples
    --------
    >>> from mne_carla import check_contamination, viz
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, _ = simulate_ccep(n_channels=30, sfreq=250, global_amplitude=300e-6)
    >>> figure = viz.plot_contamination(check_contamination(epochs)["A1-A2"])
    """
    result = _style.one_site(result, site)
    if result.before is None or result.after is None:
        (ax,) = get_axes(axes, (5, 3.5))
        _draw_shared(ax, result)
        return figure_of(ax)
    panels = get_axes(axes, (10, 6), 2, 3)
    _draw_shared(panels[0], result)
    stages = {"before": result.before, "after": result.after}
    layout = Layout(result.ch_names)
    leads = [layout.lead(name) for name in result.ch_names]
    scale = {"cmap": _style.DIVERGING, "vmin": -1, "vmax": 1}
    for ax, (stage, metrics) in zip(panels[1:], stages.items()):
        image = _style.draw_matrix(ax, metrics.spearman, leads, **scale)
        ax.set_title(f"Correlation {stage}\nmean ρ {metrics.mean_rho:.2f}")
    _style.add_colorbar(image, panels[2], "Spearman's ρ")
    labels = {
        "positive": "Positive peak's latency",
        "negative": "Negative peak's latency",
        "durations": "Response duration",
    }
    for ax, (name, label) in zip(panels[3:], labels.items()):
        highest = 1
        for (stage, metrics), colour in zip(stages.items(), (ORANGE, BLUE)):
            spread = getattr(metrics, name)
            known = np.round(spread.values[np.isfinite(spread.values)], 9)
            counts = np.histogram(known, spread.bins)[0]
            entropy = f"entropy {spread.entropy:.1f} bits" if counts.any() else "none found"
            look: Any = {"color": colour, "fill": stage == "before", "linewidth": 1.5}
            ax.stairs(counts, spread.bins * 1e3, label=f"{stage}: {entropy}", **look)
            highest = max(highest, counts.max())
        ax.set(xlabel=f"{label} (ms)", ylabel="Channels", ylim=(0, 1.45 * highest))
        ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        ax.legend(loc="upper right")
    return figure_of(panels[0])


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
    figure = plot_contamination(result, axes=axes)
    return _html.image(
        figure, f"Contamination at {result.site}; “after” is without the shared signal."
    )
