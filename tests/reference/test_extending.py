"""References that others write, on the public bases."""

import json
import sys
from dataclasses import dataclass
from importlib.metadata import EntryPoint, EntryPoints

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_carla as mc
from mne_carla.reference._registry import methods_text
from tests.data.plugin.mylab import CalmestHalf, TrimmedMean
from tests.helpers import rows, view


class Clipped(mc.BaseReference):
    """Linear on small signals only."""

    def make_operator(self, context):
        return lambda signals: signals - np.clip(signals[context.usable], -5e-3, 5e-3).mean(axis=0)


class FailsAtOneSite(mc.BaseReference):
    def make_operator(self, context):
        return lambda signals: signals[0] if context.site == "C9-C10" else 2 * signals


@dataclass(frozen=True, kw_only=True, eq=False)
class Peaks(mc.SiteResult):
    peaks: np.ndarray
    span: tuple


class WithPeaks(mc.SiteAverage):
    result_types = (Peaks,)

    def choose(self, site):
        peaks = np.abs(site.signals).max(axis=(0, 2))
        return Peaks.of(site, site.ch_names[:9], peaks**2, peaks=peaks, span=(0.1, 0.2))


class SmallCARLA(mc.CARLA):
    def choose(self, site):
        return super().choose(site).channels[:8]


def test_linearity_is_worked_out(epochs):
    for nonlinear in (TrimmedMean(), Clipped(), mc.Grouped(TrimmedMean())):
        with pytest.raises(ValueError, match="not linear"):
            nonlinear.fit(epochs).get_matrix("A1-A2")
    expected = mc.CommonAverage().fit(epochs).get_matrix("A1-A2")
    assert_allclose(TrimmedMean(trim=0).fit(epochs).get_matrix("A1-A2"), expected, atol=1e-15)
    out = TrimmedMean().fit_transform(epochs.apply_baseline((None, -0.1)))
    assert_allclose(view(out.crop(None, -0.1)).mean(axis=-1), 0, atol=1e-18)


def test_a_faulty_operator_leaves_the_data(epochs):
    before = epochs.get_data()
    with pytest.raises(ValueError, match="An operator returned the shape"):
        epochs.apply_reference(FailsAtOneSite())
    assert_array_equal(view(epochs), before)


def test_a_failed_fit_keeps_the_earlier_one(epochs):
    reference = CalmestHalf().fit(epochs)
    expected = view(reference.transform(epochs))
    with pytest.raises(ValueError, match="usable channels"):
        reference.fit(epochs.copy().pick(epochs.ch_names[:5]))
    assert_array_equal(view(reference.transform(epochs)), expected)


@pytest.mark.parametrize(("answer", "message"), [([], "no channel"), (["A1"], "chose A1 at site")])
def test_a_choice_must_be_of_candidates(epochs, answer, message):
    kind = type("Wrong", (mc.SiteAverage,), {"choose": lambda self, site: answer})
    with pytest.raises(ValueError, match=message):
        kind().fit(epochs)


@pytest.mark.parametrize("kind", [CalmestHalf, WithPeaks, SmallCARLA])
def test_subclasses_are_saved(kind, epochs, tmp_path):
    reference = kind().fit(epochs)
    reference.save(tmp_path / "fit.npz")
    back = mc.read_reference(tmp_path / "fit.npz")
    assert type(back) is kind
    np.testing.assert_equal(vars(back.results_["B4-B5"]), vars(reference.results_["B4-B5"]))
    site = epochs["B4-B5"]
    members = view(site)[:, rows(site, reference.results_["B4-B5"].channels)]
    assert_allclose(view(back.transform(site)), view(site) - members.mean(1)[:, None], atol=1e-18)


def test_a_file_imports_nothing(epochs, tmp_path, monkeypatch):
    (tmp_path / "elsewhere.py").write_text("CalmestHalf = None")
    monkeypatch.syspath_prepend(tmp_path)
    CalmestHalf().fit(epochs).save(tmp_path / "fit.npz")
    with np.load(tmp_path / "fit.npz") as file:
        arrays = dict(file)
    header = json.loads(arrays["header"].tobytes()) | {"package": "elsewhere"}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(tmp_path / "other.npz", **arrays)
    with pytest.raises(
        ValueError, match=r"'CalmestHalf' of the package 'elsewhere'.*not registered"
    ):
        mc.read_reference(tmp_path / "other.npz")
    assert "elsewhere" not in sys.modules


def test_entry_points(monkeypatch):
    targets = [
        ("trimmed", "tests.data.plugin.mylab:TrimmedMean"),
        ("carla", "builtins:dict"),
        ("gone", "no_such_package:Reference"),
        ("other", "builtins:dict"),
        ("twice", "a:B"),
        ("twice", "c:D"),
    ]
    points = EntryPoints(EntryPoint(*target, "mne_carla.references") for target in targets)
    for module in ("_registry", "_listing"):
        monkeypatch.setattr(f"mne_carla.reference.{module}.entry_points", points.select)
    assert mc.list_references()[-5:] == ["auto", "gone", "other", "trimmed", "twice"]
    assert mc.make_reference("trimmed", trim=0.1).trim == 0.1
    assert type(mc.make_reference("carla")) is mc.CARLA
    for name, message in [
        ("gone", "could not be made"),
        ("other", "no BaseReference"),
        ("twice", "Several installed"),
        ("trimed", "Did you mean 'trimmed'"),
    ]:
        with pytest.raises((ImportError, ValueError), match=message):
            mc.make_reference(name)


def test_methods_sentences():
    assert "at least 5 channels" in mc.CARLA(min_channels=np.int64(5)).describe()
    assert "at least 20% of the channels" in mc.CARLA(min_channels=0.2).describe()
    assert "modified, as SmallCARLA" in methods_text(SmallCARLA()).text
    assert "re-referenced with Clipped" in methods_text(Clipped()).text
    assert not [
        n for n in mc.list_references() if "modified" in methods_text(mc.make_reference(n)).text
    ]


class Hides(mc.CARLA):
    def __init__(self, k=1, **others):
        super().__init__(**others)
        self.k = k


class Shares(mc.BaseReference):
    def make_operator(self, context):
        self.use = context.usable
        return lambda signals: signals - signals[self.use].mean(axis=0)


def operating(function):
    return type("Mine", (mc.BaseReference,), {"make_operator": lambda self, context: function})()


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (Hides(window=(0.3, 0.9)), r"takes \*\*others"),
        (Shares(), "stores on self"),
        (operating(lambda signals: signals - signals.mean()), "each sample on its own"),
        (operating(np.eye(30)), "must return a function"),
        (Shares, r"Write Shares\(\)"),
    ],
)
def test_mistakes_that_would_give_a_wrong_signal(epochs, reference, message):
    before = epochs.get_data()
    with pytest.raises((TypeError, ValueError), match=message):
        epochs.apply_reference(reference)
    assert_array_equal(view(epochs), before)


def test_a_forgotten_return_warns(epochs):
    with pytest.warns(RuntimeWarning, match="changes no signal"):
        operating(lambda signals: None).fit_transform(epochs)


def test_a_result_keeps_its_text_and_nan(epochs, tmp_path):
    def choose(self, site):
        return Peaks.of(site, site.ch_names, peaks=np.ones(1), span=np.nan, warnings="careful")

    reference = type("Odd", (WithPeaks,), {"choose": choose})(verbose="error").fit(epochs)
    reference.save(tmp_path / "fit.npz")
    result = mc.read_reference(tmp_path / "fit.npz").results_["A1-A2"]
    assert (result.warnings, np.isnan(result.span)) == (("careful",), True)
