"""One site, cleaned for measuring."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import mne
import numpy as np

from mne_carla._checks import time_slice, window_slice
from mne_carla._logging import USUAL_LEVEL
from mne_carla._notices import Notice
from mne_carla._typing import Array, Window
from mne_carla.algorithms.cleaning.artefact import WIDEST
from mne_carla.algorithms.cleaning.plan import Cleaning
from mne_carla.algorithms.locking import locked_p_values
from mne_carla.algorithms.outliers import Screened, screen
from mne_carla.algorithms.referencing.agreement import MIN_TRIALS, Differences
from mne_carla.algorithms.referencing.consensus import Consensus, find_consensus
from mne_carla.core.contacts import Layout
from mne_carla.core.defaults import N_NEIGHBORS, usual_window
from mne_carla.core.marks import CLIPPED
from mne_carla.core.names import is_bipolar, natural_key
from mne_carla.core.screening import Screening
from mne_carla.core.site_data import SiteData, load_site
from mne_carla.core.sites import Site

_ENOUGH = 16  # channels, which make a better reference than more of them with clipped ones


@dataclass(frozen=True)
class SiteRules:
    """How a reference sees a site, and so how the checks of that reference see it too.

    ``by`` are the metadata columns that define a site. ``window`` is the response period, on which
    flatness is judged; None if the reference has none. ``min_rms`` is None unless the reference
    tests for contamination itself.
    """

    by: Any = None
    window: Window | None = None
    n_neighbors: int = N_NEIGHBORS
    line_freq: float | str | None = "auto"
    min_rms: float | None = None


@dataclass(frozen=True, eq=False)
class SiteAnalysis:
    """A site whose mains frequency is settled, and its response period.

    Everything else is computed when it is first asked for, and then kept.
    """

    data: SiteData
    window: Window
    is_part: bool = False  # of a site, as a headbox is
    verdicts: dict[float, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def name(self) -> str:
        """The site's name."""
        return self.data.name

    @property
    def ch_names(self) -> list[str]:
        """The candidates: the usable channels, in natural order."""
        return self.data.ch_names

    @property
    def times(self) -> Array:
        """The times of the response period, in seconds."""
        return self.data.times[self.samples]

    @property
    def good(self) -> Array:
        """Marks each candidate's trials that are usable and have no spike."""
        return self.screened.good

    @cached_property
    def _unclipped(self) -> "SiteAnalysis | None":
        site = self.data
        if CLIPPED in site.excluded.values():
            return None
        share = site.clipped[:, site.rows].mean(axis=0)
        for unwanted in (share > 0, share >= 0.5):
            if unwanted.any() and (~unwanted).sum() >= min(_ENOUGH, max(len(share) / 2, 3)):
                return SiteAnalysis(site.without(unwanted, CLIPPED), self.window, self.is_part)
        return None

    @property
    def unclipped(self) -> "SiteAnalysis":
        """The site without its clipped channels, unless that would leave too few."""
        return self._unclipped or self

    def release(self) -> None:
        """Free the response periods at the full rate. They are made again if they are asked for."""
        for analysis in filter(None, (self, vars(self).get("_unclipped"))):
            for name in ("notched", "signals"):
                vars(analysis).pop(name, None)

    @cached_property
    def notched(self) -> Array:
        """The candidates' response period as published: notched, centred, and zero where bad."""
        signals = self.data.notched(self.window)
        signals.flags.writeable = False
        return signals

    @cached_property
    def samples(self) -> slice:
        """The samples of the response period."""
        return window_slice(self.data.times, self.window)

    @cached_property
    def cleaning(self) -> Cleaning:
        """How to take the mains and the stimulus artefact out of the site's signals."""
        return self.data.plan_cleaning()

    @cached_property
    def _mains(self) -> list[Any]:
        return self.cleaning.mains_in(self.data.data)

    @cached_property
    def binned(self) -> list[Array]:
        """The cleaned response period, and as long a period at rest if the epoch holds one."""
        site, length = self.data, self.samples.stop - self.samples.start
        before, end = time_slice(site.times, None, WIDEST[0]).stop, len(site.times)
        periods = [self.samples]
        if length <= before <= self.samples.start:
            periods.append(slice(before - length, before))
        elif end - length >= self.samples.stop:
            periods.append(slice(end - length, end))
        return self.cleaning.binned(site.data, site.rows, periods, self._mains)

    @cached_property
    def _periods(self) -> list[Screened]:
        return [screen(values, self.data.good) for values in self.binned]

    @property
    def screened(self) -> Screened:
        """The candidates' response period, cleaned and binned, without the trials with a spike."""
        return self._periods[0]

    @cached_property
    def signals(self) -> Array:
        """The candidates' response period, cleaned and centred; zero where not ``good``."""
        signals = self.cleaning.window(self.data.data, self.data.rows, self.samples, self._mains)
        signals[~self.good] = 0.0
        signals.flags.writeable = False
        return signals

    @cached_property
    def consensus(self) -> Consensus | None:
        """The largest group of candidates that agree; None if nothing shows the size of noise."""
        rest = self._periods[1] if len(self._periods) > 1 else None
        if len(self.ch_names) < 2 or (self.data.n_trials < MIN_TRIALS and rest is None):
            return None
        return find_consensus(self.screened, rest)

    @cached_property
    def _differences(self) -> Differences | None:
        if self.is_part or len(self.ch_names) < 2 or is_bipolar(self.data.described):
            return None
        return Differences.of(self._periods, self.data.places)

    @cached_property
    def _named_headboxes(self) -> dict[str, list[str]]:
        boxes: dict[str, list[str]] = {}
        for name in self.data.described:
            if (box := self.data.layout.value(name, "headbox")) is not None:
                boxes.setdefault(f"{box:g}" if isinstance(box, float) else str(box), []).append(
                    name
                )
        return boxes

    @cached_property
    def headboxes(self) -> dict[str, list[str]]:
        """The picked channels of each set of headboxes with its own reference; none if all share.

        Channels that cannot be tested, or have no headbox, go with the largest set.
        """
        if len(self._named_headboxes) < 2 or (found := self._differences) is None:
            return {}
        masks = {box: np.isin(self.ch_names, own) for box, own in self._named_headboxes.items()}
        sets: list[list[str]] = []
        for box in sorted(filter(lambda b: found.can_test(masks[b]), masks), key=natural_key):
            for own in sets:
                others = np.any([masks[other] for other in own], axis=0)
                if not found.are_apart(masks[box] - 1.0 * others, named=True):
                    own.append(box)
                    break
            else:
                sets.append([box])
        if len(sets) < 2:
            return {}
        groups = {"+".join(own): [n for b in own for n in self._named_headboxes[b]] for own in sets}
        taken = {name for names in groups.values() for name in names}
        max(groups.values(), key=len).extend(n for n in self.data.described if n not in taken)
        return groups

    @cached_property
    def parts(self) -> dict[str, "SiteAnalysis"]:
        """The site as each of those sets sees it."""
        return {
            label: SiteAnalysis(
                self.data.without(~np.isin(self.ch_names, names), "on another headbox"),
                self.window,
                is_part=True,
            )
            for label, names in self.headboxes.items()
        }

    @cached_property
    def headbox_doubts(self) -> list[Notice]:
        """Say if some leads seem to have a reference of their own, and are not treated apart."""
        if (found := self._differences) is None:
            return []
        doubtful = []
        for pooled in self.headboxes.values() or [self.data.described]:
            boxes = {box: own for box, own in self._named_headboxes.items() if own[0] in pooled}
            masks = {box: np.isin(self.ch_names, own) for box, own in boxes.items()}
            order = sorted(masks, key=lambda box: -masks[box].sum())
            if odd := [b for b in order[1:] if self._quiet_differ(masks[order[0]], masks[b])]:
                doubtful += sorted([order[0], *odd], key=natural_key)
        if doubtful or self.headboxes:
            return [Notice.of("headbox_in_doubt", names=doubtful)] if doubtful else []
        leads = np.array([self.data.layout.lead(name) for name in self.ch_names])
        block = list(dict.fromkeys(leads[found.odd_block(leads, self.data.rows)].tolist()))
        return [Notice.of("headbox_unnamed", leads=block)] if block else []

    def _quiet_differ(self, *sets: Array) -> bool:
        """Tell whether the consensus averages of two sets of candidates differ by a response."""
        trials = np.all([self.good[:, own].any(axis=1) for own in sets], axis=0)
        if trials.sum() < MIN_TRIALS or min(own.sum() for own in sets) < 2:
            return False
        averages = []
        for own in sets:
            window, *rest = (Screened(p.values[:, own], p.good[:, own]) for p in self._periods)
            quiet = window.good & find_consensus(window, rest[0] if rest else None).members
            trials &= quiet.any(axis=1)
            weights = quiet / quiet.sum(axis=1, keepdims=True).clip(1)
            averages.append(np.einsum("kc,kct->kt", weights, window.values))
        # A response to one polarity would pass for noise among all trials.
        polarity = np.array(self.data.site.polarity)
        kinds = [trials & (polarity == kind) for kind in set(polarity)]
        tested = np.unique([own for own in (trials, *kinds) if own.sum() > 1] or [trials], axis=0)
        differences = np.repeat(np.diff(averages, axis=0), len(tested), axis=0)
        levels = np.where((tested == trials).all(axis=1), USUAL_LEVEL, USUAL_LEVEL / len(tested))
        return bool((locked_p_values(differences, tested) < levels).any())

    @property
    def left_by_one_average(self) -> list[Notice]:
        """Say which difference between headboxes a reference for all channels leaves in them."""
        if self.headboxes:
            return [Notice.of("headboxes_differ", names=list(self.headboxes))]
        return self.headbox_doubts


def analyse_site(
    epochs: mne.BaseEpochs,
    site: Site,
    picks: Sequence[str],
    layout: Layout,
    rules: SiteRules,
    screening: Screening,
) -> SiteAnalysis:
    """Load a site as a reference sees it. A fit and its checks share that of single-site Epochs."""
    window = rules.window or usual_window(epochs.tmax)

    def analyse() -> SiteAnalysis:
        data = load_site(epochs, site, picks, layout, rules.n_neighbors, window, screening)
        return SiteAnalysis(data.with_line_freq(rules.line_freq), window)

    if len(site.trials) < len(epochs.events):  # all sites together would not fit in memory
        return analyse()
    key = site.name, tuple(picks), rules.n_neighbors, tuple(window), rules.line_freq
    return screening.once(key, analyse)
