"""Cut out each train, and decide whether it can be scored."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla._checks import check_interval, check_number, time_slice
from mne_carla._logging import listing, quiet, warn
from mne_carla._typing import Array, Window
from mne_carla.algorithms import comb
from mne_carla.reference._registry import fitted_on
from mne_carla.sites import pick_names, recorded_layout, signal_faults, split_names

_MARGIN = 0.75  # s read beyond the baseline and the train, and faded out
_TAIL = 0.25  # s of recording needed after the response interval


@dataclass(eq=False)
class Train:
    """One train. ``data`` has the channels without a reason, and is None if it is not scored."""

    name: str
    row: dict[str, Any]
    reasons: dict[str, str]
    stim_freq: float = np.nan
    found_freq: float = np.nan
    polarity: float = np.nan
    data: Any = None
    times: Array = field(default_factory=lambda: np.zeros(0))
    artefact: Any = None  # the signal with the clearest pulses, if any has them


def train_table(onsets: Any, duration: float) -> pd.DataFrame:
    """Accept onsets or a table of trains. An unknown or zero duration becomes ``duration``."""
    check_number("duration", duration, 0)
    table = (
        onsets if isinstance(onsets, pd.DataFrame) else pd.DataFrame({"onset": np.ravel(onsets)})
    )
    if "onset" not in table or table.empty or not pd.api.types.is_numeric_dtype(table["onset"]):
        raise ValueError(
            "onsets must be one or more times in seconds, or a table with the column onset."
        )
    if table["onset"].duplicated().any() and "good" not in table:
        raise ValueError("onsets holds a time twice. Give each train once.")
    lengths = pd.to_numeric(table["duration"], errors="coerce") if "duration" in table else np.nan
    # A value under 50 ms is the width of one pulse.
    return table.assign(
        duration=np.where(np.greater(lengths, 0.05), lengths, duration)
    ).reset_index(drop=True)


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
    table, skipped = train_table(onsets, duration), []
    for index, row in enumerate(table.to_dict("records")):
        name = f"{row.get('stim_site', 'the train')} at {row['onset']:.2f} s"
        why = _ruled_out(raw, table, index, window, baseline)
        stretch = _read(raw, row, window, baseline, reference, placeholder=bool(why))
        train = Train(name, row, dict.fromkeys(pick_names(stretch.info, picks), ""))
        why = why or _examine(train, stretch, window, baseline, stim_freq)
        if why:
            skipped.append(f"{name} ({why})")
            train.data, train.reasons = None, dict.fromkeys(train.reasons, why)
        yield train
    if skipped:
        warn(f"Not scored: {listing(skipped, 50)}.")


def _ruled_out(
    raw: mne.io.BaseRaw, table: pd.DataFrame, index: int, window: Window, baseline: Window
) -> str:
    row, others = table.iloc[index], table.drop(index=index)
    start, stop = row["onset"] + baseline[0], row["onset"] + window[1]
    if not row.get("good", True):
        return str(row.get("reason") or "marked as not good")
    if not start >= 0:
        return "too little baseline"
    if row["duration"] < window[1] or stop + _TAIL > raw.times[-1]:
        return "cut short"
    others = others[(others["onset"] - row["onset"]).abs() > 0.02]  # not a second row of this one
    near = others[(others["onset"] < stop) & (others["onset"] + others["duration"] > start)]
    if len(near):
        return (
            "another train in its "
            f"{'baseline' if (near['onset'] < row['onset']).any() else 'response'}"
        )
    return ""


def _read(
    raw: mne.io.BaseRaw,
    row: dict[str, Any],
    window: Window,
    baseline: Window,
    reference: Any,
    placeholder: bool,
) -> mne.io.RawArray:
    """Read a train and its baseline, re-referenced; a placeholder has only the channels."""
    sfreq = raw.info["sfreq"]
    if placeholder:
        stretch = mne.io.RawArray(np.zeros((len(raw.ch_names), 1)), raw.info, verbose="error")
        if reference is not None and (fitted := _names_only(reference, stretch)) is not None:
            stretch.pick(fitted._kept_rows(stretch.info)).rename_channels(fitted._outputs())
        return stretch
    start = max(0, round((row["onset"] + baseline[0] - _MARGIN) * sfreq))
    stop = min(
        raw.n_times, round((row["onset"] + max(row["duration"], window[1]) + _MARGIN) * sfreq)
    )
    stretch = mne.io.RawArray(
        raw.get_data(start=start, stop=stop, verbose="error"), raw.info, start, verbose="error"
    )
    if reference is None:
        return stretch
    if contacts := split_names(row.get("stim_contacts")):
        extras = [
            {"stim_contacts": ",".join(contacts), "bad_channels": row.get("bad_channels") or ""}
        ]
        stretch.annotations.append(row["onset"], 0.0, "train", extras=extras)
    with quiet():
        return fitted_on(reference, stretch).transform(stretch)


def _names_only(reference: Any, stretch: mne.io.RawArray) -> Any:
    """Fit a reference that renames channels; those need no signal to know their names."""
    try:
        with mne.use_log_level("error"):
            return fitted_on(reference, stretch)
    except ValueError:
        return None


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
    nonfinite, flat = signal_faults(data, during)
    if nonfinite.all():
        return "recording gap"

    slopes = np.diff(np.where(nonfinite[:, None], 0.0, data))
    clearest = np.argmax(comb.rms(slopes[:, during]) - comb.rms(slopes[:, before]))
    level, floor = (
        comb.running_rms(slopes[clearest, part], 0.2 * sfreq) for part in (during, before)
    )
    if level.max() > 3 * floor.min():
        if level[-1] < 0.3 * level.max():
            return "cut short"
        if level[0] < 0.3 * level.max():
            return "starts after its onset"
        if floor.max() > 0.5 * np.median(level) > 3 * floor.min():
            return "another train in its baseline"
        train.artefact = data[clearest, during]
        train.found_freq = comb.pulse_rate(train.artefact, sfreq)
    train.stim_freq = train.found_freq if stim_freq is None else stim_freq
    if np.isnan(train.stim_freq):
        return "no pulses found; give stim_freq"
    if train.artefact is not None:
        train.polarity = comb.polarity(
            train.artefact,
            sfreq,
            train.found_freq if np.isfinite(train.found_freq) else train.stim_freq,
        )

    marked = [
        *stretch.info["bads"],
        *layout.channels_of(split_names(train.row.get("bad_channels"))),
    ]
    for reason, chosen in [
        ("flat", np.array(names)[flat].tolist()),
        ("not finite", np.array(names)[nonfinite].tolist()),
        ("bad", marked),
        ("stimulated", layout.channels_of(split_names(train.row.get("stim_contacts")))),
    ]:
        train.reasons.update({name: reason for name in names if name in chosen})
    usable = data[[not reason for reason in train.reasons.values()]]
    if not len(usable):
        return "no usable channel"
    after = len(train.times) - during.stop
    train.data = comb.soften_ends(
        usable, min(before.start, round(_MARGIN * sfreq)), min(after, round(_MARGIN * sfreq))
    )
    return ""
