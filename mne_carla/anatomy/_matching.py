"""Say which channels have no position, and which positions no channel."""

from collections.abc import Sequence

import pandas as pd

from mne_carla._notices import Notice, for_channels
from mne_carla.core.contacts import Layout
from mne_carla.core.names import Names


def located_names(contacts: pd.DataFrame | None) -> list[str]:
    """Name the rows of a table of contacts that have a position."""
    if contacts is None or "x" not in contacts:
        return []
    table = contacts if "name" in contacts else contacts.reset_index()
    return list(map(str, table["name"][table["x"].notna()]))


def unmatched_contacts(layout: Layout, located: Sequence[str], source: str) -> list[Notice]:
    """Give a notice for each of either kind, unless there is no position at all."""
    spelling = Names(located, [name for pair in layout.members.values() for name in pair])
    used, lacking = set(), []
    for channel, members in layout.members.items():
        for name in (channel,) if spelling.find(channel) else members:
            if found := spelling.find(name):
                used.add(found)
            else:
                lacking.append(name)
    return [
        *for_channels("positions_missing", dict.fromkeys(lacking) if located else [], file=source),
        *for_channels("positions_unused", (n for n in located if n not in used), file=source),
    ]
