"""The tables of a batch run: what each column means, and how they are written and read."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from mne_carla._files import atomic


@dataclass(frozen=True)
class Column:
    """A column's type in pandas, its description, and its unit."""

    dtype: str
    text: str
    unit: str | None = None


Columns = dict[str, Column]

_SITE: Columns = {"site": Column("string", "The stimulation site; n/a if the whole run failed.")}
ERROR: Columns = {"error": Column("string", "Why it failed; n/a if it did not.")}
RUN: Columns = {
    "participant": Column("string", "The participant's label."),
    "recording": Column("string", "The name of the source run, without suffix."),
}
SITES: Columns = {
    **_SITE,
    "tissue": Column("string", "The tissue of the stimulated contacts."),
    "n_trials": Column("Int64", "The pulses used."),
    "n_candidates": Column("Int64", "The channels that were usable."),
    "n_reference": Column("Int64", "The channels in the reference, if it is a set of channels."),
    "line_freq": Column("float64", "The mains frequency taken out before measuring.", "Hz"),
    "r2_before": Column("float64", "The mean R² between channels, as recorded."),
    "r2_after": Column("float64", "The same, after re-referencing."),
    "r2_average": Column("float64", "The same, under the common average."),
    "r2_low_variance_25": Column("float64", "The same, under the mean of the lowest 25 %."),
    "r2_low_variance_50": Column("float64", "The same, under the mean of the lowest 50 %."),
    "contaminated": Column("boolean", "Whether the hardware reference responds; n/a if unknown."),
    "contamination_p": Column("float64", "The p-value of that test."),
    "contamination_rms": Column("float64", "The RMS of the signal that quiet channels share.", "V"),
    "contamination_reason": Column("string", "The evidence for the verdict, or why there is none."),
    "method": Column("string", "What the reference auto used here: carla or consensus."),
    "method_reason": Column("string", "Why it used that."),
    "warnings": Column("string", "Why the result may not be reliable."),
    **ERROR,
    "file": Column("string", "The name of the site's epochs file, if they are stored."),
    "contamination_rms_limit": Column(
        "float64", "A 95 % upper bound on the RMS of the hardware reference's response.", "V"
    ),
}
TISSUE_TEST: Columns = {
    "tissue_p": Column("float64", "The participant's ANOVA of the reference's share by tissue.")
}
CHANNELS: Columns = {
    **_SITE,
    "channel": Column("string", "A channel as recorded, or a new one of the output."),
    "rank": Column(
        "Int64", "Its place among the candidates (of its group) by rising score, from 1."
    ),
    "score": Column("float64", "Its score; n/a for an anchor.", "V^2"),
    "used": Column("boolean", "Whether it is in the reference, if that is a set of channels."),
    "excluded": Column("string", "Why it was not a candidate."),
}
CRP: Columns = {
    "duration": Column("float64", "The response's duration after re-referencing, by CRP.", "s"),
    "t_value": Column("float64", "The t-statistic of the projections between trials."),
    "p_value": Column("float64", "Its one-sided p-value, which is too small on noise."),
    "amplitude": Column(
        "float64", "The mean weight over the root of the duration in samples.", "V"
    ),
    "explained_variance": Column("float64", "The share of a trial that the response explains."),
    "p_weights": Column("float64", "The p-value of the weights, which is too small on noise."),
    "p_permutation": Column("float64", "The p-value from sign flips, which is right on noise."),
}
DETECTIONS: Columns = {
    "site": Column("string", "The stimulation site."),
    "channel": Column("string", "The channel, after re-referencing."),
    "significant": Column("boolean", "Whether it responds; n/a if there is no decision."),
    "p_value": Column("float64", "The p-value from flipping the signs of whole trials."),
    "p_adjusted": Column("float64", "The same, corrected for false discoveries within the site."),
    "amplitude": Column("float64", "The first clear peak of either sign.", "V"),
    "latency": Column("float64", "Its time after the pulse.", "s"),
    "onset": Column("float64", "When it passes a fifth of its height.", "s"),
    "n_trials": Column("Int64", "The channel's good trials."),
    "amplitude_low": Column("float64", "The lower end of the amplitude's 95 % interval.", "V"),
    "amplitude_high": Column("float64", "Its upper end.", "V"),
    "peak_amplitude": Column("float64", "The largest peak.", "V"),
    "peak_latency": Column("float64", "Its time after the pulse.", "s"),
    "obscured": Column("boolean", "Whether the artefact may hide or distort the first peak."),
    "erdetect": Column("boolean", "A peak at 9 to 90 ms of 3.4 baseline SD, at least 170 µV."),
    "ftract": Column("boolean", "Whether the mean exceeds five baseline SD in the window."),
    "reason": Column("string", "Why there is no decision, or why a response does not count."),
    "distance": Column("float64", "From the middle of the site to the channel.", "m"),
    "tissue": Column("string", "The channel's tissue; two are joined by |."),
    "label": Column("string", "The channel's atlas label; two are joined by |."),
    "stim_tissue": Column("string", "The tissue of the stimulated contacts."),
    "stim_label": Column("string", "The atlas label of the stimulated contacts."),
    "local": Column("boolean", "Whether the response stands out from the neighbouring contacts."),
    "clipped": Column("boolean", "Whether the amplifier reached its limit in any trial."),
    "detectable": Column("float64", "The peak that would be found four times in five.", "V"),
    "n1_amplitude": Column("float64", "The largest peak of either sign at 10 to 50 ms.", "V"),
    "n1_latency": Column("float64", "Its time after the pulse.", "s"),
}
_POOLED: Columns = {
    "n_participants": Column("Int64", "The participants with such a pair of site and channel."),
    "n_tested": Column("Int64", "The pairs with a decision."),
    "n_responding": Column("Int64", "Those that respond."),
    "share": Column("float64", "Their share of the tested pairs."),
    "amplitude": Column("float64", "The median size of their first peaks, unless obscured.", "V"),
    "latency": Column("float64", "The median latency of those.", "s"),
    "n_local": Column("Int64", "The pairs whose response is local."),
    "n1_amplitude": Column("float64", "The median size of their N1, unless obscured.", "V"),
    "n1_latency": Column("float64", "The median latency of those.", "s"),
}
BY_REGION: Columns = {
    "stim_label": Column("string", "The stimulated region. A pair in two counts for both."),
    "label": Column("string", "The recorded region."),
    **_POOLED,
}
BY_DISTANCE: Columns = {
    "distance_from": Column("float64", "The shortest distance from the site in this row.", "m"),
    "distance_to": Column("float64", "The distance at which the next row starts.", "m"),
    **_POOLED,
}
RESPONSES: Columns = {
    "onset": Column("float64", "The train's start.", "s"),
    "channel": Column("string", "The channel, after re-referencing."),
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
}

# Text that a spreadsheet would run, or that reads as missing, is written after an apostrophe.
_GUARDED = re.compile(r"'*(?:[=+@]|-.*[(|!]|n/a$)", re.DOTALL)


def describe(columns: Columns) -> dict[str, Any]:
    """Describe columns for a JSON sidecar."""
    return {
        name: {"Description": column.text} | ({"Units": column.unit} if column.unit else {})
        for name, column in columns.items()
    }


def make_table(rows: Any, columns: Columns) -> pd.DataFrame:
    """Make a table with exactly these columns and types; empty text is missing."""
    table = pd.DataFrame(rows).reindex(columns=list(columns))
    table = table.astype({name: column.dtype for name, column in columns.items()})
    for name in table.select_dtypes("string"):
        table[name] = table[name].mask(table[name].eq("").fillna(False))
    return table


def write_tsv(path: Path, table: pd.DataFrame, scratch: Path) -> None:
    """Write a table as BIDS asks."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return f"'{value}" if _GUARDED.match(value) else value or "n/a"
        return "n/a" if pd.isna(value) else str(value).lower()

    with (
        atomic(path, scratch) as temporary,
        temporary.open("w", encoding="utf-8", newline="") as stream,
    ):
        writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
        writer.writerow(table.columns)
        writer.writerows(map(cell, row) for row in table.astype(object).to_numpy())


def read_tsv(path: Path, columns: Columns) -> pd.DataFrame:
    """Read what `write_tsv` wrote. Columns that are not described stay text."""
    table = pd.read_csv(path, sep="\t", dtype="string", keep_default_na=False, na_values="n/a")
    for name in table:
        kind = columns[name].dtype if name in columns else "string"
        if kind == "string":
            table[name] = table[name].map(_unguard, na_action="ignore").astype("string")
        elif kind == "boolean":
            table[name] = table[name].eq("true")
        else:
            table[name] = (
                table[name]
                .astype(object)
                .map(float, na_action="ignore")
                .astype("Float64")
                .astype(kind)
            )
    return table


def _unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and _GUARDED.match(text) else text
