"""Tell where a pulse changes the power of high frequencies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy import stats

from mne_carla._checks import (
    check_int,
    check_interval,
    check_number,
    suggests_options,
    time_slice,
    window_slice,
)
from mne_carla._docs import fill_doc
from mne_carla._logging import log_level
from mne_carla._notices import Notice
from mne_carla._parameters import ParameterError, spelled
from mne_carla._typing import Array, Verbose, Window
from mne_carla.algorithms._threads import run_threaded
from mne_carla.algorithms.cleaning.artefact import straight_samples
from mne_carla.algorithms.cleaning.mains import fit_lines
from mne_carla.algorithms.cleaning.plan import Cleaning, examples
from mne_carla.algorithms.responses.induced import (
    Band,
    artefact_slopes,
    evoked_leak,
    find_lines,
    induced_levels,
    polarities,
)
from mne_carla.core.defaults import FDR, N_NEIGHBORS, usual_window
from mne_carla.core.site_data import SiteData
from mne_carla.core.sites import (
    check_epochs,
    pick_names,
)
from mne_carla.measures._loop import measure_sites, response_sites, with_conditions
from mne_carla.measures._trials import FEW_TRIALS, Trials, unclipped_trials
from mne_carla.measures.broadband import BROADBAND_BASELINE, BROADBAND_HZ, BROADBAND_LATE, COLUMNS

_NO_ROOM = "no time clear of the pulses"
_FEWEST_TRIALS = 6  # that a decision needs
_FEWEST_CYCLES = 2.0  # of the bandwidth, that a period must keep
_BIAS = 0.2  # dB, by which notches and the epoch's ends move the change, however many trials
_APART = 1.5  # Hz, within which two lines are one
_MANY = 8  # channels, of which most are not expected to change
_GROUP = 100_000  # samples of a trial at a time, to stay in cache
# Nothing is missing from the text and the counts of the function's table, which has one period.
_DTYPES: dict[str, Any] = {"site": str} | {
    name: {"string": str, "Int64": int}.get(column.dtype, column.dtype)
    for name, column in COLUMNS.items()
    if name != "period"
}
_SHORTEST_BASELINE = 0.1  # s


def check_band(band: Any, info: Any, name: str = "band") -> Window:
    """Require a band that the recording holds."""
    low, high = check_interval(name, band)
    sfreq, lowpass = info["sfreq"], info["lowpass"]
    if low <= 0:
        raise ParameterError.of(name, f"must start above 0 Hz; got {band!r}.")
    if high >= sfreq / 2 or lowpass <= low:
        limit = (
            f"is sampled at {sfreq:g} Hz"
            if high >= sfreq / 2
            else f"was low-passed at {lowpass:g} Hz"
        )
        top = np.floor(min(0.45 * sfreq, lowpass))
        lower = f", or let {spelled(name)} end at {top:g} Hz" if top > 1.3 * low else ""
        raise ValueError(
            f"Power from {low:g} to {high:g} Hz cannot be measured, since the recording {limit}. "
            f"Export it unfiltered at over {2 * high:g} Hz{lower}."
        )
    return low, high


@dataclass(frozen=True, eq=False)
class SitePower:
    """A site whose mains frequency is settled, and the ``span`` of times that is needed of it."""

    given: SiteData
    band_edges: Window
    baseline: Window
    span: Window

    @cached_property
    def _trials(self) -> Trials:
        site = self.given
        if site.clipped[:, site.rows].any():
            site = unclipped_trials(site, usual_window(site.times[-1])).site
        return Trials(site, (min(self.baseline[0], self.span[0]), self.span[1]))

    @property
    def site(self) -> SiteData:
        """The site without the trials and channels that clipped."""
        return self._trials.site

    @property
    def cleaning(self) -> Cleaning:
        """How the mains and the artefacts are taken out."""
        return self._trials.cleaning

    @cached_property
    def data(self) -> Array:
        """All channels as they were given, on the times of `cleaning`."""
        return self.site.data[..., time_slice(self.site.times, *self.cleaning.times[[0, -1]])]

    @cached_property
    def _lines(self) -> list[float]:
        """The frequencies of the mains, and of other lines, whose beats can lock to the pulses."""
        site, cleaning = self.site, self.cleaning
        if cleaning.mains is None:
            return []
        some = examples(self.data, site.rows, site.good, (8, 20))
        some = cleaning.apply(some.reshape(-1, some.shape[2])).reshape(some.shape)
        known, found = cleaning.mains.freqs, find_lines(some, site.sfreq, self.band_edges)
        return [*known, *(f for f in found if np.abs(np.subtract(known, f)).min() > _APART)]

    @cached_property
    def band(self) -> Band:
        """The filter, with the times of its output."""
        return Band(self.band_edges, self.cleaning.times, self.site.sfreq, self._lines)

    @cached_property
    def gaps(self) -> Array:
        """Marks the samples of `cleaning` that are bridged, here or before."""
        site, cleaning = self.site, self.cleaning
        some = examples(self.data, site.rows, site.good, (3, 7)).reshape(-1, len(cleaning.times))
        gaps = straight_samples(some)
        for period in (cleaning.artefact or (0, 0), *cleaning.others, *cleaning.clicks):
            gaps[time_slice(cleaning.times, *period)] = True
        gaps[np.abs(cleaning.times).argmin()] = True
        return gaps

    @cached_property
    def clear(self) -> Array:
        """Marks those times that are this pulse's own, and out of any gap's reach."""
        return self.band.clear_of(self.gaps) & (self.band.out_times < self.cleaning.next_pulse)

    def within(self, period: Window) -> Array | None:
        """Index the clear times of a period; None if they are too few to measure on."""
        times = self.band.out_times
        marked = self.clear & (times >= period[0]) & (times <= period[1])
        enough = marked.sum() * self.band.step >= self.band.cycles(_FEWEST_CYCLES)
        return np.flatnonzero(marked) if enough else None

    @cached_property
    def _analytic(self) -> Array:
        """The candidates' analytic signals in µV, whose products single precision can hold."""
        site, band, cleaning, kinds = self.site, self.band, self.cleaning, self.kinds
        if self._lines:  # what the notch had to take would ring at the gaps and ends
            cleaning = replace(cleaning, mains=fit_lines(self._lines, cleaning.times, self.gaps))
        out = np.empty((len(self.data), len(site.rows), len(band.out_times)), np.complex64)
        count = -(-_GROUP // len(cleaning.times))

        @np.errstate(invalid="ignore")
        def work(starts: Sequence[int]) -> None:
            for columns in (slice(start, start + count) for start in starts):
                rows = site.rows[columns]
                spectra = np.array(
                    [1e6 * band.spectrum(cleaning.apply(x[rows])) for x in self.data]
                )
                for trials in kinds:
                    out[trials, columns] = band.analytic(
                        spectra[trials], site.good[trials, columns]
                    )

        run_threaded(work, range(0, len(site.rows), count))
        return out

    @cached_property
    def kinds(self) -> list[Array]:
        """A mask of the trials of each polarity, since each has an evoked potential of its own."""
        pulse = time_slice(self.cleaning.times, *(self.cleaning.artefact or (0, 0)))
        around = self.data[..., max(pulse.start - 1, 0) : pulse.stop + 1][:, self.site.rows]
        flipped = polarities(artefact_slopes(np.where(self.site.good[..., None], around, 0)))
        return [flipped == kind for kind in np.unique(flipped)]

    def levels(self, period: Window) -> tuple[Array, Array] | None:
        """Give a period's clear times, and the candidates' power in dB over the baseline on them.

        That is as (n_trials, n_channels, n_times). It is None if there are too few such times.
        """
        if not self.site.ch_names:
            return None
        before, asked = self.within(self.baseline), self.within(period)
        if before is None or asked is None:
            return None
        good, levels = self.site.good, np.empty((*self.site.good.shape, len(asked)), np.float32)
        for trials in self.kinds:
            own = self._analytic[trials], good[trials]
            levels[trials] = induced_levels(*own, before, asked, self.band)
        return self.band.out_times[asked], levels

    def rows(
        self, names: Sequence[str], window: Window, alpha: float = FDR
    ) -> list[dict[str, Any]]:
        """Test each of ``names`` for a change in a window, or say why it is not tested."""
        site = self.site
        clipped = dict(zip(site.all_names, map(bool, site.clipped.max(axis=0))))
        rows = {
            name: {"channel": name, "n_trials": 0, "clipped": clipped[name]}
            | {"reason": site.excluded.get(name, _NO_ROOM)}
            for name in names
        }
        if (found := self.levels(window)) is not None:
            periods: Any = self.within(self.baseline), self.within(window)
            leaks = [evoked_leak(self._analytic[k], site.good[k], *periods) for k in self.kinds]
            changes = found[1].mean(axis=2, dtype=float)
            for name, own in zip(site.ch_names, _tested(changes, site.good, leaks, alpha)):
                rows[name] |= own
        return list(rows.values())

    def doubts(self, window: Window, rows: Sequence[dict[str, Any]]) -> list[Notice]:
        """Say what other pulses, the artefact and the reference do to some `rows`."""
        if not self.site.ch_names:
            return []
        doubts, inside = [], self.within(window)
        if inside is None or self.within(self.baseline) is None:
            needed = 1e3 * self.band.cycles(_FEWEST_CYCLES)
            return [Notice.of("power_without_window", milliseconds=needed)]
        first, last = self.band.out_times[inside][[0, -1]]
        if max(first - window[0], window[1] - last) > np.ptp(window) / 4:
            doubts.append(Notice.of("power_window_cut", start=first, end=last))
        if any(
            self.baseline[0] - BROADBAND_LATE[1] < start < 0 for start, _ in self.cleaning.others
        ):
            doubts.append(Notice("power_baseline_disturbed"))
        signs = [np.sign(row["change"]) * row["significant"] for row in rows if not row["reason"]]
        if len(signs) >= _MANY and abs(sum(signs)) > len(signs) / 2:
            doubts.append(Notice("power_shared"))
        if any(row["reason"] == FEW_TRIALS for row in rows):
            doubts.append(Notice("power_few_trials"))
        return doubts


def _tested(changes: Array, good: Array, leaks: list[Array], alpha: float) -> list[dict[str, Any]]:
    """Test the trials' changes (n_trials, n_channels) against the measure's own bias.

    A rise must also exceed what the evoked potential may leave: ``leaks``, for each polarity.
    """
    counts, changes = good.sum(axis=0), np.where(good, changes, 0.0)
    means, freedom = changes.sum(axis=0) / counts, (counts - 1).clip(1)
    variances = (((changes - means) * good) ** 2).sum(axis=0) / freedom
    # Taking their mean out makes the powers of n trials correlate, by 1 / (n - 1)².
    others = (counts / len(leaks) - 1).clip(1.5)
    shared = 1 / others**2
    errors = np.sqrt(variances / counts * (1 + others * shared) / (1 - shared))
    decided = (counts >= _FEWEST_TRIALS) & (errors > 0)
    p_values, adjusted, margins = np.full((3, len(counts)), np.nan)
    excess = (np.maximum(-means, means - np.mean(leaks, axis=0)) - _BIAS).clip(0)
    p_values[decided] = 2 * stats.t.sf(excess[decided] / errors[decided], freedom[decided])
    margins[decided] = (errors * stats.t.ppf(0.975, freedom))[decided]
    if decided.any():
        adjusted[decided] = stats.false_discovery_control(p_values[decided])
    return [
        {
            "change": means[k] if counts[k] > 1 else np.nan,  # one trial is its own mean
            "change_low": means[k] - margins[k],
            "change_high": means[k] + margins[k],
            "p_value": p_values[k],
            "p_adjusted": adjusted[k],
            "significant": bool(adjusted[k] <= alpha) if decided[k] else None,
            "n_trials": int(counts[k]),
            "reason": "" if decided[k] else FEW_TRIALS,
        }
        for k in range(len(counts))
    ]


@fill_doc
@suggests_options
def compute_broadband(
    epochs: mne.BaseEpochs,
    *,
    window: Window,
    band: Window = BROADBAND_HZ,
    baseline: Window = BROADBAND_BASELINE,
    alpha: float = FDR,
    n_neighbors: int = N_NEIGHBORS,
    line_freq: float | str | None = "auto",
    picks: Any = None,
    by: Any = None,
    contacts: pd.DataFrame | None = None,
    verbose: Verbose = None,
) -> pd.DataFrame:
    """Test each channel for a change of induced high-frequency power (after Huang et al. 2023).

    That power follows the firing near a contact. It often rises just after a pulse, and is then
    suppressed. The mains, the stimulus artefact and the evoked potential's own high frequencies
    do not count. The false discovery rate is held within each site.

    Parameters
    ----------
    epochs : Epochs
        Re-referenced, loaded or not, and sampled at over twice the band's top.
    window : tuple of float
        The period to test in seconds, such as ``(0.03, 0.11)`` for the rise or ``(0.2, 0.5)`` for
        the suppression. Times that a pulse's artefact bears on are left out.
    band : tuple of float
        The band in Hz.
    baseline : tuple of float
        The period before the pulse to compare with. The default is cut to shorter epochs.
    alpha : float
        The false discovery rate: the share of a site's detections that may be false on average.
    n_neighbors : int
        How many contacts on either side of a stimulated one are not tested.
    %(line_freq)s
    %(picks_measured)s
    %(by)s
    %(contacts)s
    %(verbose)s

    Returns
    -------
    DataFrame
        A row per ``site`` and ``channel``, in the order of `detect_responses`.

        ``change``, ``change_low``, ``change_high``
            The geometric mean of the power in the window over that in the baseline, in dB, and its
            95 % interval. It is negative for a suppression.
        ``p_value``, ``p_adjusted``, ``n_trials``
            Of a two-sided t test on the good trials' changes, before and after Benjamini and
            Hochberg's correction. It allows 0.2 dB for the measure's bias, and a rise must also
            exceed what the evoked potential may leave.
        ``significant``, ``reason``
            Whether the power changes. It is missing, with a reason, for a channel that is not
            tested or has five trials or fewer.
        ``clipped``
            Whether the amplifier reached its limit in any trial. Such trials and channels are
            left out as in :func:`detect_responses`.

        The columns of ``by`` follow, other than ``stim_site``.

    See Also
    --------
    detect_responses : Tests the evoked potential.
    mne_carla.viz.plot_broadband : Draws one channel's time course and spectrogram.
    mne_carla.viz.plot_broadband_matrix : Draws this table.

    Notes
    -----
    Each trial is band-passed by a third-order Butterworth filter in both directions, and its power
    is that of the Hilbert transform. Before that is taken, each trial loses its share of the other
    trials' mean, which is fitted in size and phase around every time.

    References
    ----------
    %(huang2023)s

    Examples
    --------
    >>> from mne_carla import compute_broadband
    %(example_induced)s
    >>> table = compute_broadband(clean, window=(0.03, 0.11))
    >>> table.query("significant")["channel"].tolist()
    ['C1']
    """
    check_epochs(epochs)
    check_number("alpha", alpha, 0, 1)
    check_int("n_neighbors", n_neighbors, 0)
    band = check_band(band, epochs.info)
    baseline = check_periods(epochs.times, window, baseline)
    names = pick_names(epochs.info, picks)

    def measure(site: SiteData) -> tuple[list[dict[str, Any]], list[Notice]]:
        power = SitePower(site, band, baseline, window)
        rows = power.rows(names, window, alpha)
        return rows, power.doubts(window, rows)

    with log_level(verbose):
        sites = response_sites(epochs, names, by, contacts)
        options = {"picks": names, "by": by, "contacts": contacts, "n_neighbors": n_neighbors}
        found = measure_sites(
            epochs, measure, line_freq, window=window, title="Broadband", **options
        )
    rows = [{"site": site} | row for site, own in found.items() for row in own]
    return with_conditions(pd.DataFrame(rows, columns=list(_DTYPES)).astype(_DTYPES), sites)


def check_periods(times: Array, window: Window, baseline: Window, name: str = "window") -> Window:
    """Require a window after the pulse and a baseline before it, and give that baseline."""
    window_slice(times, window, name)
    if window[0] < 0:
        raise ParameterError.of(name, f"must start after the pulse; got {window!r}.")
    if tuple(check_interval("baseline", baseline)) == BROADBAND_BASELINE:
        if times[0] > (latest := BROADBAND_BASELINE[1] - _SHORTEST_BASELINE) + 1e-9:
            raise ValueError(
                f"Power needs a baseline, so epochs from {latest:g} s or "
                f"earlier. These start at {times[0]:g} s."
            )
        return max(BROADBAND_BASELINE[0], float(times[0])), BROADBAND_BASELINE[1]
    window_slice(times, baseline, "baseline")
    if baseline[1] > 0:
        raise ParameterError.of("baseline", f"must end before the pulse; got {baseline!r}.")
    return baseline
