"""What every reference must do. Each check's docstring is the promise that it tests.

No check knows a class by its name. What a reference can do, it shows by its behaviour.
"""

import inspect
import pickle
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mne
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy.ndimage import gaussian_filter1d
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from mne_carla._logging import collect_warnings
from mne_carla._typing import Array
from mne_carla.core.sites import pick_names
from mne_carla.reference._base import BaseReference
from mne_carla.reference._grouped import is_per_site, site_averages
from mne_carla.reference._methods import apply_reference
from mne_carla.reference._storage import read_reference
from mne_carla.reference.engine._plan import SWITCH
from mne_carla.simulation import simulate_ccep

NAMES = [f"{lead}{k}" for lead in "AB" for k in range(1, 11)]
CONTACTS = pd.DataFrame({"name": NAMES, "tissue": ["gray", "white"] * 10})
SITES = ["A1-A2", "B9-B10"]
Check = Callable[[BaseReference, mne.BaseEpochs], None]
CHECKS: list[Check] = []
_MAX_COMMON_SHARE = 0.15  # of the common signal, that a reference may leave


def make_epochs(background: mne.io.BaseRaw | None = None) -> mne.BaseEpochs:
    """Make two interleaved sites on sEEG and ECoG, with an ECG channel and one dropped trial."""
    sites, _ = simulate_ccep(
        n_channels=21, n_responsive=4, sites=SITES, sfreq=200, n_trials=9, amplitude=300e-6
    )
    if background is not None:
        noise = _trials_of(background, len(sites), len(sites.times))
        sites.get_data(copy=False)[:] += noise
    order = np.arange(18).reshape(2, 9).T.ravel()
    types = ["seeg"] * 10 + ["ecg"] + ["ecog"] * 10
    info = mne.create_info([*NAMES[:10], "ECG", *NAMES[10:]], 200, types)
    info["line_freq"] = 60
    epochs = mne.EpochsArray(
        sites.get_data()[order][:, [*range(10), 20, *range(10, 20)]],
        info,
        np.column_stack([sites.events[:, :2], sites.events[order, 2]]),
        sites.tmin,
        sites.event_id,
        metadata=sites.metadata.iloc[order].assign(note=range(18)),
    )
    return epochs.drop([5], "by hand").set_annotations(mne.Annotations([0.6], 0.1, "note"))


def _trials_of(background: mne.io.BaseRaw, n_trials: int, n_times: int) -> Array:
    """Cut trials at 200 Hz from 21 contacts of a recording, evenly spread over it."""
    names = [name for name in pick_names(background.info) if name not in background.info["bads"]]
    if len(names) < 21 or background.duration < 10:
        raise ValueError("background must have 21 good intracranial channels, and last 10 s.")
    chosen = names[:: len(names) // 21][:21]
    part = background.copy().pick(chosen).crop(0, min(60, background.times[-1]))
    data = part.load_data(verbose=False).resample(200, verbose=False).get_data()
    starts = np.linspace(0, data.shape[1] - n_times, n_trials).astype(int)
    return np.array([data[:, start : start + n_times] for start in starts])


def to_raw(epochs: mne.BaseEpochs, first_samp: int = 0) -> mne.io.RawArray:
    """Lay epochs end to end, with each pulse annotated by its site."""
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info, first_samp, verbose="error")
    onsets = np.arange(len(epochs)) * len(epochs.times) / epochs.info["sfreq"] - epochs.tmin
    return raw.set_annotations(mne.Annotations(onsets, 0.0, list(epochs.metadata["stim_site"])))


def _check(function: Check) -> Check:
    CHECKS.append(function)
    return function


def _require(condition: object, otherwise: str) -> None:
    """Assert, also where Python runs without assert statements."""
    if not condition:
        raise AssertionError(otherwise)


def _raises(kind: type[Exception], text: str, call: Callable[[], object]) -> bool:
    """Tell whether a call raises an error of this kind with this text; any other goes on."""
    try:
        call()
    except kind as error:
        if text not in str(error):
            raise
        return True
    return False


def _view(epochs: mne.BaseEpochs) -> Array:
    return epochs.get_data(copy=False)


def _assert_same(a: Any, b: Any, atol: float = 1e-14) -> None:
    assert_equal(a.ch_names, b.ch_names)
    assert_allclose(a.get_data(), b.get_data(), rtol=0, atol=atol)


def _touching(out: mne.BaseEpochs, contact: str) -> list[int]:
    return [k for k, channel in enumerate(out.ch_names) if contact in channel.split("-")]


def _means_no_change(reference: BaseReference, epochs: mne.BaseEpochs) -> bool:
    """Tell a reference that is to leave the signals alone from one that fails to change them.

    It does not claim to remove a common signal, and its operator returns what it was given.
    """
    if reference.removes_common:
        return False
    with collect_warnings() as warned:
        out = clone(reference).fit_transform(epochs)
    return not warned and np.array_equal(_view(out), _view(epochs))


@_check
def parameters(reference: BaseReference, epochs: mne.BaseEpochs) -> None:
    """__init__ only stores its parameters."""
    names = inspect.signature(type(reference)).parameters
    stored = type(reference)(**dict.fromkeys(names, ...)).get_params(deep=False)  # type: ignore[arg-type]
    _require(all(value is ... for value in stored.values()), "it changes a parameter")
    _require(_raises(NotFittedError, "", lambda: reference.transform(epochs)), "it needs no fit")
    before = reference.get_params()
    _require(reference.fit(epochs) is reference, "fit does not return self")
    after = reference.get_params()
    _require(all(after[key] is value for key, value in before.items()), "fit changes a parameter")
    wrong = clone(reference)
    wrong.contacts = 3
    _require(_raises(ValueError, "contacts", lambda: wrong.fit(epochs)), "it takes contacts=3")


@_check
def description(reference: BaseReference, epochs: mne.BaseEpochs) -> None:
    """Its describe gives sentences, without being fitted."""
    text = reference.describe()
    _require(isinstance(text, str) and text.endswith("."), f"it gives {text!r}")


@_check
def copies(reference: BaseReference, epochs: mne.BaseEpochs) -> None:
    """A clone, a pickle, another order of channels and apply_reference give the same signals."""
    out = reference.fit_transform(epochs)
    _assert_same(clone(reference).fit_transform(epochs), out)
    _assert_same(pickle.loads(pickle.dumps(reference)).transform(epochs), out)
    backwards = reference.transform(epochs.copy().reorder_channels(epochs.ch_names[::-1]))
    _assert_same(backwards.reorder_channels(out.ch_names), out)
    _require(apply_reference(epochs, clone(reference)) is epochs, "it is not in place")
    _assert_same(epochs, out)


@_check
def bookkeeping(reference: BaseReference, epochs: mne.BaseEpochs) -> None:
    """The picked channels change, and the input, other channels, events and metadata do not."""
    before = epochs.copy()
    out = reference.fit_transform(epochs)
    assert_array_equal(_view(epochs), _view(before))
    assert_equal(mne.utils.object_diff(epochs.info, before.info), "")
    _require(out.info["custom_ref_applied"], "custom_ref_applied is not set")
    assert_equal((out.event_id, out.drop_log), (epochs.event_id, epochs.drop_log))
    _require(out.get_annotations_per_epoch() == epochs.get_annotations_per_epoch(), "annotations")
    assert_array_equal(out.events, epochs.events)
    assert_array_equal(out.selection, epochs.selection)
    pd.testing.assert_frame_equal(out.metadata, epochs.metadata)
    assert_array_equal(out.get_data("ECG"), epochs.get_data("ECG"))
    if _means_no_change(reference, epochs):
        return
    for kind in ("seeg", "ecog"):
        same = np.allclose(out.get_data(kind)[:, 5], epochs.get_data(kind)[:, 5], atol=1e-9)
        _require(not same, f"the {kind} channels are as they were")


@_check
def files(reference: BaseReference, epochs: mne.BaseEpochs) -> None:
    """Epochs on disk give the same signals and stay there, and the output can be saved."""
    with TemporaryDirectory() as folder:
        epochs.save(Path(folder, "in_epo.fif"), fmt="double")
        lazy = mne.read_epochs(Path(folder, "in_epo.fif"), preload=False)
        out, loaded = reference.fit_transform(lazy), lazy.preload
        del lazy  # closes the file
        _require(not loaded, "the input was loaded")
        _assert_same(out, clone(reference).fit_transform(epochs))
        out.save(Path(folder, "out_epo.fif"))
        back = mne.read_epochs(Path(folder, "out_epo.fif"))
    _assert_same(back, out, atol=1e-10)
    _require(back.info["custom_ref_applied"], "custom_ref_applied is lost")


@_check
def _saved_fit(reference: BaseReference, epochs: mne.BaseEpochs) -> None:
    """A fit per site is the same after save and read_reference."""
    if not is_per_site(reference):
        return
    with TemporaryDirectory() as folder:
        reference.fit(epochs).save(Path(folder, "fit.npz"))
        back = read_reference(Path(folder, "fit.npz"))
    for part, read in zip(site_averages(reference).values(), site_averages(back).values()):
        for site, result in part.results_.items():
            _require(type(read.results_[site]) is type(result), "a result has another type")
            assert_equal(vars(read.results_[site]), vars(result))
    _assert_same(back.transform(epochs), reference.transform(epochs))


@_check
def baseline(reference: BaseReference, epochs: mne.BaseEpochs) -> None:
    """A baseline correction is kept."""
    out = reference.fit_transform(epochs.apply_baseline((None, -0.1)))
    assert_equal(out.baseline, epochs.baseline)
    assert_allclose(out.crop(None, -0.1).get_data(["seeg", "ecog"]).mean(axis=-1), 0, atol=1e-17)


@_check
def nan(reference: BaseReference, epochs: mne.BaseEpochs) -> None:
    """NaN stays in the channel and at the times where it was."""
    _view(epochs)[2, epochs.ch_names.index("A8"), 150:160] = np.nan
    out = reference.fit_transform(epochs)
    expected = np.zeros(_view(out).shape, dtype=bool)
    expected[2, _touching(out, "A8"), 150:160] = True
    assert_array_equal(np.isnan(_view(out)), expected)


def _reaches_no_other(
    reference: BaseReference, epochs: mne.BaseEpochs, contact: str, trials: Any
) -> mne.BaseEpochs:
    clean = reference.fit_transform(epochs)
    _view(epochs)[trials, epochs.ch_names.index(contact)] += np.sin(np.arange(len(epochs.times)))
    out = reference.fit_transform(epochs)
    others = [np.delete(_view(x), _touching(out, contact), axis=1) for x in (out, clean)]
    assert_allclose(others[0], others[1], atol=1e-14)
    return out


@_check
def _bad_channel(reference: BaseReference, epochs: mne.BaseEpochs) -> None:
    """A bad channel reaches no other, and stays marked."""
    epochs.info["bads"] = ["A8"]
    out = _reaches_no_other(reference, epochs, "A8", slice(None))
    assert_equal({out.ch_names[k] for k in _touching(out, "A8")}, set(out.info["bads"]))


@_check
def _bad_trial(reference: BaseReference, epochs: mne.BaseEpochs) -> None:
    """A channel that is bad in one trial reaches no other there."""
    marks = np.where(np.arange(len(epochs)) == 4, "A8", "")
    epochs.metadata = epochs.metadata.assign(bad_channels=marks)
    _reaches_no_other(reference, epochs, "A8", [4])


@_check
def _stimulated_contact(reference: BaseReference, epochs: mne.BaseEpochs) -> None:
    """A stimulated contact reaches no other channel."""
    _reaches_no_other(reference, epochs, "A2", epochs.events[:, 2] == 1)


def _add_disturbances(epochs: mne.BaseEpochs) -> Array:
    """Add what real recordings have, and give the common signal among that."""
    rng, data, times = np.random.default_rng(0), _view(epochs), epochs.times
    common = gaussian_filter1d(rng.normal(size=(len(data), 1, len(times))), 3)
    common *= 3 * np.median(data.std(axis=2)) / common.std()
    data += common + rng.normal(0, 5e-3, (data.shape[1], 1))
    pulse = np.flatnonzero(times >= 0)[0]
    heights = rng.lognormal(np.log(2e-3), 1, data.shape[1])
    data[..., pulse : pulse + 2] += np.outer(heights, [1, -0.4])
    noisy, humming, flat = (epochs.ch_names.index(name) for name in ("A7", "B4", "B6"))
    data[:, noisy] += rng.normal(0, 2e-3, data[:, noisy].shape)
    data[:, humming] += 3e-3 * np.sin(2 * np.pi * 60 * times)
    data[:, flat] = 0.0
    epochs.info["bads"] = ["A7", "B4"]
    return common


def _usable_signals(epochs: mne.BaseEpochs) -> Array:
    """Give the centred signals after the artefact, without the channels that were spoiled."""
    spoiled = [k for name in ("A7", "B4", "B6", "ECG") for k in _touching(epochs, name)]
    signals = np.delete(_view(epochs), spoiled, axis=1)[..., epochs.times > 0.02]
    return signals - signals.mean(axis=2, keepdims=True)


@_check
def no_larger(reference: BaseReference, epochs: mne.BaseEpochs) -> None:
    """Offsets, a common signal, a large artefact and bad channels do not make it amplify."""
    _add_disturbances(epochs)
    before, after = (_usable_signals(x).std() for x in (epochs, reference.fit_transform(epochs)))
    _require(after <= before, f"the signal grows {after / before:.2g} times")


@_check
def common_signal(reference: BaseReference, epochs: mne.BaseEpochs) -> None:
    """On such data it removes the common signal, or warns, unless removes_common is False."""
    common = _add_disturbances(epochs)[:, 0, epochs.times > 0.02]
    if not reference.removes_common:
        return
    with collect_warnings() as warned:
        out = _usable_signals(reference.fit_transform(epochs))
    left = np.einsum("kct,kt->c", out, common) / common.var(axis=1).sum() / common.shape[1]
    share = np.sqrt(np.mean(left**2))
    excused = any("common" in text or "hardware reference" in text for text in warned)
    _require(share < _MAX_COMMON_SHARE or excused, f"{share:.0%} of it is left")


@_check
def _unseen_site(reference: BaseReference, epochs: mne.BaseEpochs) -> None:
    """A site that fit did not see is refused by name, or is kept clear of its own contacts."""
    reference.fit(epochs[SITES[0]])
    if not _raises(ValueError, SITES[1], lambda: reference.transform(epochs)):
        clean = reference.transform(epochs)[SITES[1]]
        _view(epochs)[:, epochs.ch_names.index("B10")] += np.sin(np.arange(len(epochs.times)))
        out = reference.transform(epochs)[SITES[1]]
        others = [name for k, name in enumerate(out.ch_names) if k not in _touching(out, "B10")]
        _assert_same(out.pick(others), clean.pick(others))


@_check
def matrix(reference: BaseReference, epochs: mne.BaseEpochs) -> None:
    """Its get_matrix gives what transform does, or says that it is not linear."""
    epochs.info["bads"] = ["B5"]
    out = reference.fit_transform(epochs)[SITES[1]]
    if _raises(ValueError, "not linear", lambda: reference.get_matrix(SITES[1])):
        return
    weights = reference.get_matrix(SITES[1])
    assert_equal(list(weights.index), [name for name in out.ch_names if name != "ECG"])
    recorded = epochs[SITES[1]].get_data(list(weights.columns))
    assert_allclose(weights.to_numpy() @ recorded, out.get_data(list(weights.index)), atol=1e-15)


@_check
def raw(reference: BaseReference, epochs: mne.BaseEpochs) -> None:
    """A Raw gives the signals of its Epochs, and is marked where the reference switches."""
    out = reference.fit(epochs).transform(to_raw(epochs, first_samp=100))
    assert_equal((out.first_samp, bool(out.info["custom_ref_applied"])), (100, True))
    assert_allclose(out.annotations.onset[0], 1.0)
    expected = _view(reference.transform(epochs))
    assert_allclose(out.get_data()[:, 301:550], expected[1, :, :249], atol=1e-14)
    assert_equal(clone(reference).fit_transform(to_raw(epochs)).ch_names, out.ch_names)
    _view(epochs)[:] = _view(epochs)[0]
    first, second = _view(reference.transform(epochs))[:2]
    differs = not np.allclose(first, second, rtol=0, atol=1e-15)
    assert_equal(SWITCH in out.annotations.description, differs)


@_check
def evoked(reference: BaseReference, epochs: mne.BaseEpochs) -> None:
    """An Evoked can be transformed, and fitted unless the reference chooses from trials."""
    mean = epochs[SITES[0]].average("all")
    out = reference.fit(epochs).transform(mean)
    if not _raises(TypeError, "needs trials", lambda: clone(reference).fit(mean)):
        assert_equal(clone(reference).fit_transform(mean).ch_names, out.ch_names)
    if not _raises(ValueError, "not linear", lambda: reference.get_matrix(SITES[0])):
        _assert_same(out, reference.transform(epochs[SITES[0]]).average("all"), atol=1e-15)


@_check
def _list_of_trials(reference: BaseReference, epochs: mne.BaseEpochs) -> None:
    """The list of trials that scikit-learn's splitters make is taken as Epochs."""
    chosen = [9, 2, 3, 0]
    out = reference.fit(epochs).transform([epochs[k] for k in chosen])
    expected = reference.transform(epochs[chosen])
    _assert_same(out, expected)
    assert_equal(out.drop_log, expected.drop_log)
    assert_array_equal(out.events, expected.events)
    pd.testing.assert_frame_equal(out.metadata, expected.metadata)


def _features(epochs: mne.BaseEpochs) -> Array:
    return 1e4 * epochs.get_data(tmin=0.01, tmax=0.3).reshape(len(epochs), -1)


@_check
def pipeline(reference: BaseReference, epochs: mne.BaseEpochs) -> None:
    """In a pipeline it predicts held-out trials as the same steps do by hand, and can be tuned."""
    y, trials = np.random.default_rng(0).normal(size=len(epochs)), np.arange(len(epochs))
    folds = [(trials[:9], trials[9:]), (trials[9:], trials[:9])]
    expected = np.empty(len(y))
    for train, test in folds:
        fitted = clone(reference).fit(epochs[train])
        model = Ridge().fit(_features(fitted.transform(epochs[train])), y[train])
        expected[test] = model.predict(_features(fitted.transform(epochs[test])))
    steps = make_pipeline(reference, FunctionTransformer(_features), Ridge())
    assert_allclose(cross_val_predict(steps, epochs, y, cv=folds), expected, atol=1e-9)
    if "picks" not in reference.get_params() or _means_no_change(reference, epochs):
        return
    grid = {f"{steps.steps[0][0]}__picks": [None, NAMES[:19]]}
    search = GridSearchCV(steps, grid, cv=folds, error_score="raise", refit=False).fit(epochs, y)
    _require(np.ptp(search.cv_results_["mean_test_score"]) > 0, "picks has no effect")
