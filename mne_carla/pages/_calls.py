"""What a report says of the calls: which are doubtful, how many respond, and who agrees."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import combinations

import numpy as np
from sklearn.metrics import cohen_kappa_score

from mne_carla._files import digest
from mne_carla._logging import counted, listing
from mne_carla._typing import Array
from mne_carla.core.contacts import Layout
from mne_carla.core.decisions import ACCEPT, EXCLUDE, Decision, Review, Standing
from mne_carla.pages import _html
from mne_carla.responses._rows import TOO_SMALL, ResponseRow, ReviewedRow
from mne_carla.responses._site import ALPHA

N_SAMPLED = 100  # pairs of a run, in the random sample
_NEAR = 0.2  # the risk from which a call is near the threshold
_NO_DRIFT = 50e-6  # V; below it, slow drift often passes five standard deviations of the baseline
Pair = tuple[str, str]


def risks(rows: Sequence[ResponseRow]) -> dict[str, float]:
    """Rank a site's calls by how likely each is to be wrong: up to 1, at the threshold.

    False calls reach far smaller p-values than misses reach large ones. Responses come in patches,
    so a call is safer if the contacts beside it have the same, and more so if it is local.
    """
    names = tuple(row.channel for row in rows)
    beside = _neighbours(names) @ np.array([bool(row.significant) for row in rows])
    found = dict.fromkeys(names, 0.0)
    for row, has_responder in zip(rows, beside):
        if row.p_adjusted is not None and row.p_adjusted >= 0:
            ratio = row.p_adjusted / ALPHA
            n_supports = (has_responder == (ratio <= 1)) + 2 * bool(row.local)
            found[row.channel] = (1 / ratio if ratio > 1 else ratio**0.5) / 2.0**n_supports
    return found


@lru_cache(maxsize=1)
def _neighbours(names: tuple[str, ...]) -> Array:
    return Layout(list(names)).neighbours(list(names))


def doubts(row: ResponseRow, risk: float) -> tuple[str, ...]:
    """Give the reasons for which a person should look at a call, whether or not one has."""
    found = {
        "near the threshold": risk > _NEAR,
        "obscured": row.significant and row.obscured,
        "large but not significant": not row.significant and _is_large(row),
    }
    return tuple(reason for reason, holds in found.items() if holds)


def lots(rows: Iterable[ResponseRow]) -> dict[Pair, int]:
    """Shuffle the pairs that have a signal, alike for every reviewer. The first are the sample."""
    pairs = sorted(((row.site, row.channel) for row in rows if row.signal), key=digest)
    return {pair: k for k, pair in enumerate(pairs)}


def standings(rows: Iterable[ResponseRow], review: Review) -> dict[Pair, Standing]:
    """Sort the decisions on each pair, also on those that the rows no longer have."""
    marks = {(row.site, row.channel): row.signal for row in rows}
    decided = defaultdict[Pair, list[Decision]](list)
    for own in (own for own in review.decisions if own.decision != EXCLUDE):
        decided[own.site, own.channel].append(own)
    return {pair: Standing.of(own, marks.get(pair)) for pair, own in decided.items()}


def agreement(rows: Sequence[ReviewedRow], review: Review) -> str:
    """Tabulate Cohen's κ between the reviewers, and between each and the test."""
    calls = defaultdict[str, dict[Pair, Decision]](dict)
    for pair, own in standings(rows, review).items():
        for vote in own.holding:
            calls[vote.reviewer or "The reviewer"][pair] = vote
    if not calls:
        return ""
    if len(calls) > 2:  # what has no name then settles the others' disputes
        calls.pop("The reviewer", None)
    blind = Decision("", "", "", blind=True)
    tested = (row for row in rows if row.significant is not None)
    test = {
        (r.site, r.channel): replace(blind, decision=ACCEPT * bool(r.significant)) for r in tested
    }
    sample, lines = {pair for pair, k in lots(rows).items() if k < N_SAMPLED}, []
    for (one, first), (other, second) in combinations([*calls.items(), ("the test", test)], 2):
        common = first.keys() & second.keys()
        kinds = {"All that both decided": common}
        if sample and sample <= common | (sample - test.keys()):
            kinds = ({} if common <= sample else kinds) | {"The random sample": common & sample}
        for kind, pairs in kinds.items() if common else ():
            votes = np.array(
                [[own[p].decision == ACCEPT for p in pairs] for own in (first, second)]
            )
            n_blind = sum(first[pair].blind and second[pair].blind for pair in pairs)
            kappa = f"{cohen_kappa_score(*votes):.2f}" if np.ptp(votes * 1) else None
            n_alike = int((votes[0] == votes[1]).sum())
            lines.append([f"{one} and {other}", kind, len(pairs), n_blind, n_alike, kappa])
    note = (
        f"The random sample has {len(sample)} pairs, and its row comes once all are decided. Only "
        "that κ stands for the whole run: on pairs that were chosen for being doubtful it is far "
        "lower. κ is not defined if both gave one answer throughout."
    )
    table = _html.table(
        ["Agreement of", "On these pairs", "Pairs", "Blind", "Alike", "Cohen's κ"], lines
    )
    return f'<div class="carla-calls">{table}{_html.paragraph(note, "small")}</div>'


def _is_large(row: ResponseRow) -> bool:
    """Tell whether a mean is well above what the test usually finds, or passes a customary rule."""
    peak = max(abs(row.n1_amplitude or 0), abs(row.n2_amplitude or 0))
    customary = (row.erdetect or row.ftract) and peak >= _NO_DRIFT
    return row.reason != TOO_SMALL and bool(customary or peak > 1.5 * (row.detectable or np.inf))


def count_responses(rows: Sequence[ReviewedRow], min_amplitude: float) -> str:
    """Say how many of a run's pairs respond."""
    floor = f", and with a peak of at least {min_amplitude * 1e6:g} µV" if min_amplitude else ""
    tested = [row for row in rows if row.significant is not None]
    text = (
        f"{sum(bool(row.significant) for row in tested)} of {len(tested)} tested pairs of a site "
        f"and a channel respond, at a false discovery rate of 5 % within each site{floor}."
        if tested
        else "No channel could be tested, which needs three good trials without clipping."
    )
    text = " ".join([text, *_qualifications(rows, "pair")])
    if reviewed := [row for row in rows if row.decision]:
        added = sum(bool(row.responds and not row.significant) for row in reviewed)
        taken = sum(bool(row.significant and not row.responds) for row in reviewed)
        text += (
            f" The review added {added} and removed {taken}, so "
            f"{sum(bool(row.responds) for row in rows)} count as responses."
        )
    return _html.paragraph(text, "carla-calls")


def responders(rows: Sequence[ReviewedRow]) -> str:
    """Name a site's responders, from the largest to the smallest."""
    if not (tested := [row for row in rows if row.responds is not None]):
        return ""
    found = [row for row in tested if row.responds]
    found.sort(key=lambda row: -abs(row.peak_amplitude or row.n1_amplitude or 0))
    names = f", the largest first: {listing((row.channel for row in found), 20)}" if found else ""
    after = " after review" if any(row.decision for row in rows) else ""
    text = f"{len(found)} of {len(tested)} tested channels respond{after}{names}."
    standing = [row for row in rows if row.responds == row.significant]
    return _html.paragraph(" ".join([text, *_qualifications(standing, "channel")]))


def _qualifications(rows: Sequence[ReviewedRow], unit: str) -> list[str]:
    """Say how many responses are local, what could have been missed, and how often it clipped."""
    sentences = []
    if judged := [row.local for row in rows if row.significant and row.local is not None]:
        local = f"{sum(judged)} {'is' if sum(judged) == 1 else 'are'} local"
        sentences.append(f"Of the {len(judged)} with a neighbouring contact, {local}.")
    limits = [row.detectable for row in rows if row.significant is False and row.detectable]
    if limits:
        usual, most = np.quantile(limits, [0.5, 0.9]) * 1e6
        noisy = f" (the median; over {most:.0f} µV for the noisiest tenth)" * (len(limits) >= 10)
        sentences.append(
            f"Where none was found, a response under {usual:.0f} µV could have been missed{noisy}."
        )
    if clipped := [row for row in rows if row.clipped and row.reason != "stimulated"]:
        untested = sum(not row.n_trials for row in clipped)
        sentences.append(
            f"The amplifier reached its limit in {counted(len(clipped), unit)}, of which "
            f"{untested} could not be tested."
        )
    return sentences
