"""Cut data into pieces that each take one reference: trials, or stretches of a recording."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from mne_carla._checks import time_slice
from mne_carla._logging import quiet
from mne_carla._typing import Array, Window
from mne_carla.contacts import Layout
from mne_carla.reference._containers import Instance, Where, read_block
from mne_carla.sites import (
    Site,
    find_pulses,
    group_trials,
    marked_bad,
    read_site_label,
    signal_faults,
    split_sites,
)

_CHUNK = 2**19  # values of a Raw held at a time: small enough to stay in cache
_LAZY_CHUNK = 2**23  # from disk, where each read has a price


@dataclass(frozen=True, eq=False)
class Piece:
    """Data of one site. ``healthy`` marks the channels not bad, flat or non-finite in it."""

    site: Site | None
    healthy: Array
    chunks: list[Any]


def find_pieces(inst: Instance, layout: Layout, by: Any, window: Window | None) -> list[Piece]:
    """Cut loaded Epochs, Evoked or any Raw. Flatness of a trial is judged on ``window``."""
    not_bad = ~np.isin(inst.ch_names, inst.info["bads"])
    samples = slice(None)
    if window is not None and not isinstance(inst, mne.io.BaseRaw):
        inside = time_slice(inst.times, *window)
        samples = inside if inside.stop - inside.start > 1 else samples
    return [
        Piece(
            site,
            not_bad & ~marked_bad(inst.ch_names, bad, layout) & _sound(inst, chunks, samples),
            chunks,
        )
        for site, bad, chunks in _divide(inst, layout, by)
    ]


def iter_blocks(inst: Instance, layout: Layout) -> Iterator[tuple[Piece, Array]]:
    """Read all the data piece by piece, and lazy Epochs site by site."""
    if isinstance(inst, mne.BaseEpochs) and not inst.preload:
        for site in split_sites(inst, layout):
            with quiet():
                subset = inst[site.trials].load_data()
            if len(subset):
                yield from iter_blocks(subset, layout)
        return
    for piece in find_pieces(inst, layout, None, None):
        for where in piece.chunks:
            yield piece, read_block(inst, where)


def _divide(
    inst: Instance, layout: Layout, by: Any
) -> Iterator[tuple[Site | None, tuple[str, ...], list[Where]]]:
    if isinstance(inst, mne.BaseEpochs):
        for site in split_sites(inst, layout, by):
            for trial, bad in zip(site.trials, site.bad_channels):
                yield site, bad, [int(trial)]
    elif isinstance(inst, mne.Evoked):
        name = inst.comment or ""
        yield Site(name, np.zeros(1, int), read_site_label(name, layout), ((),)), (), [slice(None)]
    else:
        yield from _divide_raw(inst, layout, by)


def _divide_raw(
    raw: mne.io.BaseRaw, layout: Layout, by: Any
) -> Iterator[tuple[Site | None, tuple[str, ...], list[Where]]]:
    """Give each sample to its nearest pulse, and merge pulses that are alike."""
    step = max(1, (_CHUNK if raw.preload else _LAZY_CHUNK) // len(raw.ch_names))

    def chunks(start: int, stop: int) -> list[Where]:
        return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]

    pulses = find_pulses(raw, layout)
    if pulses.empty:
        yield None, (), chunks(0, raw.n_times)
        return
    owners = {
        int(pulse): (site, bad)
        for site in group_trials(pulses, layout, by)
        for pulse, bad in zip(site.trials, site.bad_channels)
    }
    samples = np.rint(pulses["onset"].to_numpy(float) * raw.info["sfreq"]).astype(int)
    start = 0
    for k in range(len(samples)):
        last = k + 1 == len(samples)
        if last or owners[k] != owners[k + 1]:
            stop = raw.n_times if last else int(samples[k] + samples[k + 1]) // 2 + 1
            if stretch := chunks(start, min(stop, raw.n_times)):
                yield *owners[k], stretch
            start = stop


def _sound(inst: Instance, chunks: list[Where], samples: slice) -> Array:
    """Mark the channels that are finite and vary. A gap in the recording counts against none."""
    finite = np.ones(len(inst.ch_names), dtype=bool)
    varies = ~finite
    for where in chunks:
        block = read_block(inst, where)
        nonfinite, flat = signal_faults(block, samples)
        if 2 * nonfinite.sum() > len(block):
            recorded = np.isfinite(block[nonfinite]).any(axis=0)
            if recorded.any():
                nonfinite, flat = signal_faults(block[:, recorded])
            else:
                continue
        finite &= ~nonfinite
        varies |= ~flat | (block.shape[1] == 1 and len(chunks) == 1)
    return finite & varies
