"""Compare references on the same data."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy import stats

from mne_carla._checks import check_option, window_slice
from mne_carla._docs import fill_doc
from mne_carla._logging import USUAL_LEVEL, listing, quiet, warn_powerless
from mne_carla._notices import collect_notices, tell_all
from mne_carla._progress import progress
from mne_carla._typing import Array, Window
from mne_carla.core.conditions import stimulated_pairs
from mne_carla.core.contacts import Layout
from mne_carla.core.defaults import N_NEIGHBORS, RESPONSE_WINDOW
from mne_carla.core.epoch_checks import has_conditions
from mne_carla.core.screening import Screening
from mne_carla.core.site_data import SiteData, load_site
from mne_carla.core.sites import (
    Site,
    list_sites,
    pick_names,
    pooled,
    recorded_layout,
    split_sites,
)
from mne_carla.measures.r2._compute import site_r2
from mne_carla.quality._bands import BANDS, band_signal, compute_task_response, site_correlation
from mne_carla.quality._trials import MIN_RETENTION, site_artefacts, site_itpc, site_spectrum
from mne_carla.reference._registry import as_reference, fitted_on, make_reference

Measure = Callable[[SiteData, SiteData], float]  # of a site re-referenced, and as recorded


def _artefact_shares(after: SiteData, before: SiteData) -> tuple[float, float]:
    """Give the share of the recorded artefacts that are gone, and of the rest that are new."""
    recorded = dict(zip(before.ch_names, site_artefacts(before).T))
    members = Layout(after.ch_names).members
    now = site_artefacts(after).T
    then = np.zeros_like(now)
    for row, name in zip(then, after.ch_names):
        for source in (name, *members[name]):  # a bipolar channel had those of both contacts
            row |= recorded.get(source, False)
    removed = (then & ~now).sum() / then.sum() if then.any() else np.nan
    introduced = (now & ~then).sum() / now.sum() if now.any() else np.nan
    return removed, introduced


def _retained(after: SiteData, before: SiteData) -> float:
    return float(np.mean((after.good & ~site_artefacts(after)).mean(axis=0) >= MIN_RETENTION))


def _correlation(after: SiteData, before: SiteData, band: str | None, power: bool) -> float:
    return site_correlation(after, band, power)


def _power(after: SiteData, before: SiteData, band: str) -> float:
    return float(site_spectrum(after, BANDS[band])["power"].mean())


_MEASURES: dict[str, Measure] = {
    "correlation": partial(_correlation, band=None, power=False),
    **{f"correlation_{band}": partial(_correlation, band=band, power=False) for band in BANDS},
    **{f"correlation_{band}_power": partial(_correlation, band=band, power=True) for band in BANDS},
    "retention": lambda after, _: 1 - site_artefacts(after).sum() / after.good.sum(),
    "retained_channels": _retained,
    "artefacts_removed": lambda after, before: _artefact_shares(after, before)[0],
    "artefacts_introduced": lambda after, before: _artefact_shares(after, before)[1],
    "phase_locked": lambda after, _: site_itpc(after)["significant"].mean(),
    **{f"power_{band}": partial(_power, band=band) for band in BANDS},
}
_TASK_MEASURES = ["task_share_alpha", "task_share_broadband", "task_r2_alpha", "task_r2_broadband"]
_CONTRASTS = {f"contrast_{band}": band for band in BANDS}


def _condition_masks(epochs: mne.BaseEpochs, contrast: tuple[str, str]) -> list[Array]:
    """Mark the trials of each of two conditions."""
    try:
        with quiet():
            masks = [np.isin(epochs.selection, epochs[name].selection) for name in contrast]
    except KeyError:
        masks = []
    if not masks or min(map(sum, masks)) < 2 or (masks[0] & masks[1]).any():
        raise ValueError(
            f"contrast={contrast!r} must pick two separate sets of at least two trials, at every "
            f"site. One site has the events {listing(epochs.event_id)}."
        )
    return masks


def _contrast(site: SiteData, masks: list[Array], band: str, task: Window) -> float:
    samples, powers = window_slice(site.times, task, "task"), np.full(site.good.shape, np.nan)
    for own, trial, good in zip(powers, site.data, site.good):
        power = band_signal(trial[site.rows[good]], site.sfreq, band, power=True, mirror=True)
        own[good] = np.log(power[:, samples].mean(axis=1))
    enough = np.all([site.good[mask].sum(axis=0) > 1 for mask in masks], axis=0)
    groups = (powers[mask][:, enough] for mask in masks)
    return float(np.mean(stats.ttest_ind(*groups, nan_policy="omit").statistic))


def label_references(references: Any) -> dict[str, Any]:
    """Name the references to compare; a value of None is the data as recorded."""
    if references is None:
        return {
            "none": None,
            "average": make_reference("average"),
            "low-variance 25%": make_reference("low-variance", fraction=0.25),
            "low-variance 50%": make_reference("low-variance", fraction=0.5),
            "carla": make_reference("carla"),
        }
    if not isinstance(references, Mapping):
        items = references if isinstance(references, list | tuple) else [references]
        references = {
            r if isinstance(r, str) else "none" if r is None else repr(r): r for r in items
        }
    if not references:
        raise ValueError("references is empty.")
    return {
        label: None if r in (None, "none") else as_reference(r) for label, r in references.items()
    }


def rereferenced(subset: mne.BaseEpochs, references: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield one site's loaded Epochs under each reference in turn."""
    for label, reference in references.items():
        with quiet():
            clean = subset if reference is None else fitted_on(reference, subset).transform(subset)
        yield label, clean


@fill_doc
def compare_references(
    epochs: mne.BaseEpochs | Mapping[str, mne.BaseEpochs],
    references: Any = None,
    *,
    measures: str | Sequence[str] = ("r2",),
    against: str | None = None,
    window: Window = RESPONSE_WINDOW,
    baseline: Window = (-1.0, 0.0),
    task: Window = (0.0, 2.0),
    n_neighbors: int = N_NEIGHBORS,
    by: Any = None,
    contrast: tuple[str, str] | None = None,
) -> pd.DataFrame:
    """Measure the data under several references, site by site.

    The lowest R² or correlation is not by itself the best reference. Local references reach it by
    also removing the responses that neighbouring contacts share.

    Parameters
    ----------
    %(cohort)s
    %(references)s
    %(measures)s
    %(against)s
    %(r2_window)s
    %(task_periods)s
    %(n_neighbors_measured)s
    %(by)s
    contrast : tuple of str | None
        Two conditions, as event names or queries of the metadata, for the measures
        ``"contrast_<band>"``. Those are Student's t of the first against the second, on each
        trial's logarithm of power in the period ``task``, averaged over the channels.

    Returns
    -------
    DataFrame
        A row per ``site``, ``reference`` and ``measure``, with its ``value``. ``p_value`` is that
        of Wilcoxon's signed-rank test across sites, with Bonferroni correction over the references.
        A site's conditions count as one. It is the same in all rows of a reference and measure.
        With several participants there is a column ``participant``, and the test is a paired t-test
        of their means, as in Li et al.

    See Also
    --------
    mne_carla.viz.plot_comparison : Draws this table.
    mne_carla.report.add_reference_comparison : Puts it in a report.

    References
    ----------
    %(huang2024)s
    %(li2018)s
    %(parish2023)s

    Examples
    --------
    >>> from mne_carla import compare_references
    %(example_epochs)s
    >>> compare_references(epochs, [None, "average", "bipolar"])["reference"].tolist()
    ['none', 'average', 'bipolar']
    """
    references = label_references(references)
    measures = [measures] if isinstance(measures, str) else list(measures)
    for measure in measures or [""]:  # an empty list gets the same error
        check_option("each measure", measure, ["r2", *_MEASURES, *_TASK_MEASURES, *_CONTRASTS])
    has_two = isinstance(contrast, tuple | list) and len(contrast) == 2
    has_measure = any(measure in _CONTRASTS for measure in measures)
    if (contrast is not None or has_measure) and not (has_two and has_measure):
        raise ValueError(
            'A contrast needs two conditions and a measure, as in contrast=("hit", "miss"), '
            'measures="contrast_theta".'
        )
    against = against or ("carla" if "carla" in references else list(references)[-1])
    if against not in references:
        raise ValueError(f"against must be one of {listing(references)}; got {against!r}.")
    task_bands = {measure.rpartition("_")[2] for measure in measures if measure in _TASK_MEASURES}

    def load(subset: mne.BaseEpochs, screening: Screening | None = None) -> SiteData:
        layout = recorded_layout(subset.info)
        site, *others = split_sites(subset, layout, by)
        site = pooled([site, *others]) if others else site
        return load_site(
            subset, site, pick_names(subset.info), layout, n_neighbors, None, screening
        )

    cohort = epochs if isinstance(epochs, Mapping) else {"": epochs}
    if not cohort:
        raise ValueError("epochs is empty. Give each participant's Epochs under their label.")

    def compare(subset: mne.BaseEpochs, screening: Screening) -> dict[tuple[str, str], float]:
        before, values = load(subset, screening).with_line_freq("auto"), {}
        screening.tell()
        responses: dict[str, dict[str, pd.DataFrame]] = {}
        for label, clean in rereferenced(subset, references):
            own = screening if clean is subset else Screening(rereferenced=True)
            with own.shared(clean):
                after = load(clean).with_line_freq(before.line_freq)
                for band in task_bands:
                    table = compute_task_response(clean, band=band, baseline=baseline, task=task)
                    responses.setdefault(band, {})[label] = table
            for measure in measures:
                if measure == "r2":
                    values[label, measure] = site_r2(after, window).mean
                elif measure in _MEASURES:
                    values[label, measure] = _MEASURES[measure](after, before)
                elif contrast and measure in _CONTRASTS:
                    masks = _condition_masks(subset, contrast)
                    values[label, measure] = _contrast(after, masks, _CONTRASTS[measure], task)
        return values | _task_values(responses)

    rows, sites = [], [(who, site) for who, own in cohort.items() for site in _sites_of(own, by)]
    with collect_notices() as raised:  # so that each is told once, with all its sites
        for who, site in progress(sites, len(sites), "Comparing"):
            with quiet():
                subset = cohort[who][site.trials].load_data()
            places = site.trials[np.isin(site.selection, subset.selection)]
            with Screening(places=places).shared(subset) as screening:
                values = compare(subset, screening)
            rows += [(who, site.name, r, m, values[r, m]) for r in references for m in measures]
    tell_all(raised)
    table = pd.DataFrame(rows, columns=["participant", "site", "reference", "measure", "value"])
    table = add_tests(table if cohort is epochs else table.drop(columns="participant"), against)
    test = f"With {len(sites)} sites and {len(references)} references, Wilcoxon's test"
    warn_powerless(test, table.attrs["smallest_p"], USUAL_LEVEL, "Give it more sites.")
    return table


def _sites_of(epochs: mne.BaseEpochs, by: Any) -> list[Site]:
    sites = list_sites(epochs, by)
    return [pooled(sites)] if has_conditions(epochs, by) else sites


def _task_values(responses: dict[str, dict[str, pd.DataFrame]]) -> dict[tuple[str, str], float]:
    values = {}
    for band, tables in responses.items():
        # A bipolar channel stands for its first contact.
        contacts = {
            k: np.array([p[0] for p in Layout(t["channel"]).members.values()])
            for k, t in tables.items()
        }
        fewest = min(tables, key=lambda label: tables[label]["significant"].mean())
        related = contacts[fewest][tables[fewest]["significant"]]
        for label, table in tables.items():
            values[label, f"task_share_{band}"] = table["significant"].mean()
            values[label, f"task_r2_{band}"] = table["r2"][np.isin(contacts[label], related)].mean()
    return values


def add_tests(table: pd.DataFrame, against: str) -> pd.DataFrame:
    """Add the corrected p-value of each reference against one, paired by participant or site."""
    p_values, unit = {}, "participant" if "participant" in table else "site"
    smallest = 0.0
    for measure, rows in table.groupby("measure"):
        units = stimulated_pairs(rows["site"]) if unit == "site" else rows[unit]
        wide = rows.groupby([units, "reference"])["value"].mean().unstack()
        n_tests = wide.shape[1] - 1
        for label in wide.columns.drop(against):
            differences = (wide[label] - wide[against]).dropna()
            if len(differences) < 2:
                continue
            if unit == "site":
                smallest = max(smallest, 2 * 0.5 ** len(differences) * n_tests)
            if not differences.any():
                p_value = 1.0
            elif unit == "site" or differences.nunique() == 1:
                p_value = stats.wilcoxon(differences).pvalue
            else:
                p_value = stats.ttest_1samp(differences, 0).pvalue
            p_values[label, measure] = min(1.0, p_value * n_tests)
    keys = zip(table["reference"], table["measure"])
    table = table.assign(p_value=[p_values.get(key, np.nan) for key in keys])
    table.attrs.update(against=against, smallest_p=smallest)
    return table
