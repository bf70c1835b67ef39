"""What the command says about contaminated sites when it ends."""

from pathlib import Path
from typing import Any

import pandas as pd

from mne_carla._logging import listing
from mne_carla.batch import _tables
from mne_carla.batch.outputs._names import run_folder
from mne_carla.cli._arguments import as_command
from mne_carla.reference._registry import make_reference


def advise(outcomes: pd.DataFrame, settings: dict[str, Any]) -> list[str]:
    """Name the contaminated sites of a batch run, and the command that repairs them if needed."""
    sites = _read_sites(settings["output_dir"], outcomes)
    flagged = sites[sites["contaminated"].fillna(False)]
    if flagged.empty:
        return []
    several = sites["recording"].nunique() > 1
    names = flagged["recording"] + " " + flagged["site"] if several else flagged["site"]
    found = f"The hardware reference responds at {len(flagged)} of {len(sites)} sites"
    lines = [f"{found}: {listing(names, 4)}."]
    method, params = settings.get("method", "carla"), settings.get("params", {})
    if flagged["method"].eq("consensus").fillna(False).all():
        lines.append("The consensus was used there, which repairs that.")
    elif method == "low-variance" or (method == "carla" and not params.get("anchor")):
        known = make_reference("auto").get_params()
        repair = settings | {
            "method": "auto",
            "params": {
                key: value for key, value in params.items() if key in known and value is not None
            },
            "overwrite": True,
        }
        if len(sites) > outcomes["site"].count():  # it replaces whole runs, so it must redo them
            repair.pop("site", None)
        lines += [
            f"{method} can leave that response in every channel. To replace these results with "
            "repaired ones, run:",
            f"  {as_command(repair)}",
        ]
        if "password" in settings:
            lines.append("Add your --password to it.")
    return lines


def _read_sites(root: Path, outcomes: pd.DataFrame) -> pd.DataFrame:
    """Read the tables of sites of the runs that were worked on."""
    rows = []
    for recording in outcomes.dropna(subset="site")["recording"].unique():
        if (path := run_folder(root, recording) / f"{recording}_sites.tsv").exists():
            table = _tables.read_tsv(path, _tables.SITES).dropna(subset="site")
            rows += table.assign(recording=recording).to_dict("records")
    return _tables.make_table(rows, _tables.RUN | _tables.SITES)
