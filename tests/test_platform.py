"""What other systems need."""

from types import SimpleNamespace

import joblib
import pytest

from mne_carla._files import atomic
from mne_carla.algorithms import _threads


def test_a_file_is_written_in_a_folder_with_the_usual_rights(tmp_path):
    """On Windows, a file keeps the rights of the folder that it was made in."""
    (tmp_path / "usual").mkdir()
    with atomic(tmp_path / "a.txt") as temporary:
        temporary.touch()
        assert temporary.parent.stat().st_mode == (tmp_path / "usual").stat().st_mode
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.txt", "usual"]


@pytest.mark.parametrize(("stated", "expected"), [("", joblib.cpu_count()), ("1", 1), ("7", 7)])
def test_all_cores_are_used_where_no_blas_can_be_asked(monkeypatch, stated, expected):
    monkeypatch.setattr(_threads, "_blas", lambda: SimpleNamespace(info=list))
    monkeypatch.setenv("OMP_NUM_THREADS", stated)
    assert _threads.allowed_threads() == expected
