"""Say what the search for pulses found, and warn of what a person should check."""

from collections import Counter

import numpy as np
import pandas as pd
from mne.utils import logger

from mne_carla._logging import listing, warn
from mne_carla._parameters import spelled
from mne_carla._typing import Array
from mne_carla.algorithms.pulses.patterns import changes_size
from mne_carla.algorithms.pulses.series import Findings
from mne_carla.core.contacts import Layout
from mne_carla.core.names import site_name
from mne_carla.core.notes import warn_unread
from mne_carla.io._screening import BLOCK, PAIRED
from mne_carla.io.clinical._blocks import Block
from mne_carla.io.clinical._inference import other_lead
from mne_carla.io.clinical._weighing import Assignment

_ALL = 1000  # the most items in a list of which each must be looked up


def clashes(block: Block, site: tuple[str, ...], layout: Layout) -> bool:
    """Tell whether the artefacts show another pair than the block's note names."""
    return len(block.noted) == len(site) == 2 and set(site) != set(layout.channels_of(block.noted))


def report(
    table: pd.DataFrame,
    assigned: Assignment,
    sites: list[tuple[str, ...]],
    seen: Findings,
    layout: Layout,
    sfreq: float,
) -> None:
    """Report on a table of pulses. ``sites`` are those that the artefacts of each block show."""
    trains, pairs = (table["reason"] == BLOCK).sum(), table[table["reason"] == PAIRED]
    logger.info(
        f"Pulses: {len(table) - trains - len(pairs)}; trains: {trains}; "
        + (f"pairs: {len(pairs)}; " if len(pairs) else "")
        + f"sites: {table['stim_site'][table['stim_contacts'] != ''].nunique()}"
        + "".join(f"; from {name}: {n}" for name, n in Counter(table["onset_source"]).items())
    )
    if len(pairs):
        lags = listing(f"{lag:.0f}" for lag in np.unique(np.rint(1e3 / pairs["stim_freq"])))
        warn(
            f"There are paired pulses, {lags} ms apart, from {pairs['onset'].min():.0f} to "
            f"{pairs['onset'].max():.0f} s. Each of these {len(pairs)} pairs is one row and is "
            "left out, since the responses to its two pulses overlap. To analyse a pair as one "
            "stimulus, set its duration to 0."
        )
    _warn_of_series(table, seen, sfreq)
    _warn_of_sites(assigned.blocks, sites, sfreq)
    _warn_of_notes(assigned, sites, layout, sfreq)


def warn_of_artefacts(
    blocks: list[Block],
    sites: list[tuple[str, ...]],
    names: list[str],
    layout: Layout,
    sfreq: float,
) -> None:
    """Warn of the blocks whose artefacts lie far from their noted site, or change in size."""
    far = [
        f"{site_name(block.noted)} {_when(block, sfreq)} is largest on the lead {lead}"
        for block, site in zip(blocks, sites)
        if block.noted and not site
        if (lead := other_lead(block.events, block.noted, names, layout))
    ]
    if far:
        warn(f"The artefacts do not fit these notes, which are used all the same: {listing(far)}.")
    if uneven := [_when(block, sfreq) for block in blocks if changes_size(block.events)]:
        warn(
            f"The artefacts change in size within the blocks {listing(uneven, _ALL)}. If the "
            "current changed there, or was noted early or late, correct the table of events."
        )


def _when(block: Block, sfreq: float) -> str:
    return f"at {block.stimuli[0].sample / sfreq:.0f} s"


def _warn_of_series(table: pd.DataFrame, seen: Findings, sfreq: float) -> None:
    """Warn of the series that have only their rhythm for them, unless a trigger marks them."""
    triggered = table["onset"][table["onset_source"] != "artefact"].to_numpy()

    def unmarked(series: list[Array]) -> list[str]:
        return [
            f"from {times[0]:.0f} to {times[-1]:.0f} s ({len(times)} events)"
            for times in (samples / sfreq for samples in series)
            if 2 * np.ptp(np.searchsorted(triggered, [times[0], times[-1]])) < len(times)
        ]

    if (recovered := unmarked(seen.recovered)) and (table["onset_source"] == "artefact").any():
        warn(
            f"These series show no clear artefact, and were taken as pulses for their rhythm: "
            f"{listing(recovered, _ALL)}. Check them. What was seen may be an early response, and "
            "then the onsets are late."
        )
    if missed := unmarked(seen.missed):
        warn(
            f"These regular series were not taken as pulses: {listing(missed, _ALL)}. They are too "
            "blunt or too faint to be told from a heartbeat or from spikes. Look at the signal "
            "there, and if it is stimulation, add its pulses to the table of events."
        )


def _warn_of_sites(blocks: list[Block], sites: list[tuple[str, ...]], sfreq: float) -> None:
    unnamed = [(block, site) for block, site in zip(blocks, sites) if not block.noted]
    if inferred := [f"{site_name(site)} {_when(block, sfreq)}" for block, site in unnamed if site]:
        warn(
            f"No note names these sites, so they were inferred from the artefacts: "
            f"{listing(inferred)}. Check them."
        )
    if unknown := [block for block, site in unnamed if not site]:
        warn(
            f"The site of {sum(len(block.stimuli) for block in unknown)} pulses is unknown, in the "
            f"blocks {listing(_when(block, sfreq) for block in unknown)}: no note names it, and "
            "the artefacts do not show it. They are left out unless you fill in their site."
        )
    if carried := [f"{site_name(b.noted)} {_when(b, sfreq)}" for b in blocks if b.carried]:
        warn(
            "These blocks have no note of their own that names a site. Their artefacts look like "
            f"those of the block before, so they got its site: {listing(carried)}. Check them."
        )
    if bare := [_when(b, sfreq) for b in blocks if 0 < len(b.events) < len(b.stimuli)]:
        warn(
            f"In the blocks {listing(bare)}, some pulses have an artefact and others have none. "
            "Check that those were delivered."
        )


def _warn_of_notes(
    assigned: Assignment, sites: list[tuple[str, ...]], layout: Layout, sfreq: float
) -> None:
    blocks, marks = assigned.blocks, assigned.marks
    followed = {block.mark.onset for block in blocks if block.mark and block.noted}
    warn_unread((m.text for m in marks if not m.extras and m.onset not in followed), layout)
    if overruled := [f"{str(mark.text)!r} at {mark.onset:.0f} s" for mark in assigned.overruled]:
        warn(
            f"The artefacts go on unchanged past the notes {listing(overruled, _ALL)}, so these "
            "were overruled: the pulses around them keep their site and current. If a note is "
            "right, correct the table of events."
        )
    if doubtful := [f"{str(b.mark.text)!r} {_when(b, sfreq)}" for b in assigned.doubtful if b.mark]:
        warn(
            f"The site was changed for the notes {listing(doubtful, _ALL)}, although the artefacts "
            "hardly change there. If a note is only a remark, correct the table of events."
        )
    unfit = [
        f"{site_name(block.noted)} {_when(block, sfreq)} looks like {site_name(site)}"
        for block, site in zip(blocks, sites)
        if clashes(block, site, layout)
    ]
    if unfit:
        warn(
            f"The artefacts do not fit these notes, which are used all the same: {listing(unfit)}."
        )
    used = {site_name(block.noted) for block in blocks}
    idle = [m for m in marks if m.note.contacts and site_name(m.note.contacts) not in used]
    if idle:
        texts = dict.fromkeys(repr(str(mark.text)) for mark in idle)
        warn(
            f"No pulse was found for the notes {listing(texts, 4)}. If a channel marks the pulses, "
            f"name it as {spelled('trigger')}. If each note is one pulse, pass "
            f"{spelled('trigger', 'notes')}."
        )
