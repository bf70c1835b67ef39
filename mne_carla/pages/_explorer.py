"""The matrix in which a reader reviews the responses. It starts in ``scripts/explorer.js``."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any

import matplotlib
import mne
import numpy as np
import pandas as pd
from matplotlib.colors import to_hex

from mne_carla.algorithms.responses.evidence import LOCAL_P
from mne_carla.anatomy._matching import located_names
from mne_carla.anatomy._outline import VIEWS, outline_of
from mne_carla.core.conditions import bare_site, condition_key, describe_condition, site_title
from mne_carla.core.contacts import Layout
from mne_carla.core.decisions import EXCLUDE, Review
from mne_carla.core.names import pair_key
from mne_carla.pages import _html
from mne_carla.pages._calls import N_SAMPLED, doubts, lots, risks, standings
from mne_carla.pages._conditions import menu
from mne_carla.responses._anatomy import Anatomy
from mne_carla.responses._pooling import is_doubtful
from mne_carla.responses._rows import ReviewedRow
from mne_carla.responses._site import ALPHA
from mne_carla.viz._brain import PARTS, SIDES
from mne_carla.viz._responses import COLOUR_MAPS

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
_AROUND = 5  # channels in the panel of neighbours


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
    drawn = lots(rows)
    for item in shown:
        cells = {row.channel: _cell(item, row, lists, drawn) for row in item.responses}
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
        "n_sampled": N_SAMPLED,
        "channels": layout.ch_names,
        "leads": list(map(layout.lead, layout.ch_names)),
        "labels": [anatomy[name] for name in layout.ch_names],
        "neighbours": _neighbours(layout),
        "brain": _brain(layout, contacts),
        "sites": sites,
        "fields": _FIELDS,
        "reasons": list(lists["reason"]),
        "doubts": list(lists["doubts"]),
        "alpha": ALPHA,
        "local_alpha": LOCAL_P,
        "colours": {
            key: list(map(to_hex, matplotlib.colormaps[name](np.linspace(0, 1, 32))))
            for key, name in COLOUR_MAPS.items()
        },
    }
    parts = _html.source("explorer.html").replace(_MENU, menu(["all", *labels]) if labels else "")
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
    for own in standings(rows, review).values():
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
    item: MatrixRow, row: ReviewedRow, lists: dict[str, Any], drawn: dict[Any, int]
) -> list[Any]:
    own: dict[str, Any] = vars(row) | item.grounds.get(row.channel, {})
    own |= {"lot": drawn.get((row.site, row.channel)), "risk": item.risks[row.channel]}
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
        nearest = np.argsort(steps, kind="stable")[:_AROUND]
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
