"""Read the output of a batch run."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla._docs import fill_doc
from mne_carla._logging import listing, warn
from mne_carla._notices import Notice, clause_of, tell_all, word
from mne_carla._typing import FilePath
from mne_carla.batch._rebuilding import rebuild_site, source_has_changed
from mne_carla.batch._record import Record, State, state_of
from mne_carla.batch._replacing import TABLES
from mne_carla.batch.outputs._dataset import as_labels, require_ours
from mne_carla.batch.outputs._names import NOTICES, OUTPUTS, RECORD, RunOutputs, find_recordings
from mne_carla.batch.outputs._notices import COLUMNS as NOTICE_COLUMNS
from mne_carla.batch.outputs._notices import notice_table
from mne_carla.batch.outputs._older_formats import (
    FIRST_WITH_RECORD,
    earlier_notices,
    read_sidecar,
    with_responds,
)
from mne_carla.core.columns import RUN, Column, Columns
from mne_carla.core.site_data import one_channel
from mne_carla.core.tables import make_table, read_tsv
from mne_carla.io._text import read_json
from mne_carla.io.bids._read import read_ccep_raw
from mne_carla.io.bids._run import entities_of
from mne_carla.measures import MEASURES
from mne_carla.measures._results import columns_of
from mne_carla.reference._storage import read_reference

_AGAIN = "Run the participant level again, which makes it anew."


@fill_doc
@dataclass(frozen=True, eq=False)
class Derivatives:
    """The output of a batch run. Its tables are loaded; its signals are read on request.

    A ``recording`` is a run's name without suffix, such as ``"sub-01_task-ccep_run-01"``. It can
    be left out where only one fits.

    Attributes
    ----------
    root : Path
        The folder.
    sites : DataFrame
        A row for each ``participant``, ``recording`` and ``site``. It has the site's ``tissue``;
        ``n_trials``, ``n_candidates`` and ``n_reference``; ``line_freq``; the R² under several
        references (``r2_*``); ``contaminated`` with its evidence (``contamination_*``); the
        ``method`` that ``"auto"`` used and the ``method_reason``; ``warnings``, ``error``, and the
        ``file`` of its epochs. With detections, it counts the calls that were reviewed
        (``n_reviewed``, ``n_overruled``, ``n_disputed``) and the stale decisions (``n_stale``).
        ``n_excluded_*`` count what reviewers have left out.
    channels : DataFrame
        A row for each site and ``channel``: its ``rank`` and ``score``, whether it was ``used`` in
        the reference, and why it was ``excluded``. ``--crp`` adds the columns of `compute_crp`.
    responses : DataFrame
        All runs' tables of `mne_carla.hfs.compute_responses`; empty without ``--trains``.
    parameters : dict
        The parameters of each recording.
    detections : DataFrame
        All runs' tables of `detect_responses`; empty without ``--detect``. ``responds`` is
        ``significant`` unless a reviewer's ``decision``, accept or reject, overruled it. A
        ``stale_decision`` was made on another signal, and is not used. A pair is ``disputed`` if
        its reviewers differ. ``recording_id`` ties a copy of the table to its recording.
    broadband : DataFrame
        All runs' tables of `compute_broadband`, with the ``period``, early or late; empty without
        ``--broadband``.
    bpc, curves : DataFrame
        With ``--bpc``: the ``sites`` of `compute_bpc` for each ``channel``, and the ``value`` of
        each ``curve`` at each ``time``.
    notices : DataFrame
        A row for each thing that you should know or check: its ``code``, its ``level`` (stop,
        check, or checked once you have marked it so), the ``site``, ``channel``, ``onset`` and
        ``duration`` that it concerns, and a ``message`` that says what to do.

    See Also
    --------
    read_derivatives : Makes this object.

    Examples
    --------
    >>> from mne_carla import read_derivatives
    %(example_batch)s
    >>> results = read_derivatives(out)
    >>> len(results.read_epochs("A1-A2"))
    12
    """

    root: Path
    sites: pd.DataFrame = field(repr=False)
    channels: pd.DataFrame = field(repr=False)
    responses: pd.DataFrame = field(repr=False)
    parameters: dict[str, dict[str, Any]] = field(repr=False)
    detections: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    broadband: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    bpc: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    curves: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    notices: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)

    def _require_unchanged(self, outputs: RunOutputs, path: Path) -> None:
        """Require that a file is whole and of a finished run, and warn if it is of a newer one."""
        record, then = Record.read(outputs), vars(self).get("_keys", {}).get(outputs.recording)
        if record is None or not record.finished:
            raise ValueError(f"{outputs.recording}: {word([Notice('run_unfinished')])}")
        if then not in (None, record.signals_key):
            warn(
                f"The results of {outputs.recording} were made anew after these tables were read, "
                "so its signals may not fit them. Call read_derivatives again."
            )
        for name, stamp in record.stamps.items():
            state = state_of(path.with_name(name), stamp) if name.startswith(path.stem) else None
            if state in (State.CUT, State.MISSING):
                raise ValueError(f"{path.with_name(name)} {state.value}. {_AGAIN}")

    def _path(self, name: str, recording: str | None, site: str | None = None) -> Path:
        """Find an output of a recording, or of the only one that has it."""
        runs = [
            RunOutputs.of(self.root, run) for run in self.parameters if recording in (None, run)
        ]
        ending = "".join(OUTPUTS[name][1:])
        paths = {p: r for r in runs for p in r.files(name, site=site) if p.name.endswith(ending)}
        if len(paths) != 1:
            problem = "Several recordings have" if paths else "No recording has"
            remedy = f"The recordings are {listing(self.parameters)}; name one."
            if not paths and name == "signal":
                remedy = "A batch run writes it with --continuous."
            raise ValueError(f"{problem} the file *_{ending}. {remedy}")
        ((path, outputs),) = paths.items()
        self._require_unchanged(outputs, path)
        return path

    def read_epochs(
        self,
        site: str,
        recording: str | None = None,
        *,
        full_rate: bool = False,
        bids_dir: FilePath | None = None,
        password: str | None = None,
    ) -> mne.BaseEpochs:
        """Read a site's re-referenced epochs.

        If the batch run stored none, they are rebuilt from the dataset and the saved fit. That is
        refused if the run's files have changed, or if the result is not what it was then.

        Parameters
        ----------
        site : str
            The site's name.
        recording : str | None
            The run.
        full_rate : bool
            If the epochs were stored at a lower rate, rebuild them at the recording's.
        bids_dir : path-like | None
            The dataset to rebuild from. None looks where it was, as seen from the output folder.
        password : str | None
            The password of an encrypted MEF3 file to rebuild from.

        Returns
        -------
        Epochs
            Loaded.
        """
        rows = finished(self.sites)
        rows = rows[rows["recording"] == recording] if recording else rows
        names, turned = set(rows["site"]), "-".join(str(site).split("-")[::-1])
        site = turned if site not in names and turned in names else site  # A2-A1 is A1-A2
        own = rows[rows["site"] == site]
        if own.empty:
            raise ValueError(
                f"There are no epochs of {site!r}; the sites are {listing(rows['site'].unique())}."
            )
        if len(own) > 1:
            raise ValueError(
                f"Several recordings have the site {site}: {listing(own['recording'])}. Name one."
            )
        outputs = RunOutputs.of(self.root, str(own["recording"].iloc[0]))
        self._require_unchanged(outputs, described := outputs.sidecar("epochs", site))
        sidecar = read_sidecar(described) if described.exists() else {}
        if "Rebuilding" in sidecar and (full_rate or not sidecar["Decimation"]):
            source = None if bids_dir is None else Path(bids_dir)
            return rebuild_site(outputs, sidecar, source, password)
        path = self._path("epochs", outputs.recording, site)
        return _in_frame(mne.read_epochs(path, verbose=False), path)

    def read_channel(
        self,
        channel: str,
        recording: str | None = None,
        *,
        bids_dir: FilePath | None = None,
        password: str | None = None,
    ) -> mne.BaseEpochs:
        """Read one channel's re-referenced trials at all sites of a run, a site at a time.

        Parameters
        ----------
        channel : str
            The channel's name.
        recording : str | None
            The run.
        bids_dir : path-like | None
            The dataset, if the epochs must be rebuilt and it has moved.
        password : str | None
            The password of an encrypted MEF3 file to rebuild from.

        Returns
        -------
        Epochs
            Loaded, for `compute_bpc`. Each trial's ``stim_site`` is its site's name in the tables,
            with any condition.
        """
        rows = finished(self.sites)
        rows = rows[rows["recording"] == recording] if recording else rows
        if rows["recording"].nunique() != 1:
            raise ValueError(
                f"Name one recording with finished sites, as in read_channel({channel!r}, "
                f"recording). The recordings are {listing(self.parameters)}."
            )
        parts = [
            one_channel(self.read_epochs(site, run, bids_dir=bids_dir, password=password), channel)
            for site, run in zip(rows["site"], rows["recording"])
        ]
        tables = [own.metadata.assign(stim_site=site) for own, site in zip(parts, rows["site"])]
        codes = np.repeat(np.arange(1, len(parts) + 1), list(map(len, parts)))
        return mne.EpochsArray(
            np.concatenate([own.get_data(copy=False) for own in parts]),
            parts[0].info,
            np.c_[np.concatenate([own.events[:, :2] for own in parts]), codes],
            parts[0].tmin,
            dict(zip(rows["site"], range(1, len(parts) + 1))),
            metadata=pd.concat(tables, ignore_index=True),
            verbose="error",
        )

    def read_evokeds(self, recording: str | None = None) -> dict[str, mne.Evoked]:
        """Read a run's mean responses.

        Parameters
        ----------
        recording : str | None
            The run.

        Returns
        -------
        dict of Evoked
            By site.
        """
        path = self._path("averages", recording)
        return {e.comment: _in_frame(e, path) for e in mne.read_evokeds(path, verbose=False)}

    def read_reference(self, recording: str | None = None) -> Any:
        """Read a run's fitted reference, for the methods that choose channels per site.

        Parameters
        ----------
        recording : str | None
            The run.

        Returns
        -------
        reference
            As from `read_reference`.
        """
        return read_reference(self._path("fit", recording))

    def read_raw(self, recording: str | None = None) -> mne.io.BaseRaw:
        """Read a run's continuous recording, if it was written.

        Parameters
        ----------
        recording : str | None
            The run.

        Returns
        -------
        Raw
            Lazy, with its pulses, other events, gaps and switches of reference annotated.
        """
        path = self._path("signal", recording)
        runs = (RunOutputs.of(self.root, name) for name in self.parameters)
        owner = next(run.recording for run in runs if path in run.files("signal"))
        reader = self.parameters[owner]["reader"]
        kept = {key: reader[key] for key in ("tmin", "tmax", "space")}
        # The reader's warnings about this run were given when it was made, and are in its sidecars.
        return read_ccep_raw(path, **kept, verbose="error")


def attribute(table: str) -> str:
    """Name the attribute of `Derivatives` that holds a table."""
    return "channels" if table == "sitechannels" else table


def finished(sites: pd.DataFrame) -> pd.DataFrame:
    """Keep the rows of the sites that did not fail."""
    return sites[sites["site"].notna() & sites["error"].isna()]


def _in_frame(inst: Any, path: Path) -> Any:
    """Restore the frame of the positions, which a FIF file loses."""
    sidecar = path.with_suffix(".json")
    frame = read_json(sidecar).get("coordinateframe") if sidecar.exists() else None
    if frame is not None:
        for item in (*inst.info["chs"], *inst.info["dig"]):
            item["coord_frame"] = frame
    return inst


@fill_doc
def read_derivatives(output_dir: FilePath, *, participant_label: Any = None) -> Derivatives:
    """Read what `run_batch` or the command line wrote.

    Parameters
    ----------
    output_dir : path-like
        The output folder.
    participant_label : str | list of str | None
        Take only these participants.

    Returns
    -------
    Derivatives
        Its tables, and methods that read its signals. A run whose last command did not finish has
        only a row with that error. A table that was cut or deleted is an error, and one that was
        edited gives a warning. So does a run whose tables in the dataset have changed since.

    See Also
    --------
    Derivatives : What it returns.
    run_batch : Makes the results.

    Examples
    --------
    >>> from mne_carla import read_derivatives
    %(example_batch)s
    >>> results = read_derivatives(out)
    >>> len(results.read_epochs("A1-A2"))
    12
    """
    root = Path(output_dir)
    records = read_records(root, participant_label)
    changed = [n for n, own in records.items() if source_has_changed(RunOutputs.of(root, n), own)]
    tell_all(Notice.of("source_changed", runs=[name]) for name in changed)
    return gather(root, records)


def read_records(root: Path, participant_label: Any) -> dict[str, Record]:
    """Read the record of each run of some participants, or of all."""
    if not (root / "README").exists() and (root / "derivatives" / "README").exists():
        raise ValueError(
            f"{root} does not hold the output of mne-carla; {root / 'derivatives'} does."
        )
    require_ours(root)
    wanted, records = as_labels(participant_label, "sub"), {}
    for name in find_recordings(root):
        if wanted is None or entities_of(name)["sub"] in wanted:
            record = Record.read(outputs := RunOutputs.of(root, name))
            if record is None or record.is_lost:
                raise ValueError(
                    f"{outputs.path(RECORD)} is missing or damaged, or the run's files were "
                    f"renamed, so they may not belong together. {_AGAIN}"
                )
            records[name] = record
    found = {entities_of(name)["sub"] for name in records}
    if missing := sorted(set(wanted or []) - found):
        raise ValueError(f"{root} has no results of the participants {listing(missing)}.")
    return records


def altered_tables(outputs: RunOutputs, record: Record, *names: str) -> dict[Path, State]:
    """Give the files of some of a run's outputs that no longer have what was written."""
    files = {outputs.folder / k: v for name in names for k, v in record.files.get(name, {}).items()}
    states = {path: state_of(path, stamp) for path, stamp in files.items()}
    return {path: state for path, state in states.items() if record.finished and not state.holds}


def gather(root: Path, records: dict[str, Record]) -> Derivatives:
    """Join the tables of some runs."""
    columns = columns_of(MEASURES) | {NOTICES: NOTICE_COLUMNS}
    runs = {
        name: _read_run(RunOutputs.of(root, name), own, columns) for name, own in records.items()
    }

    def joined(name: str) -> pd.DataFrame:
        parts = [
            own[name].assign(participant=entities_of(run)["sub"], recording=run)
            for run, own in runs.items()
            if len(own.get(name, ()))
        ]
        if not parts:
            return make_table([], RUN | columns[name])
        # An older format lacks some columns of a measure, which are then missing in every row.
        table = pd.concat(parts, ignore_index=True)
        made = [
            kind for kind in MEASURES if kind.always or kind.tables.get(name, {}).keys() & {*table}
        ]
        known = RUN | columns_of(made).get(name, columns[name])
        return make_table(table, known).join(table.drop(columns=list(known), errors="ignore"))

    tables = {attribute(name): joined(name) for name in columns}
    tables["detections"] = with_responds(tables["detections"])
    parameters = {name: record.settings.parameters for name, record in records.items()}
    derivatives = Derivatives(
        root, tables["sites"], tables["channels"], tables["responses"], parameters
    )
    keys = {name: record.signals_key for name, record in records.items()}
    vars(derivatives).update(tables, _keys=keys)  # so that a new measure's table needs no field
    return derivatives


def _read_run(
    outputs: RunOutputs, record: Record, columns: dict[str, Columns]
) -> dict[str, pd.DataFrame]:
    """Read a run's tables, if its record vouches for them."""
    if not record.finished:
        unfinished = Notice("run_unfinished")
        warn(f"{outputs.recording}: {word([unfinished])}")
        sites = make_table([{"error": clause_of([unfinished])}], columns["sites"])
        return {"sites": sites[["site", "error"]], NOTICES: notice_table([unfinished])}
    for path, state in altered_tables(outputs, record, TABLES).items():
        if state is not State.EDITED:
            raise ValueError(f"{path} {state.value}. {_AGAIN}")
        warn(f"{path} {state.value}, so it may not be what was computed. {_AGAIN}")
    tables = {}
    for name in [name for name in columns if outputs.path(name).exists()]:
        path = outputs.path(name)
        numeric = read_sidecar(path.with_suffix(".json")).get("NumericEventColumns", [])
        try:
            tables[name] = read_tsv(
                path, columns[name] | dict.fromkeys(numeric, Column("float64", ""))
            )
        except (ValueError, TypeError) as error:
            raise ValueError(f"{path} cannot be read ({error}). {_AGAIN}") from None
    if record.format_version < FIRST_WITH_RECORD:
        sites = make_table(tables.get("sites", []), columns["sites"])
        older = Notice.of("older_version", runs=[outputs.recording], version=record.version)
        tables[NOTICES] = notice_table([*earlier_notices(outputs, sites), older])
    return tables
