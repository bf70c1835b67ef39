"""The pairs of a whole study: which are pooled, and what became of the others."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from mne_carla._notices import Notice
from mne_carla.core.names import is_bipolar
from mne_carla.responses._pairs import REPEATED, answers, conditions_of, is_reviewed, spelled_alike
from mne_carla.responses._pooling import is_doubtful, left_out, pooled_pairs

_SAME_PLACE = 0.002  # m on any axis, by which two days' positions of a contact may differ
# What a pair needs to be in each table, and why it is left out without that.
NEEDS = {
    "detections": ([], ""),
    "regions": (["stim_label", "label"], "no label at one end"),
    "distances": (["distance"], "no position at one end"),
}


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
        needed, why = NEEDS[name]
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
            has = self.pairs[NEEDS[name][0]].notna().all(axis=1).groupby(runs)
            for run in has.size().index[~has.any()] if has.any().any() else ():
                count = int(has.size()[run])
                found.append(Notice.of("run_not_pooled", runs=[run], lacks=lacks, count=count))
        signals = self.detections.dropna(subset="recording_id").groupby("recording_id")
        for _, own in signals:
            if own["participant"].nunique() > 1:
                found.append(Notice.of("recording_twice", runs=list(own["recording"].unique())))
        for _, own in spelled_alike(self.table).groupby("participant"):
            found += _of_days(own) if own["recording"].nunique() > 1 else []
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
    overruled = is_reviewed(pairs) & (answers(pairs) != pairs["significant"]).fillna(True)
    for run, own in pairs[overruled & pairs["left_out"].isin([REPEATED])].groupby("recording"):
        yield Notice.of("review_not_pooled", runs=[run], count=len(own))
