"""Induced power: one channel over time and frequency, and all sites at once."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import mne
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from mne.time_frequency import tfr_array_morlet
from scipy import stats
from scipy.ndimage import gaussian_filter1d

from mne_carla._checks import time_slice
from mne_carla._docs import fill_doc
from mne_carla._typing import Array, Window
from mne_carla.core.conditions import site_title
from mne_carla.core.site_data import SiteData, iter_sites, require_channel
from mne_carla.core.sites import recorded_layout
from mne_carla.drawing import _html, _style
from mne_carla.drawing._style import (
    BLUE,
    GRAY,
    LIGHT,
    figure_of,
    finish_pair_matrix,
    get_axes,
    pair_matrix,
    styled,
)
from mne_carla.drawing._traces import load_subset
from mne_carla.measures._site import ReferencedSite
from mne_carla.measures.broadband import BROADBAND_BASELINE, BROADBAND_HZ
from mne_carla.measures.broadband._compute import SitePower, check_band, check_periods

_SMOOTHING_S = 0.008
_CYCLES = 5  # of a wavelet
_CHANGE = "Change of power (dB)"


@fill_doc
@styled
def plot_broadband(
    epochs: mne.BaseEpochs,
    channel: str,
    site: str | None = None,
    *,
    band: Window = BROADBAND_HZ,
    baseline: Window = BROADBAND_BASELINE,
    tmax: float = 0.8,
    by: Any = None,
    axes: Any = None,
) -> Figure:
    """Draw one channel's induced power over time, and its spectrogram.

    Parameters
    ----------
    epochs : Epochs
        Re-referenced, loaded or not.
    channel : str
        The channel.
    %(only_site)s
    band : tuple of float
        The band in Hz.
    baseline : tuple of float
        The period before the pulse to compare with. The default is cut to shorter epochs.
    tmax : float
        The last time to show, if the epochs reach it.
    %(by)s
    %(two_axes)s

    Returns
    -------
    Figure
        The time course is that which `mne_carla.compute_broadband` tests, smoothed over 8 ms, with
        its 95 % interval over trials. The spectrogram is of Morlet wavelets on the trials less
        their mean. Gray covers what the bridged artefact bears on.

    See Also
    --------
    plot_broadband_matrix : Draws all sites and channels.

    Examples
    --------
    >>> from mne_carla import viz
    %(example_induced)s
    >>> figure = viz.plot_broadband(clean, "C1")
    """
    require_channel(epochs.info, channel)
    subset, band = load_subset(epochs, site, by), check_band(band, epochs.info)
    baseline = check_periods(epochs.times, (0, min(tmax, epochs.tmax)), baseline, "tmax")
    picks = recorded_layout(epochs.info, None, [channel]).ch_names
    (data,) = iter_sites(subset, picks=picks, by=by, n_neighbors=0)
    panels = get_axes(axes, (10, 3.4), columns=2)
    draw_broadband(panels, data.with_line_freq("auto"), channel, band, baseline, tmax)
    return figure_of(panels[0])


def draw_broadband(
    panels: Any, site: SiteData, channel: str, band: Window, baseline: Window, tmax: float
) -> None:
    """Draw the panels of `plot_broadband`, for a site whose mains frequency is known."""
    span = baseline[0], min(tmax, site.times[-1])
    power = SitePower(site, band, baseline, span)
    if channel not in power.site.ch_names:
        reason = power.site.excluded[channel]
        raise ValueError(f"{channel} has no power to draw at {site.name}: it is {reason}.")
    column = power.site.ch_names.index(channel)
    good, course = power.site.good[:, column], panels[0]
    if good.sum() < 3:
        raise ValueError(f"{channel} has {good.sum()} good trials at {site.name}, and needs three.")
    for found in filter(None, map(power.levels, [(span[0], 0), (0, span[1])])):
        times, levels = 1e3 * found[0], found[1][good, column]
        levels = gaussian_filter1d(levels, _SMOOTHING_S / power.band.step, axis=1)
        mean, margin = levels.mean(axis=0), stats.sem(levels) * stats.t.ppf(0.975, len(levels) - 1)
        course.fill_between(times, mean - margin, mean + margin, color=BLUE, alpha=0.25, lw=0)
        course.plot(times, mean, color=BLUE)
    course.axhline(0, color=GRAY, lw=0.8)
    course.fill_between(
        1e3 * power.band.out_times, 0, 1, ~power.clear, color=LIGHT, lw=0, zorder=3,
        transform=course.get_xaxis_transform(),
    )  # fmt: skip
    name = site_title(site.name, site.site.condition)
    course.set(title=f"{name} → {channel}, {band[0]:g} to {band[1]:g} Hz", ylabel=_CHANGE)
    _draw_spectrogram(panels[1], power, column)
    for ax in panels:
        ax.set(xlabel=_style.TIME, xlim=(1e3 * max(span[0], -0.3), 1e3 * span[1]))


def _draw_spectrogram(ax: Any, power: SitePower, column: int) -> None:
    site, times = power.site, power.cleaning.times
    good, step = site.good[:, column], max(1, int(site.sfreq / 500))
    trials = power.cleaning.apply(power.data[:, site.rows[column]])
    induced = np.vstack(
        [own - own.mean(axis=0) for k in power.kinds if len(own := trials[k & good])]
    )
    induced -= induced.mean(axis=1, keepdims=True)
    lowest = max(20.0, 2 * _CYCLES / np.ptp(times))
    freqs = np.geomspace(lowest, min(1.3 * power.band_edges[1], 0.45 * site.sfreq), 30)
    spectra = tfr_array_morlet(
        induced[:, None], site.sfreq, freqs, _CYCLES, decim=step, output="power", verbose="error"
    )
    levels = 10 * np.log10(np.maximum(spectra[:, 0], 1e-40)).mean(axis=0)
    # A wavelet reaches further at a low frequency, both into a bridge and beyond the ends.
    shown, reach = times[::step], _CYCLES / (2 * np.pi * freqs[:, None]) * 1.5
    unknown = np.r_[times[0], times[power.gaps], times[-1]]
    levels[np.abs(shown[:, None] - unknown).min(axis=1) < reach] = np.nan
    before = np.ma.masked_invalid(levels[:, time_slice(shown, *power.baseline)]).mean(axis=1)
    levels -= before.filled(np.nan)[:, None]
    limit = max(np.nanquantile(np.abs(levels), 0.995), 6)
    colours = {"cmap": _style.DIVERGING, "vmin": -limit, "vmax": limit, "rasterized": True}
    image = ax.pcolormesh(1e3 * shown, freqs, levels, **colours)
    ax.set(title="Spectrogram", ylabel="Frequency (Hz)", yscale="log", facecolor=LIGHT)
    ticks = [f for f in (20, 30, 50, 70, 100, 150, 200, 300) if lowest <= f <= freqs[-1]]
    ax.set_yticks(ticks, ticks)
    ax.minorticks_off()
    _style.add_colorbar(image, ax, _CHANGE)


@fill_doc
@styled
def plot_broadband_matrix(table: pd.DataFrame, *, axes: Any = None) -> Figure:
    """Draw sites × channels, with each significant change of power coloured by its size.

    Parameters
    ----------
    table : DataFrame
        From `mne_carla.compute_broadband`, or the rows of one recording and ``period`` of a batch
        run's ``broadband``.
    %(axes)s

    Returns
    -------
    Figure
        A rise is red, and a suppression blue with a dash. No change is white, and gray was not
        tested.

    See Also
    --------
    plot_broadband : Draws one channel's time course.

    Examples
    --------
    >>> from mne_carla import compute_broadband, viz
    %(example_induced)s
    >>> figure = viz.plot_broadband_matrix(compute_broadband(clean, window=(0.03, 0.11)))
    """
    source = "compute_broadband, or Derivatives.broadband"
    _style.require_table(table, ["site", "channel", "change"], source)
    if table.empty or table.duplicated(["site", "channel"]).any():
        raise ValueError(
            "The table must have each site and channel once. Take the rows of one recording and "
            "period, as in table.query(\"period == 'early'\")."
        )
    significant = table["significant"].astype("Float64").to_numpy(float, na_value=np.nan)
    matrix = pair_matrix(table, table["change"] * significant)
    values = matrix.to_numpy()
    (ax,) = get_axes(axes, (10, 2.2 + 0.13 * min(len(matrix), 60)))
    limit = max(np.abs(np.nan_to_num(values)).max(), 3)
    image = ax.imshow(values, "bwr", vmin=-limit, vmax=limit, **_style.CELLS)
    rows, columns = np.nonzero(values < 0)
    ax.hlines(rows, columns - 0.35, columns + 0.35, "k", lw=0.8)
    _style.add_colorbar(image, ax, "Change (dB)")
    dash = Line2D([], [], color="k", lw=0.8, label="suppressed")
    finish_pair_matrix(ax, matrix, [dash], "no change")
    ax.set_facecolor(LIGHT)
    return figure_of(ax)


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
        return _html.image(plot_broadband_matrix(rows, axes=ax), caption)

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
