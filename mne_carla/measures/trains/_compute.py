"""Measure each channel's response to each train."""

from collections.abc import Callable, Iterator
from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy import ndimage, stats

from mne_carla._checks import check_int, check_interval, check_number, time_slice
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, warn_powerless
from mne_carla._notices import tell, tell_all
from mne_carla._typing import Array, Window
from mne_carla.algorithms.responses import comb
from mne_carla.measures.trains._cutting import Train, iter_trains

WINDOW, BASELINE = (0.25, 2.25), (-2.25, -0.25)
_MIN_SAMPLES_PER_PULSE = 18  # with fewer, an artefact is no sharper than a response
_MAX_ASYMMETRY = 0.03
_RATE_TOLERANCE_HZ = 0.4  # between the stated and the found pulse rate


def _tabulate(
    trains: Iterator[Train], columns: list[str], measure: Callable[[Train], Any]
) -> pd.DataFrame:
    """Make a row per train and channel, with the train's own columns after the measures."""
    tables, notices = [], []
    for train in trains:
        values = np.full((len(train.reasons), len(columns)), np.nan)
        if train.data is not None:
            usable = [not reason for reason in train.reasons.values()]
            values[usable] = np.column_stack(measure(train))
            if hit := [name for name in train.clipped if train.reasons.get(name) == ""]:
                notices.append(train.notice("trains_clipped", names=listing(hit, 4)))
            if train.polarity > 0:
                notices.append(train.notice("trains_not_alternating"))
            if abs(train.found_freq - train.stim_freq) > _RATE_TOLERANCE_HZ:
                notices.append(train.notice("trains_off_rate", rate=train.found_freq))
        table = pd.DataFrame({"onset": train.row["onset"], "channel": list(train.reasons)})
        table[columns] = values
        table["reason"] = list(train.reasons.values())
        table["stim_freq"] = train.stim_freq
        table["clipped"] = table["channel"].isin(train.clipped)
        own = [key for key in train.row if key not in (*table, "good")]
        tables.append(table.join(pd.DataFrame({key: [train.row[key]] * len(table) for key in own})))
    tell_all(notices)
    return pd.concat(tables, ignore_index=True)


def _without_leak(train: Train, during: slice, before: slice) -> tuple[Array, Array, Array]:
    """Give a train's signals without the artefact's leak, and its heights and asymmetries."""
    if not train.polarity < 0:
        unknown = np.full(len(train.data), np.nan)
        return train.data, unknown, unknown
    signs = comb.alternation(train.phases)
    shares = comb.estimate_imbalance(train.data, signs, during, before)
    heights = comb.artefact_heights(train.data[:, during], train.phases[during])
    data = train.data * (1 - np.outer(shares, signs))
    return data, heights, 2 * np.abs(shares) / (1 + np.abs(shares))


@fill_doc
def compute_responses(
    raw: mne.io.BaseRaw,
    onsets: Any,
    *,
    stim_freq: float | None,
    window: Window = WINDOW,
    baseline: Window = BASELINE,
    duration: float = 5.0,
    n_harmonics: int = 5,
    bandwidth: float = 4.0,
    subinterval: float = 0.2,
    min_z: float = 3.0,
    alpha: float = 0.05,
    discount_leak: bool = True,
    reference: Any = None,
    picks: Any = None,
) -> pd.DataFrame:
    """Measure the responses at the pulse rate and its harmonics (Barborica et al. 2022).

    The intervals, filter and thresholds default to the paper's. For its analysis, also pass
    ``reference="bipolar"`` and ``discount_leak=False``.

    The whole train and its baseline are comb-filtered before the intervals are cut. A train that is
    cut short, lacks baseline, has another train in it or overlaps a bad annotation is named in a
    warning and not scored.

    Parameters
    ----------
    %(train_raw)s
    %(onsets)s
    %(stim_freq)s
    %(train_window)s
    %(train_baseline)s
    %(duration)s
    n_harmonics : int
        How many multiples of the rate to keep, as far as they fit under Nyquist.
    %(bandwidth)s
    subinterval : float
        The length in seconds of the sub-intervals for the tests. They overlap by half.
    min_z, alpha : float
        A response is significant if z exceeds the first and p is under the second.
    discount_leak : bool
        If the artefacts of the two polarities differ in size, a share of them looks like a
        response. Estimate that share in each channel, and subtract it first.
    %(train_reference)s
    %(picks_measured)s

    Returns
    -------
    DataFrame
        A row per train (``onset``) and ``channel``. ``amplitude`` is the RMS less the baseline's,
        in V. ``z`` is the difference of the sub-intervals' mean RMS over the baseline's standard
        deviation, and ``p_value`` is from their rank-sum test. It is far too small on noise,
        because the sub-intervals overlap; ``significant`` rests on z. That is False where they are
        NaN, and ``reason`` then says why. ``p_locked`` tests for spectral lines at the pulse rate,
        and is right on noise. It needs polarities of one shape, whose sizes differ by 5 % at most,
        and beside an artefact it is NaN with under 18 samples a pulse. ``artefact`` is the height
        of the pulses in V, and ``asymmetry`` the share by which one polarity is smaller; both need
        alternating pulses. ``clipped`` marks a channel whose amplifier saturated, which fakes a
        response. The columns of ``onsets`` follow.

    See Also
    --------
    read_trains : Lists the trains of a BIDS run.
    compute_time_domain : The older measure, by averaging.

    Notes
    -----
    With pulses of alternating polarity at the rate f₀, the artefact lies at odd multiples of f₀ / 2
    and the response at multiples of f₀. The filter keeps the latter. This was tested on simulated
    trains only.

    References
    ----------
    %(barborica2022)s

    Examples
    --------
    >>> from mne_carla.hfs import compute_responses
    >>> from mne_carla.simulation import simulate_trains
    >>> raw, trains = simulate_trains()
    >>> responses = compute_responses(raw, trains, stim_freq=43.2)
    >>> ",".join(responses["channel"][responses["significant"]]) == trains["responsive"][0]
    True
    """
    check_int("n_harmonics", n_harmonics, 1)
    check_number("bandwidth", bandwidth, 0)
    check_number("min_z", min_z)
    check_number("alpha", alpha, 0, 1)
    periods = check_interval("window", window), check_interval("baseline", baseline)
    shortest = np.ptp(periods, axis=1).min()
    check_number("subinterval", subinterval, 0, shortest / 1.99)
    clashes, coarse, counts = set(), [], []

    def measure(train: Train) -> tuple[Array, ...]:
        sfreq = raw.info["sfreq"]
        check_number("bandwidth", bandwidth, 0, train.stim_freq)
        centres = train.stim_freq * np.arange(1, n_harmonics + 1)
        centres = centres[centres + bandwidth / 2 < sfreq / 2]
        if not len(centres):
            raise ValueError(
                f"Pulses at {train.stim_freq:g} Hz cannot be measured at {sfreq:g} Hz."
            )
        for mains in [raw.info["line_freq"]] if raw.info["line_freq"] else [50.0, 60.0]:
            nearest = np.maximum(np.rint(centres / mains), 1) * mains
            clashes.update(nearest[np.abs(centres - nearest) <= bandwidth / 2].tolist())
        parts = [time_slice(train.times, *part) for part in (window, baseline)]
        data, heights, asymmetries = _without_leak(train, *parts)
        data = data if discount_leak else train.data
        # A stated rate is seldom exact enough for lines this narrow.
        agrees = abs(train.found_freq - train.stim_freq) < _RATE_TOLERANCE_HZ
        rate = train.found_freq if agrees else train.stim_freq
        lines = centres * rate / train.stim_freq
        # This test is sensitive enough to detect the leak that its estimate has left.
        leak = None
        if discount_leak and train.polarity < 0:
            leak = (data * comb.alternation(train.phases))[:, parts[0]]
        locked = comb.line_test(data[:, parts[0]], data[:, parts[1]], sfreq, lines, rate, leak)
        if sfreq < _MIN_SAMPLES_PER_PULSE * rate:
            locked[asymmetries > 0] = np.nan
            coarse.append(discount_leak and (asymmetries > _MAX_ASYMMETRY).any())
        filtered = comb.comb_filter(data, sfreq, centres, bandwidth)
        during, before = (filtered[:, part] for part in parts)
        a, b = (comb.running_rms(part, subinterval * sfreq) for part in (during, before))
        with np.errstate(divide="ignore", invalid="ignore"):
            z = (a.mean(axis=1) - b.mean(axis=1)) / b.std(axis=1, ddof=1)
        counts.append((a.shape[1], b.shape[1]))
        ranked = stats.ranksums(a, b, axis=1).pvalue
        return comb.rms(during) - comb.rms(before), z, ranked, locked, heights, asymmetries

    trains = iter_trains(raw, onsets, stim_freq, window, baseline, duration, reference, picks)
    columns = ["amplitude", "z", "p_value", "p_locked", "artefact", "asymmetry"]
    table = _tabulate(trains, columns, measure).drop(columns="significant", errors="ignore")
    table.insert(5, "significant", (table["z"] > min_z) & (table["p_value"] < alpha))
    if counts:
        n, m = min(counts)
        smallest = stats.ranksums(np.arange(n), n + np.arange(m)).pvalue
        test = f"With {n} and {m} sub-intervals, the rank-sum test"
        warn_powerless(test, smallest, alpha, "Shorten subinterval, or raise alpha.")
    if any(coarse):
        tell(
            "trains_sampled_coarsely",
            rate=raw.info["sfreq"],
            asymmetry=_MAX_ASYMMETRY,
            samples=_MIN_SAMPLES_PER_PULSE,
        )
    if clashes:
        tell("trains_meet_mains", rates=[f"{freq:g}" for freq in sorted(clashes)])
    return table


@fill_doc
def compute_time_domain(
    raw: mne.io.BaseRaw,
    onsets: Any,
    *,
    stim_freq: float | None,
    blanking: Window = (-0.0015, 0.0035),
    window: Window = WINDOW,
    baseline: Window = BASELINE,
    duration: float = 5.0,
    reference: Any = None,
    picks: Any = None,
) -> pd.DataFrame:
    """Measure the responses by averaging equally many pulses of each polarity, with blanking.

    The paper compares its method with this one, which loses whatever falls in the blanked time.

    Parameters
    ----------
    %(train_raw)s
    %(onsets)s
    %(stim_freq)s
    blanking : tuple of float
        The time to set to zero, in seconds from each pulse's middle as its artefact shows it.
    %(train_window)s
    %(train_baseline)s
    %(duration)s
    %(train_reference)s
    %(picks_measured)s

    Returns
    -------
    DataFrame
        A row for each train (``onset``) and ``channel``. ``reason`` says why one was not scored,
        and ``clipped`` marks a saturated amplifier. The columns of ``onsets`` follow.
        ``amplitude`` is the RMS in volts of the average over one period, less that of the same
        average over the baseline.

    See Also
    --------
    compute_responses : Needs no blanking.

    References
    ----------
    %(barborica2022)s

    Examples
    --------
    %(example_trains)s
    >>> table = hfs.compute_time_domain(raw, trains, stim_freq=43.2)
    """
    check_interval("blanking", blanking)

    def measure(train: Train) -> tuple[Array, ...]:
        sfreq, period, phase = raw.info["sfreq"], 1 / train.stim_freq, 0.0
        if train.artefact is not None:
            times = train.times[time_slice(train.times, *window)]
            phase = comb.pulse_phase(train.artefact, times, train.stim_freq)
        lags = np.linspace(0, period, round(period * sfreq), endpoint=False)
        kept = lags >= blanking[1] - blanking[0]
        if not kept.any():
            raise ValueError(f"blanking={blanking} covers the whole time between two pulses.")
        sizes = []
        for start, stop in (window, baseline):
            first = np.ceil((start - phase - blanking[0]) / period) * period + phase + blanking[0]
            starts = first + period * np.arange(int((stop - first) / period) // 2 * 2)
            places = (starts[:, None] + lags - train.times[0]) * sfreq
            pulses = (ndimage.map_coordinates(x, places[None], mode="nearest") for x in train.data)
            means = np.array([channel.mean(axis=0) for channel in pulses])
            sizes.append(comb.rms((means - means[:, kept].mean(axis=1, keepdims=True)) * kept))
        return (sizes[0] - sizes[1],)

    trains = iter_trains(raw, onsets, stim_freq, window, baseline, duration, reference, picks)
    return _tabulate(trains, ["amplitude"], measure)


@fill_doc
def compute_phase_locking(
    raw: mne.io.BaseRaw,
    onsets: Any,
    *,
    stim_freq: float | None,
    bandwidth: float = 4.0,
    window: Window = WINDOW,
    baseline: Window = BASELINE,
    duration: float = 5.0,
    reference: Any = None,
    picks: Any = None,
) -> pd.DataFrame:
    """Measure how steadily the activity at the pulse rate keeps its phase to the pulses.

    Parameters
    ----------
    %(train_raw)s
    %(onsets)s
    %(stim_freq)s
    %(bandwidth)s
    %(train_window)s
    %(train_baseline)s
    %(duration)s
    %(train_reference)s
    %(picks_measured)s

    Returns
    -------
    DataFrame
        A row for each train (``onset``) and ``channel``. ``reason`` says why one was not scored,
        and ``clipped`` marks a saturated amplifier. The columns of ``onsets`` follow.
        ``plv`` and ``plv_baseline`` are the phase-locking values, from 0 to 1. Noise in so narrow a
        band gives about 0.3, not 0.

    See Also
    --------
    compute_responses : Measures the size of that activity.

    References
    ----------
    %(barborica2022)s

    Examples
    --------
    %(example_trains)s
    >>> table = hfs.compute_phase_locking(raw, trains, stim_freq=43.2)
    """
    check_number("bandwidth", bandwidth, 0)

    def measure(train: Train) -> tuple[Array, ...]:
        centre = np.array([train.stim_freq])
        analytic = comb.comb_filter(train.data, raw.info["sfreq"], centre, bandwidth, analytic=True)
        phasors = np.exp(1j * (np.angle(analytic) - 2 * np.pi * train.stim_freq * train.times))
        parts = [time_slice(train.times, *part) for part in (window, baseline)]
        return tuple(np.abs(phasors[:, part].mean(axis=1)) for part in parts)

    trains = iter_trains(raw, onsets, stim_freq, window, baseline, duration, reference, picks)
    return _tabulate(trains, ["plv", "plv_baseline"], measure)


@fill_doc
def estimate_stimulation(
    raw: mne.io.BaseRaw, onsets: Any, *, duration: float = 5.0, picks: Any = None
) -> pd.DataFrame:
    """Estimate each train's pulse rate, from 5 to 250 Hz, and its polarity pattern.

    Parameters
    ----------
    %(train_raw)s
    %(onsets)s
    %(duration)s
    %(picks_measured)s

    Returns
    -------
    DataFrame
        A row per ``onset``: ``stim_freq`` in Hz; ``polarity``, the artefact's correlation with
        itself one pulse later; and ``alternating``, whether that is negative. They are missing
        where no artefact shows.

    See Also
    --------
    compute_responses : Takes this rate.

    Examples
    --------
    %(example_trains)s
    >>> hfs.estimate_stimulation(raw, trains)["stim_freq"].round(1).tolist()
    [43.2]
    """
    trains = iter_trains(raw, onsets, None, WINDOW, BASELINE, duration, None, picks)
    rows = [(train.row["onset"], train.found_freq, train.polarity) for train in trains]
    table = pd.DataFrame(rows, columns=["onset", "stim_freq", "polarity"])
    return table.assign(alternating=table["polarity"].astype("Float64") < 0)
