"""The FIF files that are put together here, against those that MNE writes whole."""

import tracemalloc

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mne_carla.batch.outputs import _fif
from tests.helpers import make_epochs


def noise(*shape):
    return np.random.default_rng(0).normal(scale=1e-4, size=shape)


def assert_saved_as_by_mne(epochs, folder):
    before, times = epochs.get_data(), epochs.times.copy()
    _fif.save_epochs(epochs, folder / "ours_epo.fif")
    assert np.array_equal(epochs.times, times)
    np.testing.assert_allclose(epochs.get_data(), before, rtol=1e-15)
    epochs.save(folder / "theirs_epo.fif", verbose="error")
    assert (folder / "ours_epo.fif").read_bytes() == (folder / "theirs_epo.fif").read_bytes()


@settings(max_examples=25)
@given(
    shape=st.tuples(st.integers(1, 4), st.integers(1, 5), st.sampled_from([1, 2, 301, 2**16 + 1])),
    sfreq=st.sampled_from([250.0, 499.907, 2048.0, 4800.0]),
    tmin=st.floats(-2, 1),
    order=st.sampled_from("CF"),
)
def test_epochs_of_any_shape_and_times(tmp_path_factory, shape, sfreq, tmin, order):
    epochs = make_epochs(np.asarray(noise(*shape), order=order), sfreq, tmin=tmin)
    assert_saved_as_by_mne(epochs, tmp_path_factory.mktemp("fif"))


@pytest.mark.parametrize(
    "change",
    [
        lambda epochs: epochs.drop([1], "stimulated twice", verbose="error"),
        lambda epochs: epochs.apply_baseline((-0.3, -0.1), verbose="error"),
        lambda epochs: epochs.decimate(3, verbose="error"),
        lambda epochs: epochs.set_annotations(mne.Annotations([0.1], [0.2], ["spike"])),
        lambda epochs: epochs.rename_channels({"c0": "a name of more than fifteen letters"}),
        lambda epochs: epochs.drop_bad({"seeg": 1.0}, verbose="error"),
        lambda epochs: epochs.info["chs"][1].update(cal=0.25),
        lambda epochs: epochs.apply_hilbert(),
        lambda epochs: epochs.get_data(copy=False)[0, 1, :3].put([0, 1], [np.nan, np.inf]),
    ],
)
def test_all_else_that_epochs_hold(tmp_path, change):
    metadata = pd.DataFrame({"stim_site": ["Ä1-Ä2"] * 3, "current": [0.001, np.nan, 0.004]})
    epochs = make_epochs(noise(3, 4, 600), metadata=metadata)
    epochs.info["bads"] = ["c2"]
    change(epochs)
    assert_saved_as_by_mne(epochs, tmp_path)


def test_saving_holds_no_copy_of_the_samples(tmp_path):
    data = noise(10, 20, 10_000)
    epochs = make_epochs(data)
    _fif.save_epochs(epochs, tmp_path / "first_epo.fif")  # loads MNE's modules
    tracemalloc.start()
    _fif.save_epochs(epochs, tmp_path / "second_epo.fif")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 8


@pytest.fixture
def means(tmp_path):
    info = mne.create_info(["A1", "A2", "B1"], 1000.0, "seeg")
    evokeds = [
        mne.EvokedArray(data, info, -0.5, f"site {k}", nave=k + 1)
        for k, data in enumerate(noise(3, 3, 30_000))
    ]
    paths = [tmp_path / f"{k}_ave.fif" for k in range(3)]
    for evoked, path in zip(evokeds, paths):
        evoked.save(path)
    return evokeds, paths


def test_appended_evokeds(means, tmp_path):
    evokeds, paths = means
    _fif.append_evokeds(paths[0], paths[1:])
    mne.write_evokeds(tmp_path / "all_ave.fif", evokeds)
    assert paths[0].read_bytes() == (tmp_path / "all_ave.fif").read_bytes()


@pytest.mark.parametrize(
    "change", [lambda e: e.reorder_channels(["A2", "A1", "B1"]), lambda e: e.resample(500)]
)
def test_an_evoked_of_other_channels_or_another_rate(means, change):
    evokeds, paths = means
    change(evokeds[2]).save(paths[2], overwrite=True, verbose="error")
    with pytest.raises(ValueError, match=r"2_ave\.fif differs from the other sites"):
        _fif.append_evokeds(paths[0], paths[1:])


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_cut_evoked(means, share):
    _, paths = means
    content = paths[1].read_bytes()
    paths[1].write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match=r"1_ave\.fif is damaged"):
        _fif.append_evokeds(paths[0], paths[1:])


def test_more_than_a_file_can_hold(means, monkeypatch):
    _, paths = means
    monkeypatch.setattr(_fif, "_LARGEST", 2 * paths[0].stat().st_size)
    with pytest.raises(OSError, match="2 GB"):
        _fif.append_evokeds(paths[0], paths[1:])
