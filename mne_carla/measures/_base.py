"""How a measure declares itself. Its flags, tables, cache entry and report section follow.

``mne-carla --help`` loads every measure, so their files import what is slow inside the hooks.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar, Self

from mne_carla._notices import Notice
from mne_carla.core.columns import Column, Columns

if TYPE_CHECKING:
    import mne
    import pandas as pd

    from mne_carla._typing import Array, Window
    from mne_carla.drawing._html import Block
    from mne_carla.io._options import Options
    from mne_carla.io.bids._run import Run
    from mne_carla.measures._results import RunResults
    from mne_carla.measures._site import ReferencedSite

CHANNEL = Column("string", "The channel, after re-referencing.")


@dataclass(frozen=True)
class Result:
    """What was found at one site, as plain data that JSON holds.

    ``tables`` has rows by the name of their table, without the column ``site``. ``extra`` is
    whatever else the report needs. ``notices`` are what a user should know of the site.
    """

    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)
    extra: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> Self:
        """Make it from what JSON gives back."""
        return cls(stored["tables"], [Notice(**own) for own in stored["notices"]], stored["extra"])


@dataclass(frozen=True, eq=False)
class Basis:
    """What a methods paragraph is about: the finished ``sites``, and how all were treated.

    ``span`` has the ends of the epochs, and ``min_rms`` is the floor of contamination.
    """

    sites: pd.DataFrame
    span: Window
    min_rms: float = 0.0

    @property
    def removed(self) -> str:
        """What was taken out of the trials before measuring."""
        n_mains, total = self.sites["line_freq"].count(), len(self.sites)
        if n_mains == total:
            return "the mains and the stimulus artefact"
        some = f" and, at {n_mains} of {total} sites, the mains" if n_mains else ""
        return f"the stimulus artefact{some}"

    def period(self, window: Window) -> str:
        """Write as much of a period as the epochs hold."""
        start, stop = max(window[0], self.span[0]), min(window[1], self.span[1])
        return f"from {1e3 * start:.4g} to {1e3 * stop:.4g} ms"


@dataclass(frozen=True, eq=False)
class Summary:
    """What a measure makes of a whole run or group: tables, notes for their sidecars, and HTML.

    ``details`` has the notes that are for one table only. A group's notices name their ``runs``.
    """

    tables: dict[str, pd.DataFrame]
    about: dict[str, Any]
    draw: Callable[[], list[Block]]
    notices: list[Notice] = field(default_factory=list)
    details: dict[str, dict[str, Any]] = field(default_factory=dict)


def option(default: Any, *, compare: bool = True, **argument: Any) -> Any:
    """Declare a field of a measure as a flag; ``argument`` goes to argparse.

    A field with the measure's own name takes the place of its switch. Without ``compare``, runs
    that differ in it can be pooled.
    """
    return field(default=default, compare=compare, metadata=argument)


def interval(default: tuple[float, float] | None, text: str) -> Any:
    """Declare an option that has two numbers."""
    text += "" if default is None else f" (default: {default[0]:g} {default[1]:g})"
    return option(default, type=float, nargs=2, metavar=("FROM", "TO"), help=text)


@dataclass(frozen=True)
class Measure:
    """A measure, whose fields are its options. Of its hooks, only `compute` is needed.

    Attributes
    ----------
    name, help : str
        Its flag, and the flag's help.
    always : bool
        Whether every site has it. It then has no flag.
    title : str
        The key of its settings in the sidecars.
    tables, group_tables : dict
        The columns that it writes to ``*_<name>.tsv`` and ``group_<name>.tsv``. It may add to the
        tables ``sites`` and ``sitechannels``, whose rows are joined by site and channel.
    run_tables : tuple of str
        Those of its tables whose rows are about no site.
    has_verdict : bool
        Whether its own columns of the table of sites tell its notices, so that the column
        ``warnings`` does not.
    needs_source : bool
        If False, `compute` gets the re-referenced `SiteData`, perhaps of the stored epochs.
    comes_first : bool
        Whether its section comes right after the report's summary.
    for_recordings : bool
        Whether it is made by default when the command starts from a clinical export.
    per_site : bool
        False for a `RunMeasure`.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    help: ClassVar[str] = ""
    tables: ClassVar[dict[str, Columns]] = {}
    group_tables: ClassVar[dict[str, Columns]] = {}
    run_tables: ClassVar[tuple[str, ...]] = ()
    always: ClassVar[bool] = False
    has_verdict: ClassVar[bool] = False
    needs_source: ClassVar[bool] = True
    comes_first: ClassVar[bool] = False
    for_recordings: ClassVar[bool] = False
    per_site: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name, value in vars(self).items():  # flags and sidecars give lists
            object.__setattr__(self, name, tuple(value) if isinstance(value, list) else value)

    def check(self, reader: Options) -> None:
        """Refuse wrong options, or epochs that cannot serve, before anything is read."""

    @staticmethod
    def planned_times(reader: Options) -> Array:
        """Stand in for the epochs' times, so that `check` can test periods against them."""
        import numpy as np

        return np.linspace(*reader.span, 10001)

    def check_signal(self, info: mne.Info) -> None:
        """Refuse a run whose signals cannot serve, before any of its sites is worked on."""

    def compute(self, site: Any, /) -> Result:
        """Measure one `ReferencedSite`."""
        raise NotImplementedError

    def singled_out(self, results: Mapping[str, Result]) -> list[str]:
        """Name the few of some sites that get its `close_up`."""
        return []

    def close_up(self, site: ReferencedSite) -> str:
        """Draw a figure that needs a site's signals, and is too slow to draw for every site."""
        raise NotImplementedError

    def gather(self, run: RunResults) -> Summary | None:
        """Make the tables that need the results of all of a run's sites."""
        return None

    def notices(self, run: RunResults) -> list[Notice]:
        """Give the notices that follow from its tables, or from those of several measures."""
        return []

    def passed(self, run: RunResults) -> list[str]:
        """Say for the report's summary what it has checked and found in order."""
        return []

    def section(self, run: RunResults) -> list[Block]:
        """Draw its part of a run's report."""
        return []

    def at_site(self, run: RunResults, site: str) -> str:
        """Give the HTML that it adds to a site's part of the report."""
        return ""

    def methods(self, basis: Basis) -> list[str]:
        """Give its sentences of the methods paragraph, from the sites that have it."""
        return []

    def pool(self, tables: dict[str, pd.DataFrame]) -> Summary | None:
        """Sum up the tables of all participants.

        That of the sites has the finished ones, and ``repaired`` where the consensus was used.
        """
        return None

    def settings(self, reader: Options) -> dict[str, Any]:
        """Say in the sidecars how it was made. A later run reads its options back from there."""
        return {_key(name): value for name, value in asdict(self).items()}

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Self:
        """Make it as a sidecar describes it."""
        names = [item.name for item in fields(cls) if _key(item.name) in settings]
        return cls(**{name: settings[_key(name)] for name in names})


@dataclass(frozen=True)
class RunMeasure(Measure):
    """A measure of a whole run, which takes the place of epochs and of all that is made of them."""

    per_site = False
    default_method: ClassVar[str]

    def analyse(self, run: Run, reader: Options, password: str | None, reference: Any) -> Summary:
        """Read and measure a run. ``reference`` is unfitted."""
        raise NotImplementedError


def _key(name: str) -> str:
    return name.title().replace("_", "")
