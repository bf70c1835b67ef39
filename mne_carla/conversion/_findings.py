"""Which of a conversion's notices still hold after corrections, and the figure of the pulses."""

import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla._files import digest
from mne_carla._keys import code_key
from mne_carla._logging import collect_warnings
from mne_carla._notices import Notice, catalogue, collect_notices
from mne_carla.anatomy._matching import unmatched_contacts
from mne_carla.conversion._job import check_path
from mne_carla.core.contacts import Layout
from mne_carla.core.sites import INTRACRANIAL
from mne_carla.io._events import event_kinds
from mne_carla.io._options import Options
from mne_carla.io._pulses import sidecar_pulses
from mne_carla.io._screening import PAIRED
from mne_carla.io._text import read_json
from mne_carla.io.bids._contacts import read_channels
from mne_carla.io.bids._electrodes import electrodes_of
from mne_carla.io.bids._run import Run
from mne_carla.io.electrodes._read import warn_of_positions

# These are found again in the run's tables whenever it is read, and so are not stored.
FOUND_AGAIN = (
    *("site_inferred", "site_from_earlier_note", "positions_mirrored", "positions_stray"),
    *("positions_spacing", "positions_missing", "positions_unused", "positions_shifted"),
    "positions_unmatched",
)
_CONTACT_CODES = ("export_partly_bipolar", "range_empty", "channels_short", "segments_missing")
_MARGIN_S = 0.1  # by which a corrected onset may lie outside the block that was found
_ROUNDING_S = 0.5  # by which a notice's words may miss its time


def conversion_of(run: Run) -> dict[str, Any] | None:
    """Give what a run's conversion stored, or None if this package did not write the run."""
    if (sidecar := run.sidecar("ieeg")).get("convertedby") == "mne-carla":
        return sidecar.get("conversion", {})
    with suppress(OSError, ValueError, KeyError):  # the sidecar was deleted or rewritten
        return read_json(check_path(run, "conversion.json"))["conversion"]
    return None


def open_notices(run: Run, options: Options, *, trains: bool = False) -> list[Notice]:
    """Give what the conversion found out, but for what was corrected or checked since."""
    if (made := conversion_of(run)) is None:
        return []
    notices = (
        _from_stored(made["notices"]) if "notices" in made else [Notice("conversion_unchecked")]
    )
    notices += _lost_row_notices(run, made.get("lastonset", 0.0), notices)
    with collect_warnings():  # whoever reads the run gives those
        pulses, channels = sidecar_pulses(run, options, trains=trains), read_channels(run)
        if channels is None:
            channels = pd.DataFrame({"name": [], "type": [], "bad": []})
        channels = channels[channels["type"].isin(INTRACRANIAL)]
        of_positions = _position_notices(run, Layout(list(channels["name"])))
    good = set(channels["name"][~channels["bad"].astype(bool)])
    notices = [n for n in notices if n.code not in _CONTACT_CODES or n.channel in good]
    return [own for notice in notices for own in _unsettled(notice, pulses, run)] + of_positions


def _from_stored(stored: Sequence[dict]) -> list[Notice]:
    """Read notices. A later version may have stored some that this one has no words for."""
    notices = (Notice(**fields) for fields in stored)
    return [n if n.code in catalogue() else Notice.of("other", detail=n.code) for n in notices]


def _lost_row_notices(run: Run, last: float, notices: Sequence[Notice]) -> list[Notice]:
    """Tell of a table that ends early, unless its last rows had a notice and so a reason to go."""
    table = run.table("events")
    end = np.nanmax([0.0, *([] if table is None else table.numbers("onset"))])
    had_notice = any(n.onset is not None and n.onset <= last <= n.end + _MARGIN_S for n in notices)
    if end >= last - _MARGIN_S or had_notice:
        return []
    return [Notice.of("events_end_early", end=float(end), last=last)]


def _position_notices(run: Run, layout: Layout) -> list[Notice]:
    """Check the session's positions, as they are now."""
    electrodes = electrodes_of(run)
    placed = {k: v for k, v in electrodes.contacts.items() if v.is_located}
    if not placed or electrodes.path is None:
        return []
    made = read_json(electrodes.coordsystem).get("conversion", {}) if electrodes.coordsystem else {}
    with collect_notices() as found:
        warn_of_positions(placed, electrodes.path)
    found = [notice for notice in found if notice.code != "positions_spacing"]  # the reader's too
    unmatched = unmatched_contacts(layout, list(placed), str(electrodes.path))
    return [*_from_stored(made.get("notices", [])), *found, *unmatched]


def _unsettled(notice: Notice, pulses: pd.DataFrame, run: Run) -> Iterator[Notice]:
    """Yield a notice about some time, unless the table of events has dealt with it."""
    if notice.onset is None or notice.code == "clock_reset":
        yield notice
        return
    rows = pulses[pulses["onset"].between(notice.onset - _MARGIN_S, notice.end + _MARGIN_S)]
    unchecked = rows[rows.reindex(columns=["site_source"])["site_source"] != "checked"]
    used = unchecked[unchecked["good"]]
    match notice.code:
        case "note_misfit":  # it holds for any other site than the one that was seen
            for site in used["stim_site"][used["stim_site"] != notice.values["seen"]].unique():
                yield replace(notice, site=site)
            return
        case "note_of_seizure":
            holds = not _has_seizure(run, notice.onset)
        case "note_without_pulses":
            holds = notice.site not in set(rows["stim_site"])
        case "series_not_taken":
            holds = rows.empty
        case "note_unread":
            holds = rows.empty or not unchecked.empty
        case "note_current_unclear":
            holds = used["stim_current"].isna().any()
        case "site_unknown" | "pulses_paired":
            holds = unchecked["reason"].isin(["no site", PAIRED]).any()
        case "artefacts_uneven":
            holds = not used.empty and rows["stim_current"].nunique() < 2
        case _:
            holds = notice.site in set(used["stim_site"]) if notice.site else not used.empty
    if holds:
        yield notice


def _has_seizure(run: Run, time: float) -> bool:
    if (table := run.table("events")) is None:
        return False
    rows = table.select((event_kinds(table) == "seizure").to_numpy())
    starts = rows.numbers("onset")
    stops = starts + np.nan_to_num(rows.numbers("duration"))
    return bool(((starts - _ROUNDING_S <= time) & (time <= stops + _ROUNDING_S)).any())


def pulses_figure(
    run: Run,
    raw: mne.io.BaseRaw,
    pulses: pd.DataFrame,
    notices: Sequence[Notice],
    signal: str | None,
) -> bytes:
    """Give the figure of a run's pulses as PNG. ``signal`` is the key of its signal files.

    The one that the conversion stored is used if it shows the same.
    """
    from PIL import Image

    from mne_carla.conversion._figure import draw_pulses

    timed = [notice for notice in notices if notice.onset is not None and not notice.checked]
    columns = ["time", "duration", "stim_site", "stim_current", "reason", "site_source"]
    shown = [pulses.reindex(columns=columns).to_csv(), sorted(notice.id for notice in timed)]
    key = digest([shown, raw.info["bads"], raw.get_channel_types(), signal, code_key()])
    with suppress(OSError, ValueError, SyntaxError):
        content = check_path(run, "pulses.png").read_bytes()
        with Image.open(io.BytesIO(content)) as image:
            if image.info.get("Key") == key:
                image.verify()
                return content
    picture = io.BytesIO()
    figure = draw_pulses(raw, pulses, run.stem, timed)
    # One that fits a page can be printed. A longer one is only scrolled, and must stay small.
    dpi = 180 if figure.get_figheight() < 1.5 * figure.get_figwidth() else 100
    figure.savefig(picture, format="png", dpi=dpi, metadata={"Key": key})
    return picture.getvalue()
