"""The notices in a report: whether a run can be trusted, and what to look at first."""

import base64
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mne_carla._notices import CHECK, CHECKED, STOP, Notice, grouped, separator, word
from mne_carla.pages import _html

# Gives the address of the part of a report that shows more of a notice, if there is one.
Address = Callable[[Notice], str | None]
PULSES = "carla-pulses"  # the place of their figure
_SIGNS = {STOP: "✗", CHECK: "⚠", CHECKED: "✓"}
_VERDICTS = {
    STOP: ("Do not use these results as they are.", "danger"),
    CHECK: ("These results can be used once you have checked the points below.", "warning"),
    CHECKED: ("Every notice of this run has been marked as checked.", "success"),
    None: ("No check found a fault in this run.", "success"),
}
_IN_A_LINE = 12  # sites; any more are folded away


@dataclass(frozen=True)
class Pulses:
    """What was found of an export's pulses, and their figure as PNG."""

    text: str
    figure: bytes


def notice_lines(notices: Sequence[Notice], address: Address = lambda _: None) -> list[str]:
    """Write a line for each group of notices, in which each site is a link."""

    def linked(group: Sequence[Notice]) -> str:
        places = {notice.title or notice.site: address(notice) for notice in group}
        links = [_html.link(k, place) if place else _html.text(k) for k, place in places.items()]
        between = separator(group)
        text = between.join(links[:_IN_A_LINE])
        if more := links[_IN_A_LINE:]:
            text += (
                f' <details class="d-inline"><summary class="d-inline text-decoration-underline">'
                f"and {len(more)} more</summary>{between.join(more)}</details>"
            )
        return text

    lines = []
    for group in grouped(notices):
        line = f"{_SIGNS[group[0].level]} {word(group, _html.text, linked)}"
        if not group[0].site and (place := address(group[0])):
            line += f" {_html.link('Show', place)}"
        lines.append(line)
    return lines


def notice_box(
    notices: Sequence[Notice],
    address: Address = lambda _: None,
    passed: Sequence[str] | None = None,
) -> str:
    """Put notices in a box of the gravest one's colour. With ``passed``, it has a verdict."""
    level = next((level for level in _SIGNS if any(n.level == level for n in notices)), None)
    verdict, style = _VERDICTS[level]
    lines = notice_lines([notice for notice in notices if not notice.checked], address)
    lines += [f"✓ {_html.text(text)}" for text in passed or ()]
    html = ("" if passed is None else f"<b>{verdict}</b>") + _as_list(lines)
    if checked := [notice for notice in notices if notice.checked]:
        listed = _as_list(notice_lines(checked, address))
        html += f"<details><summary>Marked as checked: {len(checked)}</summary>{listed}</details>"
    return f'<div class="alert alert-{style} py-2 mb-2">{html}</div>'


def _as_list(lines: Sequence[str]) -> str:
    return f'<ul class="list-unstyled mb-0">{"".join(f"<li>{line}</li>" for line in lines)}</ul>'


def summary_block(
    notices: Sequence[Notice],
    address: Address = lambda _: None,
    passed: Sequence[str] = (),
    pulses: Pulses | None = None,
    table: str | None = None,
) -> _html.Block:
    """Give the verdict and the notices. ``table`` names the file in which they can be marked."""
    html = notice_box(notices, address, passed)
    if table and any(notice.level == CHECK for notice in notices):
        html += _html.paragraph(
            f"To end a notice that needs no correction, write checked as its level in {table}, and "
            "run the command again.",
            "small",
        )
    if pulses is not None:
        source = f"data:image/png;base64,{base64.b64encode(pulses.figure).decode()}"
        html += _html.anchored(_html.paragraph(pulses.text, "mb-1"), PULSES) + (
            '<figure><div tabindex="0" class="border carla-scrolls" style="height: 260px; '
            'overflow: auto; resize: vertical"><img class="img-fluid" alt="The pulses that were '
            f'found" src="{source}"></div>{_html.caption("The pulses.", "PNG")}</figure>'
        )
    return _html.Block("Summary", html)
