"""The public functions, which go from data to sections."""

from collections.abc import Mapping, Sequence
from typing import Any

import mne
import pandas as pd

from mne_carla import viz
from mne_carla._logging import listing, progress, quiet
from mne_carla.quality._assessment import assess_site
from mne_carla.quality._comparison import compare_references, label_references, rereferenced
from mne_carla.quality._contamination import check_contamination
from mne_carla.quality._dependence import compute_r2
from mne_carla.reference._registry import fitted_on
from mne_carla.report import _html
from mne_carla.report._sections import R2_CAVEAT, add_pages
from mne_carla.report._site import contamination_figure, render_site, worst_contamination
from mne_carla.sites import check_epochs, list_sites, site_subsets


def add_carla(
    report: mne.Report,
    reference: Any,
    epochs: mne.BaseEpochs,
    *,
    contacts: pd.DataFrame | None = None,
    min_rms: float = 0.0,
    section: str = "Re-referencing",
) -> None:
    """Add a table of sites, an overview, each site's figures and a methods paragraph.

    Parameters
    ----------
    report : Report
        The report to add to.
    reference : reference | str
        CARLA or any other reference. Of an unfitted one, a copy is fitted on ``epochs``.
    epochs : Epochs
        As recorded. Lazy ones are read one site at a time.
    contacts : DataFrame | None
        The table of `read_contacts`, for tissue and positions. None takes the reference's own.
    min_rms : float
        As in `check_contamination`.
    section : str
        The section's title.
    """
    _add_reference(report, reference, epochs, contacts, min_rms, section, whole=False)


def _add_reference(
    report: mne.Report,
    reference: Any,
    epochs: mne.BaseEpochs,
    contacts: pd.DataFrame | None,
    min_rms: float,
    section: str,
    whole: bool,
) -> None:
    check_epochs(epochs)
    reference = fitted_on(reference, epochs)
    contacts = reference.contacts if contacts is None else contacts
    by, pages = reference._site_rules()[0], []
    for _, subset in progress(site_subsets(epochs, by), len(list_sites(epochs, by)), "Report"):
        with quiet():
            clean = reference.transform(subset.load_data())
        pages.append(
            render_site(assess_site(reference, subset, clean, contacts, min_rms), reference)
        )
    highpass = epochs.info["highpass"]
    preparation = f"The signals had been high-pass filtered at {highpass:g} Hz." if highpass else ""
    extra = []
    if whole:
        both, first = {"As recorded": None, "Re-referenced": reference}, [pages[0].row["site"]]
        window = reference._site_rules()[1] or (0.01, min(0.3, epochs.tmax))
        extra = worst_contamination(pages, reference, epochs, min_rms)
        extra += _r2_matrices(epochs, both, first, window=window, by=by)
    add_pages(report, pages, reference, contacts, section, preparation, extra=extra)


def make_report(
    reference: Any,
    epochs: mne.BaseEpochs,
    *,
    contacts: pd.DataFrame | None = None,
    min_rms: float = 0.0,
    title: str = "Re-referencing",
) -> mne.Report:
    """Build the whole report for one reference.

    It is `add_carla`, whose overview sets the reference against the paper's conditions, plus the
    R² matrices of the first site, and the contamination metrics of the three most contaminated
    sites. `add_contamination` shows all.

    Parameters
    ----------
    reference, epochs, contacts, min_rms
        As in `add_carla`.
    title : str
        The page's title.

    Returns
    -------
    Report
        Write it with ``report.save("report.html")``.
    """
    report = mne.Report(title=title, verbose=False)
    _add_reference(report, reference, epochs, contacts, min_rms, "Re-referencing", whole=True)
    return report


def add_reference_comparison(
    report: mne.Report,
    epochs: mne.BaseEpochs,
    references: Any = None,
    *,
    sites: Sequence[str] | None = None,
    section: str = "References compared",
    **options: Any,
) -> None:
    """Add each measure across sites with its tests, and R² matrices.

    Parameters
    ----------
    report : Report
        The report to add to.
    epochs, references
        As in `compare_references`.
    sites : list of str | None
        The sites whose matrices to show. None takes the first.
    section : str
        The section's title.
    **options
        The other parameters of `compare_references`.
    """
    known = [site.name for site in list_sites(epochs, options.get("by"))]
    sites = known[:1] if sites is None else sites
    if unknown := [site for site in sites if site not in known]:
        raise ValueError(f"sites names {listing(unknown)}, but the data has {listing(known)}.")
    table, blocks = compare_references(epochs, references, **options), []
    for measure, rows in table.groupby("measure", sort=False):
        figure = viz.plot_comparison(table, measure=measure, axes=_html.new_axes((8, 3.6)))
        summary = rows.groupby("reference", sort=False).agg({"value": "median", "p_value": "first"})
        header = ["Reference", "Median across sites", f"p against {table.attrs['against']}"]
        html = _html.image(figure, f"A point per site, and the median. {R2_CAVEAT}")
        blocks.append(
            (f"Across sites: {measure}", html + _html.table(header, summary.itertuples()))
        )
    shared = {key: options[key] for key in ("window", "n_neighbors", "by") if key in options}
    blocks += _r2_matrices(epochs, label_references(references), sites, **shared)
    for title, body in blocks:
        report.add_html(body, title, section=section, tags=_html.TAGS)


def _r2_matrices(
    epochs: mne.BaseEpochs, references: dict[str, Any], sites: Sequence[str], **options: Any
) -> list[tuple[str, str]]:
    blocks = []
    for name, subset in site_subsets(epochs, options.get("by"), sites):
        with quiet():
            versions = rereferenced(subset.load_data(), references)
            results = {label: compute_r2(clean, **options)[name] for label, clean in versions}
        axes = _html.new_axes((2.2 * len(results) + 0.8, 2.8), columns=len(results))
        figure = viz.plot_r2(results, axes=axes)
        blocks.append((f"R² at {name}", str(_html.image(figure, "R² between the mean responses."))))
    return blocks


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
