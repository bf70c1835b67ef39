"""Compare artefacts across the contacts, group those that look alike, and time them."""

import itertools
from collections.abc import Sequence
from statistics import median

import numpy as np
from scipy.signal import fftconvolve, resample_poly

from mne_carla._typing import Array
from mne_carla.algorithms.pulses.transients import Transient

_SITE_COSINE = 0.85  # between the patterns of one site's pulses
_MIN_LOCAL_SHARE = 0.12  # of an artefact, which must differ between contacts to show its site
_DRIFT_SHARE = 0.05  # of that local part, by which one site's artefacts may drift
_OTHER_LEAD_SHARE = 0.3  # by which it changes, at the least, for a site on another lead
_MAX_LOG_GROWTH = np.log(1.5)  # in size, at one current
_SUBSAMPLE = 50  # events that stand for a set
_MAX_GAP_S = 30.0  # between the pulses of a series
_UPSAMPLING = 8


def shape_of(events: Sequence[Transient], *, local: bool = False) -> Array:
    """Give the events' typical size on each channel, in shares of their whole size.

    ``local`` leaves out what all channels have, which comes from the hardware reference.
    """
    patterns = np.array([event.pattern for event in _subsample(events)], float)
    patterns /= np.linalg.norm(patterns, axis=1, keepdims=True)
    if local:
        patterns -= np.median(patterns, axis=1, keepdims=True)
    return np.median(np.abs(patterns), axis=0)


def are_alike(a: Sequence[Transient], b: Sequence[Transient]) -> bool:
    """Tell whether two sets of events could be of one site."""
    if not (len(a) and len(b)):
        return True
    for local in (False, True):
        x, y = shape_of(a, local=local), shape_of(b, local=local)
        lengths = np.linalg.norm([x, y], axis=1)
        if lengths.min() > _MIN_LOCAL_SHARE and x @ y < _SITE_COSINE * lengths.prod():
            return False
    return True


def is_local(events: Sequence[Transient]) -> bool:
    """Tell whether the contacts differ enough in these artefacts to show a change of site."""
    return bool(np.linalg.norm(shape_of(events, local=True)) > _MIN_LOCAL_SHARE)


def has_moved(a: Sequence[Transient], b: Sequence[Transient], *, far: bool = False) -> bool | None:
    """Tell whether two sets differ in pattern by more than their own events do.

    This tells apart the adjacent sites that `are_alike` may not. It is None if the events are too
    few or too noisy to say. ``far`` asks for a change as large as that to another lead.
    """
    if not are_alike(a, b):
        return True
    if not (a and b) or max(len(a), len(b)) < 3:
        return None
    a, b = _subsample(a), _subsample(b)
    rows = np.union1d(_clearest(a), _clearest(b))
    patterns = np.array([event.pattern[rows] for event in (*a, *b)], float)
    # Of a pattern's signs only the relative ones count, since the polarity may alternate.
    patterns *= np.where(patterns @ patterns[0] < 0, -1, 1)[:, None]
    patterns /= np.linalg.norm(patterns, axis=1, keepdims=True)
    sets = np.split(patterns, [len(a)])
    centres = [np.median(own, axis=0) for own in sets]
    offsets = [own - centre for own, centre in zip(sets, centres) if len(own) > 2]
    scatter = np.median(np.linalg.norm(np.vstack(offsets), axis=1))
    share = _OTHER_LEAD_SHARE if far else _DRIFT_SHARE
    drift = share * np.linalg.norm(centres[0] - np.median(centres[0]))
    chance = 3 * scatter * np.sqrt(1 / len(a) + 1 / len(b)) + drift + 1e-6
    if np.linalg.norm(centres[0] - centres[1]) > chance:
        return True
    return False if scatter < 0.25 else None


def are_same(a: Sequence[Transient], b: Sequence[Transient], *, far: bool = False) -> bool:
    """Tell whether two sets are clear enough to show a change of site, and show none."""
    return has_moved(a, b, far=far) is False


def growth(a: Sequence[Transient], b: Sequence[Transient]) -> float:
    """Give the log of the ratio by which ``b`` is larger than ``a``; 0 if that may be chance."""
    if not (a and b):
        return 0.0
    rows = np.intersect1d(_clearest(a), _clearest(b))
    if not len(rows):
        return 0.0

    def log_sizes(events: Sequence[Transient]) -> Array:
        # The whole wave counts, since its peak depends on where it falls between two samples.
        waves = np.linalg.norm(np.diff([event.wave for event in events]), axis=1, keepdims=True)
        heights = np.abs([event.pattern[rows] for event in events]) * waves
        return np.log(heights.astype(float) + 1e-12).mean(axis=1)

    sets = [log_sizes(_subsample(own)) for own in (a, b)]
    scatter = np.concatenate([sizes - sizes.mean() for sizes in sets]).std()
    change = float(np.median(sets[1]) - np.median(sets[0]))
    chance = 4 * scatter * np.sqrt(1 / len(sets[0]) + 1 / len(sets[1]))
    return change if abs(change) > max(chance, 0.1) else 0.0


def changes_size(events: Sequence[Transient]) -> bool:
    """Tell whether a block's first, last or middle artefacts have another size than the rest."""
    count, third = len(events), len(events) // 3
    cuts = {1, 2, 3, third, count // 2, count - third, count - 3, count - 2, count - 1}
    parts = [(events[:k], events[k:]) for k in cuts]
    parts.append(([*events[:third], *events[count - third :]], events[third : count - third]))
    return count >= 6 and any(abs(growth(*two)) > _MAX_LOG_GROWTH for two in parts)


def _subsample(events: Sequence[Transient]) -> Sequence[Transient]:
    return events[:: max(1, len(events) // _SUBSAMPLE)]


def _clearest(events: Sequence[Transient]) -> Array:
    """Give the rows on which the events mostly stand out from the noise."""
    count = round(np.median([event.spread for event in events]))
    return np.argsort(-shape_of(events))[: max(count, 4)]


def samples_of(events: Sequence[Transient]) -> Array:
    """Give the events' samples."""
    return np.array([event.sample for event in events], dtype=int)


def group_alike(
    events: Sequence[Transient], sfreq: float, *, steps_apart: bool = True
) -> list[list[Transient]]:
    """Put each event in the recent series that it is most like, or start one."""
    series: list[list[Transient]] = []
    shapes: dict[int, Array] = {}  # of the series that are still open
    for event in events:
        shape = np.abs(event.pattern, dtype=float)
        shape /= np.linalg.norm(shape)
        recent = [k for k in shapes if event.sample - series[k][-1].sample < _MAX_GAP_S * sfreq]
        shapes = {k: shapes[k] for k in recent[-64:]}
        likeness = {
            k: other @ shape
            for k, other in shapes.items()
            if not steps_apart or series[k][0].step == event.step
            if has_similar_size(series[k][-3:], event)
        }
        best = max(likeness, key=likeness.__getitem__, default=-1)
        if best < 0 or likeness[best] < _SITE_COSINE:
            best = len(series)
            series.append([])
        series[best].append(event)
        blend = shapes.pop(best, shape) * min(len(series[best]) - 1, 4) + shape
        shapes[best] = blend / np.linalg.norm(blend)
    return series


def has_similar_size(others: Sequence[Transient], event: Transient, factor: float = 8) -> bool:
    """Return True if an event is within a factor of the others' size."""
    return bool(1 / factor < event.size / median(other.size for other in others) < factor)


def onsets(events: Sequence[Transient]) -> list[int]:
    """Give the sample at which each artefact starts.

    One that a spike or a response has moved is put back, if those around it keep a strict rhythm.
    """
    found = np.array([event.origin + _start(event.wave) for event in events])
    size = min(len(found), 9)
    if size < 6:
        return np.rint(found).astype(int).tolist()
    # Fit a line through each pulse's neighbours by medians, which a few wrong ones do not move.
    own = np.arange(len(found))[:, None]
    near = (own - size // 2).clip(0, len(found) - size) + np.arange(size)
    a, b = np.triu_indices(size, 1)
    period = np.median((found[near[:, b]] - found[near[:, a]]) / (b - a), axis=1, keepdims=True)
    guesses = found[near] - period * (near - own)
    expected = np.median(guesses, axis=1)
    strict = (np.abs(guesses - expected[:, None]) < 0.55).mean(axis=1) > 0.6
    off = np.abs(expected - found)
    moved = strict & (off > 0.9) & (off < len(events[0].wave) / 2)
    return np.rint(np.where(moved, expected, found)).astype(int).tolist()


def _start(wave: Array) -> float:
    """Find where the first lobe of a wave reaches half its height.

    A lobe counts if it is large, or stands out from all before it, which ringing does not. The
    amplifier's filter spreads a short pulse both ways, so half its height comes a little early.
    """
    wave = wave[: len(wave) // 2 + 3] - wave[:2].mean()  # it has begun by its peak
    heights = np.abs(wave) / np.abs(wave).max()
    earlier = np.maximum.accumulate(heights)[1:-1]
    k = 2 + int(np.argmax((heights[2:] >= 0.5) | (heights[2:] >= np.maximum(0.2, 4 * earlier))))
    lobe = np.sign(wave[k]) * wave
    while k + 1 < len(lobe) and lobe[k + 1] > lobe[k]:
        k += 1
    half = lobe[k] / 2
    while k > 1 and lobe[k - 1] >= half:
        k -= 1
    return k - float(np.clip((lobe[k] - half) / max(lobe[k] - lobe[k - 1], 1e-30), 0, 1)) + 0.35


def polarities(events: Sequence[Transient]) -> Array:
    """Give each polarity as ±1, relative to the first pulse. All NaN unless it clearly changes."""
    first = events[0].pattern
    # Slopes less their median, in which a spike or a slow wave under a pulse hardly shows.
    slopes = np.array([np.diff(e.wave) * np.sign(e.pattern @ first or 1) for e in events], float)
    slopes = resample_poly(
        slopes - np.median(slopes, axis=1, keepdims=True), _UPSAMPLING, 1, axis=1
    )
    # Matched at fractions of a sample, since the second lobe of a pulse mirrors the first.
    model = slopes[np.argmax([event.sharpness * np.log1p(event.size) for event in events])]
    matches = fftconvolve(slopes, model[None, ::-1], axes=1)
    signs = np.sign(matches[np.arange(len(slopes)), np.abs(matches).argmax(axis=1)])
    signs = signs * signs[0]
    if len(signs) >= 4 and (signs == (-1.0) ** np.arange(len(signs))).all():  # alternating
        return signs
    lengths = [len(list(run)) for _, run in itertools.groupby(signs)]
    return signs if len(lengths) > 1 and min(lengths) >= 3 else np.full(len(signs), np.nan)
