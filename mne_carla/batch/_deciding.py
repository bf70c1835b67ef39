"""Join new rows of a review to the decisions that there are, on a run or on a table in Python."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from mne_carla._checks import suggestion
from mne_carla._docs import fill_doc
from mne_carla._files import plain
from mne_carla._logging import listing, warn
from mne_carla._notices import Notice, tell_all
from mne_carla._typing import FilePath
from mne_carla.core.decisions import CLEAR, Decision, Standing, same_signal
from mne_carla.core.names import bipolar_contacts, loose_key
from mne_carla.io._review import ReviewRow, read_review, table_rows
from mne_carla.io._text import NUMBER, clean_cell
from mne_carla.measures.detection._pairs import answers, require_detections

Pair = tuple[str, str]
Calls = Mapping[Pair, dict[str, Any]]  # the rows of a run's detections
_UNMARKED = "unmarked"  # stands for the signal in a table that has no marks


def split_site(name: str) -> list[str]:
    """Give a site's contacts, and then the values of its condition."""
    return re.split("/|, ", clean_cell(name))


def name_key(name: str) -> object:
    """Give what all spellings of a name share. ``A1-A2, 3 mA`` is ``a2-a01/0.003``."""
    contacts, *condition = split_site(name)
    parts = bipolar_contacts(contacts) or [contacts]
    return frozenset(map(loose_key, parts)), tuple(map(_condition_key, condition))


def _condition_key(text: str) -> object:
    if not (match := re.fullmatch(f"({NUMBER}) ?(mA)?", text.strip())):
        return text.casefold()
    return round(float(match[1].replace(",", ".")) * (1e-3 if match[2] else 1), 10)


class Spellings:
    """Some names, which are found as a table's cell holds them, or else by their `name_key`."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = list(dict.fromkeys(names))
        self._known: dict[object, list[str]] = defaultdict(list)
        for name in self._names:
            for key in (clean_cell(name), name_key(name)):
                self._known[key].append(name)

    def find(self, name: str) -> str | None:
        """Give the known spelling; None if there is none, or several."""
        found = (self._known.get(key, []) for key in (clean_cell(name), name_key(name)))
        return next((names[0] for names in found if len(names) == 1), None)

    def hint(self, name: str) -> str:
        """Offer the nearest name, in brackets after a space."""
        return f" ({text.strip()})" if (text := suggestion(name, self._names)) else ""


@dataclass(eq=False)
class Reviewed:
    """The mark and the decisions of each pair, and what there is to say of the new rows.

    ``lost`` describes those that match nothing, ``idle`` those that leave a decision be, and
    ``replaced`` those that reverse one.
    """

    marks: dict[Pair, str | None]
    decisions: dict[Pair, list[Decision]] = field(default_factory=lambda: defaultdict(list))
    lost: list[str] = field(default_factory=list)
    idle: list[str] = field(default_factory=list)
    replaced: list[str] = field(default_factory=list)

    def standing(self, pair: Pair) -> Standing:
        """Tell how a pair's decisions stand."""
        return Standing.of(self.decisions.get(pair, []), self.marks.get(pair))

    def notices(self, exclusions: Iterable[Decision] = ()) -> list[Notice]:
        """Tell of the disputed pairs, and of the stale ones that no exclusion accounts for."""
        gone = {(own.site, own.channel) for own in exclusions if own.onset is None}
        found = []
        for site, channel in self.decisions:
            own = self.standing((site, channel))
            if own.is_disputed:
                votes = ", ".join(map(_vote, own.holding))
                found.append(Notice.of("decisions_disputed", site=site, channel=channel, by=votes))
            is_excluded = gone & {("", channel), (site.partition("/")[0], channel)}
            if not is_excluded and not all(stale.confirmed for stale in own.stale):
                found.append(Notice("decisions_stale", site=site, channel=channel))
        return found

    def add(self, new: Decision) -> None:
        """Replace a reviewer's decision on a signal. One on another stays, in case that returns."""
        own, mark = self.decisions[new.site, new.channel], self.marks.get((new.site, new.channel))
        holds = same_signal(new.signal, mark)
        same = [
            old
            for old in own
            if old.reviewer == new.reviewer
            and (not old.signal or same_signal(old.signal, mark if holds else new.signal))
        ]
        if new.decision == CLEAR:  # the stale ones go too, or they would show again
            stale = [old for old in own if not same_signal(old.signal, mark)]
            # One without a name is anyone's to dismiss, unless it has settled something.
            mine = [new.reviewer, *([] if any(old.reviewer for old in own) else [""])]
            same += [old for old in stale if not new.reviewer or old.reviewer in mine]
            own[:] = [old for old in own if old not in same]
        elif holds and not new.reviewer and Standing.of(own, mark).decision == new.decision:
            return  # as in a copy of the detections
        elif same and same[-1].decision == new.decision and (new.reviewer or not holds):
            own[own.index(same[-1])] = replace(same[-1], confirmed=new.confirmed and not holds)
        else:
            own[:] = [*(old for old in own if old not in same), new]


def _vote(own: Decision) -> str:
    return f"{own.decision} by {own.reviewer}" if own.reviewer else own.decision


def decide(calls: Calls, kept: Sequence[ReviewRow], review: Sequence[ReviewRow]) -> Reviewed:
    """Add the rows of a review to those that were ``kept``. Neither has exclusions."""
    found = Reviewed({pair: row["signal"] for pair, row in calls.items()})
    sites, channels = Spellings(s for s, _ in calls), Spellings(name for _, name in calls)
    by_contacts: dict[object, list[str]] = defaultdict(list)
    reviewers: dict[str, str] = {}
    for site in dict.fromkeys(site for site, _ in calls):
        by_contacts[name_key(site.partition("/")[0])].append(site)

    def spelled(row: ReviewRow) -> Decision:
        channel = channels.find(row.channel) or row.channel
        # Splitting by a condition that a site has only one of changes its name alone.
        renamed = (
            own
            for own in by_contacts[name_key(row.site.partition("/")[0])]
            if same_signal(row.signal, found.marks.get((own, channel)), closely=True)
        )
        site = sites.find(row.site) or next(renamed, row.site)
        return row.as_decision(
            site=site,
            channel=channel,
            signal=row.signal or found.marks.get((site, channel)) or "",
            reviewer=reviewers.setdefault(row.reviewer.casefold(), row.reviewer),
        )

    for row in kept:
        new = spelled(row)
        found.decisions[new.site, new.channel].append(_with_current_mark(new, found))
    for row in review:
        new = spelled(row)
        before = found.standing(pair := (new.site, new.channel))
        own = [old.decision for old in found.decisions[pair] if old.reviewer == new.reviewer]
        mark = found.marks.get(pair)
        if not row.decision:
            if before.decision:
                found.idle.append(str(row))
        elif not mark and not (
            found.decisions[pair] and (row.signal or row.decision in (CLEAR, *own))
        ):
            found.lost.append(f"{row} {_why_unmatched(row, calls.get(pair), sites, channels)}")
        elif row.confirmed and mark and not same_signal(new.signal, mark):
            found.lost.append(f"{row} confirms a pair that has a new signal, and needs its mark")
        elif row.signal or row.decision not in own or (before.is_disputed and not row.reviewer):
            found.add(_with_current_mark(new, found))
            _note_effect(found, row, before, pair)
        # The same row without a mark, given again, says nothing of a signal that has changed.
        elif before.holding and not any(
            (old.reviewer, old.decision) == (new.reviewer, new.decision) for old in before.holding
        ):
            found.lost.append(
                f"{row} repeats a stale decision, and needs the present signal's mark"
            )
    found.decisions = {pair: own for pair, own in found.decisions.items() if own}
    return found


def _with_current_mark(own: Decision, found: Reviewed) -> Decision:
    """Replace the mark of an earlier release, which cannot tell a small change from a large one."""
    mark = found.marks.get((own.site, own.channel)) or ""
    is_older = len(own.signal) < len(mark) and same_signal(own.signal, mark)
    return replace(own, signal=mark) if is_older else own


def _note_effect(found: Reviewed, row: ReviewRow, before: Standing, pair: Pair) -> None:
    after = found.standing(pair)
    ended = [old for old in before.holding if old not in after.holding]
    if after.decision and after.decision != before.decision:
        ended = [old for old in before.holding if old.decision != after.decision]
    if ended:
        found.replaced.append(f"{row} replaces {listing(map(_vote, ended))}")
    elif row.decision == CLEAR and not row.reviewer and after.holding and not before.stale:
        found.lost.append(f"{row} names no reviewer, so {listing(map(_vote, after.holding))} stays")


def _why_unmatched(row: ReviewRow, found: Any, sites: Spellings, channels: Spellings) -> str:
    if found is not None:
        return f"has no signal to judge ({found['reason']})"
    if not sites.find(row.site):
        return f"is of a site without detections{sites.hint(row.site)}"
    return f"has an unknown channel{channels.hint(row.channel)}"


def require_agreement(rows: Sequence[ReviewRow]) -> None:
    """Refuse two decisions of one reviewer on one signal, however each spells the pair."""
    seen: dict[object, list[ReviewRow]] = defaultdict(list)
    for row in [row for row in rows if row.decision]:
        others = seen[name_key(row.site), name_key(row.channel), row.reviewer.casefold()]
        for other in others:
            differ = row.signal and other.signal and not same_signal(row.signal, other.signal)
            if other.decision != row.decision and not differ:
                raise ValueError(
                    f"{other} says {other.decision}, and {row} says {row.decision}. Delete one "
                    "of them or, if they are two people's, name those in a column reviewer."
                )
        others.append(row)


def foreign_rows(review: Sequence[ReviewRow], recording_id: str, calls: Calls) -> list[ReviewRow]:
    """Pick the rows that name another signal than a run's, unless most of their marks fit it.

    They do if the same recording was converted again.
    """
    found = []
    for other in {row.recording_id for row in review} - {"", recording_id}:
        own = [row for row in review if row.recording_id == other]
        fits = [
            same_signal(row.signal, calls[row.site, row.channel]["signal"], closely=True)
            for row in own
            if row.signal and (row.site, row.channel) in calls
        ]
        if recording_id and sum(fits) <= len(fits) / 2:
            found += own
    return found


def refuse_foreign(rows: Sequence[ReviewRow], name: str) -> None:
    """Raise if there are rows of another recording."""
    if rows:
        raise ValueError(
            f"{listing(dict.fromkeys(row.source for row in rows))} has decisions on another "
            f"recording than {name}: its recording_id differs. Give this recording's file. If it "
            "is the same one, converted again, delete that column."
        )


def tell_of_rows(lost: Sequence[str], idle: Sequence[str]) -> None:
    """Name the rows that had no effect."""
    if lost:
        warn(f"These rows match nothing, and are not used: {'; '.join(lost)}.")
    if idle:
        warn(
            f"These rows have no decision, so the earlier one stays: {listing(idle)}. "
            "To withdraw it, write clear."
        )


@fill_doc
def apply_decisions(
    detections: pd.DataFrame,
    decisions: pd.DataFrame | FilePath | Sequence[pd.DataFrame | FilePath],
) -> pd.DataFrame:
    """Let reviewers' decisions overrule the test in a table of detections.

    Parameters
    ----------
    detections : DataFrame
        The table of `detect_responses`, or `Derivatives.detections`. It is not changed.
    decisions : DataFrame | path-like | list
        A file that was saved from a report, or a table with the columns ``site``, ``channel`` and
        ``decision`` (accept, reject or clear), and perhaps ``reviewer``. Give all reviewers' at
        once, as a list. They replace what the table has on the pairs that they name.

    Returns
    -------
    DataFrame
        A copy with ``responds``, which follows the ``decision`` and else the test. Where reviewers
        differ, the pair is ``disputed``. A ``stale_decision`` was made on another signal, and is
        not used. A warning names both kinds, and the rows that match nothing. Exclusions change
        the signals, and so cannot be applied to a table.

    See Also
    --------
    run_batch : Takes the same files as ``review``, and applies exclusions too.
    compute_network : Follows ``responds``, as the figures and comparisons do.

    Examples
    --------
    >>> import pandas as pd
    >>> from mne_carla import apply_decisions
    %(example_pairs)s
    >>> first = detections.query("significant")[:1]
    >>> reviewed = apply_decisions(detections, first[["site", "channel"]].assign(decision="reject"))
    >>> reviewed.loc[first.index, ["significant", "responds"]].values.tolist()
    [[True, False]]
    """
    require_detections(detections)
    rows = []
    for own in decisions if isinstance(decisions, list | tuple) else [decisions]:
        if not isinstance(own, pd.DataFrame | str | PathLike):
            raise TypeError(f"decisions must be a table or a file; got {type(own).__name__}.")
        rows += table_rows(own) if isinstance(own, pd.DataFrame) else read_review(Path(own))
    if exclusions := [row for row in rows if row.decision and not row.is_call]:
        warn(
            f"A table cannot be analysed again, so {listing(exclusions, 3)} excludes nothing here. "
            "Pass the file to run_batch as review, or drop those from the Epochs and detect again."
        )
    rows = [row for row in rows if row.decision and row.is_call]
    labels = ["recording", "recording_id", "signal", "reason", "decision", "stale_decision"]
    table = detections.reindex(columns=["site", "channel", "significant", "disputed", *labels])
    table = table.assign(responds=answers(detections).array).reset_index(drop=True)
    records, runs = plain(table.to_dict("records")), defaultdict[str, dict[Pair, Any]](dict)
    for record in records:
        pair, calls = (record["site"], record["channel"]), runs[record["recording"] or ""]
        if calls.setdefault(pair, record) is not record:
            raise ValueError(
                f"The table has {pair[0]} → {pair[1]} twice. Name each row's run in a column "
                "recording, in both tables."
            )
    _apply(runs, rows)
    kinds = dict.fromkeys(["responds", "disputed"], "boolean")
    kinds |= dict.fromkeys(["decision", "stale_decision"], "string")
    new = pd.DataFrame(records)[list(kinds)].astype(kinds).fillna({"disputed": False})
    return detections.assign(**{name: new[name].array for name in kinds})


def _apply(runs: Mapping[str, Calls], rows: Sequence[ReviewRow]) -> None:
    """Write the decisions into the rows of the one run that each can be for."""
    sites = {name: Spellings(site for site, _ in calls) for name, calls in runs.items()}
    shares, lost = defaultdict[str, list[ReviewRow]](list), []
    for column in ("recording", "participant", "run") if "" in runs else ():
        if len(stated := {getattr(row, column) for row in rows} - {""}) > 1:
            raise ValueError(
                f"The decisions are for {column} {listing(sorted(stated))}, and the table does not "
                "say which it is. Give its own rows only, or add a column recording to it."
            )
    for row in rows:
        meant = [name for name in runs if not name or row.is_for(name)]
        having = [name for name in meant if sites[name].find(row.site)] or meant[:1]
        if len(having) > 1:
            raise ValueError(
                f"{row}: {listing(having)} all have this site. Add a column recording."
            )
        if having:
            shares[having[0]].append(row)
        else:
            lost.append(f"{row} is for {row.recording or 'a run'} that the table lacks")
    for name, own in shares.items():
        calls = runs[name]
        if not any(call["signal"] for call in calls.values()):  # as before version 0.4
            calls = {pair: call | {"signal": _UNMARKED} for pair, call in calls.items()}
            if any(row.signal for row in own):
                warn(
                    "The table has no column signal, so nothing shows that the decisions were made "
                    "on these signals. Pass the whole table of detections."
                )
            own = [replace(row, signal="") for row in own]
        recording_id = next(iter(calls.values()))["recording_id"] or ""
        refuse_foreign(foreign_rows(own, recording_id, calls), name)
        require_agreement(own)
        found = decide(calls, [], own)
        named = Spellings(channel for _, channel in calls)
        cleared = [(sites[name].find(r.site) or "", named.find(r.channel) or "") for r in own]
        for pair in {*found.decisions, *cleared} & calls.keys():
            runs[name][pair].update(found.standing(pair).columns(calls[pair]["significant"]))
        tell_all(found.notices())
        lost += found.lost
    tell_of_rows(lost, [])
