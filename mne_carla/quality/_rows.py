"""What tables and reports keep of a site, once its signals are gone."""

from dataclasses import dataclass, field

from mne_carla.responses._rows import ResponseRow


@dataclass(frozen=True)
class SiteRow:
    """A row of the table of sites; ``app/_tables.py`` describes the columns.

    ``site`` is None in the row about a whole run's failure.
    """

    site: str | None
    tissue: str | None = None
    n_trials: int | None = None
    n_candidates: int | None = None
    n_reference: int | None = None
    line_freq: float | None = None
    r2_before: float | None = None
    r2_after: float | None = None
    r2_average: float | None = None
    r2_low_variance_25: float | None = None
    r2_low_variance_50: float | None = None
    contaminated: bool | None = None
    contamination_p: float | None = None
    contamination_rms: float | None = None
    contamination_reason: str = ""
    method: str = ""
    method_reason: str = ""
    warnings: str = ""
    error: str = ""
    file: str = ""
    contamination_rms_limit: float | None = None


@dataclass(frozen=True)
class ChannelRow:
    """A row of the table of a site's channels. The last seven fields are those of CRP."""

    site: str
    channel: str
    rank: int | None = None
    score: float | None = None
    used: bool | None = None
    excluded: str | None = None
    duration: float | None = None
    t_value: float | None = None
    p_value: float | None = None
    amplitude: float | None = None
    explained_variance: float | None = None
    p_weights: float | None = None
    p_permutation: float | None = None


@dataclass(frozen=True)
class Traces:
    """Small copies of a site's mean responses, before and after re-referencing.

    ``values`` is base64 of int8 (n_channels, 2, n_times), and ``scales`` has the microvolts of one
    step in each. ``times`` is the first and the last time, and ``artefact`` the bridged period.
    """

    channels: list[str]
    times: list[float]
    artefact: list[float]
    scales: list[float]
    values: str


@dataclass(frozen=True)
class SitePage:
    """A site in a report: its row, its channels' states, its HTML and its responses, if made."""

    row: SiteRow
    states: dict[str, str] = field(default_factory=dict)
    html: str = ""
    responses: list[ResponseRow] = field(default_factory=list)
    traces: Traces | None = None
