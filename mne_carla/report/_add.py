"""The public functions, which go from data to sections."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import mne
import pandas as pd

from mne_carla import viz
from mne_carla._checks import suggests_options
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, quiet
from mne_carla._notices import collect_notices, distinct, tell, tell_all
from mne_carla._progress import progress
from mne_carla._typing import Window
from mne_carla.core.defaults import N_NEIGHBORS, RESPONSE_WINDOW, usual_window
from mne_carla.core.epoch_checks import has_conditions
from mne_carla.core.names import is_bipolar
from mne_carla.core.screening import Screening
from mne_carla.core.sites import check_epochs, list_sites, site_subsets
from mne_carla.drawing import _html
from mne_carla.measures import MEASURES
from mne_carla.measures._base import Basis, Result
from mne_carla.measures._results import RunResults, measure_site
from mne_carla.measures._site import ReferencedSite
from mne_carla.measures.artefact._compute import describe_removal
from mne_carla.measures.contamination._compute import check_contamination
from mne_carla.measures.contamination._figures import contamination_figure
from mne_carla.measures.detection import Detection
from mne_carla.measures.detection._site import can_detect, check_min_amplitude
from mne_carla.measures.page import Page
from mne_carla.measures.r2._compute import compute_r2
from mne_carla.measures.trains._section import train_blocks
from mne_carla.quality._comparison import compare_references, label_references, rereferenced
from mne_carla.reference._base import BaseReference
from mne_carla.reference._per_site import SiteAverage
from mne_carla.reference._registry import as_reference, fitted_on, methods_text
from mne_carla.report._overview import COMPARISON_CAPTION
from mne_carla.report._run import run_blocks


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
    %(report)s
    %(reported_reference)s
    %(reported_epochs)s
    %(reported_contacts)s
    %(min_rms)s
    %(section)s
    %(detect)s
    %(min_amplitude)s

    See Also
    --------
    make_report : Builds a whole report.

    Examples
    --------
    >>> import mne
    >>> from mne_carla import report
    %(example_epochs)s
    >>> page = mne.Report(verbose=False)
    >>> report.add_carla(page, "average", epochs, detect=False)
    """
    blocks = _blocks(
        report, reference, epochs, contacts, min_rms, detect, min_amplitude, whole=False
    )
    _html.add_blocks(report, blocks, section)


def _blocks(
    report: mne.Report,
    reference: BaseReference | str,
    epochs: mne.BaseEpochs,
    contacts: pd.DataFrame | None,
    min_rms: float,
    detect: bool,
    min_amplitude: float,
    whole: bool,
) -> list[_html.Block]:
    """Measure each site as the batch does, but in memory. ``whole`` adds the close-ups."""
    check_epochs(epochs)
    check_min_amplitude(min_amplitude)
    measures = [kind() for kind in MEASURES if kind.always]
    if detect and can_detect(epochs.times, usual_window(epochs.times[-1])):
        measures.append(Detection(min_amplitude))
    measures.append(Page())
    given = as_reference(reference)
    # A reference that is fitted per site can share each site with the measures.
    with collect_notices() as of_run:
        if epochs.info["custom_ref_applied"] and not is_bipolar(epochs.ch_names):
            tell("already_referenced")
        per_site = isinstance(given, SiteAverage) and not has_conditions(epochs, given.by)
        chosen = given if per_site else fitted_on(given, epochs)
    chosen.check_params()
    contacts = chosen.contacts if contacts is None else contacts
    sites = {site.name: site for site in list_sites(epochs, chosen.site_rules.by)}

    def load(name: str) -> ReferencedSite:
        trials = sites[name].trials
        with quiet(), Screening(places=trials).shared(subset := epochs[trials]):
            return ReferencedSite.of(chosen, subset, contacts, min_rms)

    results, warned = {}, list(of_run)
    for name in progress(sites, len(sites), "Report"):
        with collect_notices() as of_fit:
            site = load(name)
        results[name], of_measures = measure_site(measures, site)
        results[name]["fit"] = Result(notices=of_fit)
        warned += [*of_fit, *of_measures]
        del site  # before the next is read
    tell_all(distinct(warned))
    highpass = epochs.info["highpass"]
    preparation = f"The signals had been high-pass filtered at {highpass:g} Hz." if highpass else ""
    preparation = " ".join([preparation, *describe_removal(epochs.metadata)]).strip()

    def revisit(name: str, draw: Callable[[ReferencedSite], str], key: Any) -> str:
        with mne.use_log_level("error"):  # its warnings were given above
            return draw(load(name))

    run = RunResults(
        measures,
        results,
        defining={name: site.condition for name, site in sites.items()},
        others=of_run,
        contacts=contacts,
        revisit=revisit if whole else None,
        anchor=f"carla-{len(report)}",
    )
    basis = Basis(run.sites, (epochs.tmin, epochs.tmax), chosen.site_rules.min_rms or min_rms)
    return run_blocks(run, methods_text(chosen, preparation, run.sites), basis)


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
    %(example_epochs)s
    >>> page = report.make_report(CARLA(verbose=False), epochs)
    """
    report = mne.Report(title=title, verbose=False)
    blocks = _blocks(
        report, reference, epochs, contacts, min_rms, detect, min_amplitude, whole=True
    )
    _html.add_blocks(report, blocks)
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
    window: Window = RESPONSE_WINDOW,
    baseline: Window = (-1.0, 0.0),
    task: Window = (0.0, 2.0),
    n_neighbors: int = N_NEIGHBORS,
    by: Any = None,
) -> None:
    """Add each measure across sites with its tests, and R² matrices.

    Parameters
    ----------
    %(report)s
    %(reported_epochs)s
    %(references)s
    sites : list of str | None
        The sites whose matrices to show. None takes the first.
    %(section)s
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
    %(example_epochs)s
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
        html = _html.image(figure, COMPARISON_CAPTION) + _html.table(header, summary.itertuples())
        blocks.append(_html.Block(f"Across sites: {measure}", html))
    for name, subset in site_subsets(epochs, by, sites):
        with mne.use_log_level("error"):  # the comparison has given the warnings
            results = {
                label: compute_r2(clean, window=window, n_neighbors=n_neighbors, by=by)[name]
                for label, clean in rereferenced(subset.load_data(), label_references(references))
            }
        axes = _html.new_axes((2.2 * len(results) + 0.8, 2.8), columns=len(results))
        html = _html.image(viz.plot_r2(results, axes=axes), "R² between the mean responses.")
        blocks.append(_html.Block(f"R² at {name}", html))
    _html.add_blocks(report, blocks, section)


@fill_doc
def add_contamination(report: mne.Report, results: Any, *, section: str = "Contamination") -> None:
    """Add the verdict on the hardware reference at each site, with its figure.

    Parameters
    ----------
    %(report)s
    results : dict of ContaminationResult | Epochs
        From `check_contamination`, or the Epochs to run it on.
    %(section)s

    See Also
    --------
    mne_carla.check_contamination : Makes the results.

    Examples
    --------
    >>> import mne
    >>> from mne_carla import check_contamination, report
    %(example_epochs)s
    >>> page = mne.Report(verbose=False)
    >>> report.add_contamination(page, check_contamination(epochs, metrics=False))
    """
    if not isinstance(results, Mapping):
        results = check_contamination(results)
    ordered = sorted(
        results.values(), key=lambda result: [True, None, False].index(result.contaminated)
    )
    prefix = f"carla-{len(report)}"
    rows = [
        [_html.link(r.site, f"#{prefix}-{k}"), str(r).removeprefix(f"{r.site}: ")]
        for k, r in enumerate(ordered)
    ]
    styles = ["table-danger" if result.contaminated else "" for result in ordered]
    blocks = [_html.Block("Findings", _html.table(["Site", "Finding"], rows, styles))]
    for k, result in enumerate(ordered):
        html = _html.anchored(contamination_figure(result), f"{prefix}-{k}")
        blocks.append(_html.Block(f"Site {result.site}", html))
    _html.add_blocks(report, blocks, section)


@fill_doc
def add_trains(
    report: mne.Report,
    responses: pd.DataFrame,
    *,
    raw: mne.io.BaseRaw | None = None,
    contacts: pd.DataFrame | None = None,
    section: str = "Stimulation trains",
) -> None:
    """Add a table of trains, their network, and the signals of the strongest response.

    Parameters
    ----------
    %(report)s
    responses : DataFrame
        From `mne_carla.hfs.compute_responses`, for one run.
    raw : Raw | None
        The recording, for the spectrum and the time-frequency map.
    contacts : DataFrame | None
        The table of `read_contacts`, for the contacts in space.
    %(section)s

    See Also
    --------
    mne_carla.hfs.compute_responses : Makes the table.

    Examples
    --------
    >>> import mne
    >>> from mne_carla import report
    %(example_train_responses)s
    >>> page = mne.Report(verbose=False)
    >>> report.add_trains(page, responses)
    """
    _html.add_blocks(report, train_blocks(responses, raw, contacts), section)
