"""What every reference in the registry must do."""

import inspect
import pickle
import warnings

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from mne_carla import list_references, make_reference
from mne_carla.simulation import simulate_ccep
from tests.helpers import make_epochs, mark_bad, rows, to_raw, view

NAMES = [f"{lead}{k}" for lead in "AB" for k in range(1, 11)]
CONTACTS = pd.DataFrame({"name": NAMES, "tissue": ["gray", "white"] * 10})
NEED_TRIALS = {"carla", "carla-median", "consensus", "low-variance", "auto"}
PER_SITE = NEED_TRIALS | {"ica", "ssd"}
SITES = ["A1-A2", "B9-B10"]


@pytest.fixture(params=list_references())
def name(request):
    return request.param


@pytest.fixture
def reference(name):
    extra = {
        "monopolar": {"channels": ["A8", "B2", "B3"]},
        "ica": {"n_components": 4, "threshold": 0.5},
    }
    extra["carla"] = extra["carla-median"] = extra["auto"] = {"n_boot": 10}
    # Thin data makes the methods warn, which their own tests cover.
    return make_reference(name, contacts=CONTACTS, verbose="error", **extra.get(name, {}))


@pytest.fixture
def epochs():
    """Two interleaved sites on sEEG and ECoG, an ECG channel, and one dropped trial."""
    site, _ = simulate_ccep(
        n_channels=21, n_responsive=4, sites=SITES, sfreq=200, n_trials=9, amplitude=300e-6
    )
    order = np.arange(18).reshape(2, 9).T.ravel()
    events = np.column_stack([site.events[:, :2], site.events[order, 2]])
    metadata = site.metadata.iloc[order].assign(note=range(18))
    types = ["seeg"] * 10 + ["ecg"] + ["ecog"] * 10
    names = [*NAMES[:10], "ECG", *NAMES[10:]]
    data = view(site)[order][:, [*range(10), 20, *range(10, 20)]]
    out = make_epochs(
        data, 200, names, types=types, events=events, event_id=site.event_id, metadata=metadata
    )
    out.info["line_freq"] = 60
    return out.drop([5], "by hand", verbose="error").set_annotations(
        mne.Annotations([0.6], 0.1, "note")
    )


def assert_same(a, b, atol=1e-14):
    assert a.ch_names == b.ch_names
    assert_allclose(a.get_data(), b.get_data(), rtol=0, atol=atol)


def touching(out, contacts):
    return [k for k, channel in enumerate(out.ch_names) if set(channel.split("-")) & set(contacts)]


def test_parameters(reference, epochs):
    with pytest.raises(NotFittedError):
        reference.transform(epochs)
    for parameter in inspect.signature(type(reference)).parameters.values():
        assert parameter.kind == parameter.KEYWORD_ONLY or parameter.name in (
            "channels",
            "reference",
        )
        assert (
            type(reference)(**dict.fromkeys(reference.get_params(False), ...)).get_params(False)[
                parameter.name
            ]
            is ...
        )
    before = reference.get_params()
    assert reference.fit(epochs) is reference
    assert all(value is before[key] for key, value in reference.get_params().items())
    with pytest.raises(ValueError, match="contacts"):
        clone(reference).set_params(contacts=3).fit(epochs)


def test_clone_pickle_and_in_place(reference, epochs):
    out = reference.fit_transform(epochs)
    assert_same(clone(reference).fit_transform(epochs), out)
    assert_same(pickle.loads(pickle.dumps(reference)).transform(epochs), out)
    assert_same(
        reference.transform(epochs.copy().reorder_channels(epochs.ch_names[::-1])).reorder_channels(
            out.ch_names
        ),
        out,
    )
    assert epochs.apply_reference(clone(reference)) is epochs
    assert_same(epochs, out)


def test_input_unchanged_and_bookkeeping_kept(reference, epochs):
    before = epochs.copy()
    out = reference.fit_transform(epochs)
    assert_array_equal(view(epochs), view(before))
    assert mne.utils.object_diff(epochs.info, before.info) == ""
    assert out.info["custom_ref_applied"]
    assert (out.event_id, out.drop_log) == (epochs.event_id, epochs.drop_log)
    assert out.get_annotations_per_epoch() == epochs.get_annotations_per_epoch()
    assert_array_equal(out.events, epochs.events)
    assert_array_equal(out.selection, epochs.selection)
    pd.testing.assert_frame_equal(out.metadata, epochs.metadata)
    assert_array_equal(out.get_data("ECG"), epochs.get_data("ECG"))
    for kind in ("seeg", "ecog"):
        assert not np.allclose(out.get_data(kind)[:, 5], epochs.get_data(kind)[:, 5], atol=1e-9)


def test_lazy_input_and_save(reference, epochs, tmp_path):
    epochs.save(tmp_path / "in_epo.fif", fmt="double")
    lazy = mne.read_epochs(tmp_path / "in_epo.fif", preload=False)
    out = reference.fit_transform(lazy)
    assert not lazy.preload
    assert_same(out, clone(reference).fit_transform(epochs))
    out.save(tmp_path / "out_epo.fif")
    back = mne.read_epochs(tmp_path / "out_epo.fif")
    assert_same(back, out, atol=1e-10)
    assert back.info["custom_ref_applied"]


def test_baseline_is_kept(reference, epochs):
    out = reference.fit_transform(epochs.apply_baseline((None, -0.1)))
    assert out.baseline == epochs.baseline
    assert_allclose(
        out.copy().crop(None, -0.1).get_data(["seeg", "ecog"]).mean(axis=-1), 0, atol=1e-17
    )


def test_nan_stays_local(reference, epochs):
    view(epochs)[2, epochs.ch_names.index("A8"), 150:160] = np.nan
    out = reference.fit_transform(epochs)
    expected = np.zeros(view(out).shape, dtype=bool)
    expected[2, touching(out, ["A8"]), 150:160] = True
    assert_array_equal(np.isnan(view(out)), expected)


@pytest.mark.parametrize("why", ["bad", "bad in a trial", "stimulated"])
def test_unusable_channels_reach_no_other(reference, epochs, why):
    contact, trials = ("A2", epochs.events[:, 2] == 1) if why == "stimulated" else ("A8", [4])
    if why == "bad":
        epochs.info["bads"], trials = [contact], slice(None)
    elif why == "bad in a trial":
        mark_bad(epochs, 4, contact)
    clean = reference.fit_transform(epochs)
    view(epochs)[trials, epochs.ch_names.index(contact)] += np.sin(np.arange(301))
    out = reference.fit_transform(epochs)
    affected = touching(out, [contact])
    assert_allclose(
        np.delete(view(out), affected, 1), np.delete(view(clean), affected, 1), atol=1e-14
    )
    if why == "bad":
        assert {out.ch_names[k] for k in affected} == set(out.info["bads"])


def test_unseen_site(name, reference, epochs):
    reference.fit(epochs[SITES[0]])
    if name in PER_SITE:
        with pytest.raises(ValueError, match=SITES[1]):
            reference.transform(epochs)
    else:  # nothing is learned about a site
        assert len(reference.transform(epochs)) == len(epochs)


def test_matrix(name, reference, epochs):
    epochs.info["bads"] = ["B5"]
    out = reference.fit_transform(epochs)[SITES[1]]
    if name == "median":
        with pytest.raises(ValueError, match="not linear"):
            reference.get_matrix()
        return
    matrix = reference.get_matrix(SITES[1])
    assert list(matrix.index) == [channel for channel in out.ch_names if channel != "ECG"]
    recorded = view(epochs[SITES[1]])[:, rows(epochs, matrix.columns)]
    assert_allclose(matrix.to_numpy() @ recorded, view(out)[:, rows(out, matrix.index)], atol=1e-15)


def test_raw_and_evoked(name, reference, epochs):
    reference.fit(epochs)
    raw = reference.transform(to_raw(epochs, first_samp=100))
    assert (raw.first_samp, bool(raw.info["custom_ref_applied"])) == (100, True)
    assert_allclose(raw.annotations.onset[0], 1.0)
    assert ("EDGE reference switch" in raw.annotations.description) == (
        name not in ("bipolar", "monopolar")
    )
    assert_allclose(
        raw.get_data()[:, 301:550], view(reference.transform(epochs))[1, :, :249], atol=1e-14
    )
    assert clone(reference).fit_transform(to_raw(epochs)).ch_names == raw.ch_names
    if name not in NEED_TRIALS:
        evoked = epochs[SITES[0]].average("all")
        assert clone(reference).fit_transform(evoked).ch_names == raw.ch_names
        if name != "median":
            expected = reference.transform(epochs[SITES[0]]).average("all")
            assert_allclose(reference.transform(evoked).data, expected.data, atol=1e-15)


def test_list_of_trials(reference, epochs):
    chosen = [9, 2, 3, 0]
    out, expected = (
        reference.fit(epochs).transform([epochs[k] for k in chosen]),
        reference.transform(epochs[chosen]),
    )
    assert_same(out, expected)
    assert out.drop_log == expected.drop_log
    assert_array_equal(out.events, expected.events)
    pd.testing.assert_frame_equal(out.metadata, expected.metadata)


def features(epochs):
    return epochs.get_data(tmin=0.01, tmax=0.3).reshape(len(epochs), -1)


def test_in_a_pipeline(reference, epochs):
    steps = reference, FunctionTransformer(features), StandardScaler(), LogisticRegression()
    pipeline, y = make_pipeline(*steps), epochs.events[:, 2]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert cross_val_score(pipeline, epochs, y, cv=2, error_score="raise").mean() > 0.6
        grid = {f"{pipeline.steps[0][0]}__picks": [None, NAMES[:19]]}
        assert (
            GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(epochs, y).score(epochs, y)
            == 1
        )
