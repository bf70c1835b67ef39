"""MEF3 signals on their true time axis.

``mne.io.read_raw_mef`` closes up recording gaps and drops the sign of the conversion factor. mef3io
does neither, and is faster. But it puts each block where its stamp says, so a stamp that is a
little off costs samples or leaves a hole. Around such a stamp, pymef reads samples by their number.
"""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import mef3io
import numpy as np

from mne_carla._logging import listing, warn
from mne_carla._typing import Array
from mne_carla.algorithms._threads import allowed_threads
from mne_carla.io._mef_clock import JITTER, find_gaps, place_blocks
from mne_carla.io._mef_files import check_session
from mne_carla.io._signal import Signal
from mne_carla.names import natural_key


class MefSignal(Signal):
    """The channels of a MEF3 session, in its own units, with NaN in the gaps."""

    def __init__(self, path: Path, password: str | None, kind_of: Callable[[str], str]) -> None:
        layouts = check_session(path)
        self.path, self._password = path, password or ""
        with self._explained():
            channels = {name: self._reader.info(name) for name in layouts}
        rates = {name: float(about["sampling_frequency"]) for name, about in channels.items()}
        contacts = [rates[name] for name in rates if kind_of(name) in ("seeg", "ecog", "dbs")]
        self.sfreq = Counter(contacts or rates.values()).most_common(1)[0][0]
        self.ch_names = sorted(
            (name for name in rates if rates[name] == self.sfreq), key=natural_key
        )
        if others := [name for name in rates if name not in self.ch_names]:
            warn(
                f"{path}: {listing(others)} are not sampled at {self.sfreq:g} Hz and are left out."
            )
        kept = [channels[name] for name in self.ch_names]
        self.units = [about["units_description"] for about in kept]
        self.applied, self.ch_types = np.ones(len(kept)), ["eeg"] * len(kept)
        low, high = (np.median([a[f"{e}_frequency_filter"] for a in kept]) for e in ("low", "high"))
        self.band = float(np.fmax(low, 0)), float(np.fmax(high, 0))  # -1: not set
        factors = [about["units_conversion_factor"] for about in kept]
        self._unset = 0 in factors or None in factors  # None: its segments differ
        self._invalid = ~np.isfinite([factor or 0.0 for factor in factors])

        # A channel's index is small, but there are as many as 256 that are the same.
        samples = {(layouts[n], channels[n]["start_time"]): n for n in self.ch_names}
        self._kinds = np.array(
            [list(samples).index((layouts[n], channels[n]["start_time"])) for n in self.ch_names]
        )
        with self._explained():
            blocks = [
                np.array([(b["start_uutc"], b["number_of_samples"]) for b in self._reader.toc(n)]).T
                for n in samples.values()
            ]
        self._origin = int(min(stamps[0] for stamps, _ in blocks))
        self._placements = [
            place_blocks((stamps - self._origin) * 1e-6 * self.sfreq, lengths, self.sfreq, path)
            for stamps, lengths in blocks
        ]
        self.n_times = max(int(placement.stops[-1]) for placement in self._placements)
        self.gaps = find_gaps(self._placements)
        even = all(p.lag_between(0, self.n_times) is not None for p in self._placements)
        self.reads_in_background = even and not self._unset and not self._invalid.any()
        if any(placement.drifts for placement in self._placements):
            warn(
                f"The segments of {path} are stamped early, by over {JITTER * 1e3:g} ms in all. "
                "They are placed by their stamps, and the overlapping samples are dropped. Check "
                "that the late epochs start at a pulse."
            )

    @cached_property
    def _reader(self) -> Any:
        return mef3io.Reader(str(self.path), self._password, warn_declarations=False)

    @cached_property
    def _session(self) -> Any:
        try:
            from pymef.mef_session import MefSession
        except ImportError as error:
            raise ImportError(
                f"{self.path} has uneven time stamps. Reading it needs pymef, which has no wheel "
                "for Linux on ARM. Build it with a C compiler: pip install pymef."
            ) from error
        try:
            session = MefSession(str(self.path), self._password)
        except RuntimeError as error:
            raise ValueError(f"{self.path} is damaged ({error}). Download it again.") from None
        for name in self.ch_names:  # pymef would crash on these
            section = session.session_md["time_series_channels"][name]["section_2"]
            if section["number_of_samples"][0] != session.get_channel_toc(name)[1].sum():
                raise ValueError(
                    f"{self.path}: the metadata of {name} does not fit its data. If the file is "
                    "encrypted, pass the level 2 password; otherwise download it again."
                )
        return session

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_reader", "_session")}

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except mef3io.PasswordError:
            raise ValueError(
                f"{self.path} is encrypted, and the password is "
                f"{'wrong' if self._password else 'missing'}. Pass it as password."
            ) from None
        except (mef3io.MefError, IndexError) as error:
            raise ValueError(f"{self.path} is damaged ({error}). Download it again.") from None

    def read(self, rows: Array, start: int, stop: int) -> Array:
        """Read samples of some channels."""
        kinds = self._kinds[rows]
        if len(rows) and (kinds == kinds[0]).all():
            return self._read_alike(np.asarray(rows), start, stop)
        out = np.empty((len(rows), stop - start))
        for kind in np.unique(kinds):
            out[kinds == kind] = self._read_alike(np.asarray(rows)[kinds == kind], start, stop)
        return out

    def _read_alike(self, rows: Array, start: int, stop: int) -> Array:
        """Read channels whose blocks lie alike."""
        placement, names = self._placements[self._kinds[rows[0]]], [self.ch_names[k] for k in rows]
        lag = placement.lag_between(start, stop)
        if lag is not None and start < stop and not self._invalid[rows].any():
            return self._read_by_time(names, start + lag, stop - start)
        out = np.full((len(rows), stop - start), np.nan)
        for onset, stored, length in placement.stretches.tolist():
            first, last = max(start, onset), min(stop, onset + length)
            for signal, name in zip(out, names) if first < last else ():
                span = [first - onset + stored, last - onset + stored]
                signal[first - start : last - start] = self._read_by_number(name, span)
        return out

    def _read_by_time(self, names: list[str], start: float, length: int) -> Array:
        first = self._origin + round(start * 1e6 / self.sfreq)
        span = first, first + round(length * 1e6 / self.sfreq)
        self._reader.n_threads = allowed_threads()
        try:
            if not self._unset:
                return self._reader.read(names, *span)
            with warnings.catch_warnings():  # a factor that is not set counts as 1
                warnings.simplefilter("ignore", mef3io.UnscaledSamplesWarning)
                return self._reader.read(names, *span)
        except mef3io.MefError:
            for name in names if len(names) > 1 else ():  # to name the channel
                self._read_by_time([name], start, length)
            raise self._damaged(listing(names), start) from None

    def _read_by_number(self, name: str, span: list[int]) -> Array:
        session = self._session
        with warnings.catch_warnings(record=True) as caught:  # pymef only warns of bad checksums
            warnings.simplefilter("always")
            values = session.read_ts_channels_sample(name, span)
        if (
            values is None
            or len(values) != span[1] - span[0]
            or (caught and np.isnan(values).any())
        ):
            raise self._damaged(name, span[0])
        segments = self._reader.segments(name)
        ends = np.cumsum([segment["number_of_samples"] for segment in segments]).clip(
            span[0], span[1]
        )
        factors = np.array([segment["units_conversion_factor"] for segment in segments])
        factors = np.where(np.isfinite(factors) & (factors != 0), factors, 1.0)
        return values * np.repeat(factors, np.diff(ends, prepend=span[0]))

    def _damaged(self, name: str, sample: float) -> ValueError:
        return ValueError(
            f"{self.path}: channel {name} is damaged near {sample / self.sfreq:.1f} s. "
            "Download the file again."
        )
