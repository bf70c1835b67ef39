"""EDF and BDF files, whose signals may differ in rate, and whose records may have gaps.

The header's fields on the patient are never read.
"""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np
from mne.utils import logger
from scipy.signal import resample_poly

from mne_carla._logging import listing, warn
from mne_carla._notices import tell, tell_channels
from mne_carla._typing import Array
from mne_carla.core.sites import INTRACRANIAL
from mne_carla.io._text import read_start
from mne_carla.io.formats._frames import CHUNK_BYTES, read_array
from mne_carla.io.formats._signal import (
    FileNote,
    Reading,
    Signal,
    Timeline,
    checked_rate,
    clock_at,
    damaged,
    foreign,
    header_number,
    overlaps,
    truncated,
    until_zero,
    volts_per,
)

_FIXED = 256  # bytes, and as many for each signal
_WIDTHS = {"label": 16, "transducer": 80, "unit": 8}
_WIDTHS |= {f"{scale} {end}": 8 for scale in ("physical", "digital") for end in ("min", "max")}
_WIDTHS |= {"filters": 80, "number of samples": 8}
# The micro sign in UTF-8, Shift JIS, GBK, Latin-1 and the code page of DOS.
_MICRO = re.compile(rb"^(?:\xc2\xb5|\xce\xbc|\x83\xca|\xa6\xcc|\xb5|\xe6)")
_CYRILLIC = {
    unit.encode(page): plain
    for unit, plain in (("мкВ", b"uV"), ("мВ", b"mV"))
    for page in ("utf-8", "cp1251")
}
_CUTOFF = re.compile(r"(?i)\b(HP|TC|LP)F?\s*[:=]?\s*(\d*[.,]?\d+(?:e[+-]?\d\d?)?)\s*([km]?Hz|m?s)?")
_PREFIXES = {"k": 1e3, "m": 1e-3}
_NUMBER = rb"(?:\d{1,12}(?:[.,]\d*)?|\.\d+)"
_TIME = re.compile(rb" *([+-]%s)(?:\x15\+?(%s)?)? *" % (_NUMBER, _NUMBER))
_MARGIN_SAMPLES = 12  # at the lower rate; a little more than SciPy's resampling filter spans
Read = Callable[[int, int], Array]
_STATUS_BITS = 2**17 - 1  # of BioSemi's status; the higher ones tell of its battery and its speed
_MAX_JITTER_S = 0.05  # a stamp that is earlier than this is wrong, and not inexact


@dataclass(frozen=True, eq=False)
class Header:
    """A header of ``size`` bytes, before records of ``duration`` seconds.

    A record has ``counts`` samples of each signal, which start at ``places`` and take ``width``
    bytes each. ``of_notes`` marks the signals that hold annotations. ``start`` runs from the year
    to the second.
    """

    size: int
    width: int
    n_records: int
    duration: float
    has_gaps: bool
    start: tuple[int, ...]
    labels: list[bytes]
    units: list[str]
    gains: Array
    offsets: Array
    bands: Array
    counts: Array
    places: Array
    of_notes: Array

    @property
    def record_size(self) -> int:
        """The bytes of a record."""
        return int(self.counts.sum()) * self.width


def _read_header(path: Path, allow_truncated: bool) -> Header:
    """Read the header, and require that the file is as long as it says."""
    fixed = read_start(path, _FIXED)
    if fixed and until_zero(fixed[:8]) != b"0" and not b"\xffBIOSEMI".startswith(fixed[:8]):
        raise foreign(path, "EDF or BDF")
    if len(fixed) < _FIXED:
        raise truncated(path, "a whole header")

    def number(what: str, field: bytes) -> float:
        return header_number(path, what, until_zero(field).decode("latin-1"))

    if not 0 < (n_signals := int(number("number of signals", fixed[252:]))) < 10**4:
        raise damaged(path, "it has no signals")
    size = _FIXED * (n_signals + 1)
    if len(content := read_start(path, size)) < size:
        raise truncated(path, "a whole header")
    fields, place = {}, _FIXED
    for name, width in _WIDTHS.items():
        starts = range(place, place := place + width * n_signals, width)
        fields[name] = [until_zero(content[start : start + width]) for start in starts]
    of_notes = np.array([label[1:] == b"DF Annotations" for label in fields["label"]])
    if of_notes.all():
        raise ValueError(f"{path} holds annotations and no signal. Give the recording's own file.")

    def numbers(name: str, unread: Array) -> Array:
        return np.array([0 if no else number(name, x) for x, no in zip(fields[name], unread)])

    counts = numbers("number of samples", np.zeros(n_signals)).astype(int)
    duration = number("duration of a record", fixed[244:252])
    if (
        counts[~of_notes].min() < 1
        or not 0 <= counts.min() <= counts.max() < 10**8
        or duration <= 0
    ):
        raise damaged(path, "its records have no samples or no duration")
    low, high = numbers("physical min", of_notes), numbers("physical max", of_notes)
    count_low, count_high = numbers("digital min", of_notes), numbers("digital max", of_notes)
    physical, digital = high - low, count_high - count_low
    empty = (np.abs(physical) < 1e-30) | (np.abs(digital) < 1e-30)
    unscaled = [fields["label"][k].decode("latin-1") for k in np.flatnonzero(empty & ~of_notes)]
    tell_channels("range_empty", unscaled, file=path)
    gains = np.where(empty, 1.0, physical) / np.where(empty, 1.0, digital)
    width, stated = 3 if fixed[0] == 0xFF else 2, int(number("number of records", fixed[236:244]))
    units = [_CYRILLIC.get(unit) or _MICRO.sub(b"u", unit) for unit in fields["unit"]]
    return Header(
        size=size,
        width=width,
        n_records=_count_records(path, size, int(counts.sum()) * width, stated, allow_truncated),
        duration=duration,
        has_gaps=fixed[193:197] == b"DF+D",
        start=_start(fixed[168:184]),
        labels=fields["label"],
        units=[unit.decode("latin-1") for unit in units],
        gains=gains,
        offsets=low - count_low * gains,
        bands=np.array([_band(text.decode("latin-1")) for text in fields["filters"]]),
        counts=counts,
        places=np.cumsum(counts) - counts,
        of_notes=of_notes,
    )


def _count_records(path: Path, place: int, size: int, stated: int, allow_truncated: bool) -> int:
    """Count the whole records. A recorder that was not stopped leaves their number at -1."""
    count = (path.stat().st_size - place) // size
    if count < 1 or (count < stated and not allow_truncated):
        raise truncated(path, str(place + max(stated, 1) * size), partly=count > 0)
    if count != stated:
        tell("records_miscounted", file=path, count=count, stated=stated)
    return count


def _start(field: bytes) -> tuple[int, ...]:
    if not (found := re.fullmatch(rb"(..)\D(..)\D(..)(\d\d)\D(\d\d)\D(\d\d)", field)):
        return ()
    day, month, year, *time = (int(part) if part.isdigit() else 0 for part in found.groups())
    return year + (2000 if year < 85 else 1900), month, day, *time


def _band(text: str) -> list[float]:
    """Read the high-pass and the low-pass in Hz. A high-pass may be given as a time constant."""
    band = [0.0, 0.0]
    for name, number, unit in _CUTOFF.findall(text.lower()):
        value = float(number.replace(",", ".")) * _PREFIXES.get(unit[:1], 1)
        if value and (unit.endswith("s") or (name == "tc" and not unit)):
            value = float(f"{1 / (2 * np.pi * value):.3g}")
        band[name == "lp"] = value
    return sorted(band) if all(band) else band  # some exporters swap them


@dataclass(frozen=True)
class Entry:
    """A note with its times on the file's clock. One without text is the stamp of a record."""

    onset: float
    duration: float
    text: bytes


def _parse_entries(content: bytes) -> list[Entry]:
    """Read what a signal of annotations holds in one record. A list without a time is skipped."""
    entries = []
    for listed in filter(None, content.rstrip(b"\0").split(b"\0")):
        first, *fields = listed.removesuffix(b"\x14").split(b"\x14")
        if not (time := _TIME.fullmatch(first)):
            continue
        # Nihon Kohden's exporter leaves out the zeros between a record's stamp and its notes.
        run_on, fields = fields[:1] == [b""], fields or [b""]
        for k, field in enumerate(fields):
            later = _TIME.fullmatch(field) if run_on and any(fields[k + 1 : k + 2]) else None
            if later:
                time = later
            elif field or not k:
                onset, duration = (float((x or b"0").replace(b",", b".")) for x in time.groups())
                entries.append(Entry(onset, duration, field.strip()))
    return entries


def _resample(read: Read, length: int, start: int, stop: int, ratio: Fraction) -> Array:
    """Resample with margins, so that a stretch equals that part of the whole.

    ``read`` gives stored samples from a start to a stop, of which there are ``length``. ``ratio``
    is the wanted rate over the stored one, and ``start`` and ``stop`` are at the wanted rate.
    """
    up, down = ratio.numerator, ratio.denominator
    margin = -(-_MARGIN_SAMPLES // min(up, down))
    first, last = max(0, start // up - margin), -(-stop // up) + margin
    data = read(first * down, min(last * down, length))
    # Dividing by the filter's own gain keeps an offset from turning into a ripple.
    data = resample_poly(data, up, down, axis=1) / resample_poly(np.ones(data.shape[1]), up, down)
    return data[:, start - first * up : stop - first * up]


def _resample_codes(read: Read, length: int, start: int, stop: int, ratio: Fraction) -> Array:
    """Give each sample the largest code within it, so that no trigger is lost or blurred."""
    edges = np.arange(start, stop + 1) * ratio.denominator // ratio.numerator
    data = read(int(edges[0]), min(int(max(edges[-1], edges[-2] + 1)), length))
    return np.maximum.reduceat(data, edges[:-1] - edges[0], axis=1)


class EdfSignal(Signal):
    """The signals at the rate of most contacts, at their times, with NaN in the gaps."""

    longest_gap = 60.0

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path, header = path, _read_header(path, reading.allow_truncated)
        self._header, kept = header, np.flatnonzero(~header.of_notes)
        stamps, entries = self._read_entries()
        fields = [*(header.labels[k] for k in kept), *(entry.text for entry in entries)]
        texts = reading.decode(fields, path)
        self.ch_names, self.units = texts[: len(kept)], [header.units[k] for k in kept]
        coded = [name.lower() in ("status", "trigger") for name in self.ch_names]
        self.ch_types = ["stim" if is_coded else "eeg" for is_coded in coded]
        self._counts, self._places = header.counts[kept], header.places[kept]
        self._gains, self._offsets = header.gains[kept], header.offsets[kept]
        self._status = np.array(coded) & (header.width == 3)
        self._gains[self._status], self._offsets[self._status] = 1.0, 0.0
        plain = [volts_per(unit) in (None, 1e-6) for unit in self.units]
        self._is_integer = np.array(coded) & plain
        self.bands = header.bands[kept]

        kinds = np.array([reading.kind_of(name) for name in self.ch_names])
        self._coded = np.array(coded) | (kinds == "stim")
        self._choose_rate(np.isin(kinds, INTRACRANIAL))
        timeline = self._place(stamps)
        self.n_times, self.gaps = timeline.n_times, timeline.gaps
        stops = np.array([start for start, _ in self.gaps] + [self.n_times])
        self._starts = np.array([0] + [stop for _, stop in self.gaps])
        self._lengths = stops - self._starts
        self.clock = clock_at(0, *header.start, fraction=timeline.stamps[0])
        self.notes = self._as_notes(entries, texts[len(kept) :], timeline)

    def _choose_rate(self, contacts: Array) -> None:
        votes = Counter((self._counts[contacts] if contacts.any() else self._counts).tolist())
        self._count = max(votes, key=lambda count: (votes[count], count))
        self.sfreq = checked_rate(self.path, self._count / self._header.duration)
        if (others := self._counts != self._count).any():
            say = warn if (others & contacts).any() else logger.info
            say(
                f"{self.path}: {listing(np.array(self.ch_names)[others])} have another rate, and "
                f"are resampled to the {self.sfreq:g} Hz of most contacts."
            )

    def _read_entries(self) -> tuple[Array, list[Entry]]:
        """Give each record's stamp, NaN if it has none, and all notes."""
        header = self._header
        stamps, notes = np.full(header.n_records, np.nan), []
        with self.path.open("rb", buffering=0) as stream:
            for number, signal in enumerate(np.flatnonzero(header.of_notes)):
                first = header.size + int(header.places[signal]) * header.width
                for record in range(header.n_records):
                    stream.seek(first + record * header.record_size)
                    entries = _parse_entries(stream.read(int(header.counts[signal]) * header.width))
                    if entries and not number and not entries[0].text:
                        stamps[record] = entries[0].onset
                    notes += [entry for entry in entries if entry.text]
        return stamps, notes

    def _place(self, stamps: Array) -> Timeline:
        """Place the records by their stamps, if the file has gaps or shows some all the same."""
        header, lengths = self._header, np.full(len(stamps), self._count)
        jumps = np.diff(stamps) - header.duration
        # Stamps that come early show how inexact they are. Some are rounded to hundredths.
        early = max(-jumps.min(initial=0), 0.0)
        rounded = not np.isclose(round(header.duration, 2), header.duration, rtol=0, atol=1e-9)
        tolerance = max(1.5 / self.sfreq, 0.011 if rounded else 0.002, 1.01 * early)
        plausible = not np.isnan(stamps).any() and early < min(_MAX_JITTER_S, header.duration / 2)
        late = jumps > tolerance
        if header.has_gaps and not plausible:
            raise damaged(self.path, "it has gaps, but its records' times are missing or run back")
        if not header.has_gaps and (not plausible or (len(late) and late.all())):
            stamps = np.nan_to_num(stamps[0]) + header.duration * np.arange(len(stamps))
        elif not header.has_gaps and late.any():
            tell("gaps_unmarked", file=self.path)
        return Timeline.of(self.path, stamps, lengths, self.sfreq, tolerance)

    def _as_notes(self, entries: list[Entry], texts: list[str], times: Timeline) -> list[FileNote]:
        """Time the notes. MNE writes one that holds for some channels once for each, after @@."""
        notes, by_channel = [], dict[FileNote, list[str]]()
        for entry, text in zip(entries, texts):
            note = FileNote(round(times.locate(entry.onset), 9), entry.duration, text)
            if (tagged := re.fullmatch("(.*)@@(.*)", text)) and tagged[2] in self.ch_names:
                by_channel.setdefault(note._replace(text=tagged[1]), []).append(tagged[2])
            else:
                notes.append(note)
        return notes + [note._replace(ch_names=tuple(own)) for note, own in by_channel.items()]

    def read(self, rows: Array, start: int, stop: int) -> Array:
        """Read samples of some channels."""
        stretches = overlaps(self._starts, self._lengths, start, stop)
        out = np.empty((len(rows), stop - start))
        if sum(target.stop - target.start for *_, target in stretches) < stop - start:
            out[:] = np.nan
        groups: dict[tuple[int, bool], list[int]] = {}
        for k, (count, coded) in enumerate(zip(self._counts[rows].tolist(), self._coded[rows])):
            groups.setdefault((count, coded and count != self._count), []).append(k)
        for stretch, skip, target in stretches:
            record = int(self._lengths[:stretch].sum()) // self._count
            end = skip + target.stop - target.start
            for (count, coded), chosen in groups.items():
                read = partial(self._read_stored, rows[chosen], record * count)
                if count == self._count and len(groups) == 1:
                    read(skip, end, out[:, target])
                elif count == self._count:
                    out[chosen, target] = read(skip, end)
                else:
                    ratio = Fraction(self._count, count)
                    length = int(self._lengths[stretch] / ratio)
                    convert = _resample_codes if coded else _resample
                    out[chosen, target] = convert(read, length, skip, end, ratio)
        return out

    def _read_stored(
        self, rows: Array, origin: int, start: int, stop: int, out: Array | None = None
    ) -> Array:
        """Read signals of one rate, whose stored samples are counted from ``origin``."""
        header, count = self._header, int(self._counts[rows[0]])
        start, stop = origin + int(start), origin + int(stop)
        out = np.empty((len(rows), stop - start)) if out is None else out
        step, end = max(CHUNK_BYTES // header.record_size, 1), -(-stop // count)
        for first in range(start // count, end, step):
            records = self._records(first, min(step, end - first))
            a, b = max(start, first * count), min(stop, (first + len(records)) * count)
            for values, row in zip(out[:, a - start : b - start], rows):
                own = records[:, self._places[row] :][:, :count].reshape(-1)
                own = own[a - first * count : b - first * count]
                np.multiply(
                    own & _STATUS_BITS if self._status[row] else own, self._gains[row], values
                )
                values += self._offsets[row]
        out[self._is_integer[rows]] = np.rint(out[self._is_integer[rows]])
        return out

    def _records(self, first: int, count: int) -> Array:
        header = self._header
        place = header.size + first * header.record_size
        content = read_array(self.path, np.uint8, count * header.record_size, place)
        if header.width == 2:
            return content.view("<i2").reshape(count, -1)
        wide = np.zeros((len(content) // 3, 4), np.uint8)
        wide[:, 1:] = content.reshape(-1, 3)
        return wide.view("<i4").reshape(count, -1) >> 8
