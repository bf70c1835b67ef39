"""Search a recording for pulses and triggers, and tell their site from the artefacts."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import compress

import mne
import numpy as np
from mne.utils import logger

from mne_carla._logging import quiet
from mne_carla._notices import tell
from mne_carla._progress import progress
from mne_carla._typing import Array
from mne_carla.algorithms.pulses.patterns import are_alike, is_local, samples_of, shape_of
from mne_carla.algorithms.pulses.stimuli import Stimulus, gather_trains
from mne_carla.algorithms.pulses.transients import MARGIN_S, EdgeFinder, Scanner, Transient
from mne_carla.core.contacts import Layout
from mne_carla.core.names import natural_key
from mne_carla.core.notes import CODE
from mne_carla.io._lazy_raw import LazyRaw
from mne_carla.io.formats._signal import BREAKS

Tap = Callable[[Array], object]
ALL_CODES = "Trigger"
_STRETCH_S = 4.0
_MAX_VALUES = 2**22  # in memory at a time
_MAX_TRIGGER_LAG_S = 0.05  # between a trigger and its artefact
_SETTLING_S = 0.05  # after the start of a recording, in which its filters may still ring
_OTHER_LEAD_FACTOR = 2.0  # by which another lead's artefacts must exceed the noted lead's


@dataclass(frozen=True)
class Search:
    """The sharp events on the contacts, and the onsets on each channel that may be a trigger.

    ``breaks`` are the samples of each gap, and an empty range at each join.
    """

    events: list[Transient]
    onsets: dict[str, Array]
    breaks: list[range]


def search(
    raw: mne.io.BaseRaw, contacts: Sequence[str], triggers: Sequence[str], tap: Tap | None = None
) -> Search:
    """Read the recording a stretch at a time. A ``tap`` gets each one too, with all channels.

    ``triggers`` are channels, or `digital_inputs`.
    """
    coded = {name: own for name, own in digital_inputs(raw).items() if name in triggers}
    triggers = [name for name in triggers if name not in coded]
    sfreq = raw.info["sfreq"]
    rows = [raw.ch_names.index(name) for name in (*contacts, *triggers)]
    scanner = Scanner(sfreq)
    finders = {name: EdgeFinder(sfreq) for name in triggers}
    margin = round(MARGIN_S * sfreq) + 8
    length = max(min(round(_STRETCH_S * sfreq), _MAX_VALUES // len(rows)), 4 * margin)
    starts = range(0, raw.n_times, length)
    bar = progress(starts, len(starts), "Finding pulses", "stretch")

    every = list(range(len(raw.ch_names)))
    fetch = raw.read_stretch if isinstance(raw, LazyRaw) else raw.get_data

    def read(start: int) -> Array:
        if start not in starts:
            return np.empty(0)
        first, stop = max(start - margin, 0), min(start + length + margin, raw.n_times)
        if tap is None:
            return fetch(rows, first, stop)
        data = fetch(every, first, stop)
        tap(data[:, start - first : start - first + length])
        return data[: len(rows)] if rows == every[: len(rows)] else data[rows]

    with quiet(), ThreadPoolExecutor(1) as reader:  # it reads ahead while a stretch is searched
        ahead = reader.submit(read, 0)
        for start in bar:
            data = ahead.result()
            ahead = reader.submit(read, start + length)
            own = range(start, start + length)
            first = max(start - margin, 0)
            scanner.scan(data[: len(contacts)], first, own)
            for finder, values in zip(finders.values(), data[len(contacts) :]):
                finder.scan(values, first, own)
    breaks = _find_breaks(raw)
    # Every signal may jump where the recording starts, ends or was interrupted.
    edges = [range(0), *breaks, range(raw.n_times, raw.n_times)]
    samples = samples_of(scanner.found)
    events = compress(scanner.found, _clear_of(samples, edges, max(_SETTLING_S * sfreq, 4)))
    onsets = {name: finder.onsets() for name, finder in finders.items()} | coded
    onsets = {name: own[_clear_of(own, edges, 1)] for name, own in onsets.items()}
    return Search(list(events), onsets, breaks)


def digital_inputs(raw: mne.io.BaseRaw) -> dict[str, Array]:
    """Give the samples of each code that is stored among the notes, as ``Trigger 1`` is.

    ``Trigger`` has those of all such codes, if there are several.
    """
    texts = raw.annotations.description
    times = raw.annotations.onset - raw.first_time
    samples = np.rint(times * raw.info["sfreq"]).astype(int)
    codes = sorted(filter(CODE.fullmatch, set(map(str, texts))))
    found = {code: np.unique(samples[texts == code]) for code in codes}
    if len(codes) > 1:
        found[ALL_CODES] = np.unique(samples[np.isin(texts, codes)])
    return {name: own for name, own in found.items() if name not in raw.ch_names}


def check_codes(inputs: dict[str, Array], seen: list[Stimulus], sfreq: float) -> None:
    """Warn of the codes that were taken for pulses with the others, and have no artefact."""
    artefacts = np.array([item.sample for item in seen])
    apart = {
        code: onsets
        for code, onsets in inputs.items()
        if (np.abs(_lags(onsets, artefacts)) > _MAX_TRIGGER_LAG_S * sfreq).all()
    }
    if apart:
        times = np.concatenate(list(apart.values())) / sfreq
        tell("code_unchecked", names=list(apart), count=len(times), onset=times.min())


def _find_breaks(raw: mne.io.BaseRaw) -> list[range]:
    sfreq = raw.info["sfreq"]
    labels = {label.lower() for label in BREAKS}
    spans = {
        (mark["onset"] - raw.first_time, mark["duration"])
        for mark in raw.annotations
        if mark["description"].lower() in labels
    }
    return [range(round(a * sfreq), round((a + length) * sfreq)) for a, length in sorted(spans)]


def _clear_of(samples: Array, edges: Sequence[range], margin: float) -> Array:
    """Mark the samples that are further than a margin from all the edges."""
    clear = np.ones(len(samples), dtype=bool)
    for edge in edges:
        clear &= (samples < edge.start - margin) | (samples > edge.stop + margin)
    return clear


def choose_trigger(
    found: Search, stimuli: list[Stimulus], typed: Sequence[str], sfreq: float
) -> str | None:
    """Name the channel whose onsets go with the artefacts, or without any, a typed trigger."""
    artefacts = np.array([item.sample for item in stimuli], dtype=int)
    scores = {}
    for name, onsets in found.onsets.items():
        gathered = gather_trains(list(map(Stimulus, onsets)), sfreq)
        starts = np.array([item.sample for item in gathered])
        if len(starts) and len(artefacts):
            matched = (np.abs(_lags(starts, artefacts)) <= _MAX_TRIGGER_LAG_S * sfreq).sum()
            # Weak pulses leave no artefact, but a clock or a marker of blocks is no trigger.
            if matched > 0.6 * len(artefacts) and matched > 0.2 * len(starts):
                scores[name] = matched**2 / len(starts)
        elif len(starts) and name in typed:
            scores[name] = len(starts)
    best = max(scores, key=scores.__getitem__, default=None)
    if best is not None and not len(artefacts):
        tell("trigger_unchecked", channel=best, count=len(found.onsets[best]))
    return best


def from_onsets(
    onsets: Array, events: Sequence[Transient], sfreq: float, *, exact: bool = False
) -> list[Stimulus]:
    """Make stimuli of onsets, each with its artefact.

    Unless they are ``exact``, onsets that lead or trail their artefacts are moved to those.
    """
    stimuli = gather_trains(list(map(Stimulus, onsets)), sfreq)
    if not (events and stimuli):
        return stimuli
    samples = samples_of(events)
    starts = np.array([item.sample for item in stimuli])
    lags = _lags(starts, samples)
    seen = np.abs(lags) <= _MAX_TRIGGER_LAG_S * sfreq
    delay = round(np.median(lags[seen])) if seen.mean() > 0.2 else 0
    slack = max(1, 0.001 * sfreq)
    off = not exact and seen.mean() > 0.2 and np.quantile(np.abs(lags[seen]), 0.8) > slack
    if off:
        logger.info(
            f"The artefacts come {1e3 * delay / sfreq:+.1f} ms from their triggers, and give "
            "the onsets."
        )
    out = []
    for item, lag, has_artefact in zip(stimuli, lags, seen):
        event = events[int(np.searchsorted(samples, item.sample + lag))] if has_artefact else None
        shift = 0
        if off:
            shift = int(lag) if has_artefact else delay
        out.append(replace(item, sample=item.sample + shift, last=item.last + shift, event=event))
    return out


def not_among(stimuli: list[Stimulus], others: list[Stimulus], sfreq: float) -> list[Stimulus]:
    """List the stimuli that none of the others stands for."""
    firsts, lasts = np.array([(item.sample, item.last) for item in others]).T
    starts = firsts - _MAX_TRIGGER_LAG_S * sfreq
    stops = lasts + _MAX_TRIGGER_LAG_S * sfreq
    return [item for item in stimuli if not ((starts <= item.last) & (item.sample <= stops)).any()]


def _lags(samples: Array, others: Array) -> Array:
    """Give the signed lag from each sample to the nearest of some sorted others."""
    after = np.searchsorted(others, samples)
    both = others[np.clip([after - 1, after], 0, len(others) - 1)] - samples
    return both[np.abs(both).argmin(axis=0), np.arange(len(samples))]


def infer_site(
    events: Sequence[Transient], names: Sequence[str], layout: Layout
) -> tuple[str, ...]:
    """Name two adjacent contacts, or none. ``names`` are the rows of the events' patterns."""
    if layout.bipolar or not len(events) or len(names) < 4:
        return ()
    some = events[:: max(1, len(events) // 10)]
    if sum(are_alike(events, [event]) for event in some) < 0.6 * len(some):
        return ()  # they are of several sites
    sizes = shape_of(events)
    top = int(sizes.argmax())
    sizes = sizes / sizes[top]
    signs = np.sign(np.mean([np.sign(e.pattern * e.pattern[top]) for e in events], axis=0))
    silent = np.mean([np.isin(np.arange(len(names)), e.silent) for e in events], axis=0) > 0.5
    lead = layout.lead(names[top])
    on_lead = [k for k, name in enumerate(names) if layout.lead(name) == lead]
    places = {k: place for k in on_lead if (place := layout.place(names[k]))}
    near = [k for k, place in places.items() if top in places and place.distance(places[top]) <= 4]
    beside = {k: [j for j in near if places[k].distance(places[j]) == 1] for k in near}
    pairs = [(a, b) for a in near for b in beside[a] if a < b]
    found = [p for p in pairs if _is_blanked(p, sizes, silent, beside)]
    if not found and sizes[np.setdiff1d(np.arange(len(names)), near)].max(initial=0) < 0.5:
        found = [p for p in pairs if _is_largest(p, sizes, signs, beside)]
    return tuple(sorted((names[k] for k in found[0]), key=natural_key)) if len(found) == 1 else ()


def other_lead(
    events: Sequence[Transient], contacts: Sequence[str], names: Sequence[str], layout: Layout
) -> str | None:
    """Name the lead whose artefacts dwarf those on the lead of the noted ``contacts``, if any."""
    if layout.bipolar or not len(events) or not is_local(events):
        return None
    sizes = shape_of(events, local=True)
    leads = np.array([layout.lead(name) for name in names])
    noted = np.isin(leads, [layout.lead(name) for name in layout.channels_of(contacts)])
    # One contact with a poor impedance can have a large artefact anywhere, so two must.
    second = {lead: np.sort(sizes[leads == lead])[-2:][0] for lead in set(leads[~noted])}
    if noted.sum() < 4 or not second:
        return None
    lead = max(sorted(second), key=second.__getitem__)
    return str(lead) if second[lead] > _OTHER_LEAD_FACTOR * sizes[noted].max() else None


def _is_blanked(
    pair: tuple[int, int], sizes: Array, silent: Array, beside: dict[int, list[int]]
) -> bool:
    """Tell two contacts that the stimulator took off the amplifier, amid the largest artefacts."""
    around = [k for member in pair for k in beside[member] if k not in pair]
    if not around or sizes[list(pair)].max() > 0.15 or sizes[around].max() < 0.9:
        return False
    return bool(silent[list(pair)].all())


def _is_largest(
    pair: tuple[int, int], sizes: Array, signs: Array, beside: dict[int, list[int]]
) -> bool:
    """Tell two contacts whose artefacts tower over all others, or are the largest and opposed."""
    least = sizes[list(pair)].min()
    others = np.delete(sizes, pair).max()
    if signs[pair[0]] == signs[pair[1]]:
        return bool(least > 0.7 and least > 2.5 * others)
    # An amplifier that clips gives the neighbours the same size, but the sign still turns here.
    return bool(least > 0.9 or (least > 0.4 and least > 1.5 * others))
