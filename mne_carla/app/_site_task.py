"""Re-reference one site, and keep a record of it."""

import contextlib
from dataclasses import replace

from sklearn.base import clone

from mne_carla._files import atomic
from mne_carla._logging import collect_warnings
from mne_carla.app._job import Target
from mne_carla.app._records import read_record, record_path, write_record
from mne_carla.app._source import open_source
from mne_carla.quality._detection import with_responses
from mne_carla.quality._rows import SitePage, SiteRow
from mne_carla.reference._per_site import SiteAverage
from mne_carla.reference._prepared import prepare_site
from mne_carla.reference._storage import save_reference


def remove_site(target: Target, site: str) -> None:
    """Delete what was made of a site, its record first."""
    record = record_path(target, site)
    for path in [record, record.with_suffix(".npz"), *target.outputs(site)]:
        path.unlink(missing_ok=True)


def process_site(target: Target, site: str) -> None:
    """Write one site's outputs."""
    job, source = target.job, open_source(target)
    earlier = read_record(record_path(target, site))  # its extras stay, if not asked for again
    extras = sorted({*job.extras, *(earlier.extras if earlier else ())})
    remove_site(target, site)
    with collect_warnings() as notes:
        prepared = prepare_site(source.reference, source.epochs[source.sites[site].trials])
        reference = clone(source.reference).fit(prepared)
        clean = reference.transform(prepared.epochs)
        found = source.inspection.assess(reference, prepared, clean)
    own = [text for result in found.results.values() for text in result.warnings]
    others = [job.scrub(note) for note in notes if not any(text in note for text in own)]
    path = target.epochs_path(site)
    warnings = " ".join(filter(None, [found.row.warnings, *others]))
    found = replace(found, row=replace(found.row, warnings=warnings, file=path.name))
    page = SitePage(found.row)
    if earlier and earlier.page and "report" in earlier.extras:
        page = earlier.page
    elif job.report:
        from mne_carla.report._site import render_site

        page = render_site(found, reference)
    smallest = job.min_amplitude if job.detect or not earlier else earlier.min_amplitude
    if "detect" in extras:
        inspection = replace(source.inspection, min_amplitude=smallest)
        page = with_responses(page, found, prepared, clean, inspection)
    channels = found.channel_rows(crp="crp" in extras)

    with atomic(path, target.work) as temporary:
        clean.save(temporary, verbose="error")
    description = "The re-referenced epochs of one stimulation site, for mne.read_epochs."
    about = {"Description": description, "Site": site, "ReferenceChannels": found.used}
    target.write_sidecar(path, about, clean.info)
    if isinstance(reference, SiteAverage):
        save_reference(reference, record_path(target, site).with_suffix(".npz"), overwrite=True)
    outputs = [path, path.with_suffix(".json")]
    write_record(
        target,
        site,
        outputs,
        extras=extras,
        page=page,
        channels=channels,
        bads=[*clean.info["bads"]],
        min_amplitude=smallest,
    )


def record_failure(target: Target, site: str, reason: str) -> None:
    """Note why a site failed, as far as the disk allows."""
    with contextlib.suppress(OSError):
        remove_site(target, site)
        write_record(target, site, [], page=SitePage(SiteRow(site, error=reason)))
