"""Put recordings and their pulses together as one lazy Raw, and cut it into Epochs."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
from mne.utils import logger

from mne_carla._checks import check_number
from mne_carla._logging import listing, quiet
from mne_carla._notices import (
    Notice,
    tell,
    tell_all,
    tell_channels,
    word,
)
from mne_carla._parameters import advice, spelled
from mne_carla._typing import Array
from mne_carla.algorithms.cleaning.clipping import PERIOD
from mne_carla.core.conditions import defining_values, site_names
from mne_carla.core.decisions import Decision
from mne_carla.core.marks import BAD_PULSE, CLIPPED_COLUMN, CLIPPED_MARK, DROPOUT
from mne_carla.core.names import split_names
from mne_carla.core.pulses import SITE_COLUMNS, epoch_pulses, marks_pulse
from mne_carla.core.sites import INTRACRANIAL, recorded_layout
from mne_carla.io._events import as_annotations
from mne_carla.io._lazy_raw import LazyRaw, Source
from mne_carla.io._options import Options
from mne_carla.io._pulses import annotation_table, table_pulses
from mne_carla.io._recording import Recording, open_run, with_band
from mne_carla.io._screening import (
    BLOCK,
    PAIRED,
    SAME_PULSE,
    add_channels,
    exclude,
    leave_out,
    overlapping,
)
from mne_carla.io._text import Table
from mne_carla.io.bids._run import Run
from mne_carla.io.formats._signal import BREAKS, GAP, Signal

# The values of site_source that a person should check, with the codes of their notices.
GUESSED = {"inferred": "site_inferred", "earlier note": "site_from_earlier_note"}
_ADVICE = {
    BLOCK: "A row that lasts a second or more is no single pulse. Give each pulse a row with a "
    "duration of 0, or analyse trains with --trains.",
    PAIRED: "The responses to the two pulses of a pair overlap. To analyse a pair as one stimulus, "
    "set its duration to 0.",
    "outside the recording": "Check that the epoch's ends and the onsets are in seconds.",
    "no site": "Fill in the sites in the table of events, as in A1-A2.",
}


class NoPulsesError(ValueError):
    """The recording is not one of stimulation."""


def read_runs(
    bids_path: Any,
    options: Options,
    password: str | None,
    *,
    trains: bool = False,
    anonymous: bool = False,
    exclusions: Sequence[Decision] = (),
) -> tuple[Any, pd.DataFrame]:
    """Open runs as one lazy Raw, and list all their pulses; ``time`` is their onset in it.

    Whatever is stored must be read as ``anonymous``: without the words of the signal file's own
    annotations, which may name the patient.
    """
    paths = bids_path if isinstance(bids_path, list | tuple) else [bids_path]
    runs = [Run.of(path, options.space) for path in paths]
    sessions = {(run.entities.get("sub"), run.entities.get("ses")) for run in runs}
    if len(sessions) != 1 or len({run.stem for run in runs}) < len(runs):
        raise ValueError(
            "Runs that are read as one must be different runs of one session; got "
            f"{listing(run.stem for run in runs) or 'none'}."
        )
    parts = []
    for run in runs:
        table = run.table("events")
        recording = open_run(run, password, options.units)
        raw, pulses = prepare_run(
            recording, table, run, options, trains=trains, anonymous=anonymous
        )
        exclude(pulses, raw.info, exclusions)
        if len(runs) > 1:
            label = run.entities.get("run", run.stem)
            pulses = pulses.rename(columns={"run": "events_run"}).assign(run=label)
        parts.append((raw, pulses))
    return join_runs(parts, options)


def prepare_run(
    recording: Recording,
    table: Table | None,
    run: Run | None,
    options: Options,
    *,
    trains: bool = False,
    anonymous: bool = False,
) -> tuple[Any, pd.DataFrame]:
    """Make one recording's Raw, and screen its pulses against the signal."""
    info, signal, layout = recording.info, recording.signal, recorded_layout(recording.info)
    name = str(recording.path or "The recording")
    prepare = np.isin(info.get_channel_types(), (*INTRACRANIAL, "eeg"))
    source = Source(signal, recording.rows, recording.scales, prepare)
    if table is None:
        annotated = LazyRaw(source, info.copy(), recording.path).set_meas_date(None)
        annotated.set_annotations(recording.annotations, emit_warning=False, on_missing="ignore")
        table = annotation_table(annotated, f"The annotations of {name}")
    elif recording.path is not None:
        table = _account_for_gaps(table, signal, recording.duration, recording.path)
    pulses, periods = table_pulses(table, layout, info.ch_names, options, run, trains=trains)
    own = recording.annotations
    if anonymous:
        recording = replace(recording, annotations=_anonymized(own))
    _screen_against_signal(pulses, recording, options, name)
    if run is not None and "site_source" in pulses:
        tell_all(_guessed_sites(pulses))
    # The pulses are annotated anew, so that the file's own marks cannot name a site twice.
    rows = as_annotations(periods, layout, info.ch_names)
    listed = {(mark["description"], round(mark["onset"] * signal.sfreq)) for mark in rows}
    keep = [
        k
        for k, mark in enumerate(own)
        if not marks_pulse(mark, layout)
        and (mark["description"], round(mark["onset"] * signal.sfreq)) not in listed
    ]
    annotations = recording.annotations[np.array(keep, dtype=int)] + rows

    if options.interpolate is not None and len(pulses):
        ends = np.ceil(np.round(np.array(options.interpolate) * signal.sfreq, 6)).astype(int)
        samples = np.unique(np.rint(pulses["onset"].dropna().to_numpy() * signal.sfreq))
        spans = samples.astype(int)[:, None] + ends
        source = replace(source, artefacts=_merge_spans(spans.clip(0, signal.n_times - 1)))
    if options.highpass is not None:
        check_number("highpass", options.highpass, 0, signal.sfreq / 2)
        breaks = _breaks(annotations, signal.sfreq)
        source = replace(source, highpass=options.highpass, breaks=breaks)
        info = with_band(info, options.highpass)
    raw = LazyRaw(source, info, recording.path, recording.first_samp)
    raw.set_annotations(annotations, emit_warning=False, on_missing="ignore")
    return raw, pulses


def _account_for_gaps(table: Table, signal: Signal, duration: float | None, path: Path) -> Table:
    """Give the table with its times on the signal's clock, which runs on during a gap.

    ``duration`` is the sidecar's. Tables made from a reader that closes gaps count stored samples.
    """
    if not signal.gaps:
        return table
    starts, stops = np.array(signal.gaps).T / signal.sfreq
    lengths = stops - starts
    lost = np.concatenate([[0], np.cumsum(lengths)])

    def from_stored(times: Array) -> Array:
        return times + lost[np.searchsorted(starts - lost[:-1], times, side="right")]

    onsets = table.numbers(table.require("onset"))
    tolerance = 2 / signal.sfreq  # sample_start is often counted from 1, and rounded
    later = from_stored(onsets) - onsets > tolerance
    if not later.any():
        return table
    samples = table.numbers("sample_start", "sample")[later] / signal.sfreq
    whole, stored = signal.n_times / signal.sfreq, signal.n_times / signal.sfreq - lost[-1]
    as_stored = duration is not None and abs(duration - stored) < abs(duration - whole)
    as_onsets = bool((np.abs(samples - onsets[later]) <= tolerance).mean() > 0.5)
    # Stored samples that differ from the onsets by the gaps, or an onset past the stored end.
    by_clock = (np.abs(from_stored(samples) - onsets[later]) <= tolerance).mean() > 0.5
    if by_clock or np.nanmax(onsets) > stored or (duration is not None and not as_stored):
        return table
    gap = {"file": path, "seconds": lost[-1], "start": starts[0]}
    if not (as_stored and as_onsets):
        hint = ", but RecordingDuration leaves it out" if as_stored else ""
        unclear = Notice.of("gap_unclear", hint=hint, **gap)
        if as_stored or as_onsets:
            tell_all([unclear])
        else:
            logger.info(word([unclear]))
        return table
    tell("gap_moves_events", count=int(later.sum()), **gap)
    cells, ends = table.cells.copy(), onsets + table.numbers("duration")
    moved = {
        "onset": from_stored(onsets),
        "offset": from_stored(table.numbers("offset")),
        "duration": from_stored(ends) - from_stored(onsets),
    }
    for name, values in moved.items():
        if column := table.find(name):
            cells[column] = ["" if np.isnan(value) else f"{value:.9f}" for value in values]
    return Table(cells, table.source, table.legacy)


def _screen_against_signal(
    pulses: pd.DataFrame, recording: Recording, options: Options, name: str
) -> None:
    signal, layout = recording.signal, recorded_layout(recording.info)
    samples = np.rint(pulses["onset"].to_numpy() * signal.sfreq)
    first, last = (round(time * signal.sfreq) for time in options.span)
    outside = (samples + min(first, 0) < 0) | (samples + max(last, 0) >= signal.n_times)
    if n_beyond := int((samples >= signal.n_times).sum()):
        tell("pulses_past_end", file=name, count=n_beyond)
    leave_out(pulses, outside, "outside the recording")
    for mark in recording.annotations:
        # The annotation of a pulse is about to be replaced, and so would be what it notes.
        if (clipped := mark["extras"].get(CLIPPED_COLUMN)) and mark["description"] != CLIPPED_MARK:
            hit = overlapping(pulses, PERIOD, mark["onset"], mark["onset"])
            add_channels(pulses, hit, split_names(clipped), CLIPPED_COLUMN)
        if (label := mark["description"]).lower().startswith("bad") and label != BAD_PULSE:
            hit = overlapping(pulses, options.span, mark["onset"], mark["onset"] + mark["duration"])
            if mark.get("ch_names"):
                add_channels(pulses, hit, list(mark["ch_names"]))
            else:
                leave_out(pulses, hit, "recording gap" if label.upper() == GAP else label)
    if options.drop_soz:
        leave_out(pulses, _in_seizure_zone(pulses, recording, name), "seizure onset zone")
    contacts = {name for cell in pulses["stim_contacts"] for name in split_names(cell)}
    # Spelling a contact as a pair also accepts an unrecorded one on a recorded lead.
    unknown = sorted(c for c in contacts if not layout.spell(f"{c}-{c}"))
    if not layout.bipolar:
        tell_channels("stimulated_not_recorded", unknown, file=name)


def _in_seizure_zone(pulses: pd.DataFrame, recording: Recording, name: str) -> Any:
    contacts = recording.contacts
    if contacts is None or "seizure_zone" not in contacts or contacts["seizure_zone"].isna().all():
        raise ValueError(
            f"{name}: {spelled('drop_soz')} needs a seizure_zone or soz column in electrodes.tsv, "
            "and there is none."
        )
    layout = recorded_layout(recording.info, contacts)
    channels = [layout.channels_of(split_names(cell)) for cell in pulses["stim_contacts"]]
    return [any(layout.value(channel, "seizure_zone") for channel in own) for own in channels]


def _anonymized(annotations: mne.Annotations) -> mne.Annotations:
    """Replace each annotation's text by the name of what it means for the signals."""
    known = (*BREAKS, BAD_PULSE, CLIPPED_MARK, DROPOUT)
    starts = {
        GAP: GAP,
        "BAD BOUNDARY": BREAKS[1],
        "EDGE": BREAKS[2],
        "BAD": "BAD_annotation",
        "": "note",
    }
    texts = [
        text if text in known else next(v for k, v in starts.items() if text.upper().startswith(k))
        for text in map(str, annotations.description)
    ]
    extras = [{k: v for k, v in own.items() if k == CLIPPED_COLUMN} for own in annotations.extras]
    times = annotations.onset, annotations.duration
    return mne.Annotations(*times, texts, ch_names=annotations.ch_names, extras=extras)


def _guessed_sites(pulses: pd.DataFrame) -> Iterator[Notice]:
    """Give a notice for each block whose site no note of its own names."""
    keys = pulses[["stim_site", "site_source"]].astype(str)
    for _, block in pulses.groupby((keys != keys.shift()).any(axis=1).cumsum()):
        (site, source), onsets = keys.loc[block.index[0]], block["onset"].dropna()
        if source in GUESSED and len(onsets):
            yield Notice.of(GUESSED[source], site=site, onset=onsets.min(), duration=np.ptp(onsets))


def _merge_spans(spans: Any) -> Any:
    starts = np.flatnonzero(spans[:, 0] >= np.concatenate([[0], spans[:-1, 1]]))
    return np.column_stack([spans[starts, 0], np.append(spans[starts[1:] - 1, 1], spans[-1:, 1])])


def _breaks(annotations: mne.Annotations, sfreq: float) -> tuple[int, ...]:
    """Find the samples that a filter must not cross: joins, and both ends of each marked gap."""
    times = [
        time
        for mark in annotations
        if mark["description"].upper().startswith(("EDGE", GAP, "BAD BOUNDARY"))
        for time in (mark["onset"], mark["onset"] + mark["duration"])
    ]
    return tuple(sorted({round(time * sfreq) for time in times}))


def join_runs(parts: list[tuple[Any, pd.DataFrame]], options: Options) -> tuple[Any, pd.DataFrame]:
    """Join runs. A channel that is bad in only some of them is bad in those runs' trials."""
    raw = parts[0][0]
    always_bad = [ch for ch in raw.info["bads"] if all(ch in r.info["bads"] for r, _ in parts)]
    start, sfreq, channels = 0, raw.info["sfreq"], set(zip(raw.ch_names, raw.get_channel_types()))
    for part, pulses in parts:
        differing = channels ^ set(zip(part.ch_names, part.get_channel_types()))
        if differing or part.info["sfreq"] != sfreq:
            what = f"the channels {listing(sorted(dict(differing)))}" if differing else "their rate"
            raise ValueError(
                f"{raw.filenames[0]} and {part.filenames[0]} differ in {what}. Read them one by "
                "one."
            )
        sometimes = [ch for ch in part.info["bads"] if ch not in always_bad]
        add_channels(pulses, np.ones(len(pulses), dtype=bool), sometimes)
        part.info["bads"] = list(always_bad)
        samples = np.rint(pulses["onset"].to_numpy() * sfreq)
        recorded = (samples >= 0) & (samples < part.n_times)
        pulses["time"] = np.where(recorded, samples + start, np.nan) / sfreq
        start += part.n_times
    if len(parts) > 1:
        with quiet():
            raw.append([part.reorder_channels(raw.ch_names) for part, _ in parts[1:]])
    pulses = pd.concat([pulses for _, pulses in parts], ignore_index=True)
    defining = defining_values(pulses, options.by)
    if empty := [column for column in defining if len(pulses) and defining[column].isna().all()]:
        tell("condition_empty", columns=empty)
    count = pulses["good"].groupby(np.array(site_names(defining), object)).transform("sum")
    leave_out(pulses, count < options.min_trials, f"fewer than {options.min_trials} trials")

    inside = pulses.dropna(subset="time")
    blocks = inside["reason"].isin([BLOCK, PAIRED])
    # In a run of nothing but blocks they keep their site, so that a reference can follow it.
    named = inside["good"] if inside["good"].any() else blocks
    # An annotation has fields of these names itself.
    conditions = [c for c in defining if c in pulses and c not in ("onset", "duration")]
    kept = list(dict.fromkeys([*SITE_COLUMNS, *conditions]))
    if CLIPPED_COLUMN in inside:  # without any name in it, it is a column of numbers
        kept.append(CLIPPED_COLUMN)
        inside = inside.astype({CLIPPED_COLUMN: object}).fillna({CLIPPED_COLUMN: ""})
    extras = [
        {key: row[key] for key in (kept if ours else ("stim_site", "stim_contacts", "reason"))}
        for row, ours in zip(inside.to_dict("records"), named)
    ]
    if len(inside):
        raw.annotations.append(
            inside["time"].to_numpy() + raw.first_time,
            np.where(blocks, inside.get("duration", 0.0), 0.0).astype(float),
            np.where(named, inside["stim_site"], BAD_PULSE).tolist(),
            extras=extras,
        )
    return raw, pulses


def cut_epochs(raw: mne.io.BaseRaw, pulses: pd.DataFrame, options: Options) -> mne.Epochs:
    """Cut the good pulses, and put the others in the drop log."""
    name = raw.filenames[0] or "The recording"
    reasons = Counter(pulses["reason"][~pulses["good"]])
    summary = ", ".join(f"{count} {reason}" for reason, count in reasons.items())
    if not len(pulses):
        raise NoPulsesError(
            f"{name} has no pulse in its events or annotations. If it is a stimulation run, "
            f"name the column of its sites with {spelled('site_column')}, or find its pulses "
            f"with {advice('find_stim_events', '`mne-carla convert`')}."
        )
    if not pulses["good"].any():
        remedies = "".join(f" {text}" for reason, text in _ADVICE.items() if reason in reasons)
        raise ValueError(f"{name} has no good pulse: {summary}.{remedies}")
    good = pulses[pulses["good"]]
    times = np.append(np.sort(pulses["time"].dropna()), np.inf)
    pause = times[np.searchsorted(times, good["time"] + SAME_PULSE)] - good["time"]
    shortest = pause[pause < options.tmax - 1e-9].groupby(good["stim_site"], sort=False).min()
    tell_all(Notice.of("next_pulse_in_epoch", site=k, seconds=v) for k, v in shortest.items())
    metadata = good.drop(columns=["good", "reason", "time"])
    timed = metadata.assign(onset=good["time"])
    epochs = epoch_pulses(raw, timed, options.span, reject_by_annotation=False)
    with quiet():
        epochs.drop_bad()  # reads only two epochs, and makes len() work
        epochs.selection = good.index.to_numpy()
        epochs.drop_log = tuple((reason,) if reason else () for reason in pulses["reason"])
        epochs.metadata = metadata
    left_out = f"; left out: {summary}" if summary else ""
    logger.info(f"{len(good)} pulses at {len(epochs.event_id)} sites{left_out}")
    return epochs
