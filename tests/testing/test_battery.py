"""Every registered reference passes the battery, and the battery catches faulty ones."""

import re
from contextlib import nullcontext
from unittest import mock

import numpy as np
import pytest

import mne_carla as mc
from mne_carla.testing import _checks
from mne_carla.testing._battery import run_check
from mne_carla.testing._checks import CHECKS, CONTACTS, SITES, make_epochs, to_raw

PARAMS = {
    "monopolar": {"channels": ["A8", "B2", "B3"]},
    "ica": {"n_components": 4, "threshold": 0.5},
    **{name: {"n_boot": 10} for name in ("carla", "carla-median", "auto")},
}
NEED_TRIALS = {"carla", "carla-median", "consensus", "low-variance", "auto"}


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
@pytest.mark.parametrize("name", mc.list_references())
def test_registered_references(name, check):
    run_check(check, mc.make_reference(name, **PARAMS.get(name, {})), make_epochs())


@pytest.mark.parametrize("name", mc.list_references())
@pytest.mark.slow
def test_on_real_background(name, background):
    """The battery lets a warning excuse a reference. Ours must not need that."""
    reference = mc.make_reference(name, **PARAMS.get(name, {}) if name != "ica" else {})
    epochs = make_epochs(background)
    run_check(_checks.no_larger, reference, epochs)
    with mock.patch.object(_checks, "collect_warnings", lambda: nullcontext([])):
        run_check(_checks.common_signal, reference, epochs)


@pytest.mark.parametrize("name", mc.list_references())
def test_what_each_reference_can_do(name):
    """The battery accepts either answer to these, so ours are pinned here."""

    def refuses(call, message):
        try:
            call()
        except (ValueError, TypeError) as error:
            return bool(re.search(message, str(error)))
        return False

    reference = mc.make_reference(name, contacts=CONTACTS, verbose="error", **PARAMS.get(name, {}))
    epochs = make_epochs()
    first = epochs[SITES[0]]
    assert refuses(lambda: reference.fit(first.average()), "needs trials") == (name in NEED_TRIALS)
    per_site = name in NEED_TRIALS | {"ica", "ssd"}
    assert refuses(lambda: reference.fit(first).transform(epochs), SITES[1]) == per_site
    assert refuses(lambda: reference.get_matrix(SITES[0]), "not linear") == (name == "median")
    marks = reference.fit(epochs).transform(to_raw(epochs)).annotations.description
    assert ("EDGE reference switch" in marks) == (name not in ("bipolar", "monopolar", "none"))


class TakesEveryChannel(mc.BaseReference):
    def make_operator(self, context):
        return lambda signals: signals - signals.mean(axis=0)


class DoesNothing(mc.BaseReference):
    def make_operator(self, context):
        return lambda signals: None


class ForgetsItsFilter(DoesNothing):
    removes_common = False


class Amplifies(mc.BaseReference):
    def make_operator(self, context):
        return lambda signals: signals - 3 * signals[context.usable].mean(axis=0)


class LooksAcrossTime(mc.BaseReference):
    def make_operator(self, context):
        return lambda signals: signals - np.roll(signals[context.usable].mean(axis=0), 1)


class ChoosesByChance(mc.SiteAverage):
    def choose(self, site):
        return np.random.default_rng().choice(site.ch_names, 5, replace=False)


class ChangesItsInput(mc.CommonAverage):
    def learn(self, inst):
        super().learn(inst)
        inst.info["bads"] = ["A9"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "promises"),
    [
        (TakesEveryChannel, ["NaN stays", "A bad channel", "in one trial", "A stimulated contact"]),
        (DoesNothing, ["The picked channels change", "removes the common signal"]),
        (ForgetsItsFilter, ["The picked channels change"]),
        (Amplifies, ["do not make it amplify"]),
        (LooksAcrossTime, ["A Raw gives the signals"]),
        (ChoosesByChance, ["A clone", "held-out trials"]),
        (ChangesItsInput, ["the input"]),
    ],
)
def test_faulty_references_fail(kind, promises):
    with pytest.raises(AssertionError, match=f"{kind.__name__} fails") as caught:
        mc.check_reference(kind())
    assert not [promise for promise in promises if promise not in str(caught.value)]
