"""The report across participants."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pandas as pd

from mne_carla import viz
from mne_carla._logging import listing
from mne_carla._notices import CHECKED, STOP, Notice, exceptions
from mne_carla.measures._base import Basis, Measure
from mne_carla.pages import _html, _sites
from mne_carla.pages._summary import notice_box
from mne_carla.quality._tissue import tissue_p
from mne_carla.reference._methods_text import MethodsText
from mne_carla.report._run import describe_mains, methods_block


@dataclass(frozen=True, eq=False)
class GroupRun:
    """What the group's report says of one run. ``page`` is the address of its own report."""

    participant: str
    notices: Sequence[Notice]
    page: str | None = None
    text: MethodsText | None = None
    measures: Sequence[Measure] = ()
    places: Mapping[str, str] = field(default_factory=dict)  # of its sites in that report


def group_blocks(
    basis: Basis,
    runs: Mapping[str, GroupRun],
    notices: Sequence[Notice],
    pooled: Sequence[_html.Block],
) -> list[_html.Block]:
    """Build it from all sites, the runs, the notices about no run, and what the measures drew."""
    sites, blocks = basis.sites, [_summary(runs, notices)]
    if sites.empty:  # all runs are of trains
        return [*blocks, *pooled]
    names = {
        label: _html.link(title, place) if (place := _address(runs[run], site)) else title
        for label, run, site, title in sites[["recording", "site", "title"]].itertuples()
    }
    # The sites without any doubt would bury the others; they are in the group's table.
    table = _sites.sites_table(sites, names, notices_by_row(sites, runs), "Run and site", up_to=2)
    blocks += [_html.Block("Sites to look at", table), _participants(sites, runs), *pooled]
    if (done := sites.dropna(subset="n_trials")).empty:
        return blocks
    if len(known := _sites.with_tissue(done)):
        blocks.append(_html.Block("Size of the reference", _shares(known)))
    texts = {name: text for name in done["recording"].unique() if (text := runs[name].text)}
    if len(done) > 1:
        paired, label = done.assign(site=done["title"]), next(iter(texts.values())).label
        blocks.append(_html.Block("R² by reference", _sites.comparison_figure(paired, label)))
    return [*blocks, _methods(replace(basis, sites=done), runs, texts)]


def notices_by_row(sites: pd.DataFrame, runs: Mapping[str, GroupRun]) -> dict[Any, list[Notice]]:
    """Give the notices of each site, by the label of its row."""
    return {
        label: [notice for notice in runs[run].notices if notice.site == site]
        for label, run, site in sites[["recording", "site"]].dropna().itertuples()
    }


def _address(run: GroupRun, site: str | None) -> str | None:
    return run.page and run.page + (f"#{run.places[site]}" if site and site in run.places else "")


def _address_of(run: GroupRun, notice: Notice) -> str | None:
    return _address(run, notice.site) if notice.site else None


def _summary(runs: Mapping[str, GroupRun], notices: Sequence[Notice]) -> _html.Block:
    """Give each run's notices, the gravest runs first."""
    levels = {name: {n.level for n in run.notices} - {CHECKED} for name, run in runs.items()}
    troubled = sorted((name for name in runs if levels[name]), key=lambda n: STOP not in levels[n])
    html = notice_box(notices) if notices else ""
    if not (troubled or notices):
        html += _html.paragraph("No run has an open notice.", "alert alert-success")
    else:
        html += _html.paragraph(f"Runs with open notices: {len(troubled)} of {len(runs)}.")
    for name in troubled:
        run = runs[name]
        title = _html.link(name, run.page) if run.page else _html.text(name)
        html += f"<h6>{title}</h6>"
        html += notice_box(run.notices, partial(_address_of, run))
    return _html.Block("Summary", html)


def _participants(sites: pd.DataFrame, runs: Mapping[str, GroupRun]) -> _html.Block:
    rows = []
    for participant in sorted({run.participant for run in runs.values()}):
        own = {name: run for name, run in runs.items() if run.participant == participant}
        group = sites[sites["participant"] == participant]
        tested = group["contaminated"].dropna()
        contaminated = f"{tested.sum()} of {len(tested)} tested" if len(tested) else "none tested"
        lacking = sum(name not in set(group["recording"]) for name in own)
        counts = [len(own), lacking, len(group), int(group["error"].count()), contaminated]
        share = (100 * group["n_reference"] / group["n_candidates"]).astype(float).mean()
        medians = group[["r2_before", "r2_after"]].dropna().median()
        links = [_html.link(name, run.page) for name, run in own.items() if run.page]
        row = [participant, *counts, share, tissue_p(group), *medians]
        rows.append([*row, _html.Markup("<br>".join(links))])
    header = ["Participant", "Runs", "Runs without sites", "Sites", "Sites failed", "Contaminated"]
    header += ["Channels used (%)", "p, tissue", "R² before", "R² after", "Reports"]
    note = (
        "“p, tissue” is a one-way ANOVA of the share of channels used, across the sites' tissues."
    )
    return _html.Block("Participants", _html.table(header, rows) + _html.paragraph(note, "small"))


def _methods(
    basis: Basis, runs: Mapping[str, GroupRun], texts: Mapping[str, MethodsText]
) -> _html.Block:
    """Write the methods. What holds for some runs only is said of those, in its own paragraph."""
    parts: dict[tuple[str, ...], list[str]] = {}

    def sites_of(names: tuple[str, ...]) -> pd.DataFrame:
        return basis.sites[basis.sites["recording"].isin(names)]

    for text in dict.fromkeys(texts.values()):
        names = tuple(name for name in texts if texts[name] == text)
        parts[names] = [text.text, *describe_mains(text, sites_of(names)["line_freq"])]
    for measure in dict.fromkeys(own for name in texts for own in runs[name].measures):
        names = tuple(name for name in texts if measure in runs[name].measures)
        parts.setdefault(names, []).extend(measure.methods(replace(basis, sites=sites_of(names))))
    paragraphs = []
    for names, sentences in parts.items():
        some = f"In {len(names)} of {len(texts)} runs ({listing(names, 12)}):"
        lead = [some] if len(names) < len(texts) else ["In all runs:"] if len(parts) > 1 else []
        paragraphs.append(" ".join([*lead, *sentences]))
    apart = (replace(n, site=f"{name} {n.site}") for name in texts for n in runs[name].notices)
    return methods_block([*paragraphs, *filter(None, [" ".join(exceptions(apart))])])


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
