"""Re-reference one site, and keep a record of it."""

import contextlib
import gc
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mne
from sklearn.base import clone

from mne_carla._files import atomic
from mne_carla._logging import collect_warnings
from mne_carla.algorithms._threads import own_threads
from mne_carla.batch._job import Target, source_state
from mne_carla.batch._records import Record, fit_path, mean_path, read_record, record_path
from mne_carla.batch._source import open_source
from mne_carla.batch.outputs._averages import write_mean
from mne_carla.batch.outputs._epochs import signature, thinned
from mne_carla.batch.outputs._fif import save_epochs
from mne_carla.io._clipping import with_recorded_clipping
from mne_carla.quality._detection import with_responses
from mne_carla.quality._rows import SitePage, SiteRow
from mne_carla.reference._per_site import SiteAverage
from mne_carla.reference._storage import save_reference
from mne_carla.reference.engine._prepared import prepare_site

_LARGE = 50e6  # bytes


def remove_site(target: Target, site: str) -> None:
    """Delete what was made of a site, its record first."""
    for path in [
        record_path(target, site),
        fit_path(target, site),
        mean_path(target, site),
        *target.outputs(site),
    ]:
        path.unlink(missing_ok=True)


@dataclass(frozen=True, eq=False)
class _Finished:
    """A site's re-referenced Epochs, the channels of its reference, and its unwritten record."""

    clean: mne.BaseEpochs
    used: list[str] | None
    record: Record


def process_site(target: Target, site: str) -> None:
    """Write one site's outputs."""
    earlier = read_record(record_path(target, site))  # its extras stay, if not asked for again
    # What the measures needed is freed before the writing, which makes copies of its own.
    per_site = isinstance(target.job.reference, SiteAverage)
    with own_threads() if per_site else contextlib.nullcontext():  # others may need those of BLAS
        done = _work_on(target, site, earlier)
    if done.clean.get_data(copy=False).nbytes > _LARGE:
        gc.collect()  # figures refer to themselves, and would pile up
    about = {"Site": site, "ReferenceChannels": done.used}
    outputs = _write_epochs(target, done.clean, done.record.step, about)
    write_mean(target, site, done.clean)
    done.record.write(target, outputs)


def _work_on(target: Target, site: str, earlier: Record | None) -> _Finished:
    """Fit and save the reference, apply it, and measure and draw the site."""
    job, source = target.job, open_source(target)
    extras = sorted({*job.extras, *(earlier.extras if earlier else ())})
    with collect_warnings() as notes:
        epochs = source.epochs[source.sites[site].trials]
        epochs = with_recorded_clipping(epochs, source.raw, job.options)
        prepared = prepare_site(source.reference, epochs)
        reference = clone(source.reference).fit(prepared)
        # The page of detections shows each response as recorded, too.
        found = source.inspection.assess(reference, prepared, in_place="detect" not in extras)
    prepared = replace(prepared)  # frees the signals that were cleaned for those measures
    own = [text for result in found.results.values() for text in result.warnings]
    others = [job.scrub(note) for note in notes if not any(text in note for text in own)]
    step = job.storage.step(found.clean.info["sfreq"])
    file = target.epochs_path(site).name if step else ""
    warnings = " ".join(filter(None, [job.scrub(found.row.warnings), *others]))
    found = replace(found, row=replace(found.row, warnings=warnings, file=file))
    page = SitePage(found.row)
    if earlier and earlier.page and "report" in earlier.extras:
        page = replace(earlier.page, row=replace(earlier.page.row, file=file))
    elif job.report:
        from mne_carla.report._site import render_site

        page = render_site(found, reference)
    smallest = job.min_amplitude if job.detect or not earlier else earlier.min_amplitude
    if "detect" in extras:
        inspection = replace(source.inspection, min_amplitude=smallest)
        page = with_responses(page, found, prepared, inspection)
    channels = found.channel_rows(crp="crp" in extras)
    remove_site(target, site)  # only now, so that a failure above leaves earlier results
    if isinstance(reference, SiteAverage):
        save_reference(reference, fit_path(target, site), overwrite=True)
    record = Record.of(
        target,
        site,
        extras=extras,
        page=page,
        channels=channels,
        bads=[*found.clean.info["bads"]],
        min_amplitude=smallest,
        step=step,
    )
    return _Finished(found.clean, found.used, record)


def _write_epochs(
    target: Target, clean: mne.BaseEpochs, step: int, about: dict[str, Any]
) -> list[Path]:
    """Write a site's epochs as far as they are stored, and their sidecar; list those files."""
    path = target.epochs_path(about["Site"])
    description = "The re-referenced epochs of one stimulation site, for mne.read_epochs."
    if step:
        with atomic(path, target.work) as temporary:
            save_epochs(thinned(clean, step), temporary)
    else:
        description = "One stimulation site, whose epochs mne_carla.read_derivatives rebuilds."
    if step != 1:
        saved = isinstance(target.job.reference, SiteAverage)
        check = {"Source": source_state(target.run), "SavedFit": saved, **signature(clean)}
        about = about | {"Decimation": step or None, "Rebuilding": check}
    target.write_sidecar(path, {"Description": description} | about, clean.info)
    return [*[path] * bool(step), path.with_suffix(".json")]


def record_failure(target: Target, site: str, reason: str) -> None:
    """Note why a site failed, as far as the disk allows. Results that still hold are kept."""
    earlier = read_record(record_path(target, site))
    if earlier is not None and earlier.is_whole(target):
        return
    with contextlib.suppress(OSError):
        remove_site(target, site)
        Record.of(target, site, page=SitePage(SiteRow(site, error=reason))).write(target)
