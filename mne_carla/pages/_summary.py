"""The lines that open a run's report: whether it can be trusted, and what to look at first."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import pandas as pd

from mne_carla._logging import listing
from mne_carla.pages import _html
from mne_carla.pages._sites import r2_rose


class Level(IntEnum):
    """How much a finding weighs; the heaviest come first."""

    STOP = 0
    CHECK = 1
    FINE = 2


_SIGNS = ["✗", "⚠", "✓"]
_VERDICTS = [
    ("Do not use these results as they are.", "danger"),
    ("These results can be used once you have checked the points below.", "warning"),
    ("No check found a fault in this run.", "success"),
]


@dataclass(frozen=True)
class Finding:
    """A line of the summary, and the place in the report that shows more."""

    level: Level
    text: str
    target: str = ""


@dataclass(frozen=True)
class Pulses:
    """What was found of an export's pulses, and their figure as PNG."""

    text: str
    figure: bytes


def some_sites(names: Sequence[str], total: int) -> str:
    """Name some of a run's sites in a sentence."""
    if len(names) == total > 1:
        return f"all {total} sites"
    return listing(names) if len(names) <= 3 else f"{len(names)} of {total} sites"


def site_findings(sites: pd.DataFrame, target: str) -> list[Finding]:
    """Tell of the sites that failed, and of those with a warning."""
    failed = sites["error"] != ""
    cases = [
        (failed, "There is no result at {}, because the processing failed."),
        (r2_rose(sites), "R² rose at {}, so the reference may have spread a response."),
        (sites["warnings"] != "", "There are warnings at {}."),
    ]
    level = Level.STOP if failed.all() else Level.CHECK
    return [
        Finding(level, text.format(some_sites(list(sites["site"][marked]), len(sites))), target)
        for marked, text in cases
        if marked.any()
    ]


def summary_block(findings: Sequence[Finding], pulses: Pulses | None) -> _html.Block:
    """Give the verdict, and then the findings by their weight."""
    findings = sorted(findings, key=lambda finding: finding.level)
    verdict, style = _VERDICTS[findings[0].level if findings else Level.FINE]
    lines = [
        f"<li>{_SIGNS[item.level]} {_html.text(item.text)} "
        + (_html.link("Show", f"#{item.target}") if item.target else "")
        + "</li>"
        for item in findings
    ]
    html = (
        f'<div class="alert alert-{style} py-2 mb-2"><b>{verdict}</b>'
        f'<ul class="list-unstyled mb-0">{"".join(lines)}</ul></div>'
    )
    if pulses is not None:
        source = f"data:image/png;base64,{base64.b64encode(pulses.figure).decode()}"
        html += _html.paragraph(pulses.text, "mb-1") + (
            '<div tabindex="0" class="border" style="height: 260px; overflow: auto; resize: '
            f'vertical"><img class="img-fluid" alt="The pulses that were found" src="{source}">'
            "</div>"
        )
    return _html.Block("Summary", html)
