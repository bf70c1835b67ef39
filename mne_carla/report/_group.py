"""The report across participants."""

from collections.abc import Sequence

import pandas as pd

from mne_carla import viz
from mne_carla.measures._base import Measure
from mne_carla.pages import _html, _sites
from mne_carla.quality._tissue import tissue_p
from mne_carla.reference._methods_text import MethodsText
from mne_carla.report._run import methods_blocks


def group_blocks(
    sites: pd.DataFrame,
    pages: dict[str, str],
    text: MethodsText,
    measures: Sequence[Measure],
    pooled: Sequence[_html.Block],
) -> list[_html.Block]:
    """Build it from all sites, the address of each run's report, and what the measures drew."""
    sites = _sites.with_plain_types(sites)
    names = []
    for run, site in zip(sites["recording"], sites["site"]):
        label = run if pd.isna(site) else f"{run}: {site}"
        names.append(_html.link(label, pages[run]) if run in pages else label)
    rank = _sites.doubt(sites)
    # The sites without any doubt would bury the others; they are in the group's table.
    doubtful = _sites.sites_table(sites, names, "Run and site", up_to=2)
    blocks = [_html.Block("Sites to look at", doubtful)]

    rows = []
    for participant, group in sites.groupby("participant"):
        share = 100 * group["n_reference"] / group["n_candidates"]
        runs = [_html.link(run, pages[run]) for run in group["recording"].unique() if run in pages]
        counts = [int((rank[group.index] == level).sum()) for level in (0, 1)]
        medians = group[["r2_before", "r2_after"]].dropna().median()
        row = [participant, len(group), *counts, share.mean(), tissue_p(group), *medians]
        rows.append([*row, _html.Markup("<br>".join(runs))])
    header = ["Participant", "Sites", "Failed", "Contaminated", "Channels used (%)", "p, tissue"]
    note = (
        "“p, tissue” is a one-way ANOVA of the share of channels used, across the sites' tissues."
    )
    table = _html.table([*header, "R² before", "R² after", "Reports"], rows)
    blocks.append(_html.Block("Participants", table + _html.paragraph(note, "small")))
    blocks += pooled
    done = sites.dropna(subset="n_trials")
    if len(known := _sites.with_tissue(done)):
        blocks.append(_html.Block("Size of the reference", _shares(known)))
    if len(done) > 1:
        paired = done.assign(site=done["recording"] + done["site"])
        blocks.append(_html.Block("R² by reference", _sites.comparison_figure(paired, text.label)))
    return blocks + methods_blocks(text, measures, done)


def _shares(sites: pd.DataFrame) -> str:
    """Draw Figure 7 of Huang et al. (2024): for everyone, then for each participant."""
    groups = [("All participants", sites)]
    if sites["participant"].nunique() > 1:
        each = sites.groupby("participant")
        groups += [(f"sub-{label}", group) for label, group in each if len(group) > 1]
    parts = []
    for start in range(0, len(groups), 3):
        panels = _html.new_axes((11, 3), columns=3)
        for ax, (title, group) in zip(panels, groups[start : start + 3]):
            viz.plot_share(group, axes=ax)
            ax.set_title(f"{title}\n{ax.get_title()}".strip())
        for ax in panels[len(groups) - start :]:
            ax.set_visible(False)
        parts.append(_html.image(panels[0].figure, _sites.SHARE_CAPTION))
    return "".join(parts)
