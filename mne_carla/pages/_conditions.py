"""Let a reader switch between the conditions of a report."""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from mne_carla.core.conditions import condition_key, describe_condition
from mne_carla.pages import _html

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


def menu(labels: Sequence[str]) -> _html.Markup:
    """Make a menu of conditions. It gets the event ``carla-switch`` when the page's one changes."""
    options = "".join(f'<option value="{(own := _html.text(x))}">{own}</option>' for x in labels)
    return _html.Markup(
        '<label class="me-3">Condition <select class="carla-condition" autocomplete="off" '
        f'onchange="{_FOLLOW}">{options}</select></label>'
    )


def switchable(parts: Mapping[str, str]) -> str:
    """Show the HTML of one condition at a time. Without conditions, the only label is empty."""
    if not any(parts):
        return "".join(parts.values())
    shown = "".join(
        f'<div data-condition="{_html.text(label)}"{" hidden" * bool(k)}>{html}</div>'
        for k, (label, html) in enumerate(parts.items())
    )
    return f"<div>{menu(list(parts))}{shown}{_SHOW}</div>"


def by_condition(table: pd.DataFrame, columns: Sequence[str]) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each condition's label and rows, in order."""
    groups = table.groupby(list(columns), dropna=False) if columns else [((), table)]
    found = [(dict(zip(columns, values)), rows) for values, rows in groups]
    for condition, rows in sorted(found, key=lambda item: condition_key(item[0])):
        yield describe_condition(condition), rows
