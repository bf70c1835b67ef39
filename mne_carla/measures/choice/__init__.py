"""Which channels the reference was made of, and why."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mne_carla._logging import counted, listing
from mne_carla._notices import Notice
from mne_carla.core.columns import Column, Columns
from mne_carla.measures._base import Basis, Measure, Result

if TYPE_CHECKING:
    from mne_carla.measures._results import RunResults
    from mne_carla.measures._site import ReferencedSite

_SITES: Columns = {
    "tissue": Column("string", "The tissue of the stimulated contacts."),
    "n_trials": Column("Int64", "The pulses used."),
    "n_candidates": Column("Int64", "The channels that were usable."),
    "n_reference": Column("Int64", "The channels in the reference, if it is a set of channels."),
    "line_freq": Column("float64", "The mains frequency taken out before measuring.", "Hz"),
    "method": Column("string", "What the reference auto used here: carla, consensus or none."),
    "method_reason": Column("string", "Why it used that."),
    "mixed": Column("string", "The settings in which its trials differ, such as the current."),
    "trial_current": Column("float64", "The current, if its trials have one and the same.", "A"),
}
_CHANNELS: Columns = {
    "channel": Column("string", "A channel as recorded, or a new one of the output."),
    "rank": Column(
        "Int64", "Its place among the candidates (of its group) by rising score, from 1."
    ),
    "score": Column("float64", "Its score; n/a for an anchor.", "V^2"),
    "used": Column("boolean", "Whether it is in the reference, if that is a set of channels."),
    "excluded": Column("string", "Why it was not a candidate."),
}
_WHY = {
    ("carla", "no"): "the hardware reference was neutral, and CARLA was used",
    ("consensus", "yes"): "the hardware reference responded, and the consensus was used",
    ("consensus", "no"): (
        "the hardware reference was neutral, but CARLA's average differed from that of the quiet "
        "channels, and the consensus was used"
    ),
    ("consensus", "unknown"): (
        "the hardware reference could not be tested (too few trials, or a locked signal before the "
        "pulse), and the consensus was used"
    ),
    ("carla", "unknown"): (
        "too few contacts or leads were usable, or agreed, to judge the hardware reference, and "
        "CARLA was used"
    ),
    ("none", "unknown"): "the channels were bipolar already, and were left as recorded",
}


@dataclass(frozen=True)
class Choice(Measure):
    """The reference at each site, and each channel's part in it."""

    name = "choice"
    title = "Choice"
    always = True
    tables = {"sites": _SITES, "sitechannels": _CHANNELS}

    def compute(self, site: ReferencedSite) -> Result:
        from mne_carla.core.settings import mixed_notice
        from mne_carla.measures.choice._tissue import site_tissue
        from mne_carla.reference._grouped import site_averages
        from mne_carla.reference._per_site import notices_at

        data, used, choices = site.before, site.used, site.choices.values()
        excluded = {name: why for c in choices for name, why in c.excluded.items()} | data.excluded
        channels: dict[str, dict[str, Any]] = {
            name: {"channel": name, "excluded": excluded.get(name)}
            | ({} if used is None else {"used": name in used})
            for name in data.described
        }
        for choice in site.averages.values():
            for rank, (name, score) in enumerate(zip(choice.order, choice.scores), start=1):
                channels[name] |= {"rank": rank, "score": score}
        row = {
            "tissue": site_tissue(data.excluded, site.contacts),
            "n_trials": data.n_trials,
            "n_candidates": len(data.ch_names),
            "n_reference": None if used is None else len(used),
            "line_freq": data.line_freq,
            "method": ", ".join(dict.fromkeys(c.method for c in choices if c.method)),
            "method_reason": " ".join(dict.fromkeys(c.reason for c in choices if c.reason)),
            "mixed": ",".join(data.site.mixed),
            "trial_current": None if "stim_current" in data.site.mixed else _current(site),
        }
        parts = site_averages(site.reference).values()
        notices = [notice for part in parts for notice in notices_at(part, data.name)]
        notices += [mixed_notice(data.site.mixed)] if data.site.mixed else []
        return Result({"sites": [row], "sitechannels": list(channels.values())}, notices)

    def notices(self, run: RunResults) -> list[Notice]:
        return [
            Notice.of("channels_flat", site=site, channel=row["channel"])
            for site, own in run.of(self).items()
            for row in own.tables["sitechannels"]
            if row["excluded"] in ("flat", "not finite")
        ]

    def methods(self, basis: Basis) -> list[str]:
        sites = basis.sites
        verdicts = sites["contaminated"].map({True: "yes", False: "no"}).fillna("unknown")
        sentences = [
            f"At {len(chosen)} of {len(sites)} sites ({listing(chosen, 12, '; ')}) {why}."
            for (method, verdict), why in _WHY.items()
            if len(chosen := sites["title"][(sites["method"] == method) & (verdicts == verdict)])
        ]
        if len(sizes := sites["n_reference"].dropna()):
            sentences.append(
                f"Across {counted(len(sizes), 'site')} the reference held a median of "
                f"{sizes.median():g} channels (range {sizes.min():g}–{sizes.max():g})."
            )
        return sentences


def _current(site: ReferencedSite) -> float | None:
    import pandas as pd

    stated = pd.DataFrame(site.clean.metadata).reindex(columns=["stim_current"])["stim_current"]
    known = pd.to_numeric(stated, errors="coerce").dropna()
    return round(float(known.median()), 10) if len(known) else None
