"""What a command is to do to one run."""

import json
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import pandas as pd
from mne.utils import logger
from sklearn.base import clone

from mne_carla._checks import check_jobs, check_number
from mne_carla._files import digest, memo_path, plain, write_json
from mne_carla._keys import code_key, content_key
from mne_carla._logging import listing
from mne_carla._parameters import FLAGS, ParameterError, advice, as_options, spelled, using_flags
from mne_carla.batch._cache import Cache
from mne_carla.batch._record import Record
from mne_carla.batch._settings import Settings, left_out
from mne_carla.batch.outputs._dataset import provenance
from mne_carla.batch.outputs._epochs import Storage
from mne_carla.batch.outputs._names import NOTICES, RunOutputs, find_recordings
from mne_carla.batch.outputs._notices import typed_checks
from mne_carla.core.conditions import SITE, as_columns
from mne_carla.core.decisions import Decision
from mne_carla.core.tables import write_tsv
from mne_carla.io._options import Options
from mne_carla.io.bids._inputs import Inputs, inputs_of, recording_id
from mne_carla.io.bids._run import Run
from mne_carla.measures import MEASURES
from mne_carla.measures._base import Measure, RunMeasure
from mne_carla.measures._results import columns_of
from mne_carla.measures.detection import Detection
from mne_carla.measures.page import Page
from mne_carla.reference._base import BaseReference
from mne_carla.reference._grouped import Grouped, is_per_site
from mne_carla.reference._registry import as_reference, name_of, with_params

_FOLDER = re.compile(r"(?<![\w.])(?:[A-Z]:)?(?:[/\\][^\s/\\'\"]+)+[/\\]")  # of an absolute path
_SWITCHES = ("continuous", "report", "overwrite", "dry_run", "epochs")
_SITE_KEYWORDS = ("site", "by", "continuous", "epochs_rate", "review")


@dataclass(frozen=True, kw_only=True, eq=False)
class Job:
    """A run, its settings and its unfitted reference. It is all that a worker is sent.

    ``kinds`` are all measures that there are, and ``record`` is the run's own as it stands.
    ``checked`` has the ids of the notices that are marked so. `surveyed` fills in ``inputs``, and
    the ``key`` of those, the parameters and the code. ``exclusions`` are the reviewers'. The others
    are as in `run_batch`.
    """

    run: Run
    bids_dir: Path
    output_dir: Path
    settings: Settings
    reference: BaseReference
    kinds: list[type[Measure]]
    record: Record | None = None
    checked: frozenset[str] = frozenset()
    site: list[str] | None = None
    report: bool = True
    dry_run: bool = False
    password: str | None = field(default=None, repr=False)
    inputs: Inputs | None = None
    key: str = ""
    exclusions: tuple[Decision, ...] = ()

    @property
    def outputs(self) -> RunOutputs:
        """The names of its outputs."""
        return RunOutputs.of(self.output_dir, self.run.stem)

    @property
    def cache(self) -> Cache:
        """What was made of its sites."""
        return Cache(self.outputs, lambda site: [self.key, self.excluded_at(site)])

    def excluded_at(self, site: str | None = None) -> list[tuple[str, str, float | None]]:
        """List the site, channel and onset of the exclusions that bear on a site, or on any."""
        every = site is None or as_columns(self.by)[0] != SITE  # then its name has no contacts
        found = (
            (own.site, own.channel, own.onset)
            for own in self.exclusions
            if every or not own.site or f"{site}/".startswith(f"{own.site}/")
        )
        return sorted(set(found), key=repr)

    @property
    def recording_id(self) -> str:
        """What tells its signal from that of another recording with the same name."""
        return recording_id(self.inputs)

    @property
    def measures(self) -> list[Measure]:
        """What is made at each site: the measures of all runs, the chosen ones, and the page."""
        always = [kind() for kind in self.kinds if kind.always]
        return [*always, *(m for m in self.settings.measures if m.per_site), Page()]

    @property
    def tables(self) -> list[str]:
        """The names of all tables of results that a run may have."""
        return list(columns_of(self.kinds))

    @property
    def by(self) -> Any:
        """The columns that define a site, which may be a parameter of the reference alone."""
        return self.settings.reader.by or self.reference.site_rules.by

    @property
    def is_random(self) -> bool:
        """Whether the reference has no seed, so that each fit differs."""
        params = self.reference.get_params()
        return any(key.endswith("random_state") and params[key] is None for key in params)

    @property
    def replaces_others(self) -> bool:
        """Whether the run has results that were made with other parameters."""
        if self.record is None or not self.record.has_results:
            return False
        return self.record.settings.parameters != self.settings.parameters

    def read_inputs(self) -> Inputs:
        """Hash the run's files."""
        memo = memo_path(self.output_dir, self.run.stem)
        return inputs_of(self.run, memo, write=not self.dry_run)

    def surveyed(self) -> Self:
        """Look at all that its results depend on."""
        if self.dry_run and self.record is None:  # nothing can be up to date
            return self
        params, inputs = self.reference.get_params(), self.read_inputs()
        files = [content_key([Path(v)]) for key, v in params.items() if _is_path(key, v)]
        parts = [self.reference, *(v for v in params.values() if isinstance(v, BaseReference))]
        key = digest([inputs, files, self.settings.parameters, code_key(parts)])[:32]
        return replace(self, inputs=inputs, key=key)

    def scrub(self, message: str) -> str:
        """Take this machine's paths out of a message, and make it one line."""
        for folder in sorted({self.bids_dir, self.output_dir}, key=lambda path: -len(str(path))):
            message = re.sub(re.escape(str(folder)) + r"[/\\]?", "", message)
        return " ".join(_FOLDER.sub("", message).split())

    def write_sidecar(self, path: Path, content: dict[str, Any], info: Any = None) -> None:
        """Write an output's JSON sidecar, with how it was made and the frame of ``info``."""
        if info is not None and info["dig"]:  # a FIF file calls every frame "head"
            content = content | {"CoordinateFrame": int(info["dig"][0]["coord_frame"])}
        source = (self.run.folder / self.run.stem).relative_to(self.bids_dir).as_posix()
        made = {"SourceRun": source, **provenance(self.settings.parameters)}
        write_json(path.with_suffix(".json"), content | made, self.outputs.work)

    def write_table(self, name: str, table: pd.DataFrame, about: dict[str, Any]) -> None:
        """Write a table's sidecar, and then the table."""
        self.write_sidecar(self.outputs.path(name), about)
        write_tsv(self.outputs.path(name), table, self.outputs.work)


def make_jobs(
    stated: dict[str, Any], runs: Sequence[Run], defaults: dict[str, Any], *, say: bool = True
) -> list[Job]:
    """Make each run's job from the keywords of `run_batch` that were stated, and its results.

    What is left out is taken from those, unless they are to be overwritten, and else from
    ``defaults``. A run without results follows the first that needs other parameters.
    """
    if stated.get("review") and stated.get(Detection.name) is False:
        raise ParameterError.of("review", "needs the detections. Leave out --no-detect.")
    root = Path(stated["output_dir"]).resolve()
    records = {run: Record.read(RunOutputs.of(root, run.stem)) for run in runs}
    stored = {
        run: own.settings
        for run, own in records.items()
        if own and (own.has_results or not own.finished)
    }
    # A run keeps its measures and its continuous recording, even if they are switched off.
    kept = {"continuous", *(kind.name for kind in MEASURES)} - {"remove_artefact", "trains"}
    asked = {key: value for key, value in stated.items() if value or key not in kept}
    taken = {}
    if not stated.get("overwrite"):
        taken = {r: left_out(asked, stored[r], {"method": "carla"} | defaults) for r in stored}
    model = next((run for run in taken if stored[run].has_parameters_in(taken[run])), None)
    jobs, said = [], defaultdict[tuple[str, str], list[str]](list)
    for run, record in records.items():
        source = run if run in taken else model or run
        if own := taken.get(source, {}):
            said["Taken from", as_options(own)].append(source.stem)
        keywords = (stated | own) | asked
        if "params" in own:
            keywords["params"] = own["params"] | stated.get("params", {})
        if not keywords.get("trains"):
            keywords = defaults | keywords
            if stated.get("review"):
                keywords[Detection.name] = True
        jobs.append(_make_job(keywords, run, record))
        if run in stored and (lost := stored[run].lost_in(jobs[-1].settings, stated)):
            said["Left out, and so no longer used for", as_options(lost)].append(run.stem)
    if not stated.get("overwrite"):
        _refuse_other_parameters(jobs)
    if say:
        for (how, options), names in said.items():
            logger.warning(f"{how} the results of {listing(dict.fromkeys(names), 3)}: {options}")
        _warn_of_other_parameters(jobs)
    return jobs


def _warn_of_other_parameters(jobs: Sequence[Job]) -> None:
    """Say if the output will hold runs with different parameters, also of those not chosen."""
    root, made = jobs[0].output_dir, {job.run.stem: job.settings for job in jobs}
    for name in [name for name in find_recordings(root) if name not in made]:
        with suppress(ValueError):  # its own command says so
            if (record := Record.read(RunOutputs.of(root, name))) and record.has_results:
                made[name] = record.settings
    (first, settings), *others = made.items()
    if unlike := [name for name, own in others if own.parameters != settings.parameters]:
        was = listing(made[unlike[0]].differences(settings), 3)
        logger.warning(
            f"The results of {listing(unlike, 3)} have other parameters than {first} ({was}), so "
            "the group level cannot pool them. To make them alike, state those with --overwrite."
        )


def _refuse_other_parameters(jobs: Sequence[Job]) -> None:
    """Raise if results were made with other parameters, or with unknown ones, and say which."""
    root, having = jobs[0].output_dir, [job for job in jobs if job.outputs.has_results()]
    if unknown := [job.run.stem for job in having if job.record is None]:
        raise FileExistsError(
            f"The sidecars of {listing(unknown, 3)} in {root} cannot be read, so it is not known "
            "how its results were made. Replace them with --overwrite."
        )
    if others := {job.run.stem: job for job in having if job.replaces_others}:
        first = next(iter(others.values()))
        was = first.record.settings.differences(first.settings) if first.record else []
        raise FileExistsError(
            f"{root} has results of {listing(others, 3)} that were made with other parameters "
            f"({listing(was, 3)}). Choose another output folder, or replace them with --overwrite."
        )


def _make_job(keywords: dict[str, Any], run: Run, record: Record | None) -> Job:
    """Check the keywords of `run_batch`, and those of any measure. No signal is read."""
    for name in (*_SWITCHES, *(kind.name for kind in MEASURES if kind.help)):
        if isinstance(keywords.get(name), str):  # "no" would count as yes
            raise ParameterError.of(name, f"must be True or False; got {keywords[name]!r}.")
    check_jobs(keywords.get("n_jobs", 1))
    check_number("min_rms", min_rms := keywords.get("min_rms", 0.0), 0, closed=True)
    by = list(dict.fromkeys([SITE, *as_columns(keywords.get("by"))]))
    reader = Options.among(keywords | {"by": None if by == [SITE] else by})
    storage = Storage(keywords.get("epochs", True), keywords.get("epochs_rate"))
    measures, default = _measures(keywords, reader), "carla"
    for whole in [measure for measure in measures if isinstance(measure, RunMeasure)]:
        others = [m.name for m in measures if m is not whole]
        others += [key for key in _SITE_KEYWORDS if keywords.get(key)]
        if others or not storage.epochs:
            other = spelled(others[0]) if others else advice("epochs=False", "--no-epochs")
            raise ParameterError.of(whole.name, f"takes no {other}.")
        default = whole.default_method
    method, site = keywords.get("method") or default, keywords.get("site")
    reference = clone(as_reference(method))
    name = method if isinstance(method, str) else name_of(reference)
    with using_flags(FLAGS.get() and frozenset()):  # no flag stands for the reference's parameters
        with_params(reference, name, keywords.get("params") or {}).check_params()
    if reference.get_params().get("min_rms") == 0:  # so that it agrees with the table's verdicts
        reference.set_params(min_rms=min_rms)
    # A reference that is told to keep quiet would keep its notices to itself.
    reference.set_params(**{k: None for k in reference.get_params() if k.endswith("verbose")})
    if reader.by and is_per_site(reference):
        _fit_each_condition(reference, reader.by)
    continuous = bool(keywords.get("continuous"))
    settings = Settings(
        name, recorded_params(reference), reader, min_rms, measures, storage, continuous
    )
    root = Path(keywords["output_dir"]).resolve()
    notices = RunOutputs.of(root, run.stem).path(NOTICES)
    return Job(
        run=run,
        bids_dir=Path(keywords["bids_dir"]).resolve(),
        output_dir=root,
        settings=settings,
        reference=reference,
        kinds=list(MEASURES),
        record=record,
        checked=typed_checks(notices, record.checked if record else frozenset()),
        site=[site] if isinstance(site, str) else site if site is None else list(site),
        **{key: keywords[key] for key in ("report", "dry_run", "password") if key in keywords},
    )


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


def _measures(keywords: dict[str, Any], reader: Options) -> tuple[Measure, ...]:
    measures = []
    for kind in [kind for kind in MEASURES if not kind.always]:
        stated = {item.name: keywords[item.name] for item in fields(kind) if item.name in keywords}
        if keywords.get(kind.name):
            measures.append(kind(**stated))
            measures[-1].check(reader)
        elif idle := [
            n for n in stated if n != kind.name and plain(stated[n]) != plain(getattr(kind(), n))
        ]:
            raise ParameterError.of(idle[0], f"needs {spelled(kind.name)}.")
    return tuple(measures)


def recorded_params(reference: BaseReference) -> dict[str, Any]:
    """Give those of a reference's parameters that decide its result, as a sidecar holds them."""
    return {
        key: _recordable(key, value)
        for key, value in reference.get_params().items()
        if not isinstance(value, BaseReference) and not _has_no_effect(key, value)
    }


def _is_path(key: str, value: Any) -> bool:
    return isinstance(value, PathLike) or bool(key.endswith("segmentation") and value)


def _has_no_effect(key: str, value: Any) -> bool:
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
