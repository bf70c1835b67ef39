"""The group level: one table and report across participants."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from mne_carla._docs import fill_doc
from mne_carla._files import memo_path, plain, write_json
from mne_carla._keys import package_key
from mne_carla._logging import collect_warnings, listing
from mne_carla._notices import Notice, distinct, tell_all
from mne_carla._parameters import flag
from mne_carla._typing import FilePath
from mne_carla.batch._derivatives import (
    Derivatives,
    altered_tables,
    attribute,
    finished,
    gather,
    read_records,
)
from mne_carla.batch._gathering import event_columns
from mne_carla.batch._rebuilding import find_source
from mne_carla.batch._record import Record, stamps
from mne_carla.batch._replacing import TABLES, withdraw_group
from mne_carla.batch._review import require_applied
from mne_carla.batch._settings import Settings
from mne_carla.batch.outputs._dataset import as_labels, provenance
from mne_carla.batch.outputs._names import (
    DECISIONS,
    NOTICES,
    RECORD,
    RunOutputs,
    find_recordings,
    group_path,
)
from mne_carla.batch.outputs._notices import COLUMNS as NOTICE_COLUMNS
from mne_carla.batch.outputs._notices import notice_table, notices_of
from mne_carla.batch.outputs._older_formats import read_sidecar
from mne_carla.core.columns import RUN, Column
from mne_carla.core.conditions import site_title
from mne_carla.core.tables import describe, make_table, write_tsv
from mne_carla.drawing._html import save_report
from mne_carla.io._pulses import is_stimulation
from mne_carla.io.bids._inputs import inputs_of
from mne_carla.io.bids._run import entities_of, list_runs
from mne_carla.measures import MEASURES
from mne_carla.measures._base import Basis, Summary
from mne_carla.measures._results import FIRST_ANCHOR, columns_of, describe_conditions, site_anchor
from mne_carla.measures.choice._tissue import tissue_p
from mne_carla.reference._registry import MethodsText, methods_text
from mne_carla.report._overview import doubt
from mne_carla.report._run import GroupRun, group_blocks, notices_by_row

_TISSUE_P = Column("float64", "The participant's ANOVA of the reference's share by tissue.")
_LEVEL = Column("string", "stop, check, or checked. Mark a notice in its own run's table.")


@fill_doc
def run_group(
    output_dir: FilePath, *, participant_label: Any = None, report: bool = True
) -> pd.DataFrame:
    """Write a table and a report across participants.

    This is the group level of the command. The files are ``group_sites.tsv``,
    ``group_notices.tsv`` and ``group_report.html``, for detections ``group_detections.tsv``,
    ``group_regions.tsv`` and ``group_distances.tsv``, and for trains ``group_responses.tsv`` and
    ``group_maps.tsv``. Runs whose source or tables have changed since they were processed are
    an error. Those that have left the dataset are left out, with a warning.

    Parameters
    ----------
    output_dir : path-like
        The output of `run_batch`.
    participant_label : str | list of str | None
        Take only these participants.
    report : bool
        Write the report too.

    Returns
    -------
    DataFrame
        The table of all sites: first the failed, then the contaminated, then those with a notice.
        It has the columns of `Derivatives.sites`, which ``group_sites.json`` describes.
        ``tissue_p`` tests in each participant whether the reference's share of the channels depends
        on the site's tissue, by a one-way ANOVA.

    See Also
    --------
    run_batch : Makes the results that this sums up.

    Examples
    --------
    >>> from mne_carla import run_group
    %(example_batch)s
    >>> run_group(out, report=False)["participant"].tolist()
    ['01']
    """
    return pool(Path(output_dir), None, participant_label=participant_label, report=report)


def pool(
    root: Path, bids_dir: Path | None, *, participant_label: Any = None, report: bool = True
) -> pd.DataFrame:
    """Do what `run_group` describes. Without ``bids_dir``, the dataset is sought where it was."""
    records, notices = _current_runs(root, bids_dir, participant_label)
    derivatives = gather(root, records)
    if derivatives.sites.empty and derivatives.responses.empty:
        raise ValueError(f"{root} has no sites yet. Run the participant level first.")
    for name, own in derivatives.detections.groupby("recording"):
        require_applied(RunOutputs.of(root, name), own)
    done = finished(derivatives.sites)["recording"].unique().tolist()
    trains = {n: records[n].settings for n in derivatives.responses["recording"].unique()}
    pulses = {name: records[name].settings for name in done or [*trains] or [*records][:1]}
    settings = _common_settings(pulses)
    for name in done:
        for measure in settings.measures:
            if measure.group_tables and measure not in records[name].settings.measures:
                option = flag(measure.name)
                notices[name].append(Notice.of("measure_not_pooled", runs=[name], option=option))
    told = [n for own in notices.values() for n in own if n.code != "measure_not_pooled"]

    sites = derivatives.sites
    tests = {label: tissue_p(own) for label, own in sites.groupby("participant")}
    sites = sites.assign(tissue_p=sites["participant"].map(tests).astype(float))
    titled = _with_titles(sites, root, settings)
    measures = [*(kind() for kind in MEASURES if kind.always), *settings.measures]
    if trains and done:
        measures += _common_settings(trains).measures
    tables = {name: getattr(derivatives, attribute(name)) for name in columns_of(measures)}
    pooled = [own for m in measures if (own := m.pool(tables | {"sites": finished(titled)}))]
    for notice in (notice for summary in pooled for notice in summary.notices):
        notices[notice.values["runs"][0]].append(notice)
        told.append(notice)
    tell_all(told)
    runs = {name: _describe(root, name, records[name], derivatives, notices) for name in records}
    order = doubt(sites, notices_by_row(sites, runs)).argsort(kind="stable")
    sites, titled = (own.iloc[order].reset_index(drop=True) for own in (sites, titled))
    shown = titled.dropna(subset="site")

    known = [*RUN, *columns_of(MEASURES)["sites"], "tissue_p"]
    conditions = describe_conditions(sites.drop(columns=known, errors="ignore"))
    columns = {name: own | conditions for k in MEASURES for name, own in k.group_tables.items()}
    columns["sites"] = RUN | columns_of(measures)["sites"] | {"tissue_p": _TISSUE_P} | conditions
    columns[NOTICES] = RUN | NOTICE_COLUMNS | {"level": _LEVEL}
    own_tables = {"sites": sites, NOTICES: _notice_rows(derivatives.notices, notices)}
    withdraw_group(root)
    written = []
    for summary in [*pooled, Summary(own_tables, {}, list)]:
        for name, table in summary.tables.items():
            path = group_path(root, name)
            written += [path, path.with_suffix(".json")]
            kept = columns[name]
            if name == "responses":
                kept = kept | event_columns(table, kept)
            about = describe(kept) | summary.about | summary.details.get(name, {})
            write_json(path.with_suffix(".json"), about | provenance(settings.parameters))
            write_tsv(path, make_table(table, kept), root)
    record = {"Description": "The runs that were pooled, and the files.", "Runs": list(records)}
    write_json(group_path(root, RECORD), record | {"Files": stamps(written)})
    if report:
        floor = settings.params.get("min_rms") or settings.min_rms
        others = [notice for name, own in notices.items() if name not in runs for notice in own]
        drawn = [block for summary in pooled for block in summary.draw()]
        blocks = group_blocks(Basis(shown, settings.reader.span, floor), runs, others, drawn)
        save_report("Re-referencing: all participants", blocks, group_path(root, "report"))
    return sites


def _current_runs(
    root: Path, bids_dir: Path | None, participant_label: Any
) -> tuple[dict[str, Record], dict[str, list[Notice]]]:
    """Give the runs to pool, and what the group level has to say of any run.

    Results that no longer follow from the dataset, or are not as they were written, are refused.
    """
    records, notices = read_records(root, participant_label), defaultdict[str, list[Notice]](list)
    sources = {name: bids_dir or find_source(RunOutputs.of(root, name)) for name in records}
    folders = {folder for folder in sources.values() if folder}
    datasets = {folder: {run.stem: run for run in list_runs(folder)} for folder in folders}
    faults = []
    for name, record in list(records.items()):
        outputs, dataset = RunOutputs.of(root, name), datasets.get(sources[name] or root)
        if dataset and name not in dataset:
            notices[name].append(Notice.of("run_left_dataset", runs=[name]))
            del records[name]
            continue
        if not dataset:
            notices[name].append(Notice.of("dataset_not_found", runs=[name]))
        elif record.inputs and record.finished and outputs.has_results():
            inputs = inputs_of(dataset[name], memo_path(root, name), write=False)
            if inputs.contradict(record.inputs):
                faults.append(f"the files of {name} have changed since it was processed")
        if record.code != package_key():
            notices[name].append(Notice.of("older_version", runs=[name], version=record.version))
        altered = altered_tables(outputs, record, TABLES, DECISIONS)
        faults += [f"{path.name} {state.value}" for path, state in altered.items()]
    if faults:
        withdraw_group(root)
        raise ValueError(f"In {root}, {listing(faults, 3)}. Run the participant level again first.")
    if notices and not records:
        raise ValueError(f"No run of {root} is in the dataset {listing(folders)}. Give its folder.")
    wanted, known = as_labels(participant_label, "sub"), find_recordings(root)
    column = next((record.settings.reader.site_column for record in records.values()), None)
    for name, run in [item for dataset in datasets.values() for item in dataset.items()]:
        if name not in known and (wanted is None or run.entities["sub"] in wanted):
            with suppress(OSError, ValueError), collect_warnings():
                if is_stimulation(run, column):
                    notices[name].append(Notice.of("run_without_results", runs=[name]))
    return records, notices


def _common_settings(runs: dict[str, Settings]) -> Settings:
    """Require the same parameters of all runs, and the same options of each measure."""
    (first, settings), *others = runs.items()
    if unlike := [name for name, own in others if own.parameters != settings.parameters]:
        was = listing(settings.differences(runs[unlike[0]]), 3)
        raise ValueError(
            f"{first} and {unlike[0]} were made with different parameters, so they cannot be "
            f"pooled (in the first, {was}). Run one again with --overwrite, or choose participants."
        )
    measures = []
    for kind in MEASURES:
        made = [(name, m) for name, own in runs.items() for m in own.measures if type(m) is kind]
        if not made:
            continue
        first, measure = made[0]
        for name, own in made[1:]:
            if own != measure:
                odd = [flag(k) for k, v in vars(own).items() if v != getattr(measure, k)]
                raise ValueError(
                    f"{first} and {name} were made with different {listing(odd)}, so they cannot "
                    f"be pooled. Run them again with {flag(kind.name)} and the same one."
                )
        measures.append(measure)
    return replace(settings, measures=tuple(measures))


def _describe(
    root: Path, name: str, record: Record, derivatives: Derivatives, added: dict[str, list[Notice]]
) -> GroupRun:
    """Collect what the report says of a run."""
    outputs, settings = RunOutputs.of(root, name), record.settings
    sites, notices = (
        own[own["recording"] == name] for own in (derivatives.sites, derivatives.notices)
    )
    text = None
    if len(finished(sites)):
        stored = read_sidecar(outputs.sidecar("sites")).get("Methods")  # which format 1 lacks
        text = (
            MethodsText(**stored)
            if stored
            else methods_text(settings.make_reference(), settings.reader.describe(), sites)
        )
    report = outputs.path("report")
    return GroupRun(
        entities_of(name)["sub"],
        distinct([*notices_of(notices), *added.get(name, [])]),
        quote(report.relative_to(root).as_posix()) if report.exists() else None,
        text,
        [*(kind() for kind in MEASURES if kind.always), *settings.measures],
        {site: site_anchor(FIRST_ANCHOR, k) for k, site in enumerate(sites["site"].dropna())},
    )


def _with_titles(sites: pd.DataFrame, root: Path, settings: Settings) -> pd.DataFrame:
    """Give each site its title, and mark those at which the consensus was used."""
    conditions = {
        name: read_sidecar(RunOutputs.of(root, name).sidecar("sites")).get("Conditions", [])
        for name in sites.dropna(subset="site")["recording"].unique()
    }
    titles = [
        row["site"]
        and f"{row['recording']} "
        + site_title(row["site"], {key: row[key] for key in conditions[row["recording"]]})
        for row in plain(sites.to_dict("records"))
    ]
    repaired = sites["method"].fillna(settings.method) == "consensus"
    return sites.assign(title=titles, repaired=repaired.astype(bool))


def _notice_rows(stored: pd.DataFrame, added: dict[str, list[Notice]]) -> pd.DataFrame:
    """Add the group level's notices to those of the runs."""
    tables = [
        notice_table(own).assign(participant=entities_of(name)["sub"], recording=name)
        for name, own in added.items()
    ]
    table = pd.concat([stored, *tables]).drop_duplicates(["recording", "id"])
    return table.sort_values("recording", kind="stable")
