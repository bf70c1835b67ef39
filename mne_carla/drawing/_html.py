"""Pieces of HTML. ``Report.add_html`` escapes nothing, so all text passes through here."""

import base64
import io
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

import matplotlib
import mne
import pandas as pd
from matplotlib.figure import Figure

from mne_carla._files import atomic
from mne_carla.core.conditions import condition_key, describe_condition
from mne_carla.drawing._style import styled

_TAGS = ("mne-carla",)
# A choice holds for the whole page: every other menu that offers it follows.
_FOLLOW = (
    "for (const menu of document.querySelectorAll('.carla-condition')) {"
    " if ([...menu.options].some((option) => option.value === this.value)) {"
    " menu.value = this.value; menu.dispatchEvent(new Event('carla-switch')); } }"
)
_SHOW = (
    "<script>{ const root = document.currentScript.parentElement,"
    " menu = root.querySelector('.carla-condition');"
    " const show = () => root.querySelectorAll(':scope > [data-condition]').forEach("
    " (part) => { part.hidden = part.dataset.condition !== menu.value; });"
    " menu.addEventListener('carla-switch', show); }</script>"
)


@dataclass(frozen=True)
class Block:
    """A titled part of a report, which may belong to a section."""

    title: str
    html: str
    section: str | None = None


def add_blocks(report: mne.Report, blocks: Iterable[Block], section: str | None = None) -> None:
    """Add parts to a report. The first brings the style and the script that all share."""
    shared = f"<style>{source('page.css')}</style>{call('page')}"
    for k, block in enumerate(blocks):
        html = block.html if k else block.html + shared
        report.add_html(html, block.title, section=block.section or section, tags=_TAGS)


def save_report(
    title: str, blocks: Iterable[Block], path: Path, scratch: Path | None = None
) -> None:
    """Write a whole report."""
    report = mne.Report(title=title, verbose=False)
    add_blocks(report, blocks)
    with atomic(path, scratch) as temporary:
        report.save(temporary, open_browser=False, verbose="error")


class Markup(str):
    """Text that is already HTML."""


def text(value: Any) -> Markup:
    """Escape a value; what is missing becomes a dash."""
    if isinstance(value, Markup):
        return value
    if value is None or pd.isna(value):
        return Markup("–")
    return Markup(escape(f"{value:.3g}" if isinstance(value, float) else str(value)))


def paragraph(value: Any, style: str = "") -> Markup:
    """Make a paragraph."""
    return Markup(f'<p class="{style}">{text(value)}</p>')


def alerts(notes: Iterable[str]) -> str:
    """Make a box for each warning."""
    return "".join(paragraph(note, "alert alert-warning") for note in notes)


def folded(summary: str, html: str) -> Markup:
    """Hide a long part behind a line that opens it."""
    return Markup(f'<details class="mb-3"><summary>{text(summary)}</summary>{html}</details>')


def link(label: Any, target: str) -> Markup:
    """Make a link."""
    return Markup(f'<a href="{escape(target)}">{text(label)}</a>')


def table(
    header: Sequence[str], rows: Iterable[Sequence[Any]], styles: Sequence[str] = ()
) -> Markup:
    """Make a table; ``styles`` are the Bootstrap classes of its first rows."""
    head = "".join(f"<th>{text(name)}</th>" for name in header)
    body = "".join(
        f'<tr class="{styles[k] if k < len(styles) else ""}">'
        + "".join(f"<td>{text(cell)}</td>" for cell in row)
        + "</tr>"
        for k, row in enumerate(rows)
    )
    return Markup(
        '<div class="table-responsive"><table class="table table-sm small">'
        f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>"
    )


def as_json(data: Any) -> str:
    """Write data for a script element, which no name in it can then end."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def json_script(data: Any) -> str:
    """Embed data for the page's scripts."""
    return f'<script type="application/json">{as_json(data)}</script>'


def source(name: str) -> str:
    """Read a file of the folder ``scripts``. Each script is one expression."""
    return files(__package__).joinpath("scripts", name).read_text(encoding="utf-8")


def call(name: str, *arguments: str) -> Markup:
    """Run the function that a script is."""
    return Markup(f"<script>'use strict'; {source(f'{name}.js')}({', '.join(arguments)});</script>")


def new_figure(size: tuple[float, float], layout: Any = "constrained") -> Figure:
    """Make a figure that pyplot does not know, so that nothing stays open or needs a display."""
    return Figure(size, dpi=96, layout=layout)


@styled
def new_axes(size: tuple[float, float], rows: int = 1, columns: int = 1) -> Any:
    """Make a grid of axes on a `new_figure`."""
    return new_figure(size).subplots(rows, columns)


def anchored(html: str, name: str) -> Markup:
    """Make a link's target, which stops below the report's fixed header."""
    return Markup(f'<div id="{name}" style="scroll-margin-top: 130px">{html}</div>')


def caption(value: str, kind: str) -> Markup:
    """Make a figure's caption, with the button that saves the figure as some kind of file."""
    button = f'<button class="carla-save">Save as {kind}</button>'
    return Markup(f'<figcaption class="figure-caption">{button}{text(value)}</figcaption>')


@styled
def image(figure: Figure, about: str) -> Markup:
    """Embed a figure as SVG, which can be saved and printed at any size, and empty it."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "mne-carla"}):
        figure.savefig(buffer, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    for axes in figure.axes:  # clear() would first build each one anew
        figure.delaxes(axes)
    source = f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    picture = f'<img class="img-fluid" alt="{text(about)}" src="{source}">'
    return Markup(f"<figure>{picture}{caption(about, 'SVG')}</figure>")


def menu(labels: Sequence[str]) -> Markup:
    """Make a menu of conditions. It gets the event ``carla-switch`` when the page's one changes."""
    options = "".join(f'<option value="{(own := text(x))}">{own}</option>' for x in labels)
    return Markup(
        '<label class="me-3">Condition <select class="carla-condition" autocomplete="off" '
        f'onchange="{_FOLLOW}">{options}</select></label>'
    )


def switchable(parts: Mapping[str, str]) -> str:
    """Show the HTML of one condition at a time. Without conditions, the only label is empty."""
    if not any(parts):
        return "".join(parts.values())
    shown = "".join(
        f'<div data-condition="{text(label)}"{" hidden" if k else ""}>{html}</div>'
        for k, (label, html) in enumerate(parts.items())
    )
    return f"<div>{menu(list(parts))}{shown}{_SHOW}</div>"


def by_condition(
    table: pd.DataFrame, columns: Sequence[str], draw: Callable[[pd.DataFrame], str]
) -> str:
    """Draw the rows of each condition, and show one of them at a time."""
    groups = table.groupby(list(columns), dropna=False) if columns else [((), table)]
    found = [(dict(zip(columns, values)), rows) for values, rows in groups]
    found.sort(key=lambda item: condition_key(item[0]))
    return switchable({describe_condition(condition): draw(rows) for condition, rows in found})
