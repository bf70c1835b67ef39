"""Pool trains across participants, by clinical effect and brain region."""

from collections.abc import Sequence

import pandas as pd

from mne_carla._checks import check_int
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, warn
from mne_carla.core.contacts import REGIONS_APART
from mne_carla.hfs._networks import require_columns, sound_rows, train_keys


def _by_effect(table: pd.DataFrame, effect: str | Sequence[str], region: str) -> pd.DataFrame:
    """List the rows that have a region once for each effect that they have."""
    columns = [effect] if isinstance(effect, str) else list(effect)
    require_columns(table, ["participant", "onset", region, *columns], "Add it before pooling.")
    table = table.reset_index(drop=True)
    table = table.assign(train=table.groupby(train_keys(table), dropna=False).ngroup())
    parts = []
    for column in columns:
        labels = table[column].astype(object).mask(table[column].isin(["", "n/a"]))
        flags = pd.to_numeric(labels, errors="coerce")
        if flags[labels.notna()].isin([0, 1]).all():
            labels = pd.Series(column, index=table.index).where(flags.eq(1).to_numpy())
        parts.append(table.assign(effect=labels.to_numpy(), region=table[region].to_numpy()))
    rows = pd.concat(parts, ignore_index=True).dropna(subset=["effect", "region"])
    both = [own.split(REGIONS_APART) if isinstance(own, str) else own for own in rows["region"]]
    return rows.assign(region=both).explode("region", ignore_index=True)


def _summarise(
    rows: pd.DataFrame, name: str, column: str, min_stimulations: int, min_participants: int
) -> pd.DataFrame:
    """Average the rows of the effects that meet the inclusion rule, counted on these very rows."""
    check_int("min_stimulations", min_stimulations, 1)
    check_int("min_participants", min_participants, 1)
    counts = rows.groupby("effect")[["train", "participant"]].nunique()
    too_few = (counts["train"] < min_stimulations) | (counts["participant"] < min_participants)
    rare = counts.index[too_few]
    if len(rare):
        warn(
            f"Left out, for having fewer than {min_stimulations} stimulations or "
            f"{min_participants} participants: {listing(rare)}."
        )
    sizes = {"n_stimulations": ("train", "nunique"), "n_participants": ("participant", "nunique")}
    groups = rows[~rows["effect"].isin(rare)].groupby(["effect", "region"])
    return groups.agg(**{name: (column, "mean")}, **sizes).reset_index()


@fill_doc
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
        The joined tables of `compute_responses`, with ``participant``. Clipped rows are left out.
        Give each run's rows a ``run``, so that trains at the same onset stay apart. Filter it first
        to pool only significant or only long connections.
    %(effect)s
    region : str
        The column of each channel's region, in any atlas. A batch run's table has
        ``channel_label``. A channel in two regions, joined by ``|``, counts for both.
    min_stimulations, min_participants : int
        An effect is included if it has this many stimulations and participants, over all regions.
        The defaults are the paper's.

    Returns
    -------
    DataFrame
        A row per ``effect`` and ``region``: the mean ``amplitude`` in V, ``n_stimulations`` and
        ``n_participants``.

    See Also
    --------
    pool_thresholds : Pools the currents instead.
    mne_carla.viz.plot_regions : Draws the result on a brain.

    References
    ----------
    %(barborica2022)s

    Examples
    --------
    >>> import pandas as pd
    >>> from mne_carla import hfs
    >>> table = pd.DataFrame({"participant": list("aaabb"), "onset": [10, 20, 30, 10, 20]})
    >>> table = table.assign(amplitude=2e-5, effect="flash", label="V1")
    >>> hfs.pool_responses(table, effect="effect", region="label")["n_stimulations"].tolist()
    [5]
    """
    require_columns(responses, ["amplitude"], "Pass the tables of compute_responses.")
    rows = _by_effect(responses, effect, region)
    rows = rows[sound_rows(rows)]
    return _summarise(rows, "amplitude", "amplitude", min_stimulations, min_participants)


@fill_doc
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
    %(effect)s
    region : str
        The column of each stimulation site's region.
    min_stimulations, min_participants : int
        An effect is included if it has this many stimulations and participants, over all regions.
        A site counts as one stimulation.

    Returns
    -------
    DataFrame
        A row per ``effect`` and ``region``: the mean ``threshold`` in A, ``n_stimulations`` (one
        for each site) and ``n_participants``.

    See Also
    --------
    pool_responses : Pools the responses instead.

    References
    ----------
    %(barborica2022)s

    Examples
    --------
    >>> import pandas as pd
    >>> from mne_carla import hfs
    >>> trains = pd.DataFrame({"participant": list("aaabb"), "stim_site": list("VWXYZ")})
    >>> trains = trains.assign(stim_current=0.002, effect="flash", stim_label="V1")
    >>> hfs.pool_thresholds(trains, effect="effect")["threshold"].tolist()
    [0.002]
    """
    require_columns(trains, ["stim_site", "stim_current"], "Pass the tables of read_trains.")
    known = trains.dropna(subset="stim_current").reset_index(drop=True)
    # Trains of different runs can share an onset, so here each row counts as one.
    rows = _by_effect(known.assign(onset=known.index), effect, region)
    rows = rows.sort_values("stim_current")
    lowest = rows.drop_duplicates(["effect", "participant", "stim_site"])
    return _summarise(lowest, "threshold", "stim_current", min_stimulations, min_participants)
