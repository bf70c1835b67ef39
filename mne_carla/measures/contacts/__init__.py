"""Which contacts seem broken, and what reviewers have left out."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mne_carla._logging import counted
from mne_carla._notices import Notice
from mne_carla.core.columns import Column, Columns
from mne_carla.measures._base import Basis, Measure, Result

if TYPE_CHECKING:
    import pandas as pd

    from mne_carla.drawing._html import Block
    from mne_carla.measures._results import RunResults
    from mne_carla.measures._site import ReferencedSite

_N_TIMES = 500  # of a trace
_MOST_DRAWN = 24
_CODES = {
    "noisy": "contact_noisy",
    "mains": "contact_mains",
    "disconnected": "contact_disconnected",
}
_EXCLUDED: Columns = {
    "n_excluded_trials": Column("Int64", "The trials that reviewers have left out."),
    "n_excluded_channels": Column("Int64", "The channels that they have left out of all trials."),
    "n_excluded_signals": Column("Int64", "The channels in single trials that they have left out."),
}


@dataclass(frozen=True)
class Contacts(Measure):
    """The suggestions of `find_bad_channels`, with a trace of each."""

    name = "contacts"
    title = "Contacts"
    always = comes_first = True
    tables = {"sites": _EXCLUDED}

    def compute(self, site: ReferencedSite) -> Result:
        import numpy as np

        from mne_carla.measures.contacts._compute import Limits, Rest

        rest = Rest.of(site.before)
        names, rows = rest.judge(Limits())
        step, traces = math.ceil(rest.segments.shape[2] / _N_TIMES), {}
        for name in (row["channel"] for row in rows):
            # The segment of median size, beside the channel of median size at that time.
            column = rest.names.index(name)
            own = rest.segments[rest.counted[:, column]][..., ::step]
            trial = own[np.argsort(own[:, column].std(axis=1))[len(own) // 2]]
            pair = trial[[column, np.argsort(trial.std(axis=1))[len(trial) // 2]]]
            traces[name] = (1e6 * (pair - pair.mean(axis=1, keepdims=True))).round(1)
        return Result(
            extra={"judged": names, "rows": rows, "traces": traces, "step": step / rest.sfreq}
        )

    def _suspects(self, run: RunResults) -> pd.DataFrame:
        from mne_carla.measures.contacts._compute import Limits, suspects

        found = [(own.extra["judged"], own.extra["rows"]) for own in run.of(self).values()]
        return suspects(found, Limits())

    def notices(self, run: RunResults) -> list[Notice]:
        return [
            Notice.of(_CODES[row["reason"]], channel=row["channel"], ratio=row["value"])
            for row in self._suspects(run).to_dict("records")
        ]

    def methods(self, basis: Basis) -> list[str]:
        counts = basis.sites.reindex(columns=list(_EXCLUDED)).fillna(0).astype(int)
        (trials, channels, signals), n_sites = counts.sum(), int(counts.any(axis=1).sum())
        parts = {
            counted(trials, "trial"): trials,
            f"a channel from all trials of a site {counted(channels, 'time')}": channels,
            f"a channel from a single trial {counted(signals, 'time')}": signals,
        }
        said = ", and ".join(text for text, count in parts.items() if count)
        where = f"at {n_sites} of the sites that were analysed, before re-referencing"
        return [f"On review, we excluded {said} ({where})."] if said else []

    def section(self, run: RunResults) -> list[Block]:
        from mne_carla.drawing._html import Block
        from mne_carla.measures.contacts._figures import suspect_traces

        table, traces = self._suspects(run), []
        for row in table[:_MOST_DRAWN].to_dict("records"):
            name = row["channel"]
            site, own = next(
                (k, r.extra) for k, r in run.of(self).items() if name in r.extra["traces"]
            )
            traces.append((row, run.title(site), own["traces"][name], own["step"]))
        if not traces:
            return []
        return [Block("Suspect contacts", suspect_traces(traces, list(table["channel"])))]
