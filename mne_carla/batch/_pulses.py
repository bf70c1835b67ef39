"""Tell a report of the pulses that were found in an export."""

import io
from collections import Counter

from mne_carla._logging import counted, listing
from mne_carla.batch._job import RunJob
from mne_carla.batch._source import Source
from mne_carla.batch.outputs._names import pulses_figure
from mne_carla.pages._summary import Pulses
from mne_carla.viz._pulses import draw_pulses


def found_pulses(run: RunJob, source: Source) -> Pulses | None:
    """Count and show them, if the run was converted by this package."""
    if run.run.sidecar("ieeg").get("convertedby") != "mne-carla":
        return None
    pulses, good = source.pulses, source.pulses["good"]
    n_sites = pulses["stim_site"][good].nunique()
    text = f"From the export, {good.sum()} pulses at {counted(n_sites, 'site')}"
    reasons = Counter(pulses["reason"][~good])
    left_out = listing(f"{count} {reason}" for reason, count in reasons.items())
    text += f" are used, and others are left out ({left_out})." if reasons else " are used."
    text += " Scroll through the figure, and check that each artefact has its mark."
    path = pulses_figure(run.job.bids_dir, run.run.stem)
    tables = [p for end in ("events.tsv", "channels.tsv") for p in run.run.candidates(end)]
    if path.exists() and all(path.stat().st_mtime_ns > p.stat().st_mtime_ns for p in tables):
        return Pulses(text, path.read_bytes())
    picture = io.BytesIO()  # the tables were corrected, and the dataset is never written to
    draw_pulses(source.raw, pulses, run.run.stem).savefig(picture, format="png", dpi=100)
    return Pulses(text, picture.getvalue())
