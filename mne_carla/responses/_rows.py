"""What is known of one channel's response to one site."""

from collections.abc import Iterable
from dataclasses import dataclass, fields

import pandas as pd

DECAY = "only a decay of the artefact"
FEW_TRIALS = "too few trials for a decision"
TOO_FAST = "pulses too fast"
TOO_SMALL = "below the smallest amplitude"


@dataclass(frozen=True)
class ResponseRow:
    """A row of the table of `detect_responses`, which describes the columns."""

    site: str
    channel: str
    significant: bool | None = None
    p_value: float | None = None
    p_adjusted: float | None = None
    amplitude: float | None = None
    latency: float | None = None
    onset: float | None = None
    n_trials: int = 0
    amplitude_low: float | None = None
    amplitude_high: float | None = None
    peak_amplitude: float | None = None
    peak_latency: float | None = None
    obscured: bool | None = None
    erdetect: bool | None = None
    ftract: bool | None = None
    reason: str = ""
    distance: float | None = None
    tissue: str | None = None
    label: str | None = None
    stim_tissue: str | None = None
    stim_label: str | None = None
    local: bool | None = None
    clipped: bool | None = None
    detectable: float | None = None
    n1_amplitude: float | None = None
    n1_latency: float | None = None
    stim_contacts: str | None = None
    seizure_zone: bool | None = None
    stim_seizure_zone: bool | None = None
    n2_amplitude: float | None = None
    n2_latency: float | None = None
    rms: float | None = None
    area: float | None = None
    baseline_sd: float | None = None
    n1_z: float | None = None
    n2_z: float | None = None
    rms_z: float | None = None
    area_z: float | None = None
    signal: str | None = None


@dataclass(frozen=True)
class ReviewedRow(ResponseRow):
    """The same with the columns that a batch run adds."""

    responds: bool | None = None
    decision: str | None = None
    stale_decision: str | None = None
    disputed: bool | None = None
    recording_id: str | None = None
    x: float | None = None
    y: float | None = None
    z: float | None = None
    stim_x: float | None = None
    stim_y: float | None = None
    stim_z: float | None = None
    frame: str | None = None
    space: str | None = None


@dataclass(frozen=True)
class Grounds:
    """What a reviewer needs to know of a row besides its columns.

    That is the trials that clipped, those that have a spike and so are not in the mean, and the
    numbers of a `Contrast` with the ``neighbours``.
    """

    n_clipped: int = 0
    n_spikes: int = 0
    neighbours: tuple[str, ...] = ()
    local_p: float | None = None
    share: float | None = None
    least: float | None = None


def response_table(rows: Iterable[ResponseRow]) -> pd.DataFrame:
    """Make the table that users get."""
    kinds: dict[object, str] = {
        bool | None: "boolean",
        float | None: "float64",
        int: "int64",
        str | None: "object",
    }
    table = pd.DataFrame(map(vars, rows), columns=[item.name for item in fields(ResponseRow)])
    return table.astype({f.name: kinds[f.type] for f in fields(ResponseRow) if f.type in kinds})
