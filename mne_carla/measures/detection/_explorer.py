"""The calls in a report: their counts, the reviewers' agreement, and the matrix to review them.

The matrix starts in ``scripts/explorer.js``.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations, count
from typing import Any

import matplotlib
import mne
import numpy as np
import pandas as pd
from matplotlib.colors import to_hex
from sklearn.metrics import cohen_kappa_score

from mne_carla._files import digest
from mne_carla._logging import counted, listing
from mne_carla._typing import Array
from mne_carla.algorithms.responses.evidence import LOCAL_P
from mne_carla.anatomy._matching import located_names
from mne_carla.anatomy._outline import VIEWS, outline_of
from mne_carla.core.conditions import bare_site, condition_key, describe_condition, site_title
from mne_carla.core.contacts import Layout
from mne_carla.core.decisions import ACCEPT, EXCLUDE, REJECT, Decision, Review, Standing
from mne_carla.core.defaults import FDR
from mne_carla.core.names import pair_key
from mne_carla.drawing import _html
from mne_carla.drawing._brain import PARTS, SIDES
from mne_carla.measures.detection._columns import ResponseRow, ReviewedRow
from mne_carla.measures.detection._figures import COLOUR_MAPS
from mne_carla.measures.detection._pooling import is_doubtful
from mne_carla.measures.detection._rows import TOO_SMALL, Anatomy

_N_SAMPLED = 100  # pairs of a run, in the random sample
_NEAR_THRESHOLD_RISK = 0.2
_DRIFT_V = 50e-6  # below it, slow drift often passes five standard deviations of the baseline
_LARGE_OVER_DETECTABLE = 1.5
Pair = tuple[str, str]
_SCRIPTS = ("pen", "matrix", "plots", "brain", "facts", "decisions", "excluding")
_MENU = "<!-- conditions -->"
_HELP = (
    "Each row is a stimulation site, and each column a channel. Point at a cell to see it, and "
    "click or use the arrow keys to choose it. Accept says that it responds, and Reject that it "
    "does not; Agree keeps the test's call. N goes to the next cell to review, the likeliest to be "
    "wrong first, and from there on each decision does too. The browser keeps your decisions, but "
    "the tables and the other figures change only when you save them and run the command with "
    "--review. The signals are shown without mains, and the shaded stimulus artefact is bridged."
)
# The numbers of a cell, with the factor to the unit that is shown and the digits that are kept.
_NUMBERS = {
    **dict.fromkeys(["p_value", "p_adjusted", "local_p", "share", "least"], (1, 3)),
    **dict.fromkeys(["amplitude", "n1_amplitude", "n2_amplitude", "rms"], (1e6, 3)),
    **dict.fromkeys(["latency", "n1_latency", "n2_latency", "distance"], (1e3, 3)),
    "detectable": (1e6, 2),
    "risk": (1, 3),
}
# The rarest come last, since a cell's list ends with its last value.
_FIELDS = [
    *("reason", "doubts", "clipped", "n_trials", "signal", "lot", "risk", "significant"),
    *("p_value", "p_adjusted"),
    *("local", "detectable", "rms", "n1_amplitude", "n1_latency", "n2_amplitude", "n2_latency"),
    *("distance", "amplitude", "latency", "obscured", "n_spikes", "n_clipped", "neighbours"),
    *("local_p", "share", "least"),
]
_N_AROUND = 5  # channels in the panel of neighbours


def risks(rows: Sequence[ResponseRow]) -> dict[str, float]:
    """Rank a site's calls by how likely each is to be wrong: up to 1, at the threshold.

    False calls reach far smaller p-values than misses reach large ones. Responses come in patches,
    so a call is safer if the contacts beside it have the same, and more so if it is local.
    """
    names = tuple(row.channel for row in rows)
    has_responders = _adjacency(names) @ np.array([bool(row.significant) for row in rows])
    found = dict.fromkeys(names, 0.0)
    for row, has_responder in zip(rows, has_responders):
        if row.p_adjusted is not None and row.p_adjusted >= 0:
            ratio = row.p_adjusted / FDR
            n_supports = (has_responder == (ratio <= 1)) + 2 * bool(row.local)
            found[row.channel] = (1 / ratio if ratio > 1 else ratio**0.5) / 2.0**n_supports
    return found


@lru_cache(maxsize=1)
def _adjacency(names: tuple[str, ...]) -> Array:
    return Layout(list(names)).neighbours(list(names))


def doubts(row: ResponseRow, risk: float) -> tuple[str, ...]:
    """Give the reasons for which a person should look at a call, whether or not one has."""
    found = {
        "near the threshold": risk > _NEAR_THRESHOLD_RISK,
        "obscured": row.significant and row.obscured,
        "large but not significant": not row.significant and _is_large(row),
    }
    return tuple(reason for reason, holds in found.items() if holds)


def _sample_order(rows: Iterable[ResponseRow]) -> dict[Pair, int]:
    """Shuffle the pairs that have a signal, alike for every reviewer. The first are the sample."""
    pairs = sorted(((row.site, row.channel) for row in rows if row.signal), key=digest)
    return {pair: k for k, pair in enumerate(pairs)}


def _standings(rows: Iterable[ResponseRow], review: Review) -> dict[Pair, Standing]:
    """Sort the decisions on each pair, also on those that the rows no longer have."""
    marks = {(row.site, row.channel): row.signal for row in rows}
    decided = defaultdict[Pair, list[Decision]](list)
    for own in review.decisions:
        if own.decision != EXCLUDE:
            decided[own.site, own.channel].append(own)
    return {pair: Standing.of(own, marks.get(pair)) for pair, own in decided.items()}


def agreement(rows: Sequence[ReviewedRow], review: Review) -> str:
    """Tabulate Cohen's κ between the reviewers, and between each and the test."""
    calls = defaultdict[str, dict[Pair, Decision]](dict)
    for pair, own in _standings(rows, review).items():
        for vote in own.holding:
            calls[vote.reviewer or "The reviewer"][pair] = vote
    if not calls:
        return ""
    if len(calls) > 2:  # decisions without a reviewer's name then only settle disputes
        calls.pop("The reviewer", None)
    test = {
        (row.site, row.channel): Decision("", "", ACCEPT if row.significant else REJECT, blind=True)
        for row in rows
        if row.significant is not None
    }
    sample, lines = {pair for pair, k in _sample_order(rows).items() if k < _N_SAMPLED}, []
    for (one, first), (other, second) in combinations([*calls.items(), ("the test", test)], 2):
        if not (common := first.keys() & second.keys()):
            continue
        kinds = {"All that both decided": common}
        if sample and sample <= common | (sample - test.keys()):
            kinds = ({} if common <= sample else kinds) | {"The random sample": common & sample}
        for kind, pairs in kinds.items():
            votes = np.array(
                [[own[p].decision == ACCEPT for p in pairs] for own in (first, second)]
            )
            n_blind = sum(first[pair].blind and second[pair].blind for pair in pairs)
            kappa = f"{cohen_kappa_score(*votes):.2f}" if votes.any() and not votes.all() else None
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
    customary = (row.erdetect or row.ftract) and peak >= _DRIFT_V
    is_detectable = peak > _LARGE_OVER_DETECTABLE * (row.detectable or np.inf)
    return row.reason != TOO_SMALL and bool(customary or is_detectable)


def count_responses(rows: Sequence[ReviewedRow], min_amplitude: float) -> str:
    """Say how many of a run's pairs respond."""
    floor = f", and with a peak of at least {min_amplitude * 1e6:g} µV" if min_amplitude else ""
    tested = [row for row in rows if row.significant is not None]
    text = (
        f"{sum(bool(row.significant) for row in tested)} of {len(tested)} tested pairs of a site "
        f"and a channel respond, at a false discovery rate of {100 * FDR:g} % within each "
        f"site{floor}."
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
        noisy = ""
        if len(limits) >= 10:
            noisy = f" (the median; over {most:.0f} µV for the noisiest tenth)"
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


@dataclass(frozen=True)
class MatrixRow:
    """A site's row of its table, its condition, its place in the report, and its detections."""

    site: dict[str, Any]
    condition: dict[str, Any]
    target: str
    responses: list[ReviewedRow]
    traces: dict[str, Any] | None
    grounds: dict[str, dict[str, Any]]

    @property
    def contacts(self) -> str:
        """The site's name without its condition."""
        return bare_site(self.site["site"], self.condition)

    @property
    def title(self) -> str:
        """Its name for a reader."""
        return site_title(self.site["site"], self.condition)

    @cached_property
    def doubtful(self) -> bool:
        """Whether its responses may be the hardware reference's."""
        calls = [(row.significant, row.decision) for row in self.responses]
        return is_doubtful(self.site, pd.DataFrame(calls, columns=["significant", "decision"]))

    @cached_property
    def risks(self) -> dict[str, float]:
        """How likely each channel's call is to be wrong."""
        return risks(self.responses)

    def doubts(self, row: ReviewedRow) -> tuple[str, ...]:
        """Give the reasons to look at one of its calls."""
        shared = self.doubtful and row.significant
        own = doubts(row, self.risks[row.channel])
        return (*own, "shared by most channels") if shared else own


def explorer(
    shown: Sequence[MatrixRow], contacts: pd.DataFrame | None, review: Review
) -> _html.Markup:
    """Make the matrix, with the panel that shows one cell."""
    conditions = sorted((item.condition for item in shown), key=condition_key)
    labels = list(dict.fromkeys(filter(None, map(describe_condition, conditions))))
    shown = sorted(shown, key=lambda item: (pair_key(item.contacts), condition_key(item.condition)))
    anatomy = {row.channel: row.label or row.tissue for item in shown for row in item.responses}
    layout = Layout(sorted(anatomy, key=pair_key), contacts)
    # Texts that many cells share are listed once.
    lists: dict[str, Any] = {key: defaultdict(count().__next__) for key in ("reason", "doubts")}
    sites, rows = [], [row for item in shown for row in item.responses]
    sample_order = _sample_order(rows)
    for item in shown:
        cells = {row.channel: _cell(item, row, lists, sample_order) for row in item.responses}
        sites.append(
            {
                "key": item.site["site"],
                "name": item.title,
                "contacts": item.contacts,
                "condition": describe_condition(item.condition),
                "link": f"#{item.target}",
                "doubtful": item.doubtful,
                "n_trials": item.site["n_trials"],
                "cells": [cells.get(name) for name in layout.ch_names],
                "traces": item.traces,
            }
        )
    data = {
        "recording": review.recording,
        "recording_id": review.recording_id,
        "decisions": _decisions(rows, review),
        "n_sampled": _N_SAMPLED,
        "channels": layout.ch_names,
        "leads": list(map(layout.lead, layout.ch_names)),
        "labels": [anatomy[name] for name in layout.ch_names],
        "neighbours": _neighbours(layout),
        "brain": _brain(layout, contacts),
        "sites": sites,
        "fields": _FIELDS,
        "reasons": list(lists["reason"]),
        "doubts": list(lists["doubts"]),
        "alpha": FDR,
        "local_alpha": LOCAL_P,
        "colours": {
            key: list(map(to_hex, matplotlib.colormaps[name](np.linspace(0, 1, 32))))
            for key, name in COLOUR_MAPS.items()
        },
    }
    menu = _html.menu(["all", *labels]) if labels else ""
    parts = _html.source("explorer.html").replace(_MENU, menu)
    scripts = ",".join(f"{name}: {_html.source(f'{name}.js')}" for name in _SCRIPTS)
    return _html.Markup(
        f'<div class="carla-explorer">{parts}'
        f'<script type="application/json" data-part="data">{_html.as_json(data)}</script>'
        + _html.call("explorer", "document.currentScript.parentElement", f"{{{scripts}}}")
        + f"</div>{_html.paragraph(_HELP, 'figure-caption')}"
    )


def _decisions(rows: Sequence[ReviewedRow], review: Review) -> list[dict[str, Any]]:
    """List the decisions that hold, the stale ones that are still open, and the exclusions."""
    found = [vars(own) for own in review.decisions if own.decision == EXCLUDE]
    for own in _standings(rows, review).values():
        found += [vars(vote) | {"state": "holds"} for vote in own.holding]
        found += [vars(vote) | {"state": "stale"} for vote in own.stale if not vote.confirmed]
    return found


def brain_figure(target: str, title: str, contacts: pd.DataFrame | None) -> str:
    """Make room for a site's responses in the brain, which the matrix's script draws."""
    if not located_names(contacts):
        return ""
    caption = _html.caption(f"Responses to {title} in space. The colours are the matrix's.", "PNG")
    return (
        f'<figure class="carla-figure" data-brain="#{target}"><div style="height: 340px">'
        f'<canvas role="img" aria-label="The responses in space" height="0"></canvas></div>'
        f"{caption}</figure>"
    )


def _cell(
    item: MatrixRow, row: ReviewedRow, lists: dict[str, Any], sample_order: dict[Any, int]
) -> list[Any]:
    own: dict[str, Any] = vars(row) | item.grounds.get(row.channel, {})
    own |= {"lot": sample_order.get((row.site, row.channel)), "risk": item.risks[row.channel]}
    own |= {"reason": lists["reason"][row.reason], "doubts": lists["doubts"][item.doubts(row)]}
    for name, (factor, digits) in _NUMBERS.items():
        if own.get(name) is not None:
            own[name] = float(f"{own[name] * factor:.{digits}g}")
    values = [own.get(name) for name in _FIELDS]
    while values[-1] is None:
        values.pop()
    return values


def _neighbours(layout: Layout) -> list[list[int]]:
    """Give each channel itself and the nearest on its lead: two to a side, or four on a grid."""
    found = []
    for k, steps in enumerate(layout.distances(layout.ch_names)):
        nearest = np.argsort(steps, kind="stable")[:_N_AROUND]
        found.append(sorted({k, *nearest[steps[nearest] <= 2].tolist()}))
    return found


def _brain(layout: Layout, contacts: pd.DataFrame | None) -> dict[str, Any] | None:
    """Give the channels' positions in mm and the lines around them, if any has a position."""
    if not located_names(contacts):
        return None
    channels = layout.ch_names
    anatomy, outline = Anatomy(mne.create_info(channels, 1, "seeg"), contacts), outline_of(contacts)
    points = [1e3 * anatomy.position([name]) for name in channels]
    if np.isnan(points).all():
        return None
    ends = {layout.lead(name): k for k, name in enumerate(channels) if np.isfinite(points[k]).all()}
    return {
        "ends": list(ends.items()),
        "points": [None if np.isnan(point).any() else point.round(1).tolist() for point in points],
        "views": [
            {"title": title, "axes": axes, "lines": outline[title] if outline else {}}
            for title, axes in VIEWS.items()
        ],
        "parts": PARTS,
        "sides": SIDES,
    }
