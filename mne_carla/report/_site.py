"""The figures of one site."""

import pickle
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import matplotlib
import mne
import numpy as np
import pandas as pd

from mne_carla import viz
from mne_carla.core.sites import site_subsets
from mne_carla.core.verdict import finding
from mne_carla.quality._assessment import Assessment, Inspection
from mne_carla.quality._contamination import ContaminationResult, add_metrics
from mne_carla.quality._rows import SitePage
from mne_carla.reference._carla import CARLAResult
from mne_carla.reference._components import site_key
from mne_carla.reference._consensus import ConsensusAverage
from mne_carla.reference.engine._prepared import prepare_site
from mne_carla.report import _html
from mne_carla.viz import _signals
from mne_carla.viz._quality import draw_shared_signal
from mne_carla.viz._style import BLUE, ORANGE, styled

METHOD_NAMES = {"carla": "CARLA", "consensus": "the consensus"}
_TICKS = 6  # that an axis usually needs
_N_WORST = 3  # the metrics cost more than the rest of a site's page


def _grid(*rows: tuple[int, float]) -> list[Any]:
    """Make rows of panels, each given as (count, height in inches), with room for all labels.

    It is a copy of an empty grid, which is quicker than a new one and holds nothing of other sites.
    """
    settings = matplotlib.rcParams  # reading its backend would load one
    style = repr([settings[key] for key in settings if key != "backend"])
    return pickle.loads(_empty_grid(rows, style))


@lru_cache(maxsize=4)
def _empty_grid(rows: tuple[tuple[int, float], ...], style: str) -> bytes:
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
            for axis in (ax.xaxis, ax.yaxis):
                axis.get_major_ticks(_TICKS)
        top -= inches + 1.0
    return pickle.dumps(panels)


@styled
def render_site(found: Assessment, reference: Any) -> SitePage:
    """Draw what a reference has to show at one site."""
    single = found.results.get("")
    upper, lower = _grid((3, 3.2), (4, 1.7))
    _draw_signals(upper, found)
    draw_shared_signal(lower[0], found.contamination)
    if single is not None:
        _draw_choice(lower[1:], "", found)
    else:
        viz.plot_r2(
            {"As recorded": found.before.r2, "Re-referenced": found.after.r2}, axes=lower[1:3]
        )
        lower[3].set_visible(False)
    parts = [_html.image(upper[0].figure, f"Responses and reference at {found.row.site}.")]
    for group, result in found.results.items():
        if result is not single:
            (row,) = _grid((3, 1.7))
            _draw_choice(row, group, found)
            parts.append(_html.image(row[0].figure, f"The reference of the group {group}."))
    stimulated = [name for name, why in found.before.site.excluded.items() if why == "stimulated"]
    if (ica := getattr(reference, "icas_", {}).get(key := site_key(stimulated))) is not None:
        whole = reference.whole_components or reference.exclude is not None
        parts.append(_breadth(reference.breadth_[key], ica.exclude, whole))

    notes = [_verdict(found, reference)]
    if found.row.warnings:
        notes.append(_html.paragraph(f"Warning: {found.row.warnings}", "alert alert-warning"))
    return SitePage(found.row, channel_states(found), "".join(notes + parts))


def _verdict(found: Assessment, reference: Any) -> _html.Markup:
    """Say what the hardware reference does, and what was or should be done about it."""
    row, contaminated = found.row, found.contamination.contaminated
    text = finding(contaminated, found.contamination.reason)
    repaired = row.method == "consensus" or isinstance(reference, ConsensusAverage)
    if row.method:
        names = " and ".join(METHOD_NAMES.get(name, name) for name in row.method.split(", "))
        text = f"{row.method_reason} So {names} was used."
    elif contaminated and repaired:
        text += " The consensus removes it."
    elif contaminated:
        text += (
            " If the re-referenced channels below still share it, use the reference “auto” "
            "(--method auto) before reading any connection."
        )
    if contaminated is None:
        text += " Look at the responses for a deflection that all channels share."
    style = "alert alert-info" if repaired else "alert alert-danger"
    return _html.paragraph(text, style if contaminated else "")


def channel_states(found: Assessment) -> dict[str, str]:
    """Say of each channel whether it is in the reference; nothing if that is not a set of them."""
    if found.used is None:
        return {}
    states = dict.fromkeys(found.before.site.ch_names, "left out") | found.excluded
    return states | dict.fromkeys(found.used, "in the reference")


@styled
def contamination_figure(result: ContaminationResult) -> str:
    """Draw the paper's metrics of one site."""
    axes = _html.new_axes((5, 3.5)) if result.before is None else _grid((3, 1.9), (3, 1.6))
    figure = viz.plot_contamination(result, axes=axes)
    return _html.image(
        figure, f"Contamination at {result.site}; “after” is without the shared signal."
    )


def worst_contamination(
    pages: Sequence[SitePage], reference: Any, epochs: mne.BaseEpochs, inspection: Inspection
) -> list[_html.Block]:
    """Draw the paper's metrics for the sites with the largest shared signal.

    Which those are is known only after all sites, so they are read again.
    """
    flagged = [page.row for page in pages if page.row.contaminated]
    flagged.sort(key=lambda row: -(row.contamination_rms or 0))
    worst, blocks = [str(row.site) for row in flagged[:_N_WORST]], []
    for name, subset in site_subsets(epochs, reference.site_rules.by, worst):
        prepared = prepare_site(reference, subset)
        result = add_metrics(inspection.contamination(prepared), prepared.checked.data)
        blocks.append(_html.Block(f"Contamination at {name}", contamination_figure(result)))
    return blocks


def _draw_signals(panels: Any, found: Assessment) -> None:
    ranked = [name for result in found.results.values() for name in result.order]
    stages, size = [], None
    for ax, title, stage in zip(
        panels, ("As recorded", "Re-referenced"), (found.before, found.after)
    ):
        times, values = _signals.for_display(stage.means, stage.site.times)
        means = pd.Series(list(values), index=stage.site.ch_names)
        names = [name for name in ranked if name in means] or stage.site.ch_names
        values = np.array(list(means[names]))
        size = size or _signals.response_size(times, values, 0.9)
        _signals.draw_responses(
            ax, times, values, names, found.used, size, keys=stage is found.after
        )
        ax.set_title(title + (", in rank order" if ranked else ""), pad=16)
        stages.append(means.to_dict())
    _signals.draw_before_after(panels[2], times, stages[0], stages[1], None)
    panels[2].set_title("From quiet to strong", pad=16)


def _draw_choice(panels: Any, group: str, found: Assessment) -> None:
    result = found.results[group]
    if isinstance(result, CARLAResult):
        viz.plot_zeta(result, axes=panels[2])
        panels[2].set_title("Search for the optimum")
    else:
        panels[2].set_visible(False)
    _signals.draw_trials(
        panels[0], *_signals.for_display(found.subtracted[group], found.before.site.times)
    )
    if legend := panels[0].get_legend():  # the same as that of the shared signal
        legend.remove()
    panels[0].set_title(f"Subtracted:\nmean of {len(result.channels)} channels")
    viz.plot_scores(result, axes=panels[1])
    panels[1].set_title("Ranking")


def _breadth(breadth: Any, removed: list[int], whole: bool) -> _html.Markup:
    ax = _html.new_axes((7, 2.2))
    colours = [ORANGE if k in removed else BLUE for k in range(len(breadth))]
    ax.bar(range(len(breadth)), breadth, color=colours)
    ax.set(xlabel="Independent component", ylabel="Breadth", ylim=(0, 1))
    which = "Components removed" if whole else "Broad components, whose mean weight was removed"
    return _html.image(ax.figure, f"{which} (orange): {', '.join(map(str, removed)) or 'none'}.")
