"""Apply decisions to a run's results, and keep them beside those, where nothing deletes them."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from mne_carla._logging import counted, listing
from mne_carla._parameters import spelled
from mne_carla.batch._job import RunJob
from mne_carla.batch._spellings import Spellings
from mne_carla.batch.outputs._names import DECISIONS, RunOutputs
from mne_carla.core.columns import Column, Columns
from mne_carla.core.decisions import ACCEPT, CLEAR, REJECT, Decision, same_signal, standing
from mne_carla.io._review import ReviewRow, read_review
from mne_carla.io._tables import describe, make_table, read_tsv, write_tsv
from mne_carla.measures._base import Result
from mne_carla.measures._detection import Detection

Pair = tuple[str, str]
_COLUMNS: Columns = {
    "recording": Column("string", "The run."),
    "site": Column("string", "The stimulation site."),
    "channel": Column("string", "The channel, after re-referencing."),
    "decision": Column("string", "accept if it responds, and reject if it does not."),
    "signal": Column("string", "The mark of the signal on which that was decided."),
    "stale": Column("boolean", "Whether the signal has changed or gone, so that it is not used."),
}


@dataclass(frozen=True)
class Review:
    """The rows of a file that are for one run, and the marks that its signals had until now."""

    rows: list[ReviewRow] = field(default_factory=list)
    seen: dict[Pair, str] = field(default_factory=dict)


def kept_rows(outputs: RunOutputs) -> list[ReviewRow]:
    """Read the decisions that a run has. A user may have edited them."""
    path = outputs.path(DECISIONS)
    return [row for row in read_review(path) if row.decision] if path.exists() else []


def refuse_typed_decisions(outputs: RunOutputs) -> None:
    """Raise if a call was overruled in the table of detections, which a run would write anew."""
    path, typed = outputs.path("detections"), False
    with suppress(OSError, ValueError, KeyError):
        table = read_tsv(path, {}).fillna("")
        words, responds = (table[name].str.lower() for name in ("decision", "responds"))
        typed = (words.map({ACCEPT: "true", REJECT: "false"}).fillna(responds) != responds).any()
    if typed:
        raise ValueError(
            f"Decisions were typed into {path}, where they have no effect. Pass that file as "
            f"{spelled('review')}, or delete it."
        )


def require_applied(outputs: RunOutputs, detections: pd.DataFrame) -> None:
    """Require that a run's detections have the decisions that are kept with it, and no others."""
    kept, rows = defaultdict[Pair, list[Decision]](list), kept_rows(outputs)
    for row in rows:
        kept[row.site, row.channel].append(
            Decision(row.site, row.channel, row.decision, row.signal)
        )
    table = detections[["site", "channel", "signal", "decision"]].fillna("").to_numpy()
    agree = ((standing(kept[site, name], mark)[0] or "") == has for site, name, mark, has in table)
    if len(table) and not (all(agree) and all(row.signal for row in rows)):
        raise ValueError(
            f"The decisions of {outputs.recording} were edited after its tables were made. Run the "
            f"participant level first, with the edited file as {spelled('review')}."
        )


@dataclass(frozen=True, eq=False)
class Reviewed:
    """A run's results with its decisions applied, and what there is to say about those.

    ``table`` has the rows to keep. ``stale`` names the pairs whose decision is not used. Of the new
    rows, ``lost`` describes those that match nothing, and ``blank`` those that leave a decision be.
    """

    results: dict[Any, dict[str, Result]]
    table: list[dict[str, Any]]
    stale: list[str]
    lost: list[str]
    blank: list[str]

    @property
    def notes(self) -> list[str]:
        """What a reader of the results must know."""
        text = (
            f"The decisions on {counted(len(self.stale), 'pair')} are stale, since the signals "
            f"have changed or are no longer tested: {listing(self.stale)}. They are kept, but not "
            "used. Decide again in the report, or in a new copy of the table of detections."
        )
        return [text] if self.stale else []


def apply_review(
    run: RunJob, results: dict[Any, dict[str, Result]], review: Review | None = None
) -> Reviewed:
    """Add a review to the decisions that a run has, and put those into its results."""
    name, review = Detection.name, review or Review()
    found = {site: own[name].tables["detections"] for site, own in results.items() if name in own}
    rows = {(site, row["channel"]): row for site, own in found.items() for row in own}
    marks = {pair: row["signal"] for pair, row in rows.items()}
    sites, channels = Spellings(found), Spellings(channel for _, channel in rows)
    kept, lost, blank = defaultdict[Pair, list[Decision]](list), [], []

    def pair_of(row: ReviewRow) -> Pair:
        site, channel = sites.find(row.site), channels.find(row.channel) or row.channel
        # Splitting by a condition that a site has only one of changes its name alone.
        renamed = (own for own in found if same_signal(row.signal, marks.get((own, channel))))
        return site or next(renamed, row.site), channel

    for row in kept_rows(run.outputs):
        pair = pair_of(row)
        _add(kept[pair], Decision(*pair, row.decision, row.signal or marks.get(pair) or ""), None)
    for row in review.rows:
        pair = pair_of(row)
        own, mark = kept[pair], marks.get(pair)
        if not row.decision:
            blank += [str(row)] if standing(own, mark)[0] else []
        elif not mark and not (own and row.decision == CLEAR):
            lost.append(f"{row} {_why_not(row, rows.get(pair), channels, pair[0] in found)}")
        elif row.signal or row.decision not in [earlier.decision for earlier in own]:
            signal = row.signal or review.seen.get(pair) or mark or ""
            _add(own, Decision(*pair, row.decision, signal), mark)
        # The same row without a mark, given again, says nothing of a signal that has changed.
        elif standing(own, mark)[0] not in (None, row.decision):
            lost.append(f"{row} repeats a stale decision, and needs the present signal's mark")
    decided = {pair: own for pair, own in kept.items() if own}
    applied = {
        site: own | {name: Detection.reviewed(own[name], decided)} if site in found else own
        for site, own in results.items()
    }
    table = [
        vars(item) | {"stale": not same_signal(item.signal, marks.get(pair))}
        for pair, own in decided.items()
        for item in own
    ]
    stale = [" → ".join(pair) for pair, own in decided.items() if standing(own, marks.get(pair))[1]]
    return Reviewed(applied, table, stale, lost, blank)


def _add(own: list[Decision], new: Decision, mark: str | None) -> None:
    """Replace a pair's decision on the same signal. One on another stays, in case that returns."""
    own[:] = [old for old in own if not same_signal(old.signal, new.signal) and old.signal]
    if new.decision != CLEAR:
        own.append(new)
    else:  # the stale ones go too, or they would show again
        own[:] = [old for old in own if same_signal(old.signal, mark)]


def _why_not(row: ReviewRow, found: Any, channels: Spellings, has_site: bool) -> str:
    if found is not None:
        return f"has no signal to judge ({found['reason']})"
    if not has_site:
        return "is of a site without detections"
    return f"has an unknown channel{channels.hint(row.channel)}"


def keep_decisions(run: RunJob, rows: list[dict[str, Any]]) -> None:
    """Write a run's decisions, if they or their state have changed."""
    path = run.outputs.path(DECISIONS)
    if (rows or path.exists()) and not run.cache.get(DECISIONS, None, rows):
        run.write_sidecar(path, describe(_COLUMNS))
        table = make_table([{"recording": run.run.stem, **row} for row in rows], _COLUMNS)
        write_tsv(path, table, run.outputs.work)
        run.cache.put(DECISIONS, None, rows, files=run.outputs.files(DECISIONS))
