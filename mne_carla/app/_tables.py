"""The tables of a batch run: what each column means, and how they are written and read."""

import csv
import re
from pathlib import Path
from typing import Any

import pandas as pd

from mne_carla._files import atomic

# Each column's type, description and unit.
Columns = dict[str, tuple[str, str, str | None]]

_SITE: Columns = {"site": ("string", "The stimulation site; n/a if the whole run failed.", None)}
ERROR: Columns = {"error": ("string", "Why it failed; n/a if it did not.", None)}
RUN: Columns = {
    "participant": ("string", "The participant's label.", None),
    "recording": ("string", "The name of the source run, without suffix.", None),
}
SITES: Columns = {
    **_SITE,
    "tissue": ("string", "The tissue of the stimulated contacts.", None),
    "n_trials": ("Int64", "The pulses used.", None),
    "n_candidates": ("Int64", "The channels that were usable.", None),
    "n_reference": ("Int64", "The channels in the reference, if it is a set of channels.", None),
    "line_freq": ("float64", "The mains frequency taken out before measuring.", "Hz"),
    "r2_before": ("float64", "The mean R² between channels, as recorded.", None),
    "r2_after": ("float64", "The same, after re-referencing.", None),
    "r2_average": ("float64", "The same, under the common average.", None),
    "r2_low_variance_25": ("float64", "The same, under the mean of the lowest 25 %.", None),
    "r2_low_variance_50": ("float64", "The same, under the mean of the lowest 50 %.", None),
    "contaminated": ("boolean", "Whether the hardware reference responds; n/a if unknown.", None),
    "contamination_p": ("float64", "The p-value of that test.", None),
    "contamination_rms": ("float64", "The RMS of the signal that quiet channels share.", "V"),
    "contamination_reason": ("string", "The evidence for the verdict, or why there is none.", None),
    "method": ("string", "What the reference auto used here: carla or consensus.", None),
    "method_reason": ("string", "Why it used that.", None),
    "warnings": ("string", "Why the result may not be reliable.", None),
    **ERROR,
    "file": ("string", "The name of the site's epochs file.", None),
}
CHANNELS: Columns = {
    **_SITE,
    "channel": ("string", "A channel as recorded, or a new one of the output.", None),
    "rank": (
        "Int64",
        "Its place among the candidates (of its group) by rising score, from 1.",
        None,
    ),
    "score": ("float64", "Its score; n/a for an anchor.", "V^2"),
    "used": ("boolean", "Whether it is in the reference, if that is a set of channels.", None),
    "excluded": ("string", "Why it was not a candidate.", None),
}
CRP: Columns = {
    "duration": ("float64", "The response's duration after re-referencing, by CRP.", "s"),
    "t_value": ("float64", "The t-statistic of the projections between trials.", None),
    "p_value": ("float64", "Its one-sided p-value, which is too small on noise.", None),
    "amplitude": ("float64", "The mean weight over the root of the duration in samples.", "V"),
    "explained_variance": ("float64", "The share of a trial that the response explains.", None),
    "p_weights": ("float64", "The p-value of the weights, which is too small on noise.", None),
}
RESPONSES: Columns = {
    "onset": ("float64", "The train's start.", "s"),
    "channel": ("string", "The channel, after re-referencing.", None),
    "amplitude": ("float64", "The comb-filtered RMS, less that of the baseline.", "V"),
    "z": ("float64", "The rise of the sub-intervals' RMS, in baseline deviations.", None),
    "p_value": ("float64", "Of the rank-sum test on the sub-intervals.", None),
    "significant": ("boolean", "Whether z > 3 and p < 0.05.", None),
    "reason": ("string", "Why it was not scored.", None),
    "clipped": ("boolean", "Whether the amplifier saturated, which fakes a response.", None),
    "stim_freq": ("float64", "The pulse rate.", "Hz"),
    "stim_site": ("string", "The stimulation site.", None),
    "stim_contacts": ("string", "Its contacts in the order delivered.", None),
    "stim_current": ("float64", "The current.", "A"),
    **{f"stim_{axis}": ("float64", "The site's position.", "m") for axis in "xyz"},
    "stim_label": ("string", "The atlas label of the site's first contact.", None),
    "bad_channels": ("string", "The channels that are bad in this train only.", None),
    "duration": ("float64", "The train's length; 5 s if the events give none.", "s"),
    "distance": ("float64", "From the site to the channel.", "m"),
    "range": ("string", "Short under 30 mm, else long.", None),
}

# Text that a spreadsheet would run, or that reads as missing, is written after an apostrophe.
_GUARDED = re.compile(r"'*(?:[=+@]|-.*[(|!]|n/a$)", re.DOTALL)


def describe(columns: Columns) -> dict[str, Any]:
    """Describe columns for a JSON sidecar."""
    return {
        name: {"Description": text} | ({"Units": unit} if unit else {})
        for name, (_, text, unit) in columns.items()
    }


def make_table(rows: Any, columns: Columns) -> pd.DataFrame:
    """Make a table with exactly these columns and types; empty text is missing."""
    table = pd.DataFrame(rows).reindex(columns=list(columns))
    table = table.astype({name: kind for name, (kind, _, _) in columns.items()})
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
        kind = columns.get(name, ("string",))[0]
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
