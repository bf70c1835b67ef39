"""The shapes that the sites evoke in some channels."""

from __future__ import annotations

import base64
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from mne_carla._notices import Notice
from mne_carla.core.columns import Column, Columns
from mne_carla.measures._base import CHANNEL, Basis, Measure, Result, Summary, option

if TYPE_CHECKING:
    from mne_carla.drawing._html import Block
    from mne_carla.io._options import Options
    from mne_carla.measures._results import RunResults
    from mne_carla.measures._site import ReferencedSite

BPC_WINDOW = (0.015, 1.0)  # s
BPC_BASELINE = (-0.5, -0.05)  # s
_SITES: Columns = {
    "channel": CHANNEL,
    "curve": Column("Int64", "The channel's curve that the site evokes, from 0; n/a for none."),
    "strength": Column("float64", "The RMS of that curve in the site's trials.", "V"),
    "snr": Column("float64", "A trial's projection on the curve over the length of the rest."),
    "explained_variance": Column("float64", "The share of a trial that the curve explains."),
    "n_trials": Column("Int64", "The good trials."),
    "reason": Column("string", "Why the site has no curve."),
}
_CURVES: Columns = {
    "channel": CHANNEL,
    "curve": Column("Int64", "The curve's number, from 0."),
    "time": Column("float64", "The time after the pulse.", "s"),
    "value": Column("float64", "The curve's value. Its squares sum to one."),
}


@dataclass(frozen=True)
class BPC(Measure):
    """The results of `compute_bpc` on the cleaned trials, for each condition on its own."""

    name = "bpc"
    title = "BPC"
    tables = {"bpc": _SITES, "curves": _CURVES}
    run_tables = ("curves",)

    # Participants may be pooled although their channels differ.
    bpc: Any = option(
        None,
        compare=False,
        nargs="+",
        metavar="CHANNEL",
        help="group the sites by the shape of these channels' responses",
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "bpc", (self.bpc,) if isinstance(self.bpc, str) else self.bpc)
        super().__post_init__()

    def check(self, reader: Options) -> None:
        from mne_carla._parameters import ParameterError
        from mne_carla.measures.bpc._compute import periods_of

        if not isinstance(self.bpc, list | tuple) or not all(isinstance(n, str) for n in self.bpc):
            raise ParameterError.of("bpc", f"must name channels; got {self.bpc!r}.")
        periods_of(self.planned_times(reader), BPC_WINDOW, BPC_BASELINE)

    def compute(self, site: ReferencedSite) -> Result:
        """Keep each channel's trials, since the curves need those of all sites."""
        from mne_carla._checks import suggestion, time_slice
        from mne_carla.core.names import Names
        from mne_carla.measures.artefact._compute import plan_for
        from mne_carla.measures.bpc._compute import periods_of, usable_trials

        data, trials = site.tested, {}
        cleaning = plan_for(data)
        samples, before = periods_of(data.times, BPC_WINDOW, BPC_BASELINE)
        for name in (Names(data.all_names).find(asked) or asked for asked in self.bpc):
            rows = data.data[:, data.all_names.index(name)] if name in data.ch_names else None
            signals = None if rows is None else cleaning.apply(rows)
            own = usable_trials(data, name, samples, before, signals)
            trials[name] = {"reason": own} if isinstance(own, str) else {"values": _packed(own)}
        times = data.times[samples]
        length = time_slice(times, None, cleaning.next_pulse).stop
        known = data.all_names
        absent = [
            Notice.of("curves_without_channel", name=repr(name), hint=suggestion(name, known))
            for name in trials
            if name not in known
        ]
        extra = {"trials": trials, "times": [times[0], times[-1], len(times)], "length": length}
        return Result(notices=absent, extra=extra)

    def gather(self, run: RunResults) -> Summary:
        import numpy as np
        import pandas as pd

        from mne_carla.core.conditions import condition_key, describe_condition
        from mne_carla.measures.bpc._compute import cluster_sites

        results, sites, curves, notices = run.of(self), [], [], []
        shown: dict[str, list[Any]] = {}
        conditions = {describe_condition(c := run.conditions[site]): c for site in results}
        for label, condition in sorted(conditions.items(), key=lambda item: condition_key(item[1])):
            own = {
                site: r.extra for site, r in results.items() if run.conditions[site] == condition
            }
            first, length = next(iter(own.values())), min(extra["length"] for extra in own.values())
            times = np.linspace(*first["times"])
            for name in first["trials"]:
                trials = {
                    site: _unpacked(extra["trials"][name], len(times), length)
                    for site, extra in own.items()
                }
                try:
                    found = cluster_sites(name, times[:length], trials, seed=0)
                except ValueError as error:
                    shown.setdefault(label, []).append(str(error))
                    notices.append(Notice.of("curves_not_found", channel=name, reason=str(error)))
                    sites += [
                        {"site": s, "channel": name, "reason": str(error)} | condition for s in own
                    ]
                    continue
                titled = found.sites.assign(site=found.sites["site"].map(run.title))
                shown.setdefault(label, []).append(replace(found, sites=titled))
                sites += found.sites.assign(channel=name, **condition).to_dict("records")
                curves += [
                    {"channel": name, "curve": k, "time": time, "value": value} | condition
                    for k, curve in enumerate(found.curves)
                    for time, value in zip(found.times, curve)
                ]
        tables = {"bpc": pd.DataFrame(sites), "curves": pd.DataFrame(curves)}
        return Summary(tables, {}, lambda: _blocks(shown), notices)

    def notices(self, run: RunResults) -> list[Notice]:
        return run.gathered[self.name].notices

    def section(self, run: RunResults) -> list[Block]:
        return run.gathered[self.name].draw()

    def methods(self, basis: Basis) -> list[str]:
        has_baseline = basis.span[0] < BPC_BASELINE[1]
        baseline = (
            f" Their mean {basis.period(BPC_BASELINE)} was subtracted." if has_baseline else ""
        )
        return [
            f"Basis profile curves (Miller et al., 2021) were found {basis.period(BPC_WINDOW)}, or "
            f"to the next pulse, in trials without {basis.removed}.{baseline} The rank was lowered "
            "until the overlaps of the loadings summed to at most 1."
        ]


def _packed(trials: Any) -> str:
    return base64.b64encode(trials.astype("<f4").tobytes()).decode()


def _unpacked(stored: dict[str, str], n_times: int, length: int) -> Any:
    import numpy as np

    if "reason" in stored:
        return stored["reason"]
    values = np.frombuffer(base64.b64decode(stored["values"]), "<f4")
    return values.reshape(-1, n_times)[:, :length].astype(float)


def _blocks(shown: dict[str, list[Any]]) -> list[Block]:
    """Draw each condition's results, or say why a channel has none."""
    from mne_carla.drawing import _html

    def draw(found: Any) -> str:
        if isinstance(found, str):
            return _html.alerts([found])
        figure = found.plot(_html.new_axes((11, 2.8 + 0.35 * len(found.curves)), columns=2))
        return _html.image(
            figure,
            "Under each curve's name is the variance that it explains. Noise gives curves too, so "
            "check that the channel responds to a curve's sites.",
        )

    parts = {label: "".join(map(draw, own)) for label, own in shown.items()}
    return [_html.Block("Basis profile curves", _html.switchable(parts))]
