"""The responses during trains of high-frequency stimulation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from mne_carla._logging import listing
from mne_carla._notices import Notice
from mne_carla.core.columns import RUN, Column, Columns
from mne_carla.measures._base import CHANNEL, RunMeasure, Summary, option

if TYPE_CHECKING:
    import pandas as pd

    from mne_carla.drawing._html import Block
    from mne_carla.io._options import Options
    from mne_carla.io.bids._run import Run

_RESPONSES: Columns = {
    "onset": Column("float64", "The train's start.", "s"),
    "channel": CHANNEL,
    "amplitude": Column("float64", "The comb-filtered RMS, less that of the baseline.", "V"),
    "z": Column("float64", "The rise of the sub-intervals' RMS, in baseline deviations."),
    "p_value": Column("float64", "Of the rank-sum test on the sub-intervals; too small on noise."),
    "significant": Column("boolean", "Whether z > 3 and p < 0.05."),
    "p_locked": Column("float64", "Of the test for lines at the pulse rate; right on noise."),
    "artefact": Column("float64", "The height of the stimulus artefact.", "V"),
    "asymmetry": Column("float64", "The share by which one polarity's artefact is smaller."),
    "reason": Column("string", "Why it was not scored."),
    "clipped": Column("boolean", "Whether the amplifier saturated, which fakes a response."),
    "stim_freq": Column("float64", "The pulse rate.", "Hz"),
    "stim_site": Column("string", "The stimulation site."),
    "stim_contacts": Column("string", "Its contacts in the order delivered."),
    "stim_current": Column("float64", "The current.", "A"),
    **{f"stim_{axis}": Column("float64", "The site's position.", "m") for axis in "xyz"},
    "stim_label": Column("string", "The atlas label of the site's first contact."),
    "bad_channels": Column("string", "The channels that are bad in this train only."),
    "duration": Column("float64", "The train's length; 5 s if the events give none.", "s"),
    "distance": Column("float64", "From the site to the channel.", "m"),
    "range": Column("string", "Short under 30 mm, else long."),
    "channel_label": Column("string", "The channel's atlas label; two are joined by |."),
}
_MAPS: Columns = {
    "range": Column("string", "all, or the channels at a short or a long distance from the site."),
    "region": Column("string", "The recorded region. A channel in two counts for both."),
    "amplitude": Column("float64", "The mean over its unclipped channels and all trains.", "V"),
    "n_stimulations": Column("Int64", "The trains that this rests on."),
    "n_participants": Column("Int64", "Their participants."),
}


@dataclass(frozen=True)
class Trains(RunMeasure):
    """The table of `mne_carla.hfs.compute_responses`."""

    name = "trains"
    title = "Trains"
    help = "measure responses during trains instead (default method: bipolar)"
    tables = {"responses": _RESPONSES}
    group_tables = {"responses": RUN | _RESPONSES, "maps": _MAPS}
    default_method = "bipolar"

    stim_freq: float | None = option(
        None, type=float, metavar="HZ", help="their pulse rate (default: estimated)"
    )

    def check(self, reader: Options) -> None:
        from mne_carla._checks import check_number

        if self.stim_freq is not None:
            check_number("stim_freq", self.stim_freq, 0)

    def analyse(self, run: Run, reader: Options, password: str | None, reference: Any) -> Summary:
        import mne

        from mne_carla.core.sites import recorded_layout
        from mne_carla.io._assemble import read_runs
        from mne_carla.io._screening import leave_out
        from mne_carla.io.bids._contacts import contacts_for, with_unrecorded
        from mne_carla.measures.detection._rows import Anatomy
        from mne_carla.measures.trains._compute import compute_responses
        from mne_carla.measures.trains._networks import add_distances
        from mne_carla.measures.trains._read import read_trains
        from mne_carla.reference._base import with_contacts
        from mne_carla.reference._local import Bipolar

        raw, pulses = read_runs(run, reader, password, trains=True, anonymous=True)
        contacts = contacts_for(run, reader.space, raw.ch_names)
        trains = read_trains(
            run.of(run, reader.space),
            site_column=reader.site_column,
            current_column=reader.current_column,
            current_unit=reader.current_unit,
        )
        in_zone = (pulses["reason"] == "seizure onset zone").to_numpy()
        leave_out(trains, in_zone, "seizure onset zone")
        is_bipolar_already = type(reference) is Bipolar and recorded_layout(raw.info).bipolar
        reference = None if is_bipolar_already else with_contacts(reference, contacts)
        responses = compute_responses(raw, trains, stim_freq=self.stim_freq, reference=reference)
        if responses["amplitude"].isna().all():
            raise ValueError(
                f"No train could be measured: {listing(responses['reason'].unique(), 3)}. For "
                "single pulses, leave out --trains."
            )
        if (contacts := with_unrecorded(contacts, run, reader.space)) is not None:
            responses = add_distances(responses, contacts)
            names = list(responses["channel"].unique())
            anatomy = Anatomy(mne.create_info(names, 1, "seeg"), contacts)
            labels = {name: anatomy.describe([name], "label") for name in names}
            responses["channel_label"] = responses["channel"].map(labels)

        def draw() -> list[Block]:
            from mne_carla.measures.trains._section import train_blocks

            blocks = train_blocks(responses, raw, contacts)
            return [replace(block, section="Stimulation trains") for block in blocks]

        return Summary({"responses": responses.drop(columns="participant")}, {}, draw)

    def pool(self, tables: dict[str, pd.DataFrame]) -> Summary:
        import pandas as pd

        from mne_carla.measures.trains._networks import pool_responses, usable_rows
        from mne_carla.measures.trains._section import group_train_blocks

        table = tables["responses"]
        usable = table[usable_rows(table)]
        labelled = usable.dropna(subset="channel_label")
        rows = pd.concat([labelled.assign(range="all"), labelled])
        maps = pool_responses(
            rows, effect="range", region="channel_label", min_stimulations=1, min_participants=1
        )
        maps = maps.rename(columns={"effect": "range"})
        left_out = {
            "not scored, or clipped": len(table) - len(usable),
            "no label": len(usable) - len(labelled),
        }
        account = {
            "Pairs": len(table),
            "Tested": len(usable),
            "Pooled": len(labelled),
            "LeftOut": left_out,
        }
        lacking = usable["recording"][~usable["recording"].isin(labelled["recording"])]
        notices = [
            Notice.of("run_not_pooled", runs=[run], lacks="labels", count=int(count))
            for run, count in lacking.value_counts().items()
            if len(labelled)
        ]
        return Summary(
            {"responses": table, "maps": maps},
            {},
            lambda: group_train_blocks(table, maps, account),
            notices,
            {"maps": account},
        )
