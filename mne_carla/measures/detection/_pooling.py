"""Pool a study's pairs by region and by distance, and account for those that are left out."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from mne_carla._checks import check_int, suggests_options
from mne_carla._docs import fill_doc
from mne_carla._logging import listing
from mne_carla._notices import Notice, tell
from mne_carla.algorithms.masks import evenly
from mne_carla.core.contacts import REGIONS_APART
from mne_carla.core.names import is_bipolar, without_decimals
from mne_carla.measures.detection._pairs import (
    DOUBTFUL,
    REPEATED,
    RESPONDS,
    answers,
    clear_peaks,
    conditions_of,
    counted_pairs,
    counts,
    flags_in,
    is_reviewed,
    locality,
    repeats,
    require_detections,
    spelled_alike,
)
from mne_carla.measures.detection._site import MOST

STEP = 0.01  # m
_PEAKS = ("amplitude", "latency", "n1_amplitude", "n1_latency")
_FEWEST_LATENCIES = 5  # of a participant, for a slope
_MOST_LATENCIES = 2000  # that are used for it, since it takes every two of them
_SAME_PLACE = 0.002  # m on any axis, by which two days' positions of a contact may differ
# What a pair needs to be in each table, and why it is left out without that.
_NEEDS = {
    "detections": ([], ""),
    "regions": (["stim_label", "label"], "no label at one end"),
    "distances": (["distance"], "no position at one end"),
}


def is_doubtful(site: dict[str, Any], detections: pd.DataFrame) -> bool:
    """Tell whether a site has unreviewed responses that may be the hardware reference's.

    ``site`` is its row of the table, with ``repaired`` for whether the consensus was used.
    """
    if not site["contaminated"] or site["repaired"]:
        return False
    found = flags_in(detections, "significant").dropna()
    unreviewed = found & ~is_reviewed(detections)[found.index]
    return bool(unreviewed.any() and found.mean() > MOST)


def left_out(detections: pd.DataFrame, doubtful: pd.Series) -> pd.Series:
    """Say why each row is in no pooled table; missing if it counts."""
    again = repeats(detections[~doubtful]).reindex(detections.index, fill_value=False)
    reasons = {
        "not tested": answers(detections).isna(),
        DOUBTFUL: doubtful,
        "clipped and not reviewed": ~counts(detections),
        REPEATED: again,
    }
    cases = [own.to_numpy(bool) for own in reasons.values()]
    return pd.Series(np.select(cases, list(reasons), ""), detections.index).replace("", None)


def pooled_pairs(detections: pd.DataFrame, local: bool, needed: list[str]) -> pd.DataFrame:
    """Give the pairs that count and have some columns, with the sizes of their clear peaks."""
    require_detections(detections, needed)
    pairs = counted_pairs(detections, local).dropna(subset=needed)
    sizes = {name: clear_peaks(pairs, name) for name in _PEAKS}
    return pairs.assign(participant=pairs.get("participant", ""), local=locality(pairs), **sizes)


@fill_doc
@suggests_options
def compute_regions(
    detections: pd.DataFrame,
    *,
    regions: Mapping[str, str] | Callable[[str], str | None] | None = None,
    local: bool = False,
    min_pairs: int = 1,
) -> pd.DataFrame:
    """Sum up the responses of each recorded region to each stimulated one.

    This is the table of ``group_regions.tsv``. Tested pairs of site and channel count as they were
    reviewed, and clipped ones only if they were. A pair that several of a participant's runs have
    counts once, by the run with the most good trials. One whose contacts lie in two regions counts
    for both.

    Parameters
    ----------
    detections : DataFrame
        A batch run's ``detections``, or the table of `detect_responses` with ``contacts``. It needs
        ``stim_label`` and ``label``. To leave out white matter, first take the rows
        ``"tissue != 'white' and stim_tissue != 'white'"``, or leave its labels out of ``regions``.
    regions : dict | callable | None
        Your own region for each label. Labels that it lacks, or for which it gives None, are left
        out. None takes each label as a region.
    %(only_local)s
    min_pairs : int
        Leave out the rows that rest on fewer tested pairs.

    Returns
    -------
    DataFrame
        A row per ``stim_label`` and ``label``, and per condition if the sites were split.

        ``n_participants``, ``n_tested``, ``n_responding``, ``n_local``
            The participants who have such pairs, and the counts of those pairs.
        ``share``, ``mean_share``
            The share of all pairs that respond, and the mean of the participants' own shares. In
            the second, each participant weighs the same.
        ``amplitude``, ``latency``, ``n1_amplitude``, ``n1_latency``
            The medians over the responses whose peak is not obscured, in V and s. The amplitudes
            are sizes, without their sign.

    See Also
    --------
    mne_carla.viz.plot_region_matrix : Draws this table.
    compare_responses : Tests a difference, which this table only describes.

    Examples
    --------
    >>> from mne_carla import compute_regions
    %(example_pairs)s
    >>> detections["stim_label"] = ["amygdala", "amygdala", "insula", "insula"]
    >>> detections["label"] = ["insula", "insula", "amygdala", "white matter"]
    >>> table = compute_regions(detections, min_pairs=2)
    >>> table[["stim_label", "label", "n_tested", "share"]].values.tolist()
    [['amygdala', 'insula', 2, 0.5]]
    """
    check_int("min_pairs", min_pairs, 1)
    if not (regions is None or callable(regions) or isinstance(regions, Mapping | pd.Series)):
        raise TypeError(
            f"regions must map labels to your regions, as a dict does; got {regions!r}."
        )
    keys = ["stim_label", "label"]
    if (pairs := pooled_pairs(detections, local, keys)).empty:
        raise ValueError(
            "No tested pair has a label at both ends. Give the contacts with an atlas, or with a "
            "column of labels, and detect again. If you took some rows, their left_out may say why."
        )
    labels = sorted({part for key in keys for text in pairs[key].unique() for part in _parts(text)})
    if (table := by_region(pairs, conditions_of(detections), regions)).empty:
        raise ValueError(f"regions leaves no pair. The labels are {listing(labels, 20)}.")
    if isinstance(regions, Mapping | pd.Series):
        known = set(map(_letters, dict(regions)))
        if alike := [name for name in labels if name not in regions and _letters(name) in known]:
            tell("regions_misspelled", labels=alike)
    return table[table["n_tested"] >= min_pairs].reset_index(drop=True)


def _parts(label: object) -> list[str]:
    return without_decimals(str(label)).split(REGIONS_APART)  # 10.0 is area 10


def _letters(label: object) -> str:
    """Give what a name keeps in any case, punctuation and padding."""
    return re.sub(r"(?<!\d)0+(?=\d)|[^\w|.]|_", "", str(label).casefold())


def by_region(pairs: pd.DataFrame, by: list[str], regions: Any = None) -> pd.DataFrame:
    """Give a row for each stimulated and recorded region of some `pooled_pairs`."""
    keys = ["stim_label", "label"]
    rename = str if regions is None else regions if callable(regions) else regions.get
    for key in keys:
        texts = pairs[key].dropna().unique()
        own = {text: pd.unique(pd.Series(map(rename, _parts(text)))) for text in texts}
        pairs = pairs.assign(**{key: [own.get(text) for text in pairs[key]]})
        pairs = pairs.explode(key).dropna(subset=key)
    return pool(pairs, [*by, *keys])


def by_distance(pairs: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Give a row for each centimetre of distance from the site."""
    steps = np.floor((pairs["distance"].astype(float) / STEP).round(6))
    low, high = (steps * STEP).round(6), ((steps + 1) * STEP).round(6)
    table = pairs.assign(distance_from=low, distance_to=high).dropna(subset="distance")
    return pool(table, [*by, "distance_from", "distance_to"])


def pool(pairs: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Count some `pooled_pairs`, and take the medians of their peaks."""
    each = pairs.groupby(list(dict.fromkeys([*keys, "participant"])), dropna=False)[RESPONDS]
    # So weighed, each participant's pairs add up to that one's share.
    groups = pairs.assign(part=pairs[RESPONDS] / each.transform("size").to_numpy())
    groups = groups.groupby(keys, dropna=False)
    table = groups.agg(
        n_participants=("participant", "nunique"),
        n_tested=(RESPONDS, "size"),
        n_responding=(RESPONDS, "sum"),
        share=(RESPONDS, "mean"),
        **{name: (name, "median") for name in _PEAKS[:2]},
    )
    table["n_local"] = groups["local"].sum(min_count=1)
    table[list(_PEAKS[2:])] = groups[list(_PEAKS[2:])].median()
    table["mean_share"] = groups["part"].sum() / table["n_participants"]
    return table.reset_index()


@dataclass(frozen=True)
class Velocity:
    """The speed in m/s at which N1 seems to travel in a straight line, and its 95 % interval.

    ``delay`` is the latency at no distance, in s.
    """

    speed: float
    low: float
    high: float
    delay: float
    n_participants: int

    @classmethod
    def of(cls, pairs: pd.DataFrame) -> "Velocity | None":
        """Average each participant's Theil-Sen slope of latency on distance, and invert that."""
        lines = []
        for _, own in pairs.dropna(subset=["distance", "n1_latency"]).groupby("participant"):
            points = own[["n1_latency", "distance"]].sort_values("distance").to_numpy(float)
            if len(points) >= _FEWEST_LATENCIES and np.ptp(points[:, 1]) >= STEP:
                some = points[evenly(np.arange(len(points)), _MOST_LATENCIES)]
                lines.append(stats.theilslopes(*some.T, method="joint")[:2])
        if not lines:
            return None
        (slope, delay), count, margin = np.mean(lines, axis=0), len(lines), np.nan
        if count > 1:
            margin = stats.t.ppf(0.975, count - 1) * stats.sem(np.array(lines)[:, 0])
        slopes = slope + np.array([0, margin, -margin])
        speed, low, high = (np.inf if own <= 0 else float(1 / own) for own in slopes)
        return cls(speed, low, high, float(delay), count)

    def __str__(self) -> str:
        if np.isinf(self.speed):
            return "Latency does not rise\nwith distance"
        if self.n_participants < 2:
            return f"{self.speed:.3g} m/s, in one participant"
        ends = (
            f"{self.low:.3g} or more"
            if np.isinf(self.high)
            else f"{self.low:.3g} to {self.high:.3g}"
        )
        return f"{self.speed:.3g} m/s (95 %: {ends})\nover {self.n_participants} participants"


@dataclass(frozen=True, eq=False)
class Study:
    """The detections and the finished sites of all runs. Each site has a ``title``."""

    detections: pd.DataFrame
    sites: pd.DataFrame

    @cached_property
    def conditions(self) -> list[str]:
        """The columns by which the sites were split."""
        return conditions_of(self.detections)

    @cached_property
    def _rows(self) -> dict[Any, Any]:
        return dict(self.detections.groupby(["recording", "site"]).indices)

    @cached_property
    def lacking(self) -> list[str]:
        """The sites without detections."""
        sites = self.sites[["recording", "site", "title"]].to_numpy()
        return [title for run, site, title in sites if (run, site) not in self._rows]

    @cached_property
    def doubtful(self) -> dict[str, Any]:
        """The rows of each site whose responses may be the hardware reference's."""
        return {
            site["title"]: rows
            for site in self.sites.to_dict("records")
            if (rows := self._rows.get((site["recording"], site["site"]))) is not None
            and site["contaminated"]
            and is_doubtful(site, self.detections.iloc[rows])
        }

    @cached_property
    def _marked(self) -> pd.DataFrame:
        doubtful = pd.Series(False, self.detections.index)
        for rows in self.doubtful.values():
            doubtful.iloc[rows] = True
        return self.detections.assign(left_out=left_out(self.detections, doubtful))

    @cached_property
    def table(self) -> pd.DataFrame:
        """Every pair, with its site's current and why it is ``left_out``."""
        currents = self.sites.set_index(["recording", "site"])["trial_current"]
        found = self._marked.join(currents, on=["recording", "site"])["trial_current"]
        return self._marked.assign(stim_current=self._marked.get("stim_current", found))

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """Those that count."""
        return pooled_pairs(self._marked, False, [])

    def account(self, name: str) -> dict[str, Any]:
        """Count the pairs that are in one of the tables, and those that are not by their reason."""
        needed, why = _NEEDS[name]
        reasons = self.table["left_out"].fillna("")
        reasons = reasons.mask((reasons == "") & self.table[needed].isna().any(axis=1), why)
        found = {str(key): int(count) for key, count in reasons.value_counts().items()}
        return {
            "Pairs": len(reasons),
            "Tested": len(reasons) - found.get("not tested", 0),
            "Pooled": found.pop("", 0),
            "LeftOut": found,
        }

    def notices(self) -> list[Notice]:
        """Tell of the runs that a table lacks, and of what is pooled though it is unlike."""
        found, runs = [], self.pairs["recording"]
        for name, lacks in (("distances", "positions"), ("regions", "labels")):
            has = self.pairs[_NEEDS[name][0]].notna().all(axis=1).groupby(runs)
            for run in has.size().index[~has.any()] if has.any().any() else ():
                count = int(has.size()[run])
                found.append(Notice.of("run_not_pooled", runs=[run], lacks=lacks, count=count))
        signals = self.detections.dropna(subset="recording_id").groupby("recording_id")
        for _, own in signals:
            if own["participant"].nunique() > 1:
                found.append(Notice.of("recording_twice", runs=list(own["recording"].unique())))
        for _, own in spelled_alike(self.table).groupby("participant"):
            found += _of_days(own) if own["recording"].nunique() > 1 else []
        for column in ("participant", "label"):
            names = self.pairs[column].dropna().drop_duplicates()
            if len(alike := names[names.map(_letters).duplicated(keep=False)]):
                runs = list(self.pairs["recording"][alike.index].unique())
                found.append(
                    Notice.of("spelled_apart", runs=runs, column=column, names=list(alike))
                )
        if "stim_current" not in self.conditions:
            tested = self.table[self.table["left_out"] != "not tested"].dropna(
                subset="stim_current"
            )
            if len(currents := tested["stim_current"].value_counts()) > 1:
                odd = tested["recording"][tested["stim_current"] != currents.index[0]].iloc[0]
                named = [f"{1e3 * current:.3g}" for current in sorted(currents.index)]
                found.append(Notice.of("currents_pooled", runs=[odd], currents=named))
        return found


def _of_days(pairs: pd.DataFrame) -> Iterator[Notice]:
    """Tell where one participant's runs do not fit together."""
    kinds = pairs.groupby("recording")["channel"].agg(lambda names: is_bipolar(names.unique()))
    if kinds.nunique() > 1:
        yield Notice.of("montages_mixed", runs=list(kinds.index[kinds]))
    contacts = pairs.reindex(columns=["label", "seizure_zone", *"xyz"]).groupby(pairs["channel"])
    differ = (contacts[["label", "seizure_zone"]].nunique() > 1).any(axis=1)
    differ |= ((contacts[[*"xyz"]].max() - contacts[[*"xyz"]].min()) > _SAME_PLACE).any(axis=1)
    if differ.any():
        runs = list(pairs["recording"][pairs["channel"].map(differ).astype(bool)].unique())
        yield Notice.of("contacts_differ", runs=runs, channels=list(differ.index[differ]))
    places = pairs.dropna(subset=[*"xyz"]).groupby([*"xyz"])
    if (renamed := places[["channel", "recording"]].transform("nunique").min(axis=1) > 1).any():
        rows = pairs.loc[renamed.index[renamed]]
        names = {
            "runs": list(rows["recording"].unique()),
            "channels": list(rows["channel"].unique()),
        }
        yield Notice.of("contacts_renamed", **names)
    overruled = is_reviewed(pairs) & (answers(pairs) != pairs["significant"]).fillna(True)
    for run, own in pairs[overruled & pairs["left_out"].isin([REPEATED])].groupby("recording"):
        yield Notice.of("review_not_pooled", runs=[run], count=len(own))
