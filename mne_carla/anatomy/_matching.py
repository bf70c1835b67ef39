"""Say which channels have no position, and which positions no channel."""

from collections.abc import Sequence

import pandas as pd

from mne_carla._logging import listing
from mne_carla.core.contacts import Layout
from mne_carla.core.names import Names


def located_names(contacts: pd.DataFrame | None) -> list[str]:
    """Name the rows of a table of contacts that have a position."""
    if contacts is None or "x" not in contacts:
        return []
    table = contacts if "name" in contacts else contacts.reset_index()
    return list(map(str, table["name"][table["x"].notna()]))


def describe_unmatched(layout: Layout, located: Sequence[str], source: str) -> list[str]:
    """Give a sentence on each of the two, unless there is none, or no position at all."""
    spelling, used, lacking = Names(located), set[str | None](), []
    for channel, members in layout.members.items():
        for name in (channel,) if spelling.find(channel) else members:
            used.add(found := spelling.find(name))
            lacking += [] if found else [name]
    unmatched = {
        f"These contacts have no position in {source}": dict.fromkeys(lacking) if located else [],
        f"These positions in {source} have no channel": [n for n in located if n not in used],
    }
    return [f"{text}: {listing(names, 40)}." for text, names in unmatched.items() if names]
