"""The table of sites, and the figures that set the sites side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mne_carla import viz
from mne_carla.core.verdict import BIPOLAR, finding
from mne_carla.pages import _html
from mne_carla.pages._notes import gather_notes, sentences
from mne_carla.quality._comparison import add_tests
from mne_carla.viz._overview import draw_contacts, draw_usage, usage_size
from mne_carla.viz._style import styled

R2_CAVEAT = "The lowest R² is not by itself the best reference, since true responses correlate too."
SHARE_CAPTION = "The share of the usable channels in each site's reference."
_CONDITIONS = {
    "r2_before": "none",
    "r2_average": "average",
    "r2_low_variance_25": "low-variance 25%",
    "r2_low_variance_50": "low-variance 50%",
}
_RISE = 0.05  # R² moves this much by chance
_STYLES = ["table-danger", "table-danger", "table-warning", ""]
_SIGNS = ["Failed ", "", "⚠ ", ""]


def doubt(sites: pd.DataFrame) -> pd.Series:
    """Rank sites: 0 failed, 1 contaminated, 2 with a warning or a higher R² than before, 3 fine."""
    warned = (sites["warnings"] != "") | r2_rose(sites)
    conditions = [sites["error"] != "", sites["contaminated"].fillna(False).astype(bool), warned]
    return pd.Series(np.select(conditions, [0, 1, 2], 3), index=sites.index)


def sites_table(
    sites: pd.DataFrame, names: Sequence[Any], first: str = "Site", up_to: int = 3
) -> str:
    """Tabulate sites under the given names or links, by `doubt` up to a level.

    Each row is one line. What there is to say stands once, in notes that the rows refer to. The
    column ``repaired`` marks the sites at which the consensus was used.
    """
    rank, chooses, rows = doubt(sites).sort_values(kind="stable"), (sites["method"] != "").any(), []
    listed = rank.index[rank <= up_to]
    notes = gather_notes({k: _remarks(sites.loc[k]) for k in listed})
    common = [note for note in notes if len(note.places) == len(sites)]
    notes = [note for note in notes if note not in common]
    for k in listed:
        row, used = sites.loc[k], None
        if pd.notna(row["n_reference"]):
            used = f"{row['n_reference']:.0f} of {row['n_candidates']:.0f}"
        numbers = [
            None if pd.isna(row[key]) else format(row[key], form)
            for key, form in [("n_trials", ".0f"), ("r2_before", ".3f"), ("r2_after", ".3f")]
        ]
        own = ", ".join(
            f'<abbr title="{_html.text(note.text)}">{number}</abbr>'
            for number, note in enumerate(notes, start=1)
            if k in note.places
        )
        choice = [row["method"] or None] if chooses else []
        refers = _html.Markup(_SIGNS[rank[k]] + own)
        rows.append([names[k], numbers[0], used, *numbers[1:], _verdict(row), *choice, refers])
    counts = np.bincount(rank, minlength=4)
    summary = (
        f"Sites: {len(sites)}. Listed first are those that failed ({counts[0]}), whose hardware "
        f"reference responds ({counts[1]}), or that have another warning ({counts[2]})."
    )
    header = [first, "Trials", "Channels used", "R² before", "R² after", "Contaminated"]
    header += ["Method", "Notes"] if chooses else ["Notes"]
    styles = [
        "table-info" if level == 1 and sites["repaired"][k] else _STYLES[level]
        for k, level in rank.items()
    ]
    html: str = _html.paragraph(summary)
    if common:
        html += _html.paragraph(
            " ".join(["This holds at every site.", *(note.text for note in common)])
        )
    items = "".join(f"<li>{_html.text(note.text)}</li>" for note in notes)
    table = _html.table(header, rows, [f"{style} text-nowrap" for style in styles])
    return html + (f'<ol class="small">{items}</ol>' if notes else "") + table


def _verdict(row: pd.Series) -> str | None:
    if str(row["contamination_reason"]) == BIPOLAR:
        return "does not apply"
    if pd.isna(row["contaminated"]):
        return None if pd.isna(row["n_trials"]) else "cannot tell"
    size, limit = row["contamination_rms"] * 1e6, row["contamination_rms_limit"] * 1e6
    neutral = f"no, or under {np.ceil(limit):.0f} µV" if limit > 0 else "no"
    responds = f"yes, {size:.0f} µV" + (", repaired" if row["repaired"] else "")
    return responds if row["contaminated"] else neutral


def _remarks(row: pd.Series) -> list[str]:
    """Give what a site's columns do not say already, as sentences."""
    if row["error"]:
        return sentences(row["error"])
    reason = row["method_reason"]
    if pd.notna(row["contamination_reason"]):
        verdict = None if pd.isna(row["contaminated"]) else bool(row["contaminated"])
        found = finding(verdict, row["contamination_reason"])
        if verdict is not None:
            reason = reason.replace(found, "")
        elif not reason and row["contamination_reason"] != BIPOLAR:
            reason = found
    rose = ["R² rose, so the reference may have spread a response."] if r2_rose(row) else []
    return [*sentences(reason), *sentences(row["warnings"]), *rose]


def r2_rose(sites: Any) -> Any:
    """Tell whether re-referencing made the channels of a site, or of each, more alike."""
    return sites["r2_after"] > sites["r2_before"] + _RISE


def with_plain_types(sites: pd.DataFrame) -> pd.DataFrame:
    """Make missing text empty and counts floats, as the functions here expect."""
    texts = ["method", "method_reason", "warnings", "error"]
    kinds = dict.fromkeys(sites.select_dtypes("Int64"), "float64") | dict.fromkeys(texts, "object")
    return sites.fillna(dict.fromkeys(texts, "")).astype(kinds).reset_index(drop=True)


def comparison_figure(sites: pd.DataFrame, label: str) -> str:
    """Set a reference against the conditions of Huang et al. (2024, Figure 8)."""
    columns = {key: name for key, name in _CONDITIONS.items() if name != label}
    wide = sites[["site", *columns, "r2_after"]].rename(columns=columns | {"r2_after": label})
    table = wide.dropna(subset=label).melt("site", var_name="reference").assign(measure="r2")
    figure = viz.plot_comparison(add_tests(table, label), axes=_html.new_axes((8, 3.4)))
    return _html.image(figure, f"A point per site, and the median. {R2_CAVEAT}")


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
    parts = [comparison_figure(sites, label)]
    if states := {str(site): own.to_dict() for site, own in groups}:
        ax = _html.new_axes(usage_size(len(states)))
        draw_usage(ax, states)
        parts.append(_html.image(ax.figure, "The channels of each site's reference."))
        if len(known := with_tissue(sites)):
            figure = viz.plot_share(known, axes=_html.new_axes((6, 3)))
            parts.append(_html.image(figure, SHARE_CAPTION))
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
