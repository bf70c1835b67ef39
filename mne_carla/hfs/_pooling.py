"""Pool trains across participants, by clinical effect and brain region."""

from collections.abc import Sequence

import pandas as pd

from mne_carla._checks import check_int
from mne_carla._logging import listing, warn
from mne_carla.hfs._networks import require_columns, train_keys


def _by_effect(
    table: pd.DataFrame,
    effect: str | Sequence[str],
    region: str,
    min_stimulations: int,
    min_participants: int,
) -> pd.DataFrame:
    """List the rows once for each effect they have, if that effect meets the inclusion rule."""
    check_int("min_stimulations", min_stimulations, 1)
    check_int("min_participants", min_participants, 1)
    columns = [effect] if isinstance(effect, str) else list(effect)
    require_columns(table, ["participant", "onset", region, *columns], "Add it before pooling.")
    parts = []
    for column in columns:
        labels = table[column].astype(object).mask(table[column].isin(["", "n/a"]))
        flags = pd.to_numeric(labels, errors="coerce")
        if flags[labels.notna()].isin([0, 1]).all():
            labels = pd.Series(column, index=table.index).where(flags.eq(1).to_numpy())
        parts.append(
            table.assign(effect=labels.to_numpy(), region=table[region].to_numpy()).dropna(
                subset="effect"
            )
        )
    rows = pd.concat(parts, ignore_index=True)
    rows["train"] = rows.groupby(train_keys(rows), dropna=False).ngroup()
    counts = rows.groupby("effect")[["train", "participant"]].nunique()
    rare = counts.index[
        (counts["train"] < min_stimulations) | (counts["participant"] < min_participants)
    ]
    if len(rare):
        warn(
            f"Left out, for having fewer than {min_stimulations} stimulations or "
            f"{min_participants} participants: {listing(rare)}."
        )
    return rows[~rows["effect"].isin(rare)]


def _summarise(rows: pd.DataFrame, name: str, column: str) -> pd.DataFrame:
    counts = {"n_stimulations": ("train", "nunique"), "n_participants": ("participant", "nunique")}
    return (
        rows.groupby(["effect", "region"]).agg(**{name: (column, "mean")}, **counts).reset_index()
    )


def pool_responses(
    responses: pd.DataFrame,
    *,
    effect: str | Sequence[str],
    region: str,
    min_stimulations: int = 5,
    min_participants: int = 2,
) -> pd.DataFrame:
    """Average the responses in each region, over the trains that evoked each effect.

    Parameters
    ----------
    responses : DataFrame
        The joined tables of `compute_responses`, with ``participant``, and with ``recording`` if
        one has several runs. Filter it first to pool only significant or only long connections.
    effect : str | list of str
        Columns of effects. One of labels gives an effect per label; one of 0 and 1 is an effect
        itself.
    region : str
        The column of each channel's region, in any atlas.
    min_stimulations, min_participants : int
        What an effect needs to be included. The defaults are the paper's.

    Returns
    -------
    DataFrame
        A row per ``effect`` and ``region``: the mean ``amplitude`` in V, ``n_stimulations`` and
        ``n_participants``.
    """
    scored = responses.dropna(subset="amplitude")
    return _summarise(
        _by_effect(scored, effect, region, min_stimulations, min_participants),
        "amplitude",
        "amplitude",
    )


def pool_thresholds(
    trains: pd.DataFrame,
    *,
    effect: str | Sequence[str],
    region: str = "stim_label",
    min_stimulations: int = 5,
    min_participants: int = 2,
) -> pd.DataFrame:
    """Average over the sites of each region the lowest current that evoked each effect.

    Parameters
    ----------
    trains : DataFrame
        The joined tables of `read_trains`.
    effect : str | list of str
        As in `pool_responses`.
    region : str
        The column of each stimulation site's region.
    min_stimulations, min_participants : int
        As in `pool_responses`.

    Returns
    -------
    DataFrame
        A row per ``effect`` and ``region``: the mean ``threshold`` in A, ``n_stimulations`` (one
        for each site) and ``n_participants``.
    """
    require_columns(trains, ["stim_site", "stim_current"], "Pass the tables of read_trains.")
    known = trains.dropna(subset="stim_current").reset_index(drop=True)
    # Trains of different runs can share an onset, so here each row counts as one.
    rows = _by_effect(
        known.assign(onset=known.index), effect, region, min_stimulations, min_participants
    )
    lowest = rows.sort_values("stim_current").drop_duplicates(
        ["effect", "participant", "stim_site"]
    )
    return _summarise(lowest, "threshold", "stim_current")
