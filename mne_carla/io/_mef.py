"""MEF3 signals on their true time axis.

``mne.io.read_raw_mef`` closes up recording gaps and drops the sign of the conversion factor, and
pymef crashes the interpreter on incomplete files. So this checks the files, then reads by pymef.
"""

import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mne_carla._logging import listing, warn
from mne_carla._typing import Array
from mne_carla.io._signal import Signal
from mne_carla.io._text import require_file, visible
from mne_carla.names import natural_key

_HEADER_BYTES = 1024
_METADATA_BYTES = 16384
_JITTER = 0.005  # s; a segment stamped this much early is taken to follow the one before
_INDEX = np.dtype(
    {"names": ["offset", "bytes"], "formats": ["<i8", "<u4"], "offsets": [0, 28], "itemsize": 56}
)


class MefSignal(Signal):
    """The channels of a MEF3 session, in its own units, with NaN in the gaps."""

    def __init__(self, path: Path, password: str | None, kind_of: Callable[[str], str]) -> None:
        _check_files(path)
        self.path, self._password, self._session = path, password or "", None
        channels = self._open().session_md["time_series_channels"]
        for name, channel in channels.items():
            if (
                channel["section_2"]["number_of_samples"][0]
                != self._open().get_channel_toc(name)[1].sum()
            ):
                raise ValueError(
                    f"{path}: the metadata of {name} does not fit its data. If the file is "
                    "encrypted, pass the level 2 password; otherwise download it again."
                )
        rates = {
            name: float(md["section_2"]["sampling_frequency"][0]) for name, md in channels.items()
        }
        contacts = [rates[name] for name in rates if kind_of(name) in ("seeg", "ecog", "dbs")]
        self.sfreq = Counter(contacts or rates.values()).most_common(1)[0][0]
        self.ch_names = sorted(
            (name for name in rates if rates[name] == self.sfreq), key=natural_key
        )
        if others := [name for name in rates if name not in self.ch_names]:
            warn(
                f"{path}: {listing(others)} are not sampled at {self.sfreq:g} Hz and are left out."
            )
        sections = [channels[name]["section_2"] for name in self.ch_names]
        self.units = [bytes(s["units_description"][0]).decode(errors="replace") for s in sections]
        factors = np.array([s["units_conversion_factor"][0] for s in sections], dtype=float)
        self._factors = np.where(np.isfinite(factors) & (factors != 0), factors, 1.0)  # 0: not set
        self.applied, self.ch_types = np.ones(len(self.ch_names)), ["eeg"] * len(self.ch_names)
        low, high = (
            np.median([s[f"{end}_frequency_filter_setting"][0] for s in sections])
            for end in ("low", "high")
        )
        self.band = float(np.fmax(low, 0)), float(np.fmax(high, 0))  # -1: not set

        contents = [self._open().get_channel_toc(name) for name in self.ch_names]
        origin = min(toc[3, 0] for toc in contents)
        self._drifts = False
        self._stretches = [self._find_stretches(toc, origin) for toc in contents]
        self.n_times = max(int(s[-1, 0] + s[-1, 2]) for s in self._stretches)
        self.gaps = self._find_gaps()
        if self._drifts:
            warn(
                f"The segments of {path} are stamped early, by over {_JITTER * 1e3:g} ms in all. "
                "They are placed by their stamps, and the overlapping samples are dropped. Check "
                "that the late epochs start at a pulse."
            )

    def _open(self) -> Any:
        if self._session is None:
            try:
                from pymef.mef_session import MefSession
            except ImportError as error:
                raise ImportError(
                    f"Reading {self.path} needs pymef, which has no wheel for Linux on ARM. Build "
                    "it with a C compiler: pip install pymef."
                ) from error
            try:
                self._session = MefSession(str(self.path), self._password)
            except RuntimeError as error:
                if "password" not in str(error).lower():
                    raise ValueError(
                        f"{self.path} is damaged ({error}). Download it again."
                    ) from None
                raise ValueError(
                    f"{self.path} is encrypted, and the password is "
                    f"{'wrong' if self._password else 'missing'}. Pass it as password."
                ) from None
        return self._session

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_session": None}  # it holds C pointers

    def _find_stretches(self, toc: Array, origin: int) -> Array:
        """List the unbroken stretches as (sample in time, sample in the file, length)."""
        lengths, clock = toc[1], (toc[3] - origin) * 1e-6 * self.sfreq
        jumps = clock[1:] - clock[:-1] - lengths[:-1]
        jitter = max(1.5, _JITTER * self.sfreq + 0.01)
        first, lag = [0], 0.0  # in samples; how far the clock is ahead of the stored samples
        for block in np.flatnonzero(np.abs(jumps) > 0.75):
            lag += jumps[block]
            if jumps[block] < -jitter:
                raise ValueError(
                    f"The clock of {self.path} runs back by {-jumps[block] / self.sfreq:.3f} s at "
                    f"{clock[block + 1] / self.sfreq:.1f} s, so later pulses cannot be placed. "
                    "Export the parts before and after that as separate runs."
                )
            self._drifts |= bool(lag < -jitter)
            if lag > 0.75 or lag < -jitter:
                first, lag = [*first, int(block) + 1], 0.0
        sizes = np.add.reduceat(lengths, first)
        return np.column_stack([np.rint(clock[first]).astype(int), np.cumsum(sizes) - sizes, sizes])

    def _find_gaps(self) -> list[tuple[int, int]]:
        """List the sample ranges in which no channel was recorded."""
        gaps, reached = [], 0
        for start, _, length in np.unique(np.concatenate(self._stretches), axis=0):
            if start > reached:
                gaps.append((reached, int(start)))
            reached = max(reached, int(start + length))
        return gaps

    def read(self, rows: Array, start: int, stop: int) -> Array:
        """Read samples of some channels."""
        out = np.full((len(rows), stop - start), np.nan)
        for signal, row in zip(out, rows):
            for onset, stored, length in self._stretches[row].tolist():
                first, last = max(start, onset), min(stop, onset + length)
                if first < last:
                    span = [first - onset + stored, last - onset + stored]
                    values = self._read_stored(self.ch_names[row], span)
                    np.multiply(
                        values, self._factors[row], out=signal[first - start : last - start]
                    )
        return out

    def _read_stored(self, name: str, span: list[int]) -> Array:
        with warnings.catch_warnings(record=True) as caught:  # pymef only warns of bad checksums
            warnings.simplefilter("always")
            values = self._open().read_ts_channels_sample(name, span)
        if (
            values is None
            or len(values) != span[1] - span[0]
            or (caught and np.isnan(values).any())
        ):
            raise ValueError(
                f"{self.path}: channel {name} is damaged near {span[0] / self.sfreq:.1f} s. "
                "Download the file again."
            )
        return values


def _check_files(path: Path) -> None:
    require_file(path)
    channels = visible(path.glob("*.timd"))
    if not channels:
        raise ValueError(f"{path} holds no channels. Download the whole folder again.")
    for link in visible(path.rglob("*")):
        if link.is_symlink() or link.suffix in (".rdat", ".ridx"):
            require_file(link)
    for channel in channels:
        segments = visible(channel.glob("*.segd"))
        if not segments:
            raise ValueError(f"{channel} holds no data. Download the whole folder again.")
        for segment in segments:
            _check_segment(*(segment / f"{segment.stem}.{end}" for end in ("tmet", "tidx", "tdat")))


def _check_segment(metadata: Path, index: Path, data: Path) -> None:
    def require(file: Path, whole: Any) -> None:
        if not whole:
            raise ValueError(f"{file} is truncated or damaged. Download it again.")

    headers = {}
    for file in (metadata, index, data):
        require_file(file)
        with file.open("rb") as stream:
            headers[file] = header = stream.read(_HEADER_BYTES)
        require(file, len(header) == _HEADER_BYTES and header[8:12] == file.suffix[1:].encode())
    require(metadata, metadata.stat().st_size >= _METADATA_BYTES)
    n_blocks = int.from_bytes(headers[index][32:40], "little", signed=True)
    entries = np.fromfile(index, _INDEX, offset=_HEADER_BYTES)
    require(index, len(entries) >= max(n_blocks, 1))
    require(data, data.stat().st_size >= abs(entries["offset"][-1]) + entries["bytes"][-1])
