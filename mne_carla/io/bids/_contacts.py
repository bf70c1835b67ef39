"""Read what the sidecars say about each channel."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mne_carla._checks import suggests_options
from mne_carla._docs import fill_doc
from mne_carla._logging import listing
from mne_carla._notices import tell
from mne_carla.core.contacts import REGIONS_APART, Layout, impossible_spacing, place_contacts
from mne_carla.core.names import Names, number_repeats, parse_name
from mne_carla.core.sites import INTRACRANIAL
from mne_carla.io.bids._electrodes import Electrode, Electrodes, electrodes_of
from mne_carla.io.bids._run import Run, RunPath

_TYPES = {name: name for name in (*INTRACRANIAL, "eeg", "ecg", "eog", "emg", "resp")}
_TYPES |= {"trig": "stim", "ekg": "ecg", "heog": "eog", "veog": "eog"}
_TYPES |= dict.fromkeys(("misc", "other", "ref", "adc", "dac", "audio", "pd", "sysclock"), "misc")
_TYPES |= dict.fromkeys(("eyegaze", "pupil", "ppg", "gsr", "temp"), "misc")
# Some datasets give the kind of electrode as its group.
_KINDS = re.compile(r"(grid|strip|depth|shaft|seeg|ecog|dbs|other|unknown)s?", re.IGNORECASE)
_COLUMNS = {
    "name": str,
    "type": str,
    "bad": bool,
    "lead": object,
    "number": "Int64",
    "part": "Int64",
    "row": "Int64",
    "column": "Int64",
    "n_rows": "Int64",
    "n_columns": "Int64",
    "bipolar": bool,
    "headbox": object,
    "tissue": object,
    "label": object,
    "seizure_zone": "boolean",
    "x": float,
    "y": float,
    "z": float,
}


@fill_doc
@suggests_options
def read_contacts(path: RunPath | Run, *, space: str | None = None) -> pd.DataFrame:
    """Read the table of a run's channels and contacts. No signal file is needed.

    Parameters
    ----------
    path : BIDSPath | path-like
        The run, or any of its files, such as ``channels.tsv`` or ``electrodes.tsv``.
    space : str | None
        The ``space-`` label of the ``electrodes.tsv`` to use, if there are several. None prefers
        the one without a label, unless that has nothing but names.

    Returns
    -------
    DataFrame
        A row per channel, in the order of ``channels.tsv``; what is unknown is missing.

        ``name``, ``type``, ``bad``
            The channel's name, its MNE type such as ``"seeg"``, and whether it is marked bad.
        ``lead``, ``number``
            From the name; for a bipolar channel, those of its first contact. The column ``group``
            gives the lead where it divides the contacts otherwise than their names do.
        ``part``, ``row``, ``column``, ``n_rows``, ``n_columns``
            The place on the lead from 0, and the lead's shape. A shaft is one row; ``part``
            counts the grids that share a name. The shape is that of the column ``dimension`` or of
            ``iEEGElectrodeGroups``, unless the positions show another.
        ``bipolar``
            Whether the channel is the difference of two contacts.
        ``headbox``, ``label``, ``seizure_zone``
            The amplifier box, the atlas label, and whether it is in the seizure onset zone. A
            bipolar channel in two regions has both labels, joined by ``|``.
        ``tissue``
            ``"gray"``, ``"white"``, ``"subcortical"`` or ``"other"``.
        ``x``, ``y``, ``z``
            In metres; the midpoint for a bipolar channel. ``attrs["space"]`` names their system.

    See Also
    --------
    read_electrodes : Makes this table from a lab's own file.
    Bipolar : Takes this table for the shapes of grids.
    detect_responses : Takes it for distances and labels.

    Examples
    --------
    >>> from mne_carla import read_contacts
    %(example_bids)s
    >>> read_contacts(path).loc[11, ["name", "lead", "type"]].tolist()
    ['B2', 'B', 'seeg']
    """
    run = Run.of(path, space)
    return describe_channels(run, read_channels(run))


def contacts_for(run: Run, space: str | None, ch_names: list[str]) -> pd.DataFrame | None:
    """Read a run's contacts, if its sidecars describe these channels."""
    try:
        contacts = read_contacts(run, space=space)
    except FileNotFoundError:
        return None
    return contacts if any(map(Names(contacts["name"]).find, ch_names)) else None


def with_unrecorded(
    contacts: pd.DataFrame | None, run: Run, space: str | None
) -> pd.DataFrame | None:
    """Add the contacts of ``electrodes.tsv`` that are no channel, since they may be stimulated."""
    if contacts is None:
        return None
    known = electrodes_of(Run.of(run, space)).contacts
    channels = Names(contacts["name"], known)
    rows = [
        {"name": name, **_merge([own])}
        for name, own in known.items()
        if own.is_described and not channels.find(name)
    ]
    table = pd.DataFrame([*contacts.to_dict("records"), *rows], columns=contacts.columns)
    table.attrs = contacts.attrs
    return table if rows else contacts


def read_channels(run: Run) -> pd.DataFrame | None:
    """Read ``channels.tsv``, if there is one: name, MNE type, bad, units, headbox and group."""
    table = run.table("channels")
    if table is None:
        return None
    names = list(table.names(table.require("name")))
    if "" in names:
        line = table.cells.index[names.index("")]
        raise ValueError(f"{table.source}, line {line}: the channel has no name. Name it.")
    status = table.text("status").str.lower()
    if strange := sorted(set(status) - {"good", "bad", ""}):
        raise ValueError(
            f"{table.source}: status must be good, bad or n/a, not {listing(strange)}."
        )
    kinds = table.cells[table.require("type")]
    if strange := sorted({kind for kind in kinds if kind.lower() not in _TYPES}):
        tell("channel_type_unknown", file=table.source, types=strange)
    return pd.DataFrame(
        {
            "name": number_repeats(names),
            "type": [_TYPES.get(kind.lower(), "misc") for kind in kinds],
            "bad": (status == "bad").to_numpy(),
            "units": table.text("units", "unit").to_numpy(),
            "headbox": [box or None for box in table.text("headbox")],
            "group": table.text("group").to_numpy(),
        }
    )


def describe_channels(run: Run, channels: pd.DataFrame | None) -> pd.DataFrame:
    """Join the channels with ``electrodes.tsv`` and the grid shapes."""
    electrodes = electrodes_of(run)
    if channels is None:
        if not electrodes.contacts:
            raise FileNotFoundError(
                f"{run.folder / run.stem} has no channels.tsv or electrodes.tsv."
            )
        channels = pd.DataFrame({"name": list(electrodes.contacts), "type": "seeg", "bad": False})
    layout = Layout(list(channels["name"][channels["type"].isin(INTRACRANIAL)]))
    check_names(run, layout, list(electrodes.contacts))
    groups = str(run.sidecar("ieeg").get("ieegelectrodegroups", ""))
    table = contact_table(channels, electrodes, groups)
    if electrodes.contacts and layout.ch_names:
        _check_spacing(Layout(layout.ch_names, table), electrodes)
    return table


def contact_table(channels: pd.DataFrame, electrodes: Electrodes, groups: str = "") -> pd.DataFrame:
    """Make the table of `read_contacts`. ``groups`` is the text of ``iEEGElectrodeGroups``."""
    rows, known = channels.to_dict("records"), electrodes.contacts
    intracranial = [row for row in rows if row["type"] in INTRACRANIAL]
    layout = Layout([row["name"] for row in intracranial])
    spelling = Names(known, [name for pair in layout.members.values() for name in pair])
    for row in intracranial:
        name = row["name"]
        # A bipolar channel's own row may hold nothing but its name.
        members = (name,) if name in known and known[name].is_described else layout.members[name]
        contacts = [known.get(spelling.find(member) or "", Electrode()) for member in members]
        row.update(_merge(contacts), dimension=contacts[0].dimension)
        row.update(lead=layout.lead(name), bipolar=len(layout.members[name]) == 2)
        row.update(group=contacts[0].group or row.get("group"))
        if place := layout.place(name):
            row.update(number=place.column + 1)
    numbered = [row for row in intracranial if "number" in row]
    _lead_by_group(numbered)
    _place(numbered, groups)
    table = pd.DataFrame([{"bipolar": False, **row} for row in rows], columns=list(_COLUMNS))
    table = table.astype(_COLUMNS)
    table.attrs = {
        "space": electrodes.system,
        "frame": electrodes.frame,
        "outline": electrodes.outline,
    }
    return table


def _check_spacing(layout: Layout, electrodes: Electrodes) -> None:
    if spacing := impossible_spacing(layout):
        sidecar = electrodes.coordsystem or "a coordsystem.json beside it"
        tell("positions_unit", file=electrodes.path, other_file=sidecar, spacing=spacing)


def _merge(contacts: list[Electrode]) -> dict[str, Any]:
    """Describe a channel by its one or two contacts."""
    merged: dict[str, Any] = {}
    for key in ("tissue", "label", "seizure_zone"):
        values = [getattr(contact, key) for contact in contacts]
        merged[key] = values[0] if len(set(values)) == 1 else None
    if labels := sorted({contact.label for contact in contacts if contact.label}):
        merged["label"] = REGIONS_APART.join(labels)
    if any(contact.seizure_zone for contact in contacts):
        merged["seizure_zone"] = True
    return merged | dict(zip("xyz", np.mean([contact.position for contact in contacts], axis=0)))


def check_names(run: Run, layout: Layout, electrodes: Sequence[str]) -> None:
    """Warn if the electrodes are not those of the channels, or are counted from another start."""
    recorded = [name for pair in layout.members.values() for name in pair]
    if not electrodes or not recorded:
        return
    if not any(map(Names(electrodes).find, [*layout.ch_names, *recorded])):
        tell("positions_unmatched", run=run.stem)
    spelling = Names(electrodes, recorded)
    pairs = {(parse_name(n)[0], parse_name(spelling.find(n) or n)[0]) for n in recorded}
    # A final p may be a prime, which puts the lead in the other hemisphere.
    if alike := [(a, b) for a, b in pairs if a[:-1] == b[:-1] and {a[-1:], b[-1:]} == {*"pP"}]:
        tell("positions_prime_unclear", run=run.stem, leads=sorted(map(" and ".join, alike)))
    ours, theirs = _numbers_by_lead(recorded), _numbers_by_lead(electrodes)
    shifted = [
        lead
        for lead in ours
        if lead in theirs
        and (
            (min(ours[lead]) == 0 and min(theirs[lead]) == 1)
            or (min(theirs[lead]) == 0 < min(ours[lead]) and max(ours[lead]) > max(theirs[lead]))
        )
    ]
    if shifted:
        numbers = {"first": min(ours[shifted[0]]), "listed": min(theirs[shifted[0]])}
        leads = [lead.upper() or "its lead" for lead in shifted]
        tell("positions_shifted", run=run.stem, leads=leads, **numbers)


def _numbers_by_lead(names: Sequence[str]) -> dict[str, list[int]]:
    leads: dict[str, list[int]] = {}
    for lead, number in map(parse_name, names):
        if number is not None:
            leads.setdefault(lead.casefold(), []).append(number)
    return leads


def _lead_by_group(rows: list[dict[str, Any]]) -> None:
    """Take the leads from ``group``, unless that is something wider, such as a headbox or side."""
    named = [row for row in rows if isinstance(row["group"], str) and row["group"]]
    grouped = [row for row in named if not _KINDS.fullmatch(row["group"])]
    if len({(row["group"], row["number"]) for row in grouped}) < len(grouped):
        return
    links = {(row["lead"], row["group"]) for row in grouped}
    for row in grouped:
        alike = [link for link in links if row["lead"] == link[0] or row["group"] == link[1]]
        if len(alike) > 1 or not row["lead"]:
            row["lead"] = row["group"]


def _place(rows: list[dict[str, Any]], groups: str) -> None:
    """Give each contact its row and column. ``groups`` is text such as ``ECoG;PT[6x8];F[2x8]``."""
    stated = {m[1].strip().casefold(): m[2] for m in re.finditer(r"([^;:,\[\]]+)\[(.*?)\]", groups)}
    for lead in dict.fromkeys(row["lead"] for row in rows):
        contacts = [row for row in rows if row["lead"] == lead]
        points = {row["number"]: np.array([row[axis] for axis in "xyz"]) for row in contacts}
        shapes = []
        ordered = sorted(contacts, key=lambda row: row["number"])
        for text, run in itertools.groupby(ordered, key=lambda row: row["dimension"]):
            text, numbers = text or stated.get(lead.casefold(), ""), [row["number"] for row in run]
            own = [(int(a), int(b)) for a, b in re.findall(r"(\d+)\s*[xX×*]\s*(\d+)", text)]
            size, length = sum(a * b for a, b in own), numbers[-1] - numbers[0] + 1
            # Twice as many contacts are two such electrodes, unless positions are there to tell.
            unplaced = all(np.isnan(points[number]).any() for number in numbers)
            shapes += own * (length // size if size and unplaced and not length % size else 1)
        seats = place_contacts(points, shapes)
        for row in contacts:
            row.update(vars(seats[row["number"]]))
