"""The network that trains reveal, in one participant and pooled by effect and region."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mne_carla._checks import check_int, check_number
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, warn
from mne_carla._typing import Array
from mne_carla.core.contacts import REGIONS_APART, Layout, warn_of_spacing
from mne_carla.core.names import split_names
from mne_carla.measures.trains._read import POSITION

NEEDS_TRAINS = "Give compute_responses the table of read_trains."


def require_columns(table: pd.DataFrame, columns: Sequence[str], advice: str) -> None:
    """Require some columns of a user's table."""
    if missing := [column for column in columns if column not in table]:
        raise ValueError(f"The table has no column {listing(missing)}. {advice}")


def _train_keys(table: pd.DataFrame) -> list[pd.Series]:
    """Give the columns that tell a table's trains apart, also if several runs were joined."""
    keys = [table[name] for name in ("participant", "recording", "run", "onset") if name in table]
    for name in ("session", "task", "stim_site", "stim_current"):
        if name in table and table[name].groupby(keys, dropna=False).nunique(False).max() > 1:
            keys.append(table[name])
    # Runs that agree in all of these still show, by having a channel twice.
    if "channel" in table:
        repeats = table.groupby([*keys, table["channel"]], dropna=False).cumcount()
        if repeats.any():
            keys.append(repeats.rename("repeat"))
    return keys


def usable_rows(responses: pd.DataFrame) -> pd.Series:
    """Mark the rows that were scored, and whose amplifier did not clip."""
    usable = responses["amplitude"].notna()
    if "clipped" in responses:
        usable &= ~responses["clipped"].astype("boolean").fillna(False).astype(bool)
    return usable


@fill_doc
def compute_matrix(responses: pd.DataFrame, *, significant_only: bool = True) -> pd.DataFrame:
    """Arrange the responses as trains × channels.

    Parameters
    ----------
    responses : DataFrame
        From `compute_responses`, for one run.
    significant_only : bool
        Set the other responses to zero.

    Returns
    -------
    DataFrame
        Amplitudes in V by ``onset`` and ``channel``; NaN where nothing was scored, or it clipped.

    See Also
    --------
    mne_carla.viz.plot_train_matrix : Draws it.

    Examples
    --------
    >>> from mne_carla import hfs
    >>> from mne_carla.simulation import simulate_trains
    >>> raw, trains = simulate_trains(sfreq=1024, n_trains=2)
    >>> responses = hfs.compute_responses(raw, trains, stim_freq=43.2)
    >>> hfs.compute_matrix(responses).shape
    (2, 20)
    """
    if responses.duplicated(["onset", "channel"]).any():
        raise ValueError("The table has a train and channel twice. Pass the responses of one run.")
    hidden = significant_only & ~responses["significant"] & responses["amplitude"].notna()
    amplitudes = responses["amplitude"].mask(hidden, 0.0).where(usable_rows(responses))
    values = responses.assign(amplitude=amplitudes)
    matrix = values.pivot(index="onset", columns="channel", values="amplitude")
    return matrix[responses["channel"].unique()]


@fill_doc
def compute_outdegree(responses: pd.DataFrame) -> pd.Series:
    """Compute each train's normalised outdegree: the share of its scored channels that respond.

    Parameters
    ----------
    responses : DataFrame
        From `compute_responses`.

    Returns
    -------
    Series
        By train; NaN for one that was not scored. Clipped channels do not count.

    See Also
    --------
    compute_responses : Makes the table.

    References
    ----------
    %(barborica2022)s

    Examples
    --------
    %(example_train_responses)s
    >>> hfs.compute_outdegree(responses).round(2).tolist()
    [0.22]
    """
    responses = responses.reset_index(drop=True)
    scored = responses["significant"].astype(float).where(usable_rows(responses))
    return scored.groupby(_train_keys(responses), dropna=False).mean().rename("outdegree")


def _midpoints(contacts: pd.DataFrame, groups: Sequence[Sequence[str]]) -> Array:
    """Give the midpoint of each group of contacts; NaN where that is not known."""
    layout = Layout(list(contacts.reset_index()["name"]), contacts)
    found = {names: layout.middle(names) for names in set(map(tuple, groups))}
    return np.reshape([found[tuple(names)] for names in groups], (-1, 3))


def positions(responses: pd.DataFrame, contacts: pd.DataFrame) -> tuple[Array, Array]:
    """Locate each row's stimulated pair, and its channel."""
    require_columns(responses, ["stim_contacts"], NEEDS_TRAINS)
    sites = _midpoints(contacts, [split_names(cell) for cell in responses["stim_contacts"]])
    if set(POSITION) <= set(responses):
        sites = np.where(np.isfinite(sites), sites, responses[POSITION].to_numpy(float))
    members = Layout(responses["channel"].unique()).members
    return sites, _midpoints(contacts, [members[name] for name in responses["channel"]])


@fill_doc
def add_distances(
    responses: pd.DataFrame, contacts: pd.DataFrame, *, split: float = 0.03
) -> pd.DataFrame:
    """Add each channel's distance from the middle of the stimulated pair.

    Parameters
    ----------
    responses : DataFrame
        From `compute_responses` with a table of trains, for one participant.
    contacts : DataFrame
        The table of `read_contacts`.
    split : float
        The distance in metres from which a connection is long.

    Returns
    -------
    DataFrame
        A copy with ``distance`` in metres, and ``range``: ``"short"`` or ``"long"``. Both are
        missing if the channel or a stimulated contact has no position.

    See Also
    --------
    mne_carla.viz.plot_train_distances : Draws the responses by distance.

    References
    ----------
    %(barborica2022)s

    Examples
    --------
    %(example_train_responses)s
    %(example_train_contacts)s
    >>> hfs.add_distances(responses, contacts)["range"].iloc[-1]
    'long'
    """
    check_number("split", split, 0)
    warn_of_spacing(Layout(list(contacts.reset_index()["name"]), contacts), {})
    sites, channels = positions(responses, contacts)
    distance = np.linalg.norm(channels - sites, axis=1)
    ranges = [
        None if np.isnan(d) else "short" if round(d, 12) < split else "long" for d in distance
    ]
    return responses.assign(distance=distance, range=ranges)


@fill_doc
def strongest_connections(responses: pd.DataFrame, *, quantile: float = 0.75) -> pd.DataFrame:
    """Keep the upper quartile of the significant responses that did not clip.

    Parameters
    ----------
    responses : DataFrame
        From `compute_responses`.
    quantile : float
        The quantile of their amplitudes from which to keep them.

    Returns
    -------
    DataFrame
        Those rows, strongest first.

    See Also
    --------
    mne_carla.viz.plot_train_circle : Draws them.

    References
    ----------
    %(barborica2022)s

    Examples
    --------
    %(example_train_responses)s
    >>> len(hfs.strongest_connections(responses))
    1
    """
    check_number("quantile", quantile, 0, 1, closed=True)
    significant = responses[responses["significant"] & usable_rows(responses)]
    strong = significant["amplitude"] >= significant["amplitude"].quantile(quantile)
    return significant[strong].sort_values("amplitude", ascending=False)


def _by_effect(table: pd.DataFrame, effect: str | Sequence[str], region: str) -> pd.DataFrame:
    """List the rows that have a region once for each effect that they have."""
    columns = [effect] if isinstance(effect, str) else list(effect)
    require_columns(table, ["participant", "onset", region, *columns], "Add it before pooling.")
    table = table.reset_index(drop=True)
    table = table.assign(train=table.groupby(_train_keys(table), dropna=False).ngroup())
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
    rows = rows[usable_rows(rows)]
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
