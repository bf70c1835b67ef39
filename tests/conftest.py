import os
import shutil
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import mne
import pytest
from hypothesis import settings

from mne_carla.simulation import simulate_ccep
from tests.batch.helpers import simulate
from tests.helpers import read_background

matplotlib.use("agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Fail a test on real data that skips, where CI has said that all the data is there."""
    report = yield
    needs_data = "shared" in getattr(item, "fixturenames", ())
    is_skipped = report.skipped and not hasattr(report, "wasxfail")
    if is_skipped and needs_data and os.environ.get("MNE_CARLA_REQUIRE_DATA"):
        report.outcome, report.longrepr = (
            "failed",
            f"A test on real data skipped: {report.longrepr}",
        )
    return report


@pytest.fixture(autouse=True)
def _log_level():
    with mne.use_log_level("warning"):
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def shared():
    """The folder of real data. Without it tests skip; with it, a missing file fails."""
    if not os.environ.get("MNE_CARLA_TEST_DATA"):
        pytest.skip("needs real data: set MNE_CARLA_TEST_DATA to its folder")
    return Path(os.environ["MNE_CARLA_TEST_DATA"])


@pytest.fixture(scope="session")
def background(shared):
    return read_background(shared)


@pytest.fixture
def simulated():
    """Three sites on 30 channels, and their truth."""
    sites = ["A1-A2", "B4-B5", "C9-C10"]
    return simulate_ccep(n_channels=30, n_responsive=6, sites=sites, sfreq=500, amplitude=200e-6)


@pytest.fixture
def epochs(simulated):
    return simulated[0]


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    root = tmp_path_factory.mktemp("dataset")
    simulate(root, "01")
    simulate(root, "02", global_amplitude=[0, 4e-4])
    (root / "sub-01" / "ieeg" / "sub-01_task-rest_events.tsv").write_text("onset\tduration\n1\t1\n")
    return root


@pytest.fixture
def bids(dataset, tmp_path):
    return Path(shutil.copytree(dataset, tmp_path / "bids"))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"
