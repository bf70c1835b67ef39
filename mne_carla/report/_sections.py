"""Put the sites' pages together: the responses, a table, an overview, each site, the methods."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla import viz
from mne_carla._logging import listing
from mne_carla.quality._assessment import Inspection, comparison_table
from mne_carla.quality._comparison import add_tests
from mne_carla.quality._rows import SitePage, SiteRow
from mne_carla.reference._account import Account
from mne_carla.report import _html
from mne_carla.report._explorer import explorer, qualifications
from mne_carla.report._methods import methods_html
from mne_carla.viz._overview import draw_contacts, draw_usage, usage_size
from mne_carla.viz._style import styled

R2_CAVEAT = "The lowest R² is not by itself the best reference, since true responses correlate too."
_RISE = 0.05  # R² moves this much by chance
_STYLES = ["table-danger", "table-danger", "table-warning", ""]


def doubt(sites: pd.DataFrame) -> pd.Series:
    """Rank sites: 0 failed, 1 contaminated, 2 with a warning or a higher R² than before, 3 fine."""
    warned = (sites["warnings"] != "") | (sites["r2_after"] > sites["r2_before"] + _RISE)
    conditions = [
        sites["error"] != "",
        sites["contaminated"].fillna(False).astype(bool),
        warned,
    ]
    return pd.Series(np.select(conditions, [0, 1, 2], 3), index=sites.index)


def sites_table(
    sites: pd.DataFrame, names: Sequence[Any], first: str = "Site", up_to: int = 3
) -> str:
    """Tabulate sites under the given names or links, by `doubt` up to a level."""
    rank, rows = doubt(sites).sort_values(kind="stable"), []
    chooses = (sites["method"] != "").any()
    for k in rank.index[rank <= up_to]:
        row = sites.loc[k]
        used = (
            None
            if pd.isna(row["n_reference"])
            else f"{row['n_reference']:.0f} of {row['n_candidates']:.0f}"
        )
        verdict = None if pd.isna(row["n_trials"]) else "cannot tell"
        if pd.notna(row["contaminated"]):
            size, limit = row["contamination_rms"] * 1e6, row["contamination_rms_limit"] * 1e6
            neutral = f"no, or under {np.ceil(limit):.0f} µV" if limit > 0 else "no"
            verdict = f"yes, {size:.0f} µV" if row["contaminated"] else neutral
        warnings = row["warnings"][:1].upper() + row["warnings"][1:]
        notes = [f"Failed: {row['error']}" if rank[k] == 0 else warnings]
        if row["r2_after"] > row["r2_before"] + _RISE:
            notes.append("R² rose.")
        numbers = [
            None if pd.isna(row[key]) else format(row[key], form)
            for key, form in [("n_trials", ".0f"), ("r2_before", ".3f"), ("r2_after", ".3f")]
        ]
        name, used, verdict = (
            _html.Markup(f'<span class="text-nowrap">{_html.text(v)}</span>')
            for v in (names[k], used, verdict)
        )
        choice = [row["method"] or None] if chooses else []
        if (row["method"], pd.notna(row["contaminated"])) != ("carla", True):  # else it is plain
            notes.insert(0, row["method_reason"])
        rows.append([name, numbers[0], used, *numbers[1:], verdict, *choice, " ".join(notes)])
    counts = np.bincount(rank, minlength=4)
    summary = (
        f"Sites: {len(sites)}. Listed first are those that failed ({counts[0]}), whose hardware "
        f"reference responds ({counts[1]}), or that have another warning ({counts[2]})."
    )
    header = [first, "Trials", "Channels used", "R² before", "R² after", "Contaminated"]
    header += ["Method", "Why, and warnings"] if chooses else ["Warnings"]
    styles = [
        "table-info" if level == 1 and sites["method"][k] == "consensus" else _STYLES[level]
        for k, level in rank.items()
    ]
    return _html.paragraph(summary) + _html.table(header, rows, styles)


def as_table(rows: pd.DataFrame | Sequence[SiteRow]) -> pd.DataFrame:
    """Make a table of sites with plain types, in which missing text is empty."""
    table = pd.DataFrame(rows).reset_index(drop=True)
    for item in fields(SiteRow):
        if item.type is str:
            table[item.name] = [cell if isinstance(cell, str) else "" for cell in table[item.name]]
        elif item.type in (int | None, float | None):
            table[item.name] = table[item.name].astype("float64")
    return table.astype({"contaminated": "boolean"})


def comparison_figure(sites: pd.DataFrame, label: str) -> str:
    """Set a reference against the conditions of Huang et al. (2024, Figure 8)."""
    figure = viz.plot_comparison(
        add_tests(comparison_table(sites, label), label), axes=_html.new_axes((8, 3.4))
    )
    return _html.image(figure, f"A point per site, and the median. {R2_CAVEAT}")


def with_tissue(sites: pd.DataFrame) -> pd.DataFrame:
    """Give the sites to plot by tissue: those that have one, if there are several."""
    known = sites[sites["tissue"].notna() & (sites["tissue"] != "unknown")]
    known = known.dropna(subset="n_reference")
    return known if len(known) > 1 else known[:0]


@styled
def _overview(sites: pd.DataFrame, pages: Sequence[SitePage], label: str, contacts: Any) -> str:
    # One site is in the table and on its own page already.
    if len(sites) < 2:
        return ""
    parts = [comparison_figure(sites, label)]
    if states := {str(page.row.site): page.states for page in pages if page.states}:
        ax = _html.new_axes(usage_size(len(states)))
        draw_usage(ax, states)
        parts.append(_html.image(ax.figure, "The channels of each site's reference."))
        if len(known := with_tissue(sites)):
            figure = viz.plot_share(known, axes=_html.new_axes((6, 3)))
            caption = "The share of the usable channels in each site's reference."
            parts.append(_html.image(figure, caption))
        table = pd.DataFrame(states)
        used = table.eq("in the reference").sum(axis=1)
        share = (100 * used / (used + table.eq("left out").sum(axis=1))).dropna()
        if (
            contacts is not None
            and "x" in contacts
            and contacts.reset_index().dropna(subset="x")["name"].isin(share.index).any()
        ):
            panels = _html.new_axes((11, 3.4), columns=3)
            draw_contacts(panels, contacts, share, "Sites that use it (%)")
            parts.append(
                _html.image(panels[0].figure, "How often each contact is in the reference.")
            )
    return "".join(parts)


def page_blocks(
    report: mne.Report,
    pages: Sequence[SitePage],
    account: Account,
    inspection: Inspection,
    notes: Sequence[str] = (),
    extra: Sequence[_html.Block] = (),
) -> list[_html.Block]:
    """Give the whole account of one reference on one recording, to add to a report next."""
    sites, prefix = as_table([page.row for page in pages]), f"carla-{len(report)}"
    names = [
        _html.link(page.row.site, f"#{prefix}-{k}") if page.html else page.row.site
        for k, page in enumerate(pages)
    ]
    alerts = "".join(_html.paragraph(note, "alert alert-warning") for note in notes)
    blocks = [_html.Block("Sites", _html.anchored(alerts + sites_table(sites, names), prefix))]
    if detected := any(page.responses for page in pages):
        links = [f"#{prefix}-{k}" for k in range(len(pages))]
        blocks.insert(0, _html.Block("Responses", explorer(pages, links, inspection.min_amplitude)))
    done = sites.dropna(subset="n_trials")
    if overview := _overview(done, pages, account.label, inspection.contacts):
        blocks.append(_html.Block("Overview", overview))
    back = _html.paragraph(_html.link("Back to the table", f"#{prefix}"), "small")
    for k in doubt(sites).sort_values(kind="stable").index:
        if pages[k].html:
            body = _html.anchored(_responders(pages[k]) + pages[k].html + back, f"{prefix}-{k}")
            blocks.append(_html.Block(f"Site {pages[k].row.site}", body))
    blocks += extra
    if len(done):
        smallest = inspection.min_amplitude if detected else None
        blocks.append(_html.Block("Methods", methods_html(account, done, smallest)))
    return blocks


def _responders(page: SitePage) -> str:
    """Name a site's responders, from the largest to the smallest."""
    if not (tested := [row for row in page.responses if row.significant is not None]):
        return ""
    found = sorted((r for r in tested if r.significant), key=lambda r: -abs(r.peak_amplitude or 0))
    names = f", the largest first: {listing((row.channel for row in found), 20)}" * bool(found)
    text = f"{len(found)} of {len(tested)} tested channels respond{names}."
    return _html.paragraph(" ".join([text, *qualifications(page.responses, "channels")]))
