"""The measures that compare references and runs."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mne_carla._checks import time_slice
from mne_carla._docs import fill_doc
from mne_carla._logging import USUAL_LEVEL, listing
from mne_carla.drawing import _style
from mne_carla.drawing._style import GRAY, PALETTE, draw_groups, figure_of, get_axes, styled
from mne_carla.drawing._traces import SPAN, for_display, row_spacing

_MEAN_ABS_T_OF_NOISE = 0.8  # √(2/π)
_SPECTRA = {
    "power": (1e12, "Power (µV²/Hz)"),
    "corrected": (1, "Power over its 1/f fit"),
    "peak_share": (100, "Channels with a peak (%)"),
    "prominence": (1, "Mean prominence of the peaks"),
}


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
