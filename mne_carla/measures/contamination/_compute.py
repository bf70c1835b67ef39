"""Test whether the hardware reference responds, and how alike the channels' responses are."""

from dataclasses import dataclass, field, replace
from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy import signal, stats

from mne_carla._checks import check_interval, check_number, draw_seed, time_slice, window_slice
from mne_carla._docs import fill_doc
from mne_carla._notices import Notice
from mne_carla._plotting import plot_with
from mne_carla._typing import Array, Window
from mne_carla.algorithms.regression import correlate_rows, mean_over_pairs
from mne_carla.algorithms.responses.shapes import FIRST_LENGTH
from mne_carla.core.analysis import SiteAnalysis
from mne_carla.core.defaults import BASELINE, N_NEIGHBORS, RESPONSE_WINDOW
from mne_carla.core.site_data import SiteData
from mne_carla.core.verdict import BIPOLAR, Verdict, finding, judge
from mne_carla.measures._loop import measure_sites
from mne_carla.measures.crp import CRP_WINDOW
from mne_carla.measures.crp._compute import crp_table
from mne_carla.reference._per_site import SiteAverage
from mne_carla.reference._registry import as_reference, fitted_on

_PEAK_LOWPASS_HZ = 300.0
_RHO_ALPHA = 0.01  # two-sided
_CRP_ALPHA = 0.05  # for a response's duration to count
_LATENCY_STEPS_S = (0.001, 0.005)  # the resolution of the mode, and the width of a bin
_DURATION_STEPS_S = (0.01, 0.05)
_N_BOOT = 10_000


@fill_doc
@dataclass(frozen=True, eq=False)
class Spread:
    """How a time, such as a peak's latency, is distributed over the channels.

    Attributes
    ----------
    values : array, shape (n_channels,)
        In seconds; NaN for a channel without one.
    bins : array
        The edges of the histogram behind the entropy.
    mode_size, mode_size_error : float
        The share of the rounded values that equal their mode, and its bootstrap standard error.
    entropy, entropy_error : float
        The histogram's entropy in bits, and its bootstrap standard error.
    entropy_bootstrap : float
        The entropy's mean over the bootstrap, which is what the paper reports.

    See Also
    --------
    Similarity : Has these for peaks and durations.

    References
    ----------
    %(huang2025)s
    """

    values: Array = field(repr=False)
    bins: Array = field(repr=False)
    mode_size: float = np.nan
    mode_size_error: float = np.nan
    entropy: float = np.nan
    entropy_error: float = np.nan
    entropy_bootstrap: float = np.nan


@fill_doc
@dataclass(frozen=True, eq=False)
class Similarity:
    """The similarity of one site's responses under one reference.

    Attributes
    ----------
    spearman : array, shape (n_channels, n_channels)
        Spearman's ρ between the channels' mean responses.
    mean_rho, significant_share : float
        Its mean over pairs of channels, and the share of pairs with p < 0.01. That p-value
        takes the samples as independent, so the share is large on noise too.
    positive, negative : Spread
        The latencies of the most prominent peak of each sign.
    durations : Spread
        The durations of the significant responses.

    See Also
    --------
    ContaminationResult : Has one as ``before`` and one as ``after``.

    References
    ----------
    %(huang2025)s
    """

    spearman: Array = field(repr=False)
    mean_rho: float
    significant_share: float
    positive: Spread
    negative: Spread
    durations: Spread


def spearman(means: Array) -> tuple[Array, float, float]:
    """Give the matrix of ρ, its mean, and the share of pairs with two-sided p < 0.01."""
    rho = correlate_rows(stats.rankdata(means, axis=1))
    dof = means.shape[1] - 2
    critical = stats.t.isf(_RHO_ALPHA / 2, dof)
    significant = np.abs(rho) > critical / np.sqrt(dof + critical**2)
    return rho, mean_over_pairs(rho), mean_over_pairs(np.where(np.isnan(rho), np.nan, significant))


def _peak_latencies(
    means: Array, times: Array, sfreq: float, window: Window, min_prominence: float
) -> Array:
    """Time each channel's most prominent positive and negative peak, (2, n_channels)."""
    samples = window_slice(times, window, "peak_window")
    if sfreq > 2 * _PEAK_LOWPASS_HZ:
        sos = signal.butter(4, _PEAK_LOWPASS_HZ, fs=sfreq, output="sos")
        means = signal.sosfiltfilt(sos, means)
    latencies = np.full((2, len(means)), np.nan)
    for side, sign in enumerate((1, -1)):
        for channel, mean in enumerate(sign * means[:, samples]):
            peaks, found = signal.find_peaks(mean, prominence=min_prominence)
            if len(peaks):
                latencies[side, channel] = times[samples][peaks[found["prominences"].argmax()]]
    return latencies


def measure_spread(
    values: Array, resolution: float, width: float, window: Window, seed: int
) -> Spread:
    """Find the mode size at a resolution, and the entropy in bins of a width over a window."""
    first, last = np.round(np.array(window) / width, 9)
    bins = np.round(np.arange(np.floor(first), np.ceil(last) + 1) * width, 9)
    known = np.round(values[np.isfinite(values)], 9)
    if not len(known):
        return Spread(values, bins)
    rng = np.random.default_rng(seed)

    def shares(counts: Array) -> Array:
        """Stack the observed shares on those of resamples of the channels."""
        resampled = rng.multinomial(len(known), counts / counts.sum(), _N_BOOT)
        return np.vstack([counts, resampled]) / len(known)

    mode = shares(np.unique(np.floor(known / resolution + 0.5), return_counts=True)[1]).max(axis=1)
    entropy = stats.entropy(shares(np.histogram(known, bins)[0]), base=2, axis=1)
    summary = mode[0], mode[1:].std(), entropy[0], entropy[1:].std(), entropy[1:].mean()
    return Spread(values, bins, *map(float, summary))


@fill_doc
@dataclass(frozen=True, kw_only=True, eq=False)
class ContaminationResult:
    """What `check_contamination` found at one site.

    ``str(result)`` says it in a sentence.

    Attributes
    ----------
    site : str
        The site's name.
    contaminated : bool | None
        Whether the quiet channels share a signal locked to the pulses; None if there are too few
        trials, contacts or leads to tell, or if the channels are bipolar.
    p_value : float
        The p-value of the sign-flip test on that signal.
    rms : float
        The RMS of ``waveform`` on the metrics' window, in V.
    rms_limit : float
        A 95 % upper bound on the RMS of the reference's response on that window, in V. Where none
        was found, one up to this size could have been missed.
    waveform, times : array, shape (n_times,)
        The shared signal in volts, which is the mean of ``trials``, and its times in seconds.
    trials : array, shape (n_trials, n_times)
        The adjusted common average of each trial, without the mains and the stimulus artefact,
        less its mean before the pulse.
    channels : list of str
        The channels that form it.
    cancelling : list of str
        The contacts that do not show it, likely because they lie near the hardware reference.
    ch_names : list of str
        The usable channels, in the order of the metrics. If the headboxes do not share a reference,
        the whole result is of the worst one, and ``reason`` has the verdicts of the others.
    before, after : Similarity | None
        The paper's metrics as recorded, and after subtracting the adjusted common average.
    reason : str
        The evidence for the verdict, or why there is none.

    See Also
    --------
    check_contamination : Makes it.

    Examples
    --------
    >>> from mne_carla import check_contamination
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, _ = simulate_ccep(n_channels=30, sfreq=250, global_amplitude=300e-6)
    >>> check_contamination(epochs, metrics=False)["A1-A2"].contaminated
    True
    """

    site: str
    contaminated: bool | None
    p_value: float
    rms: float
    waveform: Array = field(repr=False)
    times: Array = field(repr=False)
    trials: Array = field(repr=False)
    channels: list[str] = field(repr=False)
    cancelling: list[str]
    ch_names: list[str] = field(repr=False)
    before: Similarity | None = field(default=None, repr=False)
    after: Similarity | None = field(default=None, repr=False)
    reason: str = field(default="", repr=False)
    rms_limit: float = np.nan

    def __str__(self) -> str:
        advice = {
            True: 'Re-reference with "auto" or ConsensusAverage before reading any connection.',
            False: "If that is small beside your responses, nothing needs repair.",
            None: "Look at the mean responses for a deflection that all channels share.",
        }
        text = f"{self.site}: {finding(self.contaminated, self.reason)}"
        return text if self.reason == BIPOLAR else f"{text} {advice[self.contaminated]}"

    def to_data_frame(self) -> pd.DataFrame:
        """Give the decision and the metrics as a table of one row.

        Returns
        -------
        %(contamination_table)s
        """
        row = {key: getattr(self, key) for key in ("site", "contaminated", "p_value", "rms")}
        row.update(n_trials=len(self.trials), cancelling=",".join(self.cancelling))
        row.update(reason=self.reason, rms_limit=self.rms_limit)
        for stage, metrics in (("before", self.before), ("after", self.after)):
            if metrics is not None:
                row[f"mean_rho_{stage}"] = metrics.mean_rho
                row[f"significant_share_{stage}"] = metrics.significant_share
                for name in ("positive", "negative", "durations"):
                    for key in ("mode_size", "mode_size_error", "entropy", "entropy_error"):
                        row[f"{name}_{key}_{stage}"] = getattr(getattr(metrics, name), key)
        return pd.DataFrame([row]).astype({"contaminated": "boolean"})

    def plot(self, axes: Any = None) -> Any:
        """Draw the result with `mne_carla.viz.plot_contamination`.

        Parameters
        ----------
        axes : list of Axes | None
            Where to draw. None makes a new figure.

        Returns
        -------
        Figure
            The figure.
        """
        return plot_with("plot_contamination", self, axes)


@fill_doc
class ContaminationResults(dict[str, ContaminationResult]):
    """A dict from each site's name to its `ContaminationResult`.

    See Also
    --------
    check_contamination : Makes it.

    Examples
    --------
    >>> from mne_carla import check_contamination
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, _ = simulate_ccep(n_channels=30, sfreq=250, global_amplitude=300e-6)
    >>> table = check_contamination(epochs, metrics=False).to_data_frame()
    """

    def __str__(self) -> str:
        return "\n".join(map(str, self.values()))

    def to_data_frame(self) -> pd.DataFrame:
        """Give a table with a row per site.

        Returns
        -------
        %(contamination_table)s
        """
        return pd.concat([result.to_data_frame() for result in self.values()], ignore_index=True)


@fill_doc
def check_contamination(
    epochs: mne.BaseEpochs,
    *,
    alpha: float = 0.01,
    min_rms: float = 0.0,
    reference: Any = None,
    metrics: bool = True,
    interpolate_mains: bool = False,
    test_window: Window = RESPONSE_WINDOW,
    window: Window = (0.009, 0.2),
    peak_window: Window = (0.009, 0.1),
    min_prominence: float = 20e-6,
    duration_window: Window = CRP_WINDOW,
    line_freq: float | str | None = "auto",
    n_neighbors: int = N_NEIGHBORS,
    picks: Any = None,
    by: Any = None,
    contacts: pd.DataFrame | None = None,
    random_state: Any = 0,
) -> ContaminationResults:
    """Test each site for a hardware reference that responds to the stimulation.

    The metrics are those of Huang et al. (2025). The decision is this package's own: it flips the
    signs of whole trials of the average that `ConsensusAverage` would subtract, and tests their
    covariance, without the mains, the stimulus artefact and interictal spikes. There is no verdict
    on fewer than 16 usable contacts or on one lead, where a response that neighbours share looks
    the same, nor on bipolar channels, which do not hold the reference. Headboxes that ``contacts``
    names are tested apart if they differ in reference or gain.

    Parameters
    ----------
    epochs : Epochs
        As recorded, loaded or not.
    alpha : float
        The test's level. At 0.01 it needs eight trials.
    %(min_rms)s
    reference : reference | str | None
        A reference fitted per site that gives the adjusted common average for ``rms``,
        ``waveform`` and ``after``; the paper uses ``"carla-median"``. None uses the consensus
        group. The p-value always does.
    metrics : bool
        Compute how alike the responses are, as recorded and without the shared signal. These are
        the result's ``before`` and ``after``, and take most of the time.
    interpolate_mains : bool
        Take the mains out of the epochs for those metrics by spectrum interpolation, as in the
        paper.
    test_window : tuple of float
        The period of the test, in seconds.
    window : tuple of float
        The period of the RMS and of Spearman's ρ, in seconds.
    peak_window : tuple of float
        The period in which to look for peaks, in seconds.
    min_prominence : float
        The least prominence of a peak, in volts.
    duration_window : tuple of float
        The period in which a response's duration is measured, in seconds. It ends with the epoch.
    %(line_freq)s
    %(n_neighbors_measured)s
    %(picks_measured)s
    %(by)s
    %(contacts)s
    %(random_state)s

    Returns
    -------
    ContaminationResults
        A dict from site to `ContaminationResult`.

    See Also
    --------
    ContaminationResult : What was found at a site.
    make_reference : With ``"auto"``, repairs the contaminated sites.

    Notes
    -----
    With m the trials of the quiet channels' mean, the statistic is Σ ⟨mᵢ, mⱼ⟩ over the pairs i < j.
    It is zero on average unless the hardware reference responds. The smallest p-value that K trials
    allow is 2 / 2ᴷ.

    References
    ----------
    %(huang2025)s

    Examples
    --------
    >>> from mne_carla import check_contamination
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, _ = simulate_ccep(global_amplitude=200e-6, sfreq=600)
    >>> check_contamination(epochs)["A1-A2"].contaminated
    True
    """
    check_number("alpha", alpha, 0, 1)
    check_number("min_rms", min_rms, 0, closed=True)
    check_number("min_prominence", min_prominence, 0, closed=True)
    check_interval("test_window", test_window)
    check_interval("duration_window", duration_window)
    seed = draw_seed(random_state)
    fitted: Any = None
    if reference is not None:
        reference = as_reference(reference)
        if not isinstance(reference, SiteAverage):
            raise ValueError(
                f"reference must choose channels per site, as CARLA does; got {reference!r}."
            )
        fitted = fitted_on(reference, epochs)

    def measure(site: SiteData) -> tuple[ContaminationResult, list[Notice]]:
        if fitted is not None and site.name not in fitted.results_:
            raise ValueError(
                f"The reference has no site {site.name!r}. Give both the same data and by."
            )
        channels = None if fitted is None else fitted.results_[site.name].channels
        window_slice(site.times, window)
        analysis = SiteAnalysis(site, test_window)
        verdict = judge(
            analysis, alpha=alpha, min_rms=min_rms, rms_window=window, seed=seed, channels=channels
        )
        result = describe(site, verdict)
        if metrics and len(site.ch_names) > 1:
            site = site.with_mains_interpolated() if interpolate_mains else site
            result = add_metrics(
                result, site, window, peak_window, min_prominence, duration_window, seed
            )
        return result, analysis.unclipped.headbox_doubts

    options = {"picks": picks, "by": by, "contacts": contacts, "n_neighbors": n_neighbors}
    return ContaminationResults(
        measure_sites(epochs, measure, line_freq, window=test_window, **options)
    )


def describe(site: SiteData, verdict: Verdict) -> ContaminationResult:
    """Turn a site's verdict into the result that users get."""
    return ContaminationResult(
        site=site.name,
        contaminated=verdict.contaminated,
        p_value=verdict.p_value,
        rms=verdict.rms,
        rms_limit=verdict.rms_limit,
        waveform=verdict.waveform,
        times=site.times,
        trials=verdict.trials,
        channels=verdict.channels,
        cancelling=verdict.cancelling,
        ch_names=verdict.ch_names,
        reason=str(verdict.reason),
    )


def add_metrics(
    result: ContaminationResult,
    site: SiteData,
    window: Window = (0.009, 0.2),
    peak_window: Window = (0.009, 0.1),
    min_prominence: float = 20e-6,
    duration_window: Window = CRP_WINDOW,
    seed: int = 0,
) -> ContaminationResult:
    """Fill in the paper's metrics."""
    site = site.without(~np.isin(site.ch_names, result.ch_names), "on another headbox")
    span = duration_window[0], min(duration_window[1], site.times[-1])

    def similarity(site: SiteData, reference: Array | None) -> Similarity:
        means = site.mean(reference)
        latencies = _peak_latencies(means, site.times, site.sfreq, peak_window, min_prominence)
        durations = np.full(len(site.ch_names), np.nan)
        if len(site.times[time_slice(site.times, *span)]) >= FIRST_LENGTH:
            baseline = BASELINE if time_slice(site.times, *BASELINE).stop else None
            crp = crp_table(site, site.ch_names, span, baseline, reference=reference, permute=False)
            durations = crp["duration"].where(crp["p_weights"] < _CRP_ALPHA).to_numpy(float)
        peaks = [measure_spread(x, *_LATENCY_STEPS_S, peak_window, seed) for x in latencies]
        rho = spearman(means[:, window_slice(site.times, window)])
        lengths = measure_spread(durations, *_DURATION_STEPS_S, span, seed)
        return Similarity(*rho, peaks[0], peaks[1], lengths)

    average = site.average(result.channels)
    # A trial in which no member is good has no reference.
    good = site.good & np.isfinite(average.sum(axis=1))[:, None]
    after = similarity(replace(site, good=good), average)
    return replace(result, before=similarity(site, None), after=after)
