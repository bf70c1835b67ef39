"""The matrix of responses, which a reader can explore with the pointer or the keyboard."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import matplotlib
import mne
import numpy as np
import pandas as pd
from matplotlib.colors import to_hex

from mne_carla._logging import listing
from mne_carla.anatomy._matching import located_names
from mne_carla.anatomy._outline import VIEWS, outline_of
from mne_carla.core.conditions import bare_site, condition_key, describe_condition, site_title
from mne_carla.core.contacts import Layout
from mne_carla.core.names import pair_key
from mne_carla.pages import _html
from mne_carla.pages._conditions import menu
from mne_carla.responses._anatomy import Anatomy
from mne_carla.responses._pooling import is_doubtful
from mne_carla.responses._rows import ResponseRow
from mne_carla.viz._brain import PARTS, SIDES
from mne_carla.viz._responses import COLOUR_MAPS

_SWATCH = '<span style="display: inline-block; height: 12px; border: 1px solid #888; {}"{}></span>'
_BOX = _SWATCH.format("width: 12px; background: {}", "")
_KEY = f'<span class="me-3 text-nowrap">{_BOX} {{}}</span>'
_BAND = "linear-gradient(#fff 33%, #21918c 0 67%, #fff 0)"
_MENU = "<!-- conditions -->"
_PARTS = f"""\
<div style="position: sticky; top: 56px; z-index: 2; background: #fff">
  <div class="d-flex">
    <div style="flex: 2; min-width: 0"><canvas data-part="plot" role="img"
      aria-label="The mean response before and after re-referencing"></canvas></div>
    <div style="flex: 2; min-width: 0" hidden><canvas data-part="brain" role="img"
      aria-label="The site's responses in space"></canvas></div>
    <div style="flex: 1.3; min-width: 0; height: 190px; overflow: auto" class="small ps-3">
      <div aria-live="polite"><strong data-part="pair"></strong>
      <div data-part="facts" style="white-space: pre-line"></div></div>
      <a data-part="link">Go to this site</a>
    </div>
  </div>
  <div class="small pb-1">
    {_MENU}<label>Colour by <select data-part="measure">
      <option value="amplitude">first peak</option><option value="latency">its latency</option>
      <option value="n1">N1</option><option value="n1_latency">N1's latency</option>
      <option value="n2">N2</option><option value="rms">RMS</option>
    </select></label>
    <span data-part="low" class="ms-3"></span>
    {_SWATCH.format("width: 120px", ' data-part="bar"')} <span data-part="high" class="me-3"></span>
    {_KEY.format(_BAND, "not local")} {_KEY.format("#fff", "no response")}
    {_KEY.format("#ccc", "not tested")}
    <b style="color: #D55E00">×</b> clipped
  </div>
</div>
<div style="position: relative">
  <canvas data-part="matrix" tabindex="0" role="application" style="cursor: crosshair"
    aria-label="Sites by channels. Move with the arrow keys, and open a site with Enter."></canvas>
  <div data-part="cursor" style="position: absolute; outline: 2px solid #D55E00;
    pointer-events: none; scroll-margin: 300px 0 20px"></div>
</div>
<noscript>The matrix needs JavaScript.</noscript>"""
_HELP = (
    "Each row is a stimulation site, and each column a channel. A thin band is a response that "
    "does not stand out from the neighbouring contacts, and so has likely spread from elsewhere. "
    "Point at a cell, or select the matrix and use the arrow keys. Enter or a double click opens "
    "the site. The means are shown without mains, and the shaded stimulus artefact is bridged."
)


@dataclass(frozen=True)
class MatrixRow:
    """A site's row of its table, its condition, its place in the report, responses and means."""

    site: dict[str, Any]
    condition: dict[str, Any]
    target: str
    responses: list[ResponseRow]
    traces: dict[str, Any] | None

    @property
    def contacts(self) -> str:
        """The site's name without its condition."""
        return bare_site(self.site["site"], self.condition)

    @property
    def doubtful(self) -> bool:
        """Whether its responses may be the hardware reference's."""
        return is_doubtful(self.site, (row.significant for row in self.responses))


def explorer(
    shown: Sequence[MatrixRow], min_amplitude: float, contacts: pd.DataFrame | None
) -> _html.Markup:
    """Make the matrix, with its summary above it."""
    conditions = sorted((item.condition for item in shown), key=condition_key)
    labels = list(dict.fromkeys(filter(None, map(describe_condition, conditions))))
    shown = sorted(shown, key=lambda item: (pair_key(item.contacts), condition_key(item.condition)))
    rows = [row for item in shown for row in item.responses]
    layout = Layout(sorted({row.channel for row in rows}, key=pair_key))
    reasons = {text: k for k, text in enumerate(dict.fromkeys(row.reason for row in rows))}
    sites = []
    for item in shown:
        cells = {row.channel: _cell(row, reasons) for row in item.responses}
        sites.append(
            {
                "name": site_title(item.site["site"], item.condition),
                "contacts": item.contacts,
                "condition": describe_condition(item.condition),
                "link": f"#{item.target}",
                "doubtful": item.doubtful,
                "cells": [cells.get(name) for name in layout.ch_names],
                "traces": item.traces,
            }
        )
    anatomy = {row.channel: row.label or row.tissue for row in rows}
    data = {
        "channels": layout.ch_names,
        "leads": list(map(layout.lead, layout.ch_names)),
        "labels": [anatomy.get(name) for name in layout.ch_names],
        "brain": _brain(layout.ch_names, contacts),
        "sites": sites,
        "reasons": list(reasons),
        "colours": {
            key: list(map(to_hex, matplotlib.colormaps[name](np.linspace(0, 1, 32))))
            for key, name in COLOUR_MAPS.items()
        },
    }
    # No name can then end the script element.
    payload = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    script, brain = (
        files(__package__).joinpath(name).read_text(encoding="utf-8")
        for name in ("_explorer.js", "_brain.js")
    )
    parts = _PARTS.replace(_MENU, menu(["all", *labels]) if labels else "")
    doubtful = [str(site["name"]) for site in sites if site["doubtful"]]
    return _html.Markup(
        f"{_summary(rows, doubtful, min_amplitude)}"
        f'<div class="carla-explorer">{parts}'
        f'<script type="application/json" data-part="data">{payload}</script>'
        f"<script>{script}(document.currentScript.parentElement, {brain});</script></div>"
        f"{_html.paragraph(_HELP, 'figure-caption')}"
    )


def _brain(channels: list[str], contacts: pd.DataFrame | None) -> dict[str, Any] | None:
    """Give the channels' positions in mm and the lines around them, if any has a position."""
    if not located_names(contacts):
        return None
    anatomy, outline = Anatomy(mne.create_info(channels, 1, "seeg"), contacts), outline_of(contacts)
    points = [1e3 * anatomy.position([name]) for name in channels]
    if np.isnan(points).all():
        return None
    return {
        "points": [None if np.isnan(point).any() else point.round(1).tolist() for point in points],
        "views": [
            {"title": title, "axes": axes, "lines": outline[title] if outline else {}}
            for title, axes in VIEWS.items()
        ],
        "parts": PARTS,
        "sides": SIDES,
    }


def _summary(rows: Sequence[ResponseRow], doubtful: list[str], min_amplitude: float) -> str:
    floor = f", and with a peak of at least {min_amplitude * 1e6:g} µV" if min_amplitude else ""
    tested = [row for row in rows if row.significant is not None]
    text = (
        f"{sum(bool(row.significant) for row in tested)} of {len(tested)} tested pairs of a site "
        f"and a channel respond, at a false discovery rate of 5 % within each site{floor}."
        if tested
        else "No channel has a decision, which needs six good trials without clipping."
    )
    text = " ".join([text, *_qualifications(rows, "pairs")])
    warning = (
        f"At {listing(doubtful)}, the hardware reference responds, and so do most channels. Those "
        "connections may be false. Use the reference “auto” (--method auto)."
    )
    alert = _html.paragraph(warning, "alert alert-danger") if doubtful else ""
    return _html.paragraph(text) + alert


def responders(rows: Sequence[ResponseRow]) -> str:
    """Name a site's responders, from the largest to the smallest."""
    if not (tested := [row for row in rows if row.significant is not None]):
        return ""
    found = sorted((r for r in tested if r.significant), key=lambda r: -abs(r.peak_amplitude or 0))
    names = f", the largest first: {listing((row.channel for row in found), 20)}" if found else ""
    text = f"{len(found)} of {len(tested)} tested channels respond{names}."
    return _html.paragraph(" ".join([text, *_qualifications(rows, "channels")]))


def _qualifications(rows: Sequence[ResponseRow], unit: str) -> list[str]:
    """Say how many responses are local, what could have been missed, and how often it clipped."""
    sentences = []
    if judged := [row.local for row in rows if row.significant and row.local is not None]:
        sentences.append(
            f"Of the {len(judged)} that have a neighbouring contact, {sum(judged)} are local."
        )
    limits = [row.detectable for row in rows if row.significant is False and row.detectable]
    if limits:
        usual, most = np.quantile(limits, [0.5, 0.9]) * 1e6
        sentences.append(
            f"Where none was found, a response under {usual:.0f} µV could have been missed (the "
            f"median; over {most:.0f} µV for the noisiest tenth)."
        )
    if clipped := [row for row in rows if row.clipped and row.reason != "stimulated"]:
        untested = sum(not row.n_trials for row in clipped)
        sentences.append(
            f"The amplifier reached its limit in {len(clipped)} {unit}, of which {untested} could "
            "not be tested."
        )
    return sentences


def _cell(row: ResponseRow, reasons: dict[str, int]) -> list[Any]:
    def short(value: float | None, unit: float = 1.0, digits: int = 3) -> float | None:
        return None if value is None else float(f"{value * unit:.{digits}g}")

    return [
        None if row.significant is None else int(row.significant),
        short(row.p_value, digits=2),
        short(row.p_adjusted, digits=2),
        short(row.amplitude, 1e6),
        short(row.latency, 1e3),
        row.n_trials,
        reasons[row.reason],
        int(bool(row.obscured)),
        None if row.local is None else int(row.local),
        int(bool(row.clipped)),
        short(row.detectable, 1e6, digits=2),
        short(row.n1_amplitude, 1e6),
        short(row.n1_latency, 1e3),
        short(row.distance, 1e3),
        short(row.n2_amplitude, 1e6),
        short(row.n2_latency, 1e3),
        short(row.rms, 1e6),
    ]
