"""The largest group of channels whose evoked responses agree within noise.

This method is the package's own; ``doc/consensus.rst`` gives its steps and their reasons. The
constants were chosen on recorded and simulated responses in one real background.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms._threads import serial_blas
from mne_carla.algorithms.outliers import Screened
from mne_carla.algorithms.referencing.agreement import (
    Agreement,
    Deviations,
    standard_errors,
    unit_rows,
)

_GROUPS = 6  # the most that are compared
_CORE, _SURROUND = 2.5, 8.0  # widths in standard errors
_COMPACT = 0.9  # the share of its surround that the core of a group in true agreement holds
_SPREAD = 1.4  # standard errors; the most that such a group spreads
_GAINS = 0.04  # the most by which amplifiers' gains are taken to differ, as a standard deviation
_NOISIEST = 10.0  # times the power of the typical member's noise
_APART = 3.0  # tolerances; groups that are nearer differ by little more than noise
_MAD = 1.48  # standard deviations in a median absolute deviation


@dataclass(frozen=True, eq=False)
class Consensus:
    """A group's mask, each channel's distance from it, and the runner-up's relative support.

    ``offsets`` are the mean responses less the group's, scaled so that a typical mean's noise has
    unit energy. ``noise`` is the RMS of that noise.
    """

    members: Array
    distances: Array
    rival: float
    offsets: Array
    noise: float

    def departure(self, channels: Array) -> float:
        """Give the energy by which the mean of other channels differs from the group's."""
        return float((self.offsets[channels].mean(axis=0) ** 2).sum())


@dataclass(frozen=True, eq=False)
class _Group:
    """Channels that agree, their mean response as recorded, and how all others differ from it."""

    members: Array
    level: Array
    deviations: Deviations
    distances: Array


@dataclass(frozen=True, eq=False)
class _Profile:
    """The channels along one waveform, around a group.

    ``weights`` say how well each agrees with the group otherwise. ``errors`` are what the
    background explains, ``wobble`` is what the trials show, and ``level`` is the group's own size.
    """

    amplitudes: Array
    weights: Array
    errors: Array
    wobble: Array
    level: float


@dataclass(frozen=True, eq=False)
class _Support:
    weight: float
    core: Array


def find_consensus(window: Screened, rest: Screened | None) -> Consensus:
    """Find the channels that share one evoked response.

    ``window`` is the response period of two or more channels, and ``rest`` a period at rest; see
    `Agreement`. The distances are cross-trial covariances of the difference from the group's mean.
    """
    with serial_blas():
        site = Agreement(window, rest)
        shapes = unit_rows(site.overall.means @ site.whitener)
        commonest = site.whitener @ np.linalg.eigh(shapes.T @ shapes)[1][:, -1]
        groups = _find_groups(site, commonest)
        odds = _compare(site, groups)
        best = int(np.argmax(odds.min(axis=1)))
        chosen = _across_gains(site, _settle(site, groups[best].members, commonest, widen=True))
    apart = [_gap(chosen, group) > _APART * site.tolerance for group in groups]
    rival = 1 / odds[best, apart].min(initial=np.inf)
    return Consensus(
        members=chosen.members,
        distances=chosen.distances / (len(chosen.level) - 1),
        rival=float(rival),
        offsets=chosen.deviations.means / np.sqrt(site.tolerance / 2),
        noise=float(np.sqrt(site.tolerance / 2 / len(chosen.level))),
    )


def _find_groups(site: Agreement, commonest: Array) -> list[_Group]:
    """Grow a group from the channel with most others akin to it, then from the rest, and so on."""
    amplitudes, errors = site.overall.means @ commonest, site.errors(commonest)
    akin = site.affinity(site.distances) * _bell((amplitudes[:, None] - amplitudes) / (2 * errors))
    free, groups = np.ones(len(akin), dtype=bool), list[_Group]()
    for _ in range(_GROUPS):
        centre = np.argmax(np.where(free, akin @ free, -1))
        seed = (akin[centre] > np.exp(-1)) & free
        if not seed.any() or (seed.sum() < 2 and len(groups) > 1):
            break
        group = _settle(site, seed, commonest, widen=False)
        free &= ~(seed | group.members)
        size = group.members.sum()
        known = any((group.members & other.members).sum() > 0.7 * size for other in groups)
        if not groups or (size > 1 and not known):
            groups.append(group)
    return groups


def _settle(site: Agreement, members: Array, commonest: Array, *, widen: bool) -> _Group:
    """Take the channels that are near a group's mean as its members, until they stay the same.

    Along the commonest waveform, a response stands out that is too small to add to the distance.
    ``widen`` lets the members spread along it as far as most do, which unequal gains make them.
    """
    background = site.errors(commonest)
    for remaining in range(5, -1, -1):
        deviations = site.against(members)
        distances = deviations.distances
        near = (distances < site.tolerance) & _sound(site, deviations, members)
        if not remaining or near.sum() < 2:
            break
        amplitudes, errors = deviations.means @ commonest, background
        offsets = np.abs(amplitudes - _mode(amplitudes, errors, site.affinity(distances)))
        if widen:
            errors = np.maximum(errors, _MAD * np.median(offsets[near]))
        moved = near & (offsets < _CORE * errors)
        if moved.sum() < 2 or np.array_equal(moved, members):
            break
        members = moved
    return _Group(members, site.levels[members].mean(axis=0), deviations, distances)


def _sound(site: Agreement, deviations: Deviations, members: Array) -> Array:
    """Rule out broken contacts, whose noise puts a distance as often far below zero as above."""
    variances = deviations.variances
    return variances <= _NOISIEST * max(np.median(variances[members]), site.tolerance / 2)


def _across_gains(site: Agreement, group: _Group) -> _Group:
    """Add the channels that differ from a group by their gain alone, if that exceeds the noise.

    With a large shared signal and many trials, a gain of a few percent sets a channel apart.
    """
    found = _profile(site, group, group.level, 0.0)
    alike = (found.weights > np.exp(-2)) & _sound(site, group.deviations, group.members)
    alike &= np.abs(found.amplitudes) < 4 * _GAINS * found.level
    if alike.sum() <= group.members.sum():
        return group
    if _MAD * np.median(np.abs(found.amplitudes / found.errors)[alike]) < _CORE:
        return group
    members = alike | group.members
    deviations = site.against(members)
    return _Group(members, site.levels[members].mean(axis=0), deviations, deviations.distances)


def _compare(site: Agreement, groups: list[_Group]) -> Array:
    """Give the ratio of each two groups' support, along the waveform by which they differ.

    Responders of one waveform spread along it, and quiet channels do not.
    """
    odds = np.full((len(groups),) * 2, np.inf)
    gains = _gain_spread(site, groups) * np.array([0, 0.5, 1]) if len(groups) > 1 else ()
    for i, j in combinations(range(len(groups)), 2):
        a, b = groups[i], groups[j]
        ours, theirs = (
            max((_support(site, x, y, gain) for gain in gains), key=lambda found: found.weight)
            for x, y in ((a, b), (b, a))
        )
        if 2 * (ours.core & theirs.core).sum() > min(ours.core.sum(), theirs.core.sum()):
            # Two parts of one group, of which the larger goes first.
            odds[(j, i) if a.members.sum() >= b.members.sum() else (i, j)] = 1.0
            continue
        ratio = (ours.weight + 1e-9) / (theirs.weight + 1e-9)
        if 0 < (gap := _gap(a, b)) < _APART * site.tolerance:
            # Weak responders beside quiet channels are likelier than so weak a contamination.
            ratio *= 2 ** np.clip((b.level @ b.level - a.level @ a.level) / gap, -1, 1)
        odds[i, j], odds[j, i] = ratio, 1 / ratio
    return odds


def _gain_spread(site: Agreement, groups: list[_Group]) -> float:
    """Bound the spread of the gains: no sizeable group can agree better than they do."""
    bound = _GAINS
    for group in groups:
        found = _profile(site, group, group.level, 0.0)
        reach = 4 * np.hypot(found.errors, _GAINS * found.level)
        near = found.amplitudes[(found.weights > np.exp(-1)) & (np.abs(found.amplitudes) < reach)]
        if len(near) >= 8 and found.level > 0:
            bound = min(bound, 2 * _MAD * np.median(np.abs(near - np.median(near))) / found.level)
    return bound


def _profile(site: Agreement, group: _Group, waveform: Array, gain: float) -> _Profile:
    """Project on a waveform, against the background and gains that spread by ``gain``."""
    level, white = group.level @ site.whitener, waveform @ site.whitener
    white = white - level * (level @ white) * gain**2 / (1 + gain**2 * level @ level)
    projector, deviations = site.whitener @ white, group.deviations
    axes = np.linalg.qr(np.column_stack([waveform, group.level]))[0]
    along = (deviations.means @ axes) ** 2 - ((deviations.noise @ axes) ** 2).sum(axis=0)
    by_gain = np.clip(along[:, 1], 0, (2 * gain * (group.level @ axes[:, 1])) ** 2)
    errors = site.errors(projector)
    return _Profile(
        amplitudes=deviations.means @ projector,
        weights=site.affinity(group.distances - along[:, 0] - by_gain)
        * np.minimum(1, np.median(errors) / errors),
        errors=errors,
        wobble=standard_errors(deviations.noise, projector, group.members),
        level=abs(group.level @ projector),
    )


def _support(site: Agreement, group: _Group, other: _Group, gain: float) -> _Support:
    """Count the channels that agree with a group, and discount them if others trail off from it."""
    found = _profile(site, group, group.deviations.means[other.members].mean(axis=0), gain)
    errors = np.hypot(found.errors, gain * found.level)
    z = (found.amplitudes - _mode(found.amplitudes, errors, found.weights)) / errors
    core, surround = (found.weights * np.exp(-((z / width) ** 4)) for width in (_CORE, _SURROUND))
    # A quiet channel varies between trials no more than the background and the gains make it.
    allowed = 2 * np.hypot(found.errors, 0.3 * gain * found.level)
    count = core @ (allowed / np.maximum(found.wobble, allowed)) ** 2
    # The more of its width a group owes to the gains, the more compact it must be.
    owed = 1 - np.median(found.errors / errors) ** 2
    middle = np.quantile(z, 0.5, weights=surround + 1e-300, method="inverted_cdf")
    spread = 1.25 * np.average(np.abs(z - middle), weights=surround + 1e-300)
    compact = min(1, core.sum() / max(_COMPACT * surround.sum(), 1e-300)) ** 3
    compact *= (_SPREAD / max(spread, _SPREAD)) ** (4 * owed)
    # A few channels are often compact by chance.
    weight = count**2 / (count + 4) * max(compact, 0.25 * (1 - owed))
    return _Support(float(weight), (found.weights > np.exp(-1)) & (np.abs(z) < _CORE))


def _gap(a: _Group, b: _Group) -> float:
    return float(((a.level - b.level) ** 2).sum())


def _bell(z: Array) -> Array:
    return np.exp(-0.5 * np.minimum(z**2, 300))


def _mode(amplitudes: Array, errors: Array, weights: Array) -> float:
    """Shift from zero to the nearest mode."""
    centre, weights = 0.0, weights * errors.min() / errors
    for _ in range(10):
        pull = weights * _bell((amplitudes - centre) / errors)
        centre = pull @ amplitudes / pull.sum()
    return centre
