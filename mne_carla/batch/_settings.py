"""How a run's results are made. A job has these settings, and the sidecars store them."""

from collections.abc import Collection, Iterable
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from typing import Any, Self

from mne_carla._files import plain
from mne_carla.batch.outputs._epochs import Storage
from mne_carla.io._options import Options
from mne_carla.measures import MEASURES
from mne_carla.measures._base import Measure, RunMeasure
from mne_carla.measures.artefact import CleanEpochs
from mne_carla.reference._base import BaseReference
from mne_carla.reference._listing import list_references
from mne_carla.reference._registry import make_reference


@dataclass(frozen=True, eq=False)
class Settings:
    """All that a user has chosen for a run.

    ``method`` names the reference, and ``params`` are its parameters as JSON holds them.
    ``measures`` are the optional ones, in their order.
    """

    method: str
    params: dict[str, Any]
    reader: Options
    min_rms: float = 0.0
    measures: tuple[Measure, ...] = ()
    storage: Storage = field(default_factory=Storage)
    continuous: bool = False

    @cached_property
    def run_measure(self) -> RunMeasure | None:
        """The measure of whole runs, if one takes the place of the sites."""
        return next((m for m in self.measures if isinstance(m, RunMeasure)), None)

    @property
    def removes_artefact(self) -> bool:
        """Whether the epochs and averages are stored without the artefact and the mains."""
        return CleanEpochs() in self.measures

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """Those that decide the signals. To change one replaces all results."""
        whole = self.run_measure
        analysis = {whole.name: True, **asdict(whole)} if whole else {"min_rms": self.min_rms}
        analysis["remove_artefact"] = self.removes_artefact
        reader = asdict(self.reader)
        return plain({"method": self.method, "params": self.params, "reader": reader, **analysis})

    def describe(self) -> dict[str, Any]:
        """Give them as entries of a sidecar."""
        own = {m.title: m.settings(self.reader) for m in self.measures if m.per_site}
        storage = {"Epochs": self.storage.epochs, "Rate": self.storage.rate}
        return {
            "Parameters": self.parameters,
            **own,
            "Storage": storage,
            "Continuous": self.continuous,
        }

    @classmethod
    def from_sidecar(cls, sidecar: dict[str, Any]) -> Self:
        """Read what `describe` gave, or as much of it as a sidecar has."""
        stored, storage, measures = sidecar["Parameters"], sidecar.get("Storage", {}), []
        for kind in MEASURES:
            if stored.get(kind.name):
                measures.append(kind(**{item.name: stored[item.name] for item in fields(kind)}))
            elif kind.title in sidecar:
                measures.append(kind.from_settings(sidecar[kind.title]))
        return cls(
            stored["method"],
            stored["params"],
            Options(**stored["reader"]),
            stored.get("min_rms", 0.0),
            tuple(measures),
            Storage(storage.get("Epochs", True), storage.get("Rate")),
            sidecar.get("Continuous", False),
        )

    def make_reference(self) -> BaseReference:
        """Make the unfitted reference. JSON has made lists of its windows."""
        windows = {k: tuple(v) for k, v in self.params.items() if k.endswith("window") and v}
        return make_reference(self.method, **self.params | windows)

    def keywords(self) -> dict[str, Any]:
        """Give the method, and those other keywords of `run_batch` that are not its defaults."""
        found: dict[str, Any] = {}
        if self.method in list_references():
            found = {"method": self.method, "params": self._changed_params()}
        found |= _changed(self.reader, Options())
        if self.reader.by:
            found["by"] = list(self.reader.by[1:])
        for measure in self.measures:
            found |= {measure.name: True} | _changed(measure, type(measure)())
        others = {
            "min_rms": self.min_rms,
            "continuous": self.continuous,
            "epochs_rate": self.storage.rate,
        }
        found |= {key: value for key, value in others.items() if value}
        return found if self.storage.epochs else found | {"epochs": False}

    def _changed_params(self) -> dict[str, Any]:
        """Give the parameters that the user chose, of those that a sidecar can hold."""
        usual = plain(make_reference(self.method).get_params())
        if usual.get("min_rms") == 0:
            usual["min_rms"] = self.min_rms
        follows = ("contacts", "segmentation", *(["by"] if self.reader.by else []))
        return {
            key: tuple(value) if key.endswith("window") and value else value
            for key, value in plain(self.params).items()
            if value != usual.get(key) and key.rpartition("__")[2] not in follows
            if not str(value).startswith("slice(")
        }

    def lost_in(self, new: Self, stated: Collection[str]) -> dict[str, Any]:
        """Give those of its `keywords` that go back to their defaults without being stated."""
        kept = {*new.keywords(), *stated, "method", "params"}
        return {key: value for key, value in self.keywords().items() if key not in kept}

    def has_parameters_in(self, keywords: Iterable[str]) -> bool:
        """Tell whether any of some keywords is one of the parameters."""
        return not {*self.parameters, *self.parameters["reader"]}.isdisjoint(keywords)

    def differences(self, other: Self) -> list[str]:
        """Say which of its parameters are not another's, and what they are."""
        own, new = (
            {k: v for k, v in p.items() if not isinstance(v, dict)} | p["params"] | p["reader"]
            for p in (self.parameters, other.parameters)
        )
        changed = [key for key in new | own if own.get(key) != new.get(key)] or ["params"]
        return [
            f"{key} was {own.get(key)!r}"
            for key in (["method"] if "method" in changed else changed)
        ]


def _changed(options: Any, usual: Any) -> dict[str, Any]:
    return {k: v for k, v in plain(options).items() if v != plain(getattr(usual, k))}


def left_out(stated: dict[str, Any], stored: Settings, defaults: dict[str, Any]) -> dict[str, Any]:
    """Give the keywords that results were made with, and that a command has not stated."""
    if bool(stated.get("trains", stored.run_measure)) != bool(stored.run_measure):
        return {}  # they are results of another kind
    taken = {key: value for key, value in stored.keywords().items() if key not in stated}
    for kind in MEASURES:
        if kind.per_site and stated.get(kind.name):  # a measure that is named again starts anew
            _drop(taken, (item.name for item in fields(kind)))
    _drop(taken, ["params"])
    method = stated.get("method", stored.method)
    if isinstance(method, str) and method == stored.method:
        params = stored.keywords().get("params", {})
        if own := {k: v for k, v in params.items() if k not in stated.get("params", {})}:
            taken["params"] = own
    if stored.run_measure:
        defaults = {"method": stored.run_measure.default_method}
    _drop(taken, [key for key in defaults if key not in stated and taken.get(key) == defaults[key]])
    # The flags that store less have no opposite, so a command that is otherwise whole drops them.
    goes_on = stored.has_parameters_in(taken) or stated.get("review")
    if not goes_on or stated.keys() & {"epochs", "epochs_rate"}:
        _drop(taken, ["epochs", "epochs_rate"])
    return taken


def _drop(keywords: dict[str, Any], keys: Iterable[str]) -> None:
    for key in keys:
        keywords.pop(key, None)
