"""The public functions, which go from data to sections."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import mne
import pandas as pd

from mne_carla import viz
from mne_carla._checks import suggests_options
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, progress, quiet
from mne_carla._typing import Window
from mne_carla.core.sites import check_epochs, list_sites, site_subsets
from mne_carla.quality._assessment import Inspection
from mne_carla.quality._comparison import compare_references, label_references, rereferenced
from mne_carla.quality._contamination import check_contamination
from mne_carla.quality._dependence import R2Result, compute_r2
from mne_carla.quality._detection import allows_detection, with_responses
from mne_carla.quality._rows import SitePage
from mne_carla.reference._account import account_of
from mne_carla.reference._base import BaseReference
from mne_carla.reference._per_site import SiteAverage
from mne_carla.reference._registry import as_reference, fitted_on
from mne_carla.reference.engine._prepared import prepare_site
from mne_carla.report import _html
from mne_carla.report._sections import R2_CAVEAT, page_blocks
from mne_carla.report._site import contamination_figure, render_site, worst_contamination
from mne_carla.responses._site import check_min_amplitude


@fill_doc
def add_carla(
    report: mne.Report,
    reference: BaseReference | str,
    epochs: mne.BaseEpochs,
    *,
    contacts: pd.DataFrame | None = None,
    min_rms: float = 0.0,
    section: str = "Re-referencing",
    detect: bool = True,
    min_amplitude: float = 0.0,
) -> None:
    """Add the matrix of responses, a table of sites, their figures and a methods paragraph.

    Parameters
    ----------
    report : Report
        The report to add to.
    %(reported_reference)s
    %(reported_epochs)s
    %(reported_contacts)s
    %(min_rms)s
    section : str
        The section's title.
    %(detect)s
    %(min_amplitude)s

    See Also
    --------
    make_report : Builds a whole report.

    Examples
    --------
    >>> import mne
    >>> from mne_carla import report
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, _ = simulate_ccep(n_channels=30, sfreq=250)
    >>> page = mne.Report(verbose=False)
    >>> report.add_carla(page, "average", epochs, detect=False)
    """
    inspection = Inspection(contacts, min_rms, min_amplitude)
    blocks = _blocks(report, reference, epochs, inspection, whole=False, detect=detect)
    _html.add_blocks(report, blocks, section)


def _blocks(
    report: mne.Report,
    reference: BaseReference | str,
    epochs: mne.BaseEpochs,
    inspection: Inspection,
    *,
    whole: bool,
    detect: bool,
) -> list[_html.Block]:
    check_epochs(epochs)
    check_min_amplitude(inspection.min_amplitude)
    reference = as_reference(reference)
    # A reference that is fitted per site can share each site with the checks.
    if not isinstance(reference, SiteAverage):
        reference = fitted_on(reference, epochs)
    reference.check_params()
    if inspection.contacts is None:
        inspection = replace(inspection, contacts=reference.contacts)
    by, pages, extra = reference.site_rules.by, list[SitePage](), []
    for name, subset in progress(site_subsets(epochs, by), len(list_sites(epochs, by)), "Report"):
        prepared = prepare_site(reference, subset)
        with quiet():
            fitted = fitted_on(reference, prepared)
            found = inspection.assess(fitted, prepared)
        if whole and not pages:
            stages = {"As recorded": found.before.r2, "Re-referenced": found.after.r2}
            extra.append(_r2_block(name, stages))
        pages.append(render_site(found, fitted))
        if detect and allows_detection(epochs.times):
            pages[-1] = with_responses(pages[-1], found, prepared, inspection)
    if whole:
        extra = worst_contamination(pages, reference, epochs, inspection) + extra
    highpass = epochs.info["highpass"]
    preparation = f"The signals had been high-pass filtered at {highpass:g} Hz." if highpass else ""
    return page_blocks(report, pages, account_of(reference, preparation), inspection, extra=extra)


@fill_doc
def make_report(
    reference: BaseReference | str,
    epochs: mne.BaseEpochs,
    *,
    contacts: pd.DataFrame | None = None,
    min_rms: float = 0.0,
    title: str = "Re-referencing",
    detect: bool = True,
    min_amplitude: float = 0.0,
) -> mne.Report:
    """Build the whole report for one reference.

    The report has the matrix of responses, a table of the sites, each site's figures and a methods
    paragraph. It also sets the reference against the conditions of Huang et al. (2024), and shows
    the metrics of the three most contaminated sites.

    Parameters
    ----------
    %(reported_reference)s
    %(reported_epochs)s
    %(reported_contacts)s
    %(min_rms)s
    title : str
        The page's title.
    %(detect)s
    %(min_amplitude)s

    Returns
    -------
    Report
        Write it with ``report.save("report.html")``.

    See Also
    --------
    add_carla : Adds to a report that you have.

    Examples
    --------
    >>> from mne_carla import CARLA, report
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, _ = simulate_ccep(n_channels=30, sfreq=250)
    >>> page = report.make_report(CARLA(verbose=False), epochs)
    """
    report = mne.Report(title=title, verbose=False)
    inspection = Inspection(contacts, min_rms, min_amplitude)
    _html.add_blocks(
        report, _blocks(report, reference, epochs, inspection, whole=True, detect=detect)
    )
    return report


@fill_doc
@suggests_options
def add_reference_comparison(
    report: mne.Report,
    epochs: mne.BaseEpochs,
    references: Any = None,
    *,
    sites: Sequence[str] | None = None,
    section: str = "References compared",
    measures: str | Sequence[str] = ("r2",),
    against: str | None = None,
    window: Window = (0.01, 0.3),
    baseline: Window = (-1.0, 0.0),
    task: Window = (0.0, 2.0),
    n_neighbors: int = 2,
    by: Any = None,
) -> None:
    """Add each measure across sites with its tests, and R² matrices.

    Parameters
    ----------
    report : Report
        The report to add to.
    %(reported_epochs)s
    %(references)s
    sites : list of str | None
        The sites whose matrices to show. None takes the first.
    section : str
        The section's title.
    %(measures)s
    %(against)s
    %(r2_window)s
    %(task_periods)s
    %(n_neighbors_measured)s
    %(by)s

    See Also
    --------
    mne_carla.compare_references : Gives the numbers as a table.

    Examples
    --------
    >>> import mne
    >>> from mne_carla import report
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, _ = simulate_ccep(n_channels=30, sfreq=250)
    >>> page = mne.Report(verbose=False)
    >>> report.add_reference_comparison(page, epochs, [None, "average"])
    """
    known = [site.name for site in list_sites(epochs, by)]
    sites = known[:1] if sites is None else sites
    if unknown := [site for site in sites if site not in known]:
        raise ValueError(f"sites names {listing(unknown)}, but the data has {listing(known)}.")
    table = compare_references(
        epochs,
        references,
        measures=measures,
        against=against,
        window=window,
        baseline=baseline,
        task=task,
        n_neighbors=n_neighbors,
        by=by,
    )
    blocks = []
    for measure, rows in table.groupby("measure", sort=False):
        figure = viz.plot_comparison(table, measure=measure, axes=_html.new_axes((8, 3.6)))
        summary = rows.groupby("reference", sort=False).agg({"value": "median", "p_value": "first"})
        header = ["Reference", "Median across sites", f"p against {table.attrs['against']}"]
        html = _html.image(figure, f"A point per site, and the median. {R2_CAVEAT}")
        html = _html.Markup(html + _html.table(header, summary.itertuples()))
        blocks.append(_html.Block(f"Across sites: {measure}", html))
    for name, subset in site_subsets(epochs, by, sites):
        with quiet():
            results = {
                label: compute_r2(clean, window=window, n_neighbors=n_neighbors, by=by)[name]
                for label, clean in rereferenced(subset.load_data(), label_references(references))
            }
        blocks.append(_r2_block(name, results))
    _html.add_blocks(report, blocks, section)


def _r2_block(site: str, results: dict[str, R2Result]) -> _html.Block:
    axes = _html.new_axes((2.2 * len(results) + 0.8, 2.8), columns=len(results))
    figure = viz.plot_r2(results, axes=axes)
    return _html.Block(f"R² at {site}", _html.image(figure, "R² between the mean responses."))


@fill_doc
def add_contamination(report: mne.Report, results: Any, *, section: str = "Contamination") -> None:
    """Add the verdict on the hardware reference at each site, with its figure.

    Parameters
    ----------
    report : Report
        The report to add to.
    results : dict of ContaminationResult | Epochs
        From `check_contamination`, or the Epochs to run it on.
    section : str
        The section's title.

    See Also
    --------
    mne_carla.check_contamination : Makes the results.

    Examples
    --------
    >>> import mne
    >>> from mne_carla import check_contamination, report
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, _ = simulate_ccep(n_channels=30, sfreq=250)
    >>> page = mne.Report(verbose=False)
    >>> report.add_contamination(page, check_contamination(epochs, metrics=False))
    """
    if not isinstance(results, Mapping):
        results = check_contamination(results)
    ordered = sorted(
        results.values(), key=lambda result: [True, None, False].index(result.contaminated)
    )
    prefix = f"carla-{len(report)}"
    figures = [contamination_figure(result) for result in ordered]
    rows = [
        [_html.link(r.site, f"#{prefix}-{k}"), str(r).removeprefix(f"{r.site}: ")]
        for k, r in enumerate(ordered)
    ]
    styles = ["table-danger" if result.contaminated else "" for result in ordered]
    report.add_html(
        _html.table(["Site", "Finding"], rows, styles), "Findings", section=section, tags=_html.TAGS
    )
    for k, (result, figure) in enumerate(zip(ordered, figures)):
        report.add_html(
            _html.anchored(figure, f"{prefix}-{k}"),
            f"Site {result.site}",
            section=section,
            tags=_html.TAGS,
        )
