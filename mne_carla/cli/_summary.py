"""What the command says when it ends: how it went, what to check, and where the results are."""

import shlex
import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import Any

import pandas as pd

from mne_carla._files import describe_need
from mne_carla._logging import listing
from mne_carla._notices import CHECKED, STOP, Notice, grouped, word
from mne_carla._parameters import as_words
from mne_carla.batch._job import Job
from mne_carla.batch._runner import Outcome, Row
from mne_carla.batch.outputs._names import NOTICES, RECORD, group_path
from mne_carla.batch.outputs._notices import COLUMNS, notices_of
from mne_carla.core.conditions import SITE, as_columns
from mne_carla.core.tables import read_tsv
from mne_carla.reference._registry import make_reference

_MAX_LINES = 20
_FAILURES = ("run_failed", "site_failed", "update_failed", "no_site_finished")
_CONTAMINATED = ["contaminated", "contaminated_as_recorded"]
_CHOICES = ("participant_label", "session", "task", "run", "report", "n_jobs", "scheduler")


def summarise(outcome: Outcome, stated: dict[str, Any]) -> int:
    """Sum the participant level up, and give its exit code."""
    root, rows = stated["output_dir"], sorted(outcome.rows, key=lambda row: row.job.run.stem)
    if stated.get("dry_run"):
        for (name, status), own in _group_by(rows, lambda row: (row.job.run.stem, row.status)):
            print(f"{name}, {status}: {'; '.join(row.title for row in own)}")
    _print_failures([row for row in rows if row.failure], stated["debug"])
    for label, is_site in (("Sites", True), ("Runs", False)):
        if counts := Counter(row.status for row in rows if (row.site is not None) == is_site):
            print(f"{label}: " + ", ".join(f"{n} {status}" for status, n in counts.most_common()))
    if not stated.get("dry_run"):
        jobs = list({row.job.run.stem: row.job for row in rows}.values())
        found = {job: [own for own in stored_notices(job) if not own.checked] for job in jobs}
        _print_notices(found, outcome, stated)
        print(f"Results: {root.resolve()}")
        _print_reports([job.outputs.path("report") for job in jobs])
    elif outcome.n_bytes is not None:
        print(describe_need(root, outcome.n_bytes))
    return int(any(row.failure for row in rows))


def _group_by(rows: Sequence[Row], key: Any) -> list[tuple[Any, list[Row]]]:
    return [(value, list(own)) for value, own in groupby(sorted(rows, key=key), key)]


def _print_failures(rows: Sequence[Row], debug: bool) -> None:
    for (name, reason), own in _group_by(rows, lambda row: (row.job.run.stem, row.failure.reason)):
        if debug and own[0].failure:
            print(own[0].failure.traceback, file=sys.stderr)
        sites = listing((row.title for row in own), 4, "; ")
        print(f"failed: {name}, {sites}: {reason}", file=sys.stderr)
    if rows and not debug and not rows[0].job.dry_run:
        print(f"--debug shows where in the code it failed, and *_{RECORD}.json keeps that.")


def stored_notices(job: Job) -> list[Notice]:
    """Read a run's notices. One that has failed or is new may have none."""
    with suppress(OSError, ValueError, KeyError):
        return notices_of(read_tsv(job.outputs.path(NOTICES), COLUMNS))
    return []


def _print_notices(
    found: dict[Job, list[Notice]], outcome: Outcome, stated: dict[str, Any]
) -> None:
    """Print the notices that were not told on the way, and the commands that mend some."""
    lines = []
    for job, notices in found.items():
        name = job.run.stem
        untold = [
            n for n in notices if n.code not in _FAILURES and (name, n.subject) not in outcome.told
        ]
        for group in grouped(untold):
            run = f"{name}: " if len(found) > 1 else ""
            lines.append((group[0].level != STOP, f"{group[0].level}: {run}{word(group)}"))
    for _, line in sorted(lines, key=lambda line: line[0])[:_MAX_LINES]:
        print(line)
    if more := len(lines[_MAX_LINES:]):
        print(f"There are {more} more such lines in the reports.")
    keywords = [job.settings.keywords() for job in found]
    for text, codes, change in [
        ("To split the trials that differ", ["trials_mixed"], _split),
        ("To replace these results with repaired ones", _CONTAMINATED, _repair),
    ]:
        notices = [notice for own in found.values() for notice in own if notice.code in codes]
        if notices and all(own == keywords[0] for own in keywords):  # else it would make all alike
            # It replaces whole runs, so it takes all of their sites.
            chosen = {key: stated[key] for key in _CHOICES if key in stated}
            words = as_words(chosen | change(keywords[0], notices) | {"overwrite": True})
            folders = str(stated["bids_dir"]), str(stated["output_dir"])
            print(f"{text}, run:\n  {shlex.join(['mne-carla', *folders, 'participant', *words])}")
            if "password" in stated:
                print("Add your --password to it.")
    if count := sum(map(len, found.values())):
        first, *others = found
        files = f"the runs' *_{NOTICES}.tsv" if others else first.outputs.path(NOTICES)
        print(f"Open notices: {count}, in {files}")


def _split(keywords: dict[str, Any], notices: Sequence[Notice]) -> dict[str, Any]:
    """Add the columns in which trials differ to the conditions."""
    params = dict(keywords.get("params", {}))
    mixed = [column for notice in notices for column in notice.values["columns"]]
    by = [*keywords.get("by", []), *as_columns(params.pop("by", None)), *mixed]
    return keywords | {"params": params, "by": [own for own in dict.fromkeys(by) if own != SITE]}


def _repair(keywords: dict[str, Any], notices: Sequence[Notice]) -> dict[str, Any]:
    """Change the reference to auto, with those of its parameters that auto has too."""
    known, params = make_reference("auto").get_params(), keywords.get("params", {})
    kept = {key: value for key, value in params.items() if key in known and value is not None}
    return keywords | {"method": "auto", "params": kept}


def _print_reports(reports: Sequence[Path]) -> None:
    """Say where those of some reports are that exist."""
    paths = [path.resolve() for path in reports if path.exists()]
    if len(paths) == 1:
        print(f"Open the report: {paths[0]}")
    elif paths:
        print("Open the reports:", *paths[:_MAX_LINES], sep="\n  ")
        if more := len(paths[_MAX_LINES:]):
            print(f"  and {more} more, to which the group level's report links")


def summarise_group(sites: pd.DataFrame, root: Path) -> None:
    """Sum the group level up."""
    own, tested = sites.dropna(subset="site"), sites["contaminated"].dropna()
    found = f"{tested.sum()} of {len(tested)} tested" if len(tested) else "none could be tested"
    print(f"Sites: {len(own)}, of which {own['error'].count()} failed. Contaminated: {found}.")
    if failed := list(sites["recording"][sites["site"].isna()]):
        print(f"Runs that failed or are unfinished: {listing(failed)}.")
    notices = read_tsv(group_path(root, NOTICES), COLUMNS)
    if len(left := notices[notices["level"] != CHECKED]):
        runs = listing(left["recording"].unique(), 4)
        print(f"Open notices: {len(left)}, of {runs}, in {group_path(root, NOTICES)}")
        print(f"A run's own notices can be marked as checked in its *_{NOTICES}.tsv.")
    print(f"Results: {root.resolve()} ({group_path(root, 'sites').name})")
    _print_reports([group_path(root, "report")])
