"""The figures of one site."""

from typing import Any

import numpy as np
import pandas as pd

from mne_carla import viz
from mne_carla._typing import Array
from mne_carla.pages import _html
from mne_carla.quality._contamination import ContaminationResult
from mne_carla.quality._referenced import ReferencedSite
from mne_carla.reference._carla import CARLAResult
from mne_carla.reference._components import site_key
from mne_carla.viz import _signals
from mne_carla.viz._quality import draw_shared_signal
from mne_carla.viz._style import BLUE, ORANGE, styled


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
            if inches < 2:  # its ticks are numbers, so their width is known
                ax.yaxis.set_label_coords(-0.5 / (step - 1.0), 0.5)
        top -= inches + 1.0
    return panels


@styled
def site_figures(site: ReferencedSite) -> str:
    """Draw what a reference has to show at one site."""
    chooses = "" in site.averages
    upper, middle, *lower = _grid((3, 3.2), (3, 2.1), *([(3, 1.7)] if chooses else []))
    _draw_signals(upper, site)
    viz.plot_r2(site.r2, axes=middle[:2])
    draw_shared_signal(middle[2], site.contamination)
    if chooses:
        _draw_choice(lower[0], "", site)
    caption = (
        f"Responses and reference at {site.before.name}. The signals are drawn without mains and "
        "with the stimulus artefact bridged; that changes nothing in the stored epochs."
    )
    parts = [_html.image(upper[0].figure, caption)]
    for group in filter(None, site.averages):
        (row,) = _grid((3, 1.7))
        _draw_choice(row, group, site)
        parts.append(_html.image(row[0].figure, f"The reference of the group {group}."))
    reference: Any = site.reference
    stimulated = [name for name, why in site.before.excluded.items() if why == "stimulated"]
    if (ica := getattr(reference, "icas_", {}).get(key := site_key(stimulated))) is not None:
        whole = reference.whole_components or reference.exclude is not None
        parts.append(_breadth(reference.breadth_[key], ica.exclude, whole))
    return "".join(parts)


@styled
def contamination_figure(result: ContaminationResult) -> str:
    """Draw the paper's metrics of one site."""
    axes = _html.new_axes((5, 3.5)) if result.before is None else _grid((3, 1.9), (3, 1.6))
    figure = viz.plot_contamination(result, axes=axes)
    return _html.image(
        figure, f"Contamination at {result.site}; “after” is without the shared signal."
    )


def _cleaned(signals: Array, site: ReferencedSite) -> Array:
    """Take out the mains, which can be locked to the pulses and then hides the responses."""
    return site.prepared.checked.unclipped.cleaning.apply(signals)


def _draw_signals(panels: Any, site: ReferencedSite) -> None:
    ranked = [name for result in site.averages.values() for name in result.order]
    stages, size = [], None
    for ax, title, data, full in zip(panels, site.r2, (site.before, site.after), site.means):
        times, values = _signals.for_display(_cleaned(full, site), data.times)
        means = pd.Series(list(values), index=data.ch_names)
        names = [name for name in ranked if name in means] or data.ch_names
        values = np.array(list(means[names]))
        size = size or _signals.response_size(times, values, 0.9)
        _signals.draw_responses(ax, times, values, names, site.used, size, keys=data is site.after)
        ax.set_title(title + (", in rank order" if ranked else ""), pad=16)
        stages.append(means.to_dict())
    _signals.draw_before_after(panels[2], times, stages[0], stages[1], None)
    panels[2].set_title("From quiet to strong", pad=16)


def _draw_choice(panels: Any, group: str, site: ReferencedSite) -> None:
    result = site.averages[group]
    if isinstance(result, CARLAResult):
        viz.plot_zeta(result, axes=panels[2])
        panels[2].set_title("Search for the optimum")
    else:
        panels[2].set_visible(False)
    subtracted = _cleaned(site.before.average(result.channels), site)
    _signals.draw_trials(panels[0], *_signals.for_display(subtracted, site.before.times))
    if legend := panels[0].get_legend():  # the same as that of the shared signal
        legend.remove()
    panels[0].set_title(f"Subtracted:\nmean of {len(result.channels)} channels")
    viz.plot_scores(result, axes=panels[1])
    panels[1].set_title("Ranking")


def _breadth(breadth: Any, removed: list[int], whole: bool) -> _html.Markup:
    ax = _html.new_axes((7, 2.2))
    colours = [ORANGE if k in removed else BLUE for k in range(len(breadth))]
    hatches = ["//" if k in removed else "" for k in range(len(breadth))]
    ax.bar(range(len(breadth)), breadth, color=colours, hatch=hatches)
    ax.set(xlabel="Independent component", ylabel="Breadth", ylim=(0, 1))
    which = "Components removed" if whole else "Broad components, whose mean weight was removed"
    return _html.image(ax.figure, f"{which} (hatched): {', '.join(map(str, removed)) or 'none'}.")
