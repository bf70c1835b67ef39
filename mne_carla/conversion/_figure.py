"""The figure in which to check a recording's pulses.

Its many small plots share axes, since axes of their own would take longer to draw.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import mne
import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from mne_carla._logging import listing
from mne_carla._notices import Notice, catalogue
from mne_carla._typing import Array, Window
from mne_carla.core.sites import pick_names
from mne_carla.drawing._style import BLUE, GRAY, LIGHT, ORANGE, RED, styled
from mne_carla.io._assemble import GUESSED

_CLOSE_UP_S = 0.02  # on either side of each pulse
_MARGIN_S = 3.0  # before and after a block
_LONGEST_ROW_S = 120.0
_LONGEST_PAUSE_S = 20.0  # within a block
_SHORT_GAP_S = 30.0  # a gap up to this is drawn beside the next block; a longer one gets own rows
_RELAY_STEPS = 4  # on one contact: the relay opens and closes for each of its two sites
_MOST_QUIET_ROWS = 100  # without pulses, about; in a very long recording they hold more time
_MOST_ROWS = 500  # a PNG file can be no higher
_KINDS = {"used": BLUE, "used, site inferred": ORANGE, "left out": "#000000"}


@dataclass(frozen=True, eq=False)
class Strip:
    """A small plot. ``box`` is its left, bottom, width and height, in shares of the figure."""

    figure: Figure
    box: tuple[float, float, float, float]
    x: Window
    y: Window

    def _at(self, x: Any, y: Any) -> Array:
        """Give values' places in the figure. What lies beyond the strip is cut off."""
        shares = [(np.asarray(v) - a) / (b - a) for v, (a, b) in ((x, self.x), (y, self.y))]
        return np.stack(np.broadcast_arrays(*shares), -1).clip(0, 1) * self.box[2:] + self.box[:2]

    def lines(self, x: Any, rows: Any, **style: Any) -> None:
        """Draw a line for each row."""
        self._add(self._at(x, np.atleast_2d(rows)), **style)

    def marks(self, x: Array, colours: Sequence[str]) -> None:
        """Point at some places from above."""
        tips, size = self._at(x, self.y[1]), 0.035 / self.figure.get_size_inches()
        self._add(tips[:, None] + size * np.array([[-1, 1], [0, -1], [1, 1]]), colors=colours)

    def shade(self, span: Window, text: str, colour: str, line: int) -> None:
        """Tint some time, and write on one of the lines that count from the strip's bottom."""
        low, high = self._at(span, self.y)
        look: Any = {"facecolor": (colour, 0.1), "edgecolor": colour, "linewidth": 0.8}
        self.figure.add_artist(Rectangle(low, *(high - low), **look))
        inch = 1 / self.figure.get_size_inches()
        is_late = low[0] > self.box[0] + self.box[2] / 2
        place = np.array([high[0] if is_late else low[0], low[1]])
        place += inch * [-0.04 if is_late else 0.04, 0.04 + 0.15 * line]
        box = {"facecolor": "w", "edgecolor": "none", "pad": 0.8}
        self._write(place, text, color=colour, size=8, ha="right" if is_late else "left", bbox=box)

    def frame(self, n_ticks: int, ylabel: str = "", title: str = "", colour: str = "k") -> None:
        """Draw the axes with about so many ticks in time, and the labels."""
        (left, bottom, width, height), inch = self.box, 1 / self.figure.get_size_inches()
        strokes = [np.array([[left, bottom + height], [left, bottom], [left + width, bottom]])]
        for axis, (span, count) in enumerate([(self.x, n_ticks), (self.y, 2)]):
            values = np.array(MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(*span))
            outward = 0.04 * inch * np.eye(2)[1 - axis]
            for value in values[(values >= span[0]) & (values <= span[1])]:
                place = self._at(*[(value, self.y[0]), (self.x[0], value)][axis])
                strokes.append(np.array([place, place - outward]))
                align = [{"ha": "center", "va": "top"}, {"ha": "right", "va": "center"}][axis]
                self._write(place - 1.5 * outward, f"{round(value, 9) + 0:g}", size=7, **align)
        self._add(strokes, colors="k", linewidths=0.8)
        if ylabel:
            middle = left - 0.5 * inch[0], bottom + height / 2
            self._write(middle, ylabel, ha="center", va="center", rotation=90)
        if title:
            self._write((left, bottom + height + 0.1 * inch[1]), title, color=colour)

    def xlabel(self, text: str) -> None:
        """Name the time axis."""
        below = self.box[1] - 0.33 / self.figure.get_figheight()
        self._write((self.box[0] + self.box[2] / 2, below), text, ha="center")

    def _add(self, lines: Any, **style: Any) -> None:
        self.figure.add_artist(LineCollection(lines, transform=self.figure.transFigure, **style))

    def _write(self, place: Any, text: str, **style: Any) -> None:
        self.figure.text(place[0], place[1], text, parse_math=False, **style)


def _span_of(values: Array, margin: float = 0.15) -> Window:
    """Give the range of some values with a margin, and any range if they have none."""
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
    room = margin * (high - low) or 1.0
    return low - room, high + room


Maker = Callable[[Window, Window], Strip]  # makes a strip in its place, given its ranges


@dataclass(frozen=True)
class _Row:
    """Samples without a pulse, and then a block with its own samples. Either may be missing."""

    between: range
    block: pd.DataFrame | None = None
    own: range = range(0)


@styled
def draw_pulses(
    raw: mne.io.BaseRaw, pulses: pd.DataFrame, title: str, notices: Sequence[Notice] = ()
) -> Figure:
    """Draw the whole recording's pulses, and then all its time, each part on one contact.

    ``pulses`` is a table of `read_stim_events`, in which ``time`` is each one's onset in ``raw``.
    The times of the ``notices`` are marked.
    """
    pulses = pulses.dropna(subset="time").reset_index(drop=True)
    inferred = pulses.get("site_source", pd.Series("", pulses.index)).isin(list(GUESSED))
    kinds = np.select([~pulses["good"], inferred], ["left out", "used, site inferred"], "used")
    pulses = pulses.assign(kind=kinds)
    blocks = _blocks(pulses)
    rows = _rows(blocks, raw.info["sfreq"], raw.n_times)
    shown = rows[:_MOST_ROWS]
    height = 1.9 + 1.15 * len(shown)
    figure = Figure(figsize=(12, height))
    overview = figure.add_axes((0.07, 1 - 1.1 / height, 0.9, 0.5 / height))
    for kind, colour in _KINDS.items():
        times = pulses["time"][pulses["kind"] == kind]
        overview.vlines(times, 0, 1, colour, linewidth=0.6, label=f"{kind} ({len(times)})")
    overview.set(xlim=(0, raw.duration), yticks=[], xlabel="Time (s)")
    overview.spines["left"].set_visible(False)
    if notices:
        starts, ends = zip(*((notice.onset, notice.end) for notice in notices))
        label = f"to check ({len(notices)})"
        overview.hlines([1.2] * len(starts), starts, ends, color=RED, linewidth=3)
        overview.plot(starts, [1.2] * len(starts), "D", markersize=4, color=RED, label=label)
        overview.set_ylim(0, 1.4)
    overview.legend(ncols=4, loc="lower right", bbox_to_anchor=(1, 1))
    drawn = sum(row.block is not None for row in shown)
    more = f", of which the first {drawn} are drawn" if len(rows) > len(shown) else ""
    overview.set_title(f"{title}: {len(blocks)} blocks{more}", loc="left")
    for k, row in enumerate(shown):
        bottom, tall = 1 - (2.55 + 1.15 * k) / height, 0.68 / height
        if row.between:
            box = 0.07, bottom, 0.69 if row.block is None else 0.17, tall
            wide = _draw_between(raw, row.between, partial(Strip, figure, box))
            _mark(wide, [n for n in notices if not _has_pulse(n, pulses)])
        if row.block is not None:
            left = 0.31 if row.between else 0.07
            boxes = (left, bottom, 0.76 - left, tall), (0.82, bottom, 0.15, tall)
            wide, close = _draw_block(
                raw, row.block, row.own, *(partial(Strip, figure, box) for box in boxes)
            )
            # A notice on a block is not marked in its neighbours' margins.
            own = [n for n in notices if _has_pulse(n, row.block) or not _has_pulse(n, pulses)]
            _mark(wide, own)
            drawn -= 1
            if not drawn:
                close.xlabel("Time from the onset (ms)")
        if k + 1 == len(shown):
            wide.xlabel("Time (s)")
    return figure


def _has_pulse(notice: Notice, pulses: pd.DataFrame) -> bool:
    return bool(
        pulses["time"].between((notice.onset or 0) - _CLOSE_UP_S, notice.end + _CLOSE_UP_S).any()
    )


def _mark(strip: Strip, notices: Sequence[Notice]) -> None:
    """Shade the times of those notices that reach into a strip, and name them."""
    shown = [n for n in notices if (n.onset or 0) < strip.x[1] and n.end >= strip.x[0]]
    for line, notice in enumerate(shown):
        words = catalogue()[notice.code].get("mark", "see the notices")
        text = words.format_map(notice.values | {"site": notice.site})
        strip.shade((notice.onset or 0, notice.end), f"Check: {text}", RED, line)


def _blocks(pulses: pd.DataFrame) -> list[pd.DataFrame]:
    """Cut where the site or current changes, at long pauses, and before a row gets crowded."""
    starts: list[int] = []
    times, sites = pulses["time"].to_numpy(), pulses["stim_site"].to_numpy()
    currents = pulses["stim_current"].fillna(0).to_numpy()
    for k in range(len(pulses)):
        if (
            not starts
            or sites[k] != sites[k - 1]
            or (currents[k] != currents[k - 1] and k - starts[-1] > 2)
            or times[k] - times[k - 1] > _LONGEST_PAUSE_S
            or times[k] - times[starts[-1]] > _LONGEST_ROW_S
        ):
            starts.append(k)
    return [pulses.iloc[a:b] for a, b in itertools.pairwise([*starts, len(pulses)])]


def _rows(blocks: list[pd.DataFrame], sfreq: float, n_times: int) -> list[_Row]:
    """Share out all of the recording's time, so that a block that was missed is drawn too."""
    margin, longest = (
        round(_MARGIN_S * sfreq),
        max(2 * _SHORT_GAP_S * sfreq, n_times / _MOST_QUIET_ROWS),
    )

    def quiet(start: int, stop: int) -> list[_Row]:
        cuts = np.linspace(start, stop, math.ceil(max(stop - start, 0) / longest) + 1).astype(int)
        return [_Row(range(a, b)) for a, b in itertools.pairwise(cuts)]

    rows, reached = list[_Row](), 0
    nexts = [*(block["time"].iloc[0] for block in blocks[1:]), np.inf]
    for block, following in zip(blocks, nexts):
        ends = block["time"] + np.nan_to_num(pd.to_numeric(block.get("duration", 0.0)))
        # The margins stop short of the other blocks, whose artefacts would seem to lack a mark.
        first, last = round(block["time"].iloc[0] * sfreq), ends.max()
        start = max(first - margin, min(reached, first - round(2 * _CLOSE_UP_S * sfreq)), 0)
        after = np.clip((following - last) / 2, 2 * _CLOSE_UP_S, _MARGIN_S)
        stop = min(round((last + after) * sfreq), n_times)
        if start - reached < sfreq:
            start = min(start, reached)
        elif start - reached > _SHORT_GAP_S * sfreq:
            rows += quiet(reached, start)
            reached = start
        stop = n_times if n_times - stop < sfreq else stop
        rows.append(_Row(range(reached, start), block, range(start, stop)))
        reached = max(reached, stop)
    return rows + quiet(reached, n_times)


def _draw_signal(signal: Array, span: range, sfreq: float, y: Window, make: Maker) -> Strip:
    """Draw a contact's extremes in each pixel."""
    strip = make((span.start / sfreq, span.stop / sfreq), y)
    edges = np.arange(0, len(signal), max(1, round(len(signal) / (1200 * strip.box[2]))))
    extremes = [extreme.reduceat(signal, edges) for extreme in (np.fmin, np.fmax)]
    times = np.repeat(span.start + edges, 2) / sfreq
    strip.lines(times, np.column_stack(extremes).ravel(), colors=GRAY, linewidths=0.7)
    return strip


def _draw_between(raw: mne.io.BaseRaw, span: range, make: Maker) -> Strip:
    name, height = _sharpest(raw, span)
    signal = 1e3 * raw.get_data(name, span.start, span.stop)[0]
    y = _span_of(signal)
    if len(known := signal[np.isfinite(signal)]):
        # The relay's steps may be a hundred times larger than the pulses, so they are cut off.
        middle = np.median(known)
        half = max(1.5e3 * height, 3 * np.quantile(np.abs(known - middle), 0.9))
        if 0 < half < np.abs(known - middle).max():
            y = middle - half, middle + half
    strip = _draw_signal(signal, span, raw.info["sfreq"], y, make)
    title = f"no pulse found, {strip.x[0]:.0f} to {strip.x[1]:.0f} s"
    strip.frame(8 if strip.box[2] > 0.3 else 3, f"{name} (mV)", title, GRAY)
    return strip


def _draw_block(
    raw: mne.io.BaseRaw, block: pd.DataFrame, span: range, make_wide: Maker, make_close: Maker
) -> tuple[Strip, Strip]:
    sfreq, times = raw.info["sfreq"], block["time"].to_numpy()
    samples, reach = np.rint(times * sfreq).astype(int), max(round(_CLOSE_UP_S * sfreq), 5)
    name = _clearest(raw, samples, reach)
    signal = 1e3 * raw.get_data(name, span.start, span.stop)[0]
    wide = _draw_signal(signal, span, sfreq, _span_of(signal), make_wide)
    colours = [_KINDS[kind] for kind in block["kind"]]
    wide.marks(times, colours)
    left_out = block["reason"][~block["good"]].value_counts()
    label = "site unknown" if block["stim_site"].iloc[0] == "n/a" else block["stim_site"].iloc[0]
    label += " (inferred)" if (block["kind"] == "used, site inferred").any() else ""
    if len(currents := block["stim_current"].dropna().unique()):
        label += ", " + listing((f"{1e3 * current:g}" for current in sorted(currents)), 4) + " mA"
    label += f": {block['good'].sum()} used"
    label += "".join(f", {n} {why}" for why, n in left_out.items())
    wide.frame(8, f"{name} (mV)", label)
    lags = np.arange(-reach, reach + 1)
    cuts = signal[np.clip(samples[:, None] - span.start + lags, 0, len(signal) - 1)]
    cuts = cuts - cuts[:, :1]
    close = make_close((-1e3 * reach / sfreq, 1e3 * reach / sfreq), _span_of(cuts, 0.05))
    close.lines([0, 0], close.y, colors=LIGHT)
    close.lines(1e3 * lags / sfreq, cuts, colors=colours, linewidths=0.6, alpha=0.7)
    close.frame(4)
    return wide, close


def _sharpest(raw: mne.io.BaseRaw, span: range) -> tuple[str, float]:
    """Find the contact on which sharp events stand out most often, and their size in volts."""
    names, second = pick_names(raw.info), max(round(raw.info["sfreq"]), 3)
    names = [name for name in names if name not in raw.info["bads"]] or names
    peaks, usual = [], []
    for start in span[::second]:
        data = raw.get_data(names, max(start - 2, 0), min(start + second, span.stop))
        second_difference = np.nan_to_num(np.abs(np.diff(data, 2)))
        peaks.append(second_difference.max(axis=1, initial=0))
        usual.append(second_difference.sum(axis=1) / second)
    heights = np.sort(peaks, axis=0)[-min(_RELAY_STEPS + 1, len(peaks))]
    noise = np.median(usual, axis=0)
    best = int(np.argmax(heights / (noise + np.median(noise) + 1e-12)))
    return names[best], heights[best]


def _clearest(raw: mne.io.BaseRaw, samples: Array, reach: int) -> str:
    """Find the contact with the steepest artefact."""
    names = pick_names(raw.info)
    spans = [(max(s - reach, 0), s + reach) for s in samples[:: max(1, len(samples) // 3)]]
    slopes = [np.abs(np.diff(raw.get_data(names, *span))).max(axis=1) for span in spans]
    return names[int(np.nan_to_num(np.median(slopes, axis=0)).argmax())]
