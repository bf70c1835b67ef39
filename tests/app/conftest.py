"""A small dataset, and a folder for its outputs."""

import shutil
from pathlib import Path

import pytest

from tests.app.helpers import simulate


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
