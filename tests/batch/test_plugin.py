"""Batch runs with references from elsewhere."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import mne_carla as mc
from mne_carla.core import analysis, site_data
from tests.batch.helpers import FIRST, QUICK
from tests.data.plugin.mylab import CalmestHalf, TrimmedMean

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_an_estimator_as_method(bids, out):
    def statuses(method, **options):
        return set(mc.run_batch(bids, out, method=method, report=False, **options)["status"])

    reference = CalmestHalf(window=(0.02, 0.2))
    assert statuses(reference) == {"done"}
    assert not hasattr(reference, "results_")
    assert statuses(CalmestHalf(), params={"window": (0.02, 0.2)}) == {"up to date"}
    assert type(mc.read_derivatives(out).read_reference(FIRST)) is CalmestHalf
    mc.run_group(out)
    assert "with the lowest peak" in (out / "group_report.html").read_text()
    for other in (CalmestHalf(), TrimmedMean(), mc.Grouped(reference)):
        with pytest.raises(FileExistsError, match="other parameters"):
            statuses(other)
    with pytest.raises(ValueError, match=r"'contacts' .* cannot record"):
        statuses(CalmestHalf(contacts=object()))


@pytest.mark.slow
def test_an_estimator_resumes_its_name_and_keeps_its_contacts(bids, out):
    options = {"participant_label": "01", "report": False}
    mc.run_batch(bids, out, participant_label="01", method="carla-median", **QUICK)
    same = mc.CARLA(anchor="median", n_boot=10)
    assert set(mc.run_batch(bids, out, method=same, **options)["status"]) == {"up to date"}
    contacts = pd.DataFrame({"name": ["A2", "C7"], "lead": "A", "number": [2, 3]})
    mc.run_batch(bids, out, method=same.set_params(contacts=contacts), overwrite=True, **options)
    assert "C7" in mc.read_derivatives(out).read_reference().results_["A1-A2"].excluded


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "carla", "consensus", "average"])
def test_a_site_is_cleaned_and_searched_once(bids, out, method, monkeypatch):
    calls = []
    for module, name in [(site_data, "plan_cleaning"), (analysis, "find_consensus")]:

        def counted(*args, name=name, function=getattr(module, name)):  # noqa: B008
            calls.append(name)
            return function(*args)

        monkeypatch.setattr(module, name, counted)
    mc.run_batch(bids, out, participant_label="01", site="A1-A2", method=method)
    assert calls == ["plan_cleaning", "find_consensus"]


@pytest.mark.slow
def test_an_installed_package(bids, tmp_path):
    """The manual's example is built, installed beside this package, and used by name."""
    paths = os.pathsep.join([str(tmp_path / "site"), str(ROOT)])

    def python(*words):
        done = subprocess.run(
            [sys.executable, *map(str, words)],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": paths},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    python("-m", "build", "--wheel", "--outdir", "dist", ROOT / "tests" / "data" / "plugin")
    python("-m", "pip", "install", "--no-deps", "--target", "site", *tmp_path.glob("dist/*.whl"))
    assert "trimmed" in python("-m", "mne_carla", "--help")
    python(
        "-c", "import mne_carla as m; m.check_reference('trimmed'); m.check_reference('calmest')"
    )
    for name, phrase in [("trimmed", "25% trimmed mean"), ("calmest", "with the lowest peak")]:
        flags = "participant", "--method", name, "--n-jobs", 2
        assert "4 done" in python("-m", "mne_carla", bids, name, *flags)
        assert phrase in next((tmp_path / name).rglob("*_report.html")).read_text()
    saved = next(tmp_path.glob("calmest/sub-01/ieeg/*_reference.npz"))
    code = "import sys, mne_carla as m; r = m.read_reference(sys.argv[1]); print(r, *r.results_)"
    assert python("-c", code, saved).split()[-2:] == ["A1-A2", "B1-B2"]
    with pytest.raises(ValueError, match="'CalmestHalf' of the package 'mylab'"):
        mc.read_reference(saved)
    assert len(mc.run_group(tmp_path / "calmest")) == 4  # needs no package

    on_dask = """if __name__ == "__main__":
        import sys, mne_carla
        from distributed import LocalCluster
        with LocalCluster(1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
                          scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster:
            address = cluster.scheduler_address
            done = mne_carla.run_batch(
                sys.argv[1], "dask", method="calmest", scheduler=address, report=False)
        print(*done["status"])
    """
    assert python("-c", on_dask, bids).split() == ["done"] * 4


class Doubled(mc.CommonAverage):
    def transform(self, X):
        return super().transform(X).apply_function(lambda signal: 2 * signal)


def test_a_references_own_transform_is_used(bids, out):
    mc.run_batch(bids, out, method=Doubled(), participant_label="01", report=False)
    mc.run_batch(bids, out.parent / "plain", method="average", participant_label="01", report=False)
    doubled, plain = (
        mc.read_derivatives(folder).read_epochs("A1-A2").get_data()
        for folder in (out, out.parent / "plain")
    )
    assert_array_equal(doubled, 2 * plain)


class FirstOfItsLead(mc.SiteAverage):
    def __init__(self, count=3):  # without picks, contacts and verbose
        self.count = count

    def choose(self, site):
        return site.ch_names[: self.count]


@pytest.mark.slow
def test_a_class_that_lists_only_its_own_parameters(bids, out):
    mc.check_reference(FirstOfItsLead())
    mc.check_reference(mc.Grouped(FirstOfItsLead(), by="type"))
    mc.run_batch(bids, out, method=FirstOfItsLead(), participant_label="01", report=False)
    fit = mc.read_derivatives(out).read_reference()
    assert fit.results_["A1-A2"].channels == ["A5", "A6", "A7"]
    assert list(fit.contacts["name"]) == fit.ch_names_


def test_a_batch_saves_a_grouped_fit(bids, out):
    method = mc.Grouped(mc.LowVarianceAverage(fraction=0.5))
    mc.run_batch(bids, out, method=method, participant_label="01", report=False)
    found, epochs = mc.read_derivatives(out), mc.read_ccep_bids(next(bids.rglob("sub-01*.vhdr")))
    for site in found.sites["site"]:
        again = found.read_reference().transform(epochs[site])
        assert_array_equal(again.get_data().astype("f4"), found.read_epochs(site).get_data())
