"""Take a table of detections as pairs of stimulated and recorded contacts."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import fields

import pandas as pd

from mne_carla._checks import check_option, suggestion
from mne_carla._logging import listing
from mne_carla.core import decisions
from mne_carla.core.columns import RUN
from mne_carla.core.conditions import conditions_in
from mne_carla.core.contacts import Layout
from mne_carla.core.names import loose_key, split_names
from mne_carla.core.sites import read_site_label
from mne_carla.measures.detection._columns import ReviewedRow

# The columns that `tested_pairs` adds. No user's column is named like them.
RESPONDS, SOURCES, TARGETS = ":responds", ":sources", ":targets"
DOUBTFUL = "may be the hardware reference's response"  # in the group's column left_out
REPEATED = "repeated in another run"  # the same
_OF_ROW = [item.name for item in fields(ReviewedRow)]


def conditions_of(detections: pd.DataFrame) -> list[str]:
    """Name the columns by which the table's sites were split."""
    # The group's table states the current of every site, whether or not it splits them.
    always = [] if "left_out" in detections else ["stim_current"]
    return conditions_in(detections, {*RUN, "left_out", *_OF_ROW}, always)


def require_detections(table: pd.DataFrame, columns: Sequence[str] = ()) -> None:
    """Require a table of detections with rows, and some further columns."""
    if not isinstance(table, pd.DataFrame) or not {"site", "channel", "significant"} <= {*table}:
        raise TypeError("Expected the table of detect_responses, or Derivatives.detections.")
    if table.empty:
        raise ValueError("The table has no rows. A batch run fills it with --detect.")
    if missing := [name for name in columns if name not in table]:
        raise ValueError(
            f"The table has no column {missing[0]!r}.{suggestion(missing[0], map(str, table))} It "
            f"has {listing(table, 50)}."
        )


def flags_in(table: pd.DataFrame, column: str) -> pd.Series:
    """Give a column of yes and no, which a table of an earlier version or a user's may lack."""
    try:
        return table.reindex(columns=[column])[column].astype("boolean")
    except (TypeError, ValueError):
        raise ValueError(
            f"The column {column} must hold True, False or nothing. Read a batch run's table with "
            "read_derivatives."
        ) from None


def answers(table: pd.DataFrame) -> pd.Series:
    """Tell which rows respond: as reviewed if the table says so, and else as tested."""
    return flags_in(table, "responds").fillna(flags_in(table, "significant"))


def is_reviewed(table: pd.DataFrame) -> pd.Series:
    """Mark the rows on which a reviewer has decided."""
    stated = table.reindex(columns=["decision"])["decision"]
    return stated.isin([decisions.ACCEPT, decisions.REJECT]).astype(bool)


def locality(table: pd.DataFrame) -> pd.Series:
    """Tell which rows have a local response. Of one that the test missed, nobody has asked."""
    responds, found = answers(table).fillna(False), flags_in(table, "significant").fillna(False)
    local = flags_in(table, "local")
    return (local & responds).mask(local.isna() | (responds & ~found))


def counts(table: pd.DataFrame) -> pd.Series:
    """Mark the rows that have an answer. One that clipped counts only if it was reviewed."""
    is_measurable = is_reviewed(table) | ~flags_in(table, "clipped").fillna(False)
    why = table.reindex(columns=["left_out"])["left_out"]
    is_kept = why.isna() | why.isin(["", "n/a", REPEATED])  # `repeats` decides on the last
    return (answers(table).notna() & is_measurable & is_kept).astype(bool)


def _contacts_in(name: str, joint: str) -> list[str]:
    return name.split(",") if joint == "," else re.split(r"(?<=\d)-", name.partition("/")[0])


def _derivation(channel: str) -> frozenset[object]:
    """Give what H1-H2, H1-2 and H2-H1 share, or H1 and H1-Ref."""
    first, *rest = _contacts_in(re.sub(r"(?i)-ref$", "", channel), "-")
    rest = [first.rstrip("0123456789") + part if part.isdecimal() else part for part in rest]
    return frozenset(_spellings(part)[1] for part in (re.sub("^EEG ", "", first), *rest))


def _spellings(contact: str) -> list[object]:
    """Give what a contact's spellings share: in any letter case, in its own, and exactly."""
    plain = contact.replace("'", "p")
    return [loose_key(plain), (re.sub(r"[-_ ]*\d+$", "", plain), loose_key(plain)), contact]


def spelled_alike(table: pd.DataFrame) -> pd.DataFrame:
    """Name contacts as a participant's first run does, if a later has H01 or h1 for H1.

    Names that one run has side by side are different contacts, and stay so.
    """
    if "recording" not in table or table["recording"].nunique() < 2:
        return table
    joints = {"channel": "-", "site": "-", "stim_contacts": ","}
    names = table.reindex(columns=["participant", "recording", *joints]).astype("string")
    for rows in names.groupby("participant", dropna=False).indices.values():
        own, apart = names.iloc[rows].sort_values("recording"), set()
        for _, run in own.groupby("recording"):
            contacts = {
                contact
                for column in ("channel", "stim_contacts")
                for name in run[column].dropna().unique()
                for contact in _contacts_in(name, joints[column])
            }
            shared = Counter(key for contact in contacts for key in _spellings(contact))
            shared.update(map(_derivation, run["channel"].dropna().unique()))
            apart |= {key for key, count in shared.items() if count > 1}
        first = dict[object, str]()
        for column, joint in joints.items():
            usual = {}
            for name in own[column].dropna().unique():
                parts = [
                    first.setdefault(next(k for k in _spellings(part) if k not in apart), part)
                    for part in _contacts_in(name, joint)
                ]
                usual[name] = joint.join(parts) + "".join(name.partition("/")[1:]) * (joint == "-")
                if column == "channel" and (key := _derivation(usual[name])) not in apart:
                    usual[name] = first.setdefault(key, usual[name]) if "/" not in name else name
            if any(name != other for name, other in usual.items()):
                values = table[column].to_numpy(object, copy=True)
                values[rows] = [usual.get(name, name) for name in values[rows]]
                table = table.assign(**{column: values})
    return table


def _is_condition(table: pd.DataFrame, column: str) -> bool:
    """Tell a column that differs between a participant's sites or runs, and not within a site."""
    keys = table.reindex(columns=["participant", "recording", "site"])

    def varies(*within: str) -> bool:
        groups = table[column].groupby([keys[key] for key in within], dropna=False, observed=True)
        return bool(groups.nunique().max() > 1)

    return varies("participant") and not varies(*keys)


def repeats(table: pd.DataFrame, apart: Sequence[str] = ()) -> pd.Series:
    """Mark the rows of a pair that another run of the participant stands for.

    This is the one rule for a site that was stimulated again. Of the runs in which the pair counts,
    that with the most good trials is taken, or else the first by name. Rows that differ in their
    condition, or in a column of ``apart``, are different pairs.
    """
    marked = table.reindex(columns=["left_out"])["left_out"].isin([REPEATED])
    apart = [name for name in apart if name in table and _is_condition(table, name)]
    # The group level has chosen already, and a filter on the rows must not bring the others back.
    of_pairs = {"participant", *conditions_of(table), *_OF_ROW}
    if marked.any() and {*apart} <= of_pairs:
        return marked
    if "recording" not in table or "recording" in apart or table["recording"].nunique() < 2:
        return pd.Series(False, table.index)
    keys = dict.fromkeys(["participant", "site", "channel", *conditions_of(table), *apart])
    own = spelled_alike(table.reset_index(drop=True))
    own = own.reindex(columns=list({*keys, "recording", "n_trials"}))
    own[RESPONDS] = counts(table).to_numpy()
    own = own.sort_values([RESPONDS, "n_trials", "recording"], ascending=[False, False, True])
    best = own.groupby(list(keys), dropna=False, observed=True)["recording"].transform("first")
    return (own["recording"] != best).fillna(False).astype(bool).sort_index().set_axis(table.index)


def counted_pairs(detections: pd.DataFrame, local: bool, apart: Sequence[str] = ()) -> pd.DataFrame:
    """Keep the rows that count, each pair once, and add whether they respond.

    With ``local``, only local responses count, and so only rows that could have had one.
    """
    check_option("local", local, (False, True))
    table = spelled_alike(detections.reset_index(drop=True))
    responds, tested = answers(table), counts(table) & ~repeats(table, apart)
    if local:
        if (stands_out := locality(table)).isna().all():
            raise ValueError("No row says whether it is local. Detect again, or pass local=False.")
        tested, responds = tested & stands_out.notna(), responds & stands_out
    return table.assign(**{RESPONDS: responds.fillna(False).astype(bool)})[tested.astype(bool)]


def tested_pairs(detections: pd.DataFrame, local: bool, apart: Sequence[str] = ()) -> pd.DataFrame:
    """Give the `counted_pairs` with the contacts at both ends."""
    table = spelled_alike(detections.reset_index(drop=True))
    pairs = counted_pairs(table, local, apart)
    runs = table.reindex(columns=["participant", "recording"])
    parts = [
        _with_contacts(own)
        for _, own in table.groupby([runs[key] for key in runs], dropna=False, observed=True)
    ]
    return pairs.join(pd.concat(parts)[[SOURCES, TARGETS]])


def _with_contacts(table: pd.DataFrame) -> pd.DataFrame:
    layout = Layout(list(map(str, table["channel"].unique())))
    stated = table.reindex(columns=["stim_contacts"])["stim_contacts"].astype(object).fillna("")

    def stimulated(site: str, contacts: str) -> tuple[str, ...]:
        name = site.partition("/")[0]
        found = split_names(contacts) or read_site_label(name, layout)
        if not (found := found or layout.spell(name, trusted=True)):
            raise ValueError(
                f"The site {site!r} does not name its contacts. Add a column stim_contacts, with "
                'cells such as "A1,A2".'
            )
        known = [layout.find(contact) or contact for contact in found]
        if contacts:  # h1 is not H1, though a filter may have left no channel of its lead
            known = [a if _spellings(a)[1] == _spellings(b)[1] else b for a, b in zip(known, found)]
        return tuple(sorted(known))

    keys = list(zip(map(str, table["site"]), stated))
    sources = {key: stimulated(*key) for key in dict.fromkeys(keys)}
    targets = [layout.members[str(channel)] for channel in table["channel"]]
    return table.assign(**{SOURCES: [sources[key] for key in keys], TARGETS: targets})


def clear_peaks(pairs: pd.DataFrame, column: str) -> pd.Series:
    """Give the size of a peak's column where a pair responds, and the artefact does not hide it.

    Where only a reviewer has found a response, the row's N1 and N2 may be peaks of the noise.
    """
    clear = pairs[RESPONDS] & ~flags_in(pairs, "obscured").fillna(False).astype(bool)
    clear &= flags_in(pairs, "significant").fillna(False).astype(bool)
    return pairs.reindex(columns=[column])[column].astype(float).abs().where(clear)
