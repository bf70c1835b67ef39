"""How far each channel's mean response swings."""

from dataclasses import dataclass

from mne_carla.core.columns import Column
from mne_carla.measures._base import Measure, Result, option


@dataclass(frozen=True)
class Spread(Measure):
    name = "spread"
    title = "Spread"
    help = "measure each mean response from peak to peak"
    tables = {
        "spreads": {
            "channel": Column("string", "The channel, after re-referencing."),
            "spread": Column("float64", "Its mean response from peak to peak.", "V"),
        }
    }

    spread_start: float = option(0.01, type=float, metavar="S", help="from when (default: 0.01)")

    def compute(self, site):
        means = site.tested.mean()[:, site.tested.times >= self.spread_start]
        rows = [
            {"channel": name, "spread": mean.max() - mean.min()}
            for name, mean in zip(site.tested.ch_names, means)
        ]
        return Result({"spreads": rows})

    def section(self, run):
        from mne_carla.drawing._html import Block, image, new_axes

        ax = new_axes((6, 3))
        ax.hist(run.table("spreads")["spread"] * 1e6)
        ax.set(xlabel="Peak to peak (µV)", ylabel="Channels")
        return [Block("Spread", image(ax.figure, f"The spread from {self.spread_start} s on."))]
