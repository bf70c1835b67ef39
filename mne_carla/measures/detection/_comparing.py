"""Compare the responses of two conditions, or of two groups of contacts."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from mne_carla._checks import suggests_options
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, warn
from mne_carla._typing import Array
from mne_carla.algorithms.responses.contrasts import (
    Contrast,
    across_leads,
    across_units,
    along_leads,
)
from mne_carla.core.conditions import condition_key
from mne_carla.core.contacts import REGIONS_APART, Layout
from mne_carla.measures.detection._pairs import (
    RESPONDS,
    SOURCES,
    TARGETS,
    clear_peaks,
    conditions_of,
    require_detections,
    tested_pairs,
)

_VALUE, _WHO = ":value", ":participant"
_MOST_LEVELS = 8
_OF_CONTACTS = [end + name for end in ("", "stim_") for name in ("seizure_zone", "tissue", "label")]
_REASONS = {
    "pairs": "no pair has this measure on both sides",
    "lead": "the pairs lie on too few leads to show how much leads differ",
    "participant": "one side rests on a single participant",
}


@fill_doc
@suggests_options
def compare_responses(
    detections: pd.DataFrame,
    by: str,
    *,
    levels: Sequence[Any] | None = None,
    local: bool = False,
    amplitude: str = "n1_amplitude",
    latency: str = "n1_latency",
) -> pd.DataFrame:
    """Compare how often, how strongly and how early pairs respond, between the values of a column.

    If most pairs of site and channel were tested under both values, as with two currents, each is
    set against itself and the others are left out. Otherwise the two groups of pairs are compared.
    Clipped pairs count only if they were reviewed. A pair that several of a participant's runs
    have under one value counts once, by the run with the most good trials.

    Parameters
    ----------
    detections : DataFrame
        From `detect_responses`, or a batch run's ``detections``.
    by : str
        The column: a condition such as ``"stim_current"``; ``"seizure_zone"`` or ``"tissue"`` for
        the recorded end; ``"stim_seizure_zone"`` for the stimulated end; or one of your own. Rows
        without a value are left out, and so are channels that lie in two tissues or regions.
    levels : list | None
        The values to compare, each with those before it. None takes all, in rising order.
    %(only_local)s
    amplitude, latency : str
        The columns of the peak to compare. Only responses whose peak is not obscured count.

    Returns
    -------
    DataFrame
        For each two values ``a`` and ``b`` of the column ``by``, a row per ``measure``:
        ``"share"`` of the pairs that respond, ``"amplitude"`` and ``"latency"``.

        ``value_a``, ``value_b``, ``n_a``, ``n_b``
            The share, the geometric mean size in volts or the mean latency in seconds, and the
            pairs that it rests on. With several participants, each weighs the same.
        ``effect``, ``effect_low``, ``effect_high``
            ``value_b`` less ``value_a``, or for the amplitude their ratio, with its 95 % interval.
        ``p_value``, ``p_adjusted``
            Two-sided, before and after Holm's correction for all rows of the table.
        ``paired``, ``unit``, ``n_units``
            Whether pairs were set against themselves, and what counts as independent:
            ``"participant"`` if there are several, and else ``"lead"``.
        ``reason``
            Why there is no test, if there is none.

    See Also
    --------
    compute_network : Sums up each contact.
    mne_carla.viz.plot_response_effects : Draws this table.

    Notes
    -----
    With several participants, the test is Student's t on each one's own effect, or on their means
    if ``by`` divides the participants. In one participant, it is a t test whose standard error
    comes from how much the leads differ, and whose degrees of freedom count the leads. The manual
    gives the formulas, and the measured error rates.

    Examples
    --------
    >>> from mne_carla import CARLA, compare_responses, detect_responses
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, _ = simulate_ccep(n_channels=40, sites=4, sfreq=250, amplitude=300e-6)
    >>> table = detect_responses(CARLA(verbose=False).fit_transform(epochs), verbose=False)
    >>> table["deep"] = table["channel"].str[1:].astype(int) <= 5
    >>> found = compare_responses(table, "deep", amplitude="amplitude", latency="latency")
    >>> found["measure"].tolist(), found["unit"][0]
    (['share', 'amplitude', 'latency'], 'lead')
    """
    if not isinstance(by, str):
        raise TypeError(f'by must be one column\'s name, such as "stim_current"; got {by!r}.')
    chosen = [name for name in (amplitude, latency) if not name.startswith("n1_")]
    require_detections(detections, [by, *chosen])
    pairs = tested_pairs(detections, local, [by]).dropna(subset=by)
    if by in _OF_CONTACTS:
        pairs = pairs[~pairs[by].astype(str).str.contains(REGIONS_APART, regex=False)]
    pairs = pairs.assign(**{_WHO: pairs.get("participant", "")})
    # Pairs are the same only under the same other conditions, unless those follow from this one.
    others = [c for c in conditions_of(detections) if c != by and _crosses(pairs, c, by)]
    sizes = clear_peaks(pairs, amplitude)
    measures = {
        "share": pairs[RESPONDS].astype(float),
        "amplitude": np.log(sizes.where(sizes > 0)),
        "latency": clear_peaks(pairs, latency),
    }
    rows = []
    for two in combinations(_levels(pairs[by], levels), 2):
        sides = [pairs[pairs[by] == level] for level in two]
        keys = [_WHO, SOURCES, TARGETS, *others]
        paired = by not in _OF_CONTACTS and _are_paired(sides, keys, by)
        mixed = conditions_of(detections) if by in _OF_CONTACTS else others
        if not paired and (mixed := [name for name in mixed if pairs[name].nunique() > 1]):
            warn(
                f"The comparison by {by} pools several values of {listing(mixed)}, which may "
                "differ between its sides. Take the rows of one value first."
            )
        sides = _of_one_design(sides, by)
        several, end = pd.concat(sides)[_WHO].nunique() > 1, _divided_end(sides)
        for measure, values in measures.items():
            own = [side.assign(**{_VALUE: values}).dropna(subset=_VALUE) for side in sides]
            found = _compare(_matched(own, keys) if paired else own, paired, several, end)
            head = {"by": by, "a": two[0], "b": two[1], "measure": measure}
            rows.append(head | _in_units(found, measure))
    table = pd.DataFrame(rows).astype({"a": object, "b": object})  # so that tables can be joined
    table.insert(list(table).index("p_value") + 1, "p_adjusted", _holm(table["p_value"].to_numpy()))
    for reason, own in table[table["reason"] != ""].groupby("reason"):
        warn(f"There is no test of the {listing(own['measure'].unique())} by {by}: {reason}.")
    return table


def _are_paired(sides: list[pd.DataFrame], keys: list[str], by: str) -> bool:
    """Tell whether most pairs of the smaller side were tested on the other side too."""
    first, second = (side[keys].drop_duplicates() for side in sides)
    both, (fewer, more) = len(first.merge(second)), sorted([len(first), len(second)])
    if more / 2 > both > fewer / 2:
        warn(
            f"Only {both} of {more} pairs were tested under both values of {by}, and are compared."
        )
    return both > fewer / 2


def _of_one_design(sides: list[pd.DataFrame], by: str) -> list[pd.DataFrame]:
    """Leave out the few participants on both sides, if the column divides most of them."""
    first, second = (set(side[_WHO]) for side in sides)
    if not 0 < len(both := first & second) <= min(len(first), len(second)) / 2:
        return sides
    warn(f"{by} divides the participants, so those with both values are left out: {listing(both)}.")
    return [side[~side[_WHO].isin(both)] for side in sides]


def _crosses(pairs: pd.DataFrame, column: str, by: str) -> bool:
    return bool(pairs.groupby(column, dropna=False)[by].nunique().max() > 1)


def _levels(column: pd.Series, levels: Sequence[Any] | None) -> list[Any]:
    present = sorted(column.drop_duplicates().tolist(), key=lambda v: condition_key({"": v}))
    if isinstance(column.dtype, pd.CategoricalDtype):
        present = [value for value in column.cat.categories if value in present]
    given = [] if levels is None else list(levels)
    if isinstance(levels, str) or (absent := [v for v in given if v not in present]):
        raise ValueError(
            f"levels must list values of {column.name}, which are "
            f"{listing(map(repr, present), 20)}; got "
            f"{levels if isinstance(levels, str) else absent[0]!r}."
        )
    chosen = (
        present if levels is None else [present[present.index(v)] for v in dict.fromkeys(given)]
    )
    if len(chosen) < 2:
        remedy = "Give two values as levels."
        if levels is None:
            remedy = "Split the sites by it, or give contacts that have it, and detect again."
        raise ValueError(
            f"A comparison needs two values of {column.name} among the tested pairs, and has "
            f"{listing(chosen) or 'none'}. {remedy}"
        )
    if levels is None and len(chosen) > _MOST_LEVELS:
        raise ValueError(
            f"{column.name} has {len(chosen)} values: {listing(chosen)}. Choose some as levels, or "
            "make a column with fewer."
        )
    return chosen


def _matched(sides: list[pd.DataFrame], keys: list[str]) -> list[pd.DataFrame]:
    """Keep the pairs that are on both sides, in one order. One that was repeated gets its mean."""
    means = [side.groupby(keys, dropna=False, as_index=False)[_VALUE].mean() for side in sides]
    both = means[0][keys].merge(means[1][keys])
    return [both.merge(own, how="left") for own in means]


def _compare(
    sides: list[pd.DataFrame], paired: bool, several: bool, end: str | None
) -> dict[str, Any]:
    unit, means = "participant" if several else "lead", [np.nan, np.nan]
    contrast, reason = Contrast(np.nan, 0), _REASONS["pairs"]
    if all(map(len, sides)):
        if several:
            shared = set(sides[0][_WHO]) & set(sides[1][_WHO])
            sides = [side[side[_WHO].isin(shared)] if shared else side for side in sides]
            values = [side.groupby(_WHO)[_VALUE].mean().to_numpy() for side in sides]
            contrast = across_units([values[1] - values[0]] if shared else values)
        else:
            values = [side[_VALUE].to_numpy() for side in sides]
            contrast = _in_one_participant(sides, values, end, paired)
        means = [own.mean() for own in values]
        reason = _REASONS[unit] if np.isnan(contrast.error) else ""
    return {
        "value_a": means[0],
        "value_b": means[1],
        "effect": contrast.effect,
        "effect_low": contrast.interval[0],
        "effect_high": contrast.interval[1],
        "p_value": contrast.p_value,
        "n_a": len(sides[0]),
        "n_b": len(sides[1]),
        "paired": paired,
        "unit": unit,
        "n_units": contrast.n_units,
        "reason": reason,
    }


def _divided_end(sides: list[pd.DataFrame]) -> str | None:
    """Find the end whose contacts each belong to one side, if there is one."""
    apart = (end for end in (SOURCES, TARGETS) if set(sides[0][end]).isdisjoint(sides[1][end]))
    return next(apart, None)


def _in_one_participant(
    sides: list[pd.DataFrame], values: list[Array], end: str | None, paired: bool
) -> Contrast:
    groups = {names for side in sides for key in (SOURCES, TARGETS) for names in side[key]}
    layout = Layout(sorted({name for names in groups for name in names}))

    def describe(key: str, what: Callable[[tuple[str, ...]], Any]) -> list[Array]:
        known = {names: what(names) for names in groups}
        return [np.array([known[names] for names in side[key]]) for side in sides]

    if end is not None:
        places = describe(end, lambda names: layout.number(names[0]) or 0)
        return along_leads(values, describe(end, lambda names: layout.lead(names[0])), places)
    leads = sorted(set(map(layout.lead, layout.ch_names)))
    masks = [
        describe(key, lambda names: np.isin(leads, list(map(layout.lead, names))))
        for key in (SOURCES, TARGETS)
    ]
    ends = list(zip(*masks))
    return across_leads([values[1] - values[0]], ends[:1]) if paired else across_leads(values, ends)


def _in_units(row: dict[str, Any], measure: str) -> dict[str, Any]:
    """Turn the logarithms of amplitudes back, and keep a share's interval to what it can be."""
    keys = ("value_a", "value_b", "effect", "effect_low", "effect_high")
    if measure == "amplitude":
        return row | {key: np.exp(row[key]) for key in keys}
    return row | {key: np.clip(row[key], -1, 1) for key in keys if measure == "share"}


def _holm(p_values: Array) -> Array:
    order, count = np.argsort(p_values), np.isfinite(p_values).sum()
    adjusted = np.empty_like(p_values)
    adjusted[order] = np.maximum.accumulate(p_values[order] * (count - np.arange(len(order))))
    return adjusted.clip(max=1)
