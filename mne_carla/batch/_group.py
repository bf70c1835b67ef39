"""The group level: one table and report across participants."""

from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from mne_carla._docs import fill_doc
from mne_carla._files import remove, write_json
from mne_carla._logging import listing
from mne_carla._parameters import flag
from mne_carla._typing import FilePath
from mne_carla.batch._derivatives import attribute, finished, read_derivatives
from mne_carla.batch._review import require_applied
from mne_carla.batch.outputs._dataset import provenance
from mne_carla.batch.outputs._names import RunOutputs, group_path
from mne_carla.batch.outputs._older_formats import read_sidecar, stored_methods
from mne_carla.core.columns import RUN, Column, Columns
from mne_carla.io._tables import describe, make_table, write_tsv
from mne_carla.measures import MEASURES
from mne_carla.measures._base import Measure
from mne_carla.measures._results import columns_of, describe_conditions
from mne_carla.pages._html import save_report
from mne_carla.pages._sites import doubt, with_plain_types
from mne_carla.quality._tissue import tissue_p
from mne_carla.report._group import group_blocks

_TISSUE_P = Column("float64", "The participant's ANOVA of the reference's share by tissue.")


@fill_doc
def run_group(
    output_dir: FilePath, *, participant_label: Any = None, report: bool = True
) -> pd.DataFrame:
    """Write a table and a report across participants.

    This is the group level of the command. The files are ``group_sites.tsv`` and
    ``group_report.html``, and for detections ``group_regions.tsv`` and ``group_distances.tsv``.

    Parameters
    ----------
    output_dir : path-like
        The output of `run_batch`.
    participant_label : str | list of str | None
        Take only these participants.
    report : bool
        Write the report too.

    Returns
    -------
    DataFrame
        The table of all sites: first the failed, then the contaminated, then those with a warning.
        It has the columns of `Derivatives.sites`, which ``group_sites.json`` describes.
        ``tissue_p`` tests in each participant whether the reference's share of the channels depends
        on the site's tissue, by a one-way ANOVA.

    See Also
    --------
    run_batch : Makes the results that this sums up.

    Examples
    --------
    >>> from mne_carla import run_group
    %(example_batch)s
    >>> run_group(out, report=False)["participant"].tolist()
    ['01']
    """
    root = Path(output_dir)
    derivatives = read_derivatives(root, participant_label=participant_label)
    sites = derivatives.sites
    if len(derivatives.responses):
        raise ValueError(
            f"{root} holds trains, for which there is no group level. They are pooled in Python, "
            "with hfs.pool_responses."
        )
    if sites.empty:
        raise ValueError(f"{root} has no sites yet. Run the participant level first.")
    first, *others = finished(sites)["recording"].unique().tolist() or [sites["recording"][0]]
    parameters = derivatives.parameters[first]
    if unlike := [name for name in others if derivatives.parameters[name] != parameters]:
        raise ValueError(
            f"{first} and {unlike[0]} were made with different parameters, so they cannot be "
            "pooled. Run one again with --overwrite, or choose participants."
        )
    runs = {name: RunOutputs.of(root, name) for name in derivatives.parameters}
    for name, own in derivatives.detections.groupby("recording"):
        require_applied(runs[name], own)
    measures = _measures({name: runs[name] for name in finished(sites)["recording"]})
    tables = {name: getattr(derivatives, attribute(name)) for name in columns_of(measures)}
    tables["sites"] = finished(_with_repairs(sites, parameters))
    pooled = [own for m in measures if (own := m.pool(tables))]
    tests = {label: tissue_p(own) for label, own in sites.groupby("participant")}
    sites = sites.assign(tissue_p=sites["participant"].map(tests).astype(float))
    sites = sites.iloc[doubt(with_plain_types(sites)).argsort(kind="stable")].reset_index(drop=True)

    known = [*RUN, *columns_of(MEASURES)["sites"], "tissue_p"]
    conditions = describe_conditions(sites.drop(columns=known, errors="ignore"))

    def write(name: str, table: pd.DataFrame, columns: Columns, about: dict[str, Any]) -> None:
        path, columns = group_path(root, name), columns | conditions
        write_json(path.with_suffix(".json"), describe(columns) | about | provenance(parameters))
        write_tsv(path, make_table(table, columns), root)

    write("sites", sites, RUN | columns_of(measures)["sites"] | {"tissue_p": _TISSUE_P}, {})
    columns = {name: own for kind in MEASURES for name, own in kind.group_tables.items()}
    for summary in pooled:
        for name, table in summary.tables.items():
            write(name, table, columns.pop(name), summary.about)
    for name in columns:  # an earlier one would be of other participants
        remove([group_path(root, name), group_path(root, name).with_suffix(".json")])
    if report:
        paths = {name: run.path("report") for name, run in runs.items()}
        pages = {n: quote(p.relative_to(root).as_posix()) for n, p in paths.items() if p.exists()}
        # The text of a run that auto left as recorded does not describe the others.
        chosen = sites["recording"][sites["method"].fillna("none") != "none"]
        text = stored_methods(read_sidecar(runs[min(chosen, default=first)].sidecar("sites")))
        drawn = [block for summary in pooled for block in summary.draw()]
        blocks = group_blocks(_with_repairs(sites, parameters), pages, text, measures, drawn)
        save_report("Re-referencing: all participants", blocks, group_path(root, "report"))
    return sites


def _with_repairs(sites: pd.DataFrame, parameters: dict[str, Any]) -> pd.DataFrame:
    """Mark the sites at which the consensus was used."""
    used = sites["method"].fillna(parameters["method"]) == "consensus"
    return sites.assign(repaired=used.astype(bool))


def _measures(runs: dict[str, RunOutputs]) -> list[Measure]:
    """Give the measures that any of the runs has, which must have the same options in all."""
    measures = []
    for kind in MEASURES:
        paths = {name: run.sidecar(next(iter(kind.tables))) for name, run in runs.items()}
        sidecars = {name: read_sidecar(path) for name, path in paths.items() if path.exists()}
        made = {
            name: kind.from_settings(sidecar[kind.title])
            for name, sidecar in sidecars.items()
            if kind.title in sidecar
        }
        first = next(iter(made.values()), kind() if kind.always else None)
        if unlike := [name for name in made if made[name] != first]:
            odd = [flag(k) for k, v in vars(made[unlike[0]]).items() if v != getattr(first, k)]
            raise ValueError(
                f"{next(iter(made))} and {unlike[0]} were made with different {listing(odd)}, so "
                f"they cannot be pooled. Run them again with {flag(kind.name)} and the same one."
            )
        measures += [first] if first else []
    return measures
