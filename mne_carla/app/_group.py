"""The group level: one table and report across participants."""

import json
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from mne_carla._files import atomic, write_json
from mne_carla._typing import FilePath
from mne_carla.app import _tables
from mne_carla.app._derivatives import read_derivatives
from mne_carla.app._job import preparation, provenance
from mne_carla.app._names import run_folder
from mne_carla.io._options import Options
from mne_carla.reference._account import Account, account_of
from mne_carla.reference._registry import make_reference
from mne_carla.report._group import group_report
from mne_carla.report._sections import as_table, doubt


def run_group(
    output_dir: FilePath, *, participant_label: Any = None, report: bool = True
) -> pd.DataFrame:
    """Write a table and a report across participants.

    This is the group level of the command. They are ``group_sites.tsv`` and ``group_report.html``.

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
    """
    root = Path(output_dir)
    derivatives = read_derivatives(root, participant_label=participant_label)
    sites = derivatives.sites
    if len(derivatives.responses):
        raise ValueError(
            f"{root} holds trains. Pool read_derivatives(...).responses with hfs.pool_responses."
        )
    if sites.empty:
        raise ValueError(f"{root} has no sites yet. Run the participant level first.")
    first, *others = sites.dropna(subset="file")["recording"].unique().tolist() or [
        sites["recording"][0]
    ]
    parameters = derivatives.parameters[first]
    if unlike := [name for name in others if derivatives.parameters[name] != parameters]:
        raise ValueError(
            f"{first} and {unlike[0]} were made with different parameters, so they cannot be "
            "pooled. Run one again with --overwrite, or choose participants."
        )
    sites = sites.iloc[doubt(as_table(sites)).argsort(kind="stable")].reset_index(drop=True)
    write_json(
        root / "group_sites.json",
        _tables.describe(_tables.RUN | _tables.SITES) | provenance(parameters),
    )
    _tables.write_tsv(root / "group_sites.tsv", sites, root)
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
            page = group_report(sites, pages, _account(root, first, parameters))
            page.save(temporary, open_browser=False, verbose="error")
    return sites


def _account(root: Path, recording: str, parameters: dict[str, Any]) -> Account:
    """Read how a run was made, so that the package of its reference need not be installed."""
    path = run_folder(root, recording) / f"{recording}_sites.json"
    if stored := json.loads(path.read_text(encoding="utf-8")).get("Methods"):
        return Account(**stored)
    reference = make_reference(parameters["method"], **parameters["params"])  # format 1
    return account_of(reference, preparation(Options(**parameters["reader"])))
