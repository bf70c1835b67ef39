"""Trains of high-frequency stimulation: their signals, their networks and their reach."""

from typing import Any

import matplotlib
import mne
import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy import signal

from mne_carla._docs import fill_doc
from mne_carla._typing import Array, Window
from mne_carla.anatomy._outline import VIEWS
from mne_carla.core.contacts import Layout
from mne_carla.core.names import natural_key
from mne_carla.drawing import _style
from mne_carla.drawing._brain import NO_POSITION, finish_views
from mne_carla.drawing._style import BLUE, GRAY, LIGHT, ORANGE, figure_of, get_axes, styled
from mne_carla.measures.trains._networks import (
    NEEDS_TRAINS,
    compute_matrix,
    positions,
    require_columns,
    strongest_connections,
    usable_rows,
)

_AMPLITUDE = "Response (µV RMS)"
_FREQUENCY, _POWER = "Frequency (Hz)", "Power (dB of µV²/Hz)"
_BIN_MM = 5
_TOP_HARMONIC = 5.75  # the highest frequency shown, over the pulse rate


def _cut(raw: mne.io.BaseRaw, onset: float, channel: str, span: Window) -> tuple[Array, float]:
    """Read a channel in µV, or the difference of two; give the time of its first sample too."""
    names = (channel,) if channel in raw.ch_names else Layout(raw.ch_names).spell(channel)
    if not names or not set(names) <= set(raw.ch_names):
        raise ValueError(f"{channel!r} is neither a channel nor a pair of channels.")
    start, stop = (
        int(np.clip(round((onset + end) * raw.info["sfreq"]), 0, raw.n_times)) for end in span
    )
    if stop - start < raw.info["sfreq"]:
        raise ValueError(f"The recording has under a second of data around {onset:g} s.")
    data = raw.get_data(list(names), start, stop) * 1e6
    return data[0] - (data[1] if len(data) > 1 else 0), start / raw.info["sfreq"] - onset


def _decibels(power: Array) -> Array:
    return 10 * np.log10(np.maximum(power, 1e-30))


@fill_doc
@styled
def plot_train_spectrum(
    raw: mne.io.BaseRaw, onset: float, channel: str, *, stim_freq: float, axes: Any = None
) -> Figure:
    """Draw the spectrum during and before a train, with both families of lines marked.

    Parameters
    ----------
    %(train_raw)s
    %(train_onset)s
    %(train_channel)s
    stim_freq : float
        The pulse rate in Hz.
    %(axes)s

    Returns
    -------
    Figure
        A response lies on multiples of the pulse rate, and the artefact halfway between.

    See Also
    --------
    plot_train_tfr : Draws the same over time.

    References
    ----------
    %(barborica2022)s

    Examples
    --------
    >>> from mne_carla import viz
    %(example_trains)s
    >>> figure = viz.plot_train_spectrum(raw, trains["onset"][0], "B5", stim_freq=43.2)
    """
    (ax,) = get_axes(axes, (7, 3.5))
    for label, span, colour in [("baseline", (-2.25, -0.25), LIGHT), ("train", (0.25, 2.25), "k")]:
        samples, _ = _cut(raw, onset, channel, span)
        freqs, power = signal.periodogram(samples, raw.info["sfreq"], "hann")
        shown = (freqs > 0) & (freqs <= _TOP_HARMONIC * stim_freq)
        ax.plot(freqs[shown], _decibels(power[shown]), color=colour, linewidth=0.8, label=label)
    families = [("response", 1.0, BLUE, "v"), ("artefact", 0.5, ORANGE, "x")]
    for label, first, colour, marker in families:
        lines = np.arange(first, _TOP_HARMONIC) * stim_freq
        top = np.full(len(lines), 0.97)
        ax.plot(lines, top, marker, color=colour, label=label, transform=ax.get_xaxis_transform())
    ax.margins(y=0.12)
    ax.set(xlabel=_FREQUENCY, ylabel=_POWER, title=f"{channel}, train at {onset:.1f} s")
    ax.legend(loc="lower left", ncols=4, columnspacing=1, handlelength=1)
    return figure_of(ax)


@fill_doc
@styled
def plot_train_tfr(
    raw: mne.io.BaseRaw, onset: float, channel: str, *, stim_freq: float, axes: Any = None
) -> Figure:
    """Draw a time-frequency map of a train.

    Parameters
    ----------
    %(train_raw)s
    %(train_onset)s
    %(train_channel)s
    stim_freq : float
        The pulse rate in Hz.
    %(axes)s

    Returns
    -------
    Figure
        Time is counted from the train's start.

    See Also
    --------
    plot_train_spectrum : Draws the spectrum.

    References
    ----------
    %(barborica2022)s

    Examples
    --------
    >>> from mne_carla import viz
    %(example_trains)s
    >>> figure = viz.plot_train_tfr(raw, trains["onset"][0], "B5", stim_freq=43.2)
    """
    samples, start = _cut(raw, onset, channel, (-2.5, 6.5))
    sfreq = raw.info["sfreq"]
    size = round(0.5 * sfreq)
    freqs, times, power = signal.spectrogram(samples, sfreq, "hann", size, int(0.9 * size))
    shown = freqs <= _TOP_HARMONIC * stim_freq
    decibels = _decibels(power[shown])
    (ax,) = get_axes(axes, (7, 3.5))
    low, high = np.nanquantile(decibels, [0.2, 0.999])
    mesh = ax.pcolormesh(times + start, freqs[shown], decibels, cmap="viridis", vmin=low, vmax=high)
    _style.add_colorbar(mesh, ax, _POWER)
    ax.set_title(f"{channel}, train at {onset:.1f} s")
    ax.set(xlabel="Time from the onset (s)", ylabel=_FREQUENCY)
    ax.set_yticks(np.arange(6) * stim_freq)
    return figure_of(ax)


def train_names(responses: pd.DataFrame) -> pd.Series:
    """Name each train, by its onset."""
    trains = responses.drop_duplicates("onset").sort_values("onset")
    sites = trains["stim_site"] + ", " if "stim_site" in trains else ""
    return (sites + trains["onset"].map("{:.1f} s".format)).set_axis(trains["onset"])


@fill_doc
@styled
def plot_train_matrix(responses: pd.DataFrame, *, axes: Any = None) -> Figure:
    """Draw the significant responses as trains × channels; what was not scored is gray.

    Parameters
    ----------
    responses : DataFrame
        From `mne_carla.hfs.compute_responses`.
    %(axes)s

    Returns
    -------
    Figure
        The colour is the amplitude.

    See Also
    --------
    mne_carla.hfs.compute_responses : Makes the table.

    Examples
    --------
    >>> from mne_carla import viz
    %(example_train_responses)s
    >>> figure = viz.plot_train_matrix(responses)
    """
    matrix = compute_matrix(responses) * 1e6
    (ax,) = get_axes(axes, (9, 2 + 0.15 * min(len(matrix), 50)))
    colours = matplotlib.colormaps["Blues"].with_extremes(bad=GRAY)
    top = float(np.nan_to_num(matrix.to_numpy()).max()) or 1.0
    image = ax.imshow(matrix.to_numpy(), colours, vmin=0, vmax=top, **_style.CELLS)
    _style.name_ticks(ax.xaxis, list(matrix.columns), 60, rotation=90)
    _style.name_ticks(ax.yaxis, list(train_names(responses)), 50)
    _style.add_colorbar(image, ax, _AMPLITUDE)
    ax.set(xlabel="Channel (gray: not scored)", ylabel="Train")
    return figure_of(ax)


def _connections(responses: pd.DataFrame, quantile: float) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Give the strongest connections, the strongest last, and the style of their lines."""
    require_columns(responses, ["stim_site"], NEEDS_TRAINS)
    strong = strongest_connections(responses, quantile=quantile).iloc[::-1]
    values = strong["amplitude"].to_numpy() * 1e6
    norm = Normalize(0, values.max(initial=0) or 1)
    return strong, {"array": values, "cmap": _style.MORE_IS_DARKER, "norm": norm, "linewidths": 1.5}


@fill_doc
@styled
def plot_train_circle(
    responses: pd.DataFrame, *, quantile: float = 0.75, axes: Any = None
) -> Figure:
    """Draw the strongest connections between sites (stars) and channels, on a circle.

    Parameters
    ----------
    responses : DataFrame
        From `mne_carla.hfs.compute_responses` with a table of trains.
    %(quantile)s
    %(axes)s

    Returns
    -------
    Figure
        A line joins each site to a channel that responds.

    See Also
    --------
    mne_carla.hfs.compute_responses : Makes the table.

    References
    ----------
    %(barborica2022)s

    Examples
    --------
    >>> from mne_carla import viz
    %(example_train_responses)s
    >>> figure = viz.plot_train_circle(responses)
    """
    strong, style = _connections(responses, quantile)
    sites = set(responses["stim_site"])
    names = sorted(sites | set(responses["channel"]))  # a site and its first contact tie below
    names.sort(key=lambda name: natural_key(Layout([name]).members[name][0]))
    angles = np.pi / 2 - np.linspace(0, 2 * np.pi, len(names), endpoint=False)
    points = dict(zip(names, np.exp(1j * angles)))
    t = np.linspace(0, 1, 30)  # curves that bend towards the centre
    ends = zip(strong["stim_site"], strong["channel"])
    curves = [(1 - t) ** 2 * points[a] + t**2 * points[b] for a, b in ends]
    lines = LineCollection([np.column_stack([c.real, c.imag]) for c in curves], **style)
    (ax,) = get_axes(axes, (7, 6))
    ax.add_collection(lines)
    for name, point in points.items():
        marker, size, colour = ("*", 9, "k") if name in sites else (".", 3, GRAY)
        ax.plot(point.real, point.imag, marker, markersize=size, color=colour)
        if len(names) <= 90 or name in sites or name in set(strong["channel"]):
            x, y, angle = 1.06 * point.real, 1.06 * point.imag, np.degrees(np.angle(point))
            side, angle = ("right", angle + 180) if x < 0 else ("left", angle)
            turn = {"rotation": angle, "rotation_mode": "anchor"}
            ax.text(x, y, name, fontsize=7, ha=side, va="center", **turn)
    ax.set(xlim=(-1.4, 1.4), ylim=(-1.4, 1.4), aspect="equal")
    ax.set_axis_off()
    _style.add_colorbar(lines, ax, _AMPLITUDE)
    return figure_of(ax)


@fill_doc
@styled
def plot_train_contacts(
    responses: pd.DataFrame, contacts: pd.DataFrame, *, quantile: float = 0.75, axes: Any = None
) -> Figure:
    """Draw the strongest connections between sites (stars) and channels, from three sides.

    Parameters
    ----------
    responses : DataFrame
        From `mne_carla.hfs.compute_responses` with a table of trains.
    contacts : DataFrame
        The table of `mne_carla.read_contacts`, with positions.
    %(quantile)s
    %(three_axes)s

    Returns
    -------
    Figure
        A line joins each site to a channel that responds.

    See Also
    --------
    mne_carla.hfs.compute_responses : Makes the table.

    Examples
    --------
    >>> from mne_carla import viz
    %(example_train_responses)s
    %(example_train_contacts)s
    >>> figure = viz.plot_train_contacts(responses, contacts)
    """
    strong, style = _connections(responses, quantile)
    sites, channels = (points * 1e3 for points in positions(responses, contacts))
    if not np.isfinite(channels).any():
        raise ValueError(NO_POSITION)
    ends = np.stack(positions(strong, contacts), axis=1) * 1e3
    panels = get_axes(axes, (11, 3.6), columns=3)
    for ax, view in zip(panels, map(list, VIEWS.values())):
        ax.plot(*channels[:, view].T, ".", color=LIGHT, zorder=1)
        ax.plot(*sites[:, view].T, "k*", markersize=10, zorder=3)
        lines = ax.add_collection(LineCollection(list(ends[..., view]), **style))
    finish_views(panels, contacts)
    _style.add_colorbar(lines, panels[-1], _AMPLITUDE)
    return figure_of(panels[0])


@fill_doc
@styled
def plot_train_distances(responses: pd.DataFrame, *, axes: Any = None) -> Figure:
    """Draw the number, share and size of responses by distance (Barborica et al. 2022, Figure 6).

    Parameters
    ----------
    responses : DataFrame
        From `mne_carla.hfs.add_distances`, for any number of runs. Clipped rows are left out.
    %(three_axes)s

    Returns
    -------
    Figure
        The histograms have steps of 5 mm.

    See Also
    --------
    mne_carla.hfs.add_distances : Makes the table.

    References
    ----------
    %(barborica2022)s

    Examples
    --------
    >>> from mne_carla import viz
    %(example_train_responses)s
    %(example_train_contacts)s
    >>> figure = viz.plot_train_distances(hfs.add_distances(responses, contacts))
    """
    require_columns(responses, ["distance"], "Pass it through hfs.add_distances first.")
    require_columns(responses, ["amplitude", "significant"], "Pass that of hfs.compute_responses.")
    rows = responses[usable_rows(responses)].dropna(subset="distance")
    if rows.empty:
        raise ValueError("No scored channel has a distance. The contacts need positions.")
    distances, responds = rows["distance"].to_numpy(float) * 1e3, rows["significant"].to_numpy(bool)
    edges = np.arange(0, distances.max() + _BIN_MM + 1e-6, _BIN_MM)
    scored, found = (np.histogram(values, edges)[0] for values in (distances, distances[responds]))
    panels = get_axes(axes, (11, 3.2), columns=3)
    for counts, values, colour, name in [
        (scored, distances, LIGHT, "scored"),
        (found, distances[responds], BLUE, "significant"),
    ]:
        label = f"{name}, mean {values.mean():.0f} mm" if len(values) else name
        panels[0].stairs(counts, edges, fill=True, color=colour, label=label)
    panels[0].set(ylabel="Responses", ylim=(0, 1.3 * scored.max()))
    panels[0].legend()
    panels[1].stairs(100 * found / np.maximum(scored, 1), edges, fill=True, color=BLUE)
    panels[1].set(ylabel="Significant (%)", ylim=(0, None))
    sizes = rows["amplitude"].to_numpy(float)[responds] * 1e6
    panels[2].scatter(distances[responds], sizes, 10, BLUE, alpha=0.6)
    top = 1.1 * sizes.max(initial=0) or 1
    panels[2].set(ylabel="Amplitude of the significant ones (µV)", ylim=(0, top))
    for ax in panels:
        ax.set(xlabel="Distance from the site (mm)", xlim=(0, edges[-1]))
    return figure_of(panels[0])
