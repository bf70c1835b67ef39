"""The methods give the numbers that they gave when they were validated.

This does not show that they are right; the other tests do. It shows that a change alters results,
which users must then be told. ``python -m tests.pinned.test_pinned`` accepts the present ones.
"""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import sys
import threading
import warnings
from collections import defaultdict
from functools import wraps
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

import mne_carla as mc
from mne_carla import algorithms
from tests.pinned.scenes import SCENES

PINNED = Path(__file__).parents[1] / "data" / "pinned.json"


def size(value, ordered):
    """Sum a result up. Unless it is ``ordered``, an eigenvector's sign or basis does not count."""
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif isinstance(value, pd.DataFrame):
        value = [value[column] for column in value]
    elif isinstance(value, dict | pd.Series):
        value = [item for _, item in value.items()]
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        value = sorted(value)  # rounding orders the channels that have the same score
    if isinstance(value, list | tuple):
        return sum(size(item, ordered) * (1 + k % 7 / 7) for k, item in enumerate(value))
    if isinstance(value, str):
        return sum(value.encode()) * ordered / 1e3
    numbers = np.ravel(value) if isinstance(value, np.ndarray | np.number | int | float) else []
    if not len(numbers) or numbers.dtype.kind not in "biufc":
        return 0.0
    if ordered or numbers.dtype.kind in "biu":
        numbers = numbers + 0.5 * np.abs(numbers * 1.0) * np.cos(np.arange(len(numbers)))
    # The logarithm gives volts and counts the same say. Rounding errors lie under its floor.
    return float(np.log1p(np.linalg.norm(numbers[np.isfinite(numbers)]) ** 2 / 1e-20))


def record(scene, patch):
    """Sum up a scene's results, and what each public function of the algorithms gave on the way."""
    sums, lock = defaultdict(float), threading.Lock()

    def watched(function):
        @wraps(function)
        def wrapper(*args, **kwargs):
            result = function(*args, **kwargs)
            name = f"{function.__module__.split('.')[-1]}.{function.__name__}"
            with lock:  # some are called from several threads
                sums[name] += size(result, False)
            return result

        return wrapper

    for name in mc.__all__:  # so that every module is there to be patched
        getattr(mc, name)
    for found in pkgutil.iter_modules(algorithms.__path__):
        importlib.import_module(f"{algorithms.__name__}.{found.name}")
    for module in [m for name, m in sys.modules.items() if name.startswith("mne_carla.")]:
        for name, item in list(vars(module).items()):
            home = getattr(item, "__module__", "") or ""
            if (
                inspect.isfunction(item)
                and name[0] != "_"
                and home.startswith(algorithms.__name__)
                and "._" not in home
            ):
                patch.setattr(module, name, watched(item))
    with mne.use_log_level("error"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        for result in scene(np.random.default_rng(0)):
            sums["results"] += size(result, True)
    return dict(sorted(sums.items()))


@pytest.mark.slow
@pytest.mark.parametrize("scene", SCENES, ids=lambda scene: scene.__name__)
def test_results_are_unchanged(scene, monkeypatch):
    expected = json.loads(PINNED.read_text())[scene.__name__]
    assert record(scene, monkeypatch) == pytest.approx(expected, rel=1e-9, abs=1e-4)


if __name__ == "__main__":
    pinned = {}
    for scene in SCENES:
        with pytest.MonkeyPatch.context() as patch:
            pinned[scene.__name__] = record(scene, patch)
    PINNED.write_text(json.dumps(pinned, indent=1) + "\n")
