"""What the command says about doubtful sites when it ends."""

from typing import Any

import pandas as pd

from mne_carla._logging import listing
from mne_carla.batch._earlier import stored_measures
from mne_carla.batch.outputs._names import RunOutputs
from mne_carla.cli._arguments import as_command
from mne_carla.core.columns import RUN
from mne_carla.core.conditions import SITE, as_columns
from mne_carla.io._tables import make_table, read_tsv
from mne_carla.measures import MEASURES
from mne_carla.measures._results import columns_of
from mne_carla.reference._registry import make_reference


def advise(outcomes: pd.DataFrame, settings: dict[str, Any]) -> list[str]:
    """Name the sites with a warning, the contaminated ones, and the command that repairs those."""
    recordings = outcomes.dropna(subset="site")["recording"].unique()
    paths = {name: RunOutputs.of(settings["output_dir"], name).path("sites") for name in recordings}
    columns = columns_of(MEASURES)["sites"]
    tables = [
        read_tsv(p, columns).assign(recording=name) for name, p in paths.items() if p.exists()
    ]
    if not tables:
        return []
    # A command that replaces the results must name the measures that they have gained.
    settings = settings | stored_measures(settings["output_dir"], list(recordings))
    sites, lines = make_table(pd.concat(tables, ignore_index=True), RUN | columns), []
    sites = sites.dropna(subset="site")
    names = sites["recording"] + " " + sites["site"] if len(tables) > 1 else sites["site"]
    if len(warned := names[sites["warnings"].notna()]):
        lines.append(f"The table of sites and the report have warnings at {listing(warned, 4)}.")
    if mixed := list(dict.fromkeys(c for cell in sites["mixed"].dropna() for c in cell.split(","))):
        lines += [
            f"At {listing(names[sites['mixed'].notna()], 4)}, trials that differ in "
            f"{listing(mixed)} were averaged as one. To split them, run:",
            f"  {as_command(_split(settings, mixed))}",
        ]
    if not (flagged := sites["contaminated"].fillna(False)).any():
        return lines
    found = f"The hardware reference responds at {flagged.sum()} of {len(sites)} sites"
    lines.append(f"{found}: {listing(names[flagged], 4)}.")
    method, params = settings.get("method", "carla"), settings.get("params", {})
    if method == "consensus" or sites["method"][flagged].eq("consensus").fillna(False).all():
        return [*lines, "The consensus was used there, which repairs that."]
    if method in ("bipolar", "laplacian"):
        return [*lines, f"{method} cancels it, as far as neighbouring contacts have equal gains."]
    known = make_reference("auto").get_params()
    kept = {key: value for key, value in params.items() if key in known and value is not None}
    repair = settings | {"method": "auto", "params": kept, "overwrite": True}
    if len(sites) > outcomes["site"].count():  # it replaces whole runs, so it must redo them
        repair.pop("site", None)
    harm = f"{method} can leave that response, or another, in every channel."
    if method == "none":
        harm = "The signals were left as recorded, so that response is still in them."
    lines += [
        f"{harm} To replace these results with repaired ones, run:",
        f"  {as_command(repair)}",
    ]
    return [*lines, "Add your --password to it."] if "password" in settings else lines


def _split(settings: dict[str, Any], mixed: list[str]) -> dict[str, Any]:
    """Add conditions to those that there are. That replaces whole runs, so it takes all sites."""
    params = dict(settings.get("params", {}))
    by = [*settings.get("by", []), *as_columns(params.pop("by", None)), *mixed]
    kept = {key: value for key, value in settings.items() if key != "site"}
    columns = [column for column in dict.fromkeys(by) if column != SITE]
    return kept | {"params": params, "by": columns, "overwrite": True}
