"""A run's review: share the files out among the runs, and keep the decisions and exclusions."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from mne.utils import logger

from mne_carla._files import plain
from mne_carla._logging import listing, warn
from mne_carla._notices import Notice
from mne_carla._parameters import spelled
from mne_carla.batch._deciding import (
    Calls,
    Reviewed,
    Spellings,
    decide,
    foreign_rows,
    name_key,
    refuse_foreign,
    require_agreement,
    split_site,
    tell_of_rows,
)
from mne_carla.batch._job import Job
from mne_carla.batch._record import Record, state_of
from mne_carla.batch._site import Source, open_source
from mne_carla.batch.outputs._names import DECISIONS, RunOutputs
from mne_carla.core.columns import Column, Columns
from mne_carla.core.conditions import defining_values, site_names
from mne_carla.core.decisions import CLEAR, EXCLUDE, EXCLUDED, Decision, same_signal
from mne_carla.core.tables import describe, make_table, read_tsv
from mne_carla.io._review import ReviewRow, read_review
from mne_carla.io._screening import pulses_of
from mne_carla.io.bids._inputs import recording_id

_COLUMNS: Columns = {
    "recording": Column("string", "The run."),
    "site": Column("string", "The stimulation site; n/a for a channel that is excluded at all."),
    "channel": Column("string", "The channel after re-referencing, or an excluded contact."),
    "decision": Column("string", "accept if it responds, reject if it does not, or exclude."),
    "signal": Column("string", "The mark of the signal on which that was decided."),
    "stale": Column("boolean", "Whether the signal has changed or gone, so that it is not used."),
    "reviewer": Column("string", "Who decided. A row without one overrules those above it."),
    "onset": Column("float64", "The time of an excluded trial's pulse.", "s"),
    "recording_id": Column("string", "What tells the recording from another of the same name."),
    "blind": Column("boolean", "Whether the calls of the test and of others were hidden."),
    "confirmed": Column("boolean", "Whether the reviewer keeps it while the pair has no signal."),
}


def kept_rows(outputs: RunOutputs, *, exclusions: bool = False) -> list[ReviewRow]:
    """Read a run's decisions on its calls, or its ``exclusions``. A user may have edited them."""
    path = outputs.path(DECISIONS)
    rows = read_review(path) if path.exists() else []
    return [
        r for r in rows if r.decision not in ("", CLEAR) and (r.decision == EXCLUDE) == exclusions
    ]


def _stored_calls(outputs: RunOutputs) -> Calls:
    with suppress(OSError, ValueError, KeyError):  # there are none, or none with marks
        table = read_tsv(outputs.path("detections"), {})[["site", "channel", "signal", "reason"]]
        return {(row["site"], row["channel"]): row for row in plain(table.to_dict("records"))}
    return {}


def rows_for(jobs: Sequence[Job], review: Sequence[ReviewRow]) -> dict[str, list[ReviewRow]]:
    """Give each run the rows that may be for it, and refuse those of another recording."""
    found, foreign = {}, {}
    for job in jobs:
        own = [row for row in review if row.is_for(job.run.stem)]
        odd: set[ReviewRow] = set()
        if any(row.recording_id for row in own):
            present = recording_id(job.read_inputs())
            seen = job.record.inputs if job.record else None
            # The marks of results that are about to be replaced say nothing of this signal.
            calls = _stored_calls(job.outputs) if present == recording_id(seen) else {}
            kept = [*kept_rows(job.outputs), *kept_rows(job.outputs, exclusions=True)]
            known = {row.as_decision() for row in kept}  # as when the run's own table was edited
            odd = {r for r in foreign_rows(own, present, calls) if r.as_decision() not in known}
        found[job.run.stem] = [row for row in own if row not in odd]
        foreign[job.run.stem] = odd
    taken = {row for own in found.values() for row in own}
    for name, odd in foreign.items():
        refuse_foreign([row for row in review if row in odd and row not in taken], name)
    return found


def share_out(
    given: Sequence[ReviewRow],
    meant: Mapping[str, Sequence[ReviewRow]],
    sites: Mapping[Job, list[str]],
    excluding: Mapping[str, Sequence[ReviewRow]],
) -> tuple[dict[str, list[ReviewRow]], list[str]]:
    """Give each decision on a call to the one run that it can be for, and describe the lost rows.

    ``meant`` has the rows that may be for each run, and ``excluding`` those that it has taken as
    exclusions.
    """
    known = {
        job.run.stem: Spellings([*names, *(row.site for row in kept_rows(job.outputs))])
        for job, names in sites.items()
    }
    possible, taken = ({name: set(own[name]) for name in known} for own in (meant, excluding))
    rows, lost = defaultdict[str, list[ReviewRow]](list), []
    for row in given:
        runs = [name for name in known if row in possible[name]]
        having = excluded = [name for name in runs if row in taken[name]]
        if row.is_call and not excluded:
            having = [name for name in runs if known[name].find(row.site)]
        if len(having) > 1 and row.decision:
            raise ValueError(
                f"{row}: {listing(having)} all have this {'site' if row.site else 'one'}. "
                "Add a column recording with the run's name, or choose one run."
            )
        if len(having) == 1:
            if not excluded:
                rows[having[0]].append(row)
        elif row.decision and not runs:
            lost.append(f"{row} is for {row.recording or 'a run'} that was not processed")
        elif row.decision and row.is_call:
            lost.append(f"{row} has an unknown site{known[runs[0]].hint(row.site)}")
        elif row.decision == EXCLUDE:
            lost.append(f"{row} names no site, recorded contact and pulse of the run")
        elif row.decision and not row.recording_id:  # a page withdraws whatever it has once saved
            lost.append(f"{row} names no exclusion that this reviewer can withdraw")
    for own in rows.values():
        require_agreement(own)
    return rows, lost


def refuse_typed_decisions(job: Job, review: Sequence[ReviewRow]) -> None:
    """Raise if the table of detections, which a run writes anew, has decisions of its own."""
    path, kept = job.outputs.path("detections"), kept_rows(job.outputs)
    stamp = job.record.stamps.get(path.name) if job.record else None
    if not path.exists() or (stamp and state_of(path, stamp).holds):
        return

    def keys(rows: Iterable[ReviewRow]) -> set[object]:
        return {(name_key(row.site), name_key(row.channel), row.decision) for row in rows}

    try:
        rows = [row for row in read_review(path) if row.decision]
    except ValueError:  # it is damaged, or the word is no decision; either way a copy is kept
        return
    if keys(rows) - keys([*kept, *review]):
        raise ValueError(
            f"Decisions were typed into {path}, where they have no effect. Pass that file as "
            f"{spelled('review')}, or delete it."
        )


def require_applied(outputs: RunOutputs, detections: pd.DataFrame) -> None:
    """Require that a run's detections have the decisions that are kept with it, and no others."""
    table = plain(detections[["site", "channel", "signal", "decision"]].to_dict("records"))
    calls, rows = {(row["site"], row["channel"]): row for row in table}, kept_rows(outputs)
    found = decide(calls, rows, [])
    agree = (found.standing(pair).decision == row["decision"] for pair, row in calls.items())
    if calls and not (all(agree) and all(row.signal for row in rows)):
        raise ValueError(
            f"The decisions of {outputs.recording} were edited after its tables were made. Run the "
            f"participant level first, with the edited file as {spelled('review')}."
        )


def count_decisions(
    job: Job, reviewed: Reviewed, review: Sequence[ReviewRow]
) -> tuple[Job, list[Notice]]:
    """Note in the record how many decisions there are, and tell if their table now has fewer."""
    record = job.record or Record(job.settings)
    count = len(reviewed.decisions) + len(job.excluded_at())
    expected = max(count, record.n_decided - sum(row.decision == CLEAR for row in review))
    notices = [Notice.of("decisions_lost", count=expected - count)] if expected > count else []
    return replace(job, record=job.record and replace(record, n_decided=expected)), notices


def all_decisions(job: Job, reviewed: Reviewed) -> list[Decision]:
    """List a run's decisions on its calls, and its exclusions."""
    return [*(own for pair in reviewed.decisions.values() for own in pair), *job.exclusions]


def decision_table(job: Job, reviewed: Reviewed) -> list[dict[str, Any]]:
    """Give the rows to keep."""
    rows = []
    for own in all_decisions(job, reviewed):
        holds = same_signal(own.signal, reviewed.marks.get((own.site, own.channel)))
        # A call that holds is on this recording, even if that was converted again.
        known = job.recording_id if holds else own.recording_id
        state = {"stale": own.decision != EXCLUDE and not holds, "recording_id": known}
        rows.append(
            {key: value if value != "" else None for key, value in (vars(own) | state).items()}
        )
    return rows


def write_decisions(job: Job, rows: list[dict[str, Any]]) -> None:
    """Write a run's decisions."""
    table = make_table([{"recording": job.run.stem, **row} for row in rows], _COLUMNS)
    job.write_table(DECISIONS, table, describe(_COLUMNS))


def keep_before_replacing(job: Job, review: Sequence[ReviewRow]) -> None:
    """Tie new decisions to the results that the reviewer has seen, before those are deleted."""
    calls, earlier = _stored_calls(job.outputs), kept_rows(job.outputs, exclusions=True)
    if (review and calls) or [row.as_decision() for row in earlier] != list(job.exclusions):
        found = decide(calls, kept_rows(job.outputs), review if calls else [])
        _tell_replaced(found)
        old, new = ({own.subject for own in rows} for rows in (earlier, job.exclusions))
        for words, subjects in {"Now excluded": new - old, "Brought back": old - new}.items():
            if subjects:
                logger.warning(f"{words} in {job.run.stem}: {'; '.join(sorted(subjects))}.")
        if (table := decision_table(job, found)) or job.outputs.path(DECISIONS).exists():
            write_decisions(job, table)


def _tell_replaced(found: Reviewed) -> None:
    if found.replaced:
        logger.warning("Earlier decisions were changed:\n  " + "\n  ".join(found.replaced))


def tell_of_review(
    files: Mapping[Path, Sequence[ReviewRow]], lost: list[str], runs: Mapping[Job, Reviewed]
) -> None:
    """Name every row of the files that had no effect, and say how the runs' decisions stand."""
    for path in [path for path, rows in files.items() if not any(row.decision for row in rows)]:
        warn(f"{path} holds no decision. Write accept or reject in its column decision.")
    lost = lost + [text for own in runs.values() for text in own.lost]
    tell_of_rows(lost, [text for own in runs.values() for text in own.idle])
    for job, own in runs.items():
        _tell_replaced(own)
        if own.decisions or job.exclusions:
            used = sum(bool(own.standing(pair).decision) for pair in own.decisions)
            excluded = f" Exclusions: {len(job.excluded_at())}." if job.exclusions else ""
            logger.info(f"Decisions in use for {job.run.stem}: {used}.{excluded}")


def with_exclusions(job: Job, review: Sequence[ReviewRow]) -> tuple[Job, list[ReviewRow]]:
    """Give a job the exclusions that are kept with it, as a review changes them.

    Also give the rows that were taken for that.
    """
    kept = kept_rows(job.outputs, exclusions=True)
    new = [r for r in review if r.decision == EXCLUDE or (r.decision == CLEAR and not r.signal)]
    if not (kept or new):
        return job, []
    source, taken = open_source(job), []
    found = [_spelled(row, source) or row.as_decision() for row in kept]
    for row in new:
        own = _spelled(row, source)
        same = [old for old in found if old.subject == (own or row).subject]
        if row.reviewer:  # who cannot withdraw what a colleague has excluded
            names = (row.reviewer.casefold(), *([""] if row.decision == CLEAR else []))
            same = [old for old in same if old.reviewer.casefold() in names]
        if row.decision == CLEAR:
            found = [old for old in found if old not in same]
        elif own and not same:
            found.append(replace(own, recording_id=job.recording_id))
        if same or (own and row.decision == EXCLUDE):
            taken.append(row)
    return replace(job, exclusions=tuple(found)), taken


def _spelled(row: ReviewRow, source: Source) -> Decision | None:
    """Name a row's site, contact and pulse as the run does; None if it lacks one of them."""
    site = row.site and Spellings(source.pulses["stim_site"].dropna()).find(split_site(row.site)[0])
    channel = row.channel and Spellings(source.raw.ch_names).find(row.channel)
    if site is None or channel is None:
        return None
    own = row.as_decision(site=site, channel=channel)
    if (pulses := source.pulses[pulses_of(source.pulses, own)]).empty:
        return None
    if row.onset is None:
        return own
    pulse = pulses.loc[pulses["good"].idxmax()]  # of rows for one pulse, the one that is used
    return replace(own, site=pulse["stim_site"], onset=round(float(pulse["onset"]), 4))


def count_exclusions(job: Job, source: Source, name: str) -> dict[str, int]:
    """Count the trials, channels and single signals that are excluded at a site."""
    pulses, n_trials = source.pulses, 0
    channels, signals = set[object](), set[object]()
    if job.exclusions:
        here = np.array(site_names(defining_values(pulses, job.by))) == name
        n_trials = int((here & (pulses["reason"] == EXCLUDED)).sum())
        for own in job.exclusions:
            if own.channel and (pulses_of(pulses, own) & here & pulses["good"]).any():
                (channels if own.onset is None else signals).add((own.channel, own.onset))
    return {
        "n_excluded_trials": n_trials,
        "n_excluded_channels": len(channels),
        "n_excluded_signals": len(signals),
    }


def exclusion_notices(job: Job) -> list[Notice]:
    """Say if exclusions were made for other signal files. No mark would show that."""
    others = [own for own in job.exclusions if own.recording_id not in ("", job.recording_id)]
    return [Notice.of("exclusions_of_other_signal", count=len(others))] if others else []
