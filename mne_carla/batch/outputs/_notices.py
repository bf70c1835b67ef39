"""The table of a run's notices, in which a user can mark them as checked."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import pandas as pd

from mne_carla._files import plain
from mne_carla._notices import CHECKED, OTHER, Notice, catalogue, grouped, word
from mne_carla.core.columns import Column, Columns
from mne_carla.core.tables import make_table
from mne_carla.io._text import read_table

COLUMNS: Columns = {
    "code": Column("string", "The kind of notice."),
    "level": Column("string", "stop, check, or checked, which you may write in place of check."),
    "site": Column("string", "The stimulation site that it concerns, if any."),
    "channel": Column("string", "The channel that it concerns, if any."),
    "onset": Column("float64", "From when in the recording.", "s"),
    "duration": Column("float64", "For how long.", "s"),
    "message": Column("string", "What was found, and what to do."),
    "id": Column("string", "Its name, which it keeps as long as it says the same."),
    "values": Column("string", "The values in its message, as JSON."),
}


def notice_table(notices: Sequence[Notice]) -> pd.DataFrame:
    """Make a row for each, the gravest first."""
    rows = []
    for notice in (notice for group in grouped(notices) for notice in group):
        values = plain(notice.values) | ({"title": notice.title} if notice.title else {})
        told = {"level": notice.level, "message": word([notice]), "id": notice.id}
        rows.append(vars(notice) | told | {"values": json.dumps(values, ensure_ascii=False)})
    return make_table(rows, COLUMNS).round({"onset": 6, "duration": 6})


def notices_of(table: pd.DataFrame) -> list[Notice]:
    """Turn rows into notices again. One that this version has no words for keeps its message."""
    notices = []
    for row in plain(table.to_dict("records")):
        code, values = row["code"], json.loads(row["values"])
        if code not in catalogue():
            code, values = OTHER, {"detail": row["message"]}
        places = {key: row[key] for key in ("site", "channel", "onset", "duration")}
        places |= {"title": values.pop("title", None), "checked": row["level"] == CHECKED}
        notices.append(Notice(code, values, **places))
    return notices


def typed_checks(path: Path, earlier: frozenset[str]) -> frozenset[str]:
    """Give the ids of the checked notices: by the table, or as before for those not in it."""
    with suppress(OSError, ValueError):  # a copy of it is kept, and that is said
        table = read_table(path, "code")
        levels = dict(zip(table.text("id"), table.text("level").str.lower()))
        return frozenset({key for key in levels if levels[key] == CHECKED} | (earlier - {*levels}))
    return earlier
