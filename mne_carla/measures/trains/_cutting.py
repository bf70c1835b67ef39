"""Cut out each train, and decide whether it can be scored."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla._checks import check_interval, check_number, time_slice
from mne_carla._logging import quiet
from mne_carla._notices import Notice, tell_all
from mne_carla._typing import Array, Window
from mne_carla.algorithms.responses import comb
from mne_carla.core.marks import BAD_PULSE
from mne_carla.core.names import natural_key, split_names
from mne_carla.core.screening import Flag, Screening, Span, has, value_flags
from mne_carla.core.sites import pick_names, recorded_layout
from mne_carla.io.formats._mne import safe_to_read
from mne_carla.reference._registry import fitted_on
from mne_carla.reference.engine._pieces import annotated_spans

_MARGIN_S = 0.75  # read beyond the baseline and the train, and faded out
_TAIL_S = 0.25  # of recording needed after the response interval
_LONGEST_PULSE_S = 0.05  # a duration up to this is the width of one pulse, not that of the train
_SAME_ONSET_S = 0.02  # two rows this close are of one train
_LEVEL_STEP_S = 0.2  # over which the artefact's level is taken
_MIN_OVER_NOISE = 3  # that level over the baseline's, for an artefact to show
_STOPPED_SHARE = 0.3  # of the highest level, under which there are no pulses
_RUNNING_SHARE = 0.5  # of the median level, over which the baseline has pulses


@dataclass(eq=False)
class Train:
    """One train. ``data`` has the channels without a reason, and is None if it is not scored."""

    name: str
    row: dict[str, Any]
    reasons: dict[str, str]
    stim_freq: float = np.nan
    found_freq: float = np.nan
    polarity: float = np.nan
    clipped: list[str] = field(default_factory=list)
    data: Any = None
    times: Array = field(default_factory=lambda: np.zeros(0))
    artefact: Any = None  # the signal with the clearest pulses, if any has them
    phases: Any = None  # the count of its pulses at each time

    def notice(self, code: str, **values: Any) -> Notice:
        """Make a notice about it."""
        return Notice.of(code, train=self.name, onset=self.row["onset"], **values)


def train_table(onsets: Any, duration: float) -> pd.DataFrame:
    """Accept onsets or a table of trains. An unknown or zero duration becomes ``duration``."""
    check_number("duration", duration, 0)
    table = onsets
    if not isinstance(table, pd.DataFrame):
        table = pd.DataFrame({"onset": np.ravel(onsets)})
    if "onset" not in table or table.empty or not pd.api.types.is_numeric_dtype(table["onset"]):
        raise ValueError(
            "onsets must be one or more times in seconds, or a table with the column onset."
        )
    if table["onset"].duplicated().any() and "good" not in table:
        raise ValueError("onsets holds a time twice. Give each train once.")
    lengths = pd.to_numeric(table["duration"], errors="coerce") if "duration" in table else np.nan
    durations = np.where(np.greater(lengths, _LONGEST_PULSE_S), lengths, duration)
    return table.assign(duration=durations).reset_index(drop=True)


def iter_trains(
    raw: mne.io.BaseRaw,
    onsets: Any,
    stim_freq: Any,
    window: Window,
    baseline: Window,
    duration: float,
    reference: Any,
    picks: Any,
) -> Iterator[Train]:
    """Read the trains one at a time, and warn of those that cannot be scored."""
    if not isinstance(raw, mne.io.BaseRaw):
        raise TypeError(f"raw must be an mne.io.Raw; got {type(raw).__name__}.")
    check_number("window's start", check_interval("window", window)[0], 0, closed=True)
    check_number("baseline's end", check_interval("baseline", baseline)[1], high=0, closed=True)
    if stim_freq is not None:
        check_number("stim_freq", stim_freq, 0, raw.info["sfreq"] / 2)
    table, skipped, raw = train_table(onsets, duration), [], safe_to_read(raw)
    annotated = list(annotated_spans(raw, recorded_layout(raw.info)))
    for index, row in enumerate(table.to_dict("records")):
        name = f"{row.get('stim_site', 'the train')} at {row['onset']:.2f} s"
        marks = _bad_marks(raw, row["onset"] + baseline[0], row["onset"] + window[1])
        if spoiled := [name for mark in marks for name in mark.get("ch_names", ())]:
            row["bad_channels"] = ",".join([*split_names(row.get("bad_channels")), *spoiled])
        why = _ruled_out(raw, table, index, window, baseline)
        why = why or next((mark["description"] for mark in marks if not mark.get("ch_names")), "")
        clipped: list[str] = []
        if why:
            stretch = _placeholder(raw, reference)
        else:
            stretch = _read(raw, row, window, baseline)
            stretch, clipped = _rereferenced(stretch, row, reference, window, baseline)
        train = Train(name, row, dict.fromkeys(pick_names(stretch.info, picks), ""))
        # An earlier reference hides clipping, but has left annotations of it.
        during = slice(*np.add(window, row["onset"]) * raw.info["sfreq"])
        layout = recorded_layout(stretch.info)
        earlier = layout.channels_of(_flagged(annotated, Flag.CLIPPED, during))
        # In a signal with an offset, the zeros of a dropout can look like clipping.
        lost = layout.channels_of(split_names(row.get("bad_channels")))
        train.clipped = [name for name in dict.fromkeys([*clipped, *earlier]) if name not in lost]
        why = why or _examine(train, stretch, window, baseline, stim_freq)
        if why:
            skipped.append(train.notice("trains_not_scored", reason=why))
            train.data, train.reasons = None, dict.fromkeys(train.reasons, why)
        yield train
    tell_all(skipped)


def _bad_marks(raw: mne.io.BaseRaw, start: float, stop: float) -> list[Any]:
    """List the bad annotations that touch an interval, in seconds from the first sample."""
    return [
        mark
        for mark in raw.annotations
        if mark["description"].lower().startswith("bad")
        and mark["description"] != BAD_PULSE
        and start - mark["duration"] <= mark["onset"] - raw.first_time <= stop
    ]


def _ruled_out(
    raw: mne.io.BaseRaw, table: pd.DataFrame, index: int, window: Window, baseline: Window
) -> str:
    row, others = table.iloc[index], table.drop(index=index)
    start, stop = row["onset"] + baseline[0], row["onset"] + window[1]
    if not row.get("good", True):
        return str(row.get("reason") or "marked as not good")
    if not start >= 0:
        return "too little baseline"
    if row["duration"] < window[1] or stop + _TAIL_S > raw.times[-1]:
        return "cut short"
    others = others[(others["onset"] - row["onset"]).abs() > _SAME_ONSET_S]
    near = others[(others["onset"] < stop) & (others["onset"] + others["duration"] > start)]
    if (near["onset"] < row["onset"]).any():
        return "another train in its baseline"
    return "another train in its response" if len(near) else ""


def _read(
    raw: mne.io.BaseRaw, row: dict[str, Any], window: Window, baseline: Window
) -> mne.io.RawArray:
    """Read a train and its baseline, with a margin."""
    sfreq, length = raw.info["sfreq"], max(row["duration"], window[1])
    start = max(0, round((row["onset"] + baseline[0] - _MARGIN_S) * sfreq))
    stop = min(raw.n_times, round((row["onset"] + length + _MARGIN_S) * sfreq))
    with quiet():
        data = raw.get_data(start=start, stop=stop)
    return mne.io.RawArray(data, raw.info, start, verbose="error")


def _rereferenced(
    stretch: mne.io.RawArray, row: dict[str, Any], reference: Any, window: Window, baseline: Window
) -> tuple[mne.io.RawArray, list[str]]:
    """Screen and re-reference a train, and list the channels that clip in its window.

    A channel that drops out in the train or its baseline is added to the row's bad channels.
    """
    layout, contacts = recorded_layout(stretch.info), split_names(row.get("stim_contacts"))
    onset = row["onset"] - stretch.first_time
    during = time_slice(stretch.times - onset, *window)
    used = time_slice(stretch.times - onset, baseline[0], window[1])

    with Screening().shared(stretch) as screening, quiet():
        whole = 0, stretch.n_times, tuple(sorted(contacts, key=natural_key))
        _, spans, _ = screening.recording(stretch, layout, [whole], np.array([onset]))
        if lost := _flagged(spans, Flag.DROPOUT, used):
            row["bad_channels"] = ",".join([*split_names(row.get("bad_channels")), *lost])
        if reference is None:
            return stretch, _flagged(spans, Flag.CLIPPED, during)
        if contacts:
            bads = split_names(row.get("bad_channels"))
            marks = [{"stim_contacts": ",".join(contacts), "bad_channels": ",".join(bads)}]
            stretch.annotations.append(row["onset"], 0.0, "train", extras=marks)
        clean = fitted_on(reference, stretch).transform(stretch)
    return clean, _flagged(annotated_spans(clean, layout), Flag.CLIPPED, during)


def _flagged(spans: Iterable[Span], flag: Flag, samples: slice) -> list[str]:
    """Name the channels that have a flag on any of some samples."""
    own = (span for span in spans if span.start < samples.stop and span.stop > samples.start)
    return list(dict.fromkeys(name for span in own if span.flag & flag for name in span.channels))


def _placeholder(raw: mne.io.BaseRaw, reference: Any) -> mne.io.RawArray:
    """Make a Raw that has only the channels which a train would have."""
    stretch = mne.io.RawArray(np.zeros((len(raw.ch_names), 1)), raw.info, verbose="error")
    # A reference that needs signals to be fitted does not rename the channels.
    with contextlib.suppress(ValueError), mne.use_log_level("error"):
        if reference is not None:
            state = fitted_on(reference, stretch).state_
            stretch.pick(state.kept_rows(stretch.info)).rename_channels(state.outputs)
    return stretch


def _examine(
    train: Train,
    stretch: mne.io.RawArray,
    window: Window,
    baseline: Window,
    stim_freq: float | None,
) -> str:
    """Fill in a train's signals and what its artefact shows; give a reason if it is unfit."""
    sfreq, layout = stretch.info["sfreq"], recorded_layout(stretch.info)
    names, data = list(train.reasons), stretch.get_data(list(train.reasons))
    train.times = stretch.times + stretch.first_time - train.row["onset"]
    during, before = time_slice(train.times, *window), time_slice(train.times, *baseline)
    flags = value_flags(data, during)
    nonfinite, flat = has(flags, Flag.NONFINITE), has(flags, Flag.FLAT)
    if nonfinite.all():
        return "recording gap"

    spoiled = layout.channels_of(split_names(train.row.get("bad_channels")))
    slopes = np.diff(np.where((nonfinite | np.isin(names, spoiled))[:, None], 0.0, data))
    clearest = np.argmax(comb.rms(slopes[:, during]) - comb.rms(slopes[:, before]))
    level, noise = (
        comb.running_rms(slopes[clearest, part], _LEVEL_STEP_S * sfreq) for part in (during, before)
    )
    rate = comb.pulse_rate(data[clearest, during], sfreq)
    if np.isfinite(rate) and level.max() > _MIN_OVER_NOISE * noise.min():
        if level[-1] < _STOPPED_SHARE * level.max():
            return "cut short"
        if level[0] < _STOPPED_SHARE * level.max():
            return "starts after its onset"
        if noise.max() > _RUNNING_SHARE * np.median(level) > _MIN_OVER_NOISE * noise.min():
            return "another train in its baseline"
        train.artefact, train.found_freq = data[clearest, during], rate
        train.phases = comb.pulse_phases(data[clearest], sfreq, rate)
        train.polarity = comb.polarity(train.artefact, sfreq, rate)
    train.stim_freq = train.found_freq if stim_freq is None else stim_freq
    if np.isnan(train.stim_freq):
        return "no pulses found; give stim_freq"

    for reason, chosen in [
        ("flat", np.array(names)[flat].tolist()),
        ("not finite", np.array(names)[nonfinite].tolist()),
        ("bad", [*stretch.info["bads"], *spoiled]),
        ("stimulated", layout.channels_of(split_names(train.row.get("stim_contacts")))),
    ]:
        train.reasons.update({name: reason for name in names if name in chosen})
    usable = data[[not reason for reason in train.reasons.values()]]
    if not len(usable):
        return "no usable channel"
    margin, after = round(_MARGIN_S * sfreq), len(train.times) - during.stop
    train.data = comb.soften_ends(usable, min(before.start, margin), min(after, margin))
    return ""
