"""The columns of the tables of detections."""

from dataclasses import MISSING, dataclass, field, fields
from typing import Any, get_args

from mne_carla.core.columns import RUN, Column, Columns

_DTYPES: dict[Any, str] = {str: "string", bool: "boolean", float: "float64", int: "Int64"}


def _column(text: str, unit: str | None = None, *, default: Any = None) -> Any:
    """Declare a field of a row, with what its sidecar says of it."""
    return field(default=default, metadata={"text": text, "unit": unit})


@dataclass(frozen=True)
class ResponseRow:
    """A row of the table of `detect_responses`."""

    site: str = _column("The stimulation site.", default=MISSING)
    channel: str = _column("The channel, after re-referencing.", default=MISSING)
    significant: bool | None = _column("Whether the test finds a response; n/a if it cannot say.")
    p_value: float | None = _column("The p-value of the test for a response.")
    p_adjusted: float | None = _column("The same, corrected for false discoveries within the site.")
    amplitude: float | None = _column("The first clear peak, with its sign.", "V")
    latency: float | None = _column("Its time after the pulse.", "s")
    onset: float | None = _column("When it passes a fifth of its height.", "s")
    n_trials: int = _column("The channel's good trials.", default=0)
    amplitude_low: float | None = _column("The lower end of the amplitude's 95 % interval.", "V")
    amplitude_high: float | None = _column("Its upper end.", "V")
    peak_amplitude: float | None = _column("The largest peak, with its sign.", "V")
    peak_latency: float | None = _column("Its time after the pulse.", "s")
    obscured: bool | None = _column("Whether the artefact may hide or distort the first peak.")
    erdetect: bool | None = _column("A peak by 90 ms of 3.4 baseline SD, and at least 170 µV.")
    ftract: bool | None = _column("Whether the mean exceeds five baseline SD in the window.")
    reason: str = _column("Why there is no decision, or why a response does not count.", default="")
    distance: float | None = _column("From the middle of the site to the channel.", "m")
    tissue: str | None = _column("The channel's tissue; two are joined by |.")
    label: str | None = _column("The channel's atlas label; two are joined by |.")
    stim_tissue: str | None = _column("The tissue of the stimulated contacts.")
    stim_label: str | None = _column("The atlas label of the stimulated contacts.")
    local: bool | None = _column("Whether the response stands out from the neighbouring contacts.")
    clipped: bool | None = _column("Whether the amplifier reached its limit in any trial.")
    detectable: float | None = _column("The peak that would be found four times in five.", "V")
    n1_amplitude: float | None = _column("The largest peak in the N1 window, with its sign.", "V")
    n1_latency: float | None = _column("Its time after the pulse.", "s")
    stim_contacts: str | None = _column("The stimulated contacts, joined by a comma.")
    seizure_zone: bool | None = _column("Whether the channel is in the seizure onset zone.")
    stim_seizure_zone: bool | None = _column("Whether either stimulated contact is.")
    n2_amplitude: float | None = _column("The largest peak in the N2 window, with its sign.", "V")
    n2_latency: float | None = _column("Its time after the pulse.", "s")
    rms: float | None = _column("The RMS of the mean in the area window.", "V")
    area: float | None = _column("The area under the rectified mean there.", "V*s")
    baseline_sd: float | None = _column("The standard deviation of the mean before the pulse.", "V")
    n1_z: float | None = _column("n1_amplitude over baseline_sd.")
    n2_z: float | None = _column("n2_amplitude over baseline_sd.")
    rms_z: float | None = _column("rms over baseline_sd.")
    area_z: float | None = _column("area over baseline_sd.", "s")
    signal: str | None = _column("A mark of the mean response, which tells when it has changed.")


@dataclass(frozen=True)
class ReviewedRow(ResponseRow):
    """The same with the columns that a batch run adds."""

    responds: bool | None = _column("The test's answer, unless a reviewer overruled it.")
    decision: str | None = _column(
        "A reviewer's: accept if it responds, and reject if it does not."
    )
    stale_decision: str | None = _column("One that was made on another signal, and is not used.")
    disputed: bool | None = _column(
        "Whether its reviewers differ, so that the test's answer holds."
    )
    recording_id: str | None = _column("What tells the recording from another of the same name.")
    x: float | None = _column("The channel's position, as RAS.", "m")
    y: float | None = _column("The channel's position, as RAS.", "m")
    z: float | None = _column("The channel's position, as RAS.", "m")
    stim_x: float | None = _column("The middle of the site.", "m")
    stim_y: float | None = _column("The middle of the site.", "m")
    stim_z: float | None = _column("The middle of the site.", "m")
    frame: str | None = _column("Of both: mni for a template, or the patient's surface or scanner.")
    space: str | None = _column("The BIDS name of their coordinate system.")


_DECLARED = {
    item.name: Column(_DTYPES[(*get_args(item.type), item.type)[0]], **item.metadata)
    for item in fields(ReviewedRow)
}
# Released columns keep their places, so the signal comes after the first three of a review.
_FIRST = [item.name for item in fields(ResponseRow) if item.name != "signal"]
_FIRST += ["responds", "decision", "stale_decision"]
DETECTIONS: Columns = {name: _DECLARED[name] for name in _FIRST} | _DECLARED
OF_STUDY: Columns = {
    **RUN,
    **DETECTIONS,
    "stim_current": Column("float64", "The current; n/a if the site's trials differ in it.", "A"),
    "left_out": Column("string", "Why the pair is in no pooled table; n/a if it counts."),
}
REVIEW: Columns = {
    "n_reviewed": Column("Int64", "The channels on which a reviewer has decided."),
    "n_overruled": Column("Int64", "Those whose decision is not the test's answer."),
    "n_stale": Column("Int64", "The channels whose decision was made on another signal."),
    "n_disputed": Column("Int64", "The channels on which reviewers differ."),
}
_POOLED: Columns = {
    "n_participants": Column("Int64", "The participants with such a pair of site and channel."),
    "n_tested": Column("Int64", "The pairs with a decision; clipped ones only if reviewed."),
    "n_responding": Column("Int64", "Those that respond."),
    "share": Column("float64", "Their share of the tested pairs."),
    "amplitude": Column(
        "float64", "Their median first peak, without its sign, unless obscured.", "V"
    ),
    "latency": Column("float64", "The median latency of those.", "s"),
    "n_local": Column("Int64", "The pairs whose response is local."),
    "n1_amplitude": Column("float64", "Their median N1, without its sign, unless obscured.", "V"),
    "n1_latency": Column("float64", "The median latency of those.", "s"),
    "mean_share": Column("float64", "The mean of the participants' own shares."),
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
