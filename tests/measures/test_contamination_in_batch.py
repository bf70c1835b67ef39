import re

import pytest

import mne_carla as mc
from mne_carla.batch import _site
from tests.batch.helpers import simulate


@pytest.mark.slow
@pytest.mark.parametrize("at_once", [True, False])
def test_the_worst_sites_are_drawn(tmp_path, out, monkeypatch, at_once):
    """With the report asked for from the start, none is read again for that."""
    sizes = [2e-4, 9e-4, 0, 4e-4, 15e-4, 1e-4]
    simulate(tmp_path / "b", "01", len(sizes), n_channels=60, n_trials=12, global_amplitude=sizes)
    reads, load = [], _site.load_site

    def counting(run, site, **options):
        reads.append(site)
        return load(run, site, **options)

    monkeypatch.setattr(_site, "load_site", counting)
    for report in [True] if at_once else [False, True]:
        reads.clear()
        mc.run_batch(tmp_path / "b", out, method="auto", params={"n_boot": 10}, report=report)
    sites = mc.read_derivatives(out).sites
    assert sites["contaminated"].sum() > 3
    page = next(out.rglob("*_report.html")).read_text()
    drawn = list(dict.fromkeys(re.findall(r"Contamination at (\w+-\w+);", page)))
    assert drawn == sites.nlargest(3, "contamination_rms")["site"].tolist()
    assert reads == sites["site"].tolist() + ([] if at_once else drawn)
