"""Conditions: the values, such as a current, by which one site's trials are kept apart.

A site under a condition is named by its contacts and those values, as in ``A1-A2/0.003``.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mne_carla._checks import suggestion
from mne_carla._logging import listing
from mne_carla._parameters import ParameterError, advice
from mne_carla.core.names import natural_key, pair_key, split_names

SITE = "stim_site"
_UNITS = {
    "stim_current": (1e3, "mA"),
    "electrical_stimulation_frequency": (1, "Hz"),
    "electrical_stimulation_pulsewidth": (1e6, "µs"),
}


def as_columns(by: Any) -> list[str]:
    """Accept one column or several; None is the site alone."""
    columns = [SITE] if by is None else [by] if isinstance(by, str) else by
    if not isinstance(columns, list | tuple) or not columns:
        raise ParameterError.of("by", f"must name one or more metadata columns; got {by!r}.")
    return list(columns)


def defining_values(table: pd.DataFrame, by: Any) -> pd.DataFrame:
    """Take the columns ``by`` of a table of trials.

    Where a trial has no ``polarity``, it is 1 if its contacts are named in rising order, else -1.
    """
    columns = as_columns(by)
    if "polarity" in columns:
        pairs = map(split_names, table["stim_contacts"])
        signs = [1 if list(pair) == sorted(pair, key=natural_key) else -1 for pair in pairs]
        stated = table.reindex(columns=["polarity"])["polarity"].to_numpy(object)
        own = [sign if pd.isna(value) else value for value, sign in zip(stated, signs)]
        table = table.assign(polarity=own)
    if missing := [column for column in columns if column not in table]:
        raise ValueError(
            advice(f"by={by!r}", "--by")
            + f" names {listing(missing)}, but the {advice('metadata has', 'events have')} only "
            + f"{listing(table, 20)}.{suggestion(missing[0], map(str, table))}"
        )
    return table[list(dict.fromkeys(columns))]


def site_names(values: pd.DataFrame) -> list[str]:
    """Name each trial's site by its `defining_values`."""
    return ["/".join(map(_text, row)) for row in zip(*(values[column] for column in values))]


def _text(value: Any) -> str:
    if pd.isna(value):
        return "n/a"
    return f"{round(value, 10):.10g}" if isinstance(value, float) else str(value)


def column_for(name: str, taken: Collection[str]) -> str:
    """Name a condition's column in a table of results, which may have one of that name."""
    return f"events_{name}" if name in taken else name


def conditions_in(table: pd.DataFrame, others: Collection[str], always: list[str]) -> list[str]:
    """Find the columns of a table of results whose values are part of its sites' names.

    Those of ``always`` count in any case. Some of the table's runs may not have been split.
    """
    rows = table.drop_duplicates("site")
    rows = rows[rows["site"].astype(str).str.contains("/")]

    def is_named(name: str) -> bool:
        known = rows if rows[name].isna().all() else rows.dropna(subset=name)
        found = [f"/{_text(v)}/" in f"{site}/" for site, v in zip(known["site"], known[name])]
        return bool(found) and all(found)

    return [n for n in table if n not in others and (n in always or is_named(n))]


def describe_value(column: str, value: Any) -> str:
    """Write one value for a reader: a current as ``3 mA``, another after its column's name."""
    if column in _UNITS and isinstance(value, float | int) and not pd.isna(value):
        return f"{value * _UNITS[column][0]:.6g} {_UNITS[column][1]}"
    return f"{column} {_text(value)}"


def describe_condition(condition: Mapping[str, Any]) -> str:
    """Write a condition for a reader; empty if there is none."""
    return ", ".join(describe_value(column, value) for column, value in condition.items())


def bare_site(site: str, condition: Mapping[str, Any]) -> str:
    """Take a condition off a site's name."""
    return site.removesuffix("".join(f"/{_text(value)}" for value in condition.values()))


def stimulated_pairs(sites: pd.Series) -> pd.Series:
    """Take any condition off some sites' names, for a test in which a pair must count once."""
    return sites.astype(str).str.replace(r"^([^/]+-[^/]+)/.*", r"\1", regex=True)


def site_title(site: str, condition: Mapping[str, Any]) -> str:
    """Write a site under a condition for a reader, as in ``A1-A2, 3 mA``."""
    bare = bare_site(site, condition)
    return site if bare == site else f"{bare}, {describe_condition(condition)}"


def condition_key(condition: Mapping[str, Any]) -> list[Any]:
    """Sort numbers by size, text as names, and what is missing last."""
    return [
        (np.inf, []) if pd.isna(v) else (0, pair_key(v)) if isinstance(v, str) else (v, [])
        for v in condition.values()
    ]
