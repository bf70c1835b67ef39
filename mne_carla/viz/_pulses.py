"""The figure in which to check a recording's pulses."""

import itertools
from typing import Any

import mne
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mne_carla._typing import Array
from mne_carla.core.sites import pick_names
from mne_carla.io._assemble import GUESSED
from mne_carla.viz._style import BLUE, GRAY, LIGHT, ORANGE, styled

_AROUND = 0.02  # s of each pulse in the close-up
_MARGIN = 3.0  # s before and after a block
_LONGEST = 120.0  # s in one row
_MOST_ROWS = 500  # a PNG file can be no higher
_KINDS = {"used": BLUE, "used, site inferred": ORANGE, "left out": "#000000"}


@styled
def draw_pulses(raw: mne.io.BaseRaw, pulses: pd.DataFrame, title: str) -> Figure:
    """Draw the whole recording's pulses, and then each block on its clearest channel.

    ``pulses`` is a table of `read_stim_events`, in which ``time`` is each one's onset in ``raw``.
    """
    pulses = pulses.dropna(subset="time").reset_index(drop=True)
    inferred = pulses.get("site_source", pd.Series("", pulses.index)).isin(GUESSED)
    kinds = np.select([~pulses["good"], inferred], ["left out", "used, site inferred"], "used")
    pulses = pulses.assign(kind=kinds)
    blocks = _blocks(pulses)
    shown = blocks[:_MOST_ROWS]
    height = 1.9 + 1.15 * len(shown)
    figure = Figure(figsize=(12, height))
    overview = figure.add_axes((0.07, 1 - 1.1 / height, 0.9, 0.5 / height))
    for kind, colour in _KINDS.items():
        times = pulses["time"][pulses["kind"] == kind]
        overview.vlines(times, 0, 1, colour, linewidth=0.6, label=f"{kind} ({len(times)})")
    overview.set(xlim=(0, raw.duration), yticks=[], xlabel="Time (s)")
    overview.spines["left"].set_visible(False)
    overview.legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 1))
    more = f", of which the first {len(shown)} are drawn" if len(blocks) > len(shown) else ""
    overview.set_title(f"{title}: {len(blocks)} blocks{more}", loc="left")
    for k, block in enumerate(shown):
        bottom, tall = 1 - (2.55 + 1.15 * k) / height, 0.68 / height
        wide = figure.add_axes((0.07, bottom, 0.69, tall))
        close = figure.add_axes((0.82, bottom, 0.15, tall))
        _draw_block(raw, block, wide, close)
        if k + 1 == len(shown):
            wide.set_xlabel("Time (s)")
            close.set_xlabel("Time from the onset (ms)")
    return figure


def _blocks(pulses: pd.DataFrame) -> list[pd.DataFrame]:
    """Cut where the site changes, at long pauses, and where a row would get too crowded."""
    starts: list[int] = []
    times, sites = pulses["time"].to_numpy(), pulses["stim_site"].to_numpy()
    for k in range(len(pulses)):
        if (
            not starts
            or sites[k] != sites[k - 1]
            or times[k] - times[k - 1] > 20
            or times[k] - times[starts[-1]] > _LONGEST
        ):
            starts.append(k)
    return [pulses.iloc[a:b] for a, b in itertools.pairwise([*starts, len(pulses)])]


def _draw_block(raw: mne.io.BaseRaw, block: pd.DataFrame, wide: Axes, close: Axes) -> None:
    sfreq, times = raw.info["sfreq"], block["time"].to_numpy()
    samples, reach = np.rint(times * sfreq).astype(int), max(round(_AROUND * sfreq), 5)
    name = _clearest(raw, samples, reach)
    ends = times + np.nan_to_num(pd.to_numeric(block.get("duration", 0.0)))
    start = max(round((times[0] - _MARGIN) * sfreq), 0)
    stop = min(round((ends.max() + _MARGIN) * sfreq), raw.n_times)
    signal = 1e3 * raw.get_data(name, start, stop)[0]
    step = max(1, len(signal) // 1600)
    edges = np.arange(0, len(signal), step)
    lows, highs = (extreme.reduceat(signal, edges) for extreme in (np.fmin, np.fmax))
    wide.fill_between((start + edges) / sfreq, lows, highs, color=GRAY, linewidth=0.5)
    colours = [_KINDS[kind] for kind in block["kind"]]
    on_edge: Any = {"transform": wide.get_xaxis_transform(), "clip_on": False}
    wide.scatter(times, np.ones(len(times)), 14, colours, marker="v", **on_edge)
    left_out = block["reason"][~block["good"]].value_counts()
    label = "site unknown" if block["stim_site"].iloc[0] == "n/a" else block["stim_site"].iloc[0]
    label += " (inferred)" if (block["kind"] == "used, site inferred").any() else ""
    label += f": {block['good'].sum()} used"
    label += "".join(f", {n} {why}" for why, n in left_out.items())
    wide.set_title(label, loc="left", fontsize=9, pad=7)
    wide.set(ylabel=f"{name} (mV)")
    wide.margins(x=0, y=0.15)
    lags = np.arange(-reach, reach + 1)
    close.axvline(0, color=LIGHT)
    for sample, colour in zip(samples - start, colours):
        cut = signal[np.clip(sample + lags, 0, len(signal) - 1)]
        close.plot(1e3 * lags / sfreq, cut - cut[0], color=colour, linewidth=0.6, alpha=0.7)
    for axes in (wide, close):
        axes.tick_params(labelsize=7)


def _clearest(raw: mne.io.BaseRaw, samples: Array, reach: int) -> str:
    """Find the contact with the steepest artefact."""
    names = pick_names(raw.info)
    spans = [(max(s - reach, 0), s + reach) for s in samples[:: max(1, len(samples) // 3)]]
    slopes = [np.abs(np.diff(raw.get_data(names, *span))).max(axis=1) for span in spans]
    return names[int(np.nan_to_num(np.median(slopes, axis=0)).argmax())]
