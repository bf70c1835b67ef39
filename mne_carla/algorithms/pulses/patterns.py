"""Compare the artefacts of two sets of pulses, across the contacts and in size."""

from collections.abc import Sequence

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms.pulses.transients import Transient

ALIKE = 0.85  # the cosine between the patterns of one site's pulses
_LOCAL = 0.12  # the share of an artefact that must differ between contacts to tell of its site
_DRIFT = 0.05  # the share of that local part by which one site's artefacts may drift
_FAR = 0.3  # the share by which it changes, at the least, for a site on another lead
_STEP = np.log(1.5)  # in size, which one current does not give
_MOST = 50  # events that stand for a set


def shape_of(events: Sequence[Transient], *, local: bool = False) -> Array:
    """Give the events' typical size on each channel, in shares of their whole size.

    ``local`` leaves out what all channels have, which comes from the hardware reference.
    """
    patterns = np.array([event.pattern for event in _some(events)], float)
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
        if lengths.min() > _LOCAL and x @ y < ALIKE * lengths.prod():
            return False
    return True


def is_local(events: Sequence[Transient]) -> bool:
    """Tell whether the contacts differ enough in these artefacts to show a change of site."""
    return bool(np.linalg.norm(shape_of(events, local=True)) > _LOCAL)


def has_moved(a: Sequence[Transient], b: Sequence[Transient], *, far: bool = False) -> bool | None:
    """Tell whether two sets differ in pattern by more than their own events do.

    This tells apart the adjacent sites that `are_alike` may not. It is None if the events are too
    few or too noisy to say. ``far`` asks for a change as large as that to another lead.
    """
    if not are_alike(a, b):
        return True
    if not (a and b) or max(len(a), len(b)) < 3:
        return None
    a, b = _some(a), _some(b)
    rows = np.union1d(_clearest(a), _clearest(b))
    patterns = np.array([event.pattern[rows] for event in (*a, *b)], float)
    # Of a pattern's signs only the relative ones count, since the polarity may alternate.
    patterns *= np.where(patterns @ patterns[0] < 0, -1, 1)[:, None]
    patterns /= np.linalg.norm(patterns, axis=1, keepdims=True)
    sets = np.split(patterns, [len(a)])
    centres = [np.median(own, axis=0) for own in sets]
    offsets = [own - centre for own, centre in zip(sets, centres) if len(own) > 2]
    scatter = np.median(np.linalg.norm(np.vstack(offsets), axis=1))
    drift = (_FAR if far else _DRIFT) * np.linalg.norm(centres[0] - np.median(centres[0]))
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

    sets = [log_sizes(_some(own)) for own in (a, b)]
    scatter = np.concatenate([sizes - sizes.mean() for sizes in sets]).std()
    change = float(np.median(sets[1]) - np.median(sets[0]))
    chance = 4 * scatter * np.sqrt(1 / len(sets[0]) + 1 / len(sets[1]))
    return change if abs(change) > max(chance, 0.1) else 0.0


def changes_size(events: Sequence[Transient]) -> bool:
    """Tell whether a block's first or last artefacts, or a part of them, have another size."""
    count = len(events)
    cuts = {2, 3, count // 3, count // 2, count - count // 3, count - 3, count - 2}
    return count >= 6 and any(abs(growth(events[:k], events[k:])) > _STEP for k in cuts)


def _some(events: Sequence[Transient]) -> Sequence[Transient]:
    return events[:: max(1, len(events) // _MOST)]


def _clearest(events: Sequence[Transient]) -> Array:
    """Give the rows on which the events mostly stand out from the noise."""
    count = round(np.median([event.spread for event in events]))
    return np.argsort(-shape_of(events))[: max(count, 4)]
