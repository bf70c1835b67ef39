"""Tell from the artefacts which pair of contacts was stimulated, where they show it clearly."""

from collections.abc import Sequence

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms.pulses.patterns import are_alike, is_local, shape_of
from mne_carla.algorithms.pulses.transients import Transient
from mne_carla.core.contacts import Layout
from mne_carla.core.names import natural_key

_DWARFS = 2.0


def infer_site(
    events: Sequence[Transient], names: Sequence[str], layout: Layout
) -> tuple[str, ...]:
    """Name two adjacent contacts, or none. ``names`` are the rows of the events' patterns."""
    if layout.bipolar or not len(events) or len(names) < 4:
        return ()
    some = events[:: max(1, len(events) // 10)]
    if sum(are_alike(events, [event]) for event in some) < 0.6 * len(some):
        return ()  # they are of several sites
    sizes = shape_of(events)
    top = int(sizes.argmax())
    sizes = sizes / sizes[top]
    signs = np.sign(np.mean([np.sign(e.pattern * e.pattern[top]) for e in events], axis=0))
    silent = np.mean([np.isin(np.arange(len(names)), e.silent) for e in events], axis=0) > 0.5
    lead = layout.lead(names[top])
    on_lead = [k for k, name in enumerate(names) if layout.lead(name) == lead]
    places = {k: place for k in on_lead if (place := layout.place(names[k]))}
    near = [k for k, place in places.items() if top in places and place.distance(places[top]) <= 4]
    beside = {k: [j for j in near if places[k].distance(places[j]) == 1] for k in near}
    pairs = [(a, b) for a in near for b in beside[a] if a < b]
    found = [p for p in pairs if _is_blanked(p, sizes, silent, beside)]
    if not found and sizes[np.setdiff1d(np.arange(len(names)), near)].max(initial=0) < 0.5:
        found = [p for p in pairs if _is_largest(p, sizes, signs, beside)]
    return tuple(sorted((names[k] for k in found[0]), key=natural_key)) if len(found) == 1 else ()


def other_lead(
    events: Sequence[Transient], contacts: Sequence[str], names: Sequence[str], layout: Layout
) -> str | None:
    """Name the lead whose artefacts dwarf those on the lead of the noted ``contacts``, if any."""
    if layout.bipolar or not len(events) or not is_local(events):
        return None
    sizes, leads = shape_of(events, local=True), np.array([layout.lead(name) for name in names])
    noted = np.isin(leads, [layout.lead(name) for name in layout.channels_of(contacts)])
    # One contact with a poor impedance can have a large artefact anywhere, so two must.
    second = {lead: np.sort(sizes[leads == lead])[-2:][0] for lead in set(leads[~noted])}
    if noted.sum() < 4 or not second:
        return None
    lead = max(sorted(second), key=second.__getitem__)
    return str(lead) if second[lead] > _DWARFS * sizes[noted].max() else None


def _is_blanked(
    pair: tuple[int, int], sizes: Array, silent: Array, beside: dict[int, list[int]]
) -> bool:
    """Tell two contacts that the stimulator took off the amplifier, amid the largest artefacts."""
    around = [k for member in pair for k in beside[member] if k not in pair]
    if not around or sizes[list(pair)].max() > 0.15 or sizes[around].max() < 0.9:
        return False
    return bool(silent[list(pair)].all())


def _is_largest(
    pair: tuple[int, int], sizes: Array, signs: Array, beside: dict[int, list[int]]
) -> bool:
    """Tell two contacts whose artefacts tower over all others, or are the largest and opposed."""
    least, others = sizes[list(pair)].min(), np.delete(sizes, pair).max()
    if signs[pair[0]] == signs[pair[1]]:
        return bool(least > 0.7 and least > 2.5 * others)
    # An amplifier that clips gives the neighbours the same size, but the sign still turns here.
    return bool(least > 0.9 or (least > 0.4 and least > 1.5 * others))
