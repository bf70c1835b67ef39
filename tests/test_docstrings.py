"""``help()`` is complete. The manual's build validates the format, and pytest runs the examples."""

import dataclasses
import inspect
import re

import pytest

import mne_carla as mc
from mne_carla._citations import CITATIONS
from tests.test_package import ROOT, public_objects

OBJECTS = public_objects() | {"auto": type(mc.make_reference("auto"))}


def entries(item, section):
    """Give the first line and the text of each name in a section."""
    found = re.search(rf"(?s)\n{section}\n-+\n(.*?)(?=\n\n\w[\w ]*\n---|\Z)", inspect.getdoc(item))
    parts = [part.partition("\n") for part in re.split(r"\n(?=\S)", found[1])] if found else []
    return {name: (a, b) for a, _, b in parts for name in a.partition(" : ")[0].split(", ")}


@pytest.mark.parametrize("name", OBJECTS)
def test_help_stands_on_its_own(name):
    item = OBJECTS[name]
    assert "\nSee Also\n" in item.__doc__ and "%(" not in item.__doc__
    assert not re.search(r"\b[Aa]s (in|from) `[^`]", item.__doc__)
    if dataclasses.is_dataclass(item):
        assert {field.name for field in dataclasses.fields(item)} == set(
            entries(item, "Attributes")
        )
    elif item is not mc.ContaminationResults:
        described = entries(item, "Parameters")
        for key, parameter in inspect.signature(item).parameters.items():
            first, text = described["**" * (parameter.kind is parameter.VAR_KEYWORD) + key]
            assert " : " in first and text.strip()
            assert (", default " in first) == (parameter.default is not parameter.empty)


def test_the_defaults_are_the_signature_s():
    described = entries(mc.CARLA, "Parameters")
    assert described["window"][0].endswith(", default (0.01, 0.3)")
    assert described["optimum"][0].endswith(', default "first_peak"')
    assert entries(mc.hfs.read_trains, "Parameters")["tmax"][0].endswith("default -2.25 and 2.25")
    assert "default False" in mc.SiteAverage.save.__doc__


def test_nearly_all_have_an_example():
    takers = [item for item in OBJECTS.values() if entries(item, "Parameters")]
    assert sum(">>> " in item.__doc__ for item in takers) >= 0.9 * len(takers) > 70


@pytest.mark.parametrize("name", sorted(set(mc.list_references()) - {"auto"}))
def test_every_reference_has_its_formula_and_source(name):
    reference = mc.make_reference(name)
    assert "\nNotes\n" in reference.__doc__ and "https://doi.org/" in reference.__doc__
    assert "ndarray" not in reference.fit_transform.__doc__
    for cited in re.findall(r"\w+ et al\.(?:, \d{4})?", reference.describe()):
        assert cited in CITATIONS


def test_the_bibliography_has_every_source():
    page = (ROOT / "doc" / "bibliography.rst").read_text(encoding="utf-8")
    assert all(source in " ".join(page.split()) for source in CITATIONS.values())


def test_the_version_has_one_source():
    for name in ("pyproject.toml", "CITATION.cff", "doc/conf.py", "README.md"):
        assert not re.search(r"(?m)^(version|release)\b.*\d\.\d", (ROOT / name).read_text("utf-8"))
