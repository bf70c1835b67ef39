"""The package as a whole. ``python -m tests.test_package`` rewrites the pinned interface."""

import dataclasses
import inspect
import os
import re
import subprocess
import sys
import tarfile
import textwrap
import zipfile
from pathlib import Path

import pytest

import mne_carla
from mne_carla.cli._arguments import _make_parser
from tests.benchmarks.command import Session

ROOT = Path(__file__).parent.parent
PINNED = ROOT / "tests" / "data" / "api.txt"
MODULES = [mne_carla, mne_carla.hfs, mne_carla.report, mne_carla.simulation, mne_carla.viz]


def public_objects():
    found = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
    return {name: item for name, item in sorted(found.items()) if callable(item)}


def signature(function):
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(parameters))


def interface():
    for name, item in public_objects().items():
        if dataclasses.is_dataclass(item):
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(item))
        elif not (inspect.isclass(item) and issubclass(item, dict)):
            yield name + signature(item)
        for method, function in (
            inspect.getmembers(item, inspect.isfunction) if inspect.isclass(item) else []
        ):
            if not method.startswith("_") and function.__module__.startswith("mne_carla"):
                yield f"{name}.{method}{signature(function)}"
    yield from (f"reference {name}" for name in mne_carla.list_references())
    yield from (f"flag {flag}" for flag in sorted(_make_parser().flags))


def test_public_names_and_signatures():
    pinned = PINNED.read_text(encoding="utf-8").splitlines()
    assert list(interface()) == pinned, "If it only grew, run python -m tests.test_package."


def test_the_manual_lists_every_public_name():
    listed = re.findall(r"(?m)^   (\w+)$", (ROOT / "doc" / "api.rst").read_text(encoding="utf-8"))
    assert sorted(listed) == sorted(name.rpartition(".")[2] for name in public_objects())


@pytest.mark.parametrize(
    ("function", "arguments", "typed", "meant"),
    [
        (mne_carla.read_ccep_bids, ["run"], "hipass", "highpass"),
        (mne_carla.read_ccep_raw, ["run"], "t_min", "tmin"),
        (mne_carla.make_ccep_epochs, [None], "min_trial", "min_trials"),
        (mne_carla.read_stim_events, ["run"], "sitecolumn", "site_column"),
        (mne_carla.hfs.read_trains, ["run"], "current_units", "current_unit"),
        (mne_carla.run_batch, ["in", "out"], "njobs", "n_jobs"),
        (mne_carla.report.add_reference_comparison, [None, None], "measure", "measures"),
        (mne_carla.apply_reference_carla, [None], "nboot", "n_boot"),
    ],
)
def test_a_mistyped_option(function, arguments, typed, meant):
    with pytest.raises(TypeError, match=rf"{function.__name__}\(\) .*'{typed}'.* mean '{meant}'"):
        function(*arguments, **{typed: 1})


@pytest.mark.parametrize(
    ("page", "file"),
    [
        ("extending", "data/plugin/mylab.py"),
        ("extending", "data/plugin/pyproject.toml"),
        ("contributing", "measures/spread.py"),
    ],
)
def test_the_manual_shows_the_examples_that_are_tested(page, file):
    example = textwrap.indent((ROOT / "tests" / file).read_text(encoding="utf-8"), "    ")
    assert example in (ROOT / "doc" / f"{page}.rst").read_text(encoding="utf-8")


def test_import_is_light():
    heavy = "{'matplotlib', 'numba', 'sklearn', 'mne_bids'}"
    # Before version 1.13, MNE loads some of these itself.
    code = "import sys, mne; mne.Epochs, mne.io.Raw, mne.Evoked; before = set(sys.modules)"
    code += f"; import mne_carla; assert not {heavy} & set(sys.modules) - before; mne_carla.CARLA"
    code += "; assert not {'matplotlib', 'numba'} & set(sys.modules) - before"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_installed_from_the_wheel(tmp_path, shared):
    """Without extras, outside the checkout: the demo, the README's Python, real data, an EDF."""

    def run(*command):
        return subprocess.run(
            command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True
        ).stdout

    run(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT)
    (wheel,), (sdist,) = tmp_path.glob("*.whl"), tmp_path.glob("*.tar.gz")
    with zipfile.ZipFile(wheel) as built, tarfile.open(sdist) as source:
        assert {"mne_carla/py.typed", "mne_carla/__init__.pyi"} <= set(built.namelist())
        assert any(name.endswith("CITATION.cff") for name in source.getnames())
    run(sys.executable, "-m", "venv", "fresh")
    programs = tmp_path / "fresh" / "bin"
    run(programs / "pip", "install", "--quiet", wheel)
    assert "4 done" in run(programs / "mne-carla", "demo")
    (example,) = re.findall(
        r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL
    )
    assert "n1_latency" in run(programs / "python", "-c", example)
    assert "hardware reference" in (tmp_path / "carla.html").read_text(encoding="utf-8")
    assert "10 done" in run(programs / "mne-carla", shared / "ccep_real", "out", "participant")
    Session(n_channels=24, n_sites=2, interval=1, length=36).write(tmp_path / "a.edf")
    assert "Open the report" in run(programs / "mne-carla", "a.edf", "from_edf")


SLOW = "{'scipy.stats', 'scipy.signal', 'pandas', 'sklearn', 'matplotlib', 'joblib'}"


@pytest.mark.parametrize("words", ["--help", "--version", "a b c", "a b group --subject 1", ""])
def test_help_and_usage_errors_load_no_slow_library(words):
    code = f"""
import runpy, sys, mne
mne.Epochs, mne.io.Raw, mne.Evoked  # which load some of those themselves before MNE 1.13
before = set(sys.modules)
try:
    runpy.run_module("mne_carla", run_name="__main__")
except SystemExit as stop:
    print(stop.code, {SLOW} & set(sys.modules) - before)
"""
    said = subprocess.run([sys.executable, "-c", code, *words.split()], capture_output=True)
    assert said.stdout.decode().splitlines()[-1] == f"{0 if words[:1] == '-' else 2} set()"


@pytest.mark.parametrize("word", ["--help", "--version"])
@pytest.mark.parametrize("script", [False, True])
def test_the_commands_help_loads_neither_mne_nor_numpy(script, word):
    start = [Path(sys.executable).with_name("mne-carla")] if script else ["-m", "mne_carla"]
    if script and not start[0].is_file():
        pytest.skip("The command is no script beside Python here.")
    env = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    said = subprocess.run([sys.executable, *start, word], capture_output=True, env=env, check=True)
    loaded = set(said.stderr.decode().split())
    assert "mne_carla.measures" in loaded
    assert not loaded & {"mne", "numpy"}


def test_another_programs_help_still_gets_the_methods():
    code = "import mne_carla, mne; mne.Epochs.apply_reference"
    subprocess.run([sys.executable, "-c", code, "--help"], check=True)


@pytest.mark.parametrize("first", ["mne", "mne.epochs", "mne_carla"])
def test_the_methods_arrive_in_any_order_of_imports(first):
    code = f"""
import {first}, mne_carla, mne
assert mne.Epochs.apply_reference is mne.io.Raw.apply_reference is mne_carla.apply_reference
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_help_lists_the_references_that_there_are():
    from mne_carla.reference import _listing, _registry

    assert tuple(_registry._BUILT_IN) == _listing.BUILT_IN


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n", encoding="utf-8")
