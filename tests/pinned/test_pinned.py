"""The methods give the numbers that they gave when they were validated.

This does not show that they are right; the other tests do. It shows that a change alters results,
which users must then be told. ``python -m tests.pinned.test_pinned`` accepts the present ones.
"""

import dataclasses
import json
import warnings
from collections import defaultdict
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

from tests.pinned.scenes import SCENES

PINNED = Path(__file__).parents[1] / "data" / "pinned.json"


def size(value):
    """Sum a result up in one number."""
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif isinstance(value, pd.DataFrame):
        value = [value[column] for column in value]
    elif isinstance(value, dict | pd.Series):
        value = [item for _, item in value.items()]
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        value = sorted(value)  # rounding orders the channels that have the same score
    if isinstance(value, list | tuple):
        return sum(size(item) * (1 + k % 7 / 7) for k, item in enumerate(value))
    if isinstance(value, str):
        return sum(value.encode()) / 1e3
    is_number = isinstance(value, np.ndarray | np.number | np.bool | int | float)
    numbers = np.ravel(value) if is_number else []
    if not len(numbers) or numbers.dtype.kind not in "biufc":
        return 0.0
    numbers = numbers + 0.5 * np.abs(numbers * 1.0) * np.cos(np.arange(len(numbers)))
    # The logarithm gives volts and counts the same say. Rounding errors lie under its floor.
    return float(np.log1p(np.linalg.norm(numbers[np.isfinite(numbers)]) ** 2 / 1e-20))


def record(scene):
    """Sum up a scene's results by their names, so that a failure says which one changed."""
    sums = defaultdict(float)
    with mne.use_log_level("error"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        for name, result in scene(np.random.default_rng(0)):
            sums[name] += size(result)
    return dict(sums)


@pytest.mark.slow
@pytest.mark.parametrize("scene", SCENES, ids=lambda scene: scene.__name__)
def test_results_are_unchanged(scene):
    expected = json.loads(PINNED.read_text())[scene.__name__]
    assert record(scene) == pytest.approx(expected, rel=1e-9, abs=1e-4)


if __name__ == "__main__":
    pinned = {scene.__name__: record(scene) for scene in SCENES}
    PINNED.write_text(json.dumps(pinned, indent=1) + "\n")
