"""Put the report of one recording together from its measures."""

from collections.abc import Sequence

import pandas as pd

from mne_carla._citations import CITATIONS
from mne_carla.measures._base import Measure
from mne_carla.measures._contamination import is_repaired
from mne_carla.measures._page import Page
from mne_carla.measures._results import RunResults
from mne_carla.pages import _html, _panels
from mne_carla.pages._anatomy import contact_blocks
from mne_carla.pages._sites import doubt, overview, sites_table, with_plain_types
from mne_carla.pages._summary import Finding, Level, Pulses, site_findings, summary_block
from mne_carla.reference._methods_text import MethodsText


def run_blocks(
    run: RunResults, text: MethodsText, notes: Sequence[str] = (), pulses: Pulses | None = None
) -> list[_html.Block]:
    """Give the summary, leading measures, contacts, sites, other measures and methods.

    ``notes`` are warnings about the whole run, and ``pulses`` those that were found in an export.
    """
    repaired = [is_repaired(run, site) for site in run.results]
    sites, drawn = with_plain_types(run.sites).assign(repaired=repaired), run.of(Page())
    first, later = ([m for m in run.made if m.leads == leads] for leads in (True, False))
    names = [_html.link(s, f"#{run.target(s)}") if s in drawn else s for s in run.results]
    table = _html.anchored(sites_table(sites, names), run.anchor)
    findings = [*site_findings(sites, run.anchor), *(Finding(Level.CHECK, note) for note in notes)]
    findings += [finding for measure in run.made for finding in measure.findings(run)]
    blocks = [summary_block(findings, pulses)]
    blocks += [block for measure in first for block in measure.section(run)]
    blocks += [*contact_blocks(run.contacts), _html.Block("Sites", table + _panels.script())]
    if len(done := sites.dropna(subset="n_trials")) > 1:
        figures = overview(done, run.table("sitechannels"), text.label, run.contacts)
        blocks.append(_html.Block("Overview", figures))
    back = _html.paragraph(_html.link("Back to the table", f"#{run.anchor}"), "small")
    for site in sites["site"][doubt(sites).sort_values(kind="stable").index]:
        if site in drawn:
            parts = [m.at_site(run, site) for m in first + later if m.name in run.results[site]]
            body = _html.anchored("".join([*parts, back]), run.target(site))
            blocks.append(_html.Block(f"Site {site}", body))
    blocks += [block for measure in later for block in measure.section(run)]
    return [*blocks, *methods_blocks(text, run.made, done)]


def methods_blocks(
    text: MethodsText, measures: Sequence[Measure], sites: pd.DataFrame
) -> list[_html.Block]:
    """Write the methods paragraph and its references, if any of the sites is finished."""
    if sites.empty:
        return []
    sentences = [text.text]
    if text.uses_mains:
        freqs = " or ".join(f"{freq:g}" for freq in sorted(set(sites["line_freq"].dropna())))
        sentences.append(
            f"The mains frequency was {freqs} Hz."
            if freqs
            else "The sampling rate was too low to hold mains, so none was taken out."
        )
    sentences += [sentence for measure in measures for sentence in measure.methods(sites)]
    body = " ".join(sentences)
    cited = [_html.paragraph(full, "small") for short, full in CITATIONS.items() if short in body]
    return [_html.Block("Methods", _html.paragraph(body) + "".join(cited))]
