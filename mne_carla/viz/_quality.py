"""The measures that compare references and runs."""

import math
import re
from collections.abc import Mapping
from textwrap import wrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mne_carla._checks import time_slice
from mne_carla._docs import fill_doc
from mne_carla._logging import USUAL_LEVEL, listing
from mne_carla.algorithms.regression import mean_over_pairs
from mne_carla.core.contacts import Layout
from mne_carla.core.verdict import BIPOLAR
from mne_carla.quality._contamination import ContaminationResult
from mne_carla.quality._dependence import R2Result
from mne_carla.viz import _style
from mne_carla.viz._signals import SPAN, draw_trials, for_display, row_spacing
from mne_carla.viz._style import BLUE, GRAY, ORANGE, PALETTE, RED, figure_of, get_axes, styled

_MEAN_ABS_T_OF_NOISE = 0.8  # √(2/π)
_SPECTRA = {
    "power": (1e12, "Power (µV²/Hz)"),
    "corrected": (1, "Power over its 1/f fit"),
    "peak_share": (100, "Channels with a peak (%)"),
    "prominence": (1, "Mean prominence of the peaks"),
}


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


def draw_groups(ax: Axes, groups: Mapping[str, Any]) -> None:
    """Draw each group's values as points with their median."""
    for place, values in enumerate(groups.values()):
        known = np.asarray(values, dtype=float)
        known = known[np.isfinite(known)]
        places = place + np.random.default_rng(0).uniform(-0.18, 0.18, len(known))
        ax.plot(places, known, "o", color=BLUE, markersize=3.5, alpha=0.6, markeredgewidth=0)
        if len(known):
            ax.hlines(np.median(known), place - 0.3, place + 0.3, color=RED, linewidth=2, zorder=3)
    crowded = sum(max(map(len, label.split("\n"))) for label in groups) > 70
    slant = {"rotation": 30, "ha": "right"} if crowded else {}
    _style.name_ticks(ax.xaxis, list(groups), 100, fontsize=9, **slant)
    ax.set_xlim(-0.6, len(groups) - 0.4)


@fill_doc
@styled
def plot_comparison(
    table: pd.DataFrame, *, measure: str = "r2", axes: Any = None, paired: bool = False
) -> Figure:
    """Draw a measure under each reference: a point per site or participant, and the median.

    Parameters
    ----------
    table : DataFrame
        From `compare_references`.
    measure : str
        One of its measures.
    %(axes)s
    paired : bool
        Draw each value less that of the reference that it was tested against, at the same site or
        in the same participant (Huang et al. 2024, Figure 8).

    Returns
    -------
    Figure
        The references lie side by side.

    See Also
    --------
    mne_carla.compare_references : Makes the table.

    Examples
    --------
    >>> from mne_carla import compare_references, viz
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, _ = simulate_ccep(n_channels=30, sfreq=250, sites=7)
    >>> table = compare_references(epochs, [None, "average", "bipolar"])
    >>> figure = viz.plot_comparison(table)
    """
    rows = table[table["measure"] == measure]
    if rows.empty:
        raise ValueError(
            f"measure must be one of {listing(table['measure'].unique())}; got {measure!r}."
        )
    if "participant" in rows:
        keys = rows.groupby(["reference", "participant"], sort=False)
        rows = keys.mean(numeric_only=True).reset_index()
    groups, against, name = {}, table.attrs.get("against"), _measure_label(measure)
    if paired:
        if against not in set(rows["reference"]):
            raise ValueError(
                "paired needs the reference to subtract. Keep its rows, and name it as in "
                'table.attrs["against"] = "carla".'
            )
        unit = "participant" if "participant" in rows else "site"
        base, rows = (rows[(rows["reference"] == against) == own] for own in (True, False))
        rows = rows.assign(value=rows["value"] - rows[unit].map(base.set_index(unit)["value"]))
        name += f",\nless that of {against}"
    for label, group in rows.groupby("reference", sort=False):
        p_value = group["p_value"].iloc[0] if "p_value" in group else np.nan
        groups[f"{label}" + ("" if np.isnan(p_value) else f"\np = {p_value:.2g}")] = group["value"]
    (ax,) = get_axes(axes, (7, 3.8))
    draw_groups(ax, groups)
    ax.set_ylabel(name, parse_math=False)
    if rows["value"].isna().all():
        ax.set_title("This measure has no value on these data.")
    if paired or measure.startswith("contrast"):
        ax.axhline(0, color=GRAY, lw=0.8, ls=":")
    else:
        ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    if against and "p_value" in rows and rows["p_value"].notna().any():
        test = "Paired t-tests" if "participant" in rows else "Wilcoxon tests"
        label = f"{test} against {against},\nBonferroni-corrected"
        if table.attrs.get("smallest_p", 0) >= USUAL_LEVEL:
            label += f".\nThere are too few sites for any p under {USUAL_LEVEL:g}."
        ax.set_xlabel(label, parse_math=False)
    return figure_of(ax)


def _measure_label(measure: str) -> str:
    """Name a measure of `compare_references` for an axis."""
    labels = {
        "r2": "Mean R² between channels",
        "correlation": "Mean |r| between channels",
        r"correlation_(\w+)_power": r"Mean |r| of \1 power",
        r"correlation_(\w+)": r"Mean |r| in the \1 band",
        r"task_share_(\w+)": r"Share of the channels whose\n\1 power follows the task",
        r"task_r2_(\w+)": r"R² of \1 power with the task",
        r"power_(\w+)": r"Power in the \1 band (V²/Hz)",
        r"contrast_(\w+)": r"Contrast in \1 power (mean t)",
        "retention": "Share of the trials without artefact",
        "retained_channels": "Share of the channels kept",
        r"artefacts_(\w+)": r"Share of the artefacts \1",
        "phase_locked": "Share of the channels phase-locked",
    }
    found = (m.expand(text) for rule, text in labels.items() if (m := re.fullmatch(rule, measure)))
    return next(found, measure)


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


@fill_doc
@styled
def plot_run_difference(
    table: pd.DataFrame, *, site: str | None = None, axes: Any = None, responses: bool = False
) -> Figure:
    """Draw the t-statistic between two runs, before and after re-referencing.

    Parameters
    ----------
    table : DataFrame
        From `compare_runs`.
    site : str | None
        The site; None takes the first.
    axes : list of Axes | None
        The panels to draw in: three, for two maps, and the channels' mean absolute t. None makes
        a new figure.
    responses : bool
        Draw both runs' mean responses beside each map, in place of the mean absolute t. That takes
        two rows of three panels, as in Figure 1 of the paper.

    Returns
    -------
    Figure
        The maps are channels × time, on one colour scale.

    See Also
    --------
    mne_carla.compare_runs : Makes the table.

    References
    ----------
    %(huang2025)s

    Examples
    --------
    >>> from mne_carla import compare_runs, viz
    %(example_epochs)s
    >>> table = compare_runs(epochs[:6], epochs[6:], reference="average")
    >>> figure = viz.plot_run_difference(table)
    """
    sites = list(table["site"].unique())
    site = _style.pick_site(sites, sites[0] if site is None else site)
    rows = table[table["site"] == site]
    maps = {stage: np.stack(rows[f"t_{stage}"].to_list()) for stage in ("before", "after")}
    times = table.attrs["tmin"] + np.arange(maps["before"].shape[1]) / table.attrs["sfreq"]
    limit = max(3.0, float(np.nanquantile(np.abs(maps["before"]), 0.99)))
    if responses:
        return _both_runs(get_axes(axes, (7.2, 5.2), 2, 3), rows, times, limit)
    panels = get_axes(axes, (7.2, 3.2), columns=3)
    for ax, (stage, values) in zip(panels, maps.items()):
        image = _style.draw_image(ax, values, times, limit)
        _style.name_ticks(ax.yaxis, list(rows["channel"]), 20)
        ax.set_title(f"{site}\n{stage} re-referencing", fontsize=9)
    _style.add_colorbar(image, panels[1], "t")
    draw_groups(panels[2], {stage: rows[f"mean_abs_t_{stage}"] for stage in maps})
    panels[2].set(ylabel="Mean |t| of each channel", ylim=(0, None))
    panels[2].axhline(_MEAN_ABS_T_OF_NOISE, color=GRAY, linestyle=":", label="expected from noise")
    panels[2].legend()
    return figure_of(panels[0])


def _both_runs(panels: list[Axes], rows: pd.DataFrame, times: Any, limit: float) -> Figure:
    keys = [f"{part}_{stage}" for stage in ("before", "after") for part in "abt"]
    images = {key: np.stack(rows[key].to_list()) for key in keys}
    shown = time_slice(times, *SPAN)
    means = {key: for_display(own, times) for key, own in images.items() if key[0] != "t"}
    size = row_spacing(*means["a_before"])
    for ax, key in zip(panels, keys):
        if key in means:
            image = _style.draw_image(ax, means[key][1], means[key][0], size)
        else:
            image = _style.draw_image(ax, images[key][:, shown], times[shown], limit)
        part, stage = key.split("_")
        name = {"a": "First run", "b": "Second run", "t": "Their difference"}[part]
        ax.set_title(f"{name}\n{stage} re-referencing", fontsize=9)
        _style.name_ticks(ax.yaxis, list(rows["channel"]), 12)
        if part != "a":
            _style.add_colorbar(image, ax, "t" if part == "t" else "µV")
    for ax in panels[::3]:
        ax.set_ylabel(f"Responses to {rows['site'].iloc[0]}", parse_math=False)
    return figure_of(panels[0])


@fill_doc
@styled
def plot_spectra(spectra: pd.DataFrame | Mapping[str, pd.DataFrame], *, axes: Any = None) -> Figure:
    """Draw spectra with and without their 1/f, and where their peaks lie.

    Parameters
    ----------
    spectra : DataFrame | dict of DataFrame
        From `mne_carla.compute_spectra`, or one for each reference by label. Sites are averaged.
    axes : list of Axes | None
        The panels to draw in: four. None makes a new figure.

    Returns
    -------
    Figure
        A panel for each column of the table, with a line for each reference.

    See Also
    --------
    mne_carla.compute_spectra : Makes the table.

    References
    ----------
    %(parish2023)s

    Examples
    --------
    >>> from mne_carla import compute_spectra, viz
    %(example_epochs)s
    >>> figure = viz.plot_spectra(compute_spectra(epochs))
    """
    tables = spectra if isinstance(spectra, Mapping) else {"": spectra}
    if not tables or not all({"frequency", *_SPECTRA} <= set(table) for table in tables.values()):
        raise ValueError("Expected the table of compute_spectra, or a dict of such tables.")
    panels = get_axes(axes, (12, 3.2), columns=4)
    for k, table in enumerate(tables.values()):
        means = table.groupby("frequency")[list(_SPECTRA)].mean()
        colour, line = PALETTE[k % len(PALETTE)], "-" if k < len(PALETTE) else "--"
        for ax, (column, (unit, label)) in zip(panels, _SPECTRA.items()):
            marker = "." if column == "prominence" else ""  # a peak may stand alone
            ax.plot(means.index, means[column] * unit, marker + line, color=colour)
            ax.set(xlabel="Frequency (Hz)", ylabel=label)
    for ax in (panels[0], panels[1], panels[3]):
        ax.set_yscale("log")
    panels[3].set_xlim(panels[0].get_xlim())
    if isinstance(spectra, Mapping):
        legend = panels[0].legend(panels[0].lines, ["label"] * len(tables))
        for text, label in zip(legend.get_texts(), tables):  # one with a leading _ would be hidden
            text.set_text(label)
    return figure_of(panels[0])
