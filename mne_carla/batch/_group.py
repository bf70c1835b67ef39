"""The group level: one table and report across participants."""

import json
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from mne_carla._docs import fill_doc
from mne_carla._files import atomic, write_json
from mne_carla._logging import listing, warn
from mne_carla._typing import FilePath
from mne_carla.batch import _tables
from mne_carla.batch._job import preparation, provenance
from mne_carla.batch.outputs._derivatives import Derivatives, finished, read_derivatives
from mne_carla.batch.outputs._names import run_folder
from mne_carla.io._options import Options
from mne_carla.quality._assessment import tissue_p
from mne_carla.quality._detection import is_doubtful
from mne_carla.reference._account import Account, account_of
from mne_carla.reference._registry import make_reference
from mne_carla.report._connections import Connections
from mne_carla.report._group import group_report
from mne_carla.report._sections import as_table, doubt
from mne_carla.responses import _pooling


@fill_doc
def run_group(
    output_dir: FilePath, *, participant_label: Any = None, report: bool = True
) -> pd.DataFrame:
    """Write a table and a report across participants.

    This is the group level of the command. The files are
    ``group_sites.tsv`` and ``group_report.html``.
    Detected responses are summed up in ``group_regions.tsv`` and ``group_distances.tsv``.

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
    >>> from tempfile import mkdtemp
    >>> from mne_carla import run_batch, run_group
    >>> from mne_carla.simulation import simulate_ccep, write_bids
    >>> path = write_bids(simulate_ccep(n_channels=30, sfreq=250)[0], mkdtemp())
    >>> out = mkdtemp()
    >>> done = run_batch(path.root, out, report=False, verbose=False)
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
    connections = _connections(derivatives)
    tests = {label: tissue_p(own) for label, own in sites.groupby("participant")}
    sites = sites.assign(tissue_p=sites["participant"].map(tests).astype(float))
    sites = sites.iloc[doubt(as_table(sites)).argsort(kind="stable")].reset_index(drop=True)

    def write(name: str, table: pd.DataFrame | None, columns: _tables.Columns, **more: Any) -> None:
        path = root / f"group_{name}.tsv"
        if table is None:  # an earlier one would be of other participants
            path.unlink(missing_ok=True)
            path.with_suffix(".json").unlink(missing_ok=True)
        else:
            sidecar = _tables.describe(columns) | more | provenance(parameters)
            write_json(path.with_suffix(".json"), sidecar)
            _tables.write_tsv(path, _tables.make_table(table, columns), root)

    write("sites", sites, _tables.RUN | _tables.SITES | _tables.TISSUE_TEST)
    if connections is None:
        write("regions", None, {})
        write("distances", None, {})
    else:
        left_out = connections.doubtful + connections.lacking
        about = {"MinAmplitude": connections.min_amplitude, "SitesLeftOut": left_out}
        write("regions", connections.regions, _tables.BY_REGION, **about)
        write("distances", connections.distances, _tables.BY_DISTANCE, **about)
    if report:
        paths = {
            name: run_folder(root, name) / f"{name}_report.html" for name in derivatives.parameters
        }
        pages = {
            name: quote(path.relative_to(root).as_posix())
            for name, path in paths.items()
            if path.exists()
        }
        with atomic(root / "group_report.html") as temporary:
            page = group_report(sites, pages, _account(root, first, parameters), connections)
            page.save(temporary, open_browser=False, verbose="error")
    return sites


def _connections(derivatives: Derivatives) -> Connections | None:
    """Pool the detections, without the sites whose responses may be the hardware reference's."""
    if derivatives.detections.empty:
        return None
    smallest = {}
    for name in derivatives.detections["recording"].unique():
        path = run_folder(derivatives.root, name) / f"{name}_detections.json"
        smallest[json.loads(path.read_text(encoding="utf-8"))["Detection"]["MinAmplitude"]] = name
    if len(smallest) > 1:
        raise ValueError(
            f"{listing(smallest.values())} were made with different --min-amplitude, so they "
            "cannot be pooled. Run them again with --detect and the same one."
        )
    tables = dict(iter(derivatives.detections.groupby(["recording", "site"])))
    kept, doubtful, lacking = [derivatives.detections[:0]], [], []
    for site in finished(derivatives.sites).itertuples():
        if (table := tables.get((site.recording, site.site))) is None:
            lacking.append(f"{site.recording} {site.site}")
        elif is_doubtful(site, table.itertuples()):
            doubtful.append(f"{site.recording} {site.site}")
        else:
            kept.append(table)
    if doubtful or lacking:
        warn(f"The connections leave out {listing(doubtful + lacking, 4)}; the report says why.")
    pooled = pd.concat(kept, ignore_index=True)
    return Connections(
        participants=_pooling.by_participant(pooled),
        regions=_pooling.by_region(pooled),
        distances=_pooling.by_distance(pooled),
        doubtful=doubtful,
        lacking=lacking,
        min_amplitude=next(iter(smallest)),
    )


def _account(root: Path, recording: str, parameters: dict[str, Any]) -> Account:
    """Read how a run was made, so that the package of its reference need not be installed."""
    path = run_folder(root, recording) / f"{recording}_sites.json"
    if stored := json.loads(path.read_text(encoding="utf-8")).get("Methods"):
        return Account(**stored)
    reference = make_reference(parameters["method"], **parameters["params"])  # format 1
    return account_of(reference, preparation(Options(**parameters["reader"])))
