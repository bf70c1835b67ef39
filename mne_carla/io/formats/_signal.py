"""What every signal file looks like to the readers: its samples, its clock and its texts."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, TypeVar

import mne
import numpy as np
from mne.utils import logger

from mne_carla._notices import tell
from mne_carla._parameters import advice, spelled
from mne_carla._typing import Array

# What is common in each language, in the order of preference. A run of other letters counts against
# the code page, so that Cyrillic does not pass for rare Chinese characters or accents.
_COMMON = {
    "cp1252": r"[µ°±´×\xa0–—‘’“”…€]|(?<![À-ÿ])[ÄÅÆÈÉÖØÜàäåèéöü](?![À-ÿ])"
    r"|(?<=[A-Za-z])[À-ÿœ]{1,2}(?![À-ÿ])|(?<![À-ÿ])[À-ÿœŒ]{1,2}(?=[A-Za-z])",
    "cp1251": r"(?<![A-Za-z])[А-яЁё]+(?![A-Za-z])|[µ°±\xa0–—‘’“”…№]",
    "gbk": r"[\u3000-\u303f\u4e00-\u9fff\uff01-\uff5eμ°±×′’]",
    "cp932": r"[\u3000-\u30ff\u4e00-\u9fff\uff01-\uff5eμ°±×′’]",
}
# Some Chinese and Japanese characters are valid UTF-8 too, for letters of two bytes.
_UTF8_BY_CHANCE = re.compile(r"[\0-\x7f]*(?![µμ°])[\x80-\u07ff][\0-\u07ff]*")
T = TypeVar("T")
_VOLTS = {"": 1.0, "m": 1e-3, "milli": 1e-3, "n": 1e-9, "nano": 1e-9}
_VOLTS |= dict.fromkeys(("u", "µ", "μ", "mu", "micro"), 1e-6)
_RATE_RANGE_HZ = (1e-3, 1e6)
_NOTE_MARGIN_S = 10.0  # before or after the samples, from where a note is moved to their end
_MAX_NOTE_TIME_S = 1e9
GAP = "BAD_ACQ_SKIP"
BREAKS = (GAP, "BAD boundary", "EDGE boundary")
DAY = 86400.0  # s
UNIX_EPOCH = (datetime(1970, 1, 1) - datetime.min).total_seconds()
_MAX_PAUSES_S = 100 * DAY


class Decoder:
    """Decodes text as UTF-8, or else in the code page ``encoding``.

    Without one, it takes the page that suits the first such texts. It keeps to that, so that a
    contact is spelled alike in the labels and in the notes.
    """

    def __init__(self, encoding: str | None = None) -> None:
        self._page = encoding

    def __call__(self, texts: Iterable[bytes], path: Path) -> list[str]:
        """Decode some texts of a file."""
        texts = list(texts)
        decoded = [_as_utf8(text) for text in texts]
        legacy = [text for text, done in zip(texts, decoded) if done is None]
        page = self._page or max(_COMMON, key=lambda page: _common_share(legacy[:1000], page))
        if self._page is None and any(not text.replace(b"\xb5", b"").isascii() for text in legacy):
            self._page = page  # a micro sign alone does not show the language
            logger.info(
                f"The text of {path.name} is read as {page}. If its letters are wrong, name the "
                f"code page with {spelled('encoding')}."
            )
        wide = len("前".encode(page, "ignore")) == 2
        return [
            text.decode(page, "replace")
            if done is None or (wide and _UTF8_BY_CHANCE.fullmatch(done))
            else done
            for text, done in zip(texts, decoded)
        ]


def _as_utf8(text: bytes) -> str | None:
    try:
        return text.decode()
    except UnicodeDecodeError as error:
        # A field of fixed width may end within a character.
        start = text[: error.start]
        cut = error.reason == "unexpected end of data" and not start.isascii()
        return start.decode() if cut else None


def _common_share(texts: list[bytes], page: str) -> float:
    """Give the share of the characters beyond ASCII that are common in a code page's language."""
    text = b"\n".join(texts).decode(page, "replace")
    common = "".join(re.findall(_COMMON[page], text))
    if page == "gbk":  # Japanese decodes in it too, but not to everyday Chinese
        common = common.encode("gb2312", "ignore").decode("gb2312")
    return len(common) / max(sum(not letter.isascii() for letter in text), 1)


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read a signal file. ``kind_of`` gives a channel's type by its label."""

    kind_of: Callable[[str], str]
    allow_truncated: bool = False
    decode: Decoder = field(default_factory=Decoder)
    password: str | None = field(default=None, repr=False)


class FileNote(NamedTuple):
    """A note of a signal file, in seconds from the first sample."""

    onset: float
    duration: float
    text: str
    ch_names: tuple[str, ...] = ()


class Signal:
    """The channels of a signal file, read on request.

    ``units`` are the file's own. If the format has one fixed unit, ``states_units`` is False.
    ``bands`` has each channel's high-pass and low-pass in Hz, 0 if not stated.

    Time that was not recorded is either one of the ``gaps``, a range of samples that read as NaN,
    or is cut out at one of the samples ``joins``. A gap of more than ``longest_gap`` seconds may be
    cut out too. ``clock`` has the time of the first sample, and of those after joins, as far as
    known. It holds pairs of a sample and its seconds since a midnight long ago.
    """

    ch_names: list[str]
    ch_types: list[str]
    sfreq: float
    n_times: int
    units: list[str]
    states_units = True
    bads: Sequence[str] = ()
    references: Sequence[str] = ()  # of each channel, if the format has a field for it
    bands: Array | None = None
    gaps: Sequence[tuple[int, int]] = ()
    joins: Sequence[int] = ()
    longest_gap = np.inf
    clock: Sequence[tuple[int, float]] = ()
    notes: Sequence[FileNote] = ()

    def read(self, rows: Array, start: int, stop: int) -> Array:
        """Read samples of some channels."""
        raise NotImplementedError

    def applied(self, row: int) -> float:
        """Give what `read` multiplies a channel's values by, which are in its unit."""
        return 1.0

    def annotations(self) -> mne.Annotations:
        """List the notes, the gaps and the joins, in seconds from the first sample."""
        marks = [FileNote(a / self.sfreq, (b - a) / self.sfreq, GAP) for a, b in self.gaps]
        marks += [
            FileNote(sample / self.sfreq, 0.0, text)  # as MNE marks the join of two recordings
            for sample in self.joins
            for text in BREAKS[1:]
            if 0 < sample < self.n_times
        ]
        last = (self.n_times - 1) / self.sfreq
        for note in self.notes:
            # MNE cannot even drop a note whose time is absurd.
            if not (note.text and abs(note.onset) + abs(note.duration) < _MAX_NOTE_TIME_S):
                continue
            near = -_NOTE_MARGIN_S < note.onset < last + _NOTE_MARGIN_S and not note.duration
            marks.append(note._replace(onset=min(max(note.onset, 0), last)) if near else note)
        onsets, durations, texts, names = zip(*marks) if marks else ((),) * 4
        return mne.Annotations(onsets, durations, texts, ch_names=names)


def volts_per(unit: str) -> float | None:
    """Convert a unit of voltage; None if it is not one."""
    match = re.fullmatch(r"(\w*?) ?v(?:olts?)?", unit.strip().lower())
    return _VOLTS.get(match[1]) if match else None


def truncated(path: Path, expected: str, *, partly: bool = False) -> ValueError:
    """Make the error for a file that is shorter than it says, and can ``partly`` be read."""
    leave = advice("allow_truncated=True to read_clinical_raw, or ", "") + "--allow-truncated"
    remedy = f" To read what there is of a clinical export, pass {leave}." if partly else ""
    return ValueError(
        f"{path} is truncated: it has {path.stat().st_size} bytes, not {expected}. Download or "
        f"export it again.{remedy}"
    )


def damaged(path: Path, problem: str) -> ValueError:
    """Make the error for a file that contradicts its format."""
    return ValueError(f"{path} is damaged: {problem}. Download or export it again.")


def foreign(path: Path, kind: str) -> ValueError:
    """Make the error for a file that is not of the kind that its name suggests."""
    return ValueError(
        f"{path} is no {kind} file, though it is named like one. Check its extension, or export "
        "the recording as EDF+, with its notes."
    )


def optional_notes(read: Callable[[], list[T]]) -> list[T]:
    """Read a file of notes. The samples can be used without it, so its faults only warn."""
    try:
        return read()
    except (ValueError, FileNotFoundError) as error:
        tell("notes_unreadable", detail=str(error))
        return []


def trigger_notes(changes: list[tuple[float, int]]) -> list[tuple[float, str]]:
    """Make a note of each time and value of a digital port, but of its returns to rest.

    It rests at zero, unless its unused lines are high or its pulses pull a line low. Then every
    pulse ends in the one value that the port holds most of the time. If it rests at zero, a note
    has only the lines that rose, since another device may hold one high meanwhile.
    """
    times, codes = np.reshape(changes, (-1, 2)).T
    codes, rest = codes.astype(int), 0
    if len(codes) > 1:
        is_last, shared = codes == codes[-1], codes & codes[-1]
        is_nested = (shared == codes).all() or (shared == codes[-1]).all()
        is_held = 2 * np.diff(times)[is_last[:-1]].sum() > np.ptp(times)
        if is_nested and is_held and (is_last[1:] != is_last[:-1]).all():
            rest = codes[-1]
    # Strobed codes, which may repeat and need no zero between them, are no states of lines.
    if not rest and not codes.all() and np.diff(codes).all():
        codes = codes & ~np.r_[0, codes[:-1]]
    return [(time, f"Trigger {code}") for (time, _), code in zip(changes, codes) if code != rest]


def until_zero(field: bytes) -> bytes:
    """Cut a field at its first zero, after which recorders leave old bytes, and trim it."""
    return field.partition(b"\0")[0].strip()


def header_number(path: Path, what: str, text: str | None) -> float:
    """Read a header's number, whose decimal mark may be a comma."""
    try:
        number = float((text or "").replace(",", "."))
    except ValueError:
        number = np.nan
    if not abs(number) < 1e15:
        raise damaged(path, f"its {what} is {text[:40]!r}" if text else f"it lacks its {what}")
    return number


def checked_rate(path: Path, sfreq: float) -> float:
    """Require a sampling rate that an amplifier can have."""
    if not _RATE_RANGE_HZ[0] <= sfreq <= _RATE_RANGE_HZ[1]:
        raise damaged(path, f"its sampling rate is {sfreq:g} Hz")
    return float(sfreq)


def clock_at(sample: int, *parts: int, fraction: float = 0.0) -> list[tuple[int, float]]:
    """Give an entry of `Signal.clock` from year to second. A wiped date leaves the time of day."""
    for date in (parts[:3], (1, 1, 1)):
        try:
            since = datetime(*date, *parts[3:]) - datetime.min  # type: ignore[arg-type]
            return [(sample, since.total_seconds() + fraction)]
        except (ValueError, TypeError, OverflowError):
            continue
    return []


@dataclass(frozen=True, eq=False)
class Timeline:
    """Records by their ``stamps`` in seconds, and by their ``starts`` and ``lengths`` in samples.

    ``joins`` are the samples at which the clock ran back, so that the time between is not known.
    """

    stamps: Array
    starts: Array
    lengths: Array
    sfreq: float
    joins: list[int]

    @classmethod
    def of(
        cls, path: Path, stamps: Array, lengths: Array, sfreq: float, tolerance: float
    ) -> "Timeline":
        """Let each record follow the one before, unless its stamp is ``tolerance`` s later.

        Only neighbours are compared, so a clock that drifts makes no gaps.
        """
        jumps = np.diff(stamps) - lengths[:-1] / sfreq
        pauses = np.where(jumps > tolerance, jumps, 0.0)
        if not pauses.sum() < _MAX_PAUSES_S:
            raise damaged(path, f"its time stamps span {pauses.sum() / DAY:.0f} days")
        starts = np.append(0, np.cumsum(lengths[:-1] + np.rint(pauses * sfreq).astype(int)))
        return cls(stamps, starts, lengths, sfreq, starts[1:][jumps < -tolerance].tolist())

    @property
    def n_times(self) -> int:
        """The samples up to the end of the last record."""
        return int(self.starts[-1] + self.lengths[-1])

    @property
    def gaps(self) -> list[tuple[int, int]]:
        """The ranges of samples between records."""
        stops, starts = (self.starts + self.lengths)[:-1], self.starts[1:]
        return list(zip(stops[starts > stops].tolist(), starts[starts > stops].tolist()))

    @cached_property
    def _rising(self) -> Array:
        """The stamps, of which the later one counts where the clock showed a time twice."""
        return np.minimum.accumulate(self.stamps[::-1])[::-1]

    def locate(self, stamp: float) -> float:
        """Turn a time on the stamps' clock into seconds from the first sample."""
        record = max(int(np.searchsorted(self._rising, stamp, "right")) - 1, 0)
        return float(self.starts[record] / self.sfreq + stamp - self.stamps[record])

    def as_notes(self, path: Path, events: list[tuple[float, str]]) -> list[FileNote]:
        """Place texts by their stamps."""
        if self.joins and events:
            tell("clock_reset", file=path, onset=self.joins[0] / self.sfreq)
        return [FileNote(self.locate(stamp), 0.0, text) for stamp, text in events]


def overlaps(starts: Array, lengths: Array, start: int, stop: int) -> list[tuple[int, int, slice]]:
    """Find the blocks, which are in order, that hold any of these samples.

    Give each one's number, how many of its samples to skip, and where the others go.
    """
    first, last = np.searchsorted(starts, [start, stop - 1], "right")
    found = []
    for block in range(max(first - 1, 0), last):
        begin = int(starts[block])
        a, b = max(start, begin), min(stop, begin + int(lengths[block]))
        if a < b:
            found.append((block, a - begin, slice(a - start, b - start)))
    return found
