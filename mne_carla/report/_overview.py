"""The top of a report: its notices, its sites as a table and side by side, and its contacts."""

import base64
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from mne_carla import viz
from mne_carla._notices import CHECK, CHECKED, STOP, Notice, grouped, separator, word
from mne_carla.anatomy._matching import located_names
from mne_carla.anatomy._outline import outline_of
from mne_carla.core.contacts import Layout
from mne_carla.core.names import natural_key
from mne_carla.core.sites import INTRACRANIAL
from mne_carla.core.verdict import BIPOLAR
from mne_carla.drawing import _html
from mne_carla.drawing._style import styled
from mne_carla.measures.choice._usage import draw_contacts, draw_usage, usage_size
from mne_carla.quality._comparison import add_tests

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
COMPARISON_CAPTION = (
    "A point per site, and the median. The lowest R² is not by itself the best reference, since "
    "true responses correlate too."
)
SHARE_CAPTION = "The share of the usable channels in the reference, at each site of known tissue."
_CONDITIONS = {
    "r2_before": "none",
    "r2_average": "average",
    "r2_low_variance_25": "low-variance 25%",
    "r2_low_variance_50": "low-variance 50%",
}
_STYLES = ["table-danger", "table-danger", "table-warning", ""]
# The notices that the column Contaminated tells, and those that the matrix shows.
_TOLD_ELSEWHERE = ("contaminat", "untested_", "calls_doubtful")

_FRAMES = {
    "surface": "FreeSurfer's surface RAS",
    "scanner": "scanner RAS",
    "mni": "the frame of a template",
}


@dataclass(frozen=True)
class Pulses:
    """What was found of an export's pulses, and their figure as PNG."""

    text: str
    figure: bytes


def _notice_lines(notices: Sequence[Notice], address: Address) -> list[str]:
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
    lines = _notice_lines([notice for notice in notices if not notice.checked], address)
    lines += [f"✓ {_html.text(text)}" for text in passed or ()]
    html = ("" if passed is None else f"<b>{verdict}</b>") + _as_list(lines)
    if checked := [notice for notice in notices if notice.checked]:
        listed = _as_list(_notice_lines(checked, address))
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


def _open_notices(notices: Sequence[Notice]) -> list[Notice]:
    """Keep those of a site's notices that its row of the table has to point to."""
    return [n for n in notices if not n.checked and not n.code.startswith(_TOLD_ELSEWHERE)]


def doubt(sites: pd.DataFrame, notices: Mapping[Any, Sequence[Notice]]) -> pd.Series:
    """Rank sites: 0 failed, 1 contaminated, 2 with another notice, 3 fine.

    ``notices`` has those of each row, by its label.
    """
    warned = np.array([bool(_open_notices(notices.get(label, ()))) for label in sites.index], bool)
    conditions = [sites["error"].notna(), sites["contaminated"].fillna(False).astype(bool), warned]
    return pd.Series(np.select(conditions, [0, 1, 2], 3), index=sites.index)


def sites_table(
    sites: pd.DataFrame,
    names: Mapping[Any, str],
    notices: Mapping[Any, Sequence[Notice]],
    first: str = "Site",
    up_to: int = 3,
) -> str:
    """Tabulate sites under the given names or links, by `doubt` up to a level.

    The column ``repaired`` marks the sites at which the consensus was used.
    """
    rank, rows = doubt(sites, notices).sort_values(kind="stable"), []
    has_methods = sites["method"].notna().any()
    for label in rank.index[rank <= up_to]:
        row, used = sites.loc[label], None
        if pd.notna(row["n_reference"]):
            used = f"{row['n_reference']:.0f} of {row['n_candidates']:.0f}"
        n_trials, before, after = (
            None if pd.isna(row[key]) else format(row[key], form)
            for key, form in [("n_trials", ".0f"), ("r2_before", ".3f"), ("r2_after", ".3f")]
        )
        own = ", ".join(
            f'<abbr title="{_html.text(word(group))}">{group[0].code.replace("_", " ")}</abbr>'
            for group in grouped(_open_notices(notices.get(label, ())))
        )
        cells = [n_trials, used, before, after, _verdict(row)]
        if has_methods:
            cells.append(row["method"])
        rows.append([names[label], *cells, _html.Markup(f"⚠ {own}" if own else "")])
    counts, n_tested = np.bincount(rank, minlength=4), sites["contaminated"].count()
    responding = f"{counts[1]} of {n_tested} tested" if n_tested else "none could be tested"
    summary = (
        f"Sites: {len(sites)}. Listed first are those that failed ({counts[0]}), whose hardware "
        f"reference responds ({responding}), or that have another notice ({counts[2]})."
    )
    header = [first, "Trials", "Channels used", "R² before", "R² after", "Contaminated"]
    header += ["Method", "Notices"] if has_methods else ["Notices"]
    styles = [
        "table-info" if level == 1 and sites["repaired"][label] else _STYLES[level]
        for label, level in rank.items()
    ]
    table = _html.table(header, rows, [f"{style} text-nowrap" for style in styles])
    return _html.paragraph(summary) + table


def _verdict(row: pd.Series) -> str | None:
    if str(row["contamination_reason"]) == BIPOLAR:
        return "does not apply"
    if pd.isna(row["contaminated"]):
        return None if pd.isna(row["n_trials"]) else "cannot tell"
    size, limit = row["contamination_rms"] * 1e6, row["contamination_rms_limit"] * 1e6
    neutral = f"no, or under {np.ceil(limit):.0f} µV" if limit > 0 else "no"
    responds = f"yes, {size:.0f} µV" + (", repaired" if row["repaired"] else "")
    return responds if row["contaminated"] else neutral


def comparison_figure(sites: pd.DataFrame, label: str) -> str:
    """Set a reference against the conditions of Huang et al. (2024, Figure 8)."""
    columns = {key: name for key, name in _CONDITIONS.items() if name != label}
    wide = sites[["site", *columns, "r2_after"]].rename(columns=columns | {"r2_after": label})
    table = wide.dropna(subset=label).melt("site", var_name="reference").assign(measure="r2")
    figure = viz.plot_comparison(add_tests(table, label), axes=_html.new_axes((8, 3.4)))
    return _html.image(figure, COMPARISON_CAPTION)


def with_tissue(sites: pd.DataFrame) -> pd.DataFrame:
    """Give the sites to plot by tissue: those that have one, if there are several."""
    known = sites[sites["tissue"].notna() & (sites["tissue"] != "unknown")]
    known = known.dropna(subset="n_reference")
    return known if len(known) > 1 else known[:0]


@styled
def overview(sites: pd.DataFrame, channels: pd.DataFrame, label: str, contacts: Any) -> str:
    """Draw the R² of the finished sites, and the channels of their references."""
    channels = channels.dropna(subset="used")
    state = channels["excluded"].fillna("left out").mask(channels["used"], "in the reference")
    groups = state.set_axis(channels["channel"]).groupby(channels["site"].to_numpy(), sort=False)
    html = comparison_figure(sites, label)
    if not (states := {str(site): own.to_dict() for site, own in groups}):
        return html
    ax = _html.new_axes(usage_size(len(states)))
    draw_usage(ax, states)
    html += _html.image(ax.figure, "The channels of each site's reference.")
    if len(known := with_tissue(sites)):
        html += _html.image(viz.plot_share(known, axes=_html.new_axes((6, 3))), SHARE_CAPTION)
    if contacts is None or "x" not in contacts:
        return html
    table = pd.DataFrame(states)
    used = table.eq("in the reference").sum(axis=1)
    share = (100 * used / (used + table.eq("left out").sum(axis=1))).dropna()
    if contacts.reset_index().dropna(subset="x")["name"].isin(share.index).any():
        panels = _html.new_axes((11, 3.4), columns=3)
        draw_contacts(panels, contacts, share, "Sites that use it (%)")
        html += _html.image(panels[0].figure, "How often each contact is in the reference.")
    return html


def contact_blocks(contacts: pd.DataFrame | None) -> list[_html.Block]:
    """Draw the contacts in their brain and list their labels, if they have positions."""
    if contacts is None or not (located := located_names(contacts)):
        return []
    table = contacts.reset_index()
    if "type" in table:
        table = table[table["type"].isin(INTRACRANIAL)]
    layout = Layout(sorted(table["name"], key=natural_key), contacts)
    labelled = any(layout.value(name, "label") for name in layout.ch_names)
    text = f"{len(located)} of {len(table)} contacts have a position"
    frame = _FRAMES.get(contacts.attrs.get("frame", ""))
    text += f", in {frame}." if frame else ", in a frame whose left and right were not checked."
    if lacking := [name for name in layout.ch_names if name not in located]:
        text += f" These have none: {', '.join(lacking)}."
    text += f" {_origin(contacts, labelled)}"
    brain = "the patient's" if contacts.attrs.get("outline") else "the MNI152 template"
    caption = f"The contacts, seen through the brain, which is {brain}."
    caption = caption if outline_of(contacts) else "The contacts."
    figure = viz.plot_electrodes(contacts, axes=_html.new_axes((11, 4.3), columns=3))
    html = _html.paragraph(text) + _html.image(figure, caption)
    if labelled:
        html += _html.folded("The label of each contact", _labels(layout))
    return [_html.Block("Contacts", html)]


def _origin(contacts: pd.DataFrame, labelled: bool) -> str:
    """Say where the labels and the outline come from, or what it takes to get them."""
    extra = " That needs the extra anatomy: pip install 'mne-carla[anatomy]'."
    if contacts.attrs.get("outline"):
        return "The labels and the outline are from the patient's segmentation (--atlas)."
    text = "No contact has a label."
    if labelled:
        text = "The labels are those of the table of contacts, and were not checked in an atlas."
    if contacts.attrs.get("frame") != "mni":
        text += " The patient's segmentation (--atlas) would give labels and an outline."
        return text if find_spec("nibabel") else text + extra
    return text if outline_of(contacts) else f"{text} The template's outline is missing.{extra}"


def _labels(layout: Layout) -> str:
    """Tabulate runs of contacts that are alike."""
    rows: list[list[object]] = []
    previous, first = None, ""
    for name in layout.ch_names:
        about = [layout.value(name, key) for key in ("label", "tissue")]
        about.append("yes" if layout.value(name, "seizure_zone") else "")
        if (key := (layout.lead(name), about)) == previous:
            rows[-1][0] = f"{first} to {name}"
        else:
            rows.append([first := name, *about])
        previous = key
    return _html.table(["Contacts", "Label", "Tissue", "Seizure onset zone"], rows)
