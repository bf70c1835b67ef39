"""The ``mne-carla`` command."""

import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mne_carla._logging import listing
from mne_carla.app._advice import advise
from mne_carla.app._arguments import parse_arguments
from mne_carla.app._batch import run_batch
from mne_carla.app._dataset import check_output


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    with warnings.catch_warnings():
        warnings.simplefilter("default", RuntimeWarning)
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            is_demo = words[:1] == ["demo"] and len(words) <= 2 and not words[-1].startswith("-")
            return (
                _demo(Path(*words[1:] or ["mne-carla-demo"]))
                if is_demo
                else _run(parse_arguments(words))
            )
        except (ValueError, TypeError, OSError, ImportError) as error:
            print(f"mne-carla: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("mne-carla: stopped. The same command goes on from here.", file=sys.stderr)
            return 130


def _demo(folder: Path) -> int:
    from mne_carla.app._demo import write_demo

    output = folder / "derivatives"
    print(f"Simulating a dataset in {folder / 'bids'}")
    # The folder is the demo's own, and an earlier release may have filled it in another way.
    settings = {"bids_dir": write_demo(folder), "output_dir": output, "overwrite": True}
    code = _participants(settings | {"method": "auto"})
    for page in output.rglob("*_report.html"):
        print(f"Open the report: {page.resolve()}")
    return code


def _participants(settings: dict[str, Any]) -> int:
    outcomes = run_batch(**{"password": os.environ.get("MNE_CARLA_PASSWORD"), **settings})
    if settings.get("dry_run"):
        return _summarise(outcomes, None)
    code = _summarise(outcomes, settings["output_dir"])
    for line in advise(outcomes, settings):
        print(line)
    return code


def _run(settings: dict[str, Any]) -> int:
    if settings.pop("level") == "participant":
        return _participants(settings)
    bids_dir, output_dir = settings["bids_dir"], settings["output_dir"]

    from mne_carla.app._group import run_group

    check_output(bids_dir.resolve(), output_dir.resolve())
    if filters := [f"--{key}" for key in ("session", "task", "run", "site") if key in settings]:
        raise ValueError(f"The group level takes no {listing(filters)}; only --participant-label.")
    if settings.get("dry_run"):
        print(f"Would write {output_dir / 'group_sites.tsv'} and the report beside it.")
        return 0
    sites = run_group(
        output_dir,
        **{key: settings[key] for key in ("participant_label", "report") if key in settings},
    )
    print(
        f"Sites: {len(sites)}, of which {sites['error'].count()} failed and "
        f"{sites['contaminated'].sum()} are contaminated."
    )
    print(f"Results: {output_dir.resolve()} (group_sites.tsv)")
    return 0


def _summarise(outcomes: pd.DataFrame, output_dir: Path | None) -> int:
    failed = outcomes[outcomes["status"] == "failed"]
    if output_dir is None:
        for (recording, status), rows in outcomes.fillna({"site": "the run"}).groupby(
            ["recording", "status"]
        ):
            print(f"{recording}, {status}: {', '.join(rows['site'])}")
    for (recording, error), rows in failed.groupby(["recording", "error"], sort=False):
        print(
            f"failed: {recording}, {listing(rows['site'].fillna('the run'), 4)}: {error}",
            file=sys.stderr,
        )
    counts = outcomes["status"].value_counts()
    print(
        ("Sites: " if outcomes["site"].notna().any() else "Runs: ")
        + ", ".join(f"{count} {status}" for status, count in counts.items())
    )
    if output_dir is not None:
        print(f"Results: {output_dir.resolve()}")
    return int(len(failed) > 0)
