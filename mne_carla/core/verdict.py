"""Decide whether the hardware reference responds at a site, if the data can tell."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np
from scipy.optimize import nnls

from mne_carla._checks import time_slice
from mne_carla._logging import listing
from mne_carla._notices import Notice, Worded
from mne_carla._typing import Array, Window
from mne_carla.algorithms.cleaning.plan import Cleaning
from mne_carla.algorithms.locking import locking_features, rms_bound, sign_flip_test, smallest_p
from mne_carla.algorithms.referencing.agreement import MIN_TRIALS
from mne_carla.algorithms.referencing.carla import score_channels
from mne_carla.algorithms.regression import centre
from mne_carla.algorithms.responses.evidence import larger_half
from mne_carla.core.analysis import SiteAnalysis
from mne_carla.core.defaults import BASELINE
from mne_carla.core.names import is_bipolar
from mne_carla.core.site_data import SiteData

ALPHA = 0.01
_RMS_WINDOW = (0.009, 0.2)  # that of Huang et al. (2025)
SMALLEST_GROUP = 6  # fewer channels often agree by lying side by side
_FEWEST_CONTACTS = 16
_TAILS = (0.004, 0.012)  # s; time constants that together match most artefacts' decay
_CANCELLED = 0.1  # of the shared signal's power, under which a contact counts as cancelling it
_NEGLIGIBLE = 0.6  # of the noise in one channel's mean; weak responders in the group give less
_MIRRORED = 0.5  # of the signal after the pulse; so much before it makes that signal suspect
_ZERO = 0.03  # s
_SHORTEST_MIRROR = 0.05  # s
BIPOLAR = "the channels are bipolar already, so its signal has cancelled in them"


class Lack(Enum):
    """What a site lacks for a verdict."""

    TRIALS = "trials"
    PLACES = "places"
    TIMING = "a signal that follows the pulse"
    REFERENCE = "channels that share a hardware reference"


@dataclass(frozen=True, eq=False)
class Verdict:
    """Whether the quiet channels of a site share a signal that is locked to the pulses.

    ``contaminated`` is None if there is a ``lack``. ``reason`` is a clause for a reader. ``trials``
    are the cleaned averages of ``channels``, and ``waveform`` is their mean. ``ch_names`` are the
    candidates that it speaks of: those of the worst headbox, if they do not share a reference.
    """

    contaminated: bool | None
    lack: Lack | None
    reason: str
    p_value: float
    rms: float
    rms_limit: float
    waveform: Array
    trials: Array
    channels: list[str]
    cancelling: list[str]
    ch_names: list[str]

    @property
    def finding(self) -> str:
        """The verdict and its reason, as a sentence."""
        return finding(self.contaminated, self.reason)


def finding(contaminated: bool | None, reason: str) -> str:
    """Put a verdict and its reason in a sentence."""
    start = {
        True: "The hardware reference likely responds",
        False: "The hardware reference seems neutral",
        None: "Whether the hardware reference responds cannot be told",
    }
    return f"{start[contaminated]}: {reason}."


def usual_verdict(analysis: SiteAnalysis, min_rms: float) -> Verdict:
    """Judge a site with the defaults, or give the verdict that it has got before."""
    analysis = analysis.unclipped
    if min_rms not in analysis.verdicts:
        analysis.verdicts[min_rms] = judge(analysis, min_rms=min_rms)
    return analysis.verdicts[min_rms]


def judge(
    analysis: SiteAnalysis,
    *,
    alpha: float = ALPHA,
    min_rms: float = 0.0,
    rms_window: Window | None = None,
    seed: int = 0,
    channels: Sequence[str] | None = None,
) -> Verdict:
    """Test the consensus group. The shared signal is measured on ``channels``, or on that group."""
    whole, analysis = analysis.data, analysis.unclipped
    if analysis.parts:
        options: Any = {"alpha": alpha, "min_rms": min_rms, "rms_window": rms_window, "seed": seed}
        verdicts = {}
        for label, part in analysis.parts.items():
            own = [name for name in channels or () if name in part.ch_names]
            verdicts[label] = judge(part, channels=own, **options)
        return _worst(verdicts)
    site, names = analysis.data, np.array(analysis.data.ch_names, dtype=object)
    found = analysis.consensus if site.n_trials >= MIN_TRIALS and len(names) >= 3 else None
    members = np.ones(len(names), dtype=bool) if found is None else found.members
    shared = site.average(names[members].tolist())
    complete = shared[np.isfinite(shared).all(axis=1)]
    # An artefact that is alike on all channels shows only in their average.
    cleaning = analysis.cleaning.covering(complete[:, None])
    trials = _from_baseline(cleaning.apply(whole.average(channels) if channels else shared), site)
    usable = np.isfinite(trials).all(axis=1)
    waveform = trials[usable].mean(axis=0) if usable.any() else trials[0]
    rms_window = rms_window or (_RMS_WINDOW if analysis.window[0] < 0.05 else analysis.window)
    rms = float(np.sqrt(np.mean(waveform[time_slice(site.times, *rms_window)] ** 2)))
    limit = float(np.maximum(rms, _rms_limit(trials[usable], site.times, cleaning, rms_window)))

    p_value, shows, bipolar = np.nan, False, is_bipolar(whole.described)
    if found is not None and not bipolar:
        scores = score_channels(analysis.screened.values, analysis.screened.good)
        p_value = _p_locked(analysis, cleaning, members, seed)
        # What weak responders in the group or an earlier re-referencing left is locked too.
        size = _size(complete, members, analysis, cleaning)
        shows = bool(p_value < alpha and size > _NEGLIGIBLE * found.noise)
    locked = shows and rms >= min_rms
    lack, reason = _lack(analysis, members if locked else None, len(complete), alpha)
    if bipolar:  # what such channels share says nothing of the reference, nor bounds it
        lack, reason, limit = Lack.REFERENCE, BIPOLAR, np.nan
    elif lack is None and locked and _precedes(analysis, cleaning, complete, seed):
        lack, reason = Lack.TIMING, _untested("untested_signal_before_pulse")

    evidence, cancelling = f"{rms * 1e6:.1f} µV RMS, p = {p_value:.2g}", []
    if lack is None and locked:
        cancelling = names[(scores < _CANCELLED * np.median(scores[members])) & ~members].tolist()
        reason = f"the quiet channels share a response ({evidence})"
        reason += f", seemingly cancelled at {listing(cancelling)}" if cancelling else ""
    elif lack is None and p_value < alpha:
        small = f"under {min_rms * 1e6:g} µV" if shows else "smaller than their noise"
        reason = f"what the quiet channels share ({evidence}) is {small}"
        reason += f", though a response of up to {limit * 1e6:.1f} µV RMS could have been missed"
    elif lack is None:
        start, stop = 1e3 * np.array(analysis.window)
        reason = f"the quiet channels share no response from {start:g} to {stop:g} ms ({evidence})"
        reason += f", though one of up to {limit * 1e6:.1f} µV RMS could have been missed"
    if lack is None and not locked and whole.info["custom_ref_applied"]:
        reason += "; but the signals were re-referenced already, so this tells only what that left"
    return Verdict(
        contaminated=locked if lack is None else None,
        lack=lack,
        reason=reason,
        p_value=p_value,
        rms=rms,
        rms_limit=limit,
        waveform=waveform,
        trials=trials,
        channels=list(channels or names[members]),
        cancelling=cancelling,
        ch_names=whole.ch_names,
    )


def _worst(verdicts: dict[str, Verdict]) -> Verdict:
    """Give the verdict of the headbox that needs most attention, and name the others."""
    rank = {False: 0, None: 1, True: 2}
    label = max(verdicts, key=lambda box: (rank[verdicts[box].contaminated], verdicts[box].rms))
    worst = verdicts[label]
    words = {False: "seems neutral", None: "cannot be judged", True: "responds too"}
    others = [f"; that of {k} {words[v.contaminated]}" for k, v in verdicts.items() if k != label]
    text = f"the headboxes differ in reference or gain, and on headbox {label} {worst.reason}"
    reason = Worded.of(text + "".join(others), getattr(worst.reason, "notices", ()))
    return replace(worst, reason=reason)


def _from_baseline(trials: Array, site: SiteData) -> Array:
    before = time_slice(site.times, *BASELINE)
    return trials - trials[:, before if before.stop else slice(None)].mean(axis=1, keepdims=True)


def _rms_limit(trials: Array, times: Array, cleaning: Cleaning, window: Window) -> float:
    """Bound the shared response, from just before the artefact, where its zero is known best."""
    start = (cleaning.artefact or (0, 0))[0]
    zero, inside = time_slice(times, start - _ZERO, start), time_slice(times, *window)
    levels = trials[:, zero if zero.stop > zero.start else inside].mean(axis=1, keepdims=True)
    return rms_bound(trials[:, inside] - levels)


def _precedes(analysis: SiteAnalysis, cleaning: Cleaning, shared: Array, seed: int) -> bool:
    """Tell whether the shared signal is also there before the pulse, as no response can be."""
    times = analysis.data.times
    start = max(analysis.window[0], (cleaning.artefact or (0, 0))[1])
    stop = min(analysis.window[1], -times[0])
    if stop - start < _SHORTEST_MIRROR:
        return False
    unbridged = replace(cleaning, artefact=None)
    before = unbridged.apply(shared, time_slice(times, -stop, -start))
    after = unbridged.apply(shared, time_slice(times, start, stop))
    # Slopes, since the slow end of the last response may still be there before the next pulse.
    step = max(1, round(0.005 * analysis.data.sfreq))
    early, late = (np.std((x[:, step:] - x[:, :-step]).mean(axis=0)) for x in (before, after))
    features = locking_features(before, before[:0], analysis.data.sfreq)
    clear = max(0.002, smallest_p(len(before)))
    return bool(early > _MIRRORED * late and sign_flip_test(features, seed) <= clear)


def _size(shared: Array, members: Array, analysis: SiteAnalysis, cleaning: Cleaning) -> float:
    """Give the RMS of the members' mean, without what the artefact's decay explains of it.

    That decay is in proportion to each channel's artefact, as a response of the reference is not.
    """
    mean = centre(cleaning.apply(shared, analysis.samples).mean(axis=0))
    if cleaning.artefact is None or members.sum() < 2:
        return float(mean.std())
    means, pulse = analysis.data.mean(), time_slice(analysis.data.times, *cleaning.artefact)
    artefacts = means[:, pulse] - means[:, [max(pulse.start - 1, 0)]]
    heights = artefacts[:, np.median(np.abs(artefacts), axis=0).argmax()]
    own = heights - (typical := heights[members].mean())
    if not len(rows := larger_half(own)):
        return float(mean.std())
    beside = centre(cleaning.apply(means[rows], analysis.samples)) - mean
    course = np.median(beside / own[rows, None], axis=0)
    decays = centre(cleaning.tails([_TAILS[0] * 2**k for k in range(7)], analysis.samples))
    shares = nnls(decays.T, course)[0]
    decay = typical * shares @ decays * (2 * shares.sum() < 1)  # else the pulse was a response
    # Responses near the site blur that course. So if it explains most, the rest is its misfit.
    rest = (mean - decay).std()
    return 0.0 if 2 * rest < mean.std() else float(min(mean.std(), rest))


def _p_locked(analysis: SiteAnalysis, cleaning: Cleaning, members: Array, seed: int) -> float:
    """Test the average of some candidates, each without its trials that have a spike."""
    site, present = analysis.data, analysis.screened.good & members
    # A spike that reaches all members leaves nothing to prefer in its trial.
    present = np.where(present.any(axis=1, keepdims=True), present, site.good & members)
    trials = cleaning.apply(site.average_marked(present)[present.any(axis=1)], analysis.samples)
    tails = cleaning.tails(_TAILS, analysis.samples)
    return sign_flip_test(locking_features(trials, tails, site.sfreq), seed)


def _lack(
    analysis: SiteAnalysis, sharing: Array | None, n_trials: int, alpha: float
) -> tuple[Lack | None, str]:
    """Say what is missing for a verdict. ``sharing`` marks the channels with a locked signal."""
    places = analysis.data.places
    if len(set(places)) == 1 < len(places):
        return Lack.PLACES, _untested("untested_one_lead", count=len(places))
    if len(places) < _FEWEST_CONTACTS:
        counts = {"count": len(places), "fewest": _FEWEST_CONTACTS}
        return Lack.PLACES, _untested("untested_few_contacts", **counts)
    if n_trials < MIN_TRIALS or smallest_p(n_trials) >= alpha:
        return Lack.TRIALS, _untested("untested_few_trials", count=n_trials, alpha=alpha)
    if sharing is not None and len(set(places[sharing])) == 1:
        return Lack.PLACES, _untested("untested_one_lead_agrees")
    if sharing is not None and sharing.sum() < SMALLEST_GROUP:
        return Lack.PLACES, _untested("untested_few_agree", count=int(sharing.sum()))
    return None, ""


def _untested(code: str, **values: float) -> str:
    """Give the reason for no verdict, which carries its notice."""
    clause = Notice(code, values).clause()
    return Worded.of(clause.removesuffix("."), clause.notices)
