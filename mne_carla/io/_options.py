"""The parameters that the readers share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

from mne_carla._checks import check_int, check_interval, check_number, check_option
from mne_carla._parameters import ParameterError, advice
from mne_carla._typing import Window


@dataclass(frozen=True)
class Options:
    """The parameters that the readers share; see `read_ccep_bids`."""

    tmin: float = -0.5
    tmax: float = 1.0
    highpass: float | None = None
    interpolate: Window | None = None
    min_trials: int = 1
    drop_soz: bool = False
    site_column: str | Sequence[str] | None = None
    current_column: str | None = None
    current_unit: str | None = None
    units: str | None = None
    space: str | None = None
    by: Sequence[str] | None = None  # in a batch, the columns that define a site

    def __post_init__(self) -> None:
        check_interval(advice("(tmin, tmax)", "--tmin and --tmax"), self.span)
        check_int("min_trials", self.min_trials, 1)
        check_option("drop_soz", self.drop_soz, (False, True))
        if self.highpass is not None:
            check_number("highpass", self.highpass, 0)
        if self.interpolate is not None:
            start, stop = check_interval("interpolate", self.interpolate)
            if stop - start >= 1:
                raise ParameterError.of(
                    "interpolate",
                    f"({start:g}, {stop:g}) would replace {stop - start:g} s of signal at every "
                    "pulse. Give it in seconds, such as -0.002 and 0.008.",
                )

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Pick the options from the arguments of a function that spells them out."""
        return cls(**{item.name: arguments.get(item.name, item.default) for item in fields(cls)})

    @property
    def span(self) -> Window:
        """The epoch's ends."""
        return self.tmin, self.tmax

    def describe(self) -> str:
        """Describe them for a methods paragraph."""
        start, stop = self.tmin * 1e3, self.tmax * 1e3
        steps = [f"Epochs ran from {start:g} to {stop:g} ms around each pulse."]
        if span := self.interpolate:
            start, stop = span[0] * 1e3, span[1] * 1e3
            steps.append(f"The artefact was interpolated linearly from {start:g} to {stop:g} ms.")
        if self.highpass:
            steps.append(
                f"The signals were high-pass filtered at {self.highpass:g} Hz (second-order "
                "Butterworth, forward and back)."
            )
        if self.by:
            steps.append(f"Each site's trials were split by {' and '.join(self.by[1:])}.")
        if self.drop_soz:
            steps.append("Sites in the seizure onset zone were left out.")
        if self.min_trials > 1:
            steps.append(f"Sites with fewer than {self.min_trials} good pulses were left out.")
        return " ".join(steps)
