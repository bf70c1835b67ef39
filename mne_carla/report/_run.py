"""Put a report together from its measures, for one recording or across participants."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pandas as pd

from mne_carla import viz
from mne_carla._citations import CITATIONS
from mne_carla._logging import listing
from mne_carla._notices import CHECKED, STOP, Notice, exceptions
from mne_carla.drawing import _html, _panels
from mne_carla.measures._base import Basis, Measure
from mne_carla.measures._results import RunResults
from mne_carla.measures.choice._tissue import tissue_p
from mne_carla.measures.page import Page
from mne_carla.reference._registry import MethodsText
from mne_carla.report import _overview
from mne_carla.report._overview import (
    PULSES,
    Pulses,
    contact_blocks,
    doubt,
    notice_box,
    sites_table,
    summary_block,
)


def run_blocks(
    run: RunResults,
    text: MethodsText,
    basis: Basis,
    pulses: Pulses | None = None,
    notices_file: str | None = None,
) -> list[_html.Block]:
    """Give the summary, leading measures, contacts, sites, other measures and methods.

    ``pulses`` are those that were found in an export.
    """
    names, drawn = [site for site in run.results if site is not None], run.of(Page())
    sites = run.sites.loc[names].assign(
        repaired=list(map(run.is_repaired, names)), title=list(map(run.title, names))
    )
    notices = {site: [n for n in run.notices if n.site == site] for site in names}

    def address(notice: Notice) -> str | None:
        if notice.site in drawn:
            return f"#{run.target(notice.site)}"
        if notice.site in notices:
            return f"#{run.anchor}"
        return f"#{PULSES}" if pulses and notice.onset is not None else None

    first = [measure for measure in run.made if measure.comes_first]
    later = [measure for measure in run.made if not measure.comes_first]
    passed = [text for measure in run.made for text in measure.passed(run)]
    blocks = [summary_block(run.notices, address, passed, pulses, notices_file)]
    blocks += [block for measure in first for block in measure.section(run)]
    links = {site: _html.link(run.title(site), f"#{run.target(site)}") for site in drawn}
    table = _html.anchored(sites_table(sites, dict(sites["title"]) | links, notices), run.anchor)
    blocks += [*contact_blocks(run.contacts), _html.Block("Sites", table + _panels.script())]
    if len(done := sites.dropna(subset="n_trials")) > 1:
        channels = run.table("sitechannels")
        channels["site"] = channels["site"].map(run.title)
        html = _overview.overview(done, channels, text.label, run.contacts)
        blocks.append(_html.Block("Overview", html))
    back = _html.paragraph(_html.link("Back to the table", f"#{run.anchor}"), "small")
    for site in [s for s in doubt(sites, notices).sort_values(kind="stable").index if s in drawn]:
        parts = [notice_box(notices[site])] if notices[site] else []
        parts += [m.at_site(run, site) for m in first + later if m.name in run.results[site]]
        body = _html.anchored("".join([*parts, back]), run.target(site))
        blocks.append(_html.Block(f"Site {run.title(site)}", body))
    blocks += [block for measure in later for block in measure.section(run)]
    if done.empty:
        return blocks
    sentences = [text.text, *_describe_mains(text, done["line_freq"])]
    for measure in run.made:
        sentences += measure.methods(replace(basis, sites=done.loc[list(run.of(measure))]))
    return [*blocks, _methods_block([" ".join([*sentences, *exceptions(run.notices)])])]


def _describe_mains(text: MethodsText, freqs: pd.Series) -> list[str]:
    """Say which mains frequency a reference took out at some sites, if it is one that does."""
    if not text.uses_mains:
        return []
    if freqs.isna().all():
        return ["The sampling rate was too low to hold mains, so none was taken out."]
    named = " or ".join(f"{freq:g}" for freq in sorted(set(freqs.dropna())))
    return [f"The mains frequency was taken to be {named} Hz."]


def _methods_block(paragraphs: Sequence[str]) -> _html.Block:
    """Follow the methods with the references that they cite."""
    cited = [full for short, full in CITATIONS.items() if short in " ".join(paragraphs)]
    html = [*map(_html.paragraph, paragraphs), *(_html.paragraph(own, "small") for own in cited)]
    return _html.Block("Methods", "".join(html))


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
    table = sites_table(sites, names, notices_by_row(sites, runs), "Run and site", up_to=2)
    blocks += [_html.Block("Sites to look at", table), _participants(sites, runs), *pooled]
    if (done := sites.dropna(subset="n_trials")).empty:
        return blocks
    if len(known := _overview.with_tissue(done)):
        blocks.append(_html.Block("Size of the reference", _shares(known)))
    texts = {name: text for name in done["recording"].unique() if (text := runs[name].text)}
    if len(done) > 1:
        paired, label = done.assign(site=done["title"]), next(iter(texts.values())).label
        blocks.append(_html.Block("R² by reference", _overview.comparison_figure(paired, label)))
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
        parts[names] = [text.text, *_describe_mains(text, sites_of(names)["line_freq"])]
    for measure in dict.fromkeys(own for name in texts for own in runs[name].measures):
        names = tuple(name for name in texts if measure in runs[name].measures)
        parts.setdefault(names, []).extend(measure.methods(replace(basis, sites=sites_of(names))))
    paragraphs = []
    for names, sentences in parts.items():
        some = f"In {len(names)} of {len(texts)} runs ({listing(names, 12)}):"
        lead = [some] if len(names) < len(texts) else ["In all runs:"] if len(parts) > 1 else []
        paragraphs.append(" ".join([*lead, *sentences]))
    apart = (replace(n, site=f"{name} {n.site}") for name in texts for n in runs[name].notices)
    return _methods_block([*paragraphs, *filter(None, [" ".join(exceptions(apart))])])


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
        parts.append(_html.image(panels[0].figure, _overview.SHARE_CAPTION))
    return "".join(parts)
