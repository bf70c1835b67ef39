"""What the examples in the docstrings need when pytest runs them."""

from collections.abc import Iterator
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def _leave_nothing_behind(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Iterator[None]:
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    yield
    plt.close("all")
