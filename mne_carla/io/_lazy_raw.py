"""A Raw that scales, interpolates and filters only the samples that are asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import mne
import numpy as np
import pandas as pd
from scipy import signal

from mne_carla._typing import Array
from mne_carla.algorithms.masks import runs_of
from mne_carla.core.marks import CLIPPED_COLUMN
from mne_carla.core.screening import Flag, Screening, format_in_use, has
from mne_carla.core.sites import INTRACRANIAL, list_sites, note_channels, recorded_layout
from mne_carla.io._options import Options
from mne_carla.io.formats._signal import Signal

_VALUES_PER_CHUNK = 2**21  # filtered at a time, which bounds the memory of the filter's margins
_MAX_TRANSIENT = 1e-7  # what is left of the filter's start-up where a margin ends


@dataclass(frozen=True, eq=False)
class Source:
    """Turns a signal's rows into volts, with artefacts interpolated, then high-passed."""

    signal: Signal
    rows: Array
    scales: Array
    prepare: Array  # marks the channels to interpolate and filter
    # (n, 2): the samples that each interpolation joins
    artefacts: Array = field(default_factory=lambda: np.empty((0, 2), int))
    highpass: float | None = None
    breaks: tuple[int, ...] = ()  # the samples at which a joined recording starts anew

    def __deepcopy__(self, memo: Any) -> "Source":
        return self  # immutable, and copies of a Raw can share an open file

    def read(self, picks: Array, start: int, stop: int) -> Array:
        """Read samples of some channels."""
        if self.highpass is None:
            return self._interpolated(picks, start, stop)
        sos = signal.butter(2, self.highpass, "highpass", fs=self.signal.sfreq, output="sos")
        slowest = np.abs(signal.sos2zpk(sos)[1]).max()
        margin = int(np.ceil(np.log(_MAX_TRANSIENT) / np.log(slowest)))
        first, last = max(0, start - margin), min(self.signal.n_times, stop + margin)
        breaks = [k - first for k in self.breaks if first < k < last]
        out = np.empty((len(picks), stop - start))
        size = max(1, _VALUES_PER_CHUNK // (last - first))
        for group in range(0, len(picks), size):
            chosen = picks[group : group + size]
            data = self._interpolated(chosen, first, last)
            for row in np.flatnonzero(self.prepare[chosen]):
                for part in np.split(data[row], breaks):
                    _filter_stretches(part, sos)
            out[group : group + size] = data[:, start - first : stop - first]
            del data
        return out

    def _interpolated(self, picks: Array, start: int, stop: int) -> Array:
        near = self.artefacts[(self.artefacts[:, 1] > start) & (self.artefacts[:, 0] < stop)]
        first, last = near.min(initial=start), near.max(initial=stop - 1) + 1
        data = self.signal.read(self.rows[picks], int(first), int(last))
        if (self.scales[picks] != 1).any():
            data *= self.scales[picks, None]
        mend = self.prepare[picks]
        for left, right in near - first:
            line = np.linspace(data[mend, left], data[mend, right], right - left + 1, axis=1)
            data[mend, left + 1 : right] = line[:, 1:-1]
        return data[:, start - first : stop - first]


def _filter_stretches(samples: Array, sos: Array) -> None:
    """Filter in place, each stretch between gaps on its own."""
    for start, stop in runs_of(np.isfinite(samples)):
        stretch = samples[start:stop]
        offset = stretch[0]
        stretch[:] = signal.sosfiltfilt(sos, stretch, padlen=min(9, stop - start - 1))
        # Before SciPy 1.18 a constant left rounding noise, which these formats took for a signal.
        if format_in_use() < 6 and not stretch.any():
            stretch[::2] = np.finfo(float).eps * offset


class _NotReopened:
    """Stands for a reader's arguments, with which mne-bids would open and copy the original."""

    def keys(self) -> NoReturn:
        raise ValueError(
            "This Raw is not its file as MNE reads it. Use convert_recording, or call load_data() "
            "and give write_raw_bids allow_preload=True and a format."
        )


class LazyRaw(mne.io.BaseRaw):
    """A Raw over a `Source`, by the protocol that MNE's own readers follow."""

    def __init__(self, source: Source, info: mne.Info, filename: Any, first_samp: int = 0) -> None:
        super().__init__(
            info,
            first_samps=[first_samp],
            last_samps=[first_samp + source.signal.n_times - 1],
            filenames=[filename],
            raw_extras=[{"source": source, "first_samp": first_samp}],
            orig_format="single",
            verbose="error",
        )
        self._init_kwargs = _NotReopened()

    def _read_segment_file(
        self, data: Array, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        source, offset = (self._raw_extras[fi][key] for key in ("source", "first_samp"))
        block = source.read(np.arange(len(source.rows))[idx], start - offset, stop - offset)
        data[:] = block if mult is None else mult @ block

    def as_recorded(self) -> "LazyRaw":
        """Give a copy that reads the signals without interpolation and filter."""
        recorded = self.copy()
        for extras in recorded._raw_extras:  # noqa: SLF001
            source = extras["source"]
            extras["source"] = replace(source, artefacts=source.artefacts[:0], highpass=None)
        return recorded

    def as_stored(self) -> pd.DataFrame:
        """List each channel's ``unit``, ``highpass`` and ``lowpass`` in the file; 0 if unknown."""
        source = self._raw_extras[0]["source"]
        file, count = source.signal, len(source.signal.ch_names)
        highpass, lowpass = np.zeros((2, count)) if file.bands is None else file.bands.T
        table = pd.DataFrame({"unit": file.units, "highpass": highpass, "lowpass": lowpass})
        return table.iloc[source.rows].iloc[self._read_picks[0]]

    def read_stretch(self, rows: Sequence[int] | Array, start: int, stop: int) -> Array:
        """Give what ``get_data`` does without its copy, which takes as long as the reading."""
        if self.preload or self.proj or len(self.filenames) > 1:
            return self.get_data(rows, start, stop)
        extras = self._raw_extras[0]
        offset = self.first_samp - extras["first_samp"]
        return extras["source"].read(self._read_picks[0][rows], start + offset, stop + offset)


def with_recorded_clipping(epochs: mne.Epochs, raw: LazyRaw, options: Options) -> mne.Epochs:
    """Add the clipped and the lost channels to the metadata of Epochs cut from ``raw``, in place.

    This reads the time around each pulse, but only if the options change the signals.
    """
    if options.highpass is not None or options.interpolate is not None:
        clipped, lost = recorded_faults(epochs, raw)
        note_channels(epochs, clipped, CLIPPED_COLUMN)
        note_channels(epochs, lost, "bad_channels")
    return epochs


def recorded_faults(epochs: mne.Epochs, raw: LazyRaw) -> tuple[list[list[str]], list[list[str]]]:
    """List each trial's channels that reached a limit as recorded, and those flat or lost."""
    recorded, times, layout = raw.as_recorded(), epochs.times, recorded_layout(raw.info)
    rows = np.flatnonzero(np.isin(raw.get_channel_types(), INTRACRANIAL))
    if not len(rows):
        return [], []
    info = mne.pick_info(raw.info, rows, verbose=False)
    starts = epochs.events[:, 0] - raw.first_samp + round(times[0] * raw.info["sfreq"])
    screening, flags = Screening(), np.zeros((len(starts), len(rows)), dtype=int)
    for site in list_sites(epochs):
        data = np.empty((len(site.trials), len(rows), len(times)))
        for trial, start in zip(data, starts[site.trials]):
            trial[:] = recorded.read_stretch(rows, start, start + len(times))
        flags[site.trials] = screening.trials(data, times, info, layout, site)
    names = np.array(info.ch_names)
    flat = has(flags, Flag.FLAT) & ~has(flags, Flag.BAD | Flag.STIMULATED)
    lost = has(flags, Flag.DROPOUT) | flat
    clipped = has(flags, Flag.CLIPPED) & ~lost
    return [names[own].tolist() for own in clipped], [names[own].tolist() for own in lost]
