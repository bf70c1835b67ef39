"""Contacts that are broken: disconnected, very noisy, or full of mains."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy import signal

from mne_carla._checks import check_number, time_slice
from mne_carla._docs import fill_doc
from mne_carla._logging import quiet, warn
from mne_carla._typing import Array
from mne_carla.algorithms.cleaning.artefact import second_difference
from mne_carla.algorithms.masks import evenly
from mne_carla.core.marks import find_marks
from mne_carla.core.screening import Flag, has, require_real, site_flags, value_flags
from mne_carla.core.site_data import SiteData, check_line_freq, iter_sites
from mne_carla.core.sites import as_trials, pick_names, recorded_layout

COLUMNS = {"channel": str, "reason": str, "value": float, "share": float}
_REST_WINDOW_S = (-0.55, -0.05)  # around a pulse
_SEGMENT_S = 0.5
_MIN_REST_S = 0.15  # before the pulse, under which the epoch's end is taken instead
_N_SEGMENTS = 10  # of a site, or of a stretch of a Raw
_N_STRETCHES = 20
_MIN_CHANNELS = 4  # that show what is usual
_MIN_SEGMENTS = 3
_MIN_SAMPLES = 10
_LAG_S = 0.004  # second differences over it weigh 60 to 190 Hz most, where spikes have little
_N_HARMONICS = 4
_MIN_MAINS_V = 50e-6  # RMS, which a good contact may have in a quiet recording
_MIN_NOISY_RATIO = 1.5  # of the usual RMS, under which fast activity is muscle on a contact in bone
_PEAK_FILTER_Q = 35
_FLANK_HZ = 5.0  # below the mains
_MIN_FLANK_RATIO = 3  # of the power at the mains to that at the flank
_N_POOLED_PER_TRIAL = 500  # samples of a channel from which the limit is found
_N_POOLED = 5000


@dataclass(frozen=True)
class Limits:
    """The thresholds of `find_bad_channels`."""

    flat_ratio: float = 0.1
    noise_ratio: float = 5.0
    mains_ratio: float = 3.0
    min_share: float = 0.25


@dataclass(frozen=True, eq=False)
class Rest:
    """Segments (n_segments, n_channels, n_times) without a pulse, and which of them count."""

    names: list[str]
    segments: Array
    counted: Array
    stimulated: Array
    sfreq: float
    line_freq: float | None

    @classmethod
    def of(cls, site: SiteData) -> "Rest":
        """Take the time before a site's pulses, or else the end of its epochs."""
        samples = time_slice(site.times, *_REST_WINDOW_S)
        if samples.stop - samples.start < _MIN_REST_S * site.sfreq:
            samples = time_slice(site.times, site.times[-1] - _SEGMENT_S, None)
        trials = evenly(np.arange(len(site.data)), _N_SEGMENTS)[:, None]
        rows = np.flatnonzero(np.isin(site.all_names, site.described))
        segments, flags = site.data[trials, rows, samples], site.flags[trials, rows]
        return cls.flagged(site.described, segments, flags, site.info)

    @classmethod
    def flagged(cls, names: list[str], segments: Array, flags: Array, info: mne.Info) -> "Rest":
        """Wrap segments and their flags. Non-finite ones are zeroed in place, so count as flat."""
        absent = has(flags, Flag.NONFINITE)
        segments[absent] = 0.0
        in_gap = absent.mean(axis=1, keepdims=True) > 0.5
        counted = ~has(flags, Flag.BAD | Flag.MARKED) & ~in_gap
        stimulated = has(np.bitwise_or.reduce(flags), Flag.STIMULATED)
        return cls(names, segments, counted, stimulated, info["sfreq"], info["line_freq"])

    def judge(self, limits: Limits) -> tuple[list[str], list[dict[str, Any]]]:
        """Name the channels that can be judged here, and give a row for each that is suspect.

        A stimulated contact is not among those names, since a relay may have taken it.
        """
        judged = self.counted.sum(axis=0) >= min(_MIN_SEGMENTS, len(self.counted))
        if judged.sum() < _MIN_CHANNELS or self.segments.shape[2] < _MIN_SAMPLES:
            return [], []
        sizes = np.where(self.counted[:, judged], self._sizes(judged), np.nan)
        # Medians over segments pass over spikes and pops, which a good contact may have.
        rms, noise, mains = medians = np.nanmedian(sizes, axis=1)
        if not rms.any():
            return [], []
        usual_rms, usual_noise, usual_mains = np.median(medians[:, rms > 0], axis=1)
        if not min(usual_rms, usual_noise) > 0:
            return [], []
        names, rows = np.array(self.names)[judged].tolist(), []
        unstimulated = np.array(self.names)[judged & ~self.stimulated].tolist()
        mains_limit = limits.mains_ratio * max(usual_rms, usual_mains)
        for name, size, rough, line in zip(names, rms / usual_rms, noise / usual_noise, mains):
            # Loud noise has some power at the mains frequency too.
            if line > max(mains_limit, size * usual_rms / 2, _MIN_MAINS_V):
                rows.append({"channel": name, "reason": "mains", "value": line / usual_rms})
            elif size < limits.flat_ratio and name in unstimulated:
                rows.append({"channel": name, "reason": "disconnected", "value": size})
            elif rough > limits.noise_ratio and size > _MIN_NOISY_RATIO:
                rows.append({"channel": name, "reason": "noisy", "value": rough})
        return unstimulated, rows

    def _sizes(self, chosen: Array) -> Array:
        """Give each segment's RMS and fast noise, both without the mains, and the mains' RMS."""
        signals = self.segments[:, chosen]
        signals -= signals[..., :1].copy()  # so that a flat one is exactly zero
        times = np.arange(signals.shape[2]) / self.sfreq
        bases = [self.line_freq] if self.line_freq else [50, 60]
        freqs = np.outer(bases, np.arange(1, _N_HARMONICS + 1)).ravel()
        phases = 2 * np.pi * np.outer(freqs[freqs < 0.48 * self.sfreq], times)
        design = np.vstack([np.cos(phases), np.sin(phases), np.ones_like(times), times])
        weights = signals @ np.linalg.pinv(design)
        signals -= weights @ design
        lag = max(1, round(_LAG_S * self.sfreq))
        # The median over time passes over the artefacts of other pulses.
        noise = np.abs(second_difference(signals[..., ::lag], 1))
        mains = np.sqrt((weights[..., :-2] ** 2).sum(axis=2) / 2)
        return np.array([signals.std(axis=2), np.median(noise, axis=2), mains])


@fill_doc
def find_bad_channels(
    inst: Any,
    *,
    flat_ratio: float = Limits.flat_ratio,
    noise_ratio: float = Limits.noise_ratio,
    mains_ratio: float = Limits.mains_ratio,
    min_share: float = Limits.min_share,
    picks: Any = None,
) -> pd.DataFrame:
    """Suggest the contacts that are disconnected, very noisy or full of mains.

    Each channel is compared with the median channel: in Epochs on the half second before the pulses
    of each site, and in a Raw on 20 stretches. A channel that merely spikes or responds is not
    listed. Nothing is marked, so look at the signals and then add them to ``info["bads"]``.

    Parameters
    ----------
    inst : Epochs | Raw
        As recorded, loaded or not. Channels that are marked bad are not judged. A stimulated
        contact is judged at the other sites, if there are any.
    flat_ratio : float
        A channel is ``"disconnected"`` if its RMS is under this share of the median channel's.
    noise_ratio : float
        It is ``"noisy"`` if its activity around 120 Hz is so many times the median channel's, and
        its RMS is well above that channel's.
    mains_ratio : float
        It has ``"mains"`` if the RMS of that and its harmonics is so many times both the median
        channel's mains and that channel's other signal, and is over 50 µV.
    min_share : float
        The share of the sites or stretches in which a channel must be suspect.
    %(picks_measured)s

    Returns
    -------
    DataFrame
        A row for each suspect ``channel``, with its ``reason``. ``value`` is the ratio behind that
        reason, and ``share`` that of the sites or stretches in which the channel was suspect.

    See Also
    --------
    find_line_noise : The rule of Li et al. (2018) for the mains alone.
    find_artefacts : Finds single trials instead.

    Examples
    --------
    >>> from mne_carla import find_bad_channels
    %(example_epochs)s
    >>> epochs = epochs.apply_function(lambda signal: 20 * signal, picks="B4")
    >>> table = find_bad_channels(epochs)
    >>> table["channel"].tolist()
    ['B4']
    >>> epochs.info["bads"] += table["channel"].tolist()
    """
    check_number("flat_ratio", flat_ratio, 0, 1, closed=True)
    check_number("noise_ratio", noise_ratio, 1)
    check_number("mains_ratio", mains_ratio, 1)
    check_number("min_share", min_share, 0, 1, closed=True)
    limits = Limits(flat_ratio, noise_ratio, mains_ratio, min_share)
    if isinstance(inst, mne.io.BaseRaw):
        parts: Iterable[Rest] = _stretches(inst, picks)
    elif isinstance(inst, mne.BaseEpochs):
        parts = map(Rest.of, iter_sites(inst, picks=picks))
    else:
        raise TypeError(f"Expected Epochs or a Raw; got {type(inst).__name__}.")
    found = [part.judge(limits) for part in parts]
    if not any(names for names, _ in found):
        warn(
            f"No channel could be judged, which needs {_MIN_CHANNELS} that have a signal and "
            "are neither bad nor stimulated. Pick more."
        )
    table = suspects(found, limits)
    return table.sort_values("channel", key=lambda c: c.map(inst.ch_names.index), ignore_index=True)


def suspects(
    found: Sequence[tuple[list[str], list[dict[str, Any]]]], limits: Limits
) -> pd.DataFrame:
    """Sum up what `Rest.judge` gave for each site or stretch."""
    n_judged = Counter(name for names, _ in found for name in names)
    # A stimulated contact counts only if it is stimulated throughout.
    rows: list[Any] = [
        row
        for names, own in found
        for row in own
        if row["channel"] in names or not n_judged[row["channel"]]
    ]
    table = pd.DataFrame(rows, columns=list(COLUMNS)[:3])
    rows = []
    for name, own in table.groupby("channel", sort=False):
        reason, share = own["reason"].mode()[0], len(own) / (n_judged[str(name)] or len(found))
        if share >= limits.min_share:
            rows.append((name, reason, own["value"][own["reason"] == reason].median(), share))
    return pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)


def _stretches(raw: mne.io.BaseRaw, picks: Any) -> Iterator[Rest]:
    """Read evenly spread segments, and leave out the contacts at the nearest notes' sites."""
    names, sfreq = pick_names(raw.info, picks), raw.info["sfreq"]
    layout = recorded_layout(raw.info, None, names)
    marks = [mark for mark in find_marks(raw, layout) if mark.note.contacts]
    onsets, length = [mark.onset for mark in marks], min(round(_SEGMENT_S * sfreq), raw.n_times)
    starts = evenly(np.arange(0, raw.n_times - length + 1, length), _N_STRETCHES * _N_SEGMENTS)
    for own in np.array_split(starts, max(len(starts) // _N_SEGMENTS, 1)):
        with quiet():
            segments = np.array([raw.get_data(names, k, k + length) for k in own])
        require_real(segments)
        flags = value_flags(segments)
        for row, k in zip(flags, np.searchsorted(onsets, own / sfreq)):
            stimulated = [name for m in marks[max(k - 1, 0) : k + 1] for name in m.note.contacts]
            row |= site_flags(names, layout, stimulated, 0, raw.info["bads"])
        yield Rest.flagged(names, segments, flags, raw.info)


@fill_doc
def find_line_noise(
    inst: Any, *, line_freq: float | str = "auto", threshold: float = 10.0, picks: Any = None
) -> list[str]:
    """List the channels whose mains power is far above that of the others.

    The limit is the median plus ``threshold`` mean absolute deviations of the squared,
    peak-filtered samples of the good channels (Li et al. 2018). Here a channel is set against the
    quieter ones only, so that up to half can be found, and its power must be three times that 5 Hz
    lower. The paper takes all channels, among which a few noisy ones hide each other. Nor does it
    square the samples, so its test depends on the unit.

    Parameters
    ----------
    inst : Epochs | Raw
        Loaded or not.
    line_freq : "auto" | float
        The mains frequency in Hz. ``"auto"`` takes ``info["line_freq"]``, or else finds 50 or 60 Hz
        in the spectrum.
    threshold : float
        How far above the median the limit lies, in mean absolute deviations.
    %(picks_measured)s

    Returns
    -------
    list of str
        The channels, to add to ``info["bads"]``.

    See Also
    --------
    find_artefacts : Finds spoiled trials.

    References
    ----------
    %(li2018)s

    Examples
    --------
    >>> import numpy as np
    >>> from mne_carla import find_line_noise
    %(example_epochs)s
    >>> epochs.get_data(copy=False)[:, 10] += 1e-3 * np.sin(2 * np.pi * 60 * epochs.times)
    >>> find_line_noise(epochs)
    ['B1']
    """
    check_line_freq(line_freq)
    check_number("threshold", threshold, 0)
    rng, powers = np.random.default_rng(0), []
    pooled: dict[str, list[Array]] = {}
    for site in iter_sites(as_trials(inst), picks=picks):
        freq = site.with_line_freq(line_freq).line_freq
        if freq is None:
            raise ValueError(
                f"Mains cannot be measured at {site.sfreq:g} Hz with line_freq={line_freq!r}."
            )
        for trial, good in zip(site.data, site.good):
            signals, names = trial[site.rows[good]], np.array(site.ch_names)[good]
            line, flank = (_peak_power(signals, at, site.sfreq) for at in (freq, freq - _FLANK_HZ))
            powers.append(pd.DataFrame({"line": line.mean(1), "flank": flank.mean(1)}, names))
            drawn = rng.integers(line.shape[1], size=_N_POOLED_PER_TRIAL)
            for name, samples in zip(names, line[:, drawn]):
                pooled.setdefault(name, []).append(samples)
    power = pd.concat(powers).groupby(level=0).mean().sort_values("line")
    if len(power) < 3:
        warn("With under three usable channels, none can stand out by its mains. Pick more.")
    pools = [rng.permutation(np.concatenate(pooled[name]))[:_N_POOLED] for name in power.index]
    for count in range(len(power) // 2 + 1, len(power)):
        samples = np.concatenate(pools[:count])
        limit = np.median(samples) + threshold * np.abs(samples - samples.mean()).mean()
        if power["line"].iloc[count] > limit:
            noisy = power[count:].query(f"line > {_MIN_FLANK_RATIO} * flank").index
            return [name for name in inst.ch_names if name in noisy]
    return []


def _peak_power(signals: Array, freq: float, sfreq: float) -> Array:
    return (
        signal.lfilter(*signal.iirpeak(freq, _PEAK_FILTER_Q, sfreq), signals - signals[:, :1]) ** 2
    )
