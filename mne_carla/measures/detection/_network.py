"""Each contact's place in the network of responses."""

from collections.abc import Sequence

import pandas as pd

from mne_carla._checks import suggests_options
from mne_carla._docs import fill_doc
from mne_carla.core.conditions import as_columns
from mne_carla.core.names import natural_key
from mne_carla.measures.detection._pairs import (
    RESPONDS,
    SOURCES,
    TARGETS,
    clear_peaks,
    conditions_of,
    require_detections,
    tested_pairs,
)

_SIZE = ":size"
_COLUMNS = [
    *("out_degree", "in_degree", "out_strength", "in_strength", "reciprocity"),
    *("n_out", "n_out_tested", "n_in", "n_in_tested", "n_reciprocal", "n_both_tested"),
]


@fill_doc
@suggests_options
def compute_network(
    detections: pd.DataFrame,
    *,
    local: bool = False,
    by: str | Sequence[str] | None = None,
    amplitude: str = "n1_amplitude",
) -> pd.DataFrame:
    """Compute each contact's degrees, strengths and reciprocity.

    Only the pairs of site and channel that were tested count, and none whose amplifier clipped. A
    pair counts for both stimulated contacts, and for both contacts of a bipolar channel. A batch
    run's column ``responds`` takes the place of ``significant``, so a reviewer's decision holds,
    also on a pair that clipped.

    Parameters
    ----------
    detections : DataFrame
        From `detect_responses`, or a batch run's ``detections``. Each participant has a network
        of their own, over all their runs. A pair that several runs have counts once, by the run
        with the most good trials.
    %(only_local)s
    by : str | list of str | None
        Columns for each of whose values to make a network. None takes the conditions by which the
        sites were split, such as ``stim_current``. An empty list pools them.
    amplitude : str
        The column whose size, without its sign, gives the strengths.

    Returns
    -------
    DataFrame
        A row per ``contact``, after the columns ``participant`` and those of ``by``. What was not
        tested is NaN.

        ``out_degree``, ``n_out``, ``n_out_tested``
            The share of the pairs that respond when this contact is stimulated, and both counts.
        ``in_degree``, ``n_in``, ``n_in_tested``
            The share of the sites to which it responds, and both counts.
        ``out_strength``, ``in_strength``
            The degree times the mean size of those responses in volts, which is their sum for each
            tested pair. Peaks that are obscured or missing stay out of the mean.
        ``reciprocity``, ``n_reciprocal``, ``n_both_tested``
            Among the connections with contacts that were tested in both directions, the share that
            is returned. The counts are of the contacts that answer both ways, and of all those
            tested. One contact connects to another if any site that holds it does.

    See Also
    --------
    detect_responses : Makes the table.
    compare_responses : Tests conditions and groups of contacts.
    mne_carla.viz.plot_network : Draws this table.

    Examples
    --------
    >>> from mne_carla import compute_network
    %(example_pairs)s
    >>> network = compute_network(detections).set_index("contact")
    >>> network.loc["A1", ["out_degree", "in_degree", "reciprocity"]].round(2).tolist()
    [0.5, 1.0, 0.67]
    """
    require_detections(detections)
    keys = conditions_of(detections) if by is None else as_columns(by) if len(by) else []
    keys = list(dict.fromkeys(["participant", *keys] if "participant" in detections else keys))
    require_detections(detections, keys + ([amplitude] if amplitude != "n1_amplitude" else []))
    pairs = tested_pairs(detections, local, keys)
    if pairs.empty:
        raise ValueError("No pair has a decision. The column reason says why.")
    pairs = pairs.assign(**{_SIZE: clear_peaks(pairs, amplitude)})
    groups = pairs.groupby(keys, dropna=False) if keys else [((), pairs)]
    tables = [_network(own).assign(**dict(zip(keys, values))) for values, own in groups]
    return pd.concat(tables, ignore_index=True)[[*keys, "contact", *_COLUMNS]]


def _network(pairs: pd.DataFrame) -> pd.DataFrame:
    pairs = pairs[[SOURCES, TARGETS, RESPONDS, _SIZE]]
    parts = [_degrees(pairs, SOURCES, "out"), _degrees(pairs, TARGETS, "in"), _reciprocity(pairs)]
    table = pd.concat(parts, axis=1)
    counts = [name for name in _COLUMNS if name.startswith("n_")]
    table = table.fillna(dict.fromkeys(counts, 0)).astype(dict.fromkeys(counts, int))
    return table.loc[sorted(table.index, key=natural_key)].reset_index(names="contact")


def _degrees(pairs: pd.DataFrame, end: str, way: str) -> pd.DataFrame:
    contacts = pairs.explode(end).groupby(end)
    degree = contacts[RESPONDS].mean()
    return pd.DataFrame(
        {
            f"{way}_degree": degree,
            f"{way}_strength": (degree * contacts[_SIZE].mean()).mask(degree == 0, 0.0),
            f"n_{way}": contacts[RESPONDS].sum(),
            f"n_{way}_tested": contacts.size(),
        }
    )


def _reciprocity(pairs: pd.DataFrame) -> pd.DataFrame:
    edges = pairs.explode(SOURCES).explode(TARGETS)
    forth = edges[edges[SOURCES] != edges[TARGETS]].groupby([SOURCES, TARGETS])[RESPONDS].any()
    back = forth.swaplevel().rename_axis([SOURCES, TARGETS])
    both = pd.concat({"forth": forth, "back": back}, axis=1, join="inner").astype(int)
    contacts = both.assign(returned=both["forth"] * both["back"]).groupby(level=SOURCES)
    sums = contacts.sum()
    return pd.DataFrame(
        {
            "reciprocity": 2 * sums["returned"] / (sums["forth"] + sums["back"]),
            "n_reciprocal": sums["returned"],
            "n_both_tested": contacts.size(),
        }
    )
