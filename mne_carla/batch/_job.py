"""What a batch run is to do."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Self

import pandas as pd
from sklearn.base import clone

from mne_carla._checks import check_jobs, check_number
from mne_carla._files import digest, plain, write_json
from mne_carla._parameters import FLAGS, ParameterError, advice, spelled, using_flags
from mne_carla._version import __version__
from mne_carla.batch._cache import Cache
from mne_carla.batch._inputs import fingerprint
from mne_carla.batch.outputs._dataset import provenance
from mne_carla.batch.outputs._epochs import Storage
from mne_carla.batch.outputs._names import OUTPUTS, RunOutputs
from mne_carla.batch.outputs._older_formats import FORMAT_VERSION, read_sidecar
from mne_carla.core.conditions import SITE, as_columns
from mne_carla.io._options import Options
from mne_carla.io.bids._run import Run
from mne_carla.measures import MEASURES
from mne_carla.measures._base import Measure, Result, RunMeasure
from mne_carla.measures._clean_epochs import CleanEpochs
from mne_carla.measures._page import Page
from mne_carla.measures._results import columns_of
from mne_carla.reference._base import BaseReference
from mne_carla.reference._grouped import Grouped, is_per_site
from mne_carla.reference._registry import as_reference, name_of, with_params

_SWITCHES = ("continuous", "report", "overwrite", "dry_run", "epochs")
_OF_SITES = ("site", "by", "continuous", "epochs_rate", "review")


@dataclass(frozen=True, kw_only=True, eq=False)
class Job:
    """The settings of a batch run. It is all that a worker is sent, beside a run's path.

    ``reference`` is unfitted, and ``method`` is its name. ``measures`` are those to make, and
    ``kinds`` all that there are. The others are as in `run_batch`.
    """

    bids_dir: Path
    output_dir: Path
    method: str
    reference: BaseReference
    options: Options
    storage: Storage
    measures: list[Measure]
    kinds: list[type[Measure]]
    site: list[str] | None = None
    min_rms: float = 0.0
    review: Sequence[Path] = ()
    continuous: bool = False
    report: bool = True
    overwrite: bool = False
    dry_run: bool = False
    scheduler: str | None = None
    password: str | None = field(default=None, repr=False)

    @cached_property
    def run_measure(self) -> RunMeasure | None:
        """The measure of whole runs, if one takes the place of the sites."""
        return next((m for m in self.measures if isinstance(m, RunMeasure)), None)

    @property
    def tables(self) -> list[str]:
        """The names of all tables that a run may have."""
        return list(columns_of(self.kinds))

    @property
    def by(self) -> Any:
        """The columns that define a site, which may be a parameter of the reference alone."""
        return self.options.by or self.reference.site_rules.by

    @property
    def removes_artefact(self) -> bool:
        """Whether the epochs and averages are stored without the artefact and the mains."""
        return CleanEpochs() in self.measures

    @property
    def is_random(self) -> bool:
        """Whether the reference has no seed, so that each fit differs."""
        params = self.reference.get_params()
        return any(key.endswith("random_state") and params[key] is None for key in params)

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """Everything that decides the results, but for the options of the sites' measures."""
        params = {
            key: _recordable(key, value)
            for key, value in self.reference.get_params().items()
            if not isinstance(value, BaseReference) and not _is_idle(key, value)
        }
        whole = self.run_measure
        analysis = {whole.name: True, **asdict(whole)} if whole else {"min_rms": self.min_rms}
        analysis["remove_artefact"] = self.removes_artefact
        reader = asdict(self.options)
        return plain({"method": self.method, "params": params, "reader": reader, **analysis})

    def scrub(self, message: Any) -> str:
        """Take this machine's paths out of a message, and make it one line."""
        text = str(message)
        for folder in sorted({self.bids_dir, self.output_dir}, key=lambda path: -len(str(path))):
            text = re.sub(re.escape(str(folder)) + r"[/\\]?", "", text)
        return " ".join(
            re.sub(r"(?<![\w.])(?:[A-Z]:)?(?:[/\\][^\s/\\'\"]+)+[/\\]", "", text).split()
        )

    def explain(self, error: BaseException) -> str:
        """Give the reason for a failure."""
        expected = isinstance(error, ValueError | OSError | ImportError)
        return self.scrub(error if expected and str(error) else f"{type(error).__name__}: {error}")


def make_job(settings: dict[str, Any]) -> Job:
    """Check the keywords of `run_batch`, and those of any measure. No file is read."""
    for name in (*_SWITCHES, *(kind.name for kind in MEASURES if kind.help)):
        if isinstance(settings.get(name), str):  # "no" would count as yes
            raise ParameterError.of(name, f"must be True or False; got {settings[name]!r}.")
    check_jobs(settings.get("n_jobs", 1))
    check_number("min_rms", min_rms := settings.get("min_rms", 0.0), 0, closed=True)
    by = (
        None
        if settings.get("by") is None
        else list(dict.fromkeys([SITE, *as_columns(settings["by"])]))
    )
    options = Options.among(settings | {"by": None if by == [SITE] else by})
    storage = Storage(settings.get("epochs", True), settings.get("epochs_rate"))
    measures, default = _measures(settings, options), "carla"
    for whole in [measure for measure in measures if isinstance(measure, RunMeasure)]:
        others = [m.name for m in measures if m is not whole and not m.always]
        others += [key for key in _OF_SITES if settings.get(key)]
        if others or not storage.epochs:
            other = spelled(others[0]) if others else advice("epochs=False", "--no-epochs")
            raise ParameterError.of(whole.name, f"takes no {other}.")
        default = whole.default_method
    method, site = settings.get("method") or default, settings.get("site")
    reference = clone(as_reference(method))
    name = method if isinstance(method, str) else name_of(reference)
    with using_flags(FLAGS.get() and frozenset()):  # no flag stands for the reference's parameters
        with_params(reference, name, settings.get("params") or {}).check_params()
    if reference.get_params().get("min_rms") == 0:  # so that it agrees with the table's verdicts
        reference.set_params(min_rms=min_rms)
    if options.by and is_per_site(reference):
        _fit_each_condition(reference, options.by)
    made: dict[str, Any] = {
        key: Path(settings[key]).resolve() for key in ("bids_dir", "output_dir")
    } | {
        "method": name,
        "reference": reference,
        "options": options,
        "storage": storage,
        "measures": measures,
        "kinds": list(MEASURES),
        "review": review_files(settings),
        "site": [site] if isinstance(site, str) else site if site is None else list(site),
    }
    stated = {item.name: settings[item.name] for item in fields(Job) if item.name in settings}
    job = Job(**stated | made)
    job.parameters  # noqa: B018 (raises here if one cannot be recorded)
    return job


def review_files(settings: dict[str, Any]) -> list[Path]:
    """List the files of decisions that the settings name."""
    given = settings.get("review")
    paths = [] if given is None else given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(path, str | PathLike) for path in paths):
        raise ParameterError.of(
            "review", f"must be the paths of files; got {type(given).__name__}."
        )
    return list(map(Path, paths))


def _fit_each_condition(reference: BaseReference, by: Sequence[str]) -> None:
    inner: Any = reference.reference if isinstance(reference, Grouped) else reference
    if "by" not in inner.get_params(deep=False):
        raise ParameterError.of("by", f"needs {type(inner).__name__} to have a parameter by.")
    if inner.by is not None and as_columns(inner.by) != list(by):
        raise ParameterError.of(
            "by", f"differs from the reference's own by={inner.by!r}. Give one."
        )
    inner.set_params(by=tuple(by))


def _measures(settings: dict[str, Any], reader: Options) -> list[Measure]:
    measures = []
    for kind in MEASURES:
        stated = {item.name: settings[item.name] for item in fields(kind) if item.name in settings}
        if kind.always or settings.get(kind.name):
            measures.append(kind(**stated))
            measures[-1].check(reader)
        elif idle := [
            n for n in stated if n != kind.name and plain(stated[n]) != plain(getattr(kind(), n))
        ]:
            raise ParameterError.of(idle[0], f"needs {spelled(kind.name)}.")
    return measures


@dataclass(frozen=True)
class RunJob:
    """A job on one run.

    `surveyed` fills in ``inputs``, the state of the run's files, and ``measures``: the job's, those
    that the run had before, and the page.
    """

    job: Job
    run: Run
    inputs: str = ""
    measures: tuple[Measure, ...] = ()

    @property
    def outputs(self) -> RunOutputs:
        """The names of its outputs."""
        folder = self.job.output_dir / self.run.folder.relative_to(self.job.bids_dir)
        return RunOutputs(self.job.output_dir, self.run.stem, folder)

    @property
    def cache(self) -> Cache:
        """What was made of it."""
        return Cache(self.outputs, self.inputs)

    def files(self) -> list[Path]:
        """List all of its outputs."""
        return self.outputs.files(*OUTPUTS, *self.job.tables)

    def settings(self) -> dict[str, Any]:
        """Say how its optional measures are made."""
        optional = [m for m in self.measures if not m.always and m != Page()]
        return {measure.title: measure.settings(self.job.options) for measure in optional}

    def kept(self) -> dict[str, Any]:
        """Read what earlier jobs asked of the run, which holds whatever its inputs are now."""
        return (Cache(self.outputs, "").get("kept") or Result()).extra

    def keep(self, asked: dict[str, Any]) -> None:
        """Note that for later jobs."""
        if plain(asked) != self.kept():
            Cache(self.outputs, "").put("kept", result=Result(extra=asked))

    def surveyed(self, *, keep: bool = True) -> Self:
        """Look at the run's files and, to ``keep`` them, at the measures that it had."""
        job, stored = self.job, self.kept() if keep else {}
        for name in job.tables if keep else ():
            with suppress(OSError, ValueError, TypeError, KeyError):
                stored |= read_sidecar(self.outputs.sidecar(name))
        measures = {k: k.from_settings(stored[k.title]) for k in job.kinds if k.title in stored}
        measures |= {type(measure): measure for measure in job.measures}
        ordered = [measures[kind] for kind in job.kinds if kind in measures and kind.per_site]
        paths = [Path(v) for key, v in job.reference.get_params().items() if _is_path(key, v)]
        state = __version__, FORMAT_VERSION, job.parameters, fingerprint(self.run, paths)
        return replace(self, inputs=digest(state), measures=(*ordered, Page()))

    def write_sidecar(self, path: Path, content: dict[str, Any], info: Any = None) -> None:
        """Write an output's JSON sidecar, with how it was made and the frame of ``info``."""
        if info is not None and info["dig"]:  # a FIF file calls every frame "head"
            content = content | {"CoordinateFrame": int(info["dig"][0]["coord_frame"])}
        source = (self.run.folder / self.run.stem).relative_to(self.job.bids_dir).as_posix()
        made = {"SourceRun": source, **provenance(self.job.parameters)}
        write_json(path.with_suffix(".json"), content | made, self.outputs.work)


def _is_path(key: str, value: Any) -> bool:
    return isinstance(value, PathLike) or bool(key.endswith("segmentation") and value)


def _is_idle(key: str, value: Any) -> bool:
    """Tell whether a parameter is none of the user's choices of result."""
    name = key.rpartition("__")[2]
    return name in ("verbose", "n_jobs") or (name == "contacts" and value is None)


def _recordable(key: str, value: Any) -> Any:
    """Give a parameter as a sidecar holds it, so that a rerun can tell whether it changed."""
    if isinstance(value, pd.DataFrame):
        return f"a table with the hash {digest(value.to_csv())[:16]}"
    if _is_path(key, value):
        return Path(value).name
    if isinstance(value, slice):
        return str(value)
    try:
        json.dumps(plain(value))
    except TypeError:
        raise ValueError(
            f"The parameter {key!r} is {type(value).__name__}, which a batch run cannot record. "
            "Give it as a number, as text, or as a list or dict of those."
        ) from None
    return value
