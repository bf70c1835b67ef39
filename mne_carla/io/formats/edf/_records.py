"""EDF and BDF files, whose signals may differ in rate."""

from collections import Counter
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.utils import logger
from scipy.signal import resample_poly

from mne_carla._logging import listing, warn
from mne_carla._typing import Array
from mne_carla.core.names import number_repeats
from mne_carla.core.sites import INTRACRANIAL
from mne_carla.io.formats._signal import RawSignal, Signal, open_with_mne, truncated

_SCALED = ("uV", "µV", "μV", "mV")
_REACH = 12  # samples of the lower rate; a little more than SciPy's resampling filter spans


def open_edf(path: Path, kind_of: Callable[[str], str], allow_truncated: bool) -> Signal:
    """Open a file at the rate of its contacts. ``kind_of`` gives a channel's type by its name."""
    names, units, counts = _read_header(path, allow_truncated)
    if len(set(counts)) == 1:
        return RawSignal(_open(path), units, _SCALED)
    return _MixedRates(path, names, units, counts, [kind_of(name) for name in names])


def _open(path: Path, **options: Any) -> mne.io.BaseRaw:
    return open_with_mne(path, partial(mne.io.read_raw, path, **options))


class _MixedRates(Signal):
    """Reads the signals of each rate apart, since MNE resamples every stretch on its own."""

    def __init__(
        self, path: Path, names: list[str], units: list[str], counts: list[int], kinds: list[str]
    ) -> None:
        self.ch_names, self.units, self._counts = names, units, np.array(counts)
        contacts = np.isin(kinds, INTRACRANIAL)
        votes = Counter(self._counts[contacts] if contacts.any() else self._counts)
        self._count = max(votes, key=lambda count: (votes[count], count))
        self._parts, self._places = {}, np.empty(len(kinds), int)
        self.ch_types, self.applied = list(kinds), np.empty(len(kinds))
        for count in set(counts):
            rows = np.flatnonzero(self._counts == count)
            raw = _open(path, include=[self.ch_names[k] for k in rows], exclude_after_unique=True)
            self._parts[count] = part = RawSignal(raw, [self.units[k] for k in rows], _SCALED)
            self._places[rows], self.applied[rows] = np.arange(len(rows)), part.applied
            for row, kind in zip(rows, part.ch_types):
                self.ch_types[row] = kind
        main = self._parts[self._count]
        self.sfreq, self.n_times, self.band = main.sfreq, main.n_times, main.band
        self._coded = (np.array(kinds) == "stim") | (np.array(self.ch_types) == "stim")
        others = self._counts != self._count
        (warn if (others & contacts).any() else logger.info)(
            f"{path}: {listing(np.array(self.ch_names)[others])} have another rate, and are "
            f"resampled to the {self.sfreq:g} Hz of most contacts."
        )

    def annotations(self) -> mne.Annotations:
        return self._parts[self._count].annotations()

    def read(self, rows: Array, start: int, stop: int) -> Array:
        out = np.empty((len(rows), stop - start))
        for count, part in self._parts.items():
            ratio = Fraction(int(self._count), count)
            for coded, convert in ((False, _resampled), (True, _held)):
                chosen = (self._counts[rows] == count) & (self._coded[rows] == coded)
                places = self._places[rows[chosen]]
                if len(places) and ratio == 1:
                    out[chosen] = part.read(places, start, stop)
                elif len(places):
                    out[chosen] = convert(part, places, start, stop, ratio)
        return out


def _resampled(part: Signal, rows: Array, start: int, stop: int, ratio: Fraction) -> Array:
    """Resample with margins, so that a stretch equals that part of the whole."""
    up, down = ratio.numerator, ratio.denominator
    margin = -(-_REACH // min(up, down))
    first, last = max(0, start // up - margin), -(-stop // up) + margin
    data = part.read(rows, first * down, min(last * down, part.n_times))
    # Dividing by the filter's own gain keeps an offset from turning into a ripple.
    data = resample_poly(data, up, down, axis=1) / resample_poly(np.ones(data.shape[1]), up, down)
    return data[:, start - first * up : stop - first * up]


def _held(part: Signal, rows: Array, start: int, stop: int, ratio: Fraction) -> Array:
    """Give each sample the largest code within it, so that no trigger is lost or blurred."""
    edges = np.arange(start, stop + 1) * ratio.denominator // ratio.numerator
    data = part.read(rows, int(edges[0]), int(max(edges[-1], edges[-2] + 1)))
    return np.maximum.reduceat(data, edges[:-1] - edges[0], axis=1)


def _read_header(path: Path, allow_truncated: bool) -> tuple[list[str], list[str], list[int]]:
    """Give the names, units and samples in each record of the signals, without the annotations.

    The file must be as long and unbroken as its header says.
    """
    with path.open("rb") as stream:
        head = stream.read(256).decode("latin-1")
        try:
            n_records, n_signals = int(head[236:244]), int(head[252:256])
            body = stream.read(256 * n_signals).decode("latin-1")

            def field(offset: int, width: int) -> list[str]:
                starts = range(offset * n_signals, (offset + width) * n_signals, width)
                return [body[start : start + width].strip(" \0") for start in starts]

            counts = list(map(int, field(216, 8)))
        except ValueError:
            raise truncated(path, "a whole header") from None
    labels, width = field(0, 16), 3 if head[0] == "\xff" else 2
    expected = 256 * (n_signals + 1) + n_records * sum(counts) * width
    if path.stat().st_size < expected and not allow_truncated:
        raise truncated(path, str(expected), partly=True)
    if head[192:197] in ("EDF+D", "BDF+D"):
        _check_unbroken(path, labels, counts, float(head[244:252]), width)
    units = [unit.replace("\x83\xcaV", "µV") for unit in field(96, 8)]  # Shift JIS
    kept = [k for k, label in enumerate(labels) if label[1:] != "DF Annotations"]
    if not kept:
        raise ValueError(f"{path} holds annotations and no signal. Give the recording's own file.")
    names = number_repeats([labels[k] for k in kept])
    return names, [units[k] for k in kept], [counts[k] for k in kept]


def _check_unbroken(
    path: Path, labels: list[str], counts: list[int], step: float, width: int
) -> None:
    """Refuse an EDF+D file that has gaps, which MNE would close up."""
    where = [label[1:] for label in labels].index("DF Annotations")
    header, record = 256 * (len(labels) + 1), sum(counts) * width
    last = (path.stat().st_size - header) // record - 1
    clock = []
    with path.open("rb") as stream:
        for index in (0, last):
            stream.seek(header + index * record + sum(counts[:where]) * width)
            clock.append(float(stream.read(counts[where] * width).split(b"\x14")[0]))
    if abs(clock[1] - clock[0] - last * step) > 1e-3:
        raise ValueError(
            f"{path} is a discontinuous EDF+ recording, whose gaps would shift the pulses. Split "
            "it into continuous files, for example with EDFbrowser."
        )
