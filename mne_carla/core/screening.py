"""The one search for faults. It flags each channel in each trial or stretch, as it was recorded.

Every later step obeys the flags. A reference hides what they tell, so it passes them on in the
metadata columns ``bad_channels`` and ``clipped_channels``, or in the annotations of a Raw.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import IntFlag, auto
from typing import Any, TypeVar

import mne
import numpy as np

from mne_carla._checks import time_slice
from mne_carla._notices import Notice, tell_all
from mne_carla._typing import Array, Window
from mne_carla.algorithms.cleaning.clipping import (
    Pileups,
    clipped_runs,
    find_clipping,
    may_clip,
)
from mne_carla.algorithms.cleaning.dropouts import (
    chunk_holds,
    may_hold,
    recording_dropouts,
    shortest_hold,
    trial_dropouts,
)
from mne_carla.core.contacts import Layout
from mne_carla.core.sites import Site

T = TypeVar("T")
_ROUNDING = 1e-15  # V; a filter leaves less than this of a flat signal
_CHUNK = 400_000  # values of a Raw held at a time. They fit in cache; a power of two is slower.
_LAZY_CHUNK = 2**23  # from disk, where each read has a price
_OPEN: ContextVar[tuple[tuple[Any, "Screening"], ...]] = ContextVar("_OPEN", default=())
_FORMAT = ContextVar("_FORMAT", default=np.inf)


class Flag(IntFlag):
    """What may be wrong with a channel in a trial or stretch."""

    BAD = auto()  # in info["bads"]
    MARKED = auto()  # bad in this trial, by the metadata or an annotation
    FLAT = auto()
    NONFINITE = auto()
    DROPOUT = auto()  # filled with one value for a time
    CLIPPED = auto()
    STIMULATED = auto()
    NEAR = auto()  # a neighbour of a stimulated contact

    FAULTY = MARKED | FLAT | NONFINITE | DROPOUT  # of no use in this trial
    EXCLUDED = BAD | STIMULATED | NEAR  # of no use at this site


_REASONS = {
    Flag.STIMULATED: "stimulated",
    Flag.BAD: "bad",
    Flag.NEAR: "neighbor of a stimulated contact",
    Flag.NONFINITE: "not finite",
    Flag.FLAT | Flag.DROPOUT: "flat",
    Flag.MARKED: "too few good trials",
}


@dataclass(frozen=True, order=True)
class Span:
    """Channels with a flag, from a trial of Epochs or a sample of a Raw up to another."""

    start: int
    stop: int
    flag: Flag
    channels: tuple[str, ...]


def has(flags: Array, wanted: int) -> Array:
    """Mark where any of some flags is set."""
    return flags & wanted > 0


def named(ch_names: Sequence[str], names: Sequence[str], layout: Layout) -> Array:
    """Mark some channels. A bipolar channel is marked if either contact is named."""
    if not names:
        return np.zeros(len(ch_names), dtype=bool)
    marked = {*names, *layout.channels_of(names)}
    return np.array([name in marked for name in ch_names])


def site_flags(
    ch_names: Sequence[str],
    layout: Layout,
    stimulated: Sequence[str],
    n_neighbors: int = 0,
    bads: Sequence[str] = (),
) -> Array:
    """Flag the channels that are of no use in any trial of a site. This needs no signal."""
    near = layout.near_stimulation(stimulated, n_neighbors)
    flags = {n: Flag.STIMULATED if why == "stimulated" else Flag.NEAR for n, why in near.items()}
    flags |= {name: flags.get(name, Flag.BAD) | Flag.BAD for name in bads}
    return np.array([flags.get(name, 0) for name in ch_names], dtype=int)


def exclusions(ch_names: Sequence[str], flags: Array) -> dict[str, str]:
    """Give the reason for each channel that has under two usable trials in ``flags``."""
    too_few = (~has(flags, Flag.FAULTY | Flag.EXCLUDED)).sum(axis=0) < min(2, len(flags))
    anywhere = np.bitwise_or.reduce(flags)
    return {
        ch_names[row]: next(text for flag, text in _REASONS.items() if anywhere[row] & flag)
        for row in np.flatnonzero(too_few).tolist()
    }


def tested_channels(info: mne.Info, layout: Layout, stimulated: Sequence[str]) -> Array:
    """Mark the contacts that have no other reason to stand still than a dropout."""
    excused = site_flags(info.ch_names, layout, stimulated, bads=info["bads"])
    return _contacts(info.ch_names, layout) & (excused == 0)


def _contacts(ch_names: Sequence[str], layout: Layout) -> Array:
    return np.array([name in layout.members for name in ch_names], dtype=bool)


def value_flags(signals: Array, samples: slice = slice(None)) -> Array:
    """Flag the signals (..., n_times) that are not finite, or are flat on some samples."""
    return _nonfinite(signals) | _flat(signals[..., samples])


def _nonfinite(signals: Array) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        return Flag.NONFINITE * ~np.isfinite(np.einsum("...t->...", signals))


def _flat(signals: Array, rounding: float = _ROUNDING) -> Array:
    # A few samples rule out nearly all signals.
    flat = _is_level(signals[..., :: max(1, signals.shape[-1] // 8)], rounding)
    flat[flat] = _is_level(signals[flat], rounding)
    return Flag.FLAT * (flat & (signals.shape[-1] > 1))


def _is_level(signals: Array, rounding: float) -> Array:
    with np.errstate(invalid="ignore"):
        return np.count_nonzero(~(np.abs(signals - signals[..., :1]) <= rounding), axis=-1) == 0


def require_real(signals: Array) -> None:
    """Refuse analytic signals, of which NumPy would silently drop the imaginary part."""
    if np.iscomplexobj(signals):
        raise ValueError(
            "The signals are complex numbers, as after apply_hilbert. Re-reference and measure "
            "the real signals first, and take their Hilbert transform afterwards."
        )


@contextmanager
def as_in_format(version: int) -> Iterator[None]:
    """Find only the faults that were found when derivatives of an older format were made."""
    token = _FORMAT.set(version)
    try:
        yield
    finally:
        _FORMAT.reset(token)


def format_in_use() -> float:
    """Give the version of `as_in_format`, which is infinite outside it."""
    return _FORMAT.get()


class Screening:
    """What has been found in the signals of one Epochs or Raw, so that nothing is searched twice.

    Signals that are ``rereferenced`` by this package are not searched for dropouts and clipping,
    since their metadata tells those. Of a part of the user's Epochs, ``places`` are its trials'
    indices there.
    """

    def __init__(self, *, rereferenced: bool = False, places: Array | None = None) -> None:
        self.places = places
        self.rereferenced = rereferenced
        self.notices: list[Notice] = []
        self._format = format_in_use()
        self._found: dict[Hashable, Any] = {}

    @classmethod
    def of(cls, inst: Any) -> "Screening":
        """Give the one that is `shared` for an object, or else a new one."""
        return next((own for other, own in _OPEN.get() if other is inst), None) or cls()

    @contextmanager
    def shared(self, inst: Any) -> Iterator["Screening"]:
        """Let this serve every step of a block on ``inst``, whose signals must not change.

        An argument would not do, since the steps include hooks of other packages' references.
        """
        token = _OPEN.set(((inst, self), *_OPEN.get()))
        try:
            yield self
        finally:
            _OPEN.reset(token)

    def once(self, key: Hashable, find: Callable[[], T]) -> T:
        """Give what ``find`` gave for a key before, or call it."""
        if key not in self._found:
            self._found[key] = find()
        return self._found[key]

    def tell(self) -> None:
        """Warn of the ``notices`` that have not been told, once for all their sites."""
        notices, self.notices = self.notices, []
        tell_all(notices)

    def trials(
        self,
        data: Array,
        times: Array,
        info: mne.Info,
        layout: Layout,
        site: Site,
        n_neighbors: int = 0,
        window: Window | None = None,
    ) -> Array:
        """Flag a site's ``data`` (n_trials, n_channels, n_times). Flatness is of the ``window``."""
        require_real(data)
        names, tested = info.ch_names, tested_channels(info, layout, site.stimulated)

        def search() -> Array:
            if self.rereferenced:
                return _nonfinite(data)
            return _search_trials(data, times, info, layout, tested, self._format)

        samples = time_slice(times, *(window or (None, None)))
        flags = self.once((site.selection, tested.tobytes()), search)
        part = data[..., samples] if samples.stop > samples.start + 1 else data
        flags = flags | _flat(part, _ROUNDING if self._format > 5 else 0.0)
        flags |= site_flags(names, layout, site.stimulated, n_neighbors, info["bads"])
        for own, bad, clipped in zip(flags, site.bad_channels, site.clipped):
            own[named(names, bad, layout)] |= Flag.MARKED
            own[named(names, clipped, layout)] |= Flag.CLIPPED
        return flags

    def recording(
        self,
        raw: mne.io.BaseRaw,
        layout: Layout,
        stretches: Sequence[tuple[int, int, tuple[str, ...]]],
        onsets: Array,
    ) -> tuple[list[list[tuple[slice, Array]]], list[Span], Array]:
        """Search a Raw, given its stretches' samples and stimulated contacts, and its pulses.

        This gives each stretch's chunks with their `value_flags`, the spans in which contacts drop
        out or clip, and each channel's lowest and highest value. A span that is flat may be a
        contact that the stimulator's relay has taken.
        """
        key = tuple(stretches), tuple(layout.ch_names), raw.preload
        return self.once(key, lambda: _search_raw(raw, layout, stretches, onsets))


def _search_trials(
    data: Array, times: Array, info: mne.Info, layout: Layout, tested: Array, version: float
) -> Array:
    """Flag what is not finite, drops out or clips, as in a ``version`` of the format."""
    # One pass, a trial at a time to stay in cache, leaves few channels to look at closely.
    flags, pileups = np.empty(data.shape[:2], dtype=int), Pileups(times)
    held = np.zeros(len(tested), dtype=bool)
    for own, trial in zip(flags, data):
        own[:] = _nonfinite(trial)
        held |= may_hold(trial, info["sfreq"])
        pileups.add(trial)
    clipped = find_clipping(data, times, pileups.found())
    lost = np.zeros_like(clipped)
    lost[:, held] = trial_dropouts(
        data if held.all() else data[:, held],
        times,
        tested[held] & (version > 2),
        clipped[:, held],
        # Under a median reference, one channel or another is rightly zero for a time.
        singly=not info["custom_ref_applied"],
        only_evident=version < 6,
    )
    lost &= _contacts(info.ch_names, layout)
    # Zero may be the extreme of a signal with an offset.
    return flags | np.where(lost, Flag.DROPOUT, Flag.CLIPPED * clipped)


def chunks_of(raw: mne.io.BaseRaw, start: int, stop: int) -> list[slice]:
    """Cut some samples into the chunks that are read at a time."""
    step = max(1, (_CHUNK if raw.preload else _LAZY_CHUNK) // len(raw.ch_names))
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]


def _search_raw(
    raw: mne.io.BaseRaw,
    layout: Layout,
    stretches: Sequence[tuple[int, int, tuple[str, ...]]],
    onsets: Array,
) -> tuple[list[list[tuple[slice, Array]]], list[Span], Array]:
    """Read a Raw once. Each chunk's extremes tell what is flat, not finite, or may have clipped."""
    sfreq, names = raw.info["sfreq"], raw.ch_names
    contacts = _contacts(names, layout)
    flagged, chunks, extremes, holds = [], [], [], []
    for start, stop, stimulated in stretches:
        tested, own = tested_channels(raw.info, layout, stimulated), []
        for chunk in chunks_of(raw, start, stop):
            first = max(chunk.start - 2 * shortest_hold(sfreq), 0)  # a hold may reach across
            block = raw[:, first : chunk.stop][0]
            require_real(block)
            holds += chunk_holds(block, sfreq, first, tested)
            block = block[:, chunk.start - first :]
            low, high = block.min(axis=1), block.max(axis=1)
            finite = np.isfinite(low) & np.isfinite(high)
            own.append(
                (chunk, np.where(finite, Flag.FLAT * (high <= low + _ROUNDING), Flag.NONFINITE))
            )
            chunks.append(chunk)
            extremes.append((low, high))
        flagged.append(own)
    ranges = np.array(extremes)
    limits = np.array([np.fmin.reduce(ranges[:, 0]), np.fmax.reduce(ranges[:, 1])]).T
    singly = not raw.info["custom_ref_applied"]
    spans = [
        Span(
            item.start,
            item.stop,
            Flag.FLAT if item.may_be_relay else Flag.DROPOUT,
            tuple(names[row] for row in item.rows if contacts[row]),
        )
        for item in recording_dropouts(holds, sfreq, onsets * sfreq, limits, singly=singly)
    ]
    if raw.preload:  # a limit is judged on a channel's whole signal
        suspects = may_clip(lambda rows, samples: raw[rows, samples][0], chunks, ranges)
        for row in np.flatnonzero(suspects & contacts).tolist():
            runs = clipped_runs(raw[row][0][0], sfreq)
            spans += [Span(start, stop, Flag.CLIPPED, (names[row],)) for start, stop in runs]
    return flagged, spans, limits
